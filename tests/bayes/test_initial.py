import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rppi as rp

pytestmark = pytest.mark.usefixtures("interpreted")
A = np.array([[-200.0, -20, -10], [-20, -60, -8], [-10, -8, -20]])
COUNTS = np.vstack([rp.simulate(A, [first, 0.5, 1.5], 60, 2000, 1) for first in (-0.3, 0.6)])
METADATA = pd.DataFrame({"group": np.repeat(["x", "y"], 60), "age": np.tile(np.arange(20.0, 60), 3)})
DATA = rp.Compositions(pd.DataFrame(COUNTS, columns=["a", "b", "c", "rest"]), metadata=METADATA)
TURNED = rp.Compositions(DATA, parts=["c", "a", "b", "rest"])
FORMULA = "~ group + age + I(age ** 2)"


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-4), name


@pytest.mark.parametrize("kind", ["normal", "pairwise", "wide"])
def test_the_default_priors_get_each_part_by_name(kind):
    with pm.Model() as model:
        rp.RPPI("u", *rp.default_priors(DATA, kind), normalize=False, shape=COUNTS.shape)
    expected = rp.initvals(rp.alr_sme(DATA), model)
    assert "u" in expected
    assert_same(rp.initvals(rp.alr_sme(TURNED), model), expected)


@pytest.mark.parametrize(("dim", "dims"), [("part", None), ("part", "part"), ("taxon", "taxon")])
def test_a_users_variables_follow_the_models_labels(dim, dims):
    with pm.Model(coords={dim: DATA.parts[:-1]}):
        pm.Flat("A", shape=(3, 3))
        pm.Flat("exponents", shape=3, dims=dims)
        pm.Flat("first")
        found = rp.initvals(rp.alr_sme(TURNED), beta="exponents", others={"first": lambda A, beta: A[0, 0]})
    A, beta = rp.alr_sme(DATA).nearest_admissible()
    assert_same(found, {"A": A, "exponents": beta, "first": A[0, 0]})


@pytest.mark.filterwarnings("ignore:The reference 'c' is not the most abundant")
@pytest.mark.parametrize(
    "other",
    [
        rp.Compositions(DATA, reference="c"),
        rp.Compositions(DATA.to_frame().rename(columns={"rest": "d"})),
        rp.Compositions(DATA.to_frame().rename(columns=str.upper)),
        DATA.select(["a", "b"]),
    ],
)
def test_other_parts_or_another_reference_are_refused(other):
    with pm.Model():
        rp.default_priors(other)
        pm.Flat("beta_ref")
        with pytest.raises(
            rp.InputError, match=f"'a', 'b', 'c', 'rest', but .* is for .*'{other.parts[-1]}'"
        ):
            rp.initvals(rp.alr_sme(DATA))


def test_labels_that_hold_the_estimates_reference_are_refused():
    with pm.Model(coords={"taxon": ["a", "b", "rest"]}):
        pm.Flat("beta", dims="taxon")
        with pytest.raises(rp.InputError, match="'beta' is for 'a', 'b', 'rest'\\. "):
            rp.initvals(rp.alr_sme(DATA))


@pytest.mark.parametrize(
    ("modelled", "fitted"), [(DATA, COUNTS), (COUNTS, DATA), (DATA, pd.DataFrame(COUNTS))]
)
def test_an_array_is_matched_by_position(modelled, fitted):
    with pm.Model():
        rp.default_priors(modelled)
        assert_same(rp.initvals(rp.alr_sme(fitted)), rp.initvals(rp.alr_sme(DATA)))


def test_each_estimate_sets_its_own_table_in_a_model_of_two():
    tables = {"all": DATA, "few": DATA.select(["b", "a"])}
    with pm.Model() as model:
        for name, table in tables.items():
            with pm.Model(name):
                rp.default_priors(table)
    for name, table in tables.items():
        assert {key.partition("::")[0] for key in rp.initvals(rp.alr_sme(table), model)} == {name}


def test_the_latent_model_starts_at_the_coefficients_and_the_reference():
    """The estimate has its parts and its terms in another order, and so another standardisation."""
    model = rp.latent_model(DATA, beta_ref="free", formula=FORMULA)
    fit = rp.alr_sme(TURNED, beta_ref="free", formula="~ I(age ** 2) + age + group")
    values = rp.initvals(fit, model)
    assert values.keys() == {rv.name for rv in model.free_RVs}
    expected = pd.DataFrame(fit.coef, fit.design.terms, fit.parts[:-1])
    expected = expected.loc[list(model.coords["term"]), list(model.coords["part"])].to_numpy().T
    assert model["coef"].eval({model["coef_standardised"]: values["coef_standardised"]}) == pytest.approx(
        expected
    )
    assert values["alpha_ref"] == pytest.approx(fit.beta_ref + 1)
    assert "coef_standardised" not in rp.initvals(rp.alr_sme(DATA), model)
    with pytest.raises(rp.InputError, match="is for 'a', 'b', 'c', 'rest'"):
        rp.initvals(rp.alr_sme(DATA.to_frame().rename(columns={"rest": "d"})), model)


@pytest.mark.parametrize("terms", [None, ["age", "sex", "group[y]"]])
def test_a_users_coef_and_beta_ref(terms):
    fit = rp.alr_sme(TURNED, beta_ref="free", formula="~ group + age")
    with pm.Model(coords={"term": terms or range(2)}):
        rp.default_priors(DATA)
        pm.Normal("coef", dims=("term", "part"))
        pm.Normal("beta_ref", shape=2)
        values = rp.initvals(fit)
    group, age = fit.coef[:, [1, 2, 0]]
    assert values["coef"] == pytest.approx(np.array([age, 0 * age, group] if terms else [group, age]))
    assert values["beta_ref"] == pytest.approx([fit.beta_ref] * 2)


def test_a_coef_of_another_shape_or_of_other_terms_is_left():
    with pm.Model(coords={"term": ["sex"]}):
        rp.default_priors(DATA)
        pm.Normal("coef", dims=("term", "part"))
        with pm.Model("other"):
            pm.Normal("coef", shape=5)
        assert not [name for name in rp.initvals(rp.alr_sme(DATA, formula="~ age")) if "coef" in name]
