"""Each sample gets its own covariates or there is an error, wherever its name is and whatever it is."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp

INPUTS = Path(__file__).with_name("inputs")
PARTS = ["Alba", "Brio", "Rest"]
IDS = {
    "text": lambda n, rng: [f"m{i}" for i in range(n)],
    "from 0": lambda n, rng: range(n),
    "from 1": lambda n, rng: range(1, n + 1),
    "with gaps": lambda n, rng: np.sort(rng.choice(n + 6, n, replace=False)),
}
HEADINGS = ["sample", "mouse", "plot", "subject_id", "Tier"]
PLACES = ["index", "first column", "last column", "column beside row numbers", "column, rows renumbered"]


def study(ids, heading, rng):
    """Counts that each tell their sample apart, and metadata for these samples and perhaps two more."""
    n, extra = int(rng.integers(8, 15)), int(rng.choice([0, 2]))
    index = pd.Index(IDS[ids](n + extra, rng), name=heading)
    secret = rng.permutation(n + extra)
    counts = pd.DataFrame(rng.integers(200, 900, (n + extra, 3)), index, PARTS).assign(Rest=5000 + secret)
    truth = pd.DataFrame({"group": rng.choice(["ctl", "stim"], n + extra), "rank": secret}, index)
    return counts.iloc[:n], truth


def arranged(frame, place, rng):
    """The frame in some order with its names at this place, and whether to write its index to a file."""
    order = rng.permutation(len(frame)) if rng.random() < 0.7 else slice(None)
    if place == "index":
        return frame.iloc[order], True
    if place == "index without a heading":
        return frame.iloc[order].rename_axis(None), True
    flat = frame.reset_index().iloc[order]
    if place == "last column":
        flat = flat[[*frame.columns, frame.index.name]]
    if place == "column, rows renumbered":
        flat = flat.set_axis(np.arange(len(flat)) + rng.integers(2))
    return flat, "row" in place


def outcome(read):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RPPIWarning)
        try:
            data = read()
        except rp.InputError:
            return "refused"
    counts = data.to_frame()
    right = list(counts) == PARTS and (counts["Rest"] - 5000).tolist() == data.metadata["rank"].tolist()
    return "right" if right else "wrong"


def outcomes(write, ids, seed, headings, places=PLACES):
    rng = np.random.default_rng([seed, list(IDS).index(ids)])
    own, other = headings(rng)
    counts, truth = study(ids, own, rng)
    places = rng.choice(places, 2)
    (table, with_index), (metadata, with_names) = (
        arranged(frame, place, rng)
        for frame, place in zip((counts, truth.rename_axis(other)), places, strict=True)
    )
    path, meta = (
        write(table.to_csv(index=with_index), "a.csv"),
        write(metadata.to_csv(index=with_names), "b.csv"),
    )
    readings = {
        "files": lambda: rp.read_table(path, metadata=meta),
        "file and frame": lambda: rp.read_table(path, metadata=metadata),
        "frames": lambda: rp.Compositions(table, metadata=metadata),
        "read_csv": lambda: rp.Compositions(pd.read_csv(path), metadata=pd.read_csv(meta)),
    }
    return {(own, other, *places, way): outcome(read) for way, read in readings.items()}


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("ids", IDS)
def test_a_key_with_one_heading_always_joins(write, ids, seed):
    found = outcomes(write, ids, seed, lambda rng: [str(rng.choice(HEADINGS))] * 2)
    for (heading, _, place, _, _), result in found.items():
        like_a_part = (heading, place) == ("Tier", "last column") and ids != "text"
        assert result == "right" or (like_a_part and result == "refused"), found


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("ids", IDS)
def test_a_key_with_two_headings_joins_or_is_refused(write, ids, seed):
    found = outcomes(
        write,
        ids,
        seed,
        lambda rng: (str(rng.choice(HEADINGS[:-1])), str(rng.choice(HEADINGS))),
        [*PLACES, "index without a heading"],
    )
    assert not [case for case, result in found.items() if result == "wrong"]


@pytest.mark.parametrize(
    ("name", "key", "effect"), [("mouse_ids", "mouse", 1.65), ("zero_ids", "sample", 1.70)]
)
def test_numbered_samples_get_their_own_group(name, key, effect):
    counts, meta = INPUTS / f"{name}_counts.csv", INPUTS / f"{name}_meta.csv"
    groups = pd.read_csv(meta, index_col=key)["group"]
    for data in (
        rp.read_table(counts, metadata=meta),
        rp.Compositions(pd.read_csv(counts, index_col=key), metadata=pd.read_csv(meta)),
        rp.Compositions(pd.read_csv(counts), metadata=pd.read_csv(meta)),
    ):
        assert data.metadata["group"].tolist() == groups[list(map(int, data.samples))].tolist()
        assert rp.robust_alr_sme(data, formula="~ group").coef[0, 0] == pytest.approx(effect, abs=0.01)
    assert rp.read_table(counts).samples == rp.Compositions(pd.read_csv(counts)).samples == data.samples


def mice():
    return pd.read_csv(INPUTS / "mouse_ids_counts.csv"), pd.read_csv(INPUTS / "mouse_ids_meta.csv")


def test_row_numbers_are_never_taken_for_numbered_samples():
    counts, meta = mice()
    with pytest.raises(rp.InputError, match="22 of 22"):
        rp.Compositions(counts.set_index("mouse"), metadata=meta[["group"]])
    with pytest.raises(rp.InputError, match="row numbers"):
        rp.Compositions(counts.set_index("mouse")).take(meta["group"] == "ctl")
    with pytest.raises(rp.InputError, match="'mouse'"):
        rp.Compositions(counts.set_index("mouse").rename_axis(None), metadata=meta)
    with pytest.raises(rp.InputError, match="'mouse'"):
        rp.Compositions(counts.to_numpy()[:, 1:], metadata=meta.head(22).assign(mouse=range(21, -1, -1)))


def test_rows_of_one_frame_still_go_together_after_filtering():
    counts, meta = mice()
    whole = counts.merge(meta)
    kept = whole[whole["Alba"] > 150].iloc[::-1]
    for table in (kept.iloc[:, :-1], kept.iloc[:, 1:-1]):
        for given in (kept[["group"]], whole[["group"]], kept[["mouse", "group"]]):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*'mouse'")
                data = rp.Compositions(table, metadata=given)
            assert data.metadata["group"].tolist() == kept["group"].tolist()
            assert data.take(whole["Alba"] > 300).counts[:, 0].tolist() == [
                x for x in kept["Alba"] if x > 300
            ]


def test_whole_numbers_name_the_samples_of_a_frame_of_shares():
    counts, meta = mice()
    shares = counts.set_index("mouse").pipe(lambda x: x.div(x.sum(axis=1), axis=0))
    data = rp.Compositions(shares.reset_index(), metadata=meta.iloc[::-1])
    assert (data.samples[:2], data.metadata["group"].tolist()[:2]) == (("1", "2"), ["ctl", "stim"])


def test_unnamed_samples_with_a_covariate_named_like_a_part():
    counts = mice()[0].drop(columns="mouse")
    metadata = pd.DataFrame({"Brio": np.linspace(0, 1, len(counts))})
    with pytest.warns(rp.RPPIWarning, match="'Brio'"):
        assert rp.Compositions(counts, metadata=metadata).metadata["Brio"].iloc[-1] == 1
    assert rp.Compositions(counts, metadata=metadata, parts=list(counts)).parts == tuple(counts)


def test_the_metadata_orients_a_table(write):
    counts, meta = INPUTS / "turned_counts.txt", INPUTS / "turned_meta.txt"
    frame, groups = pd.read_table(counts, index_col=0), pd.read_table(meta, index_col=0)
    plain = write(counts.read_text().replace("#NAME", "ref"))
    for data in (
        rp.read_table(counts),
        *(rp.read_table(x, metadata=y) for x in (counts, plain) for y in (meta, groups)),
    ):
        assert (data.samples, data.counts.tolist()) == (tuple(frame), frame.T.to_numpy().tolist())
    assert data.metadata["group"].to_dict() == groups["group"].to_dict()
    upright = write(frame.T.rename_axis("#NAME").to_csv(sep="\t"))
    assert rp.read_table(upright, metadata=meta).samples == tuple(frame)
    with pytest.raises(rp.InputError, match=r"frame\.T"):
        rp.Compositions(frame, metadata=groups)


def test_row_names_that_are_numbers_join_unless_a_column_rivals_them(write):
    counts, meta = (frame.set_index("mouse").rename_axis(None) for frame in mice())
    shuffled = meta.sample(frac=1, random_state=0)
    for table in (counts, counts.T.rename_axis("taxon")):
        path = write(table.to_csv())
        data = rp.read_table(path, metadata=write(shuffled.to_csv(), "meta.csv"))
        assert data.metadata["group"].tolist() == meta["group"].loc[counts.index].tolist()
        with pytest.raises(rp.InputError, match="'subject_id'"):
            rp.read_table(path, metadata=write(shuffled.assign(subject_id=meta.index).to_csv(), "meta.csv"))
