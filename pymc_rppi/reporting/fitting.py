"""The long steps of a comparison. Each adds to the results, and none that fails stops the others."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rppi.bayes.latent.arguments import latent_counts, latent_terms, settled_prior
from pymc_rppi.data import Compositions, as_compositions
from pymc_rppi.density.parameters import Seed, generator
from pymc_rppi.errors import ConvergenceError, InputError, interruptible, quietly
from pymc_rppi.estimators import tune_c
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.robust.fit import settled_beta_ref
from pymc_rppi.estimators.uncertainty.calibration import check_calibration
from pymc_rppi.formula.contrasts import check_contrasts
from pymc_rppi.formula.design import design_for
from pymc_rppi.parallel import one_blas_thread, progress
from pymc_rppi.reporting.failures import Log, Outcome
from pymc_rppi.reporting.methods import ESTIMATORS, METHODS, Choices
from pymc_rppi.reporting.results import EFFECTS, PATH, SCORES, Results
from pymc_rppi.reporting.scores import pointwise_scores
from pymc_rppi.sampling.generalised import score_matching_posterior
from pymc_rppi.sampling.latent import latent_posterior
from pymc_rppi.sampling.sampler import load_nutpie
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.threads import side_by_side

FIRST_DRAWS = 400  # of each chain, which is then extended until it has converged
_INTERRUPTED = "The run was interrupted."


def prepare(
    data: Any,
    choices: Choices,
    formula: str | None,
    random_seed: Seed,
    contrasts: str = "baseline",
    prior: str = "auto",
) -> Results:
    """Empty results. Data and arguments that no fit could use are refused here."""
    seed, log = int(generator(random_seed).integers(2**31)), Log()
    with log.noting():
        data = as_compositions(data)
        choices = choices.checked(data)
        latent_counts(data)
        _check_rows(data)
        design = design_for(data, formula)
        check_contrasts(design, contrasts)
        choices = choices._replace(beta_ref=settled_beta_ref(choices.beta_ref, data, design, choices.power))
        return Results(
            data,
            design,
            choices,
            seed,
            log=log,
            contrasts=contrasts,
            latent_prior=settled_prior(prior, data, choices.power),
        )


def fit(results: Results, calibration: str | float, progressbar: bool, sample_kwargs: dict[str, Any]) -> None:
    """The estimates first, so that their warnings come before any sampling, and then the posteriors."""
    settings = Settings.from_arguments(progressbar, sample_kwargs).with_defaults(draws=FIRST_DRAWS)
    check_calibration(calibration)
    log, results.cores = results.log, settings.cores
    try:
        with interruptible(), one_blas_thread():
            for method in ESTIMATORS:
                outcome = Outcome.of(partial(results.choices.estimate, method, results.data, results.design))
                if outcome.value is not None:
                    results.estimates[method] = outcome.value
                log.pass_on(f"{method} estimate", outcome)
            _sample_all(results, calibration, settings)
    except (KeyboardInterrupt, Warning):
        for method in METHODS:
            if method not in results.posteriors:
                log.missing.setdefault(f"{method} posterior", _INTERRUPTED)
        raise
    if not results.fits:
        raise ConvergenceError(f"No method could fit these data. {' '.join(log.losses())}")


def _sample_all(results: Results, calibration: str | float, settings: Settings) -> None:
    """No warning is passed on before every posterior is kept, since the user's filters may raise it."""
    methods = [method for method in METHODS if method in results.estimates or method not in ESTIMATORS]
    for method in METHODS.keys() - methods:
        results.log.missing[f"{method} posterior"] = "It is built on the estimate."
    at_once = 1  # PyMC compiles in one thread only, and shares out the chains itself
    if settings.nuts_sampler == "nutpie":
        load_nutpie()
        at_once = min(settings.cores, len(methods))
    outcomes: dict[str, Outcome[xr.DataTree]] = {}

    def sample(method: str) -> None:
        own = replace(settings, cores=settings.cores // at_once, label=f"Sampling: {METHODS[method].title}")
        outcomes[method] = Outcome.of(partial(_sample, results, method, calibration, own))

    try:
        with progress("Sampling the posteriors", None, settings.progressbar and at_once > 1):
            side_by_side([partial(sample, method) for method in methods], at_once)
    except KeyboardInterrupt:
        results.log.notes += [note for outcome in outcomes.values() for note in outcome.warnings]
        raise
    finally:
        finished = {method: outcomes[method] for method in methods if method in outcomes}
        results.posteriors |= {
            name: found.value for name, found in finished.items() if found.value is not None
        }
    for method, outcome in finished.items():
        results.log.pass_on(f"{method} posterior", outcome)


def add_scores(results: Results, n_jobs: int | None = None, progressbar: bool = False) -> None:
    results.once(SCORES, partial(pointwise_scores, results, n_jobs, progressbar))


def add_path(results: Results) -> None:
    results.once(PATH, partial(_path, results))


def give_up(results: Results) -> None:
    """After an interrupt: mark the long steps that are not finished as missing, so that none is begun."""
    effects = [f"{method} {EFFECTS}" for method in results.fits if results.design is not None]
    for what in (SCORES, PATH, *effects):
        if what not in results.computed:
            results.computed[what], results.log.missing[what] = None, _INTERRUPTED


def _sample(results: Results, method: str, calibration: str | float, settings: Settings) -> xr.DataTree:
    # Each has a seed of its own, so that neither a failure nor the order of work changes another fit.
    rng = np.random.default_rng([results.seed, list(METHODS).index(method)])
    if method in ESTIMATORS:
        return score_matching_posterior(results.estimates[method], calibration, settings, rng)
    robust, choices = METHODS[method].robust, results.choices
    model = latent_terms(
        results.data, robust, choices.beta_ref, results.design, results.latent_prior, choices.power
    )
    return latent_posterior(results.data, model, list(results.estimates.values()), settings, rng)


def _path(results: Results) -> pd.DataFrame | None:
    """The table of `tune_c`, or None if the robust fit has no c to tune."""
    robust = results.estimates.get("robust_alr_sme")
    if robust is None or robust.weighting == "fixed" or results.design is not None:
        return None
    if (tuned := solved_of(robust).path) is not None:
        return tuned
    concentrated = list(robust.concentrated) or "auto"
    with quietly(), suppress(InputError):  # no part is concentrated
        return tune_c(results.data, concentrated, beta_ref=results.choices.beta_ref, power=robust.power).table
    return None


def _check_rows(data: Compositions) -> None:
    n, d = len(data), len(data.parts) - 1
    if n <= (q := d * (d + 3) // 2):
        most = max((k for k in range(1, d) if k * (k + 3) // 2 < n), default=0)
        raise InputError(
            f"Too few rows: {d + 1} parts have {q} parameters, and there are {n} samples. The score-matching "
            "posteriors need more samples than parameters. "
            + (f"Keep at most {most} parts: data.select(top={most}), or --top {most}." if most else "")
        )
