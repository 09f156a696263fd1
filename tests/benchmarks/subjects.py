"""Simulated subjects, each with its own exponents, and models of them that PyMC can fit without nodes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_rppi as rp
from pymc_rppi.density.batches import draw_rows
from tests.exact_posterior import stick_grid

SUBJECTS, EACH, ALPHA, SD = 10, 8, np.array([2.0, 0.7, 5.0]), 0.5
SUBJECT = np.repeat(np.arange(SUBJECTS), EACH)


def exponents(mean):
    """With an intercept for each subject and part, and an estimated sd."""
    own = pm.HalfNormal("sd", 1) * pm.Normal("own", shape=(SUBJECTS, *mean.type.shape))
    return pm.math.exp(mean + own)


def against_the_dirichlet_multinomial(seed=0, **options):
    """The result of `compared`, with ``A = 0``."""
    rng = np.random.default_rng(seed)
    alpha = (ALPHA * np.exp(SD * rng.standard_normal((SUBJECTS, len(ALPHA)))))[SUBJECT]
    counts = rng.multinomial(500, [rng.dirichlet(row) for row in alpha])
    with pm.Model() as ours:
        a = exponents(pm.Normal("mean", 0, 1.5, shape=3))[SUBJECT]
        rp.RPPIMultinomial("x", np.zeros((2, 2)), a[:, :-1] - 1, beta_ref=a[:, -1] - 1, observed=counts)
    with pm.Model() as theirs:
        a = exponents(pm.Normal("mean", 0, 1.5, shape=3))[SUBJECT]
        pm.DirichletMultinomial("x", 500, a, observed=counts)
    return compared(ours, theirs, options)


def against_quadrature(seed=0, **options):
    """The result of `compared`, with a free `A`."""
    rng = np.random.default_rng(seed)
    alpha = np.column_stack([ALPHA[:2] * np.exp(SD * rng.standard_normal((SUBJECTS, 2))), np.ones(SUBJECTS)])
    counts = rng.multinomial(100, draw_rows(np.array([[-60.0, 5], [5, -30]]), alpha[SUBJECT], rng))
    with pm.Model() as ours:
        A, beta = rp.default_priors(counts, kind="pairwise")
        rp.RPPIMultinomial("x", A, exponents(pt.log1p(beta))[SUBJECT] - 1, observed=counts)
    log_u, log_weights = stick_grid()
    u, chances = np.exp(log_u[:, :2]), np.exp(counts @ log_u.T).reshape(SUBJECTS, EACH, -1)
    with pm.Model() as theirs:
        A, beta = rp.default_priors(counts, kind="pairwise")
        logs = exponents(pt.log1p(beta)) @ log_u[:, :2].T + ((u @ A) * u).sum(axis=1)
        weights = pt.special.softmax(logs + log_u[:, 2] + log_weights, axis=1)
        pm.Potential("x", pt.log((weights[:, None] * chances).sum(axis=2)).sum())
    return compared(ours, theirs, options)


def compared(ours, theirs, options):
    """The largest errors of a mean, in sds, and of an sd, under `rp.sample`; and its result."""
    tree = rp.sample(model=ours, **options)
    exact = pm.sample(model=theirs, **options | {"draws": 4 * options["draws"]})
    found, expected = draws_of(tree, ours), draws_of(exact, ours)
    shifts = (found.mean(axis=0) - expected.mean(axis=0)) / expected.std(axis=0)
    return np.abs(shifts).max(), np.abs(found.std(axis=0) / expected.std(axis=0) - 1).max(), tree


def draws_of(tree, model):
    values = [tree["posterior"][rv.name].values for rv in model.free_RVs]
    return np.hstack([value.reshape(value.shape[0] * value.shape[1], -1) for value in values])
