"""Standard errors that allow for the leverage of the few samples with the largest shares.

Those samples decide an entry of `A`, so their residuals are small, and the sandwich understates its error.
"""

import numpy as np

from pymc_rppi.estimators.solved import Solved

_MOST_DELETIONS = 100  # that are left out in turn
_STEPS = 8  # towards the solution without a group. Stopping caps the effect of a leverage near 1.


def jackknife_root(solved: Solved) -> np.ndarray:
    """A root of the whole layout's covariance, with a row for each group.

    Groups are dealt in the order of the samples' values, so the order of the rows plays no role.
    """
    estimator, solution, data = solved.estimator, solved.solution, solved.data
    order = np.lexsort(data.proportions.T)
    order = order[solution.weights[order] > 0]
    changes = np.zeros((min(_MOST_DELETIONS, len(order)), len(solution.theta)))
    for k, change in enumerate(changes):
        rows = order[k :: len(changes)]
        own = estimator.equations(data.proportions[rows], None if data.counts is None else data.counts[rows])
        for _ in range(_STEPS):
            blocks = estimator.residuals(own, solution.theta + change)
            pull = sum(residual @ solution.weights[rows][block] for block, residual in blocks)
            change[:] = solved.inverse_jacobian @ pull
    return np.sqrt(1 - 1 / len(changes)) * (changes - changes.mean(axis=0))
