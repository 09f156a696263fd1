"""A solution with its data, and the numbers that follow from the two. `Estimate` presents them to users."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Parameters
from pymc_rppi.errors import warn
from pymc_rppi.estimators import admissible
from pymc_rppi.estimators.equations.score import Equations
from pymc_rppi.estimators.equations.specification import Estimator, Solution
from pymc_rppi.estimators.robust.roots import Root, describe, dropped_rows
from pymc_rppi.estimators.uncertainty.sandwich import inverse_jacobian, sandwich


@dataclass(frozen=True, eq=False)
class Solved:
    """Vectors and matrices here cover the whole layout. Whatever is costly is computed on first use."""

    data: Compositions
    estimator: Estimator
    solution: Solution
    searched: tuple[Root, ...] | None = None  # The roots that a search found, the chosen one first.
    reason: str = ""  # Why these robust weights were used.
    path: pd.DataFrame | None = None  # The table of `tune_c`, where that chose c. It is not saved.

    @cached_property
    def parameters(self) -> Parameters:
        return self.estimator.layout.unpack(self.solution.theta)

    @cached_property
    def dropped(self) -> np.ndarray:
        return dropped_rows(self.estimator, self.solution.weights)

    @cached_property
    def admissible(self) -> bool:
        if self.searched is not None:
            return self.searched[0].admissible
        return admissible.is_admissible(self.parameters, self.kept())

    @cached_property
    def fault(self) -> str:
        if self.admissible:
            return ""
        parts = np.array(self.data.parts, object)
        if (low := self.parameters.alpha <= 0).any():
            return f"beta <= -1 for {name_some(parts[low])}"
        point = admissible.far_mode(self.parameters, self.kept())
        where = "" if point is None else f", where '{parts[point[:-1].argmax()]}' is {point[:-1].max():.0%}"
        return f"it has a mode far from the data{where}"

    @cached_property
    def roots(self) -> tuple[Root, ...]:
        if self.searched is not None:
            return self.searched
        root = describe(self.estimator, self.data.proportions, self.data.totals, self.solution)
        reason = (
            "reached from the given start"
            if self.estimator.weighting == "windham"
            else "the equations are linear: the only solution"
        )
        return (root._replace(admissible=self.admissible, reason=f"chosen: {reason}"),)

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        return inverse_jacobian(self.estimator, self.equations(), self.data.proportions, self.solution)

    @cached_property
    def covariance(self) -> np.ndarray:
        return sandwich(self.estimator, self.equations(), self.solution, self.inverse_jacobian)

    @cached_property
    def nearest(self) -> np.ndarray:
        """The admissible parameters closest to the solution."""
        if self.admissible:
            return self.solution.theta
        return admissible.nearest_admissible(
            self.estimator.layout, self.solution, self.covariance, self.kept()
        )

    def equations(self) -> Equations:
        return self.estimator.equations(self.data.proportions, self.data.counts)

    def labels(self) -> pd.Index:
        """The names of the parameters that are estimated."""
        labels = self.estimator.layout.labels(self.data.parts)
        return pd.Index([labels[i] for i in self.estimator.free], name="parameter")

    def kept(self) -> np.ndarray:
        """The proportions of the samples that the solution describes."""
        kept = self.solution.weights > 0
        kept[self.dropped] = False
        return self.data.proportions[kept]

    def to_simulate(self, purpose: str) -> np.ndarray:
        """The nearest admissible parameters, with a warning if they are not the solution's own."""
        if not self.admissible:
            warn(
                f"{not_admissible(self.estimator.method)}: {self.fault}. "
                f"{purpose} uses the nearest admissible parameters instead."
            )
        return self.nearest


def not_admissible(method: str) -> str:
    """The words with which a warning of such an estimate begins."""
    return f"The {method} estimate is not admissible"
