"""The short answer of a comparison, with which the terminal and the report both open."""

from collections.abc import Collection

from pymc_rppi.reporting import terminal
from pymc_rppi.reporting.findings import other_warnings
from pymc_rppi.reporting.results import Results

HEADINGS = {
    "prediction": "Verdict",
    "effects": "Effects",
    "interactions": "Pairs",
    "outliers": "Outliers",
    "doubts": "Doubts",
}
_BY_IMPORTANCE = ("Verdict", "Doubts", "Effects", "Outliers", "Pairs")


def answer(
    results: Results, topics: dict[str, list[str]], told: Collection[str] = ()
) -> dict[str, list[str]]:
    """Sentences by heading. The doubts have each warning once, but for those that were `told` already."""
    doubts = dict.fromkeys(
        [
            *topics["accuracy"],
            *results.log.losses(),
            *other_warnings(results, topics),
            *topics["admissibility"],
        ]
    )
    found = topics | {"doubts": [sentence for sentence in doubts if sentence not in told]}
    return {heading: found[topic] for topic, heading in HEADINGS.items() if found[topic]}


def within(lines: int, sections: dict[str, list[str]], parts: Collection[str]) -> str:
    """As text of at most so many lines. Each heading gets its first sentence before any gets its second."""
    shown: dict[str, list[str]] = {heading: [] for heading in sections}
    waiting = [
        (k, _BY_IMPORTANCE.index(heading), heading)
        for heading in sections
        for k in range(len(sections[heading]))
    ]
    room, left_out = lines - 2, []
    for k, _, heading in sorted(waiting, key=lambda item: (item[0] > 0, item[1], item[0])):
        text = terminal.bullets([sections[heading][k]], list(parts))
        if (needed := text.count("\n") + 1 + 2 * (not shown[heading])) <= room:
            shown[heading].append(text)
            room -= needed
        else:
            left_out.append(heading.lower())
    blocks = ["\n".join(["", heading, *texts]) for heading, texts in shown.items() if texts]
    if left_out:
        blocks.append(f"\nThe report and --full have more on: {', '.join(dict.fromkeys(left_out))}.")
    return "\n".join(blocks)
