import copy

import numpy as np
import pandas as pd
import pytest
from pymc_rppi.reporting.answer import answer

import pymc_rppi as rp
from pymc_rppi.comparison.methods import Choices
from pymc_rppi.comparison.results import SCORES, Results
from pymc_rppi.reporting import fitting, storage
from pymc_rppi.reporting.agreement import agreement_findings
from pymc_rppi.reporting.conclusions import effect_findings, prediction_findings
from pymc_rppi.reporting.findings import by_topic
from pymc_rppi.reporting.text import short
from tests.support import unequal_spread


def test_the_findings_name_the_outliers(result):
    samples = result.samples()
    assert samples["dropped"].iloc[:3].all()
    assert list(np.flatnonzero(samples["outlier_probability"] > 0.5)) == [0, 1, 2]
    for opening in ("Robust score matching", "The robust latent fit finds 3 of"):
        [sentence] = [text for text in result.findings() if text.startswith(opening)]
        assert all(name in sentence for name in result.data.samples[:3])
    assert result.findings()[0].startswith("The robust latent fit predicts held-out samples best")
    assert "The robust score matching and robust latent posteriors" in " ".join(result.findings())
    assert "'wide' for plain score matching and robust score matching" in result.findings()[-1]


@pytest.mark.parametrize(
    ("lead", "beta_ref", "verdict", "suggested"),
    [
        (2.1, 0.0, "It beats the Dirichlet-multinomial", False),
        (1.9, 0.0, "does not clearly beat the Dirichlet-multinomial baseline: it is ahead", True),
        (-1.9, 0.0, "does not clearly beat the Dirichlet-multinomial baseline: it is behind", True),
        (-2.1, 0.0, "baseline beats it", True),
        (-2.1, "free", "baseline beats it", False),
    ],
)
def test_the_conclusion_comes_first(lead, beta_ref, verdict, suggested):
    """`lead` is the latent fit's over the baseline, in standard errors."""
    data, noise = rp.example_data(), np.resize([1.0, -1.0], 100)
    latent = noise + lead * noise.std(ddof=1) / 10
    scores = pd.DataFrame({"alr_sme": latent - 1, "latent": latent, "dirichlet_multinomial": 0.0})
    found = Results(data, None, Choices(beta_ref=beta_ref), 0, computed={SCORES: scores})
    [first] = by_topic(found, 0.05)["prediction"]
    assert first.startswith(
        "The latent fit predicts" if lead > 0 else "The Dirichlet-multinomial baseline predicts"
    )
    assert verdict in first
    assert ('beta_ref="free"' in first) == suggested


def test_the_verdict_names_the_logistic_normal_if_it_is_best():
    noise = np.resize([1.0, -1.0], 100)
    scores = pd.DataFrame({"latent": noise + 1, "dirichlet_multinomial": 0.0, "logistic_normal": 2.0})
    [text] = prediction_findings(Results(rp.example_data(), None, Choices(), 0, computed={SCORES: scores}))
    assert text.startswith("The logistic-normal multinomial baseline predicts held-out samples best.")
    assert "It beats the Dirichlet-multinomial baseline by 100.0" in text
    assert "The logistic-normal multinomial baseline beats it by 100.0" in text


def test_the_effects_come_second(version_2):
    assert "With group[drug], 'first' rises." in version_2.findings()[1]
    assert (
        f"finds {(version_2.effects('robust_latent')['false_discovery'] <= 0.05).sum()} "
        in version_2.findings()[1]
    )


def test_the_error_of_the_integration_is_judged_by_the_mean_shift(version_1):
    def warned(**attrs):
        version_1.posteriors["latent"].attrs.update(attrs)
        return [text for text in version_1.findings() if "quadrature" in text]

    assert not warned()
    assert "0.15" in warned(quadrature_error=0.15)[0]
    assert not warned(mean_shift=0.19)
    assert "0.21" in warned(mean_shift=0.21)[0]
    assert "an sd by 16%" in warned(mean_shift=0.1, width_error=0.16)[0]
    version_1.posteriors["latent"].attrs["second_mode"] = 0.2
    assert "is a second mode" in " ".join(version_1.findings())


def test_one_threshold_of_prior_sensitivity(version_1, quick_figures, quick_posteriors, tmp_path):
    largest = version_1.diagnostics()["prior_sensitivity"].max()
    assert "above 0.05" in version_1.findings()[-1]
    assert "shapes 1 of" in version_1.findings(largest - 1e-9)[-1]
    assert "shapes none of" in version_1.findings(largest + 1e-9)[-1]
    page = (version_1.save(tmp_path, sensitivity_threshold=0.123) / "report.html").read_text(encoding="utf-8")
    assert page.count("ensitivity above 0.123") == 2
    assert "above 0.05" not in page
    with pytest.raises(rp.InputError, match="sensitivity_threshold"):
        version_1.findings(-1)


def test_a_far_mode_is_shown_with_the_nearest_admissible_values(quick_figures, tmp_path):
    rng = np.random.default_rng(9)  # by chance, this sample gives A a positive direction
    data = rp.Compositions(rng.multinomial(10_000, rng.dirichlet([1, 1, 1, 1, 1, 100], 40)))
    fit = rp.alr_sme(data)
    assert "mode far" in fit.fault
    found = Results(data, None, Choices(), 0, {"alr_sme": fit})
    nearest = fit.nearest_admissible()[0][0, 0]
    assert rp.Comparison(found).summary()["alr_sme_nearest_admissible"].iloc[0] == nearest != fit.A[0, 0]
    sentence = by_topic(found, 0.05)["admissibility"][-1]
    assert fit.fault in sentence
    with pytest.warns(rp.RPPIWarning, match="not admissible"), found.log.noting():
        fit.bootstrap(2, random_seed=1, progressbar=False)
    assert answer(found, by_topic(found, 0.05))["Doubts"] == [sentence]
    storage.write(found, tmp_path, False, 0.05)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<th>nearest admissible</th>" in page
    assert f"<td>{short(fit.A[0, 0])}</td><td>{short(nearest)}</td>" in page
    assert page.count("mode far") == 1


def test_a_disagreement_that_the_prior_forces_is_put_down_to_it(version_1):
    assert "keeps the diagonal" not in " ".join(version_1.findings())
    version_1.posteriors["alr_sme"]["posterior"]["A"].values[..., 1, 1] += 1000
    [sentence] = [text for text in version_1.findings() if "keeps the diagonal" in text]
    assert "A[Actinobacteria, Actinobacteria]" in sentence
    assert "pulled away" not in sentence


def test_samples_are_blamed_only_if_they_make_the_gap(result):
    def agreement(shift):
        """With plain score matching so many sds from the latent fit, away from the outliers."""
        found = copy.deepcopy(result._results)
        latent, matching = (found.posteriors[name]["posterior"] for name in ("latent", "alr_sme"))
        for name in ("A", "beta"):
            matching[name].values[:] = latent[name].values.mean(axis=(0, 1)) + 1e-6 * matching[name].values
        draws = latent["A"].values[..., 0, 0]
        matching["A"].values[..., 0, 0] -= shift * draws.std()
        return list(agreement_findings(found))[-1]

    assert f"pulled away most by '{result.data.samples[0]}'" in agreement(2.2)
    assert "pulled away" not in agreement(100)


def test_a_shift_is_in_combined_sds_but_for_results_of_release_2(result, version_2):
    for found, weight in ((result, 1), (version_2, 0)):
        table = found.summary()
        unit = np.sqrt(table["latent_sd"] ** 2 + weight * table["alr_sme_sd"] ** 2)
        assert np.allclose(table["alr_sme_shift"], (table["alr_sme_mean"] - table["latent_mean"]) / unit)


def test_effects_of_a_fit_that_fails_a_check_are_provisional(version_2):
    attrs = version_2.posteriors["robust_latent"].attrs
    attrs.update(r_hat=1.0, ess_bulk=1000, divergences=0, mean_shift=0.1, width_error=0.1, second_mode=0)
    assert "provisional" not in version_2.findings()[1]
    attrs.update(mean_shift=0.3)
    assert "provisional" in version_2.findings()[1]


def test_a_win_by_setting_a_population_aside_is_qualified(version_2):
    noise = np.resize([1.0, -1.0], 48)
    scores = pd.DataFrame({"latent": noise - 5, "robust_latent": noise + 5, "dirichlet_multinomial": 0.0})
    tree = version_2.posteriors["robust_latent"]
    found = Results(
        version_2.data, None, Choices(), 0, {}, {"robust_latent": tree}, computed={SCORES: scores}
    )
    [conclusion] = prediction_findings(found)
    assert 'The Dirichlet-multinomial beats the plain latent fit, so try beta_ref="free"' in conclusion
    assert "sets aside" not in conclusion
    tree["posterior"]["outlier_probability"].values[..., :12] = 1
    assert "sets aside 25% of the samples" in next(prediction_findings(found))


@pytest.mark.parametrize("concentrations", [(12, 4), (8, 8)])
def test_a_difference_in_spread_is_named_and_is_no_effect(concentrations):
    results = fitting.prepare(unequal_spread(2, concentrations), Choices(), "~ g", 0)
    results.estimates["robust_alr_sme"] = results.choices.estimate(
        "robust_alr_sme", results.data, results.design
    )
    first, *rest = effect_findings(results)
    assert "no clear effect" in first
    assert ["With g[y] the spread differs: the shares vary more" in text for text in rest] == [True] * (
        concentrations[0] == 12
    )
