"""Time the package against the R package scorematchingad and a plain NumPy transcription of the paper.

python -m tests.benchmarks.speed [SECTION ...]

Each time is the least of several runs, with one BLAS thread. R is timed if Rscript can load scorematchingad.
Without the paper's Dataset1, counts simulated from its model stand in.
"""

import argparse
import os
import platform
import shutil
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
from threadpoolctl import threadpool_limits

import pymc_rppi as rp
from tests import oracle
from tests.benchmarks.designs import sized_model
from tests.benchmarks.speed_bayes import demo, gradients
from tests.benchmarks.study import figure, print_table
from tests.support import MODEL_1, SHARED_DATA, parameters, reference


def least_time(work, budget=2.0, runs=3):
    """The least seconds over at least `runs` runs, and more while they fit the budget."""
    times = []
    while len(times) < runs or (sum(times) < budget and len(times) < 300):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def peak_memory(work):
    """The most that a call holds at once, in GB."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def show(seconds):
    if seconds is None:
        return "-"
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(seconds * 1e3)} ms"


@cache
def has_r():
    command = ["Rscript", "-e", "library(scorematchingad)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def time_r(task, u, start, runs, beta=None):
    """R's least seconds, or None without R. Stops if R's answer is not `beta`."""
    if not has_r():
        return None
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, name)) for name in ("u.csv", "start.csv")]
        np.savetxt(files[0], u, delimiter=",")
        np.savetxt(files[1], np.vstack(start), delimiter=",")
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), task, *files, str(runs)]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | threads)
    if done.returncode:
        raise RuntimeError(f"R failed on {task}:\n{done.stderr}")
    seconds, *found = map(float, done.stdout.splitlines()[-1].split())
    if beta is not None:
        np.testing.assert_allclose(found, beta, atol=1e-4)
    return seconds


def dataset1():
    path = SHARED_DATA / "dataset1.csv"
    if path.is_file():
        return "Dataset1", pd.read_csv(path, index_col=0).to_numpy()
    return "simulated 94 x 5", rp.simulate(*MODEL_1, 94, 2000, random_seed=1)


def wide_data(n, p):
    """Simulated Dirichlet proportions with an abundant reference."""
    return np.random.default_rng(1).dirichlet(np.append(np.full(p - 1, 0.7), p), n)


def estimators():
    """Ratios to R. Every call starts from a plain array, so checking the data is included."""
    name, counts = dataset1()
    u, start = counts / counts.sum(axis=1, keepdims=True), parameters(reference("paper")["dataset1"]["start"])
    rows = []

    def add(work, ours, plain, r):
        rows.append([work, show(ours), show(plain), show(r), "-" if r is None else f"{figure(r / ours)}x"])

    add(
        f"`alr_sme`, {name}, with standard errors",
        least_time(lambda: rp.alr_sme(counts).covariance),
        least_time(lambda: oracle.alr_sme_with_errors(u)),
        time_r("alr", u, start, 10, rp.alr_sme(u).beta),
    )
    summary = least_time(lambda: rp.alr_sme(counts).summary())
    add("The same as a `summary()`, with the nearest admissible values", summary, None, None)
    fit = rp.robust_alr_sme(counts, 0.7, 2, start)
    r_robust = time_r("robust", u, start, 2, fit.beta)
    add(
        f"`robust_alr_sme`, {name}, from a start",
        least_time(lambda: rp.robust_alr_sme(counts, 0.7, 2, start)),
        least_time(lambda: oracle.robust_alr_sme(u, 0.7, [0, 1], start, tolerance=1e-9)),
        r_robust,
    )
    add(
        "The same with the root search",
        least_time(lambda: rp.robust_alr_sme(counts, 0.7, 2)),
        None,
        r_robust,
    )
    for n, p, runs in [(10_000, 5, 3), (1000, 20, 1)]:
        x = wide_data(n, p)
        add(
            f"`alr_sme`, n = {n}, p = {p}",
            least_time(lambda x=x: rp.alr_sme(x)),
            least_time(lambda x=x: oracle.alr_sme(x)),
            time_r("alr", x, start, runs, rp.alr_sme(x).beta),
        )
    add(
        "`simulate`, 10000 draws of model 1",
        least_time(lambda: rp.simulate(*MODEL_1, 10_000, random_seed=1)),
        least_time(lambda: oracle.simulate(*MODEL_1, 10_000, np.random.default_rng(1))),
        time_r("simulate", u, MODEL_1, 5),
    )
    bootstrap = least_time(lambda: fit.bootstrap(1000, random_seed=1))
    add(f"1000 robust bootstrap replicates, {name}", bootstrap, None, None)
    print_table(["Work", "pymc-rppi", "Plain NumPy", "R", "Ratio to R"], rows)


def scale():
    """Growth with the numbers of samples and parts."""
    A, beta, k = sized_model(10)
    u = rp.simulate(A, beta, 1_000_000, random_seed=1)
    u[::50] = np.random.default_rng(1).dirichlet(np.ones(10), len(u) // 50)
    rows = []
    for name, fit in [
        ("`alr_sme`", rp.alr_sme),
        ("`robust_alr_sme`", lambda x: rp.robust_alr_sme(x, 0.7, k)),
    ]:
        small, large = (least_time(lambda x=x, fit=fit: fit(x), runs=2) for x in (u[:100_000], u))
        memory = u.nbytes / 1e9 + peak_memory(lambda fit=fit: fit(u).summary())
        growth = f"{show(large)} over {show(small)}: {large / small:.1f}"
        rows.append([f"{name}, p = 10, time at n = 1e6 over 1e5", growth])
        rows.append([f"{name}, p = 10, n = 1e6, memory", f"{memory:.2f} GB"])

    x, q = wide_data(2000, 100), 99 * 102 // 2
    left, right = np.random.default_rng(1).normal(size=(2, q, len(x)))
    positive = left @ left.T + q * np.eye(q)
    floor = least_time(lambda: left @ right.T, runs=2)
    floor += least_time(lambda: scipy.linalg.cholesky(positive, check_finite=False), runs=2)
    ours, memory = least_time(lambda: rp.alr_sme(x), runs=2), peak_memory(lambda: rp.alr_sme(x))
    work = "`alr_sme`, p = 100, n = 2000"
    ratio = f"{show(ours)} over {show(floor)}: {ours / floor:.1f}"
    rows.append([f"{work}, time over one product and one Cholesky", ratio])
    rows.append([f"{work}, memory", f"{memory:.2f} GB"])
    print_table(["Work", "Measured"], rows)


SECTIONS = {section.__name__: section for section in (estimators, scale, gradients, demo)}


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.is_file() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    sections = parser.parse_args(argv).sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no section named {', '.join(sorted(unknown))}")
    print(
        f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, NumPy {np.__version__}"
    )
    print("R is timed.\n" if has_r() else "R is not timed: Rscript cannot load scorematchingad.\n")
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RPPIWarning)
        for section in sections:
            SECTIONS[section]()


if __name__ == "__main__":
    main()
