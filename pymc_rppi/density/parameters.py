"""Parameters of the PPI family: checking, and the natural form of the RPPI exponential family."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_rppi.density.power import NO_LINEAR_TERM, check_power, powered
from pymc_rppi.errors import InputError

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None
_LARGEST_ENTRY = 1e60


class Parameters(NamedTuple):
    """The density's parameters. `alpha` is `beta + 1` for all `p` parts, the reference included."""

    A: Array
    b: Array
    alpha: Array
    power: float = 1.0

    @classmethod
    def restricted(cls, A: Array, alpha: Array, power: float) -> "Parameters":
        """With no linear term."""
        return cls(A, np.zeros(len(A)), alpha, power)

    def tilt(self, u: Array) -> Array:
        """The exponent of the density's first factor, at compositions along the last axis."""
        return self.quadratic(powered(u[..., : len(self.b)], self.power))

    def quadratic(self, phi: Array) -> Array:
        """``phi' A phi + b' phi``, where `phi` holds the powers of all the shares but the reference's."""
        return np.einsum("...j,...j->...", phi @ self.A + self.b, phi)

    @property
    def beta(self) -> Array:
        return self.alpha[:-1] - 1

    @property
    def beta_ref(self) -> float:
        return float(self.alpha[-1] - 1)

    @property
    def is_dirichlet(self) -> bool:
        return not (self.A.any() or self.b.any())


def as_numbers(value: ArrayLike, name: str) -> Array:
    """A float array with finite entries, or an error that names the argument."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} has a NaN or infinite entry{where}.")
    return array


def check_parameters(
    A: ArrayLike, beta: ArrayLike, b: ArrayLike | None = None, beta_ref: float = 0.0, power: float = 1.0
) -> Parameters:
    """Check that the arguments describe one distribution."""
    A, beta = np.atleast_2d(as_numbers(A, "A")), np.atleast_1d(as_numbers(beta, "beta"))
    d = len(beta)
    b = np.zeros(d) if b is None else np.atleast_1d(as_numbers(b, "b"))
    if beta.ndim != 1 or d == 0 or A.shape != (d, d) or b.shape != (d,):
        raise InputError(
            "For p parts, A must have shape (p-1, p-1), and beta and b length p-1: the last part is the "
            f"reference and has no entry. Got A {A.shape}, beta {beta.shape} and b {b.shape}."
        )
    if max(np.abs(A).max(), np.abs(b).max()) > _LARGEST_ENTRY:
        raise InputError(f"Entries of A and b must be at most {_LARGEST_ENTRY:g} in size. Check their units.")
    if not is_symmetric(A):
        raise InputError("A must be symmetric. (A + A.T) / 2 gives the same density.")
    alpha = np.append(beta, as_numbers(beta_ref, "beta_ref")) + 1
    if (alpha <= 0).any():
        j = int(np.argmax(alpha <= 0))
        raise InputError(
            f"{'beta_ref' if j == d else f'beta[{j}]'} is {alpha[j] - 1:.4g}, but only values above -1 give "
            "a distribution. For an estimate, use fit.nearest_admissible()."
        )
    if check_power(power) != 1 and b.any():
        raise InputError(NO_LINEAR_TERM)
    return Parameters((A + A.T) / 2, b, alpha, float(power))


def is_symmetric(A: Array) -> bool:
    """Whether the last two axes are symmetric, up to single-precision rounding."""
    scale = np.sqrt(np.abs(np.diagonal(A, axis1=-2, axis2=-1)))
    slack = 1e-5 * (np.abs(A) + scale[..., :, None] * scale[..., None, :])
    return bool((np.abs(A - np.swapaxes(A, -1, -2)) <= slack).all())


def entry_order(d: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Rows and columns of the entries of `A` in the paper's order: the diagonal, then the upper triangle."""
    i, j = np.triu_indices(d, 1)
    return np.r_[np.arange(d), i], np.r_[np.arange(d), j]


def entry_labels(parts: Sequence[str]) -> list[str]:
    """A label for each entry of `A`, in that order. The pairs follow the first ``len(parts)``."""
    return [f"{parts[i]}, {parts[j]}" for i, j in zip(*entry_order(len(parts)), strict=True)]


def natural(A: Array, beta: Array) -> Array:
    """The paper's parameter vector pi: the entries of `A`, then `beta + 1`. Leading axes are kept."""
    i, j = entry_order(beta.shape[-1])
    return np.concatenate([A[..., i, j], beta + 1], axis=-1)


def from_natural(pi: Array, d: int) -> tuple[Array, Array]:
    """`A` and `beta` from parameter vectors along the last axis."""
    i, j = entry_order(d)
    A = np.empty((*pi.shape[:-1], d, d))
    A[..., i, j] = A[..., j, i] = pi[..., : len(i)]
    return A, pi[..., len(i) :] - 1


def statistics(log_u: Array, power: float) -> Array:
    """The sufficient statistics t(u) that pair with `natural`."""
    u = powered(np.exp(log_u[..., :-1]), power)
    i, j = entry_order(u.shape[-1])
    return np.concatenate([np.where(i == j, 1, 2) * u[..., i] * u[..., j], log_u[..., :-1]], axis=-1)


def generator(random_seed: Any) -> np.random.Generator:
    """A NumPy generator from anything that NumPy accepts as a seed."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise InputError(
            f"random_seed must be a non-negative integer or a NumPy Generator, not {random_seed!r}."
        ) from None
