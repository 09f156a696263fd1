"""A normal approximation to the latent posterior, by which the nodes of a user's model are placed."""

from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.bayes.latent.mode import Mode, find_mode
from pymc_rppi.bayes.latent.starts import candidates, estimates_for
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import warn
from pymc_rppi.estimators import Estimate
from pymc_rppi.integration.protocol import Point
from pymc_rppi.limits import LATENT_SAMPLES

_AS_TOTAL = 1e12  # proportions are fitted as counts with this total
CORRECTION_POINTS = 256  # the true gradient is found so many times, at the plausible draws in turn


class Covariates(NamedTuple):
    """As much of a `Design` as the latent model needs, for a plain matrix."""

    standardised: Array
    to_user_units: Array

    @classmethod
    def of(cls, matrix: Array) -> "Covariates | None":
        """None if no column varies."""
        matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
        scale = matrix.std(axis=0)
        return cls((matrix - matrix.mean(axis=0)) / scale, np.diag(1 / scale)) if matrix.size else None


class QuickFit(NamedTuple):
    """Plausible parameters, with `alpha` for all rows or for each; each row's chance of being no outlier."""

    points: list[Point]
    kept: Array


def quick_fit(
    values: Array,
    are_counts: bool,
    covariates: Covariates | None,
    beta_ref: float | str,
    outliers: bool,
    rng: np.random.Generator,
) -> QuickFit:
    if not are_counts:
        some = np.sort(rng.permutation(len(values))[:LATENT_SAMPLES]) if covariates is None else slice(None)
        values = np.round(_AS_TOTAL * values[some])
    model = LatentTerms(values, outliers=outliers, beta_ref=beta_ref, design=covariates)
    mode, z = _mode_and_draws(model, [], rng)
    points = [model.point(draw) for draw in z]
    if covariates is not None:
        points = [Point(A, alpha[model.rows.groups]) for A, alpha in points]
    return QuickFit(points, mode.density.pointwise(mode.z)[1])


def quick_density(data: Compositions, model: LatentTerms, rng: np.random.Generator) -> LatentDensity:
    """The latent model itself, on corrected nodes."""
    mode, z = _mode_and_draws(model, estimates_for("score_matching", data, model), rng)
    density = mode.density.on_new_nodes(z, 1, rng)
    return density.corrected(density.true_gradients(z[np.arange(CORRECTION_POINTS) % len(z)], rng))


def _mode_and_draws(model: LatentTerms, fits: list[Estimate], rng: np.random.Generator) -> tuple[Mode, Array]:
    mode = find_mode(model, candidates(model, fits, rng)[0], rng)
    if not mode.converged:
        warn(
            f"The quick fit that places the nodes did not reach a mode in {mode.rounds} rounds, so the "
            "likelihood may be inaccurate. Run rp.check_quadrature after sampling, or keep fewer parts."
        )
    return mode, mode.plausible_draws(mode.laplace_root(), rng)
