"""The model's expected shares, against the Dirichlet's closed form and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymc_rppi as rp
from pymc_rppi.formula.design import design_for
from pymc_rppi.sampling.datatrees import by_draw, labelled_tree

METADATA = pd.DataFrame({"group": ["c", "t"] * 20, "id": np.arange(40) // 2})


def tree_of(formula, A, alpha, coef, **more):
    """A posterior of one part and the reference, whose draws of `coef` are given."""
    data = rp.Compositions(pd.DataFrame(5, range(40), ["a", "r"]), metadata=METADATA)
    values = {"A": [[A]], "beta": [alpha[0] - 1], **more}
    draws = {name: np.broadcast_to(x, (1, len(coef), *np.shape(x))) for name, x in values.items()}
    posterior = by_draw(draws | {"coef": np.reshape(coef, (1, -1, 1, 1))})
    attrs = {"method": "latent", "beta_ref": alpha[1] - 1, "power": 1.0}
    return labelled_tree(data, design_for(data, formula), {"posterior": posterior}, attrs)


@pytest.mark.parametrize("A", [0.0, -80.0])
def test_each_draw_against_quadrature(A):
    def share(alpha):
        first, mass = (
            integrate.quad(lambda u: np.exp(A * u * u), 0, 1, weight="alg", wvar=(alpha - 1 + k, 2))[0]
            for k in (1, 0)
        )
        return first / mass

    coef = np.linspace(0.6, 1.4, 30)
    tree = tree_of("~ group", A, [0.8, 3.0], coef)
    expected = np.array([[share(0.8 * np.exp(side * x / 2)) for side in (1, -1)] for x in coef])
    found = rp.mean_shares(tree, {"group": ["t", "c"]})
    assert found.dims == ("chain", "draw", "row", "part")
    np.testing.assert_allclose(found.sel(part="a")[0], expected, rtol=0.04)
    np.testing.assert_allclose(rp.mean_shares(tree).sel(part="a")[0], expected.mean(axis=1), rtol=0.04)


def test_draws_that_lie_far_apart_each_get_their_own_shares():
    coef = np.linspace(-8, 8, 60)
    found = rp.mean_shares(tree_of("~ group", 0.0, [0.5, 3.0], coef), {"group": "t"}).sel(part="a").values
    alpha = 0.5 * np.exp(coef / 2)
    np.testing.assert_allclose(found.ravel(), alpha / (alpha + 3), rtol=0.05, atol=0.001)


@pytest.mark.parametrize("A", [0.0, -40.0])
def test_a_reference_whose_exponent_is_near_its_bound(A):
    first, mass = (
        integrate.quad(lambda u: np.exp(A * u * u), 0, 1, weight="alg", wvar=(1 + k, -0.95))[0]
        for k in (1, 0)
    )
    found = rp.mean_shares(tree_of("~ group", A, [2.0, 0.05], [0.0])).sel(part="a")
    assert found.item() == pytest.approx(first / mass, abs=0.01)


def test_new_rows_are_of_new_subjects():
    tree = tree_of("~ group + (1 | id)", 0.0, [3.0, 30.0], [0.0] * 4, subject_sd=[1.0])
    expected = stats.norm.expect(lambda z: 1 / (1 + 10 * np.exp(-z)), lb=-8, ub=8)
    assert rp.mean_shares(tree, {"group": "t"}).sel(part="a").values == pytest.approx(expected, rel=0.05)


def test_an_estimate_is_refused():
    with pytest.raises(rp.InputError, match="needs a posterior"):
        rp.mean_shares(rp.alr_sme(rp.example_data()))
