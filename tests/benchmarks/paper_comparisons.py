"""Run ``pymc-rppi compare`` on the paper's two datasets, and exit 1 unless all four posteriors are sound.

python -m tests.benchmarks.paper_comparisons OUT
"""

import sys
from pathlib import Path

import pymc_rppi as rp
from pymc_rppi.cli import main
from tests.support import SHARED_DATA


def is_sound(name, c, concentrated, out):
    options = ["--c", c, "--concentrated", concentrated, "--seed", "1", "--no-progress", "--overwrite"]
    if main(["compare", str(SHARED_DATA / f"{name}.csv"), *options, "--out", str(out / name)]):
        return False
    print((result := rp.load(out / name)).choice)
    found = result.diagnostics()
    return (
        len(found.query("r_hat <= 1.01 and ess_bulk >= 400 and divergences == 0 and mean_shift <= 0.2")) == 4
    )


if __name__ == "__main__":
    runs = [("dataset1", "0.7", "2"), ("dataset2", "1.25", "4")]
    sound = [is_sound(*run, Path(sys.argv[1])) for run in runs]
    sys.exit(not all(sound))
