import pandas as pd
import pytest

import pymc_rppi as rp
from tests.support import REFERENCE


@pytest.fixture(scope="session")
def interior():
    return rp.Compositions(pd.read_csv(REFERENCE / "interior.csv"))


@pytest.fixture(scope="session")
def datasets(real_data):
    return {name: rp.read_table(real_data / f"{name}.csv") for name in ("dataset1", "dataset2")}
