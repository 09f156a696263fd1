"""Latent posteriors of three parts, from a likelihood by quadrature and a prior that is written out here.

With six to eight parameters a grid over them is too large, so they are integrated by importance sampling.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, log_expit, logit, softmax

_KNOTS = np.linspace(-4.4, 2.2, 56)  # the trapezoid rule in these is exact to 1e-3 for totals up to 100


def stick_grid():
    """The logs of compositions, by breaking a stick twice, and of their weights in its log-odds."""
    odds, widths = 2.5 * np.sinh(_KNOTS) - 2, np.log(np.cosh(_KNOTS))
    first, second = (axis.ravel() for axis in np.meshgrid(odds, odds))
    logs = [log_expit(first), log_expit(-first) + log_expit(second), log_expit(-first) + log_expit(-second)]
    return np.column_stack(logs), np.add.outer(widths, widths).ravel()


def log_probabilities(counts, A, alpha, alpha_ref=1.0, power=1):
    """Of shape (draw, row), for draws of `A`, of the first two exponents, and of the last."""
    log_u, log_weights = stick_grid()
    u = np.exp(power * log_u[:, :2])
    tilt = A.reshape(-1, 4) @ (u[:, :, None] * u[:, None]).reshape(-1, 4).T
    weights = softmax(tilt + alpha @ log_u[:, :2].T + alpha_ref * log_u[:, 2] + log_weights, axis=1)
    coefficient = gammaln(counts.sum(axis=1) + 1) - gammaln(counts + 1).sum(axis=1)
    return np.log(weights @ np.exp(log_u @ counts.T + coefficient) + 1e-300)


def coordinates(tree):
    """The logs or log-odds of the free variables, a row a draw."""
    posterior, links = tree["posterior"], {"A_scale": np.log, "A_pair": logit, "concentration": np.log}
    links |= {"outlier_share": logit, "coef": np.positive, "coef_ref": np.positive}
    values = [link(posterior[name].values) for name, link in links.items() if name in posterior]
    return np.hstack([value.reshape(value.shape[0] * value.shape[1], -1) for value in values])


def log_posterior(z, counts, outliers, treated, power):
    shares = (counts / counts.sum(axis=1, keepdims=True))[:, :2]
    if outliers:
        high = [max(np.quantile(part, 0.85), np.median(part[part > 0])) for part in shares.T]
        shares = np.minimum(shares, 10 * np.array(high))
    squares, S, t = np.mean(shares ** (2 * power), axis=0), np.exp(z[:, :2]), np.exp(z[:, 2])
    A = -(S[:, :, None] ** 2) * np.eye(2)
    A[:, 0, 1] = A[:, 1, 0] = S.prod(axis=1) - t * np.sqrt(S**2 + 1 / squares).prod(axis=1)
    prior = stats.norm.logpdf(z[:, :2], -1 - np.log(squares) / 2, 1.5) + stats.norm.logpdf(z[:, 3:5], -1, 2)
    total = prior.sum(axis=1) + z[:, 2] - 2.5 * np.log1p(t)
    if treated is not None:
        for level in (False, True):
            factors = np.exp((level - treated.mean()) * z[:, 5:])
            alpha = np.exp(z[:, 3:5]) * factors[:, :2]
            total += log_probabilities(counts[treated == level], A, alpha, factors[:, 2:], power).sum(axis=1)
        return total + stats.norm.logpdf(z[:, 5:]).sum(axis=1)
    log_p = log_probabilities(counts, A, np.exp(z[:, 3:5]), power=power)
    if outliers:
        share, other = (
            expit(z[:, 5:]),
            stats.dirichlet_multinomial.logpmf(counts, [0.5] * 3, counts.sum(axis=1)),
        )
        log_p = np.logaddexp(np.log1p(-share) + log_p, np.log(share) + other)
        total += (np.log(share) + 19 * np.log1p(-share)).ravel()
    return total + log_p.sum(axis=1)


def errors(tree, counts, outliers=False, treated=None, power=1):
    """The largest error of a posterior mean, in sds, and the largest relative error of an sd.

    The scales are compared as they are, and the pair's variable t as log(1 + t). The sd of their logs rests
    on a few draws at which they are all but 0.
    """
    found = coordinates(tree)[:, : 5 + outliers + 3 * (treated is not None)]
    proposal = stats.multivariate_t(found.mean(axis=0), 1.2 * np.cov(found.T), df=3, seed=0)
    z = proposal.rvs(30_000)
    z = z[np.abs(z).max(axis=1) < 20]
    logs = np.concatenate(
        [log_posterior(some, counts, outliers, treated, power) for some in np.array_split(z, 30)]
    )
    weights = softmax(logs - proposal.logpdf(z))
    assert 1 / (weights @ weights) > 1000
    for draws in (z, found):
        draws[:, :2], draws[:, 2] = np.exp(draws[:, :2]), np.logaddexp(0, draws[:, 2])
    mean = weights @ z
    sd = np.sqrt(weights @ (z - mean) ** 2)
    return np.abs((found.mean(axis=0) - mean) / sd).max(), np.abs(found.std(axis=0) / sd - 1).max()
