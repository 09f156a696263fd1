"""What a heading or a name suggests. The values of a column have the last word on whether it is a part."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import islice
from statistics import fmean

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species", "strain")

_CODE = " ?(ids?|names?|no|nr|num|number|code|label)"
_SAMPLE = rf"(samples?|specimen)({_CODE})?|(library|run){_CODE}"
_DONOR = "subject|patient|individual|donor|mouse|animal|orig ident"
_UNIT = f"{_DONOR}|participant|person|host|site|plot|station|well|barcode|library|run|row|tube|quadrat"
_GROUPING = "cage|tank|pen|litter|batch|plate|block|lane|household|pair|rat|bird|transect"
_ROW_NAMES = "|x|index|unnamed 0|row ?names?"  # What R and pandas write above them.
_KEY = rf"{_SAMPLE}|({_UNIT}){_CODE}|id|identifier|accession|index|unnamed \d+|"
_IDENTIFIER = rf"{_KEY}|(.* )?(id|taxid|identifier|accession)|id .*|name|label|num ?otus"
_CLUSTER = (
    rf"(meta ?|sub ?|seurat )?clusters?({_CODE})?|(active )?idents?|(.* )?snn res[ \d]*"
    r"|(leiden|louvain|phenograph)(( r| res)? ?\d+ \d+| res ?\d+)?"
    r"|((predicted|major|minor|broad|fine) )?cell ?(type|group|state|class|cluster|label|population)s?( l\d)?"
)
_LINEAGE = "taxonomy|taxon|lineage|consensus ?lineage|classification"
_PART = (
    r"(z?otus?|asvs?|features?|taxa|taxon|clade|genes?|gene famil(y|ies)|genomes?|pathways?|parts?|genera"
    rf"|phyla|organism|{'|'.join(RANKS[2:-1])})({_CODE})?|(ncbi )?tax(onomy)? ?id|{_LINEAGE}|{_CLUSTER}"
)
_TOTAL = (
    r"((grand |sub ?|row ?|col ?|column |sample )?(totals?|sums?)|summe|gesamt|totale|totaal|suma)"
    r"( ?(reads|counts?|cells|sequences|abundance|result))?|absolute( score.*)?"
)
_SUMMARY = rf"{_TOTAL}|mean|average|median|st ?dev|std"
_DEPTH = r"((n|num|raw|filtered) ?)?reads|read (counts?|depth)|lib(rary)? ?size|seq(uencing)? ?depth"
_COVARIATE = (
    r"(age|year|month|week|day|date|time ?point|visit|sex|gender|bmi|height|weight|temperature|depth|latitude"
    r"|longitude|elevation|altitude|dose|batch|replicate|group|treatment|condition|cohort|diagnosis|total)s?"
    r"( .*)?|time|temp|lat|lon|rep|block|plate|lane|cage|transect|status|notes?|comments?|remarks?"
    r"|description|shannon|simpson|chao ?1|richness|p ?value|correlation|rmse"
    rf"|(.* )?(age|sex|gender|bmi|height|temperature|dose|p ?h|score)|{_UNIT}|{_SUMMARY}|{_CLUSTER}"
)
CODED_TAXON = re.compile(
    r"(^|[;|] ?)([a-z]|sk|D_\d+)__|^(?i:z?otu|asv|denovo)[ _.-]?\d+$|^[0-9a-f]{32}$|^[ACGT]{40,}$|;.+;"
    r"|^UniRef\d+_|\bPWY\d?\b"
)


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name as lower-case words: "#SampleID" is "sample id"."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().lower()


def _heading(pattern: str) -> Callable[[str], bool]:
    """A test of whether a heading's words match the pattern. The name of a taxon never does."""
    compiled = re.compile(pattern)
    return lambda name: bool(compiled.fullmatch(plain(name))) and not CODED_TAXON.search(name)


def _share(pattern: str | re.Pattern[str]) -> Callable[[Iterable[str]], float]:
    """A measure of the share of names, among the first 200, in which the pattern is found."""
    search = re.compile(pattern).search
    return lambda names: fmean([bool(search(name)) for name in islice(names, 200)] or [0])


# Each of these says whether a heading is usual for a column of such things.
names_samples = _heading(_SAMPLE)
names_keys = _heading(_KEY)  # "id" and "mouse_no", which no part is called
names_identifiers = _heading(_IDENTIFIER)  # also "Label" and "NK id", which a part may be called
names_donors = _heading(f"({_DONOR})({_CODE})?")
names_row_names = _heading(_ROW_NAMES)
names_rows = _heading(f"{_IDENTIFIER}|{_UNIT}|{_PART}")
names_parts = _heading(_PART)
names_clusters = _heading(_CLUSTER)
names_lineages = _heading(_LINEAGE)
names_totals = _heading(f"{_TOTAL}|{_DEPTH}")
names_summaries = _heading(_SUMMARY)
sums_or_names_parts = _heading(f"{_SUMMARY}|{_PART}")
names_metadata = _heading(f"{_IDENTIFIER}|{_DEPTH}|{_COVARIATE}")
names_remainder = _heading("(unclass|unknown|unassign|unmap|unintegr|other|pooled|rest|remain).*")
names_melted = _heading(r"variable|var ?\d|key|name|component|category|type|scientific name")
names_amounts = _heading(
    r"((raw|rel|relative|read|cell|num|n|new est|est|kraken assigned|added) ?)?"
    r"(abundances?|abund|counts?|reads|cells|freq(uency)?|values?|amount|number|n|prop(ortion)?"
    r"|percent(age)?|pct|share|fraction( total reads)?)"
)
describes_parts = _heading(
    r"confidence|consensus|((gene|seq|sequence) )?length|size|coverage|identity|e ?value|score|start|end|rank"
    rf"|prevalence|level|notes?|comments?|{_IDENTIFIER}|{'|'.join(RANKS)}|{_SUMMARY}|{_PART}"
)
describes_cells = _heading(
    r"n (count|feature) .+|n ?(genes?|umis?)( by counts)?|pct counts .+|percent (mt|mito|ribo)"
    r"|(umap|t ?sne) ?1"
)
# Samples, subjects or groups of them, even where they go by numbers.
names_units = _heading(f"(?!({_ROW_NAMES})$)({_IDENTIFIER}|{_UNIT}|({_GROUPING})({_CODE})?)")

coded_taxa = _share(CODED_TAXON)  # lineages, and the codes of OTUs, sequence variants and functions
latin_taxa = _share(
    r"(aceae|ales|bacteri(a|um|ota)|bacter|cutes|detes|dota|coccus|bacillus|monas|oides|ella|mycota)(\b|_)"
)
coded_samples = _share(r"(?i)^([sed]r[rsx]|sam[ned]a?|gsm|s|samp|sample|subject|patient|mouse)[ _.-]?\d+")
cell_barcodes = _share(r"(?<![A-Z])[ACGT]{14,18}(?![A-Z])")
in_series = _share(r"\d|[a-z_ .-][A-Z]$|[_.-][a-z]$")  # such as "L1S8" and "gutA"


def names_taxon(name: str) -> bool:
    """Whether a name is clearly that of a taxon, or of the remainder."""
    return bool(CODED_TAXON.search(name) or latin_taxa([name]) or names_remainder(name))


def shape(name: str) -> str:
    """What the names of a series have in common: "S1" and "S12" are both "S0"."""
    return re.sub(r"\d+", "0", name)
