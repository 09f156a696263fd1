"""The generalised-Bayes posterior of score matching, as a whole fit."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from pymc_rppi.bayes.priors.wide import WidePrior
from pymc_rppi.data import as_compositions, check_fittable
from pymc_rppi.density.parameters import Seed, from_natural, generator
from pymc_rppi.errors import InputError, keeping, quietly, warn
from pymc_rppi.estimators import Estimate, robust_alr_sme
from pymc_rppi.estimators.estimate import own_weights, power_with, solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.uncertainty.calibration import (
    DEFAULT_CALIBRATION,
    check_calibration,
    score_likelihood,
)
from pymc_rppi.formula.design import Design
from pymc_rppi.limits import POSTERIOR_PARTS
from pymc_rppi.sampling.convergence import Health
from pymc_rppi.sampling.datatrees import by_draw, labelled_tree
from pymc_rppi.sampling.doubts import doubts
from pymc_rppi.sampling.generalised_draws import posterior_draws
from pymc_rppi.sampling.settings import Settings


def sample_score_matching(
    data: Any,
    c: float | str = 0.0,
    concentrated: Any = "auto",
    *,
    calibration: str | float = DEFAULT_CALIBRATION,
    random_seed: Seed = None,
    progressbar: bool = True,
    weighting: str = "auto",
    beta_ref: float | str = 0.0,
    formula: str | Design | None = None,
    power: float | None = None,
    **sample_kwargs: Any,
) -> xr.DataTree:
    """Draw independently from the generalised posterior of `ScoreMatching`, under the "wide" prior.

    That prior is nearly flat, so the posterior is the calibrated distribution about the estimate, cut at
    ``beta > -1``. Its draws of `A` may have far modes, so they describe uncertainty and are not for
    simulation.

    Parameters
    ----------
    data : Compositions, DataFrame, array or Estimate
        Counts or proportions, of at most 21 parts. An `Estimate` brings its own data, root and
        settings.
    c, concentrated, weighting, beta_ref, formula
        As for `robust_alr_sme`; 0 is the plain estimator.
    calibration : {"bootstrap", "sandwich", "lyddon"} or float
        As for `ScoreMatching`.
    random_seed : int or Generator, optional
        For the bootstrap and the draws.
    progressbar : bool
    power : {1, 0.5}, optional
        As for `ScoreMatching`.
    **sample_kwargs
        `draws` and `chains`. No sampler runs, so the other arguments of `sample_latent` change nothing, and
        `callback` and ``discard_tuned_samples=False`` are refused.

    Returns
    -------
    xarray.DataTree
        With the groups `posterior` (`A`, `beta`, `beta_ref` if it is free, any coefficients, and the prior's
        own variables), `sample_stats`, `log_prior` and `observed_data`. A loss is not a likelihood, so there
        is no `log_likelihood`. The attributes hold `method`, `c`, `weighting`, `beta_ref`, `power`, `prior`,
        `calibration`, `r_hat`, `ess_bulk`, `ess_tail` and `divergences`.

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data, Statistics and
    Computing, doi:10.1007/s11222-024-10412-w.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> tree = rp.sample_score_matching(rp.example_data(), c=0.7, random_seed=1, progressbar=False)
    >>> tree["posterior"]["beta"].dims
    ('chain', 'draw', 'part')
    """
    settings = Settings.from_arguments(progressbar, sample_kwargs)
    if "callback" in settings.others or not settings.discard_tuned_samples:
        raise InputError(
            "Score matching draws independently and runs no sampler, so it takes no callback and no "
            "discard_tuned_samples=False."
        )
    generator(random_seed)  # a bad seed is refused before any fitting
    check_calibration(calibration)
    fit = data if isinstance(data, Estimate) else None
    data = fit.data if fit else as_compositions(data)
    check_fittable(data, POSTERIOR_PARTS)
    if fit and formula is not None:
        raise InputError("An Estimate brings its own settings. Give the formula to the estimator instead.")
    power = power_with(fit, power)
    fit = fit or robust_alr_sme(
        data, c, concentrated, weighting=weighting, beta_ref=beta_ref, formula=formula, power=power
    )
    return score_matching_posterior(fit, calibration, settings, random_seed)


def score_matching_posterior(
    fit: Estimate, calibration: str | float, settings: Settings, random_seed: Seed
) -> xr.DataTree:
    """`sample_score_matching` on checked arguments."""
    data, d, design = fit.data, len(fit.beta), fit.design if isinstance(fit, RegressionEstimate) else None
    with quietly() as of_calibration:
        likelihood = score_likelihood(fit, calibration, random_seed)
    free_reference = solved_of(fit).estimator.free_reference
    prior = WidePrior.for_proportions(data.proportions, free_reference, fit.power)
    entries, shared, shape = len(prior.unit), len(prior.sds), (settings.chains, settings.draws)
    sds = np.r_[prior.sds, np.full(len(likelihood.center) - shared, np.inf)]  # flat for the coefficients
    pi = posterior_draws(likelihood, sds, slice(entries, shared), shape[0] * shape[1], generator(random_seed))
    misfit = np.median(np.sum(likelihood.residuals(pi) ** 2, axis=1))
    pi, diverging = pi.reshape(*shape, -1), np.zeros(shape, bool)
    A, beta = from_natural(pi[..., : entries + d], d)
    posterior = {"A": A, "beta": beta} | ({"beta_ref": pi[..., shared - 1] - 1} if free_reference else {})
    if design is not None:
        coef, posterior["coef_ref"] = np.split(pi[..., shared:], [-len(design.terms)], axis=-1)
        posterior["coef"] = coef.reshape(*shape, -1, d).mT
    groups = {
        "posterior": by_draw(posterior | prior.variables_at(A, beta)),
        "sample_stats": by_draw({"diverging": diverging}),
        "log_prior": by_draw(prior.log_densities(pi[..., :shared])),
    }
    if (weights := own_weights(fit)) is not None:
        groups["constant_data"] = {"rppi_weight": (("sample_id",), weights)}
    attrs = {
        "method": "robust_alr_sme" if fit.c else "alr_sme",
        "c": fit.c,
        "weighting": fit.weighting,
        "prior": "wide",
        "calibration": likelihood.calibration,
        "calibration_doubts": "\n".join(of_calibration),
        "against_the_bound": int(misfit > chdtri(len(likelihood.root), 1e-3)),
        "beta_ref": "free" if free_reference else fit.beta_ref,
        "power": fit.power,
        "independent_draws": 1,
        "mean_shift": 0.0,
        **Health(1.0, diverging.size, diverging.size, 0)._asdict(),
    }
    tree = labelled_tree(data, design, groups, attrs)
    with keeping(lambda: tree):
        for doubt in doubts(tree):
            warn(doubt)
    return tree
