"""Decide which columns of a sheet with samples in rows are parts, or ask.

Sums decide where they can. Otherwise there are three signs of metadata: the heading, the values and the
place. Any one can mislead, so it takes two to set a column aside, and a column with one is asked about.
"""

from collections.abc import Collection

import numpy as np

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import BELOW_LIMIT, NUMBER
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.sums import ROUNDING, closed_run, summed_run
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError

_REMEDY = "Name the parts with columns='FIRST:LAST' (--columns), or with parts=[...] in Compositions."


def find_parts(sheet: Sheet, chosen: list[int], known: Collection[str], notes: Notes) -> list[int]:
    """The positions of the parts, among the `chosen` columns or else among all but the `known` metadata."""
    offered = chosen or [i for i, name in enumerate(sheet.names) if not (name in known or sheet.is_blank[i])]
    parts = [i for i in offered if not sheet.is_text[i]]
    if len(parts) > 1:
        numeric = _Columns(sheet, parts)
        keep = numeric.in_range() if chosen else numeric.by_sums()
        keep = numeric.by_signs(offered) if keep is None else keep
        parts = numeric.positions[keep].tolist()
        rest = np.abs(numeric.values - numeric.values[:, keep].sum(axis=1, keepdims=True))
        is_sum = numeric.totals & (rest <= ROUNDING * numeric.values).all(axis=0)
        if guessed := [x for x in numeric.names[~keep & ~is_sum] if not vocabulary.names_identifiers(x)]:
            notes.add(f"These numbers were kept as metadata: {name_some(guessed, 20)}. {_REMEDY}", True)
    if others := sorted(set(range(len(sheet.names))) - set(parts)):
        notes.add(f"Not parts, and kept as metadata: {name_some((sheet.names[i] for i in others), 20)}.")
    return parts


class _Columns:
    """The numeric columns, with some of their rows to judge from. Each method gives a mask of them."""

    def __init__(self, sheet: Sheet, positions: list[int], most_rows: int = 100) -> None:
        self.sheet, self.positions = sheet, np.array(positions)
        self.names = names = np.array(sheet.names, dtype=object)[positions]
        self.headed = np.array([vocabulary.names_metadata(name) for name in names])
        self.taxa = np.array([bool(vocabulary.CODED_TAXON.search(name)) for name in names])
        # An even stride could meet only one level of an alternating covariate.
        rows = np.random.default_rng(0).permutation(len(sheet.numbers))[:most_rows]
        values, kinds = sheet.numbers[rows][:, positions], sheet.kinds[rows][:, positions]
        known = np.abs(values) < 1e300
        values[~known] = 0
        # Gaps would spoil the sums, unless there are so many that they stand for zeros.
        complete = (known | (kinds == BELOW_LIMIT) | self.headed).all(axis=1)
        usable = (complete | (complete.mean() <= 0.5)) & values[:, ~self.headed].any(axis=1)
        self.values = values = values[usable] if usable.any() else values
        self.whole, self.constant = ~(values % 1).any(axis=0), np.ptp(values, axis=0) == 0
        large = (values >= (1 - ROUNDING) * values[:, ~self.headed].sum(axis=1, keepdims=True)).all(axis=0)
        self.totals = large & [vocabulary.names_totals(name) for name in names]

    def in_range(self) -> np.ndarray:
        """The parts that the user chose. A total, or keys that count on, may lie in a range by oversight."""
        keys = zip(self.positions, map(vocabulary.names_keys, self.names), strict=True)
        return ~(self.totals | [is_key and self.sheet.is_serial(i) for i, is_key in keys])

    def by_sums(self) -> np.ndarray | None:
        """A run of columns that sums to a whole, to one depth or to another column, if any does."""
        headed, idle = self.headed, self.headed & self.constant
        run, error = closed_run(self.values, ~headed, self.taxa)
        if headed.any() and (wider := closed_run(self.values, ~idle, self.taxa))[1] < error / 2:
            run, error = wider
        outside, counts = ~run & ~headed, self.whole & ~self.constant
        unsure = error > 0.002 or (outside & counts).sum() > max(1, run.sum() / 2)
        if not run.any():
            run, total = summed_run(self.values, self.taxa)
            if total is None:
                return None
            run, outside = run & ~idle, ~run & ~headed & (self.positions != self.positions[total])
            # Among other counts it may be a subtotal, as T cells are of CD4 and CD8.
            unsure = self.whole[run].all() and (outside & counts).any() and not self.totals[total]
            # Scores may lie between the parts and their sum. Amounts beyond the two may be further parts.
            beyond = outside & ~_between(run | (self.positions == self.positions[total])) & self.like(run)
            unsure |= beyond.any() and not vocabulary.names_totals(self.names[total])
        if unsure or outside.sum() > run.sum():
            _ask(
                self.names[outside],
                f"may be metadata, since {name_some(self.names[run])} add up on their own",
            )
        return run

    def like(self, parts: np.ndarray) -> np.ndarray:
        """The columns that could be amounts of the same kind as these."""
        return (self.values >= 0).all(axis=0) & ~self.constant & (self.whole == self.whole[parts].all())

    def by_signs(self, offered: list[int]) -> np.ndarray:
        """The parts where no sum shows them. The columns `offered` include those of text."""
        sheet, headed, unlike = self.sheet, self.headed, self._unlike_amounts() & ~self.taxa
        block = sheet.is_text.cumsum()[self.positions]
        apart = (block != np.bincount(block, ~headed).argmax()) & ~self.taxa
        aside = headed.astype(int) + unlike + apart > 1
        aside &= ~(_between(~headed & ~apart) & self.whole) | self.totals  # Counts among the parts.
        if self.taxa.sum() > (~headed).sum() / 2:  # QIIME writes metadata on either side of its lineages.
            beside = ~_between(self.taxa) & [not vocabulary.names_taxon(name) for name in self.names]
            aside |= beside & (headed | sheet.is_text[1:].any())
        else:
            mixed = [sheet.names[i] for i in offered if sheet.is_text[i] and NUMBER in sheet.kinds[:, i]]
            _ask(
                [name for name in mixed if not vocabulary.names_metadata(name)],
                "may be a part with words among its numbers",
            )
        _ask(self.names[headed & ~aside], "may be metadata, going by the heading")
        _ask(self.names[unlike & ~aside], "may be metadata, going by the values")
        _ask(self.names[apart & ~aside], "may be metadata, being cut off from the parts by text")
        if not (self.whole | self.taxa | aside).all():
            guessed = [name for name in self.names[aside] if not vocabulary.names_row_names(name)]
            _ask(guessed, "must be metadata, but the rest are neither counts nor shares of a whole")
        return ~aside

    def _unlike_amounts(self) -> np.ndarray:
        values, headed, whole, rows = self.values, self.headed, self.whole, len(self.values)
        low, high = values.min(axis=0), values.max(axis=0)
        years = (low > 1900) & (high < 2100) & ((rows >= 8) | (headed & (high - low < 20)))
        unlike = self.totals | years | (headed & (low < 0)) | self._levels()
        for i in {*np.flatnonzero(headed), *([0] if rows >= 8 else [])}:
            unlike[i] |= self.sheet.is_serial(self.positions[i])
        if (whole & (high > 1))[~headed].sum() > (~whole)[~headed].sum():  # Decimals among counts.
            return unlike | ((values % 1 > 0).sum(axis=0) > np.where(headed, 0, max(2, rows / 2)))
        usual = np.median(values, axis=0)  # A few columns may be too large to be shares like the rest.
        for total, large in ((1, usual > 1), (100, (high > 102) | (whole & (usual > 1)))):
            sums, few = values[:, ~large & ~headed].sum(axis=1) / total, large.mean() < 0.5
            unlike |= large & (sums.max() <= 1 + ROUNDING and np.median(sums) > 0.3 and few and rows >= 4)
        return unlike

    def _levels(self) -> np.ndarray:
        """The columns that use a few values evenly, as the levels of a design do and counts seldom do."""
        values, rows = self.values, len(self.values)
        distinct = 1 + (np.diff(np.sort(values, axis=0), axis=0) > 0).sum(axis=0)
        found = (distinct <= np.where(self.headed, rows / 2, min(5, rows / 2))) & (rows >= 4)
        others = np.flatnonzero(~found & ~self.headed)
        series = set(map(vocabulary.shape, self.names[others]))
        abundant = len(others) > 1 and values[:, others].mean(axis=0).min() >= 10
        for i in np.flatnonzero(found):
            levels, times = np.unique(values[:, i], return_counts=True)
            found[i] = times.min() >= (0.4 if rows >= 8 else 0.8) * times.mean()
            if found[i] and not self.headed[i]:  # A rare part can look the same, so more is needed.
                counting = len(levels) > 1 and (set(levels) <= {0, 1, 2} or set(levels) <= {1, 2, 3, 4, 5})
                codes = counting or (len(levels) <= 2 and rows >= 8)
                at_edge = rows >= 24 and len(others) > 1 and not others[0] < i < others[-1]
                named = vocabulary.names_taxon(self.names[i]) or vocabulary.shape(self.names[i]) in series
                found[i] = codes and levels.any() and not named and (abundant or at_edge)
        return found


def _between(mask: np.ndarray) -> np.ndarray:
    """The columns from the first of a mask to its last."""
    return (mask.cumsum() > 0) & (mask[::-1].cumsum()[::-1] > 0)


def _ask(names: Collection[str], reason: str) -> None:
    """Stop with a question about these columns, if there are any."""
    if len(names):
        raise InputError(f"It is not clear which are the parts: {name_some(names, 20)} {reason}. {_REMEDY}")
