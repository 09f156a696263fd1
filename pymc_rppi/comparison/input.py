"""Refusing data and arguments that no fit of a comparison could use. It is quick, and loads no sampler."""

from pymc_rppi.answers.parameters import parameter_names
from pymc_rppi.bayes.latent.counts import latent_counts
from pymc_rppi.comparison.methods import Arguments
from pymc_rppi.data import Compositions
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import PRIOR_CHOICES, one_of
from pymc_rppi.formula.contrasts import check_contrasts
from pymc_rppi.formula.design import Design, design_for


def check_input(
    data: Compositions, arguments: Arguments, formula: str | None, contrasts: str, prior: str
) -> tuple[Arguments, Design | None]:
    design = design_for(data, formula)
    check_contrasts(design, contrasts)
    one_of(prior, "prior", PRIOR_CHOICES)
    try:
        latent_counts(data)
        _check_rows(data, arguments.beta_ref == "free")
    except InputError as error:
        if design is None:
            raise
        raise InputError(
            f"{error} The folds need no fit: rp.effects(data, formula=...) and pymc-rppi fit give them."
        ) from None
    return arguments.checked(data), design


def _check_rows(data: Compositions, free_reference: bool) -> None:
    def parameters(parts: int) -> int:
        return len(parameter_names(data.parts[:parts], free_reference))

    n, p = data.proportions.shape
    if n <= parameters(p):
        most = max((k - 1 for k in range(2, p) if parameters(k) < n), default=0)
        raise InputError(
            f"Too few rows: {p} parts have {parameters(p)} parameters, and there are {n} samples. The "
            "score-matching posteriors need more samples than parameters. "
            + (f"Keep at most {most} parts: data.select(top={most}), or --top {most}." if most else "")
        )
