"""Count discoveries between simulated groups with the same mean shares, which differ in spread or depth.

python -m tests.benchmarks.effects_spread
"""

from functools import partial

import numpy as np
import pandas as pd

import pymc_rppi as rp
from pymc_rppi.parallel import map_jobs
from tests.benchmarks.effects_methods import effects_by, study_arguments
from tests.benchmarks.study import attempt, print_table
from tests.support import unequal_spread


def unequal_depth(seed):
    rng, metadata = np.random.default_rng(seed), pd.DataFrame({"g": np.repeat(["x", "y"], 100)})
    counts = rng.multinomial(np.repeat([2000, 40_000], 100), rng.dirichlet([4, 6, 8, 5000], 200))
    return attempt(rp.Compositions, pd.DataFrame(counts, columns=list("abcr")), metadata=metadata)


KINDS = {"spread": unequal_spread, "depth": unequal_depth}


def one_table(method, kind, options, seed):
    table = effects_by(method, KINDS[kind]([options.seed, seed]), "~ g", options)
    return None if table is None else (table["false_discovery"].min() <= 0.05, np.mean(table["fold_z"] ** 2))


def main(argv=None):
    parser = study_arguments(__doc__, 200)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options, rows = parser.parse_args(argv), []
    for kind in options.kinds:
        for method in options.methods:
            found = map_jobs(partial(one_table, method, kind, options), range(options.samples), options.jobs)
            discovered, squares = np.transpose([each for each in found if each is not None])
            fitted, rms = f"{len(squares)} of {options.samples}", f"{np.sqrt(squares.mean()):.2f}"
            rows.append([kind, method, fitted, int(discovered.sum()), rms])
    print_table(["Groups differ in", "Method", "Fitted", "Tables with a discovery", "rms z"], rows)


if __name__ == "__main__":
    main()
