"""Folds and predictions on real samples whose truth is known: ``python -m tests.benchmarks.folds STUDY``.

implants     Two parts are thinned in half of the samples.
splits       Groups with the same mean shares, of several sizes, spreads and depths.
shuffles     Labels shuffled within and between subjects.
known        The effects that the tables' publications report.
predictions  Mean shares, and the coverage of held-out samples.
speed        The time of `effects` as the samples and the parts grow.
"""

import time
from functools import partial

import numpy as np

import pymc_rppi as rp
from pymc_rppi.parallel import map_jobs
from tests import real_samples as real
from tests.benchmarks.study import arguments, attempt, print_table
from tests.support import unequal_spread

TABLES = ["gevers", "oaks", "twinsuk", "kostic", "smokers"]
CATEGORIES = {"gevers": "diagnosis", "oaks": "tree", "kostic": "DIAGNOSIS", "smokers": "AIRWAYSITE"}


def over_tables(function, options):
    seeds = [[options.seed, k] for k in range(options.samples)]
    return np.array(map_jobs(function, map(np.random.default_rng, seeds), options.jobs), float)


def one_implant(source, fold, blooms, covariates, rng):
    """For each method: its sum of folds, the true sum, its coverage, false discovery rate and power."""
    data, changed, truth = real.implanted(source, fold, rng, blooms)

    def errors(found):
        return (found.sum() - found[changed].sum()) / max(found.sum(), 1), found[changed].mean()

    rows = []
    for robust in (True, False):
        table = attempt(rp.effects, data, formula="~ " + " + ".join(covariates), robust=robust)
        fold, lower, upper, adjusted = table.loc["treated[True]"][
            ["log2_fold", "fold_lower", "fold_upper", "false_discovery"]
        ].T.to_numpy()
        covered = ((lower <= truth) & (truth <= upper))[changed].mean()
        rows.append([fold[changed].sum(), truth[changed].sum(), covered, *errors(adjusted <= real.LEVEL)])
    return [*rows, [np.nan, np.nan, np.nan, *errors(real.log_ratio_discoveries(data, covariates))]]


def implants(options):
    cases = {
        "16x": (16, 0, ["treated"]),
        "2x": (2, 0, ["treated"]),
        "2x, with blooms": (2, 5, ["treated"]),
        "2x, beside a covariate": (2, 0, ["treated", "age"]),
    }
    rows = []
    for case, settings in cases.items():
        jobs = (partial(one_implant, real.public(name, 8), *settings) for name in options.tables)
        means = np.array([over_tables(job, options).mean(axis=0) for job in jobs])
        for name, mean in zip([*options.tables, "mean"], [*means, means.mean(axis=0)], strict=True):
            figures = [mean[:2, 0] / mean[:2, 1], mean[:2, 2], mean[:, 3], mean[:, 4]]
            rows.append([case, name, *(", ".join(f"{x:.2f}" for x in each) for each in figures)])
    print("Each cell: robust, plain and, where there is a third, the t-test on log-ratios")
    print_table(["Change", "Table", "Share of the truth", "Coverage", "False discovery rate", "Power"], rows)


def any_discovery(make, formula, rng):
    tables = (
        attempt(rp.effects, data, formula=formula, robust=x) for data in [make(rng)] for x in (True, False)
    )
    return [table["false_discovery"].min() <= real.LEVEL for table in tables]


def splits(options):
    def share(make, formula="~ treated"):
        return ", ".join(
            f"{x:.1%}" for x in over_tables(partial(any_discovery, make, formula), options).mean(0)
        )

    cases = {f"{a} + {b}": ((a, b), None) for a, b in [(4, 4), (10, 10), (12, 150), (100, 100)]}
    cases |= {kind: ((100, 100), kind) for kind in ("spread", "depth")}
    rows = [
        [
            name,
            *(
                share(partial(real.split, real.public(name, 8), sizes, differing=x))
                for sizes, x in cases.values()
            ),
        ]
        for name in options.tables
    ]
    print("Tables with a discovery: robust, plain")
    print_table(["Table", *cases], rows)
    print("Simulated Dirichlet groups with concentrations of 12 and 4:", share(unequal_spread, "~ g"))


def one_shuffle(source, label, subject, rng):
    data = real.shuffled_labels(source, label, subject, rng)
    tables = (attempt(rp.effects, data, formula="~ treated + (1 | subject)", robust=x) for x in (True, False))
    return [np.mean(table["fold_z"] ** 2) for table in tables]


def shuffles(options):
    rows = []
    for name, subject, label in [
        ("kostic", "HOST_SUBJECT_ID", "DIAGNOSIS"),
        ("smokers", "subject", "SIDEOFBODY"),
        ("smokers", "subject", "SMOKER"),
    ]:
        squares = over_tables(partial(one_shuffle, real.public(name, 8, (), 0), label, subject), options)
        rows.append([name, label, *(f"{x:.2f}" for x in np.sqrt(squares.mean(axis=0)))])
    print_table(["Table", "Label", "rms z, robust", "Plain"], rows)


def known(options):
    rows = []
    for name, (formula, term, expected) in real.KNOWN.items():
        table = attempt(rp.effects, real.public(name, 8, tuple(expected), 0), formula=formula).loc[term]
        for part, sign in expected.items():
            row = table.loc[part]
            fold = "{log2_fold:.2f} ({fold_lower:.2f} to {fold_upper:.2f})".format(**row)
            figures = f"{row['observed_log2_fold']:.2f}", f"{row['false_discovery']:.1g}"
            rows.append([name, part, "rises" if sign > 0 else "falls", fold, *figures])
    print_table(["Table", "Part", "Expected", "log2 fold", "Uncapped", "False discovery"], rows)


def predictions(options):
    rows = []
    for name, column in CATEGORIES.items():
        data = real.public(name, 8, (), 0)
        fold, cells = np.random.default_rng(options.seed).permutation(len(data)) % 5, []
        means = data.to_frame().div(data.totals, axis=0).groupby(data.metadata[column]).mean()
        for estimator in (rp.alr_sme, rp.robust_alr_sme):
            fit, covered = partial(attempt, estimator, formula=f"~ {column}"), []
            shares = rp.predict(fit(data), {column: means.index})["share"].to_numpy().reshape(means.shape)
            for k in range(5):
                held = data.take(fold == k)
                table, u = rp.predict(fit(data.take(fold != k)), held.metadata), held.proportions.ravel()
                covered += list((table["lower"] <= u) & (u <= table["upper"]))
            ratios = shares / means.to_numpy()
            cells += [f"{ratios.min():.3f} to {ratios.max():.3f}", f"{np.mean(covered):.1%}"]
        rows.append([name, *cells])
    print_table(
        ["Table", "Plain: share over the mean", "Covered", "Robust: share over the mean", "Covered"], rows
    )


def speed(options):
    rng, rows = np.random.default_rng(options.seed), []
    for parts, samples in [(8, 200), (8, 2000), (8, 20_000), (80, 200), (600, 200)]:
        data, seconds = real.split(real.public("gevers", parts), (samples // 2, samples // 2), rng), []
        for _ in range(3):
            began = time.process_time()
            attempt(rp.effects, data, formula="~ treated")
            seconds.append(time.process_time() - began)
        rows.append([parts, samples, f"{min(seconds):.2f} s"])
    print_table(["Parts", "Samples", "Processor time"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (implants, splits, shuffles, known, predictions, speed)}
    parser = arguments(__doc__, samples=100)
    parser.add_argument("study", nargs="+", choices=studies)
    parser.add_argument("--tables", nargs="+", default=TABLES)
    options = parser.parse_args()
    for study in options.study:
        studies[study](options)
