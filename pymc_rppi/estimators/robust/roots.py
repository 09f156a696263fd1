"""Search for the roots of the robust equation, and choose one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rppi.density.weights import effective_size
from pymc_rppi.estimators.admissible import integrable, is_admissible
from pymc_rppi.estimators.equations.specification import Estimator, Solution, normalize
from pymc_rppi.estimators.robust.conditionals import Conditionals
from pymc_rppi.estimators.robust.initial_weights import all_starts, ladder
from pymc_rppi.estimators.robust.iteration import Windham

DROPPED = 1e-3  # A sample is dropped if its weight is below this share of the median weight.
MOST_DROPPED = 0.2  # More samples than this share are not outliers.
LEAST_EFFECTIVE = 0.5  # Of the samples. The paper's simulations leave about 80%.
MOST_SEARCHED = 2000  # A larger table is searched on this many samples, and the best roots solved on all.
STRAY = 0.15  # The share of clean simulated samples that a root may drop beyond what the truth drops.
KS_MARGIN = 0.7  # Over sqrt(n): how far a root's worst KS distance may exceed the best root's.
SCORE_MARGIN = 2.0  # How far its log pseudo-likelihood may fall short of the best.


class Root(NamedTuple):
    """One solution of the equations, and what it was judged by."""

    theta: np.ndarray
    effective_size: float
    dropped: np.ndarray
    ks: np.ndarray
    score: float
    admissible: bool
    reason: str = ""
    comparable: bool = True


def dropped_rows(estimator: Estimator, weights: np.ndarray) -> np.ndarray:
    if not estimator.c:
        return np.zeros(0, int)
    return np.flatnonzero(weights <= DROPPED * np.median(weights))


def describe(estimator: Estimator, u: np.ndarray, totals: np.ndarray | None, solution: Solution) -> Root:
    """Judge a solution that was found without a search."""
    weighted = np.flatnonzero(solution.weights > 0) if not estimator.c else np.arange(len(u))
    rows = weighted[_searched_rows(u[weighted], None if totals is None else totals[weighted])]
    return _judge(estimator, u, totals, rows, [solution])[0]


def search(
    estimator: Estimator, u: np.ndarray, totals: np.ndarray | None
) -> tuple[Solution, list[Root]] | None:
    """The chosen solution and all the roots found, the chosen one first; None if there is none."""
    rows = _searched_rows(u, totals)
    windham = Windham(estimator, u[rows])
    solutions: list[Solution] = []
    steps = 80 if estimator.p <= 20 else 30
    for log_weights in all_starts(estimator, windham.u):
        _add(solutions, windham.solve(windham.first_step(log_weights), solutions, steps))
    if len(rows) == len(u):
        solutions = [found._replace(weights=found.weights[np.argsort(rows)]) for found in solutions]
    else:
        some_totals = None if totals is None else totals[rows]
        found = _judge(estimator, windham.u, some_totals, np.arange(len(rows)), solutions)
        solutions = _on_all_samples(
            Windham(estimator, u), [root for _, root in rank(found, estimator, len(rows))]
        )
    if not solutions:
        return None
    ranked = rank(_judge(estimator, u, totals, rows, solutions), estimator, len(rows))
    return solutions[ranked[0][0]], [root for _, root in ranked]


def has_usable_root(estimator: Estimator, u: np.ndarray, totals: np.ndarray | None) -> bool:
    """Whether a short search finds a root that has no `flaw`."""
    windham = Windham(estimator, u[_searched_rows(u, totals)])
    hopeless = LEAST_EFFECTIVE / 2 * len(windham.u)
    for log_weights in ladder(estimator, windham.u):
        found = windham.solve(windham.first_step(log_weights), steps=40, hopeless=hopeless)
        if found is not None and not flaw(estimator, found):
            return True
    return False


def flaw(estimator: Estimator, solution: Solution) -> str:
    """Why a root is of no use as a description of the samples, or nothing."""
    n = len(solution.weights)
    if not integrable(estimator.layout.unpack(solution.theta)):
        return "has beta <= -1"
    if (dropped := len(dropped_rows(estimator, solution.weights))) > MOST_DROPPED * n:
        return f"drops {dropped:,} of the {n:,} samples"
    if (size := effective_size(solution.weights)) < LEAST_EFFECTIVE * n:
        return f"leaves an effective {size:.0f} of the {n:,} samples"
    return ""


def solve_replicate(windham: Windham, truth: np.ndarray) -> Solution | None:
    """The root of simulated data from the parameters that made them, or else the first from the ladder.

    Such data have no outliers. Now and then the iteration slides to a root that describes only a part of
    them. A search would pass it over, and one such root can double a standard error, so it does not count.
    """
    estimator, u = windham.estimator, windham.u
    weights = normalize(windham.log_weights(truth))
    expected, hopeless = len(dropped_rows(estimator, weights)), float(effective_size(weights)) / 2

    def attempts() -> Iterator[Solution | None]:
        yield windham.solve(truth, steps=100, hopeless=hopeless)
        for log_weights in ladder(estimator, u):
            yield windham.solve(windham.first_step(log_weights), steps=40, hopeless=hopeless)

    for found in attempts():
        if found is not None and len(dropped_rows(estimator, found.weights)) <= expected + STRAY * len(u):
            return found
    return None


def rank(roots: list[Root], estimator: Estimator, n: int) -> list[tuple[int, Root]]:
    """Positions and roots in order of preference, each with the reason for its place.

    Each test in turn narrows the field, unless it would empty it. The KS distance finds roots that miss the
    bulk. It cannot see the upper tail, so the pseudo-likelihood then finds those that stretch to cover an
    outlier, or that drop samples for no gain.
    """
    if not roots:
        return []
    ks, score, size = np.array([(root.ks.max(), root.score, root.effective_size) for root in roots]).T
    field, passed = np.ones(len(roots), bool), np.zeros(len(roots), int)
    reasons = np.full(len(roots), "downweights more than the chosen root", object)

    def narrow(test: np.ndarray, reason: str) -> np.ndarray:
        if (field & test).any():
            reasons[field & ~test] = reason
            field[~test] = False
        passed[field] += 1
        return field.copy()

    narrow(np.array([integrable(estimator.layout.unpack(root.theta)) for root in roots]), "has beta <= -1")
    narrow(ks <= ks[field].min() + KS_MARGIN / np.sqrt(n), "fits the bulk worse (ks)")
    comparable = narrow(score >= score[field].max() - SCORE_MARGIN, "explains the samples worse (score)")
    narrow(np.array([root.admissible for root in roots]), "has a far mode")
    order = np.lexsort([-size, -passed])
    if len(roots) == 1:
        reasons[0] = "chosen: the only root found"
    elif comparable.sum() == 1:
        reasons[order[0]] = "chosen: no other root fits as well"
    elif field.sum() == 1:
        reasons[order[0]] = "chosen: the only admissible root among those that fit as well as the best"
    else:
        reasons[order[0]] = "chosen: downweights least among the roots that fit as well as the best"
    return [(i, roots[i]._replace(reason=reasons[i], comparable=bool(comparable[i]))) for i in order]


def _judge(
    estimator: Estimator,
    u: np.ndarray,
    totals: np.ndarray | None,
    rows: np.ndarray,
    solutions: list[Solution],
) -> list[Root]:
    """Describe solutions for the samples `u`, comparing distributions at `rows` only."""
    conditionals, roots = Conditionals(u[rows], None if totals is None else totals[rows]), []
    for theta, _, weights, _ in solutions:
        parameters = estimator.layout.unpack(theta)
        dropped = dropped_rows(estimator, weights)
        kept = weights > 0
        kept[dropped] = False
        ks, score = conditionals.judge(
            parameters, kept[rows] if kept[rows].any() else np.ones(len(rows), bool)
        )
        roots.append(
            Root(
                theta, float(effective_size(weights)), dropped, ks, score, is_admissible(parameters, u[kept])
            )
        )
    return roots


def _on_all_samples(windham: Windham, roots: list[Root]) -> list[Solution]:
    """Solve from the best roots of a subsample, and from the ladder if they lead nowhere."""
    solutions: list[Solution] = []
    for position, root in enumerate(roots):
        if solutions and (position >= 3 or not root.comparable):
            break
        _add(solutions, windham.solve(root.theta, solutions, steps=60))
    if not solutions:
        for log_weights in ladder(windham.estimator, windham.u):
            _add(solutions, windham.solve(windham.first_step(log_weights), solutions, steps=30))
    return solutions


def _add(solutions: list[Solution], found: Solution | None) -> None:
    if found is not None and not any(found is known for known in solutions):
        solutions.append(found)


def _searched_rows(u: np.ndarray, totals: np.ndarray | None) -> np.ndarray:
    """All samples or an even spread of them, in an order that depends on their values alone."""
    if len(u) <= MOST_SEARCHED:
        return np.lexsort(u.T if totals is None else (totals, *u.T))
    key = np.zeros(len(u)) if totals is None else 1e-9 / totals
    for j, column in enumerate(u.T[:-1]):
        key += np.sqrt(j + np.pi) * column
    return np.argsort(key)[((np.arange(MOST_SEARCHED) + 0.5) * len(u) / MOST_SEARCHED).astype(int)]
