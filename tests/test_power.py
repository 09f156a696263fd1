"""The square-root tilt, against quadrature and automatic differentiation, and with every other option."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import pymc_rppi as rp
from pymc_rppi.answers.expected_shares import expected_shares
from pymc_rppi.cli import main
from pymc_rppi.density import envelopes
from pymc_rppi.density.gibbs import annealed_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import check_parameters
from pymc_rppi.integration.normalizer import row_logp
from tests import exact_posterior
from tests.benchmarks.study import attempt
from tests.support import fewer_nodes

pytestmark = pytest.mark.usefixtures("interpreted")
ROOT = {"power": 0.5}
QUIET = {"progressbar": False, "random_seed": 1, "cores": 1}
A, BETA = np.array([[-30.0, 6], [6, -10]]), np.array([-0.3, 0.5])
MODELS = [
    (A, BETA, 0.0),
    (np.array([[-80.0, -40], [-40, -5]]), np.array([-0.7, -0.2]), 0.0),
    (np.array([[4.0, -6], [-6, -20]]), np.array([-0.5, 0.0]), 3.0),
]
COUNTS = rp.simulate(A, BETA, 60, np.resize([10, 40, 100], 60), 0, **ROOT)


def on_a_grid(A, beta, beta_ref, size=700):
    """Compositions and the logs of their masses, by the trapezoid rule in the log-odds of two sticks."""
    knots = np.linspace(-5, 3, size)
    odds = 2.5 * np.sinh(knots) - 2
    taken, left = stats.logistic.logcdf(odds), stats.logistic.logsf(odds)
    log_u = np.stack(np.broadcast_arrays(taken[:, None], left[:, None] + taken, left[:, None] + left), -1)
    widths, roots = np.log(2.5 * np.cosh(knots) * np.diff(knots)[0]), np.exp(log_u[..., :2] / 2)
    logs = (
        ((roots @ A) * roots).sum(-1) + log_u @ (np.append(beta, beta_ref) + 1) + np.add.outer(widths, widths)
    )
    return np.exp(log_u).reshape(-1, 3), logs.ravel()


def exact_logp(counts, A, beta, beta_ref=0.0):
    u, logs = on_a_grid(A, beta, beta_ref, 200)
    coefficients = gammaln(counts.sum(axis=1) + 1) - gammaln(counts + 1).sum(axis=1)
    return coefficients + logsumexp(logs + counts @ np.log(u).T, axis=1) - logsumexp(logs)


def assert_marginals(draws, model):
    u, logs = on_a_grid(*model)
    for drawn, shares in zip(draws.T, u.T, strict=True):
        order = np.argsort(shares)
        weights = softmax(logs)[order]
        ranks = np.interp(drawn, shares[order], np.cumsum(weights) - weights / 2)
        assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("model", MODELS)
def test_the_integrals_against_quadrature(model):
    options, exact = {"beta_ref": model[2], **ROOT}, exact_logp(COUNTS, *model)
    found = rp.log_normalizer(*model[:2], **options).value
    assert found == pytest.approx(logsumexp(on_a_grid(*model)[1]), abs=0.003)
    assert rp.count_logp(COUNTS, *model[:2], **options) == pytest.approx(exact, abs=0.01)
    for far_modes in (False, True):
        alpha, rng = np.append(*model[1:]) + 1, np.random.default_rng(0)
        assert row_logp(COUNTS, model[0], alpha, rng, 0, far_modes, 0.5) == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("model", MODELS)
def test_every_way_of_drawing_has_the_exact_marginals(model):
    rng, theta = np.random.default_rng(0), check_parameters(*model[:2], None, model[2], 0.5)
    assert_marginals(rp.simulate(*model[:2], 4000, random_seed=0, beta_ref=model[2], **ROOT), model)
    assert_marginals(
        np.exp(annealed_draws(Tilt.of(model[0], 0.5), np.tile(theta.alpha, (4000, 1)), rng)), model
    )
    variable = rp.PPI.dist(*model[:2], beta_ref=model[2], size=4000, **ROOT)
    assert_marginals(pm.draw(variable, random_seed=0), model)
    every = [envelopes.dirichlet_envelope(theta), envelopes.box_envelope(theta, 1000)]
    for envelope in every + envelopes.product_envelopes(theta):
        log_ratio = envelope.propose(200_000, rng)[1]
        assert log_ratio.max() <= 1e-9
        mass = envelope.log_mass + logsumexp(log_ratio) - np.log(len(log_ratio))
        assert mass == pytest.approx(logsumexp(on_a_grid(*model)[1]), abs=0.05)


@pytest.mark.parametrize("d", [2, 5, 14])
def test_no_composition_is_above_the_maximum(d):
    rng = np.random.default_rng(d)
    for half in rng.normal(size=(5, d, d)):
        value, point = Tilt.of(half + half.T, 0.5).maximum()
        roots = np.sqrt([point, *rng.dirichlet(np.full(d + 1, 0.2), 20_000)])[:, :-1]
        heights = ((roots @ (half + half.T)) * roots).sum(axis=1)
        assert (point.sum(), heights[0], heights.max()) == pytest.approx((1, value, value))


@pytest.mark.parametrize("weighting", ["none", "windham"])
def test_the_estimate_solves_the_equations_of_automatic_differentiation(weighting):
    u = rp.simulate(3 * A, BETA, 500, random_seed=0, **ROOT)
    fit = rp.alr_sme(u, **ROOT) if weighting == "none" else rp.robust_alr_sme(u, 0.5, 2, **ROOT)
    y, matrix, alpha = pt.matrix(), pt.matrix(), pt.vector()
    log_u = pt.special.log_softmax(pt.concatenate([y, pt.zeros((len(u), 1))], axis=1), axis=1)
    roots = pt.exp(log_u[:, :2] / 2)
    tilt = ((roots @ matrix) * roots).sum(axis=1)
    score = pt.grad(tilt.sum() + (log_u @ alpha).sum(), y)
    loss = (score**2).sum(axis=1) / 2 + sum(pt.grad(score[:, k].sum(), y)[:, k] for k in range(2))
    for_A, for_alpha = pt.grad(fit.weights @ loss, [matrix, alpha])
    outputs = [for_A + for_A.T, for_alpha[:2], tilt]
    evaluate = pytensor.function([y, matrix, alpha], outputs, mode=pytensor.compile.Mode("py", None))
    *gradients, tilts = evaluate(np.log(u[:, :2] / u[:, 2:]), (1 + fit.c) * fit.A, np.append(fit.beta + 1, 1))
    assert np.abs(np.vstack(gradients)).max() < 1e-8
    assert fit.weights == pytest.approx(softmax(fit.c / (1 + fit.c) * tilts), rel=1e-6)


@pytest.mark.parametrize("weighting", ["windham", "fixed"])
def test_the_estimators_recover_the_parameters(weighting):
    u, truth = rp.simulate(4 * A, BETA, 5000, random_seed=1, **ROOT), np.r_[-120, -40, 24, BETA]
    spoiled = np.vstack([u, np.random.default_rng(1).dirichlet([20, 20, 10], 150)])
    robust = rp.robust_alr_sme(spoiled, weighting=weighting, **ROOT)
    with pytest.warns(rp.RPPIWarning, match="beta <= -1"):
        plain = rp.alr_sme(spoiled, **ROOT)
    misses = [
        ((table["estimate"] - truth) / table["se"]).abs().max()
        for table in (fit.summary() for fit in (rp.alr_sme(u, **ROOT), robust, plain))
    ]
    assert max(misses[:2]) < 3 < misses[2]
    assert robust.goodness_of_fit()["ks"].max() < 0.06
    assert robust.bootstrap(20, random_seed=0).draws.mean().to_numpy() == pytest.approx(truth, rel=0.2)


def test_the_nearest_admissible_values_have_no_far_mode():
    tables = np.random.default_rng(0).dirichlet([0.5] * 4 + [8], (20, 18))
    fits = [fit for u in tables if (fit := attempt(rp.alr_sme, u, **ROOT)).fault.startswith("it has a mode")]
    assert fits
    for fit in fits:
        before, after = (Tilt.of(A, 0.5).maximum()[0] for A in (fit.A, fit.nearest_admissible()[0]))
        assert after < max(Tilt.of(fit.A, 0.5).at(fit.data.proportions).max(), 0) + 3 < before


@pytest.mark.any_stack
@pytest.mark.slow
def test_the_latent_posterior_against_quadrature():
    tree = rp.sample_latent(COUNTS, draws=1500, chains=2, target_accept=0.95, **ROOT, **QUIET)
    assert max(exact_posterior.errors(tree, COUNTS, **ROOT)) < 0.15
    predicted = tree["posterior_predictive"]["counts"].mean(("chain", "draw", "sample_id"))
    assert predicted.values == pytest.approx(COUNTS.mean(axis=0), rel=0.1)


@pytest.mark.parametrize("nodes", ["none", "local", "shared"])
def test_the_likelihood_of_a_model(nodes):
    with pm.Model() as model:
        scale = pm.Normal("scale") if nodes != "none" else 1.0
        quadrature = None if nodes == "none" else rp.Quadrature(COUNTS, local=nodes == "local", **ROOT)
        exponents = scale * (BETA + 1) - 1
        x = rp.RPPIMultinomial("x", A, exponents, observed=COUNTS, quadrature=quadrature, **ROOT)
    [found] = model.compile_logp(x, sum=False)({"scale": 1.0} if quadrature else {})
    assert np.sqrt(np.mean((found - exact_logp(COUNTS, A, BETA)) ** 2)) < (0.06 if nodes == "local" else 0.01)


@pytest.mark.parametrize("free", [False, True])
def test_the_density_of_proportions(free):
    u = rp.simulate(A, BETA, 50, random_seed=0, **ROOT)
    with pm.Model() as model:
        x = rp.RPPI("x", A * (pm.Flat("scale") if free else 1), BETA, normalize=True, observed=u, **ROOT)
    [found], roots = model.compile_logp(x, sum=False)({"scale": 1.0} if free else {}), np.sqrt(u[:, :2])
    exact = ((roots @ A) * roots).sum(axis=1) + np.log(u[:, :2]) @ BETA - logsumexp(on_a_grid(*MODELS[0])[1])
    assert found == pytest.approx(exact, abs=0.01)


def test_initial_values_and_a_potential():
    fit = rp.alr_sme(rp.simulate(A, BETA, 2000, random_seed=0, **ROOT), **ROOT)
    with pm.Model() as model:
        matrix, beta = rp.default_priors(fit.data, kind="wide", **ROOT)
        loss = rp.ScoreMatching("loss", matrix, beta, fit.data, calibration="sandwich", **ROOT)
    values = {model[name]: value for name, value in rp.initvals(fit, model).items()}
    assert matrix.eval({model["A_entries"]: values[model["A_entries"]]}) == pytest.approx(fit.A)
    assert loss.eval(values) == pytest.approx(0, abs=1e-6)


def test_effects_and_predictions_against_quadrature():
    shifted = (BETA + 1) * [2, 1] - 1
    u = np.vstack([rp.simulate(A, beta, 4000, random_seed=1, **ROOT) for beta in (BETA, shifted)])
    data = pd.DataFrame(u, columns=list("abr")).assign(arm=np.repeat(["x", "y"], 4000))
    fit = rp.robust_alr_sme(data, formula="~ arm", **ROOT)
    means = np.array([softmax(logs) @ u for u, logs in (on_a_grid(A, beta, 0) for beta in (BETA, shifted))])
    folds, table = np.diff(np.log2(means[:, :2] / means[:, 2:]), axis=0)[0], rp.effects(fit)
    assert table["log2_fold"].to_numpy() == pytest.approx(folds, abs=0.1)
    assert rp.predict(fit, {"arm": ["x", "y"]})["share"].to_numpy() == pytest.approx(means.ravel(), rel=0.06)
    strength = 2 * A[0, 1] * np.sqrt(u[:, :2]).std(axis=0).prod()
    assert rp.interactions(fit)["strength"].item() == pytest.approx(strength, rel=0.3)


def test_shares_are_reweighted_to_other_parameters():
    scales, alpha = np.linspace(0.8, 1.3, 20), np.tile(np.append(BETA + 1, 1), (20, 1))
    found = expected_shares(scales[:, None, None] * A, alpha, 0.5, 40_000, np.random.default_rng(0))
    u, logs = on_a_grid(1.3 * A, BETA, 0)
    assert found[-1] == pytest.approx(softmax(logs) @ u, rel=0.02)


@pytest.mark.any_stack
@fewer_nodes()
@pytest.mark.slow
def test_the_command_saves_the_power(tmp_path):
    pd.DataFrame(COUNTS, columns=list("abr")).to_csv(tmp_path / "counts.csv", index=False)
    options = ["--power=0.5", "--draws=60", "--chains=2", "--seed=1", "--no-progress"]
    assert main(["compare", str(tmp_path / "counts.csv"), *options, "--out", str(tmp_path / "out")]) == 0
    result = rp.load(tmp_path / "out")
    assert {fit.power for fit in result.estimates.values()} == {0.5}
    assert [tree.attrs["power"] for tree in result.posteriors.values()] == [0.5] * 4
    assert result.choice["beta_ref"].tolist() == ["0.0", "free"]
    assert result.predictive().loc["latent", "elpd"] == pytest.approx(
        exact_logp(COUNTS, A, BETA).sum(), abs=8
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *(
            (lambda power=power: rp.alr_sme(COUNTS, power=power), "must be 1")
            for power in (2, "0.5", True, None)
        ),
        (lambda: rp.simulate(A, BETA, 1, power=0.25), "must be 1"),
        (lambda: rp.compare(COUNTS, power=0), "must be 1"),
        (lambda: rp.sample_latent(COUNTS, power=[0.5]), "must be 1"),
        (lambda: rp.clr_sme(COUNTS, **ROOT), "clr_sme is only"),
        (lambda: rp.sqrt_sme(COUNTS, **ROOT), "sqrt_sme is only"),
        (lambda: rp.alr_sme(COUNTS, count_correction=True, **ROOT), "count_correction is only"),
        (lambda: rp.alr_sme(COUNTS, model="ppi", **ROOT), "there is no b"),
        (lambda: rp.simulate(A, BETA, 1, b=[1, 0], **ROOT), "there is no b"),
        (lambda: rp.PPI.dist(A, BETA, b=[1, 0], **ROOT), "there is no b"),
        (lambda: rp.robust_alr_sme(COUNTS, start=rp.alr_sme(COUNTS), **ROOT), "same power"),
        (lambda: rp.sample_latent(COUNTS, rp.alr_sme(COUNTS), **ROOT), "same power"),
        (lambda: rp.sample_score_matching(rp.alr_sme(COUNTS), **ROOT), "same power"),
        (lambda: rp.initvals(rp.alr_sme(COUNTS), rp.latent_model(COUNTS, **ROOT)), "same power"),
        (lambda: rp.RPPIMultinomial.dist(A, BETA, 9, rp.Quadrature(COUNTS, 256), **ROOT), "same power"),
        (lambda: rp.RPPI.dist(A, BETA, rp.Quadrature(COUNTS, 256), **ROOT), "same power"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(rp.InputError, match=message):
        call()


def test_a_prior_for_the_other_power_is_refused():
    with pm.Model(), pytest.raises(rp.InputError, match="scaled A for power=1"):
        rp.RPPIMultinomial("x", *rp.default_priors(COUNTS), observed=COUNTS, **ROOT)
