"""The syntax of a formula: the formulae library's parser, corrected where it departs from Python's."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from pymc_rppi.errors import InputError

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_OF_ONE_ARGUMENT = (*FUNCTIONS, "I", "center", "scale", "standardize")
_CATEGORIES = ("C", "T")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Covariate(NamedTuple):
    """A column, or a function of columns, as a formula names it."""

    name: str
    tree: Any
    category: bool = False
    baseline: Any = None


class _Scanner(Scanner):
    current: int

    def char(self) -> None:
        """A text ends at the kind of quote that began it, so it may hold the other kind."""
        end = self.code.find(self.code[self.start], self.current)
        if end < 0:
            raise ScanError("a quote is not closed")
        self.current = end + 1
        self.add_token("STRING", self.code[self.start + 1 : end])

    def number(self) -> None:
        """A number may have an exponent: 1e-3."""
        if not (match := _NUMBER.match(self.code, self.start)):
            raise ScanError(f"'{self.code[self.start]}' is out of place")
        self.current = match.end()
        self.add_token("NUMBER", int(match[0]) if match[0].isdecimal() else float(match[0]))

    floatnum = number


class _Parser(Parser):
    def multiple_interaction(self) -> Any:
        """A power binds more tightly than a sign on its left, and powers group from the right."""
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.multiple_interaction())
        base = self.call()
        if self.match("STAR_STAR"):
            return expr.Binary(base, self.previous(), self.multiple_interaction())
        return base


def syntax_tree(text: str) -> Any:
    """The tree of the right side of a formula, with its intercept."""
    parser = _Parser(_Scanner(text).scan())
    tree = parser.parse()
    if not parser.at_end():
        raise ParseError(f"'{parser.peek().lexeme}' is out of place")
    return tree


def covariate_of(tree: Any) -> Covariate:
    """The covariate that a name or a call stands for."""
    is_category = isinstance(tree, expr.Call) and function_of(tree) in _CATEGORIES
    return _category(tree) if is_category else Covariate(text_of(tree), tree)


def is_comparison(tree: Any) -> bool:
    return isinstance(tree, expr.Binary) and tree.operator.lexeme in COMPARISONS


def columns_of(tree: Any) -> Iterator[str]:
    if isinstance(tree, expr.Variable | expr.QuotedName):
        yield text_of(tree)
    for branch in branches(tree):
        yield from columns_of(branch)


def branches(tree: Any) -> list[Any]:
    match tree:
        case expr.Binary():
            return [tree.left, tree.right]
        case expr.Unary():
            return [tree.right]
        case expr.Grouping():
            return [tree.expression]
        case expr.Call():
            return tree.args
    return []


def function_of(call: Any) -> str:
    return text_of(call.callee).removeprefix("np.")


def text_of(tree: Any) -> str:
    """An expression written out in one way, whatever its spacing was."""
    match tree:
        case expr.Variable():
            return tree.name.lexeme + (f"[{tree.level.value}]" if tree.level else "")
        case expr.QuotedName():
            return tree.expression.lexeme[1:-1]
        case expr.Binary():
            return f"{text_of(tree.left)} {tree.operator.lexeme} {text_of(tree.right)}"
        case expr.Unary():
            return tree.operator.lexeme + text_of(tree.right)
        case expr.Grouping():
            return f"({text_of(tree.expression)})"
        case expr.Call():
            return f"{text_of(tree.callee)}({', '.join(map(text_of, tree.args))})"
        case expr.Assign():
            return f"{text_of(tree.name)}={text_of(tree.value)}"
    return repr(tree.value)


def _category(call: Any) -> Covariate:
    """C(column), or with a baseline: C(column, 'a'), T(column, ref='a'), C(column, Treatment('a'))."""
    if len(call.args) == 1:
        return Covariate(text_of(call.args[0]), call.args[0], True)
    stated = call.args[1] if len(call.args) == 2 else None
    if isinstance(stated, expr.Call) and function_of(stated) == "Treatment" and len(stated.args) == 1:
        stated = stated.args[0]
    if isinstance(stated, expr.Assign) and text_of(stated.name) in ("ref", "reference", "baseline"):
        stated = stated.value
    if isinstance(stated, expr.Unary) and stated.operator.lexeme == "-":
        stated = expr.Literal(-stated.right.value)
    if not isinstance(stated, expr.Literal):
        raise ParseError(f"in {text_of(call)}, give a column and its baseline in quotes: C(diet, 'control')")
    return Covariate(text_of(call.args[0]), call.args[0], True, stated.value)


def check_expression(tree: Any) -> None:
    """Refuse all but columns, constants, arithmetic, comparisons and the listed functions."""
    if isinstance(tree, expr.Call):
        if function_of(tree) not in _OF_ONE_ARGUMENT:
            raise InputError(
                f"A formula cannot call '{text_of(tree.callee)}' here. Its functions are "
                f"{', '.join(_OF_ONE_ARGUMENT)}, and C or T around a whole term. "
                "Compute anything else as a column of the metadata."
            )
        if len(tree.args) != 1:
            raise ParseError(f"{function_of(tree)} takes one argument")
    elif is_comparison(tree):
        if is_comparison(tree.left):
            raise ParseError(f"write '{text_of(tree)}' as a product of comparisons: (0 < x) * (x < 1)")
    elif isinstance(tree, expr.Assign) or (
        isinstance(tree, expr.Binary) and tree.operator.lexeme not in OPERATORS
    ):
        raise ParseError(f"'{text_of(tree)}' is not arithmetic")
    for branch in branches(tree):
        check_expression(branch)
