"""Models that a user wrote: ``python -m tests.benchmarks.own_models STUDY ...``.

subjects  rp.sample with an intercept for each subject, against two models that need no nodes.
narrow    Plain pm.sample on ten tables with little dispersion, judged by the exact likelihood.
real      The error of the nodes under plain pm.sample and under rp.sample, on published tables.
paper     The same on Dataset2 alone.
speed     rp.sample against sample_latent on one posterior, and a logistic-normal multinomial in plain PyMC.
"""

import argparse
import time

import arviz_stats
import numpy as np
import pymc as pm

import pymc_rppi as rp
from tests.benchmarks import subjects as simulated
from tests.benchmarks.latent_sizes import public, with_metadata
from tests.benchmarks.study import attempt, print_table
from tests.narrow import EFFECT, by_plain_sampling
from tests.support import SHARED_DATA

OPTIONS = {"nuts_sampler": "nutpie", "cores": 1, "chains": 4, "progressbar": False, "random_seed": 1}


def subjects():
    rows = []
    for study in (simulated.against_the_dirichlet_multinomial, simulated.against_quadrature):
        shift, width, tree = study(draws=1000, **OPTIONS)
        rows.append([study.__name__, f"{shift:.2f}", f"{width:.0%}", f"{tree.attrs['mean_shift']:.2f}"])
    print_table(["Study", "Largest error of a mean, in sds", "Of an sd", "mean_shift"], rows)


def narrow():
    rows = []
    for seed in range(10):
        effects, shortfall = by_plain_sampling(seed, draws=200, tune=400, **OPTIONS)
        errors = [np.abs(effects - EFFECT).max(), np.ptp(effects, axis=0).max()]
        rows.append([seed, *(f"{error:.2f}" for error in errors), f"{shortfall:.1f}"])
    print_table(["Table", "Largest error of an effect", "Between chains", "Nats below the truth"], rows)


def hand_written(data, column=None):
    with pm.Model() as model:
        A, beta = rp.default_priors(data, kind="pairwise")
        if column:
            x = data.metadata[column].to_numpy(float)
            slope = pm.Normal("slope", dims="part")
            beta = (beta + 1) * pm.math.exp((x - x.mean())[:, None] / x.std() * slope) - 1
        rp.RPPIMultinomial("x", A, beta, observed=data)
    return model


def real(first=None):
    rows = []
    for name, model in (
        ("Dataset2", hand_written(rp.read_table(SHARED_DATA / "dataset2.csv"))),
        ("oaks, top 6", hand_written(attempt(public, "oaks", 6))),
        ("soils88, top 4, by pH", hand_written(attempt(with_metadata, "soils88", 4), "ph")),
    )[:first]:
        began = time.process_time()
        plain = attempt(rp.check_quadrature, pm.sample(model=model, **OPTIONS), model)
        between = time.process_time()
        attrs = attempt(rp.sample, model=model, **OPTIONS).attrs
        seconds = [f"{between - began:.0f} s", f"{time.process_time() - between:.0f} s"]
        shifts = [f"{shift:.2f}" for shift in (plain.mean_shift, attrs["mean_shift"])]
        rows.append([name, *shifts, *seconds, f"{attrs['r_hat']:.3f}", attrs["divergences"]])
    print_table(["Data", "pm.sample", "rp.sample", "Time, plain", "Time", "R-hat", "Divergences"], rows)


def logistic_normal(data, column=None):
    """Non-centred normal log-ratios, with an LKJ prior on their covariance."""
    n, d = len(data), len(data.parts) - 1
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("root", n=d, eta=2, sd_dist=pm.HalfNormal.dist(2), compute_corr=False)
        ratios = (
            pm.Normal("mean", 0, 5, shape=d)
            + pm.Normal("z", shape=(n, d)) @ pm.expand_packed_triangular(d, root).T
        )
        if column:
            x = data.metadata[column].to_numpy(float)
            ratios += (x - x.mean())[:, None] / x.std() * pm.Normal("slope", shape=d)
        shares = pm.math.softmax(pm.math.concatenate([ratios, np.zeros((n, 1))], axis=1), axis=1)
        pm.Multinomial("x", data.totals, shares, observed=data.counts)
    return model


def speed():
    options, rows = {"cores": 1, "progressbar": False, "random_seed": 1}, []
    for name, data, column in (
        ("The example", rp.example_data(), None),
        ("oaks, top 8", attempt(public, "oaks", 8), None),
        ("soils88, top 4, by pH", attempt(with_metadata, "soils88", 4), "ph"),
    ):
        formula = column and f"~ {column}"

        def own(data=data, formula=formula, **more):
            model = rp.latent_model(data, formula=formula) if formula else hand_written(data)
            return rp.sample(model=model, **options, **more)

        def whole(data=data, formula=formula, **more):
            return rp.sample_latent(data, formula=formula, **options, **more)

        def rival(data=data, column=column, **more):
            return pm.sample(model=logistic_normal(data, column), **OPTIONS, **more)

        rows.append([name])
        for fit, variables in ((whole, ["A", "beta"]), (own, ["A", "beta"]), (rival, ["mean", "root"])):
            attempt(fit, draws=10, tune=10)  # to fill the caches
            began = time.process_time()
            tree = attempt(fit)
            seconds, ess = time.process_time() - began, arviz_stats.ess(tree, var_names=variables)
            rows[-1].append(f"{seconds:.0f} s; {min(float(ess[x].min()) for x in variables) / seconds:.0f}")
    print("Processor time; least effective draws a second")
    print_table(["Data", "sample_latent", "rp.sample", "Logistic-normal"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (subjects, narrow, real, speed)} | {
        "paper": lambda: real(1)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for name in parser.parse_args().studies:
        studies[name]()
