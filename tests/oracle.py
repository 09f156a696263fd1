"""A plain transcription of the paper's formulas, which shares no code with the package.

The tests check the package against it, and the benchmark times it. `pi` is the paper's parameter vector:
the diagonal of A, its upper triangle by rows, and beta + 1.
"""

from itertools import combinations

import numpy as np


def pack(A, beta):
    pairs = [A[i][j] for i, j in combinations(range(len(beta)), 2)]
    return np.concatenate([np.diagonal(A), pairs, np.add(beta, 1)])


def unpack(pi, k):
    A = np.diag(pi[:k])
    for value, (i, j) in zip(pi[k:-k], combinations(range(k), 2), strict=True):
        A[i, j] = A[j, i] = value
    return A, pi[-k:] - 1


def R_and_S(u):
    """The matrices of appendix A.1 at each sample, as arrays of shape (n, q, p - 1)."""
    k = u.shape[1] - 1
    pairs = list(combinations(range(k), 2))
    R, S = np.empty((2, len(u), 2 * k + len(pairs), k))
    for m, um in enumerate(u.T[:k]):
        for i, ui in enumerate(u.T[:k]):
            R[:, i, m] = 2 * um**2 * (1 - um) if i == m else -2 * ui**2 * um
            S[:, i, m] = 4 * um**2 - 10 * um**3 + 6 * um**4 if i == m else -2 * ui**2 * um + 6 * ui**2 * um**2
            R[:, i - k, m] = 1 - um if i == m else -um
            S[:, i - k, m] = -um * (1 - um)
        for row, (i, j) in enumerate(pairs, start=k):
            both = u[:, i] * u[:, j]
            if m in (i, j):
                R[:, row, m] = 2 * both * (1 - 2 * um)
                S[:, row, m] = 2 * both - 12 * both * um + 12 * both * um**2
            else:
                R[:, row, m] = -4 * um * both
                S[:, row, m] = -4 * um * (1 - um) * both + 8 * um**2 * both
    return R, S


def terms(u, beta_ref=0.0):
    """R, and d_1 of shape (n, q). W_1 is R R'."""
    R, S = R_and_S(u)
    return R, (1 + beta_ref) * np.einsum("nqj,nj->nq", R, u[:, :-1]) - S.sum(axis=2)


def moments(R, d, weights):
    return np.tensordot(R * weights[:, None, None], R, axes=([0, 2], [0, 2])), weights @ d


def solve(W, d):
    scale = np.sqrt(np.diagonal(W))
    return np.linalg.solve(W / np.outer(scale, scale), d / scale) / scale


def alr_sme(u, weights=None, beta_ref=0.0):
    """A and beta."""
    weights = np.ones(len(u)) if weights is None else np.asarray(weights, float)
    return unpack(solve(*moments(*terms(u, beta_ref), weights)), u.shape[1] - 1)


def alr_sme_with_errors(u):
    """pi and its sandwich standard errors."""
    R, d = terms(u)
    W, total = moments(R, d, np.ones(len(u)))
    pi = solve(W, total)
    residuals = np.einsum("nqj,nj->nq", R, np.einsum("nqj,q->nj", R, pi)) - d
    scale = np.sqrt(np.diagonal(W))
    influence = np.linalg.solve(W / np.outer(scale, scale), (residuals / scale).T).T / scale
    return pi, np.sqrt(len(u)) * influence.std(axis=0, ddof=1)


def robust_alr_sme(u, c, concentrated, start, mass=None, tolerance=1e-11):
    """Steps 1 to 5 of section 5, for the parts at the positions `concentrated`. `mass` weights the rows."""
    k = u.shape[1] - 1
    R, d = terms(u)
    KK = np.zeros((k, k), bool)
    KK[np.ix_(concentrated, concentrated)] = True
    A, beta = (np.array(x, float) for x in start)
    for _ in range(10_000):
        exponent = c * np.einsum("ni,ij,nj->n", u[:, :k], A * KK, u[:, :k])
        weights = np.exp(exponent - exponent.max()) * (1 if mass is None else mass)
        tilde_A, tilde_beta = unpack(solve(*moments(R, d, weights / weights.sum())), k)
        before = pack(A, beta)
        A, beta = (tilde_A + c * A * ~KK) / (c + 1), (tilde_beta + c * beta) / (c + 1)
        if np.allclose(pack(A, beta), before, rtol=tolerance, atol=0):
            return A, beta
    raise RuntimeError("The paper's iteration did not converge.")


def simulate(A, beta, size, rng):
    """Rejection from the Dirichlet factor, for a model whose quadratic term is never positive."""
    kept, count = [], 0
    while count < size:
        u = rng.dirichlet(np.append(beta, 0) + 1, 50_000)
        Q = np.einsum("ni,ni->n", u[:, :-1] @ A, u[:, :-1])
        assert Q.max() <= 0
        kept.append(u[rng.random(len(u)) < np.exp(Q)])
        count += len(kept[-1])
    return np.concatenate(kept)[:size]
