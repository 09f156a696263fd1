"""The folds, against closed forms, an independent optimiser, and real samples whose truth is known."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_rppi as rp
from tests import real_samples
from tests.support import SHARED_DATA, unequal_spread

FOLDS = ["log2_fold", "fold_lower", "fold_upper", "p_value", "observed_log2_fold"]


def three_sites(seed=0, n=90):
    rng, site = np.random.default_rng(seed), np.arange(n) % 3
    u = np.vstack([rng.dirichlet([0.5 + k, 0.3, 2, 10]) for k in site])
    counts = pd.DataFrame(rng.multinomial(rng.integers(200, 2000, n), u), columns=list("abcr"))
    metadata = pd.DataFrame({"site": np.array(list("xyz"))[site], "age": rng.normal(40, 10, n)})
    return rp.Compositions(counts, metadata=metadata)


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_fold_is_that_of_the_mean_shares(seed):
    data = three_sites(seed)
    means = pd.DataFrame(data.proportions).groupby(data.metadata["site"].to_numpy()).mean().to_numpy()
    ratios, table = np.log2(means[1:] / means[0]), rp.effects(data, formula="~ site", robust=False)
    assert table["log2_fold"].to_numpy() == pytest.approx((ratios[:, :3] - ratios[:, 3:]).ravel(), abs=1e-4)
    assert table["log2_ratio"].to_numpy() == pytest.approx(ratios[:, :3].ravel(), abs=1e-4)
    capped = rp.effects(data, formula="~ site")
    assert capped["observed_log2_fold"].to_numpy() == pytest.approx(table["log2_fold"].to_numpy())


def test_numbers_and_interactions_are_recovered_from_shares_that_follow_them():
    """Each row of covariates has two samples, whose shares lie evenly about the log-linear mean."""
    rng, metadata = np.random.default_rng(0), three_sites().metadata
    x = np.column_stack([metadata["site"] == "y", metadata["site"] == "z", metadata["age"] - 40])
    slopes = rng.normal(0, [[1], [1], [0.03], [0.03], [0.03]], (5, 3))
    eta = np.column_stack([x, x[:, :2] * x[:, 2:]]).astype(float) @ slopes - 3
    means = special.softmax(np.pad(eta, ((0, 0), (0, 1))), axis=1)
    noise = rng.uniform(0, 0.9, (90, 1)) * means[:, :2].min(axis=1, keepdims=True) * [1, -1, 0, 0]
    shares = pd.DataFrame(np.vstack([means + noise, means - noise]), columns=list("abcr"))
    both = pd.concat([metadata] * 2, ignore_index=True).eval("age = age - 40")
    table = rp.effects(rp.Compositions(shares, metadata=both), formula="~ site * age", robust=False)
    assert table["log2_fold"].to_numpy() == pytest.approx(slopes.ravel() / np.log(2), abs=1e-4)


def test_an_interval_excludes_zero_just_when_the_test_rejects():
    data = three_sites()
    table = rp.effects(data, formula="~ site + age")
    for row in (1, 4, 7):
        p = table["p_value"].iloc[row]
        ends = rp.effects(data, formula="~ site + age", prob=1 - p).iloc[row][["fold_lower", "fold_upper"]]
        assert ends.abs().min() < 0.02 * (ends.max() - ends.min())
    assert table["p_value"].to_numpy() == pytest.approx(2 * stats.norm.sf(table["fold_z"].abs()))
    own = table.loc["site[y]"]
    assert own["false_discovery"].to_numpy() == pytest.approx(stats.false_discovery_control(own["p_value"]))


@pytest.mark.parametrize("fit", [None, rp.alr_sme, rp.robust_alr_sme])
def test_nothing_depends_on_the_baseline(fit):
    def table(formula, **options):
        if fit is None:
            return rp.effects(three_sites(), formula=formula, **options)
        with rp.errors.quietly():
            return rp.effects(fit(three_sites(), formula=formula), **options)

    pairs, other = table("~ site + age", contrasts="pairwise"), table("~ C(site, 'y') + age")
    columns = FOLDS + ["coef", "se"] * (fit is not None)
    for first, second in (("site[z] - site[y]", "site[z]"), ("age", "age")):
        np.testing.assert_allclose(pairs.loc[first, columns], other.loc[second, columns], 1e-3, 1e-4)
    np.testing.assert_allclose(pairs.loc["site[y]", "fold_z"], -other.loc["site[x]", "fold_z"], atol=1e-3)


def test_proportions_and_any_order_of_the_rows_give_the_same():
    data = three_sites()
    shares = rp.Compositions(pd.DataFrame(data.proportions, data.samples, data.parts), metadata=data.metadata)
    first, second = (rp.effects(x, formula="~ site + age") for x in (data, shares.take(np.arange(90)[::-1])))
    np.testing.assert_allclose(first[FOLDS], second[FOLDS], 0.02, 0.02)


def test_a_part_that_a_level_lacks_has_an_open_interval():
    data = three_sites()
    counts = data.to_frame()
    counts.loc[(data.metadata["site"] == "y").to_numpy(), "c"] = 0
    table = rp.effects(rp.Compositions(counts, metadata=data.metadata), formula="~ site")
    row = table.loc["site[y]", "c"]
    assert row["fold_lower"] == -np.inf
    assert row["log2_fold"] < row["fold_upper"] < -1
    assert row["false_discovery"] < 0.001
    assert np.isfinite(table.drop(index=[("site[y]", "c")])).all(axis=None)


def test_the_cap_resists_blooms():
    data = unequal_spread(0, (40, 40))
    counts = data.to_frame()
    counts.iloc[-5:, 3] *= 100
    row = rp.effects(rp.Compositions(counts, metadata=data.metadata), formula="~ g").loc["g[y]", "d"]
    assert abs(row["log2_fold"]) < 0.4 < 0.7 < row["observed_log2_fold"]


def test_a_group_that_is_only_more_variable_has_no_fold():
    scores = [rp.effects(unequal_spread(seed), formula="~ g")["fold_z"] for seed in range(30)]
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.2


def test_copies_of_a_subjects_sample_add_nothing():
    data = unequal_spread(1, each=15)
    once = data.to_frame().assign(g=data.metadata["g"].to_numpy(), id=[f"s{k}" for k in range(30)])
    repeated = pd.concat([once] * 4, ignore_index=True)
    with rp.errors.quietly():
        found = rp.effects(repeated, formula="~ g + (1 | id)", robust=False)
    expected = rp.effects(once, formula="~ g", robust=False)
    np.testing.assert_allclose(found["fold_z"], expected["fold_z"], rtol=0.05, atol=0.02)


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("fold", [2, 16])
@pytest.mark.parametrize("name", ["gevers", "oaks", "twinsuk"])
def test_a_change_implanted_in_real_samples_is_recovered(name, fold):
    rng, shares, covered = np.random.default_rng(0), [], []
    for _ in range(25):
        data, changed, truth = real_samples.implanted(real_samples.public(name, 8), fold, rng)
        table = rp.effects(data, formula="~ treated")
        shares.append(table["log2_fold"].to_numpy()[changed] / truth[changed])
        covered.append((table["fold_lower"] < truth) & (truth < table["fold_upper"]))
    assert 0.85 < np.mean(shares) < 1.2
    assert np.mean(covered) > 0.85


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("sizes", [(4, 4), (12, 150)])
def test_random_splits_of_real_samples_seldom_give_a_discovery(sizes):
    rng, source = np.random.default_rng(0), real_samples.public("gevers", 8)
    tables = [rp.effects(real_samples.split(source, sizes, rng), formula="~ treated") for _ in range(50)]
    assert np.mean([table["false_discovery"].min() <= 0.05 for table in tables]) <= 0.12


@pytest.mark.usefixtures("real_data")
def test_labels_shuffled_within_real_subjects_give_standard_scores():
    rng, source = np.random.default_rng(0), real_samples.public("kostic", 8)
    tables = [real_samples.shuffled_labels(source, "DIAGNOSIS", "HOST_SUBJECT_ID", rng) for _ in range(25)]
    scores = [rp.effects(data, formula="~ treated + (1 | subject)")["fold_z"] for data in tables]
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.2


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("name", ["gevers", "ravel", "oaks"])
def test_published_effects_are_found(name):
    formula, term, signs = real_samples.KNOWN[name]
    with rp.errors.quietly():
        table = rp.effects(real_samples.public(name, 8, tuple(signs)), formula=formula).loc[term]
    assert np.sign(table.loc[list(signs), "log2_fold"]).to_dict() == signs
    assert table.loc[list(signs), "false_discovery"].max() <= 0.05


def test_the_folds_load_no_pymc():
    code = (
        "import sys, pymc_rppi as rp; frame = rp.example_data().to_frame().assign(g=['x', 'y'] * 50);"
        "print(len(rp.effects(frame, formula='~ g')), *sys.modules)"
    )
    count, *loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert count == "4"
    assert not {"pymc", "pytensor", "numba"} & set(loaded)


def awkward(name, formula, **options):
    if not (folder := SHARED_DATA.parent / "inputs").is_dir():
        pytest.skip("the awkward tables are not on this machine")
    with rp.errors.quietly():
        data = rp.read_table(folder / f"{name}_counts.csv", metadata=folder / f"{name}_meta.csv")
        return rp.effects(data, formula=formula, **options)


@pytest.mark.usefixtures("real_data")
def test_tables_that_the_model_cannot_describe():
    absent = awkward("absent_dominant", "~ group").xs("Alba", level="part").iloc[0]
    assert (absent["fold_lower"] > 4, absent["fold_upper"]) == (True, np.inf)
    vanishing = awkward("vanishing", "~ group").xs("Alba", level="part").iloc[0]
    assert vanishing["log2_fold"] == pytest.approx(-1.7, abs=0.1)
    paired = awkward("pairs", "~ time + patient").xs("Alba", level="part").iloc[0]
    assert paired[FOLDS[:3]].to_numpy() == pytest.approx([1.4, 1.1, 1.8], abs=0.2)
