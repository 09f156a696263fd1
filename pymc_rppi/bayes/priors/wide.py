"""The wide prior in NumPy: nearly flat in A and in beta > -1, for score-matching likelihoods.

Those are calibrated for a flat prior. One on the log scale has most of its mass near A = 0, where they are
not small enough to rule it out, and so drags the posterior along.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.density.parameters import Array, entry_order
from pymc_rppi.density.power import powered

ENTRY_SD = 100.0  # a part's own entry is typically 0.1 to 1 in these units


class WidePrior(NamedTuple):
    """Entries of A are ``unit * Normal(0, ENTRY_SD)``, and ``beta + 1`` is half-normal with `alpha_sd`.

    So is ``beta_ref + 1`` with `reference_sd`, unless that is 0 and `beta_ref` is held.
    """

    unit: Array
    alpha_sd: Array
    reference_sd: float = 0.0
    kind: str = "wide"

    @classmethod
    def for_proportions(cls, u: Array, free_reference: bool = False, power: float = 1.0) -> "WidePrior":
        spread, means, units = [], [], []
        for column in u[:, :-1].T:
            # Outliers would shrink the unit, and make the prior narrow for the rest.
            bulk = max(np.quantile(column, 0.85), np.median(column[column > 0]))
            capped = np.minimum(column, 6 * bulk)
            spread.append(_spread(capped))
            units.append(_spread(powered(capped, power)))
            means.append(capped.mean())
        i, j = entry_order(len(spread))
        alpha_sd = 30 * np.maximum(1, np.divide(means, spread) ** 2)
        # In a Dirichlet distribution, the exponents are in proportion to the means.
        reference_sd = max(30.0, float(np.max(alpha_sd / means)) * u[:, -1].mean()) if free_reference else 0.0
        return cls(1 / np.outer(units, units)[i, j], alpha_sd, reference_sd)

    @property
    def d(self) -> int:
        return len(self.alpha_sd)

    @property
    def sds(self) -> Array:
        """Of the entries of A, of ``beta + 1`` and, if it is free, of ``beta_ref + 1``."""
        return np.r_[ENTRY_SD * self.unit, self.alpha_sd, [self.reference_sd] if self.reference_sd else []]

    def variables_at(self, A: Array, beta: Array) -> dict[str, Array]:
        """The values of the prior's own variables. Leading axes are kept."""
        return {"A_entries": A[..., *entry_order(self.d)] / self.unit, "concentration": beta + 1}

    def log_densities(self, pi: Array) -> dict[str, Array]:
        """Of each variable, at vectors in the order of `sds`."""
        m, sds = len(self.unit), self.sds
        scales = np.r_[np.full(m, 2 * ENTRY_SD), sds[m:]]
        logs = -((pi / sds) ** 2) / 2 - np.log(np.sqrt(np.pi / 2) * scales)
        found = {"A_entries": logs[..., :m], "concentration": logs[..., m : m + self.d]}
        return found | ({"beta_ref": logs[..., -1]} if self.reference_sd else {})


def _spread(values: Array) -> float:
    return max(values.std(), 1e-3 * values.mean(), 1e-12)
