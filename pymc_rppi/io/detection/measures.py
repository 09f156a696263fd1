"""Refuse a table that gives each sample, or each part, in several measures, such as reads and percent."""

import re

import numpy as np

from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.sums import is_closed
from pymc_rppi.errors import InputError

_MEASURE = re.compile(
    r"%|(?<![a-z])(abund|count|reads|mean|trimmed|cover|varian|[rf]pkm|[ct]pm|frac|prop|perc|pct|pp[mb]|sd)"
)


def refuse_several_measures(sheet: Sheet) -> None:
    """The headings then pair each of some beginnings with each of some endings, as "soil1 Mean" does.

    So do "mouse1 day0" and "mouse1 day7", so the groups must also differ in their unit or their sums.
    """
    columns = {name: i for i, name in enumerate(sheet.names) if not sheet.is_text[i]}
    some = list(columns)[len(columns) // 2 :][:2]
    for middle, cut in ((name, match.start()) for name in some for match in re.finditer(r"[\W_]", name[:99])):
        heads = [name.removesuffix(middle[cut:]) for name in columns if name.endswith(middle[cut:])]
        tails = [name[cut:] for name in columns if name.startswith(middle[:cut])]
        tails = [tail for tail in tails if all(head + tail in columns for head in heads)]
        if min(len(heads), len(tails)) < 2 or len(heads) * len(tails) <= len(columns) / 2:
            continue
        grid = np.array([[columns[head + tail] for tail in tails] for head in heads])
        for measures, groups, pattern in ((tails, grid.T, "*{}"), (heads, grid, "{}*")):
            units = {frozenset(_MEASURE.findall(measure.lower())) for measure in measures}
            sums = (np.nansum(sheet.numbers[:, group], axis=0) for group in groups)
            if len(units) > 1 or (len(measures) <= len(groups[0]) > 2 and len(set(map(is_closed, sums))) > 1):
                listed = name_some(measure.strip(" _.-") for measure in measures)
                advice = f"Choose one, as in columns='{pattern.format(measures[0])}' (--columns)."
                raise InputError(f"The columns hold several measures, {listed}, which cannot mix. {advice}")
