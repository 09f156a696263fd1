"""Amounts below a limit of detection, and codes for missing values, alone and with the other options."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp

INPUTS = Path(__file__).with_name("inputs")
COUNTS, META = INPUTS / "code_999_counts.csv", INPUTS / "code_999_meta.csv"
ROCKS = pd.DataFrame(
    {"Si": [70.5, 80.0, 65.25, 90.0], "Nd": [29.0, 20.0, 34.75, 9.5], "Cr": [0.5, 0, 0, 0.5]},
    pd.Index(["S1", "S2", "S3", "S4"], name="sample"),
)
MARKED = ROCKS.astype(object).mask(ROCKS == 0, "<0.2")
SITES = pd.DataFrame({"pH": [6.5, -999, 7.0, 5.5], "rock": ["a", "b", "?", "a"]}, ROCKS.index)


def assert_holds(data, expected):
    pd.testing.assert_frame_equal(data.to_frame(), expected.div(expected.sum(axis=1), axis=0), atol=1e-12)


def test_less_than():
    with pytest.raises(rp.InputError, match=r"'<0\.2'.*below_limit.*--below-limit"):
        rp.read_table(INPUTS / "less_than.csv")
    data = rp.read_table(INPUTS / "less_than.csv", below_limit="zero")
    assert (data.proportions.shape, np.sum(data.proportions == 0)) == ((20, 5), 19)
    assert any(" 19." in note for note in data.notes)


@pytest.mark.parametrize(
    "mark", ["< 0.05", "<LOD", "<1e-3", "≤0.1", "<5 ppm", "n.d.", "ND", "BDL", "b.d.l.", "not detected"]
)
def test_marks_below_a_limit(write, mark):
    for frame in (ROCKS, ROCKS.assign(Mn=0.0)):
        path = write(frame.astype(object).mask(frame == 0, mark).to_csv())
        with pytest.raises(rp.InputError, match="--below-limit"):
            rp.read_table(path, empty_as_zero=True)
        assert_holds(rp.read_table(path, below_limit="zero"), frame)


@pytest.mark.parametrize("cell", ["", "NA", "n.a.", ">100", "#DIV/0!", "0.5x"])
def test_other_cells_are_not_below_a_limit(write, cell):
    with pytest.raises(rp.InputError, match="'S2', part 'Cr'"):
        rp.read_table(write(MARKED.to_csv().replace("<0.2", cell, 1)), below_limit="zero")


def workbook(path):
    MARKED.to_excel(path, sheet_name="rocks")
    return path.read_bytes()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (MARKED.T.to_csv(), {"samples": "columns"}),
        (MARKED.assign(age=["<20", ">20"] * 2).to_csv(), {"columns": "Si:Cr"}),
        (MARKED.to_csv().replace("<0.2", "", 1), {"empty_as_zero": True}),
        (MARKED.to_csv() + "S5,<1,<1,<1\n", {"drop_empty": True}),
        (MARKED.to_csv() + "S5,1,x,3\n", {"where": "sample!=S5"}),
        (MARKED.to_csv() + "S5,50,50,<1\n", {"metadata": SITES[["pH"]], "drop_unmatched": True}),
        (MARKED.to_csv(sep=";").replace(".", ","), {"decimal": ","}),
        (gzip.compress(MARKED.to_csv().encode("utf-16-le")), {"encoding": "utf-16-le"}),
        (MARKED.reset_index().melt("sample").to_csv(index=False), {"reference": "Cr"}),
        (workbook, {"sheet": "rocks"}),
    ],
)
def test_below_limit_with_other_options(write, tmp_path, content, options):
    path = write(content(tmp_path / "book.xlsx") if callable(content) else content)
    assert_holds(rp.read_table(path, below_limit="zero", **options), ROCKS)


def test_below_limit_in_counts(write):
    rows = ["#OTU ID,a,b,c,taxonomy", "1,<1,7,<1,k__B;p__F", "2,5,1,1,k__B;p__F", "3,9,n.d.,2,k__B;p__G"]
    metadata = pd.DataFrame({"age": [1, -999, 3]}, list("abc"))
    options = {"metadata": metadata, "na_values": -999, "drop_missing": "age", "min_total": 4}
    data = rp.read_table(write(rows), below_limit="zero", rank="phylum", **options)
    assert data.to_frame().to_dict("index") == {"a": {"p__F": 5, "p__G": 9}}


def test_a_level_such_as_nd_stays_metadata(write):
    data = rp.read_table(write(MARKED.assign(diet=["ND", "ND", "ND", "HFD"]).to_csv()), below_limit="zero")
    assert (data.parts, data.metadata["diet"].iloc[0]) == (tuple(ROCKS), "ND")


def with_code(code, low=4, high=8):
    metadata = pd.read_csv(META, index_col=0)
    return (low + (metadata - 4) * (high - low) / 4).mask(metadata == -999, code)


def test_code_999():
    with pytest.raises(rp.InputError, match=r"'pH' is -999.*'S02'.*na_values.*--na-values"):
        rp.robust_alr_sme(rp.read_table(COUNTS, metadata=META), formula="~ pH")
    data = rp.read_table(COUNTS, metadata=META, na_values=-999, drop_missing="pH")
    assert len(data) == 55
    assert rp.robust_alr_sme(data, formula="~ pH").coef[0, 0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("formula", ["~ pH", "~ scale(pH)", "~ I(pH > 6)"])
@pytest.mark.parametrize(
    ("code", "low", "high"),
    [(-9999, 4, 8), (-999.25, 4, 8), (9999, 4, 8), (99, 4, 8), (999.9, -5, 30), (-999, 20, 3000)],
)
def test_a_code_is_refused_in_a_formula(formula, code, low, high):
    data = rp.read_table(COUNTS, metadata=with_code(code, low, high))
    with pytest.raises(rp.InputError, match=f"'pH' is {code}.*'S02'"):
        rp.robust_alr_sme(data, formula=formula)


def test_a_true_value_that_is_written_like_a_code_can_be_fitted():
    data = rp.read_table(COUNTS, metadata=with_code(999))
    with pytest.raises(rp.InputError, match=r"write I\(pH\)"):
        rp.effects(data, formula="~ pH")
    assert rp.robust_alr_sme(data, formula="~ I(pH)").design.matrix.max() == 999


def test_a_code_that_is_unused_or_among_its_like_is_accepted():
    metadata = with_code(999, 500, 2000).assign(unused=with_code(-999), cage=[*range(29), 9999] * 2)
    fit = rp.robust_alr_sme(rp.read_table(COUNTS, metadata=metadata), formula="~ pH + (1 | cage)")
    assert np.isfinite(fit.coef).all()


@pytest.mark.parametrize(("code", "rows"), [(-999, [1]), (9999, [1, 7]), (99999, [1])])
def test_a_code_is_refused_in_a_part(write, code, rows):
    frame = pd.read_csv(COUNTS, index_col=0)
    frame.iloc[rows, 0] = code
    for make in (lambda: rp.read_table(write(frame.to_csv())), lambda: rp.Compositions(frame)):
        with pytest.raises(rp.InputError, match=f"'Alba' is {code}.*'S02'"):
            make()


def test_one_count_of_999_is_a_count():
    frame = pd.read_csv(COUNTS, index_col=0).drop(columns="Cana").assign(Rare=[999] + [0] * 59)
    assert rp.Compositions(frame).counts[0, -1] == 999


@pytest.mark.parametrize("na_values", [[-999, "?"], ("-999", "?"), {"pH": -999.0, "rock": ["?"]}])
def test_na_values_wherever_the_metadata_are(write, na_values):
    table, both = write(ROCKS.to_csv()), ROCKS.join(SITES)
    SITES.to_excel(book := table.with_name("sites.xlsx"))
    commas = write(SITES.to_csv(sep=";", decimal=",").encode("utf-16"), "commas.csv")
    given = (SITES, SITES.astype(str), SITES.astype({"rock": "category"}), book, commas)
    for data in (
        *(rp.read_table(table, metadata=metadata, na_values=na_values) for metadata in given),
        rp.read_table(write(both.to_csv(), "both.csv"), columns="Si:Cr", na_values=na_values),
        rp.Compositions(both, parts=list(ROCKS), na_values=na_values),
        rp.Compositions(rp.Compositions(ROCKS), metadata=SITES, na_values=na_values),
    ):
        assert_holds(data, ROCKS)
        np.testing.assert_array_equal(data.metadata["pH"], [6.5, np.nan, 7, 5.5])
        assert data.metadata["rock"].isna().tolist() == [False, False, True, False]


def test_na_values_come_before_the_choice_of_samples(write):
    table = write(ROCKS.to_csv())
    options = {"metadata": write(SITES.to_csv(), "sites.csv"), "na_values": [-999, "?"]}
    assert rp.read_table(table, where="pH<7", **options).samples == ("S1", "S4")
    assert rp.read_table(table, drop_missing=["pH", "rock"], **options).samples == ("S1", "S4")
    with pytest.raises(rp.InputError, match="'ph'"):
        rp.read_table(table, **options | {"na_values": {"ph": -999}})


def test_na_values_leave_amounts_and_names_alone(write):
    table, metadata = write(["sample,a,b", "0,0,5", "1,7,2"]), write(["sample,x", "0,0", "1,3"], "meta.csv")
    data = rp.read_table(table, metadata=metadata, na_values=0)
    assert (data.samples, data.counts[0, 0], data.metadata["x"].count()) == (("0", "1"), 0, 1)


def test_a_word_that_is_missing_leaves_numbers(write):
    rows = ["sample\tpH", "#q2:types\tnumeric", "S1\t6,5", "S2\tk.A.", "S3\t7", "S4\t5,5"]
    data = rp.read_table(write(ROCKS.to_csv()), metadata=write(rows, "meta.tsv"), na_values="k.A.")
    assert data.metadata["pH"].sum() == 19
