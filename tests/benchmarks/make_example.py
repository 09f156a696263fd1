"""Write the simulated example table: ``python -m tests.benchmarks.make_example``."""

import numpy as np
import pandas as pd

import pymc_rppi as rp
from tests.support import MODEL_1, ROOT

PARTS = ["TM7", "Cyanobacteria/Chloroplast", "Actinobacteria", "Proteobacteria", "pooled"]
OUTLIERS = {
    16: [0.030, 0.001, 0.10, 0.08],
    41: [0.001, 0.150, 0.05, 0.10],
    67: [0.025, 0.002, 0.02, 0.20],
    88: [0.000, 0.110, 0.15, 0.03],
}

if __name__ == "__main__":
    rng = np.random.default_rng(6)
    u = rp.simulate(*MODEL_1, 100, random_seed=rng)
    for row, shares in OUTLIERS.items():
        u[row] = [*shares, 1 - sum(shares)]
    names = pd.Index([f"sim{row + 1:03d}" for row in range(len(u))], name="sample")
    table = pd.DataFrame(rng.multinomial(2000, u), names, PARTS)
    table.insert(0, "origin", ["outlier" if row in OUTLIERS else "model" for row in range(len(u))])
    table.to_csv(ROOT / "pymc_rppi" / "data" / "simulated_counts.csv")
