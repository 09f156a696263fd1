"""The latent fit under the prior that allows far modes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_rppi as rp
from pymc_rppi.bayes.latent.arguments import latent_terms, settled_prior
from pymc_rppi.formula.design import design_for
from pymc_rppi.integration.accuracy import LARGEST_WIDTH_ERROR
from pymc_rppi.integration.far_modes import far_share
from pymc_rppi.integration.local_nodes import LocalNodes, NodeCounts
from pymc_rppi.integration.protocol import Point, Rows
from pymc_rppi.integration.row_chains import RowChains
from tests import exact_posterior
from tests.support import MODEL_1, SHARED_DATA

pytestmark = pytest.mark.usefixtures("interpreted")
QUIET = {"progressbar": False, "random_seed": 1, "cores": 1}
COUNTS = rp.simulate([[12.0, -6], [-6, -12]], [-0.4, 0.3], 150, np.resize([10, 40, 100], 150), 0, beta_ref=8)
FAR = Point(np.array([[-200.0, 0], [0, 26]]), np.array([[2.0, 1, 12]]))  # a second mode near u_2 = 0.75
LONG = {"prior": "normal", "beta_ref": 8, "draws": 2000, "chains": 2, **QUIET}


def against_quadrature(tree):
    """The draws of A and log(alpha), the positive entry first, and their exact posterior means and sds."""
    A, alpha = (tree["posterior"][name].values.reshape(4000, -1) for name in ("A", "concentration"))
    found = np.column_stack([A[:, [0, 3, 1]], np.log(alpha)])
    proposal = stats.multivariate_t(found.mean(axis=0), 1.3 * np.cov(found.T), df=6, seed=0)
    z, s = proposal.rvs(10_000), (COUNTS / COUNTS.sum(axis=1, keepdims=True)).std(axis=0)
    sds = [1 / s[0] ** 2, 1 / s[1] ** 2, 0.09 / s[0] / s[1], 2, 2]
    logs = stats.norm.logpdf(z, [0, 0, 0, -1, -1], sds).sum(axis=1) - proposal.logpdf(z)
    for rows in np.split(np.arange(len(z)), 10):
        at = z[rows][:, [0, 2, 2, 1]], np.exp(z[rows, 3:]), 9.0
        logs[rows] += exact_posterior.log_probabilities(COUNTS, *at).sum(axis=1)
    weights = softmax(logs)
    mean = weights @ z
    return found, mean, np.sqrt(weights @ (z - mean) ** 2)


@pytest.mark.any_stack
@pytest.mark.slow
def test_against_quadrature_with_a_positive_diagonal_entry():
    found, mean, sd = against_quadrature(rp.sample_latent(COUNTS, **LONG))
    assert mean[0] > 2 * sd[0]
    assert (found.mean(axis=0) - mean) / sd == pytest.approx(0, abs=0.15)
    assert found.std(axis=0) == pytest.approx(sd, rel=LARGEST_WIDTH_ERROR)


def exact_far_share(least):
    """The probability that the second part is above this, by the midpoint rule."""
    first, second = np.meshgrid(*2 * [(np.arange(1000) + 0.5) / 1000])
    density = first * np.maximum(1 - first - second, 0) ** 11 * np.exp(-200 * first**2 + 26 * second**2)
    return density[second > least].sum() / density.sum()


@pytest.mark.slow
@pytest.mark.any_stack
def test_the_nodes_see_a_mode_that_appears_beyond_their_points():
    near, rng = FAR._replace(A=FAR.A * [[1, 1], [1, 0]]), np.random.default_rng(0)
    rows = Rows.alike(rp.simulate(near.A, [1.0, 0.0], 20, 100, 0, beta_ref=11), 1)
    beyond = FAR._replace(A=FAR.A * [[1, 1], [1, 2]])
    expected = exact_posterior.log_probabilities(rows.counts, beyond.A[None], FAR.alpha[:, :2], 12.0)[0]
    nodes = LocalNodes.around(
        [near], RowChains.start(rows, near, rng), NodeCounts(256, 4096), rng, far_modes=True
    )
    assert expected.max() < -15
    assert np.median(nodes.log_probabilities(beyond)[0] - expected) == pytest.approx(0, abs=0.5)


def test_the_mass_beyond_the_data_is_measured():
    rows = Rows.alike(np.array([[0.0, 45, 55], [20, 5, 75]]), 1)
    expected = exact_far_share(np.sqrt(0.45**2 + 1 / 26))  # where the tilt is 1 above the data's highest
    assert expected > 0.2
    assert far_share(FAR, rows, np.ones(2), np.random.default_rng(0)) == pytest.approx(expected, rel=0.1)


def test_auto_takes_it_only_for_enough_samples_of_common_parts():
    def chosen(counts, power=1):
        return settled_prior("auto", rp.Compositions(counts), power, None)

    common = np.random.default_rng(0).multinomial(100, [0.2, 0.3, 0.5], 20)
    assert chosen(common) == chosen(common[:19], 0.5) == "normal"
    assert chosen(common[:19]) == chosen(common * [1, 1, 30]) == chosen(common * [30, 30, 1]) == "pairwise"
    assert chosen(common[:9], 0.5) == "pairwise"
    often_empty = np.vstack([common, common[:8] * [1, 1, 0]])
    assert chosen(often_empty) == "pairwise"
    assert chosen(often_empty[:24]) == "normal"
    assert chosen(rp.simulate(*MODEL_1, 500, 2000, 1)) == "pairwise"
    with pytest.raises(rp.InputError, match="prior must be one of"):
        rp.sample_latent(COUNTS, prior="wide")


def test_auto_counts_the_coefficients_and_takes_no_subjects():
    counts = pd.DataFrame(np.random.default_rng(0).multinomial(100, [0.2, 0.3, 0.5], 36), columns=list("abr"))
    data = rp.Compositions(counts.assign(g=list("xy") * 18, h=list("uvw") * 12, id=[*"abcdefghi"] * 4))
    formulas = ("~ g", "~ g + h", "~ g + (1 | id)")
    found = [settled_prior("auto", data, 1, design_for(data, formula)) for formula in formulas]
    assert found == ["normal", "pairwise", "pairwise"]


@pytest.mark.skipif(not SHARED_DATA.is_dir(), reason="the paper's data are not distributed")
@pytest.mark.parametrize("name", ["dataset1", "dataset2"])
def test_auto_is_the_pairwise_prior_on_the_papers_data(name):
    assert settled_prior("auto", rp.read_table(SHARED_DATA / f"{name}.csv"), 1, None) == "pairwise"


def test_the_pymc_model_has_the_same_prior_and_follows_the_same_posterior():
    data = rp.Compositions(
        pd.DataFrame(COUNTS, columns=list("abr")), metadata=pd.DataFrame({"x": np.arange(150) % 2})
    )
    options = {"outliers": True, "beta_ref": "free", "formula": "~ x", "prior": "normal"}
    model, terms = rp.latent_model(data, **options), latent_terms(data, **options)
    z = terms.start_at(np.array([[12.0, -6], [-6, -12]]), np.array([-0.4, 0.3]))
    z[terms.terms.where["alpha_ref"]] = np.log(9)
    point = {
        value.name: terms.terms.part(z, rv.name)
        for rv, value in model.rvs_to_values.items()
        if rv in model.free_RVs
    }
    logs = model.compile_logp([model["A_entries"], model["counts"]], sum=False)(point)
    assert logs[0] == pytest.approx(terms.terms.log_densities(z)["A_entries"])
    usual = exact_posterior.log_probabilities(
        COUNTS, *(x[None] for x in (terms.point(z).A, [0.6, 1.3] * np.ones(2))), 9.0
    )[0]
    assert np.abs(logs[1] - terms.mixed(z, usual)[0]).mean() < 0.06
    with pm.Model():
        A, _ = rp.default_priors(data, kind="normal")
    assert pm.draw(A, 2000, random_seed=0)[:, 0, 1].std() == pytest.approx(
        0.09 / data.proportions.std(axis=0)[:2].prod(), rel=0.06
    )
