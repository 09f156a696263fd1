"""The benchmarks are too long to run here, but each must still find the names that it imports."""

import importlib

from tests.support import ROOT


def test_every_benchmark_imports():
    names = [path.stem for path in (ROOT / "tests" / "benchmarks").glob("*.py")]
    assert "folds" in names
    assert all(importlib.import_module(f"tests.benchmarks.{name}").__doc__ for name in names)
