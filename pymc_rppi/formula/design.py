"""The design matrix that a formula makes of the samples' metadata."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pymc_rppi.data.compositions import Compositions
from pymc_rppi.data.missing_codes import refuse_codes
from pymc_rppi.errors import InputError
from pymc_rppi.formula import checks
from pymc_rppi.formula.columns import (
    Column,
    Product,
    columns_for,
    matrix_of,
    standard_columns,
    with_shared_margins,
)
from pymc_rppi.formula.link import exponents

if TYPE_CHECKING:
    from pymc_rppi.formula.terms import Formula


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Covariates of the samples, for the model ``alpha_ij = alpha_j exp((x_i - centre) @ coef[:, j])``.

    Attributes
    ----------
    formula : str
    terms : tuple of str
        The names of the columns, such as "age" and "diagnosis[CD]". There is no intercept among them.
    matrix : ndarray of shape (n, k)
        In the user's units.
    centre : ndarray of shape (k,)
        Each column's mean. Like the levels, it stays that of the samples that the design was made for.
    standardised, to_user_units : ndarray of shapes (n, k) and (k, k)
        Columns for the same model, with the numbers centred, scaled and made uncorrelated, on which a
        standard normal prior depends neither on how the numbers are written nor on the baselines. They need
        not correspond to the terms. With ``coef = to_user_units @ b``, ``standardised @ b`` is
        ``(matrix - centre) @ coef``.
    baselines : dict
        The level of each category with which the others are compared.
    groups : ndarray of shape (n,), or None
        Each sample's position in `group_levels`, the values of the column `group_name` of ``(1 | name)``.
    """

    formula: str
    values: dict[str, np.ndarray]
    levels: dict[str, list[str]]
    moments: dict[str, list[float]]
    centre: np.ndarray
    to_user_units: np.ndarray
    groups: np.ndarray | None = None
    group_levels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def __repr__(self) -> str:
        return f"<Design of {len(self)} samples. {self.describe()}>"

    @property
    def _parsed(self) -> "Formula":
        from pymc_rppi.formula.terms import parse

        return parse(self.formula)

    @cached_property
    def products(self) -> tuple[Product, ...]:
        return with_shared_margins(self._parsed.products, self.levels)

    @cached_property
    def columns(self) -> list[Column]:
        return columns_for(self.products, self.levels)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.label(column) for column in self.columns)

    @cached_property
    def matrix(self) -> np.ndarray:
        matrix = matrix_of(self.columns, self.values)
        matrix.flags.writeable = False
        return matrix

    @property
    def standardised(self) -> np.ndarray:
        return (self.matrix - self.centre) @ self.to_user_units

    @property
    def with_intercept(self) -> np.ndarray:
        """A column of ones, and then the standardised columns."""
        return np.column_stack([np.ones(len(self)), self.standardised])

    @property
    def group_name(self) -> str | None:
        return self._parsed.group

    @property
    def sources(self) -> list[str]:
        """The metadata columns that the terms are made from."""
        return self._parsed.columns()

    @property
    def baselines(self) -> dict[str, str]:
        covariates = self._parsed.covariates
        return {covariates[key].name: levels[0] for key, levels in self.levels.items()}

    def label(self, column: Column) -> str:
        covariates = self._parsed.covariates
        return ":".join(
            covariates[key].name + ("" if level is None else f"[{self.levels[key][level]}]")
            for key, level in column.items()
        )

    def describe(self) -> str:
        """The formula, the baselines and the sizes of the groups, in a few sentences."""
        sentences = [f"Formula: {self.formula}."]
        sentences += [f"The baseline of '{name}' is '{level}'." for name, level in self.baselines.items()]
        if sizes := [f"{level} {rows.sum()}" for level, rows in self.members().items()]:
            sentences.append(f"Samples: {', '.join(sizes)}.")
        if self.groups is not None:
            sentences.append(f"'{self.group_name}' has {len(self.group_levels)} groups.")
        return " ".join(sentences)

    def take(self, rows: Any) -> Self:
        """The design of some samples, given as `Compositions.take` takes them. Groups are numbered afresh."""
        rows = rows if isinstance(rows, slice) else np.asarray(rows)
        taken = replace(self, values={key: values[rows] for key, values in self.values.items()})
        if self.groups is None:
            return taken
        kept, groups = np.unique(self.groups[rows], return_inverse=True)
        return replace(taken, groups=groups, group_levels=tuple(self.group_levels[i] for i in kept))

    def for_metadata(self, frame: pd.DataFrame) -> Self:
        """The same terms for other samples. They count as new subjects, so there are no groups."""
        from pymc_rppi.formula.values import complete_columns, encode, evaluate

        parsed = self._parsed
        frame = complete_columns(frame, parsed.columns())
        values = {
            key: encode(covariate.name, evaluate(covariate, frame, self.moments), self.levels.get(key))
            for key, covariate in parsed.covariates.items()
        }
        return replace(self, values=values, groups=None, group_levels=())

    def alpha_rows(self, alpha: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The exponents (n, p) of the samples. The reference is last, in `coef` too."""
        return exponents(np.log(alpha), self.matrix - self.centre, coef)

    def members(self) -> dict[str, np.ndarray]:
        """A mask of the samples for each level of a category, and each combination in an interaction."""
        masks = {}
        for product in self.products:
            keys = [key for key in product if key in self.levels]
            for cell in itertools.product(*(range(len(self.levels[key])) for key in keys)) if keys else ():
                column: Column = dict(zip(keys, cell, strict=True))
                masks[self.label(column)] = matrix_of([column], self.values)[:, 0] > 0
        return {name: rows for name, rows in masks.items() if rows.any()}

    @property
    def numbers(self) -> dict[str, np.ndarray]:
        """The values of each covariate that is no category."""
        return {key: values for key, values in self.values.items() if key not in self.levels}

    def to_dict(self) -> dict[str, Any]:
        """Everything, as values that JSON holds."""
        return {
            "formula": self.formula,
            "values": {key: values.tolist() for key, values in self.values.items()},
            "levels": self.levels,
            "moments": self.moments,
            **{name: getattr(self, name).tolist() for name in ("centre", "to_user_units")},
            "groups": None if self.groups is None else self.groups.tolist(),
            "group_levels": list(self.group_levels),
            "corrected_grammar": True,  # a record of format 2 lacks it
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        if not record.get("corrected_grammar"):
            from pymc_rppi.formula.migration import in_todays_grammar

            record = in_todays_grammar(record)
        return cls(
            record["formula"],
            {key: np.array(values) for key, values in record["values"].items()},
            record["levels"],
            record["moments"],
            np.array(record["centre"]),
            np.array(record["to_user_units"]),
            None if record["groups"] is None else np.array(record["groups"]),
            tuple(record["group_levels"]),
        )


def design_for(data: Compositions, formula: str | Design | None) -> Design | None:
    """The checked design of a formula; None for no formula, or "~ 1". A Design is passed through."""
    if formula is None:
        return None
    if isinstance(formula, Design):
        if len(formula) != len(data):
            raise InputError(f"The design has {len(formula)} samples, and the data have {len(data)}.")
        return formula
    from pymc_rppi.formula.terms import check_backticks, parse  # formulae is slow to import
    from pymc_rppi.formula.values import (
        category_levels,
        check_columns,
        complete_columns,
        encode,
        evaluate,
        levels_of,
    )

    metadata = data.metadata
    check_backticks(formula, map(str, metadata.columns))
    parsed = parse(formula)
    if not parsed.products:
        if parsed.group is None:
            return None
        raise InputError(f"The formula {formula!r} has only a group term. Add a covariate.")
    for name in columns_in(formula):
        if name in data.parts and name not in metadata:
            raise InputError(
                f"The formula names '{name}', which was read as a part. If it is a covariate, give it in "
                "metadata= (--metadata), or name the parts with parts=."
            )
    check_columns(metadata, parsed.removed)
    frame = complete_columns(metadata, columns_in(formula))
    refuse_codes(frame[[name for name in parsed.columns() if f"I({name})" not in parsed.covariates]])
    values, levels = {}, {}
    moments: dict[str, list[float]] = {}
    for key, covariate in parsed.covariates.items():
        series = evaluate(covariate, frame, moments)
        if found := category_levels(covariate, series):
            levels[key] = found
        values[key] = encode(covariate.name, series, found)
        checks.check_covariate(covariate.name, values[key], found)
    unscaled = Design(formula, values, levels, moments, np.empty(0), np.empty((0, 0)))
    design = _scaled(unscaled)
    if parsed.group is not None:
        names = levels_of(frame[parsed.group])
        groups = encode(parsed.group, frame[parsed.group], names)
        checks.check_groups(parsed.group, groups)
        design = replace(design, groups=groups, group_levels=tuple(names))
    checks.warn_of_extreme_values(data, design.numbers)
    checks.warn_of_identifiers({key: x for key, x in design.numbers.items() if key in frame})
    return design


def columns_in(formula: str) -> list[str]:
    """The metadata columns that a formula uses, that of `(1 | subject)` included."""
    from pymc_rppi.formula.terms import parse

    parsed = parse(formula)
    return list(dict.fromkeys(parsed.columns() + ([] if parsed.group is None else [parsed.group])))


def _scaled(design: Design) -> Design:
    """The design with its `centre` and `to_user_units`, if its terms can be told apart."""
    with np.errstate(all="ignore"):
        spread = design.matrix.std(axis=0)
    if not (np.isfinite(spread).all() and all(x.std() for x in design.numbers.values())):
        raise InputError("The covariates are too large or too small to compute with. Change their units.")
    checks.check_rank(design.matrix, design.terms)
    centre = design.matrix.mean(axis=0)
    centred = design.matrix - centre
    wanted = standard_columns(design.products, design.values, design.levels)
    change = np.linalg.lstsq(centred / spread, wanted)[0] / spread[:, None]
    return replace(design, centre=centre, to_user_units=change)
