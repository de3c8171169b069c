"""A synthetic operator's lake in a folder, with the shipped job beside it."""

import pandas as pd

from ditras_spark.applications.town import synthetic_town
from tests.nightly.network import between, day, flickering, with_sectors
from tests.small_town import ROOT, stays_in


def date(number):
    return f"{day(number):%Y-%m-%d}"


class Lake:
    """`job.toml` is the shipped one, but for its number of agents and any `changes`."""

    def __init__(self, folder, days, changes=()):
        self.folder = folder
        calls, towers = synthetic_town(people=300, days=days, towers=40)
        self.calls, self.cells = with_sectors(flickering(calls, towers, 0.1), towers)
        for number in range(days):
            self.deliver(number)
        self.cells.to_csv(folder / "lake/towers.csv", index=False)
        job = (ROOT / "conf/daily.toml").read_text()
        for old, new in {"agents = 10000": "agents = 300", **dict(changes)}.items():
            assert old in job
            job = job.replace(old, new)
        (folder / "job.toml").write_text(job)

    def deliver(self, number, from_hour=0):
        partition = self.folder / f"lake/calls/date={date(number)}"
        partition.mkdir(parents=True, exist_ok=True)
        rows = self.calls[between(self.calls, day(number, from_hour), day(number + 1))]
        rows.to_parquet(partition / "calls.parquet", index=False)

    def move(self, mast, number):
        """Its sectors stand some 200 m further north from that day on."""
        cells = self.cells.assign(valid_from="2020-01-01", valid_to="")
        own = cells.tower // 10 == mast
        moved = cells[own].assign(latitude=cells.latitude + 0.002, valid_from=date(number))
        cells.loc[own, "valid_to"] = date(number - 1)
        pd.concat([cells, moved]).to_csv(self.folder / "lake/towers.csv", index=False)
        return moved.latitude.iloc[0]

    def out(self, number):
        return self.folder / "lake/synthetic" / date(number)

    def stays(self, number):
        return stays_in(self.out(number) / "synthetic")


def assert_whole_and_continuous(stays, first_day, end_day):
    """Everyone is somewhere in every slot, and few jump at midnight."""
    stays = stays.sort_values(["user_id", "start_time"])
    by_user = stays.groupby("user_id")
    assert by_user.ngroups == 300
    assert (stays.start_time == by_user.end_time.shift(fill_value=day(first_day))).all()
    assert (by_user.end_time.last() == day(end_day)).all()
    is_midnight = (stays.start_time.dt.hour == 0) & (stays.start_time > day(first_day))
    assert (stays.location_id != by_user.location_id.shift())[is_midnight].mean() < 0.02
