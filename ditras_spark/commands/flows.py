"""`ditras flows`: trips and presence of a dataset, and their change from another."""

from contextlib import ExitStack
from dataclasses import dataclass

from pydantic import Field

from ditras_spark.applications.flows.change import change, check_comparable, overlap_of
from ditras_spark.applications.flows.counting import all_flows, all_presence, shown
from ditras_spark.applications.options import FlowOptions
from ditras_spark.base.logs import stage
from ditras_spark.commands.command import Command, Needs
from ditras_spark.config.settings import OutputSettings, PathList, Settings
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.interface import Engine, Table
from ditras_spark.engines.operations import store, totals
from ditras_spark.engines.users import EngineUsers
from ditras_spark.reporting.folder import short_names
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import Output, publish_command

_MAP = "map.html"


class _Inputs(Settings):
    dataset: PathList = Field(
        min_length=1, max_length=2, description="a dataset; or two, before and after, to compare"
    )


class FlowsSettings(FlowOptions, OutputSettings, _Inputs):
    pass


@dataclass(frozen=True, eq=False)
class _Counted:
    dataset: EngineUsers
    flows: Table
    presence: Table


def run(engine: Engine, settings: FlowsSettings) -> list[str]:
    spark = engine.spark
    with publish_command(spark, settings, "flows", settings.dataset) as output, ExitStack() as held:
        datasets = [read_users(engine, path) for path in settings.dataset]
        if len(datasets) == 2:
            check_comparable(datasets[0].locations, datasets[1].locations, settings.dataset)
        counted = [_counted(dataset, settings, held) for dataset in datasets]
        lines = _store_counts(counted[-1], settings.least_users, output)
        if len(counted) == 2:
            names = short_names([storage_path(spark, path) for path in settings.dataset])
            lines += _store_change(counted[0], counted[1], settings.least_users, names, output)
    return [*lines, f"Flows: {output.target}"]


def _counted(dataset: EngineUsers, options: FlowOptions, held: ExitStack) -> _Counted:
    with stage("Counting trips"):
        flows = held.enter_context(all_flows(dataset, options.by).kept())
    with stage("Counting presence"):
        presence = held.enter_context(all_presence(dataset, options.by).kept())
    return _Counted(dataset, flows, presence)


def _store_counts(counted: _Counted, least_users: int, output: Output) -> list[str]:
    with stage("Counting trips"):
        flows = store(shown(counted.flows, least_users), output.folder / "flows")
        trips = _trips_in(counted.flows)
        hidden = trips - _trips_in(shown(counted.flows, least_users)) if least_users > 1 else 0
    with stage("Counting presence"):
        presence = store(shown(counted.presence, least_users), output.folder / "presence")
    counts = {"trips": trips, "hidden_trips": hidden, "flows": flows, "presence": presence}
    output.manifest |= {"synthetic": counted.dataset.synthetic, "counts": counts}
    lines = [f"Counted {trips:,} trips: {flows:,} rows of flows and {presence:,} of presence."]
    if hidden:
        lines.append(
            f"Hid {hidden:,} of the trips ({100 * hidden / trips:.1f} %), in flows of fewer than "
            f"{least_users} users."
        )
    return lines


def _trips_in(flows: Table) -> int:
    return totals(flows.select("trips"))["trips"]


def _store_change(
    before: _Counted, after: _Counted, least_users: int, names: list[str], output: Output
) -> list[str]:
    from ditras_spark.applications.flows.page import render_map

    flows = change(before.flows, after.flows, least_users)
    presence = change(before.presence, after.presence, least_users)
    with stage("Comparing the datasets"):
        store(flows, output.folder / "flow_change")
        store(presence, output.folder / "presence_change")
        overlap = overlap_of(before.flows, after.flows)
        territories = [before.dataset.locations, after.dataset.locations]
        page = render_map(flows, presence, territories, overlap, names)
    (output.folder / _MAP).write_bytes(page.encode(errors="replace"))
    output.manifest["counts"]["trips_before"] = overlap.trips_before
    output.manifest["common_part_of_commuters"] = overlap.common_part
    return [
        f"Common part of commuters with the {overlap.trips_before:,} trips before: "
        f"{overlap.common_part:.3f} (1 is equal, 0 is disjoint).",
        f"Map: {output.target / _MAP}",
    ]


COMMAND = Command(
    FlowsSettings,
    run,
    examples=(
        "ditras flows --dataset real --by day --least-users 10 --out daily",
        "ditras flows --dataset today --dataset planned --out change",
    ),
    needs=lambda s: Needs([*s.dataset, s.out], s.dataset),
)
