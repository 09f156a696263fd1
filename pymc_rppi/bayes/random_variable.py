"""The random variable that the three distributions share: its parameters, draws and support point."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_rppi.bayes.quadrature import Quadrature
from pymc_rppi.bayes.tensors import Computed, Tensor, floats, is_fixed, probe_blas, value_of
from pymc_rppi.data import Compositions
from pymc_rppi.density.batches import draw_batch
from pymc_rppi.density.parameters import Array, as_numbers, is_symmetric
from pymc_rppi.errors import InputError


class CompositionRV(SymbolicRandomVariable):
    """Takes `A`, `beta`, `b` and `beta_ref`, then whatever else its `extended_signature` lists.

    `settings` names the attributes that are not tensors. They are keyword arguments of `rv_op`, and are kept
    when PyMC resizes the variable. `key` is the same object in every copy of one distribution.
    """

    settings: tuple[str, ...] = ("key", "quadrature", "power")
    key: object = None
    power = 1.0
    quadrature: Quadrature | None = None
    draws_counts = False

    @staticmethod
    def draw(shape: tuple[int, ...], seed: Array, power: float, *params: Array) -> np.ndarray:
        """Random values of this shape, which ends in the number of parts."""
        u = draw_batch(shape[:-1], np.random.default_rng(int(seed)), power, *params)
        return np.maximum(u, np.finfo(pytensor.config.floatX).tiny)

    @classmethod
    def rv_op(cls, *params: Tensor, size: Any = None, rng: Any = None, **settings: Any) -> Tensor:
        if unknown := settings.keys() - set(cls.settings):
            raise TypeError(f"{cls._print_name[0]} got an unexpected keyword argument '{min(unknown)}'")
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        outer = [rng, size, *map(pt.as_tensor_variable, params)]
        # The inner graph has inputs of its own, since one tensor may be given for two parameters.
        inner = [tensor.type() for tensor in outer]
        batch = inner[1]
        if rv_size_is_none(size):
            batch = implicit_size_from_params(*inner[2:], ndims_params=cls.ndims_params)
        next_rng, seed = pt.random.basic.integers.make_node(inner[0], None, 0, 2**62).outputs
        shape = [*(batch[axis] for axis in range(pt.get_vector_length(batch))), inner[3].shape[-1] + 1]
        draw = Computed(cls.draw, "int64" if cls.draws_counts else pytensor.config.floatX)
        draws = draw(shape, seed, settings["power"], *inner[2:])
        if not rv_size_is_none(size):
            draws = pt.specify_shape(draws, (*pt.basic.infer_static_shape(size)[1], None))
        op = cls(inputs=inner, outputs=[next_rng, draws])
        for name, value in ({"key": object()} | settings).items():
            setattr(op, name, value)
        return op(*outer)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.rv_op(*args, **{name: getattr(self, name) for name in self.settings} | kwargs)

    def __eq__(self, other: object) -> bool:
        same_graph = type(other) is type(self) and bool(super().__eq__(other))
        return same_graph and all(getattr(self, name) is getattr(other, name) for name in self.settings)

    def __hash__(self) -> int:
        return hash(type(self))


def as_parameters(
    A: Any, beta: Any, b: Any = None, beta_ref: Any = 0.0, p: int | None = None
) -> list[Tensor]:
    """The four parameters as tensors, with whatever can be checked now checked. `p` is the data's parts."""
    probe_blas()
    given = {"A": A, "beta": beta, "b": 0.0 if b is None else b, "beta_ref": beta_ref}
    A, beta, linear, beta_ref = (_as_tensor(value, name) for name, value in given.items())
    lengths: set[Any] = {*A.type.shape[-2:], *beta.type.shape[-1:], *linear.type.shape[-1:], p and p - 1}
    lengths.discard(None)
    if A.ndim < 2 or beta.ndim < 1 or len(lengths) > 1 or (b is not None and linear.ndim < 1):
        raise InputError(
            "For p parts, A must end in shape (p-1, p-1), and beta and b in (p-1,): the last part is the "
            f"reference and has no entry. Got A {A.type.shape} and beta {beta.type.shape}"
            + (f", b {linear.type.shape}" if b is not None else "")
            + (f", for {p} parts." if p else ".")
        )
    if is_fixed(A) and not is_symmetric(value_of(A)):
        raise InputError("A must be symmetric. (A + A.T) / 2 gives the same density.")
    for name, exponent in (("beta", beta), ("beta_ref", beta_ref)):
        if is_fixed(exponent) and (value_of(exponent) <= -1).any():
            raise InputError(
                f"{name} has the value {value_of(exponent).min():.4g}, but only values above -1 give a "
                "distribution. For an estimate, use fit.nearest_admissible()."
            )
    if lengths:
        [d] = lengths
        A = pt.specify_shape(A, (*[None] * (A.ndim - 2), d, d))
        beta = pt.specify_shape(beta, (*[None] * (beta.ndim - 1), d))
    if b is None:
        linear = floats(np.zeros(d)) if lengths else pt.zeros(beta.shape[-1])
    return [A, beta, linear, beta_ref]


def _as_tensor(value: Any, name: str) -> Tensor:
    if isinstance(value, Variable):
        return floats(value)
    try:
        np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        try:
            return floats(value)  # a nested list that holds tensors
        except (TypeError, ValueError, NotImplementedError):
            pass
    return floats(as_numbers(value, name))


def typical_composition(A: Tensor, beta: Tensor, beta_ref: Tensor, power: float) -> Tensor:
    """An interior point: the Dirichlet mean, with each part pulled in by its own entry of `A`."""
    alpha = beta + 1
    total = alpha.sum(axis=-1, keepdims=True) + beta_ref[..., None] + 1
    pull = pt.maximum(-pt.diagonal(A, axis1=-2, axis2=-1), 0)
    u = 1 / pt.sqrt((total / alpha) ** 2 + (2 * power * pull / alpha) ** round(1 / power))
    return pt.concatenate([u, 1 - u.sum(axis=-1, keepdims=True)], axis=-1)


def observed_values(observed: Any) -> np.ndarray | None:
    """Observed data as an array, or None if they are not known yet."""
    if isinstance(observed, Variable):
        return value_of(observed) if is_fixed(observed) else None
    if np.ma.is_masked(observed):
        raise InputError("The observed data have masked entries. Drop those samples, or fill them in.")
    try:
        return np.array(observed, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The observed data must be numbers ({error}). Pass rp.Compositions(frame)."
        ) from None


def cell(observed: Any, row: int, part: int) -> str:
    """Name one entry of observed data for a message."""
    if isinstance(observed, Compositions):
        return f"sample '{observed.samples[row]}', part '{observed.parts[part]}'"
    if isinstance(observed, pd.DataFrame):
        return f"sample '{observed.index[row]}', part '{observed.columns[part]}'"
    return f"row {row}, part {part}"
