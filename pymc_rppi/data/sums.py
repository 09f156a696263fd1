"""What the sums of a table's rows say about its values, and about which columns are its parts."""

import numpy as np

ROUNDING = 0.0201  # What rounding a few parts to whole percents can lose.
_EDGE_COLUMNS = 60  # The most columns of metadata that are looked for on either side of the parts.


def are_all_alike(sums: np.ndarray) -> bool:
    """Whether some sums are all the same, but for rounding."""
    return bool(sums.max() - sums.min() <= 1e-4 * sums.max())


def is_closed(sums: np.ndarray) -> bool:
    """Whether these are the sums of whole samples: of shares, or of counts rarefied to one depth."""
    shares = any(np.all(np.abs(sums / whole - 1) <= ROUNDING) for whole in (1, 100))
    return len(sums) > 1 and sums.min() > 0 and (shares or (len(sums) > 2 and are_all_alike(sums)))


def _runs(values: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and stop of each run of columns that holds all `needed` ones, widest first, and its sums."""
    width, inside = values.shape[1], np.flatnonzero(needed)
    starts = range(min(_EDGE_COLUMNS, inside[0] + 1 if inside.size else width))
    stops = range(max(width - _EDGE_COLUMNS, inside[-1] + 1 if inside.size else 0), width + 1)
    pairs = sorted(((i, j) for i in starts for j in stops if j > i + 1), key=lambda run: run[0] - run[1])
    runs = np.array(pairs, dtype=int).reshape(-1, 2)
    edges = np.vstack([np.zeros(len(values)), values.T.cumsum(axis=0)])
    return runs, edges[runs[:, 1]] - edges[runs[:, 0]]


def closed_run(values: np.ndarray, offered: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, float]:
    """A mask of the run of `offered` columns that sums to 1, 100 or one depth, and its relative error."""
    found, values, rows = np.zeros_like(offered), values[:, offered], len(values)
    runs, sums = _runs(values, needed[offered])
    low, high, narrower = sums.min(axis=1), sums.max(axis=1), np.arange(len(runs)) > 0
    shares, varies = (values % 1).any(), np.ptp(values, axis=0) > 0
    # Whole numbers sum to 1 as the dummy columns of a category, and to about 100 by chance.
    errors = np.minimum(np.maximum(high, 200 - low) / 100, np.maximum(high, 2 - low) if shares else 2) - 1
    varying = np.diff(np.append(0, varies.cumsum())[runs])[:, 0]
    by_chance = (rows < 3) | (varying < 2) | (errors > 0.002 * shares) & (~shares | (rows < 5))
    errors[narrower & by_chance] = np.inf
    if not (errors <= ROUNDING).any():
        ends = varies | (values[0] == 0) | (rows < 5)  # A covariate that never varies leaves a sum constant.
        errors = (high - low) / np.maximum(high, 1e-9)
        closed = (errors <= 1e-4 * shares) & (low > 99 * narrower) & (rows > 2 + 2 * narrower)
        errors[~(closed & ends[runs[:, 0]] & ends[runs[:, 1] - 1])] = np.inf
    if not (errors <= ROUNDING).any():
        return found, np.inf
    # A part too rare to change the sums belongs to the run. A few rows can fit a narrower one by chance.
    best = np.argmax(errors <= min(ROUNDING, 10 * errors.min() + 1e-6 if rows >= 5 else ROUNDING))
    found[np.flatnonzero(offered)[slice(*runs[best])]] = True
    return found, float(errors[best])


def summed_run(values: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, int | None]:
    """A mask of the widest run of columns whose sum is another column, and that column, if there is one."""
    columns, (runs, sums) = np.arange(values.shape[1]), _runs(values, needed)
    unit = next((10.0**-k for k in range(7) if np.allclose(values.round(k), values, 0, 1e-9)), 1e-7)
    slack = (unit < 1) * unit * (np.diff(runs)[:, 0] + 1) / 2 + 1e-9 * np.abs(sums).max(axis=1)
    # Small or few numbers can agree by chance, so a total must have some digits that vary.
    middle, outer = np.median(values, axis=0), np.minimum(columns, columns[::-1]) < _EDGE_COLUMNS
    digits = np.log10(1 + np.abs(values - middle) / unit).sum(axis=0)
    totals = columns[(digits >= 4) & (len(values) > 3) & (middle > 0) & outer & ~needed]
    gaps = np.abs(sums.mean(axis=1)[:, None] - values.mean(axis=0)[totals])
    for i, j in np.argwhere(gaps <= slack[:, None]):
        run, total = (runs[i, 0] <= columns) & (columns < runs[i, 1]), values[:, totals[j]]
        is_copy = np.abs(values[:, run].max(axis=1) - total).max() <= 5 * slack[i]
        if np.abs(sums[i] - total).max() <= slack[i] and not is_copy:
            return run, int(totals[j])
    return columns < 0, None
