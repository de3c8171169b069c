"""The passes over the dataset: bounded sums over all users, and the size of the sample."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from ditras_spark.base.geometry import points_of
from ditras_spark.base.units import MINUTES_PER_DAY, Clock
from ditras_spark.core.arrays import Counts, Floats, Integers
from ditras_spark.core.coverage import WEEK_HOURS
from ditras_spark.core.gravity_tree import build_tree
from ditras_spark.core.samples import SLOTS_A_USER, STAYS_A_USER
from ditras_spark.core.stays import arrivals_of
from ditras_spark.core.territory import territory_of
from ditras_spark.core.users import UserBatch, Users
from ditras_spark.models.agents import ObservedSpans
from ditras_spark.models.privacy.budget import Contributions, NoisyRelease, bounded_sums
from ditras_spark.models.privacy.noisy_counts import by_single_locations, refined_weights
from ditras_spark.models.routines.fit.balancing import SecondPlaces
from ditras_spark.models.routines.fit.estimator import FittedGeography, Observation
from ditras_spark.models.routines.fit.geography import (
    LEAST_OFFSET_M,
    SHORT_TRIPS_SHARE,
    area_cells,
    centres_of,
    log_excess,
    trip_lengths_m,
)
from ditras_spark.models.routines.fit.windows import ends_of
from ditras_spark.models.routines.geography import (
    Geography,
    areas_around,
    log_weights,
    neighbours_of,
    proposal_table,
)
from ditras_spark.models.routines.private import plan
from ditras_spark.models.routines.private.mixture import clear_counts
from ditras_spark.models.routines.step import NEVER
from ditras_spark.models.routines.traces import TIMES_OF_WEEK, minute_at, places_home_first
from ditras_spark.models.routines.traits import USES

_MOST_USERS = 100_000
_MOST_STAYS = 10_000_000
_STAYS = np.geomspace(1, STAYS_A_USER, 16)
# Whole days and weeks are among them, since many datasets observe everyone alike.
_SPAN_HOURS = 24 * np.array(
    [1 / 8, 1 / 4, 1 / 2, 1, 2, 3, 5, 7, 10, 14, 21, 28, 42, 60, 90, 180, 365]
)
_TRIP_M = np.geomspace(10, 1e6, 31)
_PLAIN_SHORT_TRIP_M = 1000.0
_NEARLY_ALL = 0.9
# Of the first guess, so that a location which the table gives no weight can still get some.
_EVEN_SHARE = 0.05
_USERS_A_PAIR_OF_AREAS = 0.7  # in deviations of the noise
_AGENT_SLOTS = 2_500_000
_AGENTS = (300, 20_000)
_A_MONDAY_MINUTE = 4 * MINUTES_PER_DAY


def _nearest(values: Floats | Integers, steps: Floats) -> Integers:
    return np.searchsorted(np.sqrt(steps[1:] * steps[:-1]), values)


def first_pass(points: Floats, clock: Clock, batch: UserBatch) -> dict[str, Counts]:
    stays = batch.stays
    user = np.arange(stays.users)
    places = places_home_first(stays, clock)
    first, _ = ends_of(stays)
    hours = np.bincount(stays.user, stays.end_slot - stays.start_slot) * clock.slot_minutes / 60
    is_away = places.rank > 0
    seconds = SecondPlaces.of(stays, places.homes, clock)
    trip_bins = _nearest(trip_lengths_m(stays, points), _TRIP_M)
    entries = {
        "users": Contributions(user, 0 * user),
        "stays": Contributions(user, _nearest(np.diff(stays.offsets), _STAYS)),
        "spans": Contributions(user, _nearest(hours, _SPAN_HOURS)),
        "starts": Contributions(user, minute_at(first, clock.slot_minutes) // 60 % WEEK_HOURS),
        "trip_lengths": Contributions(stays.user[arrivals_of(stays)], trip_bins),
        "relevance": Contributions(places.user[is_away], places.location[is_away]),
        plan.SECONDS: Contributions(seconds.user, seconds.use * len(points) + seconds.location),
        "home_weight": Contributions(user, places.homes),
    }
    return {name: bounded_sums(own) for name, own in entries.items()}


def _second_pass(area: Integers, areas: int, clock: Clock, batch: UserBatch) -> dict[str, Counts]:
    places = places_home_first(batch.stays, clock)
    pairs, times = area_cells(batch.stays, places, area, areas, clock)
    entries = {name: pairs[kind] for kind, name in enumerate(plan.AFFINITIES)}
    entries[plan.RHYTHMS] = times
    return {name: bounded_sums(Contributions(*own)) for name, own in entries.items()}


class Totals:
    """The first releases, from the sums of `first_pass`."""

    def __init__(self, exact: Mapping[str, Counts], release: NoisyRelease) -> None:
        def clear(name: str, cells: int) -> Floats:
            noisy = release.release(name, exact[name].dense(cells))
            padded = noisy._replace(values=np.append(noisy.values, 0))
            return clear_counts(padded, self.users)[:-1]

        users = release.release("users", exact["users"].dense(1))
        self.users = max(float(users.values[0]), users.deviation, 1.0)
        self._stays = clear("stays", len(_STAYS))
        self._spans = clear("spans", len(_SPAN_HOURS))
        self._starts = clear("starts", WEEK_HOURS)
        self._trips = clear("trip_lengths", len(_TRIP_M))

    @property
    def sampled_share(self) -> float:
        return min(_MOST_USERS / self.users, _MOST_STAYS / max(float(self._stays @ _STAYS), 1), 1.0)

    @property
    def short_trip_m(self) -> float:
        if self._trips.sum() < self.users / 4:
            return _PLAIN_SHORT_TRIP_M
        at = np.searchsorted(self._trips.cumsum(), SHORT_TRIPS_SHARE * self._trips.sum())
        return max(float(_TRIP_M[at]), LEAST_OFFSET_M)

    def observation(self, clock: Clock) -> Observation:
        """Unbroken spans, with the released lengths and starts. What is unclear is a plain week."""
        nearly_all = _NEARLY_ALL * self.users
        spans = self._spans.copy()
        if spans.sum() < self.users / 2:
            spans[_SPAN_HOURS == WEEK_HOURS] += nearly_all - spans.sum()
        starts = self._starts + max(nearly_all - self._starts.sum(), 1e-6) / WEEK_HOURS
        slots = np.clip(_SPAN_HOURS * 60 // clock.slot_minutes, 2, SLOTS_A_USER).astype(np.int64)
        agents = int(np.clip(_AGENT_SLOTS / np.average(slots, weights=spans), *_AGENTS))
        random = np.random.default_rng(0)
        minutes = _A_MONDAY_MINUTE + 60 * random.choice(WEEK_HOURS, agents, p=starts / starts.sum())
        first = minutes // clock.slot_minutes
        end = first + random.choice(slots, agents, p=spans / spans.sum())
        is_daily = spans[_SPAN_HOURS <= 24].sum() >= _NEARLY_ALL * spans.sum()
        by_hour = starts.reshape(7, 24)
        usual_minute = 60 * int(by_hour.sum(axis=0).argmax())
        renewal_minute = usual_minute - usual_minute % clock.slot_minutes
        return Observation(
            ObservedSpans(np.arange(agents), np.arange(agents + 1), first, end),
            renewal_minute if is_daily else NEVER,
            bool(is_daily and by_hour.sum(axis=1).max() >= _NEARLY_ALL * starts.sum()),
        )


def noisy_places(
    users: Users,
    declared: pd.DataFrame,
    exact: Mapping[str, Counts],
    totals: Totals,
    release: NoisyRelease,
) -> FittedGeography:
    """It makes the second pass. Noise hides a user's own part, so one fold serves all."""
    points = points_of(declared)
    tree = build_tree(points, np.ones(len(points)))
    given = declared["relevance"].to_numpy(np.float64)
    guess = given + _EVEN_SHARE * (given.mean() or 1)
    seconds = exact[plan.SECONDS].dense(len(USES) * len(points)).reshape(len(USES), -1)
    sums = {name: exact[name].dense(len(points)) for name in ("relevance", "home_weight")}
    sums["second_weight"] = seconds.sum(axis=0)
    weights: dict[str, Floats] = {}
    for column, names in plan.WEIGHTS.items():
        start = weights.get("relevance", guess * totals.users / guess.sum())
        weights[column] = refined_weights(tree, start, sums[column], list(names), release)[0]
    (weights["home_weight"],) = by_single_locations(
        tree, weights["home_weight"], sums["home_weight"][None], plan.HOMES, release
    )
    by_use = by_single_locations(tree, weights["second_weight"], seconds, plan.SECONDS, release)
    weights["second_weight"] = by_use.sum(axis=0)
    locations = declared.assign(
        **{k: v for k, v in weights.items() if k != "home_weight" or k not in declared}
    )
    noise = release.deviation(next(iter(plan.AFFINITIES)))
    wanted = max(int((totals.users / noise / _USERS_A_PAIR_OF_AREAS) ** 0.5), 1)
    centres = centres_of(points, weights["relevance"], wanted)
    areas = len(centres)
    area = areas_around(points, centres, points)
    counted = users.count(partial(_second_pass, area, areas, users.clock))

    def excess(name: str, columns: int) -> Floats:
        noisy = release.release(name, counted[name].dense(areas * columns))
        return log_excess(np.maximum(noisy.values, 0).reshape(areas, columns), noisy.deviation)

    affinities = np.array([excess(name, areas) for name in plan.AFFINITIES])
    rhythms = excess(plan.RHYTHMS, TIMES_OF_WEEK)
    territory = territory_of(locations)
    table = proposal_table(territory, territory.relevance, totals.short_trip_m)
    geography = Geography(
        table=table,
        neighbours=neighbours_of(table),
        factors=np.ones(len(points)),
        log_relevance=log_weights(weights["relevance"])[None],
        log_second_weight=log_weights(weights["second_weight"])[None],
        has_areas=1.0,
        area=area,
        affinities=affinities[None].astype(np.float32),
        rhythms=rhythms[None].astype(np.float32),
    )
    return FittedGeography(
        locations,
        geography,
        centres,
        affinities,
        rhythms,
        unevenness=0.0,
        thin_below=1.0,
        seconds_by_use=by_use,
    )
