"""The multinomial-latent model, in PyMC."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.bayes.multinomial import RPPIMultinomial
from pymc_rppi.bayes.priors.default import add_prior, add_terms, current_model
from pymc_rppi.bayes.tensors import Tensor, floats
from pymc_rppi.data import Compositions, as_compositions
from pymc_rppi.data.labels import distinct
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.link import exponents
from pymc_rppi.integration.protocol import Integrator


def latent_model(
    data: Any,
    outliers: bool = False,
    beta_ref: float | str = 0.0,
    formula: Any = None,
    prior: str = "pairwise",
    power: float = 1.0,
) -> pm.Model:
    """The model that `sample_latent` fits, to inspect, extend or sample in your own way.

    Its nodes follow a quick fit to the data, so sample it with `sample`, or run `check_quadrature`
    after ``pm.sample``.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Counts, of at most 21 parts and 5000 samples.
    outliers : bool
        Let each sample be an outlier, whose composition is Dirichlet(1/2, ..., 1/2). `outlier_share`, the
        chance of that, has a Beta(1, 19) prior.
    beta_ref : float or "free"
        The reference's exponent. Free, ``beta_ref + 1`` is log-normal (median 1, sd 1.5), and the model
        contains the Dirichlet-multinomial.
    formula : str, optional
        Covariates from the metadata, such as ``"~ diagnosis + age + (1 | subject)"``. They multiply
        ``beta + 1`` by ``exp(x @ coef + subject_effect)``, and ``beta_ref + 1`` by ``exp(x @ coef_ref)``,
        with x centred. A coefficient is standard normal for a level, or for one sd of a number. Each part's
        `subject_sd` is log-normal, with a median of 0.4.
    prior : {"pairwise", "normal", "auto"}
        The `kind` of `default_priors`. "auto" is "normal" for a few common parts with enough samples for the
        parameters and the coefficients, and no subjects. Otherwise it is "pairwise".
    power : {1, 0.5}
        The tilt is quadratic in this power of the shares. 1 is the paper's model, and 0.5 has longer tails.

    Returns
    -------
    pm.Model
        Its observed variable is "counts". It has `A`, `beta` and, where they apply, `beta_ref`,
        `outlier_share`, `coef`, `coef_ref`, `subject_sd` and `subject_effect`.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> [rv.name for rv in rp.latent_model(rp.example_data(), outliers=True).free_RVs]
    ['A_scale', 'A_pair', 'concentration', 'outlier_share']
    """
    data = as_compositions(data)
    terms = latent_terms(data, outliers, beta_ref, formula, prior, power)
    with pm.Model(model=None) as model:
        add_latent_model(data, terms)
    return model


def add_latent_model(data: Compositions, terms: LatentTerms, nodes: Integrator | None = None) -> None:
    """Fill the current model."""
    model = current_model("latent_model")
    design = terms.design
    model.add_coords({"sample_id": distinct(data.samples), "component": data.parts})
    A, beta = add_prior(terms.prior, data.parts)
    if isinstance(design, Design):
        model.add_coord("term", design.terms)
        if design.groups is not None:
            model.add_coord("subject", design.group_levels)
    free = add_terms(term for name, term in terms.terms.by_name.items() if name not in model.named_vars)
    beta_ref = pm.Deterministic("beta_ref", free["alpha_ref"] - 1) if "alpha_ref" in free else terms.beta_ref
    if isinstance(design, Design):
        beta, beta_ref = _by_sample(beta, floats(beta_ref), design, free)
    counts = RPPIMultinomial(
        "counts",
        A,
        beta,
        beta_ref=beta_ref,
        outlier_share=free.get("outlier_share"),
        observed=data,
        quadrature=nodes,
        power=terms.power,
        dims=("sample_id", "component"),
    )
    if isinstance(design, Design):
        held = "beta_ref" if "alpha_ref" in free else terms.beta_ref
        counts.tag.rppi_likelihood = counts.tag.rppi_likelihood._replace(
            design=design, beta="beta", beta_ref=held, coef="coef", coef_ref="coef_ref"
        )


def _by_sample(
    beta: Tensor, beta_ref: Tensor, design: Design, free: dict[str, Tensor]
) -> tuple[Tensor, Tensor]:
    to_user_units, centred = floats(design.to_user_units), floats(design.matrix - design.centre)
    coef = pm.Deterministic("coef", free["coef_standardised"] @ to_user_units.T, dims=("part", "term"))
    coef_ref = pm.Deterministic("coef_ref", to_user_units @ free["coef_ref_standardised"], dims="term")
    for name in ("coef_standardised", "coef_ref_standardised"):
        free[name].tag.rppi_design = design
    log_alpha = pt.log1p(beta)
    if design.groups is not None:
        effects = free["subject_sd"][:, None] * free["subject_standardised"]
        log_alpha += pm.Deterministic("subject_effect", effects, dims=("part", "subject")).T[design.groups]
    alpha_ref = exponents(pt.log1p(beta_ref), centred, coef_ref[:, None], pt)[:, 0]
    return exponents(log_alpha, centred, coef.T, pt) - 1, alpha_ref - 1
