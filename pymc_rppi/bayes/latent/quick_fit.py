"""A normal approximation to the latent posterior, by which the nodes of a user's model are placed."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rppi.bayes.latent.mode import find_mode
from pymc_rppi.bayes.latent.starts import estimates_for, starting_points
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.bayes.priors.terms import Term
from pymc_rppi.data import Compositions
from pymc_rppi.density.maximum import may_have_far_mode
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import RPPIError, quietly, warn
from pymc_rppi.estimators import Estimate
from pymc_rppi.integration.protocol import Point
from pymc_rppi.limits import LATENT_SAMPLES

_AS_TOTAL = 1e12  # proportions are fitted as counts with this total
_MOST_COEFFICIENTS, _MOST_ESTIMATED_TERMS = 1500, 16  # in the quick fit; in its start by score matching
_FEW_TERMS, _ROWS_A_TERM = 16, 10  # more terms, with fewer rows each, leave the posterior far from its mode
_WIDER, _NARROWEST, _WIDEST = 1.5, 1e-3, 3.0  # of a normal prior, against the user's, and its limits


class Covariates(NamedTuple):
    """As much of a `Design` as the latent model needs, for a plain matrix."""

    standardised: Array

    @classmethod
    def of(cls, matrix: Array) -> "Covariates | None":
        """None if no column varies."""
        matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
        return cls((matrix - matrix.mean(axis=0)) / matrix.std(axis=0)) if matrix.size else None

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(f"x{k}" for k in range(self.standardised.shape[1]))

    @property
    def to_user_units(self) -> Array:
        return np.eye(self.standardised.shape[1])


class Beliefs(NamedTuple):
    """What a user's model says before it sees the data, as far as that is known.

    `centre` and `spread` are those of a normal prior for ``log(beta + 1)``. They have a column for each part,
    and a row for the average sample and for each of the `covariates`.
    """

    centre: Array | None = None
    spread: Array | None = None
    covariates: Covariates | None = None
    complete: bool = True  # whether the quick fit can follow all the differences between rows
    held_A: Array | None = None
    prior: str = "pairwise"  # of `A`

    @classmethod
    def of(cls, logs: Array, columns: Array) -> "Beliefs":
        """From prior draws of shape (draw, row, part), and orthogonal columns that span their rows."""
        if np.isnan(logs).any():
            return cls(complete=not columns.size)
        kept = columns[:, : _MOST_COEFFICIENTS // logs.shape[-1]]
        draws = np.column_stack([np.ones(len(kept)), kept]).T @ logs / len(kept)
        spread = np.clip(_WIDER * draws.std(axis=0), _NARROWEST, _WIDEST)
        covariates = Covariates(kept) if kept.size else None
        most = min(kept.shape[1], max(_FEW_TERMS, len(kept) // _ROWS_A_TERM))
        return cls(np.median(draws, axis=0), spread, covariates, columns.shape[1] <= most)

    def terms(self, free_reference: bool) -> list[Term]:
        if self.centre is None or self.spread is None:
            return []
        places: dict[str, Any] = {"concentration": np.s_[0, :-1], "coef_standardised": np.s_[1:, :-1]}
        if free_reference:
            places |= {"alpha_ref": np.s_[0, -1], "coef_ref_standardised": np.s_[1:, -1]}
        return [Term(name, "Normal", self.centre[at].T, self.spread[at].T) for name, at in places.items()]


class QuickFit(NamedTuple):
    """Plausible parameters, with `alpha` for all rows or for each; each row's chance of being no outlier."""

    points: list[Point]
    kept: Array


def quick_fit(
    values: Array,
    are_counts: bool,
    beliefs: Beliefs,
    beta_ref: float | str,
    outliers: bool,
    power: float,
    rng: np.random.Generator,
) -> QuickFit:
    covariates = beliefs.covariates
    if not are_counts:
        some = np.sort(rng.permutation(len(values))[:LATENT_SAMPLES]) if covariates is None else slice(None)
        values = np.round(_AS_TOTAL * values[some])
    own_terms = beliefs.terms(beta_ref == "free")
    held = None if beliefs.held_A is None or may_have_far_mode(beliefs.held_A, power) else beliefs.held_A
    model = LatentTerms(values, beliefs.prior, outliers, beta_ref, covariates, held, own_terms, power)
    fits = _estimates(model, covariates) if are_counts else []
    mode = find_mode(model, starting_points(model, fits, rng)[0], rng)
    if not mode.converged:
        warn(
            f"The quick fit that places the nodes did not reach a mode in {mode.rounds} rounds, so the "
            "likelihood may be inaccurate. Sample with rp.sample, which places them again and checks them."
        )
    points = [model.point(draw) for draw in mode.plausible_draws(mode.laplace_root(), rng)]
    if beliefs.held_A is not None:
        points = [point._replace(A=np.array(beliefs.held_A, float)) for point in points]
    if covariates is not None:
        points = [Point(A, alpha[model.rows.groups]) for A, alpha in points]
    return QuickFit(points, mode.density.pointwise(mode.z)[1])


def _estimates(model: LatentTerms, covariates: Covariates | None) -> list[Estimate]:
    """By score matching, if it can take the counts."""
    counts, metadata, formula = pd.DataFrame(model.rows.counts).add_prefix("part"), None, None
    if covariates is not None and len(covariates.terms) <= _MOST_ESTIMATED_TERMS:
        metadata = pd.DataFrame(covariates.standardised, columns=list(covariates.terms))
        formula = "~ " + " + ".join(covariates.terms)
    with quietly(), suppress(RPPIError):
        data = Compositions(counts, metadata=metadata, parts=list(counts))
        return estimates_for("score_matching", data, model, formula)
    return []
