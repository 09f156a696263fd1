"""One distribution that stands for a fit, to score or to simulate from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_rppi.answers.fits import coefficient_draws, draws_of, likelihood_of
from pymc_rppi.bayes.latent.mode import find_mode
from pymc_rppi.bayes.latent.starts import starting_points
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import ConvergenceError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.formula.design import Design


class PointEstimate(NamedTuple):
    """`alpha` is ``beta + 1`` at the average covariates. It and `coef` end with the reference's."""

    A: Array
    alpha: Array
    coef: Array | None = None
    outlier_share: float = 0.0

    def alpha_for(self, design: Design | None) -> Array:
        """`alpha` itself without covariates, and a row for each sample with them."""
        if design is None or self.coef is None:
            return self.alpha
        return design.alpha_rows(self.alpha, self.coef)


def admissible_point(fit: Estimate) -> PointEstimate:
    solved = solved_of(fit)
    nearest = solved.estimator.layout.unpack(solved.nearest)
    coef = np.column_stack([fit.coef, fit.coef_ref]) if isinstance(fit, RegressionEstimate) else None
    return PointEstimate(nearest.A, nearest.alpha, coef)


def latent_mode(model: LatentTerms, fits: Sequence[Estimate], rng: np.random.Generator) -> PointEstimate:
    """The mode of `sample_latent`'s posterior, from the best of these estimates."""
    mode = find_mode(model, starting_points(model, fits, rng)[0], rng)
    if not mode.converged:
        raise ConvergenceError(f"The search for the mode had not converged after {mode.rounds} rounds.")
    (A, beta), derived = model.matrices(mode.z), model.derived(mode.z)
    alpha = np.append(beta, derived.get("beta_ref", model.beta_ref)) + 1
    coef = np.vstack([derived["coef"], derived["coef_ref"]]).T if "coef" in derived else None
    return PointEstimate(A, alpha, coef, model.outlier_share(mode.z))


def posterior_mean(tree: xr.DataTree) -> PointEstimate:
    """Of a latent fit, without its outliers."""
    names, reference = likelihood_of(tree), likelihood_of(tree)["beta_ref"]
    reference = draws_of(tree, reference).mean() if isinstance(reference, str) else reference
    A, beta = (draws_of(tree, name).mean(axis=0) for name in ("A", "beta"))
    coef = coefficient_draws(tree).mean(axis=0) if names["coef"] else None
    return PointEstimate(A, np.append(beta, reference) + 1, coef)
