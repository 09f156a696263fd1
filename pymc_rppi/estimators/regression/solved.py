"""A solution with covariates, and the numbers that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pymc_rppi.estimators.equations.specification import Solution
from pymc_rppi.estimators.regression import sandwich
from pymc_rppi.estimators.regression.loss import Loss
from pymc_rppi.estimators.regression.problem import PENALTY_SD, Problem
from pymc_rppi.estimators.solved import Solved
from pymc_rppi.formula.design import Design


@dataclass(frozen=True, eq=False)
class SolvedRegression(Solved):
    """As a `Solved`, it is the distribution at the average covariates.

    "Reported" vectors cover the whole layout, then `coef` by rows, and then `coef_ref`, in the user's units.
    """

    problem: Problem = field(kw_only=True)
    point: np.ndarray = field(kw_only=True)

    @classmethod
    def at(cls, problem: Problem, point: np.ndarray) -> Self:
        pilot, layout = problem.pilot, problem.pilot.estimator.layout
        theta = np.r_[point[layout.A], np.expm1(point[layout.A.stop : layout.size])]
        identified = pilot.solution.identified
        solution = Solution(np.where(identified, theta, pilot.solution.theta), identified, problem.weights)
        reasons = pilot.reason, pilot.path
        return cls(pilot.data, pilot.estimator, solution, None, *reasons, problem=problem, point=point)

    @property
    def pilot(self) -> Solved:
        return self.problem.pilot

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def coef(self) -> np.ndarray:
        return self.slopes(self.in_user_units(self.point))[:, :-1]

    @property
    def coef_ref(self) -> np.ndarray:
        return self.slopes(self.in_user_units(self.point))[:, -1]

    def slopes(self, reported: np.ndarray) -> np.ndarray:
        """The coefficients in reported vectors, by term and part, with the reference last."""
        k = len(self.design.terms)
        coef = reported[..., self.estimator.layout.size : -k].reshape(*reported.shape[:-1], k, -1)
        return np.concatenate([coef, reported[..., -k:, None]], axis=-1)

    @cached_property
    def shown(self) -> np.ndarray:
        """The positions in a reported vector of the parameters that are estimated."""
        return np.r_[self.estimator.free, self.estimator.layout.size + np.arange(self.coef.size)]

    def in_user_units(self, points: np.ndarray) -> np.ndarray:
        """Points, or changes of them, as reported vectors that still hold log alpha in place of beta."""
        size, leading = self.estimator.layout.size, points.shape[:-1]
        slopes = self.design.to_user_units @ points[..., size:].reshape(*leading, len(self.design.terms), -1)
        coef = slopes[..., :-1].reshape(*leading, -1)
        return np.concatenate([points[..., :size], coef, slopes[..., -1]], axis=-1)

    def reported(self, points: np.ndarray) -> np.ndarray:
        values, logs = self.in_user_units(points), np.flatnonzero(self.estimator.layout.is_log)
        values[..., logs] = np.expm1(values[..., logs])
        return values

    @cached_property
    def stretch(self) -> np.ndarray:
        """The derivative of `reported` with respect to `in_user_units`."""
        size = self.estimator.layout.size
        return np.r_[
            np.exp(self.point[:size] * self.estimator.layout.is_log), np.ones(len(self.point) - size)
        ]

    @cached_property
    def groups(self) -> np.ndarray:
        """The subject of each sample that has weight; each is its own if the formula names none."""
        used = self.design.take(self.solution.weights > 0)
        return np.arange(len(used)) if used.groups is None else used.groups

    @cached_property
    def covariance_root(self) -> np.ndarray:
        """Rows whose outer products add up to the covariance of `in_user_units`, the subjects' first."""
        (loss, root), count = self._curvature, self.groups.max() + 1
        changes = sandwich.deletion_changes(loss, root, self.point, self.groups) * np.sqrt(1 - 1 / count)
        # Where the penalty decides a value, the sandwich alone would call it certain. These rows give it the
        # variance of the prior that the penalty stands for.
        penalised = loss.free >= self.estimator.layout.A.stop
        priors = PENALTY_SD * (root.T @ root * loss.penalty[loss.free]).T[penalised]
        rows = np.zeros((count + len(priors), len(self.point)))
        rows[:, loss.free] = np.vstack([changes, priors])
        return self.in_user_units(rows)

    @cached_property
    def model_root(self) -> np.ndarray:
        """The same for the inverse curvature of the loss, which has about the covariance's correlations."""
        loss, root = self._curvature
        return self.in_user_units(root @ np.eye(len(self.point))[loss.free])

    @cached_property
    def _curvature(self) -> tuple[Loss, np.ndarray]:
        """The loss at the solution, and a root of the inverse of its curvature."""
        loss = self.problem.loss().balanced(self.point)
        return loss, sandwich.inverse_root(loss.curvature(loss.jacobians(self.point)))

    @cached_property
    def reported_covariance(self) -> np.ndarray:
        root = self.covariance_root * self.stretch
        return root.T @ root

    @cached_property
    def covariance(self) -> np.ndarray:
        size = self.estimator.layout.size
        return self.reported_covariance[:size, :size]

    @cached_property
    def degrees_of_freedom(self) -> np.ndarray:
        size, each = self.estimator.layout.size, np.eye(len(self.design.terms))
        slopes = self.freedom_of(self.slopes(self.covariance_root), each)
        return np.r_[self._freedom(self.covariance_root[:, :size]), slopes[:, :-1].ravel(), slopes[:, -1]]

    def freedom_of(self, changes: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """For effects by contrast and part, from their change with each row of `covariance_root`."""
        used = self.solution.weights > 0
        matrix, weights = self.design.matrix[used], self.solution.weights[used]
        most = sandwich.design_freedom(matrix, weights, self.groups, contrasts)
        return np.minimum(self._freedom(changes), most[:, None])

    def _freedom(self, changes: np.ndarray) -> np.ndarray:
        return sandwich.degrees_of_freedom(changes[: self.groups.max() + 1], (changes**2).sum(axis=0))

    def reported_labels(self) -> pd.Index:
        slopes = [f"coef[{term}, {part}]" for term in self.design.terms for part in self.data.parts[:-1]]
        return pd.Index([*self.labels(), *slopes], name="parameter")
