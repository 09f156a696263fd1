"""Decide which columns of a sheet with samples in rows are parts."""

import re
from collections.abc import Collection, Iterable
from itertools import groupby

import numpy as np

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import NUMBER
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.sums import ROUNDING, is_closed, is_constant, is_whole
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import name_some

EVIDENCE = 200  # Rows to judge from, spread over the table.
MOST_CODES = 5  # The largest code of a covariate that counts from 1.
LEAST_LISTED = 0.3  # The share of a sample that a table of shares must list, to be recognised as one.
MARGIN = 60  # The most metadata columns looked for on either side of the parts.


def find_parts(
    sheet: Sheet, chosen: list[int] | None, covariates: Collection[str], notes: Notes
) -> list[int]:
    """The positions of the parts. Numeric columns that the user has chosen are not second-guessed."""
    names, text = sheet.names, sheet.is_text()
    roles = [vocabulary.role(name) for name in names]
    offered = range(len(names)) if chosen is None else chosen
    parts = [i for i in offered if not text[i] and roles[i] in ("", "covariate")]
    if chosen is None:
        parts = possible_parts(sheet, parts, covariates)
    sample = sheet.numbers[:: 1 + len(sheet.numbers) // EVIDENCE].astype(float)
    sample[~(np.abs(sample) < 1e300)] = np.nan
    doubtful: list[int] = []
    odd: list[int] = []
    if chosen is None:
        likely = _likely_parts(sample, parts, roles, text)
        if vocabulary.coded_taxa(names[i] for i in likely) > 0.5:
            likely = _among_taxa(names, likely, text)
        coded, maybe_coded = _coded_covariates(sheet, likely)
        likely = [i for i in likely if i not in coded]
        odd = sorted({*maybe_coded, *_odd_parts(sample, likely, text)})
        doubtful = sorted(set(parts) - set(likely))
        parts = likely
    if certain := sorted(set(range(len(names))) - set(parts) - set(doubtful)):
        notes.add(f"Not parts, and kept as metadata: {name_some((names[i] for i in certain), 20)}.")
    remedy = "Name the parts with " + (
        "parts=[...] in Compositions" if sheet.lines is None else "columns='FIRST:LAST' (--columns)"
    )
    if doubtful:
        notes.add(
            f"These numeric columns do not look like parts, so they were kept as metadata: "
            f"{name_some((names[i] for i in doubtful), 20)}. {remedy} to confirm or change this.",
            doubt=any(not np.isnan(sample[:, i]).all() for i in doubtful),
        )
    if odd:
        notes.add(
            f"These numeric columns were read as parts, but may not be: "
            f"{name_some((names[i] for i in odd), 20)}. {remedy}, or remove those that are not.",
            doubt=True,
        )
    if sheet.kinds is not None:
        mixed = [i for i in offered if text[i] and not roles[i] and (sheet.kinds[:, i] == NUMBER).any()]
        if mixed:
            notes.add(
                f"Column {name_some(names[i] for i in mixed)} holds some numbers but more text, so it was "
                "kept as metadata. If it is a part, replace the text with numbers.",
                doubt=True,
            )
    for i in (i for i, role in enumerate(roles) if role == "total" and not text[i]):
        _compare_total(names[i], sample[:, i], sample[:, parts].sum(axis=1), notes)
    return parts


def possible_parts(sheet: Sheet, columns: Iterable[int], covariates: Collection[str]) -> list[int]:
    """Those of the columns that hold something, and that the metadata does not have."""
    blank, known = sheet.is_blank(), set(covariates)
    return [i for i in columns if not blank[i] and sheet.names[i] not in known]


def _likely_parts(sample: np.ndarray, numeric: list[int], roles: list[str], text: np.ndarray) -> list[int]:
    parts = [i for i in numeric if not roles[i]]
    if len(parts) < len(numeric) and _is_whole(sample[:, numeric]) and not _is_whole(sample[:, parts], 1e-3):
        return numeric
    values = sample[:, parts]
    if len(parts) < 3:
        return parts
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values) or _is_whole(values):
        return parts
    if (total := _unnamed_total(values)) is not None:
        return parts[:total] + parts[total + 1 :]
    if len(values) > 2 and is_constant(values.sum(axis=1)):
        return parts
    if run := _closed_run(values):
        return parts[run]
    aside = {parts[i] for i in [*_measurements(values), *_beside_shares(values)]}
    if len(values) >= 8 and (np.diff(values[:, 0]) == 1).all():
        aside.add(parts[0])
    # Text columns part the numbers into blocks. A lesser block that holds one covariate is all covariates.
    blocks = _blocks(numeric, text)
    for block in blocks[:-1]:
        if any(roles[i] or i in aside for i in block):
            aside.update(block)
    return [i for i in parts if i not in aside]


def _among_taxa(names: list[str], parts: list[int], text: np.ndarray) -> list[int]:
    """Leave out the sample metadata that QIIME writes beside a block of lineages."""
    taxa = [i for i in parts if vocabulary.coded_taxa([names[i]]) or vocabulary.names_remainder(names[i])]
    return [i for i in parts if taxa[0] <= i <= taxa[-1]] if text[1:].any() else parts


def _is_whole(values: np.ndarray, tolerance: float = ROUNDING) -> bool:
    return is_whole(values.sum(axis=1), tolerance)


def _coded_covariates(sheet: Sheet, parts: list[int]) -> tuple[list[int], list[int]]:
    """The columns that hold codes such as 0 and 1 in place of counts, and those that may.

    A rare part can look the same, so codes must be evenly used, and be either many or unlike the other parts.
    """
    rows = len(sheet.numbers)
    if len(parts) < 3 or rows < 4:
        return [], []
    # Most tables of many rows are ruled out by a few of them.
    first = np.sort(sheet.numbers[:EVIDENCE, parts], axis=0)
    few = np.flatnonzero((np.diff(first, axis=0) > 0).sum(axis=0) < MOST_CODES)
    names = [sheet.names[i] for i in parts]
    levels = {int(i): _codes(sheet.numbers[:, parts[i]]) for i in few if not vocabulary.names_taxon(names[i])}
    levels = {i: found for i, found in levels.items() if found}
    others = [i for i in range(len(parts)) if i not in levels]
    if not levels or len(others) < 2:
        return [], []
    values = np.nan_to_num(sheet.numbers[:, parts], posinf=0, neginf=0)
    if is_closed(values.sum(axis=1, dtype=float)):
        return [], []
    series = {re.sub(r"\d+", "", names[i]) for i in others}
    unlike = values.mean(axis=0)[others].min() >= 10 or vocabulary.coded_taxa(names[i] for i in others) > 0.5
    coded, possible = [], []
    for i, times in levels.items():
        if re.sub(r"\d+", "", names[i]) in series:
            continue
        even = min(times.values()) * len(times) >= (0.4 if rows >= 8 else 0.8) * sum(times.values())
        at_edge = not others[0] < i < others[-1]
        if even and (unlike or (at_edge and rows >= 24)):
            coded.append(parts[i])
        elif rows >= 8 and (even or unlike) and at_edge and (len(times) == 2 or 0 not in times):
            possible.append(parts[i])
    return coded, possible


def _codes(column: np.ndarray) -> dict[float, int]:
    """How often each value occurs, if the values are 0 to 2, 1 to 5, or two common ones below 1000."""
    values, times = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(values) < 2 or (values % 1).any():
        return {}
    counting = (
        (np.diff(values) == 1).all()
        and values[0] in (0, 1)
        and values[-1] <= (MOST_CODES if values[0] else 2)
    )
    two = len(values) == 2 and times.min() >= max(4, len(column) / 5) and values[-1] < 1000
    return dict(zip(values, times, strict=True)) if counting or two else {}


def _unnamed_total(values: np.ndarray) -> int | None:
    """The position of a column that is the sum of the others."""
    sums = values.sum(axis=1)
    if len(values) < 4 or not sums.any():
        return None
    halves = np.flatnonzero((np.abs(2 * values - sums[:, None]) <= 1e-5 * sums[:, None]).all(axis=0))
    return int(halves[0]) if len(halves) == 1 else None


def _closed_run(values: np.ndarray) -> slice | None:
    """The widest run of columns that sums to 1, to 100 or to one sequencing depth in every row."""
    rows, width = values.shape
    if rows < 3:
        return None
    edges = np.column_stack([np.zeros(rows), values.cumsum(axis=1)])
    starts, stops = np.arange(min(width - 1, MARGIN)), np.arange(max(2, width - MARGIN), width + 1)
    sums = edges.T[None, stops] - edges.T[starts, None]
    low, high = sums.min(axis=2), sums.max(axis=2)
    closed = (high - low < 1e-6) & (low >= 100) & (rows >= 5)
    for whole in (1, 100):
        closed |= (low >= whole * 0.998) & (high <= whole * 1.002)
    runs = [slice(starts[i], stops[j]) for i, j in np.argwhere(closed)]
    for run in sorted(runs, key=lambda run: run.start - run.stop):
        varying = run.start + np.flatnonzero(np.ptp(values[:, run], axis=0))
        if len(varying) < 2:
            continue
        if _is_whole(values[:, run]):
            return run
        # A covariate that never varies leaves the sum constant, but is no count.
        fixed = [i for i in range(run.start, run.stop) if values[0, i] and not varying[0] <= i <= varying[-1]]
        start = max((i + 1 for i in fixed if i < varying[0]), default=run.start)
        return slice(start, min((i for i in fixed if i > varying[-1]), default=run.stop))
    return None


def _measurements(values: np.ndarray) -> np.ndarray:
    """The positions of a few columns of decimals among many of counts."""
    fractions = (values != np.rint(values)).sum(axis=0)
    decimals = fractions > max(2, len(values) / 2)
    counts = (fractions == 0) & (values.max(axis=0) > 1)
    clear = counts.sum() > decimals.sum() and not fractions[~decimals].any()
    return np.flatnonzero(decimals & clear)


def _beside_shares(values: np.ndarray) -> np.ndarray:
    """The positions of a few columns, such as ages, that are too large to be shares like the rest."""
    high = values.max(axis=0)
    whole_numbers = (values == np.rint(values)).all(axis=0) & (np.median(values, axis=0) > 1)
    for whole, apart in ((1, high > 1), (100, (high > 100) | whole_numbers)):
        shares = values[:, ~apart]
        sums = shares.sum(axis=1)
        fit = sums.max() <= whole * (1 + ROUNDING) and np.median(sums) > LEAST_LISTED * whole
        if (
            fit
            and len(values) >= 4
            and shares.shape[1] > apart.sum()
            and (shares % 1).any(axis=1).mean() > 0.5
        ):
            return np.flatnonzero(apart)
    return np.zeros(0, int)


def _blocks(numeric: list[int], text: np.ndarray) -> list[list[int]]:
    """The runs of numeric columns between text columns, with the longest last."""
    return sorted((list(run) for _, run in groupby(numeric, text.cumsum().__getitem__)), key=len)


def _odd_parts(sample: np.ndarray, parts: list[int], text: np.ndarray) -> list[int]:
    """Parts that stand apart from the rest, never vary, or look like years or serial numbers."""
    values = sample[:, parts]
    if len(parts) < 3 or not np.isfinite(values).all() or _is_whole(values):
        return []
    odd: set[int] = set()
    many, closed = len(values) >= 8, len(values) > 2 and is_constant(values.sum(axis=1))
    low, high = values.min(axis=0), values.max(axis=0)
    if many and (low < high).sum() > 1:
        years = (low > 1900) & (high < 2100) & (not closed)
        odd.update(parts[i] for i in np.flatnonzero(years | ((low > 0) & (low == high))))
    if not closed:
        odd.update(i for block in _blocks(parts, text)[:-1] for i in block)
        if many and (np.diff(values[:, 0]) > 0).all():
            odd.add(parts[0])
    return sorted(odd)


def _compare_total(name: str, total: np.ndarray, sums: np.ndarray, notes: Notes) -> None:
    if "total" in name.lower() and sums.max() > 102 and (np.abs(total - sums) > 1e-3 * total).any():
        notes.add(
            f"Column '{name}' is not the sum of the parts, and was not used. "
            "If parts were left out, add a column that holds the remainder.",
            doubt=True,
        )
