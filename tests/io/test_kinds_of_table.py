"""Tables that are easily misread. The files in inputs/ are invented, and each stands for a kind."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.data.labels import name_some, short_labels, shorten

INPUTS = Path(__file__).with_name("inputs")
MUD = ("mudA", "mudB", "mudC")


def read(name, **options):
    return rp.read_table(INPUTS / name, **options)


def columns(data):
    return data.to_frame().to_dict("list")


def text_of(name):
    return (INPUTS / name).read_text()


PATHWAYS = {
    "UNMAPPED": [500, 400, 300],
    "PWY-9001: alpha synthesis": [60, 30, 20],
    "PWY-9002: beta decay": [40, 70, 30],
}


@pytest.mark.parametrize(
    ("corner", "suffix"),
    [
        ("# Pathway", ""),
        ("# Pathway", "_Abundance"),
        ("# Gene Family", "_Abundance-RPKs"),
        ("# Gene Family HUMAnN v4.0.0", ""),
        ("ID", ""),
    ],
)
def test_humann_is_read_without_its_strata(write, corner, suffix):
    header = "\t".join([corner, *(name + suffix for name in MUD)])
    data = rp.read_table(write([header, *text_of("humann.tsv").splitlines()[1:]]))
    assert (data.samples, columns(data)) == (MUD, PATHWAYS)


def test_other_forms_of_humann(write):
    assert columns(rp.Compositions(pd.read_table(INPUTS / "humann.tsv", index_col=0).T)) == PATHWAYS
    header, *rows = text_of("humann.tsv").splitlines()
    assert rp.read_table(write([header, *(row for row in rows if "|" in row)])).totals.tolist() == [
        115,
        120,
        50,
    ]
    with pytest.raises(rp.InputError, match="--rank"):
        read("humann.tsv", rank="genus")
    with pytest.raises(rp.InputError, match="coverages"):
        rp.read_table(write(["# Pathway\ta_Coverage\tb_Coverage", "P1\t1\t0.5", "P2\t0.2\t1"]))


LONG = {"ASV1": [90, 71, 55], "ASV2": [4, 9, 0], "ASV3": [0, 2, 6]}


def long_frame():
    return pd.read_csv(INPUTS / "long.csv", index_col=0).reset_index(drop=True)


def test_long_table():
    for data in (read("long.csv"), rp.Compositions(long_frame())):
        assert (data.samples, columns(data)) == (MUD, LONG)
        assert data.metadata.to_dict("list") == {"Moisture": [12, 30, 21]}
    assert read("long.csv", where=["Moisture>15", "Sample!=mudC"]).samples == ("mudB",)


@pytest.mark.parametrize(
    "headings",
    [
        "taxon sample_id count",
        "variable id value",
        "Species Site n",
        "cell_type donor cells",
        "Var2 Var1 Freq",
        "name sample new_est_reads",
        "bug jar tally",
        "feature-id Run reads",
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_long_tables_under_other_headings_in_any_order(write, headings, seed):
    frame = long_frame().query("Abundance > 0").set_axis([*headings.split(), "Moisture"], axis=1)
    frame = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    if headings == "bug jar tally":
        frame = frame.drop(columns="Moisture")
    data = rp.read_table(write(frame.to_csv(index=False)))
    assert data.to_frame().loc[list(MUD)].to_dict("list") == LONG


def test_long_table_with_a_taxonomy_and_shares(write):
    frame = long_frame().assign(Kingdom="B", Phylum=["F", "G", "G"] * 3)
    frame["rel_abundance"] = frame["Abundance"] / frame.groupby("Sample")["Abundance"].transform("sum")
    path = write(frame.to_csv(index=False))
    assert columns(rp.read_table(path, rank="phylum")) == {"p__F": [90, 71, 55], "p__G": [4, 11, 6]}
    assert list(rp.read_table(path).metadata) == ["Moisture"]
    assert rp.read_table(path, columns="rel_abundance").counts is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: pd.concat([x, x.tail(1)]), "'ASV3'.*'mudC'"),
        (
            lambda x: x.assign(OTU=list("pqr") * 3).set_axis(["Art", "Probe", "Anzahl", "Feuchte"], axis=1),
            "'sample'",
        ),
        (lambda x: x.assign(reads=x["Abundance"] + 1), "'Abundance', 'reads'"),
        (lambda x: x.assign(Abundance=x["Abundance"].mask(x.index == 4)), "'mudB'.*line 6.*empty"),
        (
            lambda x: x.assign(OTU=list("pqr") * 3).iloc[:, :3].set_axis(["u", "v", "count"], axis=1),
            "'sample'",
        ),
    ],
)
def test_long_tables_that_are_refused(write, change, message):
    with pytest.raises(rp.InputError, match=message):
        rp.read_table(write(change(long_frame()).to_csv(index=False)))


@pytest.mark.parametrize("pairs", [["a,p", "a,q"], ["a,p", "a,q", "b,r", "b,s"]])
def test_long_tables_whose_samples_share_no_part(write, pairs):
    data = rp.read_table(
        write(["sample,taxon,count,moisture", *(f"{pair},{5 + i},7" for i, pair in enumerate(pairs))])
    )
    assert data.totals.tolist() == [11, 15][: len(pairs) // 2]


def test_a_wide_table_with_crossed_factors_is_not_pivoted(write):
    rows = [
        "site,species,moss,fern,grass",
        "n,vole,1,5,90",
        "n,shrew,2,7,80",
        "s,vole,4,0,70",
        "s,shrew,0,3,99",
    ]
    assert rp.read_table(write(rows)).parts == ("moss", "fern", "grass")


@pytest.mark.parametrize("name", ["7.10", "7.1", "0101", "101"])
def test_where_takes_names_as_text(write, name):
    assert read("where_ids.csv", where=f"sample={name}").samples == (name,)
    assert len(read("where_ids.csv", where=f"sample!={name}")) == 3
    assert rp.read_table(
        write(text_of("where_ids.csv").replace("sample", "id")), where={"id": name}
    ).samples == (name,)


def test_a_name_that_is_only_equal_as_a_number_is_refused():
    with pytest.raises(rp.InputError, match=r"sample=7\.100"):
        read("where_ids.csv", where="sample=7.100")


def test_taxa_named_by_numbers(write):
    data = read("numeric_taxa.tsv", samples="columns")
    assert (data.samples, data.parts) == (("gutA", "gutB", "gutC"), ("900101", "902002", "900033", "900004"))
    words = text_of("numeric_taxa.tsv").replace("gutA\tgutB\tgutC", "gut\tskin\tnose")
    assert rp.read_table(write("taxid" + words)).samples == ("gut", "skin", "nose")
    for path in (INPUTS / "numeric_taxa.tsv", write(words)):
        with pytest.raises(rp.InputError, match="--samples"):
            rp.read_table(path)
    turned = pd.DataFrame(data.counts, [7001, 7950, 7003], ["CD4", "CD8", "B1", "Rest"])
    assert rp.read_table(write(turned.to_csv())).samples == ("7001", "7950", "7003")


@pytest.mark.parametrize(
    "codes",
    [[0, 1] * 4, [1, 2, 2, 1] * 2, [0, 1, 2, 0, 1, 2, 1, 0], [1, 2, 3, 4] * 2, [0, 50] * 4, [-1, 1] * 4],
)
@pytest.mark.parametrize("position", [1, 2, 4])
def test_coded_covariates_are_not_parts(write, codes, position):
    frame = pd.read_csv(INPUTS / "binary_covariate.csv").drop(columns="infected")
    frame.insert(position, "infected", codes)
    for make in (lambda: rp.read_table(write(frame.to_csv(index=False))), lambda: rp.Compositions(frame)):
        with pytest.raises(rp.InputError, match=r"'infected'.*--columns"):
            make()
    data = rp.read_table(write(frame.to_csv(index=False)), columns=["Tcell", "Bcell", "Stroma"])
    assert (data.parts, data.metadata["infected"].tolist()) == (("Tcell", "Bcell", "Stroma"), codes)


@pytest.mark.parametrize(
    ("corner", "heading"), [("", "sample_label"), ("", "sample_name"), ("id", "Sample label")]
)
def test_labels_do_not_displace_the_sample_names(write, corner, heading):
    data = rp.read_table(write(corner + text_of("sample_label.csv").replace("sample_label", heading)))
    assert (data.samples, data.metadata[heading].iloc[0]) == (MUD, "north_shore")


SPECIES = {"Alpha prima": [400], "Alpha secunda": [200], "Beta prima": [300], "unclassified": [100]}


def test_kraken_report(write):
    assert columns(read("kraken_report.txt")) == SPECIES
    assert columns(read("kraken_report.txt", rank="genus")) == {
        "Alpha": [600],
        "Beta": [300],
        "unclassified": [100],
    }
    rows = [line.split("\t") for line in text_of("kraken_report.txt").splitlines()]
    assert columns(rp.read_table(write(["\t".join([*r[:3], "77", "7", *r[3:]]) for r in rows]))) == SPECIES
    rows[1][1:3] = "950", "50"
    rows.append(["10.00", "100", "100", "S1", "1211", "        Beta prima X"])
    assert columns(rp.read_table(write(["\t".join(row) for row in rows]))) == SPECIES | {"no species": [50]}
    with pytest.raises(rp.InputError, match="'phylum'"):
        read("kraken_report.txt", rank="phylum")


def test_kraken_report_saved_again(write):
    report = text_of("kraken_report.txt")
    for changed in (
        report.replace("\n", "\t\n"),
        report.replace("00\t", "00.0\t").replace(".00.0", ".0"),
        report + "Total\t3700\t1000\t\t\t",
    ):
        assert columns(rp.read_table(write(changed))) == SPECIES
    with pytest.raises(rp.InputError, match="Line 8"):
        rp.read_table(write(report[:-25]))


def test_reports_derived_from_kraken(write):
    rows = [line.split("\t") for line in text_of("kraken_report.txt").splitlines()]
    head = [
        "#Number of Samples: 2",
        "#perc\ttot_all\ttot_lvl\tx_all\tx_lvl\ty_all\ty_lvl\tlvl_type\ttaxid\tname",
    ]
    combined = rp.read_table(
        write(head + ["\t".join([r[0], "0", "0", *r[1:3], r[1] + "0", *r[2:]]) for r in rows])
    )
    assert (combined.samples, combined.totals.tolist(), combined.parts) == (
        ("x", "y"),
        [1000, 10000],
        tuple(SPECIES),
    )
    words = {"S": "species", "G": "genus"}
    body = ["\t".join([*r[:3], "9", "1.1", "NA", r[4], words.get(r[3], "no rank"), r[5]]) for r in rows]
    assert (
        columns(rp.read_table(write(["%\treads\ttaxReads\tkmers\tdup\tcov\ttaxID\trank\ttaxName", *body])))
        == SPECIES
    )


def test_stray_lines_of_a_merged_table(write):
    data = read("metaphlan_stray.txt")
    assert (len(data), data.parts) == (5, ("s__Alpha_prima", "s__Beta_prima"))
    assert "line 3" in data.describe()
    assert "line 4" in data.describe()
    assert (
        rp.read_table(write(text_of("metaphlan_stray.txt") + "Elapsed time\t\t0\t0\t0\t0\t0")).parts
        == data.parts
    )
    with pytest.raises(rp.InputError, match=r"'gutE'.*empty"):
        rp.read_table(
            write(text_of("metaphlan_stray.txt").replace("WARNING: made-up log line", "k__Archaea"))
        )


@pytest.mark.parametrize("empty_as_zero", [False, True])
def test_empty_columns_and_rows(write, empty_as_zero):
    assert read("empty_notes.csv", empty_as_zero=empty_as_zero).parts == ("Alpha", "Beta", "Gamma")
    rows = ["#OTU ID\ta\thabitat\tb", "OTU1\t1\t\t2", "OTU2\t\t\t", "OTU3\t5\t\t9"]
    with pytest.warns(rp.RPPIWarning, match="'habitat'"):
        data = rp.read_table(write(rows), empty_as_zero=empty_as_zero)
    assert columns(data) == {"OTU1": [1, 2], "OTU3": [5, 9]}


def test_bracken_taxa_of_one_name():
    assert columns(read("bracken_same_name.tsv")) == {
        "Alpha (11)": [10, 40],
        "Alpha (12)": [30, 60],
        "Gamma": [60, 100],
    }


@pytest.mark.parametrize(
    "suffix", [".bracken", "", "_bracken.txt", ".kraken2.bracken.tsv", "_bracken_species", ".tsv"]
)
def test_bracken_samples_match_their_metadata(write, suffix):
    path = write(text_of("bracken_suffix.tsv").replace(".bracken", suffix))
    data = rp.read_table(path, metadata=pd.DataFrame({"diet": ["lean", "fat"]}, ["b", "a"]))
    assert data.metadata["diet"].to_dict() == {"a": "fat", "b": "lean"}


def test_bracken_saved_again_or_stacked(write):
    frame = pd.read_table(INPUTS / "bracken_suffix.tsv")
    assert rp.read_table(
        write(frame.iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False))
    ).totals.tolist() == [200, 100]
    rows = ["sample,name,taxonomy_id,taxonomy_lvl,kraken_assigned_reads,added_reads,new_est_reads"]
    rows += ["a,Alpha,11,G,8,2,10", "a,Beta,12,G,25,5,30", "b,Alpha,11,G,39,1,40", "b,Beta,12,G,51,9,60"]
    assert columns(rp.read_table(write(rows))) == {"Alpha": [10, 40], "Beta": [30, 60]}


def test_long_names_get_short_labels_and_a_key():
    data = read("seqtab.csv")
    labels, description = short_labels(data.parts), data.describe()
    assert {len(name) for name in data.parts} == {250}
    assert max(map(len, description.splitlines())) < 200
    assert all(name in "".join(description.split()) for name in data.parts)
    assert data.select(labels[:2]).parts[:2] == data.parts[:2]
    assert shorten(f"A[{data.parts[0]}, {data.parts[1]}]", data.parts) == f"A[{labels[0]}, {labels[1]}]"
    assert shorten(name_some(data.parts), data.parts) == name_some(labels)
    assert len(set(short_labels(["A" * 99 + end for end in "CGT"]))) == 3


def test_taxonomies_in_biom(write):
    for name in ("rank_keys.biom", "nested_taxonomy.biom"):
        assert read(name).counts.shape == (3, 3)
        assert columns(read(name, rank="phylum")) == {"p__Alphaota": [7, 7, 10], "p__Betaota": [90, 71, 55]}
    numbered = text_of("rank_keys.biom").replace("Kingdom", "Rank1").replace("Phylum", "Rank2")
    assert rp.read_table(write(numbered), rank="phylum").parts == ("Alphaota", "Betaota")
    document = json.loads(text_of("nested_taxonomy.biom"))
    document["rows"][0]["metadata"]["taxonomy"].append(["k__Bacteria", "p__Betaota"])
    data = rp.read_table(write(json.dumps(document)), rank="phylum")
    np.testing.assert_array_equal(data.to_frame()["k__Bacteria (no phylum)"], [5, 0, 9])
