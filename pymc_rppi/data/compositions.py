"""Compositions: checked amounts with the names of their samples and parts."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import in_order, is_mask, labels_of
from pymc_rppi.data.amounts import Amounts, check_amounts
from pymc_rppi.data.frames.adapters import to_table
from pymc_rppi.data.labels import key_lines, name_some, short_labels
from pymc_rppi.data.levels import NaValues, mark_missing, proofread
from pymc_rppi.data.metadata import as_metadata, join_metadata
from pymc_rppi.data.samples import shallow_samples, without_missing, without_shallow
from pymc_rppi.data.selection import LARGEST, POOLED, choose, find, find_reference, split_off_pool
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import InputError, warn

KEYED_PARTS = 50  # With more parts than this, `describe` gives the full names of only those that it lists.


class Compositions:
    """An immutable table of compositions, a row a sample. The last part is the reference.

    Parameters
    ----------
    frame : DataFrame, array or other table
        Counts, proportions or percentages with samples in rows: a pandas or Polars frame, an array, a SciPy
        sparse matrix, an xarray object, an AnnData or a biom table. Text columns, identifiers and totals
        become metadata, and a long table is pivoted. Zeros are kept as they are.
    reference : str, optional
        The part to move last, or "largest". By default the last column stays the reference.
    metadata : DataFrame, optional
        Covariates, with the sample names as its index or in a column. They are joined by name, as text.
    parts : list of str, optional
        The columns that hold the amounts, in this order. All the others become metadata.
    drop_unmatched : bool
        Leave out samples that have no row in `metadata`, instead of refusing them.
    drop_missing : list of str, optional
        Leave out samples that have no value in one of these metadata columns.
    min_total : int, optional
        Leave out samples with fewer counts than this.
    na_values : value, list or dict, optional
        Further missing values of the metadata, such as -999: in every column, or by column.

    Examples
    --------
    >>> data = Compositions(pd.DataFrame({"a": [1, 0], "b": [7, 9], "c": [2, 1]}), reference="b")
    >>> data.parts
    ('a', 'c', 'b')
    """

    _amounts: Amounts
    _parts: tuple[str, ...]
    _index: pd.Index | None
    _metadata: pd.DataFrame | None
    _notes: tuple[str, ...]
    _orientation: str
    _row_numbers: pd.Index | None = None
    _cache: dict[str, Any]

    def __init__(
        self,
        frame: Any,
        reference: str | None = None,
        *,
        metadata: Any = None,
        parts: Iterable[str] | None = None,
        drop_unmatched: bool = False,
        drop_missing: Iterable[str] | str | None = None,
        min_total: float | None = None,
        na_values: NaValues = None,
    ) -> None:
        options = (metadata, parts, drop_missing, min_total, na_values)
        if isinstance(frame, Compositions) and all(option is None for option in options):
            self._set(**(vars(frame) | {"_cache": {}}))
        else:
            metadata = None if metadata is None else as_metadata(metadata)
            source = unpack(frame) if isinstance(frame, Compositions) else frame
            table = to_table(source, parts, metadata)
            if metadata is not None:
                table = join_metadata(table, metadata, drop_unmatched)
            _check_layout(table)
            table = mark_missing(table, na_values)
            if table.metadata is not None:
                proofread(table.metadata, table.notes)
            if min_total is not None:
                table = without_shallow(table, min_total)
            if drop_missing is not None:
                table = without_missing(table, drop_missing)
            self._set(
                _amounts=check_amounts(table),
                _parts=tuple(table.parts),
                _index=table.samples,
                _metadata=table.metadata,
                _notes=tuple(table.notes.lines),
                _orientation=table.orientation,
                _row_numbers=table.row_numbers,
                _cache={},
            )
            for doubt in table.notes.doubts:
                warn(doubt)
        if reference is not None:
            last = find_reference(reference, self._parts, self.proportions)
            order = [*range(last), *range(last + 1, len(self._parts)), last]
            self._set(
                _amounts=self._apply(lambda values: values.take(order, axis=1)),
                _parts=tuple(self._parts[i] for i in order),
            )

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)
        for array in self._amounts[:2]:
            if array is not None:
                array.flags.writeable = False

    def _changed(self, **fields: Any) -> Self:
        other = object.__new__(type(self))
        other._set(**(vars(self) | {"_cache": {}} | fields))
        return other

    def _apply(self, change: Any) -> Amounts:
        counts = None if self.counts is None else change(self.counts)
        return self._amounts._replace(proportions=change(self.proportions), counts=counts)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Compositions is immutable: make a new one instead of setting '{name}'.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __len__(self) -> int:
        return len(self.proportions)

    def __repr__(self) -> str:
        return (
            f"<Compositions: {len(self)} samples x {len(self.parts)} parts, {self._amounts.kind}, "
            f"reference '{short_labels(self.parts)[-1]}'>"
        )

    @property
    def proportions(self) -> np.ndarray:
        """Read-only (n, p) array whose rows sum to 1."""
        return self._amounts.proportions

    @property
    def counts(self) -> np.ndarray | None:
        """Read-only (n, p) integer array, or None if the table did not hold counts."""
        return self._amounts.counts

    @property
    def totals(self) -> np.ndarray | None:
        """Each sample's total count, or None if the table did not hold counts."""
        return None if self.counts is None else self.counts.sum(axis=1)

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the parts; the reference is last."""
        return self._parts

    @property
    def samples(self) -> tuple[str, ...]:
        """The names of the samples; row numbers from 0 if the table had none."""
        if "samples" not in self._cache:
            self._cache["samples"] = tuple(map(str, range(len(self)) if self._index is None else self._index))
        return self._cache["samples"]

    @property
    def metadata(self) -> pd.DataFrame:
        """A copy of the columns that are not parts, indexed by sample."""
        index = pd.Index(self.samples, name="sample")
        return pd.DataFrame(index=index) if self._metadata is None else self._metadata.set_axis(index).copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was understood or assumed."""
        return self._notes

    def to_frame(self) -> pd.DataFrame:
        """The counts, or the proportions if there are none, as a DataFrame with samples in rows."""
        values = self.proportions if self.counts is None else self.counts
        return pd.DataFrame(values.copy(), pd.Index(self.samples, name="sample"), list(self.parts))

    def take(self, rows: Any) -> Self:
        """Keep some samples, with their names and metadata.

        Parameters
        ----------
        rows : array of int or bool, or slice
            Positions, which may repeat, or a mask with one entry a sample. A mask with labels, such as a
            pandas Series, is matched to the samples by name.

        Returns
        -------
        Compositions
        """
        if labels_of(rows) is not None and is_mask(rows):
            rows = align(rows, self, "The mask")
            if pd.isna(rows).any():
                unknown = name_some(np.array(self.samples)[pd.isna(rows)])
                raise InputError(f"The mask is missing for sample {unknown}. Make it True or False there.")
            rows = rows.astype(bool)
        try:
            positions = np.arange(len(self))[rows if isinstance(rows, slice) else np.asarray(rows)]
        except IndexError as error:
            raise InputError(f"Give positions among the {len(self)} samples, or a mask: {error}.") from None
        positions = positions.ravel()
        if not positions.size:
            raise InputError("No sample is left. Keep at least one.")
        return self._changed(
            _amounts=self._apply(lambda values: values[positions])._replace(fraction=""),
            _index=pd.Index(positions) if self._index is None else self._index[positions],
            _metadata=None if self._metadata is None else self._metadata.iloc[positions],
            _row_numbers=None,
            _cache={"checks": checks_done(self) & {"warned", "shallow"}},
        )

    def select(
        self,
        names: Iterable[str] | str | None = None,
        top: int | None = None,
        min_prevalence: float | None = None,
        reference: str = "pooled",
    ) -> Self:
        """Keep some parts, and add up the rest in a part named "pooled".

        Parameters
        ----------
        names : list of str, optional
            The parts to keep, in this order. The last name of a lineage will do if it is unique.
            If every part is named there is nothing to pool, and the last one named is the reference.
        top : int, optional
            Keep this many parts, those with the largest mean proportion.
        min_prevalence : float, optional
            Keep only parts that are present in at least this share of the samples.
        reference : str
            "pooled", the name of a part, or "largest" for whichever of the result's parts, the pool included,
            has the largest mean proportion. A named part is kept even if it would have been pooled.

        Returns
        -------
        Compositions
        """
        if reference != POOLED and names is None and top is None and min_prevalence is None:
            return type(self)(self, reference)
        kept = choose(self.parts, self.proportions, names, top, min_prevalence)
        if reference not in (None, POOLED, LARGEST) or (reference == LARGEST and LARGEST in self.parts):
            last = find(reference, self.parts)
            kept, reference = kept if last in kept else [*kept, last], self.parts[last]
        kept, rest, note = split_off_pool(self.parts, self.proportions, kept)

        def pool(values: np.ndarray) -> np.ndarray:
            apart = values.take(kept, axis=1)
            return np.column_stack([apart, values[:, rest].sum(axis=1)]) if rest else apart

        amounts = self._apply(pool)
        if amounts.counts is not None:  # The very numbers that the pooled counts would give if read afresh.
            amounts = amounts._replace(proportions=amounts.counts / amounts.counts.sum(axis=1, keepdims=True))
        selected = self._changed(
            _amounts=amounts,
            _parts=(*(self.parts[i] for i in kept), *([POOLED] if rest else [])),
            _notes=(*self.notes, note),
        )
        no_pool = reference == POOLED and POOLED not in selected.parts
        return type(self)(selected, None if no_pool else reference)

    def require_counts(self, purpose: str) -> np.ndarray:
        """Return the counts, or raise an error that says why there are none.

        Parameters
        ----------
        purpose : str
            What needs them, as the subject of a sentence: "The latent model".
        """
        if self.counts is not None:
            return self.counts
        where = self._amounts.fraction
        if not where:
            row, column = divmod(int(np.argmax(self.proportions % 1 != 0)), len(self.parts))
            share = self.proportions[row, column]
            where = f"sample '{self.samples[row]}', part '{self.parts[column]}' is a share of {share:.6g}"
        raise InputError(
            f"{purpose} needs whole counts, but the data are {self._amounts.kind}: {where}. "
            "Give the raw counts, or use score matching, which needs only proportions."
        )

    def describe(self) -> str:
        """A few lines of plain text on what the table holds and what was assumed."""
        kind, totals, labels = self._amounts.kind, self.totals, short_labels(self.parts)
        if totals is not None:
            low, high = totals.min(), totals.max()
            kind += f", {low:,} a sample" if low == high else f", {low:,} to {high:,} a sample"
        reference, first = self.proportions[:, -1], self.take(slice(3)).samples
        lines = [
            f"Samples:     {len(self):,} ({name_some(first)}{', ...' if len(self) > 3 else ''})",
            f"Parts:       {len(self.parts):,} ({name_some(labels, 8)})",
            f"Values:      {kind}; {np.mean(self.proportions == 0):.1%} zeros",
            f"Reference:   '{labels[-1]}', mean share {reference.mean():.1%}, "
            f"zero in {np.mean(reference == 0):.1%} of samples",
            f"Orientation: {self._orientation}",
        ]
        shown = None if len(labels) <= KEYED_PARTS else [*labels[:8], labels[-1]]
        return "\n".join([*lines, *(f"Note: {x}" for x in notes_on(self)), *key_lines(self.parts, shown)])


def notes_on(data: Compositions) -> list[str]:
    """What was assumed or is in doubt about a table. Reading or fitting it may warn in the same words."""
    return [note for note in (*data.notes, shallow_samples(data.totals, lambda: data.samples)) if note]


def _check_layout(table: Table) -> None:
    rows, columns = table.values.shape
    if rows == 0:
        raise InputError("The table has no samples. Give at least one row of numbers.")
    if columns < 2:
        raise InputError(
            f"A composition needs at least 2 numeric parts, and the table has {name_some(table.parts) or 0}. "
            f"{' '.join(table.notes.lines)} Give a row to each sample and a column to each part. To have a "
            "long table pivoted, head its columns 'sample', 'taxon' and 'count'."
        )
    if len(set(table.parts)) < columns:
        twice = [name for name, times in Counter(table.parts).items() if times > 1]
        raise InputError(f"Duplicate part names: {name_some(twice)}. Rename those parts, or add them up.")
    if table.samples is not None and not table.samples.is_unique:
        names = name_some(table.samples[table.samples.duplicated()].unique())
        table.notes.add(f"Duplicate sample names: {names}. Each row was kept as a sample of its own.", True)


def as_compositions(data: Any) -> Compositions:
    """Pass a `Compositions` through, or build one."""
    return data if isinstance(data, Compositions) else Compositions(data)


def align(values: Any, data: Compositions, what: str) -> Any:
    """Put labelled values in the order of the samples, as an array; pass any others through.

    A Series, a DataFrame, a mapping and an xarray object with a coordinate are labelled. `what` names them in
    an error, as the subject of a sentence: "weights".
    """
    if labels_of(values) is None:
        return values
    samples = pd.RangeIndex(len(data)) if data._index is None else data._index
    return in_order(values, samples, data._row_numbers, what)


def checks_done(data: Compositions) -> set[str]:
    """The names of the checks that this table has been through, for the caller to add to."""
    return data._cache.setdefault("checks", set())


def unpack(data: Compositions) -> Table:
    """The table that would make these compositions again."""
    return Table(
        data.proportions if data.counts is None else data.counts,
        list(data.parts),
        data._index,
        data._metadata,
        Notes(list(data.notes)),
        data._orientation,
        relative=data.counts is None,
        row_numbers=data._row_numbers,
    )
