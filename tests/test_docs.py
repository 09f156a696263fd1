"""Run the code of the README, the manual, the docstrings and the notebooks, and build the manual."""

import doctest
import importlib
import json
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import nbformat
import pymc as pm
import pytest

import pymc_rppi as rp
from pymc_rppi.sampling import check, own_model
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.state import Pilot
from tests.support import ROOT, fewer_nodes

PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
NOTEBOOKS = {path.name: nbformat.read(path, 4) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
REAL_STUDY = "real-study.ipynb"
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("pymc_rppi/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
SHORT = {"draws": 50, "tune": 50, "chains": 2, "cores": 1}
# For hand-written models, whose graphs are not compiled here.
SHORTEST = SHORT | {"draws": 15, "tune": 10, "max_treedepth": 2, "early_max_treedepth": 2}

# Chains this short fail their own checks, of mixing and of the quadrature. Any other warning is an error.
allow_poor_chains = pytest.mark.filterwarnings(
    "ignore:Do not rely on|In sampling|The quadrature:pymc_rppi.RPPIWarning"
)


@pytest.fixture
def short_chains(monkeypatch):
    from_arguments, sample = Settings.from_arguments, pm.sample
    uncompiled = {"nuts_sampler": "pymc", "compute_convergence_checks": False}
    monkeypatch.setattr(
        Settings, "from_arguments", lambda bar, given, **more: from_arguments(False, given | SHORT, **more)
    )
    monkeypatch.setattr(own_model, "SCHEDULE", (Pilot(15, 2, (1,)),))
    monkeypatch.setattr(check, "_MOST_BATCHES", 2)

    def shortest(count=SHORTEST["draws"], **given):
        return sample(**given | SHORTEST | uncompiled | {"draws": min(count, SHORT["draws"])})

    monkeypatch.setattr(pm, "sample", shortest)


@pytest.fixture
def run(tmp_path, monkeypatch, interpreted, short_chains):
    """A function that runs blocks of code in turn, in an empty folder and with short chains."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def run_blocks(name, blocks):
        names = {}
        with fewer_nodes():
            for block in blocks:
                exec(compile(block, name, "exec"), names)
        assert names["rp"] is rp

    yield run_blocks
    plt.close("all")


def code_cells(name):
    return [cell for cell in NOTEBOOKS[name].cells if cell.cell_type == "code"]


def printed(name):
    """A notebook's committed outputs as text, without the pictures."""
    outputs = [output for cell in code_cells(name) for output in cell.outputs]
    return json.dumps([output | {"data": output.get("data", {}) | {"image/png": ""}} for output in outputs])


@allow_poor_chains
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_page(name, run):
    run(name, re.findall(r"^```python\n(.*?)^```", PAGES[name], re.DOTALL | re.MULTILINE))


@allow_poor_chains
@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook(name, run, request, monkeypatch):
    if name == REAL_STUDY:
        monkeypatch.setenv("RPPI_DATA", str(request.getfixturevalue("real_data")))
    run(name, [cell.source for cell in code_cells(name)])


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_committed_with_the_clean_outputs_of_one_run(name):
    cells = code_cells(name)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    assert not re.findall(r"\w*Warning: |traceback|/(?:home|tmp|Users|work)/|site-packages", printed(name))


def test_the_real_study_names_no_sample_or_patient(real_data):
    table = rp.read_table(real_data / "kostic_taxatable.txt", metadata=real_data / "kostic_mapping.txt")
    text = printed(REAL_STUDY)
    assert not [name for name in (*table.samples, *table.metadata["HOST_SUBJECT_ID"]) if name in text]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[allow_poor_chains] * (name == own_model.__name__)) for name in MODULES]
)
def test_docstrings(name, tmp_path, monkeypatch, interpreted, request):
    if name == own_model.__name__:
        request.getfixturevalue("short_chains")
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert outcome.attempted
    assert not outcome.failed


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", str(ROOT / "docs"), str(tmp_path / "html")]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr


def test_the_citation_and_the_release_notes_have_this_version():
    assert f"\nversion: {rp.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {rp.__version__}\n" in PAGES["release-notes.md"]
