"""Refuse a table with a row for each single cell, whose cells have yet to be counted."""

from collections.abc import Callable
from typing import Any

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.errors import InputError


def refuse_cells(names: list[str], column: Callable, labels: Any, adata: Any = None) -> None:
    """Cells have barcodes for labels, or measures such as nCount_RNA, or many rows for each sample's type."""
    tests = (vocabulary.names_samples, vocabulary.names_donors, vocabulary.names_clusters)
    sample, donor, kind = (next((i for i, name in enumerate(names) if test(name)), None) for test in tests)
    owner, measures = donor if sample is None else sample, sum(map(vocabulary.describes_cells, names))
    measures += adata is not None and ("gene_ids" in adata.var or "X_umap" in adata.obsm)
    found, frame = vocabulary.cell_barcodes(map(str, labels)) > 0.5, "cells" if adata is None else "adata.obs"
    if not found and (measures or kind is not None):
        keys = [column(i) for i in (owner, kind) if i is not None and owner is not None]
        repeats = len(keys[0]) / len(set(zip(*keys, strict=True))) if keys else measures + (kind is not None)
        found = repeats >= (1.5 if measures or sample is not None else 10)
    if found:
        rows = "sample" if owner is None else names[owner]
        types = "cell_type" if kind is None else names[kind]
        raise InputError(
            "This table seems to have a row for each cell. Count the single cells of each sample first: "
            f"rp.Compositions(pd.crosstab({frame}[{rows!r}], {frame}[{types!r}])), where {frame} is the "
            "table as a DataFrame. If the rows are samples, name the parts with columns (--columns) or parts."
        )
