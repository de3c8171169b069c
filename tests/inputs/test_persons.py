"""Tables of people: attributes and populations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ditras_spark as ditras
from ditras_spark import DataError
from ditras_spark.core.territory import Zoning
from ditras_spark.engines.local import LocalEngine
from ditras_spark.engines.spark import SparkEngine, SparkTable
from ditras_spark.inputs.people import read_attributes, read_population
from ditras_spark.readers.records import LEGACY_PROPERTIES
from tests.builders import dataset_of

LOCAL = LocalEngine()
# 0.01 degrees of latitude are 1.1 km. The last location is 111 km from the others.
PLACES = pd.DataFrame({"location_id": [0, 20, 30, 40], "lat": [45, 45.01, 45.02, 46.02], "lon": 9})
ZONES = Zoning(pa.array(["NA", "south"]), np.array([1, 1, 0, 0]), "zones.csv")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "people.csv").write_text(text, encoding)
        return tmp_path / "people.csv"

    return save


def columns(table):
    rows = table.rows.collected()
    assert rows.schema.types == table.rows.schema.types
    assert len(rows) == table.size
    return rows.sort_by("user_id").to_pydict()


def test_cells_become_numbers_and_categories(engine, saved, caplog):
    file = saved(
        "Person ID;household;age;income;postcode;licence;job;weight\n"
        "2.0;7;41;1.250;01234;TRUE;Bäcker;1,5\n"
        "1;7;NA;900,25;56789;false;;20\n",
        "cp1252",
    )
    table = read_attributes(engine, file)
    assert columns(table) == {
        "user_id": [1, 2],
        "weight": [20, 1.5],
        "age": [None, 41],
        "income": [900.25, 1250],
        "postcode": ["56789", "01234"],
        "licence": ["false", "true"],
        "job": [None, "Bäcker"],
    }
    assert table.attributes.types == [pa.int64(), pa.float64(), *[pa.string()] * 3]
    assert "household is left out" in caplog.text
    for key in LEGACY_PROPERTIES if engine.spark else ():
        engine.spark.conf.unset(key)


@pytest.mark.parametrize(
    ("typed", "numbers"),
    [
        (["1 234", "12 345,5"], [1234, 12345.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,25", "1.25"], [1.25, 1.25]),
        (["1.234", "−2", "1e3"], [1.234, -2, 1000]),
    ],
)
def test_numbers_are_read_as_people_write_them(typed, numbers):
    people = pd.DataFrame({"user": range(len(typed)), "income": typed})
    assert columns(read_attributes(LOCAL, people))["income"] == numbers


def test_the_last_row_decides_as_much_as_the_first(tmp_path):
    size = 70_000
    rows = pa.table({"who": np.arange(size), "age": ["30"] * (size - 1) + ["30.5"]})
    pq.write_table(rows, tmp_path / "a.parquet", row_group_size=20_000)
    assert columns(read_attributes(LOCAL, tmp_path / "a.parquet"))["age"][-2:] == [30, 30.5]
    pq.write_table(pa.concat_tables([rows, rows[5:6]]), tmp_path / "a.parquet")
    with pytest.raises(DataError, match="user 5 is listed more than once"):
        read_attributes(LOCAL, tmp_path / "a.parquet")


@pytest.mark.parametrize("ids", [[1.0, 2.0], ["007", "7"], ["1", "2"], ["e\u0301", "17.0"]])
def test_ids_are_spelled_as_prepare_spells_them(ids):
    records = pd.DataFrame({"user": ids, "time": "2024-03-04 08:00", "location": 20})
    prepared = ditras.prepare(records, PLACES).stays["user_id"]
    table = read_attributes(LOCAL, pd.DataFrame({"user": ids, "age": 3}))
    assert columns(table)["user_id"] == sorted(prepared)


def test_frames_of_either_kind_end_up_on_the_engine(spark, tmp_path):
    frame = pd.DataFrame({"user": [1, 2], "hh.size": [2.5, np.nan], "car": [True, False]})
    expected = {"user_id": [1, 2], "hh_size": [2.5, None], "car": ["true", "false"]}
    sent = read_attributes(SparkEngine(spark), frame)
    assert isinstance(sent.rows, SparkTable)
    assert columns(sent) == expected
    fetched = read_attributes(LOCAL, spark.createDataFrame(frame))
    assert not isinstance(fetched.rows, SparkTable)
    assert columns(fetched) == expected
    frame.to_parquet(tmp_path / "a.parquet")
    assert columns(read_attributes(SparkEngine(spark), tmp_path / "a.parquet")) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,age\n1,30\n,41\n", "the row ',41' has no user"),
        ("user,age\n1,30\n1.0,41\n", "user 1 is listed more than once"),
        ("user,age\n1.23457E+15,30\n", "lost digits"),
        ("user,age\n1,30\n2,40\n3,50\n4,4,5\n", "begins '4,4' has more cells"),
        ("user,age\n" + "".join(f"{n},3\n" for n in range(20)) + "20,4O\n", "age.*such as '4O'"),
        ('user,income\n1,"1,250"\n', "decimals or thousands"),
        ("user;income\n1;1,25\n2;1.25\n3;1.250\n", "1.25 or 1250"),
        ("user,income\n1,14.250\n2,870\n", "14.25 or 14250"),
        ("user,age\n1,1984\n2,1990\n3,30\n", "2 of 3 values of age cannot be"),
        ("user,weight\n1,2\n2,0\n", "user 2 has the weight '0'"),
        ("user,weight\n1,2\n2,heavy\n", "user 2 has the weight 'heavy'"),
        ("user,weight,age\n1,2,3\n2,,4\n", "user 2 has no weight"),
        ("user,home\n1,2\n", "has no attributes"),
        ("user,age\n", "lists nobody"),
        ("user,age\n1,30\n2,40\nTotal,70\n", "a row of sums"),
        ("user,age\n1,30\n2,40\n3,50\n4,n/a\n5,#DIV/0!\n", "1 of its 4 values is not"),
        ("1,30\n2,40\n", "no header.*in a row above it"),
    ],
)
def test_bad_attributes_are_refused(saved, text, message):
    with pytest.raises(DataError, match=f"people.csv.*{message}"):
        read_attributes(LOCAL, saved(text))


def test_a_population_has_homes_of_three_kinds(engine, saved):
    file = saved(
        "user_id,household,home_id,home_lat,home_lon,zone,work,age\n"
        "a,01,30,,,south,0,40\n"
        "b,01,,45.011,9.001,,,8\n"
        "c,02,,,,NA,40,70\n"
        "d,,,46.5,9,,NA,25\n"
    )
    table = read_population(engine, file, PLACES, ZONES)
    assert columns(table) == {
        "user_id": ["a", "b", "c", "d"],
        "home": [2, 1, -1, 3],
        "home_zone": [-1, -1, 0, -1],
        "work": [0, -1, 3, -1],
        "weight": [1, 1, 1, 1],
        "household_id": ["01", "01", "02", None],
        "age": [40, 8, 70, 25],
    }
    assert table.attributes.names == ["age"]


def test_a_null_workplace_is_not_location_zero():
    people = pa.table({"id": [1, 2], "home": [20, 0], "work_id": [None, 0], "zone": ["x", "y"]})
    rows = columns(read_population(LOCAL, people, PLACES, None))
    assert rows["work"] == [-1, 0]
    assert rows["zone"] == ["x", "y"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,home\n9,21\n8,22\n7,20\n", "user 8 has the home '22', which is not among the loc"),
        ("user,home\n1,020\n", "Did you mean '20'"),
        ("user,home,age\n1,20,3\n2,,3\n", "user 2 has no home"),
        ("user,home,work_id\n1,20,-1\n", "user 1 has the work_id '-1'.*blank for no work"),
        ("user,home,work\n1,20,1\n2,20,0\n", "holds only 0 and 1"),
        ("user,zone\n1,east\n", "'east', which is not among the zones of zones.csv"),
        ("user,lat,lon\n1,44.8,9\n", "user 1 has a home outside the territory.* 22 km"),
        ("user,lat,lon\n1,45,\n", "no position"),
        ("user,x,y\n1,45,9\n", r"where people live.*\(lat, lon\)"),
        ("user,home_id,Home\n1,20,rented\n", "'Home' would be taken for the column 'home'"),
        ("name,home\n1,20\n", "no column user_id"),
    ],
)
def test_bad_populations_are_refused(saved, text, message):
    with pytest.raises(DataError, match=f"people.csv.*{message}"):
        read_population(LOCAL, saved(text), PLACES, ZONES)


def test_homes_by_zone_need_zones(saved):
    with pytest.raises(DataError, match="no zones are given"):
        read_population(LOCAL, saved("user,zone\n1,south\n"), PLACES, None)


def test_a_generated_datasets_folder_stands_for_its_users(tmp_path, caplog):
    town = dataset_of(None, ["AB", "BB"])
    users = pd.DataFrame({"user_id": [0, 1], "home_id": ["A", "B"], "work_id": ["B", None]})
    users = users.assign(weight=2.0, household_id=5, age=[30, 4])
    ditras.write_dataset(replace(town, users=users), tmp_path / "agents")
    expected = {"user_id": [0, 1], "weight": [2, 2], "age": [30, 4]}
    assert columns(read_attributes(LOCAL, tmp_path / "agents")) == expected
    assert "left out" not in caplog.text
    people = columns(read_population(LOCAL, tmp_path / "agents", town.locations, None))
    assert (people["home"], people["work"], people["household_id"]) == ([0, 1], [1, -1], [5, 5])
    ditras.write_dataset(town, tmp_path / "real")
    with pytest.raises(DataError, match="has no table users/"):
        read_attributes(LOCAL, tmp_path / "real")
