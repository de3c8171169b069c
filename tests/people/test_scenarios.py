"""Scenarios, against the same agents' usual lives."""

import numpy as np
import pandas as pd
import pytest

import ditras_spark as ditras
from tests.people.town import MODEL, MONDAY, anchors, by_hour, districts, model, zone_table
from tests.small_town import ROOT

RUN = {"agents": 2500, "start": MONDAY, "duration": "15d", "seed": 3}
HOUR = np.arange(15 * 24)
DAY = HOUR // 24
FRIDAYS = {"share": 0.4, "purposes": ["work"], "weekdays": ["fri"], "from": "2025-03-10"}


def under(scenario, **keywords):
    return ditras.generate(model(), scenario=scenario, **(RUN | keywords))


@pytest.fixture(scope="module")
def usual():
    return under(None)


def arrivals(places):
    return np.diff(places, prepend=places[:, :1]) != 0


def commuters(agents, day):
    places = by_hour(agents)
    return (arrivals(places) & (places == anchors(agents)[1]))[:, day == DAY].any(axis=1).sum()


def busy_places(agents, count):
    return agents.stays.location_id.value_counts().index[:count].tolist()


def test_working_at_home_on_fridays_changes_that_friday_alone(usual):
    changed = under({"stay_home": [FRIDAYS]})
    assert commuters(changed, 11) / commuters(usual, 11) == pytest.approx(0.6, abs=0.03)
    assert [commuters(changed, day) for day in (4, 7, 12, 14)] == [
        commuters(usual, day) for day in (4, 7, 12, 14)
    ]
    home, work = anchors(usual)
    before, after = by_hour(usual), by_hour(changed)
    differs = before != after
    assert not differs[:, (DAY < 11) | (DAY > 12)].any()
    assert ((before == work) & (after == home))[differs].all()
    assert (after != home)[:, DAY == 12].sum() <= (before != home)[:, DAY == 12].sum()
    earlier = [one.stays[one.stays.end_time < "2025-03-14"] for one in (usual, changed)]
    pd.testing.assert_frame_equal(*(rows.reset_index(drop=True) for rows in earlier))
    pd.testing.assert_frame_equal(usual.users, changed.users)


def test_only_residents_are_at_a_closed_place_and_errands_go_elsewhere(usual):
    first, second = busy_places(usual, 12)[::2], busy_places(usual, 12)[1::2]
    period = {"from": "2025-03-05T12:00", "to": "2025-03-08"}
    changed = under({"close": [{"locations": own, **period} for own in (first, second)]})
    home, work = anchors(usual)
    before, after = by_hour(usual), by_hour(changed)
    is_closed = (HOUR >= 60) & (DAY < 5)
    was_visiting = np.isin(before, first + second) & (before != home) & is_closed
    assert not (np.isin(after, first + second) & (after != home) & is_closed).any()
    assert (after == before)[before == home].all()
    assert (after == before)[~was_visiting.any(axis=1)].all()
    assert (after == before)[:, (HOUR < 60) | (DAY > 6)].all()
    assert (after == home)[was_visiting & (before == work)].all()
    assert (after != home)[was_visiting & (before != work)].mean() > 0.6


@pytest.mark.slow
def test_a_holiday_is_lived_as_a_sunday_of_its_own(usual):
    changed = under({"holiday": {"dates": ["2025-03-11", "2025-03-12"]}})
    home, _ = anchors(usual)
    before, after = by_hour(usual), by_hour(changed)
    sunday_away = (before != home)[:, DAY == 6].mean(axis=0)
    assert commuters(usual, 8) > 3 * commuters(usual, 6)
    for day in (8, 9):
        assert commuters(changed, day) == pytest.approx(commuters(usual, 6), rel=0.25)
        assert (after != home)[:, day == DAY].mean(axis=0)[8:] == pytest.approx(
            sunday_away[8:], abs=0.04
        )
    assert (after[:, DAY == 8] != after[:, DAY == 9]).any(axis=1).mean() > 0.5
    assert (after == before)[:, (DAY < 8) | (HOUR >= 10 * 24 + 6)].all()


@pytest.mark.parametrize("factor", [5, 0.25])
def test_an_attraction_multiplies_the_odds_of_errands_there_in_its_hours(usual, factor):
    places = districts().index[::20].tolist()
    changed = under({"attract": {"locations": places, "factor": factor, "hours": [17, 22]}})
    home, work = anchors(usual)
    is_on = (HOUR % 24 >= 17) & (HOUR % 24 < 22)

    def errands(grid):
        return arrivals(grid) & np.isin(grid, places) & (grid != home) & (grid != work)

    before, after = by_hour(usual), by_hour(changed)
    everywhere = (arrivals(before) & (before != home) & (before != work))[:, is_on].sum()
    shares = np.array([errands(grid)[:, is_on].sum() for grid in (before, after)]) / everywhere
    odds = shares / (1 - shares)
    assert odds[1] / odds[0] == pytest.approx(factor, rel=0.25)
    assert (after == before)[(before == home) | (before == work)].all()
    assert not (errands(after) & ~errands(before))[:, ~is_on].any()


def test_where_and_home_zones_pick_the_people():
    homes = districts().index[np.arange(400) % 100]
    given = pd.DataFrame({"user_id": range(400), "home_id": homes, "age": np.arange(400) % 21})
    given["job"] = np.array(["nurse", "clerk", "pupil"])[given.user_id % 3]
    who = {"where": {"age": [5, 17], "job": ["clerk", "pupil"]}, "home_zones": ["A", "B", "C"]}
    run = {"agents": None, "population": given, "zones": zone_table()}
    changed = under({"stay_home": who}, **run)
    is_picked = given.age.between(5, 17) & (given.job != "nurse")
    is_picked &= given.home_id.map(districts()) <= "C"
    after = by_hour(changed)
    assert (after == anchors(changed)[0])[is_picked].all()
    assert (after == by_hour(under(None, **run)))[~is_picked].all()


def test_no_change_breaks_the_speed_limit(usual):
    scenario = {
        "attract": {"locations": busy_places(usual, 5), "factor": 20},
        "close": {"locations": busy_places(usual, 30)[5:]},
        "holiday": {"dates": ["2025-03-05"]},
    }
    stays = under(scenario, max_speed_kmh=2, agents=400).stays
    steps_m = stays.groupby("user_id")[["x", "y"]].diff()
    assert 1900 < np.hypot(steps_m.x, steps_m.y).max() <= 2000


def test_agents_with_friends_take_a_scenario():
    friends = ditras.read_model(ROOT / "tests/storage/samples/v2/friends-model")
    scenario = {"stay_home": {"from": "2025-03-06"}, "holiday": {"dates": "2025-03-04"}}
    agents = ditras.generate(friends, scenario=scenario, **(RUN | {"agents": 200}))
    is_away = by_hour(agents) != anchors(agents)[0]
    assert is_away[:, DAY == 2].any()
    assert not is_away[:, DAY > 5].any()


def test_a_change_that_touches_nobody_is_named(caplog):
    later = {"dates": ["2030-01-01"]}
    with pytest.raises(ditras.DataError, match=r"nobody in this run is touched by \[\[holiday]] 1"):
        under({"holiday": later}, agents=50)
    under({"stay_home": [FRIDAYS, {"to": "2020-01-01"}], "holiday": later}, agents=50)
    assert "touched by [[stay_home]] 2, [[holiday]] 1." in caplog.text


def test_a_change_that_touches_one_late_person_is_found(caplog):
    given = pd.DataFrame(
        {"user_id": range(900), "home_id": districts().index[0], "number": range(900)}
    )
    under({"stay_home": {"where": {"number": 899}}}, agents=None, population=given, partitions=2)
    assert "nobody" not in caplog.text


@pytest.mark.parametrize(
    ("text", "code", "message"),
    [
        ("[[stayhome]]", 2, "Unknown kind of change 'stayhome'. Did you mean 'stay_home'?"),
        ("[[stay_home]]\nweekday = 'fri'", 2, "Unknown key 'weekday'. Did you mean 'weekdays'?"),
        ("[[stay_home]]\nweekdays = ['fr']", 2, "'fr' names no days"),
        (
            "[[stay_home]]\nshare = 40",
            2,
            "[[stay_home]] 1: share: should be less than or equal to 1",
        ),
        ("[[stay_home]]\nfrom = 2025-03-04\nto = 2025-03-04", 2, "the first day left out"),
        ("[[stay_home]]\nwhere = { age = [5, 17] }", 3, "picks people by 'age', which the agents"),
        ("[[close]]", 2, "needs `locations` or `zones`"),
        (
            "[[close]]\nlocations = [98765]",
            3,
            "names the location 98765, which the territory lacks",
        ),
        ("[[close]]\nzones = ['A']", 3, "there are no zones. Add --zones."),
        ("[[attract]]\nlocations = [1]", 2, "factor is required"),
        ("[[stay_home]]\nweekdays = [fri]", 2, "is not valid TOML"),
        ("", 2, "lists no change"),
    ],
)
def test_a_fault_names_the_file_and_the_cure(locally, tmp_path, text, code, message):
    file = tmp_path / "plan.toml"
    file.write_text(text)
    run = ["--agents", 5, "--start", "2025-03-03", "--duration", "1d", "--out", tmp_path / "out"]
    error = locally("generate", "--model", MODEL, "--scenario", file, *run, code=code).err
    assert str(file) in error
    assert message in error
    assert not (tmp_path / "out").exists()


def test_an_unknown_zone_is_named():
    with pytest.raises(ditras.DataError, match="the zone 'a', which The zones table lacks"):
        under({"close": {"zones": ["B", "a"]}}, zones=zone_table())
