"""The wide prior in NumPy: nearly flat in A and in beta > -1, for score-matching likelihoods.

Those are calibrated for a flat prior. One on the log scale has most of its mass near A = 0, where they are
not small enough to rule it out, and so drags the posterior along.
The point z holds the entries of A in units of the parts' spreads, then log(beta + 1), and
log(beta_ref + 1) if that is free.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.density.parameters import Array, entry_order, from_natural
from pymc_rppi.density.power import powered
from pymc_rppi.estimators.uncertainty.likelihood import ScoreLikelihood, bent, straightened

ENTRY_SD = 100.0  # a part's own entry is typically 0.1 to 1 in these units


class WidePrior(NamedTuple):
    """Entries of A are ``unit * Normal(0, ENTRY_SD)``, and ``beta + 1`` is half-normal with `alpha_sd`.

    So is ``beta_ref + 1`` with `reference_sd`, unless that is 0 and `beta_ref` is held.
    """

    unit: Array
    alpha_sd: Array
    reference_sd: float = 0.0

    @classmethod
    def for_proportions(cls, u: Array, free_reference: bool = False, power: float = 1.0) -> "WidePrior":
        spread, means, units = [], [], []
        for column in u[:, :-1].T:
            # Outliers would shrink the unit, and make the prior narrow for the rest.
            bulk = max(np.quantile(column, 0.85), np.median(column[column > 0]))
            capped = np.minimum(column, 6 * bulk)
            spread.append(_spread(capped))
            units.append(_spread(powered(capped, power)))
            means.append(capped.mean())
        i, j = entry_order(len(spread))
        alpha_sd = 30 * np.maximum(1, np.divide(means, spread) ** 2)
        # In a Dirichlet distribution, the exponents are in proportion to the means.
        reference_sd = max(30.0, float(np.max(alpha_sd / means)) * u[:, -1].mean()) if free_reference else 0.0
        return cls(1 / np.outer(units, units)[i, j], alpha_sd, reference_sd)

    @property
    def d(self) -> int:
        return len(self.alpha_sd)

    @property
    def exponent_sds(self) -> Array:
        return np.append(self.alpha_sd, self.reference_sd) if self.reference_sd else self.alpha_sd

    def natural(self, z: Array) -> Array:
        m = len(self.unit)
        return np.concatenate([z[..., :m] * self.unit, np.exp(z[..., m:])], axis=-1)

    def matrices(self, z: Array) -> tuple[Array, Array]:
        return from_natural(self.natural(z)[..., : len(self.unit) + self.d], self.d)

    def variables(self, z: Array) -> dict[str, Array]:
        m = len(self.unit)
        values = {"A_entries": z[..., :m], "alpha": np.exp(z[..., m : m + self.d])}
        return values | ({"beta_ref": np.expm1(z[..., -1])} if self.reference_sd else {})

    def from_variables(self, values: dict[str, Array]) -> Array:
        reference = [np.log1p(values["beta_ref"])[..., None]] if self.reference_sd else []
        return np.concatenate([values["A_entries"], np.log(values["alpha"]), *reference], axis=-1)

    def log_densities(self, z: Array) -> dict[str, Array]:
        m, sds = len(self.unit), self.exponent_sds
        exponents = -((np.exp(z[..., m:]) / sds) ** 2) / 2 - np.log(np.sqrt(np.pi / 2) * sds)
        return {
            "A_entries": -((z[..., :m] / ENTRY_SD) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * ENTRY_SD),
            "alpha": exponents[..., : self.d],
            **({"beta_ref": exponents[..., -1]} if self.reference_sd else {}),
        }

    def nearest(self, A: Array, beta: Array) -> Array:
        return np.r_[A[entry_order(self.d)] / self.unit, np.log(np.maximum(beta + 1, 0.01))]


def _spread(values: Array) -> float:
    return max(values.std(), 1e-3 * values.mean(), 1e-12)


class WidePosterior:
    """The posterior of the wide prior and a score-matching likelihood.

    Take the parameters on the likelihood's bent scales. If the prior were normal on those too, the posterior
    would be a Gaussian cut at alpha > 0, and the entries of A exactly Gaussian given alpha. So a sampler
    moves in x: standard normal residuals for them, then log alpha. The density makes up the difference of
    the two priors.
    """

    def __init__(self, prior: WidePrior, likelihood: ScoreLikelihood) -> None:
        self._m = m = len(prior.unit)
        center, root, bend, _ = likelihood
        unit = np.r_[prior.unit, np.ones(len(center) - m)]
        prior_sd = np.r_[np.full(m, ENTRY_SD), prior.exponent_sds]
        self._bend, self._prior_precision = bend * unit, prior_sd**-2
        Q, R = np.linalg.qr(np.vstack([root * unit, np.diag(1 / prior_sd)]))
        goal, inverse = Q.T @ np.r_[root @ center, np.zeros(len(center))], np.linalg.inv(R[:m, :m])
        self._alpha_root, self._alpha_goal = R[m:, m:].copy(), goal[m:]
        # The bent entries are origin + transfer @ (residuals, bent alpha).
        self._origin, self._transfer = inverse @ goal[:m], np.hstack([inverse, -inverse @ R[:m, m:]])
        self._divisor = np.maximum(self._bend, 1e-100)  # So small a bend is a straight line.

    def __call__(self, x: Array) -> tuple[float, Array]:
        m, bend = self._m, self._divisor
        normal, log_alpha = x[:m], x[m:]
        alpha = np.exp(np.minimum(log_alpha, 100))
        y = x.copy()
        y[m:] = np.arcsinh(bend[m:] * alpha) / bend[m:]
        y[:m] = self._origin + self._transfer.dot(y)
        angle = np.minimum(np.maximum(bend * y, -100), 100)
        straight, stretch = np.sinh(angle) / bend, np.cosh(angle)
        residual, jacobian = self._alpha_root.dot(y[m:]) - self._alpha_goal, alpha / stretch[m:]
        excess = (straight * straight - y * y).dot(self._prior_precision)
        value = (log_alpha - np.log(stretch[m:])).sum() - (
            normal.dot(normal) + residual.dot(residual) + excess
        ) / 2

        slope = (y - straight * stretch) * self._prior_precision
        grad = slope[:m].dot(self._transfer)
        grad[:m] -= normal
        grad[m:] = (grad[m:] + slope[m:] - residual.dot(self._alpha_root)) * jacobian + stretch[m:] ** -2
        return float(value), grad

    def points(self, x: Array) -> Array:
        """The prior's points z, from x along the last axis."""
        m = self._m
        inputs = np.concatenate([x[..., :m], bent(np.exp(x[..., m:]), self._bend[m:])], axis=-1)
        entries = straightened(self._origin + inputs @ self._transfer.T, self._bend[:m])
        return np.concatenate([entries, x[..., m:]], axis=-1)

    def inputs(self, z: Array) -> Array:
        """The inverse of `points`, for a row of z each."""
        m = self._m
        expected = self._origin + bent(np.exp(z[:, m:]), self._bend[m:]) @ self._transfer[:, m:].T
        residuals = np.linalg.solve(self._transfer[:, :m], (bent(z[:, :m], self._bend[:m]) - expected).T)
        return np.hstack([residuals.T, z[:, m:]])

    def laplace(self) -> tuple[Array, Array]:
        """A point in x near the mode, and a square root of the covariance there."""
        precision, pull = self._alpha_root.T @ self._alpha_root, self._alpha_root.T @ self._alpha_goal
        y = np.maximum(np.linalg.solve(precision, pull), 0)
        for _ in range(200):  # each coordinate's condition is a quadratic with one positive root
            for j, own in enumerate(precision.diagonal()):
                slope = pull[j] - precision[j] @ y + own * y[j]
                y[j] = np.exp(np.arcsinh(slope / 2 / np.sqrt(own))) / np.sqrt(own)
        alpha = straightened(y, self._bend[self._m :])
        slope = alpha / np.hypot(1, self._bend[self._m :] * alpha)
        root = np.eye(self._m + len(y))
        curvature = precision * np.outer(slope, slope) + np.eye(len(y))
        root[self._m :, self._m :] = np.linalg.cholesky(np.linalg.inv(curvature))
        return np.r_[np.zeros(self._m), np.log(alpha)], root
