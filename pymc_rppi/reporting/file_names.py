"""The files of a saved comparison. Importing this loads no sampler, so a folder can be checked at once."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymc_rppi.comparison.methods import METHODS

REPORT, MANIFEST = "report.html", "result.json"
_TABLES = ("summary", "diagnostics", "predictive", "samples", "interactions")


def file_names(folder: Path, has_effects: bool) -> list[str]:
    """What saving writes or replaces. Only a result with a formula, new or old, takes the effects' names."""
    with suppress(Exception):
        has_effects = has_effects or bool(read_manifest(folder).get("design"))
    names = [f"{method}.nc" for method in METHODS] + [f"{name}.csv" for name in _TABLES]
    return [*names, "forest.png", *["effects.csv", "effects.png"] * has_effects, REPORT, MANIFEST]


def read_manifest(folder: Path) -> dict[str, Any]:
    return json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))
