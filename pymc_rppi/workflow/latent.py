"""The multinomial-latent posterior, as a whole fit that checks its own quadrature."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_rppi.bayes.accuracy import LARGEST_PARETO_K, TOLERANCE, QuadratureCheck, measure
from pymc_rppi.bayes.placement import MAX_PARTS, Observations, choose_size, place, work
from pymc_rppi.bayes.prior_space import Prior
from pymc_rppi.bayes.quadrature import Quadrature
from pymc_rppi.bayes.target import Likelihood, Target
from pymc_rppi.data import Compositions, as_compositions, check_fittable
from pymc_rppi.density.mixture import Cover, draw_latents
from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.errors import InputError, warn
from pymc_rppi.parallel import map_jobs
from pymc_rppi.workflow.convergence import Health, run_until_sound
from pymc_rppi.workflow.sampler import Chains, Settings, Start, run_nutpie, run_pymc
from pymc_rppi.workflow.starts import check_init, choose_start
from pymc_rppi.workflow.trees import DRAW, Variables, build_tree, health_of

TESTED_PARTS, TESTED_SAMPLES = 10, 1000
# Chains run on coarse nodes and are then reweighted, which is cheaper than running them on fine ones.
_COARSE_AIM, _MOST_TO_REWEIGHT = 0.25, 0.7
_COARSE_BUDGET, _FINE_BUDGET = 1.3e6, 2.5e7  # nanoseconds a gradient
_ROUNDS = 3


def sample_latent(
    data: Any,
    init: Any = "score_matching",
    *,
    denoise: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> xr.DataTree:
    """Sample the posterior of `RPPIMultinomial` under `default_priors`, and check its quadrature.

    The draws are scored again on two independent, finer node sets. If the error of the total log likelihood
    has an sd above 0.1, they are resampled by Pareto-smoothed importance weights or, if that cannot be
    trusted, sampled again on finer nodes. A warning says when that, or convergence, is not reached.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Counts, of at most 15 parts and 5000 samples. Beyond 10 parts or 1000 samples there is a warning.
    init : "score_matching", "default" or Estimate
        The chains are dispersed around the plain or robust estimate, whichever has the higher posterior
        density; around the centre of the prior; or around the given estimate.
    denoise : bool
        Add `u`, each sample's latent composition, to the posterior.
    random_seed : int or Generator, optional
    progressbar : bool
    **sample_kwargs
        `draws` (1000), `tune` (500), `chains` (4), `cores`, `target_accept` and `discard_tuned_samples`, as for
        ``pm.sample``. Chains that diverge or mix poorly are run again with safer values for those not given.
        `nuts_sampler` is "nutpie" on fused kernels by default; "pymc" and "numpyro" go through ``pm.sample``,
        and take its `nuts`, `nuts_sampler_kwargs`, `compile_kwargs`, `mp_ctx`, `blas_cores` and `callback`.

    Returns
    -------
    xarray.DataTree
        With the groups `posterior` (`A`, `beta` and the prior's own variables), `sample_stats`,
        `log_likelihood`, `log_prior`, `posterior_predictive` and `observed_data`. The attributes hold
        `quadrature_error` (of the draws returned), `quadrature_error_sampled` (before any reweighting),
        `quadrature_pareto_k`, `reweighted`, `nodes`, `init`, `r_hat`, `ess_bulk`, `ess_tail` and `divergences`.
        `sample_stats` describes the chains before any reweighting.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> tree = rp.sample_latent(rp.example_data().select(top=1), random_seed=1, progressbar=False)
    >>> tree.attrs["quadrature_error"] <= 0.1
    True
    """
    settings, rng = Settings.from_arguments(progressbar, sample_kwargs), generator(random_seed)
    data = as_compositions(data)
    counts = latent_counts(data)
    check_init(init, data)
    if len(data.parts) > TESTED_PARTS or len(data) > TESTED_SAMPLES:
        warn(
            f"The latent fit is known to hold up to {TESTED_PARTS} parts and {TESTED_SAMPLES} samples, and the data have "
            f"{len(data.parts)} and {len(data)}. It may be slow, and miss its accuracy; it will say if it does."
        )
    prior = Prior.for_proportions(data.proportions)
    cover, _, whitening, plausible = place(counts, rng)
    size = choose_size(counts, cover, plausible, _COARSE_AIM, _COARSE_BUDGET, rng)
    for attempt in range(_ROUNDS):
        coarse = counts.likelihood(cover, size, rng)
        target = Target.of_counts(prior, coarse)
        if not attempt:
            start, variance, init_name = choose_start(init, data, target)
        build = partial(_build, data, cover, size, coarse)
        run = partial(_run, target, build, start, variance, whitening, rng)
        retries = 2 if work(coarse) < _COARSE_BUDGET / 3 else 1
        chains = run_until_sound(run, partial(health_of, prior), settings, retries)
        some = chains.z.reshape(-1, chains.z.shape[-1])[rng.permutation(chains.z[..., 0].size)[:64]]
        cover = cover.around(prior.parameters(some), rng)
        check, pointwise = _check(counts, cover, size, coarse, prior.natural(chains.z), settings, rng)
        correctable = check.error <= _MOST_TO_REWEIGHT and check.pareto_k < LARGEST_PARETO_K
        if check.error <= TOLERANCE or correctable or work(coarse) > 2 * _COARSE_BUDGET:
            break
        size *= 2

    reweighted = check.error > TOLERANCE and check.pareto_k < LARGEST_PARETO_K
    if reweighted:
        picks = _resample(check.log_weights, rng)[..., None]
        chains = chains._replace(z=np.take_along_axis(chains.z, picks, axis=1))
        pointwise = np.take_along_axis(pointwise, picks, axis=1)
    error = check.reference_error if reweighted else check.error
    attrs = {
        "method": "latent",
        "init": init_name,
        "nodes": len(coarse.mixture.nodes.offset),
        "quadrature_error": error,
        "quadrature_error_sampled": check.error,
        "quadrature_pareto_k": check.pareto_k,
        "reweighted": int(reweighted),
    }
    extra = _predict(data, prior, chains, coarse, denoise, rng)
    extra["log_likelihood"] = {"counts": ((*DRAW, "sample_id"), pointwise)}
    tree = build_tree(data, prior, chains, attrs, extra)
    Health.stored_in(tree).warn_if_poor("the latent posterior")
    if error > TOLERANCE:
        warn(
            f"The quadrature error of the latent posterior has an sd of {error:.2f}, above {TOLERANCE}, so its means "
            "may be off by up to that many sds. Keep fewer parts or samples."
        )
    return tree


def latent_counts(data: Compositions) -> Observations:
    """The counts, or the reason that the latent model cannot take these data."""
    counts = Observations(data.require_counts("The multinomial-latent model").astype(float), True)
    check_fittable(data, MAX_PARTS)
    counts.check_limits()
    if len(data) < len(data.parts):
        raise InputError(
            f"Too few rows: the latent model of {len(data.parts)} parts needs at least {len(data.parts)} samples, and "
            f"there are {len(data)}. Add samples, or keep fewer parts with data.select."
        )
    return counts


def _build(data: Compositions, cover: Cover, size: int, coarse: Likelihood) -> None:
    from pymc_rppi.bayes.multinomial import RPPIMultinomial
    from pymc_rppi.bayes.priors import default_priors

    quadrature = Quadrature._holding(cover, size, data.counts, coarse.mixture)
    RPPIMultinomial("counts", *default_priors(data), observed=data, quadrature=quadrature)


def _run(
    target: Target, build: Any, start: Start, variance: Array, whitening: Array, rng: np.random.Generator, settings: Settings
) -> Chains:
    seed = int(rng.integers(2**31))
    if settings.nuts_sampler == "nutpie":
        return run_nutpie(target, start, whitening, settings, seed)
    return run_pymc(build, target.prior, start, variance, settings, seed)


def _check(
    counts: Observations, cover: Cover, size: int, coarse: Likelihood, pi: Array, settings: Settings, rng: np.random.Generator
) -> tuple[QuadratureCheck, Array]:
    """The check of draws (chain, draw, q), and their pointwise log likelihood on the finer nodes."""
    flat, size = pi.reshape(-1, pi.shape[-1]), max(4 * size, 2**14)
    some = flat[:: max(1, len(flat) // 100)]
    with ThreadPoolExecutor(min(2, settings.cores)) as threads:  # the kernels release the interpreter lock
        while True:
            finer = list(threads.map(partial(counts.likelihood, cover, size), rng.spawn(2)))
            first, second = threads.map(lambda likelihood: likelihood.total(some), finer)
            if (first - second).std() / 2 <= 0.75 * TOLERANCE or 2 * work(finer[0]) > _FINE_BUDGET:
                break
            size *= 2

        def score(block: Array) -> list[Array]:
            return list(threads.map(lambda likelihood: likelihood.evaluate(block)[0], [*finer, coarse]))

        blocks = np.array_split(flat, -(-len(flat) // 200))
        scores = map_jobs(score, blocks, 1, settings.progressbar, "Checking the quadrature")
    first, second, used = (np.concatenate(each).reshape(*pi.shape[:2], -1) for each in zip(*scores, strict=True))
    return measure(used.sum(axis=-1), first.sum(axis=-1), second.sum(axis=-1)), (first + second) / 2


def _resample(log_weights: Array, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling within each chain. It keeps the order, so R-hat and ESS see what it costs."""
    draws = log_weights.shape[1]
    edges = np.cumsum(softmax(log_weights, axis=1), axis=1)[:, :-1]
    return np.array([np.searchsorted(chain, (np.arange(draws) + rng.random()) / draws) for chain in edges])


def _predict(
    data: Compositions, prior: Prior, chains: Chains, coarse: Likelihood, denoise: bool, rng: np.random.Generator
) -> dict[str, Variables]:
    """New counts at each sample's own total and, on request, each sample's composition."""
    totals, nodes = data.totals, np.exp(coarse.mixture.nodes.log_u)
    shape, dims = (*chains.z.shape[:2], *data.proportions.shape), (*DRAW, "sample_id", "component")
    counts, latents = np.empty(shape, np.int32), np.empty(shape if denoise else 0)
    pi = prior.natural(chains.z)
    for at in np.ndindex(shape[:2]):
        log_terms = coarse.log_terms(pi[at])
        edges = np.cumsum(np.exp(np.maximum(log_terms - log_terms.max(), -700)))
        counts[at] = rng.multinomial(totals, nodes[np.searchsorted(edges[:-1], rng.random(len(data)) * edges[-1])])
        if denoise:
            latents[at] = draw_latents(coarse.mixture, log_terms, rng)
    return {"posterior_predictive": {"counts": (dims, counts)}, "posterior": {"u": (dims, latents)} if denoise else {}}
