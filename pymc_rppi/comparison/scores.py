"""Predictive scores: held-out samples for every method, and PSIS-LOO for the likelihood fits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from pymc_rppi.answers.draws import Loo
from pymc_rppi.bayes.latent.arguments import latent_terms, settled_prior
from pymc_rppi.comparison.baseline import Baseline, log_probability
from pymc_rppi.comparison.failures import Outcome
from pymc_rppi.comparison.logistic_normal import LogisticNormal
from pymc_rppi.comparison.methods import BASELINE, BASELINES, ESTIMATORS, LOO, RIVAL, ROBUST, Arguments
from pymc_rppi.comparison.points import admissible_point, latent_mode
from pymc_rppi.comparison.results import Results
from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import ConvergenceError
from pymc_rppi.formula.design import Design
from pymc_rppi.integration.normalizer import row_logp
from pymc_rppi.parallel import map_jobs, one_blas_thread, progress
from pymc_rppi.threads import check_stop, side_by_side

FOLDS = 5


class Entrant(NamedTuple):
    """A method, and the model that it is to fit."""

    method: str
    arguments: Arguments
    prior: str

    @classmethod
    def of(cls, results: Results, method: str, arguments: Arguments) -> "Entrant":
        return cls(
            method, arguments, settled_prior(results.prior, results.data, arguments.power, results.design)
        )


def pointwise_scores(results: Results, n_jobs: int | None, progressbar: bool) -> pd.DataFrame:
    """A row a sample and a column a method. A method that fails on any fold is left out, and logged."""
    methods = [*results.fits, *BASELINES]
    known = {
        method: results.computed[what] for method in methods if (what := score_of(method)) in results.computed
    }
    entrants = [Entrant.of(results, method, results.arguments) for method in methods if method not in known]
    outcomes = held_out(results, entrants, "Scoring held-out samples", progressbar, n_jobs)
    for entrant, outcome in zip(entrants, outcomes, strict=True):
        results.log.pass_on(score_of(entrant.method), outcome)
        known[entrant.method] = outcome.value
    columns = {method: known[method] for method in methods if known[method] is not None}
    return pd.DataFrame(columns | _leave_one_out(results), pd.Index(results.data.samples, name="sample"))


def score_of(method: str) -> str:
    return f"{method} held-out score"


def held_out(
    results: Results, entrants: Sequence[Entrant], label: str, progressbar: bool, n_jobs: int | None = None
) -> list[Outcome[Array]]:
    """Each entrant's log probability of each sample, when it is fitted to the other folds."""
    data, design = results.data, results.design
    fold = assign_folds(len(data), design, results.seed)
    jobs = [(entrant, k) for entrant in entrants for k in range(fold.max() + 1)]
    job = partial(_attempt_fold, data, design, fold, results.seed)
    if n_jobs is not None or effective_n_jobs(None) > 1:
        outcomes = map_jobs(job, jobs, n_jobs, progressbar, label)
    else:
        with one_blas_thread(), progress(label, len(jobs), progressbar) as advance:
            outcomes = side_by_side([partial(job, each) for each in jobs], results.cores, advance)
    found: list[Outcome[Array]] = []
    for first in range(0, len(jobs), fold.max() + 1):
        own, scores = outcomes[first : first + fold.max() + 1], np.empty(len(data))
        if failures := [outcome.reason for outcome in own if outcome.reason]:
            found.append(
                Outcome(None, f"It failed on {len(failures)} of the {len(own)} folds. {failures[0]}", [])
            )
            continue
        for k, outcome in enumerate(own):
            scores[fold == k] = outcome.value
        found.append(Outcome(scores, "", []))
    return found


def assign_folds(n: int, design: Design | None, seed: int) -> Array:
    """Each sample's fold. A subject stays in one; without subjects, each level is spread over all."""
    rng = np.random.default_rng(seed)
    if design is None:
        return rng.permutation(n) % FOLDS
    if design.groups is not None:
        return (rng.permutation(len(design.group_levels)) % FOLDS)[design.groups]
    rarest_last = sorted(design.members().items(), key=lambda level: (-level[1].sum(), level[0]))
    return np.argsort(np.lexsort([rng.permutation(n), *(rows for _, rows in rarest_last)])) % FOLDS


def total(design: Design | None, values: Array) -> tuple[float, float]:
    """The sum over the samples, and its standard error, in which a subject counts once."""
    deviations = values - values.mean()
    units = deviations if design is None or design.groups is None else np.bincount(design.groups, deviations)
    return float(values.sum()), float(np.sqrt(len(units) * units.var(ddof=1)))


def clear_sign(lead: float, se: float) -> int:
    """That of a lead of over two standard errors, and otherwise 0."""
    return int(np.sign(lead)) if abs(lead) > 2 * se else 0


def _leave_one_out(results: Results) -> dict[str, Array]:
    def of_baseline() -> Array:
        return Loo.of(Baseline(_counts(results.data), results.design).log_likelihood(results.seed)).elpd

    columns = {method + LOO: found.elpd for method, found in results.loo().items()}
    if columns and (elpd := results.log.attempt(f"{BASELINE} PSIS-LOO score", of_baseline)) is not None:
        columns[BASELINE + LOO] = elpd
    return columns


def _attempt_fold(
    data: Compositions, design: Design | None, fold: Array, seed: int, job: tuple[Entrant, int]
) -> Outcome[Array]:
    (entrant, k), held = job, fold == job[1]

    def finite_scores() -> Array:
        check_stop()
        known, new = design and design.take(~held), design and design.take(held)
        scores = _scores(
            entrant, data.take(~held), _counts(data)[held], known, new, np.random.default_rng([seed, k])
        )
        if not (finite := np.isfinite(scores)).all():
            raise ConvergenceError(
                f"The score of {name_some(np.array(data.samples)[held][~finite])} is not finite."
            )
        return scores

    return Outcome.of(finite_scores)


def _scores(
    entrant: Entrant,
    train: Compositions,
    test: Array,
    train_design: Design | None,
    test_design: Design | None,
    rng: np.random.Generator,
) -> Array:
    """Of the `test` counts, at the entrant's point estimate from the `train` samples."""
    method, arguments, prior = entrant
    if method == BASELINE:
        return log_probability(test, Baseline(_counts(train), train_design).mode().alpha_for(test_design))
    if method == RIVAL:
        x, new = (
            np.ones((len(rows), 1)) if own is None else own.with_intercept
            for rows, own in ((train, train_design), (test, test_design))
        )
        return LogisticNormal.fitted(_counts(train), x, rng).log_probability(test, new, rng)
    if method in ESTIMATORS:
        point, far_modes = admissible_point(arguments.estimate(method, train, train_design)), False
    else:
        quick = Arguments(0.7, weighting="fixed", beta_ref=arguments.beta_ref, power=arguments.power)
        starts = [Outcome.of(partial(quick.estimate, name, train, train_design)).value for name in ESTIMATORS]
        # A new subject's intercepts are unknown, so the fit is to the distribution over all subjects.
        marginal = train_design and replace(train_design, groups=None, group_levels=())
        model = latent_terms(train, method in ROBUST, arguments.beta_ref, marginal, prior, arguments.power)
        point = latent_mode(model, [fit for fit in starts if fit is not None], rng)
        far_modes = prior == "normal"
    alpha = point.alpha_for(test_design)
    return row_logp(test, point.A, alpha, rng, point.outlier_share, far_modes, arguments.power)


def _counts(data: Compositions) -> Array:
    return data.require_counts("A predictive score").astype(float)
