"""The text formats of particular programs, recognised by their headers."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.numerals import EMPTY
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.vocabulary import names_samples, plain
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError
from pymc_rppi.io.filters import Condition, matching

# What each program adds to a sample's name. Bracken starts from the name of the sample's file.
_BRACKEN_SUFFIX = r"(?i)([._-](bracken|kraken2?|k2)(?![a-z]).*|\.(txt|tsv|tab|out|output|report))?[_ ]num$"
_HUMANN_SUFFIX = r"_Abundance([-.](RPKs|CPM|RELAB))*$|-(RPKs|CPM|RELAB)$"


def recognise(sheet: Sheet, stem: str, where: list[Condition], notes: Notes) -> tuple[Sheet, str]:
    """The sheet without what its program adds to the amounts, and the format's name if it is known."""
    if sheet.names[2:3] == ["column 3"] and (sheet.numbers[:, 2] == len(sheet.names) - 3).all():
        otus = (f"Otu{i + 1}" for i in range(len(sheet.names) - 3))  # mothur's file has lost its header.
        sheet = replace(sheet, names=["label", "Group", "numOtus", *otus])
    names = [plain(name) for name in sheet.names]
    if names[:2] == ["label", "group"] and re.fullmatch(r"num ?\w+ ?s", "".join(names[2:3])):
        return _mothur(sheet, where), "mothur"
    if names[:2] == ["taxlevel", "rank id"]:
        raise InputError("This is a mothur tax.summary, which counts reads twice. Give the .shared file.")
    if names[0] == "clade name":
        return _profile(sheet, "relative abundance", stem, notes), "MetaPhlAn"
    if {"name", "taxonomy id", "taxonomy lvl"} <= set(names):
        kept = [i for i, name in enumerate(names) if not name.endswith(" frac")]
        sheet = sheet.columns(sorted(kept, key=lambda i: names[i] != "name"))
        if "new est reads" in names and (sheet.distinct(0) < 0.5 or any(map(names_samples, names))):
            return sheet, ""  # Many samples' outputs, one below another.
        return _without_suffix(_profile(sheet, "new est reads", stem, notes), _BRACKEN_SUFFIX), "Bracken"
    if re.match(r"(gene family|pathway)( |$)", names[0]) and not sheet.is_text[1:].any():
        if all(name.endswith(" coverage") for name in names[1:]):
            raise InputError("These are HUMAnN's coverages, not amounts. Give the pathabundance file.")
        return _without_suffix(sheet, _HUMANN_SUFFIX), "HUMAnN"
    return sheet, "QIIME" if names[0] == "otu id" else ""


def _without_suffix(sheet: Sheet, suffix: str) -> Sheet:
    names = [re.sub(suffix, "", name) or name for name in sheet.names]
    return replace(sheet, names=names) if len(set(names)) == len(set(sheet.names)) else sheet


def _profile(sheet: Sheet, heading: str, stem: str, notes: Notes) -> Sheet:
    """Only the names and the amounts, if the sheet has the heading of a single sample's amounts."""
    if heading not in (names := [plain(name) for name in sheet.names]):
        return sheet
    notes.add("This is the profile of one sample. A fit needs those of many merged into one table.")
    return replace(sheet.columns([0, names.index(heading)]), names=[sheet.names[0], f"{stem} profile"])


def _mothur(sheet: Sheet, where: list[Condition]) -> Sheet:
    labels = pd.DataFrame({sheet.names[0]: sheet.column(0)})
    keep = matching(labels, [condition for condition in where if condition.column in labels])
    if len(found := labels.iloc[keep, 0].unique()) > 1:
        advice = f"Choose one: where='label={found[0]}' (--where label={found[0]})."
        raise InputError(f"This mothur file lists its samples for each label: {name_some(found)}. {advice}")
    sheet = sheet.rows(keep)
    # The header is as long as the first label needs; a coarser label has fewer OTUs.
    width = 1 + int(np.flatnonzero((sheet.kinds != EMPTY).any(axis=0))[-1])
    if (sheet.numbers[:, 2] == width - 3).all():
        sheet = sheet.columns(range(width))
    return replace(sheet, names=[sheet.names[0], "sample", "numOtus", *sheet.names[3:]])
