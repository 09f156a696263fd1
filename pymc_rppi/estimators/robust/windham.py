"""The fit with the paper's weights (Windham, 1995) at one value of c, from a start or from a search."""

from typing import Any

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.power import check_same_power
from pymc_rppi.errors import ConvergenceError, InputError
from pymc_rppi.estimators.arguments import finite_array
from pymc_rppi.estimators.equations.layout import get_layout
from pymc_rppi.estimators.equations.specification import Estimator
from pymc_rppi.estimators.estimate import Estimate
from pymc_rppi.estimators.linear import fit_linear
from pymc_rppi.estimators.notes import review
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.robust.iteration import Windham
from pymc_rppi.estimators.robust.roots import search
from pymc_rppi.estimators.solved import Solved

MAX_C = 100.0
MATERIAL = 2.0  # Roots disagree materially if a beta differs by this many standard errors.


def fit_robust(data: Compositions, estimator: Estimator, start: np.ndarray | None) -> Estimate:
    """Fit checked data without giving any warning; they are in the estimate's notes."""
    c = estimator.c
    if not c:
        return fit_linear(data, estimator)
    names = name_some(data.parts[j] for j in estimator.concentrated)
    if start is not None:
        solution = Windham(estimator, data.proportions).solve(start)
        if solution is None:
            raise ConvergenceError(
                f"From the given start, with c = {c:g} on {names}, the robust weights collapsed on a few "
                "samples or did not settle. Leave start out to search from several starts, or lower c."
            )
        return Estimate(Solved(data, estimator, solution), review(data, estimator, solution))
    found = search(estimator, data.proportions, data.totals)
    if found is None:
        # If the data are at fault, the plain fit says how.
        fit_linear(data, Estimator("alr_sme", estimator.p, power=estimator.power))
        raise ConvergenceError(
            f"The robust equation has no usable root with c = {c:g} on {names}: from every start the weights "
            f"collapsed on a few of the {len(data):,} samples or did not settle. Try a lower c or c='auto', "
            "fewer concentrated parts, pooling rare parts with data.select, or weighting='fixed'."
        )
    solution, roots = found
    solved = Solved(data, estimator, solution, tuple(roots))
    return Estimate(solved, review(data, estimator, solution) + _rivals(solved))


def check_start(start: Any, data: Compositions, power: float) -> np.ndarray | None:
    if start is None:
        return None
    k = len(data.parts) - 1
    if isinstance(start, RegressionEstimate):
        raise InputError("The start must be a fit without a formula, or a pair (A, beta).")
    if isinstance(start, Estimate):
        if start.parts != data.parts and set(start.parts) & set(data.parts):
            raise InputError(
                f"The start is a fit of {name_some(start.parts)}, but the data have {name_some(data.parts)}. "
                "Give a fit of the same parts in the same order."
            )
        check_same_power(start.power, power, "The start")
        start = start.A, start.beta
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise InputError(f"start must be an Estimate or a pair (A, beta); got {type(start).__name__}.")
    A = finite_array(start[0], "The start's A", (k, k), "a row and a column for each part but the reference")
    beta = finite_array(start[1], "The start's beta", (k,), "one for each part but the reference")
    if np.abs(A).max() > 1e250 or np.abs(A - A.T).max() > 1e-6 * np.abs(A).max():
        raise InputError("The start's A must be symmetric, with entries below 1e250. Use (A + A.T) / 2.")
    return get_layout(k + 1).pack(A, beta)


def _rivals(fit: Solved) -> list[str]:
    """Warn if a root that fits the bulk as well as the chosen one has a materially different beta."""
    beta = fit.estimator.layout.beta
    chosen = fit.solution.theta[beta]
    rivals = [(i, root) for i, root in enumerate(fit.roots) if i and root.comparable]
    if not rivals:
        return []
    se = np.sqrt(fit.covariance.diagonal()[beta])
    shifts = np.abs(np.array([root.theta[beta] for _, root in rivals]) - chosen) / np.maximum(se, 1e-300)
    if shifts.max() <= MATERIAL:
        return []
    rival, j = np.unravel_index(shifts.argmax(), shifts.shape)
    position, root = rivals[rival]
    disputed = [fit.data.samples[i] for i in np.setxor1d(root.dropped, fit.dropped)]
    cause = f" They differ on whether to drop sample {name_some(disputed)}." if disputed else ""
    return [
        f"Roots that fit the bulk about equally well disagree: beta[{fit.data.parts[j]}] is "
        f"{chosen[j]:.3g} in the chosen one and {root.theta[beta][j]:.3g} in root {position}, "
        f"{shifts.max():.1f} standard errors apart.{cause} The standard errors leave this out: see fit.roots."
    ]
