import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_rppi as rp
from pymc_rppi.answers.draws import Loo
from pymc_rppi.comparison import choice, methods, scores
from pymc_rppi.comparison.baseline import Baseline, log_probability
from pymc_rppi.comparison.failures import Outcome
from pymc_rppi.comparison.methods import Arguments
from pymc_rppi.formula.design import design_for
from tests.results import results_of
from tests.support import SHARED_DATA, SMALL_COUNTS, fewer_nodes


def test_the_table_of_scores(result):
    table, pointwise = result.predictive(), result.predictive(pointwise=True)
    assert list(table.index[:5]) == [*result.posteriors, "dirichlet_multinomial"]
    assert table["elpd"].to_numpy() == pytest.approx(pointwise.sum().to_numpy())
    assert table["se"].to_numpy() == pytest.approx(pointwise.sem().to_numpy() * 60)
    assert pointwise["robust_alr_sme"].iloc[:3].max() < pointwise["robust_alr_sme"].iloc[3:].min()
    assert table.loc["robust_alr_sme", "trimmed_elpd"] > table.loc["alr_sme", "trimmed_elpd"]
    assert table.loc["robust_latent", "elpd"] > table.loc["latent", "elpd"]


def test_a_fold_is_scored_by_a_fit_to_the_other_folds(monkeypatch):
    data, calls = rp.example_data().select(top=2), []

    def spy(train, **options):
        calls.append((train, options, rp.robust_alr_sme(train, **options | {"c": 0.7})))
        return calls[-1][2]

    monkeypatch.setattr(methods, "robust_alr_sme", spy)
    found = results_of(data, estimates={"robust_alr_sme": rp.robust_alr_sme(data)})
    found.arguments = Arguments(beta_ref=0.5)
    column = scores.pointwise_scores(found, None, False)["robust_alr_sme"]
    held_out = [sorted(set(data.samples) - set(train.samples)) for train, *_ in calls]
    assert sorted(name for names in held_out for name in names) == sorted(data.samples)
    for names, (_, options, fit) in zip(held_out, calls, strict=True):
        assert options["c"] == options["concentrated"] == options["weighting"] == "auto"
        expected = rp.count_logp(data.to_frame().loc[names], *fit.nearest_admissible(), beta_ref=0.5)
        # The quick scores have an error of a few hundredths. A fit to all the samples is off by tenths.
        assert np.sqrt(np.mean((column[names] - expected) ** 2)) < 0.05


def test_folds_keep_subjects_whole_and_spread_levels():
    frame = pd.DataFrame(np.random.default_rng(0).multinomial(100, [0.2, 0.2, 0.6], 40), columns=list("abc"))
    frame["subject"], frame["diet"] = [f"s{i // 4}" for i in range(40)], ["rare"] * 5 + ["usual"] * 35
    data = rp.Compositions(frame)
    paired, unpaired = design_for(data, "~ diet + (1 | subject)"), design_for(data, "~ diet")
    for seed in range(10):
        by_subject = scores.assign_folds(40, paired, seed).reshape(10, 4)
        assert (by_subject == by_subject[:, :1]).all()
        assert np.bincount(by_subject[:, 0]).tolist() == [2] * 5
        assert sorted(scores.assign_folds(40, unpaired, seed)[:5]) == [0, 1, 2, 3, 4]
    each = np.random.default_rng(0).normal(size=10)
    total, se = scores.total(paired, each.repeat(4))
    assert (total, se) == pytest.approx((4 * each.sum(), 40 * stats.sem(each)))


def test_the_baseline_with_covariates_against_scipy(version_2):
    counts, design = version_2.data.counts, design_for(version_2.data, "~ age")
    age = stats.zscore(version_2.data.metadata["age"].to_numpy())

    def log_likelihood(z):
        alpha = np.exp(z[:3] + np.outer(age, z[3:]))
        return stats.dirichlet_multinomial.logpmf(counts, alpha, counts.sum(axis=1))

    def loss(z):
        return z[:3] @ z[:3] / 18 + z[3:] @ z[3:] / 2 - log_likelihood(z).sum()

    expected = log_likelihood(optimize.minimize(loss, np.zeros(6), jac="3-point").x)
    alpha = Baseline(counts.astype(float), design).mode().alpha_for(design)
    assert log_probability(counts, alpha) == pytest.approx(expected, abs=1e-4)


def test_the_baselines_loo_against_quadrature():
    counts = np.column_stack([SMALL_COUNTS[:, 1], SMALL_COUNTS[:, ::2].sum(axis=1)])[:25]
    z = np.stack(np.meshgrid(np.linspace(-3, 4, 80), np.linspace(-1, 7, 80)), axis=-1).reshape(-1, 1, 2)
    logs = stats.betabinom.logpmf(counts[:, 0], counts.sum(axis=1), *np.exp(z).transpose(2, 0, 1))
    joint = logs.sum(axis=1, keepdims=True) - (z**2).sum(axis=2) / 18
    exact = special.logsumexp(joint) - special.logsumexp(joint - logs, axis=0)
    found = Loo.of(Baseline(counts.astype(float)).log_likelihood(seed=1)).elpd
    # The Monte Carlo error of the total is about 0.1. Scoring in sample would be off by 2, the parameters.
    assert found.sum() == pytest.approx(exact.sum(), abs=0.4)


def chosen_for(data, **given):
    found = results_of(data)
    found.arguments = Arguments(**{"power": None, "beta_ref": None} | given)
    table = choice.choose_model(found, choice.models_to_try(found), False)
    return (found.arguments.power, found.arguments.beta_ref), table


@pytest.mark.parametrize(
    ("leads", "expected"),
    [((1.9, 1.0), (1, 0)), ((2.1, -5), (1, "free")), ((2.1, 2.5), (0.5, "free")), ((-3, -3), (1, 0))],
)
def test_the_papers_model_stays_unless_another_is_clearly_better(leads, expected, monkeypatch):
    """`leads` are in standard errors."""
    noise = np.resize([1.0, -1.0], 100)
    each = [0 * noise, *(noise + lead * noise.std(ddof=1) / 10 for lead in leads)]
    monkeypatch.setattr(choice, "held_out", lambda *_: [Outcome(x, "", []) for x in each])
    model, table = chosen_for(rp.example_data())
    assert model == expected
    assert (table["lead"] / table["lead_se"])[1:].to_numpy() == pytest.approx(leads)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"power": 1.0}, [(1, 0), (1, "free")]),
        ({"power": 0.5}, [(0.5, 0), (0.5, "free")]),
        ({"beta_ref": 2.0}, [(1, 2), (0.5, 2)]),
        ({"power": 1.0, "beta_ref": 0.0}, [(1, 0)]),
    ],
)
def test_what_the_user_gave_is_not_chosen(given, expected):
    found = results_of(rp.example_data())
    found.arguments = Arguments(**{"power": None, "beta_ref": None} | given)
    assert [(x.power, x.beta_ref) for x in choice.models_to_try(found)] == expected


def test_a_model_without_the_robust_estimate_that_was_asked_for_is_not_tried(real_data):
    found = results_of(rp.read_table(SHARED_DATA / "dataset2.csv"))
    found.arguments = Arguments(1.25, 4, power=None, beta_ref=None)
    assert {x.power for x in choice.models_to_try(found)} == {1}


@pytest.mark.slow
@fewer_nodes()
def test_long_tailed_real_parts_get_the_square_root(real_data):
    from tests.real_samples import public

    model, table = chosen_for(public("smokers", 4))
    assert model == (0.5, "free")
    assert table["lead"].iloc[2] > 10
