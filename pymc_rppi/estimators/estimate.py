"""Estimate: the result of every point estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data import Compositions, as_compositions
from pymc_rppi.data.labels import name_some, shorten
from pymc_rppi.density import simulate
from pymc_rppi.density.parameters import generator
from pymc_rppi.density.power import check_power, check_same_power
from pymc_rppi.density.weights import effective_size
from pymc_rppi.errors import InputError, warn
from pymc_rppi.estimators.admissible import integrable
from pymc_rppi.estimators.arguments import whole_number
from pymc_rppi.estimators.equations.count_corrected import LEAST_TOTAL
from pymc_rppi.estimators.goodness import goodness_of_fit
from pymc_rppi.estimators.solved import Solved
from pymc_rppi.estimators.uncertainty.bootstrap import Bootstrap, replicate
from pymc_rppi.parallel import check_n_jobs

LARGEST_LOG_WEIGHT = 300.0  # Keeps an influence inside the range of floating point.


class Estimate:
    """An immutable score-matching estimate, with its uncertainty and diagnostics.

    The estimators return it; it is not built directly. Whatever is costly is computed on first use.

    Attributes
    ----------
    A : ndarray of shape (p - 1, p - 1)
    beta, b : ndarray of shape (p - 1,)
    beta_ref : float
        The parameters of `exp(u_L' A u_L + b' u_L) * prod(u_L ** beta) * u_p ** beta_ref`.
    power : float
        With 0.5, the square roots of `u_L` take its place in the first factor.
    weights : ndarray of shape (n,)
        Each sample's weight; they sum to 1. For `sqrt_sme` they include the boundary weight.
    admissible : bool
        Whether all exponents exceed -1 and the density has no mode far from the data.
    fault : str
        Why the estimate is not admissible; empty if it is.
    roots : DataFrame
        The solutions that were found, and why this one was chosen.
    covariance : ndarray
        The sandwich covariance, in the order of the rows of `summary`.
    outliers : tuple of str
    dropped : ndarray of int
        The samples that a robust fit drops, by name and by position.
    data : Compositions
    parts : tuple of str
        The data, and the names of their parts with the reference last.
    method : str
        The name of the function that made the estimate.
    c : float
        The robustness constant; 0 if the fit is not robust.
    concentrated : tuple of str
        The parts that enter the paper's weights; empty with fixed weights, which use all the parts.
    weighting : {"windham", "fixed", "none"}
        The robust weights that ran: the paper's, fixed ones, or none.
    weighting_reason : str
        Why those ran.
    shrinkage : float
        With fixed weights, the ridge on the interactions, on the scale of the `ridge` of `alr_sme`.
    notes : tuple of str
        The warnings that were given with the fit.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> fit = rp.robust_alr_sme(rp.example_data())
    >>> list(fit.summary().columns)
    ['estimate', 'se', 'identified']
    """

    data: Compositions
    notes: tuple[str, ...]
    _solved: Solved

    def __init__(self, solved: Solved, notes: Sequence[str] = ()) -> None:
        if len(solved.solution.theta) > 1000:  # Recomputing the factor is better than holding it.
            solved = replace(solved, solution=solved.solution._replace(factor=None))
        vars(self).update(data=solved.data, notes=tuple(notes), _solved=solved)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"An Estimate is immutable: '{name}' cannot be set. Fit again instead.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"An Estimate is immutable: '{name}' cannot be deleted.")

    @property
    def A(self) -> np.ndarray:
        return _read_only(self._solved.parameters.A)

    @property
    def beta(self) -> np.ndarray:
        return _read_only(self._solved.solution.theta[self._solved.estimator.layout.beta])

    @property
    def b(self) -> np.ndarray:
        return _read_only(self._solved.parameters.b)

    @property
    def beta_ref(self) -> float:
        return float(self._solved.solution.theta[-1])

    @property
    def power(self) -> float:
        return self._solved.estimator.power

    @property
    def weights(self) -> np.ndarray:
        weights, metric = self._solved.solution.weights, self._solved.estimator.metric
        if metric.name == "sqrt":
            weights = weights * metric.boundary_weight(self.data.proportions.T)[0]
            weights /= weights.sum()
        return _read_only(weights)

    @property
    def parts(self) -> tuple[str, ...]:
        return self.data.parts

    @property
    def method(self) -> str:
        return self._solved.estimator.method

    @property
    def c(self) -> float:
        return self._solved.estimator.c

    @property
    def concentrated(self) -> tuple[str, ...]:
        return tuple(self.parts[j] for j in self._solved.estimator.concentrated)

    @property
    def weighting(self) -> str:
        return self._solved.estimator.weighting

    @property
    def weighting_reason(self) -> str:
        usual = "The paper's weights were asked for." if self.c else "No robust weights were asked for."
        return self._solved.reason or usual

    @property
    def shrinkage(self) -> float:
        return self._solved.estimator.shrinkage

    @property
    def outliers(self) -> tuple[str, ...]:
        """The samples whose robust weight is under a thousandth of the median weight."""
        return tuple(self.data.samples[i] for i in self.dropped)

    @property
    def dropped(self) -> np.ndarray:
        return _read_only(self._solved.dropped)

    @property
    def admissible(self) -> bool:
        return self._solved.admissible

    @property
    def fault(self) -> str:
        return self._solved.fault

    @property
    def covariance(self) -> np.ndarray:
        """The sandwich covariance. A parameter that is not identified has a row and a column of zeros."""
        free = self._solved.estimator.free
        return _read_only(self._solved.covariance[free[:, None], free])

    @property
    def roots(self) -> pd.DataFrame:
        """A row for each solution that was found, the chosen one first.

        The columns are "chosen"; "reason"; "effective_size", Kish's effective sample size of the weights;
        "dropped", the names of the samples that it drops; "ks", the largest of the trimmed
        Kolmogorov-Smirnov distances "ks[part]"; "score", a log pseudo-likelihood that allows for outliers,
        less the chosen root's; "admissible"; and the parameters. The distances are computed without
        simulation, so they differ a little from those of `goodness_of_fit`.
        """
        rows = [
            {
                "chosen": position == 0,
                "reason": root.reason,
                "effective_size": root.effective_size,
                "dropped": tuple(self.data.samples[i] for i in root.dropped),
                "ks": root.ks.max(),
                "score": root.score - self._solved.roots[0].score,
                "admissible": root.admissible,
                **{f"ks[{part}]": ks for part, ks in zip(self.parts[:-1], root.ks, strict=True)},
            }
            for position, root in enumerate(self._solved.roots)
        ]
        values = np.array([root.theta[self._solved.estimator.free] for root in self._solved.roots])
        table = pd.concat([pd.DataFrame(rows), pd.DataFrame(values, columns=self._solved.labels())], axis=1)
        return table.rename_axis(index="root", columns=None)

    def summary(self) -> pd.DataFrame:
        """The estimated parameters with their sandwich standard errors.

        Returns
        -------
        DataFrame
            A row for each estimated parameter: the diagonal of A, its upper triangle by rows, beta, and
            then b and beta_ref where the model frees them. The columns are "estimate", "se" and
            "identified". A parameter that the data cannot identify is held at 0 and has an infinite "se".
            An estimate that is not admissible has two more columns: "nearest_admissible", and "fault", which
            is "far mode" or "beta <= -1".
        """
        free = self._solved.estimator.free
        identified = self._solved.solution.identified[free]
        se = np.where(identified, np.sqrt(self._solved.covariance.diagonal()[free]), np.inf)
        columns = {"estimate": self._solved.solution.theta[free], "se": se, "identified": identified}
        if not self.admissible:
            fault = "far mode" if integrable(self._solved.parameters) else "beta <= -1"
            columns |= {"nearest_admissible": self._solved.nearest[free], "fault": np.full(len(free), fault)}
        return pd.DataFrame(columns, self._solved.labels(), copy=False)

    def nearest_admissible(self) -> tuple[np.ndarray, np.ndarray]:
        """The admissible parameters closest to the estimate, in the metric of its covariance.

        Returns
        -------
        A : ndarray of shape (p - 1, p - 1)
        beta : ndarray of shape (p - 1,)
            The estimate's own if it is admissible. They go with the estimate's `b` and `beta_ref`, except
            that a `beta_ref` at or below -1 becomes -0.98.
        """
        nearest = self._solved.estimator.layout.named(self._solved.nearest)
        return nearest["A"], nearest["beta"]

    def influence(self, points: Any) -> pd.DataFrame:
        """The influence function of Theorem 2, at the data's own distribution.

        Giving a point a small share `e` of the data moves the estimate by `e` times its influence. The
        cutoffs and the shrinkage of fixed weights are held as they are.

        Parameters
        ----------
        points : array of shape (p,) or (m, p), DataFrame or Compositions
            Compositions, which may lie on the boundary. Named parts are matched by name.

        Returns
        -------
        DataFrame
            A row a point, and a column for each row of `summary`.
        """
        estimator, theta = self._solved.estimator, self._solved.solution.theta
        names, u, counts = self._points(points)
        equations = estimator.equations(u, counts)
        residuals = np.hstack([residual for _, residual in estimator.residuals(equations, theta)])
        values = -(self._solved.inverse_jacobian[estimator.free] @ residuals).T
        if self.c:
            own = estimator.log_weights(self.data.proportions, theta)
            relative = estimator.log_weights(u, theta) - own.max() - np.log(np.exp(own - own.max()).mean())
            if (beyond := relative > LARGEST_LOG_WEIGHT).any():
                warn(
                    "The fit has a far mode, and the influence of point "
                    f"{name_some(np.array(names)[beyond])} is too large to represent. Its weight is capped "
                    f"at exp({LARGEST_LOG_WEIGHT:.0f}), so read it as unbounded."
                )
            values *= np.exp(np.minimum(relative, LARGEST_LOG_WEIGHT))[:, None]
        return pd.DataFrame(values, pd.Index(names, name="point"), self._solved.labels())

    def goodness_of_fit(self, size: int = 10_000, random_seed: Any = 0) -> pd.DataFrame:
        """Compare each part with data simulated from the fit, as in section 6.1 of the paper.

        The simulated proportions are rounded as the data are, and both lose their top 5%. An estimate that
        is not admissible is replaced by `nearest_admissible`, with a warning.

        Parameters
        ----------
        size : int
            The number of compositions to simulate.
        random_seed : int, Generator or None
            Fixed by default, so that the table repeats.

        Returns
        -------
        DataFrame
            A row for each part but the reference: "ks", the Kolmogorov-Smirnov statistic; "p_value", which
            ignores ties and the fitting, and so is a rough guide; and the shares "zeros" and
            "zeros_simulated".
        """
        size, rng = whole_number(size, "size", 100, 10**7), generator(random_seed)
        parameters = self._solved.estimator.layout.named(self._solved.to_simulate("The check of fit"))
        return goodness_of_fit(simulate(**parameters, size=size, random_seed=rng), self.data)

    def bootstrap(
        self, n: int = 1000, n_jobs: int | None = None, random_seed: Any = None, progressbar: bool = False
    ) -> Bootstrap:
        """Refit the estimator to data simulated from the fit.

        Counts are simulated through the multinomial at each sample's own total. A robust replicate keeps
        the kind of weights, `c`, `concentrated` and `shrinkage`, and starts from the parameters that made
        it. An estimate that is not admissible is replaced by `nearest_admissible`, with a warning.

        Parameters
        ----------
        n : int
            The number of replicates.
        n_jobs : int, optional
            The number of joblib workers. The result does not depend on it.
        random_seed : int or Generator, optional
        progressbar : bool

        Returns
        -------
        Bootstrap
            With `summary()` for standard errors and percentile intervals, `se`, `draws` and `failed`.
        """
        n, rng = whole_number(n, "n", 2, 10**6), generator(random_seed)
        check_n_jobs(n_jobs)
        estimator, solution, labels = self._solved.estimator, self._solved.solution, self._solved.labels()
        theta = self._solved.to_simulate("The bootstrap")
        draws = replicate(estimator, theta, solution.weights, self.data.totals, n, rng, n_jobs, progressbar)
        return Bootstrap(
            estimate=pd.Series(solution.theta[estimator.free], labels, name="estimate"),
            draws=pd.DataFrame(draws[:, estimator.free], columns=labels),
            failed=n - len(draws),
            identified=pd.Series(solution.identified[estimator.free], labels, name="identified"),
            parts=self.parts,
        )

    def __repr__(self) -> str:
        model = self._solved.estimator.model.upper().replace("DIRICHLET", "Dirichlet")
        power = "" if self.power == 1 else f" with power {self.power:g}"
        lines = [
            f"{self.method}: {model} model{power}, {len(self.data):,} samples, {len(self.parts)} parts, "
            f"reference '{self.parts[-1]}'"
        ]
        if self.c:
            dropped = f"drops {name_some(self.outliers)}" if self.outliers else "drops no sample"
            if self.weighting == "fixed":
                lines.append(
                    f"Fixed weights, c = {self.c:g}, shrinkage {self.shrinkage:g}. {self.weighting_reason}"
                )
            else:
                lines.append(f"The paper's weights, c = {self.c:g} on {name_some(self.concentrated)}")
            lines.append(f"Effective sample size {effective_size(self.weights):.1f}; {dropped}")
        elif ignored := np.count_nonzero(self.weights == 0):
            lines.append(f"{ignored:,} samples have a weight of zero")
        if len(self.parts) > 20:  # Printing should not start a long computation.
            lines.append(f"{len(self._solved.estimator.free):,} parameters: see summary() and admissible")
        else:
            table = self.summary().drop(columns="fault", errors="ignore")
            table = table.drop(columns="identified") if table["identified"].all() else table
            table = table.rename(index=lambda label: shorten(label, self.parts))
            lines.append(table.rename_axis(None).to_string(max_rows=40, float_format="{:.4g}".format))
            if not self.admissible:
                lines.append(f"Not admissible: {self.fault}. See nearest_admissible().")
        return shorten("\n".join(lines + [f"Note: {note}" for note in self.notes]), self.parts)

    def _points(self, points: Any) -> tuple[tuple[str, ...], np.ndarray, np.ndarray | None]:
        if isinstance(points, pd.Series):
            points = points.to_frame().T
        named = isinstance(points, Compositions | pd.DataFrame)
        if isinstance(points, list | tuple | np.ndarray) and len(points) and np.isscalar(points[0]):
            points = [points]
        points = as_compositions(points)
        order = list(range(len(self.parts)))
        if named and set(points.parts) == set(self.parts):
            order = [points.parts.index(part) for part in self.parts]
        elif len(points.parts) != len(order) or (named and set(points.parts) & set(self.parts)):
            raise InputError(
                f"The points have the parts {name_some(points.parts)}, but the fit has "
                f"{name_some(self.parts)}. Give whole compositions of the same parts, the reference included."
            )
        counts = None
        if self._solved.estimator.count_correction:
            counts = points.require_counts("The influence on a count-corrected fit")[:, order]
            if counts.sum(axis=1).min() < LEAST_TOTAL:
                raise InputError(
                    f"The points of a count-corrected fit need totals of at least {LEAST_TOTAL}."
                )
        return points.samples, points.proportions[:, order], counts


def solved_of(fit: Estimate) -> Solved:
    """The numbers behind an estimate, for the package's own use."""
    return fit._solved


def own_weights(fit: Estimate) -> np.ndarray | None:
    """The weights that the user gave the samples, if they differ."""
    weights = fit._solved.solution.weights
    return weights if not fit.c and np.ptp(weights) > 0 else None


def power_with(fit: Estimate | None, power: Any) -> float:
    """That of a call which may be given an estimate, and a `power` or None."""
    if fit and power is not None:
        check_same_power(fit.power, check_power(power), "The Estimate")
    return fit.power if fit else check_power(1 if power is None else power)


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
