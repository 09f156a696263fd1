"""The estimators whose equations are linear: ALR, CLR and square-root score matching."""

from typing import Any

import numpy as np

from pymc_rppi.data import Compositions, align
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.power import NO_LINEAR_TERM, check_power
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import (
    by_name,
    check_rows,
    finite_array,
    fittable,
    number,
    one_of,
    reference_exponent,
)
from pymc_rppi.estimators.equations.count_corrected import LEAST_TOTAL
from pymc_rppi.estimators.equations.specification import Estimator
from pymc_rppi.estimators.estimate import Estimate
from pymc_rppi.estimators.notes import announce, review
from pymc_rppi.estimators.regression.fit import regress
from pymc_rppi.estimators.solved import Solved
from pymc_rppi.formula.design import Design, design_for
from pymc_rppi.limits import COUNT_CORRECTION_PARTS, LINEAR_PARTS


def alr_sme(
    data: Any,
    weights: Any = None,
    model: str = "rppi",
    beta: Any = None,
    beta_ref: float | str = 0.0,
    ridge: float = 0.0,
    count_correction: bool = False,
    formula: str | Design | None = None,
    power: float = 1.0,
) -> Estimate:
    """Score matching after the additive log-ratio transformation (the paper's section 4).

    The estimate is in closed form, and zeros need no treatment. It does not resist outliers: for that see
    `robust_alr_sme`.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Counts, proportions or percentages of at most 100 parts, with samples in rows and the reference last.
    weights : array of shape (n,), optional
        A weight of at least 0 for each sample. Only their ratios matter, for the standard errors too.
    model : {"rppi", "ppi", "dirichlet"}
        "rppi" estimates A and beta; "ppi" also b and beta_ref; "dirichlet" only beta and beta_ref.
    beta : array of shape (p - 1,), optional
        Hold beta at these values, and with it beta_ref.
    beta_ref : float or "free"
        The reference's exponent, where `model` does not estimate it; "free" estimates it in any model.
    ridge : float
        Shrink A and b towards 0, by multiplying their entries on the diagonal of W by `1 + ridge`. Its scale
        does not depend on how abundant the parts are: 0.001 is mild and 1 is strong.
    count_correction : bool
        Remove the bias that comes from using counts over their total as proportions. It needs counts, at
        most 20 parts, and many samples, as it adds variance.
    formula : str, optional
        Covariates from the metadata, such as "~ diagnosis + age + (1 | subject)". The result then has `coef`,
        `coef_ref` and `design`; see `effects`.
    power : {1, 0.5}
        The tilt is quadratic in this power of the shares. 1 is the paper's model. 0.5 has longer tails, and
        cannot be combined with `count_correction` or ``model="ppi"``.

    Returns
    -------
    Estimate

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data, Statistics and
    Computing, doi:10.1007/s11222-024-10412-w.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> u = rp.simulate([[-50.0]], [-0.5], size=20_000, random_seed=1)
    >>> rp.alr_sme(u).beta.round(1)
    array([-0.5])
    """
    if not isinstance(count_correction, bool | np.bool_):
        raise InputError(f"count_correction must be True or False; got {count_correction!r}.")
    data = fittable(data, COUNT_CORRECTION_PARTS if count_correction else LINEAR_PARTS)
    if (power := check_power(power)) != 1 and model == "ppi":
        raise InputError(f"{NO_LINEAR_TERM} Use model='rppi' with beta_ref='free'.")
    if count_correction:
        _refuse_power(power, "count_correction")
        small = np.flatnonzero(data.require_counts("count_correction").sum(axis=1) < LEAST_TOTAL)
        if len(small):
            raise InputError(
                f"count_correction needs a total of at least {LEAST_TOTAL} in every sample, and sample "
                f"{name_some(data.samples[i] for i in small)} has less. Leave those out, or fit without it."
            )
    settings = _settings(data, model, beta, beta_ref, ridge)
    estimator = Estimator("alr_sme", count_correction=bool(count_correction), power=power, **settings)
    design = design_for(data, formula)

    fit = fit_linear(data, estimator, weights)
    return announce(fit if design is None else regress(fit, design))


def clr_sme(
    data: Any,
    weights: Any = None,
    model: str = "rppi",
    beta: Any = None,
    beta_ref: float | str = 0.0,
    ridge: float = 0.0,
    power: float = 1.0,
) -> Estimate:
    """Score matching after the centred log-ratio transformation (the paper's appendix A.2).

    Parameters
    ----------
    data, weights, model, beta, beta_ref, ridge
        As for `alr_sme`.
    power : 1
        Another is refused.

    Returns
    -------
    Estimate

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data, Statistics and
    Computing, doi:10.1007/s11222-024-10412-w.
    """
    data = fittable(data, LINEAR_PARTS)
    _refuse_power(power, "clr_sme")
    estimator = Estimator("clr_sme", **_settings(data, model, beta, beta_ref, ridge))
    return announce(fit_linear(data, estimator, weights))


def sqrt_sme(
    data: Any,
    a_c: float = 0.01,
    boundary: str = "min",
    beta: Any = None,
    *,
    weights: Any = None,
    model: str = "rppi",
    beta_ref: float | str = 0.0,
    ridge: float = 0.0,
    power: float = 1.0,
) -> Estimate:
    """Score matching after the square-root transformation, which the paper compares with.

    Each sample has a boundary weight that vanishes if any part is zero, so samples with zeros say nothing
    of A. With zeros, give `beta`: the paper's two-step estimator takes it from `robust_alr_sme`.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        As for `alr_sme`.
    a_c : float
        The boundary weight is capped at `a_c ** 2`; above 0 and at most 1.
    boundary : {"min", "product"}
        Whether the boundary weight is the smallest part or the product of the parts.
    beta : array of shape (p - 1,), optional
        Hold beta at these values, and with it beta_ref. Standard errors treat them as known.
    weights, model, beta_ref, ridge
        As for `alr_sme`. With `beta`, `model="ppi"` estimates A and b.
    power : 1
        Another is refused.

    Returns
    -------
    Estimate

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data, Statistics and
    Computing, doi:10.1007/s11222-024-10412-w.
    """
    data = fittable(data, LINEAR_PARTS)
    _refuse_power(power, "sqrt_sme")
    estimator = Estimator(
        "sqrt_sme",
        a_c=number(a_c, "a_c", 1e-50, 1),
        boundary=one_of(boundary, "boundary", ("min", "product")),
        **_settings(data, model, beta, beta_ref, ridge),
    )
    return announce(fit_linear(data, estimator, weights))


def fit_linear(data: Compositions, estimator: Estimator, weights: Any = None) -> Estimate:
    """Fit checked data without giving any warning; they are in the estimate's notes."""
    u, weights, notes = data.proportions, _row_weights(data, weights), []
    if estimator.metric.name == "sqrt":
        inside = int(np.count_nonzero(weights * estimator.metric.boundary_weight(u.T)[0]))
        advice = "The boundary weight of sqrt_sme is zero for all others. Use alr_sme, which takes zeros."
        check_rows(inside, estimator.p, "samples in which every part is present", advice)
        if estimator.beta is None and (outside := np.count_nonzero(weights) - inside):
            notes.append(
                f"{outside:,} of {len(u):,} samples have a zero, and sqrt_sme is not consistent for beta "
                "with zeros. Pass beta=robust_alr_sme(data).beta to hold it fixed, or use alr_sme."
            )
    solution = estimator.solve(estimator.equations(u, data.counts), weights)
    return Estimate(Solved(data, estimator, solution), notes + review(data, estimator, solution))


def _refuse_power(power: Any, method: str) -> None:
    if check_power(power) != 1:
        raise InputError(
            f"{method} is only for the paper's model, with power=1. For power=0.5 use alr_sme or "
            "robust_alr_sme, without count_correction."
        )


def _settings(data: Compositions, model: str, beta: Any, beta_ref: Any, ridge: float) -> dict[str, Any]:
    p, model = len(data.parts), one_of(model, "model", ("rppi", "ppi", "dirichlet"))
    reference = reference_exponent(beta_ref)
    if beta is not None:
        if model == "dirichlet":
            raise InputError(
                "With model='dirichlet' and beta given, nothing is left to estimate. Leave beta out."
            )
        beta = by_name(beta, data.parts[:-1], "beta")
        beta = finite_array(beta, "beta", (p - 1,), "one for each part but the reference")
        if (low := np.flatnonzero(beta <= -1)).size:
            raise InputError(
                f"beta must exceed -1, and does not for {name_some(data.parts[j] for j in low)}. "
                "If it comes from a fit, use its nearest_admissible()."
            )
        beta = tuple(beta.tolist())
    elif model != "rppi" and reference["beta_ref"]:
        raise InputError(f"model={model!r} estimates beta_ref. Leave beta_ref out, or use model='rppi'.")
    return {
        "p": p,
        "model": model,
        "beta": beta,
        **reference,
        "ridge": number(ridge, "ridge", 0, 1e12),
    }


def _row_weights(data: Compositions, weights: Any) -> np.ndarray:
    n = len(data)
    if weights is None:
        return np.full(n, 1 / n)
    weights = finite_array(align(weights, data, "weights"), "weights", (n,), "one for each sample")
    if (negative := np.flatnonzero(weights < 0)).size:
        raise InputError(
            f"The weight of sample {name_some(data.samples[i] for i in negative)} is negative. Use 0 or more."
        )
    check_rows(int(np.count_nonzero(weights)), len(data.parts), "rows with a positive weight")
    weights /= weights.max()
    if (absent := np.flatnonzero(weights @ data.proportions == 0)).size:
        raise InputError(
            f"Part {name_some(data.parts[j] for j in absent)} is never present in a sample with a positive "
            "weight. Pool it with data.select, or change the weights."
        )
    return weights / weights.sum()
