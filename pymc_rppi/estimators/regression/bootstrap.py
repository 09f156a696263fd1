"""The bootstrap of a fit with covariates, which resamples subjects and so keeps their dependence."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_rppi.errors import ConvergenceError
from pymc_rppi.estimators.regression.loss import Loss, minimise
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.parallel import map_jobs

_REPLICATES_A_JOB = 25


def resample(
    solved: SolvedRegression, count: int, rng: np.random.Generator, n_jobs: int | None, progressbar: bool
) -> np.ndarray:
    """A reported vector for each replicate that could be fitted.

    Subjects get exponential weights in place of whole numbers of copies, so that no level and no rare part
    vanishes from a replicate (Rubin, 1981, The Bayesian bootstrap, The Annals of Statistics 9).
    """
    seeds = rng.integers(2**63, size=count)
    job = partial(_refit, solved.problem.loss(), solved.point, solved.groups)
    batches = map_jobs(
        job,
        np.split(seeds, range(_REPLICATES_A_JOB, count, _REPLICATES_A_JOB)),
        n_jobs,
        progressbar,
        "Bootstrap",
    )
    points = [point for batch in batches for point in batch]
    if len(points) < max(2, count / 2):
        raise ConvergenceError(
            f"{count - len(points)} of {count} bootstrap replicates could not be fitted, so the rest say "
            "little. Use fewer terms or parts."
        )
    return solved.reported(np.array(points))


def _refit(loss: Loss, start: np.ndarray, groups: np.ndarray, seeds: np.ndarray) -> list[np.ndarray]:
    points = []
    for seed in seeds:
        weights = loss.rows.weights * np.random.default_rng(seed).exponential(size=groups.max() + 1)[groups]
        try:
            points.append(
                minimise(replace(loss, rows=loss.rows._replace(weights=weights / weights.mean())), start)
            )
        except ConvergenceError:
            continue
    return points
