"""The design of a result of format 2, whose formula was read by the formulae library's own rules."""

import re
from typing import Any

from formulae import terms
from formulae.parser import Parser
from formulae.resolver import Resolver
from formulae.scanner import Scanner

from pymc_rppi.errors import InputError
from pymc_rppi.formula.syntax import text_of
from pymc_rppi.formula.terms import parse

_READ_OTHERWISE = re.compile(r"[( ]-\S.*\*\*|\*\*.*\*\*")  # there, -x ** 2 was (-x) ** 2


class _CallsAsNames(Resolver):
    def visitCallExpr(self, tree: Any) -> Any:
        return terms.Term(terms.Variable(text_of(tree)))


def in_todays_grammar(record: dict[str, Any]) -> dict[str, Any]:
    """Where the formula would now mean something else, it becomes a plain sum of its products."""
    tree = Parser(Scanner(record["formula"].strip().removeprefix("~")).scan()).parse()
    keys, model = list(record["values"]), terms.Model() + tree.accept(_CallsAsNames(tree))
    found = [
        tuple(x.name for x in term.components) for term in model.common_terms if isinstance(term, terms.Term)
    ]
    products = sorted((x for k, x in enumerate(found) if set(x) not in map(set, found[:k])), key=len)
    try:
        unchanged = list(parse(record["formula"]).products) == products
    except InputError:
        unchanged = False
    if unchanged and not any(map(_READ_OTHERWISE.search, keys)):
        return record
    # Arithmetic that would now give other values stands for a column of that name.
    quoted = {key for key in keys if f"`{key}`" in record["formula"] or _READ_OTHERWISE.search(key)}
    sums = [":".join(f"`{key}`" if key in quoted else key for key in product) for product in products]
    sums += [f"(1 | `{term.factor.name}`)" for term in model.group_terms]
    return record | {"formula": f"~ {' + '.join(sums)}"}
