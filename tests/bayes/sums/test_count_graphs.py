"""RPPIMultinomial with free parameters: batches, mixtures, covariates, outliers and the check."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.bayes.sums.integrator_op import LogProbabilities
from pymc_rppi.integration.shared_nodes import SharedNodes
from tests.grids import exact_count_logp
from tests.support import SMALL, fewer_nodes
from tests.support import SMALL_COUNTS as X

pytestmark = pytest.mark.usefixtures("interpreted")
A, BETA = SMALL
BETAS = np.array([BETA, BETA + 0.3])
DOSE = np.linspace(-1, 1, len(X))
DOSED = np.array([rp.simulate(A, (BETA + 1) * np.exp(0.6 * x) - 1, 1, 200, k)[0] for k, x in enumerate(DOSE)])


def trace_of(**draws):
    variables = {
        name: (("chain", "draw", *(f"{name}_{k}" for k in range(values.ndim - 1))), values[None])
        for name, values in draws.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def uses_local_nodes(model):
    ops = [node.owner.op for node in ancestors([model.logp()]) if node.owner]
    return any(isinstance(op, LogProbabilities) and not isinstance(op.source, SharedNodes) for op in ops)


@pytest.mark.parametrize("shape", [(2, 2), (None, 2)])
def test_the_value_broadcasts_against_free_parameters(shape):
    beta, nodes = pt.matrix(shape=shape), rp.Quadrature(X)
    dist = rp.RPPIMultinomial.dist(A, beta, n=200, quadrature=nodes)
    one, table = pytensor.function([beta], [pm.logp(dist, X[0]), pm.logp(dist, X[:5, None])])(BETAS)
    expected = np.transpose([exact_count_logp(X[:5], A, each) for each in BETAS])
    assert table == pytest.approx(expected, abs=0.03)
    assert one == pytest.approx(expected[0], abs=0.03)


@pytest.mark.parametrize("batched", [True, False])
def test_a_mixture_is_right_and_is_checked(batched):
    def mixture(nodes):
        with pm.Model() as model:
            beta = pm.Uniform("beta", -1, 2, shape=(2, 2))
            parts = [
                rp.RPPIMultinomial.dist(A, each, 200, nodes)
                for each in ([beta] if batched else [beta[0], beta[1]])
            ]
            pm.Mixture("x", [0.3, 0.7], parts[0] if batched else parts, observed=X[:30])
        return model

    model = mixture(None)
    found = model.compile_logp([model["x"]], sum=False)(
        {"beta_interval__": np.log((BETAS + 1) / (2 - BETAS))}
    )
    expected = np.log([0.3, 0.7] @ np.exp([exact_count_logp(X[:30], A, each) for each in BETAS]))
    assert found[0] == pytest.approx(expected, abs=0.05)
    trace = trace_of(beta=np.random.default_rng(0).normal(BETAS, 0.05, (30, 2, 2)))
    assert rp.check_quadrature(trace, model).mean_shift < 0.05
    with pytest.warns(rp.RPPIWarning, match="quadrature error"):
        rp.check_quadrature(trace, mixture(rp.Quadrature(rp.simulate(A / 100, [2.0, 2.0], 40, 200, 0), 256)))


def test_outliers_and_the_exponent_of_the_reference():
    x, free = np.vstack([X[:30], [90, 90, 20]]), pt.dvector()
    usual = exact_count_logp(x, A, BETA, 1.5)
    expected = np.logaddexp(
        np.log(0.9) + usual, np.log(0.1) + stats.dirichlet_multinomial.logpmf(x, [0.5] * 3, 200)
    )
    for share, beta_ref in ((0.1, 1.5), (free[0], free[1])):
        logp = pm.logp(rp.RPPIMultinomial.dist(A, BETA, 200, beta_ref=beta_ref, outlier_share=share), x)
        assert logp.eval({free: [0.1, 1.5]}, on_unused_input="ignore") == pytest.approx(expected, abs=0.03)
    drawn = pm.draw(rp.RPPIMultinomial.dist(A, BETA, 200, outlier_share=0.2, size=4000), random_seed=0)
    assert np.mean(drawn[:, 0] > 100) == pytest.approx(0.2 * stats.beta.sf(0.5, 0.5, 1), abs=0.015)
    with pytest.raises(rp.InputError, match="outlier_share must lie"):
        rp.RPPIMultinomial.dist(A, BETA, 200, outlier_share=1.5)


def dose_model(far_modes=False, **options):
    with pm.Model() as model:
        a, slope = pm.Normal("a"), pm.Normal("slope", shape=2)
        beta = (BETA + 1) * pt.exp(pm.Data("dose", DOSE)[:, None] * slope) - 1
        rp.RPPIMultinomial("x", A * (a if far_modes else pt.exp(a)), beta, observed=DOSED, **options)
    return model


def test_a_covariate_gets_local_nodes_that_are_right():
    model = dose_model()
    assert uses_local_nodes(model)
    logp = model.compile_logp([model["x"]], sum=False)
    betas = (BETA + 1) * np.exp(np.outer(DOSE, [0.5, 0.7])) - 1
    expected = [exact_count_logp(x[None], A, beta)[0] for x, beta in zip(DOSED[::4], betas[::4], strict=True)]
    errors = logp({"a": 0.0, "slope": [0.5, 0.7]})[0][::4] - expected
    assert abs(errors.mean()) < 0.05
    assert errors.std() < 0.15
    pm.set_data({"dose": -DOSE}, model)
    with pytest.raises(rp.InputError, match="has changed"):
        logp({"a": 0.0, "slope": [0.5, 0.7]})


@fewer_nodes()
def test_the_check_of_local_nodes_fires_when_they_are_anchored_elsewhere():
    rng = np.random.default_rng(0)
    trace = trace_of(a=rng.normal(0, 0.15, 200), slope=rng.normal(0.6, 0.15, (200, 2)))
    assert (
        rp.check_quadrature(trace, dose_model(quadrature=rp.Quadrature(DOSED, design=DOSE))).mean_shift < 0.2
    )
    elsewhere = rp.Quadrature(DOSED, 256, around=(30 * A, np.tile(BETA + 2, (len(X), 1))))
    with pytest.warns(rp.RPPIWarning, match="moves a mean"):
        rp.check_quadrature(trace, dose_model(quadrature=elsewhere))


@fewer_nodes()
def test_a_prior_with_far_modes_never_gets_local_nodes_silently():
    assert not uses_local_nodes(dose_model(far_modes=True))
    with pytest.warns(rp.RPPIWarning, match="may allow a mode far"):
        model = dose_model(far_modes=True, quadrature=rp.Quadrature(DOSED, design=DOSE))
    trace = trace_of(a=np.r_[-0.05, np.linspace(0.9, 1.1, 29)], slope=np.full((30, 2), 0.6))
    with pytest.warns(rp.RPPIWarning) as caught:
        rp.check_quadrature(trace, model)
    assert "a mode far from the data" in str(caught[0].message)


def test_a_minibatch_is_refused_with_the_reason():
    with pm.Model(), pytest.raises(rp.InputError, match=r"cannot take a pm\.Minibatch"):
        rp.RPPIMultinomial(
            "x", *rp.default_priors(X), observed=pm.Minibatch(X, batch_size=10), total_size=len(X)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": np.ones(3)}, "a row for each"),
        ({"around": (A, BETA[:1])}, "around must hold"),
        ({"around": (A, BETA), "beta_ref": "free"}, "third entry"),
        ({"beta_ref": -1}, "beta_ref must be"),
    ],
)
def test_bad_quadratures(options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Quadrature(X, **options)
