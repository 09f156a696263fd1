"""Match labelled values to samples by name. Names are compared as text: "01" is not "1"."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.vocabulary import names_row_names
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError


def as_names(labels: Iterable[object]) -> list[str]:
    """Labels as the text by which they are compared."""
    return [unicodedata.normalize("NFC", str(label).replace("\xa0", " ").strip()) for label in labels]


def is_unheaded(index: pd.Index) -> bool:
    """Whether these are whole numbers with no heading, as the row numbers of a filtered frame are."""
    return index.dtype.kind in "iu" and names_row_names(str(index.name or ""))


def is_row_numbers(index: pd.Index) -> bool:
    """Whether this is the index that pandas gives to rows without names."""
    return is_unheaded(index) and index.equals(pd.RangeIndex(len(index)))


def words_of(frame: pd.DataFrame) -> set[str]:
    """The cells of a frame as names, and its index unless that only numbers the rows."""
    index = [] if is_unheaded(frame.index) else frame.index
    return set(as_names({*index, *frame.astype(str).to_numpy().ravel()}))


def labels_of(values: Any) -> pd.Index | None:
    """The labels along the first axis, or None if the values have none."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.index
    if isinstance(values, Mapping):
        return pd.Index(list(values))
    dims = getattr(values, "dims", None)
    return getattr(values, "indexes", {}).get(dims[0]) if isinstance(dims, tuple) and dims else None


def is_mask(values: Any) -> bool:
    """Whether the values are True or False, where they are not missing."""
    return pd.api.types.infer_dtype(_array(values).ravel(), skipna=True) == "boolean"


def _array(values: Any) -> np.ndarray:
    return np.asarray(pd.Series(values) if isinstance(values, Mapping) else values)


def in_order(values: Any, samples: pd.Index, row_numbers: pd.Index | None, what: str) -> np.ndarray:
    """Labelled values in the order of `samples`, which had these `row_numbers` in their source."""
    labels = labels_of(values)
    assert labels is not None
    names, known = as_names(samples), as_names(labels)
    if names == known or (row_numbers is not None and is_unheaded(labels) and labels.equals(row_numbers)):
        return _array(values)
    by_position = "If they are in the order of the samples already, pass a plain array (.to_numpy())."
    if is_unheaded(labels) and row_numbers is not None and not is_row_numbers(row_numbers):
        names = as_names(row_numbers)  # The values have the rows of the frame before it was filtered.
    elif is_row_numbers(labels) and not is_unheaded(samples):
        raise InputError(
            f"{what}: the labels are row numbers, so they cannot be matched to samples named like "
            f"'{names[0]}'. Index them by sample name (set_index). {by_position}"
        )
    rows = look_up(names, known, what)
    if (rows < 0).any():
        raise InputError(f"{what}: {unmatched(names, known, 'entry')} {by_position}")
    return _array(values)[rows]


def look_up(names: Sequence[str], known: Sequence[str], what: str) -> np.ndarray:
    """The position of each name among the known ones, or -1. These may not repeat."""
    index = pd.Index(known, dtype=object)
    if not index.is_unique:
        twice = name_some(index[index.duplicated()].unique())
        raise InputError(f"{what}: duplicate sample names {twice}. Give each sample once.")
    return index.get_indexer(pd.Index(names, dtype=object))


def unmatched(names: Sequence[str], known: Sequence[str], entry: str) -> str:
    """Sentences that name the samples that have no `entry`, with a pair that nearly matches if one does."""
    missing, spare = _without(names, known), _without(known, names)
    text = f"no {entry} for {len(missing):,} of {len(set(names)):,} samples: {name_some(missing)}."
    if pair := near_miss(names, known):
        return f"{text} '{pair[0]}' is nearly '{pair[1]}', but names must match exactly, as text. Rename one."
    return f"{text} Names that match no sample: {name_some(spare, 3)}." if spare else text


def near_miss(names: Sequence[str], known: Sequence[str]) -> tuple[str, str] | None:
    """A name and a known name, both without a match, that differ only as software changes names."""
    missing, spare = _without(names, known), _without(known, names)
    outlines = {_outline(name): name for name in reversed(spare)}
    for name in missing:
        if _outline(name) in outlines:
            return name, outlines[_outline(name)]
    for name in missing[:20]:  # A pipeline may add a prefix or a suffix: "gutA_S1_L001".
        for other in spare[:5000]:
            short, long = sorted((name, other), key=len)
            if len(short) > 1 and short in long and re.search(rf"(^|\W|_){re.escape(short)}($|\W|_)", long):
                return name, other
    return None


def _without(names: Iterable[str], others: Iterable[str]) -> list[str]:
    excluded = set(others)
    return [name for name in dict.fromkeys(names) if name not in excluded]


def _outline(name: str) -> str:
    """A name without its case, its punctuation, R's X in front, and the zeros that a number would lose."""
    name = re.sub(r"^X(?=[\d\W_])", "", name)
    if re.fullmatch(r"\d+\.\d*", name):
        name = name.rstrip("0")
    return re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", name).casefold()
