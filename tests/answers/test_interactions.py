from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from tests import real_samples

# In units of each part's scale: the first pair goes together, the last excludes each other.
PATTERN = np.array([[-1, 0.5, 0], [0.5, -1, -0.8], [0, -0.8, -1]])


def table_with(scale, n=3000):
    shares = rp.simulate(PATTERN / np.outer(scale, scale), [0.0, 0.0, 0.0], n, random_seed=1)
    return pd.DataFrame(shares, columns=list("abcr"))


def test_the_true_pairs_are_found_whatever_the_scales_of_the_parts():
    tables = [table_with(scale) for scale in ([0.05, 0.05, 0.05], [0.001, 0.02, 0.1])]
    first, second = (rp.interactions(rp.alr_sme(table)) for table in tables)
    assert list(first.index) == [("a", "b"), ("a", "c"), ("b", "c")]
    for found, table in zip((first, second), tables, strict=True):
        assert (found["false_discovery"] <= 0.05).tolist() == [True, False, True]
        spread = table.std().to_numpy()[:3] / np.sqrt(-1 / rp.alr_sme(table).A.diagonal())
        truth = (2 * PATTERN * np.outer(spread, spread))[np.triu_indices(3, 1)]
        assert found["strength"].to_numpy() == pytest.approx(truth, abs=0.1)
    assert second["strength"].to_numpy() == pytest.approx(first["strength"].to_numpy(), abs=0.1)


def test_a_dirichlet_table_has_correlations_but_no_interactions():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([4, 4, 4, 5], 2000), columns=list("abcr"))
    assert shares.corr().loc["a", "b"] < -0.25
    assert rp.interactions(rp.alr_sme(shares, beta_ref="free"))["false_discovery"].min() > 0.05


def test_a_pair_needs_the_model_and_the_ranks():
    table = rp.interactions(fit := rp.alr_sme(table_with([0.05] * 3, 300)))
    agree = np.sign(table["model_z"]) == np.sign(table["rank_z"])
    assert table["z"].abs().equals(table[["model_z", "rank_z"]].abs().min(axis=1) * agree)
    assert table.equals(rp.interactions(fit))


def pairs_found(name, links, design, power, tables=15):
    """The signs of the pairs that are reported, and the true ones, in tables with a real study's parts."""
    rng, found = np.random.default_rng(0), []
    for _ in range(tables):
        data, formula, truth = real_samples.linked(real_samples.public(name, 6), links, rng, design)
        with rp.errors.quietly():
            table = rp.interactions(rp.robust_alr_sme(data, formula=formula, power=power))
        found.append([np.sign(table["z"]) * (table["false_discovery"] <= 0.05), truth])
    return np.transpose(found, (1, 0, 2))


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(
    ("name", "design", "power"), [("twinsuk", None, 1), ("gevers", "groups", 0.5), ("oaks", "subjects", 0.5)]
)
def test_independent_real_parts_seldom_give_a_pair(name, design, power):
    assert pairs_found(name, 0, design, power)[0].any(axis=1).mean() <= 0.2


@pytest.mark.usefixtures("real_data")
def test_links_between_real_parts_are_found():
    found, truth = pairs_found("twinsuk", 2, None, 0.5)
    assert np.mean(found[truth != 0] == truth[truth != 0]) > 0.5
    assert np.mean(found[found != 0] != truth[found != 0]) < 0.15


@pytest.mark.parametrize("formula", [None, "~ x"])
def test_an_estimate_and_its_posterior_agree(formula):
    data = rp.Compositions(table_with([0.05] * 3, 1000), metadata=pd.DataFrame({"x": np.arange(1000) % 2}))
    fit = rp.alr_sme(data, formula=formula)
    tree = rp.sample_score_matching(fit, calibration="sandwich", random_seed=1, progressbar=False)
    columns = ["strength", "lower", "upper"]
    found, expected = (rp.interactions(each, prob=0.8)[columns].to_numpy() for each in (tree, fit))
    assert found == pytest.approx(expected, abs=0.03)


def test_an_estimate_s_errors_are_those_of_leaving_out_each_sample():
    table = table_with([0.05] * 3, 100)
    refits = np.array([rp.alr_sme(table.drop(index=k)).A[np.triu_indices(3, 1)] for k in table.index])
    fit = rp.alr_sme(table)
    z = fit.A[np.triu_indices(3, 1)] / (np.sqrt(99) * refits.std(axis=0))
    assert rp.interactions(fit)["model_z"].to_numpy() == pytest.approx(z, rel=0.02)
    assert rp.interactions(rp.alr_sme(table[::-1]))["model_z"].to_numpy() == pytest.approx(z, rel=0.02)


@pytest.mark.parametrize(
    "estimate",
    [
        rp.clr_sme,
        partial(rp.alr_sme, count_correction=True),
        partial(rp.alr_sme, weights=np.arange(3000) % 3),
        partial(rp.robust_alr_sme, weighting="fixed"),
    ],
)
def test_in_a_large_table_they_are_near_the_estimate_s_own(estimate):
    fit = estimate(np.random.default_rng(0).multinomial(5000, table_with([0.05] * 3)))
    own = fit.summary().iloc[3:6]
    assert rp.interactions(fit)["model_z"].to_numpy() == pytest.approx(
        (own["estimate"] / own["se"]).values, rel=0.3
    )


def test_what_has_no_interactions():
    table = table_with([0.05] * 3, 200)
    assert rp.interactions(rp.alr_sme(rp.Compositions(table).select(["a"]))).empty
    with pytest.raises(rp.InputError, match="without interactions"):
        rp.interactions(rp.alr_sme(table, model="dirichlet"))
    with pytest.raises(rp.InputError, match="not DataFrame"):
        rp.interactions(table)
    with pytest.raises(rp.InputError, match="prob"):
        rp.interactions(rp.alr_sme(table), prob=1)


def test_a_comparison_has_them_for_every_method(result, saved):
    table = result.interactions()
    assert list(table.index.unique("method")) == list(result.posteriors)
    pd.testing.assert_frame_equal(result.interactions("latent"), rp.interactions(result.posteriors["latent"]))
    cells = result.plot_interactions().axes[0].images[0].get_array()
    assert cells[1, 0] == table.loc["robust_latent", "strength"].iloc[1]
    assert len(pd.read_csv(saved / "interactions.csv")) == len(table)
