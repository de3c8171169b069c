"""`ditras run`: the stages of one config file, published together or not at all."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from pydantic import Field

from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import log
from ditras_spark.base.settings import OutputSettings, PathText
from ditras_spark.cli.command import Command, Needs
from ditras_spark.cli.commands.learn import LearnSettings, checked_charge, refuse_ledger_in
from ditras_spark.cli.commands.publish import PublishSettings, checked_tables, target_tables
from ditras_spark.cli.flags import load_command
from ditras_spark.cli.job import (
    STAGE_FOLDERS,
    WholeDays,
    days_in,
    first_placeholder,
    for_any_date,
    on_date,
    publishing_table,
    stage_folders,
    stage_tables,
    table_in,
    with_date,
)
from ditras_spark.cli.nights import FITTED, Night, Nights, nightly_problems, split_pattern
from ditras_spark.engines.table import Engine
from ditras_spark.readers.files import paths_among
from ditras_spark.storage.manifest import read_manifest
from ditras_spark.storage.paths import StoragePath, storage_path
from ditras_spark.storage.publishing import publish, sweep

_SET_BY_RUN = (
    *("out", "overwrite", "dataset", "model", "real", "synthetic"),
    *("preview", "resume"),
)
_INPUT_KEYS = (
    *("events", "locations", "ties", "attributes"),
    *("zones", "population", "scenario", "network"),
)


class RunSettings(OutputSettings):
    events: PathText | None = Field(None, description="as for prepare; wins over its table")
    locations: PathText | None = Field(None, description="as for prepare; wins over its table")
    feed_faults: Literal["warn", "stop", "ignore"] | None = Field(
        None, description="as for prepare; wins over its table"
    )
    personal_out: PathText | None = Field(
        None, description="folder for the real users' dataset and the report (default: in --out)"
    )
    date: datetime.date | None = Field(None, description="fills {date} and the window")
    window: WholeDays | None = Field(None, description="use the records of the days up to --date")
    refit_every: WholeDays | None = Field(
        None, description="with resumable agents: keep a model for so many days"
    )
    refit: bool = Field(False, description="learn a new model on this date, even if none is due")
    max_divergence: float | None = Field(
        None, ge=0, le=1, description="exit 3 if the mean Jensen-Shannon divergence is above this"
    )
    prepare: dict[str, Any] = Field(default_factory=dict)
    learn: dict[str, Any] = Field(default_factory=dict)
    generate: dict[str, Any] = Field(default_factory=dict)
    evaluate: dict[str, Any] | None = None
    publish: dict[str, Any] | None = None

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        found = []
        needs_date = first_placeholder(dict(values)) or ("--window" if values.get("window") else "")
        if needs_date and values.get("date") is None:
            found.append(f"--date is required, since the settings use {needs_date}.")
        if varying := first_placeholder(table_in(values, "learn").get("ledger")):
            found.append(
                f"[learn] ledger holds {varying}, so each date would get a new budget. "
                "Name one ledger for all dates."
            )
        for name in STAGE_FOLDERS:
            found += [
                f"[{name}] {key} is set by `run`. Remove it; only the top of the file has `out`."
                for key in _SET_BY_RUN
                if key in table_in(values, name)
            ]
        for name, table in stage_tables(with_date(values), "out").items():
            found += [
                f"[{name}] {problem}" for problem in load_command(name).settings.problems(table)
            ]
        if values.get("publish") is not None:
            found += [f"[publish] {problem}" for problem in _publishing_problems(values)]
        return found + nightly_problems(values)


def _publishing_problems(values: Mapping[str, Any]) -> list[str]:
    found = [
        f"{key} is set by `run`. Remove it."
        for key in ("dataset", "date")
        if key in table_in(values, "publish")
    ]
    if values.get("date") is None:
        found.append("needs --date, which says whose rows a run replaces.")
    if stage_folders(with_date(values))["generate"].startswith("personal/"):
        found.append(
            "would write agents that the guarantee does not cover. Give `start` and `duration` "
            "under [generate], and no `population`."
        )
    table = publishing_table(with_date(values), "out")
    return found + load_command("publish").settings.problems(table)


def run_stages(engine: Engine, tables: Mapping[str, Mapping[str, Any]]) -> list[str]:
    lines = []
    for name, table in tables.items():
        command = load_command(name)
        lines += [*command.run(engine, command.settings.checked(table)), ""]
    return lines[:-1]


def run(engine: Engine, settings: RunSettings) -> list[str]:
    nights = Nights(engine, settings.as_json())
    for out in filter(None, [settings.out, settings.personal_out]):
        _sweep_other_dates(engine, out)
    *missed, day = nights.due()
    lines = []
    for earlier in missed:
        try:
            lines += [*_run_on(earlier, nights, settings), ""]
        except DataError as error:
            raise DataError(f"{day} cannot run before {earlier} has. {error}") from error
    return lines + _run_on(day, nights, settings)


def _run_on(day: datetime.date, nights: Nights, settings: RunSettings) -> list[str]:
    engine = nights.engine
    values = on_date(nights.values, day) if settings.date else with_date(nights.values)
    night = nights.night(day)
    given = [table.get(key) for table in stage_tables(values, "").values() for key in _INPUT_KEYS]
    inputs = paths_among(*given, values["generate"].get("like"))
    epsilon = settings.learn.get("epsilon")
    if night.model is None:
        _check_ledger(engine, values)
    publishing = _checked_publishing(engine, values)
    if publishing is not None and night.agents is not None:
        _finish_publishing(engine, on_date(nights.values, day - datetime.timedelta(days=1)))
    if epsilon is not None and night.model is None:
        _warn_of_spending(settings, float(epsilon))
    facts = {"settings": values} | ({FITTED: night.fitted} if night.fitted else {})
    with (
        publish(
            engine.spark, values["out"], "run", overwrite=settings.overwrite, inputs=inputs
        ) as output,
        _personal_folder(engine, values, inputs, facts) as personal,
    ):
        output.manifest |= facts
        tables = stage_tables(values, str(output.folder), personal)
        lines = _keep_model(engine, night, tables)
        lines += run_stages(engine, _on_night(tables, night, values))
        _check_shareable(output.folder, values)
        if settings.max_divergence is not None and night.model is None:
            report = storage_path(engine.spark, tables["evaluate"]["out"])
            _check_fidelity(report, settings.max_divergence)
        if night.fitted:
            nights.check_next_night(day, tables["generate"]["out"])
    if epsilon is not None:
        lines += ["", f"Only {output.target / 'shareable'} has the guarantee. Share nothing else."]
    return lines if publishing is None else [*lines, "", *_publish_tables(engine, publishing)]


def _on_night(
    tables: Mapping[str, dict[str, Any]], night: Night, values: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """The stages that are due, with what they take over."""
    due = {name: dict(table) for name, table in tables.items()}
    preparing = due["prepare"]
    generating = due["generate"]
    if night.history:
        preparing["feed_history"] = night.history
    if night.agents:
        generating["resume"] = night.agents
    has_own_places = generating.keys() & {"locations", "network"}
    if night.fitted and preparing.get("locations") and not has_own_places:
        generating["network"] = preparing["out"]
    if night.model is None:
        return due
    if values["window"]:
        preparing["from"] = values["date"]
    return {"prepare": preparing, "generate": generating}


def _keep_model(engine: Engine, night: Night, tables: Mapping[str, dict[str, Any]]) -> list[str]:
    """As a copy, so that each night's folder stands by itself and older ones may be deleted."""
    if night.model is None or night.fitted is None:
        return []
    for source, name in ((night.model, "learn"), (night.report, "evaluate")):
        if source and name in tables:
            target = storage_path(engine.spark, tables[name]["out"])
            for file, entry in storage_path(engine.spark, source).files().items():
                (target / file).write_bytes(entry.path.read_bytes())
    return [f"Kept the model of {night.fitted['date']}.", ""]


def _finish_publishing(engine: Engine, values: Mapping[str, Any]) -> None:
    """Of a night that may have been stopped between its folder and its tables."""
    settings = PublishSettings.checked(publishing_table(values, values["out"]))
    if not all(table.has(settings.date) for table in target_tables(engine, settings).values()):
        log.info("Publishing %s first, which a table lacks.", settings.date)
        load_command("publish").run(engine, settings)


@contextmanager
def _personal_folder(
    engine: Engine, values: Mapping[str, Any], inputs: Sequence[str], facts: Mapping[str, Any]
) -> Iterator[str | None]:
    """Where `personal_out` is being written, if it is set. It is published just before `out`."""
    out = values["personal_out"]
    if out is None:
        yield None
        return
    personal = storage_path(engine.spark, out)
    others = [values["out"], *inputs, *paths_among(values["learn"].get("ledger"))]
    for other in (storage_path(engine.spark, path) for path in others):
        if personal.holds(other) or other.holds(personal):
            raise ConfigError(
                f"--personal-out {personal} and {other} overlap. Give the real users' data a "
                "folder of its own, apart from --out, the inputs and any ledger."
            )
    with publish(engine.spark, out, "run", overwrite=values["overwrite"]) as output:
        output.manifest |= facts
        yield str(output.folder)


def _checked_publishing(engine: Engine, values: Mapping[str, Any]) -> PublishSettings | None:
    """So that a missing connector or a wrong table stops a run before `prepare`."""
    if values["publish"] is None:
        return None
    settings = PublishSettings.checked(publishing_table(values, values["out"]))
    checked_tables(engine, settings, values["out"])
    return settings


def _publish_tables(engine: Engine, settings: PublishSettings) -> list[str]:
    """After the folder, so that a table never has rows of a run that was refused."""
    try:
        return load_command("publish").run(engine, settings)
    except Exception:
        log.warning(
            "The run's folder is published, but not all its tables. To write only them, run "
            "`ditras publish` with the same config, --dataset %s and --date %s.",
            settings.dataset,
            settings.date,
        )
        raise


def _needs(settings: RunSettings) -> Needs:
    """All that its stages need."""
    values = with_date(settings.as_json())
    tables = stage_tables(values, values["out"], values["personal_out"])
    if values["publish"] is not None:
        tables["publish"] = publishing_table(values, values["out"])
    needs = []
    for name, table in tables.items():
        command = load_command(name)
        needs.append(command.needs(command.settings.checked(table)))
    return Needs(
        paths=[path for one in needs for path in one.paths],
        spark_for=next((one.spark_for for one in needs if one.spark_for), ""),
        prefers_spark=any(one.prefers_spark for one in needs),
    )


def _check_ledger(engine: Engine, values: Mapping[str, Any]) -> None:
    """So that a run with no budget left stops before `prepare`. Only `learn` spends."""
    learning = LearnSettings.checked(stage_tables(values, values["out"])["learn"])
    if learning.ledger is not None:
        refuse_ledger_in(engine, values["out"], learning.ledger)
        checked_charge(engine, learning)


def _warn_of_spending(settings: RunSettings, epsilon: float) -> None:
    if settings.date is not None and settings.learn.get("ledger") is None:
        uses = -(-days_in(settings.window) // days_in(settings.refit_every))
        overlap = f" The fits use each day's records up to {uses} times." if uses > 1 else ""
        log.warning(
            f"Each date's fit spends ε = {epsilon:g} again: 30 shared runs give a user who is in "
            f"all of them ε = {30 * epsilon:g}.{overlap} "
            "To keep the account and stop at a limit, give `ledger` and `budget` under [learn]."
        )
    if settings.max_divergence is not None:
        log.warning(
            "--max-divergence looks at the real data, so whether a run publishes at all lies "
            "outside the guarantee. Do not repeat a run until it passes."
        )


def _sweep_other_dates(engine: Engine, out: str) -> None:
    """Publishing looks beside the target, but `lake/{date}/agents` has a folder a date."""
    folders = for_any_date(out).rpartition("/")[0]
    if first_placeholder(out) and "*" in folders:
        sweep(*split_pattern(engine, folders))


def _check_shareable(run_folder: StoragePath, values: Mapping[str, Any]) -> None:
    agents = stage_folders(values)["generate"]
    if agents.startswith("shareable/") and "privacy" not in read_manifest(run_folder / agents):
        raise DataError(
            "The guarantee does not cover the locations or zones under [generate], so their agents "
            "cannot be shared. Nothing was published. Leave them out, or give a public table."
        )


def _check_fidelity(report: StoragePath, limit: float) -> None:
    from ditras_spark.reporting.report import mean_divergences

    divergence = max(mean_divergences(report).values())
    if not divergence <= limit:
        raise DataError(
            f"The synthetic data is {divergence:.4f} bits from the real data (mean Jensen-Shannon "
            f"divergence), above --max-divergence {limit}. Nothing was published. To see which "
            "measures are off, run with --max-divergence 1 and another --out, and open the report."
        )


COMMAND = Command(
    RunSettings,
    run,
    examples=(
        "ditras run --config conf/cdr.toml --events calls.csv --locations towers.csv --out results",
        "ditras run --config conf/daily.toml --date 2025-03-03",
    ),
    needs=_needs,
)
