import pandas as pd
import pytest

from ditras_spark.storage.datasets import write_dataset
from tests.builders import dataset_of


@pytest.mark.slow
def test_a_seeded_sample_of_whole_users(ditras, spark, tmp_path):
    write_dataset(dataset_of(spark, ["AAB"] * 50), tmp_path / "real")
    out, samples = tmp_path / "out", []
    flags = ["--dataset", tmp_path / "real", "--format=ditras", "--users=5", "--out", out]
    for seed in (1, 1, 2):
        finished = ditras("export", *flags, "--seed", seed, "--overwrite")
        assert "Exported 10 stays (15 slots) of 5 users as ditras" in finished.out
        samples.append(pd.read_csv(out / "trajectories.csv").user.tolist())
    assert len(samples[0]) == 15
    assert samples[0] == samples[1] != samples[2]


def test_an_unknown_format_lists_the_known(ditras, tmp_path):
    finished = ditras("export", "--dataset=real", "--format=ns3", "--out", tmp_path, code=2)
    assert "'ns2', 'one', 'sumo'" in finished.err
