"""The estimator with no guarantee: figures are exact, and those of too few users are pooled."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ditras_spark.base.geometry import points_of
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.purposes import purposes_of
from ditras_spark.core.record_timing import TimedUsers
from ditras_spark.core.threads import map_in_threads
from ditras_spark.core.users import AttributeLookup, SampledAttributes, Users
from ditras_spark.models.agents import observed_like
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.people import Persons, anonymous
from ditras_spark.models.privacy.budget import Noisy
from ditras_spark.models.routines.births import OBSERVED
from ditras_spark.models.routines.days import DAY_KINDS, Days
from ditras_spark.models.routines.fit.balancing import MANY_USERS
from ditras_spark.models.routines.fit.days import (
    TRAITS_OF_A_PART,
    DayParts,
    UsersDays,
    distances_by_row,
    fit_days,
    with_traits_of_parts,
)
from ditras_spark.models.routines.fit.distances import group_tilts
from ditras_spark.models.routines.fit.estimator import (
    Estimator,
    FittedUsers,
    Mixtures,
    Observation,
    PooledMarginals,
    Traits,
)
from ditras_spark.models.routines.fit.examples import examples_of, sampling_for
from ditras_spark.models.routines.fit.fit import fit, traces_for_records
from ditras_spark.models.routines.fit.geography import TrainingData, fit_places, gather
from ditras_spark.models.routines.fit.groups import grow_tree
from ditras_spark.models.routines.fit.mixture import ComponentMembership, fit_mixture
from ditras_spark.models.routines.fit.surveys import SampledSurvey, sampled_survey
from ditras_spark.models.routines.fit.training import Schedule, fit_network
from ditras_spark.models.routines.fit.trips import fit_trips
from ditras_spark.models.routines.fit.windows import renewal_minute_of
from ditras_spark.models.routines.groups import Groups
from ditras_spark.models.routines.inputs import CHOICES
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.network import Network
from ditras_spark.models.routines.record_times import pooled, timing_arrays
from ditras_spark.models.routines.replay import Replay
from ditras_spark.models.routines.simulator import Lives
from ditras_spark.models.routines.step import NEVER
from ditras_spark.models.routines.structs import Records
from ditras_spark.models.routines.traits import TRAITS
from ditras_spark.models.routines.trips import Tours, TripModel, features_of_people

# The longest first, so that the cores finish together.
_SCHEDULES = {
    "familiar": Schedule(256, 10, 900, 1800, decay=0.3, deep_in_an_option=24),
    "leaving": Schedule(1024, 10, 900, 1800, decay=0.45),
    "elsewhere": Schedule(128, 12, 1200, 1800, decay=0.8),
    "anchor": Schedule(64, 12, 1200, 1800, decay=0.8),
    "second": Schedule(64, 12, 600, 900, decay=0.8),
}
_FEW_USERS = 100
_RESIDENTS = 30_000
# In finding the groups, what a survey tells of a person counts as much as so many traits.
_TRAITS_A_FACT = 8


def learn_routines(users: Users, options: LearnOptions, lookup: AttributeLookup | None) -> Model:
    with stage("Counting transitions and visitors"):
        data = gather(users, options)
    if data.diary.transitions.empty:
        return data.diary
    if data.sample.users < _FEW_USERS:
        log.warning(
            f"Routines are fitted on only {data.sample.users} users. The fit is rough, and may "
            "follow individuals closely: do not share this model."
        )
    attributes = None if lookup is None else lookup(data.keys)
    survey = sampled_survey(users, data.sample, data.keys, options.seed)
    estimator = PooledEstimator(data, options, attributes, survey, users.timed())
    return fit(estimator, users.clock, options.seed)


class PooledEstimator(Estimator):
    def __init__(
        self,
        data: TrainingData,
        options: LearnOptions,
        attributes: SampledAttributes | None,
        survey: SampledSurvey,
        timed: TimedUsers | None,
    ) -> None:
        self._survey = survey
        self._timed = timed
        self._data = data
        self._options = options
        self._attributes = attributes
        self._release = data.release
        stays = data.sample
        clock = data.diary.clock
        is_one_day = bool(np.ptp(stays.start_slot) < 1.5 * clock.slots_per_day)
        self.sample = FittedUsers(stays, data.keys, data.folds)
        self.places = fit_places(data)
        self.observation = Observation(
            observed_like(stays), renewal_minute_of(stays, clock), is_one_day
        )

    def marginals(self, values: Floats, names: tuple[str, ...]) -> PooledMarginals:
        return PooledMarginals(values, self._release)

    def mixtures(self, people: Traits, anchors: Traits, works: Mask) -> Mixtures:
        least_users = self._options.users_a_class
        release = self._release
        workplaces = self._survey.workplaces
        facts = [np.where(workplaces.school < 0, np.nan, workplaces.school)]
        days = None
        if self.observation.renewal_minute != NEVER:
            days = UsersDays.of(self.sample.stays, workplaces, self._data.diary.clock)
            facts += [days.kind == kind for kind in DAY_KINDS]
            facts += [people.values[:, TRAITS.index("second_km")]] * 2
        shown = np.delete(people.values, OBSERVED, axis=1)
        shown = np.column_stack([shown, *np.repeat(facts, _TRAITS_A_FACT, axis=0)])
        tree = grow_tree(
            self._attributes,
            shown,
            least_users,
            release,
            are_of_days=bool(days),
            school=workplaces.school,
        )
        self._tree = tree
        parts = None if days is None else DayParts.of(tree, days.kind, least_users)

        def fitted(traits: Traits) -> tuple[Mixture, ComponentMembership]:
            may_belong = (parts or tree).may_belong if traits is people else None
            marginals = PooledMarginals(traits.values, release)
            return fit_mixture(
                marginals, traits.varying, least_users, self._options.seed, may_belong
            )

        (of_people, self._members), (of_anchors, _) = map_in_threads(fitted, (people, anchors))
        component, part = self._members
        of_component = part if parts is None else parts.group[part]
        group = np.where(component < 0, -1, of_component[component])
        self._days: Days | None = None
        self._distances: Floats | None = None
        if days is not None and parts is not None:
            self._days = fit_days(days, tree, group, works, parts.kind[part], release)
            self._distances = distances_by_row(tree, group, days.kind, people.values, release)
            of_people = with_traits_of_parts(
                of_people, self._members, parts.kind, people.values, release
            )
        self._mixture = of_people
        groups = tree.groups(of_component, group, works, workplaces.school, release)
        return Mixtures(of_people, of_anchors, groups)

    def users_by(self, name: str, cell: Integers, cells: int) -> Noisy:
        users = np.bincount(cell, minlength=cells).astype(np.float64)
        return Noisy(self._release.users(users), 0.0)

    def networks(
        self, replay: Replay, users: Records, lives_with: Callable[[dict[str, Network]], Lives]
    ) -> dict[str, Network]:
        release = self._release
        observation = self.observation
        if self._days is not None:
            component = self._members.component
            traits = users["traits"]["values"]
            for trait in TRAITS_OF_A_PART:
                of_part = self._mixture.own_quantiles[component, trait, 0]
                traits[:, trait] = np.where(component < 0, traits[:, trait], of_part)

        def network_for(name: str) -> Network:
            inputs = CHOICES[name]
            sampling = sampling_for(name, replay, users)
            examples = examples_of(
                name, replay, users, observation.renewal_minute, sampling, release
            )
            unused = observation.unused_inputs(inputs)
            return fit_network(
                inputs, examples, unused, _SCHEDULES[name], release, self._options.seed
            )

        return dict(zip(_SCHEDULES, map_in_threads(network_for, _SCHEDULES), strict=True))

    def can_correct(self) -> bool:
        return True

    def model(self, lives: Lives, homes: Integers) -> Model:
        diary = self._data.diary
        trips = self._trips(lives.parameters.groups)
        parameters = replace(lives.parameters, days=self._days, trips=trips)
        people = parameters.people
        locations = self.places.locations
        areas = len(self.places.centres)
        # A survey's weights come last, since the correction holds agents to the sample as it is.
        if self._attributes is not None and self._attributes.weights is not None:
            shares = people.shares * self._mean_weights(self._members.component, len(people.shares))
            parameters = replace(parameters, people=people._replace(shares=shares / shares.sum()))
            if "home_weight" not in getattr(diary.locations, "columns", ()):
                area = self.places.by_fold.area
                factors = self._mean_weights(area[homes], areas)
                locations = locations.assign(home_weight=locations["home_weight"] * factors[area])
        tilts = group_tilts(
            replace(lives, parameters=parameters), self._residents(homes), self._distances
        )
        parameters = replace(parameters, fitted_tilts=tilts)
        facts = {"sampled_users": len(homes), "components": len(people.shares), "areas": areas}
        return replace(
            diary,
            locations=locations,
            calibration=parameters.header(),
            details={**diary.details, "fit": facts},
            parameters=parameters.arrays() | self._timing(lives),
        )

    def _residents(self, homes: Integers) -> Persons:
        """With the users' homes and attributes, since families may live further out than others."""
        bounds = self._tree.weights.cumsum()
        ids = np.arange(_RESIDENTS)
        user = bounds.searchsorted((ids + 0.5) / _RESIDENTS * bounds[-1])
        attributes = {} if self._attributes is None else self._attributes.columns
        columns = {name: values.take(user) for name, values in attributes.items()}
        return replace(anonymous(ids), home=homes[user], columns=columns)

    def _trips(self, groups: Groups) -> TripModel | None:
        (anchors, school, _), reported = self._survey
        if reported is None:
            return None
        stays = self.sample.stays
        attributes = {} if self._attributes is None else self._attributes.columns
        tours = Tours.of(
            stays,
            purposes_of(stays, anchors, school == 1),
            points_of(self.places.locations),
            self._data.diary.clock,
            features_of_people(attributes, groups.values),
        )
        return fit_trips(stays, tours, reported, self._tree.weights, self._release)

    def _timing(self, lives: Lives) -> dict[str, Floats]:
        if self._timed is None:
            return {}
        are_many = self.sample.stays.users >= MANY_USERS
        agents = traces_for_records(lives, self.observation.spans) if are_many else None
        return timing_arrays(self._timed, pooled(self._release), agents)

    def _mean_weights(self, cell: Integers, cells: int) -> Floats:
        """The survey's, for the users of each cell. It is 1 where they are too few."""
        totals = self._release.totals(cell[cell >= 0], self._tree.weights[cell >= 0], cells)
        users = np.bincount(cell[cell >= 0], minlength=cells)
        return np.where(totals > 0, totals / np.maximum(users, 1), 1.0)
