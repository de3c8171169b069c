"""The benchmark's inputs and the peers' environments, made once in the work folder."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import ditras_spark as ditras

PEER_REQUIREMENTS = {
    "fastmob": ["fastmob==0.3.2", "pandas", "pyarrow"],
    "skmob": ["scikit-mobility==1.3.1", "numpy<1.24", "pyarrow<15", "setuptools<80"],
}


def peer_python(work: Path, peer: str, base_python: str) -> Path:
    folder = work / f"venv-{peer}"
    if not (folder / "installed").exists():
        subprocess.run([base_python, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "-q", *PEER_REQUIREMENTS[peer]], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"


def write_territories(work: Path, data: Path) -> None:
    shutil.copyfile(data / "published_diary.csv", work / "diary.csv")
    for name, file in (("trentino", "trentino.csv"), ("california", "california_block_groups.txt")):
        cells = ditras.read_locations(None, data / file)
        cells.assign(location_id=range(len(cells))).to_parquet(work / f"{name}.parquet")
    _synthetic_country(1_000_000).to_parquet(work / "million.parquet")


def _synthetic_country(size: int) -> pd.DataFrame:
    """2,000 towns of unequal size over 1,000 km."""
    random = np.random.default_rng(0)
    town_sizes = random.pareto(1.2, 2000) + 1
    town = random.choice(2000, size, p=town_sizes / town_sizes.sum())
    spread = 0.01 * np.sqrt(town_sizes[town, None])
    lat, lon = (random.uniform(40, 50, (2000, 2))[town] + random.normal(size=(size, 2)) * spread).T
    relevance = random.lognormal(0, 1, size)
    return pd.DataFrame(
        {"location_id": range(size), "lat": lat, "lon": lon, "relevance": relevance}
    )


def records_of(work: Path, users: int) -> Path:
    """Synthetic records that all tools read: one row for the start of each generated stay."""
    agents, records = work / f"agents-{users}", work / f"records-{users}"
    if records.exists():
        return records
    flags = ["--model", work / "diary.csv", "--locations", work / "trentino.parquet", "--seed", 1]
    flags += ["--agents", users, "--start", "2024-01-01", "--duration", "744h", "--out", agents]
    program = [sys.executable, "-m", "ditras_spark", "generate", "--overwrite", "--quiet"]
    subprocess.run([*program, *map(str, flags)], check=True)
    unfinished = work / "unfinished"
    shutil.rmtree(unfinished, ignore_errors=True)
    unfinished.mkdir()
    for file in (agents / "stays").glob("*.parquet"):
        table = pq.read_table(file, columns=["user_id", "start_time", "location_id"])
        pq.write_table(
            table.rename_columns(["uid", "datetime", "location"]), unfinished / file.name
        )
    return unfinished.rename(records)
