"""Whether an estimate is a distribution that lives where the data are, and the nearest one that is.

Score matching sees the density only at the data. An estimate can therefore have `beta <= -1`, or a quadratic
term Q that is large far from every sample, where it would put nearly all its mass.
"""

from functools import partial

import numpy as np

from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Parameters
from pymc_rppi.density.power import powered
from pymc_rppi.estimators.equations.layout import Layout
from pymc_rppi.estimators.equations.specification import LEAST_ALPHA, Solution

RISE = 3.0  # A far mode is this much higher than the data, in log density.
MOST_CUTS = 200


def is_admissible(parameters: Parameters, u: np.ndarray) -> bool:
    return integrable(parameters) and far_mode(parameters, u) is None


def integrable(parameters: Parameters) -> bool:
    return bool((parameters.alpha > 0).all())


def far_mode(parameters: Parameters, u: np.ndarray, rise: float = RISE) -> np.ndarray | None:
    """A composition at which the density has a mode far above the samples `u`, or None.

    There Q must be positive and exceed its values at the samples by `rise`. Positive exponents can cancel
    such a peak, so the same must hold for Q plus their part of the log density.
    """
    A, b, alpha, _ = parameters
    if (b <= 0).all() and ((A <= 0).all() or _negative_definite(A)):
        return None
    slack = 10 + 3 * len(A)
    floor = max(_level(parameters.tilt(u), slack), 0.0) + rise
    peak, point = Tilt.of_parameters(parameters).maximum()
    if peak <= floor:
        return None
    powers = np.maximum(alpha - 1, 0)
    if not powers.any():
        return point

    height, centre = partial(_height, parameters, powers), u.mean(axis=0)
    home = _level(height(_off_boundary(u)), slack) + rise
    ends = np.vstack([point, np.eye(len(point))])
    steps = np.geomspace(1e-7, 1, 60)[:, None, None]
    paths = (ends + steps * (centre - ends)).reshape(-1, len(point))
    high = paths[parameters.tilt(paths) > floor]
    best = high[height(high).argmax()] if len(high) else paths[0]
    if not len(high) or height(best[None])[0] <= home:
        best = _climb(parameters, powers, best)
    return best if parameters.tilt(best[None])[0] > floor and height(best[None])[0] > home else None


def nearest_admissible(
    layout: Layout, solution: Solution, covariance: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """The admissible parameters closest to a solution in the metric of `covariance`.

    Q at a point is linear in theta, so each far mode that is found adds one linear constraint to a
    least-distance problem (Kelley's cutting planes). An entry of A that the data do not identify moves
    freely. `b` stays, and so does `beta_ref` if it exceeds -1.
    """
    from scipy.optimize import nnls

    theta, sd = solution.theta, np.sqrt(covariance.diagonal())
    typical = np.sqrt(np.mean(powered(u, layout.power) ** 2, axis=0)) + 1e-50
    loose = 10 / (typical[layout.rows] * typical[layout.columns])
    sd[layout.A] = np.where(sd[layout.A] > 0, sd[layout.A], loose)
    sd[layout.b] = sd[-1] = 0.0
    moving = np.flatnonzero(sd > 0)
    correlation = covariance[np.ix_(moving, moving)] / sd[moving] / sd[moving, None]
    np.fill_diagonal(correlation, 1.0)
    # With fewer samples than parameters the covariance is singular, and would forbid some moves outright.
    root = np.zeros((len(theta), len(moving)))
    root[moving] = sd[moving, None] * np.linalg.cholesky(correlation + 1e-4 * np.eye(len(moving)))

    exponents = np.flatnonzero(layout.is_log & (sd > 0))
    lowest = np.where(theta > -1, np.minimum(theta, LEAST_ALPHA - 1), LEAST_ALPHA - 1)
    normals, limits = list(-np.eye(len(theta))[exponents]), list(-lowest[exponents])
    nearest = theta
    for _ in range(MOST_CUTS if layout.p <= 20 else 5):
        if normals:
            # Lawson and Hanson's reduction of a least-distance problem to non-negative least squares.
            rows = np.array(normals) @ root
            lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
            excess = (np.array(normals) @ theta - limits) / lengths
            unit = max(excess.max(), 1e-300)
            system = np.vstack([-rows.T / lengths, np.maximum(excess, -1e6 * unit) / unit])
            target = np.append(np.zeros(len(moving)), 1.0)
            try:
                residual = system @ nnls(system, target, maxiter=50 * len(normals))[0] - target
            except RuntimeError:
                break
            if residual[-1] > -1e-12:
                break
            nearest = theta - root @ residual[:-1] * (unit / residual[-1])
        nearest = np.where(layout.is_log, np.maximum(nearest, lowest), nearest)
        parameters = layout.unpack(nearest)
        point = far_mode(parameters, u, RISE / 3)
        if point is None:
            return nearest
        normal, limit = _cut(layout, nearest, point, u, root)
        normals.append(normal)
        limits.append(limit)
    return _flatten(layout, np.where(layout.is_log, np.maximum(nearest, lowest), nearest), u)


def _cut(
    layout: Layout, theta: np.ndarray, point: np.ndarray, u: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, float]:
    """The cheaper of two constraints `normal @ theta <= limit` that each remove the far mode at `point`.

    One makes Q negative there. The other brings the density there down to that of a typical high sample.
    """
    parameters = layout.unpack(theta)
    powers = np.maximum(theta[layout.is_log], 0)
    inside = _off_boundary(u)
    sample = inside[np.argsort(_height(parameters, powers, inside))[3 * len(u) // 4]]
    at_point, at_sample = (layout.monomials(np.column_stack([point, sample])) * ~layout.is_log[:, None]).T
    relative = at_point - at_sample
    relative[layout.is_log] = (powers > 0) * np.log(np.maximum(point, 1e-300) / sample)
    normal = min(
        at_point, relative, key=lambda row: (row @ theta + 1) / (np.linalg.norm(row @ root) + 1e-100)
    )
    # Cutting a little deeper than needed ends the search in far fewer rounds.
    return normal, -1 - 0.02 * abs(normal @ theta)


def _flatten(layout: Layout, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The last resort, which always works: drop the directions in which Q curves upwards."""
    A, b, alpha, power = layout.unpack(theta)
    scale = np.sqrt(np.mean(powered(u[:, :-1], power) ** 2, axis=0))
    scale = np.outer(scale, scale) + 1e-300
    values, vectors = np.linalg.eigh(A * scale)
    A = (vectors * np.minimum(values, -1e-9 * np.abs(values).max())) @ vectors.T / scale
    # A positive b can still raise a far mode, which enough curvature removes.
    curvature = np.maximum(b, 0) ** 2 / 16
    while far_mode(Parameters(A, b, alpha, power), u) is not None and curvature.any():
        A, curvature = A - np.diag(curvature), 2 * curvature
    return layout.pack(A, theta[layout.beta], b, theta[-1])


def _height(parameters: Parameters, powers: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The bounded part of the log density."""
    return parameters.tilt(u) + np.log(np.maximum(u, 1e-300)) @ powers


def _off_boundary(u: np.ndarray) -> np.ndarray:
    """Points beside the samples at which a positive exponent leaves the density above zero."""
    return np.where(u > 0, u, u.mean(axis=0) / 100 + 1e-300)


def _level(heights: np.ndarray, slack: float) -> float:
    """The highest of the samples, unless a few outliers stand far above the rest."""
    return float(min(heights.max(), np.median(heights) + slack))


def _negative_definite(A: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(-A)
    except np.linalg.LinAlgError:
        return False
    return True


def _climb(parameters: Parameters, powers: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The local maximum of Q + powers' log u that is reached from `start`."""
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    def loss(logits: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(logits)
        point = np.exp(logs)
        phi = powered(point, parameters.power)
        slope = np.append(2 * parameters.A @ phi[:-1] + parameters.b, 0.0) * parameters.power * phi + powers
        return -parameters.tilt(point[None])[0] - logs @ powers, point * slope.sum() - slope

    return np.exp(log_softmax(minimize(loss, np.log(start + 1e-300), jac=True, method="L-BFGS-B").x))
