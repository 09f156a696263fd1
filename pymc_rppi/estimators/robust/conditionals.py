"""How well parameters fit the bulk of the data, without simulation.

Given the other parts, one part trades off against the reference, and its density is a function of one
variable that a grid can normalise. Two measures follow. Averaged over the samples, those conditional
distributions give the part's marginal distribution if the model holds, and so a Kolmogorov-Smirnov distance.
Multiplied together they give a pseudo-likelihood. Neither needs the normalizer or random numbers, and both
work for parameters with a far mode, so they can rank many roots.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_rppi.density.parameters import Parameters
from pymc_rppi.density.power import powered

TRIM = 0.95  # The paper compares distributions below this quantile.
_NEARLY_NO_EXPONENT = 1e-3  # Stands in for beta + 1 <= 0, which puts all the mass at zero.
# The pseudo-likelihood lets a sample be an outlier, in which each part is either as usual or anywhere.
OUTLIER_ODDS, WILD_PART = 0.05, 0.3


def half_steps(u: np.ndarray, totals: np.ndarray | None) -> np.ndarray:
    """For each sample, half the step to which its proportions are rounded; 0 for continuous data.

    Proportions with zeros but without totals are taken to be rounded to the smallest value that is seen.
    """
    if totals is not None:
        return 0.5 / totals
    return np.full(len(u), 0.0 if u.all() else max(0.5 * u.min(where=u > 0, initial=1.0), 1e-300))


class _Conditional(NamedTuple):
    """One part's distribution given the others, `u^(alpha - 1) exp(a phi^2 + slope phi)`, by sample."""

    alpha: float
    edges: np.ndarray
    share: np.ndarray  # 1 - (lower edge / upper edge) ** alpha
    mass: np.ndarray  # (samples, cells); each row sums to 1
    log_tilt: np.ndarray  # The log density at each sample's own value, less log(alpha u^(alpha - 1)).


class Conditionals:
    """Samples, ready to be compared with many sets of parameters."""

    def __init__(self, u: np.ndarray, totals: np.ndarray | None) -> None:
        self.u, self.half = u, half_steps(u, totals)
        half = float(np.median(self.half))
        self.edges, self.cuts, self.observed = [], [], []
        for column in u.T[:-1]:
            ordered = np.sort(column)
            values = np.unique(ordered[: int(np.ceil(TRIM * len(u)))])
            values = values[np.unique(np.linspace(0, len(values) - 1, 100).astype(int))]
            # Each jump of the empirical distribution is compared at its foot and at its top.
            below, above = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
            self.cuts.append(np.clip(np.concatenate([values - half, values + half]), 0.0, 1.0))
            self.observed.append(np.concatenate([below, above]) / len(u))
            positive = ordered[ordered > 0] if ordered[-1] > 0 else np.ones(1)
            marks = positive[np.linspace(0, len(positive) - 1, 17).astype(int)]
            least = max(marks[13], 1e-30) / 100
            self.edges.append(np.unique([0.0, *np.geomspace(least, 1.0, 48), *marks[marks > least]]))

    def judge(self, parameters: Parameters, kept: np.ndarray) -> tuple[np.ndarray, float]:
        """Each part's trimmed Kolmogorov-Smirnov distance, and the log pseudo-likelihood with outliers.

        `kept` marks the samples that the parameters claim to describe.
        """
        distances, usual, outlying = [], np.zeros(len(self.u)), np.full(len(self.u), np.log(OUTLIER_ODDS))
        for j, values in enumerate(self.u.T[:-1]):
            conditional = self._conditional(parameters, j, kept)
            distances.append(self._distance(conditional, j, kept))
            alpha = conditional.alpha
            power = self._log_power(values, alpha)
            usual += power + conditional.log_tilt
            # A part that is as usual in an outlier follows u^beta exp(-u^2 / spread), on its own.
            spread = 2 * max(np.mean(values[kept] ** 2), 1e-200) / alpha
            alone = power - values**2 / spread - gammaln(1 + alpha / 2) - alpha / 2 * np.log(spread)
            outlying += np.logaddexp(
                np.log1p(-WILD_PART) + alone, np.log(WILD_PART) + self._log_power(values, 1)
            )
        return np.array(distances), float(np.logaddexp(usual, outlying).sum())

    def _conditional(self, parameters: Parameters, j: int, kept: np.ndarray) -> _Conditional:
        values, a = self.u[:, j], parameters.A[j, j]
        alpha = max(parameters.alpha[j], _NEARLY_NO_EXPONENT)
        phi = powered(self.u[:, :-1], parameters.power)
        slope = 2 * (phi @ parameters.A[j] - a * phi[:, j]) + parameters.b[j]
        # A far mode is judged apart, so the distribution stops not far beyond the data.
        edges = self.edges[j][: max(2, np.searchsorted(self.edges[j], 3 * values[kept].max()) + 1)]
        ratio = edges[:-1] / edges[1:]
        share = np.maximum(1 - ratio**alpha, 1e-300)
        middle = edges[1:] * np.clip(alpha / (alpha + 1) * (1 - ratio ** (alpha + 1)) / share, ratio, 1)
        at_middle = powered(middle, parameters.power)
        log_mass = slope[:, None] * at_middle
        log_mass += alpha * np.log(edges[1:]) + np.log(share) + a * at_middle**2
        log_tilt = np.where(values <= edges[-1], (a * phi[:, j] + slope) * phi[:, j], -np.inf)

        room, widths = np.maximum(values + self.u[:, -1], 1e-300)[:, None], np.diff(edges)
        if room.min() < edges[-1]:
            with np.errstate(divide="ignore"):
                log_mass += np.log(np.clip((room - edges[:-1]) / widths, 0, 1))
        if parameters.beta_ref:
            log_mass += parameters.beta_ref * np.log(np.maximum(room - middle, widths / 4))
            log_tilt += parameters.beta_ref * np.log(np.maximum(self.u[:, -1] + self.half, 1e-300))
        top = log_mass.max(axis=1)
        mass = np.exp(np.maximum(log_mass - top[:, None], -60.0))
        total = mass.sum(axis=1)
        return _Conditional(alpha, edges, share, mass / total[:, None], log_tilt - top - np.log(total))

    def _distance(self, conditional: _Conditional, j: int, kept: np.ndarray) -> float:
        alpha, edges, share, *_ = conditional
        mass = kept @ conditional.mass / np.count_nonzero(kept)
        cuts, observed = np.minimum(self.cuts[j], edges[-1]), self.observed[j]
        cell = np.maximum(np.searchsorted(edges, cuts) - 1, 0)
        beyond = np.minimum((1 - (cuts / edges[1:][cell]) ** alpha) / share[cell], 1)
        model = np.cumsum(mass)[cell] - mass[cell] * beyond
        return float(np.abs(np.minimum(model, observed[-1]) - observed).max() / observed[-1])

    def _log_power(self, values: np.ndarray, alpha: float) -> np.ndarray:
        """The log of `alpha u^(alpha - 1)`, averaged over the interval that rounds to each value."""
        top = np.maximum(values + self.half, 1e-300)
        width = np.clip(2 * self.half / top, 1e-12, 1)  # As a share of the interval's upper end.
        with np.errstate(divide="ignore"):
            return (alpha - 1) * np.log(top) + np.log(-np.expm1(alpha * np.log1p(-width)) / width)
