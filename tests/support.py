"""Reference values and locations that tests and benchmarks share."""

import json
import os
from pathlib import Path

import numpy as np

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
