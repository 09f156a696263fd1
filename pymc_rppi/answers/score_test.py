"""The score test of a fold, and the interval of all the folds that it does not reject.

The fold is held at a value, and the other terms are refitted. The score is the product of the residuals with
what is left of the fold's column beside those terms. Its variance is the largest of three:

- the pooled one, which is right if all samples are alike, and guards a small group that has missed a tail;
- the sandwich, which is right if they are not;
- that of counting, since a zero only says that there was less than one read.

The score over its sd is then read as a correlation is, which for normal residuals is Student's t-test.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize.elementwise import find_root
from scipy.sparse import csr_array
from scipy.special import betainc, betaincinv, ndtri

from pymc_rppi.answers.share_regression import ShareEquations, ShareRegression, projected
from pymc_rppi.density.parameters import Array

_REACH = 40.0  # an interval that is not closed this far out in eta is open


class Tested(NamedTuple):
    """By part. The fold and its interval are natural logs, and `z` is the normal score of the p-value."""

    fold: Array
    lower: Array
    upper: Array
    z: Array
    p_value: Array


class FoldTest:
    """The test of one contrast of the terms, for every part."""

    def __init__(self, regression: ShareRegression, contrast: Array) -> None:
        self.regression, basis = regression, regression.basis
        self.to_fold = contrast @ regression.to_slopes
        self.column = self.to_fold / (self.to_fold @ self.to_fold)  # what a fold of 1 adds to eta
        self.others = basis @ null_space((self.to_fold @ basis)[None])
        n, groups = len(basis), regression.design.groups
        self.subjects = csr_array((np.ones(n), (np.arange(n), np.arange(n) if groups is None else groups)))
        # The share of each subject's residual that refitting the other terms leaves.
        direction = np.where(np.abs(self.column) > 1e-9 * np.abs(self.column).max(), self.column, 1e-100)
        absorbed = np.sum(((self.others.T * direction) @ self.subjects) ** 2, axis=0)
        self.kept = np.maximum(1 - absorbed / (direction**2 @ self.subjects), 1e-9)
        self.freedom = max(self.kept.sum(), 1.001)

    def run(self, prob: float) -> Tested:
        regression, found, first = self.regression, [], 0
        for equations in regression.equations.batches(regression.basis.shape[1]):
            found.append(self._run(equations, regression.eta[first : first + len(equations.reads)], prob))
            first += len(equations.reads)
        return Tested(*np.hstack(found))

    def _run(self, equations: ShareEquations, eta: Array, prob: float) -> Array:
        fold = eta @ self.to_fold
        critical = np.sqrt(self.freedom * betaincinv(0.5, (self.freedom - 1) / 2, prob))

        def score_at(held: Array, parts: Array) -> Array:
            own, moved = equations.take(parts), eta[parts] + np.outer(held - fold[parts], self.column)
            # The score is made blind to the other terms, so a refit that is still creeping will do.
            return self._score(own, own.solve(self.others, moved, most_steps=60)[0])

        def end(side: int) -> Array:
            def excess(held: Array, parts: Array) -> Array:
                return -side * score_at(held, parts) - critical

            # The search takes the test of 0 into account, so that the interval agrees with the p-value.
            ahead, rejected = side * fold < 0, -side * at_zero > critical
            inner, outer = np.where(ahead & ~rejected, 0, fold), np.where(ahead & rejected, 0, side * np.inf)
            step = 1.0
            while len(open_ := np.flatnonzero(np.isinf(outer))) and step < _REACH:
                trial = inner[open_] + side * step / np.ptp(self.column)
                beyond = excess(trial, open_) > 0
                outer[open_[beyond]], inner[open_[~beyond]] = trial[beyond], trial[~beyond]
                step *= 2
            if len(closed := np.flatnonzero(np.isfinite(outer))):
                bracket = np.sort([inner[closed], outer[closed]], axis=0)
                tolerances = {"xatol": 1e-6 / np.ptp(self.column), "fatol": 1e-5}
                root = find_root(excess, bracket, args=(closed,), tolerances=tolerances)
                outer[closed] = np.where(root.success, root.x, inner[closed])
            return outer

        at_zero = score_at(0 * fold, np.arange(len(fold)))
        unexplained = np.clip(1 - at_zero**2 / self.freedom, 0, 1)
        p_value = np.maximum(betainc((self.freedom - 1) / 2, 0.5, unexplained), 1e-300)
        return np.array([fold, end(-1), end(1), -np.sign(at_zero) * ndtri(p_value / 2), p_value])

    def _score(self, equations: ShareEquations, eta: Array) -> Array:
        """Over its sd, for each part."""
        residuals, weights, counting = equations.residuals(eta)
        weighted = weights * equations.sample_weights
        x = (
            self.column - projected(self.others, weighted, weighted * self.column)
        ) * equations.sample_weights
        by_subject = (x * residuals) @ self.subjects
        sandwich = by_subject**2 @ (1 / self.kept)
        pooled = self._pooled_variance(x * np.sqrt(weights), residuals / np.sqrt(weights))
        variance = np.max([sandwich, pooled, np.sum(x**2 * counting, axis=1)], axis=0)
        return by_subject.sum(axis=1) / np.sqrt(variance + 1e-18 * np.sum(x**2 * weights, axis=1))

    def _pooled_variance(self, x: Array, residuals: Array) -> Array:
        """With one variance for all samples, and one covariance for any two of a subject."""

        def within_subjects(values: Array) -> Array:
            return np.sum((values @ self.subjects) ** 2, axis=-1) - np.sum(values**2, axis=-1)

        covariance = within_subjects(residuals) / max(within_subjects(np.ones(x.shape[1])), 1)
        variance = np.mean(residuals**2, axis=1) * np.sum(x**2, axis=1) + covariance * within_subjects(x)
        return variance * len(self.kept) / self.freedom
