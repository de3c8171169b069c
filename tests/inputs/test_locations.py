import gzip
import json
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
from pyarrow import orc

from ditras_spark import DataError, read_locations
from ditras_spark.inputs import locations
from ditras_spark.readers import formats
from tests.readers.forms import EAST_ASIAN_NAMES, delimited, untidy_forms

ROWS = [
    ["tower", "latitude", "lng", "population"],
    ["007", 45.125, 9.5, 1200],
    ["7", 46.25, -9.125, 0],
    ["Café €", 44.0625, 10.75, 7],
    ['a,"b";c', 43.5, 11.0, 3],
]
CLEAN = pd.DataFrame(ROWS[1:], columns=["location_id", "lat", "lon", "relevance"]).astype(
    {"relevance": float}
)
FORMS = untidy_forms(ROWS) | {
    "gzip": gzip.compress(delimited(ROWS).encode()),
    "json lines": "\n".join(
        json.dumps(dict(zip(ROWS[0], r, strict=True))) for r in ROWS[1:]
    ).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "towers.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_locations(None, path, **options)

    return read_content


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), CLEAN)


def test_columnar_files_and_folders_give_the_clean_table(tmp_path):
    table = pa.Table.from_pandas(pd.DataFrame(ROWS[1:], columns=ROWS[0]))
    pq.write_table(table[2:], tmp_path / "a")
    orc.write_table(table[:2], tmp_path / "b")
    (tmp_path / "README.md").write_text("Towers")
    pd.testing.assert_frame_equal(read_locations(None, tmp_path), CLEAN)


def test_columns_can_be_named_for_a_file_with_no_header(read):
    found = read("Towers\n" + delimited(ROWS[1:]), locations_columns="id,lat,lon,visits")
    pd.testing.assert_frame_equal(found, CLEAN)


@pytest.mark.parametrize(
    "text",
    [
        'lat,lon,pop\n45.125,9.125,"1,234"',
        "lat;lon;pop\n45,125;9,125;1.234",
        "lat|lon|pop\n45.125|9.125|1 234",
    ],
)
def test_thousands_are_told_from_decimals(read, text):
    assert read(text).iloc[0].tolist() == [0, 45.125, 9.125, 1234]


def test_ids_keep_their_type_and_may_have_two_parts(read):
    assert read("id,x,y\n10,0,0\n9,500,0\n9,500,0")["location_id"].tolist() == [9, 10]
    assert read("lac,ci,x,y\n1,02,0,0", id_col="lac,ci")["location_id"].tolist() == ["1-02"]
    typed = pd.DataFrame({"id": ["10", "9"], "x": 0, "y": 0, "home_weight": [1, 2]})
    assert read_locations(typed).to_numpy().tolist() == [["10", 0, 0, 1], ["9", 0, 0, 2]]


def test_a_cyrillic_code_page_is_read(read):
    text = "id;lat;lon\nМосква;55,7;37,6\nНовгород;58,5;31,3"
    found = read(text.encode("cp1251"), encoding="cp1251")
    assert found["location_id"].tolist() == ["Москва", "Новгород"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,lat,lon\n", "is empty"),
        ("id,lat\n1,45", "no longitude column.*--lon-col"),
        ("1,45.5,9.5\n2,45.6,9.6", "no header.*--locations-columns"),
        ("tower,lat,lon\n36,45,9\n36,45,10", "location 36 twice with different lon"),
        ("id,lat,lon\n1,-122.2,37.8", "look swapped"),
        ("id,lat,lon\n1,45,9\nT2,north,9", "lat of location 'T2' is 'north', not a number"),
        ("id,lat,lon\n1,,", "no location has a position"),
        ("id,lat,lon\n2.22011E+14,45,9", "lost digits"),
        ("id,lat,lon,valid_from\n1,45,9,\n1,46,9,", "do not tell which holds when"),
        ("id,lat,lon,valid_from\n1,45,9,01/02/2024\n1,46,9,02/02/2024", "--date-order"),
        ("id,x,y\n北京,0,0".encode("gbk"), "not in the file's encoding.*--encoding"),
        ("id,lat,lon,pop\n1,45,9,n/a", "'n/a', not a number"),
        ("id,lat,lon,pop\n1,45,9,-1", "negative"),
        ("id,lat,lon\n,45,9", "has no id"),
        ("id,lat,lon\n1,45,5,9,5", "row 2: 5 cells under 3"),
        ("lat,lon,visits,population\n45,9,1,2", "both 'visits' and 'population'.*--relevance-col"),
        ("X,Y\n9.19,45.46", "degrees or metres.*--lon-col X --lat-col Y"),
        ('x,y,pop\n0,0,"1,234"', "decimals or thousands"),
        (gzip.compress(b"id,lat,lon\n1,45,9", mtime=0)[:-9], "truncated"),
        (b"PAR1 and no more", "truncated"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x02\x08" + b"x" * 99, "not a table"),
        ("id,x,y\nÉté à Noël,0,0\n".encode() + b"Caf\xe9,1,1", "not in the file's encoding"),
        pytest.param("id,lat,lon\n" + "1" * 2**21, "longer than the limit", id="long line"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(locations, "LOCATIONS", replace(locations.LOCATIONS, most_rows=3))
    with pytest.raises(DataError, match="limit of 3 locations"):
        read(FORMS["plain"])
    monkeypatch.setattr(formats, "MOST_SMALL_TABLE_BYTES", 1000)
    with pytest.raises(DataError, match="larger than the limit"):
        read(gzip.compress(b"0" * 10**5))


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "parquet"])
def test_projected_polygons_give_their_centroids_in_degrees(tmp_path, suffix):
    path, crs = tmp_path / f"cells.{suffix}", "EPSG:32632"
    wkb = shapely.to_wkb([shapely.box(499e3, n - 1e3, 501e3, n + 1e3) for n in (0, 4_982_950.4)])
    ids = np.array(["b", "a"], dtype=object)
    if suffix == "parquet":
        column = {"encoding": "WKB", "crs": pyproj.CRS(crs).to_json_dict()}
        geo = json.dumps({"primary_column": "g", "columns": {"g": column}})
        pq.write_table(pa.table({"GEOID": ids, "g": wkb}, metadata={"geo": geo}), path)
    else:
        pyogrio.raw.write(path, wkb, [ids], ["GEOID"], crs=crs, geometry_type="Polygon")
    found = read_locations(None, path)
    assert found["location_id"].tolist() == ["a", "b"]
    np.testing.assert_allclose(found[["lat", "lon"]], [[45, 9], [0, 9]], atol=1e-5)


def test_a_polygon_cut_by_the_180th_meridian_has_its_centroid_there():
    fiji = shapely.MultiPolygon(
        [shapely.box(179, -18, 180, -16), shapely.box(-180, -18, -177, -16)]
    )
    found = read_locations(pd.DataFrame({"geometry": [fiji]}))
    assert found.iloc[0].tolist() == pytest.approx([0, -17, -179])


def test_california_loads_as_published(shared_data):
    found = read_locations(None, shared_data / "california_block_groups.txt")
    assert len(found) == 25_607
    assert found.iloc[0].tolist() == [0, 37.861461, -122.234285, 1789]
    assert found["relevance"].sum() == 39_538_223  # the state's population in the 2020 census


@pytest.mark.parametrize("encoding", EAST_ASIAN_NAMES)
def test_east_asian_ids_are_read_or_refused_but_never_garbled(read, encoding):
    names = EAST_ASIAN_NAMES[encoding]
    for count in range(1, len(names) + 1):
        content = delimited([["id", "x", "y"], *([n, 0, 0] for n in names[:count])]).encode(
            encoding
        )
        try:
            assert read(content)["location_id"].tolist() == sorted(names[:count])
        except DataError as refusal:
            assert "--encoding" in str(refusal)
            assert count < len(names)
        assert read(content, encoding=encoding)["location_id"].tolist() == sorted(names[:count])


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Århus", "Ängelholm"], "cp1252"),
        (["Estação", "John’s"], "cp1252"),
        (["Новгород", "Москва центр", "Северный вокзал", "Площадь Ленина"], "cp1251"),
    ],
)
def test_european_code_pages_are_not_taken_for_east_asian_ones(read, names, encoding):
    content = delimited([["id", "x", "y"], *([name, 0, 0] for name in names)]).encode(encoding)
    assert read(content)["location_id"].tolist() == sorted(names)


def test_an_unclear_encoding_does_not_matter_in_an_unused_column(read):
    assert len(read("id,x,y,name\n1,0,0,北京".encode("gbk"))) == 1


def test_an_evident_id_is_used_and_numbering_by_row_is_announced(read, caplog):
    text = "OBJECTID,region_id,{},x,y\n1,4,30,0,0\n2,4,20,500,0"
    for name in ("grid_id", "GEOID20", "GridCode"):
        assert read(text.format(name))["location_id"].tolist() == [20, 30]
    assert caplog.text == ""
    assert read("region_id,label,x,y\n4,p,0,0\n4,q,500,0")["location_id"].tolist() == [0, 1]
    assert "numbered from 0. If 'label' is their id, add --id-col label" in caplog.text


def test_the_ids_of_geojson_features_are_used(read):
    point = {"type": "Point", "coordinates": [9, 45]}
    features = [{"type": "Feature", "id": n, "properties": {}, "geometry": point} for n in (8, 3)]
    found = read(json.dumps({"type": "FeatureCollection", "features": features}))
    assert found["location_id"].tolist() == [3, 8]


def test_locations_with_no_position_are_left_out_and_keep_their_number(read, caplog):
    found = read("lat,lon\n45,9\nNULL,NULL\n0,0\n45,\n46,9")
    assert found["location_id"].tolist() == [0, 4]
    assert "location 1 (and 2 more) has no position" in caplog.text
    assert len(read("lat,lon\n0,0\n0,1")) == 2  # a synthetic grid may start there


@pytest.mark.parametrize(
    "text", ["id,x,y\n1,500000,4982950.4", "id,wkt\n1,POINT (500000 4982950.4)"]
)
def test_metres_in_a_stated_crs_become_degrees(read, text):
    assert read(text, crs=32632).iloc[0].tolist() == pytest.approx([1, 45, 9], abs=1e-5)
    assert read(text).iloc[0].tolist() == [1, 500_000, 4_982_950.4]


def test_a_sheet_gives_the_clean_table(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "towers.xlsx"
    for row in [["Towers, March"], [], *ROWS]:
        book.active.append(row)
    book.create_sheet("Empty")
    book.save(path)
    pd.testing.assert_frame_equal(read_locations(None, path), CLEAN)
    for row in [["id", "x", "y"], [8939010000123456789, 0, 0]]:
        book["Empty"].append(row)
    book.save(path)
    with pytest.raises(DataError, match=r"sheets Sheet, Empty\. Choose one with --sheet"):
        read_locations(None, path)
    with pytest.raises(DataError, match="lost digits"):
        read_locations(None, path, sheet="Empty")


@pytest.mark.parametrize("name", ["m²", "Ísafjörður", "Öst", "Ñuñoa", "Città"])
def test_one_accented_word_is_western_though_other_code_pages_fit_it(read, name):
    assert read(f"id,x,y\n{name},0,0".encode("cp1252"))["location_id"].tolist() == [name]
