"""The long steps of a comparison. Each adds to the results, and none that fails stops the others."""

import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rppi._version import __version__
from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.comparison.choice import choose_model, models_to_try
from pymc_rppi.comparison.failures import Outcome
from pymc_rppi.comparison.methods import ESTIMATORS, METHODS, ROBUST, Arguments
from pymc_rppi.comparison.results import CHOICE, PATH, SCORES, Results
from pymc_rppi.comparison.scores import pointwise_scores
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Seed, generator
from pymc_rppi.errors import ConvergenceError, InputError, interruptible, quietly
from pymc_rppi.estimators import tune_c
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.uncertainty.calibration import check_calibration
from pymc_rppi.formula.design import Design
from pymc_rppi.parallel import one_blas_thread, progress
from pymc_rppi.sampling.generalised import score_matching_posterior
from pymc_rppi.sampling.latent import latent_posterior
from pymc_rppi.sampling.sampler import load_nutpie
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.titles import TITLES
from pymc_rppi.threads import side_by_side

FIRST_DRAWS = 400  # of each latent chain, which is then extended until it has converged
INTERRUPTED = "The run was interrupted."


def new_results(
    data: Compositions,
    design: Design | None,
    arguments: Arguments,
    random_seed: Seed,
    contrasts: str,
    prior: str,
) -> Results:
    """With no fits yet, from what `check_input` has passed."""
    versions = {"pymc-rppi": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("pymc", "nutpie", "numpy")}
    seed = int(generator(random_seed).integers(2**31))
    return Results(data, design, arguments, seed, contrasts, prior, versions)


def fit(
    results: Results,
    calibration: str | float,
    progressbar: bool,
    sample_kwargs: dict[str, Any],
    keep: Callable[[], None] = lambda: None,
) -> None:
    """Choose the model, estimate, and then sample. `keep` is called as each latent posterior is finished."""
    settings = Settings.from_arguments(progressbar, sample_kwargs)
    check_calibration(calibration)
    log, models, results.cores = results.log, models_to_try(results), settings.cores
    results.arguments = models[0]
    for method in METHODS:  # so that a result that is saved on the way names what it lacks
        log.missing[f"{method} posterior"] = INTERRUPTED
    with interruptible(), one_blas_thread():
        if len(models) > 1:
            results.once(CHOICE, partial(choose_model, results, models, settings.progressbar))
        for method in ESTIMATORS:
            outcome = Outcome.of(partial(results.arguments.estimate, method, results.data, results.design))
            if outcome.value is None:
                log.missing[f"{method} posterior"] = "It is built on the estimate."
            else:
                results.estimates[method] = outcome.value
            log.pass_on(f"{method} estimate", outcome)
        _sample_all(results, calibration, settings, keep)
    if not results.fits and results.folds() is None:
        raise ConvergenceError(f"No method could fit these data. {' '.join(log.losses())}")


def _sample_all(
    results: Results, calibration: str | float, settings: Settings, keep: Callable[[], None]
) -> None:
    """No warning is passed on before every posterior is kept, since the user's filters may raise it."""
    methods = [method for method in METHODS if method in results.estimates or method not in ESTIMATORS]
    at_once, lock = 1, Lock()  # PyMC compiles in one thread only, and shares out the chains itself
    if settings.nuts_sampler == "nutpie":
        load_nutpie()
        at_once = min(settings.cores, 2)
    outcomes: dict[str, Outcome[xr.DataTree]] = {}

    def sample(method: str) -> None:
        own = replace(settings, cores=settings.cores // at_once, label=f"Sampling: {TITLES[method]}")
        outcome = Outcome.of(partial(_sample, results, method, calibration, own))
        with lock:
            outcomes[method], trees = outcome, results.posteriors
            if outcome.value is None:
                results.log.missing[f"{method} posterior"] = outcome.reason
                return
            del results.log.missing[f"{method} posterior"]
            found = trees | {method: outcome.value}
            trees.clear()
            trees |= {name: found[name] for name in METHODS if name in found}
            if method not in ESTIMATORS:
                keep()

    try:
        with progress("Sampling the posteriors", None, settings.progressbar):
            side_by_side([partial(sample, method) for method in methods], at_once)
    except KeyboardInterrupt:
        results.log.notes += [note for outcome in outcomes.values() for note in outcome.warnings]
        raise
    for method in methods:
        results.log.pass_on(f"{method} posterior", outcomes[method])


def add_scores(results: Results, n_jobs: int | None = None, progressbar: bool = False) -> None:
    results.once(SCORES, partial(pointwise_scores, results, n_jobs, progressbar))


def add_path(results: Results) -> None:
    results.once(PATH, partial(_path, results))


def _sample(results: Results, method: str, calibration: str | float, settings: Settings) -> xr.DataTree:
    # Each has a seed of its own, so that neither a failure nor the order of work changes another fit.
    rng, model = np.random.default_rng([results.seed, METHODS.index(method)]), results.arguments
    if method in ESTIMATORS:
        return score_matching_posterior(results.estimates[method], calibration, settings, rng)
    terms = latent_terms(
        results.data, method in ROBUST, model.beta_ref, results.design, results.prior, model.power
    )
    starts = list(results.estimates.values())
    return latent_posterior(results.data, terms, starts, settings.with_defaults(draws=FIRST_DRAWS), rng)


def _path(results: Results) -> pd.DataFrame | None:
    """The table of `tune_c`, or None if the robust fit has no c to tune."""
    robust = results.estimates.get("robust_alr_sme")
    if robust is None or robust.weighting == "fixed" or results.design is not None:
        return None
    if (tuned := solved_of(robust).path) is not None:
        return tuned
    concentrated = list(robust.concentrated) or "auto"
    with quietly(), suppress(InputError):  # no part is concentrated
        return tune_c(
            results.data, concentrated, beta_ref=results.arguments.beta_ref, power=robust.power
        ).table
    return None
