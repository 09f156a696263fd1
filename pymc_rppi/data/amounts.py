"""Check a table's numbers, and tell counts from proportions and percentages."""

from typing import NamedTuple

import numpy as np

from pymc_rppi.data.labels import name_some
from pymc_rppi.data.sums import ROUNDING, are_all_alike
from pymc_rppi.data.table import Table, name_sample
from pymc_rppi.errors import InputError

MAX_TOTAL = 2.0**53


class Amounts(NamedTuple):
    """Checked numbers, and what kind they were."""

    proportions: np.ndarray
    counts: np.ndarray | None
    kind: str
    fraction: str = ""  # Where the first value that is not a whole number is.


def check_amounts(table: Table) -> Amounts:
    """Close each row to 1, adding to `table.notes` whatever had to be assumed."""
    values = np.array(table.values, dtype=np.float64, order="C")
    with np.errstate(over="ignore", invalid="ignore"):
        sums = values @ np.ones(values.shape[1])
    if not (values.min() >= 0 and sums.min() > 0 and np.isfinite(sums.max())):
        raise InputError(_fault(table, values, sums))
    fraction = _first_fraction(table, values)
    counts = None if fraction or table.relative or sums.max() >= MAX_TOTAL else values.astype(np.int64)
    proportions = np.divide(values, sums[:, None], out=values)
    if counts is None:
        return Amounts(proportions, None, _kind_of_shares(table, sums), fraction)
    if len(sums) > 1 and sums.min() >= 98 and sums.max() <= 102:
        table.notes.add("Whole numbers that sum to 100 were taken as counts. Divide percentages by 100.")
    return Amounts(proportions, counts, "counts")


def _first_fraction(table: Table, values: np.ndarray) -> str:
    if table.values.dtype.kind in "iu":
        return ""
    for block in (values[:32], values):  # Proportions show in the first rows, which spares the full pass.
        fractional = block != np.rint(block)
        if fractional.any():
            row, column = divmod(int(fractional.argmax()), values.shape[1])
            return f"{table.cell(row, column)} is {float(values[row, column])}"
    return ""


def _kind_of_shares(table: Table, sums: np.ndarray) -> str:
    low, high = float(sums.min()), float(sums.max())
    divided = f"Samples sum to between {low:.6g} and {high:.6g}, and each was divided by its sum."
    for whole, kind in ((1, "proportions"), (100, "percentages")):
        if (error := max(high / whole - 1, 1 - low / whole)) <= ROUNDING:
            if error > 1e-4:
                table.notes.add(f"{divided} That was put down to rounding.")
            return kind
    if len(sums) > 1 and are_all_alike(sums) and high > 100:
        table.notes.add(divided)
        return "relative amounts"
    advice = "If parts were left out, add a column that holds the remainder."
    if table.values.shape[1] > 2 and are_all_alike(table.values.sum(axis=0, dtype=float)):
        advice = "The parts all have the same sum, so the table may be on its side (samples, --samples)."
    least, most = (name_sample(table.samples, int(row)) for row in (sums.argmin(), sums.argmax()))
    table.notes.add(
        "The values are not whole counts, and the samples do not sum to a whole (1 or 100): sums run from "
        f"{low:.6g} in {least} to {high:.6g} in {most}. "
        f"Each sample was divided by its sum, so the parts are shares of what the table lists. {advice}",
        doubt=True,
    )
    return "proportions" if high <= 1.0201 else "percentages" if 90 <= high <= 102.01 else "relative amounts"


def _fault(table: Table, values: np.ndarray, sums: np.ndarray) -> str:
    faults = (
        (np.isnan, "missing (NaN)", "A missing value is not a zero: fill it in or leave the sample out."),
        (np.isinf, "infinite", "Correct it or leave the sample out."),
        (np.signbit, "negative", "Give counts or proportions, not log-ratios or other transformed values."),
    )
    for test, fault, advice in faults:
        bad = test(values) & (values != 0)
        if bad.any():
            row, column = divmod(int(bad.argmax()), values.shape[1])
            others = f", as are {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
            return f"The value of {table.cell(row, column)} is {fault}{others}. {advice}"
    if (empty := np.flatnonzero(sums == 0)).size:
        names = name_some(empty if table.samples is None else table.samples[empty])
        advice = "Leave such samples out; for a file, drop_empty=True (--drop-empty) does so."
        return f"Every part is zero in sample {names}, which has no composition. {advice}"
    return f"The values of {name_sample(table.samples, int(sums.argmax()))} are too large. Rescale them."
