"""Short labels for parts whose names, such as whole sequences, are too long to print."""

import textwrap
from collections import Counter
from collections.abc import Sequence

from pymc_rppi.errors import LONGEST_NAME, hashed_label, last_taxon, name_some


def short_labels(parts: Sequence[str]) -> list[str]:
    """A label for each part: its name if that is short, or else the end of its lineage, or a hashed label."""
    times = Counter(map(last_taxon, parts))

    def label(name: str) -> str:
        if len(name) <= LONGEST_NAME:
            return name
        last = last_taxon(name)
        ends_it = len(last) <= LONGEST_NAME and times[last] == 1 and name.rstrip(";| ").endswith(last)
        return last if ends_it else hashed_label(name)

    return [label(name) for name in parts]


def unique_labels(parts: Sequence[str]) -> list[str]:
    """Short labels that name these parts in any table that they were selected from, too."""
    return [name if len(name) <= LONGEST_NAME else hashed_label(name) for name in parts]


def label_key(parts: Sequence[str]) -> dict[str, str]:
    """The full name behind each label that differs from it."""
    return {label: name for label, name in zip(short_labels(parts), parts, strict=True) if label != name}


def shorten(text: str, parts: Sequence[str]) -> str:
    """A text, such as "A[first, second]" or a message, with labels in place of the long names."""
    key = label_key(parts)
    quoted = Counter(name_some([name]) for name in key.values())  # Messages shorten a long name.
    for label, name in sorted(key.items(), key=lambda pair: -len(pair[1])):
        if quoted[name_some([name])] == 1:
            text = text.replace(name_some([name]), f"'{label}'")
        text = text.replace(name, label)
    return text


def key_lines(parts: Sequence[str], only: Sequence[str] | None = None) -> list[str]:
    """The key to the labels, or to `only` some of them, in lines that fit a terminal."""
    lines = []
    for label, name in label_key(parts).items():
        if only is None or label in only:
            lines += [f"Label '{label}' stands for", *(f"    {line}" for line in textwrap.wrap(name, 96))]
    return lines
