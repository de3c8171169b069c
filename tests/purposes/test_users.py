import xml.etree.ElementTree as ElementTree
from dataclasses import replace

import pandas as pd
import pytest

import ditras_spark as api
from ditras_spark.base.model import PersonClass
from tests.applications.examples import local_dataset, rows_of
from tests.builders import letter_locations
from tests.generation.reference import nine_to_five, restless
from tests.small_town import manifest_of
from tests.storage.damage import SAMPLES, flip

RUN = {"agents": 40, "start": "2024-01-01", "duration": "7d", "seed": 3}
FLAGS = [word for key, value in RUN.items() for word in (f"--{key}", value)]
LONG_IDS = letter_locations().assign(location_id=[2**62 + number for number in range(8)])


@pytest.fixture(scope="module")
def model():
    return api.read_model(SAMPLES / "regularity-model")


@pytest.fixture(scope="module")
def agents(model):
    return api.generate(model, **RUN)


@pytest.mark.parametrize("partitions", [1, 7])
def test_stored_users_are_the_same_on_any_engine_and_partitioning(
    on_engine, engine, agents, tmp_path, partitions
):
    flags = ["--model", SAMPLES / "regularity-model", *FLAGS, "--partitions", partitions]
    on_engine("generate", *flags, "--out", tmp_path)
    assert list(pd.read_parquet(tmp_path / "users")) == ["user_id", "home_id", "work_id", "weight"]
    assert rows_of(api.read_dataset(engine.spark, tmp_path).users) == rows_of(agents.users)
    assert manifest_of(tmp_path)["counts"]["user_rows"] == 40
    assert agents.users.user_id.tolist() == list(range(40))
    assert set(agents.users.weight) == {1}


def test_home_is_where_an_agent_was_born_even_if_it_is_seldom_there():
    agents = api.generate(restless(letter_locations()), diary_generator="rd", **RUN)
    born_at = agents.stays.groupby("user_id").location_id.first()
    assert agents.users.home_id.tolist() == born_at.tolist()
    assert api.home_and_work(agents).home_id.tolist() == born_at.tolist()
    assert (api.home_and_work(replace(agents, users=None)).home_id != born_at).any()
    assert agents.users.work_id.isna().all()


def with_typical_day(day):
    model = nine_to_five(LONG_IDS)
    return replace(model, classes=(PersonClass(1, tuple(map(int, day)) * 7),))


def test_work_is_the_place_of_a_typical_week_that_fits_the_rule():
    agents = api.generate(with_typical_day("0" * 5 + "1" * 4 + "0" * 15), **RUN)
    at_five = agents.stays[agents.stays.start_time == "2024-01-01 05:00"]
    assert agents.users.work_id.tolist() == at_five.location_id.tolist()


@pytest.mark.parametrize(("hours", "diary"), [(2, "md"), (4, "rd")])
def test_a_short_visit_or_a_week_that_is_not_followed_is_no_work(hours, diary):
    model = with_typical_day("0" * 5 + "1" * hours + "0" * (19 - hours))
    assert api.generate(model, diary_generator=diary, **RUN).users.work_id.isna().all()


@pytest.mark.parametrize("kind", ["routines-model", "friends-model"])
def test_agents_with_routines_live_as_their_users_say(kind):
    model = api.read_model(SAMPLES / kind)
    run = RUN | {"agents": 200, "duration": "28d"}
    agents = api.generate(model, partitions=1, **run)
    assert agents.users.equals(api.generate(model, partitions=7, **run).users)
    lived = api.home_and_work(replace(agents, users=None))
    assert (agents.users.home_id == lived.home_id).mean() > 0.95
    assert (agents.users.work_id.fillna(-1) == lived.work_id.fillna(-1)).mean() > 0.8
    assert 0.5 < agents.users.work_id.notna().mean() < 0.95


def test_agents_like_real_users_have_users_too(model):
    twins = api.generate(model, like=local_dataset(["AAB", ".C", "A.A"]))
    born_at = twins.stays.groupby("user_id").location_id.first()
    assert twins.users.home_id.tolist() == born_at.tolist()


def test_long_ids_survive_beside_nulls(tmp_path):
    model = with_typical_day("0" * 5 + "1" * 4 + "0" * 15)
    agents = api.generate(model, **RUN)
    agents.users.loc[0, "work_id"] = None
    api.write_dataset(agents, tmp_path)
    stored = api.read_dataset(tmp_path).users
    assert stored.equals(agents.users)
    assert set(stored.work_id.dropna()) <= set(LONG_IDS.location_id)


def test_only_the_users_of_filtered_stays_are_stored(engine, model, agents, tmp_path):
    whole = api.generate(engine.spark, model, **RUN)
    api.write_dataset(replace(whole, stays=whole.stays[whole.stays.user_id < 9]), tmp_path)
    assert rows_of(api.read_dataset(tmp_path).users) == rows_of(agents.users[:9])
    assert manifest_of(tmp_path)["counts"]["user_rows"] == 9


def test_users_follow_stays_that_were_collected_from_spark(spark, model, agents):
    collected = replace(api.generate(spark, model, **RUN), stays=agents.stays)
    assert rows_of(api.home_and_work(collected)) == rows_of(agents.users.drop(columns="weight"))


def test_a_dataset_may_have_no_users(agents, tmp_path):
    api.write_dataset(agents, tmp_path / "with")
    api.write_dataset(replace(api.read_dataset(tmp_path / "with"), users=None), tmp_path / "bare")
    assert "user_rows" not in manifest_of(tmp_path / "bare")["counts"]
    assert api.read_dataset(tmp_path / "bare").users is None
    assert api.read_dataset(SAMPLES / "friends-dataset").users is None


def test_damaged_users_are_refused(agents, tmp_path):
    api.write_dataset(agents, tmp_path)
    flip(next((tmp_path / "users").iterdir()), 400)
    with pytest.raises(api.DataError, match=r"users/part.* does not match its checksum"):
        api.read_dataset(tmp_path)


def test_inspect_gives_the_share_with_work(locally, tmp_path):
    real = local_dataset(["H" * 8 + "A" * 8 + "H" * 8] + ["H"] * 3)
    listed = pd.DataFrame({"user_id": range(4), "home_id": "H", "work_id": [*"AAA", None]})
    api.write_dataset(real, tmp_path / "real")
    api.write_dataset(replace(real, users=listed), tmp_path / "listed")
    assert "found from the stays; 25 % have work" in locally("inspect", tmp_path / "real").out
    assert "in users/; 75 % have work" in locally("inspect", tmp_path / "listed").out


def test_stored_users_reach_matsim_on_any_engine(on_engine, agents, tmp_path):
    swapped = agents.users.dropna().rename(columns={"home_id": "work_id", "work_id": "home_id"})
    api.write_dataset(replace(agents, users=swapped), tmp_path / "agents")
    out = tmp_path / "plans"
    on_engine("export", "--dataset", tmp_path / "agents", "--format", "matsim", "--out", out)
    people = ElementTree.parse(out / "plans.xml").iter("person")
    firsts = {int(one.get("id")): one.find("plan/activity").get("type") for one in people}
    assert {user for user, purpose in firsts.items() if purpose == "work"} == set(swapped.user_id)
    assert 0 < len(swapped) < len(firsts) == 40
