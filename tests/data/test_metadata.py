"""Metadata, masks and weights are matched to the samples by name."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_rppi as rp
from pymc_rppi.data import align
from pymc_rppi.data.record import compositions_from_dict, compositions_to_dict

COUNTS = pd.DataFrame({"moss": [1, 4, 0, 7], "fern": [30, 54, 15, 90]}, list("abcd"))
METADATA = pd.DataFrame(
    {
        "dose": pd.Categorical(["low", "high", "None", "low"], ["None", "low", "high"], ordered=True),
        "age": pd.array([40, None, 25, 62], "Int64"),
        "day": pd.to_datetime(["2020-01-02", "2020-02-01", None, "2021-03-04"]),
        "ill": [True, False, False, True],
        "level": pd.Categorical([3, 1, 2, 3], [3, 2, 1]),
    },
    pd.Index(list("dcab"), name="sample"),
)


@pytest.mark.parametrize(
    "given",
    [
        METADATA,
        METADATA.reset_index(),
        METADATA.reset_index(names="tube").iloc[:, ::-1],
        METADATA.reset_index().iloc[::-1],
    ],
)
def test_types_and_orders_are_kept(given):
    data = rp.Compositions(COUNTS, metadata=given)
    saved = compositions_from_dict(json.loads(json.dumps(compositions_to_dict(data))))
    assert saved.describe() == data.describe()
    for copy in (
        data,
        saved,
        data.take(slice(None)).select(top=1),
        rp.Compositions(rp.Compositions(COUNTS), metadata=given),
    ):
        pd.testing.assert_frame_equal(copy.metadata[list(METADATA)], METADATA.sort_index())


def test_a_metadata_column_is_never_a_part():
    frame = COUNTS.assign(pulse=[61, 70, 55, 80])
    data = rp.Compositions(frame, metadata=frame[["pulse"]].iloc[::-1])
    assert (data.parts, data.metadata["pulse"].tolist()) == (("moss", "fern"), [61, 70, 55, 80])
    with pytest.warns(rp.RPPIWarning, match="'pulse'"):
        assert rp.Compositions(frame, metadata=frame[["pulse"]] + 1).metadata["pulse"].iloc[0] == 62


def test_parts_replace_every_guess():
    frame = COUNTS.assign(Total=[3, 1, 4, 1], pulse=[61, 70, 55, 80])
    for given in (frame, frame.reset_index(names="sample")):
        data = rp.Compositions(given, parts=["Total", "moss"])
        assert (data.parts, list(data.metadata), data.samples) == (
            ("Total", "moss"),
            ["fern", "pulse"],
            tuple("abcd"),
        )
    assert list(rp.Compositions(frame.to_numpy(), parts=["part3", "part1"]).metadata) == ["part2", "part4"]
    with pytest.raises(rp.InputError, match="'moss'"):
        rp.Compositions(frame, parts=["mos", "fern"])
    with pytest.raises(rp.InputError, match=r"'lake'.*'Como'"):
        rp.Compositions(frame.assign(lake="Como"), parts=["moss", "lake"])


@pytest.mark.parametrize(
    ("sample", "row"),
    [
        ("X10.a", "10-a"),
        ("gut.1", "gut-1"),
        ("01", "1"),
        ("1.10", 1.1),
        ("GutA", "guta"),
        ("gutA_S1_L001", "gutA"),
        ("7", 7.0),
    ],
)
def test_near_misses_are_shown_and_never_joined(sample, row):
    counts, metadata = COUNTS.set_axis([sample, "b", "c", "d"]), METADATA.set_axis([row, "b", "c", "d"])
    for rows in (4, 1):
        with pytest.raises(rp.InputError, match=f"'{sample}'.*'{row}'"):
            rp.Compositions(counts, metadata=metadata.head(rows))
    with pytest.warns(rp.RPPIWarning, match=f"'{row}'"):
        assert rp.Compositions(counts, metadata=metadata, drop_unmatched=True).samples == ("b", "c", "d")


@pytest.mark.parametrize(
    ("counts", "metadata", "message"),
    [
        (COUNTS, METADATA.iloc[[0, 1, 2, 3, 0]], "'d'"),
        (COUNTS, METADATA.reset_index(drop=True), "4 of 4"),
        (COUNTS, METADATA.reset_index(names="tube").assign(mother=list("abcd")), "'tube' and 'mother'"),
        (
            COUNTS.set_axis(list("1234")),
            pd.DataFrame({"site": list("xxyy"), "rank": [2, 1, 4, 3]}),
            "'sample'",
        ),
        (COUNTS.to_numpy(), METADATA, "no names"),
        (COUNTS.to_numpy(), METADATA.reset_index().head(3), "no names"),
        (
            COUNTS.reset_index(drop=True).assign(lake=list("aabb")),
            METADATA.reset_index().assign(lake=list("abab")),
            "'lake'",
        ),
        (COUNTS, "metadata.tsv", "read_table"),
        (COUNTS, [1, 2, 3, 4], "list"),
    ],
)
def test_joins_that_are_refused(counts, metadata, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Compositions(counts, metadata=metadata)


def test_rows_without_names_are_joined_by_their_numbers():
    metadata = pd.DataFrame({"age": [3, 2, 1, 0]})
    for given in (metadata, metadata.iloc[::-1]):
        assert rp.Compositions(COUNTS.to_numpy(), metadata=given).metadata["age"].tolist() == [3, 2, 1, 0]


def test_labelled_values_are_aligned():
    data, ill = rp.Compositions(COUNTS), METADATA["ill"]
    for mask in (ill, ill.astype("boolean"), ill.to_dict(), xr.DataArray(ill)):
        assert data.take(mask).samples == ("b", "d")
    assert data.take([3, 3, 0]).take(ill).samples == ("d", "d")
    assert align(METADATA[["level"]], data, "groups").tolist() == [[2], [3], [1], [3]]
    assert data.take(ill.to_numpy()).samples == ("a", "d")
    numbered = COUNTS.reset_index(names="sample")
    assert rp.Compositions(numbered).take(numbered["moss"] > 3).samples == ("b", "d")


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (METADATA["ill"].head(3), "'b'"),
        (METADATA["ill"].reset_index(drop=True), "row numbers"),
        (METADATA["age"] > 30, "'c'"),
        (METADATA["ill"].iloc[[0, 1, 2, 3, 0]], "duplicate"),
    ],
)
def test_masks_that_are_refused(mask, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Compositions(COUNTS).take(mask)


def test_leaving_out_samples():
    data = rp.Compositions(COUNTS.mul([1, 1, 0, 1], axis=0), metadata=METADATA, min_total=58)
    assert data.samples == ("b", "d")
    assert "'a', 'c'" in data.describe()
    whole = rp.Compositions(COUNTS, metadata=METADATA.assign(site=["gut", " ", "gut", "None"]))
    assert rp.Compositions(whole, drop_missing=["age", "day"]).samples == ("b", "d")
    assert rp.Compositions(whole, drop_missing="site").samples == ("a", "b", "d")


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (COUNTS, {"min_total": 1000}, "97"),
        (COUNTS, {"min_total": np.nan}, "--min-total"),
        (COUNTS / 7, {"min_total": 5}, "--min-total"),
        (COUNTS.assign(moss=[-40, 1, 2, 3]), {"min_total": 5}, "negative"),
        (COUNTS, {"drop_missing": ["Age"], "metadata": METADATA}, "'age'"),
        (COUNTS, {"drop_missing": True}, "drop_missing"),
    ],
)
def test_bad_requests_to_leave_out_samples(frame, options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.Compositions(frame, **options)
