"""Parameters that vary over a batch of any shape: their distinct sets, and a draw for each place."""

from collections.abc import Iterator

import numpy as np

from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array, Parameters, check_parameters
from pymc_rppi.density.simulation import draw_compositions, within_bounds

Shape = tuple[int, ...]
_FEW_SETS, _WORTH_AN_ENVELOPE = 8, 200  # of parameters; rows with the same ones


def distinct_parameters(
    batch: Shape, power: float, A: Array, beta: Array, b: Array, beta_ref: Array
) -> Iterator[tuple[Parameters, np.ndarray]]:
    """Each distinct set of parameters, checked, with a mask of where in the batch it applies."""
    d = beta.shape[-1]
    rows, which = _distinct_rows(batch, _flattened(A), beta, b, np.asarray(beta_ref)[..., None])
    for k, row in enumerate(rows):
        entries, exponents, linear = np.split(row[:-1], [d * d, d * d + d])
        yield check_parameters(entries.reshape(d, d), exponents, linear, row[-1], float(power)), which == k


def draw_rows(A: Array, alpha: Array, rng: np.random.Generator, power: float = 1.0) -> Array:
    """One composition for each row of `alpha`, which holds ``beta + 1`` for all the parts."""
    beta = np.maximum(alpha, 1e-15) - 1
    return draw_batch(alpha.shape[:1], rng, power, A, beta[:, :-1], np.zeros(len(A)), beta[:, -1])


def draw_batch(
    batch: Shape, rng: np.random.Generator, power: float, A: Array, beta: Array, b: Array, beta_ref: Array
) -> Array:
    """One composition for each place in the batch.

    Draws are by rejection, as in `simulate`. Where that would take an envelope for every few rows, as with a
    covariate, each of those rows has a Gibbs chain instead.
    """
    d = beta.shape[-1]
    sets, which = _distinct_rows(batch, _flattened(A), beta, b, np.asarray(beta_ref)[..., None])
    which, u = which.ravel(), np.empty((which.size, d + 1))
    exponents = np.column_stack([sets[:, d * d : -d - 1], sets[:, -1]])
    tilts, tilt_of = _distinct_rows(sets.shape[:1], sets[:, : d * d], sets[:, -d - 1 : -1])
    exact = (np.bincount(which, minlength=len(sets)) >= _WORTH_AN_ENVELOPE) | (len(sets) <= _FEW_SETS)
    exact &= (exponents[:, -1] >= 0) | (len(sets) == 1)  # covariates can take it where no envelope is tight
    for k, tilt in enumerate(tilts):
        own = tilt_of == k
        least = exponents[own].min(axis=0)
        theta = check_parameters(
            tilt[: d * d].reshape(d, d), least[:-1], tilt[d * d :], least[-1], float(power)
        )
        if not exact[own].all() and own.sum() <= _FEW_SETS and Tilt.of_parameters(theta).may_have_two_modes():
            exact[own] = True
        for one in np.flatnonzero(own & exact):
            rows = which == one
            u[rows] = draw_compositions(theta._replace(alpha=exponents[one] + 1), int(rows.sum()), rng)
        if (rows := (own & ~exact)[which]).any():
            from pymc_rppi.density.gibbs import draws_by_row  # Numba is slow to import

            u[rows] = draws_by_row(theta, exponents[which[rows]] + 1, rng)
    return within_bounds(u).reshape(*batch, d + 1)


def _flattened(A: Array) -> Array:
    return (A + np.swapaxes(A, -1, -2)).reshape(*A.shape[:-2], A.shape[-1] ** 2) / 2


def _distinct_rows(batch: Shape, *vectors: Array) -> tuple[Array, np.ndarray]:
    """The distinct rows of the vectors side by side, and which of them is at each place in the batch."""
    own = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    table = np.concatenate([np.broadcast_to(v, (*own, v.shape[-1])) for v in vectors], axis=-1, dtype=float)
    table = table.reshape(-1, table.shape[-1])
    varying = table[:, (table != table[:1]).any(axis=0)]  # sorting by all the columns is slow
    _, first, which = np.unique(varying, axis=0, return_index=True, return_inverse=True)
    return table[first], np.broadcast_to(which.reshape(own), batch)
