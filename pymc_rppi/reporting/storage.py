"""The folder of a saved comparison. Its formats are described in docs/how-to/comparison.md."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rppi.errors import InputError, quietly
from pymc_rppi.io import write_csv
from pymc_rppi.reporting import tables
from pymc_rppi.reporting.atomic_write import writing
from pymc_rppi.reporting.manifest import FORMAT_VERSION, from_manifest, plain, to_manifest
from pymc_rppi.reporting.methods import METHODS
from pymc_rppi.reporting.results import Results
from pymc_rppi.sampling.covariates import order_variables

REPORT, _MANIFEST = "report.html", "result.json"
_OF_EFFECTS = ["effects.csv", "effects.png"]


def file_names(folder: Path, has_effects: bool) -> list[str]:
    """What saving writes or replaces. Only a result with a formula, new or old, takes the effects' names."""
    with suppress(Exception):
        has_effects = has_effects or bool(_read_manifest(folder).get("design"))
    names = [f"{method}.nc" for method in METHODS] + [f"{name}.csv" for name in tables.TABLES]
    names = [name for name in (*names, "forest.png") if name not in _OF_EFFECTS]
    return [*names, *_OF_EFFECTS * has_effects, REPORT, _MANIFEST]


def write(
    results: Results, folder: Path, overwrite: bool, sensitivity_threshold: float, *, rescue: bool = False
) -> list[str]:
    """Write what there is, and return the files' names.

    A file that cannot be made is left out, and logged. If the disk refuses one, nothing is written, unless
    this is a `rescue`.
    """
    with writing(folder, file_names(folder, results.design is not None), overwrite) as stage:

        def add(name: str, make: Callable[[Path], object]) -> bool:
            return results.log.attempt_file(stage / name, make, rescue)

        posteriors = [
            m for m, tree in results.posteriors.items() if add(f"{m}.nc", partial(_write_tree, tree))
        ]
        found = tables.available(results)
        for name, table in found.items():
            add(f"{name}.csv", partial(_write_table, table, results.scores if name == "samples" else None))
        for name in ["forest"] + ["effects"] * ("effects" in found):
            add(f"{name}.png", partial(_write_figure, results, name))
        add(REPORT, partial(_write_report, results, found, sensitivity_threshold))
        add(_MANIFEST, partial(_write_manifest, results, posteriors))
        return sorted(path.name for path in stage.iterdir())


def read(folder: Path) -> Results:
    if not (folder / _MANIFEST).is_file():
        raise InputError(
            f"'{folder}' is not a saved comparison: it has no {_MANIFEST}. Give the folder that save wrote."
        )
    try:
        manifest = _read_manifest(folder)
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"'{folder}' has format version {manifest['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pymc-rppi."
            )
        with quietly():  # the data were checked when they were read, and keep their notes
            results, methods = from_manifest(manifest)
        for method in (name for name in METHODS if name in methods):
            with xr.open_datatree(folder / f"{method}.nc", engine="h5netcdf") as tree:
                results.posteriors[method] = order_variables(tree.load())
            if not np.array_equal(tree["observed_data"]["counts"], manifest["data"]["counts"]):
                raise InputError(f"{method}.nc in '{folder}' belongs to other data than {_MANIFEST} does.")
        return results
    except InputError:
        raise
    except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"The saved comparison in '{folder}' is damaged or incomplete: {error!r}."
        ) from error


def _read_manifest(folder: Path) -> dict:
    return json.loads((folder / _MANIFEST).read_text(encoding="utf-8-sig"))


def _write_manifest(results: Results, posteriors: list[str], path: Path) -> None:
    path.write_text(json.dumps(to_manifest(results, posteriors), default=plain), encoding="utf-8")


def _write_tree(tree: xr.DataTree, path: Path) -> None:
    """Counts pack well. Draws do not, and are slow to try."""
    packed = {
        node.path: {
            name: {"zlib": True, "complevel": 1, "shuffle": True}
            for name, values in node.data_vars.items()
            if values.dtype.kind == "i" and values.size > 10_000
        }
        for node in tree.subtree
    }
    tree.to_netcdf(path, engine="h5netcdf", encoding=packed)


def _write_table(table: pd.DataFrame, scores: pd.DataFrame | None, path: Path) -> None:
    if scores is not None:
        table = pd.concat([table, scores.add_prefix("score: ")], axis=1)
    write_csv(table.reset_index(), path, index=False)


def _write_figure(results: Results, name: str, path: Path) -> None:
    from pymc_rppi.reporting import plots  # Matplotlib is slow to import

    path.write_bytes(plots.rendered(plots.standalone(name, results), "png"))


def _write_report(results: Results, found: dict[str, pd.DataFrame], threshold: float, path: Path) -> None:
    from pymc_rppi.reporting.report import report

    path.write_text(report(results, found, threshold), encoding="utf-8")
