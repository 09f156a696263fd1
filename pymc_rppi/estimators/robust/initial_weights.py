"""Where the search for roots starts. A start is a guess at the outliers, in the form of log weights."""

from collections.abc import Iterator

import numpy as np

from pymc_rppi.density.power import powered
from pymc_rppi.estimators.equations.specification import Estimator

LADDER = (1.0, 0.99, 0.97, 0.94, 0.9, 0.85, 0.75)  # Quantiles at which a start begins to downweight a part.
SHARES = (0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.12, 0.15, 0.2)  # Of the samples, left out altogether.
MIXTURES = 16


def ladder(estimator: Estimator, u: np.ndarray) -> Iterator[np.ndarray]:
    """No weights, which is the paper's start, and then rungs that trim all parts alike, ever more."""
    parts, scales = _scales(estimator, u)
    yield np.zeros(len(u))
    for scale in scales[:: 1 if estimator.p <= 20 else 3]:
        yield _bell(estimator, parts, scale)


def all_starts(estimator: Estimator, u: np.ndarray) -> Iterator[np.ndarray]:
    """The ladder; the samples with most of the concentrated parts left out; and a rung for each part.

    A step costs more with more parts, so there are fewer starts then.
    """
    yield from ladder(estimator, u)
    if estimator.p > 20:
        return
    parts, scales = _scales(estimator, u)
    total = parts.sum(axis=1)
    shares = np.array(SHARES if estimator.p <= 12 else SHARES[1::2])
    for cut in np.unique(np.quantile(total, 1 - shares, method="lower"))[::-1]:
        kept = total <= cut
        if cut > 0:
            yield np.where(
                kept, _bell(estimator, parts, np.maximum(parts[kept].max(axis=0), scales[-1])), -np.inf
            )
    k = parts.shape[1]
    for rungs in dict.fromkeys(_mixtures(k) if estimator.p <= 12 else []):
        if len(set(rungs)) > 1:
            yield _bell(estimator, parts, scales[rungs, range(k)])


def _scales(estimator: Estimator, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts = u[:, list(estimator.concentrated)]
    # A rare part is zero at most quantiles. Its scale is then that of its smallest value.
    least = np.maximum(parts.min(axis=0, where=parts > 0, initial=1.0), 1e-100)
    return parts, np.maximum(np.quantile(parts, LADDER, axis=0), least)


def _bell(estimator: Estimator, parts: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The log weights of `A = -diag(1 / scale^2)`, strong enough to drop outliers however small c is."""
    return -max(estimator.c, 0.5) * (powered(parts / scale, estimator.power) ** 2).sum(axis=1)


def _mixtures(k: int) -> list[tuple[int, ...]]:
    """Evenly spread choices of one of the first five rungs for each part, from an additive recurrence."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (k + 1))
    points = (0.5 + np.outer(np.arange(1, MIXTURES + 1), ratio ** -np.arange(1.0, k + 1))) % 1
    return [tuple(row) for row in (points * 5).astype(int).tolist()]
