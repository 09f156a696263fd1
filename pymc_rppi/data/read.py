"""Read a file of compositions."""

from os import PathLike

import pandas as pd

from pymc_rppi.data.compositions import Compositions


def read_table(path: str | PathLike[str], samples: str = "auto") -> Compositions:
    """Read a CSV or TSV file whose first column names the rows."""
    frame = pd.read_csv(path, sep=None, engine="python")
    if frame.dtypes.iloc[0].kind not in "iuf":
        frame = frame.set_index(frame.columns[0])
    return Compositions(frame.T if samples == "columns" else frame)
