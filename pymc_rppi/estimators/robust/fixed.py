"""Set the fixed weights from the data, and choose how much to shrink the interactions.

The constants were set on simulations and on other real tables than those of the published study.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pymc_rppi.estimators.equations.fixed_weights import FixedWeights
from pymc_rppi.estimators.equations.specification import Estimator, Solution, normalize
from pymc_rppi.estimators.robust.conditionals import half_steps

TYPICAL = 0.8  # The quantile that measures a part's size, and its spread about the median.
MEDIAN_TO_TYPICAL = 1.9  # The ratio of that quantile of distances to their median, in a normal sample.
INSIDE = 7 / 8  # This share of the samples is always kept, so the rest is the most that can be resisted.
_CUTOFF_MARGIN = (
    1.25  # Over sqrt(c): how far the cutoff lies beyond those samples, relative to their distance.
)
FEW = 30  # Few samples understate a tail, so the cutoff is wider by the factor 1 + FEW / n.
SHRINKAGES = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
_SHRINKAGE_FOLDS = 5


def with_fixed_weights(estimator: Estimator, u: np.ndarray, totals: np.ndarray | None) -> Estimator:
    """The estimator with the fixed weights that suit the samples `u`, in which every part occurs."""
    n, centres, half_step = len(u), np.median(u, axis=0), np.median(half_steps(u, totals))
    spreads = _spreads(u, centres, half_step)
    distances = np.sort(np.linalg.norm((u - centres) / spreads, axis=1))
    radius = (
        max(distances[int(INSIDE * (n - 1))], 1.0)
        * (1 + _CUTOFF_MARGIN / np.sqrt(estimator.c))
        * (1 + FEW / n)
    )
    # A weight that changes within the first count or two would read their rounding as signal.
    scales = _typical(u, u > 0) / 2 + 4 * half_step + 1e-100
    weights = FixedWeights(*(tuple(field.tolist()) for field in (centres, radius * spreads, scales)))
    return replace(estimator, **weights._asdict())


def widenings(
    weights: FixedWeights, u: np.ndarray, totals: np.ndarray | None, sets: Iterable[np.ndarray]
) -> list[np.ndarray]:
    """For each mask, the factors on the cutoffs and on the scales that make room for most of its samples.

    They go by medians, so that outliers within a set are still dropped. A set like the rest gets about 1.
    """
    centres = np.array(weights.centres)
    spreads = _spreads(u, centres, np.median(half_steps(u, totals)))
    needed = [
        [
            MEDIAN_TO_TYPICAL * np.median(np.abs(u[rows] - centres), axis=0) / spreads,
            np.median(u[rows], axis=0) / 2 / weights.scales,
        ]
        for rows in sets
    ]
    return list(np.maximum(needed, 1))


def solve_fixed(estimator: Estimator, u: np.ndarray) -> Solution:
    return estimator.solve(estimator.equations(u), _weights(estimator, u))


def with_best_shrinkage(estimator: Estimator, u: np.ndarray) -> Estimator:
    """The estimator with the shrinkage whose cross-validated loss is least.

    The folds are dealt in the order of the samples' values, so the order of the rows plays no role.
    """
    if estimator.p == 2:
        return estimator
    weights, order = _weights(estimator, u), np.lexsort(u.T)
    order = order[weights[order] > 0]
    folds = [order[k::_SHRINKAGE_FOLDS] for k in range(min(_SHRINKAGE_FOLDS, len(order)))]
    moments = [estimator.equations(u[rows]).moments(weights[rows]) for rows in folds]
    W, d = (np.sum(each, axis=0) for each in zip(*moments, strict=True))

    def held_out_loss(candidate: Estimator) -> float:
        loss = 0.0
        for own_W, own_d in moments:
            pi = candidate.minimize(candidate.penalized(W - own_W), d - own_d)[0]
            loss += pi @ (own_W @ pi / 2 - own_d)
        return loss if np.isfinite(loss) else np.inf

    return min((replace(estimator, shrinkage=value) for value in SHRINKAGES[::-1]), key=held_out_loss)


def _spreads(u: np.ndarray, centres: np.ndarray, half_step: float) -> np.ndarray:
    return np.maximum(_typical(np.abs(u - centres), u > 0), np.maximum(half_step, 1e-6 * centres + 1e-100))


def _typical(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each part, a high quantile of the values over the samples in which it is present."""
    ranks = np.round(TYPICAL * (present.sum(axis=0) - 1)).astype(int)
    return np.sort(np.where(present, values, np.inf), axis=0)[ranks, range(len(ranks))]


def _weights(estimator: Estimator, u: np.ndarray) -> np.ndarray:
    return normalize(estimator.log_weights(u, estimator.held))
