"""Which pairs `interactions` reports: ``python -m tests.benchmarks.interactions STUDY``.

simulated  False and true discoveries on simulated counts, with three true pairs and with none.
halves     How well the pairs repeat between random halves of twinsuk.
"""

from functools import partial

import numpy as np

import pymc_rppi as rp
from pymc_rppi.density.gibbs import annealed_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.simulation import within_bounds
from pymc_rppi.parallel import map_jobs
from tests.benchmarks.effects_implanted import with_error
from tests.benchmarks.effects_methods import METHODS
from tests.benchmarks.latent_sizes import public
from tests.benchmarks.study import arguments, attempt, print_table

PARTS, SAMPLES, TOTAL, LEVEL = 6, 300, 5000, 0.05
SCALES = {"common": np.geomspace(0.04, 0.15, PARTS), "rare": np.geomspace(0.003, 0.03, PARTS)}
TRUE_PAIRS = {(0, 3): 0.45, (1, 2): -0.8, (4, 5): -0.8}  # entries of A, over the roots of its diagonal's


def pairs_by(method, data, seed):
    robust = method.startswith("robust")
    sampler = {"chains": 2, "draws": 300, "cores": 1, "random_seed": seed, "progressbar": False}
    if method.endswith("latent"):
        fit = attempt(rp.sample_latent, data, outliers=robust, prior="auto", **sampler)
    else:
        fit = attempt(rp.robust_alr_sme if robust else rp.alr_sme, data)
    if method.endswith("posterior"):
        fit = attempt(rp.sample_score_matching, fit, **sampler)
    return attempt(rp.interactions, fit)


def one_table(method, kind, pairs, seed):
    """The number of pairs that are reported, and of those that are true and have the right sign."""
    pattern = -np.eye(PARTS)
    for (i, j), entry in pairs.items():
        pattern[i, j] = pattern[j, i] = entry
    A, beta = pattern / np.outer(SCALES[kind], SCALES[kind]), np.linspace(-0.6, 0.2, PARTS)
    rng, alpha = np.random.default_rng(seed), np.tile([*beta + 1, 1], (SAMPLES, 1))
    u = within_bounds(np.exp(annealed_draws(Tilt.of(A, 1), alpha, rng)))  # an envelope would be slow
    table = pairs_by(method, rng.multinomial(TOTAL, u), seed)
    found = np.sign(table["strength"]) * (table["false_discovery"] <= LEVEL)
    return np.count_nonzero(found), np.sum(found * pattern[np.triu_indices(PARTS, 1)] > 0)


def simulated(options):
    rows, seeds = [], (options.seed + np.arange(options.samples)).tolist()
    for kind in options.kinds:
        for method in options.methods:
            (made, right), (unfounded, _) = (
                np.transpose(map_jobs(partial(one_table, method, kind, pairs), seeds, options.jobs))
                for pairs in (TRUE_PAIRS, {})
            )
            false = f"{(made - right).sum()} of {made.sum()}"
            without = f"{np.count_nonzero(unfounded)} of {len(seeds)}"
            rows.append([kind, method, false, with_error(right / len(TRUE_PAIRS)), without])
    print_table(
        ["Parts", "Method", "Reported pairs that are false", "Power", "Tables without pairs that report any"],
        rows,
    )


def halves(options):
    data, rows = attempt(public, "twinsuk", 8), []
    first = np.random.default_rng(options.seed).permutation(len(data)) < len(data) // 2
    for method in options.methods:
        one, other = (pairs_by(method, attempt(data.take, half), options.seed) for half in (first, ~first))
        clear = [table["false_discovery"] <= LEVEL for table in (one, other)]
        same_sign, either = one["strength"] * other["strength"] > 0, clear[0] | clear[1]
        counts = [f"{clear[0].sum()} and {clear[1].sum()}", (clear[0] & clear[1] & same_sign).sum()]
        rows.append(
            [
                method,
                *counts,
                f"{same_sign[either].sum()} of {either.sum()}",
                f"{one['strength'].corr(other['strength']):.2f}",
            ]
        )
    print_table(
        ["Method", "Reported", "In both", "Same sign, if in either", "Correlation of strengths"], rows
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (simulated, halves)}
    parser = arguments(__doc__, samples=100)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--kinds", nargs="+", choices=SCALES, default=list(SCALES))
    options = parser.parse_args()
    studies[options.study](options)
