"""Score matching with covariates, against the loss differentiated numerically, refits and simulation."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import pymc_rppi as rp
from pymc_rppi.answers.effects import coefficients
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.estimators.record import estimate_from_dict, estimate_to_dict
from pymc_rppi.estimators.regression import problem
from pymc_rppi.formula.design import design_for
from tests.support import ROOT

A, ALPHA = np.array([[-400.0, 30], [30, -40]]), np.array([0.6, 1.5])
COEF = np.array([[0.8, 0.0], [0.0, 0.03]])
FORMULA = "~ group + age"
FITS = {
    "plain": rp.alr_sme,
    "fixed": rp.robust_alr_sme,
    "windham": lambda data, **kwargs: rp.robust_alr_sme(data, 0.7, 1, weighting="windham", **kwargs),
}


def simulated(n, seed=0, alpha_ref=1.0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.arange(n) % 2, rng.choice([35, 45, 55, 65], n)])
    u = draw_rows(A, np.column_stack([ALPHA * np.exp((x - [0.5, 50]) @ COEF), np.full(n, alpha_ref)]), rng)
    metadata = pd.DataFrame(
        {"group": np.array(["c", "t"])[x[:, 0]], "age": x[:, 1], "subject": np.arange(n) // 2}
    )
    return with_metadata(u, metadata)


def with_metadata(u, metadata):
    return rp.Compositions(pd.DataFrame(u, columns=list("abr")), metadata=metadata.reset_index(drop=True))


@pytest.fixture
def unpenalised(monkeypatch):
    monkeypatch.setattr(problem, "PENALTY_SD", 1e6)


def figures(fit):
    value, se, lower, upper = coefficients(fit, 0.95, "baseline")
    return SimpleNamespace(value=value, se=se, lower=lower, upper=upper, z=value / se)


def hyvarinen_loss(values, data, weights):
    """The weighted mean of |grad log p|^2 / 2 + Laplacian log p in ALR coordinates, by differences."""
    a11, a22, a12, *rest = values
    x = np.column_stack([data.metadata["group"] == "t", data.metadata["age"]]).astype(float)
    alpha = (np.array(rest[:2]) + 1) * np.exp((x - x.mean(axis=0)) @ np.reshape(rest[2:6], (2, 2)))
    alpha_ref = np.exp((x - x.mean(axis=0)) @ rest[6:])

    def log_density(y):
        a, b, r = softmax(np.column_stack([y, np.zeros(len(y))]), axis=1).T
        tilt = a11 * a**2 + a22 * b**2 + 2 * a12 * a * b
        return tilt + (alpha * np.log([a, b]).T).sum(axis=1) + alpha_ref * np.log(r)

    y, h, total = np.log(data.proportions[:, :2] / data.proportions[:, 2:]), 2e-3, 0.0
    for step in h * np.eye(2):
        up, here, down = log_density(y + step), log_density(y), log_density(y - step)
        total += np.average(((up - down) / (2 * h)) ** 2 / 2 + (up - 2 * here + down) / h**2, weights=weights)
    return total


def test_the_estimate_minimises_the_loss(unpenalised):
    data = simulated(200)
    fit = rp.alr_sme(data, beta_ref=0, formula=FORMULA)
    best = np.r_[fit.summary()["estimate"], fit.coef_ref]
    weights = 1 / fit.design.alpha_rows(np.r_[fit.beta + 1, 1], np.c_[fit.coef, fit.coef_ref]).sum(axis=1)
    for step in np.diag(0.02 * np.r_[fit.summary()["se"], figures(fit).se[:, -1]]):
        up, here, down = (hyvarinen_loss(best + sign * step, data, weights) for sign in (1, 0, -1))
        assert abs(up - down) < 0.05 * (up - 2 * here + down)  # the minimum is within a fortieth of the step


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("beta_ref", [0.0, 3.0, "free"])
def test_a_large_sample_gives_the_truth(name, beta_ref):
    free = beta_ref == "free"
    fit = FITS[name](simulated(4000, 1, 4.0 if free else beta_ref + 1), formula=FORMULA, beta_ref=beta_ref)
    table, truth = fit.summary(), np.r_[-400, -40, 30, ALPHA - 1, [3.0] * free, COEF.ravel()]
    z = ((table["estimate"] - truth) / table["se"]).abs()
    assert z.max() < 3.5
    assert table.loc["coef[group[t], a]", "se"] < 0.08
    assert (fit.weighting != "none") == (name != "plain")


def test_errors_are_close_to_the_jackknife_over_subjects():
    data = simulated(600, alpha_ref=30.0)
    data = with_metadata(data.proportions, data.metadata.assign(subject=np.arange(600) // 30))
    design = design_for(data, FORMULA + " + (1 | subject)")
    refits = [
        rp.alr_sme(data.take(kept), beta_ref=29, formula=design.take(kept)).coef.ravel()
        for kept in (design.groups != subject for subject in range(20))
    ]
    se = rp.alr_sme(data, beta_ref=29, formula=design).summary()["se"].iloc[-4:]
    np.testing.assert_allclose(se, np.sqrt(19 * np.var(refits, axis=0)), rtol=0.12)


def test_copies_of_a_sample_add_nothing_when_they_are_one_subject(unpenalised):
    data = simulated(80)
    rows = np.repeat(np.arange(80), 4)
    copies = with_metadata(data.proportions[rows], data.metadata.iloc[rows].assign(subject=rows))
    once, clustered, naive = (
        rp.alr_sme(table, formula=formula).summary()["se"]
        for table, formula in [(data, FORMULA), (copies, FORMULA + " + (1 | subject)"), (copies, FORMULA)]
    )
    np.testing.assert_allclose(clustered, once, rtol=1e-4)
    assert (naive < 0.55 * once).all()


@pytest.mark.parametrize("name", ["plain", "fixed"])
def test_intervals_cover(name):
    everything = simulated(150 * 60, 2)
    tables = [
        figures(FITS[name](everything.take(slice(start, start + 150)), formula=FORMULA))
        for start in range(0, len(everything), 150)
    ]
    z = [(table.value[:, :-1] - COEF) / table.se[:, :-1] for table in tables]
    covered = [(table.lower[:, :-1] < COEF) & (table.upper[:, :-1] > COEF) for table in tables]
    assert 0.8 < np.sqrt(np.mean(np.square(z))) < 1.15
    assert np.mean(covered) > 0.91


@pytest.mark.parametrize("beta_ref", [0, "free"])
def test_a_small_table_with_two_numbers_has_a_solution(beta_ref):
    """Unbalanced, the loss of most of these falls without end."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = with_metadata(
            rng.dirichlet([1, 2, 9], 40), pd.DataFrame(rng.normal(size=(40, 2)), columns=list("xy"))
        )
        with rp.errors.quietly():
            assert np.abs(figures(rp.alr_sme(data, beta_ref=beta_ref, formula="~ x + y")).z).max() < 5


def test_a_rare_level_has_few_degrees_of_freedom():
    data = simulated(200)
    rare = with_metadata(data.proportions, data.metadata.assign(site=np.arange(200) < 5))
    freedom = rp.alr_sme(rare, formula="~ group + site").degrees_of_freedom
    assert freedom[-2:].max() < 4.5
    assert freedom[-4:-2].min() > 10


def test_outliers_in_one_group_move_only_the_plain_fit():
    data = simulated(400)
    u = data.proportions.copy()
    u[1:40:2] = [0.05, 0.9, 0.05]
    u[1:20:2] = [0.7, 0.1, 0.2]
    spoiled, moved = with_metadata(u, data.metadata), {}
    for name in ("plain", "fixed"):
        before, after = (FITS[name](table, formula=FORMULA) for table in (data, spoiled))
        moved[name] = np.abs((after.coef - before.coef).ravel() / before.summary()["se"].iloc[-4:]).max()
    assert moved["fixed"] < 1 < 2 < moved["plain"]


def test_units_and_origin_change_only_the_units():
    data = simulated(200)
    moved = with_metadata(data.proportions, data.metadata.assign(age=lambda frame: 1e4 + 365 * frame["age"]))
    first, second = (rp.robust_alr_sme(table, formula="~ group * age") for table in (data, moved))
    np.testing.assert_allclose(first.coef[1:], 365 * second.coef[1:], rtol=1e-5)
    np.testing.assert_allclose(first.alpha_for(first.design), second.alpha_for(second.design), rtol=1e-5)


def test_influence_is_the_derivative_in_a_weight(unpenalised):
    data, step = simulated(100), 1e-5
    fit = rp.alr_sme(data, formula=FORMULA)
    weights = (1 - step) / 100 + step * (np.arange(100) == 7)
    change = rp.alr_sme(data, weights, formula=FORMULA).summary()["estimate"] - fit.summary()["estimate"]
    np.testing.assert_allclose(fit.influence(data.take([7])).iloc[0], change / step, rtol=0.01)
    with pytest.raises(rp.InputError, match="depends on its covariates"):
        fit.influence([0.1, 0.2, 0.7])


def test_bootstrap_and_check_of_fit():
    fit = rp.robust_alr_sme(simulated(400), formula=FORMULA + " + (1 | subject)")
    replicates = fit.bootstrap(100, random_seed=0)
    np.testing.assert_allclose(replicates.se.iloc[-4:], fit.summary()["se"].iloc[-4:], rtol=0.25)
    assert "subjects" in repr(replicates)
    assert fit.goodness_of_fit(4000)["ks"].max() < 0.07


@pytest.mark.parametrize("strays", [0, 1])
def test_a_part_absent_from_a_group_stays_finite_and_uncertain(strays):
    data = simulated(100)
    u = data.proportions.copy()
    u[1::2, 0] = 0
    u[1, 0] = 1e-4 * strays
    with rp.errors.quietly():
        fit = rp.alr_sme(with_metadata(u / u.sum(axis=1, keepdims=True), data.metadata), formula="~ group")
    assert -10 < fit.coef[0, 0] < -1
    assert figures(fit).se[0, 0] > 0.5


@pytest.mark.parametrize("name", FITS)
def test_records_and_pickles_are_whole(name):
    fit = FITS[name](simulated(100), formula=FORMULA + " + (1 | subject)")
    record = json.loads(json.dumps(estimate_to_dict(fit), default=np.ndarray.tolist))
    for other in (estimate_from_dict(record, fit.data), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
        assert repr(other) == repr(fit)
    assert "The baseline of 'group' is 'c'" in repr(fit)
    with pytest.raises(rp.InputError, match="damaged"):
        estimate_from_dict(record | {"point": [0.0]}, fit.data)


@pytest.mark.parametrize("argument", [{"model": "ppi"}, {"beta": [0, 0]}])
def test_other_models_are_refused(argument):
    with pytest.raises(rp.InputError, match="cannot be combined"):
        rp.alr_sme(simulated(50), formula=FORMULA, **argument)


SQUARES = ["~ temp + I(temp ** 2)", "~ I(center(temp) ** 2) + center(temp)", "~ temp + I((temp + 273) ** 2)"]


def square(change=lambda temp: temp):
    inputs = ROOT / "tests" / "io" / "inputs"
    metadata = pd.read_csv(inputs / "square_meta.csv", index_col=0).apply(change)
    return rp.read_table(inputs / "square_counts.csv", metadata=metadata)


@pytest.mark.parametrize("fit", [rp.alr_sme, rp.robust_alr_sme])
def test_a_square_is_one_fit_however_it_is_written(fit):
    first, *rest = (fit(square(), formula=formula) for formula in SQUARES)
    assert first.coef[1, 0] / first.summary()["se"].iloc[-3] < -4
    assert first.coef[1] == pytest.approx(rest[0].coef[0], rel=1e-5)
    for other in [*rest, fit(square(lambda temp: 32 + 1.8 * temp), formula=SQUARES[0])]:
        np.testing.assert_allclose(other.alpha_for(other.design), first.alpha_for(first.design), rtol=1e-5)


def test_the_ratio_of_shares_beside_a_square_stays_among_the_samples():
    plain, centred = (rp.effects(rp.robust_alr_sme(square(), formula=formula)) for formula in SQUARES[:2])
    ratios = plain.loc["I(temp ** 2)", "log2_ratio"], centred.loc["I(center(temp) ** 2)", "log2_ratio"]
    np.testing.assert_allclose(*ratios, atol=0.1)
