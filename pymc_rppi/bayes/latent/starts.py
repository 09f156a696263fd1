"""Where the search for the latent posterior's mode begins."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import check_same_power, powered
from pymc_rppi.errors import InputError, RPPIError, quietly
from pymc_rppi.estimators import Estimate, alr_sme, robust_alr_sme
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.formula.design import Design
from pymc_rppi.integration.bridge import bridged_log_probabilities
from pymc_rppi.integration.row_chains import RowChains

_WEAK_TILT = 0.007  # what a part's own entry of A takes from a typical sample's log density


class StartingPoint(NamedTuple):
    """A point, its log posterior density, chains that have settled there, and where it came from."""

    z: Array
    height: float
    chains: RowChains
    source: str

    @classmethod
    def at(cls, model: LatentTerms, z: Array, source: str, rng: np.random.Generator) -> "StartingPoint":
        point = model.point(z)
        chains = RowChains.start(model.rows, point, rng)
        height = model.total(z, [bridged_log_probabilities(chains, point, rng, effort=0.25)])[0]
        return cls(z, np.nan_to_num(height, nan=-np.inf), chains, source)


def check_init(init: Any, data: Compositions, power: float) -> None:
    if isinstance(init, Estimate):
        check_same_power(init.power, power, "init")
        if init.parts != data.parts:
            raise InputError(
                f"init is an estimate for the parts {init.parts}, but the data have {data.parts}."
            )
    elif not isinstance(init, str) or init not in ("score_matching", "default"):
        raise InputError(f"init must be 'score_matching', 'default' or an Estimate, not {init!r}.")


def estimates_for(init: Any, data: Compositions, model: LatentTerms, formula: Any = None) -> list[Estimate]:
    """The estimates to start from. Those that are made here have the model's own formula and `beta_ref`.

    With outliers in the model, a start that sets them aside and one that does not can lead to different
    modes. So can a tilt and a free `beta_ref`, which both keep the parts small. A single estimate is then
    never the only start.
    """
    fits = [init] if isinstance(init, Estimate) else []
    if model.may_have_several_modes or init == "score_matching":
        formula = model.design if isinstance(model.design, Design) else formula
        for estimator in (robust_alr_sme, alr_sme):
            with quietly(), suppress(RPPIError):  # the doubts about an estimate do not apply to a start
                own = data.take(slice(None))  # a copy, whose warnings are its own
                fits.append(estimator(own, beta_ref=model.beta_ref, formula=formula, power=model.power))
    return fits


def starting_points(
    model: LatentTerms, fits: Sequence[Estimate], rng: np.random.Generator, with_moments: bool = True
) -> list[StartingPoint]:
    """The points to climb from, the most probable first: the estimates, and guesses from moments."""
    points: dict[str, Array] = {}
    for fit in fits:
        with quietly(), suppress(RPPIError):
            points.setdefault(fit.method, _estimate_start(model, fit))
    if with_moments or model.may_have_several_modes or not points:
        points["default"] = _moment_start(model)
    if model.has("alpha_ref"):
        points["dirichlet"] = _dirichlet_start(model)
    found = [StartingPoint.at(model, model.within_own_terms(z), source, rng) for source, z in points.items()]
    return sorted(found, key=lambda candidate: -candidate.height)


def _estimate_start(model: LatentTerms, fit: Estimate) -> Array:
    z, where = model.start_at(*fit.nearest_admissible()), model.terms.where
    if model.has("alpha_ref"):
        z[where["alpha_ref"]] = np.log(max(fit.beta_ref + 1, 0.1))
    if isinstance(fit, RegressionEstimate) and fit.design.terms == getattr(model.design, "terms", None):
        assert model.design is not None
        z[where["coef_standardised"]] = np.linalg.solve(model.design.to_user_units, fit.coef).T.ravel()
        if isinstance(model.design, Design):
            z[where["coef_ref_standardised"]] = np.linalg.solve(model.design.to_user_units, fit.coef_ref)
    return z


def _moment_start(model: LatentTerms) -> Array:
    """Independent parts with about the moments of the data or, with outliers, of its bulk."""
    u = model.rows.shares
    if model.has("outlier_share"):
        u = np.minimum(u, np.quantile(u, 0.85, axis=0) + u.mean(axis=0) / 20)
    alpha = np.clip(u.mean(axis=0) ** 2 / (u.var(axis=0) + 1e-30), 0.05, 20)[:-1]
    squares = np.maximum(np.mean(powered(u[:, :-1], model.power) ** 2, axis=0), 1e-24)
    return model.start_at(-np.diag(alpha / (2 * model.power) / squares), alpha - 1)


def _dirichlet_start(model: LatentTerms) -> Array:
    """For a free `beta_ref`: hardly any tilt, and a Dirichlet distribution with the data's moments."""
    u = model.rows.shares
    mean = u.mean(axis=0)
    total = np.median(mean * (1 - mean) / (u.var(axis=0) + 1e-30) - 1)
    alpha = np.clip(np.clip(total, 0.5, 1e4) * mean, 0.02, None)
    squares = np.maximum(np.mean(powered(u[:, :-1], model.power) ** 2, axis=0), 1e-16)
    z = model.start_at(-np.diag(_WEAK_TILT / squares), alpha[:-1] - 1)
    z[model.terms.where["alpha_ref"]] = np.log(alpha[-1])
    return z
