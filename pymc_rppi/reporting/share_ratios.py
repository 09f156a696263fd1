"""Each term's contrast of the log2 of the expected shares, and how it varies with a fit's uncertainty.

The shares are simulated once, at typical parameters. Reweighting those compositions gives the shares at
other parameters, since a fit's uncertainty is small beside the variation between its samples.
"""

from itertools import islice
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_rppi.density.parameters import Array, entry_order
from pymc_rppi.density.power import powered
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.reporting.expected_shares import Fitted, draws_in, fitted_of, is_generalised

ROWS, CHAINS = 128, 512  # the samples that stand for all, and the Gibbs chains that they share
SWEEPS, MOST_SWEEPS, SAMPLES_A_SWEEP = 300, 6000, 5  # a larger table has smaller errors, so it gets more
SPACING, DRAWS = 8, 1000  # the sweeps between compositions that are reweighted, and to how many draws
_NEGLIGIBLE = 8.0  # a share this far below its part's largest, in logs, is as good as 0 to the other parts
_STEP = 1e-4  # of a parameter's error, for a derivative


def share_ratios(fit: Any, rng: np.random.Generator) -> tuple[Array, Array]:
    """The ratios by term and part, and their changes.

    There is a change for each draw of a posterior, or for each row of an estimate's `covariance_root`. Those
    of score matching are of first order, since only parameters near admissible ones can be simulated.
    """
    fitted = fitted_of(fit)
    if isinstance(fit, RegressionEstimate):
        solved = solved_of(fit)
        assert isinstance(solved, SolvedRegression)
        root, size = solved.covariance_root, solved.estimator.layout.size
        changes = np.hstack([root[:, :size], solved.slopes(root).reshape(len(root), -1)])
    elif is_generalised(fit):
        changes = _as_vectors(draws_in(fit))
        changes -= changes.mean(axis=0)
    else:
        return _simulated(fitted.typical(), fitted.thinned(DRAWS), rng)
    steps = _STEP * np.sqrt(np.mean(changes**2, axis=0)) + 1e-12
    ratios, moves = _simulated(fitted, _from_vectors(fitted, _as_vectors(fitted) + np.diag(steps)), rng)
    return ratios, np.tensordot(changes / steps, moves, 1)


def _as_vectors(fitted: Fitted) -> Array:
    entries = fitted.A[:, *entry_order(fitted.A.shape[1])]
    return np.hstack([entries, np.log(fitted.alpha), fitted.coef.reshape(len(entries), -1)])


def _from_vectors(like: Fitted, vectors: Array) -> Fitted:
    count, p = len(vectors), len(like.parts)
    (i, j), A = entry_order(p - 1), np.empty((count, p - 1, p - 1))
    entries, logs, coef = np.split(vectors, [len(i), len(i) + p], axis=1)
    A[:, i, j] = A[:, j, i] = entries
    return Fitted(like.design, like.parts, like.power, A, np.exp(logs), coef.reshape(count, -1, p), 0 * logs)


def _simulated(typical: Fitted, others: Fitted, rng: np.random.Generator) -> tuple[Array, Array]:
    """The ratios at the typical parameters, and their changes at the others. Each row is a new subject."""
    design, n = typical.design, len(typical.design)
    rows = np.resize(rng.permutation(n), max(1, ROWS // n) * min(n, ROWS))
    subjects, known = rng.standard_normal((len(rows), len(typical.parts))), {}

    def log2_shares(matrix: Array) -> Array:
        if (key := matrix.tobytes()) not in known:
            known[key] = _log2_shares(typical, others, matrix, subjects, rng)
        return known[key]

    by_term = [
        sum(weight * log2_shares(matrix[rows]) for weight, matrix in design.contrast(term))
        for term in range(len(design.terms))
    ]
    found = np.stack(by_term, axis=1)
    return found[0], found[1:]


def _log2_shares(
    typical: Fitted, others: Fitted, matrix: Array, subjects: Array, rng: np.random.Generator
) -> Array:
    """The log2 of the shares, averaged over the rows; and below that its change at each of the others."""
    [alpha], sweeps = typical.exponents(matrix, subjects), len(typical.design) // SAMPLES_A_SWEEP
    sweeps = int(np.clip(sweeps, SWEEPS, MOST_SWEEPS))
    chains = typical.simulate(np.tile(alpha, (CHAINS // len(alpha), 1)), sweeps, rng)
    first = np.array(list(islice(chains, SWEEPS)))
    total = sum((np.exp(log_u).sum(axis=0) for log_u in chains), np.exp(first).sum(axis=(0, 1)))
    log_u = first[::SPACING].reshape(-1, *alpha.shape)
    moved = _reweighted(log_u, others.A - typical.A, alpha, others.exponents(matrix, subjects), typical.power)
    return np.vstack([_log2(total / total.sum()), _log2(moved) - _log2(np.exp(log_u).mean(axis=(0, 1)))])


def _reweighted(log_u: Array, changes_of_A: Array, alpha: Array, new_alpha: Array, power: float) -> Array:
    """The mean shares at new parameters, from compositions by draw, row and part.

    A negligible share takes the mean weight of all such shares, which would otherwise have a heavy tail.
    """
    floor, (i, j) = log_u.max(axis=(0, 1)) - _NEGLIGIBLE / power, entry_order(changes_of_A.shape[1])
    entries, total = changes_of_A[:, i, j] * np.where(i == j, 1, 2), np.zeros(new_alpha[:, 0].shape)
    for row, logs in enumerate(log_u.swapaxes(0, 1)):
        u, new = np.exp(logs), new_alpha[:, row]
        phi = powered(u, power)
        statistics = np.hstack([phi[:, i] * phi[:, j], np.maximum(logs, floor), logs < floor])
        changes = np.hstack([entries, new - alpha[row], np.log(alpha[row] / new)])
        total += softmax(changes @ statistics.T, axis=1) @ u
    return total / len(alpha)


def _log2(shares: Array) -> Array:
    return np.log2(np.maximum(shares, 1e-300))
