"""The multinomial-latent posterior, as a whole fit that checks its own quadrature."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.mode import Rival, best_mode
from pymc_rppi.bayes.latent.starts import check_init, estimates_for, starting_points
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.data import Compositions, as_compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Seed, generator
from pymc_rppi.errors import InputError, interruptible, keeping, warn
from pymc_rppi.estimators import Estimate
from pymc_rppi.formula.design import Design
from pymc_rppi.limits import DENOISED_VALUES
from pymc_rppi.parallel import one_blas_thread
from pymc_rppi.sampling.datatrees import DRAW, Variables, by_draw, labelled_tree
from pymc_rppi.sampling.doubts import doubts
from pymc_rppi.sampling.latent_state import LatentState
from pymc_rppi.sampling.loop import Run, sample_on_nodes
from pymc_rppi.sampling.predictive import latent_compositions, predicted_counts
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.subjects import subject_attributes


def sample_latent(
    data: Any,
    init: Any = "score_matching",
    *,
    denoise: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    outliers: bool = False,
    beta_ref: float | str = 0.0,
    formula: Any = None,
    prior: str = "pairwise",
    power: float = 1.0,
    **sample_kwargs: Any,
) -> xr.DataTree:
    """Sample the posterior of `latent_model`, and check its quadrature.

    Short pilot runs place and correct the nodes. After the long run, independent draws measure how far the
    quadrature has moved each posterior mean and sd. There is a warning if a mean is off by over 0.2 sd or
    an sd by over 15%, or if the chains have not converged. A warning that is raised as an error carries the
    fit as its `result`.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Counts, of at most 21 parts and 5000 samples.
    init : "score_matching", "default" or Estimate
        Where the search for the mode starts, around which the chains are then dispersed: the most probable
        of the plain estimate, the robust one and a rough guess from moments; that guess; or this estimate.
        The estimates have the fit's own formula. With `outliers` or a free `beta_ref`, all are tried,
        and a warning tells of a second mode.
    denoise : bool
        Add `u`, each sample's latent composition, to the posterior.
    random_seed : int or Generator, optional
    progressbar : bool
    outliers, beta_ref, formula, prior, power
        As for `latent_model`.
    **sample_kwargs
        `draws` (1000), `tune`, `chains` (4), `cores`, `target_accept`, `max_treedepth`,
        `discard_tuned_samples`, `nuts` and `nuts_sampler_kwargs`, as for ``pm.sample``. Unless `draws` is
        given, chains that have not converged are extended. `nuts_sampler` is "nutpie",
        which compiles no graph, or "pymc", "numpyro" or "blackjax". Only "pymc" takes
        `compile_kwargs`, `mp_ctx`, `blas_cores` and `callback`, so
        one of those makes it the default.

    Returns
    -------
    xarray.DataTree
        With the groups `posterior`, `sample_stats`, `log_likelihood`, `log_prior`, `posterior_predictive`
        (at fewer draws for a large table) and `observed_data`. The posterior has the variables of
        `latent_model` and, with `outliers`, each sample's `outlier_probability`. The attributes are listed
        in the manual; `mean_shift`, `width_error`, `r_hat`, `ess_bulk` and `divergences` say whether to
        trust the fit, and `history` has a line on each round.

    References
    ----------
    Scealy, Hingee, Kent and Wood (2024), Robust score matching for compositional data,
    doi:10.1007/s11222-024-10412-w, for the model. Geyer and Thompson (1992), Constrained Monte Carlo maximum
    likelihood for dependent data, Journal of the Royal Statistical Society B 54, for the integration.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> data = rp.example_data().select(top=1)
    >>> rp.sample_latent(data, random_seed=1, progressbar=False).attrs["mean_shift"] <= 0.2
    True
    """
    settings, rng = Settings.from_arguments(progressbar, sample_kwargs), generator(random_seed)
    data = as_compositions(data)
    model = latent_terms(data, outliers, beta_ref, formula, prior, power)
    check_init(init, data, model.power)
    if denoise:
        most = DENOISED_VALUES // (settings.chains * data.proportions.size)
        if settings.draws > most:
            raise InputError(
                f"denoise=True keeps at most {DENOISED_VALUES:,} values, which is {most:,} draws a chain of "
                "this table. Ask for fewer draws or chains, or keep fewer parts."
            )
        settings = replace(settings, most_draws=min(settings.most_draws, most))
    with interruptible(), one_blas_thread():
        fits = estimates_for(init, data, model)
        return latent_posterior(data, model, fits, settings, rng, denoise, not isinstance(init, Estimate))


def latent_posterior(
    data: Compositions,
    model: LatentTerms,
    fits: Sequence[Estimate],
    settings: Settings,
    rng: np.random.Generator,
    denoise: bool = False,
    with_moments: bool = True,
) -> xr.DataTree:
    """`sample_latent` on checked arguments, from these estimates and perhaps a guess from moments."""
    mode, root, rival = best_mode(model, starting_points(model, fits, rng, with_moments), rng)
    run = sample_on_nodes(LatentState.at_mode(data, mode, root, rng), settings, rng)
    attrs = {
        "method": "robust_latent" if model.has("outlier_share") else "latent",
        "prior": model.prior.kind,
        "beta_ref": model.beta_ref,
        "power": model.power,
        "init": mode.source,
        "mode_reached": int(mode.converged),
        "second_mode": rival.share if rival else 0.0,
        "second_mode_cause": _cause_of(rival, model, data) if rival else "",
        **run.attributes(mode.report(), rng),
    }
    if model.has("subject_sd"):
        attrs |= subject_attributes(run, cast(Design, model.design))
    design = cast(Design | None, model.design)
    tree = labelled_tree(data, design, _groups(run, denoise, rng), attrs | run.health._asdict())
    used, counts = predicted_counts(model, run.chains.z, rng)
    labels = {"chain": tree["posterior"]["chain"], "draw": used, **tree["observed_data"].coords}
    tree["posterior_predictive"] = xr.Dataset({"counts": ((*DRAW, "sample_id", "component"), counts)}, labels)
    with keeping(lambda: tree):
        for doubt in doubts(tree):
            warn(doubt)
    return tree


def _groups(run: Run, denoise: bool, rng: np.random.Generator) -> dict[str, Variables]:
    z, model, dims = run.chains.z, run.density.model, (*DRAW, "sample_id")
    log_p = np.empty((*z.shape[:2], len(model.rows.counts)))
    outlying = np.zeros(log_p.shape if model.has("outlier_share") else (*z.shape[:2], 1))
    for at in np.ndindex(z.shape[:2]):
        log_p[at], kept = run.density.pointwise(z[at])
        outlying[at] = 1 - kept[: outlying.shape[-1]]
    groups: dict[str, Variables] = {
        "log_likelihood": {"counts": (dims, log_p)},
        "log_prior": by_draw(model.terms.log_densities(z)),
    }
    for prefix, chains in (("", run.chains), ("warmup_", run.chains.warmup)):
        if chains is not None:
            A, beta = model.matrices(chains.z)
            own = {"A": A, "beta": beta, **model.derived(chains.z), **model.terms.variables(chains.z)}
            groups |= {f"{prefix}posterior": by_draw(own), f"{prefix}sample_stats": by_draw(chains.stats)}
    posterior = groups["posterior"]
    if model.has("outlier_share"):
        posterior["outlier_probability"] = dims, outlying
    if denoise:
        posterior["u"] = (*dims, "component"), latent_compositions(model, z, outlying, rng)
    return groups


def _cause_of(rival: Rival, model: LatentTerms, data: Compositions) -> str:
    if len(rival.disputed):
        return (
            f"The modes disagree on whether {len(rival.disputed)} samples are outliers: "
            f"{name_some(data.samples[i] for i in rival.disputed)}. They may be a second population: fit "
            "it apart, or add a covariate."
        )
    if model.has("alpha_ref"):
        return "The data do not say whether A or beta_ref keeps the parts small: fix beta_ref at a number."
    return "Keep fewer parts."
