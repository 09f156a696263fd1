"""Get a file's bytes, unpacked, within the limit on size."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError

MAX_BYTES = 200_000_000
ZIP = b"PK\x03\x04"  # How a zip archive starts, and so a workbook.

_COMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\x00": lzma}


def load(path: Path) -> bytes:
    """The content of a file: decompressed, and taken out of a zip archive other than a workbook."""
    try:
        _check(path.stat().st_size)
        content = _read(path.open("rb"))
    except OSError as error:
        raise InputError(f"The file cannot be opened ({error.strerror}). Check its path.") from None
    try:
        for start, module in _COMPRESSORS.items():
            content = _read(module.open(io.BytesIO(content))) if content.startswith(start) else content
        return _unzip(zipfile.ZipFile(io.BytesIO(content))) or content if content.startswith(ZIP) else content
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"The file cannot be unpacked ({error}). It may be damaged or cut short.") from None


def _check(size: int) -> None:
    if size > MAX_BYTES:
        limit = f"{MAX_BYTES / 1e6:g} MB, counted after decompression"
        raise InputError(f"The file is over the limit of {limit}. Filter it, or pass Compositions a frame.")


def _read(file: Any) -> bytes:
    with file:
        _check(len(content := file.read(MAX_BYTES + 1)))
    return content


def _unzip(archive: zipfile.ZipFile) -> bytes | None:
    """The table in an archive or a QIIME 2 artifact; None for a workbook."""
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if "xl/workbook.xml" in names:
        _check(sum(member.file_size for member in archive.infolist()))
        return None
    if any(name.endswith("/VERSION") for name in names):
        names = [name for name in names if name.split("/")[1:2] == ["data"]]
        if not any(name.endswith("/feature-table.biom") for name in names):
            held = name_some(name.rpartition("/")[2] for name in names)
            raise InputError(f"This QIIME 2 artifact holds {held}, not a feature table. Give a FeatureTable.")
    if len(names) != 1 or (content := _read(archive.open(names[0]))).startswith(ZIP):
        raise InputError(f"This archive holds {name_some(names) or 'nothing'}. Unpack it and give one table.")
    return content
