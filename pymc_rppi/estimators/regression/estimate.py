"""The Estimate of a fit with covariates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_rppi.data import Compositions
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.density.parameters import generator
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import whole_number
from pymc_rppi.estimators.estimate import LARGEST_LOG_WEIGHT, Estimate
from pymc_rppi.estimators.goodness import goodness_of_fit
from pymc_rppi.estimators.regression.bootstrap import resample
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.estimators.uncertainty.bootstrap import Bootstrap
from pymc_rppi.formula.design import Design
from pymc_rppi.parallel import check_n_jobs


class SubjectBootstrap(Bootstrap):
    """The replicates of a bootstrap that reweights the subjects."""

    def __repr__(self) -> str:
        return super().__repr__().replace("Parametric bootstrap", "Bootstrap of the subjects", 1)


class RegressionEstimate(Estimate):
    """An `Estimate` of the model ``alpha_ij = alpha_j exp((x_i - design.centre) @ coef[:, j])``.

    `beta`, `admissible` and `nearest_admissible` are those of the average covariates. The weights are those
    of the fit without covariates; fixed ones are widened for any level that lies apart from the rest.

    Attributes
    ----------
    coef : ndarray of shape (k, p - 1)
        A row for each of `design.terms`, in the covariates' own units. `effects` gives their intervals.
    coef_ref : ndarray of shape (k,)
        The same for the reference's exponent, which sets the spread of all the shares.
    design : Design
    covariance : ndarray
        The sandwich covariance in the order of the rows of `summary`, by subject if the formula names one,
        with a correction for each subject's leverage.
    degrees_of_freedom : ndarray
        Those of the t distribution that goes with each standard error of `summary`.
    """

    _solved: SolvedRegression

    @property
    def coef(self) -> np.ndarray:
        return self._solved.coef.copy()

    @property
    def coef_ref(self) -> np.ndarray:
        return self._solved.coef_ref.copy()

    @property
    def design(self) -> Design:
        return self._solved.design

    @property
    def covariance(self) -> np.ndarray:
        return self._solved.reported_covariance[np.ix_(self._solved.shown, self._solved.shown)]

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        return self._solved.degrees_of_freedom[self._solved.shown]

    @property
    def roots(self) -> pd.DataFrame:
        """The solutions without covariates, of which the chosen one gave the weights."""
        return Estimate(self._solved.pilot).roots

    def summary(self) -> pd.DataFrame:
        """The rows of `Estimate.summary`, and then "coef[term, part]" for each term and part."""
        table, coef = super().summary(), self.coef.ravel()
        se = np.sqrt(self.covariance.diagonal()[-len(coef) :])
        columns = {"estimate": coef, "se": se, "identified": True, "nearest_admissible": coef, "fault": ""}
        return pd.concat([table, pd.DataFrame(columns)[table.columns]]).set_axis(
            self._solved.reported_labels()
        )

    def alpha_for(self, design: Design) -> np.ndarray:
        """`beta + 1` for each sample of a design and each part, to go with A of `nearest_admissible`."""
        alpha = self._solved.estimator.layout.unpack(self._solved.nearest).alpha
        return design.alpha_rows(alpha, np.column_stack([self.coef, self.coef_ref]))

    def influence(self, points: Any) -> pd.DataFrame:
        """As `Estimate.influence`, with the robust weights held fixed.

        Parameters
        ----------
        points : Compositions
            With the formula's covariates in their metadata.
        """
        if not isinstance(points, Compositions):
            raise InputError(
                "With a formula, the influence of a point depends on its covariates. Give Compositions with "
                "metadata, such as fit.data."
            )
        solved, problem = self._solved, self._solved.problem
        (names, u, _), design = self._points(points), self.design.for_metadata(points.metadata)
        widths = problem.widths_for(design, points.metadata)
        own, new = problem.log_weights(self.data.proportions, problem.widths), problem.log_weights(u, widths)
        weights = np.exp(np.minimum(new - logsumexp(own), LARGEST_LOG_WEIGHT)) * len(own)
        loss, rows = problem.loss(), problem.rows(u, design, weights, widths)
        gradients = loss.balanced(solved.point, rows).gradients(solved.point)
        gradients -= loss.balanced(solved.point).gradients(solved.point).mean(axis=0)
        hessian = loss.slope(solved.point)
        changes = np.zeros((len(u), len(solved.point)))
        changes[:, loss.free] = -len(solved.groups) * np.linalg.solve(hessian, gradients.T).T
        values = (solved.in_user_units(changes) * solved.stretch)[:, solved.shown]
        return pd.DataFrame(values, pd.Index(names, name="point"), solved.reported_labels())

    def goodness_of_fit(self, size: int = 10_000, random_seed: Any = 0) -> pd.DataFrame:
        """As `Estimate.goodness_of_fit`, simulating at the samples' own covariates."""
        size, rng = whole_number(size, "size", 100, 10**7), generator(random_seed)
        A = self._solved.estimator.layout.unpack(self._solved.to_simulate("The check of fit")).A
        alpha = self.alpha_for(self.design)[rng.integers(len(self.data), size=size)]
        return goodness_of_fit(draw_rows(A, alpha, rng, self.power), self.data)

    def bootstrap(
        self, n: int = 1000, n_jobs: int | None = None, random_seed: Any = None, progressbar: bool = False
    ) -> Bootstrap:
        """Refit with random weights on the subjects, or on the samples if the formula names none.

        Nothing is simulated from the model, so samples of one subject may depend on each other in any way.
        In small samples its errors are smaller than those of `summary`, which are the safer ones.
        The arguments and the result are those of `Estimate.bootstrap`.
        """
        n, rng = whole_number(n, "n", 2, 10**6), generator(random_seed)
        check_n_jobs(n_jobs)
        draws, table = resample(self._solved, n, rng, n_jobs, progressbar), self.summary()
        return SubjectBootstrap(
            estimate=table["estimate"],
            draws=pd.DataFrame(draws[:, self._solved.shown], columns=table.index),
            failed=n - len(draws),
            identified=table["identified"],
            parts=self.parts,
        )

    def __repr__(self) -> str:
        first, *rest = super().__repr__().split("\n")
        return "\n".join([first, self.design.describe(), *rest])


def regression_of(fit: RegressionEstimate) -> SolvedRegression:
    """The numbers behind an estimate, for the package's own use."""
    return fit._solved
