import csv
import json
import re
import shutil
import subprocess
import sys
import xml.etree.ElementTree as ET
from base64 import b64decode
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_rppi as rp
from pymc_rppi.comparison import fitting
from pymc_rppi.reporting.atomic_write import Stage
from pymc_rppi.reporting.file_names import file_names
from tests.results import SAVED
from tests.support import AWKWARD_PARTS


def test_a_saved_result_comes_back_whole(result, saved, monkeypatch):
    monkeypatch.delattr(fitting, "tune_c")
    loaded = rp.load(str(saved))
    assert sorted(path.name for path in saved.iterdir()) == sorted(file_names(saved, False))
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


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_opens_whole_and_can_be_reported_and_saved_again(version, tmp_path):
    folder = SAVED / f"saved_v{version}"
    loaded = rp.load(folder)
    assert json.loads((folder / "result.json").read_text())["format_version"] == version
    for path in folder.glob("*.nc"):
        with xr.open_datatree(path, engine="h5netcdf") as stored:
            for group, node in stored.children.items():
                for name, values in node.data_vars.items():
                    assert loaded.posteriors[path.stem][group][name].transpose(*values.dims).equals(values)
    assert np.array_equal(loaded.data.counts, loaded.posteriors["latent"]["observed_data"]["counts"])
    for name, columns in {"summary": "_estimate|_mean", "predictive": "^elpd$", "samples": "weight"}.items():
        written = pd.read_csv(folder / f"{name}.csv", index_col=0).filter(regex=columns)
        found = getattr(loaded, name)().loc[written.index, written.columns]
        np.testing.assert_allclose(found, written, rtol=1e-6, atol=1e-9)
    again = rp.load(loaded.save(tmp_path))
    assert again.summary().equals(loaded.summary())
    assert (again.findings(), again.formula, again.missing) == (loaded.findings(), loaded.formula, {})
    if version > 1:
        folds = rp.effects(loaded.data, formula=loaded.estimates["alr_sme"].design)
        np.testing.assert_allclose(again.effects("robust_latent")[folds.columns], folds)


def test_the_metadata_and_the_design_are_kept(version_1, version_2):
    assert version_1.data.metadata["origin"].value_counts()["outlier"] == 2
    design, age = version_2.estimates["alr_sme"].design, version_2.data.metadata["age"]
    assert (version_2.formula, design.baselines) == ("~ group + age", {"group": "placebo"})
    assert design.centre[1] == pytest.approx(age.mean())


def test_names_stay_text_in_the_report_and_the_tables(result, saved):
    page = (saved / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>" not in page
    assert "<script" not in page
    assert [source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:"] * 9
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
    folder = shutil.copytree(SAVED / "saved_v2", tmp_path / "copy")
    (folder / "mine.txt").write_text("keep")
    (folder / "summary.csv").write_text("old")
    with pytest.raises(rp.InputError, match="already holds"):
        version_1.save(folder)
    with pytest.raises(rp.InputError, match="is a file"):
        version_1.save(folder / "mine.txt" / "inside")
    assert (folder / "summary.csv").read_text() == "old"
    version_1.save(folder, overwrite=True)
    assert (folder / "summary.csv").read_text().startswith("parameter,")
    of_version_1 = {path.name for path in (SAVED / "saved_v1").iterdir()} | {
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
            if destination == folder / "b":
                raise error
            return move(source, destination)

        with (
            monkeypatch.context() as patch,
            Stage(folder, ["a", "b"], True) as claim,
            claim.writing() as stage,
        ):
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
    folder = shutil.copytree(SAVED / "saved_v2", tmp_path / "copy")
    shutil.copy(SAVED / "saved_v1" / "latent.nc", folder)
    with pytest.raises(rp.InputError, match="does not belong"):
        rp.load(folder)
    (folder / "latent.nc").write_bytes(b"broken")
    with pytest.raises(rp.InputError, match="damaged"):
        rp.load(folder)
    (folder / "result.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(rp.InputError, match="format version 99"):
        rp.load(folder)


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("pair", [("latent", "robust_latent"), ("alr_sme", "robust_alr_sme")])
def test_swapped_posteriors_are_refused(version, pair, tmp_path):
    folder = shutil.copytree(SAVED / f"saved_v{version}", tmp_path / "copy")
    for source, target in (pair, pair[::-1]):
        shutil.copy(SAVED / f"saved_v{version}" / f"{source}.nc", folder / f"{target}.nc")
    with pytest.raises(rp.InputError, match="does not belong"):
        rp.load(folder)


def test_a_posterior_from_another_run_on_the_same_data_is_refused(tmp_path):
    folder = shutil.copytree(SAVED / "saved_v4", tmp_path / "copy")
    other = rp.load(folder).posteriors["latent"]
    other["posterior"]["beta"].values[0, 0] += 0.01
    other.to_netcdf(folder / "latent.nc", engine="h5netcdf")
    with pytest.raises(rp.InputError, match="set of draws"):
        rp.load(folder)


def run_python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)


def test_a_disk_that_fills_is_an_error_and_leaves_the_earlier_result(tmp_path):
    pytest.importorskip("resource")
    folder = shutil.copytree(SAVED / "saved_v2", tmp_path / "copy")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    code = """
import resource, sys, pymc_rppi as rp
result = rp.load(sys.argv[1])
result.findings()
resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))
try:
    result.save(sys.argv[2], overwrite=True)
except rp.InputError as error:
    print(error)
"""
    run = run_python(code, SAVED / "saved_v4", folder)
    assert (run.returncode, "Nothing was saved" in run.stdout) == (0, True)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_two_runs_cannot_claim_one_folder(tmp_path):
    with Stage(tmp_path / "out", ["a"], False) as first:
        with pytest.raises(rp.InputError, match="Another run"), Stage(tmp_path / "out", ["a"], True):
            pass
        with first.writing() as folder:
            (folder / "a").write_text("first")
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["first"]


@pytest.mark.parametrize("moves", [0, 2, 4])
def test_a_run_that_is_killed_while_it_moves_files_is_undone_by_the_next(moves, tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("old")
    code = """
import itertools, os, sys
from pathlib import Path
from pymc_rppi.reporting.atomic_write import Stage
replace, count = Path.replace, itertools.count()
Path.replace = lambda *paths: os._exit(9) if next(count) == int(sys.argv[2]) else replace(*paths)
with Stage(Path(sys.argv[1]), ["a", "b"], True) as stage, stage.writing() as folder:
    for name in "ab":
        (folder / name).write_text("new")
"""
    assert run_python(code, tmp_path, moves).returncode == 9
    with Stage(tmp_path, ["c"], False):
        pass
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}
