"""How well parameters fit the bulk of the data, without simulation.

Given the other parts, one part trades off against the reference, and its density is a function of one
variable. Averaging those conditional distributions over the samples gives the part's marginal distribution
if the model holds. That needs no normalizer and no random numbers, costs the same for every kind of A, and
works for parameters with a far mode, so it can rank many roots.
"""

import numpy as np

from pymc_rppi.estimators.layout import Parameters

TRIM = 0.95  # The paper compares distributions below this quantile.
LEAST_ALPHA = 1e-3  # Stands in for beta + 1 <= 0, which puts all the mass at zero.


def half_steps(u: np.ndarray, totals: np.ndarray | None) -> np.ndarray:
    """For each sample, half the step to which its proportions are rounded; 0 for continuous data.

    Proportions with zeros but without totals are taken to be rounded to the smallest value that is seen.
    """
    if totals is not None:
        return 0.5 / totals
    return np.full(len(u), 0.0 if u.all() else 0.5 * u[u > 0].min())


class Bulk:
    """The empirical distribution of each part, ready to be compared with many sets of parameters."""

    def __init__(self, u: np.ndarray, totals: np.ndarray | None) -> None:
        self.u = u
        half = float(np.median(half_steps(u, totals)))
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

    def distances(self, parameters: Parameters, kept: np.ndarray) -> np.ndarray:
        """Each part's trimmed Kolmogorov-Smirnov distance, conditioning on the samples marked in `kept`."""
        A, u = parameters.A, self.u[kept]
        slopes = 2 * (u[:, :-1] @ A - u[:, :-1] * A.diagonal()) + parameters.b
        distances = np.empty(len(A))
        for j, (edges, cuts, observed) in enumerate(zip(self.edges, self.cuts, self.observed, strict=True)):
            alpha = max(parameters.beta[j] + 1, LEAST_ALPHA)
            # A far mode is judged apart, so the comparison stops not far beyond the data.
            edges = edges[: max(2, np.searchsorted(edges, 3 * u[:, j].max()) + 1)]
            ratio = edges[:-1] / edges[1:]
            share = np.maximum(1 - ratio**alpha, 1e-300)
            middle = edges[1:] * np.clip(alpha / (alpha + 1) * (1 - ratio ** (alpha + 1)) / share, ratio, 1)
            log_mass = slopes[:, j, None] * middle
            log_mass += alpha * np.log(edges[1:]) + np.log(share) + A[j, j] * middle**2
            room = np.maximum(u[:, j] + u[:, -1], 1e-300)[:, None]
            if room.min() < edges[-1]:
                with np.errstate(divide="ignore", over="ignore"):
                    log_mass += np.log(np.clip((room - edges[:-1]) / np.diff(edges), 0, 1))
            if parameters.beta_ref:
                log_mass += parameters.beta_ref * np.log(np.maximum(room - middle, np.diff(edges) / 4))
            mass = np.exp(np.maximum(log_mass - log_mass.max(axis=1, keepdims=True), -60.0))
            mass = (1 / mass.sum(axis=1)) @ mass / len(u)

            cuts = np.minimum(cuts, edges[-1])
            cell = np.maximum(np.searchsorted(edges, cuts) - 1, 0)
            beyond = np.minimum((1 - (cuts / edges[1:][cell]) ** alpha) / share[cell], 1)
            model = np.cumsum(mass)[cell] - mass[cell] * beyond
            top = observed[-1]
            distances[j] = np.abs(np.minimum(model / top, 1) - observed / top).max()
        return distances
