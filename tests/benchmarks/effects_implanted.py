"""Implant effects in the control samples of a public table, and count true and false discoveries.

python -m tests.benchmarks.effects_implanted --peer PYTHON

PYTHON is an interpreter that has scikit-bio 0.7.4 or later, for ANCOM-BC2.
"""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from pymc_rppi.parallel import map_jobs
from tests.benchmarks.effects_methods import (
    METHODS,
    effects_by,
    largest_parts,
    pooled,
    public_table,
    study_arguments,
)
from tests.benchmarks.study import print_table

LEVEL, OUTLIER_SHARE, LEAST_PREVALENCE = 0.05, 0.05, 0.1
PEERS = ["wilcoxon", "clr", "ancombc2"]


def controls():
    """The ileal samples without Crohn's disease. Rare genera are added up, so that totals are kept."""
    counts, metadata = public_table("gevers")
    counts = counts[metadata["diagnosis"] == "no"]
    common = (counts > 0).mean() >= LEAST_PREVALENCE
    return counts.loc[:, common].assign(rare=counts.loc[:, ~common].sum(axis=1))


def implant(counts, parts, outliers, options, seed):
    """New counts, the mask of the treated half, and each part's true sign.

    A part rises by binomial thinning of its reads in the other half, and falls by thinning in the treated
    half. An outlier is a treated sample in which one unchanged part, the same for all, takes 30% to 80% of
    the reads.
    """
    rng, counts = np.random.default_rng([options.seed, seed]), counts.copy()
    treated = rng.permutation(len(counts)) < len(counts) // 2
    *changed, blooming = rng.choice(parts, options.changed + 1, replace=False)
    signs = pd.Series(0, parts)
    for part in changed:
        signs[part] = rng.choice([-1, 1])
        rows = treated == (signs[part] < 0)
        counts.loc[rows, part] = rng.binomial(counts.loc[rows, part], 1 / options.fold)
    for row in rng.choice(
        np.flatnonzero(treated), round(OUTLIER_SHARE * len(counts)) * outliers, replace=False
    ):
        reads = counts.iloc[row].to_numpy()
        kept = rng.binomial(reads, 1 - rng.uniform(0.3, 0.8))
        counts.iloc[row] = kept + (counts.columns == blooming) * (reads.sum() - kept.sum())
    return counts, treated, signs.to_numpy()


def adjusted(z, p_values):
    return np.sign(z) * (stats.false_discovery_control(p_values) <= LEVEL)


def discoveries(method, parts, options, case):
    """By name of the rule, the sign of each part's discovery, or 0 for none. Empty if the fit fails."""
    counts, treated, _ = case
    if method in METHODS:
        data = pooled(counts, pd.DataFrame({"treated": treated}, counts.index), parts)
        if (table := effects_by(method, data, "~ treated", options)) is None:
            return {}
        return {method: np.sign(table["log2_fold"]) * (table["false_discovery"] <= LEVEL)}
    if method == "wilcoxon":
        values, test = counts.div(counts.sum(axis=1), axis=0), stats.ranksums
    else:
        logs = np.log(counts + 0.5)
        values, test = logs.sub(logs.mean(axis=1), axis=0), stats.ttest_ind
    result = test(values.loc[treated, parts], values.loc[~treated, parts])
    return {method: adjusted(result.statistic, result.pvalue)}


def ancombc2_discoveries(cases, parts, python):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.npz"
        positions = cases[0][0].columns.get_indexer(parts)
        np.savez(
            path, counts=[case[0] for case in cases], treated=[case[1] for case in cases], parts=positions
        )
        command = [python, Path(__file__).with_name("effects_ancombc2.py"), path, str(LEVEL)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def with_error(values):
    return f"{np.mean(values):.2f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.2f})"


def main(argv=None):
    parser = study_arguments(__doc__, 200, [*PEERS, *METHODS])
    parser.add_argument("--peer", help="without it ANCOM-BC2 is left out")
    parser.add_argument("--top", type=int, default=8)
    parser.add_argument("--changed", type=int, default=2)
    parser.add_argument("--fold", type=float, default=2.0)
    parser.add_argument("--kinds", nargs="+", choices=["clean", "outliers"], default=["clean", "outliers"])
    options, rows, counts = parser.parse_args(argv), [], controls()
    parts = largest_parts(counts.drop(columns="rare"), options.top)
    for kind in options.kinds:
        cases = [implant(counts, parts, kind == "outliers", options, seed) for seed in range(options.samples)]
        truth = np.array([case[2] for case in cases])
        for method in options.methods:
            if method != "ancombc2":
                results = map_jobs(partial(discoveries, method, parts, options), cases, options.jobs)
            elif options.peer:
                results = [{method: signs} for signs in ancombc2_discoveries(cases, parts, options.peer)]
            else:
                continue
            for rule in max(results, key=len):
                found = np.array([each.get(rule, np.zeros(len(parts))) for each in results])
                right, made = ((found == truth) & (truth != 0)).sum(axis=1), (found != 0).sum(axis=1)
                fitted = f"{sum(map(bool, results))} of {len(cases)}"
                false_share = (made - right) / np.maximum(made, 1)
                rows.append(
                    [kind, rule, fitted, with_error(false_share), with_error(right / options.changed)]
                )
    print_table(["Data", "Method", "Fitted", "False discovery rate (error)", "Power (error)"], rows)


if __name__ == "__main__":
    main()
