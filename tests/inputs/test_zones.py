"""Zones from lists and polygons, against values worked by hand."""

import json

import pandas as pd
import pyproj
import pytest
import shapely

from ditras_spark import DataError
from ditras_spark.inputs.zones import read_zones

TOWERS = pd.DataFrame(
    {"location_id": [10, 20, 30, 40], "lat": [46.05] * 4, "lon": [11.05, 11.15, 11.25, 11.35]}
)


@pytest.fixture
def read(tmp_path):
    def read(text, locations=TOWERS, **options):
        (tmp_path / "zones.csv").write_text(text)
        return read_zones(None, tmp_path / "zones.csv", locations, **options)

    return read


def strip(west, east):
    return shapely.box(west, 46.0, east, 46.1)


def test_a_list_adds_up_its_rows(read):
    zoning = read("location_id,zone,residents,jobs\n30,b,5,0.5\n10,b,7,2\n20,a,1,0\n")
    assert zoning.names.to_pylist() == ["a", "b"]
    assert zoning.of_location.tolist() == [1, 0, 1, -1]
    assert zoning.residents.tolist() == [1, 12]
    assert zoning.jobs.tolist() == [0, 2.5]
    assert zoning.residents_by_location.tolist() == [7, 1, 5, 0]


@pytest.mark.parametrize("column", ["location_id", "zone"])
def test_each_location_may_be_a_zone(read, column):
    zoning = read(f"{column},residents\n40,3\n10,3\n")
    assert zoning.names.to_pylist() == [10, 40]
    assert zoning.of_location.tolist() == [0, -1, -1, 1]
    assert zoning.residents.tolist() == [3, 3]
    assert zoning.jobs is None


@pytest.mark.parametrize("second", ["", "8"])
def test_a_total_stands_once_or_on_every_row(read, caplog, second):
    zoning = read(f"location_id,zone,residents\n10,2,8\n20,2,{second}\n30,11,4\n")
    assert zoning.names.to_pylist() == [2, 11]
    assert zoning.residents.tolist() == [8, 4]
    assert zoning.residents_by_location is None
    assert ("total: 12 in all" in caplog.text) == bool(second)


def test_residents_are_rounded_aloud(read, caplog):
    zoning = read("location_id;zone;residents\n10;a;1,4\n20;a;1,3\n30;;\n10;a;1,4\n")
    assert zoning.residents.tolist() == [3]
    assert zoning.of_location.tolist() == [0, 0, -1, -1]
    assert "rounded: 3 in all" in caplog.text


def test_ids_that_lost_their_zeros_are_found(read):
    padded = TOWERS.assign(location_id=["010", "020", "030", "040"])
    assert read("location_id\n20\n", padded).names.to_pylist() == ["020"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("location_id,zone\n10,a\n99,a\n", "location 99 is not among the locations"),
        ("zone,residents\nnorth,4\n", "zone 'north' is not among .* Add a column location_id"),
        ("location_id,zone\n10,a\n10,b\n", "location 10 is in two zones, 'a' and 'b'"),
        ("location_id,jobs\n10,1\n10,2\n", "location 10 is listed twice"),
        ("location_id,zone,jobs\n10,a,-1\n", "zone 'a' has '-1' for jobs"),
        ("location_id,zone,residents\n10,a,2\n20,b,many\n", "zone 'b' has 'many' for residents"),
        ("location_id,zone,residents\n10,a,2\n20,,3\n", "location 20 has residents but no zone"),
        ("district,residents\na,2\n", "neither polygons nor a column location_id"),
    ],
)
def test_a_fault_in_a_list_is_named(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


def test_polygons_in_their_own_crs(tmp_path):
    to_metres = pyproj.Transformer.from_crs("OGC:CRS84", "EPSG:32632", always_xy=True).transform
    features = [
        {
            "type": "Feature",
            "properties": {"zone": zone, "residents": residents},
            "geometry": shapely.transform(shape, to_metres, interleaved=False).__geo_interface__,
        }
        for zone, residents, shape in [
            ("west", 9, strip(11.0, 11.2)),
            ("east", 4, strip(11.3, 11.4)),
            ("lake", 0, strip(11.5, 11.6)),
        ]
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    path = tmp_path / "zones.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    zoning = read_zones(None, path, TOWERS)
    assert zoning.names.to_pylist() == ["east", "lake", "west"]
    assert zoning.of_location.tolist() == [2, 2, -1, 0]
    assert zoning.residents.tolist() == [4, 0, 9]
    assert zoning.residents_by_location is None


def test_a_shared_border_goes_to_the_first_zone():
    zones = pd.DataFrame({"zone": [2, 1], "geometry": [strip(11.0, 11.15), strip(11.15, 11.4)]})
    assert read_zones(None, zones, TOWERS).of_location.tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([strip(11.0, 11.2), strip(11.1, 11.4)], "location 20 lies in two zones, 'a' and 'b'"),
        ([strip(11.0, 11.2), strip(12.0, 12.1)], "zone 'b' has jobs but holds no location"),
        ([strip(1.0, 1.2), strip(2.0, 2.1)], "hold none of the locations.* CRS"),
        ([strip(11.0, 11.2), None], "zone 'b' has no polygon"),
        ([strip(5e5, 6e5), strip(6e5, 7e5)], "declares no CRS"),
    ],
)
def test_a_fault_in_polygons_is_named(shapes, message):
    zones = pd.DataFrame({"zone": ["a", "b"], "jobs": [1, 2], "geometry": shapes})
    with pytest.raises(DataError, match=message):
        read_zones(None, zones, TOWERS)


def test_counts_may_be_left_unread(read):
    assert read("location_id,jobs\n10,many\n", with_counts=False).jobs is None


def test_columns_that_may_have_been_meant_are_named(read, caplog):
    read("location_id,lat,lon,residents\n10,46,11,3\n")
    assert not caplog.text
    assert len(read("location_id,district,Job\n10,a,1\n20,a,2\n")) == 2
    assert "If 'district' or 'Job' names the zones" in caplog.text
    assert "no column jobs. Did you mean 'Job'?" in caplog.text


def test_a_flag_that_zones_lack_is_not_the_cure(read):
    with pytest.raises(DataError, match=r"no header.*in a row above it"):
        read("10,1\n20,2\n")
