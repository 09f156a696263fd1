"""The robust ALR score-matching estimator."""

from typing import Any

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.density.power import check_power
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import (
    fittable,
    number,
    one_of,
    reference_exponent,
)
from pymc_rppi.estimators.equations.specification import Estimator
from pymc_rppi.estimators.estimate import Estimate
from pymc_rppi.estimators.linear import fit_linear
from pymc_rppi.estimators.notes import announce, with_note
from pymc_rppi.estimators.regression.fit import regress
from pymc_rppi.estimators.robust.choice import DEFAULT_C, fit_either, fit_fixed, fit_windham
from pymc_rppi.estimators.robust.concentrated import concentrated_parts
from pymc_rppi.estimators.robust.windham import MAX_C, check_start
from pymc_rppi.formula.design import Design, design_for
from pymc_rppi.limits import ROBUST_PARTS, TUNING_PARTS


def robust_alr_sme(
    data: Any,
    c: float | str = DEFAULT_C,
    concentrated: Any = "auto",
    start: Any = None,
    *,
    weighting: str = "auto",
    beta_ref: float | str = 0.0,
    formula: str | Design | None = None,
    power: float = 1.0,
) -> Estimate:
    """Score matching that resists outliers, with the paper's weights (its section 5) or with fixed ones.

    In the paper, sample `i` has the weight `exp(c u_K' A_KK u_K)`, where K are the concentrated parts. That
    equation has many roots, which differ in the samples that they treat as outliers. Without a start several
    are found, and among those that fit the bulk about as well as the best, the one that downweights least is
    chosen.

    Fixed weights depend on the quantiles of all the parts and not on `A`, so they need no search. The
    interactions are shrunk by an amount that cross-validation chooses, and every `beta` is at least -0.98.
    Neither fit uses random numbers, or depends on the order of the rows.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        As for `alr_sme`, with at most 50 parts, or 25 with `c="auto"`.
    c : float or "auto"
        How strongly to downweight; 0 gives `alr_sme`. "auto" takes the recommendation of `tune_c` for the
        paper's weights, and 0.7 for fixed ones.
    concentrated : list of str, int or "auto"
        The parts that are concentrated near zero: their names, or a number k for the first k. The paper's
        weights resist outliers only in these parts. "auto" takes those below 5% in 80% of the samples.
    start : Estimate or (A, beta), optional
        Return the root that the paper's iteration reaches from here, without a search.
    weighting : {"auto", "windham", "fixed"}
        "windham" is the paper's weights. "auto" takes them if `concentrated` or `start` is given, or if they
        work. It takes fixed weights if no part is concentrated, if there are under two samples for each
        parameter, or if there is no root with every `beta` above -1 that keeps 80% of the samples and an
        effective half of them.
    beta_ref : float or "free"
        The reference's exponent; "free" estimates it.
    formula : str, optional
        Covariates from the metadata, such as "~ diagnosis + age + (1 | subject)". The result then has `coef`,
        `coef_ref` and `design`; see `effects`. With a formula, "auto" takes fixed weights.
    power : {1, 0.5}
        As for `alr_sme`.

    Returns
    -------
    Estimate
        `weighting` and `weighting_reason` say which weights ran and why, `outliers` lists the samples that it
        drops, and `roots` the solutions that were found.

    Raises
    ------
    ConvergenceError
        If the paper's weights were asked for, and from every start they collapse or do not settle.

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data, Statistics and
    Computing 34, doi:10.1007/s11222-024-10412-w.

    Windham (1995), Robustifying model fitting, Journal of the Royal Statistical Society B 57.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> fit = rp.robust_alr_sme(rp.example_data())
    >>> fit.weighting, fit.admissible, len(fit.outliers) > 0
    ('windham', True, True)
    """
    data = fittable(data, TUNING_PARTS if isinstance(c, str) else ROBUST_PARTS)
    base, value, theta, weighting = check_robust_arguments(
        data, c, concentrated, start, weighting, beta_ref, power
    )
    design = design_for(data, formula)
    if value == 0:
        fit = fit_linear(data, base)
    elif weighting == "fixed":
        fit = fit_fixed(data, base, value, "Fixed weights were asked for.")
    elif weighting == "windham":
        fit = fit_windham(data, base, value, theta, "The paper's weights were asked for.")
    elif design is None:
        fit = fit_either(data, base, value)
    else:
        reason = "The paper's weights ignore the covariates, and could take a whole group for outliers."
        fit = fit_fixed(data, base, value, reason)
    fit = fit if design is None else regress(fit, design)
    if value != 0 and not fit.c:
        fit = with_note(
            fit,
            f"{fit.weighting_reason} So the fit is unweighted (c = 0) and does not resist outliers. Use "
            "weighting='fixed', or name other parts in concentrated.",
        )
    return announce(fit)


def check_robust_arguments(
    data: Compositions, c: Any, concentrated: Any, start: Any, weighting: Any, beta_ref: Any, power: Any
) -> tuple[Estimator, float | None, np.ndarray | None, str]:
    """Refuse bad arguments without fitting.

    Returns the unweighted estimator, `c` or None for "auto", the start, and the weighting that they imply.
    """
    if isinstance(c, str) and c != "auto":
        raise InputError(f"c must be a number of at least 0, or 'auto'; got {c!r}.")
    value = None if isinstance(c, str) else number(c, "c", 0, MAX_C)
    one_of(weighting, "weighting", ("auto", "windham", "fixed"))
    power = check_power(power)
    positions, theta = concentrated_parts(data, concentrated), check_start(start, data, power)
    base = Estimator(
        "robust_alr_sme", len(data.parts), concentrated=positions, power=power, **reference_exponent(beta_ref)
    )
    given = start is not None or not (isinstance(concentrated, str) and concentrated == "auto")
    if given and weighting == "fixed":
        raise InputError(
            "Fixed weights use all the parts and need no start. Leave out concentrated and start, or use "
            "weighting='windham'."
        )
    return base, value, theta, "windham" if given else weighting
