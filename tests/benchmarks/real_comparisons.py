"""Run ``pymc-rppi compare`` on every real table, and print a row for each run.

python -m tests.benchmarks.real_comparisons OUT [--top 4 8] [--tables oaks ravel] [options of compare]

A run passes if it exits 0 with a report, or refuses because there are too few samples.
"""

import argparse
import resource
import subprocess
import sys
from pathlib import Path

import pymc_rppi as rp
from pymc_rppi.comparison.methods import METHODS
from tests.support import SHARED_DATA

HEADER = ["Table", "Top", "Power", "beta_ref", "Prior", "Seconds", "Sound", *METHODS, "logistic_normal"]


def run(table, top, out, options):
    folder, file = out / f"{table}-{top}", SHARED_DATA / "tables" / f"{table}_counts.csv"
    command = ["compare", file, f"--top={top}", "--seed=1", "--no-progress", "--overwrite", "--out", folder]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, "-m", "pymc_rppi", *command, *options], capture_output=True, text=True
    )
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    (out / f"{folder.name}.log").write_text(done.stderr + done.stdout, encoding="utf-8")
    if done.returncode or not (folder / "report.html").is_file():
        refused = "Too few rows" in done.stderr
        print(f"| {table} | {top} | {'too few samples' if refused else 'FAILED'} |", flush=True)
        return refused
    result = rp.load(folder)
    scores, attrs = result.predictive()["elpd"], result.posteriors["robust_latent"].attrs
    gains = (scores - scores["dirichlet_multinomial"]).reindex(HEADER[-5:]) / len(result.data)
    sound = "no" if any(note.startswith("Do not rely") for note in result.notes) else "yes"
    cells = [table, top, f"{attrs['power']:g}", attrs["beta_ref"], attrs["prior"], f"{seconds:.0f}", sound]
    print(f"| {' | '.join(map(str, [*cells, *(f'{gain:+.2f}' for gain in gains)]))} |", flush=True)
    return True


if __name__ == "__main__":
    names = sorted(path.name.removesuffix("_counts.csv") for path in SHARED_DATA.glob("tables/*_counts.csv"))
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("out", type=Path)
    parser.add_argument("--top", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--tables", nargs="+", default=[name for name in names if name != "pollen"])
    args, options = parser.parse_known_args()
    args.out.mkdir(parents=True, exist_ok=True)
    print(f"| {' | '.join(HEADER)} |")
    passed = [run(table, top, args.out, options) for top in args.top for table in args.tables]
    sys.exit(not passed or not all(passed))
