"""RPPI and PPI inside PyMC's own constructions: mixtures, batches, discrete labels and minibatches."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.density import batches
from tests.grids import exact_log_normalizer, exact_moments
from tests.support import SMALL

pytestmark = pytest.mark.usefixtures("interpreted")
A, BETA = SMALL
ZERO, BETAS = np.zeros((2, 2)), np.array([[0.0, 0.0], [4.0, 4.0]])
HALVES = np.vstack([rp.simulate(ZERO, beta, 200, random_seed=1) for beta in BETAS])
DIRICHLET = np.column_stack([stats.dirichlet.logpdf(HALVES.T, [*beta + 1, 1]) for beta in BETAS])
U = rp.simulate(A, BETA, 60, random_seed=0)


def exact_logp(u, A=A, beta=BETA):
    kernel = np.einsum("ki,ij,kj->k", u[:, :2], A, u[:, :2]) + np.log(u[:, :2]) @ beta
    return kernel - exact_log_normalizer(A, beta)


def pointwise(model, name, point):
    return model.compile_logp([model[name]], jacobian=False, sum=False)(point)[0]


COMPONENTS = {
    "listed": lambda: [rp.RPPI.dist(ZERO, beta) for beta in BETAS],
    "batched": lambda: rp.RPPI.dist(ZERO, BETAS),
    "with a Dirichlet": lambda: [pm.Dirichlet.dist(np.ones(3)), rp.PPI.dist(ZERO, BETAS[1])],
}


@pytest.mark.parametrize("components", COMPONENTS.values(), ids=COMPONENTS)
def test_a_mixture_weighs_its_components_by_their_normalizers(components):
    found = pm.logp(pm.Mixture.dist([0.3, 0.7], components()), HALVES).eval()
    assert found == pytest.approx(np.log(np.exp(DIRICHLET) @ [0.3, 0.7]))


def test_the_weights_of_two_equal_halves_are_found():
    components = COMPONENTS["listed"]()
    with pm.Model() as model:
        share = pm.Flat("share")
        pm.Mixture("u", [share, 1 - share], components, observed=HALVES)
    logp = model.compile_logp()
    best = max(np.linspace(0.01, 0.99, 99), key=lambda share: logp({"share": share}))
    assert best == pytest.approx(0.5, abs=0.06)


def test_a_mixture_written_by_hand_is_right_too():
    outside = rp.RPPI.dist(ZERO, BETAS[0])
    with pm.Model():
        both = pt.logaddexp(pm.logp(outside, HALVES), pm.logp(rp.RPPI.dist(ZERO, BETAS[1]), HALVES))
    assert both.eval() == pytest.approx(np.logaddexp(*DIRICHLET.T))


def test_free_components_need_the_normalizer_and_get_it():
    def build(**options):
        with pm.Model() as model:
            beta = pm.Flat("beta", shape=(2, 2))
            pm.Mixture("u", [0.3, 0.7], rp.RPPI.dist(ZERO, beta, **options), observed=HALVES)
        return pointwise(model, "u", {"beta": BETAS})

    with pytest.raises(rp.InputError, match="cannot be dropped"):
        build()
    assert build(normalize=True) == pytest.approx(np.log(np.exp(DIRICHLET) @ [0.3, 0.7]), abs=0.01)


@pytest.mark.parametrize("normalize", [None, True])
def test_parameters_chosen_by_a_discrete_variable(normalize):
    labels = np.arange(len(HALVES)) % 2
    with pm.Model() as model:
        label = pm.Bernoulli("label", pm.Beta("share", 1, 1), shape=len(HALVES))
        rp.RPPI("u", ZERO, pt.constant(BETAS)[label], normalize=normalize, observed=HALVES)
        rp.RPPI("latent", A, pt.constant(BETAS)[label[1]], normalize=normalize, default_transform=None)
    point = {"label": labels, "share_logodds__": 0.0, "latent": U[0]}
    assert pointwise(model, "u", point) == pytest.approx(DIRICHLET[np.arange(len(HALVES)), labels])
    assert pointwise(model, "latent", point) == pytest.approx(exact_logp(U[:1], A, BETAS[1])[0], abs=0.005)
    assert np.isfinite(model.compile_dlogp([model["share"], model["latent"]])(point)).all()


def test_the_log_likelihood_is_normalised_and_follows_pm_data():
    draws = {"posterior": xr.Dataset({"other": (("chain", "draw"), [[0.0]])})}
    with pm.Model() as model:
        pm.Normal("other")
        rp.RPPI("constant", A, BETA, observed=U)
        rp.RPPI("data", pm.Data("A", 2 * A), BETA, observed=U)
        logp = model.compile_logp([model["data"]])
        assert logp({"other": 0.0}) == pytest.approx(exact_logp(U, 2 * A).sum(), abs=0.1)
        pm.set_data({"A": A})
    assert logp({"other": 0.0}) == pytest.approx(exact_logp(U).sum(), abs=0.1)
    found = pm.compute_log_likelihood(draws, model=model, extend_inferencedata=False, progressbar=False)
    for name in ("constant", "data"):
        assert found[name].values.ravel() == pytest.approx(exact_logp(U), abs=0.005)


def test_the_normalizer_is_left_out_on_request_and_where_it_cannot_matter():
    kernel = exact_logp(U) + exact_log_normalizer(A, BETA)
    with pm.Model() as model:
        rp.RPPI("asked", A, BETA, normalize=False, observed=U)
        rp.RPPI("latent", A, BETA, shape=U.shape, default_transform=None)
    for name in ("asked", "latent"):
        assert pointwise(model, name, {"latent": U}) == pytest.approx(kernel)
    assert pointwise(pm.observe(model, {"latent": U}), "latent", {}) == pytest.approx(
        exact_logp(U), abs=0.005
    )


@pytest.mark.parametrize("kind", ["listed", "batched"])
def test_an_unobserved_mixture_gets_the_transform(kind):
    with pm.Model() as model:
        pm.Mixture("u", [0.3, 0.7], COMPONENTS[kind]())
    logp, y = model.compile_logp(), np.log(HALVES[0, :2] / HALVES[0, 2])
    assert np.isfinite(logp(model.initial_point()))
    expected = np.log(np.exp(DIRICHLET[0]) @ [0.3, 0.7]) + np.log(HALVES[0]).sum()
    assert logp({"u_logratio__": y}) == pytest.approx(expected)
    near, far = (logp({"u_logratio__": np.array([at, 0.0])}) for at in (-50.0, -2050.0))
    assert far - near == pytest.approx(-2000)


@pytest.mark.parametrize(
    ("of_A", "of_beta", "of_ref", "of_value"),
    [((), (4,), (), ()), ((2, 1), (4,), (), (4,)), ((), (), (4,), (2, 1)), ((1,), (2, 1), (4,), (3, 1, 1))],
)
@pytest.mark.parametrize("free", [False, True])
def test_broadcasting_is_the_dirichlets(of_A, of_beta, of_ref, of_value, free):
    rng = np.random.default_rng(0)
    beta, ref = rng.uniform(0, 1, (*of_beta, 2)), rng.uniform(0, 1, of_ref)
    value, batch = rng.dirichlet(np.ones(3), of_value), np.broadcast_shapes(of_A, of_beta, of_ref)
    alpha = np.empty((*batch, 3))
    alpha[..., :2], alpha[..., 2] = beta + 1, ref + 1
    given = pt.tensor(shape=beta.shape) if free else beta
    normalize = rp.Quadrature(HALVES[:200], size=4096) if free else None
    dist = rp.PPI.dist(np.zeros((*of_A, 2, 2)), given, beta_ref=ref, normalize=normalize)
    at, expected = {given: beta} if free else {}, pm.logp(pm.Dirichlet.dist(alpha), value).eval()
    found = pm.logp(dist, value).eval(at)
    assert found.shape == expected.shape
    assert found == pytest.approx(expected, abs=0.01 if free else 1e-8)
    assert dist.type.shape == dist.eval(at).shape == alpha.shape


def test_a_minibatch_uses_the_nodes_of_the_whole_data():
    with pm.Model() as model:
        scale, rows = pm.Flat("scale"), pm.Minibatch(U, batch_size=6)
        rp.RPPI("u", A * scale, BETA, normalize=True, observed=rows, total_size=len(U))
        with pytest.raises(rp.InputError, match="row 60, part 0 is an exact zero"):
            rp.RPPI("bad", A, BETA, observed=pm.Minibatch(np.vstack([U, [0, 0.5, 0.5]]), batch_size=6))
    logp = model.compile_fn(model.logp(), random_seed=1)
    totals = np.array([logp({"scale": 1.0}) for _ in range(400)])
    assert totals.std() == pytest.approx(len(U) * exact_logp(U).std() / 6**0.5, rel=0.2)
    assert totals.mean() == pytest.approx(exact_logp(U).sum(), abs=4 * totals.std() / 20)


def test_rows_with_a_covariate_are_drawn_without_an_envelope_each(monkeypatch):
    monkeypatch.delattr(batches, "draw_compositions")
    extra = {"b": np.array([5.0, -4.0]), "beta_ref": 2.0}
    beta = np.array([BETA, BETA + 1]) + np.linspace(0, 1e-6, 3000)[:, None, None]
    drawn = pm.draw(rp.PPI.dist(np.array([A, 3 * A]), beta, **extra), random_seed=0)
    for k, scale in enumerate((1, 3)):
        mean, sd = exact_moments(scale * A, BETA + k, **extra)
        assert np.all(np.abs(drawn[:, k].mean(axis=0) - mean) < 4 * sd / 3000**0.5)
        assert drawn[:, k].std(axis=0) == pytest.approx(sd, rel=0.1)


def test_rows_with_a_far_mode_are_drawn_exactly():
    far = np.array([[30.0, -300.0], [-300.0, 36.0]])
    beta = np.array([2.0, 0.0]) + np.linspace(0, 1e-6, 10)[:, None]
    drawn = pm.draw(rp.RPPI.dist(far, beta, size=(150, 10)), random_seed=0).reshape(-1, 3)
    mean, sd = exact_moments(far, beta[0])
    assert np.all(np.abs(drawn.mean(axis=0) - mean) < 4 * sd / 1500**0.5)
