"""Rerun the paper's Simulations 1-8, and print each RMSE beside the paper's (Tables 4-7).

python -m tests.benchmarks.simulations
"""

import numpy as np

import pymc_rppi as rp
from tests.benchmarks.designs import paper_design
from tests.benchmarks.study import (
    NAMES,
    arguments,
    attempt,
    figure,
    over_samples,
    paper_rmse,
    print_table,
    rmse,
    vector,
)

FIRST = ["c = 0", "c = 0.01", "c = 0.7", "a_c = 0.01", "a_c = 0.000796", "two-step", "a_c = 1"]
SECOND = (0, 0.01, 0.25, 0.5, 0.75, 1, 1.25)


def estimates(design, sample):
    """A row for each of the paper's columns. Robust fits start at the truth."""
    data = rp.Compositions(sample)

    def robust(c):
        return attempt(rp.robust_alr_sme, data, c, design.k, start=(design.A, design.beta))

    def sqrt(a_c, beta=design.beta):
        return attempt(rp.sqrt_sme, data, a_c, beta=beta)

    if design.k == 4:
        fits = [robust(c) for c in SECOND]
    else:
        fits = [robust(c) for c in (0, 0.01, 0.7)]
        fits += [sqrt(0.01), sqrt(0.000796), fits[2] and sqrt(0.000796, fits[2].beta), sqrt(1)]
    return [vector(fit, len(NAMES)) for fit in fits]


def main(argv=None):
    options = arguments(__doc__, 1000).parse_args(argv)
    for number in range(1, 9):
        design, paper = paper_design(number), paper_rmse(number)
        errors = over_samples(estimates, design, options, f"Simulation {number}") - design.truth
        ours = rmse(errors).T
        rows = [
            [
                name,
                *("-" if np.isnan(b) else f"{figure(a)} ({figure(b)})" for a, b in zip(*pair, strict=True)),
            ]
            for name, *pair in zip(NAMES, ours, paper, strict=True)
        ]
        rows.append(["Median ratio", *(f"{ratio:.2f}" for ratio in np.nanmedian(ours / paper, axis=0))])
        rows.append(["Not fitted", *np.isnan(errors[:, :, 0]).sum(axis=0)])
        print(f"### Simulation {number}\n")
        print_table(["", *(FIRST if number <= 4 else [f"c = {c}" for c in SECOND])], rows)


if __name__ == "__main__":
    main()
