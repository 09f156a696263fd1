"""The tables that QIIME, mothur, MetaPhlAn and BIOM write."""

import json
import warnings
import zipfile

import h5py
import numpy as np
import pytest

import pymc_rppi as rp


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        """Read rows in which two spaces stand for a tab."""
        path = tmp_path / "table.tsv"
        path.write_text("".join(row.replace("  ", "\t") + "\n" for row in content))
        return rp.read_table(path, **options)

    return read


def columns(data):
    return data.to_frame().to_dict("list")


LINEAGES = ["k__B; p__F; c__X", "k__B; p__F; c__", "k__B; p__G; c__Y", "Unassigned"]
AMOUNTS = [[5, 0, 2], [1, 7, 0], [20, 30, 41], [0, 1, 3]]
PHYLA = {"p__F": [6, 7, 2], "p__G": [20, 30, 41], "Unassigned (no phylum)": [0, 1, 3]}
BODY = [f"{100 + i}  " + "  ".join(f"{x}.0" for x in row) for i, row in enumerate(AMOUNTS)]
QIIME = ["# Constructed from biom file", "#OTU ID  1.1  1.2  gut  taxonomy"]
QIIME += [f"{row}  {lineage}" for row, lineage in zip(BODY, LINEAGES, strict=True)]


def test_qiime(read):
    data = read(QIIME)
    assert (data.samples, data.parts) == (("1.1", "1.2", "gut"), ("100", "101", "102", "103"))
    assert data.counts.T.tolist() == AMOUNTS
    assert "samples in columns" in data.describe()
    assert columns(read(QIIME, rank="phylum")) == PHYLA
    assert read(QIIME, rank="c").parts == ("c__X", "p__F (no class)", "c__Y", "Unassigned (no class)")
    assert read(QIIME, columns="1.2:gut").samples == ("1.2", "gut")
    with pytest.raises(rp.InputError, match=r"'genus'.*'class'"):
        read(QIIME, rank="genus")


def test_qiime_barplot_export(read):
    rows = [
        "index  Unassigned  k__B;p__F  k__B;__  k__B;p__G  pulse  site",
        "a  0  1  2  3  61  gut",
        "b  1  4  9  6  70  skin",
    ]
    with pytest.warns(rp.RPPIWarning, match="'pulse'"):
        assert read(rows).totals.tolist() == [6, 20]


def test_rank_needs_a_taxonomy(read):
    with pytest.raises(rp.InputError, match="--rank"):
        read(["#OTU ID  a  b  c", *BODY], rank="genus")


def test_one_column_a_rank(read):
    rows = ["Kingdom  Phylum  x  y  Confidence  Total", "B  F  1  2  0.9  3", "B  F  3  9  0.8  12"]
    rows += ["B  G  5  0  1  5", "B  NA  1  1  0.7  2"]
    assert columns(read(rows, rank="phylum")) == {"p__F": [4, 11], "p__G": [5, 0], "k__B (no phylum)": [1, 1]}


def test_lineages_with_confidences(read):
    rows = [
        "OTU  x  y  Taxonomy",
        "Otu1  1  2  B(100);F(99);",
        "Otu2  3  4  B(100);F(87);",
        "Otu3  5  7  B(100);G(90);",
    ]
    assert columns(read(rows, rank="phylum")) == {"F": [4, 6], "G": [5, 7]}


def test_higher_taxon_that_is_a_remainder_is_kept(read):
    rows = ["#OTU ID  x  y", "k__B;p__F  1  50", "k__B;p__F;c__X  9  3", "k__B;p__G  4  4"]
    assert read(rows).totals.tolist() == [14, 57]
    assert columns(read(rows, rank="phylum")) == {"p__F": [10, 53], "p__G": [4, 4]}


def test_sample_metadata_in_rows(read):
    rows = ["taxon  x  y  z", "diet  fat  lean  fat", "moss  1  2  3", "fern  9  5  4", "Total  10  7  7"]
    assert columns(read(rows, where="diet=fat")) == {"moss": [1, 3], "fern": [9, 4]}


def test_orientation_is_stated_and_can_be_changed(read):
    rows = ["  north  south  east", "moss  1  2  3", "fern  9  5  4"]
    assert "assumed" in read(rows).describe()
    assert columns(read(rows, samples="columns")) == {"moss": [1, 2, 3], "fern": [9, 5, 4]}
    shares = ["sample  north  south  east", "moss  0.1  0.2  0.3", "fern  0.9  0.8  0.7"]
    assert read(shares).parts == ("moss", "fern")
    assert read(["  x  y", "Prevotella  1  2", "Lactobacillus  5  9"]).samples == ("x", "y")


CLADES = {
    "UNCLASSIFIED": ("-1", 10.0, 20.5),
    "k__B": ("2", 90.0, 79.5),
    "k__B|p__F": ("2|12", 90.0, 79.5),
    "k__B|p__F|g__L": ("2|12|15", 60.0, 79.5),
    "k__B|p__F|g__M": ("2|12|16", 30.0, 0.0),
    "k__B|p__F|g__L|s__L_a": ("2|12|15|7", 45.0, 9.5),
    "k__B|p__F|g__L|s__L_b": ("2|12|15|8", 15.0, 70.0),
    "k__B|p__F|g__M|s__M_c": ("2|12|16|9", 30.0, 0.0),
    "k__B|p__F|g__M|s__M_c|t__SGB1": ("2|12|16|9|", 30.0, 0.0),
}
SPECIES = ("s__L_a", "s__L_b", "s__M_c", "UNCLASSIFIED")


@pytest.mark.parametrize(
    ("head", "form"),
    [
        (["#mpa_vJun23", "clade_name  x  y"], "{0}  {2}  {3}"),
        (["#mpa_v30", "clade_name  NCBI_tax_id  x  y"], "{0}  {1}  {2}  {3}"),
        (["ID  x  y", "#SampleID  Metaphlan2_Analysis  Metaphlan2_Analysis"], "{0}  {2}  {3}"),
        (["#SampleID  x  y"], "{0}  {2}  {3}"),
    ],
)
def test_merged_metaphlan(read, head, form):
    rows = head + [form.format(name, *rest) for name, rest in CLADES.items()]
    data = read(rows)
    assert (data.samples, data.parts, data.counts) == (("x", "y"), SPECIES, None)
    np.testing.assert_allclose(data.proportions, [[0.45, 0.15, 0.3, 0.1], [0.095, 0.7, 0, 0.205]])
    np.testing.assert_allclose(read(rows, rank="genus").proportions[0], [0.6, 0.3, 0.1])
    assert data.select(["L_b", "k__B|p__F|g__L|s__L_a"]).parts == ("s__L_b", "s__L_a", "pooled")


@pytest.mark.parametrize(
    ("head", "tail"),
    [
        ("NCBI_tax_id  relative_abundance  additional_species", "  "),
        ("NCBI_tax_id  relative_abundance  additional_species", ""),
        ("NCBI_tax_id  relative_abundance  additional_species", "  k__B|s__x,k__B|s__y"),
        ("clade_taxid  relative_abundance  coverage  estimated_number_of_reads_from_the_clade", "  0.2  900"),
    ],
)
def test_single_metaphlan_profile(read, head, tail):
    rows = ["#mpa_v30", "#metaphlan in.fq --nproc 4", "#200 reads processed", "#SampleID  Metaphlan_Analysis"]
    rows += [f"#clade_name  {head}"] + [f"{name}  {tax}  {x}{tail}" for name, (tax, x, _) in CLADES.items()]
    data = read(rows)
    assert (data.parts, data.counts) == (SPECIES, None)
    np.testing.assert_allclose(data.proportions, [[0.45, 0.15, 0.3, 0.1]])


def test_reads_above_the_rank_are_not_lost(read):
    rows = [
        "#Classification  x  y",
        "d__B  10  20",
        "d__B|g__L  9  20",
        "d__B|g__L|s__a  4  5",
        "d__B|g__L|s__b  3  15",
    ]
    assert columns(read(rows)) == {"s__a": [4, 5], "s__b": [3, 15], "no species": [3, 0]}


def test_stacked_ranks_in_columns(read):
    rows = ["sample  k__B  k__B;p__F  k__B;p__G", "a  10  4  6", "b  7  7  0"]
    assert columns(read(rows)) == {"p__F": [4, 7], "p__G": [6, 0]}


MOTHUR = ["label  Group  numOtus  Otu1  Otu2  Otu3", "0.03  11  3  5  1  0  ", "0.03  12  3  2  2  9  "]


def test_mothur(read):
    data = read(MOTHUR)
    assert data.samples == ("11", "12")
    assert columns(data) == {"Otu1": [5, 2], "Otu2": [1, 2], "Otu3": [0, 9]}
    with pytest.warns(rp.RPPIWarning, match="line 1"):
        assert columns(read(MOTHUR[1:])) == columns(data)
    assert read(MOTHUR, where="Group=12").samples == ("12",)


def test_mothur_with_several_labels(read):
    rows = [*MOTHUR, "0.05  11  2  6  0", "0.05  12  2  4  9"]
    with pytest.raises(rp.InputError, match=r"'0.03', '0.05'.*--where label=0\.03"):
        read(rows)
    assert columns(read(rows, where="label=0.03")) == columns(read(MOTHUR))
    assert columns(read(rows, where={"label": 0.05})) == {"Otu1": [6, 4], "Otu2": [0, 9]}


def test_bracken(read):
    rows = ["name  taxonomy_id  taxonomy_lvl  x_num  x_frac  y_num  y_frac"]
    rows += ["E coli  562  S  3  0.3  1  0.2", "B frag  817  S  7  0.7  4  0.8"]
    assert columns(read(rows)) == {"E coli": [3, 1], "B frag": [7, 4]}


@pytest.fixture
def biom_table():
    biom = pytest.importorskip("biom")
    taxa = [{"taxonomy": lineage.split("; ")} for lineage in LINEAGES]
    return biom.Table(np.array(AMOUNTS), list("abcd"), ["x", "y", "é"], taxa, [{"site": s} for s in "gtg"])


def artifact(path, member, content):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in {
            "VERSION": "QIIME 2",
            "metadata.yaml": "type: x",
            f"data/{member}": content,
        }.items():
            archive.writestr(f"0a1b/{name}", data)


@pytest.mark.parametrize("form", ["sparse", "dense", "hdf5", "qza"])
def test_biom(tmp_path, biom_table, form):
    path = tmp_path / "table.biom"
    if form in ("sparse", "dense"):
        document = json.loads(biom_table.to_json("test"))
        path.write_text(
            json.dumps(document | ({"matrix_type": form, "data": AMOUNTS} if form == "dense" else {}))
        )
    else:
        with h5py.File(path, "w") as file:
            biom_table.to_hdf5(file, "test")
    if form == "qza":
        artifact(path, "feature-table.biom", path.read_bytes())
    data = rp.read_table(path)
    assert (data.samples, data.parts, data.counts.T.tolist()) == (("x", "y", "é"), tuple("abcd"), AMOUNTS)
    assert columns(rp.read_table(path, rank="phylum")) == PHYLA
    assert rp.read_table(path, where="site=g").samples == ("x", "é")
    assert rp.read_table(path, samples="rows").counts.tolist() == AMOUNTS
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(rp.InputError, match=r"BIOM|unpacked"):
        rp.read_table(path)


def test_biom_json_below_a_comment(tmp_path, biom_table):
    (tmp_path / "t.biom").write_text("// exported today\n" + biom_table.to_json("test"))
    assert rp.read_table(tmp_path / "t.biom").counts.T.tolist() == AMOUNTS


def test_biom_object(biom_table):
    data = rp.Compositions(biom_table)
    assert (data.counts.T.tolist(), data.metadata["site"].tolist()) == (AMOUNTS, list("gtg"))


def test_other_artifacts_are_refused(tmp_path):
    artifact(tmp_path / "t.qza", "taxonomy.tsv", "Feature ID\tTaxon\n")
    with pytest.raises(rp.InputError, match=r"'taxonomy\.tsv'"):
        rp.read_table(tmp_path / "t.qza")


@pytest.mark.parametrize(
    ("name", "shape", "total", "warning"),
    [
        ("helminth.csv", (300, 20), 600000, "'Year', 'Sex', 'Age'"),
        ("dataset1.csv", (94, 5), 188000, ""),
        ("dataset2.csv", (94, 5), 188000, ""),
        ("ravel_taxatable.txt", (394, 305), 860775, ""),
        ("baxter.tx.1.subsample.shared", (808, 492), 3134232, ""),
        ("metaphlan4_merged_abundance_table.txt", (6, 16), None, ""),
        ("HMP2_taxonomy.tsv", (1595, 87), None, "1 or 100"),
        ("haber_counts.csv", (10, 8), 9842, ""),
        ("qiita_10422_table.biom", (184, 1298), 16335189, ""),
        ("moving_pictures_table.qza", (34, 759), 157298, ""),
    ],
)
def test_published_files(real_data, name, shape, total, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = rp.read_table(real_data / name)
    assert data.proportions.shape == shape
    assert (None if data.counts is None else data.counts.sum()) == total
    assert [warning in str(given.message) for given in caught] == [True] * bool(warning)
