"""Learning a model of routines from a dataset."""

from dataclasses import replace

from threadpoolctl import threadpool_limits

from ditras_spark.base.logs import log, stage
from ditras_spark.base.model import Model
from ditras_spark.core.threads import map_in_threads
from ditras_spark.core.users import Users
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.routines.fit.correction import corrected
from ditras_spark.models.routines.fit.examples import examples_of
from ditras_spark.models.routines.fit.gathering import TrainingData, gather
from ditras_spark.models.routines.fit.places import affinities_of, fit_places
from ditras_spark.models.routines.fit.population import fit_mixture
from ditras_spark.models.routines.fit.training import Schedule, fit_network
from ditras_spark.models.routines.geography import centrality_of
from ditras_spark.models.routines.lives import lives_of
from ditras_spark.models.routines.parameters import HEADER, Parameters
from ditras_spark.models.routines.replay import traces_of
from ditras_spark.models.routines.traits import traits_of

# For leaving, the familiar places, the others, and the second place.
_SCHEDULES = (
    Schedule(1024, 8000, decay=0.8),
    Schedule(256, 5000, decay=0.5),
    Schedule(128, 4000, decay=0.8),
    Schedule(64, 1000, decay=0.8),
)
_FEW_USERS = 100


def learn_routines(users: Users, options: LearnOptions) -> Model:
    with stage("Counting transitions and visitors"):
        data = gather(users, options)
    if data.diary.transitions.empty:
        return data.diary
    if data.sample.users < _FEW_USERS:
        log.warning(
            f"Routines are fitted on only {data.sample.users} users. The fit is rough, and may "
            "follow individuals closely: do not share this model."
        )
    # One BLAS thread is faster on such small matrices, and adds in the same order on any machine.
    with stage("Fitting routines"), threadpool_limits(1):
        return fit(data, options)


def fit(data: TrainingData, options: LearnOptions) -> Model:
    sample, clock, seed, places = data.sample, data.diary.clock, options.seed, fit_places(data)
    geography, territory, least_users = places.by_fold, places.territory, data.least_users
    centrality = centrality_of(geography.table, territory.home_weights)
    traits = traits_of(sample, territory.points, centrality, clock)
    mixture = fit_mixture(traits, options.users_a_class, least_users, seed)
    traces = traces_of(sample, mixture.completed(traits), data.folds)
    examples = examples_of(sample, traces, geography, clock, least_users, seed)
    leaving, familiar, elsewhere, second = map_in_threads(
        lambda choice: fit_network(examples[choice], _SCHEDULES[choice], least_users, seed),
        range(len(examples)),
    )
    parameters = Parameters(
        mixture,
        (leaving, familiar, elsewhere),
        second,
        geography.table.decay.offset_m,
        data.centres,
        affinities_of(data.by_areas.sum(axis=0), least_users),
        affinities_of(data.by_time.sum(axis=0), least_users),
    )
    facts = {
        "sampled_users": sample.users,
        "components": len(mixture.shares),
        "areas": len(data.centres),
    }
    model = replace(
        data.diary,
        locations=places.locations,
        calibration=HEADER,
        details={**data.diary.details, "fit": facts},
        parameters=parameters.arrays(),
    )
    lives = lives_of(model, places.locations, seed, None, is_like=True)
    lives = corrected(lives, sample, least_users)
    parameters = replace(
        parameters,
        networks=lives.networks,
        mixture=lives.births.mixture,
        second=lives.births.second,
    )
    return replace(model, parameters=parameters.arrays())
