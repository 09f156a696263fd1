"""The folder of a saved comparison. Its formats are described in docs/how-to/comparison.md."""

import hashlib
import io
import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rppi.comparison import tables
from pymc_rppi.comparison.results import Results
from pymc_rppi.errors import InputError, quietly
from pymc_rppi.io import write_csv
from pymc_rppi.reporting.atomic_write import Stage, recover
from pymc_rppi.reporting.file_names import MANIFEST, REPORT, read_manifest
from pymc_rppi.reporting.manifest import FORMAT_VERSION, as_json_value, from_manifest, to_manifest
from pymc_rppi.reporting.migrations import migrated_manifest, migrated_tree
from pymc_rppi.sampling.datatrees import design_of


def write(
    results: Results,
    stage: Stage,
    sensitivity_threshold: float | None,
    rescue: bool = False,
    encoded: dict[str, bytes] | None = None,
) -> list[str]:
    """Write what there is, and return the files' names. With no threshold, only what `read` needs.

    A file that cannot be made is left out, and logged. If the disk refuses one, nothing is written, unless
    this is a `rescue`. `encoded` keeps the posteriors' bytes for a caller that writes them several times.
    """
    with stage.writing() as folder:

        def add(name: str, make: Callable[[Path], object]) -> bool:
            return results.log.attempt_file(folder / name, make, rescue and name != MANIFEST)

        def add_manifest() -> None:
            add(
                MANIFEST,
                lambda path: path.write_text(
                    json.dumps(to_manifest(results, kept), default=as_json_value), "utf-8"
                ),
            )

        # The manifest claims its room first, and the most costly posteriors next.
        kept = {method: _digest(tree) for method, tree in results.posteriors.items()}
        add_manifest()
        for method, tree in reversed(results.posteriors.items()):
            if not add(f"{method}.nc", partial(_write_tree, tree, {} if encoded is None else encoded)):
                del kept[method]
        if sensitivity_threshold is not None:
            found = tables.available(results)
            for name, table in found.items():
                add(
                    f"{name}.csv", partial(_write_table, table, results.scores if name == "samples" else None)
                )
            for name in ["forest"] * bool(results.fits) + ["effects"] * ("effects" in found):
                add(f"{name}.png", partial(_write_figure, results, name))
            add(REPORT, partial(_write_report, results, found, sensitivity_threshold))
        add_manifest()
        return sorted(path.name for path in folder.iterdir())


def read(folder: Path) -> Results:
    if not (folder / MANIFEST).is_file():
        with suppress(OSError):
            recover(folder)
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"'{folder}' is not a saved comparison: it has no {MANIFEST}. Give the folder that save wrote."
        )
    try:
        manifest = read_manifest(folder)
        if (version := manifest["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"'{folder}' has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade pymc-rppi."
            )
        with quietly():  # the data were checked when they were read, and keep their notes
            results = from_manifest(manifest := migrated_manifest(manifest))
        for method, digest in manifest["posteriors"].items():
            with xr.open_datatree(folder / f"{method}.nc", engine="h5netcdf") as tree:
                results.posteriors[method] = migrated_tree(tree.load()) if version < 4 else tree.load()
            if differing := _difference(results, method, digest):
                raise InputError(
                    f"{method}.nc in '{folder}' does not belong with {MANIFEST}: its {differing} is not the "
                    "same. It was swapped, or comes from another result."
                )
        return results
    except InputError:
        raise
    except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"The saved comparison in '{folder}' is damaged or incomplete: {error!r}."
        ) from error


def _digest(tree: xr.DataTree) -> str:
    return hashlib.sha256(tree["posterior"].dataset["beta"].values.astype("<f8").tobytes()).hexdigest()


def _difference(results: Results, method: str, digest: str | None) -> str | None:
    """The first thing in which a posterior is not the manifest's. Formats before 4 have no `digest`."""
    tree, model, fit = results.posteriors[method], results.arguments, results.estimates.get(method)
    counts, attrs = tree["observed_data"]["counts"], tree.attrs
    pairs: dict[str, tuple[Any, Any]] = {
        "method": (method if fit is None or fit.c else attrs["method"], attrs["method"]),
        "table of counts": (results.data.counts, counts),
        "list of parts": (results.data.parts, counts["component"]),
        "formula": (results.design and results.design.formula, (own := design_of(tree)) and own.formula),
        "power": (model.power, attrs["power"]),
        "beta_ref": (model.beta_ref, attrs["beta_ref"]),
        "c": (fit and fit.c, fit and attrs.get("c")),
        "set of draws": (digest, digest and _digest(tree)),
    }
    return next((name for name, (own, found) in pairs.items() if not np.array_equal(own, found)), None)


def _write_tree(tree: xr.DataTree, encoded: dict[str, bytes], path: Path) -> None:
    """In memory first, since HDF5 crashes the interpreter when a disk fills under it."""
    if path.name not in encoded:
        packed = {  # counts pack well; draws do not, and are slow to try
            node.path: {
                name: {"zlib": True, "complevel": 1, "shuffle": True}
                for name, values in node.data_vars.items()
                if values.dtype.kind == "i" and values.size > 10_000
            }
            for node in tree.subtree
        }
        tree.to_netcdf(memory := io.BytesIO(), engine="h5netcdf", encoding=packed)
        encoded[path.name] = memory.getvalue()
    path.write_bytes(encoded[path.name])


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
