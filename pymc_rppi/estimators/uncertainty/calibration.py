"""Calibrating the generalised likelihood of a score-matching fit.

The score-matching loss is quadratic, but its curvature is not the precision of its minimiser, and the robust
equation is not the gradient of any loss. So the likelihood is a Gaussian about the estimate, and a
calibration supplies its curvature.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_rppi.density.parameters import generator
from pymc_rppi.errors import ConvergenceError, InputError, warn
from pymc_rppi.estimators.arguments import number
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.goodness import QUICK_PARTS
from pymc_rppi.estimators.regression.estimate import RegressionEstimate, regression_of
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.estimators.solved import Solved
from pymc_rppi.estimators.uncertainty.bootstrap import replicate
from pymc_rppi.estimators.uncertainty.likelihood import ScoreLikelihood, bent, best_bends
from pymc_rppi.limits import BOOTSTRAP_CALIBRATION_PARTS, POSTERIOR_PARTS

DEFAULT_CALIBRATION = "bootstrap"
NAMED = ("sandwich", "bootstrap", "lyddon")
MOST_SIMULATED = 2000  # Larger tables are bootstrapped at this size, and the covariance scaled by 1 / n.
REPLICATES = 250
POOL = 20_000  # Where simulation is slow, the replicates are drawn from this many compositions.
_INSTEAD = (
    "Keep fewer parts, use a robust fit with weighting='fixed', or give calibration='sandwich', whose "
    "intervals for A are too narrow in small samples."
)
CLIPPED_TAIL = 0.025
CLIPPED_VARIANCE = 0.9125  # The variance of a standard normal that is clipped at those tails.
SLIGHT_SHRINKAGE = 1e-3  # It barely biases the interactions, and keeps the equations regular.


def score_likelihood(
    fit: Estimate, calibration: str | float = DEFAULT_CALIBRATION, random_seed: Any = None
) -> ScoreLikelihood:
    """Calibrate the score-matching loss of an ALR fit of the RPPI model, plain or robust.

    Parameters
    ----------
    fit : Estimate
    calibration : {"bootstrap", "sandwich", "lyddon"} or float
        "bootstrap" and "sandwich" give the likelihood the estimator's covariance, as found that way
        (Chandler and Bate, 2007). The bootstrap also corrects the bias and chooses each parameter's scale.
        A number is a learning rate that multiplies the loss summed over the samples, and "lyddon" is the
        rate of Lyddon, Holmes and Walker (2019).
    random_seed : int or Generator, optional
        For the bootstrap. None is a fixed seed, so that a model is the same each time it is built.

    Returns
    -------
    ScoreLikelihood
    """
    check_calibration(calibration)
    if isinstance(fit, RegressionEstimate):
        if calibration not in ("bootstrap", "sandwich"):
            raise InputError(
                f"With a formula the calibration is the sandwich, so calibration={calibration!r} "
                "cannot be used. Leave it out."
            )
        return _with_covariates(regression_of(fit))
    solved = solved_of(fit)
    estimator, solution = solved.estimator, solved.solution
    if estimator.metric.name != "alr" or estimator.model != "rppi" or estimator.beta:
        raise InputError(
            "A score-matching likelihood needs a fit of A and beta in the RPPI model, by alr_sme or "
            "robust_alr_sme."
        )
    index = np.flatnonzero(solution.identified)
    center, bend = solution.theta + estimator.offset, np.zeros(estimator.layout.size)
    if calibration == "bootstrap":
        rng = generator(0 if random_seed is None else random_seed)
        center[index], root, bend[index] = _from_replicates(solved, index, *_replicates(solved, index, rng))
    elif calibration == "sandwich":
        root = _sandwich_root(solved, index)
    else:
        root = _loss_root(solved, index)
        # Lyddon's rate gives the loss the trace of the sandwich precision.
        lyddon = calibration == "lyddon"
        root *= np.sqrt(
            np.sum(_sandwich_root(solved, index) ** 2) / np.sum(root**2) if lyddon else float(calibration)
        )
    if calibration != "bootstrap" and estimator.shrinkage > SLIGHT_SHRINKAGE:
        warn(
            f"The fit shrinks the interactions (by {estimator.shrinkage:g}), and only the bootstrap "
            "calibration allows for that. The intervals for A will be too narrow."
        )
    full, free = np.zeros((len(root), len(center))), estimator.free
    full[:, index] = root
    name = calibration if isinstance(calibration, str) else f"{calibration:g}"
    return ScoreLikelihood(center[free], full[:, free], bend[free], name)


def check_calibration(calibration: Any) -> None:
    """Refuse an unknown calibration, before any fitting."""
    if not isinstance(calibration, str):
        number(calibration, "A learning rate given as calibration", 0, strict=True)
    elif calibration not in NAMED:
        raise InputError(
            "calibration must be 'sandwich', 'bootstrap', 'lyddon' or a positive number; got "
            f"{calibration!r}."
        )


def _with_covariates(solved: SolvedRegression) -> ScoreLikelihood:
    """Normal in `A`, the log exponents and the coefficients, with the 95% intervals of the estimate.

    Those are found with almost no shrinkage, which would otherwise pass for knowledge of the interactions.
    """
    if solved.estimator.shrinkage > SLIGHT_SHRINKAGE:
        pilot = replace(solved.pilot, estimator=replace(solved.estimator, shrinkage=SLIGHT_SHRINKAGE))
        solved = SolvedRegression.at(replace(solved.problem, pilot=pilot), solved.point)
    layout, center = solved.estimator.layout, solved.in_user_units(solved.point)
    logs, bend = np.flatnonzero(layout.is_log), np.zeros(len(center))
    bend[logs] = 1e6 / np.exp(center[logs])  # so sharp a bend is the logarithm, over the bend
    center[logs] = bent(np.exp(center[logs]), bend[logs])
    sd = (
        np.linalg.norm(solved.covariance_root, axis=0)
        * stdtrit(solved.degrees_of_freedom, 0.975)
        / ndtri(0.975)
    )
    sd[logs] /= bend[logs]
    # The sandwich of a few subjects is singular. The model's own correlations fill it in, as two more would.
    known, subjects = sd > 0, solved.groups.max() + 1
    own, model = (
        x[:, known] / np.linalg.norm(x[:, known], axis=0) for x in (solved.covariance_root, solved.model_root)
    )
    root = np.zeros((known.sum(), len(center)))
    root[:, known] = _inverse_root(subjects * own.T @ own + 2 * model.T @ model, sd[known])
    free = np.r_[solved.estimator.free, layout.size : len(center)]
    return ScoreLikelihood(center[free], root[:, free], bend[free], "sandwich")


def _loss_root(solved: Solved, index: np.ndarray) -> np.ndarray:
    """A square root of the loss's Hessian `n H W H`, with the weights held at the root."""
    estimator = solved.estimator
    W = estimator.moments(solved.equations(), solved.solution.weights)[0][np.ix_(index, index)]
    scale = np.sqrt(np.abs(W.diagonal()))
    values, vectors = np.linalg.eigh(W / scale / scale[:, None])
    if values[0] < -1e-8:
        raise InputError("The count-corrected loss has no minimum here. Use calibration='sandwich'.")
    return (
        np.sqrt(len(solved.data) * np.maximum(values, 0))[:, None] * vectors.T * (scale * estimator.H[index])
    )


def _sandwich_root(solved: Solved, index: np.ndarray) -> np.ndarray:
    if len(solved.kept()) <= len(index):
        raise InputError(
            f"The sandwich covariance of {len(index)} parameters from {len(solved.kept())} samples is "
            "singular, and would claim to know some of them exactly. Use calibration='bootstrap', or keep "
            "fewer parts with data.select."
        )
    covariance = solved.covariance[np.ix_(index, index)]
    return _inverse_root(covariance, np.sqrt(covariance.diagonal()))


def _replicates(solved: Solved, index: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The estimator's median bias, and draws of its error about that, from a parametric bootstrap."""
    estimator, n, totals = solved.estimator, len(solved.data), solved.data.totals
    most = BOOTSTRAP_CALIBRATION_PARTS if estimator.c else POSTERIOR_PARTS
    if estimator.p > most and estimator.weighting != "fixed":
        raise InputError(f"The bootstrap calibration of this fit takes at most {most} parts. {_INSTEAD}")
    weights = np.ones(n) if estimator.c else solved.solution.weights
    order = np.lexsort([weights] if totals is None else [weights, totals])
    rows = order[np.linspace(0, n - 1, min(n, MOST_SIMULATED)).round().astype(int)]
    theta = solved.to_simulate("The bootstrap calibration")
    weights, totals = weights[rows] / weights[rows].sum(), None if totals is None else totals[rows]
    count = max(REPLICATES, 5 * len(index))
    pool = POOL if estimator.p > QUICK_PARTS else None

    # Shrunk refits would hide how little the data say of the interactions, and how far shrinking moved them.
    loose = replace(estimator, shrinkage=min(estimator.shrinkage, SLIGHT_SHRINKAGE))
    draws = replicate(loose, theta, weights, totals, count, rng, pool=pool)[:, index]
    if len(draws) < 2 * len(index):
        raise ConvergenceError(
            f"Only {len(draws)} of {count} bootstrap replicates could be fitted. {_INSTEAD}"
        )
    own = (
        draws
        if loose == estimator
        else replicate(estimator, theta, weights, totals, REPLICATES, rng, pool=pool)[:, index]
    )
    # The bias of a small sample falls as 1 / n. That of counts over their total does not.
    bias = (np.median(own, axis=0) - theta[index]) * (len(rows) / n if totals is None else 1)
    return bias, (draws - np.median(draws, axis=0)) * np.sqrt(len(rows) / n)


def _from_replicates(
    solved: Solved, index: np.ndarray, bias: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, root and bend of the likelihood."""
    estimate = (solved.solution.theta + solved.estimator.offset)[index]
    se = np.sqrt(solved.covariance.diagonal()[index])
    # Estimates of A have such heavy tails that a few replicates would decide a plain covariance.
    errors = np.clip(errors, *np.quantile(errors, [CLIPPED_TAIL, 1 - CLIPPED_TAIL], axis=0))
    # A parameter that hardly any replicate identifies has only the sandwich to go by.
    constant = errors.std(axis=0) <= 1e-9 * se
    errors[:, constant] = 0.0
    # The bootstrap trusts the model. Where the data vary more than the model says, the sandwich shows it.
    errors[:, ~constant] *= np.maximum(
        1, se[~constant] * np.sqrt(CLIPPED_VARIANCE) / errors[:, ~constant].std(axis=0)
    )
    draws, bend = estimate + bias + errors, np.zeros(len(index))
    skewed = ~constant & ~solved.estimator.layout.is_interaction[index]
    bend[skewed] = best_bends(draws[:, skewed])

    covariance = np.atleast_2d(np.cov(bent(draws, bend).T)) / CLIPPED_VARIANCE
    covariance[constant] = covariance[:, constant] = 0.0
    shift = bent(estimate + bias, bend) - bent(estimate, bend)
    # The bias was measured at the estimate and not at the truth, so it counts as doubt too.
    sd = np.hypot(np.where(constant, se, np.sqrt(covariance.diagonal())), shift)
    return bent(estimate, bend) - shift, _inverse_root(covariance, sd), bend


def _inverse_root(covariance: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """A square root of the precision that has the correlations of `covariance` and the scales `sd`."""
    if not (sd > 0).all():
        raise InputError("The samples vary too little to give every parameter a variance. Add samples.")
    own = np.sqrt(covariance.diagonal())
    own[own == 0] = 1.0
    correlation = covariance / own / own[:, None]
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    return vectors.T / np.sqrt(np.maximum(values, 1e-12))[:, None] / sd
