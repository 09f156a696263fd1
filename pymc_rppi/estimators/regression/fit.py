"""Adding covariates to an ALR fit."""

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some, short_labels
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.notes import MOST_DROPPED
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.regression.loss import minimise
from pymc_rppi.estimators.regression.problem import PENALTY_SD, Problem
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.estimators.robust.roots import dropped_rows
from pymc_rppi.estimators.solved import Solved
from pymc_rppi.formula.checks import check_rank
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.strata import removed_levels, strata
from pymc_rppi.limits import POSTERIOR_PARTS, REGRESSION_VALUES

FEW_SUBJECTS = 10
UNEQUAL_DEPTH, FEW_COUNTS = 3.0, 10  # a ratio of median totals; a part's median count at the lower one
_REMOVED = 1e-6  # of the largest weight


def regress(pilot: Estimate, design: Design) -> RegressionEstimate:
    """A fit with covariates, with the settings and weights of one without. Warnings are in `notes`."""
    solved = solved_of(pilot)
    _check(solved, design)
    problem = Problem.of(solved, design)
    _check_weights(problem)
    loss, entries = problem.loss(), solved.estimator.layout.A
    start = loss.centre.copy()
    start[entries] = solved.solution.theta[entries]
    found = SolvedRegression.at(problem, minimise(loss, start))
    return RegressionEstimate(found, [*_review(found), *_review_depths(solved.data, design)])


def _check(pilot: Solved, design: Design) -> None:
    estimator, (n, p) = pilot.estimator, pilot.data.proportions.shape
    if estimator.model != "rppi" or estimator.beta is not None or estimator.count_correction:
        raise InputError("A formula cannot be combined with model, beta or count_correction. Leave them out.")
    if p > POSTERIOR_PARTS:
        raise InputError(
            f"A fit with a formula takes at most {POSTERIOR_PARTS} parts, and the table has {p}. Keep fewer "
            "with data.select (--top). The folds alone, from effects(data, formula=...), take any number."
        )
    most = REGRESSION_VALUES // (p * (estimator.layout.size + p * len(design.terms)))
    if n > most:
        raise InputError(
            f"With {p} parts and {len(design.terms)} terms, score matching takes at most {most:,} samples, "
            f"and the table has {n:,}. Use fewer parts, terms or samples."
        )


def _check_weights(problem: Problem) -> None:
    weights, estimator = problem.weights, problem.pilot.estimator
    kept = weights > _REMOVED * weights.max()
    kept[dropped_rows(estimator, weights)] = False
    if removed := removed_levels(problem.design, kept):
        advice = "Use weighting='fixed'" if estimator.c else "Leave those samples out, or give them weight"
        raise InputError(
            f"The weights remove every sample of {name_some(removed)}, so its effect cannot be estimated. "
            f"{advice}."
        )
    used = problem.design.take(weights > 0)
    count = len(used) if used.groups is None else len(used.group_levels)
    if count < 3:
        raise InputError(f"Only {count} subjects have weight, too few for standard errors. Add subjects.")
    check_rank(used.matrix, used.terms)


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
    subjects, count = solved.groups.max() + 1, size + solved.coef.size + solved.coef_ref.size - 1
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


def _review_depths(data: Compositions, design: Design) -> list[str]:
    """Score matching takes the noise of counting for spread, so it sees more of that in shallower samples."""
    if data.counts is None or data.totals is None:
        return []
    for name, rows in strata(design, data.metadata).items():
        if rows.all():
            continue
        own, others = np.median(data.totals[rows]), np.median(data.totals[~rows])
        rare = np.median(data.counts[rows if own < others else ~rows], axis=0) < FEW_COUNTS
        if max(own, others) >= UNEQUAL_DEPTH * min(own, others) and rare.any():
            return [
                f"The depth differs between levels: the samples of '{name}' have a median of {own:,.0f} "
                f"counts, and the others {others:,.0f}. That biases score matching's coefficients, though "
                f"not the folds, for the rare parts {name_some(np.array(short_labels(data.parts))[rare])}. "
                "The latent fit allows for depth."
            ]
    return []
