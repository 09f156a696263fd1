"""One distribution that stands for a fit, to score or to simulate from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_rppi.bayes.latent.mode import find_mode
from pymc_rppi.bayes.latent.starts import candidates
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import ConvergenceError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.formula.design import Design
from pymc_rppi.sampling.datatrees import values_in

_SLOPES = ("coef", "coef_ref")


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
    return PointEstimate(
        nearest.A, nearest.alpha, _slopes({name: getattr(fit, name, None) for name in _SLOPES})
    )


def latent_mode(model: LatentTerms, fits: Sequence[Estimate], rng: np.random.Generator) -> PointEstimate:
    """The mode of `sample_latent`'s posterior, from the best of these estimates."""
    mode = find_mode(model, candidates(model, fits, rng)[0], rng)
    if not mode.converged:
        raise ConvergenceError(f"The search for the mode had not converged after {mode.rounds} rounds.")
    (A, beta), derived = model.matrices(mode.z), model.derived(mode.z)
    alpha = np.append(beta, derived.get("beta_ref", model.beta_ref)) + 1
    return PointEstimate(A, alpha, _slopes(derived), model.outlier_share(mode.z))


def posterior_mean(tree: xr.DataTree) -> PointEstimate:
    """Of a latent fit, without its outliers."""
    posterior = tree["posterior"]
    mean = {
        name: values_in(tree, "posterior", name).mean(axis=(0, 1))
        for name in ("A", "beta", "beta_ref", *_SLOPES)
        if name in posterior
    }
    reference = mean.get("beta_ref", tree.attrs.get("beta_ref", 0.0))
    return PointEstimate(mean["A"], np.append(mean["beta"], reference) + 1, _slopes(mean))


def _slopes(values: Mapping[str, Any]) -> Array | None:
    found = [values[name] for name in _SLOPES if values.get(name) is not None]
    return np.column_stack(found) if found else None
