import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.optimize import least_squares

import pymc_rppi as rp
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.bayes.priors.pairwise import PairwisePrior
from pymc_rppi.bayes.priors.pairwise_op import PairwiseMatrix
from pymc_rppi.density.maximum import Tilt
from tests.support import MODEL_1, MODEL_2, SMALL, SMALL_COUNTS

pytestmark = pytest.mark.usefixtures("interpreted")
DATA = rp.example_data()


def as_point(model, z):
    sizes = np.cumsum([value.size for value in model.initial_point().values()])
    return dict(zip(model.initial_point(), np.split(z, sizes[:-1]), strict=True))


@pytest.mark.parametrize("kind", ["normal", "pairwise"])
def test_numpy_and_pymc_state_the_same_prior(kind):
    with pm.Model() as model:
        rp.default_priors(DATA, kind)
    prior = LatentTerms(DATA.counts, kind)
    z = prior.start_at(*MODEL_2) + 0.1
    outputs = model.replace_rvs_by_values([model["A"], model["beta"]])
    outputs += model.logp(jacobian=False, sum=False)
    found = model.compile_fn(outputs, inputs=model.value_vars)(as_point(model, z))
    for value, expected in zip(
        found, [*prior.matrices(z), *prior.terms.log_densities(z).values()], strict=True
    ):
        assert value == pytest.approx(expected)
    assert prior.terms.from_variables(prior.terms.variables(z[None, None]))[0, 0] == pytest.approx(z)


@pytest.mark.compiled
@pytest.mark.parametrize("mode", [None, "JAX"])
def test_the_pairwise_kernel_has_the_slopes_of_the_written_out_matrix(mode):
    prior, z = PairwisePrior.for_proportions(DATA.proportions), pt.dvector(shape=(10,))
    rng, kernel = np.random.default_rng(0), PairwiseMatrix(prior)
    weights, at = rng.normal(size=(4, 4)), prior.terms.location[:10] + rng.normal(size=10)
    found = []
    for A, own_mode in ((kernel(z), mode), (kernel.plain(z)[0], "FAST_COMPILE")):
        slope = pt.grad(pt.arcsinh(A * weights).sum(), z)
        found.append(pytensor.function([z], [A, slope], mode=own_mode)(at))
    for fused, plain in zip(*found, strict=True):
        assert np.asarray(fused) == pytest.approx(plain)


def test_the_pairwise_kernel_has_second_derivatives():
    prior, z = PairwisePrior.for_proportions(SMALL_COUNTS / 200), pt.dvector(shape=(3,))
    slope, at = pt.grad(pt.arcsinh(PairwiseMatrix(prior)(z)).sum(), z), np.array([2.0, 1.0, 0.3])
    differences = (slope.eval({z: at + 1e-5}) - slope.eval({z: at - 1e-5})) / 2e-5
    assert pt.grad(slope.sum(), z).eval({z: at}) == pytest.approx(differences, rel=1e-4)


def test_the_pairwise_prior_has_no_far_mode_and_ignores_the_order_of_the_parts():
    prior, order = LatentTerms(DATA.counts), [2, 0, 3, 1]
    z = prior.terms.location + 2 * prior.terms.spread * np.random.default_rng(0).normal(size=(200, 14))
    assert max(Tilt.of(A, 1).maximum()[0] / np.abs(A).max() for A in prior.matrices(z)[0]) < 1e-12
    other, (A, beta) = LatentTerms(DATA.counts[:, [*order, 4]]), MODEL_2
    heights = [
        prior.terms.log_density(prior.start_at(A, beta))[0],
        other.terms.log_density(other.start_at(A[np.ix_(order, order)], beta[order]))[0],
    ]
    assert heights[0] == pytest.approx(heights[1])


@pytest.mark.parametrize("kind", ["normal", "pairwise"])
@pytest.mark.parametrize("model", [MODEL_2, SMALL, (np.array([[-5.0]]), np.array([0.3]))])
def test_the_papers_models_lie_inside_the_prior(model, kind):
    prior = LatentTerms(rp.simulate(*model, 200, 2000, 0), kind)
    for found, expected in zip(prior.matrices(prior.start_at(*model)), model, strict=True):
        assert found == pytest.approx(expected, rel=1e-3)


def in_the_pairwise_prior(A, rng):
    """Whether the prior has a point that gives this matrix, with the parts taken in a random order."""
    prior = PairwisePrior.for_proportions(rng.dirichlet(np.ones(len(A) + 1), 5))
    start = prior.nearest(A, np.zeros(len(A)))
    scale = np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    return least_squares(lambda z: ((prior.matrix(z) - A) / scale).ravel(), start, max_nfev=30).cost < 1e-8


def test_the_pairwise_prior_allows_the_papers_nearly_singular_model():
    rng = np.random.default_rng(0)
    assert all(in_the_pairwise_prior(MODEL_1[0], rng) for _ in range(10))
    assert not in_the_pairwise_prior(np.array([[-1, 1.1], [1.1, -1]]), rng)


@pytest.mark.parametrize("d", [8, 15, 20])
def test_the_pairwise_prior_allows_ordinary_matrices_of_many_parts(d):
    rng = np.random.default_rng(d)
    neighbours = np.eye(d) - 0.2 * (np.eye(d, k=1) + np.eye(d, k=-1))
    exclusions = np.triu(rng.exponential(3, (d, d)) * (rng.random((d, d)) < 0.3), 1)
    correlations = [np.corrcoef(rng.normal(size=(d, rows * d))) for rows in (2, 4)]
    for C in (neighbours, *correlations, correlations[1] + exclusions + exclusions.T):
        assert in_the_pairwise_prior(-100 * C, rng)


def test_parameters_outside_the_prior_give_an_interior_point():
    prior = LatentTerms(DATA.counts)
    for A in (np.zeros((4, 4)), np.ones((4, 4)), 5 - 6 * np.eye(4)):
        assert np.isfinite(prior.start_at(A, np.full(4, -3.0))).all()


def test_groups_prefixes_and_a_dimension_that_is_taken():
    with pm.Model(coords={"group": ["x", "y"], "part": DATA.parts}) as model, pm.Model("sub"):
        A, beta = rp.default_priors(DATA, dims="group")
    assert [value.shape for value in pm.draw([A, beta])] == [(2, 4, 4), (2, 4)]
    assert model.named_vars_to_dims["sub::beta"] == ("group", "rppi_part")
    assert rp.initvals(rp.alr_sme(DATA), model)["sub::A_pair"].shape == (2, 6)


@pytest.mark.parametrize("kind", ["normal", "pairwise", "wide"])
def test_initvals_put_default_priors_at_the_estimate(kind):
    fit = rp.robust_alr_sme(SMALL_COUNTS, concentrated=1)
    with pm.Model() as model:
        rp.default_priors(SMALL_COUNTS, kind)
        values = rp.initvals(fit)
    fixed = pm.do(model, values)
    assert pm.draw(fixed["A"]) == pytest.approx(fit.A, rel=1e-3 if kind == "pairwise" else 1e-6)
    assert pm.draw(fixed["beta"]) == pytest.approx(fit.beta)


def test_initvals_for_named_variables_and_latents_are_interior():
    fit = rp.alr_sme(SMALL_COUNTS)
    with pm.Model() as model:
        pm.Uniform("a", -50, -20)
        beta = pm.Uniform("b", -0.4, 0.5, shape=2)
        u = rp.RPPI("u", SMALL[0], beta, normalize=False, shape=SMALL_COUNTS.shape)
        pm.Multinomial("x", 200, u, observed=SMALL_COUNTS)
        values = rp.initvals(fit, beta="b", others={"a": lambda A, beta: A[0, 0]})
        with pytest.raises(rp.InputError, match="'typo' is not a free variable"):
            rp.initvals(fit, A="typo")
        with pytest.raises(rp.InputError, match=r"'a' has shape \(\)"):
            rp.initvals(fit, A="a")
    assert -50 < values["a"] < -35
    assert -0.4 < values["b"][0] < 0
    assert values["b"][1] == fit.beta[1]
    assert values["u"] == pytest.approx(SMALL_COUNTS / 200, abs=0.01)
    for name, value in values.items():
        model.set_initval(model[name], value)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_initvals_say_when_they_know_nothing():
    with pm.Model():
        pm.Normal("mu")
        with pytest.raises(rp.InputError, match="Name them"):
            rp.initvals(rp.alr_sme(DATA))
