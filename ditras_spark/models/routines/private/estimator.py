"""Learning routines with differential privacy. Only `NoisyRelease` sums over users here."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ditras_spark.base import provenance
from ditras_spark.base.concentrated_privacy import most_rho
from ditras_spark.base.geometry import points_of
from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model, PersonClass
from ditras_spark.core import coverage
from ditras_spark.core.arrays import Floats, Integers, Mask
from ditras_spark.core.samples import sample_by_share
from ditras_spark.core.transitions import against_home, count_transitions, diaries_of
from ditras_spark.core.users import AttributeLookup, Users
from ditras_spark.models.agents import first_agents
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.privacy.budget import Contributions, Noisy, NoisyRelease
from ditras_spark.models.privacy.declarations import (
    declared_locations,
    declared_weights,
    warn_of_weak_budget,
)
from ditras_spark.models.routines.fit.estimator import Estimator, FittedUsers, Mixtures, Traits
from ditras_spark.models.routines.fit.fit import fit, traces_for_records
from ditras_spark.models.routines.fit.mixture import own_table
from ditras_spark.models.routines.groups import Groups
from ditras_spark.models.routines.mixture import Mixture
from ditras_spark.models.routines.network import Network
from ditras_spark.models.routines.private import plan
from ditras_spark.models.routines.private.counts import Totals, first_pass, noisy_places
from ditras_spark.models.routines.private.mixture import (
    NoisyMarginals,
    bins_of,
    noisy_groups,
    noisy_histograms,
    noisy_mixture,
    released_histograms,
)
from ditras_spark.models.routines.private.priors import SCALES
from ditras_spark.models.routines.private.training import NetworkFit
from ditras_spark.models.routines.record_times import noisy, timing_arrays
from ditras_spark.models.routines.replay import Replay
from ditras_spark.models.routines.simulator import Lives
from ditras_spark.models.routines.structs import Records
from ditras_spark.models.routines.traits import TRAITS

_MOST_PLAIN_SHARE = 0.15
# In deviations of the noise that one release of the whole budget would have.
_ENOUGH_USERS_BY_NOISE = 2_200
_USERS_OF_SLIGHT_NOISE = 12_000
_ENOUGH_USERS_WITHOUT_NOISE = 200
_AGENTS_OF_THE_DIARY = 300
# A component's own tables are for the traits in which a shift is sharp.
_SHARP = "anchors second_hour second_stay second_days punctuality home_at_night home_at_midday"
_SHARP_IN_SLIGHT_NOISE = """
    second_on_mon second_on_tue second_on_wed second_on_thu second_on_fri second_on_sat
    second_on_sun second_share second_mean_stay second_stay_spread home_share home_in_the_morning
    at_night repeated_time away_as_a_week_ago
"""


def learn_private_routines(
    users: Users, options: LearnOptions, lookup: AttributeLookup | None
) -> Model:
    return fit(PrivateEstimator(users, options, lookup), users.clock, options.seed)


class PrivateEstimator(Estimator):
    """No branch, message or error here may depend on anything of the users but noisy releases."""

    def __init__(self, users: Users, options: LearnOptions, lookup: AttributeLookup | None) -> None:
        assert options.epsilon is not None
        self._users = users
        self._options = options
        self._lookup = lookup
        declared = declared_locations(users)
        self._timed = users.timed()
        steps = plan.plan_for(has_attributes=lookup is not None, has_timing=self._timed is not None)
        self._release = NoisyRelease(options.epsilon, options.delta, steps)
        with stage("Summing bounded contributions"):
            exact = users.count(partial(first_pass, points_of(declared), users.clock))
            self._totals = Totals(exact, self._release)
            warn_of_weak_budget(self._totals.users, options.epsilon, options.delta)
            self.observation = self._totals.observation(users.clock)
            self.places = noisy_places(users, declared, exact, self._totals, self._release)
        with stage("Reading the sample"):
            keys, stays = sample_by_share(users, options.seed, self._totals.sampled_share)
        self.sample = FittedUsers(stays, keys, np.zeros_like(keys))
        self._sampled_users = self._totals.users * self._totals.sampled_share
        self._noise = (2 * most_rho(options.epsilon, options.delta)) ** -0.5
        self._is_noise_slight = self._sampled_users > _USERS_OF_SLIGHT_NOISE * self._noise

    def marginals(self, values: Floats, names: tuple[str, ...]) -> NoisyMarginals:
        name = plan.PEOPLE if names == TRAITS else plan.ANCHORS
        return released_histograms(self._release, name, values, [SCALES[one] for one in names])

    def mixtures(self, people: Traits, anchors: Traits, works: Mask) -> Mixtures:
        assert isinstance(people.marginals, NoisyMarginals)
        self._plain_share = float(people.marginals.plain_shares.mean())
        seed = self._options.seed
        of_people, member = noisy_mixture(self._release, plan.PEOPLE, people, seed)
        of_anchors, _ = noisy_mixture(self._release, plan.ANCHORS, anchors, seed)
        self._give_own_tables(of_people, people, member)
        groups = Groups.one(len(of_people.shares))
        if self._lookup is not None:
            assert self._options.attribute_values is not None
            declared = self._options.attribute_values
            columns = self._lookup(people.keys).columns
            sizes = of_people.shares * self._sampled_users
            groups = noisy_groups(self._release, declared, columns, works, member, sizes)
        return Mixtures(of_people, of_anchors, groups)

    def _give_own_tables(self, mixture: Mixture, people: Traits, member: Integers) -> None:
        names = _SHARP.split() + (_SHARP_IN_SLIGHT_NOISE.split() if self._is_noise_slight else [])
        sharp = np.array([*map(TRAITS.index, names)])
        scales = [SCALES[name] for name in names]
        bins = [bins_of(people.values[:, t], own) for t, own in zip(sharp, scales, strict=True)]
        sizes = [len(scale.edges) for scale in scales]
        counts, deviation = noisy_histograms(
            self._release,
            plan.OWN_TABLES,
            np.stack(bins, axis=1),
            sizes,
            member,
            len(mixture.shares),
        )
        for component, table in enumerate(mixture.own_quantiles):
            users = mixture.shares[component] * self._sampled_users
            own = NoisyMarginals(scales, [one[component] for one in counts], deviation, users, None)
            is_shown = np.array([one.users for one in own.distributions]) > users / 2
            is_clear = (own.plain_shares == 0) & is_shown & np.isin(sharp, people.varying)
            table[sharp[is_clear]] = own_table(own)[is_clear]

    def users_by(self, name: str, cell: Integers, cells: int) -> Noisy:
        return self._release.histogram(name, Contributions(np.arange(len(cell)), cell), cells)

    def networks(
        self, replay: Replay, users: Records, lives_with: Callable[[dict[str, Network]], Lives]
    ) -> dict[str, Network]:
        fitting = NetworkFit(
            self._release, self.observation, self._sampled_users, self._is_noise_slight
        )
        return fitting.networks(replay, users, lives_with)

    def can_correct(self) -> bool:
        return self._plain_share < _MOST_PLAIN_SHARE

    @property
    def _enough_users(self) -> float:
        return max(_ENOUGH_USERS_BY_NOISE * self._noise, _ENOUGH_USERS_WITHOUT_NOISE)

    @property
    def _has_few_users(self) -> bool:
        return self._totals.users < self._enough_users or not self.can_correct()

    def _warn_of_few_users(self) -> None:
        if not self._has_few_users:
            return
        finding = "its agents will be easy to tell from real people, and its counts rough"
        if not self.can_correct():
            share = f"{self._plain_share:.0%}"
            finding = f"{share} of what it says of people's traits is assumed, and not learned"
        log.warning(
            f"About {self._totals.users:,.0f} users, by a noisy count, are few for --epsilon "
            f"{self._options.epsilon:g}. The model is private, but {finding}. This budget wants "
            f"at least {round(self._enough_users, -2):,.0f} users, and better twice as many."
        )

    def model(self, lives: Lives, homes: Integers) -> Model:
        self._warn_of_few_users()
        clock = self._users.clock
        period = self._options.period or "week"
        # Every stored model has a diary. This one is that of its own agents.
        stays = lives.stay_arrays(first_agents(self.observation.spans, _AGENTS_OF_THE_DIARY))
        counted = count_transitions(
            against_home(stays), np.zeros(stays.users, np.int64), clock, period
        )
        hours = coverage.covered_hours(coverage.users_by_hour(stays, clock), 1)
        weights_kept = declared_weights(self._users)
        sources = provenance.released(self.places.locations)
        if "home_weight" in weights_kept:
            sources["home_weight"] = provenance.TABLE
        locations = provenance.with_provenance(self.places.locations, sources)
        declared = ["locations"]
        if weights_kept:
            declared.append("their weights")
        declared.append("settings")
        if self._lookup is not None:
            declared.append("the attributes' possible values")
        parameters = lives.parameters
        timing = {}
        if self._timed is not None:
            agents = traces_for_records(lives, self.observation.spans)
            timing = timing_arrays(self._timed, noisy(self._release), agents)
        details = {
            "privacy": {
                "unit": "one user's whole trace",
                **self._release.account(),
                "public": declared,
            },
            provenance.KEY: provenance.carried(locations),
            coverage.KEY: coverage.as_entries(hours),
            "fit": {
                "sampled_users": round(self._sampled_users),
                "components": len(parameters.people.shares),
                "areas": len(parameters.centres),
                "assumed_share": round(self._plain_share, 3),
                "has_few_users": self._has_few_users,
            },
        }
        return Model(
            transitions=diaries_of(counted, clock.period_slots(period))[0],
            locations=locations,
            slot_minutes=clock.slot_minutes,
            period=period,
            classes=(PersonClass(round(self._totals.users)),),
            calibration=parameters.header(),
            details=details,
            parameters=parameters.arrays() | timing,
        )
