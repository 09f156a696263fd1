"""The generalised-Bayes posterior of score matching, as a whole fit."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from pymc_rppi.bayes.priors.wide import WidePosterior, WidePrior
from pymc_rppi.data import as_compositions, check_fittable
from pymc_rppi.density.parameters import Array, Seed, generator, natural
from pymc_rppi.errors import InputError, keeping, warn
from pymc_rppi.estimators import Estimate, robust_alr_sme
from pymc_rppi.estimators.arguments import UNSET_BETA_REF
from pymc_rppi.estimators.estimate import power_with, solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.uncertainty.calibration import (
    DEFAULT_CALIBRATION,
    check_calibration,
    score_likelihood,
)
from pymc_rppi.formula.design import Design
from pymc_rppi.limits import POSTERIOR_PARTS
from pymc_rppi.sampling.convergence import Health, run_until_converged
from pymc_rppi.sampling.datatrees import build_tree
from pymc_rppi.sampling.doubts import doubts
from pymc_rppi.sampling.generalised_regression import refuse_sampler_output, sample_regression
from pymc_rppi.sampling.sampler import Chains, run_nutpie, run_pymc
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.titles import TITLES

_TUNE = 100  # nutpie's coordinates are whitened already


def sample_score_matching(
    data: Any,
    c: float | str = 0.0,
    concentrated: Any = "auto",
    *,
    calibration: str | float = DEFAULT_CALIBRATION,
    random_seed: Seed = None,
    progressbar: bool = True,
    weighting: str = "auto",
    beta_ref: float | str = UNSET_BETA_REF,
    formula: str | Design | None = None,
    power: float | None = None,
    **sample_kwargs: Any,
) -> xr.DataTree:
    """Sample the generalised posterior of `ScoreMatching` under ``default_priors(kind="wide")``.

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
        For the bootstrap and the sampler.
    progressbar : bool
    power : {1, 0.5}, optional
        As for `ScoreMatching`.
    **sample_kwargs
        As for `sample_latent`.

    Returns
    -------
    xarray.DataTree
        With the groups `posterior` (`A`, `beta`, `beta_ref` if it is free, and the prior's own variables),
        `sample_stats`, `log_prior` and `observed_data`. A loss is not a likelihood, so there is no
        `log_likelihood`. The attributes hold `method`, `c`, `weighting`, `beta_ref`, `power`, `prior`,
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
    if isinstance(fit, RegressionEstimate):
        refuse_sampler_output(settings)
    return score_matching_posterior(fit, calibration, settings, random_seed)


def score_matching_posterior(
    fit: Estimate, calibration: str | float, settings: Settings, random_seed: Seed
) -> xr.DataTree:
    """`sample_score_matching` on checked arguments."""
    data, rng = fit.data, generator(random_seed)
    if isinstance(fit, RegressionEstimate):
        return sample_regression(fit, calibration, settings, rng)
    likelihood = score_likelihood(fit, calibration, random_seed)
    free_reference = solved_of(fit).estimator.free_reference
    prior = WidePrior.for_proportions(data.proportions, free_reference, fit.power)
    target = WidePosterior(prior, likelihood)
    mode, whitening = target.laplace()

    def build() -> None:
        import pymc as pm

        from pymc_rppi.bayes.priors.default import default_priors
        from pymc_rppi.bayes.score_matching import add_likelihood

        A, beta = default_priors(data, kind="wide", power=fit.power)
        reference = (
            pm.TruncatedNormal("beta_ref", -1, prior.reference_sd, lower=-1) if free_reference else None
        )
        add_likelihood("loss", likelihood, A, beta, reference)

    def run(before: Chains | None, settings: Settings) -> Chains:
        starts = first if before is None else before.z[:, -1]
        seed = int(rng.integers(2**31))
        if settings.nuts_sampler != "nutpie":
            variance = target.points(mode + rng.standard_normal((200, len(mode))) @ whitening.T).var(axis=0)
            return run_pymc(build, prior, starts, variance, settings, seed)
        # A gradient takes microseconds, so threads would only queue for the interpreter.
        settings = settings.with_defaults(tune=_TUNE, cores=1)
        chains = run_nutpie(target, target.inputs(starts), whitening, settings, seed)
        warmup = chains.warmup and chains.warmup._replace(z=target.points(chains.warmup.z))
        return Chains(target.points(chains.z), chains.stats, warmup)

    def quantities(chains: Chains) -> Array:
        return np.concatenate([natural(*prior.matrices(chains.z)), chains.z], axis=-1)

    def judge(chains: Chains) -> Health:
        return Health.of_chains(quantities(chains), chains)

    first = target.points(mode + rng.uniform(-2, 2, (settings.chains, len(mode))) @ whitening.T)
    chains, health, _ = run_until_converged(run, judge, settings)
    attrs = {
        "method": "robust_alr_sme" if fit.c else "alr_sme",
        "c": fit.c,
        "weighting": fit.weighting,
        "prior": "wide",
        "calibration": likelihood.calibration,
        "beta_ref": "free" if free_reference else fit.beta_ref,
        "power": fit.power,
    }
    tree = build_tree(data, prior, chains, health.with_tail(quantities(chains)), attrs, {})
    method = str(attrs["method"])
    subject = f"the {TITLES[method]} posterior"
    misfit = (likelihood.residuals(prior.natural(chains.z)) ** 2).sum(axis=-1)
    with keeping(lambda: tree):
        for doubt in doubts(method, tree):
            warn(doubt)
        if np.median(misfit) > chdtri(len(likelihood.root), 1e-3):
            warn(
                f"The prior all but rules out the estimate behind {subject}, most likely because it has "
                "beta <= -1. That posterior is pressed against the bound, and may be far too narrow. Look at "
                "fit.summary(), and try a robust fit, another reference or fewer parts."
            )
    return tree
