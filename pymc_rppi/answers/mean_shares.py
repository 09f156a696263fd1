"""The shares that the model itself expects, by which its fit to the data can be checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_rppi.answers.expected_shares import expected_shares
from pymc_rppi.answers.fits import (
    coefficient_draws,
    draws_from_model,
    draws_of,
    likelihood_of,
    matrix_draws,
    observed_in,
    power_of,
    readable,
)
from pymc_rppi.answers.predictions import new_cases
from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.errors import InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.link import exponents
from pymc_rppi.parallel import one_blas_thread

_COMPOSITIONS, _MOST_CASES = 32768, 128  # for one mean; and the distinct samples that stand for all of it
_NEW_SUBJECTS = 32


def mean_shares(tree: Any, new: Any = None, *, model: Any = None, random_seed: Seed = 0) -> xr.DataArray:
    """The model's expected shares at each draw of a posterior, without any outliers.

    Unlike those of `predict`, they come from the model. Where they miss the data's own means, it fits poorly.
    They are simulated, with an error of about 1%, or more for a very sparse part. A draw of score matching
    may have a far mode, and then expects shares that are far from the data.

    Parameters
    ----------
    tree : DataTree or InferenceData
    new : DataFrame or dict of columns, optional
        With a formula, covariates as for `predict`. With ``(1 | subject)`` they are of new subjects. By
        default the shares are averaged over the fitted samples.
    model : pm.Model, optional
        For the draws of ``pm.sample``, or if the likelihood's `A` and `beta` are no variables of the model.
    random_seed : int or Generator

    Returns
    -------
    xarray.DataArray
        By chain, draw, the "row" of `new` if that is given, and part, the reference included.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> tree = rp.sample_score_matching(rp.example_data().select(top=1), c=0.7, random_seed=1)
    >>> rp.mean_shares(tree).shape
    (4, 1000, 2)
    """
    tree, rng = readable(tree, model), generator(random_seed)
    if isinstance(tree, Estimate):
        raise InputError("mean_shares needs a posterior. Pass the estimate to sample_score_matching first.")
    coords = {dim: tree["posterior"][dim].values for dim in ("chain", "draw")}
    if new is None:
        [shares] = shares_of_groups(tree, model, [slice(None)], rng)
    else:
        coords["row"], cases, which = new_cases(observed_in(tree).require_design(), new)
        A, sd = matrix_draws(tree, model), _subject_sds(tree)
        # Each part's intercepts are evenly spaced quantiles, in an order of its own.
        quantiles = ndtri((np.arange(count := _NEW_SUBJECTS if sd.any() else 1) + 0.5) / count)
        subjects = rng.permuted(np.tile(quantiles / (quantiles.std() or 1), (sd.shape[1], 1)), axis=1).T
        alpha_at = _exponents(tree, model, cases)
        by_case = [
            _averaged([(A, alpha_at(k) * np.exp(sd * x), 1) for x in subjects], power_of(tree), rng)
            for k in range(len(cases))
        ]
        shares = np.stack(by_case, axis=1)[:, which]
    coords["part"] = list(observed_in(tree).parts)
    return xr.DataArray(shares.reshape(*map(len, coords.values())), coords, list(coords), "mean_shares")


def shares_of_groups(tree: Any, model: Any, groups: list[Any], rng: np.random.Generator) -> list[Array]:
    """By draw and part, the expected shares averaged over each of these sets of the fitted samples."""
    observed, A = observed_in(tree), matrix_draws(tree, model)
    alpha_at, n = _exponents(tree, model, observed.design), len(observed.proportions)
    by_sample = np.broadcast_to(A.reshape(len(A), -1, *A.shape[-2:]), (len(A), n, *A.shape[-2:]))
    # Samples that have the same parameters at one draw have them at all. Sorting puts like ones together.
    keys = np.array([np.r_[alpha_at(i)[0], by_sample[0, i].diagonal()] for i in range(n)])
    _, first, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    found = []
    for rows in groups:
        own = np.sort(kinds[rows])
        if len(np.unique(own)) > _MOST_CASES:
            own = own[((np.arange(_MOST_CASES) + 0.5) * len(own) / _MOST_CASES).astype(int)]
        sets = zip(*np.unique(own, return_counts=True), strict=True)
        cases = [(by_sample[:, first[kind]], alpha_at(first[kind]), count) for kind, count in sets]
        found.append(_averaged(cases, power_of(tree), rng))
    return found


def _averaged(cases: list[tuple[Array, Array, int]], power: float, rng: np.random.Generator) -> Array:
    """Each case has its draws of `A` and of the exponents, and a weight."""
    with one_blas_thread():
        shares = [expected_shares(A, alpha, power, _COMPOSITIONS // len(cases), rng) for A, alpha, _ in cases]
    return np.average(shares, axis=0, weights=[weight for *_, weight in cases])


def _exponents(tree: Any, model: Any, design: Design | None) -> Callable[[int], Array]:
    """A function that gives a sample's ``beta + 1``, by draw and part."""
    names = likelihood_of(tree)
    if not names["beta"] or names["beta_ref"] == "":
        alpha = draws_from_model(tree, model, "beta")[1]
    else:
        beta, held = draws_of(tree, names["beta"]), not isinstance(names["beta_ref"], str)
        reference = np.array(names["beta_ref"]) if held else draws_of(tree, names["beta_ref"])
        reference = reference.reshape(*reference.shape, *[1] * (beta.ndim - reference.ndim))
        alpha = np.concatenate([beta, np.broadcast_to(reference, (*beta.shape[:-1], 1))], axis=-1) + 1
    alpha = np.maximum(alpha.reshape(len(alpha), -1, alpha.shape[-1]), 1e-12)
    if design is None:
        return lambda i: alpha[:, i % alpha.shape[1]]
    coef, centred, logs = coefficient_draws(tree), design.matrix - design.centre, np.log(alpha[:, 0])
    if design.groups is None or "subject_effect" not in tree["posterior"]:
        return lambda i: exponents(logs, centred[i], coef)
    subjects, effects = design.groups, np.pad(draws_of(tree, "subject_effect"), ((0, 0), (0, 1), (0, 0)))
    return lambda i: exponents(logs + effects[..., subjects[i]], centred[i], coef)


def _subject_sds(tree: Any) -> Array:
    """By draw and part. The reference has no intercepts."""
    if "subject_sd" not in tree["posterior"]:
        return np.zeros((1, 1))
    return np.pad(draws_of(tree, "subject_sd"), ((0, 0), (0, 1)))
