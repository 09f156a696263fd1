"""Compositions, the objects it is built from, and the checks before a fit."""

import csv
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import pymc_rppi as rp
from pymc_rppi.data import as_compositions, check_fittable
from pymc_rppi.io import write_csv

COUNTS = np.array([[1, 0, 9, 30], [4, 2, 0, 54], [0, 0, 5, 15]])
FRAME = pd.DataFrame(COUNTS, ["x", "y", "z"], ["moss", "fern", "grass", "rest"])


def test_fields():
    data = rp.Compositions(FRAME.assign(lake=["a", "b", "a"]), reference="fern")
    assert (data.parts, data.samples, len(data)) == (("moss", "grass", "rest", "fern"), ("x", "y", "z"), 3)
    assert data.totals.tolist() == [40, 60, 20]
    np.testing.assert_allclose(data.proportions[0], [0.025, 0.225, 0.75, 0])
    assert data.metadata.to_dict() == {"lake": {"x": "a", "y": "b", "z": "a"}}
    assert data.to_frame().loc["y", "fern"] == 2
    assert as_compositions(data) is data
    for fact in ("3 (", "4 (", "counts, 20 to 60", "33.3% zeros", "Reference:   'fern'", "samples in rows"):
        assert fact in data.describe()


def test_immutable_and_apart_from_its_source():
    values = COUNTS.astype(float)
    data = rp.Compositions(values)
    values[0, 0] = 99
    assert data.counts[0, 0] == 1
    for copy in (data, pickle.loads(pickle.dumps(data)), data.take([0]), data.select(top=1)):
        assert not copy.counts.flags.writeable
        assert not copy.proportions.flags.writeable
    with pytest.raises(AttributeError, match="immutable"):
        data.parts = ()


@pytest.mark.parametrize(("value", "fault"), [(-1, "negative"), (np.nan, "NaN"), (np.inf, "infinite")])
def test_bad_values_are_named(value, fault):
    frame = FRAME.astype(float)
    frame.loc["y", "grass"] = value
    for given in (frame, frame.assign(lake="a"), frame.astype(object)):
        with pytest.raises(rp.InputError, match=f"sample 'y', part 'grass' is .*{fault}"):
            rp.Compositions(given)
    with pytest.raises(rp.InputError, match=f"row 1 .*'part3' is .*{fault}"):
        rp.Compositions(frame.to_numpy())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FRAME.mul([1, 0, 1], axis=0), "'y'"),
        (FRAME.assign(fern=np.nan), "part 'fern'"),
        (FRAME.assign(fern=pd.array([1, None, 2], "Int64")), "'y', part 'fern'"),
        (FRAME.assign(fern=["1", "2", "oops"]), "'z', part 'fern'.*'oops'"),
        (np.ma.masked_equal(COUNTS, 9), "row 0 .*'part3'"),
        (FRAME[["moss"]], "'moss'"),
        (FRAME.iloc[:0], "empty"),
        (np.empty((0, 3)), "no samples"),
        (COUNTS[0], "two dimensions"),
        (COUNTS * 1j, "complex"),
        (np.full((2, 2), 1e308), "too large"),
        ([[1, 2], [3]], "table of numbers"),
        ("counts.csv", "read_table"),
        (sparse.coo_array((10**5, 10**5)), "limit"),
    ],
)
def test_refused(given, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Compositions(given)


def test_small_integer_types_do_not_overflow():
    data = rp.Compositions(pd.DataFrame(np.array([[200, 200], [100, 250]], dtype=np.uint8)))
    assert data.totals.tolist() == [400, 350]


def test_require_counts():
    assert rp.Compositions(FRAME * 1.0).require_counts("The model").tolist() == COUNTS.tolist()
    shares = rp.Compositions(FRAME.div(FRAME.sum(axis=1), axis=0))
    with pytest.raises(rp.InputError, match=r"The model.*'x', part 'moss' is 0\.025"):
        shares.require_counts("The model")
    with pytest.raises(rp.InputError, match="'z', part 'grass'"):
        shares.take([2]).require_counts("The model")


def test_rows_that_are_not_a_whole_are_rescaled_and_reported():
    with pytest.warns(rp.RPPIWarning, match=r"0\.2 in sample 'z' to 0\.6 in sample 'y'"):
        data = rp.Compositions(FRAME / 100)
    np.testing.assert_allclose(data.proportions, rp.Compositions(FRAME).proportions)


def test_identifiers_and_totals_are_not_parts():
    frame = FRAME.assign(SampleID=[7, 8, 3], Total=FRAME.sum(axis=1), ill=True)
    data = rp.Compositions(frame.reset_index(drop=True))
    assert (data.parts, data.samples) == (tuple(FRAME), ("7", "8", "3"))
    assert rp.Compositions(pd.concat([FRAME, FRAME.sum().to_frame("Total").T])).samples == ("x", "y", "z")


def test_parts_may_have_names_like_those_of_metadata():
    names = ["Lipid", "Acid", "COVID", "No", "g__Total", "Agelas"]
    assert rp.Compositions(pd.DataFrame([[1, 2, 3, 4, 5, 9]], columns=names)).parts == tuple(names)
    shares = pd.DataFrame({"Day": [0.2, 0.5], "Evening": [0.3, 0.1], "Night": [0.5, 0.4]})
    assert rp.Compositions(shares).parts == tuple(shares)


def test_covariates_beside_rarefied_counts():
    rng = np.random.default_rng(0)
    even = pd.DataFrame(rng.multinomial(500, [0.1, 0.2, 0.7], 12), columns=list("abc"))
    with pytest.warns(rp.RPPIWarning, match="'Limit', 'Pulse'"):
        data = rp.Compositions(even.assign(Limit=50, Pulse=rng.integers(50, 90, 12)))
    assert (data.parts, data.metadata["Pulse"].dtype.kind) == (tuple("abc"), "i")


def test_rows_named_like_taxa():
    frame = FRAME.set_axis(["OTU_1", "OTU_2", "OTU_3"])
    with pytest.raises(rp.InputError, match=r"frame\.T"):
        rp.Compositions(frame)
    assert rp.Compositions(frame, parts=list(frame)).samples == tuple(frame.index)


@pytest.mark.parametrize("convert", [sparse.csr_matrix, sparse.coo_array, np.ndarray.tolist, xr.DataArray])
def test_arrays(convert):
    data = rp.Compositions(convert(COUNTS))
    assert (data.counts.tolist(), data.parts[0], data.samples[0]) == (COUNTS.tolist(), "part1", "0")


def from_polars():
    polars = pytest.importorskip("polars")
    return polars.DataFrame({"sample": list("xyz"), "lake": list("aba"), **FRAME.to_dict("list")})


def test_a_polars_enum_keeps_its_order():
    polars = pytest.importorskip("polars")
    frame = from_polars().cast({"lake": polars.Enum(["b", "a"])})
    assert list(rp.Compositions(frame).metadata["lake"].cat.categories) == ["b", "a"]


def from_anndata():
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"lake": list("aba")}, FRAME.index)
    return anndata.AnnData(sparse.csr_matrix(COUNTS), obs, pd.DataFrame(index=FRAME.columns))


def from_xarray():
    coords = {"taxon": list(FRAME), "sample": list("xyz"), "lake": ("sample", list("aba"))}
    return xr.DataArray(COUNTS.T, coords, ("taxon", "sample"))


def from_dataset():
    return from_xarray().to_dataset(name="counts")


@pytest.mark.parametrize("make", [from_polars, from_anndata, from_xarray, from_dataset])
def test_labelled_tables(make):
    data = rp.Compositions(make())
    assert (data.parts, data.samples) == (tuple(FRAME), ("x", "y", "z"))
    assert (data.counts.tolist(), data.metadata["lake"].tolist()) == (COUNTS.tolist(), list("aba"))


def test_take():
    data = rp.Compositions(FRAME.assign(lake=list("abc")))
    again = data.take([2, 2, 0])
    assert (again.samples, again.totals.tolist()) == (("z", "z", "x"), [20, 20, 40])
    assert data.take(data.metadata["lake"] != "a").metadata["lake"].tolist() == ["b", "c"]
    assert rp.Compositions(COUNTS).take([2]).samples == ("2",)
    for rows in ([3], [False] * 3, [True]):
        with pytest.raises(rp.InputError):
            data.take(rows)


def test_select():
    data = rp.Compositions(FRAME)
    assert data.select(["grass", "moss"]).counts.tolist() == [[9, 1, 30], [0, 4, 56], [5, 0, 15]]
    assert data.select(top=2).parts == ("rest", "grass", "pooled")
    assert data.select(min_prevalence=0.5).parts == ("moss", "grass", "rest", "pooled")
    assert data.select(["rest", "moss", "grass", "fern"]).parts == ("rest", "moss", "grass", "fern")
    twice = data.select(["moss", "grass"]).select(top=1)
    assert twice.to_frame().to_dict("list") == {"grass": [9, 0, 5], "pooled": [31, 60, 15]}
    shares = rp.Compositions(pd.DataFrame(data.proportions, columns=data.parts)).select("moss")
    np.testing.assert_allclose(shares.proportions[0], [0.025, 0.975])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["Mos"]}, "'moss'"),
        ({"names": ["moss", "moss"]}, "'moss'"),
        ({"names": []}, "empty"),
        ({"names": 2}, "top"),
        ({"names": ["moss"], "top": 1}, "--top"),
        ({"top": 4}, "--top"),
        ({"top": 0}, "--top"),
        ({"min_prevalence": 10}, "--min-prevalence"),
        ({}, "min_prevalence"),
    ],
)
def test_bad_selections(options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Compositions(FRAME).select(**options)


def test_check_fittable():
    data = rp.Compositions(FRAME)
    check_fittable(data, 4)
    with pytest.raises(rp.InputError, match=r"4 parts.*at most 3.*--top"):
        check_fittable(data, 3)
    with pytest.raises(rp.InputError, match="'fern'"):
        check_fittable(data.take([0, 2]), 4)


def test_poor_reference_warns_once():
    data = rp.Compositions(FRAME, reference="grass")
    with pytest.warns(rp.RPPIWarning, match="'grass'.*'rest'.*33%"):
        check_fittable(data, 4)
    check_fittable(data, 4)
    check_fittable(data.take([0, 1]), 4)


def test_write_csv_keeps_text_from_running(tmp_path):
    frame = pd.DataFrame({"=1+1": [-1.5, 2], "é": ["@a", " -b"]}, pd.Index(["+x", "y"], name="=n"))
    write_csv(frame, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert rows == [["'=n", "'=1+1", "é"], ["'+x", "-1.5", "'@a"], ["y", "2.0", "' -b"]]
    write_csv(frame.set_index("é", append=True), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text("utf-8-sig").splitlines()[1] == "'+x,'@a,-1.5"
