"""Prepares Santiago's travel survey as a dataset of one day from 04:00.

    python scripts/benchmarks/santiago.py DATA_FOLDER OUT

People who made no trip are in it too, at home all day. It has stays alone, as a phone would give.
`survey.py` takes the survey as it is published.
"""

import argparse
from pathlib import Path

import pandas as pd

import ditras_spark as ditras

DAY_START = pd.Timestamp("2012-10-02 04:00")
DAY_END = DAY_START + pd.Timedelta(days=1)


def read_people(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "santiago_people.csv.gz")


def read_trips(data: Path) -> pd.DataFrame:
    trips = pd.read_csv(data / "santiago_trips.csv.gz", parse_dates=["departure", "arrival"])
    return trips.sort_values(["user", "departure"], kind="stable")


def stays_of(people: pd.DataFrame, trips: pd.DataFrame) -> pd.DataFrame:
    """`user`, `location`, `start` and `end`: the time between trips, cut to the day."""
    first_trips = trips.groupby("user").first()
    first = pd.DataFrame(
        {
            "user": people["user"],
            "location": people["user"].map(first_trips["origin"]).fillna(people["home"]),
            "start": DAY_START,
            "end": people["user"].map(first_trips["departure"]),
        }
    )
    later = pd.DataFrame(
        {
            "user": trips["user"],
            "location": trips["destination"],
            "start": trips["arrival"].clip(lower=DAY_START),
            "end": trips.groupby("user")["departure"].shift(-1),
        }
    )
    stays = pd.concat([first, later]).astype({"location": "int64"})
    stays["end"] = stays["end"].fillna(DAY_END).clip(upper=DAY_END)
    return stays[stays["start"] < stays["end"]].sort_values(["user", "start"], ignore_index=True)


def prepared(data: Path) -> ditras.Dataset:
    stays = stays_of(read_people(data), read_trips(data))
    zones = pd.read_csv(data / "santiago_zones.csv")
    return ditras.prepare(stays, zones, relevance_col="none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the public data")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    dataset = prepared(arguments.data)
    ditras.write_dataset(dataset, arguments.out, overwrite=True)
    print(dataset)


if __name__ == "__main__":
    main()
