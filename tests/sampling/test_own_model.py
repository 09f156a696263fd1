"""rp.sample, and plain pm.sample, on models that a user wrote."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_rppi as rp
from pymc_rppi.sampling.settings import Settings
from tests import narrow
from tests.support import SMALL, SMALL_COUNTS, fewer_nodes, reference

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:.*is faster on contiguous arrays"),  # PyTensor 2 hides this one itself
]
A, BETA = SMALL
QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
FAST = QUIET | {"nuts_sampler": "nutpie"}
EXACT = reference("exact_posterior")["posterior"]


def two_parameters(**options):
    with pm.Model() as model:
        a_11, beta_1 = pm.Uniform("a_11", -2000, -20), pm.Uniform("beta_1", -0.95, 0.5)
        matrix = pm.Deterministic("A", pt.set_subtensor(pt.constant(A)[0, 0], a_11))
        rp.RPPIMultinomial("x", matrix, [beta_1, BETA[1]], observed=SMALL_COUNTS, **options)
    return model


def errors(tree):
    """The largest errors of a mean, in sds, and of an sd."""
    draws = {name: tree["posterior"][name].values for name in EXACT}
    found = [
        ((x.mean() - EXACT[n]["mean"]) / EXACT[n]["sd"], x.std() / EXACT[n]["sd"] - 1)
        for n, x in draws.items()
    ]
    return np.abs(found).max(axis=0)


def elsewhere(**options):
    """Nodes for other parameters than these counts have."""
    return rp.Quadrature(SMALL_COUNTS, 256, around=(A / 2, BETA - 0.1), **options)


@pytest.mark.compiled
@fewer_nodes()
@pytest.mark.slow
def test_misplaced_nodes_are_measured_under_pm_sample_and_mended_by_sample():
    model = two_parameters(quadrature=elsewhere(local=True))
    point = model.initial_point()
    before = model.compile_logp(mode="FAST_COMPILE")(point)
    plain = pm.sample(1500, tune=300, model=model, **FAST)
    with pytest.warns(rp.RPPIWarning, match="moves a mean"):
        check = rp.check_quadrature(plain, model, draws=40)
    assert errors(plain)[0] > 0.5
    assert check.mean_shift == pytest.approx(errors(plain)[0], rel=0.25)

    tree = rp.sample(1500, tune=300, model=model, var_names=["a_11", "beta_1"], **FAST)
    assert errors(tree).max() < 0.15
    assert tree.attrs["mean_shift"] <= 0.2
    assert "A" not in tree["posterior"]
    assert rp.check_quadrature(tree, model).mean_shift == tree.attrs["mean_shift"]
    rounds = [line.split()[0].rstrip(":") for line in tree.attrs["history"].splitlines()]
    assert (rounds[:2], rounds[-2:]) == (["start", "pilot"], ["run", "check"])
    assert model.compile_logp(mode="FAST_COMPILE")(point) == before


@pytest.mark.compiled
@fewer_nodes()
@pytest.mark.slow
@pytest.mark.any_stack
def test_plain_pm_sample_lands_on_the_mode_of_a_narrow_table():
    effect, shortfall = narrow.by_plain_sampling(0, draws=100, tune=300, **FAST)
    assert np.abs(effect - narrow.EFFECT).max() < 0.45  # three posterior sds
    assert shortfall < 10


@pytest.mark.filterwarnings("ignore:Do not rely on this posterior yet", "ignore:There are not enough devices")
@pytest.mark.slow
@pytest.mark.any_stack
def test_a_mixture_and_a_normalizer_in_one_model():
    """The exponent of these Dirichlet proportions has a known posterior. The counts say nothing of it."""
    u = np.random.default_rng(0).beta(3.0, 1.0, 50)
    misplaced = rp.Quadrature(np.column_stack([u / 50, 1 - u / 50]), 256)
    with pm.Model():
        alpha, shape = pm.Gamma("alpha", 2, 1), pm.LogNormal("shape", [-1, 0], 0.2)
        rp.RPPI("u", [[0.0]], [alpha - 1], normalize=misplaced, observed=np.column_stack([u, 1 - u]))
        components = [rp.RPPIMultinomial.dist(A, [shape[k] - 1, BETA[1]], 200) for k in range(2)]
        pm.Mixture("x", [0.8, 0.2], components, observed=SMALL_COUNTS[:20])
        tree = rp.sample(500, tune=200, nuts_sampler="numpyro", **QUIET)
    draws, rate = tree["posterior"]["alpha"].values, 1 - np.log(u).sum()
    assert draws.mean() == pytest.approx(52 / rate, abs=0.2 * 52**0.5 / rate)
    assert draws.std() == pytest.approx(52**0.5 / rate, rel=0.15)
    assert tree.attrs["mean_shift"] <= 0.2


def one_exponent():
    with pm.Model() as model:
        rp.RPPIMultinomial("x", A, [pm.Uniform("beta_1", -0.95, 0.5), BETA[1]], observed=SMALL_COUNTS[:30])
    return model


@pytest.mark.slow
@pytest.mark.any_stack
def test_chains_are_extended_and_a_step_is_checked_on_the_models_own_nodes(monkeypatch):
    read = Settings.from_arguments
    monkeypatch.setattr(
        Settings, "from_arguments", lambda *given, **more: replace(read(*given, **more), most_draws=1100)
    )
    with one_exponent(), pytest.raises(rp.RPPIWarning, match="the least bulk ESS") as caught:
        rp.sample(step=pm.Metropolis(), tune=50, discard_tuned_samples=False, **QUIET | {"chains": 1})
    tree = caught.value.result
    assert "pilot" not in tree.attrs["history"]
    assert tree["posterior"]["draw"].values.tolist() == list(range(1100))
    assert tree["sample_stats"].sizes["draw"] == 1100
    assert tree["warmup_posterior"].sizes["draw"] == 50


def test_an_interrupt_keeps_the_draws():
    def interrupt(trace, draw):
        if draw.draw_idx == 60:
            raise KeyboardInterrupt

    with one_exponent(), pytest.raises(KeyboardInterrupt) as caught:
        rp.sample(200, step=pm.Slice(), tune=10, callback=interrupt, **QUIET | {"chains": 1})
    assert 45 < caught.value.result["posterior"].sizes["draw"] < 55


def test_another_model_is_left_to_pm_sample():
    with pm.Model():
        pm.Normal("y", pm.Normal("mean"), observed=[0.3, 0.5])
        ours, theirs = (run(20, tune=20, nuts_sampler="pymc", **QUIET) for run in (rp.sample, pm.sample))
    assert np.array_equal(ours["posterior"]["mean"], theirs["posterior"]["mean"])
    assert "mean_shift" not in ours.attrs


def test_what_cannot_be_checked_is_refused():
    with one_exponent(), pytest.raises(rp.InputError, match="nutpie would ignore"):
        rp.sample(nuts_sampler="nutpie", init="adapt_diag")
    with one_exponent(), pytest.raises(rp.InputError, match="return_inferencedata"):
        rp.sample(return_inferencedata=False)
    with pm.Model():
        dist = rp.RPPI.dist(A, [pm.Uniform("beta_1", -0.9, 0.5), BETA[1]], normalize=True)
        pm.Potential("u", pm.logp(dist, rp.simulate(A, BETA, 30, random_seed=0)))
        with pytest.raises(rp.InputError, match=r"in a pm\.Potential"):
            rp.sample()
