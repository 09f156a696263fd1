"""Read BIOM tables: version 1 (JSON) and version 2 (HDF5)."""

import io
import json
from typing import Any

import numpy as np

from pymc_rppi.data.frames.biom_records import Records, from_records
from pymc_rppi.data.table import Table, check_table_size
from pymc_rppi.errors import InputError

HDF5 = b"\x89HDF\r\n\x1a\n"


def read_biom(content: bytes | str) -> Table:
    """The table in the bytes of a BIOM 2 file, or in the text of a BIOM 1 document."""
    try:
        return _from_json(content) if isinstance(content, str) else _from_hdf5(content)
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError) as e:
        raise InputError(
            f"This is not a whole BIOM table ({e!r}). Export it again; or, if it is an .h5ad file, "
            "load it with anndata.read_h5ad and pass that to Compositions."
        ) from None


def _from_json(text: str) -> Table:
    from scipy import sparse

    document = json.JSONDecoder().raw_decode(text, text.index("{"))[0]
    parts, samples = axes = document["rows"], document["columns"]
    check_table_size(len(parts) * len(samples))
    values, shape = np.array(document["data"], dtype=float), (len(parts), len(samples))
    if document.get("matrix_type") != "dense":  # Some versions of biom-format leave it out.
        row, column, amount = values.reshape(len(values), 3).T
        values = sparse.coo_array((amount, (list(map(int, row)), list(map(int, column)))), shape).toarray()
    if values.shape != shape:
        raise ValueError(f"{shape} names for {values.shape} values")
    ids = [[entry["id"] for entry in axis] for axis in axes]
    records = [[entry.get("metadata") for entry in axis] for axis in axes]
    return from_records(values, ids[0], ids[1], records[0], records[1])


def _from_hdf5(content: bytes) -> Table:
    import h5py
    from scipy import sparse

    with h5py.File(io.BytesIO(content)) as file:
        parts, samples = file["observation"], file["sample"]
        check_table_size(len(parts["ids"]) * len(samples["ids"]))
        ids = _array(parts["ids"]), _array(samples["ids"])
        arrays = tuple(_array(parts[f"matrix/{name}"]) for name in ("data", "indices", "indptr"))
        matrix = sparse.csr_array(arrays, tuple(map(len, ids)))
        matrix.check_format(full_check=True)
        return from_records(matrix.toarray(), *ids, _records(parts), _records(samples))


def _array(dataset: Any) -> np.ndarray:
    check_table_size(dataset.size)
    return dataset.asstr("utf-8", "replace")[()] if dataset.dtype.kind in "OS" else dataset[()]


def _records(axis: Any) -> Records:
    metadata = axis.get("metadata", {})
    if hasattr(metadata, "dtype"):  # Version 2.0 keeps all of it as one JSON text.
        return json.loads(_array(metadata)[0])
    columns = {name.replace("@@SLASH@@", "/"): _array(dataset).tolist() for name, dataset in metadata.items()}
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
