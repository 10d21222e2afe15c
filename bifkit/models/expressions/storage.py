"""Formulas as JSON data that keeps their sharing.

{"nodes": [...], "roots": {name: index}}: a node is a number, a name, or [operation, index, ...] with the
indices of earlier nodes. Numbers that JSON lacks are written as quotients, such as 0/0.
"""

import math
from collections.abc import Mapping
from typing import Any

from bifkit.errors import InputError
from bifkit.models.expressions.graph import Expr, apply, fold, number, symbol
from bifkit.models.expressions.operations import ARITY


def to_json(formulas: Mapping[str, Expr]) -> dict[str, Any]:
    """Named formulas as plain data."""
    nodes: list[Any] = []

    def store(node: Expr, args: list[int]) -> int:
        if node.op == "number" and not math.isfinite(node.value):
            top = 0.0 if math.isnan(node.value) else math.copysign(1.0, node.value)
            nodes.extend([top, 0.0, ["div", len(nodes), len(nodes) + 1]])
        else:
            nodes.append([node.op, *args] if args else node.name if node.op == "symbol" else node.value)
        return len(nodes) - 1

    return {"nodes": nodes, "roots": dict(zip(formulas, fold(formulas.values(), store), strict=True))}


def from_json(data: Any) -> dict[str, Expr]:
    """The formulas that `to_json` stored. Raises InputError for any other data."""
    nodes: dict[int, Expr] = {}
    try:
        for index, entry in enumerate(data["nodes"]):
            if isinstance(entry, list):
                op, *args = entry
                if ARITY[op] != len(args):
                    raise ValueError
                nodes[index] = apply(op, *(nodes[arg] for arg in args))
            else:
                nodes[index] = symbol(entry) if isinstance(entry, str) else number(entry)
        return {name: nodes[index] for name, index in data["roots"].items()}
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError("the stored formulas are damaged") from None


def unpickle(data: Any) -> Expr:
    """The one formula in this data."""
    return from_json(data)[""]
