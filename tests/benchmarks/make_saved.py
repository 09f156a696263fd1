"""Make a small saved result of simulated counts, to pin a new format. Never replace a released one.

python -m tests.benchmarks.make_saved tests/reporting/saved_v4
"""

import sys

import numpy as np
import pandas as pd

import pymc_rppi as rp
from pymc_rppi.density.batches import draw_rows


def simulated_study():
    """The first part rises with the treatment, the second falls with age, and two samples are outliers."""
    rng, n = np.random.default_rng(1), 48
    group = pd.Categorical(["placebo", "drug"] * (n // 2), ["placebo", "drug"])
    age = rng.uniform(20, 70, n).round()
    logs = np.column_stack([1.5 * (group == "drug"), -0.03 * (age - 45), np.zeros(n)])
    u = draw_rows(np.array([[-20.0, 2], [2, -8]]), [1.5, 3, 4] * np.exp(logs), rng)
    u[:2] = [[0.95, 0.0, 0.05], [0.0, 0.98, 0.02]]
    names = [f"sim{i:02}" for i in range(n)]
    counts = pd.DataFrame(rng.multinomial(500, u), names, ["first", "second", "rest"])
    return rp.Compositions(counts, metadata=pd.DataFrame({"group": group, "age": age}, names))


if __name__ == "__main__":
    options = {"formula": "~ group + age", "chains": 2, "draws": 40, "cores": 1}
    folder = rp.compare(simulated_study(), random_seed=1, progressbar=False, **options).save(sys.argv[1])
    for name in ("report.html", "forest.png", "effects.png"):
        (folder / name).unlink()
