"""What a fit adds to the folds, and its predictions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_rppi as rp
from tests import real_samples
from tests.support import unequal_spread


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    u = np.vstack([rng.dirichlet([2 + 4 * (i % 2), 3, 3, 20]) for i in range(400)])
    metadata = pd.DataFrame({"group": ["c", "t"] * 200, "dose": np.linspace(0, 0.1, 400)})
    data = rp.Compositions(pd.DataFrame(u, columns=list("abcr")), metadata=metadata)
    return rp.alr_sme(data, beta_ref=19, formula="~ group + dose")


def test_a_fit_has_the_folds_of_its_data_and_its_own_coefficients(fit):
    capped = rp.robust_alr_sme(fit.data, beta_ref=19, formula="~ group + dose")
    for own, robust in ((fit, False), (capped, True)):
        table, folds = rp.effects(own), rp.effects(fit.data, formula="~ group + dose", robust=robust)
        pd.testing.assert_frame_equal(table[folds.columns], folds)
        assert table["coef"].to_numpy() == pytest.approx(own.coef.ravel())
        assert list(table.index[table["false_discovery"] < 0.01]) == [("group[t]", "a")]
        assert table["log2_fold"].iloc[0] == pytest.approx(np.log2(3), abs=0.2)


def test_a_difference_in_spread_moves_the_coefficients_and_not_the_folds():
    fits = [rp.robust_alr_sme(unequal_spread(seed), beta_ref="free", formula="~ g") for seed in range(6)]
    tables = [rp.effects(fit) for fit in fits]
    assert np.median([table["z"] for table in tables]) < -4
    assert np.sqrt(np.mean(np.square([table["fold_z"] for table in tables]))) < 1.3


def test_the_generalised_posterior_has_the_estimates_intervals(fit, tmp_path):
    tree = rp.sample_score_matching(fit, random_seed=0, progressbar=False, draws=2000)
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "tree.nc", engine="h5netcdf") as saved:
        table, own = rp.effects(saved), rp.effects(fit)
    assert table.index.equals(own.index)
    for column in ("coef", "lower", "upper"):
        assert ((table[column] - own[column]).abs() < 0.2 * own["se"]).all()
    np.testing.assert_allclose(table["fold_z"], own["fold_z"], atol=1e-6)
    with pytest.raises(rp.InputError, match="calibration is the sandwich"):
        rp.sample_score_matching(fit.data, formula="~ group", calibration="lyddon", beta_ref=19)


def test_a_plain_fit_predicts_each_levels_mean_shares(fit):
    found = rp.predict(rp.alr_sme(fit.data, beta_ref=19, formula="~ group"), {"group": list("tct")})
    means = [fit.data.proportions[k::2].mean(axis=0) for k in (1, 0, 1)]
    assert found["share"].to_numpy() == pytest.approx(np.ravel(means), rel=1e-4)


def test_a_predictive_interval_is_the_beta_distributions(fit):
    row = rp.predict(fit, {"group": "t", "dose": 0.05}, prob=0.5).iloc[0]
    np.testing.assert_allclose(row[["lower", "upper"]], stats.beta(6, 26).interval(0.5), rtol=0.15)


@pytest.mark.usefixtures("real_data")
def test_its_interval_covers_held_out_real_samples():
    source, order = real_samples.public("gevers", 6), np.random.default_rng(0).permutation
    train, test = (source.take(rows) for rows in np.array_split(order(len(source)), 2))
    with rp.errors.quietly():
        found = rp.predict(rp.robust_alr_sme(train, formula="~ diagnosis"), test.metadata)
    shares = test.proportions.ravel()
    assert 0.88 < np.mean((found["lower"] <= shares) & (shares <= found["upper"])) < 0.98


def test_a_prediction_far_outside_the_covariates_is_warned_of(fit):
    rp.predict(fit, {"group": "t", "dose": 0.11})
    with pytest.warns(rp.RPPIWarning, match="'dose' was fitted from 0 to 0.1, and -2 is far outside"):
        rp.predict(fit, {"group": "t", "dose": [0.05, -2]})


def test_bad_input_names_its_cause(fit):
    for call, message in [
        (lambda: rp.effects(rp.alr_sme(fit.data)), "no covariates"),
        (lambda: rp.effects(fit.data), "formula"),
        (lambda: rp.effects(fit, formula="~ group"), "brings its own formula"),
        (lambda: rp.effects(fit, robust="yes"), "robust must be"),
        (lambda: rp.effects(fit, prob=95), "prob"),
        (lambda: rp.effects(fit, contrasts="all"), "'baseline' or 'pairwise'"),
        (lambda: rp.predict(fit, {"group": "new", "dose": 0}), "not seen the level 'new'"),
        (lambda: rp.predict(fit, {"group": ["t"]}), "'dose', which is not a column"),
        (lambda: rp.predict(fit, {"group": ["t"], "dose": ["much"]}), "was a number"),
        (lambda: rp.predict(fit, {"group": "t", "dose": np.arange(2000)}), "limit is 1,000"),
        (lambda: rp.predict(fit, {}), "no new covariates"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            call()
