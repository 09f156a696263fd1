import numpy as np
import pytest

from pymc_rppi.density.batches import draw_rows
from pymc_rppi.density.gibbs import annealed_draws, population_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Parameters
from tests.grids import exact_moments, random_model


def assert_moments(u, exact):
    mean, sd = exact
    assert np.abs((u.mean(axis=0) - mean) / sd).max() < 0.07
    assert u.std(axis=0) == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_gibbs_draws_against_quadrature(seed):
    (A, beta), rng = random_model(seed), np.random.default_rng(seed)
    b, beta_ref = rng.normal(0, 2, 2), rng.uniform(-0.7, 2)
    theta, exact = Parameters(A, b, np.append(beta, beta_ref) + 1), exact_moments(A, beta, b, beta_ref)
    assert_moments(population_draws(theta, 8000, rng), exact)
    assert_moments(np.exp(annealed_draws(Tilt.of(A, 1, b), np.tile(theta.alpha, (4000, 1)), rng)), exact)


@pytest.mark.parametrize("jitter", [0, 1e-9])
def test_each_row_has_its_own_exponents(jitter):
    """With jitter every row is distinct, and gets a chain in place of an envelope."""
    (A, _), rng = random_model(1), np.random.default_rng(0)
    alpha = np.tile([[0.2, 2.0, 1.0], [3.0, 0.5, 2.0]], (4000, 1))
    u = draw_rows(A, alpha + jitter * rng.random(alpha.shape), rng)
    for k in range(2):
        assert_moments(u[k::2], exact_moments(A, alpha[k, :2] - 1, beta_ref=alpha[k, 2] - 1))


def test_a_part_that_fills_a_sample_has_a_share_that_a_multinomial_takes():
    rng = np.random.default_rng(0)
    alpha = np.column_stack([rng.uniform(0.01, 0.05, (2000, 2)), np.ones(2000)])
    u = draw_rows(np.array([[-1.0, -100], [-100, -20]]), alpha, rng)
    assert u.min() > 0
    assert u.max() == 1
    assert np.all(rng.multinomial(10, u).sum(axis=1) == 10)
