"""Turn the table objects of other libraries into a `Table`, without importing those libraries."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import is_row_numbers, is_unheaded
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.biom_records import from_records
from pymc_rppi.data.frames.cells import refuse_cells
from pymc_rppi.data.frames.interpret import check_cells, wide_table
from pymc_rppi.data.frames.long import find_long_form, pivot
from pymc_rppi.data.frames.numerals import EMPTY, NUMBER, WORD, assumed_decimal, evident_decimal, read_cells
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.taxonomy import resolve_ranks
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.selection import find_each
from pymc_rppi.data.table import Notes, Table, check_table_size
from pymc_rppi.errors import InputError


def to_table(data: Any, parts: Iterable[str] | None = None, covariates: pd.DataFrame | None = None) -> Table:
    """Take the numbers and names out of a frame, an array or another library's table.

    `parts` names the columns of amounts. Otherwise a frame's are found, and those of `covariates` are not.
    """
    if (frame := as_pandas(data)) is not None:
        return _from_frame(frame, parts, covariates)
    if parts is None and "anndata" in _libraries(data):
        obs = data.obs
        refuse_cells(list(map(str, obs)), lambda i: list(map(str, obs.iloc[:, i])), obs.index, data)
    table = _from_object(data)
    if parts is None:
        return table
    kept = find_each(parts, table.parts, "column")
    rest = sorted(set(range(len(table.parts))) - set(kept))
    metadata = pd.DataFrame(table.values[:, rest], columns=[table.parts[i] for i in rest])
    table = replace(table, metadata=pd.concat([table.covariates(), metadata], axis=1))
    return replace(table, values=table.values[:, kept], parts=[table.parts[i] for i in kept])


def as_pandas(data: Any) -> pd.DataFrame | None:
    """A pandas frame of anything that is made of named columns; None for other things."""
    if isinstance(data, pd.DataFrame):
        return data
    libraries = _libraries(data)
    if "polars" in libraries and hasattr(data, "columns"):
        columns = data.lazy().collect().get_columns()
        enums = [x for x in columns if type(x.dtype).__name__ == "Enum"]
        orders = {x.name: pd.CategoricalDtype(x.dtype.categories.to_list()) for x in enums}
        return pd.DataFrame({x.name: x.to_numpy() for x in columns}).astype(orders)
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
        ids = data.ids("observation"), data.ids()
        records = data.metadata(axis="observation"), data.metadata()
        return resolve_ranks(from_records(_matrix(data.matrix_data), *ids, *records))
    values = _matrix(data)
    return Table(values, [f"part{i + 1}" for i in range(values.shape[1])])


def _matrix(data: Any) -> np.ndarray:
    if hasattr(data, "toarray"):
        check_table_size(int(np.prod(data.shape, dtype=float)))
        data = data.toarray()
    try:
        values = np.asarray(data)
        if values.dtype.kind in "cmMb":
            raise TypeError(f"they are of type {values.dtype}")
        if values.dtype.kind not in "iuf":
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must be a table of numbers, or a DataFrame, but: {error}.") from None
    if values.ndim != 2:
        raise InputError(f"The data must have two dimensions, samples by parts, not {values.shape}.")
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
    frame = data.transpose(rows, columns).to_pandas()
    frame.columns = frame.columns if columns in data.coords else [f"part{i + 1}" for i in frame.columns]
    extra = {name: x.to_numpy() for name, x in data.coords.items() if x.dims == (rows,) and name != rows}
    frame = frame if rows in data.coords else frame.reset_index(drop=True)
    table = _from_frame(frame)
    if extra:
        metadata = pd.DataFrame(extra, frame.index)
        metadata = metadata if table.samples is None else metadata[metadata.index.isin(table.samples)]
        table.metadata = pd.concat([table.covariates(), metadata.reset_index(drop=True)], axis=1)
    table.orientation = f"samples along '{rows}'"
    return table


def _from_frame(frame: pd.DataFrame, parts: Any = None, covariates: pd.DataFrame | None = None) -> Table:
    if 0 in frame.shape:
        raise InputError(f"The table is empty ({len(frame)} rows, {frame.shape[1]} columns). Give it data.")
    sheet, notes = _sheet_of(frame), Notes()
    chosen = [] if parts is None else find_each(parts, sheet.names, "column")
    # The keys of a long table may be its index, as they are after a groupby.
    keyed = all(frame.index.names) and not frame.index.get_level_values(0).is_unique
    flat = _sheet_of(frame.reset_index(allow_duplicates=True)) if keyed else sheet
    if not chosen:
        refuse_cells(flat.names, flat.column, frame.iloc[:, 0] if sheet.labels is None else frame.index)
    added = len(flat.names) - len(sheet.names)
    if form := find_long_form(flat, [i + added for i in chosen]):
        return resolve_ranks(pivot(flat, form, notes))
    table = check_cells(wide_table(sheet, chosen, covariates, notes))
    rows = frame.index
    named_as_parts = vocabulary.coded_taxa(map(str, rows)) > 0.5 or vocabulary.names_clusters(str(rows.name))
    if named_as_parts and parts is None:
        raise InputError("The rows are named like parts. If they are, pass frame.T; if not, give parts.")
    typed = {name for name, dtype in zip(sheet.names, frame.dtypes, strict=True) if dtype.kind in "iuf"}
    if typed and parts is None and (texts := [name for name in table.parts if name not in typed]):
        notes.add(f"Column {name_some(texts)} is not of a numeric type, but was read as a part.", True)
    if is_unheaded(rows) and len(table.values) == len(frame):
        table.row_numbers = rows
    return resolve_ranks(table)


def _sheet_of(frame: pd.DataFrame) -> Sheet:
    names = [str(name).strip() for name in np.asarray(frame.columns.to_flat_index())]
    numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])
    numbers = np.full(frame.shape, np.nan, order="F")
    numbers[:, numeric] = frame.loc[:, numeric].to_numpy(float, na_value=np.nan)
    kinds = np.where(np.isnan(numbers), np.int8(EMPTY), np.int8(NUMBER))
    for i in np.flatnonzero(~numeric):
        kinds[:, i], numbers[:, i] = _read_column(names[i], frame.iloc[:, i])
    index = frame.index
    if any(map(vocabulary.names_samples, names)) and not vocabulary.names_samples(str(index.name)):
        index = index.set_names([None] * index.nlevels)  # Numbers from 0 yield to a column of samples.
    labels = None if is_row_numbers(index) else frame.index.to_flat_index()
    places = np.arange(len(frame)), np.arange(len(names))
    return Sheet(names, numbers, kinds, lambda i, j: frame.iloc[:, j].iloc[i], places, labels)


def _read_column(name: str, column: pd.Series) -> tuple[Any, Any]:
    """The kinds and the numbers in a column that is not of a numeric type."""
    if column.dtype.kind == "c":
        raise InputError(f"Column '{name}' holds complex numbers. Give counts or proportions.")
    if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype):
        return WORD, np.nan
    cells = np.array([str(cell).strip() for cell in column.tolist()], dtype=object)
    written = cells[[isinstance(cell, str) for cell in column.tolist()]]
    mark = "." if vocabulary.names_metadata(name) else evident_decimal(cells) or assumed_decimal(written, "")
    return read_cells(cells, mark)
