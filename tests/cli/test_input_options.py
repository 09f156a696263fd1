"""Choosing columns, samples and parts, from Python and from the command line."""

import argparse
import shlex

import numpy as np
import pytest

import pymc_rppi as rp
from pymc_rppi.cli.input_options import add_input_arguments, read_input
from tests.support import ROOT

STUDY = """sample,Year,Ill,Dose,Note,"2,3-diol",Small worms,a:b,Rest
S1,2008,TRUE,1.5,x,1,2,3,40
S2,2008,FALSE,,,4,0,6,50
S3,2010,TRUE,3,y,7,8,0,60
S4,2012,NA,4,y,1,9,0,70
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.csv").write_text(STUDY)
    return tmp_path / "study.csv"


def command(path, words, **others):
    parser = argparse.ArgumentParser()
    add_input_arguments(parser)
    assert "--empty-as-zero" in parser.format_help()
    return read_input(parser.parse_args([str(path), *shlex.split(words)], argparse.Namespace(**others)))


@pytest.mark.parametrize(
    ("where", "samples"),
    [
        ({"Year": 2008, "Ill": True}, "1"),
        ({"Year": [2008.0, "2012"]}, "124"),
        (["Year=2008", "Year=2010", "Ill=true"], "13"),
        ("Year != 2008", "34"),
        ("Dose>=3", "34"),
        ("Dose<3", "1"),
        ("sample!=S2", "134"),
    ],
)
def test_where(study, where, samples):
    data = rp.read_table(study, columns="2,3-diol:", where=where)
    assert data.samples == tuple(data.metadata.index) == tuple(f"S{i}" for i in samples)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "year=2008"}, "'Year'"),
        ({"where": "Year!=2009"}, "'2008', '2010'"),
        ({"where": ["Year=2012", "Ill=TRUE"]}, "Year=2012 and Ill=TRUE"),
        ({"where": "Note>1"}, "'x'"),
        ({"columns": "Rest:Year"}, "'Rest'"),
        ({"columns": "Year:Rst"}, "'Rest'"),
    ],
)
def test_bad_choices(study, options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.read_table(study, **options)


@pytest.mark.parametrize("columns", ["a:b:Rest", "a:b:", "8:9", ["Rest", "a:b"]])
def test_columns(study, columns):
    assert rp.read_table(study, columns=columns).parts == ("a:b", "Rest")


def test_chosen_columns_overrule_a_guess(study):
    assert rp.read_table(study, columns=["Year", "Rest"]).parts == ("Year", "Rest")


def test_metadata_has_types(study):
    metadata = rp.read_table(study, columns="6:").metadata
    assert metadata["Year"].tolist() == [2008, 2008, 2010, 2012]
    assert (metadata["Ill"].sum(), metadata["Dose"].sum(), metadata["Note"].isna().sum()) == (2, 8.5, 1)


@pytest.mark.parametrize(
    ("words", "parts"),
    [
        ("--parts '2,3-diol,Small worms'", ("2,3-diol", "Small worms", "pooled")),
        ("--parts 'Small worms' 2,3-diol", ("Small worms", "2,3-diol", "pooled")),
        ("--parts a:b, 2,3-diol", ("a:b", "2,3-diol", "pooled")),
        ("--top 1", ("Rest", "pooled")),
        ("--top 1 --reference largest", ("pooled", "Rest")),
        ("--min-prevalence 1", ("2,3-diol", "Rest", "pooled")),
        ("--reference a:b", ("2,3-diol", "Small worms", "Rest", "a:b")),
        ("--parts a:b --reference Rest", ("a:b", "pooled", "Rest")),
    ],
)
def test_command_line_selection(study, words, parts):
    data = command(study, words)
    assert data.parts == parts
    assert "'Year', 'Dose'" in data.describe()


def test_documented_command_gives_the_first_dataset(real_data):
    page = (ROOT / "docs" / "how-to" / "input-files.md").read_text(encoding="utf-8").replace("\\\n", "")
    words = page.split("pymc-rppi fit helminth.csv")[1].splitlines()[0]
    data, expected = command(real_data / "helminth.csv", words), rp.read_table(real_data / "dataset1.csv")
    assert data.parts == expected.parts
    np.testing.assert_array_equal(data.counts, expected.counts)
    np.testing.assert_array_equal(rp.alr_sme(data).A, rp.alr_sme(expected).A)


def test_metadata_options(study, tmp_path):
    (tmp_path / "meta.tsv").write_text("id\tage\tdiet\nS4\t30\tfat\nS2\t\tlean\nS1\t41\t\n")
    given = f"--metadata {shlex.quote(str(tmp_path / 'meta.tsv'))} --drop-unmatched"
    for words, samples in {
        "--where age>35": "1",
        "--drop-missing age,diet": "4",
        "--min-total 50": "24",
    }.items():
        assert command(study, f"{given} {words}").samples == tuple(f"S{i}" for i in samples)
    assert command(study, f"{given} --drop-missing", formula="~ age").samples == ("S1", "S4")
    with pytest.raises(rp.InputError, match="--drop-missing"):
        command(study, f"{given} --drop-missing")


def test_missing_values(tmp_path):
    (tmp_path / "rocks.csv").write_text("sample,Si,Cr\nS1,99.5,0.5\nS2,100,<0.2\nS3,99,1\nS4,98,2\n")
    (tmp_path / "sites.csv").write_text("sample,pH\nS1,-999\nS2,7\nS3,-999.25\nS4,6\n")
    words = f"--metadata {shlex.quote(str(tmp_path / 'sites.csv'))} --na-values -999 -999.25 --drop-missing"
    data = command(tmp_path / "rocks.csv", f"{words} --below-limit zero", formula="~ pH")
    assert (data.samples, data.proportions[:, 1].tolist()) == (("S2", "S4"), [0, 0.02])
