"""The ALR score-matching loss when each sample has its own exponents, and its minimum.

Sample i has the parameters `pi_i`: the entries of A, which all share, and `alpha_i = exp(x_i @ effects)`. Its
loss is `w_i (|R_i' pi_i|^2 / 2 - d_i' pi_i)`, with R and d as in `equations.score`. A point holds the entries
of A and then `effects` by rows. The first column of x is 1, so the first row of `effects` is `log(alpha)`.

When covariates move every exponent, that loss falls without end as one sample gets a spike of its own. So
each sample's weight is *balanced*: divided by the sum of its exponents, to which the variance of its score is
proportional. The solution minimises the loss with the weights that it gives, as in a quasi-likelihood.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor

from pymc_rppi.errors import ConvergenceError
from pymc_rppi.formula.link import exponents

MOST_STEPS = 300
LONGEST_STEP = 1.0  # in any entry of `effects`


class Samples(NamedTuple):
    """What the loss needs of each sample."""

    R: np.ndarray  # (n, p, q), times the root of each direction's weight
    d: np.ndarray  # (n, q)
    x: np.ndarray  # (n, k + 1)
    weights: np.ndarray  # (n,), with a mean of 1

    def take(self, positions: np.ndarray) -> "Samples":
        return Samples(*(values[positions] for values in self))

    def parameters(self, point: np.ndarray) -> np.ndarray:
        """Each sample's `pi`."""
        p = self.R.shape[1]
        entries = self.d.shape[1] - p
        alpha = exponents(0.0, self.x, point[entries:].reshape(-1, p))  # the first column of x is constant
        return np.hstack([np.broadcast_to(point[:entries], (len(alpha), entries)), alpha])

    def log_totals(self, point: np.ndarray) -> np.ndarray:
        return np.log(self.parameters(point)[:, -self.R.shape[1] :].sum(axis=1))

    def scores(self, pi: np.ndarray) -> np.ndarray:
        return (self.R @ pi[:, :, None])[:, :, 0]

    def residuals(self, pi: np.ndarray) -> np.ndarray:
        """The gradient in `pi` of each sample's loss, without its weight."""
        return (self.scores(pi)[:, None, :] @ self.R)[:, 0] - self.d

    def chain(self, pi: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Turn derivatives in `pi`, of shape (n, any, q), into derivatives in the point."""
        p = self.R.shape[1]
        in_logs = derivatives[:, :, -p:] * pi[:, None, -p:]
        in_effects = self.x[:, None, :, None] * in_logs[:, :, None, :]
        return np.concatenate([derivatives[:, :, :-p], in_effects.reshape(*in_logs.shape[:2], -1)], axis=2)


@dataclass(frozen=True, eq=False)
class Loss:
    """The sum over the samples, plus `penalty @ (point - centre)^2 / 2`, in the entries `free`."""

    rows: Samples
    free: np.ndarray
    centre: np.ndarray
    penalty: np.ndarray
    balance: bool = True

    def balanced(self, point: np.ndarray, others: Samples | None = None) -> "Loss":
        """The loss with the weights at this point: of its own rows, or of others on the same scale."""
        rows = self.rows if others is None else others
        if self.balance:
            typical = np.average(self.rows.log_totals(point), weights=self.rows.weights)
            rows = rows._replace(weights=rows.weights * np.exp(typical - rows.log_totals(point)))
        return replace(self, rows=rows, balance=False)

    def slope(self, point: np.ndarray) -> np.ndarray:
        """The derivative of the balanced gradient, with the change of the weights."""
        fixed, pi, p = self.balanced(point), self.rows.parameters(point), self.rows.R.shape[1]
        hessian = fixed.curvature(fixed.jacobians(point)) + fixed.link_curvature(point)
        for_pi = np.zeros(pi.shape)
        for_pi[:, -p:] = self.balance / pi[:, -p:].sum(axis=1, keepdims=True)
        of_totals = self.rows.chain(pi, for_pi[:, None])[:, 0, self.free]
        return hessian - fixed.gradients(point).T @ (of_totals - np.average(of_totals, 0, self.rows.weights))

    def value(self, point: np.ndarray) -> float:
        pi = self.rows.parameters(point)
        each = (self.rows.scores(pi) ** 2).sum(axis=1) / 2 - (self.rows.d * pi).sum(axis=1)
        return float(self.rows.weights @ each + self.penalty @ (point - self.centre) ** 2 / 2)

    def gradients(self, point: np.ndarray) -> np.ndarray:
        """A row for each sample, without the penalty."""
        pi = self.rows.parameters(point)
        weighted = self.rows.residuals(pi) * self.rows.weights[:, None]
        return self.rows.chain(pi, weighted[:, None])[:, 0, self.free]

    def jacobians(self, point: np.ndarray) -> np.ndarray:
        """The derivatives of each sample's score, times the root of its weight: (n, p, free)."""
        derivatives = self.rows.chain(self.rows.parameters(point), self.rows.R)[:, :, self.free]
        return derivatives * np.sqrt(self.rows.weights)[:, None, None]

    def curvature(self, jacobians: np.ndarray) -> np.ndarray:
        """The Gauss-Newton Hessian. What it leaves out has a mean of zero under the model."""
        stacked = jacobians.reshape(-1, len(self.free))
        return stacked.T @ stacked + np.diag(self.penalty[self.free])

    def link_curvature(self, point: np.ndarray) -> np.ndarray:
        """What the exponential adds to the Gauss-Newton Hessian."""
        x, p = self.rows.x, self.rows.R.shape[1]
        pi = self.rows.parameters(point)
        slopes = (self.rows.residuals(pi) * pi)[:, -p:] * self.rows.weights[:, None]
        hessian = np.zeros((len(point), len(point)))
        for j in range(p):
            own = slice(pi.shape[1] - p + j, None, p)
            hessian[own, own] = (x.T * slopes[:, j]) @ x
        return hessian[np.ix_(self.free, self.free)]


def minimise(whole: Loss, start: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps with backtracking, and Newton's own where the slope is positive definite."""
    point, entries = start, whole.rows.d.shape[1] - whole.rows.R.shape[1]
    for _ in range(MOST_STEPS):
        loss = whole.balanced(point)
        gradient = loss.gradients(point).sum(axis=0) + (loss.penalty * (point - loss.centre))[loss.free]
        step, value = np.zeros(len(point)), loss.value(point)
        step[loss.free] = -_solve([whole.slope(point), loss.curvature(loss.jacobians(point))], gradient)
        longest = np.abs(step[entries:]).max()
        if longest < 1e-7:
            return point + step
        step *= min(1.0, LONGEST_STEP / longest)
        for _ in range(30):
            with np.errstate(over="ignore", invalid="ignore"):
                trial = loss.value(point + step)
            if trial <= value + 1e-13 * abs(value):
                break
            step /= 2
        else:
            if longest < 1e-3:  # Only rounding error is left.
                return point
            break
        point = point + step
    raise ConvergenceError(
        "The score-matching loss has no minimum for this formula: a few samples decide a coefficient. For "
        "paired samples write (1 | subject), and otherwise use fewer terms or parts, or the logarithm of a "
        "skewed covariate. The folds need no fit: rp.effects(data, formula=...) gives them."
    )


def _solve(hessians: list[np.ndarray], gradient: np.ndarray) -> np.ndarray:
    """Solve with the first matrix that is positive definite, or else give NaN."""
    scale = hessians[-1].diagonal() ** -0.5
    for hessian in hessians:
        try:
            scaled = hessian * scale * scale[:, None]
            cho_factor(scaled + scaled.T)
            return scale * np.linalg.solve(scaled, scale * gradient)
        except (np.linalg.LinAlgError, ValueError):
            continue
    return np.full(len(gradient), np.nan)
