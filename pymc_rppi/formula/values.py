"""The values of a formula's covariates in a table of metadata."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulae import expr

from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError
from pymc_rppi.formula.syntax import (
    COMPARISONS,
    FUNCTIONS,
    OPERATORS,
    Covariate,
    branches,
    function_of,
    is_comparison,
    text_of,
)

_AS_DAYS = "Turn it into a number, such as days since the start"


def check_columns(metadata: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse a name that is not that of exactly one column."""
    known = list(map(str, metadata.columns))
    for name in names:
        if known.count(name) > 1:
            raise InputError(f"The metadata has {known.count(name)} columns named '{name}'. Rename one.")
        if name not in known:
            raise InputError(
                f"The formula names '{name}', which is not a column of the metadata. {_hint(name, known)}"
            )


def complete_columns(metadata: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The named columns. Refuses one that is unknown, repeated or has missing values."""
    check_columns(metadata, names)
    frame = metadata.rename(columns=str)[names].infer_objects()
    missing = frame.isna() | frame.astype(object).map(lambda cell: isinstance(cell, str) and not cell.strip())
    if missing.to_numpy().any():
        rows = missing.any(axis=1).to_numpy()
        gaps = [name for name in names if missing[name].any()]
        counts = ", ".join(f"{count} in '{name}'" for name, count in missing.sum().items() if count)
        raise InputError(
            f"{rows.sum()} of {len(frame)} samples have missing values ({counts}): "
            f"{name_some(frame.index[rows])}. Fill them in, or leave them out with "
            f"Compositions(data, drop_missing={gaps}) (--drop-missing)."
        )
    for name, column in frame.items():
        frame[name] = _widened(column)
    return frame


def _widened(column: pd.Series) -> Any:
    """Short floats as the full ones that they print as, so that 0.1 is one level in every type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(list(_widened(pd.Series(column.cat.categories)))).array
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        return column.to_numpy(f"f{column.dtype.itemsize}").astype(str).astype(float)
    return column.array


def _hint(name: str, known: list[str]) -> str:
    if not known:
        return "There is no metadata: give it with metadata= (--metadata)."
    lower = {column.lower(): column for column in known}
    close = difflib.get_close_matches(name.lower(), lower, 1)
    guess = f"Did you mean `{lower[close[0]]}`? " if close else ""
    return f"{guess}The columns are {name_some(known, 12)}."


def evaluate(covariate: Covariate, frame: pd.DataFrame, moments: dict[str, list[float]]) -> pd.Series:
    """One value a sample. `moments` keeps the mean and sd that `center` and `scale` first met."""
    with np.errstate(all="ignore"):
        values = pd.Series(_value(covariate.tree, frame, moments), frame.index)
    if values.dtype.kind == "f" and not (finite := np.isfinite(values.to_numpy(float))).all():
        raise InputError(
            f"'{covariate.name}' is infinite or undefined for {np.sum(~finite)} samples: "
            f"{name_some(frame.index[~finite])}. Mend those values, or use another function of them."
        )
    return values


def _value(tree: Any, frame: pd.DataFrame, moments: dict[str, list[float]]) -> Any:
    if isinstance(tree, expr.Variable | expr.QuotedName):
        return frame[text_of(tree)].array
    if isinstance(tree, expr.Literal):
        return tree.value
    arguments = [_value(branch, frame, moments) for branch in branches(tree)]
    if isinstance(tree, expr.Grouping) or (isinstance(tree, expr.Call) and function_of(tree) == "I"):
        return arguments[0]
    if is_comparison(tree):
        return _compared(tree, arguments)
    numbers = _numbers(tree, arguments)
    if isinstance(tree, expr.Binary):
        return OPERATORS[tree.operator.lexeme](*numbers)
    (x,) = numbers
    if isinstance(tree, expr.Unary):
        return OPERATORS[tree.operator.lexeme](0.0, x)
    if function_of(tree) in FUNCTIONS:
        return FUNCTIONS[function_of(tree)](x)
    mean, sd = moments.setdefault(text_of(tree), [float(x.mean()), float(x.std()) or 1.0])
    return x - mean if function_of(tree) == "center" else (x - mean) / sd


def _kind(values: Any) -> str:
    """NumPy's letter for the type of a column or a constant."""
    return values.dtype.kind if hasattr(values, "dtype") else np.asarray(values).dtype.kind


def _compared(tree: Any, sides: list[Any]) -> Any:
    test, kinds = COMPARISONS[tree.operator.lexeme], set(map(_kind, sides))
    if kinds in ({"M"}, {"m"}):
        return test(*(np.asarray(side, object) for side in sides))
    if tree.operator.lexeme in ("==", "!=") and not kinds <= set("biuf"):
        return test(*(np.vectorize(level_name, [object])(np.asarray(side, object)) for side in sides))
    left, right = _numbers(tree, sides)
    if (undefined := np.isnan(left) | np.isnan(right)).any():
        raise InputError(f"'{text_of(tree)}' is undefined for {undefined.sum()} samples. Mend those values.")
    return test(left, right)


def _numbers(tree: Any, arguments: list[Any]) -> list[np.ndarray]:
    kinds = set(map(_kind, arguments))
    if kinds & set("mM"):
        raise InputError(
            f"'{text_of(tree)}' needs numbers, and a date or a duration has no unit. {_AS_DAYS}."
        )
    if kinds & set("cU"):
        raise InputError(f"'{text_of(tree)}' needs numbers, and has text or complex values.")
    try:
        return [np.asarray(argument, float) for argument in arguments]
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"'{text_of(tree)}' needs numbers: {error}.") from None


def level_name(value: Any) -> str:
    """A level as text, in which 2 and 2.0 are the same."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value)


def levels_of(values: pd.Series) -> list[str]:
    """The levels that occur: in a pandas category's own order, and otherwise sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = list(values.cat.remove_unused_categories().cat.categories)
    else:
        found = sorted(values.unique() if values.dtype.kind in "biuf" else map(level_name, values))
    return list(dict.fromkeys(map(level_name, found)))


def category_levels(covariate: Covariate, values: pd.Series) -> list[str] | None:
    """A category's levels with the baseline first, or None for a number."""
    if not covariate.category and values.dtype.kind in "iuf":
        return None
    if not covariate.category and values.dtype.kind in "mMc":
        raise InputError(
            f"'{covariate.name}' holds {values.dtype} values. {_AS_DAYS}, or write C({covariate.name}) for a "
            "category."
        )
    levels = levels_of(values)
    baseline = levels[0] if covariate.baseline is None else level_name(covariate.baseline)
    if baseline not in levels:
        raise InputError(
            f"The baseline '{baseline}' is not a level of '{covariate.name}', which has "
            f"{name_some(levels, 12)}."
        )
    return [baseline, *(level for level in levels if level != baseline)]


def encode(name: str, values: pd.Series, levels: list[str] | None) -> np.ndarray:
    """Floats for a number; for a category, each sample's position among the levels."""
    if levels is None:
        try:
            return values.to_numpy(float, copy=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"'{name}' was a number in the fit, and is not here: {error}.") from None
    names = pd.Index([level_name(value) for value in values], dtype=object)
    codes = pd.Index(levels, dtype=object).get_indexer(names)
    if (codes < 0).any():
        raise InputError(
            f"The fit has not seen the level {name_some(names[codes < 0].unique())} of '{name}', so it has "
            f"no coefficient for it. The levels are {name_some(levels, 12)}."
        )
    return codes
