"""Refuse a table with a row for each single cell, whose cells have yet to be counted."""

from collections.abc import Callable, Sequence
from typing import Any

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.errors import InputError

CELLS_A_TYPE = 1.5  # The fewest rows for each type of each sample, on average, in a table of cells.
CELLS_A_DONOR = 10  # The same for a donor, who may have given several samples.


def refuse_cells(sheet: Sheet) -> None:
    """Refuse a file or a frame of cells."""
    first = sheet.column(0) if sheet.is_text()[0] else []
    labels = first if sheet.labels is None else map(str, sheet.labels[:200])
    if crosstab := _crosstab("cells", sheet.names, sheet.column, vocabulary.cell_barcodes(labels) > 0.5):
        raise InputError(
            "This table seems to have a row for each cell. Count the cells of each sample first: "
            f"rp.Compositions({crosstab}), where cells is the table as a DataFrame. If the rows are samples, "
            "name the parts with columns (--columns), or with parts for a DataFrame."
        )


def refuse_anndata_of_cells(data: Any) -> None:
    """Refuse an AnnData of cells by genes."""
    names = list(map(str, data.obs.columns))
    signs = int(vocabulary.cell_barcodes(data.obs_names[:200]) > 0.5)
    signs += (
        "gene_ids" in data.var or "X_umap" in data.obsm or any(data.var_names.str.match("(?i)mt-|ENS.*G0"))
    )
    if crosstab := _crosstab("adata.obs", names, lambda i: list(map(str, data.obs.iloc[:, i])), signs):
        raise InputError(
            "This AnnData seems to hold single cells by genes. Count the cells of each sample first: "
            f"rp.Compositions({crosstab}). If its rows are samples, pass adata.to_df(), with "
            "metadata=adata.obs."
        )


def _crosstab(frame: str, names: Sequence[str], column: Callable[[int], list[str]], signs: int) -> str:
    """The call that counts the cells, or "" if the rows are not cells.

    It takes two signs: those given, measures of cells, a column of types, or a sample's name that repeats.
    """
    samples = [i for i, name in enumerate(names) if vocabulary.names_samples(name)]
    if any(len(set(values := column(i))) == len(values) for i in samples) and not signs:
        return ""
    clusters = [i for i, name in enumerate(names) if vocabulary.names_clusters(name)]
    types = [i for i in clusters if vocabulary.names_cell_types(names[i])]
    signs += min(2, sum(map(vocabulary.describes_cells, names)))
    kind = [*types, *clusters][:1]
    if not (signs or kind):
        return ""
    donors = [i for i, name in enumerate(names) if vocabulary.names_donors(name)]
    sample = [i for i in dict.fromkeys(samples + donors) if len(set(values := column(i))) < len(values)][:1]
    signs += bool(kind) + bool(set(sample) & set(samples))
    if sample and kind:
        pairs = list(zip(column(sample[0]), column(kind[0]), strict=True))
        repeats = len(pairs) / len(set(pairs))
        counted = any(map(vocabulary.names_amounts, names)) and signs <= 2
        if repeats < CELLS_A_TYPE or counted:  # A row for each type of each sample: a long table.
            return ""
        signs += bool(types) and repeats >= CELLS_A_DONOR
    if signs < 2:
        return ""
    headings = (names[sample[0]] if sample else "sample", names[kind[0]] if kind else "cell_type")
    return f"pd.crosstab({frame}[{headings[0]!r}], {frame}[{headings[1]!r}])"
