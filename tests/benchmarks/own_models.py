"""Models that a user wrote: ``python -m tests.benchmarks.own_models STUDY ...``.

subjects  rp.sample with an intercept for each subject, against two models that need no nodes.
narrow    Plain pm.sample on ten tables with little dispersion, judged by the exact likelihood.
real      The error of the nodes under plain pm.sample and under rp.sample, on published tables.
paper     The same on Dataset2 alone.
"""

import argparse
import time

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


if __name__ == "__main__":
    studies = {study.__name__: study for study in (subjects, narrow, real)} | {"paper": lambda: real(1)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for name in parser.parse_args().studies:
        studies[name]()
