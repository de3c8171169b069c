"""`ditras run`: the stages of one config file, published together or not at all."""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError

from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import log
from ditras_spark.base.settings import OutputSettings, PathText, PositiveDuration
from ditras_spark.base.units import MINUTES_PER_DAY, parse_minutes
from ditras_spark.cli.command import Command, Needs
from ditras_spark.cli.commands.learn import LearnSettings, checked_charge, refuse_ledger_in
from ditras_spark.cli.commands.publish import PublishSettings, checked_tables
from ditras_spark.cli.flags import load_command
from ditras_spark.engines.table import Engine
from ditras_spark.readers.files import paths_among
from ditras_spark.storage.manifest import read_manifest
from ditras_spark.storage.paths import StoragePath, storage_path
from ditras_spark.storage.publishing import publish, sweep

_STAGE_FOLDERS = {
    "prepare": "dataset",
    "learn": "model",
    "generate": "synthetic",
    "evaluate": "report",
}
_SET_BY_RUN = ("out", "overwrite", "dataset", "model", "real", "synthetic", "preview")
_POPULATION_KEYS = {"agents", "start", "duration", "zones", "population"}
_ANY_DAY = datetime.date(2000, 1, 1)
_INPUT_KEYS = ("events", "locations", "ties", "attributes", "zones", "population", "scenario")

# Other text in braces stays as it is: `{a,b}` is a pattern in a path.
_PLACEHOLDER = re.compile(r"\{(date|next_date|window_start|year|month|day)\}")


def _whole_days(window: str) -> str:
    if parse_minutes(window) % MINUTES_PER_DAY:
        raise ValueError("must be whole days, such as 28d")
    return window


_Window = Annotated[PositiveDuration, AfterValidator(_whole_days)]


class RunSettings(OutputSettings):
    events: PathText | None = Field(None, description="as for prepare; wins over its table")
    locations: PathText | None = Field(None, description="as for prepare; wins over its table")
    personal_out: PathText | None = Field(
        None, description="folder for the real users' dataset and the report (default: in --out)"
    )
    date: datetime.date | None = Field(None, description="fills {date} and the window")
    window: _Window | None = Field(None, description="use the records of the days up to --date")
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
        needs_date = _first_placeholder(dict(values)) or (
            "--window" if values.get("window") else ""
        )
        if needs_date and values.get("date") is None:
            found.append(f"--date is required, since the settings use {needs_date}.")
        if varying := _first_placeholder(_table(values, "learn").get("ledger")):
            found.append(
                f"[learn] ledger holds {varying}, so each date would get a new budget. "
                "Name one ledger for all dates."
            )
        for name in _STAGE_FOLDERS:
            found += [
                f"[{name}] {key} is set by `run`. Remove it; only the top of the file has `out`."
                for key in _SET_BY_RUN
                if key in _table(values, name)
            ]
        for name, table in stage_tables(_with_date(values), "out").items():
            found += [
                f"[{name}] {problem}" for problem in load_command(name).settings.problems(table)
            ]
        if values.get("publish") is not None:
            found += [f"[publish] {problem}" for problem in _publishing_problems(values)]
        return found


def _publishing_problems(values: Mapping[str, Any]) -> list[str]:
    found = [
        f"{key} is set by `run`. Remove it."
        for key in ("dataset", "date")
        if key in _table(values, "publish")
    ]
    if values.get("date") is None:
        found.append("needs --date, which says whose rows a run replaces.")
    if _stage_folders(values)["generate"].startswith("personal/"):
        found.append(
            "would write agents that the guarantee does not cover. Give `start` and `duration` "
            "under [generate], and no `population`."
        )
    table = _publishing_table(_with_date(values), "out")
    return found + load_command("publish").settings.problems(table)


def _publishing_table(values: Mapping[str, Any], folder: str) -> dict[str, Any]:
    dataset = f"{folder}/{_stage_folders(values)['generate']}"
    day = _valid_or(_ANY_DAY, datetime.date, values.get("date"))
    return _table(values, "publish") | {"dataset": dataset, "date": day}


def _table(values: Mapping[str, Any], name: str) -> dict[str, Any]:
    return dict(values[name]) if isinstance(values.get(name), dict) else {}


def _with_date(values: Mapping[str, Any]) -> dict[str, Any]:
    """A wrong date or window is reported by its field; a stand-in lets the other checks go on."""
    day = _valid_or(_ANY_DAY, datetime.date, values.get("date"))
    window = _valid_or("1d", _Window, values.get("window"))
    dates = _placeholders(day, parse_minutes(window) // MINUTES_PER_DAY)
    result = _filled(dict(values), dates)
    if values.get("window"):
        limits = {"from": dates["window_start"], "to": dates["next_date"]}
        result["prepare"] = limits | _table(result, "prepare")
    return result


def _placeholders(day: datetime.date, window_days: int | None) -> dict[str, str]:
    """The window is the `window_days` whole days that end with `day`."""
    next_day = day + datetime.timedelta(days=1)
    return {
        "date": day.isoformat(),
        "next_date": next_day.isoformat(),
        "window_start": (next_day - datetime.timedelta(days=window_days or 1)).isoformat(),
        "year": f"{day.year:04}",
        "month": f"{day.month:02}",
        "day": f"{day.day:02}",
    }


def _filled(value: Any, values: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _filled(inner, values) for key, inner in value.items()}
    if isinstance(value, list):
        return [_filled(inner, values) for inner in value]
    return (
        _PLACEHOLDER.sub(lambda match: values[match[1]], value) if isinstance(value, str) else value
    )


def _first_placeholder(value: Any) -> str | None:
    match = _PLACEHOLDER.search(repr(value))
    return match[0] if match else None


def _valid_or(stand_in: Any, kind: Any, value: Any) -> Any:
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError:
        return stand_in


def _stage_folders(values: Mapping[str, Any]) -> dict[str, str]:
    """With a private model, what its guarantee covers lies apart from the rest."""
    if _table(values, "learn").get("epsilon") is None:
        return _STAGE_FOLDERS
    keys = _table(values, "generate").keys()
    are_agents_covered = keys >= {"start", "duration"} and "population" not in keys
    shareable = ["learn", "generate"] if are_agents_covered else ["learn"]
    return {
        name: f"{'shareable' if name in shareable else 'personal'}/{part}"
        for name, part in _STAGE_FOLDERS.items()
    }


def _stage_paths(values: Mapping[str, Any], folder: str, personal: str | None) -> dict[str, str]:
    paths = {}
    for name, part in _stage_folders(values).items():
        is_personal = name in ("prepare", "evaluate") or part.startswith("personal/")
        if personal is not None and is_personal:
            paths[name] = f"{personal}/{_STAGE_FOLDERS[name]}"
        else:
            paths[name] = f"{folder}/{part}"
    return paths


def stage_tables(
    values: Mapping[str, Any], folder: str, personal: str | None = None
) -> dict[str, dict[str, Any]]:
    """Each stage's settings, with the folders that join them. `personal` is a second folder."""
    at = _stage_paths(values, folder, personal)
    tables = {name: _table(values, name) | {"out": at[name]} for name in _STAGE_FOLDERS}
    tables["prepare"] |= {key: values[key] for key in ("events", "locations") if values.get(key)}
    tables["learn"]["dataset"] = at["prepare"]
    tables["generate"]["model"] = at["learn"]
    if not tables["generate"].keys() & {*_POPULATION_KEYS, "like"}:
        tables["generate"]["like"] = at["prepare"]
    tables["evaluate"] |= {"real": at["prepare"], "synthetic": at["generate"], "model": at["learn"]}
    for key in ("ties", "attributes"):
        if tables["learn"].get(key) and key not in tables["evaluate"]:
            with_cols = tables["learn"].keys() & {key, f"{key}_cols"}
            tables["evaluate"] = {k: tables["learn"][k] for k in with_cols} | tables["evaluate"]
    if values.get("evaluate") is None and values.get("max_divergence") is None:
        del tables["evaluate"]
    return tables


def run_stages(
    engine: Engine, values: Mapping[str, Any], folder: StoragePath, personal: str | None = None
) -> list[str]:
    lines = []
    for name, table in stage_tables(values, str(folder), personal).items():
        command = load_command(name)
        lines += [*command.run(engine, command.settings.checked(table)), ""]
    return lines[:-1]


def run(engine: Engine, settings: RunSettings) -> list[str]:
    values = _with_date(settings.as_json())
    tables = stage_tables(values, "").values()
    given = [table.get(key) for table in tables for key in _INPUT_KEYS]
    inputs = paths_among(*given, values["generate"].get("like"))
    _check_ledger(engine, values)
    publishing = _checked_publishing(engine, values)
    for out in filter(None, [settings.out, settings.personal_out]):
        _sweep_other_dates(engine, out)
    epsilon = settings.learn.get("epsilon")
    if epsilon is not None:
        _warn_of_spending(settings, float(epsilon))
    with (
        publish(
            engine.spark, values["out"], "run", overwrite=settings.overwrite, inputs=inputs
        ) as output,
        _personal_folder(engine, values, inputs) as personal,
    ):
        output.manifest["settings"] = values
        lines = run_stages(engine, values, output.folder, personal)
        _check_shareable(output.folder, values)
        if settings.max_divergence is not None:
            report = stage_tables(values, str(output.folder), personal)["evaluate"]["out"]
            _check_fidelity(storage_path(engine.spark, report), settings.max_divergence)
    if epsilon is not None:
        lines += ["", f"Only {output.target / 'shareable'} has the guarantee. Share nothing else."]
    return lines if publishing is None else [*lines, "", *_publish_tables(engine, publishing)]


@contextmanager
def _personal_folder(
    engine: Engine, values: Mapping[str, Any], inputs: Sequence[str]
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
        output.manifest["settings"] = values
        yield str(output.folder)


def _checked_publishing(engine: Engine, values: Mapping[str, Any]) -> PublishSettings | None:
    """So that a missing connector or a wrong table stops a run before `prepare`."""
    if values["publish"] is None:
        return None
    settings = PublishSettings.checked(_publishing_table(values, values["out"]))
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
    values = _with_date(settings.as_json())
    tables = stage_tables(values, values["out"], values["personal_out"])
    if values["publish"] is not None:
        tables["publish"] = _publishing_table(values, values["out"])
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
        days = parse_minutes(settings.window) // MINUTES_PER_DAY if settings.window else 0
        overlap = f" Daily runs use each day's records {days} times." if days > 1 else ""
        log.warning(
            f"Each date's run spends ε = {epsilon:g} again: 30 shared runs give a user who is in "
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
    pattern = _filled(out, dict.fromkeys(_placeholders(_ANY_DAY, 1), "*"))
    folders = re.sub(r"\*+", "*", pattern).rstrip("/").rpartition("/")[0]
    if pattern != out and "*" in folders:
        cut = folders.rfind("/", 0, folders.index("*")) + 1
        sweep(storage_path(engine.spark, folders[:cut] or "."), folders[cut:])


def _check_shareable(run_folder: StoragePath, values: Mapping[str, Any]) -> None:
    agents = _stage_folders(values)["generate"]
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
