"""Search for the roots of the robust equation, and choose one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rppi.estimators.admissible import integrable, is_admissible
from pymc_rppi.estimators.bulk import Bulk
from pymc_rppi.estimators.estimator import Estimator, Solution, effective_size
from pymc_rppi.estimators.windham import Windham

DROPPED = 1e-3  # A sample is dropped if its weight is below this share of the median weight.
LADDER = (1.0, 0.99, 0.97, 0.94, 0.9, 0.85, 0.75)  # Quantiles at which a start begins to downweight a part.
MOST_SEARCHED = 2000  # A larger table is searched on this many samples, and the best roots solved on all.


class Root(NamedTuple):
    """One solution of the equations, and what it was judged by. Saved results store these fields by name."""

    theta: np.ndarray
    effective_size: float
    dropped: np.ndarray
    ks: np.ndarray
    admissible: bool
    reason: str = ""
    comparable: bool = False


def dropped_rows(estimator: Estimator, weights: np.ndarray) -> np.ndarray:
    if not estimator.c:
        return np.zeros(0, int)
    return np.flatnonzero(weights <= DROPPED * np.median(weights))


def describe(estimator: Estimator, u: np.ndarray, totals: np.ndarray | None, solution: Solution) -> Root:
    """Judge a solution that was found without a search."""
    return _Judge(estimator, u, totals, _spread(_canonical_order(u, totals)))(solution)


def search(
    estimator: Estimator, u: np.ndarray, totals: np.ndarray | None
) -> tuple[Solution, list[Root]] | None:
    """The chosen solution and all the roots found, the chosen one first; None if there is none."""
    order = _canonical_order(u, totals)
    rows = _spread(order)
    solutions = _from_all_starts(Windham(estimator, u[rows]))
    if len(rows) < len(u):
        judge = _Judge(estimator, u[rows], None if totals is None else totals[rows], np.arange(len(rows)))
        ranked = rank([judge(solution) for solution in solutions], estimator, len(rows))
        whole, solutions = Windham(estimator, u), []
        for _, root in ranked:
            _add(solutions, whole.solve(root.theta, solutions, steps=100))
            if len(solutions) == 3:
                break
    else:
        solutions = [found._replace(weights=found.weights[np.argsort(rows)]) for found in solutions]
    if not solutions:
        return None
    judge = _Judge(estimator, u, totals, rows)
    ranked = rank([judge(solution) for solution in solutions], estimator, len(rows))
    return solutions[ranked[0][0]], [root for _, root in ranked]


def rank(roots: list[Root], estimator: Estimator, n: int) -> list[tuple[int, Root]]:
    """Positions and roots in order of preference, each with the reason for its place."""
    if not roots:
        return []
    proper = np.array([integrable(estimator.layout.unpack(root.theta)) for root in roots])
    eligible = proper if proper.any() else ~proper
    worst = np.array([root.ks.max() for root in roots])
    comparable = eligible & (worst <= worst[eligible].min() + 0.4 / np.sqrt(n))
    order = sorted(
        range(len(roots)),
        key=lambda i: (not comparable[i], not eligible[i], not roots[i].admissible, -roots[i].effective_size),
    )
    return [
        (
            i,
            roots[i]._replace(
                reason="chosen" if i == order[0] else "not chosen", comparable=bool(comparable[i])
            ),
        )
        for i in order
    ]


class _Judge:
    """Describes roots of the samples `u`, comparing distributions at `rows` only."""

    def __init__(
        self, estimator: Estimator, u: np.ndarray, totals: np.ndarray | None, rows: np.ndarray
    ) -> None:
        self.estimator, self.u, self.rows = estimator, u, rows
        self.bulk = Bulk(u[rows], None if totals is None else totals[rows])

    def __call__(self, solution: Solution) -> Root:
        parameters = self.estimator.layout.unpack(solution.theta)
        dropped = dropped_rows(self.estimator, solution.weights)
        kept = np.ones(len(self.u), bool)
        kept[dropped] = False
        ks = self.bulk.distances(parameters, kept[self.rows])
        admissible = is_admissible(parameters, self.u[kept])
        return Root(solution.theta, effective_size(solution.weights), dropped, ks, admissible)


def _from_all_starts(windham: Windham) -> list[Solution]:
    solutions: list[Solution] = []
    for log_weights in _starts(windham):
        _add(solutions, windham.solve(windham.first_step(log_weights), solutions, steps=80))
    return solutions


def _add(solutions: list[Solution], found: Solution | None) -> None:
    if found is not None and not any(found is known for known in solutions):
        solutions.append(found)


def _starts(windham: Windham) -> Iterator[np.ndarray]:
    """Log weights to start from: none, a ladder that trims all parts alike, and mixtures of its rungs."""
    estimator = windham.estimator
    parts = windham.u[:, list(estimator.concentrated)]
    k = parts.shape[1]
    # A rare part is zero at most quantiles. Its scale is then that of its smallest value.
    least = np.where(parts > 0, parts, 1.0).min(axis=0)
    scales = np.maximum(np.quantile(parts, LADDER, axis=0), np.maximum(least, 1e-100))
    yield np.zeros(len(parts))
    rungs = [(rung,) * k for rung in range(len(LADDER))]
    rungs += _mixtures(k, 16 if estimator.p <= 12 else 0)
    for rung in dict.fromkeys(rungs):
        yield -max(estimator.c, 0.5) * ((parts / scales[rung, range(k)]) ** 2).sum(axis=1)


def _mixtures(k: int, count: int) -> list[tuple[int, ...]]:
    """Evenly spread choices of a rung for each part, from an additive recurrence."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (k + 1))
    points = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, k + 1))) % 1
    return [tuple(row) for row in (points * 5).astype(int).tolist()]


def _canonical_order(u: np.ndarray, totals: np.ndarray | None) -> np.ndarray:
    """An order of the samples that depends on their values alone."""
    if len(u) <= MOST_SEARCHED:
        return np.lexsort(u.T if totals is None else (totals, *u.T))
    key = np.zeros(len(u))
    for j, column in enumerate(u.T[:-1]):
        key += np.sqrt(j + np.pi) * column
    return np.argsort(key)


def _spread(order: np.ndarray) -> np.ndarray:
    if len(order) <= MOST_SEARCHED:
        return order
    return order[((np.arange(MOST_SEARCHED) + 0.5) * len(order) / MOST_SEARCHED).astype(int)]


def solve_replicate(windham: Windham, start: np.ndarray) -> Solution | None:
    """The root of simulated data from the parameters that made them, or else from the ladder."""
    found = windham.solve(start, steps=150)
    if found is not None:
        return found
    for _, log_weights in zip(range(1 + len(LADDER)), _starts(windham), strict=False):
        if (found := windham.solve(windham.first_step(log_weights), steps=60)) is not None:
            break
    return found
