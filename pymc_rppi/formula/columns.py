"""The columns that products of covariates make, and their standardised form."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import helmert

from pymc_rppi.errors import InputError
from pymc_rppi.limits import FORMULA_TERMS

Product = tuple[str, ...]  # The covariates of a main effect or an interaction.
Levels = dict[str, list[str]]  # Those of each category, with the baseline first.
# The covariates whose product is one column, each with the position of its level, or None for a number.
Column = dict[str, int | None]


def has_margin(product: Product, key: str, products: Iterable[Product]) -> bool:
    """Whether the formula also has this product without `key`, which then stands for the baseline."""
    return len(product) == 1 or set(product) - {key} in map(set, products)


def with_shared_margins(products: tuple[Product, ...], levels: Levels) -> tuple[Product, ...]:
    """The products, with the margins made terms of their own where two would otherwise hold the same one.

    So "diet:age + sex:age", which holds the slope of age twice, becomes "age + diet:age + sex:age".
    """
    for product in products:  # Every cell but one needs a column, however they are coded.
        _check_count(math.prod(len(levels[key]) for key in product if key in levels) - 1)
    held = Counter([frozenset[str]()])  # The intercept.
    for product in products:
        full = [key for key in product if key in levels and not has_margin(product, key, products)]
        held.update(map(frozenset, _margins(product, full)))
    shared = [margin - levels.keys() for margin, times in held.items() if times > 1]
    found = {frozenset(product): product for product in products}
    for product in products:
        if set(product) - levels.keys() in shared:
            for margin in _margins(product, [key for key in product if key in levels]):
                found.setdefault(frozenset(margin), margin)
    return tuple(sorted(filter(None, found.values()), key=len))


def _margins(product: Product, keys: list[str]) -> Iterator[Product]:
    """The product itself, and what is left of it without any of these covariates."""
    for size in range(len(keys) + 1):
        for without in itertools.combinations(reversed(keys), size):
            yield tuple(key for key in product if key not in without)


def columns_for(products: tuple[Product, ...], levels: Levels) -> list[Column]:
    """A column for each level or combination of levels, but for baselines that a margin stands for."""
    choices: list[list[Any]] = [
        [
            range(has_margin(product, key, products), len(levels[key])) if key in levels else [None]
            for key in product
        ]
        for product in products
    ]
    _check_count(sum(math.prod(map(len, options)) for options in choices))
    return [
        dict(zip(product, cell, strict=True))
        for product, options in zip(products, choices, strict=True)
        for cell in itertools.product(*options)
    ]


def _check_count(count: int) -> None:
    if count > FORMULA_TERMS:
        raise InputError(
            f"The formula has at least {count:,} terms, counting each level, and the limit is "
            f"{FORMULA_TERMS}. Merge levels; for a column that names subjects, write (1 | column)."
        )


def matrix_of(columns: list[Column], values: dict[str, np.ndarray]) -> np.ndarray:
    matrix = np.ones((len(next(iter(values.values()))), len(columns)))
    for j, column in enumerate(columns):
        for key, level in column.items():
            matrix[:, j] *= values[key] if level is None else values[key] == level
    return matrix


def standard_columns(
    products: tuple[Product, ...], values: dict[str, np.ndarray], levels: Levels
) -> np.ndarray:
    """Centred columns for the same model, which depend on neither its baselines nor its numbers' form.

    Each set of categories, the empty one too, multiplies some numbers, and perhaps the constant. These are
    replaced by uncorrelated numbers of unit size with the same span, times the contrasts of each category.
    Another origin, unit or order only rotates the result, which leaves a standard normal prior as it is.
    """
    numbers: dict[frozenset[str], dict[frozenset[str], Column]] = {frozenset(): {frozenset(): {}}}
    margins: dict[frozenset[str], Product] = {}
    for product in products:
        for margin in sorted(_margins(product, [key for key in product if key in levels]), key=len):
            number: Column = {key: None for key in margin if key not in levels}
            numbers.setdefault(frozenset(margin & levels.keys()), {}).setdefault(frozenset(number), number)
            margins.setdefault(frozenset(margin), margin)
    standard: dict[frozenset[str], np.ndarray] = {}
    for categories, found in numbers.items():
        order = sorted(found, key=len)
        basis = _orthonormal(matrix_of([found[number] for number in order], values), not order[0])
        standard |= {categories | number: column for number, column in zip(order, basis.T, strict=True)}
    blocks = []
    for margin in filter(None, margins.values()):
        block = standard[frozenset(margin)][:, None]
        for key in (key for key in margin if key in levels):
            own = _even_contrasts(levels[key])[values[key]]
            block = (block[:, :, None] * own[:, None]).reshape(len(block), -1)
        blocks.append(block)
    columns = np.hstack(blocks)
    return columns - columns.mean(axis=0)


def _even_contrasts(levels: list[str]) -> np.ndarray:
    """A row for each level, at a distance of 1 from every other: a prior then treats all pairs alike."""
    by_name = np.argsort(np.argsort(levels))
    return -helmert(len(levels)).T[by_name] / math.sqrt(2)


def _orthonormal(matrix: np.ndarray, first_is_constant: bool) -> np.ndarray:
    """Gram and Schmidt's columns, each with a mean square of 1."""
    if first_is_constant:  # Taking the means away first keeps the digits of a number far from 0.
        matrix = np.column_stack([matrix[:, 0], matrix[:, 1:] - matrix[:, 1:].mean(axis=0)])
    basis, triangle = np.linalg.qr(matrix)
    return basis * np.sign(triangle.diagonal()) * math.sqrt(len(matrix))
