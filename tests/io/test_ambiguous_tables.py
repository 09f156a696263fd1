"""Which columns are parts: sums decide, and a guess that could be wrong is a question."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp

INPUTS = Path(__file__).with_name("inputs")
TYPES = ["B", "T", "NK", "Mono", "Neut"]
SAMPLES = pd.Index([f"S{i + 1:02}" for i in range(16)], name="sample")

pytestmark = pytest.mark.filterwarnings("ignore::pymc_rppi.RPPIWarning")


def shares(seed=0):
    return pd.DataFrame(np.random.default_rng(seed).dirichlet([3] * 5, 16), SAMPLES, TYPES)


def counts(seed=0):
    depths = np.random.default_rng(seed).integers(2000, 9000, 16)
    return shares(seed).mul(depths, axis=0).round().astype(int)


def uniform(low, high, seed=1):
    return np.random.default_rng(seed).uniform(low, high, 16).round(3)


@pytest.fixture(params=["file", "turned file", "frame"])
def read(request, write):
    """Read a frame in one of three ways, with the option that names the parts in that way."""

    def read(frame, parts=None):
        if request.param == "frame":
            return rp.Compositions(frame, parts=parts)
        frame = frame.T.rename_axis("cell type") if request.param == "turned file" else frame
        return rp.read_table(write(frame.to_csv()), columns=parts)

    return read


def assert_holds(data, expected):
    assert (data.samples, data.parts) == (tuple(expected.index), tuple(expected.columns))
    np.testing.assert_allclose(data.proportions, expected.div(expected.sum(axis=1), axis=0))


def test_cibersort():
    frame = pd.read_table(INPUTS / "cibersort_absolute.txt", index_col=0)
    data = rp.read_table(INPUTS / "cibersort_absolute.txt")
    assert_holds(data, frame.iloc[:, :5])
    assert data.metadata["RMSE"].tolist() == frame["RMSE"].tolist()


@pytest.mark.parametrize("digits", [2, 4, 12])
@pytest.mark.parametrize(
    "layout",
    [
        "* fit error chi Summe",
        "* Summe fit error",
        "Gehalt fit *",
        "fit * P-value Absolute",
        "* error Total",
    ],
)
def test_a_sum_shows_the_parts(read, layout, digits):
    amounts = shares().mul(uniform(1, 3), axis=0)
    others = {name: uniform(0, 1, seed) for seed, name in enumerate(["fit", "error", "chi"], 2)}
    others |= {"P-value": 0} | dict.fromkeys(["Summe", "Gehalt", "Absolute", "Total"], amounts.sum(axis=1))
    order = layout.replace("*", " ".join(TYPES)).split()
    assert_holds(read(amounts.assign(**others)[order].round(digits)), amounts.round(digits))


@pytest.mark.parametrize("whole", [1, 100, 1e6])
@pytest.mark.parametrize("largest", [0.05, 40])
def test_scores_beside_a_whole_are_not_parts(read, whole, largest):
    amounts = (shares() * whole).round(5)
    frame = amounts.assign(fit=uniform(0, largest * max(1, whole / 100)), chi=9999)
    assert_holds(read(frame), amounts)


def test_a_subtotal_is_a_question(read):
    frame = counts()
    frame.insert(3, "Lympho", frame[["B", "T", "NK"]].sum(axis=1))
    with pytest.raises(rp.InputError, match=r"'Mono', 'Neut'.*--columns"):
        read(frame)
    assert_holds(read(frame, TYPES), counts())


@pytest.mark.parametrize("scale", [0.01, 0.37])
def test_a_subtotal_of_decimal_amounts_is_a_question(read, scale):
    frame = (scale * counts()).round(2)
    frame.insert(3, "Lympho", frame[["B", "T", "NK"]].sum(axis=1).round(2))
    with pytest.raises(rp.InputError, match=r"'Mono', 'Neut'.*--columns"):
        read(frame)


def test_utf_8_with_a_stray_byte_is_a_question(tmp_path):
    (path := tmp_path / "mixed.csv").write_bytes("sample,Bär,b\nS1,1,2\n".encode() + b"S\xe92,3,4\n")
    with pytest.raises(rp.InputError, match=r"'ä'.*--encoding"):
        rp.read_table(path)
    assert rp.read_table(path, encoding="cp1252").samples == ("S1", "Sé2")


def test_covariates_that_sum_to_a_whole_do_not_displace_counts(read):
    texture = (100 * shares(1).iloc[:, :2]).round(1).set_axis(["sand", "silt"], axis=1)
    frame = texture.assign(clay=100 - texture.sum(axis=1)).join(counts())
    with pytest.raises(rp.InputError, match="--columns"):
        read(frame)


def test_pollen_core():
    with pytest.raises(rp.InputError, match=r"'depth', 'age'.*--columns"):
        rp.read_table(INPUTS / "pollen_core.csv")
    data = rp.read_table(INPUTS / "pollen_core.csv", columns="Pinus:")
    assert (data.proportions.shape, list(data.metadata)) == ((24, 5), ["depth", "age", "accrate"])


@pytest.mark.parametrize("whole", [1, 100])
@pytest.mark.parametrize(
    "covariates",
    [
        {"Tiefe": np.arange(16) * 4 + 2, "Rate": uniform(0.01, 0.1)},
        {"pH": uniform(4, 8), "LOI": uniform(0.01, 0.1)},
        {"year": [2019, 2020] * 8, "flux": uniform(0.01, 0.1)},
        {"altitude_m": uniform(300, 900)},
    ],
)
def test_covariates_beside_shares_that_do_not_add_up(read, whole, covariates):
    amounts = shares().mul(whole * uniform(0.6, 0.9, seed=5), axis=0).round(4)
    frame = pd.DataFrame(covariates, SAMPLES).join(amounts)
    with pytest.raises(rp.InputError, match=f"'{next(iter(covariates))}'.*--columns"):
        read(frame)
    assert_holds(read(frame, TYPES), amounts)
    assert_holds(read(amounts), amounts)


def test_parts_named_like_identifiers():
    frame = pd.read_csv(INPUTS / "named_like_ids.csv", index_col=0)
    assert_holds(rp.read_table(INPUTS / "named_like_ids.csv"), frame)


@pytest.mark.parametrize("position", [0, 2, 4])
@pytest.mark.parametrize("name", ["NK id", "Label", "Index", "Host", "Group B", "Age", "Total", "Mean"])
def test_a_heading_alone_never_removes_counts(read, name, position):
    frame = counts().rename(columns={TYPES[position]: name})
    with pytest.raises(rp.InputError, match=f"'{name}'.*--columns"):
        read(frame)
    assert_holds(read(frame, list(frame)), frame)
    rarefied = frame.assign(Rest=9000 - frame.sum(axis=1))
    assert_holds(read(rarefied), rarefied)


@pytest.mark.parametrize("name", ["Label", "NK id"])
def test_a_first_column_of_counts_does_not_name_the_samples(write, name):
    with pytest.raises(rp.InputError, match=f"'{name}'.*--columns"):
        rp.read_table(write(counts().rename(columns={"B": name}).to_csv(index=False)), "rows")


@pytest.mark.parametrize(
    "covariate",
    [
        {"batch": [1, 2] * 8},
        {"pH": uniform(4, 8)},
        {"SubjectID": np.arange(16)[::-1] + 500},
        {"reads": 99000},
    ],
)
def test_a_heading_and_its_values_together_set_a_column_aside(read, covariate):
    data = read(pd.DataFrame(covariate, SAMPLES).join(counts()))
    assert_holds(data, counts())
    assert list(data.metadata) == list(covariate)


@pytest.mark.parametrize(
    "covariates",
    [
        {"infected": [0, 1] * 8},
        {"Stufe": [1, 2, 3, 4] * 4},
        {"Jahr": np.arange(16)[::-1] + 2001},
        {"Salinity": uniform(0, 30)},
        {"lake": "Como", "pulse": uniform(50, 90).round()},
        {"Eos": ["u.N."] * 13 + [4, 9, 2]},
    ],
)
def test_one_sign_of_metadata_is_a_question(write, covariates):
    frame = counts().assign(**covariates)
    for make in (lambda: rp.read_table(write(frame.to_csv())), lambda: rp.Compositions(frame)):
        with pytest.raises(rp.InputError, match=f"'{list(covariates)[-1]}'.*--columns"):
            make()


def test_rare_parts_are_not_taken_for_codes(read):
    for rare in ({"Prevotella": [0, 1] * 8}, {"Baso": [1] + [0] * 15}, {"Baso": 0}):
        assert_holds(read(counts().assign(**rare)), counts().assign(**rare))


@pytest.mark.parametrize("name", ["Length", "Label", "S3_id"])
def test_a_heading_alone_never_removes_a_sample(write, name):
    frame = counts().rename({"S03": name})
    path = write(frame.T.rename_axis("taxon").to_csv())
    with pytest.raises(rp.InputError, match=f"'{name}'.*--columns"):
        rp.read_table(path)
    assert_holds(rp.read_table(path, columns="S01:"), frame)


def test_coverm():
    frame = pd.read_table(INPUTS / "coverm.tsv", index_col=0).T.rename(lambda name: name.split()[0])
    data = rp.read_table(INPUTS / "coverm.tsv", metadata=INPUTS / "coverm_meta.csv")
    assert_holds(data, frame)
    assert data.metadata["site"].tolist() == ["north", "south"] * 4


@pytest.mark.parametrize("ending", [" Read Count", ".sorted.bam", "_L001_R1_001", "-TPM", "_1"])
@pytest.mark.parametrize("turned", [False, True])
def test_an_ending_that_the_metadata_lack(write, ending, turned):
    samples = [f"{name}_day" for name in "abcdefghijklmnop"]  # The metadata keep a part of what all share.
    frame = counts().set_axis([name + ending for name in samples])
    metadata = pd.DataFrame({"dose": range(16)}, pd.Index(samples, name="id")).iloc[::-1]
    path = write((frame.T if turned else frame).rename_axis("ref").to_csv())
    for given in (metadata, write(metadata.to_csv(), "meta.csv")):
        data = rp.read_table(path, metadata=given, where="sample!=a_day")
        assert_holds(data, counts().set_axis(samples).iloc[1:])
        assert data.metadata["dose"].tolist() == list(range(1, 16))


def test_a_last_digit_is_no_ending():
    with pytest.raises(rp.InputError, match="'S011'"):
        rp.Compositions(counts().rename(lambda name: name + "1"), metadata=counts()[["B"]])


def test_coverm_with_two_methods():
    for options in ({}, {"empty_as_zero": True}, {"samples": "columns"}):
        with pytest.raises(rp.InputError, match=r"'Relative Abundance \(%\)', 'Mean'.*--columns"):
            rp.read_table(INPUTS / "coverm_two_methods.tsv", **options)
    options = {"columns": "* Relative Abundance (%)", "metadata": INPUTS / "coverm_meta.csv"}
    data = rp.read_table(INPUTS / "coverm_two_methods.tsv", **options)
    assert (data.proportions.shape, data.samples[0]) == ((8, 7), "soil1")
    assert data.proportions[0, 0] == pytest.approx(0.409816, abs=1e-5)


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(
    "forms", [("{}_count", "{}_TPM"), ("reads.{}", "pct.{}"), ("{} Anzahl", "{} Anteil"), ("{}", "{} (%)")]
)
def test_several_measures_are_never_mixed(write, forms, interleaved):
    measures = [x.rename(form.format) for x, form in zip((counts(), 100 * shares()), forms, strict=True)]
    frame = pd.concat(measures).iloc[np.arange(32).reshape(2, 16).ravel("F" if interleaved else "C")]
    path = write(frame.T.rename_axis("Genome").to_csv())
    with pytest.raises(rp.InputError, match="--columns"):
        rp.read_table(path)
    assert_holds(rp.read_table(path, columns=list(measures[0].index)), measures[0])


def test_samples_that_are_named_by_a_design_are_no_measures(write):
    frame = counts().set_axis([f"mouse{i}_day{j}" for i in range(4) for j in (0, 3, 7, 14)])
    assert_holds(rp.read_table(write(frame.T.rename_axis("taxon").to_csv())), frame)
