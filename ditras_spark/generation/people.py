"""Putting a run's people to the model: their roster, their jobs, and users to be like."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log, stage
from ditras_spark.base.schemas import WORK_KIND, id_array
from ditras_spark.base.units import Clock, format_minutes
from ditras_spark.core.arrays import Floats
from ditras_spark.core.random import IN_SAMPLE, uniforms
from ditras_spark.core.stays import spans_of
from ditras_spark.core.territory import Zoning, territory_of
from ditras_spark.core.users import UserBatch, id_hashes
from ditras_spark.engines.table import Engine, Table, filtered, totals, with_columns
from ditras_spark.engines.users import COUNTS, EngineUsers, summed
from ditras_spark.generation.inputs import GenerateInputs
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.resuming import Earlier, roster_of
from ditras_spark.generation.rosters import (
    Roster,
    ZoneHomes,
    listed_in,
    numbered,
    relocated,
    residents_of,
)
from ditras_spark.generation.tasks import UNITS_A_PERSON, WORKERS, Task, TaskInputs
from ditras_spark.models.people import UNDECIDED, JobCounts, PersonSimulation
from ditras_spark.models.simulator import Simulation

# The prices of jobs are fitted on so many agents.
_MOST_SAMPLED = 300_000
_MOST_SHOWN_VALUES = 5
# Pooling cuts the tails of every number, so a few people always lie beyond them.
_MOST_OUTSIDE_SHARE = 0.03

# Users are numbered bucket by bucket, so that no task has to sort them all.
_BUCKETS = 1024


def roster_for(
    engine: Engine, inputs: GenerateInputs, simulation: Simulation, options: GenerateOptions
) -> Roster:
    """Those of an earlier run, else so many agents, else the population, else the residents."""
    if (earlier := inputs.earlier) is not None:
        _check_residents(earlier, inputs.zoning)
        return roster_of(earlier, inputs.successors_of(earlier.locations), options.partitions)
    roster = _newborn(engine, inputs, simulation, options)
    if inputs.serves is None:
        return roster
    return relocated(roster, inputs.successors_of(inputs.territory))


def _check_residents(earlier: Earlier, zoning: Zoning | None) -> None:
    counts = earlier.manifest["counts"]
    people = counts.get("people", counts["users"])
    if zoning is not None and zoning.residents is not None and zoning.residents.sum() != people:
        log.warning(
            f"The residents of {zoning.source} are not used, since the {people:,} people of "
            f"{earlier.folder} live on. For other people, start anew without --resume."
        )


def _newborn(
    engine: Engine, inputs: GenerateInputs, simulation: Simulation, options: GenerateOptions
) -> Roster:
    territory, zoning, population = inputs.territory, inputs.zoning, inputs.population
    share = options.sample or 1.0
    if population is None and options.agents is None:
        assert zoning is not None
        location_ids = id_array(territory)
        home_weights = territory_of(territory).home_weights
        return residents_of(engine, zoning, location_ids, home_weights, share, options.seed)
    if zoning is not None and zoning.residents is not None:
        flag = "--agents" if population is None else "--population"
        log.warning(f"The residents of {zoning.source} are not used, since {flag} is given.")
    if options.agents is not None:
        return numbered(options.agents, partial(engine.numbers, options.agents))
    assert population is not None
    assert isinstance(simulation, PersonSimulation)
    _check_attributes(population.rows, population.source, simulation)
    homes = None
    if zoning is not None:
        home_weights = territory_of(territory).home_weights
        homes = ZoneHomes.of(zoning.of_location, len(zoning), home_weights, options.seed)
    return listed_in(population, homes, share, options.seed)


def _check_attributes(rows: Table, source: str, simulation: PersonSimulation) -> None:
    for name, values in simulation.attribute_values.items():
        if name not in rows.schema.names and name == WORK_KIND:
            continue
        if name not in rows.schema.names:
            log.warning(
                f"{source} has no column {name!r}, so the model draws it for each person. If "
                "another column holds it, rename that."
            )
        elif pa.types.is_string(values.type):
            _check_categories(rows, source, name, values)
        elif pa.types.is_string(rows.schema.field(name).type):
            raise DataError(
                f"{source} has text in {name!r}, where the model learned numbers. Give numbers."
            )
        else:
            _check_range(rows, source, name, values[0].as_py(), values[-1].as_py())


def _check_range(rows: Table, source: str, name: str, lowest: float, highest: float) -> None:
    def columns(batch: pa.RecordBatch) -> dict[str, Any]:
        numbers = batch[name].to_numpy(zero_copy_only=False)
        return {
            "people": [len(batch)],
            "outside": [np.sum((numbers < lowest) | (numbers > highest))],
        }

    schema = pa.schema({"people": pa.int64(), "outside": pa.int64()})
    counts = totals(with_columns(rows, columns, schema))
    if counts["outside"] > _MOST_OUTSIDE_SHARE * counts["people"]:
        log.warning(
            f"{source}: the {name} of {counts['outside']:,} people lies outside {lowest:g} to "
            f"{highest:g}, which is all that the model has learned. They live as at the nearer end."
        )


def _check_categories(rows: Table, source: str, name: str, known: pa.Array) -> None:
    def columns(batch: pa.RecordBatch) -> dict[str, pa.Array]:
        values, counts = pc.value_counts(batch[name].drop_null().cast(pa.string())).flatten()
        is_known = pc.is_in(values, known)
        return {"value": pc.if_else(is_known, known[0], values), "people": counts}

    schema = pa.schema({"value": pa.string(), "people": pa.int64()})
    counted = with_columns(rows, columns, schema).summed(["value"], ["people"])
    found = counted.first(_MOST_SHOWN_VALUES + 1, ["-people", "value"])["value"].to_pylist()
    unknown = [value for value in found if value != known[0].as_py()]
    if unknown:
        listed = ", ".join(map(repr, known[:_MOST_SHOWN_VALUES].to_pylist()))
        if len(known) > _MOST_SHOWN_VALUES:
            listed += ", …"
        problem = (
            f"{source}: the model has not learned the {name} {', '.join(map(repr, unknown))}. "
            f"It knows {listed}."
        )
        if unknown == found:
            raise DataError(f"{problem} Spell them as in the attributes that it learned from.")
        log.warning(f"{problem} Those people live as if it were blank.")


def with_jobs(
    simulation: PersonSimulation, zoning: Zoning | None, roster: Roster, engine: Engine
) -> PersonSimulation:
    """And with any school places, which pupils fill where the agents have a `work_kind`."""
    if zoning is None:
        return simulation
    has_pupils = WORK_KIND in {*simulation.attribute_values, *roster.columns.names}
    if zoning.school_places is not None and not has_pupils:
        log.warning(
            f"The school places of {zoning.source} are not used, since for these agents a school "
            "is work. Count them among the jobs."
        )
    for noun, by_zone, by_location in (
        ("jobs", zoning.jobs, zoning.jobs_by_location),
        ("school places", zoning.school_places, zoning.school_places_by_location),
    ):
        are_for_pupils = noun != "jobs"
        if by_zone is None or (are_for_pupils and not has_pupils):
            continue
        if not by_zone.any():
            raise DataError(
                f"{zoning.source} gives no zone any {noun}. Fill that column, or remove it."
            )
        counts = JobCounts(zoning.of_location, zoning.names, by_zone, zoning.source, are_for_pupils)
        if by_location is not None:
            ids = simulation.row_format.location_ids
            counts = counts._replace(zone=np.arange(len(ids)), names=ids, jobs=by_location)
        simulation = _filling(simulation, counts, noun, roster, engine)
    return simulation


def _filling(
    simulation: PersonSimulation, counts: JobCounts, noun: str, roster: Roster, engine: Engine
) -> PersonSimulation:
    fetch = engine.share(roster.read)
    share = _MOST_SAMPLED / roster.size

    def is_sampled(batch: pa.RecordBatch) -> Any:
        return uniforms(0, fetch()(batch).ids, IN_SAMPLE, moment=1) < share

    def workers_under(tried: PersonSimulation) -> Floats:
        task = Task(engine.share(TaskInputs(tried, roster.read)), observed_slots=(0, 1))
        counted = summed(
            roster.rows(2 * engine.cores).map(
                partial(task.workers, of_pupils=counts.are_for_pupils), COUNTS
            )
        )
        return counted[WORKERS].dense(len(counts.zone)) / UNITS_A_PERSON

    with stage(f"Filling the {noun}"):
        rows = filtered(roster.rows(engine.cores), is_sampled).collected()
        sample = roster.read(rows.combine_chunks().to_batches()[0])
        if (sample.work != UNDECIDED).all():
            log.warning(
                f"The {noun} of {counts.source} are not used, since the people have work_id."
            )
            return simulation
        # In one order, so that sums round alike on any partitioning.
        ordered = sample.with_ids(np.sort(sample.ids))
        return simulation.filling(counts, ordered, workers_under if share < 1 else None)


class Observed(NamedTuple):
    """`agents` has an `id` and `edges`: the start and the end of each of its spans in turn."""

    agents: Table
    size: int


def agents_like(real: EngineUsers, clock: Clock) -> Observed:
    if real.slot_minutes != clock.slot_minutes:
        raise DataError(
            f"--like has slots of {format_minutes(real.slot_minutes)} and the model of "
            f"{format_minutes(clock.slot_minutes)}. Prepare both with the same --slot."
        )
    schema = pa.schema(
        {"user_id": real.id_type, "bucket": pa.int64(), "edges": pa.list_(pa.int64())}
    )
    agents, size = real.map(_spans, schema).numbered("id", "bucket", ["user_id"], first=0)
    if not size:
        raise DataError("The dataset of --like has no stays. Check what `prepare` dropped.")
    return Observed(agents.select("id", "edges"), size)


def _spans(batch: UserBatch) -> Iterator[dict[str, Any]]:
    offsets, starts, ends = spans_of(batch.stays)
    edges = pa.ListArray.from_arrays(2 * offsets, np.stack([starts, ends], axis=1).ravel())
    yield {"user_id": batch.ids, "bucket": id_hashes(batch.ids) % _BUCKETS, "edges": edges}
