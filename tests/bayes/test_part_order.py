import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rppi as rp
from pymc_rppi.bayes.part_order import check_part_order
from tests.support import SMALL

pytestmark = pytest.mark.usefixtures("interpreted")
FRAME = pd.DataFrame(rp.simulate(*SMALL, 100, random_seed=1), columns=["a", "b", "rest"])
SWAPPED = FRAME[["b", "a", "rest"]]
GROUP = np.arange(100) % 2
MESSAGE = "have the parts 'b', 'a', 'rest', but default_priors was given 'a', 'b', 'rest'"


@pytest.mark.parametrize("kind", ["normal", "pairwise", "wide"])
@pytest.mark.parametrize("convert", [pd.DataFrame, rp.Compositions, rp.alr_sme])
def test_score_matching_refuses_another_order(kind, convert):
    with pm.Model(), pytest.raises(rp.InputError, match=MESSAGE):
        rp.ScoreMatching("sm", *rp.default_priors(FRAME, kind), observed=convert(SWAPPED))


@pytest.mark.parametrize("index", [0, GROUP, slice(1)])
def test_the_order_is_followed_through_groups_and_arithmetic(index):
    with pm.Model(coords={"group": ["x", "y"]}):
        A, beta = rp.default_priors(FRAME, dims="group")
        shifted = (beta[index] + 1) * pm.math.exp(pm.Normal("shift", shape=(100, 2))) - 1
    for parameters in ((2 * A[index], SMALL[1]), (SMALL[0], shifted)):
        check_part_order(*parameters, FRAME)
        with pytest.raises(rp.InputError, match=MESSAGE):
            check_part_order(*parameters, SWAPPED)


def test_the_order_is_known_in_a_copy_of_the_model():
    with pm.Model() as model:
        rp.default_priors(FRAME)
    copy = model.copy()
    with pytest.raises(rp.InputError, match=MESSAGE):
        check_part_order(copy["A"], copy["beta"], SWAPPED)


@pytest.mark.parametrize("columns", [["a", "rest", "b"], ["b", "c", "rest"]])
def test_another_reference_and_a_shifted_part_are_refused(columns):
    with pm.Model(), pytest.raises(rp.InputError, match="'b' would get another part's"):
        check_part_order(*rp.default_priors(FRAME), FRAME.set_axis(columns, axis=1))


def test_parts_that_are_named_by_numbers_are_followed():
    numbered = FRAME.set_axis(range(3), axis=1)
    with pm.Model(), pytest.raises(rp.InputError, match="'1', '0' would get"):
        check_part_order(*rp.default_priors(numbered), numbered[[1, 0, 2]])


@pytest.mark.parametrize(
    ("prior", "observed"),
    [
        (FRAME, FRAME[:50]),
        (FRAME, SWAPPED.to_numpy()),
        (FRAME.to_numpy(), SWAPPED),
        (FRAME, FRAME.set_axis(["x", "y", "rest"], axis=1)),
        (FRAME, FRAME.assign(site="north")[["site", "a", "b", "rest"]]),
        (rp.Compositions(FRAME.to_numpy()[:, ::-1], parts=["part3", "part2", "part1"]), FRAME.to_numpy()),
    ],
)
def test_tables_that_do_not_contradict_each_other_are_taken(prior, observed):
    with pm.Model():
        A, beta = rp.default_priors(prior, "wide")
        loss = rp.ScoreMatching("sm", A, beta, observed=observed, calibration="sandwich")
    fit = rp.alr_sme(observed)
    assert loss.eval({A: fit.A, beta: fit.beta}) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("dims", [None, "group"])
@pytest.mark.parametrize("order", [[1, 0], slice(None, None, -1)])
def test_parameters_that_were_reordered_by_hand_are_taken(dims, order):
    with pm.Model(coords={"group": ["x", "y"]}):
        A, beta = rp.default_priors(FRAME, dims=dims)
    turn = np.eye(2)[order]
    check_part_order(A[..., order, :][..., order], beta[..., order], SWAPPED)
    check_part_order(turn @ A @ turn, beta @ turn, SWAPPED)
    if dims is None:
        check_part_order(A[:, order][order], beta[order], SWAPPED)
        check_part_order(SMALL[0], [beta[1], beta[0]], SWAPPED)
    with pytest.raises(rp.InputError, match=MESSAGE):
        check_part_order(A, beta, SWAPPED)
