"""Fitting the mixture of traits."""

import warnings

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from ditras_spark.core.arrays import Floats
from ditras_spark.models.pooling.quantiles import pooled_quantiles
from ditras_spark.models.routines.mixture import Mixture

_KNOTS = 61
# A table of quantiles ends at least so many users short of each extreme, which is mostly chance.
_USERS_IN_A_TAIL = 3
_USERS_A_COMPONENT, _MOST_COMPONENTS, _ROUNDS = 70, 12, 25
# A component's covariance borrows this many users' worth of the pooled one.
_BORROWED_USERS = 60
# Hundreds of correlations among a few hundred users would tell who they are. So a stored component
# borrows far more, and keeps only what exceeds so many standard errors.
_BORROWED_USERS_TO_STORE, _STANDARD_ERRORS = 1000, 3


def quantile_table(traits: Floats, scores: Floats, least_users: int) -> Floats:
    """Traits × scores. A trait that too few show is 0."""
    return np.array([pooled_quantiles(values, ndtr(scores), least_users) for values in traits.T])


def fit_mixture(traits: Floats, least_class_users: int, least_users: int, seed: int) -> Mixture:
    random, users = np.random.default_rng(seed), len(traits)
    tail_share = min(max(least_users, _USERS_IN_A_TAIL) / users, 0.25)
    scores = -ndtri(tail_share) * np.linspace(-1, 1, _KNOTS)
    marginals = Mixture(scores, quantile_table(traits, scores, least_users), *np.zeros((3, 0)))
    components = int(
        np.clip(users // max(_USERS_A_COMPONENT, 2 * least_class_users), 1, _MOST_COMPONENTS)
    )
    normal_scores = _normal_scores(traits, least_users, random)
    members = _em(marginals, normal_scores, components, least_class_users, random)
    return _sparse(_maximised(marginals, normal_scores, members, _BORROWED_USERS_TO_STORE), users)


def _sparse(mixture: Mixture, users: int) -> Mixture:
    """Covariances by the graphical lasso, and means by a threshold."""
    from sklearn.covariance import graphical_lasso
    from sklearn.exceptions import ConvergenceWarning

    penalty, roots = _STANDARD_ERRORS / users**0.5, []
    for covariance in mixture.roots @ mixture.roots.transpose(0, 2, 1):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            try:
                covariance = graphical_lasso(covariance, penalty, max_iter=30)[0]
            except FloatingPointError:  # nearly singular, as when few users differ at all
                covariance = np.diag(np.diag(covariance))
        roots.append(np.linalg.cholesky(covariance))
    is_clear = np.abs(mixture.means) > penalty / np.sqrt(mixture.shares[:, None])
    return mixture._replace(means=mixture.means * is_clear, roots=np.array(roots))


def _normal_scores(traits: Floats, least_users: int, random: np.random.Generator) -> Floats:
    """Ties are broken at random. What is missing, or shown by too few, is any score."""
    scores = random.normal(size=traits.shape)
    for values, column in zip(traits.T, scores.T, strict=True):
        shown = np.flatnonzero(~np.isnan(values))
        if len(shown) < least_users:
            continue
        order = shown[np.lexsort((column[shown], values[shown].round(9)))]
        column[order] = ndtri((np.arange(len(order)) + 0.5) / len(order))
    return scores


def _em(
    marginals: Mixture,
    scores: Floats,
    components: int,
    least_users: int,
    random: np.random.Generator,
) -> Floats:
    """Components × users, by EM from k-means. A component of too few users is dropped."""
    centres = scores[random.choice(len(scores), components, replace=False)]
    for _ in range(_ROUNDS // 2):
        nearest = np.square(scores - centres[:, None]).sum(axis=2).argmin(axis=0)
        members = (nearest == np.unique(nearest)[:, None]).astype(np.float64)
        centres = members @ scores / members.sum(axis=1, keepdims=True)

    def large(members: Floats) -> Floats:
        sizes = members.sum(axis=1)
        return members[(sizes >= least_users) | (sizes == sizes.max())]

    for _ in range(_ROUNDS):
        mixture = _maximised(marginals, scores, large(members), _BORROWED_USERS)
        densities = mixture.log_densities(scores)
        members = np.exp(densities - logsumexp(densities, axis=0))
    return large(members)


def _maximised(marginals: Mixture, scores: Floats, members: Floats, borrowed: int) -> Mixture:
    sizes = members.sum(axis=1)
    means = members @ scores / sizes[:, None]
    offsets = scores - means[:, None]
    scatters = (offsets * members[..., None]).transpose(0, 2, 1) @ offsets
    pooled = (scatters.sum(axis=0) + np.eye(scores.shape[1])) / (sizes.sum() + 1)
    roots = np.linalg.cholesky((scatters + borrowed * pooled) / (sizes + borrowed)[:, None, None])
    return marginals._replace(shares=sizes / sizes.sum(), means=means, roots=roots)
