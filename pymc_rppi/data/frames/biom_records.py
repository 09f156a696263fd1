"""Build a table from the pieces that BIOM files and objects are made of."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.taxonomy import join_ranks
from pymc_rppi.data.frames.vocabulary import RANKS, names_lineages, plain
from pymc_rppi.data.table import Table

Records = Sequence[Mapping[str, Any] | None] | None


def from_records(values: np.ndarray, parts: Any, samples: Any, taxa: Records, metadata: Records) -> Table:
    """A table from BIOM's pieces: values with parts in rows, and a mapping for each part and sample."""
    lineages = [_lineage_of(record or {}) for record in taxa or ()]
    return Table(
        values.T,
        [str(part) for part in parts],
        pd.Index([str(sample) for sample in samples]),
        pd.DataFrame([dict(record or {}) for record in metadata]) if metadata and any(metadata) else None,
        orientation="samples in columns, as BIOM stores them",
        lineages=lineages if any(lineages) else None,
    )


def _lineage_of(record: Mapping[str, Any]) -> str:
    """A part's lineage, from one entry, from an entry for each rank, or from entries such as "Rank1"."""
    for key, value in record.items():
        if names_lineages(key):
            return ";".join(_taxa(value))
    entries = {plain(key): "".join(_taxa(value)) for key, value in record.items()}
    if ranks := {rank: [entries[rank]] for rank in RANKS if rank in entries}:
        return join_ranks(ranks)[0]
    numbered = [key for key in entries if re.fullmatch(r"(rank|taxonomy|level) ?\d+", key)]
    return ";".join(entries[key] for key in sorted(numbered, key=lambda key: (len(key), key)))


def _taxa(value: Any) -> list[str]:
    if value is None or isinstance(value, str | int | float):
        return [str(value)] if value else []
    if isinstance(value, Mapping):
        return [_lineage_of(value)]
    if all(taxon is None or isinstance(taxon, str) for taxon in value):
        return list(filter(None, value))
    ranks = zip(*map(_taxa, value), strict=False)  # Of several assignments, keep what all agree on.
    return [taxa[0] for taxa in takewhile(lambda taxa: len(set(taxa)) == 1, ranks)]
