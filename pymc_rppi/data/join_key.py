"""Which column of the metadata names the samples. The rule is the same for files and for frames.

Text is recognised by its values. Numbers would match ages or row numbers by chance, so there the heading
decides: that of the table's own names, else one such as "sample", else one such as "mouse" or the first.
"""

from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from pymc_rppi.data.alignment import as_names, is_unheaded, near_miss
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.errors import InputError

_ADVICE = "Give the right one the heading of the table's sample names, or head both 'sample'."


class Candidate(NamedTuple):
    """The index of the metadata or one of its columns, as text, and the samples that it names."""

    heading: str
    values: list[str]
    found: set[str]

    def __str__(self) -> str:
        return f"'{self.heading or 'the row names'}'"

    @property
    def by_numbers(self) -> bool:
        return all(name.replace(".", "", 1).isdecimal() for name in self.found)

    @property
    def is_distinct(self) -> bool:
        return len(set(self.values)) == len(self.values)

    @property
    def counts_rows(self) -> bool:
        """Whether it holds the numbers that pandas gives to rows, in any order."""
        numbers = set(map(str, range(len(self.values))))
        return vocabulary.names_row_names(self.heading) and set(self.values) == numbers


def with_key_as_index(frame: pd.DataFrame, samples: pd.Index, others: Collection[str] = ()) -> pd.DataFrame:
    """The metadata indexed by sample name. `others` are the headings of the table's other columns."""
    if not len(frame.columns) and is_unheaded(frame.index) and samples.dtype.kind not in "iu":
        raise InputError("The metadata has no columns.")
    wanted = set(as_names(samples))
    candidates = []
    for heading, column in [(frame.index.name or "", pd.Series(frame.index)), *frame.items()]:
        values = as_names(column.astype(object).where(column.notna(), ""))
        candidates.append(Candidate(str(heading), values, wanted.intersection(values)))
    key = _choose(candidates, samples, others)
    frame = frame if key is candidates[0] else frame.drop(columns=key.heading)
    return frame.set_axis(pd.Index(key.values, dtype=object, name=key.heading))


def may_be_row_numbers(samples: pd.Index) -> bool:
    """Whether the table's names have no heading, or the one that R or pandas writes above row names."""
    return is_unheaded(samples) or (
        samples.name is not None and vocabulary.names_row_names(str(samples.name))
    )


def _choose(candidates: list[Candidate], samples: pd.Index, others: Collection[str]) -> Candidate:
    own = "" if vocabulary.names_row_names(str(samples.name or "")) else vocabulary.plain(str(samples.name))
    alike = [x for x in candidates if own and vocabulary.plain(x.heading) == own]
    headed = alike or [x for x in candidates if vocabulary.names_samples(x.heading)]
    trusted = _keys_of_numbers(candidates, headed, samples, others)
    matching = [x for x in candidates if x.found and (x in trusted or not x.by_numbers)]
    if not matching:
        return _nearest(candidates, headed, as_names(samples))
    most = max(len(x.found) for x in matching)
    best = [x for x in matching if len(x.found) == most]
    key, *ties = [x for x in best if x in headed] or best
    _refuse_rivals(key, ties)
    return key


def _refuse_rivals(key: Candidate, rivals: list[Candidate]) -> None:
    for rival in rivals:
        if rival.values != key.values:
            raise InputError(
                f"In the metadata, both {key} and {rival} hold the sample names, on different rows. {_ADVICE}"
            )


def _keys_of_numbers(
    candidates: list[Candidate], headed: list[Candidate], samples: pd.Index, others: Collection[str]
) -> list[Candidate]:
    """The candidates whose numbers may be taken for the samples' names."""
    names = as_names(samples)
    first = next((x for x in candidates if not vocabulary.names_row_names(x.heading)), None)
    named = headed or [
        x
        for x in candidates
        if x.heading not in others
        and (vocabulary.names_units(x.heading) or (x is first and not vocabulary.role(x.heading)))
    ]
    if (rows := _row_names(candidates)) is None:
        return named
    likely = [x for x in named if x.is_distinct and len(x.found) > len(names) / 2]
    complete = [x for x in candidates if x.is_distinct and len(x.found) == len(names)]
    if may_be_row_numbers(samples):  # The table may keep the labels that it had beside this metadata.
        if rows.values == names:
            _refuse_rivals(rows, [x for x in likely if x in complete])
            return [rows]
        if headed or (likely and rows not in complete):
            return named
    elif headed or (rows.values == as_names(range(len(rows.values))) and (likely or rows.values != names)):
        return named
    _refuse_rivals(rows, likely + [x for x in complete if not vocabulary.role(x.heading)])
    # pandas' row numbers serve for real names only where position and name agree.
    usable = may_be_row_numbers(samples) or not rows.counts_rows or rows.values == names
    return [rows] if usable else named


def _row_names(candidates: list[Candidate]) -> Candidate | None:
    """An index without a heading, or the first column that it became when it was saved, if it has a match."""
    index, *first = candidates[:2]
    may_be_saved = index.counts_rows or not any(index.values)
    saved = [x for x in first if may_be_saved and x.is_distinct and x.heading != "x"]
    return next((x for x in [*saved, index] if vocabulary.names_row_names(x.heading) and x.found), None)


def _nearest(candidates: list[Candidate], headed: list[Candidate], names: list[str]) -> Candidate:
    """A key with no match, so that the join refuses, and shows a near miss if there is one."""
    candidates = [x for x in candidates if not x.counts_rows and any(x.values)]
    for x in candidates:
        if len(x.found) == len(set(names)):
            raise InputError(f"If {x} of the metadata holds the sample names, head it 'sample'.")
    unmatched = [x for x in [*headed, *candidates] if not x.found]
    if not unmatched:
        raise InputError(
            "No column of the metadata names the samples, and row numbers are not taken for names. Head "
            "their column 'sample'; if the index holds them, pass metadata.rename_axis('sample')."
        )
    return next((x for x in unmatched if near_miss(names[:200], x.values[:1000])), unmatched[0])
