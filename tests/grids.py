"""Exact answers for three parts by Gauss-Jacobi quadrature, which shares nothing with the package."""

import numpy as np
from scipy.special import gammaln, log_softmax, logsumexp, roots_jacobi


def rule(A, alpha, b=(0.0, 0.0), size=150):
    """Points and log weights of the unnormalised density. `alpha` has all three exponents plus one."""
    sticks = []
    for left, right in ((alpha[0], alpha[1] + alpha[2]), (alpha[1], alpha[2])):
        x, w = roots_jacobi(size, right - 1, left - 1)
        with np.errstate(divide="ignore"):
            sticks.append(((x + 1) / 2, np.log(w) - (left + right - 1) * np.log(2)))
    (v1, w1), (v2, w2) = sticks
    u = np.stack(
        np.broadcast_arrays(v1[:, None], np.outer(1 - v1, v2), np.outer(1 - v1, 1 - v2)), -1
    ).reshape(-1, 3)
    return u, (w1[:, None] + w2).ravel() + np.einsum("ki,ij,kj->k", u[:, :2], A, u[:, :2]) + u[:, :2] @ b


def exact_log_normalizer(A, beta, b=(0.0, 0.0), beta_ref=0.0):
    return logsumexp(rule(A, np.append(beta, beta_ref) + 1, b)[1])


def exact_count_logp(counts, A, beta, beta_ref=0.0):
    alpha = np.append(beta, beta_ref) + 1
    above = [
        logsumexp(rule(A, alpha + x)[1]) + gammaln(x.sum() + 1) - gammaln(x + 1).sum()
        for x in np.array(counts)
    ]
    return np.array(above) - exact_log_normalizer(A, beta, beta_ref=beta_ref)


def exact_moments(A, beta, b=(0.0, 0.0), beta_ref=0.0):
    """The mean and sd of each part."""
    u, logs = rule(A, np.append(beta, beta_ref) + 1, b)
    weights = np.exp(logs - logsumexp(logs))
    return weights @ u, np.sqrt(weights @ (u - weights @ u) ** 2)


def random_model(seed):
    """Three parts, with entries of either sign over several orders of magnitude."""
    rng = np.random.default_rng(seed)
    scale = np.exp(rng.uniform(0, 3, 2))
    cross = rng.uniform(-0.9, 3) * scale.prod()
    A = -np.array([[scale[0] ** 2, cross], [cross, scale[1] ** 2]])
    return A + (seed % 3 == 0) * np.diag(rng.uniform(0, 12, 2)), np.exp(rng.uniform(-2.5, 1.5, 2)) - 1


def exact_deep_count_logp(counts, A, alpha):
    """For counts too large for `rule`, by the trapezoid rule in log-ratios around each row's own shares."""
    steps = np.linspace(-12, 12, 49)
    above = []
    for x in counts:
        shapes = alpha + x
        sd = np.sqrt(1 / shapes[:2] + 1 / shapes[2])
        first, second = np.meshgrid(*(np.log(shapes[:2] / shapes[2]) + sd * steps[:, None]).T)
        log_u = log_softmax(np.column_stack([first.ravel(), second.ravel(), 0 * first.ravel()]), axis=1)
        u = np.exp(log_u[:, :2])
        integral = logsumexp(log_u @ shapes + ((u @ A) * u).sum(axis=1)) + np.log(sd.prod() / 4)
        above.append(integral + gammaln(x.sum() + 1) - gammaln(x + 1).sum())
    return np.array(above) - logsumexp(rule(A, alpha)[1])
