import arviz
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_rppi as rp
from pymc_rppi.bayes.tensors import row_groups
from tests.grids import exact_count_logp, exact_moments
from tests.support import SMALL, reference
from tests.support import SMALL_COUNTS as X

pytestmark = pytest.mark.usefixtures("interpreted")
A, BETA = SMALL
QUIET = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": 1, "compute_convergence_checks": False}


def find_map():
    start = rp.initvals(rp.alr_sme(X))
    if pm.__version__ < "6":
        return pm.find_MAP(start, progressbar=False)["beta"]
    found = pm.find_MAP(initvals=start, jitter=False, progressbar=False, return_inferencedata=True)
    return found["posterior"]["beta"].values.ravel()


def two_parameter_model(**options):
    with pm.Model() as model:
        a_11, beta_1 = pm.Uniform("a_11", -2000, -20), pm.Uniform("beta_1", -0.95, 0.5)
        matrix = pt.set_subtensor(pt.constant(A)[0, 0], a_11)
        rp.RPPIMultinomial(
            "x", A=matrix, beta=[beta_1, BETA[1]], n=200, observed=pm.Data("counts", X), **options
        )
    return model


@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore:.*is faster on contiguous arrays")  # PyTensor 2 hides this one itself
@pytest.mark.slow
def test_the_exact_posterior(sampler):
    with two_parameter_model():
        trace = pm.sample(2500, tune=400, nuts_sampler=sampler, **QUIET)
        check = rp.check_quadrature(trace, draws=60)
    for name, expected in reference("exact_posterior")["posterior"].items():
        values = trace["posterior"][name].values
        assert values.mean() == pytest.approx(expected["mean"], abs=0.1 * expected["sd"])
        assert values.std() == pytest.approx(expected["sd"], rel=0.1)
    assert check.reference_error < check.error < 0.1


def test_the_check_catches_nodes_in_the_wrong_place():
    elsewhere = rp.simulate(A / 100, [2.0, 2.0], 40, 200, 0)
    model = two_parameter_model(quadrature=rp.Quadrature(elsewhere, size=256))
    rng, exact = np.random.default_rng(0), reference("exact_posterior")["posterior"]
    draws = {
        name: (("chain", "draw"), rng.normal(v["mean"], v["sd"] / 2, (2, 100))) for name, v in exact.items()
    }
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset(draws)})
    with pytest.warns(rp.RPPIWarning, match="quadrature error has an sd"):
        check = rp.check_quadrature(trace, model, draws=None)
    assert check.log_weights.shape == (2, 100)
    assert np.exp(check.log_weights).sum() == pytest.approx(1)


@pytest.mark.slow
def test_the_workflow_around_a_model():
    with pm.Model() as model:
        counts = pm.Data("counts", X[:40])
        rp.RPPIMultinomial("x", *rp.default_priors(X), observed=counts, shape=counts.shape)
        prior = pm.sample_prior_predictive(20, random_seed=1)
        best = find_map()
        stale = model.compile_logp()
        pm.set_data({"counts": X[40:]})
        with pytest.raises(rp.InputError, match="has changed"):
            stale(model.initial_point())
        trace = rp.sample_latent(X[40:], progressbar=False, random_seed=1)["posterior"].to_dataset()
        trace = trace.isel(draw=slice(10))
        trace = (
            arviz.InferenceData(posterior=trace)
            if pm.__version__ < "6"
            else xr.DataTree.from_dict({"posterior": trace})
        )
        predicted = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
        pointwise = pm.compute_log_likelihood(trace, extend_inferencedata=False, progressbar=False)[
            "x"
        ].values
    assert np.all(prior["prior_predictive"]["x"].values.sum(axis=-1) == 200)
    assert best == pytest.approx(BETA, abs=0.3)
    assert predicted["posterior_predictive"]["x"].values.mean(axis=(0, 1, 2)) == pytest.approx(
        X[40:].mean(axis=0), rel=0.3
    )
    drawn = [trace["posterior"][name].values[0, 0] for name in ("A", "beta")]
    assert pointwise[0, 0] == pytest.approx(exact_count_logp(X[40:], *drawn), abs=0.1)


def test_fixed_parameters_are_exact():
    dist = rp.RPPIMultinomial.dist(A, BETA, n=200)
    assert pm.logp(dist, X[:5]).eval() == pytest.approx(exact_count_logp(X[:5], A, BETA), abs=0.01)
    assert np.all(pm.logp(dist, [[1, 1, 1], [-1, 1, 200]]).eval() == -np.inf)
    drawn = pm.draw(rp.RPPIMultinomial.dist(A, BETA, n=[10, 1000], size=(3000, 2)), random_seed=0)
    assert drawn[:, 1].mean(axis=0) == pytest.approx(1000 * exact_moments(A, BETA)[0], rel=0.1)
    assert np.all(drawn.sum(axis=-1) == [10, 1000])


def test_there_is_nowhere_to_run_to():
    """Far from the data the sum is inaccurate, but it stays a proper mixture, far below the top."""
    matrix, beta = pt.matrix(shape=(2, 2)), pt.vector(shape=(2,))
    total = pm.logp(rp.RPPIMultinomial.dist(matrix, beta, n=200), X).sum()
    function = pytensor.function([matrix, beta], [total, pt.grad(total, beta)])
    top = function(A, BETA)[0]
    for far in ((A, [999.0, 999.0]), (1e6 * A, BETA), (-1e3 * A, BETA), (1e3 * A, [999.0, -0.999])):
        value, slope = function(*far)
        assert -np.inf < value < top - 100
        assert np.isfinite(slope).all()


@pytest.mark.parametrize("visible", [True, False])
def test_each_group_has_its_own_parameters(visible):
    matrices, betas, group = np.stack([A, A / 10]), np.array([BETA, [0.5, 1.0]]), np.arange(40) % 2
    x = np.array([rp.simulate(matrices[g], betas[g], 1, 100 + k, k)[0] for k, g in enumerate(group)])
    matrix, beta = pt.tensor3(shape=(2, 2, 2)), pt.matrix(shape=(2, 2))
    by_row = beta[group] if visible else (beta.T @ np.eye(2)[group].T).T
    assert (row_groups([matrix[group], by_row]) is not None) == visible
    logp = pm.logp(rp.RPPIMultinomial.dist(matrix[group], by_row, n=x.sum(axis=1)), x)
    found, slope = pytensor.function([matrix, beta], [logp, pt.grad(logp.sum(), beta)])(matrices, betas)
    for g in range(2):
        rows = x[group == g]
        assert found[group == g] == pytest.approx(exact_count_logp(rows, matrices[g], betas[g]), abs=0.1)
        up, down = (exact_count_logp(rows, matrices[g], betas[g] + [0, step]).sum() for step in (1e-4, -1e-4))
        assert slope[g, 1] == pytest.approx((up - down) / 2e-4, abs=0.5)


def test_rows_are_grouped_only_when_they_are_the_same_function():
    by_group, by_row, group = pt.matrix(shape=(2, 2)), pt.matrix(shape=(4, 2)), np.array([1, 0, 1, 1])
    assert row_groups([pt.exp(by_group[group] + pt.vector()) - 1])[1].tolist() == [1, 0, 1, 1]
    assert row_groups([by_group[group] * np.array([[0.0], [0], [0], [1]])])[0].size == 3
    assert row_groups([by_group[group] + by_row]) is None
    assert row_groups([pt.specify_shape(pt.matrix()[group], (None, 2))])[0].size == 2
    assert row_groups([by_row[:, np.array([1, 0])]]) is None


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        rp.RPPIMultinomial("x", *rp.default_priors(X), observed=X)
        assert model.logp().dtype == "float32"
        best = find_map()
    assert best == pytest.approx(BETA, abs=0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": X / 200}, "whole counts.*row 0, part 0"),
        ({"observed": rp.Compositions(X / 200)}, "whole counts"),
        ({"observed": X, "n": 100}, "Row 0 of the counts sums to 200"),
        ({"observed": X, "n": [200, 200]}, "totals n have shape"),
        ({"observed": X[:, :2]}, "for 2 parts"),
        ({}, "needs the totals"),
        ({"n": 2.5}, "whole numbers"),
    ],
)
def test_bad_input(arguments, message):
    with pm.Model(), pytest.raises(rp.InputError, match=message):
        rp.RPPIMultinomial("x", A=A, beta=BETA, **arguments)
