"""Lineages: pick one rank from stacked ranks, or collapse to a rank."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from pymc_rppi.data.frames.numerals import EMPTY, NUMBER, kind_of
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.vocabulary import RANKS, names_lineages, names_remainder, plain
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import InputError

Lineage = tuple[str, ...]

_LETTERS = dict(zip("dkpcofgst", RANKS, strict=True)) | {"sk": "domain"}
_PREFIX = re.compile(r"(?:([a-z]|sk)|D_\d+)?__")
_STRATUM = re.compile(r"(?![a-z]__)([^|]+)\|(unclassified|[gs]__[^|]*)")  # HUMAnN's "function|organism"


def lineage_columns(sheet: Sheet) -> list[int]:
    """The column of whole lineages, or else two or more columns of single ranks from the highest, or none."""
    for i, name in enumerate(sheet.names):
        if sheet.is_text[i] and names_lineages(name) and any(";" in x or "|" in x for x in sheet.column(i)):
            return [i]
    headed = {plain(name): i for i, name in enumerate(sheet.names)}
    ranks = [headed[rank] for rank in RANKS if rank in headed]
    ranks = [i for i in ranks if not (sheet.kinds[:, i] == NUMBER).all()]
    return ranks if len(ranks) > 1 else []


def lineages_in(sheet: Sheet) -> list[str] | None:
    """The lineage of each row, if the sheet has a taxonomy."""
    columns = lineage_columns(sheet)
    if len(columns) > 1:
        return join_ranks({plain(sheet.names[i]): sheet.column(i) for i in columns})
    return sheet.column(columns[0]) if columns else None


def told_apart(names: list[str], identifiers: list[str]) -> list[str]:
    """The names of taxa, with its identifier after each that is shared."""
    times = Counter(names)
    return [f"{x} ({code})" if times[x] > 1 else x for x, code in zip(names, identifiers, strict=True)]


def join_ranks(columns: dict[str, list[str]]) -> list[str]:
    """Lineages from one column a rank."""
    letters = {rank: letter for letter, rank in reversed(_LETTERS.items())}
    marked = [
        [x if _PREFIX.match(x) else f"{letters[rank]}__{'' if kind_of(x) == EMPTY else x}" for x in names]
        for rank, names in columns.items()
    ]
    return [";".join(names) for names in zip(*marked, strict=True)]


def parse_rank(rank: str) -> str:
    """The full name of a rank given by name or by its prefix letter."""
    name = str(rank).strip().lower().rstrip("_")
    name = _LETTERS.get(name, "strain" if name == "sgb" else name)
    if name not in RANKS:
        raise InputError(f"Unknown rank '{rank}'. rank (--rank) is one of {', '.join(RANKS)}.")
    return name


def resolve_ranks(table: Table, rank: str | None = None) -> Table:
    """The table with each read counted once, at the given rank if there is one."""
    if not table.parts or (rank is None and not any(";" in name or "|" in name for name in table.parts)):
        return table
    if not np.isfinite(table.values).all() or (table.values < 0).any():
        return table  # Adding up could hide the fault that is about to be reported.
    table = replace(table, values=np.asarray(table.values, dtype=float))
    strata = [_STRATUM.fullmatch(name) for name in table.parts if "|" in name]
    if strata and all(strata):
        if rank is not None:
            raise InputError("rank (--rank) does not apply: the parts are functions, such as pathways.")
        listed = set(table.parts)
        keep = [i for i, x in enumerate(table.parts) if "|" not in x or x.partition("|")[0] not in listed]
        table.notes.add(f"Left out as an organism's share of a function: {len(listed) - len(keep):,}.")
        return replace(table, values=table.values[:, keep], parts=[table.parts[i] for i in keep])
    lineages = [_split(name) for name in table.lineages or table.parts]
    if table.lineages is None and _is_stacked(table, lineages):
        return _pick(table, lineages, rank)
    return table if rank is None else _collapse(table, lineages, rank)


def _split(name: str) -> Lineage:
    taxa = [re.sub(r"\(\d+(\.\d+)?\)$", "", taxon.strip()) for taxon in re.split(r"[;|]", name)]
    return tuple(taxa[:-1] if len(taxa) > 1 and not taxa[-1] else taxa)


def _ranked(lineage: Lineage) -> dict[str, int]:
    """Where in a lineage each rank is named: by its prefix, or else by its position."""
    ranks = {}
    root = lineage[0].lower() == "root"
    for i, taxon in enumerate(lineage):
        prefix = _PREFIX.match(taxon)
        if not taxon[prefix.end() if prefix else 0 :]:
            continue
        if prefix and prefix[1] in _LETTERS:
            ranks[_LETTERS[prefix[1]]] = i
        elif root <= i < len(RANKS) - 1 + root:
            ranks.setdefault(RANKS[i + 1 - root], i)
    top = ranks.get("domain", ranks.get("kingdom"))  # Either name may stand for the highest rank.
    return ranks if top is None else {"domain": top, "kingdom": top} | ranks


def _children(lineages: list[Lineage]) -> dict[int | None, list[int]]:
    """The rows directly under each row; those under None are the roots."""
    position = {lineage: i for i, lineage in enumerate(lineages)}
    children = defaultdict(list)
    for i, lineage in enumerate(lineages):
        ancestors = (position.get(lineage[:depth]) for depth in range(len(lineage) - 1, 0, -1))
        children[next((found for found in ancestors if found is not None), None)].append(i)
    return children


def _is_stacked(table: Table, lineages: list[Lineage]) -> bool:
    """Whether a higher taxon includes those under it, or holds only what was classified no further."""
    children = _children(lineages)
    parents = [parent for parent in children if parent is not None]
    if not parents:
        return False
    above = table.values[:, parents]
    excess = above - np.column_stack([table.values[:, children[parent]].sum(axis=1) for parent in parents])
    slack = 0.01 * above + 1e-4 * above.max(axis=1, keepdims=True)
    covered, equal = (excess >= -slack).all(), (np.abs(excess) <= slack).all()
    # MetaPhlAn and Kraken always stack, and they separate ranks by "|" and leave none out.
    unbroken = all(len(lineages[i]) == len(lineages[top]) + 1 for top in parents for i in children[top])
    unbroken &= len({len(lineages[i]) for i in children[None]}) == 1
    if equal or (any("|" in name for name in table.parts) and (covered or unbroken)):
        return True
    stacked = bool(covered and unbroken)
    holds = "include those below; if not, end their names with ';__'" if stacked else "exclude those below"
    table.notes.add(f"Higher taxa such as '{table.parts[parents[0]]}' were taken to {holds}.", stacked)
    return stacked


def choose_rank(rank: str | None, ranks: set[str], notes: Notes) -> str:
    """The one to read of the ranks that a table stacks: by default the species, or else the lowest."""
    listed = [name for name in RANKS if name in ranks]
    rank = rank or ("species" if "species" in listed or not listed else listed[-1])
    if rank not in listed:
        raise InputError(f"No row has the rank '{rank}'. For rank (--rank) there are {name_some(listed, 9)}.")
    notes.add(f"The table stacks ranks, and only '{rank}' was read. Choose another with rank (--rank).")
    return rank


def with_remainder(table: Table, whole: np.ndarray, rank: str) -> Table:
    """The taxa of one rank, and a part for what they lack of each sample's `whole`."""
    rest = whole - table.values.sum(axis=1)
    rest[rest <= (1e-3 * whole if (table.values % 1).any() else 0)] = 0
    if not rest.any():
        return table
    table.notes.add(f"What is classified only above that rank was added up in the part 'no {rank}'.")
    return replace(table, values=np.column_stack([table.values, rest]), parts=[*table.parts, f"no {rank}"])


def _pick(table: Table, lineages: list[Lineage], rank: str | None) -> Table:
    ends = [{name for name, i in _ranked(lineage).items() if i == len(lineage) - 1} for lineage in lineages]
    rank, children = choose_rank(rank, set().union(*ends), table.notes), _children(lineages)
    roots = children[None]
    loose = [i for i in roots if i not in children and len(lineages[i]) == 1]
    loose = [i for i in loose if not _PREFIX.match(lineages[i][0])]
    keep = [i for i, end in enumerate(ends) if rank in end and i not in loose]
    loose = [i for i in loose if names_remainder(table.parts[i]) or table.values[:, i].any()]  # No log line.
    if names := [table.parts[i] for i in loose]:
        doubt = not all(map(names_remainder, names))
        table.notes.add(f"{name_some(names)} has no rank, and was kept as a part beside the taxa.", doubt)
    parts = _short_names([lineages[i] for i in keep + loose])
    picked = replace(table, values=table.values[:, keep + loose], parts=parts)
    return with_remainder(picked, table.values[:, roots].sum(axis=1), rank)


def _collapse(table: Table, lineages: list[Lineage], rank: str) -> Table:
    ranked = [_ranked(lineage) for lineage in lineages]
    if not any(len(lineage) > 1 or _PREFIX.match(lineage[0]) for lineage in lineages):
        raise InputError(f"rank (--rank) needs a taxonomy, and the parts are named like '{lineages[0][0]}'.")
    choose_rank(rank, set().union(*ranked), Notes())
    above = RANKS[: RANKS.index(rank)]
    groups: dict[Lineage, list[int]] = defaultdict(list)
    for i, (lineage, ranks) in enumerate(zip(lineages, ranked, strict=True)):
        if rank in ranks:
            groups[lineage[: ranks[rank] + 1]].append(i)
        else:
            known = lineage[: max((ranks[name] + 1 for name in above if name in ranks), default=0)]
            groups[(*known[:-1], " ".join([*known[-1:], f"(no {rank})"]))].append(i)
    values = np.column_stack([table.values[:, members].sum(axis=1) for members in groups.values()])
    table.notes.add(f"{len(lineages):,} parts were added up into {len(groups):,} at the rank '{rank}'.")
    return replace(table, values=values, parts=_short_names(list(groups)), lineages=None)


def _short_names(lineages: list[Lineage]) -> list[str]:
    """The last taxon of each lineage, or all of it where that is shared."""
    times = Counter(lineage[-1] for lineage in lineages)
    return [lineage[-1] if times[lineage[-1]] == 1 else ";".join(lineage) for lineage in lineages]
