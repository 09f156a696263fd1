"""Weights, depths and the reference's exponent, where they differ between the levels of a design."""

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from tests.support import ROOT, unequal_spread


def bloom_group():
    """A part is at 49% in 6 cases, and at 4% in 60 controls."""
    inputs = ROOT / "tests" / "io" / "inputs"
    return rp.read_table(inputs / "bloom_group_counts.csv", metadata=inputs / "bloom_group_meta.csv")


@pytest.mark.parametrize("formula", ["~ C(g, 'ctl')", "~ dose"])
def test_a_small_group_that_lies_apart_is_not_taken_for_outliers(formula):
    data = bloom_group()
    metadata = data.metadata.assign(dose=1.0 * (data.metadata["g"] == "case"))
    fit = rp.robust_alr_sme(rp.Compositions(data.to_frame(), metadata=metadata), formula=formula)
    assert not fit.outliers
    assert fit.coef[0, 0] > 2.5
    if "dose" not in formula:
        assert rp.effects(fit)["log2_ratio"].iloc[0] == pytest.approx(3.6, abs=0.2)


def test_an_outlier_within_that_group_is_still_dropped():
    data = bloom_group()
    counts, case = data.to_frame(), data.samples[np.flatnonzero(data.metadata["g"] == "case")[0]]
    counts.loc[case, "Cora"] = 20 * counts.loc[case].sum()
    fit = rp.robust_alr_sme(rp.Compositions(counts, metadata=data.metadata), formula="~ g")
    assert list(fit.outliers) == [case]


def test_a_level_that_the_weights_remove_is_refused():
    data = bloom_group()
    with pytest.raises(rp.InputError, match=r"remove every sample of 'g\[case\]'"):
        rp.alr_sme(data, weights=1.0 * (data.metadata["g"] != "case"), formula="~ g")
    with pytest.raises(rp.InputError, match=r"remove every sample of 'g\[case\]'.*weighting='fixed'"):
        rp.robust_alr_sme(data, concentrated=["Alba"], beta_ref="free", formula="~ g")


@pytest.mark.parametrize("reference", [5000, 5])
def test_unequal_depths_are_warned_of_where_parts_are_rare(reference):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(np.repeat([2000, 40_000], 100), rng.dirichlet([4, 6, 8, reference], 200))
    data = pd.DataFrame(counts, columns=list("abcr")).assign(g=np.repeat(["x", "y"], 100))
    with rp.errors.quietly() as held:
        rp.robust_alr_sme(data, formula="~ g")
    assert any("depth differs between levels" in message for message in held) == (reference == 5000)


@pytest.mark.parametrize("fit", [rp.alr_sme, rp.robust_alr_sme])
def test_the_references_exponent_moves_with_the_spread(fit):
    freed = fit(unequal_spread(0, each=400), formula="~ g", beta_ref="free")
    assert freed.beta_ref + 1 == pytest.approx(0.55 * np.sqrt(12 * 4), rel=0.4)
    assert freed.coef_ref == pytest.approx(np.log([4 / 12]), abs=0.3)
    assert fit(unequal_spread(0), formula="~ g").beta_ref == 0
