"""Checks of the arguments of the latent model."""

from typing import Any

import numpy as np

from pymc_rppi.bayes.latent.counts import latent_counts
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.bayes.priors.normal import NormalPrior
from pymc_rppi.data import Compositions
from pymc_rppi.density.power import check_power
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import PRIOR_CHOICES, check_beta_ref, one_of
from pymc_rppi.formula.design import Design, design_for
from pymc_rppi.limits import SUBJECT_EFFECTS


def latent_terms(
    data: Compositions, outliers: Any, beta_ref: Any, formula: Any, prior: Any, power: Any = 1.0
) -> LatentTerms:
    if not isinstance(outliers, bool | np.bool_):
        raise InputError(f"outliers must be True or False, not {outliers!r}.")
    counts, design = latent_counts(data), design_for(data, formula)
    prior = settled_prior(prior, data, power := check_power(power), design)
    if (
        design is not None
        and (intercepts := len(design.group_levels) * len(data.parts[:-1])) > SUBJECT_EFFECTS
    ):
        raise InputError(
            f"(1 | {design.group_name}) needs {intercepts:,} intercepts, one for each subject and part, "
            f"and the latent model takes at most {SUBJECT_EFFECTS:,}. Keep fewer parts, or use score "
            "matching, which clusters its errors by subject."
        )
    beta_ref = check_beta_ref(beta_ref)
    return LatentTerms(counts, prior, bool(outliers), beta_ref, design, power=power)


def settled_prior(prior: Any, data: Compositions, power: float, design: Design | None) -> str:
    """With "auto" decided."""
    if one_of(prior, "prior", PRIOR_CHOICES) != "auto":
        return prior
    return "normal" if NormalPrior.suits(data.proportions, power, design) else "pairwise"
