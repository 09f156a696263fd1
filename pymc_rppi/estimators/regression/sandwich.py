"""Sandwich standard errors by subject, corrected for small samples.

References
----------
Bell and McCaffrey (2002), Bias reduction in standard errors for linear regression with multi-stage samples,
Survey Methodology 28.
Mancl and DeRouen (2001), A covariance estimator for GEE with improved small-sample properties, Biometrics 57.
Pan and Wall (2002), Small-sample adjustments in using the sandwich variance estimator in generalized
estimating equations, Statistics in Medicine 21.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_rppi.estimators.regression.loss import Loss

_LEVERAGE_CAP = 0.99  # A parameter that one subject alone informs would otherwise divide by zero.


def inverse_root(curvature: np.ndarray) -> np.ndarray:
    """A matrix L with `L' L` the inverse of the curvature."""
    scale = curvature.diagonal() ** -0.5
    lower = np.linalg.cholesky(curvature * scale * scale[:, None] + 1e-13 * np.eye(len(scale)))
    return solve_triangular(lower, np.diag(scale), lower=True)


def members_of(groups: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def deletion_changes(loss: Loss, root: np.ndarray, point: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """How the estimate moves when each group is left out, by one Gauss-Newton step, less the mean move."""
    jacobians = loss.jacobians(point)
    gradients = loss.gradients(point)
    gradients -= np.outer(loss.rows.weights, gradients.mean(axis=0))  # each sample's share of the penalty
    gradients = gradients @ root.T
    changes = []
    for rows in members_of(groups):
        own, gradient = jacobians[rows].reshape(-1, len(root)) @ root.T, gradients[rows].sum(axis=0)
        if len(own) > len(root):
            own = np.linalg.qr(own, mode="r")
        # The inverse of I - own' own, by Woodbury's identity.
        rest = np.eye(len(own)) / _LEVERAGE_CAP - own @ own.T
        changes.append(gradient + np.linalg.solve(rest, own @ gradient) @ own)
    return (changes - np.mean(changes, axis=0)) @ root


def degrees_of_freedom(changes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Satterthwaite's, for each column's variance. They fall to 2 where one group makes most of it."""
    squares = changes**2 / np.maximum(variance, 1e-300)
    spread = len(changes) * squares.var(axis=0, ddof=1)
    return np.minimum(2 / np.maximum(spread, 1e-300), len(changes) - 1)


def design_freedom(
    matrix: np.ndarray, weights: np.ndarray, groups: np.ndarray, contrasts: np.ndarray
) -> np.ndarray:
    """For each contrast of the terms, one less than the effective number of groups in a linear regression.

    A rare level or a skewed number rests on a few groups, even if their residuals happen to be small.
    """
    root = np.sqrt(weights / weights.sum())[:, None]
    centred = (matrix - (root**2 * matrix).sum(axis=0)) * root
    lengths = np.linalg.norm(centred, axis=0)
    lengths[lengths == 0] = 1
    pulls = contrasts / lengths @ np.linalg.pinv(centred / lengths)
    shares = np.zeros((groups.max() + 1, len(contrasts)))
    np.add.at(shares, groups, (pulls / np.maximum(np.abs(pulls).max(axis=1, keepdims=True), 1e-300)).T ** 2)
    return np.maximum(shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300) - 1, 1)
