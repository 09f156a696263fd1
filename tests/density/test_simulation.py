import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, softmax

import pymc_rppi as rp
from pymc_rppi.density import envelopes
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import check_parameters
from tests.grids import exact_moments, random_model
from tests.support import MODEL_1, MODEL_2, SMALL, parameters, reference


@pytest.mark.parametrize("seed", range(12))
def test_moments_against_gauss_jacobi(seed):
    A, beta = random_model(seed)
    full = {"b": np.array([4.0, -6.0]), "beta_ref": seed - 6.5} if seed > 5 else {}
    u = rp.simulate(A, beta, 20_000, random_seed=seed, **full)
    mean, sd = exact_moments(A, beta, **full)
    assert np.all(np.abs(u.mean(axis=0) - mean) < 4 * sd / np.sqrt(len(u)))
    assert u.std(axis=0) == pytest.approx(sd, rel=0.08)
    assert u.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("name", ["models_1-4", "models_5-8", "interior", "positive_entries"])
def test_every_envelope_is_a_bound_with_the_right_mass(name):
    entry = reference("normalizer")[name]
    theta = check_parameters(*parameters(entry))
    found = [envelopes.dirichlet_envelope(theta), envelopes.box_envelope(theta, 5000)]
    for envelope in found + envelopes.product_envelopes(theta):
        ratio = np.exp(envelope.propose(200_000, np.random.default_rng(0))[1])
        assert ratio.max() <= 1 + 1e-9
        expected = np.exp(entry["log_normalizer"] - envelope.log_mass)
        assert ratio.mean() == pytest.approx(
            expected, abs=4 * np.sqrt(expected / len(ratio)) + 0.003 * expected
        )


def test_many_small_parts_are_generalised_gammas():
    rates, alpha = np.geomspace(1e4, 1e6, 14), np.linspace(0.1, 2, 14)
    u = rp.simulate(-np.diag(rates), alpha - 1, 3000, random_seed=0)
    assert stats.kstest(stats.gamma.cdf(u[:, :-1] ** 2 * rates, alpha / 2).ravel(), "uniform").pvalue > 0.001


def test_mcmc_says_so_and_is_right():
    rates, alpha, d = np.geomspace(2e4, 1e6, 9), np.full(9, 3.0), 9
    with pytest.warns(rp.RPPIWarning, match="MCMC"):  # only the Dirichlet envelope bounds beta_ref < 0
        u = rp.simulate(-np.diag(rates), alpha - 1, 1500, random_seed=0, beta_ref=-0.01)
    expected = np.exp(gammaln((alpha + 1) / 2) - gammaln(alpha / 2)) / np.sqrt(rates)
    assert u[:, :d].mean(axis=0) == pytest.approx(expected, rel=0.04)


def test_counts_have_their_totals_and_the_reference_share_of_zeros():
    totals = np.array([10, 2000, 10**6, 0])
    assert rp.simulate(*MODEL_1, 4, totals, 0).sum(axis=1).tolist() == totals.tolist()
    x = rp.simulate(*MODEL_2, 100_000, 2000, 0)
    expected = np.exp(reference("normalizer")["models_5-8"]["logp"][0])
    assert np.mean(x[:, -1] == 2000) == pytest.approx(expected, abs=0.004)


def test_seeds_repeat_and_tiny_parts_stay_positive():
    assert np.array_equal(rp.simulate(*SMALL, 9, random_seed=3), rp.simulate(*SMALL, 9, random_seed=3))
    assert not np.array_equal(rp.simulate(*SMALL, 9, random_seed=3), rp.simulate(*SMALL, 9, random_seed=4))
    assert (rp.simulate([[-50.0]], [-0.9999], 100, random_seed=0) > 0).all()
    assert rp.simulate(*SMALL, 0).shape == (0, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1,), "size"),
        ((2.5,), "size"),
        ((10**12,), "size"),
        ((2, [1, 2, 3]), "totals"),
        ((2, 0.5), "totals"),
        ((2, 5, "x"), "random_seed"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rp.InputError, match=message):
        rp.simulate(*SMALL, *arguments)


@pytest.mark.parametrize("d", [1, 2, 5, 14])
@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_is_attained_and_not_beaten(d, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(d, d)), rng.normal(size=d)
    A = A + A.T - 2 * np.eye(d)
    value, point = Tilt.of(A, 1, b).maximum()
    u = np.vstack([point, rng.dirichlet(np.full(d + 1, 0.15), 50_000)])[:, :-1]
    heights = np.einsum("ki,ij,kj->k", u, A, u) + u @ b
    assert (heights[0], point.sum()) == pytest.approx((value, 1))
    assert point.min() >= 0
    assert heights.max() <= value + 1e-9


def test_rows_with_their_own_exponents_weigh_two_modes():
    alpha = np.column_stack([np.linspace(1, 3, 3000), np.full(3000, 20.0)])
    far = draw_rows(np.array([[38.0]]), alpha, np.random.default_rng(0))[:, 0] > 0.4
    u = np.linspace(1e-4, 1 - 1e-4, 5000)
    weights = softmax(38 * u**2 + np.outer(alpha[:, 0] - 1, np.log(u)) + 19 * np.log1p(-u), axis=1)
    expected = weights[:, u > 0.4].sum(axis=1).reshape(3, -1).mean(axis=1)
    assert expected[0] + 0.2 < expected[2]
    assert far.reshape(3, -1).mean(axis=1) == pytest.approx(expected, abs=0.07)
