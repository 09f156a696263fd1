"""PyMC's tools that change or copy a model give the logp of one that was built directly, or a clear error."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_rppi as rp
from pymc_rppi.bayes.latent.arguments import latent_terms
from tests.grids import exact_count_logp, exact_log_normalizer

pytestmark = pytest.mark.usefixtures("interpreted")
A, FAR, BETA = np.array([[-60.0, 10], [10, -15]]), np.diag([30.0, -20]), np.array([-0.3, 0.5])
ARM, COEF = np.arange(40) % 2, np.array([[0.5, -0.3]])
COUNTS = rp.simulate(A, BETA, 40, 100, 0), rp.simulate(A, BETA + 0.2, 40, 60, 1)
SHARES = rp.simulate(A, BETA, 40, random_seed=0), rp.simulate(A, BETA + 0.2, 40, random_seed=1)
DATA = rp.Compositions(pd.DataFrame(COUNTS[0], columns=list("abc")).assign(arm=np.array(["x", "y"])[ARM]))
KINDS = {
    "RPPIMultinomial": lambda *a, **k: rp.RPPIMultinomial("counts", *a, **k),
    "RPPI": lambda *a, **k: rp.RPPI("counts", *a, normalize=True, **k),
    "PPI": lambda *a, **k: rp.PPI("counts", *a, b=[0.0, 0.0], normalize=True, **k),
    "latent_model": None,
}


def tables(kind):
    return SHARES if kind in ("RPPI", "PPI") else COUNTS


def build(kind):
    if kind == "latent_model":
        return rp.latent_model(DATA, formula="~ arm")
    with pm.Model() as model:
        observed = pm.Data("table", tables(kind)[0])
        KINDS[kind](*rp.default_priors(COUNTS[0], "pairwise"), observed=observed, shape=observed.shape)
    return model


def pointwise(model):
    """At A and BETA, where they are free."""
    terms = latent_terms(DATA, False, 0.0, "~ arm", "pairwise")
    z = terms.start_at(A, BETA)
    point = {model.rvs_to_values[rv].name: terms.terms.part(z, rv.name) for rv in model.free_RVs}
    return model.compile_logp([model["counts"]], sum=False)(point)[0]


def exact(kind, table, A=A, beta=BETA):
    if tables(kind) is COUNTS:
        return exact_count_logp(table, A, beta)
    u = table[:, :2]
    return ((u @ A) * u).sum(axis=1) + np.log(u) @ beta - exact_log_normalizer(A, beta)


def assert_close(found, expected):
    assert np.abs(found - expected).mean() < 0.06 + 0.005 * np.abs(expected).mean()


def with_other_data(model, other):
    pm.set_data({"table": other}, model)
    return model


TOOLS = {
    "observe": (lambda model, other: pm.observe(model, {"counts": other}), 1, A),
    "set_data": (with_other_data, 1, A),
    "do": (lambda model, _: pm.do(model, {"A": A / 5}), 0, A / 5),
    "do with a far mode": (lambda model, _: pm.do(model, {"A": FAR}), 0, FAR),
    "clone": (lambda model, _: clone_model(model), 0, A),
    "freeze": (lambda model, _: freeze_dims_and_data(model), 0, A),
    "pickle": (lambda model, _: pickle.loads(cloudpickle.dumps(model)), 0, A),
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_tool_on_each_distribution(kind, tool):
    (change, which, matrix), model = TOOLS[tool], build(kind)
    before = pointwise(model)
    if (kind, tool) == ("latent_model", "set_data"):
        with pytest.raises(KeyError, match="table"):
            change(model, COUNTS[1])
        return
    found = pointwise(change(model, tables(kind)[1]))
    assert_close(found, exact(kind, tables(kind)[which], matrix))
    if not which and matrix is A:
        assert found == pytest.approx(before, abs=1e-3)


def test_the_logp_of_other_counts():
    model = pm.do(rp.latent_model(DATA), {"concentration": BETA + 1})
    logp = pm.logp(model["counts"], COUNTS[1][:25])
    terms = latent_terms(DATA, False, 0.0, None, "pairwise")
    values = terms.terms.variables(terms.start_at(A, BETA))
    found = logp.eval({model[name]: values[name] for name in ("A_scale", "A_pair")})
    assert_close(found, exact_count_logp(COUNTS[1][:25], A, BETA))


def test_given_totals_still_rule_out_others():
    with pm.Model():
        x = rp.RPPIMultinomial("x", A, BETA, n=100, observed=COUNTS[0])
    assert np.all(pm.logp(x, COUNTS[1]).eval() == -np.inf)


def test_setting_coef_changes_the_likelihood():
    found = pointwise(pm.do(rp.latent_model(DATA, formula="~ arm"), {"coef": 3 * COEF.T}))
    for arm in (0, 1):
        beta = (BETA + 1) * np.exp((arm - 0.5) * 3 * COEF[0]) - 1
        assert_close(found[arm == ARM], exact_count_logp(COUNTS[0][arm == ARM], A, beta))


def test_a_new_prior_with_far_modes_gets_nodes_that_see_them():
    with pm.Model() as model:
        scale, (bounded, beta) = pm.LogNormal("scale", 0, 0.05), rp.default_priors(COUNTS[0])
        rp.RPPIMultinomial("counts", bounded, beta, observed=COUNTS[0])
    changed = pm.do(model, {"A": FAR * scale, "beta": BETA}, prune_vars=True)
    found = changed.compile_logp([changed["counts"]], sum=False)({"scale_log__": 0.0})[0]
    assert_close(found, exact_count_logp(COUNTS[0], FAR, BETA))


def test_nodes_that_were_asked_for_refuse_what_they_cannot_serve():
    with pm.Model() as model:
        nodes = rp.Quadrature(COUNTS[0], local=True)
        rp.RPPIMultinomial("counts", *rp.default_priors(COUNTS[0]), observed=COUNTS[0], quadrature=nodes)
    with pytest.raises(rp.InputError, match="only the counts that they were made for"):
        pm.observe(model, {"counts": COUNTS[1]}).logp()
    with pytest.raises(rp.InputError, match="local nodes cannot see a mode"):
        pm.do(model, {"A": FAR}).logp()


def test_rppi_names_the_distribution_that_takes_beta_ref():
    with pytest.raises(rp.InputError, match=r"RPPI holds beta_ref at 0\. Use rp\.PPI"):
        rp.RPPI.dist(A, BETA, beta_ref=2)
