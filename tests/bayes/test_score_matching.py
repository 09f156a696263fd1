import numpy as np
import pymc as pm
import pytest

import pymc_rppi as rp
from tests.support import SMALL

pytestmark = pytest.mark.usefixtures("interpreted")
FIRST = rp.simulate(*SMALL, 200, 2000, 1)
SECOND = rp.simulate(SMALL[0] / 3, [0.2, 0.6], 200, 2000, 2)


def flat(shape=()):
    return pm.Flat("A", shape=(*shape, 2, 2)), pm.Flat("beta", shape=(*shape, 2))


def squared_distance(fit, A, beta):
    gap = np.r_[np.diag(A), A[0, 1], beta] - fit.summary()["estimate"].to_numpy()
    return gap @ np.linalg.solve(fit.covariance, gap)


@pytest.mark.parametrize("c", [0.0, 0.7])
def test_the_potential_is_the_estimators_gaussian(c):
    with pm.Model() as model:
        rp.ScoreMatching("sm", *flat(), observed=FIRST, c=c, concentrated=1, calibration="sandwich")
    expected = -squared_distance(rp.robust_alr_sme(FIRST, c, 1), *SMALL) / 2
    assert model.compile_logp()({"A": SMALL[0], "beta": SMALL[1]}) == pytest.approx(expected)
    assert not model.observed_RVs


@pytest.mark.parametrize("named", [False, True])
def test_each_group_is_fitted_on_its_own(named):
    order = np.random.default_rng(0).permutation(400)
    counts, group = np.vstack([FIRST, SECOND])[order], np.repeat([0, 1], 200)[order]
    with pm.Model() as model:
        A, beta = flat((2,))
        by_row = np.eye(2)[group] @ beta if named else beta[group]
        if named:
            with pytest.raises(rp.InputError, match="pass groups="):
                rp.ScoreMatching("sm", A[group], by_row, counts)
        labels = np.array(["x", "y"])[group] if named else None
        rp.ScoreMatching("sm", A[group], by_row, counts, calibration="sandwich", groups=labels)
    A, beta = np.stack([SMALL[0], SMALL[0] / 2]), np.array([SMALL[1], [0.1, 0.4]])
    expected = sum(squared_distance(rp.alr_sme(x), A[g], beta[g]) for g, x in enumerate((FIRST, SECOND)))
    assert model.compile_logp()({"A": A, "beta": beta}) == pytest.approx(-expected / 2)


def test_it_follows_pm_data():
    with pm.Model():
        A, beta = rp.default_priors(FIRST, "wide")
        rp.ScoreMatching("sm", A, beta, pm.Data("counts", FIRST), calibration="sandwich")
        pm.set_data({"counts": SECOND[:150]})
        trace = pm.sample(
            500,
            tune=300,
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    expected = rp.alr_sme(SECOND[:150]).summary().iloc[-2:]
    draws = trace["posterior"]["beta"].values.reshape(-1, 2)
    assert np.all(np.abs(draws.mean(axis=0) - expected["estimate"]) < 0.25 * expected["se"])
    assert draws.std(axis=0) == pytest.approx(expected["se"].to_numpy(), rel=0.15)


def test_the_bounded_prior_on_weak_data_is_called_out():
    with pm.Model(), pytest.warns(rp.RPPIWarning, match="'TM7'.*kind='wide'"):
        rp.ScoreMatching(
            "sm", *rp.default_priors(rp.example_data()), rp.example_data(), c=0.7, concentrated=2
        )
    with pm.Model() as model:
        plenty = rp.simulate(*SMALL, 5000, random_seed=0)
        rp.ScoreMatching("sm", *rp.default_priors(plenty), plenty, calibration="sandwich")
    assert len(model.potentials) == 1


def test_errors_name_the_cause():
    with pytest.raises(rp.InputError, match=r"with pm\.Model"):
        rp.ScoreMatching("sm", *SMALL, FIRST)
    with pm.Model():
        A, beta = flat((2,))
        group = (np.arange(200) < 1).astype(int)
        with pytest.raises(rp.InputError, match="group of row 0, which has 1 rows"):
            rp.ScoreMatching("sm", A[group], beta[group], FIRST, calibration="sandwich")
        with pytest.raises(rp.InputError, match="calibration must be"):
            rp.ScoreMatching("sm", A[0], beta[0], FIRST, calibration="magic")
