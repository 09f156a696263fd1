"""Formulas and design matrices, against formulae's own matrices and hand-written ones."""

import json
import sys

import formulae
import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.formula.design import Design, columns_in, design_for

N = 60


def metadata():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "diet": np.tile(["meat", "fish", "plants"], N // 3),
            "sex": np.repeat(["f", "m"], N // 2),
            "age": rng.uniform(20, 70, N),
            "day 1": rng.normal(2000, 3, N),
            "dose": np.tile([10, 2], N // 2),
            "subject": [f"s{i // 2}" for i in range(N)],
        },
        [f"x{i}" for i in range(N)],
    )


def table(frame=None):
    frame = metadata() if frame is None else frame
    counts = pd.DataFrame(np.random.default_rng(1).poisson([5, 9, 90], (N, 3)), frame.index, list("abr"))
    return rp.Compositions(counts, metadata=frame)


FORMULAS = [
    "diet + age",
    "diet * sex",
    "`day 1` + sex * age",
    "sex / age",
    "sex / diet",
    "(diet + sex + age) ** 2",
    "age * `day 1`",
    "np.log(age) + I((age - 3) ** 2 / 2)",
    "C(dose) + T(diet, 'plants') + center(age)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_matrix_is_that_of_formulae(formula):
    expected = np.asarray(formulae.design_matrices(formula, metadata()).common)[:, 1:]
    np.testing.assert_allclose(design_for(table(), "~ " + formula).matrix, expected, atol=1e-9)


def test_names_and_baselines():
    frame = metadata()
    assert design_for(table(), "~ diet + sex:age").terms == (
        "diet[meat]",
        "diet[plants]",
        "sex[f]:age",
        "sex[m]:age",
    )
    for stated in ("C(diet, 'meat')", "T(diet, ref='meat')", 'C(diet, Treatment("meat"))'):
        assert design_for(table(), stated).baselines == {"diet": "meat"}
    frame["diet"] = pd.Categorical(frame["diet"], ["plants", "unused", "meat", "fish"])
    design = design_for(table(frame), "~ diet + C(dose) + I(age > 50)")
    assert design.terms == ("diet[meat]", "diet[fish]", "dose[10]", "I(age > 50)[True]")
    assert columns_in("~ log(age) * `day 1` + C(diet, 'x') + (1 | subject)") == [
        "age",
        "day 1",
        "diet",
        "subject",
    ]
    assert design_for(table(), None) is design_for(table(), "~ 1") is None


def test_standardised_columns_ignore_unit_and_origin():
    moved = metadata().assign(age=lambda frame: 1950 + 12 * frame["age"])
    first, second = (design_for(table(frame), "~ diet * age") for frame in (metadata(), moved))
    np.testing.assert_allclose(first.standardised, second.standardised, atol=1e-8)


def test_rows_new_samples_and_records_keep_the_coding():
    design = design_for(table(), "~ diet * scale(age) + C(dose) + (1 | subject)")
    rows = [59, 4, 5]
    saved = Design.from_dict(json.loads(json.dumps(design.to_dict())))
    new = metadata().iloc[rows].drop(columns="subject").astype({"dose": float})
    for other in (design.take(rows), saved.take(rows), saved.for_metadata(new)):
        assert other.terms == design.terms
        np.testing.assert_allclose(other.standardised, design.standardised[rows])
    taken = saved.take(rows)
    assert [taken.group_levels[i] for i in taken.groups] == ["s29", "s2", "s2"]
    with pytest.raises(rp.InputError, match="not seen the level 'air' of 'diet'"):
        design.for_metadata(new.assign(diet="air"))
    with pytest.raises(rp.InputError, match="design has 3 samples"):
        design_for(table(), taken)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ Diet", "Did you mean `diet`"),
        ("~ a", "read as a part"),
        ("~ gaps + age", r"2 of 60 samples have missing values \(2 in 'gaps'\): 'x0', 'x1'"),
        ("~ same", "'same' is constant"),
        ("~ age + sex + I(2 * age)", r"'I\(2 \* age\)' is collinear with 'age',"),
        ("~ rare", "too few samples at the level 'odd'"),
        ("~ typed", "mend the text in it: 'unknown'"),
        ("~ C(diet, 'air')", "baseline 'air'"),
        ("~ log(dose - 2)", "undefined for 30 samples"),
        ("~ log(diet)", "needs numbers"),
        ("~ I(age * 9 ** 9 ** 9 ** 9)", "infinite"),
        ("~ when", "Turn it into a number"),
        ("~ subject * diet", "limit is 50"),
        ("~ " + " * ".join("abcdefghijklmnopqrstuvwxyz"), "more than 50 terms"),
        ("~ age sex", "'sex' is out of place"),
        ("~ age +", "ends too early"),
        ("~ `age", "cannot be read"),
        ("", "cannot be read"),
        ("~ age ** 2", r"I\(age \*\* 2\)"),
        ("y ~ age", "before '~'"),
        ("~ 0 + age", "intercept"),
        ("~ age - 1", "intercept"),
        ("~ (age | subject)", "only group term"),
        ("~ age + (1 | subject) + (1 | diet)", "only one group"),
        ("~ age + (1 | sex)", "at least 3 groups"),
        ("~ sex + (1 | age)", "groups nothing"),
        ("~ (1 | subject)", "Add a covariate"),
        ("~ print(age)", "cannot call 'print'"),
        ("~ log(np.ones(3))", "cannot call 'np.ones'"),
        ("~ C(len(age))", "cannot call 'len'"),
        ("~ log(age)(age)", "cannot call"),
        (["age"], "must be text"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_input_names_its_cause(formula, message):
    frame = metadata().assign(
        gaps=[None, " ", *"xy" * 29],
        same=3,
        rare=["odd", *["even"] * 59],
        typed=["unknown", *map(str, range(59))],
        when=pd.date_range("2020", periods=N),
    )
    with pytest.raises(rp.InputError, match=message):
        design_for(table(frame), formula)


def test_a_formula_nested_past_the_recursion_limit_is_refused():
    data, limit = table(), sys.getrecursionlimit()
    sys.setrecursionlimit(1000)  # Python's own, which PyTensor raises.
    try:
        with pytest.raises(rp.InputError, match="cannot be read"):
            design_for(data, "~ " + "(" * 900 + "age" + ")" * 900)
    finally:
        sys.setrecursionlimit(limit)


def test_extreme_values_are_warned_of():
    with pytest.warns(rp.RPPIWarning, match=r"'x0' has so extreme a value of 'age' \(950\)"):
        design_for(table(metadata().assign(age=[950, *range(59)])), "~ age")
