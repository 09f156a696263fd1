import arviz_stats
import numpy as np
import pandas as pd
import pytest
from scipy.special import roots_jacobi, softmax

import pymc_rppi as rp
from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.integration.accuracy import LARGEST_SHIFT, LARGEST_WIDTH_ERROR
from pymc_rppi.integration.checks import Sensitivities
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.sampling import latent, latent_state, loop
from pymc_rppi.sampling.check import Check
from pymc_rppi.sampling.convergence import Health, run_until_converged
from pymc_rppi.sampling.loop import is_decided
from pymc_rppi.sampling.sampler import Chains
from pymc_rppi.sampling.settings import Settings
from tests import exact_posterior
from tests.grids import exact_count_logp
from tests.support import MODEL_2, SMALL, SMALL_COUNTS

pytestmark = pytest.mark.usefixtures("interpreted")
QUIET = {"progressbar": False, "random_seed": 1, "cores": 1}
TOTALS = np.resize([10, 40, 100], 60)
LONG = {"draws": 1500, "chains": 2, "target_accept": 0.95, **QUIET}
TRIPLES = rp.simulate([[-60.0, 10], [10, -15]], [-0.3, 0.5], 60, TOTALS, 0)
PAIRS = rp.simulate([[-60.0]], [-0.5], 60, TOTALS, 0)


def on_a_grid(counts):
    """Posterior means and sds for two parts: of the root of -A, and of log(alpha)."""
    log_a, log_alpha = np.linspace(-12, 8, 100), np.arange(-60, 41) / 20
    logs = np.empty((len(log_a), len(log_alpha)))
    for k, alpha in enumerate(np.exp(log_alpha)):
        x, w = roots_jacobi(200, 0, alpha - 1)
        u = (x[:, None] + 1) / 2
        prior = softmax(np.log(w) - np.exp(log_a)[:, None] * u.T**2, axis=1)
        logs[:, k] = np.log(prior @ (u ** counts[:, 0] * (1 - u) ** counts[:, 1]) + 1e-300).sum(axis=1)
    size = np.log(np.mean((counts[:, 0] / counts.sum(axis=1)) ** 2)) / 2
    weights = softmax(logs - (((log_a[:, None] / 2 + 1 + size) / 1.5) ** 2 + ((log_alpha + 1) / 2) ** 2) / 2)
    margins = (weights.sum(axis=1), np.exp(log_a / 2)), (weights.sum(axis=0), log_alpha)
    return [(w @ grid, np.sqrt(w @ (grid - w @ grid) ** 2)) for w, grid in margins]


def errors(tree, exact):
    """The largest errors of a mean, in sds, and of an sd."""
    posterior = tree["posterior"]
    draws = [np.sqrt(-posterior["A"]), np.log1p(posterior["beta"])]
    found = [((x.mean() - mean) / sd, x.std() / sd - 1) for x, (mean, sd) in zip(draws, exact, strict=True)]
    return np.abs(found).max(axis=0)


@pytest.mark.parametrize("options", [{}, {"init": "default"}, {"nuts_sampler": "numpyro"}])
@pytest.mark.slow
@pytest.mark.any_stack
def test_two_parts_against_a_grid(options):
    tree = rp.sample_latent(PAIRS, **LONG, **options)
    assert errors(tree, on_a_grid(PAIRS)).max() < 0.15
    assert tree.attrs["mean_shift"] < LARGEST_SHIFT


def test_the_grid_of_the_exact_posteriors_against_gauss_jacobi():
    found = exact_posterior.log_probabilities(TRIPLES[:9], SMALL[0][None], SMALL[1][None] + 1)
    assert found[0] == pytest.approx(exact_count_logp(TRIPLES[:9], *SMALL), abs=0.005)


@pytest.mark.any_stack
@pytest.mark.slow
def test_three_parts_with_outliers_against_quadrature():
    counts = TRIPLES.copy()
    counts[[2, 5, 7]] = [[95, 2, 3], [70, 0, 30], [1, 39, 0]]
    tree = rp.sample_latent(counts, outliers=True, **LONG | {"draws": 3000})
    assert max(exact_posterior.errors(tree, counts, outliers=True)) < 0.15
    chance = tree["posterior"]["outlier_probability"].mean(("chain", "draw"))
    assert np.flatnonzero(chance > 0.5).tolist() == [2, 5, 7]
    assert 0.002 < np.mean(tree["posterior_predictive"]["counts"][..., 0] > 0.7 * TOTALS) < 0.05


@pytest.mark.any_stack
@pytest.mark.slow
def test_three_parts_with_a_covariate_against_quadrature():
    treated = np.arange(60) >= 30
    other = rp.simulate([[-60.0, 10], [10, -15]], [0.6, 0.1], 60, TOTALS, 1)
    counts = np.where(treated[:, None], other, TRIPLES)
    data = rp.Compositions(pd.DataFrame(counts, columns=list("abc")).assign(arm=np.where(treated, "y", "x")))
    tree = rp.sample_latent(data, formula="~ arm", beta_ref=0, **LONG | {"draws": 4000})
    assert max(exact_posterior.errors(tree, counts, treated=treated)) < 0.15
    assert tree["posterior"]["coef"]["term"].values.tolist() == ["arm[y]"]


def spoil(monkeypatch, owner, name, size=1):
    """The correction that this method gives then pulls log(alpha) up."""
    right = getattr(owner, name)

    def spoiled(*arguments):
        density = right(*arguments)
        table = density.nodes.table
        slope = table.correction.slope._replace(
            alpha=table.correction.slope.alpha + [0.06 * size, 0] * table.alpha
        )
        correction = table.correction._replace(slope=slope, level=np.full(1, 0.04 * size))
        return type(density)(
            density.model, [density.nodes._replace(table=table._replace(correction=correction))]
        )

    monkeypatch.setattr(owner, name, spoiled)


@pytest.mark.parametrize("size", [1.5, 3])
@pytest.mark.any_stack
@pytest.mark.slow
def test_pilot_runs_mend_spoiled_nodes_before_the_one_long_run(monkeypatch, size):
    at_mode = latent_state.LatentState.at_mode

    def spoiled_start(*arguments):
        with monkeypatch.context() as patch:
            spoil(patch, LatentDensity, "corrected", size)
            return at_mode(*arguments)

    monkeypatch.setattr(latent_state.LatentState, "at_mode", spoiled_start)
    tree = rp.sample_latent(PAIRS, **LONG)
    assert errors(tree, on_a_grid(PAIRS)).max() < 0.15
    rounds = [line.split()[0].rstrip(":") for line in tree.attrs["history"].splitlines()]
    assert rounds[:3] == ["mode", "pilot", "pilot"]
    assert rounds[-3:] == ["pilot", "run", "check"]


@pytest.mark.any_stack
@pytest.mark.slow
def test_a_long_run_that_fails_its_check_is_repeated_on_new_nodes(monkeypatch):
    long_run = latent_state.LatentState.long_run

    def first_on_spoiled_nodes(*arguments):
        monkeypatch.undo()
        return long_run(*arguments)

    spoil(monkeypatch, Check, "corrected")
    monkeypatch.setattr(latent_state.LatentState, "long_run", first_on_spoiled_nodes)
    tree = rp.sample_latent(PAIRS, **LONG)
    assert errors(tree, on_a_grid(PAIRS)).max() < 0.15
    assert tree.attrs["history"].count("check at") == 2


@pytest.mark.any_stack
@pytest.mark.filterwarnings("ignore:Do not rely")
@pytest.mark.parametrize(("given", "repeats"), [({}, [0.99]), ({"target_accept": 0.9}, [])])
def test_a_long_run_that_diverges_is_repeated_with_smaller_steps(given, repeats, monkeypatch):
    by_nutpie, accepts = latent_state.LatentState.by_nutpie, []

    def first_diverges(state, settings, rng):
        chains = by_nutpie(state, settings, rng)
        if settings.draws == 300:
            accepts.append(settings.target_accept)
            chains.stats["diverging"][0, 0] = len(accepts) == 1
        return chains

    monkeypatch.setattr(latent_state.LatentState, "by_nutpie", first_diverges)
    tree = rp.sample_latent(PAIRS, draws=300, chains=2, **QUIET, **given)
    assert accepts[1:] == repeats
    assert tree.attrs["divergences"] == tree["sample_stats"]["diverging"].sum()
    assert (tree.attrs["divergences"] == 0) == bool(repeats)


@pytest.mark.filterwarnings("ignore:Do not rely on the latent posterior yet")
@pytest.mark.any_stack
@pytest.mark.slow
def test_the_check_measures_spoiled_nodes_and_the_fit_is_kept(monkeypatch):
    monkeypatch.setattr(loop, "_FOR_A_REPEAT", 1)
    spoil(monkeypatch, Check, "corrected")
    with pytest.raises(rp.RPPIWarning, match="its quadrature moves a mean") as caught:
        rp.sample_latent(PAIRS, **LONG)
    tree = caught.value.result
    draws = np.sqrt(-tree["posterior"]["A"]), np.log1p(tree["posterior"]["beta"])
    shifts = [abs(x.mean() - mean) / x.std() for x, (mean, _) in zip(draws, on_a_grid(PAIRS), strict=True)]
    assert max(shifts) > 2 * LARGEST_SHIFT
    # The check is of first order, and this posterior is skewed, so a large shift is measured only roughly.
    assert tree.attrs["mean_shift"] == pytest.approx(max(shifts).item(), rel=0.5)


@pytest.mark.any_stack
@pytest.mark.slow
def test_the_check_sees_a_wrong_width(monkeypatch):
    """The nodes give each row's probability to the power one half, which no linear term can mend."""
    values, gradient = LocalNodes.log_probabilities, LocalNodes.gradient
    monkeypatch.setattr(LocalNodes, "log_probabilities", lambda *a: ((found := values(*a))[0] / 2, found[1]))
    monkeypatch.setattr(LocalNodes, "gradient", lambda *a: gradient(*a[:-1], a[-1] / 2))
    monkeypatch.setattr(loop, "_FOR_A_REPEAT", 1)  # more nodes would only take longer
    whole = latent_state.value_and_gradient

    def halved(coordinates, table, y):
        without = table._replace(level=table.level + 1e9)  # every row is then at its highest, and constant
        return tuple(
            (a + b) / 2 for a, b in zip(*(whole(coordinates, t, y) for t in (table, without)), strict=True)
        )

    monkeypatch.setattr(latent_state, "value_and_gradient", halved)
    with pytest.warns(rp.RPPIWarning, match="its quadrature moves a mean"):
        tree = rp.sample_latent(PAIRS, **LONG)
    assert tree.attrs["width_error"] > LARGEST_WIDTH_ERROR
    width = errors(tree, on_a_grid(PAIRS))[1]
    # The check is of first order, so its own error grows as the square of a large one.
    assert tree.attrs["width_error"] == pytest.approx(width, abs=max(0.12, width**2 / 2))


def test_the_check_goes_on_while_a_width_may_be_wrong():
    z = np.random.default_rng(0).normal(size=(2048, 1))

    def decided(slope, draws):
        """The gradient's error is linear in z, which moves no mean, and the sd by half that slope."""
        return is_decided(Sensitivities.of(z, z).error(np.arange(draws), slope * z[:draws, None]))

    assert (decided(0.05, 64), decided(0.4, 64), decided(0.4, 2048)) == (True, False, True)


@pytest.mark.any_stack
@pytest.mark.slow
def test_totals_from_ten_to_a_million():
    totals = np.geomspace(10, 1e6, 60).round()
    u = rp.simulate(*SMALL, 60, random_seed=2)
    counts = np.random.default_rng(2).multinomial(totals.astype(int), u)
    tree = rp.sample_latent(counts, denoise=True, **QUIET)
    posterior = tree["posterior"]
    assert np.all(tree["posterior_predictive"]["counts"].sum("component") == totals)
    assert posterior["u"].min() > 0
    assert posterior["u"].mean(("chain", "draw")).values[-10:] == pytest.approx(u[-10:], abs=0.003)
    low, high = posterior["u"].quantile([0.025, 0.975], ("chain", "draw")).values
    assert 0.88 < np.mean((low < u) & (u < high)) < 1
    A, beta = posterior["A"].values[1, 7], posterior["beta"].values[1, 7]
    pointwise = tree["log_likelihood"]["counts"].values
    assert pointwise[1, 7] == pytest.approx(rp.count_logp(counts, A, beta), abs=0.15)
    errors = pointwise[1, 7, :20] - exact_count_logp(counts[:20], A, beta)
    assert np.sqrt(np.mean(errors**2)) < 0.06
    assert arviz_stats.loo(tree).p == pytest.approx(5, abs=2)


@pytest.mark.filterwarnings("ignore:Do not rely")
@pytest.mark.filterwarnings("ignore:There is a second mode")  # a tilt can stand in for part of beta_ref
@pytest.mark.any_stack
@pytest.mark.slow
def test_gross_outliers_are_found_and_a_free_reference_is_recovered():
    counts = np.vstack([rp.simulate(*MODEL_2, 89, 2000, 1), [[800, 600, 400, 200, 0]] * 5])
    short = {"draws": 100, "chains": 2, "target_accept": 0.85, **QUIET}
    posterior = rp.sample_latent(counts, outliers=True, **short)["posterior"]
    assert np.flatnonzero(posterior["outlier_probability"].mean(("chain", "draw")) > 0.5).tolist() == [
        *range(89, 94)
    ]
    counts = rp.simulate(np.zeros((2, 2)), [0.0, 0.5], 400, 200, 0, beta_ref=4.0)
    posterior = rp.sample_latent(counts, beta_ref="free", **short | {"draws": 1000})["posterior"]
    low, high = posterior["beta_ref"].quantile([0.01, 0.99])
    assert low < 4 < high
    assert posterior["beta_ref"].mean() > 1.5


@pytest.mark.filterwarnings("ignore:Do not rely")
@pytest.mark.any_stack
def test_a_second_mode_is_reported():
    """Three rows that are about as likely to be outliers as to be a long tail of the first part."""
    u = rp.simulate(np.diag([-4e4, -3e3, -30]), [-0.6, -0.5, SMALL[1][1]], 60, random_seed=3)
    u[:3] = [[0.1, 0.001, 0.1, 0.799], [0.12, 0.002, 0.05, 0.828], [0.08, 0.0, 0.2, 0.72]]
    counts = np.random.default_rng(3).multinomial(1000, u)
    with pytest.warns(rp.RPPIWarning, match="second mode.*whether 3 samples are outliers: '0', '1', '2'"):
        tree = rp.sample_latent(counts, outliers=True, draws=50, chains=2, target_accept=0.85, **QUIET)
    assert 0.01 < tree.attrs["second_mode"] <= 0.5


@pytest.mark.parametrize("options", [{}, {"nuts_sampler": "pymc"}])
def test_chains_start_apart_and_repeat(options):
    settings = {
        "tune": 1,
        "draws": 4,
        "max_treedepth": 1,
        "target_accept": 0.9,
        "discard_tuned_samples": False,
    }
    trees, start = [], rp.alr_sme(rp.simulate([[-2000.0]], [5.0], 5000, random_seed=0))
    for _ in range(2):
        with pytest.warns(rp.RPPIWarning):
            trees.append(rp.sample_latent(PAIRS, init=start, **settings, **QUIET, **options))
    first = trees[0]["warmup_posterior"]["beta"].values.ravel()
    assert np.all(first < 1)  # however far the estimate was
    assert len(set(first)) == 4
    assert trees[0].attrs["init"] == "alr_sme"
    assert trees[0]["posterior"].equals(trees[1]["posterior"])


@pytest.mark.slow
@pytest.mark.any_stack
def test_denoised_chains_are_not_extended_past_the_limit(monkeypatch):
    monkeypatch.setattr(latent, "DENOISED_VALUES", 1100 * PAIRS.size)
    monkeypatch.setattr(Health, "of_chains", lambda *_: Health(1.012, 350, 0, 0))
    with pytest.warns(rp.RPPIWarning, match="R-hat"):
        tree = rp.sample_latent(PAIRS, denoise=True, chains=1, **QUIET)
    assert tree["posterior"]["u"].size == 1100 * PAIRS.size


def test_poor_chains_are_extended_but_given_draws_stand():
    def run(before, settings):
        first = 0 if before is None else before.z[0, -1, 0] + 1
        return Chains(first + np.arange(settings.draws).reshape(1, -1, 1), {})

    def extended(judge, **arguments):
        z = run_until_converged(run, judge, Settings.from_arguments(False, arguments))[0].z.ravel()
        assert np.array_equal(z, np.arange(len(z)))
        return len(z)

    assert 1600 <= extended(lambda chains: Health(1.0, chains.z.size / 4, 0, 0)) < 2200
    assert extended(lambda _: Health(1.012, 350, 0, 0)) == 4000
    assert extended(lambda _: Health(1.012, 350, 0, 0), draws=50) == 50
    assert extended(lambda _: Health(1.5, 8, 8, 0)) == 1000
    assert "R-hat is inf" in next(Health.of(np.ones((2, 50, 1)), np.zeros(1)).doubts("it"))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SMALL_COUNTS / 200, {}, "needs whole counts.*part"),
        (SMALL_COUNTS[:2], {}, "Too few rows"),
        (np.c_[0 * PAIRS[:, 0], PAIRS], {}, "never present"),
        (np.arange(1, 23) + np.arange(30)[:, None] % 7, {}, "at most 21"),
        (np.tile(PAIRS, (90, 1)), {}, "at most 5000 samples"),
        (PAIRS, {"init": "jitter"}, "init must be"),
        (PAIRS, {"outliers": 0.1}, "outliers must be"),
        (PAIRS, {"beta_ref": "any"}, "beta_ref must be"),
        (PAIRS, {"prior": "wide"}, "prior must be"),
        (np.tile(PAIRS, (80, 1)), {"denoise": True, "draws": 50_000}, "denoise=True keeps at most"),
        (PAIRS, {"drawz": 5}, "Unknown argument 'drawz'"),
        (PAIRS, {"chains": 0}, "chains must be"),
        (PAIRS, {"nuts_sampler": "stan"}, "nuts_sampler must be"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.sample_latent(data, **options)
