"""The generalised posterior of score matching with covariates."""

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from pymc_rppi.errors import InputError
from pymc_rppi.estimators.estimate import Estimate, solved_of
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.formula.link import LARGEST_LOG
from pymc_rppi.sampling.convergence import Health
from pymc_rppi.sampling.covariates import attach_design
from pymc_rppi.sampling.datatrees import DRAW, labelled_tree
from pymc_rppi.sampling.sampler import Settings


def refuse_sampler_output(settings: Settings) -> None:
    """Refuse the arguments that ask for what only a sampler gives.

    The others say how a sampler is to reach the posterior, which independent draws have done already.
    """
    asked = {
        "discard_tuned_samples=False": not settings.discard_tuned_samples,
        "callback": "callback" in settings.others,
    }
    if refused := [name for name, given in asked.items() if given]:
        raise InputError(
            f"With a formula, score matching draws independently and runs no sampler, so {refused[0]} cannot "
            "be used. Leave it out, or use sample_latent."
        )


def sample_regression(
    fit: Estimate, calibration: str | float, settings: Settings, rng: np.random.Generator
) -> xr.DataTree:
    """Independent draws from a Gaussian in the entries of A, log alpha and the slopes, around the estimate.

    The prior is the estimate's weak penalty. The covariance is its sandwich, with each sd widened so that the
    95% interval is that of the t distribution. The group `constant_data` holds the nearest admissible
    parameters, since draws of A may have far modes.
    """
    if calibration not in ("bootstrap", "sandwich"):
        raise InputError(
            f"With a formula the posterior is calibrated by the sandwich, so calibration={calibration!r} "
            "cannot be used. Leave it out."
        )
    solved = solved_of(fit)
    assert isinstance(solved, SolvedRegression)
    layout, shape, data = solved.estimator.layout, (settings.chains, settings.draws), fit.data
    root = (
        np.linalg.qr(solved.covariance_root, mode="r")
        * stdtrit(solved.degrees_of_freedom, 0.975)
        / ndtri(0.975)
    )
    draws = solved.in_user_units(solved.point) + rng.standard_normal((*shape, len(root))) @ root
    A = np.empty((*shape, *fit.A.shape))
    A[..., layout.rows, layout.columns] = A[..., layout.columns, layout.rows] = draws[..., layout.A]
    exponents = np.expm1(draws[..., layout.A.stop : layout.size].clip(-LARGEST_LOG, LARGEST_LOG))
    free_reference = bool(solved.solution.identified[-1])
    nearest = layout.unpack(solved.nearest)
    name, observed = ("proportions", data.proportions) if data.counts is None else ("counts", data.counts)
    diverging, varying = np.zeros(shape, bool), draws[..., root.any(axis=0)]
    groups: dict[str, dict] = {
        "posterior": {
            "A": ((*DRAW, "part", "other_part"), A),
            "beta": ((*DRAW, "part"), exponents[..., :-1]),
            "coef": ((*DRAW, "term", "part"), solved.slopes(draws)[..., :-1]),
            "coef_ref": ((*DRAW, "term"), solved.slopes(draws)[..., -1]),
            **({"beta_ref": (DRAW, exponents[..., -1])} if free_reference else {}),
        },
        "sample_stats": {"diverging": (DRAW, diverging)},
        "observed_data": {name: (("sample_id", "component"), observed.copy())},
        "constant_data": {
            "A_admissible": (("part", "other_part"), nearest.A),
            "alpha_admissible": (("component",), nearest.alpha),
        },
    }
    attrs = {
        "method": fit.method,
        "c": fit.c,
        "weighting": fit.weighting,
        "calibration": "sandwich",
        "prior": "weak penalty",
        "beta_ref": "free" if free_reference else fit.beta_ref,
        "power": fit.power,
        **Health.of(varying, diverging).with_tail(varying)._asdict(),
    }
    return attach_design(labelled_tree(data, groups, attrs), solved.design)
