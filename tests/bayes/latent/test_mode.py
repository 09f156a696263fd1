import numpy as np
import pytest

import pymc_rppi as rp
from pymc_rppi.bayes.latent import mode as modes
from pymc_rppi.bayes.latent import quick_fit
from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.starts import estimates_for, starting_points
from pymc_rppi.comparison.points import latent_mode
from pymc_rppi.integration import local_nodes
from tests import narrow
from tests.grids import exact_count_logp, exact_deep_count_logp


def test_the_two_rules_of_quadrature_agree():
    counts, alpha = np.array([[60, 90, 250], [40, 110, 200]]), np.array([20.0, 25, 1])
    expected = exact_count_logp(counts, narrow.A, alpha[:2] - 1)
    assert exact_deep_count_logp(counts, narrow.A, alpha) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.any_stack
def test_no_optimum_of_a_narrow_table_is_false(seed):
    assert narrow.shortfalls(seed).max() < 15


def overstatement(seed):
    """How much too high the log likelihood is at broad distributions near the prior's centre."""
    data, rng = narrow.three_parts(seed)[0], np.random.default_rng(0)
    model = latent_terms(data, False, 0.0, "~ group", "pairwise")
    density = narrow.quick_density(data, model, rng)
    points = model.terms.location + rng.uniform(-1, 1, (6, 8))
    return max(
        density.pointwise(z)[0].sum() - narrow.exact_log_likelihood(data, *model.point(z)) for z in points
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.any_stack
def test_tempering_keeps_the_likelihood_of_a_broad_distribution_low(seed, monkeypatch):
    """The truth is about 300 nats above those points."""
    assert overstatement(seed) < 60
    monkeypatch.setattr(local_nodes, "TEMPERED_SHARE", 0)
    assert overstatement(seed) > 100


def test_the_start_has_the_fits_own_formula():
    data, rng = narrow.nine_parts(0), np.random.default_rng(0)
    model = latent_terms(data, False, 0.0, "~ group", "pairwise")
    starts = {
        start.source: start
        for start in starting_points(model, estimates_for("score_matching", data, model), rng)
    }
    coef = model.derived(starts["alr_sme"].z)["coef"]
    assert coef == pytest.approx(rp.alr_sme(data, formula="~ group").coef.T)
    assert starts["alr_sme"].height > starts["default"].height + 50


@pytest.mark.filterwarnings("ignore:Do not rely")
@pytest.mark.any_stack
def test_a_search_that_has_not_converged_says_so(monkeypatch):
    data = narrow.three_parts(0)[0]
    model = latent_terms(data, False, 0.0, "~ group", "pairwise")
    monkeypatch.setattr(modes, "MOST_ROUNDS", 1)
    monkeypatch.setattr(quick_fit, "estimates_for", lambda *_: [])
    with pytest.warns(rp.RPPIWarning, match="search for the mode.*had not converged"):
        tree = rp.sample_latent(
            data, "default", formula="~ group", draws=20, random_seed=0, progressbar=False
        )
    assert tree.attrs["history"].startswith("mode: not reached in 1 rounds")
    with pytest.raises(rp.ConvergenceError, match="had not converged"):
        latent_mode(model, [], np.random.default_rng(0))
    with pytest.warns(rp.RPPIWarning, match="did not reach a mode"):
        rp.Quadrature(data, design="~ group")
