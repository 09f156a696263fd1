"""Numbered parts, covariates among the parts, single cells, and the words that people type in metadata."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.data.labels import name_some
from pymc_rppi.formula.design import design_for

INPUTS = Path(__file__).with_name("inputs")
CLUSTERS = ["cluster", "Cluster_ID", "leiden", "leiden_0.5", "louvain", "seurat_clusters", "RNA_snn_res.0.8"]


def read(name, **options):
    return rp.read_table(INPUTS / f"{name}_counts.csv", metadata=INPUTS / f"{name}_meta.csv", **options)


def with_metadata(name, metadata, **options):
    return rp.Compositions(pd.read_csv(INPUTS / f"{name}_counts.csv"), metadata=metadata, **options)


def assert_holds(data, expected):
    assert (data.samples, data.parts) == (tuple(map(str, expected.index)), tuple(map(str, expected.columns)))
    np.testing.assert_array_equal(data.counts, expected)


@pytest.mark.parametrize("samples", ["auto", "columns"])
@pytest.mark.parametrize("heading", [*CLUSTERS, "cell_type", "", "k"])
def test_numbered_clusters_in_rows(write, heading, samples):
    frame = pd.read_csv(INPUTS / "clusters_wide.csv", index_col=0).rename_axis(heading)
    assert_holds(rp.read_table(write(frame.to_csv()), samples), frame.T)
    if heading in CLUSTERS:
        assert_holds(
            rp.read_table(write(frame.assign(**{heading: frame.index}).to_csv(index=False)), samples), frame.T
        )
        for other in (
            frame.set_axis(list("abcdefgh"), axis=1),
            frame.set_axis(range(1, 9), axis=1).iloc[[4, 1, 2]],
        ):
            assert_holds(rp.read_table(write(other.to_csv()), samples), other.T)


@pytest.mark.parametrize("heading", ["sample", "orig.ident", "mouse", ""])
def test_numbered_clusters_in_columns(write, heading):
    frame = pd.read_csv(INPUTS / "clusters_wide.csv", index_col=0).T.rename_axis(heading)
    assert_holds(rp.Compositions(frame), frame)
    assert_holds(rp.read_table(write(frame.to_csv())), frame)


def test_a_header_of_cluster_numbers_under_an_unknown_heading(write):
    frame = pd.read_csv(INPUTS / "clusters_wide.csv", index_col=0).T.rename_axis("pool")
    assert_holds(rp.read_table(write(frame.to_csv())), frame)


def test_a_frame_with_clusters_in_rows_is_refused():
    with pytest.raises(rp.InputError, match=r"frame\.T"):
        rp.Compositions(pd.read_csv(INPUTS / "clusters_wide.csv", index_col=0))


@pytest.mark.parametrize("sample", ["sample", "mouse", "orig.ident"])
@pytest.mark.parametrize("heading", [*CLUSTERS, "k"])
def test_numbered_clusters_in_a_long_table(write, sample, heading):
    frame = pd.read_csv(INPUTS / "leiden_long.csv").set_axis([sample, heading, "count"], axis=1)
    for long in (frame, frame.assign(**{sample: frame[sample].str[1:].astype(int)})):
        expected = long.pivot(index=sample, columns=heading, values="count")
        assert expected.shape == (8, 5)
        for given in (long, long.set_index(sample), long.set_index([sample, heading])):
            assert_holds(rp.Compositions(given), expected)
        assert_holds(rp.read_table(write(long.to_csv(index=False))), expected)


def test_a_total_in_a_long_table_is_refused(write):
    with pytest.raises(rp.InputError, match="'Total'"):
        rp.read_table(write((INPUTS / "leiden_long.csv").read_text() + "Total,80,4000"))


@pytest.mark.parametrize("heading", ["cell_group", "population"])
def test_a_long_table_with_a_column_of_remarks(write, heading):
    frame = pd.read_csv(INPUTS / "long_extra.csv").rename(columns={"cell_group": heading})
    for data in (rp.read_table(write(frame.to_csv(index=False))), rp.Compositions(frame)):
        assert (data.counts.shape, data.counts.sum()) == ((12, 5), frame["count"].sum())
        assert (list(data.metadata), "'score'" in data.describe()) == (["type"], True)


@pytest.mark.parametrize(
    ("heading", "shift", "whole"),
    [("consent_age", 0, 1), ("pulse", 0, 1), ("pulse", 0.5, 1), ("pulse", 0, 100)],
)
def test_a_covariate_beside_shares_that_do_not_add_up(write, heading, shift, whole):
    frame = pd.read_csv(INPUTS / "age_as_part.csv", index_col=0).rename(columns={"consent_age": heading})
    parts = list(frame)[2:]
    frame = frame.assign(**{heading: frame[heading] + shift}, **frame[parts] * whole)
    for make in (lambda: rp.read_table(write(frame.to_csv())), lambda: rp.Compositions(frame)):
        with pytest.raises(rp.InputError, match=f"'{heading}'.*--columns"):
            make()


def cells():
    return pd.read_csv(INPUTS / "cells.csv", index_col=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.set_axis(["orig.ident", "condition", "seurat_clusters", "size", "brightness"], axis=1),
        lambda x: x.set_axis(["sample", "condition", "cluster", "n_counts", "n_genes"], axis=1),
        lambda x: x.set_axis(["donor", "condition", "leiden", "CD3", "CD19"], axis=1),
        lambda x: x.rename(columns={"sample": "pool", "cell_type": "annotation"}),
    ],
)
def test_a_row_for_each_cell_is_refused(write, change):
    frame = change(cells())
    for make in (lambda: rp.read_table(write(frame.to_csv())), lambda: rp.Compositions(frame)):
        with pytest.raises(rp.InputError, match=r"pd\.crosstab"):
            make()


def test_the_advice_on_cells_works():
    with pytest.raises(rp.InputError) as caught:
        rp.read_table(INPUTS / "cells.csv")
    data = eval(
        re.search(r"rp\.Compositions\(.*\]\)\)", str(caught.value))[0], {"rp": rp, "pd": pd, "cells": cells()}
    )
    assert (data.counts.sum(), set(data.parts)) == (400, set(cells()["cell_type"]))


def test_an_anndata_of_cells_is_refused():
    anndata = pytest.importorskip("anndata")
    values = np.random.default_rng(0).poisson(5, (400, 30))
    barcodes = ["".join(x) + "-1" for x in np.random.default_rng(0).choice(list("ACGT"), (400, 16))]
    genes = pd.DataFrame({"gene_ids": range(30)}, [f"g{i}" for i in range(30)])
    for data in (
        anndata.AnnData(values, cells()[["sample", "cell_type"]]),
        anndata.AnnData(values, pd.DataFrame(index=barcodes), genes),
    ):
        with pytest.raises(rp.InputError, match=r"pd\.crosstab\(adata\.obs"):
            rp.Compositions(data)


def test_samples_of_sorted_cells_are_not_cells():
    counts = pd.DataFrame(
        np.random.default_rng(0).poisson(50, (24, 3)), [f"s{i}" for i in range(24)], list("abc")
    )
    data = rp.Compositions(counts.assign(donor=list("pq") * 12, cell_type=["T"] * 12 + ["B"] * 12))
    assert_holds(data, counts)


@pytest.mark.parametrize(
    "term", ["Not provided", "not applicable", "missing: control sample", "restricted access"]
)
def test_the_archives_terms_are_missing(write, term):
    text = (INPUTS / "missing_meta.csv").read_text().replace("Not provided", term)
    path = write(text, "meta.csv")
    frame, counts = pd.read_csv(path), INPUTS / "missing_counts.csv"
    for given in (path, frame, frame.astype({"group": "category"})):
        data = rp.read_table(counts, metadata=given, drop_missing="group")
        assert (len(data), design_for(data, "~ group").baselines) == (51, {"group": "control"})
        assert len(rp.read_table(counts, metadata=given, where=f"group!={term}")) == 51
    with pytest.raises(rp.InputError, match="9 of 60"):
        design_for(with_metadata("missing", frame), "~ group")
    numbers = frame.replace({"control": "31", "treated": "40.5"})
    assert with_metadata("missing", numbers).metadata["group"].sum() == 25 * 31 + 26 * 40.5


@pytest.mark.parametrize("mark", ["NULL", ".", "-", "?"])
def test_other_marks_are_levels_with_a_warning(write, mark):
    path = write((INPUTS / "missing_meta.csv").read_text().replace("Not provided", mark), "meta.csv")
    for given in (path, pd.read_csv(path, keep_default_na=False)):
        with pytest.warns(rp.RPPIWarning, match=f"'group'.*'{re.escape(mark)}'"):
            assert (
                rp.read_table(INPUTS / "missing_counts.csv", metadata=given).metadata["group"].nunique() == 3
            )


def test_plus_and_minus_are_levels():
    frame = pd.read_csv(INPUTS / "case_meta.csv").assign(sex=["+", "-"] * 30)
    assert with_metadata("case", frame).metadata["sex"].nunique() == 2


def test_levels_that_differ_in_case_or_spaces():
    frame = pd.read_csv(INPUTS / "case_meta.csv")
    spaced = frame.assign(sex=frame["sex"].replace({"m": "M ", "f": "F"}))
    for make, pair in [
        (lambda: read("case"), "'F' and 'f'"),
        (lambda: read("case", where="sex=M"), "'F' and 'f'"),
        (lambda: with_metadata("case", frame.astype("category")), "'F' and 'f'"),
        (lambda: with_metadata("case", spaced), "'M' and 'M '"),
    ]:
        with pytest.warns(rp.RPPIWarning, match=f"'sex'.*{pair}"):
            make()


@pytest.mark.parametrize("heading", ["cage", "Becken"])
def test_codes_that_are_equal_as_numbers_stay_apart(write, heading):
    path = write((INPUTS / "codes_meta.csv").read_text().replace("cage", heading), "meta.csv")
    data = rp.read_table(INPUTS / "codes_counts.csv", metadata=path)
    assert len(design_for(data, f"~ group + (1 | {heading})").group_levels) == 10


def test_a_measurement_typed_with_and_without_its_zero_is_a_number(write):
    table = write(["sample,a,b", "x,1,9", "y,2,7", "z,5,8"])
    data = rp.read_table(table, metadata=write(["sample,pH", "x,7.5", "y,7.50", "z,6.1"], "meta.csv"))
    assert data.metadata["pH"].tolist() == [7.5, 7.5, 6.1]


def test_where_counts_the_missing():
    with pytest.warns(rp.RPPIWarning, match="^4 .*'antibiotics'"):
        assert len(read("not_equal", where="antibiotics!=yes")) == 8
    assert any(re.match("4 .*'dose'", note) for note in read("not_equal", where="dose<1").notes)
    assert len(read("not_equal", where=["antibiotics!=yes", "antibiotics!=NA"])) == 4


def test_a_message_names_a_sequence_as_describe_does():
    data = rp.read_table(INPUTS / "asv_twins.csv")
    label = re.search(r"Parts: +4 \('([^']+)'", data.describe())[1]
    assert name_some(data.parts[:1]) == f"'{label}'"
