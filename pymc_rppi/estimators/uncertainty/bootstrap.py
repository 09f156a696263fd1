"""The parametric bootstrap: simulate from the fit, through the multinomial for counts, and fit again."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pymc_rppi.data.labels import shorten
from pymc_rppi.density import simulate
from pymc_rppi.errors import ConvergenceError, quietly, warn
from pymc_rppi.estimators.arguments import interval_tails
from pymc_rppi.estimators.equations.specification import Estimator, Solution
from pymc_rppi.estimators.robust.fixed import solve_fixed, with_fixed_weights
from pymc_rppi.estimators.robust.iteration import Windham
from pymc_rppi.estimators.robust.roots import solve_replicate
from pymc_rppi.parallel import map_jobs

_SIMULATED_AT_ONCE = 20_000_000  # values
TRIAL = 20
MOST_FAILED = 0.1  # Failures above this share can bias the standard errors, and are warned of.


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The replicates of a parametric bootstrap.

    Attributes
    ----------
    estimate : Series
        The fit's own estimates.
    draws : DataFrame
        A row for each replicate that could be fitted, and a column for each parameter.
    failed : int
        The number of replicates that could not be fitted.
    identified : Series of bool
        False for parameters that the fit held at 0.
    parts : tuple of str
    """

    estimate: pd.Series
    draws: pd.DataFrame
    failed: int
    identified: pd.Series
    parts: tuple[str, ...] = ()

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates; infinite if it is not identified."""
        return self.draws.std().where(self.identified, np.inf).rename("se")

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row a parameter, with "estimate", "se", and the percentile interval "lower" to "upper".

        Parameters
        ----------
        prob : float
            The probability inside the interval.
        """
        low, high = interval_tails(prob)
        lower = self.draws.quantile(low).where(self.identified, -np.inf)
        upper = self.draws.quantile(high).where(self.identified, np.inf)
        return pd.DataFrame({"estimate": self.estimate, "se": self.se, "lower": lower, "upper": upper})

    def __repr__(self) -> str:
        table = (
            self.summary()
            .rename(index=lambda label: shorten(label, self.parts))
            .to_string(max_rows=40, float_format="{:.4g}".format)
        )
        return f"Parametric bootstrap: {len(self.draws)} replicates fitted, {self.failed} failed\n{table}"


def replicate(
    estimator: Estimator,
    theta: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray | None,
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None = None,
    progressbar: bool = False,
    pool: int | None = None,
) -> np.ndarray:
    """Estimates of the whole layout, a row for each of `count` data sets from `theta` that could be fitted.

    With `pool`, only that many compositions are simulated, and the data sets are drawn from them.
    """
    n = len(weights)

    # All random numbers are drawn here and none in a worker, so the result does not depend on n_jobs.
    def draw(size: int) -> np.ndarray:
        with quietly():  # draws by MCMC serve as well as exact ones
            return simulate(**estimator.layout.named(theta), size=size, random_seed=rng)

    shared = draw(size=pool) if pool and pool < n * count else None
    wave, batch = max(1, _SIMULATED_AT_ONCE // (n * estimator.p)), int(np.clip(50_000 // n, 1, 25))
    job = partial(_fit_all, estimator, theta, weights, totals)
    rows: list[np.ndarray] = []
    for start in range(0, count, wave):
        size = min(wave, count - start)
        latent = draw(size=n * size) if shared is None else shared[rng.integers(len(shared), size=n * size)]
        samples = latent.reshape(size, n, -1)
        samples = samples if totals is None else rng.multinomial(totals, samples)
        if not start and size > TRIAL:  # Failures are slow, so give up early if nearly all will fail.
            rows, samples = map_jobs(job, [samples[:TRIAL]], 1)[0], samples[TRIAL:]
            if len(rows) <= TRIAL / 10:
                raise _hopeless(TRIAL - len(rows), TRIAL)
        batches = [samples[i : i + batch] for i in range(0, len(samples), batch)]
        label = "Bootstrap" if size == count else f"Bootstrap {start + 1} to {start + size} of {count}"
        rows += [row for fitted in map_jobs(job, batches, n_jobs, progressbar, label) for row in fitted]
    draws = np.array(rows)
    failed = count - len(draws)
    if len(draws) < max(2, count / 4):
        raise _hopeless(failed, count)
    if failed > MOST_FAILED * count:
        warn(
            f"{failed} of {count} bootstrap replicates could not be fitted and are left out, so the standard "
            "errors may be too small. Fewer or more prevalent parts, or a lower c, would help."
        )
    return draws


def _hopeless(failed: int, count: int) -> ConvergenceError:
    return ConvergenceError(
        f"{failed} of {count} bootstrap replicates could not be fitted, so the rest say little. "
        "Use the sandwich standard errors, or fit fewer or more prevalent parts, or lower c."
    )


def _fit_all(
    estimator: Estimator,
    theta: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray | None,
    samples: np.ndarray,
) -> list[np.ndarray]:
    rows = []
    for sample in samples:
        if not sample.any(axis=0).all():
            continue
        u = sample if totals is None else sample / totals[:, None]
        found: Solution | None
        if estimator.weighting == "fixed":
            found = solve_fixed(with_fixed_weights(estimator, u, totals), u)
        elif estimator.weighting == "windham":
            found = solve_replicate(Windham(estimator, u), theta)
        else:
            found = estimator.solve(estimator.equations(u, sample), weights)
        if found is not None and found.identified.any() and np.isfinite(found.theta).all():
            rows.append(found.theta)
    return rows
