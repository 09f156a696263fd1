"""Effects and predictions, against the Dirichlet's closed forms, quadrature and simulation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_rppi as rp
from pymc_rppi.formula.design import design_for
from pymc_rppi.reporting.influence import clustered_variance
from pymc_rppi.sampling.covariates import attach_design
from tests.support import unequal_spread

N = 40
METADATA = pd.DataFrame(
    {"group": ["c", "t"] * (N // 2), "dose": np.linspace(0, 0.1, N), "id": np.arange(N) // 2}
)


def tree_of(formula, A, alpha, coef, noise=1e-6, **more):
    """A posterior that is certain of all but `coef`, and a table with the shares that it has at ``A = 0``."""
    parts, rng = [*"abc"[: len(A)], "r"], np.random.default_rng(0)
    design = design_for(rp.Compositions(pd.DataFrame(5, range(N), parts), metadata=METADATA), formula)
    variables = {"A": (("part", "other_part"), A), "beta": ("part", np.subtract(alpha[:-1], 1)), **more}
    posterior = xr.Dataset(variables, {"part": parts[:-1]}).expand_dims(chain=2, draw=500)
    draws = coef + noise * rng.standard_normal((2, 500, *np.shape(coef)))
    posterior = posterior.assign(coef=(("chain", "draw", "term", "part"), draws))
    u = design.alpha_rows(np.array(alpha), np.array(coef)) * rng.lognormal(0, 0.5, (N, len(parts)))
    groups = {
        "posterior": posterior.assign_attrs(beta_ref=alpha[-1] - 1),
        "observed_data": xr.Dataset({"proportions": (("sample_id", "component"), u)}, {"component": parts}),
    }
    return attach_design(xr.DataTree.from_dict(groups), design)


def test_ratios_are_the_dirichlets():
    alpha, coef = np.array([2.0, 4.0, 6.0]), np.array([[1.0, 0.0], [-8.0, 5.0], [0.0, -12.0]])
    group, dose = (METADATA["group"] == "t").to_numpy(float), METADATA["dose"].to_numpy()

    def log2_shares(g, x, product):
        shift = (
            np.column_stack(np.broadcast_arrays(g - 0.5, x - 0.05, product - np.mean(group * dose))) @ coef
        )
        rows = alpha * np.exp(np.column_stack([shift, np.zeros(N)]))
        return np.log2((rows / rows.sum(axis=1, keepdims=True)).mean(axis=0))[:2]

    step, held = dose.std(), group * dose
    up, down = dose + step / 2, dose - step / 2
    expected = [
        log2_shares(1, dose, held) - log2_shares(0, dose, held),
        log2_shares(group, up, held) - log2_shares(group, down, held),
        log2_shares(1, up, up) - log2_shares(1, down, down) - log2_shares(0, up, 0) + log2_shares(0, down, 0),
    ]
    table = rp.effects(tree_of("~ group * dose", np.zeros((2, 2)), alpha, coef))
    per_sd = table["log2_ratio"].to_numpy().reshape(3, 2) * [[1], [step], [step]]
    np.testing.assert_allclose(per_sd, expected, atol=0.025)
    assert list(table.columns[:7]) == ["coef", "se", "lower", "upper", "z", "log2_ratio", "false_discovery"]
    assert table.index[-1] == ("group[t]:dose", "b")
    assert table.attrs["baselines"] == {"group": "c"}


def test_ratio_and_prediction_agree_with_quadrature():
    def share(alpha):
        moments = [
            integrate.quad(lambda u: np.exp(-80 * u * u), 0, 1, weight="alg", wvar=(alpha - 1 + power, 0))[0]
            for power in (1, 0)
        ]
        return moments[0] / moments[1]

    tree, shares = (
        tree_of("~ group", [[-80.0]], [0.5, 1.0], [[1.2]]),
        [share(0.5 * np.exp(x)) for x in (-0.6, 0.6)],
    )
    table = rp.effects(tree)
    assert table["log2_ratio"].item() == pytest.approx(np.log2(shares[1] / shares[0]), abs=0.04)
    pd.testing.assert_frame_equal(table, rp.effects(tree))
    predicted = rp.predict(tree, pd.DataFrame({"group": list("tct")}, list("xyz")))["share"]
    np.testing.assert_allclose(predicted[:, "a"], np.take(shares, [1, 0, 1]), rtol=0.03)
    assert list(predicted["x"].index) == ["a", "r"]


def test_a_predictive_interval_is_the_beta_distributions():
    predicted = rp.predict(tree_of("~ group", [[0.0]], [3.0, 9.0], [[0.0]]), {"group": "t"}, prob=0.8).iloc[0]
    np.testing.assert_allclose(predicted[["lower", "upper"]], stats.beta(3, 9).interval(0.8), rtol=0.03)


@pytest.mark.parametrize("small", [2.0, 0.02])
def test_the_fold_of_a_dirichlet_is_a_difference_of_coefficients(small):
    """At each draw, so reweighting must give its whole distribution, also for a part seldom seen."""
    tree = tree_of("~ group", np.zeros((2, 2)), [small, 4, 6], [[1.0, 0]], 0.5, coef_ref=("term", [0.4]))
    folds = (tree["posterior"]["coef"].values.reshape(-1, 2) - 0.4) / np.log(2)
    table = rp.effects(tree, prob=0.8)
    expected = [folds.mean(axis=0), *np.quantile(folds, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(table[["log2_fold", "fold_lower", "fold_upper"]].T, expected, atol=0.15)
    np.testing.assert_allclose(table["log2_fold"] / table["fold_z"], folds.std(axis=0), rtol=0.1)
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(table["fold_z"].abs()))


def test_the_observed_fold_is_that_of_the_mean_shares_and_a_gap_is_warned_of():
    tree = tree_of("~ group", [[0.0]], [3.0, 9.0], [[0.5]])
    values = tree["observed_data"]["proportions"].values
    values[1::2, 0] *= 8
    u = values / values.sum(axis=1, keepdims=True)
    ratios = u[1::2].mean(axis=0) / u[::2].mean(axis=0)
    tree.attrs["method"] = "alr_sme"
    message = r"plain score matching and the observed log2 fold disagree.*'a' with group\[t\]"
    with pytest.warns(rp.RPPIWarning, match=message):
        table = rp.effects(tree)
    assert table["observed_log2_fold"].item() == pytest.approx(np.log2(ratios[0] / ratios[1]), abs=0.001)


def with_likelihood(tree, logs):
    posterior = tree["posterior"].dataset
    labels = {name: posterior[name] for name in ("chain", "draw")}
    tree["log_likelihood"] = xr.Dataset({"counts": (("chain", "draw", "sample_id"), logs)}, labels)
    return tree


@pytest.mark.parametrize("true_sd", [0.3, 3.0])
def test_a_latent_fold_has_the_sandwichs_error_where_that_is_the_larger(true_sd):
    """`coef` is the mean of normal values, whose sd the likelihood takes for 1."""
    y = 0.5 + true_sd * stats.zscore(np.random.default_rng(1).normal(size=N))
    tree = tree_of("~ group", [[0.0]], [3.0, 9.0], [[0.5]], 1 / np.sqrt(N))
    trusting = rp.effects(tree).iloc[0]
    row = rp.effects(with_likelihood(tree, -((y - tree["posterior"]["coef"].values[..., 0]) ** 2) / 2)).iloc[
        0
    ]
    error = max(true_sd, 1) / np.sqrt(N) / np.log(2)
    assert row["log2_fold"] / row["fold_z"] == pytest.approx(error, rel=0.1)
    assert row["fold_upper"] - row["fold_lower"] == pytest.approx(2 * 1.96 * error, rel=0.1)
    np.testing.assert_allclose(row[["log2_fold", "coef", "se"]], trusting[["log2_fold", "coef", "se"]])


def test_a_subject_counts_once_though_its_intercept_absorbs_most_of_it():
    """The model gives intercepts and errors an sd of 1, and the subjects' means truly have one of 4."""
    rng, subject = np.random.default_rng(2), METADATA["id"].to_numpy()
    means = 0.5 + 4 * stats.zscore(rng.normal(size=N // 2))
    tree = tree_of("~ group + (1 | id)", [[0.0]], [3.0, 9.0], [[0.5]], np.sqrt(1.5 / len(means)))
    coef = tree["posterior"]["coef"].values[..., 0]
    own = 2 / 3 * (means - coef) + rng.normal(0, np.sqrt(1 / 3), (2, 500, len(means)))
    dims = ("chain", "draw", "subject", "part")
    tree["posterior"].dataset = (
        tree["posterior"].to_dataset().assign(subject_standardised=(dims, own[..., None]))
    )
    row = rp.effects(with_likelihood(tree, -((means - coef - own)[..., subject] ** 2) / 2)).iloc[0]
    assert row["log2_fold"] / row["fold_z"] == pytest.approx(4 / np.sqrt(len(means)) / np.log(2), rel=0.15)


def test_monte_carlo_noise_does_not_pass_for_influence():
    rng = np.random.default_rng(0)
    found = clustered_variance(rng.normal(size=(1000, 500)), rng.normal(size=(1000, 20)))
    assert np.abs(found.mean()) < 0.02  # the squares of the covariances add up to 0.5


def test_a_latent_posterior_without_its_likelihood_is_warned_of():
    tree = tree_of("~ group", [[0.0]], [3.0, 9.0], [[0.5]])
    tree.attrs["method"] = "latent"
    with pytest.warns(rp.RPPIWarning, match="lost its log_likelihood"):
        rp.effects(tree)


def test_a_prediction_is_for_a_new_subject():
    tree = tree_of("~ group + (1 | id)", [[0.0]], [300.0, 900.0], [[0.0]], subject_sd=("part", [0.7]))
    predicted = rp.predict(tree, {"group": "t"}).iloc[0]
    odds = np.exp(0.7 * stats.norm.ppf([0.025, 0.975])) / 3
    np.testing.assert_allclose(predicted[["lower", "upper"]], odds / (1 + odds), rtol=0.07)


def test_a_prediction_far_outside_the_covariates_is_warned_of(fit):
    rp.predict(fit, {"group": "t", "dose": 0.11})
    with pytest.warns(rp.RPPIWarning, match="'dose' was fitted from 0 to 0.1, and -2 is far outside"):
        rp.predict(fit, {"group": "t", "dose": [0.05, -2]})


def test_a_level_of_outliers_has_no_effects():
    chance = "sample_id", np.where(METADATA["group"] == "t", 0.9, 0.1)
    with pytest.raises(rp.InputError, match=r"every sample of 'group\[t\]' for an outlier"):
        rp.effects(tree_of("~ group", [[0.0]], [3.0, 9.0], [[0.5]], outlier_probability=chance))


def test_a_group_that_is_only_more_variable_has_no_fold():
    tables = [rp.effects(rp.robust_alr_sme(unequal_spread(seed), formula="~ g")) for seed in range(8)]
    assert np.median([table["z"] for table in tables]) < -4
    assert np.sqrt(np.mean(np.square([table["fold_z"] for table in tables]))) < 1.3


def test_the_error_of_a_fold_is_its_spread_over_tables():
    estimates = [rp.robust_alr_sme(unequal_spread(seed, each=200), formula="~ g") for seed in range(60)]
    spread = np.std([(each.coef[0] - each.coef_ref) / np.log(2) for each in estimates], axis=0)
    errors = [(table["log2_fold"] / table["fold_z"]) for table in map(rp.effects, estimates[:4])]
    assert np.mean(errors, axis=0) == pytest.approx(spread, rel=0.4)


def test_a_pairwise_contrast_is_the_effect_under_another_baseline():
    rng, site = np.random.default_rng(0), np.arange(300) % 3
    u = np.vstack([rng.dirichlet([2 + 2 * k, 3, 20]) for k in site])
    data = pd.DataFrame(u, columns=list("abr")).assign(site=np.array(list("xyz"))[site])
    pairs = rp.effects(rp.robust_alr_sme(data, beta_ref=19, formula="~ site"), contrasts="pairwise")
    other = rp.effects(rp.robust_alr_sme(data, beta_ref=19, formula="~ C(site, 'y')"))
    assert list(pairs.index.unique("term")) == ["site[y]", "site[z]", "site[z] - site[y]"]
    columns = ["coef", "lower", "log2_fold", "fold_lower", "fold_upper", "observed_log2_fold"]
    np.testing.assert_allclose(
        pairs.loc["site[z] - site[y]", columns], other.loc["site[z]", columns], atol=0.03
    )


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    u = np.vstack([rng.dirichlet([2 + 4 * (i % 2), 3, 3, 20]) for i in range(200)])
    data = rp.Compositions(
        pd.DataFrame(u, columns=list("abcr")), metadata=pd.concat([METADATA] * 5, ignore_index=True)
    )
    return rp.alr_sme(data, beta_ref=19, formula="~ group + dose")


def test_an_estimate_has_t_intervals_and_adjusted_p_values(fit):
    table = rp.effects(fit, prob=0.9)
    t = stats.t(fit.degrees_of_freedom[-6:])
    np.testing.assert_allclose(t.cdf((table["upper"] - table["coef"]) / table["se"]), 0.95)
    p = table["p_value"].to_numpy()[:3]
    assert p == pytest.approx(2 * stats.norm.sf(table["fold_z"].abs())[:3], abs=0.02)
    ranks = stats.rankdata(p)
    np.testing.assert_allclose(
        table["false_discovery"].iloc[:3], [min((3 * p / ranks)[p >= each]) for each in p]
    )
    assert list(table.index[table["false_discovery"] < 0.01]) == [("group[t]", "a")]
    assert table["log2_ratio"].iloc[0] == pytest.approx(np.log2(6 / 32 / (2 / 28)), abs=0.25)


def test_the_generalised_posterior_has_the_estimates_intervals(fit, tmp_path):
    tree = rp.sample_score_matching(fit, random_seed=0, progressbar=False, draws=2000)
    assert tree["posterior"]["coef"].dims == ("chain", "draw", "term", "part")
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "tree.nc", engine="h5netcdf") as saved:
        table, own = rp.effects(saved), rp.effects(fit)
    assert table.index.equals(own.index)
    for column in ("coef", "lower", "upper"):
        assert ((table[column] - own[column]).abs() < 0.2 * own["se"]).all()
    np.testing.assert_allclose(table["fold_z"], own["fold_z"], rtol=0.1, atol=0.3)
    np.testing.assert_allclose(table["log2_ratio"].iloc[:3], own["log2_ratio"].iloc[:3], atol=0.03)
    with pytest.raises(rp.InputError, match="calibrated by the sandwich"):
        rp.sample_score_matching(fit.data, formula="~ group", calibration="lyddon", beta_ref=19)


def test_bad_input_names_its_cause(fit):
    for call, message in [
        (lambda: rp.effects(rp.alr_sme(fit.data)), "no covariates"),
        (lambda: rp.effects(fit.data), "not Compositions"),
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
