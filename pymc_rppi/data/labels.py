"""Names as labels: in messages, on axes, and where they are too long to print, as whole sequences are."""

import hashlib
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence

LONGEST_NAME = 48  # in a message; a part may be named by a sequence of hundreds of bases
_PARAMETER = re.compile(r"(A|b|beta|coef)\[(.*)\]")  # only the names inside it are shortened
_SEQUENCE = re.compile(f"[ACGTUN]{{{LONGEST_NAME + 1},}}")


def name_some(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [f"'{_shortened(str(name))}'" for name in names]
    rest = len(quoted) - most
    return ", ".join(quoted[:most]) + (f" and {rest} more" if rest > 0 else "")


def _shortened(name: str) -> str:
    """A sequence as its label, and another long name without its middle: lineages differ at their ends."""
    if parameter := _PARAMETER.fullmatch(name):
        return f"{parameter[1]}[{', '.join(map(_shortened, parameter[2].split(', ', 1)))}]"
    name = _SEQUENCE.sub(lambda match: hashed_label(match[0]), name)
    half = (LONGEST_NAME - 3) // 2
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}...{name[-half:]}"


def hashed_label(name: str) -> str:
    """The start of the name's last word and of its MD5 sum, which QIIME 2 uses to name a sequence."""
    digest = hashlib.md5(name.encode(errors="replace"), usedforsecurity=False).hexdigest()
    last = last_taxon(name)
    return f"{last[: 8 if re.fullmatch('[ACGTUN]+', last) else 30].rstrip()}~{digest[:6]}"


def last_taxon(name: str) -> str:
    taxa = [taxon.strip() for taxon in re.split(r"[;|]", name)]
    return next((taxon for taxon in reversed(taxa) if taxon and not taxon.endswith("__")), name)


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


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a number after each repeat, since labels on an axis must be unique."""
    taken, seen, labels = set(names), set(), []
    for name in names:
        label, copy = name, 1
        while label in seen or (copy > 1 and label in taken):
            copy += 1
            label = f"{name} ({copy})"
        seen.add(label)
        labels.append(label)
    return labels
