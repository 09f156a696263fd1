"""The cache of the kernels, in a copy of the package that can be changed."""

import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

INNER = "from pymc_rppi.compiled import compiled\n@compiled\ndef inner(x): return x + {}\n"
OUTER = """
from pymc_rppi.compiled import compiled
from pymc_rppi.inner import inner
@compiled
def outer(x): return inner(x)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A function that installs a version of a kernel, and gives its caller's value and hits in the cache."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (package := tmp_path / "pymc_rppi").mkdir()
    shutil.copy(ROOT / "pymc_rppi" / "compiled.py", package)
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(OUTER)

    def with_version(version, first=""):
        (package / "inner.py").write_text(INNER.format(version))
        code = f"{first}\nfrom pymc_rppi.outer import outer; print(outer(0), len(outer.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).split()

    return with_version


def test_an_upgrade_of_a_kernel_reaches_its_callers(run):
    assert [run(version) for version in (1, 1, 20)] == [["1", "0"], ["1", "1"], ["20", "0"]]


def test_a_full_disk_costs_only_the_cache(run):
    pytest.importorskip("resource")
    assert run(1, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))") == ["1", "0"]
    assert run(1) == ["1", "0"]


TRIAL = """
import pymc_rppi as rp
tree = rp.sample_latent(rp.example_data().select(top=2), draws=20, chains=1, random_seed=1, progressbar=False)
print(tree["posterior"]["beta"].values.tobytes().hex(), tree.attrs["history"].count("pilot"))
"""


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_the_run_that_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cold, warm = (subprocess.check_output([sys.executable, "-W", "ignore", "-c", TRIAL]) for _ in range(2))
    assert list(tmp_path.rglob("*.nbc"))
    assert cold == warm


@pytest.mark.slow
def test_a_trial_run_has_one_pilot():
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", TRIAL], text=True).split()[1] == "1"
