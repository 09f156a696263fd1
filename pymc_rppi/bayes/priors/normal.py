"""The normal prior, which puts no bound on the tilt, and the rule for where it is sound.

``A_jk s_j s_k`` is normal around 0, with s the sd of each share. So the tilt can favour large shares of a
part, which is how the model gives a real taxon its long tail, and it can raise a mode far from the data. The
likelihood falls steeply where such a mode appears, and the rarer the part, the steeper the fall.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.priors.bounded import alpha_term
from pymc_rppi.bayes.priors.terms import Term, Terms
from pymc_rppi.compiled import compiled_brief
from pymc_rppi.density.parameters import Array, entry_order

OWN_SD, PAIR_SD = 1.0, 0.09  # on the diagonal, and off it
LEAST_SPREAD = 0.015  # of any part's share


class Limits(NamedTuple):
    """The most parts, the fewest samples, and the reference's least mean share."""

    parts: int
    samples_a_parameter: int
    reference: float


# Few samples, a rare part or a scarce reference bring the chains up against that fall. Roots make it gentler.
SOUND_WITHIN = {1.0: Limits(6, 4, 0.1), 0.5: Limits(10, 1, 0.05)}


class NormalPrior(NamedTuple):
    """The entries of `A`, in the paper's order, are `unit` times the variable."""

    terms: Terms
    unit: Array
    d: int
    kind: str = "normal"

    @classmethod
    def for_proportions(cls, u: Array) -> "NormalPrior":
        spread = np.maximum(u[:, :-1].std(axis=0), 1e-8)
        i, j = entry_order(len(spread))
        entries = Term("A_entries", "Normal", np.zeros(len(i)), np.where(i == j, OWN_SD, PAIR_SD), ("entry",))
        return cls(Terms([entries, alpha_term(len(spread))]), 1 / (spread[i] * spread[j]), len(spread))

    @staticmethod
    def suits(u: Array, power: float) -> bool:
        d, limits = u.shape[1] - 1, SOUND_WITHIN[power]
        enough_samples = d <= limits.parts and len(u) >= limits.samples_a_parameter * d * (d + 3) // 2
        common = u[:, :-1].std(axis=0).min() >= LEAST_SPREAD and u[:, -1].mean() >= limits.reference
        return bool(enough_samples and common)

    def matrix(self, z: Array) -> Array:
        """`A` at a point that begins with these terms."""
        return normal_matrix(z, self.d, self.unit, z[:0], z[:0])

    def implied_variables(self, z: Array) -> dict[str, Array]:
        return {}

    def standard_scores(self, A: Array) -> Array:
        """Each entry, in its prior sds."""
        return A[entry_order(self.d)] / self.unit / self.terms.spread[: len(self.unit)]

    def nearest(self, A: Array, beta: Array) -> Array:
        return np.r_[A[entry_order(self.d)] / self.unit, np.log(np.maximum(beta + 1, 0.01))]


@compiled_brief
def normal_matrix(z: Array, d: int, unit: Array, for_A: Array, grad: Array) -> Array:
    """`A`. Unless `grad` is empty, the gradient of ``for_A @ A.ravel()`` is added to it."""
    A, pair = np.empty((d, d)), d
    for i in range(d):
        for j in range(i, d):
            k, pair = (i, pair) if i == j else (pair, pair + 1)
            A[i, j] = A[j, i] = z[k] * unit[k]
            if len(grad):
                grad[k] += unit[k] * (for_A[i * d + j] + for_A[j * d + i] * (i != j))
    return A
