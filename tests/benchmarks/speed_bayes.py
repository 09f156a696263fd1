"""The Bayesian section of `speed`."""

import os
import subprocess
import sys
import tempfile
import time
import timeit

import pymc_rppi as rp
from tests.benchmarks.study import figure, print_table
from tests.support import MODEL_1, ROOT


def in_new_process(cache, *arguments):
    """The seconds and the output of a Python command that keeps its compiled code in `cache`."""
    flags = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=os.environ | flags, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, done.stdout


def gradient_seconds(n):
    import pymc as pm

    u = rp.simulate(*MODEL_1, n, random_seed=1)
    with pm.Model() as model:
        rp.ScoreMatching("loss", *rp.default_priors(u, "wide"), observed=u)
    gradient, point = model.compile_dlogp(), model.initial_point()
    return min(timeit.repeat(lambda: gradient(point), number=2000, repeat=7)) / 2000


def bayes():
    rows = []
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for seed, state in enumerate(("cold", "warm")):
            rates, cells = [], []
            for form, cache in (("integrated", first), ("explicit", second)):
                printed = in_new_process(cache, "-m", "tests.benchmarks.cold", form, str(seed))[1]
                seconds, ess = map(float, printed.split()[-2:])
                rates.append(ess / seconds)
                cells.append(f"{ess:.0f} in {seconds:.0f} s: {figure(ess / seconds)}")
            ratio = rates[0] / rates[1]
            rows.append([state, *cells, f"{figure(ratio)}x, {'met' if ratio >= 150 else 'missed'}"])
    print_table(
        [
            "Compile cache",
            "`sample_latent`: least bulk ESS a second",
            "Explicit latents",
            "Ratio (target 150x)",
        ],
        rows,
    )

    with tempfile.TemporaryDirectory() as cache:
        demo = in_new_process(cache, "-m", "pymc_rppi", "demo", "--seed", "1", "--out", f"{cache}/out")[0]
        fit = in_new_process(cache, "-m", "pymc_rppi", "fit", "pymc_rppi/data/simulated_counts.csv")[0]
    small, large = (f"{1e6 * gradient_seconds(n):.0f} µs" for n in (100, 1_000_000))
    rows = [
        ["`pymc-rppi demo`, cold compile cache", f"{demo:.0f} s", "under 60 s"],
        ["`pymc-rppi fit` on the example, tuning `c`", f"{fit:.1f} s", "-"],
        ["`ScoreMatching` gradient, n = 100 and n = 1e6", f"{small} and {large}", "the same"],
    ]
    print_table(["Work", "Measured", "Target"], rows)
