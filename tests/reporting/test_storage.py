import csv
import json
import re
import shutil
import xml.etree.ElementTree as ET
from base64 import b64decode
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.reporting import fitting, storage
from pymc_rppi.reporting.atomic_write import writing
from tests.reporting.conftest import HERE
from tests.support import AWKWARD_PARTS


def test_a_saved_result_comes_back_whole(result, saved, monkeypatch):
    monkeypatch.delattr(fitting, "tune_c")
    loaded = rp.load(str(saved))
    assert sorted(path.name for path in saved.iterdir()) == sorted(storage.file_names(saved, False))
    for table in ("summary", "diagnostics", "predictive", "samples"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(result, table)())
    pd.testing.assert_frame_equal(loaded.data.metadata, result.data.metadata)
    assert list(loaded.data.metadata["site"].cat.categories) == ["south", "north"]
    assert np.array_equal(*(each.plot_path().axes[0].lines[0].get_xydata() for each in (loaded, result)))
    assert (loaded.notes, loaded.findings(), loaded.data.describe()) == (
        result.notes,
        result.findings(),
        result.data.describe(),
    )
    for method, tree in result.posteriors.items():
        assert loaded.posteriors[method].identical(tree)
    for method, fit in result.estimates.items():
        pd.testing.assert_frame_equal(loaded.estimates[method].roots, fit.roots)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_opens_and_can_be_reported_and_saved_again(version, tmp_path):
    folder = HERE / f"saved_v{version}"
    loaded = rp.load(folder)
    assert json.loads((folder / "result.json").read_text())["format_version"] == version
    for path in folder.glob("*.csv"):
        table = getattr(loaded, path.stem)()
        written = pd.read_csv(path, index_col=list(range(table.index.nlevels))).filter(regex="^(?!score: )")
        assert list(table.index) == list(written.index)
        pd.testing.assert_frame_equal(
            table[written.columns].set_axis(written.index), written, check_dtype=False, rtol=1e-3, atol=1e-4
        )
    again = rp.load(loaded.save(tmp_path))
    assert again.summary().equals(loaded.summary())
    assert (again.findings(), again.formula, again.missing) == (loaded.findings(), loaded.formula, {})
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*)</h2>", page)[:2] == [
        "The answer",
        ["Prediction", "Effects of the covariates"][version > 1],
    ]
    assert page.count("<img") == [7, 8][version > 1]


def test_the_metadata_and_the_design_are_kept(version_1, version_2):
    assert version_1.data.metadata["origin"].value_counts()["outlier"] == 2
    design, age = version_2.estimates["alr_sme"].design, version_2.data.metadata["age"]
    assert (version_2.formula, design.baselines) == ("~ group + age", {"group": "placebo"})
    assert (design.centre[1], design.scale[1]) == pytest.approx((age.mean(), age.std(ddof=0)))


def test_names_stay_text_in_the_report_and_the_tables(result, saved):
    page = (saved / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>" not in page
    assert "<script" not in page
    assert [source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:"] * 8
    assert "@SUM(A1)" in page.split("Samples that stand out")[1].split("</table>")[0]
    for name, svg in re.findall(r'alt="The (\w+) plot" src="[^,]*,([^"]*)"', page):
        texts = " ".join(ET.fromstring(b64decode(svg)).itertext())
        of_samples = result.data.samples[1:3] if name in ("weights", "outliers") else None
        assert name == "scores" or all(text in texts for text in of_samples or AWKWARD_PARTS[1:3])
    for path in saved.glob("*.csv"):
        with path.open(encoding="utf-8-sig", newline="") as file:
            assert not [cell for row in csv.reader(file) for cell in row if cell.startswith(("=", "@"))]


def test_nothing_is_replaced_unasked_and_nothing_is_left_over(
    version_1, quick_figures, quick_posteriors, tmp_path
):
    folder = shutil.copytree(HERE / "saved_v2", tmp_path / "copy")
    (folder / "mine.txt").write_text("keep")
    (folder / "summary.csv").write_text("old")
    with pytest.raises(rp.InputError, match="already holds"):
        version_1.save(folder)
    with pytest.raises(rp.InputError, match="is a file"):
        version_1.save(folder / "mine.txt" / "inside")
    assert (folder / "summary.csv").read_text() == "old"
    version_1.save(folder, overwrite=True)
    assert (folder / "summary.csv").read_text().startswith("parameter,")
    of_version_1 = {path.name for path in (HERE / "saved_v1").iterdir()} | {
        "forest.png",
        "report.html",
        "interactions.csv",
    }
    assert {path.name for path in folder.iterdir()} == of_version_1 | {"mine.txt"}
    (folder / "effects.csv").write_text("mine too")
    version_1.save(folder, overwrite=True)
    assert (folder / "effects.csv").read_text() == "mine too"


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("moving", [False, True])
def test_a_failed_write_changes_nothing(tmp_path, monkeypatch, exists, moving):
    folder = tmp_path / "out"
    if exists:
        folder.mkdir()
        (folder / "a").write_text("old")

    def write(error):
        def fail(source, destination, move=Path.replace):
            if destination in (folder, folder / "b"):
                raise error
            return move(source, destination)

        with monkeypatch.context() as patch, writing(folder, ["a", "b"], overwrite=True) as stage:
            (stage / "a").write_text("new"), (stage / "b").write_text("new")
            if not moving:
                raise error
            for name in ("replace", "rename"):
                patch.setattr(Path, name, fail)

    with pytest.raises(KeyboardInterrupt):
        write(KeyboardInterrupt)
    with pytest.raises(rp.InputError, match="Nothing was saved"):
        write(OSError("disk full"))
    assert {path.name: path.is_dir() or path.read_text() for path in tmp_path.rglob("*")} == (
        {"out": True, "a": "old"} if exists else {}
    )


def test_what_cannot_be_loaded_says_why(tmp_path):
    with pytest.raises(rp.InputError, match="not a saved comparison"):
        rp.load(tmp_path)
    folder = shutil.copytree(HERE / "saved_v2", tmp_path / "copy")
    shutil.copy(HERE / "saved_v1" / "latent.nc", folder)
    with pytest.raises(rp.InputError, match="belongs to other data"):
        rp.load(folder)
    (folder / "latent.nc").write_bytes(b"broken")
    with pytest.raises(rp.InputError, match="damaged"):
        rp.load(folder)
    (folder / "result.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(rp.InputError, match="format version 99"):
        rp.load(folder)
