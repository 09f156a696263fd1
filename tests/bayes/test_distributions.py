import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rppi as rp
from tests.grids import exact_log_normalizer, exact_moments
from tests.support import SMALL

pytestmark = pytest.mark.usefixtures("interpreted")
A, BETA = SMALL
U = rp.simulate(A, BETA, 60, random_seed=0)


def unnormalised(u, b=(0.0, 0.0), beta_ref=0.0):
    return np.einsum("ki,ij,kj->k", u[:, :2], A, u[:, :2]) + u[:, :2] @ b + np.log(u) @ [*BETA, beta_ref]


def test_logp_with_fixed_parameters():
    assert pm.logp(rp.RPPI.dist(A, BETA), U).eval() == pytest.approx(unnormalised(U))
    found = pm.logp(rp.RPPI.dist(A, BETA, normalize=True), U).eval()
    assert found == pytest.approx(unnormalised(U) - exact_log_normalizer(A, BETA), abs=0.005)
    off = pm.logp(rp.RPPI.dist(A, BETA), [[0.5, 0.6, 0.1], [-0.1, 0.5, 0.6]]).eval()
    assert np.all(off == -np.inf)


def test_ppi_at_zero_is_dirichlet():
    dist = rp.PPI.dist(np.zeros((2, 2)), BETA, beta_ref=4.0, normalize=True)
    assert pm.logp(dist, U).eval() == pytest.approx(stats.dirichlet.logpdf(U.T, [*(BETA + 1), 5]))


@pytest.mark.parametrize("full", [{}, {"b": np.array([5.0, -4.0]), "beta_ref": 2.0}])
def test_normalised_logp_with_free_parameters(full):
    with pm.Model() as model:
        scale = pm.Normal("scale")
        (rp.PPI if full else rp.RPPI)("u", A * scale, BETA, **full, normalize=True, observed=U)
    logp, slope = model.compile_logp(model.observed_RVs), model.compile_dlogp()
    expected = unnormalised(U, **full).sum() - len(U) * exact_log_normalizer(A, BETA, **full)
    assert logp({"scale": 1.0}) == pytest.approx(expected, abs=0.3)
    step = exact_log_normalizer(1.001 * A, BETA, **full) - exact_log_normalizer(0.999 * A, BETA, **full)
    expected = np.einsum("ki,ij,kj->", U[:, :2], A, U[:, :2]) - len(U) * step / 0.002 - 1
    assert slope({"scale": 1.0})[0] == pytest.approx(expected, abs=0.5)


def test_a_free_parameter_needs_a_decision():
    with pm.Model() as model:
        beta = pm.Uniform("beta", -1, 1, shape=2)
        with pytest.raises(
            rp.InputError, match=r"normalizer.*cannot be dropped.*normalize=True.*normalize=False"
        ):
            rp.RPPI("u", A=A, beta=beta)
        with pytest.raises(rp.InputError, match=r"Quadrature\(data\)"):
            rp.RPPI("u", A=A, beta=beta, normalize=True)
        with pytest.raises(rp.InputError, match="cannot be dropped"):
            pm.logp(rp.PPI.dist(A, BETA, b=beta), U)
        assert "u" not in model.named_vars
        rp.RPPI("u", A=A, beta=beta, normalize=False, observed=U)
    at = {"beta_interval__": np.log((1 + BETA) / (1 - BETA))}
    assert model.compile_logp(model.observed_RVs)(at) == pytest.approx(unnormalised(U).sum())


@pytest.mark.compiled
@pytest.mark.slow
def test_nuts_and_draws_agree_with_the_exact_moments():
    with pm.Model(coords={"part": ["a", "b", "rest"]}):
        u = rp.RPPI("u", A=A, beta=BETA, dims="part")
        trace = pm.sample(2000, chains=2, cores=1, random_seed=1, progressbar=False, target_accept=0.9)
    mean, sd = exact_moments(A, BETA)
    drawn = pm.draw(rp.RPPI.dist(A, BETA, size=4000), random_seed=1)
    for values in (trace["posterior"]["u"].values.reshape(-1, 3), drawn):
        assert np.all(np.abs(values.mean(axis=0) - mean) < 0.1 * sd)
        assert values.std(axis=0) == pytest.approx(sd, rel=0.12)
    first, second = pm.draw(u, 2, random_seed=1)
    assert np.array_equal(first, pm.draw(u, 2, random_seed=1)[0])
    assert not np.array_equal(first, second)


def test_shapes_batches_and_the_support_point():
    with pm.Model(coords={"row": range(500), "group": "ab", "part": "xyz"}) as model:
        u = rp.RPPI("u", A=np.stack([A, 100 * A]), beta=BETA, dims=("row", "group", "part"))
        rp.RPPI("pair", A=[[-3.0]], beta=[0.5], shape=(4, 2))
    drawn = pm.draw(u, random_seed=0)
    assert drawn.shape == (500, 2, 3)
    assert drawn[:, 1, 1].mean() == pytest.approx(exact_moments(100 * A, BETA)[0][1], rel=0.15)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_parts_below_the_smallest_float_keep_an_exact_density():
    with pm.Model() as model:
        rp.RPPI("u", A=A, beta=BETA)
    near, far = ({"u_logratio__": np.array([y, -2.0])} for y in (-50.0, -2050.0))
    logp = model.compile_logp()
    assert logp(far) - logp(near) == pytest.approx(-2000 * (BETA[0] + 1))
    assert model.compile_dlogp()(far)[0] == pytest.approx(BETA[0] + 1)


def test_fixed_parameters_follow_pm_data():
    with pm.Model() as model:
        rp.RPPI("u", A=pm.Data("A", 2 * A), beta=BETA, normalize=True, observed=U)
        logp = model.compile_logp()
        pm.set_data({"A": A})
    assert logp({}) == pytest.approx(unnormalised(U).sum() - len(U) * exact_log_normalizer(A, BETA), abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"observed": pd.DataFrame([[0.0, 0.5, 0.5]], ["s1"], list("abc"))},
            "'s1', part 'a'.*RPPIMultinomial.*ScoreMatching",
        ),
        ({"observed": [[np.nan, 0.5, 0.5]]}, "row 0, part 0 is nan"),
        ({"observed": [[3, 4, 5]]}, "sums to 12"),
        ({"observed": [[0.5, 0.5]]}, "for 2 parts"),
        ({"beta": [0.0, 0.0, 0.0]}, "has no entry"),
        ({"beta": [0.0, -1.5]}, "above -1"),
        ({"A": [[1.0, 2.0], [3.0, 4.0]]}, "symmetric"),
        ({"normalize": "yes"}, "normalize must be"),
    ],
)
def test_bad_input(arguments, message):
    with pm.Model(), pytest.raises(rp.InputError, match=message):
        rp.RPPI("u", **{"A": A, "beta": BETA} | arguments)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32", warn_float64="ignore"), pm.Model() as model:
        scale = pm.LogNormal("scale")
        u = rp.RPPI("u", pt.constant(A, dtype="float32") * scale, BETA, normalize=True, observed=U)
        assert u.dtype == model.logp().dtype == "float32"
        found = model.compile_logp(model.observed_RVs)({"scale_log__": np.float32(0)})
    assert found == pytest.approx(unnormalised(U).sum() - len(U) * exact_log_normalizer(A, BETA), abs=0.3)
