import copy

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.comparison.results import SCORES
from pymc_rppi.formula.design import design_for
from pymc_rppi.reporting import conclusions
from pymc_rppi.reporting.agreement import agreement_findings
from pymc_rppi.reporting.findings import findings
from pymc_rppi.reporting.report import report
from pymc_rppi.reporting.text import short
from tests.results import results_of
from tests.support import unequal_spread


def under(heading, results):
    return [finding.text for finding in findings(results, 0.05) if finding.heading == heading]


def test_the_findings_name_the_outliers(result):
    samples = result.samples()
    assert samples["dropped"].iloc[:3].all()
    assert list(np.flatnonzero(samples["outlier_probability"] > 0.5)) == [0, 1, 2]
    by_weights, by_mixture = under("Outliers", result._results)
    assert all(name in by_weights and name in by_mixture for name in result.data.samples[:3])


@pytest.mark.parametrize(("lead", "words"), [(2.1, "clearly ahead"), (1.9, "not clearly"), (-2.1, "behind")])
def test_the_verdict_comes_first(lead, words):
    """`lead` is the latent fit's over the baseline, in standard errors."""
    noise = np.resize([1.0, -1.0], 100)
    latent = noise + lead * noise.std(ddof=1) / 10
    scores = pd.DataFrame({"alr_sme": latent - 1, "latent": latent, "logistic_normal": 0.0})
    first = findings(results_of(rp.example_data(), computed={SCORES: scores}), 0.05)[0]
    assert first.heading == "Verdict"
    assert words in first.line
    assert f"{latent.sum():+.1f} nats" in first.line


def test_the_short_answer_counts_the_parameters_that_disagree(result):
    found = copy.deepcopy(result._results)
    found.computed.clear()
    found.posteriors["robust_alr_sme"]["posterior"]["beta"].values += 100
    count = np.sum(rp.Comparison(found).summary()["robust_alr_sme_shift_from_robust_latent"].abs() > 2)
    assert count >= 3
    assert f"disagree on {count} of 9" in next(agreement_findings(found)).line


def test_a_doubt_is_told_once_and_independent_draws_get_none(result, quick_figures):
    of_chains = [note for note in result.notes if "R-hat" in note or "ESS" in note]
    assert of_chains
    assert not [note for note in of_chains if "score matching" in note]
    assert set(of_chains) <= set(result.findings())
    assert report(result._results, {}, 0.05).count("Do not rely on the latent posterior yet") == 1


def test_a_verdict_on_a_fit_that_fails_a_check_says_so(version_2):
    attrs = version_2.posteriors["robust_latent"].attrs
    attrs.update(r_hat=1.0, ess_bulk=1000, divergences=0, mean_shift=0.1, width_error=0.1, second_mode=0)
    assert "fails a check" not in version_2.findings()[0]
    for change, words in (({"mean_shift": 0.21}, "0.21 sd"), ({"mean_shift": 0, "width_error": 0.16}, "16%")):
        attrs.update(change)
        assert "fails a check" in version_2.findings()[0]
        assert words in " ".join(under("Doubts", version_2._results))


def test_one_threshold_of_prior_sensitivity(version_1, quick_figures, quick_posteriors, tmp_path):
    largest = version_1.diagnostics()["prior_sensitivity"].max()
    assert "shapes 1 of" in version_1.findings(largest - 1e-9)[-1]
    assert "shapes none of" in version_1.findings(largest + 1e-9)[-1]
    page = (version_1.save(tmp_path, sensitivity_threshold=0.123) / "report.html").read_text(encoding="utf-8")
    assert "above 0.123" in page
    assert "above 0.05" not in page
    with pytest.raises(rp.InputError, match="sensitivity_threshold"):
        version_1.findings(-1)


def test_a_far_mode_is_shown_with_the_nearest_admissible_values(quick_figures):
    rng = np.random.default_rng(9)  # by chance, this sample gives A a positive direction
    data = rp.Compositions(rng.multinomial(10_000, rng.dirichlet([1, 1, 1, 1, 1, 100], 40)))
    fit = rp.alr_sme(data)
    found, nearest = results_of(data, estimates={"alr_sme": fit}), fit.nearest_admissible()[0][0, 0]
    summary = rp.Comparison(found).summary()
    assert summary["alr_sme_nearest_admissible"].iloc[0] == nearest != fit.A[0, 0]
    [sentence] = under("Doubts", found)
    assert fit.fault in sentence
    assert f"<td>{short(fit.A[0, 0])}</td><td>{short(nearest)}</td>" in report(
        found, {"summary": summary}, 0.05
    )


def test_a_disagreement_that_the_prior_forces_is_put_down_to_it(version_1):
    version_1.posteriors["alr_sme"]["posterior"]["A"].values[..., 1, 1] += 1000
    assert [text for text in version_1.findings() if "keeps the diagonal" in text]


def test_samples_are_blamed_only_if_they_make_the_gap(result):
    def agreement(shift):
        """With plain score matching so many sds from the latent fit, away from the outliers."""
        found = copy.deepcopy(result._results)
        found.computed.clear()
        latent, matching = (found.posteriors[name]["posterior"] for name in ("latent", "alr_sme"))
        for name in ("A", "beta"):
            matching[name].values[:] = latent[name].values.mean(axis=(0, 1)) + 1e-6 * matching[name].values
        matching["A"].values[..., 0, 0] -= shift * latent["A"].values[..., 0, 0].std()
        return list(agreement_findings(found))[-1].text

    assert f"pulled away most by '{result.data.samples[0]}'" in agreement(2.2)
    assert "pulled away" not in agreement(100)


@pytest.mark.parametrize("concentrations", [(12, 4), (8, 8)])
def test_a_difference_in_spread_is_named_and_is_no_effect(concentrations):
    data = unequal_spread(2, concentrations)
    fits = {"robust_alr_sme": rp.robust_alr_sme(data, formula="~ g", beta_ref="free")}
    first, *rest = conclusions.effect_findings(results_of(data, design_for(data, "~ g"), estimates=fits))
    assert "no clear change" in first.line
    assert ["shares vary more" in finding.line for finding in rest] == [True] * (concentrations[0] == 12)


def test_the_report_has_group_sizes_and_a_paragraph_of_methods(version_2, quick_figures):
    page = report(version_2._results, {}, 0.05)
    assert "group[drug] 24" in page
    assert all(
        words in page
        for words in (
            "2 chains",
            f"pymc-rppi {version_2.posteriors['latent'].attrs['pymc_rppi_version']}",
            "~ group + age",
        )
    )
