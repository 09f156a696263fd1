"""What the draws of a user's model say, and what our tables make of them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rppi as rp
from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.sampling.datatrees import groups_of
from tests.support import SMALL, SMALL_COUNTS, fewer_nodes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*is faster on contiguous arrays")]
QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
A, BETA = np.array([[-30.0, 8], [8, -10]]), np.array([-0.3, 0.5])
COUNTS = rp.simulate(A, BETA, 80, 200, 0, power=0.5)


def one_exponent():
    with pm.Model() as model:
        beta = [pm.Uniform("beta_1", -0.95, 0.5), SMALL[1][1]]
        rp.RPPIMultinomial("x", SMALL[0], beta, observed=SMALL_COUNTS[:30])
    return model


@pytest.fixture(scope="module")
@fewer_nodes()
def of_roots():
    with pm.Model() as model, rp.errors.quietly():
        rp.RPPIMultinomial("x", *rp.default_priors(COUNTS, power=0.5), observed=COUNTS, power=0.5)
        whole = rp.sample_latent(COUNTS, power=0.5, prior="pairwise", draws=500, **QUIET)
        return model, rp.sample(500, **QUIET), whole


def test_it_is_the_posterior_of_the_whole_fit(of_roots):
    _, own, whole = of_roots
    table = rp.compare_fits({"own": own, "whole": whole}).summary()
    assert table["own_shift"].abs().max() < 0.2
    assert table["own_width_ratio"].to_numpy() == pytest.approx(1, abs=0.2)
    strengths = [rp.interactions(tree)["strength"].item() for tree in (own, whole)]
    assert strengths[0] == pytest.approx(strengths[1], rel=0.15)
    shares = rp.mean_shares(own).mean(("chain", "draw"))
    assert shares.values == pytest.approx((COUNTS / 200).mean(axis=0), rel=0.1)


def test_the_log_likelihood_is_that_of_the_draws(of_roots):
    groups = groups_of(of_roots[1])
    for draw in (0, 250, 499):
        at = groups["posterior"].isel(chain=1, draw=draw)
        exact = rp.count_logp(COUNTS, at["A"].values, at["beta"].values, power=0.5)
        assert np.sqrt(np.mean((groups["log_likelihood"]["x"].values[1, draw] - exact) ** 2)) < 0.05


@pytest.mark.usefixtures("interpreted")
@pytest.mark.any_stack
@fewer_nodes()
def test_a_second_mode_is_not_hidden():
    with one_exponent() as model:
        pm.Normal("y", pm.Normal("m", 0, 3) ** 2, 0.3, observed=6.25)
    with pytest.raises(rp.RPPIWarning, match="R-hat") as caught:
        rp.sample(50, model=model, **QUIET)
    assert set(np.sign(caught.value.result["posterior"]["m"].mean("draw").values)) == {-1, 1}


@pytest.mark.filterwarnings("ignore::pymc_rppi.RPPIWarning")
@pytest.mark.usefixtures("interpreted")
@fewer_nodes()
def test_options_for_the_long_run_leave_the_pilots_alone():
    calls, options = [], {"chains": 1, "tune": 5, "target_accept": 0.85} | QUIET
    plain = rp.sample(20, model=one_exponent(), **options)
    watched = rp.sample(
        20, model=one_exponent(), callback=lambda **_: calls.append(1), nuts={"max_treedepth": 3}, **options
    )
    assert len(calls) == 25
    pilots = [[x for x in tree.attrs["history"].splitlines() if "pilot" in x] for tree in (plain, watched)]
    assert pilots[0] == pilots[1] != []


@pytest.mark.filterwarnings("ignore::pymc_rppi.RPPIWarning")
@pytest.mark.usefixtures("interpreted")
@fewer_nodes()
def test_a_frozen_model_gives_the_same_draws():
    from pymc.model.transform import optimization

    freeze = getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)
    first, second = (rp.sample(20, model=x, **QUIET) for x in (one_exponent(), freeze(one_exponent())))
    np.testing.assert_allclose(first["posterior"]["beta_1"], second["posterior"]["beta_1"])


@pytest.mark.filterwarnings("ignore::pymc_rppi.RPPIWarning")
@pytest.mark.usefixtures("interpreted")
def test_an_interrupt_during_tuning_is_no_finished_fit():
    def interrupt(trace, draw):
        if (draw.chain, draw.draw_idx) == (1, 2):
            raise KeyboardInterrupt

    with one_exponent(), pytest.raises(KeyboardInterrupt):
        rp.sample(10, step=pm.Slice(), tune=5, chains=2, callback=interrupt, **QUIET)


@pytest.mark.filterwarnings("ignore::pymc_rppi.RPPIWarning")
@pytest.mark.usefixtures("interpreted")
def test_the_tables_read_latent_model_under_pm_sample():
    frame = pd.DataFrame(COUNTS, columns=list("abr")).assign(arm=["x", "y"] * 40)
    with rp.latent_model(frame, formula="~ arm") as model:
        short = {"tune": 3, "chains": 1, "max_treedepth": 1, "compute_convergence_checks": False}
        tree = pm.sample(5, nuts_sampler="pymc", **short, **QUIET)
    with pytest.raises(rp.InputError, match="model="):
        rp.effects(tree)
    table = rp.effects(tree, model=model)
    assert table["log2_fold"].equals(rp.effects(frame, formula="~ arm", robust=False)["log2_fold"])
    assert table["coef"].to_numpy() == pytest.approx(
        tree["posterior"]["coef"].mean(("chain", "draw")).values[:, 0]
    )
    assert rp.mean_shares(tree, {"arm": "x"}, model=model).shape == (1, 5, 1, 3)
    assert len(rp.interactions(tree, model=model)) == 1
    assert rp.predict(tree, {"arm": "x"}, model=model)["share"].sum() == pytest.approx(1)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("formula", [None, "~ dose"])
@pytest.mark.any_stack
def test_a_prior_predictive_check_under_the_normal_prior(formula):
    frame = rp.example_data().select(top=2).to_frame().assign(dose=np.linspace(0, 1, 100))
    with rp.latent_model(rp.Compositions(frame, parts=list(frame)[:3]), formula=formula, prior="normal"):
        counts = pm.sample_prior_predictive(40, random_seed=1)["prior_predictive"]["counts"].values
    assert (counts.sum(axis=-1) == frame.iloc[:, :3].sum(axis=1).to_numpy()).all()


@pytest.mark.usefixtures("interpreted")
@fewer_nodes()
def test_a_variable_along_a_dimension_of_length_one_is_broadcast():
    with pm.Model(coords={"term": ["dose"]}) as model:
        A, beta = rp.default_priors(SMALL_COUNTS)
        shift = pm.Normal("coef", dims=("part", "term")) * np.linspace(-1, 1, len(SMALL_COUNTS))
        rp.RPPIMultinomial("x", A, (beta + 1) * pm.math.exp(shift.T) - 1, observed=SMALL_COUNTS)
    density = ModelDensity.of(model)
    z, steps = density.model.z_of(model.initial_point()), 0.01 * np.eye(7)[-2:]
    slopes = [(density.value(z + step) - density.value(z - step)) / 0.02 for step in steps]
    assert density.value_and_gradient(z)[1][-2:] == pytest.approx(slopes, abs=0.05)
    assert density.takes_correction  # so its nodes are the quick, local ones
