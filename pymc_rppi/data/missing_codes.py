"""Refuse numbers such as -999, which stand for a missing value and would be fitted as a measurement."""

import re

import numpy as np
import pandas as pd

from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError

_CODE = re.compile(r"-?(99+|999*[78]|888+|777+)(\.(9+|25))?|-9|-3276[78]")


def refuse_codes(covariates: pd.DataFrame) -> None:
    """Refuse a code in the numeric columns of a frame that is indexed by sample."""
    for name, column in covariates.items():
        if column.dtype.kind in "iuf" and (far := _far_codes(column.to_numpy(float))).any():
            advice = f"Then leave the samples out with drop_missing=[{name!r}] (--drop-missing)"
            written = name if str(name).isidentifier() else f"`{name}`"
            raise _error(column[far], f"{advice}. If the value is true, write I({written}) in the formula.")


def refuse_codes_in_parts(values: np.ndarray, parts: list[str], samples: pd.Index | None) -> None:
    """Refuse a code among amounts. There it must also be negative, repeat, or dwarf the whole table."""
    for i, ends in enumerate(zip(values.min(axis=0), values.max(axis=0), strict=True)):
        for code in (x for x in ends if not -99 < x < 999 and _CODE.fullmatch(f"{x:.12g}")):
            far = _far_codes(values[:, i]) & (values[:, i] == code)
            repeats = far.sum() > 1 and (values[far].sum(axis=1) != code).all()
            if far.any() and (code < 0 or repeats or code > 10 * values[~far].max()):
                advice = "That is for metadata (columns, --columns): a part needs an amount in every sample."
                raise _error(pd.Series(values[:, i], samples, name=parts[i])[far], advice)


def _far_codes(values: np.ndarray) -> np.ndarray:
    """The mask of the values that are written like a code, and lie far from those that are not."""
    distinct = np.unique(values[np.isfinite(values)])
    codes = [x for x in {*distinct[:5], *distinct[-5:]} if _CODE.fullmatch(f"{x:.12g}")]
    others = np.setdiff1d(distinct, codes)
    low, high = (others[0], others[-1]) if others.size else (-np.inf, np.inf)
    # A short code such as 99 is often a true value, so it must be further off.
    reach = {x: (high - low or abs(high)) * (2 if abs(x) > 900 else 10) for x in codes}
    return np.isin(values, [x for x in codes if max(low - x, x - high) > reach[x] or x <= -99 < 0 <= low])


def _error(cells: pd.Series, advice: str) -> InputError:
    codes = [f"{x:.12g}" for x in cells.unique()]
    return InputError(
        f"'{cells.name}' is {' or '.join(codes)}, far from its other values, in {len(cells):,} samples: "
        f"{name_some(cells.index, 10)}. If that stands for a missing value, mark it with "
        f"na_values=[{', '.join(codes)}] (--na-values {' '.join(codes)}). {advice}"
    )
