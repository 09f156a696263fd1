"""Fit the paper's two datasets, and print the results beside its Tables 1-3.

python -m tests.benchmarks.datasets
"""

import argparse

import numpy as np

import pymc_rppi as rp
from tests.benchmarks.study import NAMES, figure, print_table
from tests.support import SHARED_DATA, reference

# From Tables 1-3 of the paper, in this package's order of parameters.
KS = {1: [0.14, 0.13, 0.11, 0.16], 2: [0.088, 0.053, 0.058, 0.058]}
# fmt: off
ESTIMATES = {
    1: [-60529.9, -4934.7, -22.0347, -22.1684, 12432.5, 430.217, -411.205, 73.3415, 84.0669, -9.08582,
        -0.770598, -0.870535, -0.079014, -0.149064],
    2: [-141.924, -9856.69, -5184.47, -216660, -16586, -5877.63, -11524.5, -38106.8, 11709.2, 8260.35,
        -0.904976, -0.90916, -0.740065, -0.464586],
}
RATIOS = {
    1: [-0.382, -0.303, -2.62, -2.33, 0.255, 0.546, -0.466, 0.254, 0.356, -0.861,
        -10.8, -15.0, -0.408, -0.878],
    2: [-0.033, -0.107, -0.071, -0.137, -0.170, -0.265, -0.081, -0.668, 0.062, 0.025,
        -27.7, -28.4, -10.4, -4.60],
}
# fmt: on


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2024)
    seed = parser.parse_args(argv).seed
    if not SHARED_DATA.is_dir():
        parser.error("set RPPI_DATA to a folder with dataset1.csv and dataset2.csv")
    for number in (1, 2):
        data, settings = (
            rp.read_table(SHARED_DATA / f"dataset{number}.csv"),
            reference("paper")[f"dataset{number}"],
        )
        fit = rp.robust_alr_sme(data, settings["c"], settings["k"])
        bootstrap, tuning = fit.bootstrap(1000, random_seed=seed), rp.tune_c(data)
        print(
            f"Dataset{number}: {len(fit.roots)} roots; the chosen one is admissible: {fit.admissible}, and "
            f"drops {len(fit.outliers)} samples; {bootstrap.failed} of 1000 replicates failed; automatic c = "
            f"{tuning.c} "
            f"on {len(tuning.fits[tuning.c].concentrated)} parts\n"
        )
        checks = fit.goodness_of_fit()["ks"].items()
        rows = [[part, f"{ks:.3f}", paper] for (part, ks), paper in zip(checks, KS[number], strict=True)]
        print_table(["Part", "KS", "Paper"], rows)
        columns = [bootstrap.estimate, ESTIMATES[number], bootstrap.estimate / bootstrap.se, RATIOS[number]]
        rows = [
            [name, figure(ours, 6), figure(paper, 6), figure(ratio), figure(paper_ratio)]
            for name, (ours, paper, ratio, paper_ratio) in zip(NAMES, np.transpose(columns), strict=True)
        ]
        print_table(["", "Estimate", "Paper", "Estimate/SE", "Paper"], rows)


if __name__ == "__main__":
    main()
