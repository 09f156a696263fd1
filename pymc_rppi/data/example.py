"""The simulated example."""

from pathlib import Path

import pandas as pd

from pymc_rppi.data.compositions import Compositions


def example_data() -> Compositions:
    """Simulated counts of five parts in 100 samples, four of which are outliers.

    The other 96 come from the model of Simulation 2 in Scealy, Hingee, Kent and Wood (2024), with
    2000 counts a sample. The parts carry that model's names, but nothing here was measured.
    ``metadata["origin"]`` says which samples are the outliers.

    Examples
    --------
    >>> example_data().counts.shape
    (100, 5)
    """
    return Compositions(pd.read_csv(Path(__file__).with_name("simulated_counts.csv"), index_col="sample"))
