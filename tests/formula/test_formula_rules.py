"""Random formulas against patsy, random arithmetic against Python, and columns written in other ways."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest

import pymc_rppi as rp
from pymc_rppi.formula.design import Design, design_for

N = 240
INPUTS = Path(__file__).parents[1] / "io" / "inputs"


def metadata():
    rng, rows = np.random.default_rng(0), np.arange(N)
    factors = {"f": np.array(list("abc"))[rows % 3], "g": np.array(list("uv"))[rows // 3 % 2]}
    numbers = {"x": rng.uniform(0.5, 2, N), "y": rng.uniform(-2, 2, N)}
    return pd.DataFrame(factors | {"h": rows // 6 % 2 == 1} | numbers)


def design(formula, frame=None):
    counts = np.random.default_rng(1).poisson([20, 90], (N, 2))
    return design_for(rp.Compositions(counts, metadata=metadata() if frame is None else frame), formula)


def read(name, **options):
    return rp.read_table(INPUTS / f"{name}_counts.csv", metadata=INPUTS / f"{name}_meta.csv", **options)


def random_terms(rng, depth=3):
    if depth == 0 or rng.random() < 0.15:
        return str(rng.choice(["f", "g", "h", "x", "y", "I(x ** 2)"]))
    operator = rng.choice(["+", "+", ":", ":", "*", "/", "-", "**"])
    left, right = random_terms(rng, depth - 1), random_terms(rng, depth - 1)
    if operator == "**":
        return f"({left} + {right}) ** {rng.integers(2, 4)}"
    return f"({left}) {operator} ({right})" if rng.random() < 0.5 else f"{left} {operator} {right}"


def projection(matrix):
    """Onto the span of the columns and the constant."""
    matrix = np.column_stack([np.ones(len(matrix)), matrix])
    u, lengths, _ = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0), full_matrices=False)
    basis = u[:, lengths > 1e-9]
    return basis @ basis.T


def fitted_formulas(seed, count=15):
    """Random formulas with their designs. Only the limit on terms may refuse one."""
    rng, found, refusals = np.random.default_rng(seed), {}, []
    for formula in (random_terms(rng) for _ in range(count)):
        try:
            found[formula] = design(formula)
        except rp.InputError as error:
            refusals.append(str(error))
    assert not [refusal for refusal in refusals if "limit" not in refusal]
    assert len(found) > count / 2
    return found


@pytest.mark.parametrize("seed", range(10))
def test_a_random_formula_spans_what_it_does_in_patsy(seed):
    for formula, found in fitted_formulas(seed).items():
        expected = projection(np.asarray(patsy.dmatrix(formula, metadata())))
        matrix = np.empty((N, 0)) if found is None else found.matrix
        assert matrix.shape[1] + 1 == round(np.trace(expected)), formula
        np.testing.assert_allclose(projection(matrix), expected, atol=1e-7, err_msg=formula)
        if found is not None:
            np.testing.assert_allclose(projection(found.standardised), expected, atol=1e-7, err_msg=formula)


@pytest.mark.parametrize("seed", range(10))
def test_the_prior_of_a_random_formula_ignores_units_and_origins(seed):
    frame = metadata()
    for formula, first in fitted_formulas(seed).items():
        for moved in (
            frame.assign(x=frame.x * 1000, y=-frame.y / 7),
            frame.assign(x=37 + frame.x, y=frame.y - 5),
        ):
            second = design(formula, moved)
            # A product without its margins is another model after a shift, here as in R.
            if first and np.allclose(projection(first.matrix), projection(second.matrix), atol=1e-6):
                one, other = (x.standardised @ x.standardised.T for x in (first, second))
                np.testing.assert_allclose(one, other, atol=1e-4, err_msg=formula)


@pytest.mark.parametrize(
    "formulas",
    [
        ["x + I(x ** 2)", "I((x - 9) ** 2) + scale(x)", "x + square", "x + x:I(x + 1)"],
        ["x * y", "y + x + I(x * y)", "center(x) * I(3 * y + x - x)"],
        ["f * x", "f / x", "f * I(2000 + x)"],
        ["f * g", "f:g", "g / f", "(f + g) * (g + f)"],
        ["f:x + g:x", "x + x:g + x:f"],
        ["g * x + g:I(x ** 2)", "g * (center(x) + I(center(x) ** 2))"],
    ],
)
def test_one_model_has_one_prior_however_it_is_written(formulas):
    frame = metadata().assign(square=lambda frame: frame.x**2)
    first, *rest = (design(formula, frame).standardised for formula in formulas)
    for other in rest:
        np.testing.assert_allclose(other @ other.T, first @ first.T, atol=1e-6)


@pytest.mark.any_stack
@pytest.mark.slow
def test_a_latent_fit_predicts_the_same_in_other_units():
    counts, celsius = INPUTS / "square_counts.csv", pd.read_csv(INPUTS / "square_meta.csv", index_col=0)
    shares = []
    for convert in (lambda temp: temp, lambda temp: 32 + 1.8 * temp):
        data = rp.read_table(counts, metadata=convert(celsius)).take(slice(60)).select("Alba")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rp.RPPIWarning)  # The chains are short.
            tree = rp.sample_latent(
                data,
                formula="~ temp + I(temp ** 2)",
                beta_ref=0,
                draws=400,
                chains=1,
                random_seed=0,
                progressbar=False,
            )
        new = convert(pd.DataFrame({"temp": [36.0, 37.5, 39.0]}))
        # The mean rests on the few draws that put mass far from the data.
        shares.append(rp.mean_shares(tree, new).sel(part="Alba").median(("chain", "draw")).to_series())
    np.testing.assert_allclose(*shares, atol=0.012)  # each has a Monte Carlo error of 0.002
    assert shares[0].iloc[1] > 2 * shares[0].iloc[[0, 2]].min()


def test_the_prior_of_a_category_does_not_depend_on_its_baseline():
    first, second = (design(formula).standardised for formula in ("f * x", "C(f, 'c') * x"))
    np.testing.assert_allclose(first @ first.T, second @ second.T, atol=1e-9)


def random_arithmetic(rng, depth=3):
    if depth == 0 or rng.random() < 0.1:
        return str(rng.choice(["x", "x", "y", "y", "h", "2", "0.5", "1", "1e-1", "3."]))
    left, form = random_arithmetic(rng, depth - 1), rng.random()
    if form < 0.3:
        return str(
            rng.choice(["-{}", "-{}", "+{}", "({})", "({})", "abs({})", "log({})", "sqrt({})"])
        ).format(left)
    operator = rng.choice(["+", "-", "*", "/", "**", "**", "**", "<", ">=", "==", "!="])
    return f"{left} {operator} {random_arithmetic(rng, depth - 1)}"


def python_value(text, row):
    try:
        return float(eval(text, {"log": math.log, "sqrt": math.sqrt}, row))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


@pytest.mark.filterwarnings("ignore::pymc_rppi.RPPIWarning")
@pytest.mark.parametrize("seed", range(10))
def test_random_arithmetic_is_pythons_or_is_refused(seed):
    rng, rows, compared = np.random.default_rng(seed), metadata().to_dict("records"), 0
    for text in (random_arithmetic(rng) for _ in range(40)):
        try:
            found = design(f"I({text})").matrix[:, 0]
        except rp.InputError:
            continue
        expected = np.array([python_value(text, row) for row in rows])
        defined = ~np.isnan(expected)  # Python raises where IEEE arithmetic has a limit, as in 2 ** (-1 / 0).
        np.testing.assert_allclose(found[defined], expected[defined], rtol=1e-9, err_msg=text)
        compared += 1
    assert compared >= 5


@pytest.mark.parametrize(
    "text",
    ["-x ** 2", "2 ** x ** 2", "2 ** -x ** 2", "x / 1e3", "(x > 1) == 1", "h == 1", "(0 < y) * (y < 1)"],
)
def test_arithmetic_that_must_be_read(text):
    expected = [python_value(text, row) for row in metadata().to_dict("records")]
    np.testing.assert_allclose(design(f"I({text})").matrix[:, 0], expected)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("diet:sex", "diet[treated] sex[M] diet[treated]:sex[M]"),
        ("diet:age + sex:age", "age diet[treated]:age sex[M]:age"),
        ("diet * age - age:diet", "diet[treated] age"),
        ("(diet + age) * (diet + age)", "diet[treated] age diet[treated]:age"),
    ],
)
def test_interactions_fit(formula, terms):
    fit = rp.robust_alr_sme(read("interaction"), formula=formula)
    assert sorted(fit.design.terms) == sorted(terms.split())
    assert np.isfinite(fit.coef).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(0 < x < 1)", r"\(0 < x\) \* \(x < 1\)"),
        ("I(x ^ 2)", r"with \*\*"),
        ("I(log(y) > 0)", "undefined for"),
        ("x > 1", r"I\(x > 1\)"),
        ("center(when)", "days since the start"),
        ("I(when - when)", "days since the start"),
        ("x-y", "backticks: `x-y`"),
        ("f + weight (kg)", r"backticks: `weight \(kg\)`"),
        ("x - z", "'z', which is not a column"),
        ("x * (1 | f)", "cannot be part of an interaction"),
        ("(" + " + ".join(f"c{i}" for i in range(50)) + ") ** 3", "more than 50 terms"),
    ],
    ids=lambda value: value[:20],
)
def test_what_could_be_misread_is_refused(formula, message):
    extra = {"when": pd.date_range("2020", periods=N), "x-y": np.arange(N), "weight (kg)": np.arange(N)}
    with pytest.raises(rp.InputError, match=message):
        design(formula, metadata().assign(**extra))


def test_names_and_levels_as_they_are_typed():
    with pytest.raises(rp.InputError, match="`treatment-response`"):
        design_for(read("dash"), "~ treatment-response")
    assert design_for(read("dash"), "~ `treatment-response`").terms == ("treatment-response[yes]",)
    assert design_for(read("apostrophe"), '~ C(dx, "Crohn\'s")').baselines == {"dx": "Crohn's"}
    with pytest.warns(rp.RPPIWarning, match=r"\(1 \| subject_id\)"):
        design_for(read("numeric_id"), "~ time + subject_id")
    assert design_for(read("numeric_id"), "~ time + I(subject_id)").terms[1] == "I(subject_id)"


@pytest.mark.parametrize(
    "dtype", ["float32", "Float32", "float16", pd.CategoricalDtype(np.float32([0.1, 0.2, 0.7]))]
)
def test_levels_of_short_floats(dtype):
    found = design(
        "C(k, 0.2)", metadata().assign(k=pd.Series([0.1, 0.2, 0.7] * (N // 3), dtype="float32").astype(dtype))
    )
    assert found.terms == ("k[0.1]", "k[0.7]")
    assert found.for_metadata(pd.DataFrame({"k": [0.7]})).matrix.tolist() == [[0, 1]]


def test_a_saved_design_keeps_the_meaning_that_its_formula_had():
    """In formulae's own grammar, -x ** 2 is (-x) ** 2 and a term written backwards is not removed."""
    meant = design("g * x + I((-y) ** 2)")
    record = json.loads(json.dumps(meant.to_dict()).replace("(-y)", "-y"))
    record["formula"] = "~ g * x - x:g + I(-y ** 2) + (1 | f)"
    del record["corrected_grammar"]
    saved = Design.from_dict(record)
    for old in (saved, Design.from_dict(saved.to_dict())):
        np.testing.assert_allclose(old.matrix, meant.matrix, rtol=1e-12)
        new = metadata().assign(**{"I(-y ** 2)": metadata()["y"] ** 2})
        np.testing.assert_allclose(old.for_metadata(new).matrix, meant.matrix, rtol=1e-12)
        assert old.group_name == "f"
