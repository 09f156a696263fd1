"""Choose parts by name, abundance or prevalence."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from pymc_rppi.data.labels import LONGEST_NAME, hashed_label, name_some
from pymc_rppi.errors import InputError

POOLED = "pooled"
LARGEST = "largest"


def find(name: object, names: Sequence[str], what: str = "part") -> int:
    """The position of a name, given in full, by its short label, or by the unambiguous end of its lineage."""
    wanted = unicodedata.normalize("NFC", str(name).strip())
    if name in names:
        return names.index(name)
    if wanted in names:
        return names.index(wanted)
    endings = [_endings(known) for known in names]
    matches = [i for i, ending in enumerate(endings) if wanted in ending or _endings(wanted)[0] == names[i]]
    if not matches and "~" in wanted:
        matches = [i for i, x in enumerate(names) if len(x) > LONGEST_NAME and hashed_label(x) == wanted]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"'{wanted}' could be {name_some(names[i] for i in matches)}. Give it in full.")
    lower = wanted.casefold()
    short = {ending[-1].casefold(): known for ending, known in zip(endings, names, strict=True)}
    close = [short[key] for key in difflib.get_close_matches(lower, short, n=3)]
    close += [known for known in names if lower and lower in known.casefold() and known not in close]
    hint = f"Did you mean {name_some(close, 3)}?" if close else f"There are {name_some(names, 10) or 'none'}."
    raise InputError(f"There is no {what} named '{wanted}'. {hint}")


def find_position(name: str, names: Sequence[str], what: str) -> int:
    """Like `find`, but a number that is no name is a position counted from 1."""
    by_number = name not in names and name.isdecimal() and 1 <= int(name) <= len(names)
    return int(name) - 1 if by_number else find(name, names, what)


def as_list(given: Any) -> list[Any]:
    """An option that takes one value, several or None, as a list."""
    return [] if given is None else list(given) if is_list_like(given) else [given]


def _endings(name: str) -> tuple[str, str]:
    last = re.split(r"[;|]", name.rstrip(";| "))[-1].strip()
    return last, re.sub(r"^[a-z]__", "", last)


def find_reference(reference: object, parts: Sequence[str], proportions: np.ndarray) -> int:
    """The position of the part of this name, or for "largest" of the one with the largest mean share."""
    if reference == LARGEST and LARGEST not in parts:
        return int(proportions.mean(axis=0).argmax())
    return find(reference, parts)


def split_off_pool(
    parts: Sequence[str], proportions: np.ndarray, kept: list[int]
) -> tuple[list[int], list[int], str]:
    """The parts that stay apart, those that are added up, and a note that says so."""
    rest = sorted(set(range(len(parts))) - set(kept))
    if not rest:
        return kept, [], "Every part was kept, so there was nothing to pool."
    if not proportions[:, rest].any() and len(kept) > 1:
        return kept, [], f"The {len(rest)} other parts are zero throughout, so there was nothing to pool."
    rest = sorted(rest + [i for i in kept if parts[i] == POOLED])
    kept = [i for i in kept if parts[i] != POOLED]
    if not kept:
        raise InputError("Only 'pooled' would be left. Keep at least one other part.")
    return kept, rest, f"{len(rest)} of {len(parts)} parts were added up in 'pooled'."


def choose(
    parts: Sequence[str],
    proportions: np.ndarray,
    names: Iterable[str] | str | None,
    top: int | None,
    min_prevalence: float | None,
) -> list[int]:
    """The positions of the parts to keep apart; at least one part is left over for the reference."""
    if names is None and top is None and min_prevalence is None:
        raise InputError("Say which parts to keep: give names, top or min_prevalence.")
    if names is not None and top is not None:
        raise InputError("Give names (--parts) or top (--top), not both.")
    if top is not None and (isinstance(top, bool) or not isinstance(top, Integral) or top < 1):
        raise InputError(f"top (--top) must be a whole number of at least 1, not {top!r}.")
    kept = list(range(len(parts))) if names is None else find_each(names, parts)
    if min_prevalence is not None:
        kept = _prevalent(parts, proportions, kept, min_prevalence)
    if names is None:
        mean = proportions.mean(axis=0)
        kept = [i for i in kept if mean[i] > 0]
        if top is not None:
            # A pool from an earlier selection stays the pool.
            kept = [i for i in kept if parts[i] != POOLED]
            most = min(len(kept), int(np.count_nonzero(mean)) - 1)
            if top > most:
                raise InputError(f"top (--top) can be at most {most} here, beside the pool, not {top}.")
            kept = sorted(kept, key=lambda i: -mean[i])[:top]
    return kept


def find_each(wanted: Iterable[str] | str, names: Sequence[str], what: str = "part") -> list[int]:
    """The positions of one name or of several different ones, in the order given."""
    if not isinstance(wanted, Iterable):
        raise InputError(f"Give a list of {what} names, not {wanted!r}. For a number of parts use top.")
    found = [find(name, names, what) for name in as_list(wanted)]
    if not found:
        raise InputError(f"The list of {what}s to keep is empty. Name at least one.")
    if twice := [names[i] for i, times in Counter(found).items() if times > 1]:
        raise InputError(f"{what.capitalize()} {name_some(twice)} is named more than once. Name each once.")
    return found


def _prevalent(parts: Sequence[str], proportions: np.ndarray, kept: list[int], least: float) -> list[int]:
    if not isinstance(least, Real) or not 0 <= least <= 1:
        raise InputError(f"min_prevalence (--min-prevalence) is a share from 0 to 1, not {least!r}.")
    prevalence = np.count_nonzero(proportions, axis=0) / len(proportions)
    best = max(kept, key=lambda i: prevalence[i])
    if prevalence[best] < least:
        raise InputError(
            f"No part is present in {least:.0%} of the samples; the most prevalent is '{parts[best]}', in "
            f"{prevalence[best]:.0%}. Lower min_prevalence (--min-prevalence)."
        )
    return [i for i in kept if prevalence[i] >= least]
