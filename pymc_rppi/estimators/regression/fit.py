"""Adding covariates to an ALR fit."""

import numpy as np

from pymc_rppi.data.design import Design
from pymc_rppi.data.short_labels import short_labels
from pymc_rppi.errors import InputError, name_some
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.notes import MOST_DROPPED
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.regression.loss import minimise
from pymc_rppi.estimators.regression.problem import PENALTY_SD, loss_of
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.estimators.solved import Solved
from pymc_rppi.limits import POSTERIOR_PARTS, REGRESSION_VALUES

FEW_SUBJECTS = 10


def regress(pilot: Estimate, design: Design) -> RegressionEstimate:
    """A fit with covariates, with the settings and weights of one without. Warnings are in `notes`."""
    solved = solved_of(pilot)
    _check(solved, design)
    loss, entries = loss_of(solved, design), solved.estimator.layout.A
    start = loss.centre.copy()
    start[entries] = solved.solution.theta[entries]
    found = SolvedRegression.at(solved, design, minimise(loss, start))
    return RegressionEstimate(found, _review(found))


def _check(pilot: Solved, design: Design) -> None:
    estimator, (n, p) = pilot.estimator, pilot.data.proportions.shape
    if estimator.model != "rppi" or estimator.beta is not None or estimator.count_correction:
        raise InputError("A formula cannot be combined with model, beta or count_correction. Leave them out.")
    if p > POSTERIOR_PARTS:
        raise InputError(
            f"A fit with a formula takes at most {POSTERIOR_PARTS} parts, and the table has {p}. Keep fewer "
            "with data.select (--top)."
        )
    most = REGRESSION_VALUES // (p * (estimator.layout.size + p * len(design.terms)))
    if n > most:
        raise InputError(
            f"With {p} parts and {len(design.terms)} terms, score matching takes at most {most:,} samples, "
            f"and the table has {n:,}. Use fewer parts, terms or samples."
        )
    used = design.take(pilot.solution.weights > 0)
    count = len(used) if used.groups is None else len(used.group_levels)
    if count < 3:
        raise InputError(f"Only {count} subjects have weight, too few for standard errors. Add subjects.")


def _review(solved: SolvedRegression) -> list[str]:
    design, weights, notes = solved.design, solved.solution.weights, []
    parts, size = np.array(short_labels(solved.data.parts)[:-1], object), solved.estimator.layout.size
    held = ~solved.solution.identified[solved.estimator.free]
    if held.any():
        notes.append(
            f"The data cannot identify {name_some(solved.labels()[held])}: held at 0 and marked in "
            "summary(). Pooling rare parts avoids this."
        )
    # Where log alpha is this uncertain, alpha is within about one standard error of zero.
    beta = solved.estimator.layout.beta
    vague = np.linalg.norm(solved.covariance_root[:, beta], axis=0) > PENALTY_SD / 2
    if vague.any():
        notes.append(
            f"Score matching cannot tell beta from -1 for {name_some(parts[vague])}, so it says little of "
            "their coefficients, whose size the penalty sets. Use the latent fit, another reference, or "
            "pool them."
        )
    dropped = np.isin(np.arange(len(weights)), solved.dropped)
    thin = [level for level, rows in design.members().items() if dropped[rows].mean() > MOST_DROPPED]
    if thin:
        notes.append(
            f"The robust weights drop more than {MOST_DROPPED:.0%} of the samples of {name_some(thin)}, too "
            "many to be outliers, and its coefficients describe only the rest. Use the latent fit, or a "
            "lower c."
        )
    subjects, count = solved.groups.max() + 1, size + solved.coef.size - 1
    if design.groups is not None and subjects < FEW_SUBJECTS:
        notes.append(
            f"The standard errors rest on only {subjects} groups of '{design.group_name}', and are rough."
        )
    if len(solved.groups) <= count:
        notes.append(
            f"{count:,} parameters are estimated from only {len(solved.groups):,} samples, so the estimates "
            "are noisy. Use fewer parts or terms, or the latent fit."
        )
    return notes
