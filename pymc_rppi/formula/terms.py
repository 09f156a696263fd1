"""Reading a formula: its covariates, and the products of them that it asks for, by R's rules."""

import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from formulae import expr
from formulae.parser import ParseError
from formulae.scanner import ScanError

from pymc_rppi.errors import InputError
from pymc_rppi.formula.columns import Product
from pymc_rppi.formula.syntax import (
    Covariate,
    check_expression,
    columns_of,
    covariate_of,
    syntax_tree,
    text_of,
)
from pymc_rppi.limits import FORMULA_CHARACTERS, FORMULA_TERMS

_EXAMPLE = "A formula looks like '~ diagnosis + age + (1 | subject)'; put other names in backticks: `day 1`."
_INTERCEPT: Product = ()
_GROUP: Product = ("",)  # Stands for (1 | column) among the products.
_NO_INTERCEPT = "it removes the intercept, which is beta. Leave out '0' or '- 1'"


class Formula(NamedTuple):
    """The covariates by their text, the products of them that the formula asks for, and the group column."""

    covariates: dict[str, Covariate]
    products: tuple[Product, ...]
    group: str | None
    removed: tuple[str, ...] = ()  # The columns that it names only to take terms away.

    def columns(self) -> list[str]:
        """The metadata columns that the covariates use."""
        names = (name for covariate in self.covariates.values() for name in columns_of(covariate.tree))
        return list(dict.fromkeys(names))


def parse(formula: object) -> Formula:
    """Check a formula and expand its terms. Nothing in it is evaluated."""
    return _parse(_checked(formula))


def check_backticks(formula: object, columns: Iterable[str]) -> None:
    """Refuse a formula that spells out a column such as "dose-response", which it would take apart."""
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "`", _checked(formula))
    for name in columns:
        is_call = re.fullmatch(r"(log\w*|sqrt|exp|abs)\(.*\)", name)
        splits = re.search(r"[^\w.]", name) and re.search(r"[^\W\d]", name) and not is_call
        if splits and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise InputError(
                f"In the formula {formula!r}, put the column's name in backticks: `{name}`. If that column "
                "is not meant, put spaces around the operator."
            )


def _checked(formula: object) -> str:
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {type(formula).__name__}. {_EXAMPLE}")
    if len(formula) > FORMULA_CHARACTERS:
        raise InputError(f"The formula has {len(formula):,} characters; the limit is {FORMULA_CHARACTERS:,}.")
    return formula


@functools.lru_cache(maxsize=64)
def _parse(formula: str) -> Formula:
    left, tilde, right = formula.partition("~")
    left, right = (left, right) if tilde and not left.count("`") % 2 else ("", formula)
    if left.strip():
        raise InputError(
            f"The formula {formula!r} has something before '~'. The parts are the response, so begin with "
            "'~'."
        )
    expansion = _Expansion()
    try:
        products = expansion.products(syntax_tree(right or " "))
        if _INTERCEPT not in products:
            raise ParseError(_NO_INTERCEPT)
    except InputError:
        raise
    except (ParseError, ScanError) as error:
        cause = str(error).rstrip(".").replace("Don't know how to parse ''", "it ends too early")
        cause = cause.replace("Unexpected character: ^", "write a power with **, not ^")
        raise InputError(f"The formula {formula!r} cannot be read: {cause}. {_EXAMPLE}") from None
    except (AttributeError, IndexError, RecursionError, TypeError, ValueError):
        raise InputError(f"The formula {formula!r} cannot be read. {_EXAMPLE}") from None
    group = expansion.group if _GROUP in products else None
    covariates, products = expansion.covariates, [x for x in products if x not in (_INTERCEPT, _GROUP)]
    used = {key: covariates[key] for product in products for key in product}
    removed = (name for key in covariates if key not in used for name in columns_of(covariates[key].tree))
    return Formula(used, tuple(sorted(products, key=len)), group, tuple(removed))


class _Expansion:
    """Expands sums, differences and interactions, and collects the covariates on the way."""

    def __init__(self) -> None:
        self.covariates: dict[str, Covariate] = {}
        self.group: str | None = None

    def products(self, tree: Any) -> list[Product]:
        match tree:
            case expr.Grouping():
                return self.products(tree.expression)
            case expr.Unary() if tree.operator.lexeme == "+":
                return self.products(tree.right)
            case expr.Binary():
                return _distinct(self._operation(tree))
            case expr.Variable() | expr.QuotedName() | expr.Call() if text_of(tree):
                covariate = self.covariates[text_of(tree)] = covariate_of(tree)
                check_expression(covariate.tree)
                return [(text_of(tree),)]
        if text_of(tree) == "1":
            return [_INTERCEPT]
        raise ParseError(
            _NO_INTERCEPT if text_of(tree) in ("0", "-1") else f"{text_of(tree)} is not a column"
        )

    def _operation(self, tree: Any) -> list[Product]:
        match tree.operator.lexeme:
            case "|":
                return self._group(tree)
            case "+":
                return self.products(tree.left) + self.products(tree.right)
            case "-":
                kept, removed = self.products(tree.left), list(map(set, self.products(tree.right)))
                return [product for product in kept if set(product) not in removed]
            case "**":
                return _power(tree, self._factors(tree.left))
            case ":":
                return _crossed(self._factors(tree.left), self._factors(tree.right))
            case "*":
                left, right = self._factors(tree.left), self._factors(tree.right)
                return left + right + _crossed(left, right)
            case "/":
                left = self._factors(tree.left)
                return left + _crossed([sum(left, ())], self._factors(tree.right))
        raise ParseError(f"write a comparison as I({text_of(tree).removeprefix('1 + ')})")

    def _factors(self, tree: Any) -> list[Product]:
        products = self.products(tree)
        if _INTERCEPT in products or _GROUP in products:
            raise ParseError(f"{text_of(tree)} cannot be part of an interaction. Put arithmetic in I()")
        return products

    def _group(self, tree: Any) -> list[Product]:
        if text_of(tree.left) != "1" or not isinstance(tree.right, expr.Variable | expr.QuotedName):
            raise ParseError("the only group term is (1 | column), in parentheses")
        if self.group not in (None, text_of(tree.right)):
            raise ParseError("it may have only one group term")
        self.group = text_of(tree.right)
        return [_GROUP]


def _distinct(products: Iterable[Product]) -> list[Product]:
    """Each product once, whatever the order of its covariates."""
    found: dict[frozenset[str], Product] = {}
    for product in products:
        found.setdefault(frozenset(product), product)
    if len(found.keys() - {frozenset(_INTERCEPT), frozenset(_GROUP)}) > FORMULA_TERMS:
        raise InputError(f"The formula expands to more than {FORMULA_TERMS} terms, which is the limit.")
    return list(found.values())


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    return [tuple(dict.fromkeys(first + second)) for first in left for second in right]


def _power(tree: Any, base: list[Product]) -> list[Product]:
    power = getattr(tree.right, "value", 0)
    inner = tree.left
    while isinstance(inner, expr.Grouping):
        inner = inner.expression
    if not isinstance(inner, expr.Binary):
        raise ParseError(f"write a power of a column as I({text_of(tree)})")
    if power not in range(1, FORMULA_TERMS):
        raise ParseError("a sum of terms takes a whole power, such as 2")
    products = base
    for _ in range(int(power) - 1):
        products = _distinct(products + _crossed(products, base))
    return products
