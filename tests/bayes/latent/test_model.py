"""The PyMC model, its direct density and its plain sums are one function."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rppi as rp
from pymc_rppi.bayes.latent.arguments import latent_terms
from pymc_rppi.bayes.latent.model import add_latent_model
from pymc_rppi.bayes.sums.count_sums import plain_sums
from pymc_rppi.bayes.sums.integrator_op import fused_sums
from tests.narrow import quick_density

pytestmark = pytest.mark.usefixtures("interpreted")
METADATA = pd.DataFrame({"age": np.linspace(20, 60, 36), "site": list("ab") * 18, "id": np.arange(36) // 3})
DATA = rp.Compositions(
    pd.DataFrame(rp.example_data().counts[17:53], columns=list("vwxyz")), metadata=METADATA
)
OPTIONS = {
    "plain": (False, 0.0, None, "pairwise"),
    "robust": (True, "free", None, "pairwise"),
    "covariates": (True, 0.5, "~ age * site", "pairwise"),
    "subjects": (False, "free", "~ site + (1 | id)", "pairwise"),
    "roots": (True, "free", "~ site + (1 | id)", "normal", 0.5),
}


@pytest.fixture(scope="module", params=OPTIONS)
def built(request):
    terms, rng = latent_terms(DATA, *OPTIONS[request.param]), np.random.default_rng(0)
    density = quick_density(DATA, terms, rng)
    centre = terms.start_at(*rp.robust_alr_sme(rp.example_data(), power=terms.power).nearest_admissible())
    return terms, density, centre + rng.normal(0, 0.2, (3, len(centre)))


def test_the_direct_density_equals_the_pymc_model(built):
    terms, density, points = built
    with pm.Model() as model:
        add_latent_model(DATA, terms, density.nodes)
    named = model.replace_rvs_by_values(model.deterministics)
    function = model.compile_fn([model.logp(), model.dlogp(), *named], inputs=model.value_vars)
    gaps = []
    for z in points:
        values = {
            model.rvs_to_values[model[name]].name: terms.terms.part(z, name) for name in terms.terms.where
        }
        value, slope = density.value_and_gradient(z)
        expected, expected_slope, *found = function(values)
        assert slope == pytest.approx(expected_slope, rel=1e-4, abs=1e-3)
        gaps.append(value - expected)
        derived = dict(zip(("A", "beta"), terms.matrices(z), strict=True)) | terms.derived(z)
        for variable, given in zip(model.deterministics, found, strict=True):
            assert given == pytest.approx(derived[variable.name])
    assert np.ptp(gaps) < 1e-3  # the nodes are in single precision


def test_the_kernels_against_automatic_differentiation_of_the_plain_sums(built):
    terms, density, points = built
    point, weights = terms.point(points[0]), np.linspace(0.2, 1, len(DATA))
    A, alpha = (pt.tensor(shape=value.shape) for value in point)
    found = []
    for sums in (fused_sums, plain_sums):
        logp = sums(density.nodes, (A + A.T) / 2, alpha)
        found.append(pytensor.function([A, alpha], [logp, *pt.grad(logp @ weights, [A, alpha])])(*point))
    for fused, plain in zip(*found, strict=True):
        assert fused == pytest.approx(plain, rel=1e-3, abs=1e-4 * np.abs(plain).max())


def test_a_row_that_the_model_rules_out_has_an_outliers_probability():
    """A long step of a sampler can reach such a point, and must not find a mode there."""
    terms = latent_terms(DATA, *OPTIONS["robust"])
    z = terms.terms.location
    as_outlier = np.log(terms.outlier_share(z)) + stats.dirichlet_multinomial.logpmf(
        DATA.counts, np.full(5, 0.5), DATA.totals
    )
    assert terms.mixed(z, -np.geomspace(1e3, 1e35, len(DATA)))[0] == pytest.approx(as_outlier)


def test_the_exported_model_can_be_simulated_from_and_run_by_jax():
    model = rp.latent_model(DATA, outliers=True, formula="~ site")
    prior = pm.sample_prior_predictive(5, model=model, random_seed=0)
    assert np.all(prior["prior_predictive"]["counts"].sum("component") == DATA.totals)
    assert prior["prior"]["coef"].dims[2:] == ("part", "term")
    point = model.initial_point()
    outputs = [model.logp(), model.dlogp()]
    in_jax = model.compile_fn(outputs, inputs=model.value_vars, mode="JAX")(point)
    for found, expected in zip(
        in_jax, model.compile_fn(outputs, inputs=model.value_vars)(point), strict=True
    ):
        assert np.asarray(found) == pytest.approx(expected, rel=1e-3, abs=1e-2)
