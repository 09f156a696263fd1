"""The normal prior, which puts no bound on the tilt, and the rule for where it is sound.

``A_jk s_j s_k`` is normal around 0, with s the sd of each share. So the tilt can favour large shares of a
part, which is how the model gives a real taxon its long tail, and it can raise a mode far from the data. The
likelihood falls steeply where such a mode appears, and the rarer the part, the steeper the fall.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.priors.terms import Term, Terms, concentration_term
from pymc_rppi.compiled import compiled_brief
from pymc_rppi.density.parameters import Array, entry_order
from pymc_rppi.formula.design import Design

OWN_SD, PAIR_SD = 1.0, 0.09  # on the diagonal, and off it
LEAST_SPREAD, LEAST_QUARTILE = 0.015, 0.01  # of any part's share; the lower one of the reference's


class Limits(NamedTuple):
    """The most parts, the fewest samples, and the reference's least mean share."""

    parts: int
    samples_a_parameter: int
    reference: float


# Few samples, a rare part or a scarce reference bring the chains up against that fall. Roots make it gentler.
SOUND_WITHIN = {1.0: Limits(6, 4, 0.1), 0.5: Limits(10, 2, 0.05)}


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
        return cls(
            Terms([entries, concentration_term(len(spread))]), 1 / (spread[i] * spread[j]), len(spread)
        )

    @staticmethod
    def suits(u: Array, power: float, design: Design | None) -> bool:
        """With a formula the coefficients count as parameters, and the shares are judged given the terms."""
        d, limits = u.shape[1] - 1, SOUND_WITHIN[power]
        x = np.ones((len(u), 1)) if design is None else design.with_intercept
        parameters = d * (d + 3) // 2 + (x.shape[1] - 1) * (d + 1)
        enough_samples = d <= limits.parts and len(u) >= limits.samples_a_parameter * parameters
        spread = (u - x @ np.linalg.lstsq(x, u)[0]).std(axis=0)[:-1]
        levels = [] if design is None else list(design.members().values())
        reference = min((u[rows, -1].mean() for rows in levels), default=u[:, -1].mean())
        with_subjects = design is not None and design.groups is not None  # each would need its own far nodes
        common = spread.min() >= LEAST_SPREAD and reference >= limits.reference
        common &= np.quantile(u[:, -1], 0.25) >= LEAST_QUARTILE
        return bool(enough_samples and common and not with_subjects)

    def matrix(self, z: Array) -> Array:
        """`A` at a point that begins with these terms."""
        return normal_matrix(z, self.d, self.unit, z[:0], z[:0])

    def standard_scores(self, A: Array) -> Array:
        """Each entry, in its prior sds."""
        return A[entry_order(self.d)] / self.unit / self.terms.spread[: len(self.unit)]

    def variables_at(self, A: Array, beta: Array) -> dict[str, Array]:
        return self.terms.variables(self.nearest(A, beta))

    def nearest(self, A: Array, beta: Array) -> Array:
        return np.r_[A[entry_order(self.d)] / self.unit, np.log1p(beta)]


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
