"""Which column of the metadata names the samples. The rule is the same for files and for frames.

Text is recognised by its values. Numbers would match ages or row numbers by chance, so there the heading
decides: that of the table's own names, else one such as "sample", else one such as "mouse" or the first.
"""

import os
import re
from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from pymc_rppi.data.alignment import as_names, near_miss
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.errors import InputError


class KeyColumn(NamedTuple):
    """The index of the metadata or one of its columns, as text, and how many samples it names."""

    heading: str
    values: list[str]
    found: int
    by_numbers: bool


def with_key_as_index(frame: pd.DataFrame, samples: pd.Index, others: Collection[str]) -> pd.DataFrame:
    """The metadata indexed by sample name. `others` are the headings of the table's other columns."""
    names, candidates = as_names(samples), []
    for heading, column in [(frame.index.name or "", pd.Series(frame.index)), *frame.items()]:
        values = as_names(column.astype(object).where(column.notna(), ""))
        found = set(values).intersection(without_shared_ending(names, set(values))) - {""}
        by_numbers = all(name.replace(".", "", 1).isdecimal() for name in found)
        candidates.append(KeyColumn(str(heading), values, len(found), by_numbers))
    own = "" if vocabulary.names_row_names(str(samples.name or "")) else vocabulary.plain(str(samples.name))
    headed = [x for x in candidates if own and vocabulary.plain(x.heading) == own]
    headed = headed or [x for x in candidates if vocabulary.names_samples(x.heading)]
    units = headed or [x for x in _units(candidates) if x.heading not in others]
    rows = _row_names(candidates, names, bool(own), bool(units))
    trusted = [x for x in rows if not headed or (x.values == names and not own)] + units
    if matching := [x for x in candidates if x.found and (x in trusted or not x.by_numbers)]:
        best = [x for x in matching if x.found == max(x.found for x in matching)]
        key, *rivals = best if best[0].by_numbers else [x for x in best if x in headed] or best
        if key.by_numbers and key.values != names and key not in units:  # Row names may match by chance.
            complete = (x for x in candidates if x.found == len(names))
            rivals += [x for x in complete if not vocabulary.names_metadata(x.heading)]
            rivals += [x for x in units if x.found > len(names) / 2]
        if rival := next((x for x in rivals if x.values != key.values), None):
            both = " and ".join(f"'{x.heading or 'the row names'}'" for x in (key, rival))
            raise InputError(
                f"In the metadata, both {both} hold the sample names, on different rows. "
                "Head the right one, and the table's names, 'sample'."
            )
    else:  # A key with no match lets the join refuse, and show a near miss if there is one.
        spare = [x for x in [*headed, *candidates] if not x.found and any(x.values)]
        near = (x for x in spare if near_miss(names[:200], x.values[:1000]))
        key = next(near, spare[0] if spare else KeyColumn("", [""] * len(frame), 0, False))
    frame = frame.drop(columns=key.heading) if any(x is key for x in candidates[1:]) else frame
    return frame.set_axis(pd.Index(key.values, dtype=object, name=key.heading))


def without_shared_ending(names: list[str], known: set[str]) -> list[str]:
    """The names without an ending that all have, such as " Read Count", if only then some are `known`."""
    if len(names) < 2 or not known or not known.isdisjoint(names):
        return names
    ending = os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
    cuts = [len(ending) - match.start() for match in re.finditer(r"[\W_]", ending)]
    shorter = ([name[:-cut] for name in names] for cut in reversed(cuts))
    return next((short for short in shorter if "" not in short and not known.isdisjoint(short)), names)


def _units(candidates: list[KeyColumn]) -> list[KeyColumn]:
    """The columns headed like identifiers, and the first one unless it is headed like a covariate."""
    columns = [x for x in candidates if not vocabulary.names_row_names(x.heading)]
    first = [x for x in columns[:1] if not vocabulary.names_metadata(x.heading)]
    return [x for x in columns if x in first or vocabulary.names_units(x.heading)]


def _row_names(candidates: list[KeyColumn], names: list[str], headed: bool, rivals: bool) -> list[KeyColumn]:
    """The index, or the column that it was saved as. Row numbers are no key to names that are `headed`."""
    rows = [x for x in candidates[:2] if x.found and vocabulary.names_row_names(x.heading)]
    from_0, from_1 = (as_names(range(start, start + len(candidates[0].values))) for start in (0, 1))
    numbers = [x for x in rows if headed and (set(x.values) == set(from_0) or x.values == from_1)]
    return [x for x in rows[-1:] if x not in numbers or (x.values == names and not rivals)]
