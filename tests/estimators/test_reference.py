"""Agreement with the R package, the paper and the plain transcription of its appendix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_rppi as rp
from pymc_rppi.estimators.equations import score as equations
from tests import oracle
from tests.benchmarks.datasets import KS, RATIOS
from tests.support import MODEL_1, parameters, reference

BETA = [-0.8, -0.85, 0.0, -0.2]
INTERIOR = {
    "interior_alr": rp.alr_sme,
    "interior_alr_ppi": lambda data: rp.alr_sme(data, model="ppi"),
    "interior_clr": rp.clr_sme,
    "interior_alr_beta_ref_2": lambda data: rp.alr_sme(data, beta_ref=2),
    "interior_alr_weighted": lambda data: rp.alr_sme(data, weights=[1, 2, 3] * 100),
    "interior_sqrt_min": lambda data: rp.sqrt_sme(data, a_c=0.1),
    "interior_sqrt_product": lambda data: rp.sqrt_sme(data, a_c=0.01, boundary="product"),
    "interior_robust": lambda data: rp.robust_alr_sme(data, 0.5, ["a", "b"], start=rp.alr_sme(data)),
}


def assert_matches_r(fit, name):
    expected = reference("estimates")[name]
    for field in ("A", "beta", "b", "beta_ref"):
        assert_allclose(getattr(fit, field), expected[field], rtol=1e-8)


@pytest.mark.parametrize("name", INTERIOR)
def test_simulated_fits_match_r(interior, name):
    assert_matches_r(INTERIOR[name](interior), name)


def test_fits_of_the_papers_data_match_r(datasets):
    for name, data in datasets.items():
        assert_matches_r(rp.alr_sme(data), f"{name}_alr")
    clean = datasets["dataset1"].to_frame().drop(["S2079", "S2280"])
    assert_matches_r(rp.sqrt_sme(clean, beta=BETA), "dataset1_clean_sqrt_min")
    assert_matches_r(rp.sqrt_sme(clean, beta=BETA, model="ppi"), "dataset1_clean_sqrt_min_linear")


def test_standard_errors_match_r(interior):
    expected = reference("estimates")["interior_alr"]
    se = oracle.pack(expected["se_A"], np.subtract(expected["se_beta"], 1))
    assert_allclose(rp.alr_sme(interior).summary()["se"], se, rtol=1e-8)


@pytest.mark.parametrize("number", [1, 2])
def test_the_papers_roots_are_reached_with_a_start_and_without(datasets, number):
    data, paper = datasets[f"dataset{number}"], reference("paper")[f"dataset{number}"]
    for start in (parameters(paper["start"]), None):
        fit = rp.robust_alr_sme(data, paper["c"], paper["k"], start)
        assert_allclose(oracle.pack(fit.A, fit.beta), oracle.pack(*parameters(paper["converged"])), rtol=1e-7)
    ks = fit.goodness_of_fit()["ks"]
    assert fit.admissible
    # Both come from 10,000 simulated compositions, which gives their difference an error of up to 0.007.
    assert_allclose(ks, KS[number], atol=0.021)


def test_automatic_settings_are_the_papers(datasets):
    for name, data in datasets.items():
        fit, paper = rp.robust_alr_sme(data, c="auto"), reference("paper")[name]
        assert (fit.c, fit.concentrated) == (paper["c"], data.parts[: paper["k"]])


def test_the_bootstrap_matches_table_3(datasets):
    paper = reference("paper")["dataset2"]
    fit = rp.robust_alr_sme(datasets["dataset2"], 1.25, 4, parameters(paper["start"]))
    result = fit.bootstrap(400, random_seed=2024)
    # Standard errors from 400 replicates and from the paper's 1000 differ by 4%, if the tails are normal.
    assert_allclose((result.estimate / result.se)[-4:], RATIOS[2][-4:], rtol=0.13)


@pytest.mark.parametrize(("n", "p"), [(30, 2), (60, 3), (2500, 4), (300, 9), (700, 33)])
def test_the_structured_equations_match_the_appendix(n, p):
    rng = np.random.default_rng(p)
    u = rng.dirichlet(np.append(np.full(p - 1, 2.0), 3 * p), n)
    u[rng.random((n, p)) < 0.02 * (np.arange(p) < p - 1)] = 0
    u /= u.sum(axis=1, keepdims=True)
    pi, se = oracle.alr_sme_with_errors(u)
    fit = rp.alr_sme(u)
    assert_allclose(oracle.pack(fit.A, fit.beta) / se, pi / se, atol=1e-7)
    assert_allclose(fit.summary()["se"], se, rtol=1e-7)


@pytest.mark.parametrize("concentrated", [[0, 1], [1, 3], [2]])
@pytest.mark.parametrize("limits", [(10**6, 10**6), (0, 10**6), (0, 0)], ids=["table", "kept", "streamed"])
def test_the_robust_root_is_that_of_the_papers_iteration(concentrated, limits, monkeypatch):
    monkeypatch.setattr(equations, "MOST_TABULATED", limits[0])
    monkeypatch.setattr(equations, "MOST_KEPT", limits[1])
    monkeypatch.setattr(equations, "_SAMPLES_AT_ONCE", 64)
    data = rp.Compositions(rp.simulate(*MODEL_1, 200, 2000, random_seed=1))
    fit = rp.robust_alr_sme(data, 0.7, [data.parts[j] for j in concentrated], MODEL_1)
    expected = oracle.robust_alr_sme(data.proportions, 0.7, concentrated, MODEL_1)
    assert_allclose(oracle.pack(fit.A, fit.beta), oracle.pack(*expected), rtol=1e-6)
