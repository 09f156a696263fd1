"""Every setting reaches each sampler or is refused, on a normal target whose answer is known."""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_rppi as rp
from pymc_rppi.sampling.convergence import Health
from pymc_rppi.sampling.pymc_samplers import run_pymc
from pymc_rppi.sampling.sampler import AT_DEPTH_LIMIT, run_nutpie
from pymc_rppi.sampling.settings import Settings

pytestmark = pytest.mark.usefixtures("interpreted")

MEAN, SD = np.array([3.0, -1.0]), np.array([1.0, 50.0])


def run(root=None, **arguments):
    settings = Settings.from_arguments(False, {"draws": 20, "tune": 15, "chains": 2, "cores": 1} | arguments)
    start = MEAN + 1 + np.arange(settings.chains)[:, None]
    if settings.nuts_sampler != "nutpie":
        with pm.Model():
            pm.Normal("z", MEAN, SD)
            return run_pymc([{"z": z} for z in start], lambda posterior: posterior["z"].values, settings, 1)

    def density(z):
        return -0.5 * (((z - MEAN) / SD) ** 2).sum(), (MEAN - z) / SD**2

    return run_nutpie(density, start, np.eye(2) if root is None else root, settings, 1)


def test_nutpie_returns_draws_in_the_callers_coordinates():
    chains = run(np.array([[1.0, 0.3], [-8.0, 40.0]]), draws=1500, tune=200)
    z = (chains.z.reshape(-1, 2) - MEAN) / SD
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(z.T), np.eye(2), atol=0.12)
    np.testing.assert_allclose(chains.stats["lp"].ravel(), -0.5 * (z**2).sum(axis=1))
    assert not chains.stats[AT_DEPTH_LIMIT].any()
    assert chains.warmup is None


def test_each_nutpie_chain_has_its_own_start_and_the_cores_change_nothing():
    def in_wells(z):
        offset = (z + 500) % 1000 - 500
        return -offset @ offset / 2, -offset

    starts = np.array([[1.0], [2001], [-999]])
    settings = (Settings(draws=20, tune=20, cores=cores, progressbar=False) for cores in (1, 2))
    one, two = (run_nutpie(in_wells, starts, np.eye(1), each, 1) for each in settings)
    assert np.array_equal(one.z, two.z)
    assert one.z.mean(axis=1) == pytest.approx(starts, abs=3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"max_treedepth": 2, "discard_tuned_samples": False},
        {"nuts_sampler": "nutpie", "nuts_sampler_kwargs": {"maxdepth": 2}},
        {"nuts_sampler": "pymc", "max_treedepth": 2, "discard_tuned_samples": False},
        {"nuts_sampler": "pymc", "nuts_sampler_kwargs": {"max_treedepth": 2}},
        {"nuts_sampler": "numpyro", "max_treedepth": 2, "chains": 1},
    ],
    ids=str,
)
def test_the_depth_limit_holds_and_is_reported(arguments):
    chains = run(**arguments)
    steps, cut = chains.stats["n_steps"], chains.stats[AT_DEPTH_LIMIT]
    assert steps.max() == 3
    assert cut.any()
    assert (steps[cut] == 3).all()
    if "discard_tuned_samples" in arguments:
        assert chains.warmup.z.shape == (2, 15, 2)
        assert chains.warmup.stats["n_steps"].max() == 3


@pytest.mark.parametrize(
    ("arguments", "step"),
    [
        ({"nuts_sampler": "pymc", "nuts": {"adapt_step_size": False, "step_scale": 0.5}}, 0.5 / 2**0.25),
        (
            {
                "nuts_sampler": "numpyro",
                "nuts": {"adapt_step_size": False},
                "nuts_sampler_kwargs": {"chain_method": "vectorized", "nuts_kwargs": {"step_size": 0.5}},
            },
            0.5,
        ),
    ],
)
def test_a_samplers_own_options_reach_it(arguments, step):
    np.testing.assert_allclose(run(max_treedepth=2, **arguments).stats["step_size"], step)


@pytest.mark.parametrize("sampler", ["nutpie", "pymc", "numpyro"])
def test_nested_settings_count_as_the_users_own(sampler):
    nested = {"nuts": {"target_accept": 0.7}, "nuts_sampler_kwargs": {"nuts_kwargs": {"max_tree_depth": 4}}}
    plain = {"target_accept": 0.7, "max_treedepth": 4}
    first, second = (Settings.from_arguments(False, {"nuts_sampler": sampler, **a}) for a in (nested, plain))
    assert first == second
    assert first.given >= plain.keys()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nuts_sampler": "numpyro", "discard_tuned_samples": False}, "does not keep the tuning draws"),
        ({"nuts_sampler": "numpyro", "callback": print}, "'callback'.*numpyro would ignore"),
        ({"nuts_sampler": "numpyro", "compile_kwargs": {}}, "'compile_kwargs'"),
        ({"nuts_sampler": "numpyro", "nuts": {"Emax": 10}}, "cannot take the option 'Emax'"),
        ({"nuts_sampler": "nutpie", "nuts": {"step_scale": 1}}, "cannot take the option 'step_scale'"),
        ({"nuts_sampler_kwargs": {"chain_method": "vectorized"}}, "give nuts_sampler"),
        ({"nuts": {"target_accept": 0.8}, "target_accept": 0.9}, "given twice"),
        ({"nuts": {"max_treedepth": 0}}, "at least 1"),
        ({"max_treedepth": 64}, "at most 30"),
        ({"nuts": 0.9}, "must be a dictionary"),
        ({"discard_tuned_samples": "no"}, "True or False"),
        ({"return_inferencedata": False}, "return_inferencedata"),
        ({"idata_kwargs": {"coords": {}}}, "'coords' in idata_kwargs"),
    ],
)
def test_a_setting_that_would_be_dropped_is_refused(arguments, message):
    with pytest.raises(rp.InputError, match=message):
        Settings.from_arguments(False, arguments)


@pytest.mark.parametrize("discard", [True, False])
@pytest.mark.parametrize(("chains", "at"), [(1, 1), (1, 5), (2, 5), (2, 25), (2, 40)])
def test_an_interrupt_stops_pymc_and_stays_an_interrupt(chains, at, discard):
    calls = []

    def interrupt(trace, draw):
        calls.append(draw)
        if len(calls) == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(callback=interrupt, chains=chains, max_treedepth=1, discard_tuned_samples=discard)
    assert len(calls) == at


def test_another_error_is_not_taken_for_an_interrupt():
    def fail(trace, draw):
        raise ValueError("from the callback")

    with pytest.raises(ValueError, match="from the callback"):
        run(callback=fail)


def test_the_depth_limit_is_part_of_the_warning():
    values, none = np.random.default_rng(0).normal(size=(4, 1000, 1)), np.zeros(1)
    [deep] = Health.of(values, none, np.arange(4000) < 1000).doubts("it")
    assert re.search("25% of the trees hit the depth limit.*pass their checks", deep)
    [poor] = Health.of(values, none + 1, np.arange(4000) < 40).doubts("it")
    assert re.search("Do not rely.*1 transitions diverged, and 1% of the trees", poor)
    assert not list(Health.of(values, none, np.arange(4000) < 40).doubts("it"))
