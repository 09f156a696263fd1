"""The multinomial-latent model, in PyMC."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.bayes.multinomial import RPPIMultinomial
from pymc_rppi.bayes.part_order import tag_parts
from pymc_rppi.bayes.priors.default import add_bounded_prior, add_terms, current_model
from pymc_rppi.bayes.tensors import floats
from pymc_rppi.data import Compositions, as_compositions
from pymc_rppi.data.design import Design
from pymc_rppi.data.labels import distinct
from pymc_rppi.data.link import exponents
from pymc_rppi.integration.protocol import Integrator


def latent_model(
    data: Any,
    outliers: bool = False,
    beta_ref: float | str = 0.0,
    formula: Any = None,
    prior: str = "pairwise",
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
        The reference's exponent. Free, it has the prior of the other exponents, and the model contains the
        Dirichlet-multinomial.
    formula : str, optional
        Covariates from the metadata, such as ``"~ diagnosis + age"``. They multiply ``beta + 1`` by
        ``exp(x @ coef)``, with x centred. `coef` is standard normal for a level, or for one sd of a number.
    prior : {"pairwise", "bounded"}
        The `kind` of `default_priors`.

    Returns
    -------
    pm.Model
        Its observed variable is "counts". It has `A`, `beta` and, where they apply, `beta_ref`,
        `outlier_share` and `coef`.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> [rv.name for rv in rp.latent_model(rp.example_data(), outliers=True).free_RVs]
    ['A_scale', 'A_pair', 'alpha', 'outlier_share']
    """
    data = as_compositions(data)
    terms = latent_terms(data, outliers, beta_ref, formula, prior)
    with pm.Model(model=None) as model:
        add_latent_model(data, terms)
    return model


def add_latent_model(data: Compositions, terms: LatentTerms, nodes: Integrator | None = None) -> None:
    """Fill the current model."""
    model = current_model("latent_model")
    design = terms.design
    model.add_coords({"sample_id": distinct(data.samples), "component": data.parts})
    A, beta = add_bounded_prior(terms.prior, data.parts[:-1])
    tag_parts([A, beta], data.parts)
    if isinstance(design, Design):
        model.add_coord("term", design.terms)
    free = add_terms(term for name, term in terms.terms.by_name.items() if name not in model.named_vars)
    beta_ref = pm.Deterministic("beta_ref", free["alpha_ref"] - 1) if "alpha_ref" in free else terms.beta_ref
    if isinstance(design, Design):
        coef = floats(design.to_user_units) @ free["coef_standardised"]
        coef = pm.Deterministic("coef", coef, dims=("term", "part"))
        beta = exponents(pt.log1p(beta), floats(design.matrix - design.centre), coef, pt) - 1
    RPPIMultinomial(
        "counts",
        A,
        beta,
        beta_ref=beta_ref,
        outlier_share=free.get("outlier_share"),
        observed=data,
        quadrature=nodes,
        dims=("sample_id", "component"),
    )
