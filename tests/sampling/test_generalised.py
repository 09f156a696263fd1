import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc_rppi.sampling.generalised_regression import refuse_sampler_output
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.bayes.priors.wide import WidePosterior, WidePrior
from pymc_rppi.bayes.score_matching import add_likelihood
from pymc_rppi.comparison.tables import parameter_draws
from pymc_rppi.estimators.uncertainty.calibration import score_likelihood
from pymc_rppi.estimators.uncertainty.likelihood import ScoreLikelihood
from pymc_rppi.sampling import generalised
from pymc_rppi.sampling.sampler import run_nutpie
from pymc_rppi.sampling.settings import Settings
from tests.benchmarks.coverage import interval
from tests.benchmarks.study import attempt
from tests.support import SMALL

pytestmark = pytest.mark.usefixtures("interpreted")
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.mark.parametrize("n", [300, 200_000])
def test_the_posterior_keeps_the_estimators_calibration(n):
    fit = rp.robust_alr_sme(rp.simulate(*SMALL, n, random_seed=0), 0.5, 1, start=SMALL)
    tree = rp.sample_score_matching(fit, calibration="sandwich", chains=2, **QUIET)
    draws, expected = parameter_draws(tree).reshape(-1, 5), fit.summary()
    assert np.all(np.abs(draws.mean(axis=0) - expected["estimate"]) < 0.15 * expected["se"])
    assert draws.std(axis=0) == pytest.approx(expected["se"].to_numpy(), rel=0.1)
    assert set(tree.children) == {"posterior", "sample_stats", "log_prior", "observed_data"}


def test_the_bound_on_beta_gives_a_truncated_normal():
    covariance = np.array([[400.0, -1.6], [-1.6, 0.01]])
    prior = WidePrior(np.array([1e3]), np.array([1e3]))
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    target = WidePosterior(prior, ScoreLikelihood(np.array([-50, -0.05]), root, np.zeros(2), ""))
    mode, root = target.laplace()
    x = run_nutpie(
        target, mode + np.arange(1, 5)[:, None] / 4, root, Settings(draws=2000, cores=1, progressbar=False), 0
    ).z
    a, alpha = prior.natural(target.points(x)).reshape(-1, 2).T
    expected = stats.truncnorm(0.5, np.inf, -0.05, 0.1)
    assert (alpha.mean(), alpha.std()) == pytest.approx((expected.mean(), expected.std()), rel=0.06)
    assert a.mean() == pytest.approx(-50 - 160 * (expected.mean() + 0.05), abs=1)


def test_the_samplers_density_is_that_of_the_pymc_model():
    """With a prior narrow enough to matter. The Jacobian and the gradient are by differences."""
    rng, prior = np.random.default_rng(0), WidePrior(np.full(3, 0.01), np.array([1.0, 2.0]), 3.0)
    likelihood = ScoreLikelihood(
        rng.normal(size=6), rng.normal(size=(6, 6)), np.array([1, 2, 0, 3, 0, 1.0]), ""
    )
    target, steps = WidePosterior(prior, likelihood), 1e-6 * np.eye(6)
    with pm.Model() as model:
        add_likelihood(
            "loss", likelihood, pm.Flat("A", shape=(2, 2)), pm.Flat("beta", shape=2), pm.Flat("beta_ref")
        )
    logp, gaps = model.compile_logp(), []
    for x in rng.normal(0, 0.5, (4, 6)):
        z, (value, grad) = target.points(x), target(x)
        A, beta = prior.matrices(z)
        expected = logp({"A": A, "beta": beta, "beta_ref": prior.variables(z)["beta_ref"]}) + z[3:].sum()
        expected += sum(np.sum(term) for term in prior.log_densities(z).values())
        expected += np.linalg.slogdet(target.points(x + steps) - target.points(x - steps))[1]
        gaps.append(value - expected)
        assert grad == pytest.approx([(target(x + h)[0] - target(x - h)[0]) / 2e-6 for h in steps], abs=1e-5)
    assert np.ptp(gaps) < 1e-6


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


def test_pymcs_sampler_reports_the_same_density():
    fit = rp.alr_sme(rp.simulate([[-3.0]], [0.5], 500, random_seed=0, beta_ref=1), beta_ref="free")
    options = {"nuts_sampler": "pymc", "chains": 1, "cores": 1, "draws": 10, "tune": 10, "max_treedepth": 3}
    tree = attempt(rp.sample_score_matching, fit, calibration="sandwich", **options, **QUIET)
    draws = np.column_stack([tree["posterior"][name].values.ravel() for name in ("A", "beta", "beta_ref")])
    expected = stats.multivariate_normal(fit.summary()["estimate"], fit.covariance).logpdf(draws)
    expected += sum(term.values.ravel() for term in tree["log_prior"].values()) + np.log1p(draws[:, 1:]).sum(
        axis=1
    )
    assert np.ptp(tree["sample_stats"]["lp"].values.ravel() - expected) < 1e-6 < np.ptp(expected)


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
    settings = Settings.from_arguments(False, given | {"draws": 10})
    with pytest.raises(rp.InputError, match=f"runs no sampler, so {name} cannot"):
        refuse_sampler_output(settings)
    fit = rp.alr_sme(with_covariate(), formula="~ age")  # compare has such settings, for its latent fits
    assert "coef" in generalised.score_matching_posterior(fit, "sandwich", settings, 1)["posterior"]


def test_a_samplers_settings_leave_independent_draws_as_they_are():
    fit = rp.alr_sme(with_covariate(), formula="~ age")
    given = {"tune": 5, "cores": 1, "target_accept": 0.99, "nuts_sampler": "pymc", "callback": None}
    found = rp.sample_score_matching(fit, draws=10, discard_tuned_samples=True, **given, **QUIET)
    assert found.equals(rp.sample_score_matching(fit, draws=10, **QUIET))
