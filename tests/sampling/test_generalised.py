import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.answers.scalars import PARAMETERS, draws_table
from pymc_rppi.estimators.uncertainty.calibration import score_likelihood
from pymc_rppi.estimators.uncertainty.likelihood import ScoreLikelihood
from pymc_rppi.sampling import generalised
from pymc_rppi.sampling.generalised_draws import posterior_draws
from tests.benchmarks.coverage import interval
from tests.support import SMALL

pytestmark = pytest.mark.usefixtures("interpreted")
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.mark.parametrize("n", [300, 200_000])
def test_the_posterior_keeps_the_estimators_calibration(n):
    fit = rp.robust_alr_sme(rp.simulate(*SMALL, n, random_seed=0), 0.5, 1, start=SMALL)
    tree = rp.sample_score_matching(fit, calibration="sandwich", chains=2, **QUIET)
    draws, expected = draws_table(tree, PARAMETERS).to_numpy(), fit.summary()
    assert np.all(np.abs(draws.mean(axis=0) - expected["estimate"]) < 0.15 * expected["se"])
    assert draws.std(axis=0) == pytest.approx(expected["se"].to_numpy(), rel=0.1)
    assert "log_likelihood" not in tree


def test_the_bound_on_beta_gives_a_truncated_normal():
    covariance = np.array([[400.0, -1.6], [-1.6, 0.01]])
    likelihood = ScoreLikelihood(
        np.array([-50, -0.05]), np.linalg.inv(np.linalg.cholesky(covariance)), np.zeros(2), ""
    )
    a, alpha = posterior_draws(likelihood, np.full(2, 1e5), slice(1, 2), 8000, np.random.default_rng(0)).T
    expected = stats.truncnorm(0.5, np.inf, -0.05, 0.1)
    assert (alpha.mean(), alpha.std()) == pytest.approx((expected.mean(), expected.std()), rel=0.06)
    assert a.mean() == pytest.approx(-50 - 160 * (expected.mean() + 0.05), abs=1)


def test_the_posterior_has_the_intervals_of_the_seeded_bootstrap():
    u = rp.simulate([[-3.0]], [0.5], 500, random_seed=0, beta_ref=1)
    settings = {"c": 0.7, "weighting": "fixed", "beta_ref": "free"}
    tree = rp.sample_score_matching(u, chains=2, **settings, **QUIET)
    lower, upper = interval(score_likelihood(rp.robust_alr_sme(u, **settings), "bootstrap", 1), 2)
    draws = np.column_stack([tree["posterior"][name].values.ravel() for name in ("A", "beta", "beta_ref")])
    # From 300 effective draws, such a quantile has an error of 0.04 of the interval's width.
    assert (abs(np.quantile(draws, [0.025, 0.975], axis=0) - [lower, upper]) < 0.13 * (upper - lower)).all()
    assert [tree.attrs[name] for name in ("method", "weighting", "beta_ref")] == [
        "robust_alr_sme",
        "fixed",
        "free",
    ]


def test_the_seed_reaches_the_bootstrap(monkeypatch):
    seeds = []
    monkeypatch.setattr(
        generalised,
        "score_likelihood",
        lambda fit, _, seed: seeds.append(seed) or score_likelihood(fit, "sandwich"),
    )
    rp.sample_score_matching(
        rp.simulate(*SMALL, 300, random_seed=0), random_seed=7, chains=2, progressbar=False
    )
    assert seeds == [7]


def with_covariate():
    counts = pd.DataFrame(rp.simulate(*SMALL, 80, 2000, 0), columns=["a", "b", "rest"])
    return rp.Compositions(counts, metadata=pd.DataFrame({"age": np.arange(80.0) % 40}))


@pytest.mark.parametrize(
    ("given", "name"),
    [({"discard_tuned_samples": False}, "discard_tuned_samples=False"), ({"callback": print}, "callback")],
)
def test_independent_draws_cannot_give_what_a_sampler_would(given, name):
    with pytest.raises(rp.InputError, match=f"runs no sampler.*{name}"):
        rp.sample_score_matching(with_covariate(), **given)


@pytest.mark.parametrize("by_part", [False, True])
def test_a_users_prior_on_the_coefficients_meets_the_estimates_gaussian(by_part):
    fit = rp.alr_sme(with_covariate(), formula="~ age")
    with pm.Model(coords={"term": fit.design.terms, "part": fit.parts[:-1]}) as model:
        coef = pm.Flat("coef", dims=("part", "term") if by_part else ("term", "part"))
        A, beta = pm.Flat("A", shape=(2, 2)), pm.Flat("beta", shape=2)
        rp.ScoreMatching("loss", A, beta, fit, coef=coef)
    logp, table = model.compile_logp(), fit.summary()
    kept = np.arange(len(table))[~table.index.str.contains("_ref")]
    gaussian = stats.multivariate_normal(table["estimate"].iloc[kept], fit.covariance[np.ix_(kept, kept)])
    step = table["se"].to_numpy()[kept[-2:]] * [1, -2]
    heights = [
        logp({"A": fit.A, "beta": fit.beta, "coef": x.T if by_part else x})
        for x in (fit.coef, fit.coef + step)
    ]
    expected = gaussian.logpdf(gaussian.mean + np.r_[np.zeros(5), step]) - gaussian.logpdf(gaussian.mean)
    assert heights[1] - heights[0] == pytest.approx(expected, rel=0.3)


def test_a_samplers_settings_leave_independent_draws_as_they_are():
    fit = rp.alr_sme(with_covariate(), formula="~ age")
    given = {"tune": 5, "cores": 1, "target_accept": 0.99, "nuts_sampler": "pymc", "callback": None}
    found = rp.sample_score_matching(fit, draws=10, discard_tuned_samples=True, **given, **QUIET)
    assert found.equals(rp.sample_score_matching(fit, draws=10, **QUIET))


def test_with_a_formula_shrinkage_does_not_pass_for_knowledge():
    covered = []
    for seed in range(20):
        counts = pd.DataFrame(
            rp.simulate([[-900, 40], [40, -30]], [-0.4, 0.5], 120, 1000, seed), columns=[*"abr"]
        )
        with rp.errors.quietly():
            fit = rp.robust_alr_sme(counts.assign(g=["x", "y"] * 60), formula="~ g")
            draws = rp.sample_score_matching(fit, draws=100, **QUIET)["posterior"]["A"].values[..., 0, 1]
        covered.append(0.025 < np.mean(draws > 40) < 0.975)
    assert np.mean(covered) >= 0.8
