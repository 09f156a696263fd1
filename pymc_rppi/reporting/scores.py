"""Predictive scores: held-out folds for every method, and PSIS-LOO for the likelihood fits."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from pymc_rppi.bayes.latent.arguments import latent_terms, settled_prior
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import other_power
from pymc_rppi.errors import ConvergenceError, name_some
from pymc_rppi.estimators import Estimate
from pymc_rppi.formula.design import Design
from pymc_rppi.integration.normalizer import row_logp
from pymc_rppi.parallel import map_jobs, one_blas_thread, progress
from pymc_rppi.reporting.baseline import Baseline, log_probability
from pymc_rppi.reporting.draws import loo
from pymc_rppi.reporting.failures import Outcome
from pymc_rppi.reporting.logistic_normal import LogisticNormal
from pymc_rppi.reporting.methods import (
    BASELINE,
    BASELINES,
    ESTIMATORS,
    LOO,
    METHODS,
    OTHER_POWER,
    RIVAL,
    Choices,
)
from pymc_rppi.reporting.points import admissible_point, latent_mode
from pymc_rppi.reporting.results import Results
from pymc_rppi.threads import check_stop, side_by_side

FOLDS = 5


def pointwise_scores(results: Results, n_jobs: int | None, progressbar: bool) -> pd.DataFrame:
    """A row a sample and a column a method. A method that fails on any fold is left out, and logged."""
    data, design, seed = results.data, results.design, results.seed
    fold, methods = assign_folds(len(data), design, seed), [*results.fits, *BASELINES, OTHER_POWER]
    job = partial(_score_fold, data, design, results.choices, results.latent_prior, methods, fold, seed)
    folds, label = range(fold.max() + 1), "Scoring held-out samples"
    if n_jobs is not None or effective_n_jobs(None) > 1:
        by_fold = map_jobs(job, folds, n_jobs, progressbar, label)
    else:
        with one_blas_thread(), progress(label, len(folds), progressbar) as advance:
            by_fold = side_by_side([partial(job, k) for k in folds], results.cores, advance)
    columns = {}
    for method in methods:
        if failures := [scores[method].reason for scores in by_fold if scores[method].reason]:
            reason = f"It failed on {len(failures)} of the {len(by_fold)} folds. {failures[0]}"
            results.log.lose(f"{method} held-out score", reason)
            continue
        columns[method] = np.empty(len(data))
        for k, scores in enumerate(by_fold):
            columns[method][fold == k] = scores[method].value
    return pd.DataFrame(columns | _leave_one_out(results), pd.Index(data.samples, name="sample"))


def assign_folds(n: int, design: Design | None, seed: int) -> Array:
    """Each sample's fold. A subject stays in one; without subjects, each level is spread over all."""
    rng = np.random.default_rng(seed)
    if design is None:
        return rng.permutation(n) % FOLDS
    if design.groups is not None:
        return (rng.permutation(len(design.group_levels)) % FOLDS)[design.groups]
    rarest_last = sorted(design.members().values(), key=np.sum, reverse=True)
    return np.argsort(np.lexsort([rng.permutation(n), *rarest_last])) % FOLDS


def _leave_one_out(results: Results) -> dict[str, Array]:
    def of_baseline() -> Array:
        return loo(Baseline(_counts(results.data), results.design).log_likelihood(results.seed)).elpd

    columns = {method + LOO: found.elpd for method, found in results.loo().items()}
    if columns and (elpd := results.log.attempt(f"{BASELINE} PSIS-LOO score", of_baseline)) is not None:
        columns[BASELINE + LOO] = elpd
    return columns


def _score_fold(
    data: Compositions,
    design: Design | None,
    choices: Choices,
    prior: str,
    methods: Sequence[str],
    fold: Array,
    seed: int,
    k: int,
) -> dict[str, Outcome[Array]]:
    """Scores of fold `k` at each method's point estimate from the other folds, or why there are none."""
    train, test = data.take(fold != k), data.take(fold == k)
    train_design = None if design is None else design.take(fold != k)
    test_design = None if design is None else design.take(fold == k)
    estimates = {
        name: Outcome.of(partial(choices.estimate, name, train, train_design)) for name in ESTIMATORS
    }

    def at_latent_mode(
        own: Choices, prior: str, robust: bool, starts: Iterable[Outcome[Estimate]], rng: np.random.Generator
    ) -> Array:
        # A new subject's intercepts are unknown, so the fit is to the distribution over all subjects.
        marginal = train_design and replace(train_design, groups=None, group_levels=())
        model = latent_terms(train, robust, own.beta_ref, marginal, prior, own.power)
        point = latent_mode(model, [fit.value for fit in starts if fit.value is not None], rng)
        alpha, far_modes = point.alpha_for(test_design), prior == "normal"
        return row_logp(_counts(test), point.A, alpha, rng, point.outlier_share, far_modes, own.power)

    def score(method: str) -> Array:
        check_stop()
        rng = np.random.default_rng([seed, k])
        if method == BASELINE:
            point = Baseline(_counts(train), train_design).mode()
            return log_probability(_counts(test), point.alpha_for(test_design))
        if method == RIVAL:
            x = np.column_stack([np.ones(len(data)), *([] if design is None else [design.standardised])])
            rival = LogisticNormal.fitted(_counts(train), x[fold != k], rng)
            return rival.log_probability(_counts(test), x[fold == k], rng)
        if method == OTHER_POWER:
            own = Choices(weighting="fixed", beta_ref=choices.beta_ref, power=other_power(choices.power))
            start = Outcome.of(partial(own.estimate, "robust_alr_sme", train, train_design))
            return at_latent_mode(own, settled_prior("auto", data, own.power), True, [start], rng)
        if method not in ESTIMATORS:
            return at_latent_mode(choices, prior, METHODS[method].robust, estimates.values(), rng)
        if (fit := estimates[method].value) is None:
            raise ConvergenceError(estimates[method].reason)
        admissible = admissible_point(fit)
        return row_logp(_counts(test), admissible.A, admissible.alpha_for(test_design), rng, power=fit.power)

    def finite_score(method: str) -> Array:
        return _finite(score(method), test)

    return {method: Outcome.of(partial(finite_score, method)) for method in methods}


def _finite(scores: Array, test: Compositions) -> Array:
    if not (finite := np.isfinite(scores)).all():
        raise ConvergenceError(f"The score of {name_some(np.array(test.samples)[~finite])} is not finite.")
    return scores


def _counts(data: Compositions) -> Array:
    return data.require_counts("A predictive score").astype(float)
