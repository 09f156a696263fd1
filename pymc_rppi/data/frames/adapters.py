"""Turn the table objects of other libraries into a `Table`, without importing those libraries."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import as_names, is_row_numbers, is_unheaded
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.biom_records import from_records
from pymc_rppi.data.frames.cells import refuse_anndata_of_cells, refuse_cells
from pymc_rppi.data.frames.interpret import check_cells, label_rows, split_columns
from pymc_rppi.data.frames.long import find_long_form, pivot
from pymc_rppi.data.frames.numerals import EMPTY, NUMBER, WORD, find_decimal, kind_of, kinds_of, to_numbers
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.taxonomy import resolve_ranks
from pymc_rppi.data.selection import find_each
from pymc_rppi.data.table import Notes, Table, check_size
from pymc_rppi.errors import InputError, name_some


def to_table(data: Any, parts: Iterable[str] | None = None, covariates: pd.DataFrame | None = None) -> Table:
    """Take the numbers and names out of a frame, an array or another library's table.

    `parts` names the columns of amounts. Otherwise a frame's are found, and those of `covariates` are not.
    """
    if (frame := as_pandas(data)) is not None:
        return _from_frame(frame, parts, covariates)
    if parts is None and "anndata" in _libraries(data):
        refuse_anndata_of_cells(data)
    table = _from_object(data)
    if parts is None:
        return table
    kept = find_each(parts, table.parts, "column")
    rest = sorted(set(range(len(table.parts))) - set(kept))
    metadata = pd.DataFrame(table.values[:, rest], columns=[table.parts[i] for i in rest])
    if table.metadata is not None:
        metadata = pd.concat([table.metadata.reset_index(drop=True), metadata], axis=1)
    return replace(
        table, values=table.values[:, kept], parts=[table.parts[i] for i in kept], metadata=metadata
    )


def as_pandas(data: Any) -> pd.DataFrame | None:
    """A pandas frame of anything that is made of named columns; None for other things."""
    if isinstance(data, pd.DataFrame):
        return data
    libraries = _libraries(data)
    if "polars" in libraries and hasattr(data, "columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.lazy().collect()})
    if "xarray" in libraries or hasattr(data, "toarray"):  # Some of these are mappings too.
        return None
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The data do not form a table: {error}.") from None
    return None


def _libraries(data: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(data).__mro__}


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_numpy()


def _from_object(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | PathLike):
        raise InputError(f"The data must be a table, not a path. Use read_table('{data}').")
    libraries = _libraries(data)
    if "xarray" in libraries:
        return _from_xarray(data)
    if "anndata" in libraries:
        if data.X is None:
            raise InputError("This AnnData has no X. Pass a layer: adata.to_df(layer=...).")
        matrix = data.to_memory().X if data.isbacked else data.X
        return resolve_ranks(Table(_matrix(matrix), list(data.var_names), data.obs_names, data.obs.copy()))
    if "biom" in libraries:
        ids, records = data.ids("observation"), data.metadata(axis="observation")
        return resolve_ranks(
            from_records(_matrix(data.matrix_data), ids, data.ids(), records, data.metadata())
        )
    values = _matrix(data)
    return Table(values, [f"part{i + 1}" for i in range(values.shape[1])])


def _matrix(data: Any) -> np.ndarray:
    if hasattr(data, "toarray"):
        check_size(int(np.prod(data.shape, dtype=float)))
        data = data.toarray()
    try:
        values = np.asarray(data)
        if values.dtype.kind in "cmMb":
            raise TypeError(f"they are of type {values.dtype}")
        if values.dtype.kind not in "iuf":
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The data must be a table of numbers with samples in rows, but: {error}. "
            "If it has text columns, pass a DataFrame."
        ) from None
    if values.ndim != 2:
        raise InputError(
            f"The data must have two dimensions, samples by parts, but their shape is {values.shape}."
        )
    return np.where(data.mask, np.nan, values) if np.ma.is_masked(data) else values


def _from_xarray(data: Any) -> Table:
    if hasattr(data, "data_vars"):
        tables = [array for array in data.data_vars.values() if array.ndim > 1]
        if not tables and len(data.sizes) == 1:
            frame = data.reset_coords(drop=True).to_dataframe()
            return _from_frame(frame if data.indexes else frame.reset_index(drop=True))
        if len(tables) != 1:
            raise InputError(f"The Dataset holds {name_some(data.data_vars)}. Pass the one with the amounts.")
        data = tables[0].assign_coords({name: x for name, x in data.data_vars.items() if x.ndim == 1})
    if data.ndim != 2:
        raise InputError(f"The array must have two dimensions, samples and parts, but it has {data.dims}.")
    rows, columns = data.dims
    if vocabulary.names_samples(str(columns)) or vocabulary.names_parts(str(rows)):
        rows, columns = columns, rows
    table = to_table(data.transpose(rows, columns).to_numpy())
    if columns in data.coords:
        frame = data.transpose(rows, columns).to_pandas()
        table = _from_frame(frame if rows in data.coords else frame.reset_index(drop=True))
    elif rows in data.coords:
        table.samples = data.get_index(rows)
    extra = {name: x.to_numpy() for name, x in data.coords.items() if x.dims == (rows,) and name != rows}
    if extra:
        metadata = pd.DataFrame(extra, index=data.get_index(rows))
        if len(metadata) > len(table.values):
            metadata = metadata[metadata.index.isin(table.samples)]
        table.metadata = pd.concat([table.metadata, metadata], axis=1)
    table.orientation = f"samples along '{rows}'"
    return table


def _from_frame(
    frame: pd.DataFrame, parts: Iterable[str] | None = None, covariates: pd.DataFrame | None = None
) -> Table:
    if 0 in frame.shape:
        raise InputError(f"The table is empty ({len(frame)} rows, {frame.shape[1]} columns). Give it data.")
    sheet, notes = _sheet_of(frame), Notes()
    chosen = None if parts is None else find_each(parts, sheet.names, "column")
    # The keys of a long table may be its index, as they are after a groupby.
    keyed = all(frame.index.names) and not frame.index.get_level_values(0).is_unique
    flat = _sheet_of(frame.reset_index(allow_duplicates=True)) if keyed else sheet
    if chosen is None:
        refuse_cells(flat)
    added = len(flat.names) - len(sheet.names)
    if form := find_long_form(flat, chosen and [i + added for i in chosen]):
        return resolve_ranks(pivot(flat, form, notes))
    labelled = label_rows(
        sheet, notes, chosen or (), None if covariates is None else lambda: words_of(covariates)
    )
    known = () if covariates is None else covariates.columns
    table = check_cells(split_columns(labelled, notes, chosen, known, exact=parts is not None))
    typed = {name for name, dtype in zip(sheet.names, frame.dtypes, strict=True) if dtype.kind in "iuf"}
    if typed and parts is None and (texts := [name for name in table.parts if name not in typed]):
        notes.add(
            f"Column {name_some(texts)} is not of a numeric type, but holds numbers and is a part.", True
        )
    if _rows_are_parts(sheet):
        notes.add(
            "The rows are named like parts, but were read as samples. If they are parts, pass frame.T, with "
            "their names as the index.",
            doubt=True,
        )
    if is_unheaded(frame.index) and len(table.values) == len(frame):
        table.row_numbers = frame.index
    return resolve_ranks(table)


def words_of(metadata: pd.DataFrame) -> set[str]:
    """The headings and the cells of a frame, and its index unless that only numbers the rows."""
    index = [] if is_unheaded(metadata.index) else [metadata.index.name or "", *metadata.index]
    return set(as_names({*index, *metadata.columns, *metadata.astype(str).to_numpy().ravel()}))


def _rows_are_parts(sheet: Sheet) -> bool:
    if sheet.labels is None:
        return vocabulary.names_clusters(sheet.names[0]) and sheet.is_unique(0)
    coded = vocabulary.coded_taxa(str(sheet.labels[i]) for i in (0, -1)) == 1
    return coded or vocabulary.names_clusters(str(sheet.labels.name))


def _sheet_of(frame: pd.DataFrame) -> Sheet:
    names = [str(name).strip() for name in np.asarray(frame.columns.to_flat_index())]
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes):
        values = frame.to_numpy()
        # Beside decimals, a column of whole numbers keeps its type: sample 7 is not "7.0".
        cells = list(values.T) if len(dtypes) == 1 else [column.to_numpy() for _, column in frame.items()]
        sheet = Sheet(names, cells, values)
    else:
        sheet = _mixed_sheet(frame, names)
    index = frame.index
    if any(map(vocabulary.names_samples, names)) and not vocabulary.names_samples(str(index.name)):
        index = index.set_names([None] * index.nlevels)  # Numbers from 0 yield to a column of samples.
    return sheet if is_row_numbers(index) else replace(sheet, labels=frame.index.to_flat_index())


def _mixed_sheet(frame: pd.DataFrame, names: list[str]) -> Sheet:
    numbers = np.full(frame.shape, np.nan, order="F")
    kinds = np.full(frame.shape, NUMBER, dtype=np.int8, order="F")
    cells = []
    for i, (_, column) in enumerate(frame.items()):
        values = column.array if column.dtype.kind in "mM" else column.values
        if values.dtype.kind in "iuf":
            plain = isinstance(values, np.ndarray)
            numbers[:, i] = values if plain else column.to_numpy(dtype=float, na_value=np.nan)
        else:
            kinds[:, i], numbers[:, i] = _read_column(names[i], values)
        cells.append(values)
    kinds[np.isnan(numbers) & (kinds == NUMBER)] = EMPTY
    return Sheet(names, cells, numbers, kinds)


def _read_column(name: str, column: Any) -> tuple[Any, Any]:
    """The kinds and the numbers in a column that is not of a numeric type."""
    if column.dtype.kind == "c":
        raise InputError(f"Column '{name}' holds complex numbers. Give counts or proportions.")
    if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype):
        return WORD, np.nan
    if all(kind_of(cell) == WORD for cell in column[:: 1 + len(column) // 16].tolist()):
        return WORD, np.nan
    cells = np.array([x if isinstance(x, float) else str(x) for x in column.tolist()], dtype=object)
    decimal = "." if vocabulary.role(name) else find_decimal(cells[:, None], "")
    return kinds_of(cells), to_numbers(cells, decimal)
