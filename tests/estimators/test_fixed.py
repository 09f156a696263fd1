"""Fixed weights, and the choice between them and the paper's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from scipy.special import softmax

import pymc_rppi as rp
from pymc_rppi.estimators import estimate_to_dict
from pymc_rppi.estimators.robust import roots
from tests import oracle
from tests.benchmarks.designs import paper_design
from tests.benchmarks.study import attempt
from tests.support import MODEL_1

MODEL = np.array([[-30.0, 12], [12, -20]]), np.array([-0.4, 0.5])


def long_tailed(seed, n=150, p=7):
    """Counts of log-normal parts, which are like real taxa and unlike the model."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(-4.5, rng.uniform(1, 3, p), (n, p))
    logs[:, -1] = 0
    return rng.multinomial(3000, softmax(logs, axis=1))


def loss_by_differences(fit, step=1e-4):
    """W and d of the loss, by differentiating the weights and the statistics along each log u_j."""
    settings, u = estimate_to_dict(fit)["settings"], fit.data.proportions
    k = u.shape[1] - 1
    i, j = np.triu_indices(k, 1)

    def moved(part, by):
        v = u * np.exp(by * (np.arange(k + 1) == part))
        return v / v.sum(axis=1, keepdims=True)

    def slope(part, at):
        ends = [moved(part, at + side * step) for side in (1, -1)]
        up, down = (np.column_stack([v[:, :k] ** 2, 2 * v[:, i] * v[:, j], np.log(v)]) for v in ends)
        return (up - down) / (2 * step)

    def weight(part, at):
        v = moved(part, at)
        h = np.maximum(1 - (((v - settings["centres"]) / settings["cutoffs"]) ** 2).sum(axis=1), 0) ** 3
        return h / (1 + v[:, part] / settings["scales"][part]) ** 2

    W = sum(slope(a, 0).T * weight(a, 0) @ slope(a, 0) for a in range(k + 1))
    d = sum(weight(a, -step) @ slope(a, -step) - weight(a, step) @ slope(a, step) for a in range(k + 1))
    pairs = np.arange(k, k + len(i))
    W[pairs, pairs] *= 1 + fit.shrinkage
    return W, d / (2 * step)


@pytest.mark.parametrize("bound", [False, True])
def test_the_fit_minimises_the_weighted_loss_over_exponents_above_the_bound(bound):
    u = np.random.default_rng(1).dirichlet([0.5, 1, 2, 4], 80)
    if bound:
        u[:, 0] = np.where(np.arange(80) < 78, 1e-9, u[:, 0])
        u /= u.sum(axis=1, keepdims=True)
        u[:, 1] = np.where(np.arange(80) % 9, 1e-5 * u[:, 1] ** 9, u[:, 1])
        u[1::2, 2] **= 30
    fit = attempt(rp.robust_alr_sme, u / u.sum(axis=1, keepdims=True), weighting="fixed", beta_ref="free")
    W, d = loss_by_differences(fit)
    scale = np.sqrt(W.diagonal())
    root = np.linalg.cholesky(W / np.outer(scale, scale))
    lowest = np.where(np.arange(10) >= 6, 0.02 * scale, -np.inf)
    expected = lsq_linear(root.T, np.linalg.solve(root, d / scale), (lowest, np.inf), "bvls").x
    assert_allclose(np.append(oracle.pack(fit.A, fit.beta), fit.beta_ref + 1) * scale, expected, atol=1e-4)
    assert (fit.beta == -0.98).any() == any("held at its least value" in note for note in fit.notes) == bound


def test_shrinkage_is_strong_without_interactions_and_weak_with_them():
    def chosen(A, n):
        samples = rp.simulate(A, np.zeros(len(A)), 5 * n, random_seed=1).reshape(5, n, -1)
        return np.median([rp.robust_alr_sme(u, weighting="fixed").shrinkage for u in samples])

    assert chosen(-300 * np.eye(6), 60) >= 1
    assert chosen(MODEL[0] * 10, 2000) <= 0.01


def test_blooms_of_any_part_are_dropped_and_barely_move_the_fit():
    clean = rp.simulate(10 * MODEL[0], MODEL[1], 400, 2000, random_seed=1)
    before = rp.robust_alr_sme(clean, weighting="fixed").summary()
    for bloom in ([1500, 100, 400], [20, 1500, 480]):
        fit = rp.robust_alr_sme(np.vstack([[bloom] * 20, clean]), weighting="fixed")
        assert_array_equal(fit.dropped, range(20))
        assert (abs(fit.summary()["estimate"] - before["estimate"]) < 0.3 * before["se"]).all()
        assert not fit.influence(bloom).to_numpy().any()


def test_a_larger_c_downweights_more():
    sizes = [
        1 / np.sum(attempt(rp.robust_alr_sme, long_tailed(1), c, weighting="fixed").weights ** 2)
        for c in (0.01, 0.7, 100)
    ]
    assert sizes[0] > sizes[1] > sizes[2] > 0.75 * 150


@pytest.mark.parametrize("seed", range(6))
def test_long_tails_always_give_a_weighted_distribution(seed):
    counts = long_tailed(seed, n=[20, 150][seed % 2], p=[4, 7, 12][seed // 2])
    fit = attempt(rp.robust_alr_sme, counts)
    assert fit.weighting != "none"
    assert (fit.beta > -1).all()
    assert len(fit.dropped) <= 0.2 * len(counts)
    assert np.isfinite(fit.covariance).all()
    assert_allclose(attempt(rp.robust_alr_sme, counts[::-1]).A, fit.A, rtol=1e-6)


def test_the_papers_weights_are_kept_where_they_work_or_are_asked_for():
    data, abundant = rp.example_data(), np.random.default_rng(1).dirichlet([3, 3, 6], 100)
    fit = rp.robust_alr_sme(data)
    assert (fit.weighting, fit.shrinkage) == ("windham", 0)
    assert_array_equal(fit.A, rp.robust_alr_sme(data, weighting="windham").A)
    assert rp.robust_alr_sme(abundant, 0.1, 1).weighting == "windham"
    assert rp.robust_alr_sme(abundant, 0, weighting="fixed").weighting == "none"
    with pytest.raises(rp.InputError, match="Leave out concentrated and start"):
        rp.robust_alr_sme(data, concentrated=2, weighting="fixed")
    with pytest.raises(rp.InputError, match="weighting must be one of"):
        rp.robust_alr_sme(data, weighting="paper")


@pytest.mark.parametrize("c", [0.7, "auto"])
@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (lambda: np.random.default_rng(1).dirichlet([3, 3, 6], 100), "No part is concentrated"),
        (lambda: rp.simulate(*MODEL_1, 25, 2000, random_seed=1), "25 samples are too few"),
        (lambda: long_tailed(3, p=12, n=200), "led to no root"),
    ],
)
def test_fixed_weights_take_over_without_a_full_search_and_say_why(table, reason, c, monkeypatch):
    monkeypatch.delattr(roots, "all_starts")
    fit = attempt(rp.robust_alr_sme, table(), c)
    assert (fit.weighting, fit.c, fit.concentrated) == ("fixed", 0.7, ())
    assert reason in fit.weighting_reason
    assert reason in repr(fit)
    assert_array_equal(fit.A, attempt(rp.robust_alr_sme, table(), weighting="fixed").A)


def test_a_root_that_uses_little_of_the_data_is_passed_over():
    counts = paper_design(2)._replace(n=400).samples(1, 1)[0]
    weights = attempt(rp.robust_alr_sme, counts, 12, weighting="windham").weights
    assert 1 / np.sum(weights**2) < 200
    assert attempt(rp.robust_alr_sme, counts, 12).weighting == "fixed"


@pytest.mark.parametrize("options", [{"c": 0}, {"concentrated": 1}, {"weighting": "fixed"}])
def test_the_references_exponent_is_held_or_estimated(options):
    u = rp.simulate(*MODEL, 20_000, random_seed=1, beta_ref=3)
    truth = np.array([-30, -20, 12, -0.4, 0.5, 3])
    for beta_ref, rows in [(3, 5), ("free", 6)]:
        table = rp.robust_alr_sme(u, beta_ref=beta_ref, **options).summary()
        assert len(table) == rows
        assert (abs(table["estimate"] - truth[:rows]) < 3.5 * table["se"]).all()
    assert table.loc["beta_ref", "se"] < 1
    with pytest.raises(rp.InputError, match="or 'free'"):
        rp.robust_alr_sme(u, beta_ref="auto", **options)
