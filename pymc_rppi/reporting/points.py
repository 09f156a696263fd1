"""One distribution that stands for a fit, to score or to simulate from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_rppi.bayes.latent.mode import find_mode
from pymc_rppi.bayes.latent.starts import candidates
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.data.design import Design
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import ConvergenceError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.sampling.datatrees import values_in


class PointEstimate(NamedTuple):
    """`alpha` is ``beta + 1`` for all the parts, at the average covariates. `coef` is in the user's units."""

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
    return PointEstimate(nearest.A, nearest.alpha, getattr(fit, "coef", None))


def latent_mode(model: LatentTerms, fits: Sequence[Estimate], rng: np.random.Generator) -> PointEstimate:
    """The mode of `sample_latent`'s posterior, from the best of these estimates."""
    mode = find_mode(model, candidates(model, fits, rng)[0], rng)
    if not mode.converged:
        raise ConvergenceError(f"The search for the mode had not converged after {mode.rounds} rounds.")
    (A, beta), derived = model.matrices(mode.z), model.derived(mode.z)
    alpha = np.append(beta, derived.get("beta_ref", model.beta_ref)) + 1
    return PointEstimate(A, alpha, derived.get("coef"), model.outlier_share(mode.z))


def posterior_mean(tree: xr.DataTree) -> PointEstimate:
    """Of a latent fit, without its outliers."""
    posterior = tree["posterior"]
    mean = {
        name: values_in(tree, "posterior", name).mean(axis=(0, 1))
        for name in ("A", "beta", "beta_ref", "coef")
        if name in posterior
    }
    reference = mean.get("beta_ref", tree.attrs.get("beta_ref", 0.0))
    return PointEstimate(mean["A"], np.append(mean["beta"], reference) + 1, mean.get("coef"))
