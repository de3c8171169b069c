"""Smoothing and merging, against the synthetic records from before the flicker was added."""

import pandas as pd
import pytest

import ditras_spark as ditras
from tests.nightly.network import flickering, in_bursts, trips_in, with_sectors
from tests.small_town import manifest_of, stays_in


@pytest.fixture(scope="module")
def town():
    return ditras.synthetic_town(people=300, days=14, towers=150, seed=5)


@pytest.fixture(scope="module")
def clean(town):
    return ditras.prepare(*town)


@pytest.mark.parametrize(("share", "limit"), [(0, 0.03), (0.15, 0.07), (0.3, 0.1)])
def test_smoothing_gives_about_the_trips_of_clean_records(town, clean, share, limit):
    calls, towers = town
    noisy = flickering(calls, towers, share)
    smoothed = ditras.prepare(noisy, towers, smooth_cells=True)
    assert trips_in(smoothed.stays) == pytest.approx(trips_in(clean.stays), rel=limit)
    if share:
        assert trips_in(ditras.prepare(noisy, towers).stays) > 1.5 * trips_in(clean.stays)


def test_a_hop_at_night_is_undone_and_a_far_call_is_not():
    towers = pd.DataFrame({"tower": range(12), "x": [*range(0, 5500, 500), 50_000], "y": 0})
    cells = [0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 11, 0, 0, 2, 2, 2, 2, 0]
    times = pd.date_range("2025-03-03", periods=len(cells), freq="1h")
    calls = pd.DataFrame({"user": 1, "time": times, "tower": cells})
    stays = ditras.prepare(calls, towers, smooth_cells=True).stays
    assert stays.location_id.tolist() == [0, 11, 0, 2, 0]


def test_smoothing_depends_on_no_engine_order_or_other_user(on_engine, town, tmp_path):
    calls, towers = town
    noisy = flickering(calls, towers, 0.2, among=3)
    noisy = noisy[noisy.caller < "synthetic-0040"]
    noisy = noisy.assign(timestamp=noisy.timestamp.dt.floor("10min"))  # so that times tie
    noisy.sample(frac=1, random_state=0).to_parquet(tmp_path / "calls.parquet")
    towers.to_csv(tmp_path / "towers.csv", index=False)
    inputs = ["--events", tmp_path / "calls.parquet", "--locations", tmp_path / "towers.csv"]
    done = on_engine("prepare", *inputs, "--smooth-cells", "--out", tmp_path / "real")
    assert "Smoothing moved" in done.out
    assert not manifest_of(tmp_path / "real")["objections_to_privacy"]
    together = stays_in(tmp_path / "real")
    for user in ("synthetic-0003", "synthetic-0039"):
        alone = ditras.prepare(noisy[noisy.caller == user], towers, smooth_cells=True).stays
        assert alone.to_numpy().tolist() == together[together.user_id == user].to_numpy().tolist()


def test_sectors_become_their_mast(town, clean):
    merged = ditras.prepare(*with_sectors(*town), merge_sites=True)
    expected = clean.stays.assign(location_id=10 * clean.stays.location_id)
    pd.testing.assert_frame_equal(merged.stays, expected)
    assert merged.locations.relevance.tolist() == clean.locations.relevance.tolist()
    assert merged.locations.cell_ids[7] == '["70", "71", "72"]'


def test_cells_gather_in_the_tiles_of_their_positions(town):
    calls, towers = town
    by_cell = ditras.prepare(calls, towers.assign(population=2), tiles="h3:7")
    by_position = ditras.prepare(calls.merge(towers).drop(columns="tower"), tiles="h3:7")
    pd.testing.assert_frame_equal(by_cell.stays, by_position.stays)
    assert by_cell.locations.relevance.sum() == 2 * len(towers)
    assert by_cell.details["location_sources"]["location_id"] == "table"


def test_zones_may_list_the_sectors_of_merged_sites(town, clean):
    calls, cells = with_sectors(*town)
    merged = ditras.prepare(calls, cells, merge_sites=True)
    by_sector = pd.DataFrame({"location_id": cells.tower, "zone": cells.tower // 10 % 4})
    by_mast = pd.DataFrame({"location_id": town[1].tower, "zone": town[1].tower % 4})
    expected = ditras.flows(clean, zones=by_mast)
    pd.testing.assert_frame_equal(ditras.flows(merged, zones=by_sector), expected)


def test_plain_signs_get_a_warning_with_their_cure(town, caplog):
    calls, towers = town

    def warnings_on(*tables, **options):
        caplog.clear()
        ditras.prepare(*tables, **options)
        return [flag for flag in ("--smooth-cells", "--merge-sites") if flag in caplog.text]

    noisy = flickering(calls, towers, 0.15)
    assert warnings_on(calls, towers) == warnings_on(in_bursts(calls), towers) == []
    assert warnings_on(noisy, towers) == ["--smooth-cells"]
    assert warnings_on(*with_sectors(calls, towers)) == ["--merge-sites"]
    assert warnings_on(*with_sectors(noisy, towers), smooth_cells=True, merge_sites=True) == []
