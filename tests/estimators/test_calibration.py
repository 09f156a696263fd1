"""The Gaussian generalised likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_rppi as rp
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.uncertainty import calibration
from pymc_rppi.estimators.uncertainty.calibration import score_likelihood
from pymc_rppi.estimators.uncertainty.likelihood import ScoreLikelihood, best_bends, straightened
from tests import oracle
from tests.benchmarks.coverage import interval
from tests.benchmarks.study import attempt
from tests.support import MODEL_1

MODEL = np.array([[-300.0, 40], [40, -30]]), np.array([-0.4, 0.5])


def precision(*arguments):
    root = score_likelihood(*arguments).root
    return root.T @ root


def test_a_rate_multiplies_the_summed_loss(interior):
    W, _ = oracle.moments(*oracle.terms(interior.proportions), np.ones(300))
    assert_allclose(precision(rp.alr_sme(interior), 0.3), 0.3 * W, rtol=1e-7)


def test_lyddons_rate_is_the_published_formula(interior):
    fit = rp.alr_sme(interior)
    R, d = oracle.terms(interior.proportions)
    J = oracle.moments(R, d, np.full(300, 1 / 300))[0]
    gradients = np.einsum("nqj,nrj,r->nq", R, R, oracle.pack(fit.A, fit.beta)) - d
    rate = np.trace(J @ np.linalg.solve(np.cov(gradients.T), J)) / np.trace(J)
    assert_allclose(precision(fit, "lyddon"), rate * 300 * J, rtol=1e-6)


def test_the_sandwich_likelihood_has_the_fits_centre_and_covariance(interior):
    fit = rp.robust_alr_sme(interior, 0.5, 2)
    assert_array_equal(score_likelihood(fit, "sandwich").center, oracle.pack(fit.A, fit.beta))
    assert_allclose(np.linalg.inv(precision(fit, "sandwich")), fit.covariance, rtol=1e-6)


def test_the_bootstrap_alone_gives_the_estimators_sampling_distribution(monkeypatch):
    """The sandwich is a floor, and is made tiny here so that it cannot hide the bootstrap's own spread."""
    monkeypatch.setattr(calibration, "MOST_SIMULATED", 500)
    samples = rp.simulate(*MODEL, 2000 * 201, random_seed=1).reshape(201, 2000, 3)
    estimates = np.array([oracle.pack(*oracle.alr_sme(u)) for u in samples[1:]])
    fit = rp.alr_sme(samples[0])
    monkeypatch.setitem(vars(solved_of(fit)), "covariance", 1e-6 * solved_of(fit).covariance)
    found = score_likelihood(fit)
    lower, upper = interval(found, 2)
    # Each sd is from 200 or 250 draws, so their ratio has an error of 7%, and a correlation one of 0.09.
    assert_allclose((upper - lower) / 2 / 1.96, estimates.std(axis=0), rtol=0.25)
    covariance = np.linalg.inv(found.root.T @ found.root)
    assert_allclose(covariance / np.outer(found.sd, found.sd), np.corrcoef(estimates.T), atol=0.25)


def test_the_sandwich_widens_it_where_the_data_vary_more_than_the_model(monkeypatch):
    fit = rp.alr_sme(rp.simulate(*MODEL, 1000, random_seed=1))
    monkeypatch.setitem(vars(solved_of(fit)), "covariance", 9 * solved_of(fit).covariance)
    lower, upper = interval(score_likelihood(fit), 2)
    assert_allclose((upper - lower)[3:] / 2 / 1.96, fit.summary()["se"][3:], rtol=0.15)


def test_the_bias_of_small_counts_is_corrected():
    fit = rp.alr_sme(rp.simulate([[-1000.0]], [0.0], 2000, 600, random_seed=1))
    truth, found = np.array([-1000, 1]), score_likelihood(fit)
    before, after = oracle.pack(fit.A, fit.beta), straightened(found.center, found.bend)
    assert abs(before[0] - truth[0]) > 4 * fit.summary()["se"].iloc[0]
    assert (abs(after - truth) < 0.6 * abs(before - truth)).all()
    lower, upper = interval(found, 1)
    assert ((lower < [-1000, 0]) & (upper > [-1000, 0])).all()


def test_the_scale_bends_for_draws_that_are_skewed_like_a_logarithm():
    normal = np.random.default_rng(1).standard_normal(4000)
    draws = np.column_stack([normal, -np.exp(0.7 * normal)])
    straight, skewed = best_bends(draws) * draws.std(axis=0)
    assert straight <= 0.25
    assert skewed == pytest.approx(4)


def test_the_demos_intervals_hold_the_true_diagonal_and_stay_below_zero():
    lower, upper = interval(score_likelihood(rp.robust_alr_sme(rp.example_data(), 0.5)), 4)[:, :4]
    assert ((lower < MODEL_1[0].diagonal()) & (MODEL_1[0].diagonal() < upper) & (upper < 0)).all()


def test_outliers_barely_move_the_robust_intervals():
    clean = rp.simulate(*MODEL_1, 95, 2000, 0)
    before, after = (
        interval(attempt(score_likelihood, attempt(rp.robust_alr_sme, counts, 0.7, 2)), 4)
        for counts in (clean, np.vstack([clean, [[800, 800, 0, 0, 400]] * 5]))
    )
    assert (abs(after - before)[:, -4:] < 0.15 * np.ptp(before, axis=0)[-4:]).all()
    assert_allclose(np.log(np.ptp(after, axis=0) / np.ptp(before, axis=0)), 0, atol=0.5)


def test_shrinkage_does_not_narrow_the_intervals_of_interactions():
    u = rp.simulate(-300 * np.eye(3), np.zeros(3), 100, random_seed=2)
    fit = rp.robust_alr_sme(u, weighting="fixed")
    assert fit.shrinkage >= 1
    assert (score_likelihood(fit).sd[3:6] > 2 * fit.summary()["se"][3:6]).all()
    with pytest.warns(rp.RPPIWarning, match="shrinks the interactions"):
        score_likelihood(fit, "sandwich")


def test_integrating_out_a_parameter_leaves_the_covariance_of_the_rest():
    root = np.random.default_rng(1).normal(size=(4, 4))
    rest = ScoreLikelihood(np.zeros(4), root, np.zeros(4), "").without([3]).root
    assert_allclose(np.linalg.inv(rest.T @ rest), np.linalg.inv(root.T @ root)[:3, :3])


def test_the_default_repeats_and_a_seed_changes_it(interior):
    fit = rp.alr_sme(interior)
    assert_array_equal(precision(fit), precision(fit))
    assert not np.allclose(precision(fit), precision(fit, "bootstrap", 1))


@pytest.mark.parametrize("name", ["bootstrap", "sandwich", "lyddon", 1])
def test_parameters_that_are_not_identified_are_left_to_the_prior(name):
    counts = rp.simulate(*MODEL_1, 200, 2000, random_seed=1)
    counts[::2, 0] = counts[1::2, 1] = 0
    root = attempt(score_likelihood, attempt(rp.alr_sme, counts), name).root
    assert np.flatnonzero(~root.any(axis=0)).tolist() == [4]
    assert np.isfinite(root).all()


def test_the_papers_data_work_unweighted(datasets):
    with pytest.warns(rp.RPPIWarning, match="nearest admissible"):
        first = score_likelihood(rp.alr_sme(datasets["dataset1"]))
    for likelihood in (first, score_likelihood(rp.alr_sme(datasets["dataset2"]))):
        assert np.linalg.matrix_rank(likelihood.root / np.linalg.norm(likelihood.root, axis=0)) == 14


def test_a_singular_sandwich_is_refused(interior):
    with pytest.raises(rp.InputError, match="singular"):
        score_likelihood(attempt(rp.alr_sme, interior.take(slice(9))), "sandwich")


def test_no_narrower_calibration_stands_in_for_the_bootstrap(interior, monkeypatch):
    monkeypatch.setattr(calibration, "replicate", lambda _, theta, *__, **___: np.empty((0, len(theta))))
    with pytest.raises(rp.ConvergenceError, match=r"Only 0 of .*calibration='sandwich'"):
        score_likelihood(rp.alr_sme(interior))
    monkeypatch.setattr(calibration, "POSTERIOR_PARTS", 3)
    with pytest.raises(rp.InputError, match="at most 3 parts"):
        score_likelihood(rp.alr_sme(interior))


@pytest.mark.parametrize("bad", ["jackknife", 0, -1.0, np.inf, None, True])
def test_bad_calibrations_are_refused(interior, bad):
    with pytest.raises(rp.InputError, match="calibration"):
        score_likelihood(rp.alr_sme(interior), bad)


def test_other_estimators_are_refused(interior):
    for fit in (
        rp.clr_sme(interior),
        rp.alr_sme(interior, model="ppi"),
        rp.alr_sme(interior, beta=[0, 0, 0]),
    ):
        with pytest.raises(rp.InputError, match="RPPI model"):
            score_likelihood(fit)
