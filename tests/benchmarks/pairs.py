"""Which pairs `interactions` reports: ``python -m tests.benchmarks.pairs STUDY``.

real       Real parts that are independent, or have two links: alone, in two groups, and in repeated samples.
simulated  Counts from the model itself, with three true pairs and with none.

Each cell has the figure of the model alone, and then that of the model and the ranks together.
"""

from functools import partial

import numpy as np
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.parallel import map_jobs
from tests import real_samples
from tests.benchmarks.study import arguments, attempt, print_table

TABLES = ["twinsuk", "gevers", "amgut", "oaks", "kostic", "smokers"]
ROOT = {"power": 0.5, "beta_ref": "free"}
SHORT = {"outliers": True, "prior": "auto", "chains": 2, "draws": 300, "cores": 1, "progressbar": False}
METHODS = {
    "plain": rp.alr_sme,
    "robust": rp.robust_alr_sme,
    "robust-0.5": partial(rp.robust_alr_sme, **ROOT),
    "robust-latent": partial(rp.sample_latent, random_seed=1, **SHORT),
    "robust-latent-0.5": partial(rp.sample_latent, random_seed=1, **SHORT, **ROOT),
}
SCALES = {"common": np.geomspace(0.04, 0.15, 6), "rare": np.geomspace(0.003, 0.03, 6)}
TRUE_PAIRS = {(0, 3): 0.45, (1, 2): -0.8, (4, 5): -0.8}  # entries of A, over the roots of its diagonal's


def from_the_model(scales, links, rng):
    pattern = -np.eye(len(scales))
    for (i, j), entry in TRUE_PAIRS.items() if links else ():
        pattern[i, j] = pattern[j, i] = entry
    alpha = np.tile([*np.linspace(0.4, 1.2, len(scales)), 1], (300, 1))
    u = attempt(draw_rows, pattern / np.outer(scales, scales), alpha, rng)
    return rng.multinomial(5000, u), None, np.sign(pattern[np.triu_indices(len(scales), 1)])


def one_table(method, make, links, seed):
    """The false discovery rate and the power, of the model alone and of both witnesses."""
    data, formula, truth = make(links, np.random.default_rng(seed))
    if (fit := attempt(METHODS[method], data, formula=formula)) is None:
        return np.full((2, 2), np.nan)
    table = rp.interactions(fit)
    alone = stats.false_discovery_control(2 * stats.norm.sf(table["model_z"].abs()))
    found = np.sign(table["strength"].to_numpy()) * (np.array([alone, table["false_discovery"]]) <= 0.05)
    made, right = np.count_nonzero(found, axis=1), np.sum(found * truth > 0, axis=1)
    return (made - right) / np.maximum(made, 1), right / max(np.count_nonzero(truth), 1)


def figures(method, make, options):
    seeds = [[options.seed, k] for k in range(options.samples)]
    null, linked = (
        np.array(map_jobs(partial(one_table, method, make, links), seeds, options.jobs)) for links in (0, 2)
    )
    return np.vstack([np.nanmean(null, axis=0)[:1], np.nanmean(linked, axis=0)]), np.isnan(
        [null, linked]
    ).sum() // 4


def print_study(makers, options):
    rows = []
    for method in options.methods:
        means, failed = zip(*(figures(method, make, options) for make in makers.values()), strict=True)
        for name, mean, lost in zip(
            [*makers, "mean"], [*means, np.mean(means, 0)], [*failed, sum(failed)], strict=True
        ):
            rows.append([method, name, *("{:.2f}, {:.2f}".format(*pair) for pair in mean), lost])
    print_table(
        ["Method", "Table", "No links: any pair", "False discovery rate", "Power", "Failed fits"], rows
    )


def real(options):
    for design in options.designs:
        print(design)
        linked = partial(real_samples.linked, design=None if design == "alone" else design)
        print_study({name: partial(linked, real_samples.public(name, 6)) for name in options.tables}, options)


def simulated(options):
    print_study({kind: partial(from_the_model, scales) for kind, scales in SCALES.items()}, options)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (real, simulated)}
    parser = arguments(__doc__, samples=20)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["robust", "robust-0.5"])
    parser.add_argument("--tables", nargs="+", default=TABLES)
    parser.add_argument("--designs", nargs="+", default=["alone", "groups", "subjects"])
    options = parser.parse_args()
    studies[options.study](options)
