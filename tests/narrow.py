"""Simulated tables of two groups with little dispersion, on which nodes can give a likelihood false modes."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import minimize

import pymc_rppi as rp
from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.mode import best_mode
from pymc_rppi.bayes.latent.starts import estimates_for, starting_points
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.sampling.latent_state import LatentState
from tests.grids import exact_deep_count_logp

A, ALPHA, EFFECT = np.diag([-600.0, -300.0]), np.array([20.0, 25.0]), np.array([0.4, -0.2])


def two_groups(A, alpha, effect, each, seed):
    """Samples of 3000 counts, and the true exponents of each group."""
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], each)
    alphas = np.column_stack([alpha * np.exp(np.outer([-0.5, 0.5], effect)), np.ones(2)])
    counts = pd.DataFrame(rng.multinomial(3000, draw_rows(A, alphas[group], rng))).add_prefix("part")
    return rp.Compositions(counts, metadata=pd.DataFrame({"group": np.array(["a", "b"])[group]})), alphas


def three_parts(seed):
    return two_groups(A, ALPHA, EFFECT, 40, seed)


def nine_parts(seed):
    alpha, shares = np.linspace(8, 30, 8), np.linspace(0.04, 0.1, 8)
    return two_groups(-np.diag(alpha / 2 / shares**2), alpha, 0.3 * (-1.0) ** np.arange(8), 45, seed)[0]


def exact_log_likelihood(data, A, alphas):
    groups = np.split(data.counts, 2)
    return sum(exact_deep_count_logp(x, A, alpha).sum() for x, alpha in zip(groups, alphas, strict=True))


def quick_density(data, model, rng):
    """The latent posterior on the nodes of its first pilot run."""
    mode, root, _ = best_mode(
        model, starting_points(model, estimates_for("score_matching", data, model), rng), rng
    )
    return LatentState.at_mode(data, mode, root, rng).density


def shortfalls(seed, starts=6):
    """How far below the truth, by quadrature, lies each optimum of the latent fit from the prior's centre.

    All starts but the first are moved by up to 1 in each coordinate, as ``pm.sample`` moves them.
    """
    (data, alphas), rng = three_parts(seed), np.random.default_rng(seed)
    model = latent_terms(data, False, 0.0, "~ group", "pairwise")
    density = quick_density(data, model, np.random.default_rng(0))

    def loss(z):
        value, gradient = density.value_and_gradient(z)
        return -value, -gradient

    centre, found = model.terms.location, []
    for k in range(starts):
        start = centre + bool(k) * rng.uniform(-1, 1, len(centre))
        z = minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-12}).x
        found.append(exact_log_likelihood(data, A, alphas) - exact_log_likelihood(data, *model.point(z)))
    return np.array(found)


def by_plain_sampling(seed, **options):
    """Each chain's mean effect under ``pm.sample``, and how far below the truth the worst chain lies."""
    data, alphas = three_parts(seed)
    posterior = pm.sample(model=rp.latent_model(data, beta_ref=0, formula="~ group"), **options)["posterior"]
    matrices, beta, coef, coef_ref = (posterior[name].values for name in ("A", "beta", "coef", "coef_ref"))

    def height(at):
        factors = np.exp(np.outer([-0.5, 0.5], np.append(coef[at], coef_ref[at])))
        return exact_log_likelihood(data, matrices[at], np.append(beta[at] + 1, 1) * factors)

    some = np.linspace(0, beta.shape[1] - 1, 8).astype(int)
    heights = [np.mean([height((chain, draw)) for draw in some]) for chain in range(len(beta))]
    return coef.mean(axis=(1, 2)), exact_log_likelihood(data, A, alphas) - min(heights)
