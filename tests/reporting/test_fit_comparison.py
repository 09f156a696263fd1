import numpy as np
import pytest
import xarray as xr

import pymc_rppi as rp


def test_two_estimates_against_their_own_tables():
    data = rp.example_data()
    plain, robust = (fit.summary() for fit in (rp.alr_sme(data), rp.robust_alr_sme(data)))
    both = rp.compare_fits({"plain": rp.alr_sme(data), "robust": rp.robust_alr_sme(data)})
    shifts = (plain["estimate"] - robust["estimate"]) / np.hypot(plain["se"], robust["se"])
    assert both.summary()["plain_shift"].to_numpy() == pytest.approx(shifts.to_numpy())
    assert both.summary()["plain_width_ratio"].to_numpy() == pytest.approx(
        (plain["se"] / robust["se"]).values
    )
    assert f"disagree on {np.sum(shifts.abs() > 2)} of 14" in both.findings()[0]


def test_it_has_the_figures_of_compare(version_2):
    both = rp.compare_fits(version_2.posteriors, reference="latent")
    expected, found = version_2.summary()["alr_sme_shift"], both.summary()["alr_sme_shift"]
    assert found[expected.index].to_numpy() == pytest.approx(expected.to_numpy())
    assert "coef[group[drug], first]" in found
    np.testing.assert_allclose(both.diagnostics(), version_2.diagnostics())
    assert "coef" in [axis.get_title() for axis in both.plot_forest().axes]


def test_any_trees_that_share_a_variable():
    def tree(mean):
        draws = np.random.default_rng(mean).normal(mean, 1, (4, 500))
        return xr.DataTree.from_dict({"posterior": xr.Dataset({"mu": (("chain", "draw"), draws)})})

    both = rp.compare_fits({"one": tree(5), "two": tree(1)})
    assert both.summary().loc["mu", "one_shift"] == pytest.approx(4 / np.sqrt(2), rel=0.05)
    assert both.diagnostics()["r_hat"].max() < 1.01


def test_fits_that_cannot_be_compared_are_refused():
    data = rp.example_data()
    fit = rp.robust_alr_sme(data)
    for fits, options, message in [
        ({"a": fit}, {}, "two or more"),
        ({"a": fit, "b": fit}, {"reference": "c"}, "not among"),
        ({"a": fit, "b": rp.robust_alr_sme(data, power=0.5)}, {}, "same power"),
        ({"a": fit, "b": rp.robust_alr_sme(data.select(top=2))}, {}, "same power, parts"),
        ({"a": fit, "b": data}, {}, "Compositions"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            rp.compare_fits(fits, **options)
