"""The wide prior in NumPy: nearly flat in A and in beta > -1, for score-matching likelihoods.

Their Gaussian does not narrow as A goes to 0, though the estimator's spread does. A prior on the log scale
has most of its mass there, and drags the posterior along; a flat one keeps the calibration.
The point z holds the entries of A in units of the parts' spreads, then log(beta + 1).
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.density.parameters import Array, entry_order, from_natural

MAX_PARTS = 20
ENTRY_SD = 100.0  # a part's own entry is typically 0.1 to 1 in these units


class WidePrior(NamedTuple):
    """Entries of A are ``unit * Normal(0, ENTRY_SD)``, and ``beta + 1`` is half-normal with `alpha_sd`."""

    unit: Array
    alpha_sd: Array

    @classmethod
    def for_proportions(cls, u: Array) -> "WidePrior":
        spread, means = [], []
        for column in u[:, :-1].T:
            # Outliers would shrink the unit, and make the prior narrow for the rest.
            bulk = max(np.quantile(column, 0.85), np.median(column[column > 0]))
            capped = np.minimum(column, 6 * bulk)
            spread.append(max(capped.std(), 1e-3 * capped.mean(), 1e-12))
            means.append(capped.mean())
        i, j = entry_order(len(spread))
        return cls(1 / np.outer(spread, spread)[i, j], 30 * np.maximum(1, np.divide(means, spread) ** 2))

    @property
    def d(self) -> int:
        return len(self.alpha_sd)

    def natural(self, z: Array) -> Array:
        return np.concatenate([z[..., : -self.d] * self.unit, np.exp(z[..., -self.d :])], axis=-1)

    def matrices(self, z: Array) -> tuple[Array, Array]:
        return from_natural(self.natural(z), self.d)

    def variables(self, z: Array) -> dict[str, Array]:
        return {"A_entries": z[..., : -self.d], "alpha": np.exp(z[..., -self.d :])}

    def from_variables(self, values: dict[str, Array]) -> Array:
        return np.concatenate([values["A_entries"], np.log(values["alpha"])], axis=-1)

    def log_densities(self, z: Array) -> dict[str, Array]:
        entries, alpha = self.variables(z).values()
        return {
            "A_entries": -((entries / ENTRY_SD) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * ENTRY_SD),
            "alpha": -((alpha / self.alpha_sd) ** 2) / 2 - np.log(np.sqrt(np.pi / 2) * self.alpha_sd),
        }

    def nearest(self, A: Array, beta: Array) -> Array:
        return np.r_[A[entry_order(self.d)] / self.unit, np.log(np.maximum(beta + 1, 0.01))]


class TruncatedGaussian:
    """The posterior of the wide prior and the likelihood ``-|root @ ((A, beta) - center)|^2 / 2``.

    Given alpha, the entries of A are exactly Gaussian. So a sampler moves in x: standard normal residuals for
    them, then log alpha.
    """

    def __init__(self, prior: WidePrior, root: Array, center: Array) -> None:
        self._m = m = len(prior.unit)
        rows = np.vstack(
            [
                root * np.r_[prior.unit, np.ones(prior.d)],
                np.diag(1 / np.r_[np.full(m, ENTRY_SD), prior.alpha_sd]),
            ]
        )
        wanted = np.r_[root @ np.r_[center[:m], center[m:] + 1], np.zeros(len(center))]
        Q, self._R = np.linalg.qr(rows)
        self._goal = Q.T @ wanted
        self._alpha_root, self._alpha_goal = self._R[m:, m:].copy(), self._goal[m:]

    def __call__(self, x: Array) -> tuple[float, Array]:
        normal, log_alpha = x[: self._m], x[self._m :]
        alpha = np.exp(np.minimum(log_alpha, 100))
        residual = self._alpha_root @ alpha - self._alpha_goal
        grad = -x
        grad[self._m :] = 1 - alpha * (residual @ self._alpha_root)
        return float(log_alpha.sum() - (normal @ normal + residual @ residual) / 2), grad

    def points(self, x: Array) -> Array:
        """The prior's points z, from x along the last axis."""
        m = self._m
        right = x[..., :m] + self._goal[:m] - np.exp(x[..., m:]) @ self._R[:m, m:].T
        return np.concatenate([right @ np.linalg.inv(self._R[:m, :m]).T, x[..., m:]], axis=-1)

    def laplace(self) -> tuple[Array, Array]:
        """The mode in x, and a square root of the covariance there."""
        precision, pull = self._alpha_root.T @ self._alpha_root, self._alpha_root.T @ self._alpha_goal
        alpha = np.maximum(np.linalg.solve(precision, pull), 0)
        for _ in range(200):  # each coordinate's condition is a quadratic with one positive root
            for j, own in enumerate(precision.diagonal()):
                slope = pull[j] - precision[j] @ alpha + own * alpha[j]
                alpha[j] = np.exp(np.arcsinh(slope / 2 / np.sqrt(own))) / np.sqrt(own)
        root = np.eye(self._m + len(alpha))
        bend = precision * np.outer(alpha, alpha) + np.eye(len(alpha))
        root[self._m :, self._m :] = np.linalg.cholesky(np.linalg.inv(bend))
        return np.r_[np.zeros(self._m), np.log(alpha)], root
