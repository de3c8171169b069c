"""A seed keeps its rows. The digests are of what the release at 855d277 gives."""

import hashlib

import pytest

import ditras_spark as ditras
from tests.builders import dataset_of
from tests.generation.reference import restless, scattered

MODEL = restless(scattered())
RUN = {"agents": 200, "start": "2024-03-09T05:00", "duration": "7d", "seed": 5}


def digest(stays):
    rows = stays.sort_values(["user_id", "start_time"])
    text = rows[["user_id", "location_id", "start_time", "end_time"]].to_csv(index=False)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "284a711d6efc1e2e"),
        ({"top_k": 4, "rho": 0.9}, "d9db2b4b6a91fb02"),
        ({"diary_generator": "wt", "trajectory_generator": "swim"}, "d0481ca178db39e4"),
        ({"diary_generator": "rd", "trajectory_generator": "latp"}, "9690184efe4816d6"),
    ],
)
def test_agents(options, expected):
    assert digest(ditras.generate_in_process(MODEL, **RUN, **options)) == expected


def test_agents_like_a_dataset_from_the_model_learned_on_it():
    real = dataset_of(None, ["." * (n % 5) + "AAB.ACCDA" * (1 + n % 7) for n in range(60)])
    agents = ditras.generate(ditras.learn(real), like=real, seed=2)
    assert digest(agents.stays) == "785c389ae9b2ae51"
