"""`ditras publish`: a dataset's stays and flows, as one date of Delta or Iceberg tables."""

from __future__ import annotations

import datetime
import json
from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from ditras_spark.applications.flows.counts import Counter, shown
from ditras_spark.applications.options import FlowOptions
from ditras_spark.applications.people import usual_weight
from ditras_spark.applications.selection import selections_of
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.geometry import axes_of
from ditras_spark.base.logs import stage, without_secrets
from ditras_spark.base.schemas import stay_columns
from ditras_spark.base.settings import PathText, Settings, flag_of
from ditras_spark.cli.command import Command, Needs
from ditras_spark.cli.personal_data import personal_data_lines
from ditras_spark.engines.datasets import frame_of, read_users
from ditras_spark.engines.table import Engine
from ditras_spark.engines.users import EngineUsers
from ditras_spark.readers.files import catalog_table, paths_among
from ditras_spark.storage.paths import StoragePath, storage_path

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from ditras_spark.applications.lake_tables import TargetTable

_PARTS = ("stays", "flows")


class _TargetTables(Settings):
    dataset: PathText = Field(description="the dataset to publish")
    date: datetime.date = Field(description="its rows get this run_date, and replace that date's")
    format: Literal["delta", "iceberg"] = Field(description="of the tables")
    stays: PathText | None = Field(
        None, description="the table for the stays: table:NAME, or a Delta table's folder"
    )
    flows: PathText | None = Field(
        None, description="the table for the flows, which are counted by the flags below"
    )


class PublishSettings(FlowOptions, _TargetTables):
    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        tables = [str(values[part]) for part in _PARTS if values.get(part)]
        found = []
        if not tables:
            found.append("Give a table for --stays, for --flows, or for each.")
        if len(set(tables)) < len(tables):
            found.append("--stays and --flows need a table each.")
        if values.get("format") == "iceberg":
            found += [
                f"Iceberg commits through its catalog, so give {without_secrets(path)} as "
                "table:CATALOG.NAME."
                for path in paths_among(*tables)
            ]
        if not values.get("flows"):
            found += [
                f"{flag_of(key)} goes only with --flows; the stays are published whole."
                for key in FlowOptions.keys()  # noqa: SIM118
                if values.get(key) is not None
            ]
        return found


def target_tables(engine: Engine, settings: PublishSettings) -> dict[str, TargetTable]:
    """By the part that each takes."""
    from ditras_spark.applications.lake_tables import TargetTable

    assert engine.spark is not None
    locations = {part: getattr(settings, part) for part in _PARTS}
    return {
        part: TargetTable(engine.spark, location, settings.format)
        for part, location in locations.items()
        if location is not None
    }


def checked_tables(
    engine: Engine, settings: PublishSettings, output: str
) -> dict[str, TargetTable]:
    """None may lie in `output`, which a later run may replace."""
    tables = target_tables(engine, settings)
    folder = storage_path(engine.spark, output)
    for table in tables.values():
        if not catalog_table(table.location):
            _refuse_overlap(storage_path(engine.spark, table.location), folder)
        table.check()
    return tables


def _refuse_overlap(table: StoragePath, output: StoragePath) -> None:
    if table.holds(output) or output.holds(table):
        raise ConfigError(f"The table {table} and {output} overlap. Give it a folder of its own.")


def run(engine: Engine, settings: PublishSettings) -> list[str]:
    tables = checked_tables(engine, settings, settings.dataset)
    folder = storage_path(engine.spark, settings.dataset)
    users = read_users(engine, settings.dataset)
    note = json.dumps({"dataset": without_secrets(str(folder)), "synthetic": users.synthetic})
    kind = "synthetic" if users.synthetic else "real"
    rows = {}
    lines: list[str] = []
    with ExitStack() as held:
        if "stays" in tables:
            rows["stays"] = _stays(users, folder)
        if "flows" in tables:
            rows["flows"], lines = _flows(users, settings, held)
        for part, table in tables.items():
            table.check_columns(rows[part])
        for part, table in tables.items():
            with stage(f"Publishing {part}"):
                count = table.replace(settings.date, rows[part], note)
            lines.append(f"Published {count:,} rows of {kind} {part} for {settings.date}.")
    lines += personal_data_lines(engine, [(table, users.details) for table in tables.values()])
    return [*lines, f"Tables: {', '.join(map(str, tables.values()))}"]


def _stays(users: EngineUsers, folder: StoragePath) -> DataFrame:
    """With their users' weights, or the stays of a sample would pass for everybody's."""
    from pyspark.sql import functions as F

    columns = stay_columns(axes_of(users.locations.columns))
    stays = frame_of(users.engine.read(folder / "stays", columns))
    if users.user_table is None or usual_weight(users) is None:
        return stays.withColumn("weight", F.lit(1.0))
    weights = frame_of(users.user_table).select("user_id", F.col("weight").cast("double"))
    return stays.join(weights, "user_id", "left")


def _flows(
    users: EngineUsers, settings: PublishSettings, held: ExitStack
) -> tuple[DataFrame, list[str]]:
    """With what the summary should say of them."""
    (selection,) = selections_of([users], settings, settings.zones)
    counter = Counter(selection, settings.by)
    with stage("Counting trips"):
        flows, trips = held.enter_context(counter.kept_flows(settings.least_users))
    lines = counter.notes(trips, settings.least_users)
    return frame_of(shown(flows, settings.least_users)), lines


COMMAND = Command(
    PublishSettings,
    run,
    examples=(
        "ditras publish --dataset agents --date 2025-03-03 --format delta --stays lake/stays",
        "ditras publish --dataset agents --date 2025-03-03 --format iceberg "
        "--flows table:lake.mobility.flows --by hour",
    ),
    needs=lambda _: Needs(spark_for="a lake's connector runs on Spark"),
)
