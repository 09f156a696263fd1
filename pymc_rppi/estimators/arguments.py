"""Checks of the arguments that the estimators share."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data import Compositions, as_compositions, check_fittable
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError

LEAST_SHARE = 1e-25  # The variance of a diagonal entry of A grows as the part's share to the power -4.


def fittable(data: Any, max_parts: int) -> Compositions:
    data = as_compositions(data)
    if len(data.parts) <= max_parts:
        check_rows(len(data), len(data.parts), "rows")
    check_fittable(data, max_parts)
    check_distinct(data.proportions)
    if (tiny := np.flatnonzero(np.ones(len(data)) @ data.proportions < LEAST_SHARE * len(data))).size:
        raise InputError(
            f"Part {name_some(data.parts[j] for j in tiny)} has a mean share below {LEAST_SHARE:g}, too "
            "small for its parameters to be represented. Check its units, or pool it with data.select."
        )
    return data


def check_distinct(u: np.ndarray, what: str = "distinct rows") -> None:
    p = u.shape[1]
    if len({row.tobytes() for row in u[: 2 * p]}) <= p:  # The first few rows nearly always settle it.
        check_rows(len(np.unique(u, axis=0)), p, what)


def check_rows(n: int, p: int, what: str, advice: str = "") -> None:
    """With p samples the equations can be solved, but nothing is left over to judge the solution by."""
    if n <= p:
        raise InputError(
            f"Too few {what}: {n}, and a fit of {p} parts needs at least {p + 1}. "
            + (
                advice
                or "Add samples, or keep fewer parts with data.select (--parts, --top). "
                "Check too that samples are in rows."
            )
        )


def number(value: Any, name: str, least: float, most: float = np.inf, strict: bool = False) -> float:
    """A finite real number from `least` (excluded if `strict`) to `most`."""
    real = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not real or value < least or (strict and value == least) or value > most:
        limits = f"above {least:g}" if strict else f"of at least {least:g}"
        limits += f" and at most {most:g}" if most < np.inf else ""
        raise InputError(f"{name} must be a finite number {limits}; got {value!r}.")
    return float(value)


PRIOR_CHOICES = ("auto", "pairwise", "normal")  # of the latent model


def check_beta_ref(beta_ref: Any) -> float | str:
    if isinstance(beta_ref, Real) and not isinstance(beta_ref, bool) and -1 < float(beta_ref) <= 1e12:
        return float(beta_ref)
    if not isinstance(beta_ref, str) or beta_ref != "free":
        raise InputError(f"beta_ref must be a number above -1, or 'free'; got {beta_ref!r}.")
    return beta_ref


def reference_exponent(beta_ref: Any) -> dict[str, Any]:
    """The settings of an `Estimator` that `beta_ref`, a number or "free", stands for."""
    value = check_beta_ref(beta_ref)
    return {"beta_ref": 0.0, "free_reference": True} if value == "free" else {"beta_ref": value}


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}; got {value!r}.")
    return int(value)


def interval_tails(prob: Any) -> np.ndarray:
    """The quantiles at the ends of a central interval."""
    if number(prob, "prob", 0, 1, strict=True) == 1:
        raise InputError("prob must be below 1.")
    return np.array([1 - prob, 1 + prob]) / 2


def one_of(value: Any, name: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {name_some(options)}; got {value!r}.")
    return value


def finite_array(value: Any, name: str, shape: tuple[int, ...], meaning: str) -> np.ndarray:
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, {meaning}.") from None
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, {meaning}; got {array.shape}.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name} must be finite, but entry {where} is {array[tuple(where)]}.")
    return array


def by_name(values: Any, names: tuple[str, ...], name: str) -> Any:
    """Put a labelled Series in the order of `names`, so that it is never matched wrongly by position."""
    if not isinstance(values, pd.Series) or len(values) != len(names):
        return values
    labels = tuple(map(str, values.index))
    if labels == names or (set(labels) != set(names) and values.index.equals(pd.RangeIndex(len(names)))):
        return values
    if set(labels) != set(names) or len(set(names)) < len(names):
        raise InputError(
            f"The labels of {name} ({name_some(labels, 3)}) do not match {name_some(names, 3)}. "
            "Relabel it, or pass a plain array in that order."
        )
    return values.set_axis(labels)[list(names)]
