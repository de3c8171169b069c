"""fastmob and scikit-mobility at work. Runs in their environments, so on Python 3.9 too.

peers.py PEER learn RECORDS
peers.py PEER generate RECORDS CELLS AGENTS OUT
peers.py fastmob social RECORDS CELLS TIES OUT SEED
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

START = pd.Timestamp("2024-01-01")
END = START + pd.Timedelta(hours=744)
RHO = 0.6


def learned_diary(peer: str, path: str) -> tuple[Any, dict[str, float]]:
    if peer == "fastmob":
        from fastmob.models import MarkovDiaryGenerator
    else:
        from skmob.models.markov_diary_generator import MarkovDiaryGenerator  # type: ignore[no-redef]
    started = time.perf_counter()
    records = pd.read_parquet(path)
    read_s = time.perf_counter() - started
    users = int(records["uid"].max()) + 1
    diary = MarkovDiaryGenerator()
    diary.fit(records, users, lid="location")
    return diary, {"warm_s": time.perf_counter() - started, "read_s": read_s}


def generate(peer: str, diary: Any, cells: pd.DataFrame, agents: int, out: str) -> None:
    if peer == "fastmob":
        from fastmob import Locations
        from fastmob.models import Ditras

        territory = Locations.from_tessellation(cells, lat_col="lat", lng_col="lng")
        made = Ditras(diary, rho=RHO).generate(
            START, END, territory, n_agents=agents, random_state=1
        )
        made.df.to_parquet(out)
    else:
        import geopandas
        from skmob.models.epr import Ditras as SkmobDitras

        points = geopandas.GeoDataFrame(
            cells, geometry=geopandas.points_from_xy(cells.lng, cells.lat)
        )
        made = SkmobDitras(diary, rho=RHO).generate(
            START, END, points, n_agents=agents, random_state=1
        )
        pd.DataFrame(made).to_parquet(out)


def generate_social(diary: Any, records: str, cells: str, ties: str, out: str, seed: str) -> None:
    """STS-EPR on the real graph, for the days of the records."""
    from fastmob import Locations
    from fastmob.models import STS_epr

    days = pd.read_parquet(records)["datetime"].dt.floor("D")
    table = pd.read_parquet(cells).rename(columns={"lon": "lng", "location_id": "tile_id"})
    territory = Locations.from_tessellation(table, lat_col="lat", lng_col="lng")
    graph = [tuple(pair) for pair in pd.read_parquet(ties).to_numpy().tolist()]
    period = days.min(), days.max() + pd.Timedelta(days=1)
    made = STS_epr().generate(*period, territory, diary, graph, rsl=True, random_state=int(seed))
    made.df.to_parquet(out)


def main(peer: str, work: str, records: str, *rest: str) -> None:
    warnings.simplefilter("ignore")
    diary, figures = learned_diary(peer, records)
    if work == "social":
        generate_social(diary, records, *rest)
    if work == "generate":
        cells = pd.read_parquet(rest[0]).rename(columns={"lon": "lng", "location_id": "tile_id"})
        agents, out = int(rest[1]), rest[2]
        started = time.perf_counter()
        generate(peer, diary, cells, agents, out)
        figures = {"warm_s": time.perf_counter() - started}
        figures["stays_per_agent"] = pq.read_metadata(out).num_rows / agents
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
