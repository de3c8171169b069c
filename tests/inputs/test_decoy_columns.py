"""Valid tables whose key has an unusual name, among decoys: the right result or a refusal.

After a refusal, naming the key must give the right result. A decoy never has our own documented
name, since that wins a tie.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import shapely

import ditras_spark as ditras
from ditras_spark.engines.datasets import users_of
from ditras_spark.engines.local import LocalEngine
from ditras_spark.inputs.people import read_attributes, read_population
from ditras_spark.inputs.ties import read_ties
from ditras_spark.inputs.zones import read_zones

SEEDS = 12
UNUSUAL = ["Nr", "kennung", "Mast No", "n_ref", "clave", "COD2020", "the_key"]
OF_ANYTHING = ["id", "code", "row", "no", "ref_id", "Key"]
OF_PLACES = [*OF_ANYTHING, "site", "station_id", "antenna", "place"]
OF_PEOPLE = [*OF_ANYTHING, "uid", "pid", "person_id", "device_id"]


@dataclass
class Town:
    """Eight people who move among eight places. All ids are small, so that decoys match them."""

    random: np.random.Generator

    def __post_init__(self):
        self.key = str(self.random.choice(UNUSUAL))
        first = self.random.integers(2)
        self.places = pd.DataFrame({"location_id": first + self.random.permutation(8)})
        self.places = self.places.assign(x=1000.0 * np.arange(8), y=500.0)
        self.people = self.random.integers(2) + self.random.permutation(8)
        ids = self.places["location_id"]
        self.records = pd.DataFrame(
            {
                "user": np.repeat(self.people, 4),
                "time": np.tile(pd.date_range("2024-03-04 06:00", periods=4, freq="3h"), 8),
                "location": np.concatenate([self.random.choice(ids, 4, False) for _ in range(8)]),
            }
        )

    def disguised(self, table, key, decoy_names, *, with_second_id=True):
        """With the column `key` renamed, and some decoys at any place."""
        ids = table[key]
        distinct = ids.unique()
        decoys = [np.arange(len(table)), 1 + np.arange(len(table))]
        if with_second_id:
            decoys.append(
                ids.map(dict(zip(distinct, self.random.permutation(distinct), strict=True)))
            )
        table = table.rename(columns={key: self.key})
        for name in self.random.choice(decoy_names, self.random.integers(3), replace=False):
            decoy = decoys[self.random.integers(len(decoys))]
            table.insert(int(self.random.integers(table.shape[1] + 1)), name, decoy)
        return table


def stays(records, places, **options):
    found = ditras.prepare(records, places, **options).stays
    return found[["user_id", "x", "start_time"]].to_numpy().tolist()


def rows(people, name):
    found = people.rows.collected().to_pydict()
    return dict(zip(found["user_id"], found[name], strict=True))


def id_of_the_locations(town):
    places = town.disguised(town.places, "location_id", OF_PLACES)
    right = stays(town.records, town.places)
    return lambda key: stays(town.records, places, id_col=key), right


def location_of_the_records(town):
    records = town.disguised(town.records, "location", OF_PLACES)
    right = stays(town.records, town.places)
    return lambda key: stays(records, town.places, location_col=key), right


def user_of_the_records(town):
    """A second id of the same people would be as right as the first."""
    records = town.disguised(town.records, "user", OF_PEOPLE, with_second_id=False)
    right = stays(town.records, town.places)
    return lambda key: stays(records, town.places, user_col=key), right


def user_of_the_trips(town):
    trips = town.records.rename(columns={"location": "destination", "time": "departure"})
    trips["origin"] = trips.groupby("user")["destination"].transform(np.roll, 1)
    given = town.disguised(trips, "user", OF_PEOPLE, with_second_id=False)
    right = stays(trips, town.places, source="trips")
    return lambda key: stays(given, town.places, source="trips", user_col=key), right


def location_of_the_zones(town):
    zones = town.places[["location_id"]].assign(zone=town.random.permutation(8))
    given = town.disguised(zones, "location_id", OF_PLACES)

    def read(key):
        zoning = read_zones(None, given, town.places, key and f"location_id={key}")
        return zoning.names_by_location().to_pylist()

    return read, zones["zone"].tolist()


def name_of_the_polygons(town):
    squares = [shapely.box(x - 400, 0, x + 400, 900) for x in town.places["x"]]
    zones = pd.DataFrame({"zone": 1 + town.random.permutation(8), "geometry": squares})
    given = town.disguised(zones, "zone", [*OF_PLACES, "taz"])
    people = pd.DataFrame({"user_id": range(8), "zone": zones["zone"]})

    def read(key):
        zoning = read_zones(None, given, town.places, key and f"zone={key}")
        homes = rows(read_population(LocalEngine(), people, town.places, zoning), "home_zone")
        return [zoning.of_location.tolist().index(homes[person]) for person in range(8)]

    return read, [*range(8)]


def home_of_the_population(town):
    people = pd.DataFrame({"user_id": range(8), "home_id": town.places["location_id"]})
    given = town.disguised(people, "home_id", ["home_location", "row", "code"])

    def read(key):
        cols = key and f"home_id={key}"
        return rows(read_population(LocalEngine(), given, town.places, None, cols), "home")

    return read, dict(enumerate(range(8)))


def user_of_the_attributes(town):
    users = users_of(ditras.prepare(town.records, town.places))
    ages = pd.DataFrame({"user_id": town.people, "age": 20 + 5 * np.arange(8)})
    given = town.disguised(ages, "user_id", OF_PEOPLE)

    def read(key):
        return rows(
            read_attributes(LocalEngine(), given, None, key and f"user_id={key}", users), "age"
        )

    return read, dict(ages.to_numpy().tolist())


def friend_of_the_ties(town):
    users = users_of(ditras.prepare(town.records, town.places))
    ties = pd.DataFrame({"user": town.people, "other_id": np.roll(town.people, 1)})
    given = town.disguised(ties, "other_id", ["contact", "node", "row", "code"])

    def read(key):
        found = read_ties(None, given, key and f"user_id=user,other_id={key}", users)
        return np.array(found.ids.to_pylist(), int)[found.pairs].tolist()

    return read, ties.to_numpy().tolist()


@pytest.mark.parametrize(
    "kind",
    [
        id_of_the_locations,
        location_of_the_records,
        user_of_the_records,
        user_of_the_trips,
        location_of_the_zones,
        name_of_the_polygons,
        home_of_the_population,
        user_of_the_attributes,
        friend_of_the_ties,
    ],
)
def test_a_key_among_decoys_gives_the_right_result_or_a_refusal(kind):
    for seed in range(SEEDS):
        town = Town(np.random.default_rng(seed))
        read, right = kind(town)
        try:
            found = read(None)
        except ditras.DataError as refusal:
            assert "-col" in str(refusal), seed
            found = read(town.key)
        assert found == right, seed
