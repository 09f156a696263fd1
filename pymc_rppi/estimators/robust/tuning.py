"""Choose the robustness constant c as in section 6.1 of the paper."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data import Compositions
from pymc_rppi.density import simulate
from pymc_rppi.density.parameters import generator
from pymc_rppi.density.power import check_power
from pymc_rppi.density.weights import effective_size
from pymc_rppi.errors import InputError, RPPIError
from pymc_rppi.estimators.admissible import integrable
from pymc_rppi.estimators.arguments import fittable, number, reference_exponent
from pymc_rppi.estimators.equations.specification import Estimator
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.goodness import QUICK_PARTS, goodness_of_fit
from pymc_rppi.estimators.notes import announce
from pymc_rppi.estimators.robust.concentrated import NONE_CONCENTRATED, concentrated_parts
from pymc_rppi.estimators.robust.roots import describe
from pymc_rppi.estimators.robust.windham import MAX_C, check_start, fit_robust
from pymc_rppi.limits import TUNING_PARTS
from pymc_rppi.parallel import map_jobs

GRID = (0.0, 0.1, 0.25, 0.5, 0.7, 1.0, 1.25, 1.5)
_SIMULATED_COMPOSITIONS = 10_000
PREFERRED = 0.5  # Below this c the estimator is both less resistant and less efficient (Tables 4 to 7).
_LEAST_KEPT_SHARE = 0.4  # An effective sample size below this share of the samples is too much downweighting.
AS_GOOD = 0.3  # Over sqrt(n): about one standard deviation of a Kolmogorov-Smirnov statistic.


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The robust fit along a grid of c, and the value to use.

    Attributes
    ----------
    c : float
        The recommended value.
    reason : str
        Why it is recommended.
    table : DataFrame
        A row for each c that could be fitted: "recommended"; "effective_size"; "dropped", the number of
        samples dropped; "ks", the largest of the statistics "ks[part]" of `Estimate.goodness_of_fit`;
        "ks_bulk", the same without the samples that every c from 0.5 up drops, which decides; "admissible",
        without which the simulated statistics are for the nearest admissible parameters; and the estimates.
    fits : dict of float to Estimate
        The fit behind each row.
    failed : dict of float to str
        The values that could not be fitted, and why.
    """

    c: float
    reason: str
    table: pd.DataFrame
    fits: dict[float, Estimate]
    failed: dict[float, str]

    def __repr__(self) -> str:
        table = self.table.iloc[:, :6].to_string(float_format="{:.3g}".format)
        failed = f"\nNo fit at c = {', '.join(f'{c:g}' for c in self.failed)}" if self.failed else ""
        return f"c = {self.c:g}: {self.reason}\n{table}{failed}"


def tune_c(
    data: Any,
    concentrated: Any = "auto",
    *,
    grid: Any = GRID,
    start: Any = None,
    n_jobs: int | None = None,
    random_seed: Any = 0,
    progressbar: bool = False,
    beta_ref: float | str = 0.0,
    power: float = 1.0,
) -> Tuning:
    """Fit `robust_alr_sme` with the paper's weights along a grid of c, and recommend a value.

    Each fit is compared with data simulated from it, by trimmed Kolmogorov-Smirnov statistics. Among the
    values that fit about as well as the best, the recommendation is the smallest from 0.5 up, as it
    downweights least. A lower one is taken only if all of those fit worse or keep under 40% of the samples.
    A fit that is not admissible is passed over if an admissible one comes close.
    With more than 6 parts simulation is slow, and the distances of `Estimate.roots` are used instead.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        As for `alr_sme`, with at most 25 parts.
    concentrated, start, beta_ref, power
        As for `robust_alr_sme`.
    grid : sequence of float
        The values of c to try.
    n_jobs : int, optional
        The number of joblib workers. The result does not depend on it.
    random_seed : int, Generator or None
        For the simulated data. Fixed by default, so that the recommendation repeats.
    progressbar : bool

    Returns
    -------
    Tuning
        With the recommended `c`, its `reason`, the `table`, all `fits`, and the values that `failed`.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> tuning = rp.tune_c(rp.example_data(), grid=[0, 0.5, 1])
    >>> list(tuning.table.index)
    [0.0, 0.5, 1.0]
    """
    data = fittable(data, TUNING_PARTS)
    positions = concentrated_parts(data, concentrated)
    if not positions:
        raise InputError(f"{NONE_CONCENTRATED} There is no c to tune: use robust_alr_sme, or name the parts.")
    if isinstance(grid, str) or not np.iterable(grid) or not len(values := list(grid)):
        raise InputError(f"grid must be a sequence of values of c; got {grid!r}.")
    values = sorted({number(c, "Each c of the grid", 0, MAX_C) for c in values})
    base = Estimator(
        "robust_alr_sme",
        len(data.parts),
        concentrated=positions,
        power=check_power(power),
        **reference_exponent(beta_ref),
    )
    tuning = tune(data, base, check_start(start, data, power), values, n_jobs, random_seed, progressbar)
    announce(tuning.fits[tuning.c])
    return tuning


def tune(
    data: Compositions,
    base: Estimator,
    start: np.ndarray | None,
    grid: Any = GRID,
    n_jobs: int | None = None,
    random_seed: Any = 0,
    progressbar: bool = False,
) -> Tuning:
    """Tune checked data without giving any warning."""
    seed = int(generator(random_seed).integers(2**63))  # One seed for all, so that noise does not rank them.
    results = map_jobs(partial(_try, data, base, start, seed), grid, n_jobs, progressbar, "Tuning c")
    fits, draws, failed = {}, {}, {}
    for c, result in zip(grid, results, strict=True):
        if isinstance(result, RPPIError):
            failed[c] = result
        else:
            fits[c], draws[c] = result
    if not fits:
        error = failed[min(failed)]
        raise type(error)(f"No value of c could be fitted. {error}")

    # Samples that are outliers whatever c is would only add noise to the comparison.
    agreed = [fit.dropped for c, fit in fits.items() if c >= PREFERRED]
    kept = np.ones(len(data), bool)
    kept[reduce(np.intersect1d, agreed) if agreed else []] = False
    rows = {c: _row(fit, draws[c], kept) for c, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("c")
    proper = np.array([integrable(solved_of(fit).parameters) for fit in fits.values()])
    c, reason = _recommend(table, proper, int(kept.sum()))
    table.insert(0, "recommended", table.index == c)
    return Tuning(c, reason, table, fits, {c: str(error) for c, error in failed.items()})


def _try(
    data: Compositions, base: Estimator, start: np.ndarray | None, seed: int, c: float
) -> tuple[Estimate, np.ndarray | None] | RPPIError:
    """The fit at one c and, where that is quick, compositions simulated from it."""
    try:
        fit = fit_robust(data, replace(base, c=c), start)
        if len(data.parts) > QUICK_PARTS:
            return fit, None
        return fit, simulate(
            **base.layout.named(solved_of(fit).nearest), size=_SIMULATED_COMPOSITIONS, random_seed=seed
        )
    except RPPIError as error:
        return error


def _row(fit: Estimate, draws: np.ndarray | None, kept: np.ndarray) -> dict[str, Any]:
    ks, solved = _distances(fit, draws, np.ones_like(kept)), solved_of(fit)
    return {
        "effective_size": effective_size(fit.weights),
        "dropped": len(fit.dropped),
        "ks": ks.max(),
        "ks_bulk": (ks if kept.all() else _distances(fit, draws, kept)).max(),
        "admissible": fit.admissible,
        **{f"ks[{part}]": value for part, value in zip(fit.parts[:-1], ks, strict=True)},
        **dict(zip(solved.labels(), solved.solution.theta[solved.estimator.free], strict=True)),
    }


def _distances(fit: Estimate, draws: np.ndarray | None, kept: np.ndarray) -> np.ndarray:
    data = fit.data if kept.all() else fit.data.take(kept)
    if draws is not None:
        return goodness_of_fit(draws, data)["ks"].to_numpy()
    solved = solved_of(fit)
    solution = solved.solution._replace(weights=fit.weights[kept])
    return describe(solved.estimator, data.proportions, data.totals, solution).ks


def _recommend(table: pd.DataFrame, proper: np.ndarray, n: int) -> tuple[float, str]:
    grid, ks = table.index.to_numpy(), table["ks_bulk"].to_numpy()
    pool = np.ones(len(grid), bool)
    for wanted in (grid > 0, proper, table["effective_size"].to_numpy() >= _LEAST_KEPT_SHARE * n):
        pool = pool & wanted if (pool & wanted).any() else pool
    margin = AS_GOOD / np.sqrt(
        min(n, _SIMULATED_COMPOSITIONS / 10)
    )  # With many samples, the simulation's noise remains.
    # A fit with a far mode was judged by other parameters than its own, so it must be clearly better.
    sound = pool & table["admissible"].to_numpy() & (grid >= PREFERRED) & (ks <= ks[pool].min() + 2 * margin)
    pool = sound if sound.any() else pool
    pool &= ks <= ks[pool].min() + margin
    if (pool & (grid >= PREFERRED)).any():
        c = float(grid[pool & (grid >= PREFERRED)].min())
        return c, f"the smallest value from {PREFERRED} up that fits the bulk about as well as the best"
    return float(grid[pool].max()), "no larger value fits the bulk as well and keeps enough of the samples"
