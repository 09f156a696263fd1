"""Comparisons for tests to read: one that is fitted once, and those that each release saved."""

import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_rppi as rp
from pymc_rppi.comparison.methods import Arguments
from pymc_rppi.comparison.results import Results
from tests.support import AWKWARD_PARTS, ROOT, SMALL, fewer_nodes

SAVED = ROOT / "tests" / "reporting"


@pytest.fixture(scope="session")
def result():
    """A comparison of simulated counts with three outliers, whose names must all stay text."""
    u = rp.simulate(np.diag([-4e4, -3e3, -30]), [-0.6, -0.5, SMALL[1][1]], 60, random_seed=3)
    u[:3] = [[0.3, 0.001, 0.1, 0.599], [0.1, 0.3, 0.05, 0.55], [0.05, 0.2, 0.5, 0.25]]
    samples = ["<script>alert(1)</script>", "@SUM(A1)", "試料", "twin", "twin", *map(str, range(55))]
    frame = pd.DataFrame(np.random.default_rng(3).multinomial(1000, u), samples, AWKWARD_PARTS)
    frame.insert(0, "site", pd.Categorical(["north", None, "south"] * 20, ["south", "north"], ordered=True))
    with warnings.catch_warnings(), fewer_nodes():
        warnings.simplefilter("ignore", rp.RPPIWarning)
        found = rp.compare(
            frame,
            0.7,
            2,
            calibration="sandwich",
            power=1,
            beta_ref=0,
            random_seed=1,
            progressbar=False,
            chains=2,
            draws=150,
            cores=1,
        )
        found.findings()
    return found


@pytest.fixture(scope="session")
def saved(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("results") / "nested" / "first")


def results_of(data, design=None, **found):
    """Results that are put together by hand."""
    return Results(data, design, Arguments(), 0, "baseline", "auto", {"pymc-rppi": rp.__version__}, **found)


@cache
def _loaded(name):
    return rp.load(SAVED / name)


@pytest.fixture
def version_1():
    return copy.deepcopy(_loaded("saved_v1"))


@pytest.fixture
def version_2():
    """With a formula and a free reference; tests/benchmarks/make_saved.py made it."""
    return copy.deepcopy(_loaded("saved_v2"))


@pytest.fixture
def quick_figures(monkeypatch):
    """Blank figures, for tests of what surrounds them."""
    from pymc_rppi.reporting.plots import FIGURES, canvas

    for name in FIGURES:
        monkeypatch.setitem(FIGURES, name, lambda results: canvas.Canvas(0.2, 0.2))


@pytest.fixture
def quick_posteriors(monkeypatch):
    """Empty files in place of netCDF, which takes half a second for the smallest."""
    monkeypatch.setattr(xr.DataTree, "to_netcdf", lambda tree, file, **_: None)
