"""Metadata from a file of its own, however it was saved."""

import gzip
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pymc_rppi as rp

NAMES = ["1.1", "1.10", "01", "1", "Zürich"]
TABLE = ["sample,moss,fern", *(f"{name},{i + 1},{50 + 7 * i}" for i, name in enumerate(NAMES))]
ROWS = [
    ["sample", "site", "age", "pH", "ill"],
    ["1", "None", "40", "7.5", "TRUE"],
    ["Zürich", "left palm", "31", "", "FALSE"],
    ["1.10", "gut", "25", "6.25", "FALSE"],
    ["01", "NA", "62", "8.0", "TRUE"],
    ["1.1", "côlon", "18", "5.5", "TRUE"],
]
EXPECTED = pd.DataFrame(
    {
        "site": ["côlon", "gut", np.nan, "None", "left palm"],
        "age": [18, 25, 62, 40, 31],
        "pH": [5.5, 6.25, 8.0, 7.5, np.nan],
        "ill": [True, False, True, True, False],
    },
    pd.Index(NAMES, name="sample"),
)


def lines(sep=",", corner="sample", cell=str):
    rows = [[*([] if corner is None else [corner]), *ROWS[0][1:]], *ROWS[1:]]
    return [sep.join([row[0], *map(cell, row[1:])]) for row in rows]


CLEAN, TABS = lines(), lines("\t")
TEXT = "\n".join(CLEAN)
SAME = {
    "CSV": CLEAN,
    "TSV": TABS,
    "semicolons and decimal commas": lines(";", cell=lambda x: x.replace(".", ",")),
    "R write.csv": lines(corner='""', cell='"{}"'.format),
    "R write.table": lines(" ", None, lambda x: f'"{x or "NA"}"'),
    "R row numbers": [f'"{i or ""}",{row}' for i, row in enumerate(CLEAN)],
    "names last": [",".join([*row[1:], row[0]]) for row in ROWS],
    "unknown heading": lines(corner="Probe"),
    "QIIME 1": [*lines("\t", "#SampleID")[:1], "#Made for a test, by hand", *TABS[1:]],
    "QIIME 2": [
        "# a\tb\tc\td\te",
        *lines("\t", "sample-id")[:1],
        "#q2:types\t\tnumeric\tnumeric\t",
        *TABS[1:3],
        "#1\tx",
        *TABS[3:],
    ],
    "title": ["Moss survey, spring 2020", "", *CLEAN],
    "padded title": ["Moss survey,,,,", "Exported,2020,,,", ",,,,", *CLEAN],
    "title above an unknown heading": ["Moss survey,2020,1,2,3", *lines(corner="Probe")],
    "sep line": ["sep=;", *lines(";")],
    "units": [CLEAN[0], "unit,,years,log,yes/no", *CLEAN[1:]],
    "control": [*CLEAN, "blank,water,none at all,x,?"],
    "footnote": [*CLEAN, "", "Source: our lab, 2020"],
    "header again": [*CLEAN[:3], *CLEAN[:1], *CLEAN[3:]],
    "empty rows and margins": [",,,,,,", *(f",{row},," for row in CLEAN), ",,,,,,"],
    "spaces around cells": lines(" , "),
    "not provided": TEXT.replace("31,,", "31,not provided,"),
    "CRLF": "\r\n".join(CLEAN),
    "CR": "\r".join(CLEAN),
    "gzip": gzip.compress(TEXT.encode()),
    "decomposed accent": TEXT.replace("ü", "u\N{COMBINING DIAERESIS}"),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
}
REFUSED = {
    "empty": ("", "empty"),
    "header only": (CLEAN[:1], "meta.txt"),
    "missing row": (CLEAN[:-1], r"'1\.1'.*--drop-unmatched"),
    "duplicate": ([*CLEAN, CLEAN[1]], "duplicate.*'1'"),
    "duplicate column": (TEXT.replace("pH", "age"), "'age'"),
    "long row": (TEXT.replace("left palm", "left, palm"), "line 3"),
    "short row of spaces": (TEXT.replace("left palm", "palm").replace(",", " "), "line 3"),
    "open quote": (TEXT.replace("gut", '"gut'), "line 4"),
    "on its side": ([",".join(row) for row in zip(*ROWS, strict=True)], "columns"),
    "not numeric": ([TABS[0], "#q2:types\tnumeric", *TABS[1:]], "'site'"),
    "1,234": ([f"{name}\t1,{i}00" for i, name in enumerate(NAMES)], "'1,000'.*--decimal"),
    "other study": (["sample,x", "p,1", "q,2"], "'p', 'q'"),
    "UTF-16 without its mark": (TEXT.encode("utf-16-le"), "--encoding"),
}


@pytest.fixture
def read(write):
    return lambda content, **options: rp.read_table(
        write(TABLE), metadata=write(content, "meta.txt"), **options
    )


@pytest.mark.parametrize("form", SAME)
def test_same_metadata(read, form):
    data = read(SAME[form])
    assert data.parts == ("moss", "fern")
    pd.testing.assert_frame_equal(data.metadata.drop(columns="", errors="ignore"), EXPECTED)


@pytest.mark.parametrize("form", REFUSED)
def test_refused(read, form):
    with pytest.raises(rp.InputError, match=REFUSED[form][1]):
        read(REFUSED[form][0])


def test_code_pages(read, write):
    with pytest.warns(rp.RPPIWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(read(TEXT.encode("cp1252")).metadata, EXPECTED)
    for given, own in (("mac-roman", "mac-roman"), ("mac-roman", "utf-8"), ("utf-16-le", "utf-16-le")):
        table = write("\n".join(TABLE).encode(given))
        data = rp.read_table(table, metadata=write(TEXT.encode(own), "meta.csv"), encoding=given)
        pd.testing.assert_frame_equal(data.metadata, EXPECTED)


def test_qiime_2_types_are_followed(read):
    rows = [TABS[0], "#q2:types\tcategorical\tcategorical", "#q2:missing\tINSDC:missing", *TABS[1:]]
    with pytest.warns(rp.RPPIWarning, match="'site'.*'NA'"):
        metadata = read("\n".join(rows).replace("gut", "not collected")).metadata
    assert list(metadata["age"].cat.categories) == ["18", "25", "31", "40", "62"]
    assert metadata["site"].isna().tolist() == [False, True, False, False, False]


@pytest.mark.parametrize("header", [[], ["group\ttreatment"], ["# made by hand"]])
@pytest.mark.parametrize("sep", ["\t", " "])
def test_mothur_design(write, header, sep):
    shared = write(["label\tGroup\tnumOtus\tOtu1\tOtu2", "0.03\tF3D0\t2\t5\t1", "0.03\tF3D1\t2\t2\t9"])
    design = write([row.replace("\t", sep) for row in [*header, "F3D1\tLate", "F3D0\tEarly"]], "a.design")
    assert rp.read_table(shared, metadata=design, where="treatment=Late").samples == ("F3D1",)


def test_a_design_without_a_header_may_start_with_another_sample(read):
    data = read([f"{name}\t{'Late' if i % 2 else 'Early'}" for i, name in enumerate(["blank", *NAMES])])
    assert data.metadata["treatment"].tolist() == ["Late", "Early", "Late", "Early", "Late"]


def test_row_numbers_of_a_file_are_not_names(write):
    with pytest.raises(rp.InputError, match="'sample'"):
        rp.read_table(write(["moss,fern", "1,20", "3,40"]), metadata=write(["id,x", "2,u", "1,v"], "a.csv"))


def test_workbook_with_both_sheets(tmp_path):
    book = openpyxl.Workbook()
    for row in [["sample", "moss", "fern"], [7, 1, 20], [8, 3, 40]]:
        book.active.append(row)
    sheet = book.create_sheet("covariates")
    for row in [
        ["Survey"],
        [],
        ["id", "day", "ill", "dose"],
        [8, datetime(2020, 1, 2), True, 1.125],
        [7, None, False, 2],
    ]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    data = rp.read_table(tmp_path / "book.xlsx", metadata=tmp_path / "book.xlsx", sheet=1)
    assert data.metadata.loc["8"].tolist() == ["2020-01-02", True, 1.125]


def test_extra_and_missing_rows_are_counted(read):
    data = read([*CLEAN[:-1], "blank,water,0,7,FALSE"], drop_unmatched=True, drop_missing=["pH"])
    assert data.samples == ("1.10", "01", "1")
    for name in ("'1.1'", "'blank'", "'Zürich'"):
        assert any(name in note for note in data.notes)


def test_where_uses_the_metadata(read):
    assert read(CLEAN, where=["age>20", "ill=true"]).samples == ("01", "1")
    assert read(CLEAN, where={"site": "None"}).samples == ("1",)
    assert read(SAME["QIIME 2"], where="sample-id=1.10").samples == ("1.10",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("18", "<20", "'age'.*'<20'"),
        ("6.25", '"6,25"', "'pH'.*'6,25'"),
        ("None", "Gut", "'Gut'.*'gut'"),
    ],
)
def test_slips_of_typing_are_pointed_out(read, old, new, message):
    with pytest.warns(rp.RPPIWarning, match=message):
        read(TEXT.replace(old, new))


@pytest.mark.parametrize("seed", range(12))
def test_shuffling_either_file_changes_no_covariate(write, seed):
    rng = np.random.default_rng(seed)
    pool = [*map(str, range(1, 13)), "01", "001", "1.0", "1.1", "1.10", "1e1", "a-b", "a.b", "NA", "X1"]
    names = rng.choice(pool[:12] if seed % 2 else pool, 12, replace=False)
    counts = pd.DataFrame(
        rng.integers(20, 900, (12, 3)), pd.Index(names, name="sample"), ["OTU1", "OTU2", "OTU3"]
    )
    truth = pd.DataFrame(
        {"rank": rng.permutation(12) + 1, "diet": rng.choice(["None", "fat"], 12)}, counts.index
    )
    for _ in range(3):
        table, metadata = counts.iloc[rng.permutation(12)], truth.iloc[rng.permutation(12)]
        path = write((table.T.rename_axis("#OTU ID") if seed % 3 else table).to_csv(sep="\t"))
        for given in (
            write(metadata.to_csv(), "a.csv"),
            write(metadata.reset_index().to_csv(), "b.csv"),
            metadata,
        ):
            data = rp.read_table(path, metadata=given)
            assert data.metadata[["rank", "diet"]].to_dict("index") == truth.to_dict("index")
            assert data.to_frame().to_dict("index") == counts.to_dict("index")


def test_kostic_matches_a_join_in_pandas(real_data):
    table, mapping = real_data / "kostic_taxatable.txt", real_data / "kostic_mapping.txt"
    counts = pd.read_table(table, index_col=0).T
    joined = counts.join(pd.read_table(mapping, index_col=0, keep_default_na=False))
    tumours = joined[joined["DIAGNOSIS"] == "Tumor"]
    data = rp.read_table(table, metadata=mapping, where="DIAGNOSIS=Tumor", rank="genus")
    assert (len(data), data.samples) == (90, tuple(tumours.index))
    np.testing.assert_array_equal(data.totals, tumours[counts.columns].sum(axis=1))
    assert data.metadata["HOST_SUBJECT_ID"].tolist() == tumours["HOST_SUBJECT_ID"].tolist()
    assert len(rp.read_table(table, metadata=mapping, where="DIAGNOSIS=None")) == 5
