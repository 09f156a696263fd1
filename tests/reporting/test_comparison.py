import pickle

import arviz_stats
import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.answers import draws
from pymc_rppi.comparison import results
from tests.support import SMALL_COUNTS, fewer_nodes


@pytest.mark.parametrize(
    ("method", "other", "shift", "ratio"),
    [
        ("alr_sme", "latent", "shift", "width_ratio"),
        ("robust_alr_sme", "latent", "shift", "width_ratio"),
        ("robust_alr_sme", "robust_latent", "shift_from_robust_latent", "width_ratio_to_robust_latent"),
    ],
)
def test_the_summary_against_the_draws(result, method, other, shift, ratio):
    row = result.summary().loc["A[<b>x</b>, =1+1]"]
    ours, theirs = (
        result.posteriors[name]["posterior"]["A"].sel(part="<b>x</b>", other_part="=1+1").values
        for name in (method, other)
    )
    widths = [np.ptp(np.quantile(values, [0.025, 0.975])) for values in (ours, theirs)]
    assert row[f"{method}_estimate"] == result.estimates[method].A[0, 1]
    assert row[f"{method}_{shift}"] == pytest.approx(
        (ours.mean() - theirs.mean()) / np.hypot(ours.std(ddof=1), theirs.std(ddof=1))
    )
    assert row[f"{method}_{ratio}"] == pytest.approx(widths[0] / widths[1])


@pytest.mark.filterwarnings("ignore::pymc_rppi.RPPIWarning")
@pytest.mark.slow
@fewer_nodes()
def test_it_samples_to_an_effective_size_and_the_cores_change_nothing():
    options = {"calibration": "sandwich", "random_seed": 1, "progressbar": False}
    one, three = (rp.compare(SMALL_COUNTS[:40], 0.0, cores=cores, **options) for cores in (1, 3))
    assert (one.diagnostics()["r_hat"] <= 1.01).all()
    assert (one.diagnostics()["ess_bulk"] >= 400).all()
    assert one.posteriors["latent"]["posterior"].sizes["draw"] < 1000
    assert all(tree.identical(three.posteriors[method]) for method, tree in one.posteriors.items())
    assert one.predictive().equals(three.predictive())
    assert one.notes == three.notes
    assert one.choice.equals(three.choice)
    [chosen] = one.choice.query("chosen").itertuples()
    assert {(x.attrs["power"], str(x.attrs["beta_ref"])) for x in one.posteriors.values()} == {chosen[1:3]}


def test_all_four_are_fitted_and_labelled(result):
    assert not result.missing
    assert [tree.attrs["method"] for tree in result.posteriors.values()] == list(result.posteriors)
    assert list(result.posteriors) == ["alr_sme", "robust_alr_sme", "latent", "robust_latent"]
    assert np.isfinite(result.summary()).all(axis=None)
    assert pickle.loads(pickle.dumps(result)).findings() == result.findings()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
@pytest.mark.parametrize("method", ["latent", "robust_latent"])
def test_the_diagnostics_against_arviz(result, method):
    row, tree = result.diagnostics().loc[method], result.posteriors[method]
    prefix, samples = "" if method == "latent" else f"{method}_", result.samples()
    likelihood = np.exp(tree["log_likelihood"]["counts"].isel(sample_id=[0, 7]))
    # ArviZ takes one efficiency for all the samples, and we take each sample's own. So give it that one.
    for i, efficiency in zip(
        [0, 7], likelihood.azstats.ess(method="mean", relative=True).values, strict=True
    ):
        expected = arviz_stats.loo(tree, pointwise=True, reff=np.clip(efficiency, 0.05, 1))
        assert samples[f"{prefix}pareto_k"].iloc[i] == pytest.approx(expected.pareto_k[i].item(), abs=1e-4)
        assert samples[f"{prefix}loo_elpd"].iloc[i] == pytest.approx(expected.elpd_i[i].item(), abs=1e-4)
    assert row["pareto_k"] == samples[f"{prefix}pareto_k"].max()
    sensitivity = arviz_stats.psense(tree, group="prior", var_names=["A", "beta"])
    assert row["prior_sensitivity"] == pytest.approx(max(sensitivity[name].max() for name in ("A", "beta")))
    assert all(row[name] == tree.attrs[name] for name in ("r_hat", "ess_bulk", "mean_shift"))


def test_loo_and_sensitivity_are_computed_once(version_1, monkeypatch):
    calls = []
    for name in ("loo", "prior_sensitivity"):
        real = getattr(draws, name)
        monkeypatch.setattr(results, name, lambda x, name=name, real=real: calls.append(name) or real(x))
    for _ in range(2):
        version_1.diagnostics(), version_1.samples(), version_1.findings(), version_1.plot_weights()
    assert sorted(calls) == [*["loo"] * 3, *["prior_sensitivity"] * 3]


def test_too_few_draws_give_no_pareto_k(version_1):
    version_1.posteriors["latent"] = version_1.posteriors["latent"].isel(draw=slice(12))
    assert np.isinf(version_1.diagnostics().loc["latent", ["pareto_k", "prior_sensitivity"]]).all()
    said = " ".join(version_1.findings())
    assert "too few draws to estimate Pareto k" in said
    assert "leans heavily" not in said
    with pytest.raises(rp.InputError, match="too few draws"):
        version_1.plot_weights()


def test_effects_and_predictions(version_2):
    table = version_2.effects()
    assert list(table.index.unique("method")) == list(version_2.posteriors)
    coef = version_2.posteriors["robust_latent"]["posterior"]["coef"].sel(term="group[drug]", part="first")
    row = version_2.effects("robust_latent").loc["group[drug]", "first"]
    assert row["coef"] == pytest.approx(coef.mean().item())
    assert row["lower"] < 1.5 < row["upper"]  # the simulated truth
    new = pd.DataFrame({"group": ["placebo", "drug"], "age": 45})
    assert version_2.predict(new).equals(rp.predict(version_2.posteriors["robust_latent"], new))
    shares = version_2.predict(new, "robust_alr_sme")["share"].unstack()
    assert shares["first"][1] > 1.5 * shares["first"][0]
    with pytest.raises(rp.InputError, match="unknown"):
        version_2.predict({"group": "unknown", "age": 45})
    with pytest.raises(rp.InputError, match="method must be one of"):
        version_2.effects("best")


def test_a_free_reference_is_a_row_of_the_summary(version_2):
    row = version_2.summary().loc["beta_ref"]
    assert row["robust_alr_sme_estimate"] == version_2.estimates["robust_alr_sme"].beta_ref
    assert row["latent_mean"] == pytest.approx(version_2.posteriors["latent"]["posterior"]["beta_ref"].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": SMALL_COUNTS / 200}, "needs whole counts"),
        ({"data": rp.example_data().take(slice(9))}, r"Too few rows.*select\(top=2\)"),
        ({"c": "lots"}, "lots"),
        ({"concentrated": ["TM8"]}, "TM8"),
        ({"weighting": "heavy"}, "heavy"),
        ({"beta_ref": -1}, "beta_ref"),
        ({"formula": "~ diet"}, "diet"),
        ({"contrasts": "pairwise"}, "needs a formula"),
        ({"calibration": "none"}, "calibration"),
        ({"drawz": 10}, "drawz"),
    ],
)
def test_bad_input_is_refused_and_not_taken_for_a_failed_fit(options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.compare(**{"data": rp.example_data(), **options})


def test_what_needs_a_formula_says_so(version_1):
    for call in (version_1.effects, version_1.plot_effects, lambda: version_1.predict({"age": 1})):
        with pytest.raises(rp.InputError, match="give compare a formula"):
            call()
