"""Turn the table objects of other libraries into a `Table`."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.table import Table
from pymc_rppi.errors import InputError


def to_table(data: Any) -> Table:
    """Take the numbers and names out of a frame or an array."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        numeric = [dtype.kind in "iuf" for dtype in data.dtypes]
        parts = data if all(numeric) else data.loc[:, numeric]
        metadata = None if all(numeric) else data.loc[:, np.logical_not(numeric)]
        return Table(parts.to_numpy(float), [str(name) for name in parts.columns], data.index, metadata)
    values = np.asarray(data, dtype=float)
    if values.ndim != 2:
        raise InputError(f"The data must be a table with samples in rows, not of shape {values.shape}.")
    return Table(values, [f"part{i + 1}" for i in range(values.shape[1])])
