import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rppi as rp
from tests.benchmarks.study import attempt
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
        by_row = (beta.T @ np.eye(2)[group].T).T if named else beta[group]
        if named:
            with pytest.raises(rp.InputError, match="pass groups="):
                rp.ScoreMatching("sm", A[group], by_row, counts)
        labels = np.array(["x", "y"])[group] if named else None
        rp.ScoreMatching("sm", A[group], by_row, counts, calibration="sandwich", groups=labels)
    A, beta = np.stack([SMALL[0], SMALL[0] / 2]), np.array([SMALL[1], [0.1, 0.4]])
    expected = sum(squared_distance(rp.alr_sme(x), A[g], beta[g]) for g, x in enumerate((FIRST, SECOND)))
    assert model.compile_logp()({"A": A, "beta": beta}) == pytest.approx(-expected / 2)


def test_labelled_groups_are_matched_by_name():
    data, group = rp.Compositions(np.vstack([FIRST, SECOND])), np.repeat([0, 1], 200)
    point, found = {"A": np.stack([SMALL[0]] * 2), "beta": np.stack([SMALL[1]] * 2)}, []
    for labels in (group, pd.Series(group, data.samples).sample(frac=1, random_state=1)):
        with pm.Model() as model:
            A, beta = flat((2,))
            rp.ScoreMatching("sm", A[group], beta[group], data, calibration="sandwich", groups=labels)
        found.append(model.compile_logp()(point))
    assert found[0] == found[1]


@pytest.mark.parametrize("slope", [lambda: pm.Flat("slope"), lambda: pm.Bernoulli("slope", 0.1)])
def test_a_covariate_within_a_group_is_refused(slope):
    group, age = np.repeat([0, 1], 100), np.r_[np.zeros(150), np.ones(50)]
    with pm.Model():
        A, beta = flat((2,))
        with pytest.raises(rp.InputError, match="'100', '150' are in one group"):
            rp.ScoreMatching("sm", A[group], beta[group] + slope() * age[:, None], FIRST, groups=group)


def test_a_continuous_covariate_is_refused():
    with pm.Model():
        (A, beta), shift = flat(), np.linspace(0, 1, 200)[:, None] @ pm.Flat("b", shape=(1, 2))
        with pytest.raises(rp.InputError, match="Each row has its own parameters"):
            rp.ScoreMatching("sm", A, beta + shift, FIRST)


def test_a_covariate_cannot_be_changed_later_to_vary_within_a_group():
    group = np.repeat([0, 1], 100)
    with pm.Model() as model:
        (A, beta), age = flat(), pm.Data("age", 0.1 * group)
        rp.ScoreMatching("sm", A, beta + age[:, None], FIRST, calibration="sandwich", groups=group)
        pm.set_data({"age": np.linspace(0, 1, 200)})
    with pytest.raises(rp.InputError, match="has changed"):
        model.compile_logp()({"A": SMALL[0], "beta": SMALL[1]})


def test_the_references_exponent_is_held_integrated_out_or_modelled():
    def logp(beta_ref, **more):
        with pm.Model() as model:
            attempt(rp.ScoreMatching, "sm", *flat(), FIRST, calibration="sandwich", beta_ref=beta_ref())
        return model.compile_logp()({"A": SMALL[0], "beta": SMALL[1], **more})

    free = attempt(rp.alr_sme, FIRST, beta_ref="free")
    gap = np.r_[np.diag(SMALL[0]), SMALL[0][0, 1], SMALL[1], 0.5] - free.summary()["estimate"].to_numpy()
    assert logp(lambda: 2) == pytest.approx(-squared_distance(rp.alr_sme(FIRST, beta_ref=2), *SMALL) / 2)
    assert logp(lambda: "free") == pytest.approx(
        -gap[:5] @ np.linalg.solve(free.covariance[:5, :5], gap[:5]) / 2
    )
    assert logp(lambda: pm.Flat("r"), r=0.5) == pytest.approx(
        -gap @ np.linalg.solve(free.covariance, gap) / 2
    )
    with pm.Model(), pytest.raises(rp.InputError, match="not fitted with beta_ref='free'"):
        rp.ScoreMatching("sm", *flat(), rp.alr_sme(FIRST), beta_ref=pm.Flat("r"))


def test_it_follows_pm_data():
    with pm.Model() as model:
        rp.ScoreMatching("sm", *flat(), pm.Data("counts", FIRST), calibration="sandwich")
        logp, dlogp = model.compile_logp(), model.compile_dlogp()
        pm.set_data({"counts": SECOND[:150]})
    fit = rp.alr_sme(SECOND[:150])
    assert logp({"A": SMALL[0], "beta": SMALL[1]}) == pytest.approx(-squared_distance(fit, *SMALL) / 2)
    assert dlogp({"A": fit.A, "beta": fit.beta}) == pytest.approx(np.zeros(6), abs=1e-8)


def test_the_pairwise_prior_on_weak_data_is_refused():
    with pm.Model(), pytest.raises(rp.InputError, match=r"'TM7'.*kind='wide'"):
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
