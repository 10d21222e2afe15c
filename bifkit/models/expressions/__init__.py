"""Formulas as graphs: read from text or sympy, evaluated, differentiated and stored, and never executed."""

from bifkit.models.expressions.calculus import differentiate, switching_functions
from bifkit.models.expressions.graph import Expr, apply, evaluate, names, number, substitute, symbol, walk
from bifkit.models.expressions.parser import parse
from bifkit.models.expressions.storage import from_json, to_json
from bifkit.models.expressions.symbolic import as_expression, to_sympy
from bifkit.models.expressions.text import to_text

__all__ = [
    "Expr",
    "apply",
    "as_expression",
    "differentiate",
    "evaluate",
    "from_json",
    "names",
    "number",
    "parse",
    "substitute",
    "switching_functions",
    "symbol",
    "to_json",
    "to_sympy",
    "to_text",
    "walk",
]
