"""The promises of the package as a whole: its layers, and its public names."""

import ast
import inspect
from functools import cached_property
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_rppi as rp
from pymc_rppi.cli import commands as cli
from pymc_rppi.estimators.robust.tuning import Tuning
from pymc_rppi.estimators.uncertainty.bootstrap import Bootstrap
from pymc_rppi.integration.accuracy import QuadratureCheck
from pymc_rppi.integration.normalizer import LogNormalizer
from tests.support import ROOT

PACKAGE = ROOT / "pymc_rppi"
LAYERS = [
    "_version",
    "errors",
    "limits",
    "threads",
    "parallel",
    "compiled",
    "data",
    "io",
    "formula",
    "density",
    "estimators",
    "integration",
    "bayes",
    "sampling",
    "answers",
    "comparison",
    "reporting",
    "cli",
    "__main__",
]
RESULTS = [
    rp.Estimate,
    rp.Comparison,
    rp.FitComparison,
    Bootstrap,
    LogNormalizer,
    QuadratureCheck,
    Tuning,
]  # returned, never built


def imports():
    """What each module imports, anywhere in its text: modules of the package, and other libraries."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                wanted = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {module if module in paths else node.module for module in wanted}
    del found["pymc_rppi"]
    return found


def layer_of(module):
    return LAYERS.index(module.split(".")[1])


def test_a_layer_imports_only_from_those_before_it():
    for name, modules in imports().items():
        for module in modules:
            if module.startswith("pymc_rppi."):
                assert layer_of(module) <= layer_of(name), f"{name} imports {module}"
            if module.split(".")[0] in ("pymc", "pytensor"):
                assert layer_of(name) >= LAYERS.index("bayes"), f"{name} imports {module}"


def test_no_modules_import_each_other_in_a_cycle():
    graph = imports()
    assert graph.keys() <= set(TopologicalSorter(graph).static_order())


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def interface():
    for name in sorted(rp.__all__):
        value = getattr(rp, name)
        if value in RESULTS:
            yield name
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}({', '.join(base.__name__ for base in value.__bases__)})"
        elif hasattr(value, "dist"):
            yield f"{name}.dist{signature(value.dist)}"
        else:
            yield f"{name}{signature(value)}"
    for owner in [rp.Compositions, *RESULTS]:
        for name in sorted({*vars(owner), *inspect.get_annotations(owner), *getattr(owner, "_fields", ())}):
            member = vars(owner).get(name)
            if not name.startswith("_"):
                is_method = callable(member) and not isinstance(member, cached_property)
                yield f"{owner.__name__}.{name}{signature(member) if is_method else ''}"
    for name, command in cli._parser()._subparsers._group_actions[0].choices.items():
        yield from (f"pymc-rppi {name} {flag}" for flag in sorted(command._option_string_actions))


def test_the_public_interface_is_the_pinned_one():
    """A line of interface.txt goes only with an upgrade step in the release notes."""
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in rp.__all__ if f"`{name}`" not in page]
