"""Run ``pymc-rppi compare`` on every real table, and print a row for each run.

python -m tests.benchmarks.real_comparisons OUT [--top 4 8] [--tables oaks ravel] [options of compare]

A run passes if it exits 0 with a report, or refuses because there are too few samples.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import pymc_rppi as rp
from pymc_rppi.comparison.logistic_normal import LogisticNormal
from pymc_rppi.comparison.methods import METHODS
from pymc_rppi.comparison.scores import FOLDS, assign_folds
from pymc_rppi.parallel import one_blas_thread
from tests.support import SHARED_DATA

CAUSES = {"prior": "prior is a cause", "samples": "pulled away", "neither": "Neither the prior"}


def rival_seconds(counts):
    """The processor time of the logistic-normal's folds."""
    fold, rng, ones = assign_folds(len(counts), None, 1), np.random.default_rng(1), np.ones((len(counts), 1))
    began = time.process_time()
    with one_blas_thread():
        for held in (fold == k for k in range(FOLDS)):
            LogisticNormal.fitted(counts[~held], ones[~held], rng).log_probability(
                counts[held], ones[held], rng
            )
    return time.process_time() - began


def run(table, top, out, options):
    folder, file = out / f"{table}-{top}", SHARED_DATA / "tables" / f"{table}_counts.csv"
    command = [
        "compare",
        str(file),
        "--top",
        str(top),
        "--seed",
        "1",
        "--no-progress",
        "--overwrite",
        *options,
    ]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, "-m", "pymc_rppi", *command, "--out", str(folder)], capture_output=True, text=True
    )
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    (out / f"{folder.name}.log").write_text(done.stderr + done.stdout, encoding="utf-8")
    if done.returncode or not (folder / "report.html").is_file():
        refused = "Too few rows" in done.stderr
        print(f"| {table} | {top} | {'too few samples' if refused else 'FAILED'} |", flush=True)
        return refused
    result = rp.load(folder)
    scores = result.predictive()["elpd"].filter(regex=r"^\w+$")
    gains = (scores - scores["dirichlet_multinomial"]).reindex([*METHODS, "logistic_normal"]) / len(
        result.data
    )
    worst = result.diagnostics().max()
    shift = result.summary().filter(like="shift_from_robust_latent").abs().max(axis=None)
    [agreement] = [text for text in result.findings() if "matching and robust latent posteriors" in text] or [
        ""
    ]
    causes = [name for name, words in CAUSES.items() if words in agreement]
    cells = [
        table,
        top,
        result.posteriors["latent"].attrs["prior"],
        f"{seconds:.0f}",
        f"{rival_seconds(result.data.counts.astype(float)) / seconds:.0%}",
        f"{worst['r_hat']:.3f}",
    ]
    cells += [f"{worst['divergences']:.0f}", f"{worst['mean_shift']:.2f}", f"{shift:.1f} {' '.join(causes)}"]
    cells += [*(f"{gain:+.2f}" for gain in gains), ", ".join(result.missing) or "-"]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    return True


if __name__ == "__main__":
    names = sorted(path.name.removesuffix("_counts.csv") for path in SHARED_DATA.glob("tables/*_counts.csv"))
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("out", type=Path)
    parser.add_argument("--top", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--tables", nargs="+", default=[name for name in names if name != "pollen"])
    args, options = parser.parse_known_args()
    args.out.mkdir(parents=True, exist_ok=True)
    print(
        "| Table | Top | Prior | Processor s | Rival's share | R-hat | Divergences | Mean shift |",
        "Largest robust shift |",
        *(f"{name} |" for name in (*METHODS, "logistic_normal", "Missing")),
    )
    passed = [run(table, top, args.out, options) for top in args.top for table in args.tables]
    sys.exit(not passed or not all(passed))
