"""Choose between the paper's weights and fixed weights, and fit with either."""

from dataclasses import replace

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import RPPIError
from pymc_rppi.estimators.equations.specification import Estimator
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.notes import review
from pymc_rppi.estimators.robust import fixed, tuning
from pymc_rppi.estimators.robust.concentrated import NONE_CONCENTRATED
from pymc_rppi.estimators.robust.roots import flaw, has_usable_root
from pymc_rppi.estimators.robust.windham import fit_robust
from pymc_rppi.estimators.solved import Solved

DEFAULT_C = 0.7
LEAST_SAMPLES = 2  # For each parameter. The paper's estimator shrinks nothing, so it needs that many.


def fit_fixed(data: Compositions, base: Estimator, c: float | None, reason: str) -> Estimate:
    """Fit checked data with fixed weights. Here and below, None stands for `c="auto"`."""
    u = data.proportions
    estimator = fixed.with_fixed_weights(replace(base, c=c or DEFAULT_C, concentrated=()), u, data.totals)
    estimator = fixed.with_best_shrinkage(estimator, u)
    solution = fixed.solve_fixed(estimator, u)
    return Estimate(Solved(data, estimator, solution, reason=reason), review(data, estimator, solution))


def fit_windham(
    data: Compositions, base: Estimator, c: float | None, start: np.ndarray | None, reason: str
) -> Estimate:
    """Fit checked data with the paper's weights, or unweighted where those do not exist."""
    path, cause = None, "No positive c gave a robust fit."
    if not base.concentrated:
        fit, cause = fit_robust(data, base, None), NONE_CONCENTRATED
    elif c is not None:
        fit = fit_robust(data, replace(base, c=c), start)
    else:
        tuned = tuning.tune(data, base, start)
        fit, path = tuned.fits[tuned.c], tuned.table
    return Estimate(replace(solved_of(fit), reason=reason if fit.c else cause, path=path), fit.notes)


def fit_either(data: Compositions, base: Estimator, c: float | None) -> Estimate:
    """The paper's estimator where it works, and otherwise fixed weights."""
    obstacle = _obstacle(data, replace(base, c=c or DEFAULT_C))
    if not obstacle:
        try:
            fit = fit_windham(data, base, c, None, "The paper's weights give a usable root.")
            obstacle = _flaw(fit)
        except RPPIError:
            obstacle = _no_root(data, base)
        if not obstacle:
            return fit
    return fit_fixed(data, base, c, obstacle)


def _obstacle(data: Compositions, estimator: Estimator) -> str:
    """Why the paper's weights are not worth a full search, or nothing."""
    if not estimator.concentrated:
        return NONE_CONCENTRATED
    if len(data) < LEAST_SAMPLES * len(estimator.free):
        return (
            f"{len(data):,} samples are too few to fit {len(estimator.free):,} parameters without shrinkage."
        )
    if not has_usable_root(estimator, data.proportions, data.totals):
        return _no_root(data, estimator)
    return ""


def _no_root(data: Compositions, estimator: Estimator) -> str:
    return (
        f"The paper's weights on {name_some(data.parts[j] for j in estimator.concentrated)} led to no root "
        f"that has every beta above -1 and keeps most of the samples."
    )


def _flaw(fit: Estimate) -> str:
    """Why the root that the search chose is not usable, or nothing."""
    if not fit.c:
        return "The paper's weights have no root for any positive c."
    solved = solved_of(fit)
    found = flaw(solved.estimator, solved.solution)
    return found and f"With the paper's weights, the best root {found}."
