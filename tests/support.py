"""Reference values and locations that tests and benchmarks share."""

import json
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import pymc_rppi as rp

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "tests" / "reference"
SHARED_DATA = Path(os.environ.get("RPPI_DATA", ROOT.parent / "shared" / "data"))


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def parameters(entry):
    return np.array(entry["A"]), np.array(entry["beta"])


MODEL_1 = parameters(reference("paper")["simulation_models"]["1-4"])
MODEL_2 = parameters(reference("paper")["simulation_models"]["5-8"])
SMALL = parameters(reference("exact_posterior"))
SMALL_COUNTS = np.array(reference("exact_posterior")["counts"])
AWKWARD_PARTS = ["<b>x</b>", "=1+1", "$x_ and $y^", "a/b"]


def unequal_spread(seed, concentrations=(12, 4), each=100, totals=5000):
    """Two simulated groups with the same mean shares."""
    rng, shares = np.random.default_rng(seed), np.array([0.2, 0.12, 0.08, 0.05, 0.55])
    u = np.vstack([rng.dirichlet(shares * total, each) for total in concentrations])
    counts = pd.DataFrame(rng.multinomial(totals, u), columns=list("abcdr"))
    return rp.Compositions(counts, metadata=pd.DataFrame({"g": np.repeat(["x", "y"], each)}))


def fewer_nodes():
    """A context or decorator, for tests of small tables that pass without their extra nodes."""
    return mock.patch("pymc_rppi.integration.local_nodes.FEW_PARTS", 0)
