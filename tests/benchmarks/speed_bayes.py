"""The Bayesian sections of `speed`."""

import tempfile
import time
import timeit

import numpy as np

import pymc_rppi as rp
from tests.benchmarks.latent_sizes import with_covariates
from tests.benchmarks.study import print_table
from tests.benchmarks.whole_fits import one_run
from tests.support import MODEL_1, MODEL_2, ROOT, SHARED_DATA


def gradient_seconds(model, start=None):
    if start is not None:
        for name, value in rp.initvals(start, model).items():
            model.set_initval(model[name], value)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = np.concatenate([value.ravel() for value in model.initial_point().values()])
    return min(timeit.repeat(lambda: function(point), timer=time.process_time, number=200, repeat=9)) / 200


def gradients():
    import pymc as pm

    path = SHARED_DATA / "dataset2.csv"
    plain = rp.read_table(path) if path.is_file() else rp.Compositions(rp.simulate(*MODEL_2, 94, 2000, 1))
    larger, rows = with_covariates(9, 500), []
    for name, data, x in (
        ("Dataset2", plain, None),
        ("Dataset2, with a made-up covariate", plain, np.linspace(-1, 1, len(plain))),
        ("Simulated, 9 parts, 500 samples, a covariate", larger, larger.metadata["x2"].to_numpy()),
    ):
        p = len(data.parts)
        with pm.Model() as ours:
            A, beta = rp.default_priors(data)
            if x is not None:
                beta = (beta + 1) * pm.math.exp(x[:, None] * pm.Normal("slope", shape=p - 1)) - 1
            rp.RPPIMultinomial("x", A, beta, observed=data)
        with pm.Model() as baseline:
            a = pm.LogNormal("a", shape=p)
            a = a if x is None else a * pm.math.exp(x[:, None] * pm.Normal("slope", shape=p))
            pm.DirichletMultinomial("x", data.totals, a, observed=data.counts)
        own, theirs = gradient_seconds(ours, rp.alr_sme(data)), gradient_seconds(baseline)
        rows.append([name, f"{1e6 * own:.0f} µs", f"{1e6 * theirs:.0f} µs", f"{own / theirs:.1f}"])
    print_table(["Data", "`RPPIMultinomial`", "`pm.DirichletMultinomial`", "Ratio"], rows)
    for n in (100, 1_000_000):
        u = rp.simulate(*MODEL_1, n, random_seed=1)
        with pm.Model() as model:
            rp.ScoreMatching("loss", *rp.default_priors(u, "wide"), observed=u)
        print(f"ScoreMatching at n = {n:,}: {1e6 * gradient_seconds(model):.0f} µs")


def demo():
    with tempfile.TemporaryDirectory() as cache:
        print("pymc-rppi demo with a cold cache:", one_run("demo", ROOT, 1, NUMBA_CACHE_DIR=cache)[0])
