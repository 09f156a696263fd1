"""ArviZ's tables must show each value under its own label."""

import re

import arviz_stats
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_rppi as rp
from pymc_rppi.sampling.datatrees import groups_of, in_arviz_order
from tests.benchmarks.study import attempt
from tests.support import ROOT, fewer_nodes

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning"),  # in arviz-stats
]
SAVED = ROOT / "tests" / "reporting"
FORMULA = "~ x + y"


@pytest.fixture(scope="module")
def data():
    counts = rp.simulate(np.diag([-60.0, -20.0]), [0.0, 1.0], 60, 500, 1)
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    return rp.Compositions(
        rp.Compositions(counts).to_frame().assign(x=x, y=y), parts=["part1", "part2", "part3"]
    )


@pytest.fixture(scope="module")
@fewer_nodes()
def latent(data):
    short = {"draws": 60, "tune": 30, "chains": 2, "cores": 1, "discard_tuned_samples": False}
    return attempt(rp.sample_latent, data, formula=FORMULA, random_seed=1, progressbar=False, **short)


def mislabelled(result, group="posterior", var_names=None):
    """The variables whose rows in ArviZ's summary do not hold their own means."""
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(dict(result[group].data_vars))})
    table = arviz_stats.summary(tree, var_names=var_names, kind="stats", round_to="none")
    wrong = set()
    for name in var_names or tree["posterior"].data_vars:
        means = tree["posterior"][name].mean(["chain", "draw"])
        for at in np.ndindex(means.shape):
            labels = ", ".join(str(means[dim].values[i]) for dim, i in zip(means.dims, at, strict=True))
            if table.loc[f"{name}[{labels}]" if at else name, "mean"] != pytest.approx(means.values[at]):
                wrong.add(name)
    return wrong


@pytest.mark.parametrize("group", ["posterior", "warmup_posterior", "log_prior"])
def test_the_latent_fit(latent, group):
    assert not mislabelled(latent, group)


def test_score_matching(data):
    tree = rp.sample_score_matching(data, formula=FORMULA, draws=50, random_seed=1)
    assert tree["posterior"]["coef"].dims == ("chain", "draw", "part", "term")
    assert not mislabelled(tree)


def test_the_calls_in_the_manual(latent):
    assert not mislabelled(latent, var_names=["coef"])
    assert not mislabelled(latent, var_names=["coef", "beta"])
    assert not mislabelled(latent, var_names=["beta", "coef"])
    assert not mislabelled(latent, var_names=["beta", "A"])


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_saved_results(version):
    folder = SAVED / f"saved_v{version}"
    assert not [name for tree in rp.load(folder).posteriors.values() for name in mislabelled(tree)]


@pytest.mark.parametrize(
    "dims",
    [
        {"beta": ["part"], "by_site": ["site", "part"], "scale": []},
        {"beta": ["part"], "coef": ["term", "part"], "by_site": ["site", "part"], "coef_ref": ["term"]},
    ],
)
def test_any_variables_of_a_users_model(dims):
    with pm.Model(coords={"part": ["a", "b"], "term": ["x", "y", "z"], "site": ["north", "south"]}):
        for name, own in dims.items():
            pm.Normal(name, dims=own or None)
        result = pm.sample_prior_predictive(10, random_seed=1)
    before = {"prior": xr.Dataset({name: groups_of(result)["prior"][name] for name in dims})}
    assert mislabelled(before, "prior")
    after = in_arviz_order(before)
    assert not mislabelled(after, "prior")
    assert all(after["prior"][name].identical(before["prior"][name]) for name in dims)


def test_the_manuals_recipe_for_loo_pit(latent):
    """With predictions at fewer draws, as for a large table."""
    page = (ROOT / "docs" / "how-to" / "comparison.md").read_text(encoding="utf-8")
    [recipe] = re.findall(r"^import arviz_stats\n.*?(?=^```)", page, re.DOTALL | re.MULTILINE)
    tree = latent.copy()
    tree["posterior_predictive"] = tree["posterior_predictive"].to_dataset().isel(draw=slice(None, None, 2))
    names = {"result": type("Result", (), {"posteriors": {"latent": tree}})}
    exec(recipe, names)
    assert tree["log_likelihood"]["counts"].dims == ("chain", "draw", "sample_id")
    counts, pit = tree["observed_data"]["counts"], names["pit"]
    assert pit.dims == counts.dims
    assert (xr.corr(pit, counts, "sample_id") > 0.8).all()
    assert pit.mean("sample_id").values == pytest.approx(0.5, abs=0.1)
