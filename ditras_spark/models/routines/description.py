"""What kinds of people a model holds, in plain words."""

from dataclasses import replace

import numpy as np

from ditras_spark.base.model import Model
from ditras_spark.base.tables import counted
from ditras_spark.core.arrays import Mask
from ditras_spark.models.agents import observed_throughout
from ditras_spark.models.routines.days import Days
from ditras_spark.models.routines.groups import Groups
from ditras_spark.models.routines.parameters import Parameters
from ditras_spark.models.routines.simulator import lives_of, work_of
from ditras_spark.models.routines.step import NEVER
from ditras_spark.models.routines.structs import Records
from ditras_spark.models.routines.traces import DAY_STARTS_AT_HOUR
from ditras_spark.models.routines.trips import DURATION, TripModel

_AGENTS = 4_000
_LEAST_SHARE = 0.005
_LEAST_FULL_TIME_DAYS = 3.5


def people_in_words(model: Model) -> dict[str, dict[str, str]]:
    """Under headings, from the traits of newborn agents. Each figure is the median of its kind."""
    assert model.locations is not None
    lives = lives_of(model, model.locations, seed=0, max_speed_kmh=None, is_like=False)
    days = lives.parameters.days
    if days is not None:  # the kinds are then those of one day
        lives = replace(lives, parameters=replace(lives.parameters, days=None, fitted_tilts=None))
    people = lives.people(lives.work(), observed_throughout(np.arange(_AGENTS), 0, 1))
    is_daily = lives.parameters.renewal_minute != NEVER
    words = {"Kinds of people, by their second place": _by_kind(people, is_daily)}
    if lives.parameters.groups.values:
        words["Groups, by their attributes"] = _by_group(people, lives.parameters.groups, days)
    return words


def learned_in_words(model: Model) -> list[str]:
    parameters = Parameters.of(model)
    return _groups_in_words(parameters.groups) + _trips_in_words(parameters.trips)


def _trips_in_words(trips: TripModel | None) -> list[str]:
    if trips is None:
        return []
    learned = [
        counted(len(own), noun)
        for noun, own in (("purpose", trips.purposes), ("mode", trips.modes))
        if own
    ]
    if DURATION in trips.trees:
        return [f"Agents' trips get {', '.join([*learned, 'true times'])}."]
    return [
        f"Agents' trips get {' and '.join(learned)}. The survey has no travel times, so a stay "
        "begins when its trip leaves."
    ]


def _groups_in_words(groups: Groups) -> list[str]:
    if not groups.values:
        return []
    telling = [name for name, chances in groups.chances.items() if not chances.all()]
    others = [name for name in groups.values if name not in telling]
    sentences = []
    if telling:
        sentences.append(f"Routines differ by {', '.join(telling)}, in {len(groups)} groups.")
    if others:
        sentences.append(
            f"Agents carry {', '.join(others)}, but no clear difference in routines goes with that."
        )
    return sentences


def _by_group(people: Records, groups: Groups, days: Days | None) -> dict[str, str]:
    """Groups that differ only by a survey's weights are shown as one."""
    labels = np.array([_bounds_in_words(groups, group) for group in range(len(groups))])
    works = work_of(people) >= 0
    found = {}
    for label in dict.fromkeys(labels.tolist()):
        members = labels[people["group"]] == label
        if members.any():
            group = people["group"][members]
            having = works[members] if days is None else days.work_shares[group]
            words = f"{members.mean():.0%} of people, of whom {having.mean():.0%} have work"
            if days is not None and having.any():
                going = np.average(days.attendance[group], weights=having)
                words += f" and go on {going:.0%} of weekdays"
            found[label] = words.replace("%", " %")
    return found


def _bounds_in_words(groups: Groups, group: int) -> str:
    parts = []
    for name, values in groups.values.items():
        own = values.filter(groups.chances[name][group] > 0).to_pylist()
        if len(own) == len(values):
            continue
        if isinstance(own[0], str):
            parts.append(f"{name} {' or '.join(own)}")
        elif len(own) == 1:
            parts.append(f"{name} {own[0]:g}")
        else:
            parts.append(f"{name} {own[0]:g} to {own[-1]:g}")
    return ", ".join(parts) or "everyone"


def _by_kind(people: Records, is_daily: bool) -> dict[str, str]:
    kinds = sorted(_kinds(people).items(), key=lambda kind: -kind[1].sum())
    return {
        name: f"{members.mean():.0%}: {_in_words(people[members], is_daily)}".replace("%", " %")
        for name, members in kinds
        if members.mean() >= _LEAST_SHARE
    }


def _kinds(people: Records) -> dict[str, Mask]:
    own = people["traits"]
    works = work_of(people) >= 0
    hour = DAY_STARTS_AT_HOUR + own["second_hour"]
    most_days = 7 * own["second_days"] >= _LEAST_FULL_TIME_DAYS
    return {
        "work from morning": works & most_days & (hour < 12),
        "work from afternoon": works & most_days & (hour >= 12) & (hour < 18),
        "work on a few days": works & ~most_days & (hour < 18),
        "work by night": works & (hour >= 18),
        "no regular work": ~works & (people["anchor_count"] > 0),
        "stay at home": people["anchor_count"] == 0,
    }


def _in_words(people: Records, is_daily: bool) -> str:
    """A single day shows neither days a week, nor a person's own rate of trips."""

    def usual(trait: str) -> float:
        return float(np.median(people["traits"][trait]))

    if not people["anchor_count"].any():
        return "no place of their own but home"
    minutes = round(60 * (DAY_STARTS_AT_HOUR + usual("second_hour")) / 15) * 15
    words = (
        f"{np.exp(usual('second_stay')):.2g} h from {minutes // 60 % 24:02}:{minutes % 60:02}, "
        f"{np.exp(usual('second_km')):,.1f} km from home"
    )
    if is_daily:
        return words
    return (
        f"{words}, {7 * usual('second_days'):.1f} days a week; "
        f"{np.median(people['anchor_count']) - 1:.0f} more anchors; "
        f"{24 * np.exp(usual('trip_rate')):.1f} trips a day"
    )
