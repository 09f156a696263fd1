"""The command-line options that say how to read a table."""

import argparse
import warnings

from pymc_rppi.data.compositions import Compositions
from pymc_rppi.data.selection import find
from pymc_rppi.errors import InputError, RPPIWarning
from pymc_rppi.formula.design import columns_in
from pymc_rppi.io.read import read_table

_READING = (
    "samples",
    "columns",
    "where",
    "rank",
    "empty_as_zero",
    "drop_empty",
    "encoding",
    "decimal",
    "sheet",
    "metadata",
    "drop_unmatched",
    "min_total",
    "below_limit",
    "na_values",
)


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options that `read_input` uses."""
    parser.add_argument(
        "file", metavar="FILE", help="a table: CSV, TSV, xlsx, BIOM, qza, or a pipeline's output"
    )
    add = parser.add_argument_group("choosing parts").add_argument
    add(
        "--parts",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="parts to keep, separated by commas or spaces; the rest are pooled",
    )
    add("--top", type=int, metavar="K", help="keep the K most abundant parts; the rest are pooled")
    add(
        "--min-prevalence",
        type=float,
        metavar="SHARE",
        help="pool parts present in less than this share of the samples (0 to 1)",
    )
    add("--rank", help="taxonomic rank to pick or collapse to, such as genus")
    add(
        "--reference",
        metavar="NAME",
        help="the reference: a part, pooled or largest (default: the pool, or the last part)",
    )
    add = parser.add_argument_group("metadata, and choosing samples").add_argument
    add("--metadata", metavar="FILE", help="a table of covariates, joined by sample name")
    add(
        "--na-values",
        nargs="+",
        action="extend",
        metavar="VALUE",
        help="further missing values of the metadata, such as -999",
    )
    add(
        "--where",
        action="append",
        metavar="NAME=VALUE",
        help="keep samples whose metadata match (also !=, <, <=, >, >=); may be repeated",
    )
    add("--min-total", type=int, metavar="N", help="leave out samples with fewer than N counts")
    add("--drop-empty", action="store_true", help="leave out samples in which every part is zero")
    add("--drop-unmatched", action="store_true", help="leave out samples that have no row in the metadata")
    add(
        "--drop-missing",
        nargs="*",
        action="extend",
        metavar="COLUMN",
        help="leave out samples with no value in these metadata columns (default: those of the formula)",
    )
    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--samples",
        choices=["auto", "rows", "columns"],
        default="auto",
        help="where the samples are (default: auto)",
    )
    add(
        "--columns",
        action="append",
        metavar="FIRST:LAST",
        help="the columns that hold the amounts; may be repeated",
    )
    add("--empty-as-zero", action="store_true", help="read empty and NA cells as zero")
    add("--below-limit", choices=["zero"], help="read amounts such as <0.2, n.d. and BDL as zero")
    add("--encoding", help="the encoding of a text file, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--sheet", help="the name of a workbook's sheet, or its position from 1")


def read_input(args: argparse.Namespace) -> Compositions:
    """Read and select as the options say. Doubts are left to `describe`, which the caller must print."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RPPIWarning)
        table = read_table(args.file, **{name: getattr(args, name) for name in _READING})
        if args.drop_missing is not None:
            table = Compositions(table, drop_missing=_needed_columns(args, table))
    if args.parts is None and args.top is None and args.min_prevalence is None:
        return Compositions(table, args.reference)
    names = args.parts and [name for word in args.parts for name in split_names(word, table.parts)]
    return table.select(names, args.top, args.min_prevalence, args.reference or "pooled")


def _needed_columns(args: argparse.Namespace, table: Compositions) -> list[str]:
    if args.drop_missing:
        columns = tuple(map(str, table.metadata.columns))
        return [name for word in args.drop_missing for name in split_names(word, columns)]
    if not getattr(args, "formula", None):
        raise InputError(
            "--drop-missing needs the names of metadata columns, or a --formula to take them from."
        )
    return list(columns_in(args.formula))


def split_names(word: str, parts: tuple[str, ...]) -> list[str]:
    """Split at commas, except those inside the name of a part."""
    pieces, names = word.split(","), []
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if _is_part(",".join(pieces[:n]), parts)), 1)
        names.append(",".join(pieces[:count]).strip())
        pieces = pieces[count:]
    return [name for name in names if name]


def _is_part(name: str, parts: tuple[str, ...]) -> bool:
    if not any(name.strip() in part for part in parts):
        return False
    try:
        find(name, parts)
    except InputError:
        return False
    return True
