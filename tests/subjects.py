"""Simulated subjects, each with its own exponents, and a model of them that PyMC can fit without nodes."""

import numpy as np
import pymc as pm

import pymc_rppi as rp

SUBJECTS, EACH, ALPHA, SD = 10, 8, np.array([2.0, 0.7, 5.0]), 0.5


def model_of(counts, likelihood):
    subject = np.repeat(np.arange(SUBJECTS), EACH)
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 1.5, shape=len(ALPHA)), pm.HalfNormal("sd", 1)
        own = sd * pm.Normal("own", shape=(SUBJECTS, len(ALPHA)))
        likelihood(pm.math.exp(mean + own[subject]), counts)
    return model


def against_the_dirichlet_multinomial(seed=0, **options):
    """The largest errors of a mean, in sds, and of an sd, under `rp.sample` with ``A = 0``; and its result."""
    rng = np.random.default_rng(seed)
    alpha = (ALPHA * np.exp(SD * rng.standard_normal((SUBJECTS, len(ALPHA))))).repeat(EACH, axis=0)
    counts = rng.multinomial(500, [rng.dirichlet(row) for row in alpha])

    def ours(a, x):
        rp.RPPIMultinomial("x", np.zeros((2, 2)), a[:, :-1] - 1, beta_ref=a[:, -1] - 1, observed=x)

    def theirs(a, x):
        pm.DirichletMultinomial("x", 500, a, observed=x)

    tree = rp.sample(model=model_of(counts, ours), **options)
    exact = pm.sample(model=model_of(counts, theirs), **options | {"draws": 4 * options["draws"]})
    found, expected = draws_of(tree), draws_of(exact)
    shifts = (found.mean(axis=0) - expected.mean(axis=0)) / expected.std(axis=0)
    return np.abs(shifts).max(), np.abs(found.std(axis=0) / expected.std(axis=0) - 1).max(), tree


def draws_of(tree):
    values = [tree["posterior"][name].values for name in ("mean", "sd", "own")]
    return np.hstack([value.reshape(value.shape[0] * value.shape[1], -1) for value in values])
