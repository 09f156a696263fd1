"""Checks of the data and the arguments of the latent model."""

from numbers import Real
from typing import Any

import numpy as np

from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.bayes.priors.normal import NormalPrior
from pymc_rppi.data import Compositions, check_fittable
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import check_power
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import PRIOR_CHOICES, one_of
from pymc_rppi.estimators.robust.fit import settled_beta_ref
from pymc_rppi.formula.design import design_for
from pymc_rppi.limits import LATENT_SAMPLES, POSTERIOR_PARTS, SAMPLE_TOTAL, SUBJECT_EFFECTS


def latent_terms(
    data: Compositions, outliers: Any, beta_ref: Any, formula: Any, prior: Any, power: Any = 1.0
) -> LatentTerms:
    if not isinstance(outliers, bool | np.bool_):
        raise InputError(f"outliers must be True or False, not {outliers!r}.")
    counts, design = latent_counts(data), design_for(data, formula)
    prior = settled_prior(prior, data, power := check_power(power))
    if (
        design is not None
        and (intercepts := len(design.group_levels) * len(data.parts[:-1])) > SUBJECT_EFFECTS
    ):
        raise InputError(
            f"(1 | {design.group_name}) needs {intercepts:,} intercepts, one for each subject and part, "
            f"and the latent model takes at most {SUBJECT_EFFECTS:,}. Keep fewer parts, or use score "
            "matching, which clusters its errors by subject."
        )
    beta_ref = check_beta_ref(settled_beta_ref(beta_ref, data, design, power))
    return LatentTerms(counts, prior, bool(outliers), beta_ref, design, power=power)


def settled_prior(prior: Any, data: Compositions, power: float) -> str:
    """With "auto" decided."""
    if one_of(prior, "prior", PRIOR_CHOICES) != "auto":
        return prior
    return "normal" if NormalPrior.suits(data.proportions, power) else "pairwise"


def check_beta_ref(beta_ref: Any) -> float | str:
    if isinstance(beta_ref, Real) and not isinstance(beta_ref, bool) and -1 < float(beta_ref) < 1e9:
        return float(beta_ref)
    if not isinstance(beta_ref, str) or beta_ref != "free":
        raise InputError(f"beta_ref must be a number above -1, or 'free'; got {beta_ref!r}.")
    return beta_ref


def latent_counts(data: Compositions) -> Array:
    """The counts, or the reason that the latent model cannot take these data."""
    counts = data.require_counts("The multinomial-latent model").astype(float)
    check_size(counts)
    check_fittable(data, POSTERIOR_PARTS, uses_totals=True)
    if len(data) < len(data.parts):
        raise InputError(
            f"Too few rows: the latent model of {len(data.parts)} parts needs at least {len(data.parts)} "
            f"samples, and there are {len(data)}. Add samples, or keep fewer parts with data.select."
        )
    return counts


def check_size(counts: Array) -> None:
    n, p = counts.shape
    if p > POSTERIOR_PARTS:
        raise InputError(
            f"The multinomial-latent likelihood takes at most {POSTERIOR_PARTS} parts, and the data have "
            f"{p}. Keep a few and pool the rest with data.select(top=4) or --top 4, or use score matching, "
            "which needs no normalizer."
        )
    if n > LATENT_SAMPLES:
        raise InputError(
            f"The multinomial-latent likelihood takes at most {LATENT_SAMPLES} samples, and the data have "
            f"{n}. Fit a subset with data.take(rows), or use score matching, whose cost does not grow "
            "with them."
        )
    if counts.sum(axis=1).max() > SAMPLE_TOTAL:
        row = int(counts.sum(axis=1).argmax())
        raise InputError(
            f"Row {row} has a total above {SAMPLE_TOTAL:.0e}. Use score matching on such counts."
        )
