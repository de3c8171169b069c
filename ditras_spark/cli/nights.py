"""A job that runs each night: which dates are due, and what each takes over from the others."""

import datetime
from dataclasses import dataclass
from typing import Any

from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import log
from ditras_spark.cli.job import (
    Values,
    date_of,
    days_in,
    first_placeholder,
    for_any_date,
    lives_on,
    on_date,
    stage_paths,
    table_in,
)
from ditras_spark.engines.table import Engine
from ditras_spark.storage.manifest import FEED_FILE, MANIFEST, STATE, Manifest, own_manifest
from ditras_spark.storage.paths import StoragePath, storage_path

# In a run's manifest: the date on which its model was learned, and the settings that shaped it.
FITTED = "fitted"

_DAY = datetime.timedelta(days=1)
_MOST_NIGHTS_CAUGHT_UP = 31
_NOT_OF_THE_MODEL = (
    "feed_faults",
    "max_bad_share",
    "ledger",
    "budget",
    "budget_delta",
    "raise_budget_from",
)


def nightly_problems(values: Values) -> list[str]:
    generating = table_in(values, "generate")
    if not lives_on(values):
        needs = "needs --date, and `resumable = true` under [generate]."
        return [f"{key} {needs}" for key in ("refit_every", "refit") if values.get(key)]
    found = []
    days = [datetime.date(2000, 1, 1), datetime.date(2000, 1, 2), datetime.date(2000, 2, 1)]
    if len({str(on_date(values, day).get("out")) for day in days}) < len(days):
        found.append("Each night resumes the one before, so `out` needs {date} in it.")
    if generating.get("duration", "1d") not in ("1d", "24h"):
        found.append("[generate] duration must be 1d, since the next night goes on from its end.")
    if "start" in generating and not first_placeholder(generating["start"]):
        found.append("[generate] start must follow the date. Remove it, or give {date} in it.")
    if values.get("refit_every") and not values.get("window"):
        found.append("refit_every needs `window`, the days that a refit learns from.")
    return found


@dataclass(frozen=True)
class Night:
    """What one date's run takes over. Each path is that of a stage of an earlier run.

    Attributes:
        agents: those to resume.
        model, report: to be kept, unless a refit is due.
        history: the dataset whose feed gives the other days.
        fitted: as under `FITTED`.
    """

    agents: str | None = None
    model: str | None = None
    report: str | None = None
    history: str | None = None
    fitted: Values | None = None


@dataclass(frozen=True, eq=False)
class Nights:
    """`values` are the job's, with no date filled in."""

    engine: Engine
    values: Values

    def due(self) -> list[datetime.date]:
        """The job's date, after any that were missed since the last."""
        day = date_of(self.values)
        if not lives_on(self.values) or self._fitted(day - _DAY):
            return [day]
        if state := self._state(day):
            if state["resumed_from"]:
                raise ConfigError(
                    f"{day} went on from {day - _DAY}, whose folder is gone, so it cannot be "
                    "repeated. Restore that folder, or run a later --date."
                )
            return [day]
        others = self._all_dates()
        earlier = [one for one in others if one < day]
        if not earlier and others:
            raise ConfigError(
                f"The job's agents were born on {min(others)}, so they have no {day}. To begin "
                "earlier, give another `out` and other tables."
            )
        missed = (day - max(earlier, default=day)).days - 1
        if missed > _MOST_NIGHTS_CAUGHT_UP:
            raise ConfigError(
                f"The last night before {day} is {max(earlier)}, and no more than "
                f"{_MOST_NIGHTS_CAUGHT_UP} are caught up at once. Run an earlier --date first, or "
                "give another `out` for new agents."
            )
        dates = [day - ago * _DAY for ago in range(max(missed, 0), -1, -1)]
        if len(dates) > 1:
            log.warning(
                "No run is published since %s. Catching up from %s.", max(earlier), dates[0]
            )
        return dates

    def night(self, day: datetime.date) -> Night:
        history = self._history(day)
        if not lives_on(self.values):
            return Night(history=history)
        agents = self._stage(day - _DAY, "generate") if self._fitted(day - _DAY) else None
        settings = self._model_settings()
        # A date that is repeated keeps its own model: a refit would give other rows, and cost ε.
        is_repeated = self._fitted(day) is not None
        source = day if is_repeated else day - _DAY
        fitted = self._fitted(source)
        if fitted and fitted["settings"] == settings and not self._is_forced(day):
            age_days = (day - datetime.date.fromisoformat(fitted["date"])).days
            if is_repeated or age_days < days_in(self.values["refit_every"]):
                model = self._stage(source, "learn")
                return Night(agents, model, self._report(source, fitted), history, fitted)
        return Night(agents, None, None, history, {"date": day.isoformat(), "settings": settings})

    def check_next_night(self, day: datetime.date, agents: str) -> None:
        """Refuses `agents` that end otherwise than those from which the next night went on."""
        following = self._state(day + _DAY)
        own = self._manifest(agents) or {}
        if following and following["resumed_from"] != own[STATE]["fingerprint"]:
            raise DataError(
                f"The night of {day + _DAY} went on from other agents than {day} has now, since "
                "the model, the locations or the night before have changed. Nothing was "
                f"published. To do it all the same, remove the folders from {day + _DAY} on, and "
                "the next run catches up."
            )

    def _fitted(self, day: datetime.date) -> Values | None:
        """None unless that night is published."""
        return (self._manifest(on_date(self.values, day)["out"]) or {}).get(FITTED)

    def _state(self, day: datetime.date) -> Values | None:
        return (self._manifest(self._stage(day, "generate")) or {}).get(STATE)

    def _is_forced(self, day: datetime.date) -> bool:
        return bool(self.values["refit"]) and day == date_of(self.values)

    def _model_settings(self) -> dict[str, Any]:
        return {
            name: {k: v for k, v in self.values[name].items() if k not in _NOT_OF_THE_MODEL}
            for name in ("prepare", "learn")
        }

    def _stage(self, day: datetime.date, name: str) -> str:
        values = on_date(self.values, day)
        return stage_paths(values, values["out"], values["personal_out"])[name]

    def _manifest(self, folder: str) -> Manifest | None:
        return own_manifest(storage_path(self.engine.spark, folder) / MANIFEST)

    def _history(self, day: datetime.date) -> str | None:
        stated = table_in(self.values, "prepare")
        faults = self.values["feed_faults"] or stated.get("feed_faults")
        if self.values["date"] is None or "feed_history" in stated or faults == "ignore":
            return None
        for dataset in (self._stage(one, "prepare") for one in (day, day - _DAY)):
            if FEED_FILE in (self._manifest(dataset) or {}).get("files", ()):
                return dataset
        return None

    def _report(self, day: datetime.date, fitted: Values) -> str | None:
        """That of the model, unless the one personal folder has moved on to another."""
        values = on_date(self.values, day)
        holder = self._manifest(values["personal_out"] or values["out"]) or {}
        report = self._stage(day, "evaluate")
        return report if holder.get(FITTED) == fitted and self._manifest(report) else None

    def _all_dates(self) -> list[datetime.date]:
        root, below = split_pattern(self.engine, for_any_date(self.values["out"]))
        manifests = filter(None, map(own_manifest, root.glob(f"{below}/{MANIFEST}")))
        return [date_of(manifest["settings"]) for manifest in manifests if FITTED in manifest]


def split_pattern(engine: Engine, pattern: str) -> tuple[StoragePath, str]:
    """The folder before its first `*`, and the rest."""
    cut = pattern.rfind("/", 0, pattern.index("*")) + 1
    return storage_path(engine.spark, pattern[:cut] or "."), pattern[cut:]
