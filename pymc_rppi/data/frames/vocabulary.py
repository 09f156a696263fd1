"""What the name of a row or column says about its role."""

import re
from collections.abc import Iterable
from functools import lru_cache

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species", "strain")

_CODE = " ?(ids?|names?|no|nr|num|number|code|label)"
_ID = f"({_CODE})?"
_SAMPLE = re.compile(rf"(samples?|specimen){_ID}|(library|run){_CODE}")
# On their own these head identifiers, but can name parts too: reads of "Host", time spent on "Run".
_UNIT = re.compile(
    "subject|patient|individual|participant|person|donor|host|mouse|animal|site|plot|station|well|barcode"
    "|library|run|row|orig ident|tube|quadrat|transect"
)
_GROUPING = re.compile(f"(cage|tank|pen|litter|batch|plate|block|lane|household|pair|rat|bird){_ID}")
_CLUSTERING = re.compile(
    r"seurat clusters?|(leiden|louvain|phenograph)(( r| res)? ?\d+ \d+| res ?\d+)?|(.* )?snn res[ \d]*"
    r"|((predicted|major|minor|broad|fine) )?cell ?(type|group|state|class|cluster|label|population)s?( l\d)?"
)
_CLUSTER = re.compile(rf"(meta ?|sub ?)?clusters?{_ID}|(active )?idents?")
_CELL_QUALITY = re.compile(
    r"n (count|feature) .+|n ?(genes?|umis?)( by counts)?|pct counts .+|percent (mt|mito|ribo)"
    r"|(umap|t ?sne) ?1"
)
_DONOR = re.compile(rf"(donor|patient|subject|individual|mouse|animal){_ID}|orig ident")
_CELL_BARCODE = re.compile(r"(?<![A-Z])[ACGT]{14,18}(?![A-Z])")
_IDENTIFIER = re.compile(
    rf"(.* )?(id|taxid|identifier|accession)|id .*|({_UNIT.pattern}){_CODE}|name|index|label|unnamed \d+"
    r"|num ?otus"
)
_LINEAGE = re.compile(r"taxonomy|taxon|lineage|consensus ?lineage|classification")
_FEATURE = re.compile(
    rf"(z?otus?|asvs?|features?|taxa|taxon|clade|genes?|gene famil(y|ies)|pathways?|parts?|cell ?types?"
    r"|genera|phyla|organism"
    rf"|{'|'.join(RANKS[2:-1])}){_ID}|{_LINEAGE.pattern}|(ncbi )?tax(onomy)? ?id"
)
_MELTED = re.compile(r"variable|var ?\d|key|name|cluster|component|category|type|scientific name")
_AMOUNT = re.compile(
    r"((raw|rel|relative|read|cell|num|n|new est|est|kraken assigned|added) ?)?"
    r"(abundances?|abund|counts?|reads|cells|freq(uency)?|values?|amount|number|n|prop(ortion)?"
    r"|percent(age)?|pct|share|fraction( total reads)?)"
)
_TOTAL_WORDS = "(grand |sub ?|row ?|col ?|column |sample )?(totals?|sums?)|summe|gesamt|totale|totaal|suma"
_TOTAL = re.compile(rf"({_TOTAL_WORDS})( ?(reads|counts?|cells|sequences|abundance|result))?")
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|mean|average|median|st ?dev|std")
_MAYBE_SUMMARY = re.compile("total|sum|gesamt|totaal|mean|average|median|st.?dev|std")
_COVARIATE = re.compile(
    r"(age|year|month|week|day|date|time ?point|visit|sex|gender|bmi|height|weight|temperature|depth|latitude"
    r"|longitude|elevation|altitude|dose|batch|replicate|group|treatment|condition|cohort|diagnosis|total)s?"
    r"( .*)?|time|ph|temp|lat|lon|rep|block|plate|lane|cage|status|notes?|comments?|remarks?|description"
    r"|((n|num|raw|filtered) ?)?reads|read (counts?|depth)|lib(rary)? ?size|seq(uencing)? ?depth"
    r"|shannon|simpson|chao ?1|richness|.* (age|sex|gender|bmi|height|temperature|dose|ph)"
)
_ANNOTATION = re.compile(
    r"confidence|consensus|((gene|seq|sequence) )?length|size|coverage|identity|e ?value|score|start|end"
    rf"|prevalence|rank|level|sequence|additional species|notes?|comments?|description|{'|'.join(RANKS)}"
)
_CODED_TAXON = re.compile(
    r"(^|[;|] ?)([a-z]|sk|D_\d+)__|^(?i:z?otu|asv|denovo)[ _.-]?\d+$|^[0-9a-f]{32}$|^[ACGT]{40,}$|;.+;"
    r"|^UniRef\d+_|\bPWY\d?\b"
)
_LATIN_TAXON = re.compile(
    r"(aceae|ales|bacteri(a|um|ota)|bacter|cutes|detes|dota|coccus|bacillus|monas|oides|ella|mycota)(\b|_)"
)
_CODED_SAMPLE = re.compile(r"(?i)^([sed]r[rsx]|sam[ned]a?|gsm|s|samp|sample|subject|patient|mouse)[ _.-]?\d+")
_IN_SERIES = re.compile(r"\d|[a-z_ .-][A-Z]$|[_.-][a-z]$")


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name as lower-case words: "#SampleID" is "sample id"."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().lower()


def names_samples(name: str) -> bool:
    """Whether this is the heading of a column of sample names."""
    return bool(_SAMPLE.fullmatch(plain(name)))


def names_parts(name: str) -> bool:
    """Whether this is the heading of a column of part names."""
    return bool(_FEATURE.fullmatch(plain(name))) or names_clusters(name)


def names_clusters(name: str) -> bool:
    """Whether this is the heading of a column of clusters, which are often named by numbers."""
    return bool(_CLUSTER.fullmatch(plain(name))) or names_cell_types(name)


def names_cell_types(name: str) -> bool:
    """Whether this is what the tools for single cells call their clusters or cell types."""
    return bool(_CLUSTERING.fullmatch(plain(name)))


def describes_cells(name: str) -> bool:
    """Whether this is a measure that Seurat or Scanpy gives each cell, such as "nCount_RNA"."""
    return bool(_CELL_QUALITY.fullmatch(plain(name)))


def names_donors(name: str) -> bool:
    """Whether this may head the column that says whose cell a row is."""
    return bool(_DONOR.fullmatch(plain(name)))


def names_units(name: str) -> bool:
    """Whether a column of this name identifies samples, subjects or groups of them, even by numbers."""
    known = role(name) == "identifier" or any(kind.fullmatch(plain(name)) for kind in (_UNIT, _GROUPING))
    return known and not names_row_names(name)


def names_melted(name: str) -> bool:
    """Whether this is what a long table may call its column of parts, though it says nothing of taxa."""
    return bool(_MELTED.fullmatch(plain(name)))


def names_amounts(name: str) -> bool:
    """Whether this is the heading of a long table's column of amounts."""
    return bool(_AMOUNT.fullmatch(plain(name)))


def names_row_names(name: str) -> bool:
    """Whether this is what R or pandas writes above the names of a frame's rows."""
    return plain(name) in ("", "x", "index", "unnamed 0", "row names", "rowname", "rownames")


def names_lineages(name: str) -> bool:
    """Whether this is the heading of a column of lineages."""
    return bool(_LINEAGE.fullmatch(plain(name)))


def names_remainder(name: str) -> bool:
    """Whether this is the name of what was not classified, or was pooled."""
    return plain(name).startswith(
        ("unclass", "unknown", "unassign", "unmap", "unintegr", "other", "pooled", "rest", "remain")
    )


def names_taxon(name: str) -> bool:
    """Whether a name is clearly that of a taxon, or of the remainder."""
    return bool(_CODED_TAXON.search(name) or _LATIN_TAXON.search(name) or names_remainder(name))


def names_rows(name: str) -> bool:
    """Whether this is the heading of a column of names or identifiers of any kind."""
    return role(name) == "identifier" or names_parts(name) or bool(_UNIT.fullmatch(plain(name)))


def annotates_parts(name: str) -> bool:
    """Whether a column of this name describes the parts, in a table with samples in columns."""
    words = plain(name)
    return (
        bool(_ANNOTATION.fullmatch(words) or _SUMMARY.fullmatch(words))
        or role(name) == "identifier"
        or names_parts(name)
    )


@lru_cache(maxsize=4096)
def role(name: str) -> str:
    """One of "identifier", "total" and "covariate", or "" for a name that could be a part's."""
    if _CODED_TAXON.search(name):
        return ""
    words = plain(name)
    if not name or _IDENTIFIER.fullmatch(words) or _SAMPLE.fullmatch(words):
        return "identifier"
    if _TOTAL.fullmatch(words):
        return "total"
    kinds = (_COVARIATE, _UNIT, _SUMMARY, _CLUSTER, _CLUSTERING)
    return "covariate" if any(kind.fullmatch(words) for kind in kinds) else ""


def summaries(names: list[str]) -> list[int]:
    """The positions of names such as "Total" and "Mean"."""
    if not _MAYBE_SUMMARY.search("\n".join(names).lower()):
        return []
    return [i for i, name in enumerate(names) if _SUMMARY.fullmatch(plain(name))]


def coded_taxa(names: Iterable[str]) -> float:
    """The share of names that are lineages, or the codes of OTUs, sequence variants or functions."""
    return _share(_CODED_TAXON, names)


def latin_taxa(names: Iterable[str]) -> float:
    """The share of names that end as those of microbes do."""
    return _share(_LATIN_TAXON, names)


def coded_samples(names: Iterable[str]) -> float:
    """The share of names such as "S12" and "SRR062736"."""
    return _share(_CODED_SAMPLE, names)


def cell_barcodes(names: Iterable[str]) -> float:
    """The share of names such as "AAACCTGAGCGCTTAT-1"."""
    return _share(_CELL_BARCODE, names)


def in_series(names: Iterable[str]) -> float:
    """The share of names that are told apart by a number or a last letter, such as "L1S8" and "gutA"."""
    return _share(_IN_SERIES, names)


def _share(pattern: re.Pattern[str], names: Iterable[str]) -> float:
    hits = [bool(pattern.search(name)) for name, _ in zip(names, range(200), strict=False)]
    return sum(hits) / max(len(hits), 1)
