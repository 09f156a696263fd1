"""The comparisons that a table of effects makes, as combinations of a design's terms."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.errors import InputError
from pymc_rppi.formula.columns import Column
from pymc_rppi.formula.design import Design

KINDS = ("baseline", "pairwise")


def checked_kind(kind: Any) -> str:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"contrasts must be 'baseline' or 'pairwise', not {kind!r}.")
    return kind


def check_contrasts(design: Design | None, kind: Any) -> None:
    if checked_kind(kind) != "baseline" and design is None:
        raise InputError("contrasts compares the levels of a covariate, so it needs a formula (--formula).")


class Contrasts(NamedTuple):
    """`weights` has a row for each name, and a column for each term."""

    names: tuple[str, ...]
    weights: np.ndarray

    @classmethod
    def of(cls, design: Design, kind: str = "baseline") -> "Contrasts":
        """The terms and, if "pairwise", the difference of any two that differ only in one level."""
        terms, each = design.terms, np.eye(len(design.terms))
        pairs = combinations(range(len(terms)), 2) if checked_kind(kind) == "pairwise" else ()
        found = {
            f"{terms[j]} - {terms[i]}": each[j] - each[i]
            for i, j in pairs
            if _differ_in_one_level(design.columns[i], design.columns[j])
        }
        return cls((*terms, *found), np.array([*each, *found.values()]))


def _differ_in_one_level(first: Column, second: Column) -> bool:
    return first.keys() == second.keys() and sum(first[key] != second[key] for key in first) == 1
