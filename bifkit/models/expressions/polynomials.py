"""Products taken apart, and exact division of small polynomials."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add, mul

from bifkit.models.expressions.graph import ONE, ZERO, Expr

Monomial = frozenset[tuple[Expr, int]]  # the nonzero powers of whatever is not a sum or a product
Polynomial = dict[Monomial, float]
Factor = tuple[Expr, int]  # a formula and its power, 1 or −1

_MOST_TERMS = 32  # rate functions have a few; the bound keeps the cost in proportion to the model
_DEEPEST = 12
_ROUNDING = 2e-15  # 0.1*V + 4 counts as a multiple of V + 40, though 0.1*40 need not round to 4
_UNIT: Monomial = frozenset()


def factorised(node: Expr, power: int = 1) -> list[Factor]:
    """A product or a quotient taken apart."""
    found: list[Factor] = []
    stack = [(node, power)]
    while stack:
        node, power = stack.pop()
        if len(found) + len(stack) >= _MOST_TERMS:
            found.append((node, power))
        elif node.op in ("mul", "div"):
            stack += [(node.args[1], power if node.op == "mul" else -power), (node.args[0], power)]
        elif node.op == "neg":
            stack += [(node.args[0], power), (-ONE, 1)]
        elif node.op == "pow" and (exponent := node.args[1].value) in (-2, -1, 2):
            stack += [(node.args[0], power if exponent > 0 else -power)] * abs(int(exponent))
        else:
            found.append((node, power))
    return found


def product(factors: Sequence[Factor]) -> Expr:
    """The factors put together."""
    top, bottom = ([node for node, power in factors if power == side] for side in (1, -1))
    return reduce(mul, top, ONE) / reduce(mul, bottom, ONE)


def _merged(a: Monomial, b: Monomial, power: int = 1) -> Monomial:
    powers = dict(a)
    for atom, exponent in b:
        powers[atom] = powers.get(atom, 0) + power * exponent
    return frozenset(pair for pair in powers.items() if pair[1])


def _add_multiple(total: Polynomial, part: Polynomial, monomial: Monomial, scale: float) -> None:
    for term, coefficient in part.items():
        term = _merged(term, monomial)
        change = scale * coefficient
        total[term] = total.get(term, 0.0) + change
        if abs(total[term]) <= _ROUNDING * abs(change) < math.inf:
            del total[term]


def _polynomial(node: Expr, known: dict[Expr, Polynomial], depth: int = 0) -> Polynomial:
    if node.op == "number":
        return {_UNIT: node.value} if node.value else {}
    if node in known:
        return known[node]
    atom = {frozenset([(node, 1)]): 1.0}
    if depth > _DEEPEST or node.op not in ("add", "sub", "neg", "mul", "div"):
        return atom
    a, b = (_polynomial(arg, known, depth + 1) for arg in (node.args[0], node.args[-1]))
    total = dict(a) if node.op in ("add", "sub") else {}
    if node.op == "mul":
        for monomial, coefficient in b.items():
            _add_multiple(total, a, monomial, coefficient)
    elif node.op == "div":
        [(monomial, coefficient)] = b.items() if len(b) == 1 else [(frozenset([(node.args[1], 1)]), 1.0)]
        _add_multiple(total, a, _merged(_UNIT, monomial, -1), 1 / coefficient)
    else:
        _add_multiple(total, b, _UNIT, 1.0 if node.op == "add" else -1.0)
    known[node] = total if len(total) <= _MOST_TERMS else atom
    return known[node]


def _formula(polynomial: Polynomial) -> Expr:
    def term(monomial: Monomial, coefficient: float) -> Expr:
        powers = sorted(monomial, key=lambda pair: pair[0].serial)
        return coefficient * product([(atom ** abs(power), 1 if power > 0 else -1) for atom, power in powers])

    return reduce(add, (term(*item) for item in polynomial.items()), ZERO)


def _quotient(top: Polynomial, bottom: Polynomial) -> Polynomial | None:
    """top/bottom, if that leaves no remainder and has no new pole where bottom vanishes."""
    for leading, scale in bottom.items():
        others = {atom for term in bottom if term != leading for atom, _ in term}
        for pivot in sorted(
            (atom for atom, power in leading if power == 1 and atom not in others),
            key=lambda atom: atom.serial,
        ):
            remainder, quotient = dict(top), Polynomial()
            while len(quotient) < _MOST_TERMS and (
                terms := [term for term in remainder if dict(term).get(pivot, 0) > 0]
            ):
                term = max(terms, key=lambda term: dict(term)[pivot])
                monomial, coefficient = _merged(term, leading, -1), remainder[term] / scale
                if monomial in quotient:
                    break
                quotient[monomial] = coefficient
                _add_multiple(remainder, bottom, monomial, -coefficient)
            if not remainder:
                return quotient
    return None


def divided(top: Expr, bottom: Expr, known: dict[Expr, Polynomial]) -> Expr | None:
    """top/bottom as a polynomial, if it is one. `known` keeps the expansions between calls."""
    if top is bottom:
        return ONE
    quotient = _quotient(_polynomial(top, known), _polynomial(bottom, known))
    return None if quotient is None else _formula(quotient)
