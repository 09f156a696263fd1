"""Leave out samples on request, with a note of which went, and point out those with few counts."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Real

import numpy as np

from pymc_rppi.data.labels import name_some
from pymc_rppi.data.levels import is_absent
from pymc_rppi.data.selection import as_list, find
from pymc_rppi.data.table import Table
from pymc_rppi.errors import InputError

SHALLOW = 100  # A total below this is shallow if it is also below a tenth of the median total.


def leave_out(table: Table, drop: np.ndarray, reason: str) -> Table:
    """The table without the samples of a mask. `reason` completes "samples that ..."."""
    if not drop.any():
        return table
    if drop.all():
        raise InputError(f"No sample is left: there are only samples that {reason}.")
    names = name_some(np.flatnonzero(drop) if table.samples is None else table.samples[drop], 20)
    table.notes.add(f"Left out {drop.sum():,} of {len(drop):,} samples that {reason}: {names}.")
    return table.rows(~drop)


def without_shallow(table: Table, min_total: float) -> Table:
    """The table without the samples whose counts add up to less than `min_total`."""
    if isinstance(min_total, bool) or not isinstance(min_total, Real) or not 0 <= min_total < np.inf:
        raise InputError(f"min_total (--min-total) is a number of counts, such as 1000, not {min_total!r}.")
    values = table.values
    if not (np.isfinite(values).all() and (values >= 0).all()):
        return table  # Leaving samples out could hide the fault that is about to be reported.
    if table.relative or (values != np.rint(values)).any():
        raise InputError("min_total (--min-total) needs whole counts. For shares use where (--where).")
    totals = values.sum(axis=1, dtype=float)
    if totals.max() < min_total:
        raise InputError(f"min_total (--min-total) leaves no sample: the largest has {totals.max():,.0f}.")
    return leave_out(table, totals < min_total, f"have fewer than {min_total:g} counts")


def without_missing(table: Table, columns: Iterable[str] | str) -> Table:
    """The table without the samples that have no value in one of these metadata columns."""
    metadata = table.covariates()
    wanted = [find(x, list(map(str, metadata)), "metadata column (drop_missing)") for x in as_list(columns)]
    missing = metadata.iloc[:, wanted].apply(is_absent)
    reason = f"lack a value of {name_some(missing.columns[missing.any().to_numpy()])}"
    return leave_out(table, missing.to_numpy(dtype=bool).any(axis=1), reason)


def shallow_samples(totals: np.ndarray | None, names: Callable[[], Sequence[str]]) -> str:
    """A warning of samples with far fewer counts than the rest, or "". `names` is called only if need be."""
    if totals is None or totals.min() >= SHALLOW:
        return ""
    median = np.median(totals)
    least = int(np.ceil(np.clip(median / 10, 2, SHALLOW)))
    rows = np.flatnonzero(totals < least)
    if not rows.size:
        return ""
    samples, rows = names(), rows[totals[rows].argsort(kind="stable")]
    return (
        f"{len(rows):,} of {len(totals):,} samples are very shallow, with as few as {totals.min()} counts "
        f"where the median is {median:,.0f}: {name_some(samples[int(i)] for i in rows)}. Their shares are "
        "mostly noise, which score matching weighs like any other sample. Leave them out with "
        f"min_total={least} in read_table or Compositions (--min-total {least})."
    )
