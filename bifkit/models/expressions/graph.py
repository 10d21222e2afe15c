"""The expression graph. Equal formulas are one object, and no traversal recurses."""

import itertools
import operator
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from bifkit.models.arrays import Array
from bifkit.models.expressions.operations import OPERATIONS

Result = TypeVar("Result")


class Expr:
    """An immutable formula: a "number", a "symbol", or one of OPERATIONS applied to `args`.

    Build it with `number`, `symbol`, `apply` and the arithmetic operators.
    """

    __slots__ = ("__weakref__", "args", "name", "op", "serial", "value")
    op: str
    args: tuple["Expr", ...]
    value: float  # of a number
    name: str  # of a symbol
    serial: int  # the order of creation, for sorting

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("add", other, self)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("mul", other, self)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Expr":
        return apply("div", other, self)

    def __pow__(self, other: "Expr | float") -> "Expr":
        return apply("pow", self, other)

    def __neg__(self) -> "Expr":
        return apply("neg", self)

    def __repr__(self) -> str:
        from bifkit.models.expressions.text import to_text

        return to_text(self)

    def __reduce__(self) -> tuple[Any, ...]:
        from bifkit.models.expressions.storage import to_json, unpickle

        return unpickle, (to_json({"": self}),)


_NODES: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_CREATING = threading.RLock()
_SERIALS = itertools.count()


def _node(key: tuple[Any, ...], op: str, args: tuple[Expr, ...], value: float, name: str) -> Expr:
    node = _NODES.get(key)
    if node is None:
        node = Expr()
        node.op, node.args, node.value, node.name, node.serial = op, args, value, name, next(_SERIALS)
        with _CREATING:
            node = _NODES.setdefault(key, node)
    return node


def node_count() -> int:
    """How many nodes exist, for limits on memory."""
    return len(_NODES)


def number(value: float) -> Expr:
    """A constant."""
    value = float(value) + 0.0  # which turns −0 into 0
    return _node(("number", value if value == value else None), "number", (), value, "")


def symbol(name: str) -> Expr:
    """A variable or a parameter."""
    return _node(("symbol", name), "symbol", (), np.nan, name)


# These are folded without numpy, whose error state costs more than the arithmetic.
_CANNOT_FAIL = {op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs")}
ZERO, ONE, MINUS_ONE = number(0), number(1), number(-1)


def apply(op: str, *operands: Expr | float) -> Expr:
    """An operation on formulas. Constants are folded, and zeros and ones are dropped."""
    args = tuple([arg if isinstance(arg, Expr) else number(arg) for arg in operands])
    for arg in args:
        if arg.op != "number":
            # The key holds addresses, so that freeing a long chain of nodes does not recurse through it.
            return _shortcut(op, args) or _node((op, *map(id, args)), op, args, np.nan, "")
    if op in _CANNOT_FAIL:
        return number(_CANNOT_FAIL[op](*[arg.value for arg in args]))
    with np.errstate(all="ignore"):
        return number(OPERATIONS[op](*(np.float64(arg.value) for arg in args)))


def _shortcut(op: str, args: tuple[Expr, ...]) -> Expr | None:
    a, b = args[0], args[-1]
    if op == "add":
        return b if a is ZERO else a if b is ZERO else None
    if op == "sub":
        return -b if a is ZERO else a if b is ZERO else None
    if op == "mul":
        if a is ZERO or b is ZERO:
            return ZERO
        return b if a is ONE else a if b is ONE else -b if a is MINUS_ONE else None
    if op == "div":
        return a if b is ONE or a is ZERO else None
    if op == "pow":
        return a if b is ONE else ONE if b is ZERO else None
    if op == "neg":
        return a.args[0] if a.op == "neg" else None
    if op == "where":
        if a.op == "number":
            return b if a is ZERO else args[1] if a.value == a.value else a
        return b if b is args[1] else None
    return None


def walk(*roots: Expr) -> list[Expr]:
    """Every node of these formulas once, each after its arguments."""
    done: dict[Expr, None] = {}
    stack = list(reversed(roots))
    while stack:
        node = stack[-1]
        for arg in node.args:
            if arg not in done:
                stack.append(arg)
                break
        else:
            done[stack.pop()] = None
    return list(done)


def fold(roots: Iterable[Expr], rule: Callable[[Expr, list[Result]], Result]) -> list[Result]:
    """For each root, `rule(node, results of its arguments)`, computed from the leaves up."""
    roots = list(roots)
    results: dict[Expr, Result] = {}
    for node in walk(*roots):
        results[node] = rule(node, [results[arg] for arg in node.args])
    return [results[root] for root in roots]


def rebuilt(node: Expr, args: list[Expr]) -> Expr:
    """The node's operation on other arguments."""
    return node if tuple(args) == node.args else apply(node.op, *args)


def names(*roots: Expr) -> tuple[str, ...]:
    """The names in these formulas, in order of appearance."""
    return tuple(node.name for node in walk(*roots) if node.op == "symbol")


def substitute_all(roots: Iterable[Expr], values: Mapping[str, Expr | float]) -> list[Expr]:
    """The formulas with names replaced, all at once, by numbers or formulas."""

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "symbol":
            return rebuilt(node, args)
        value = values.get(node.name, node)
        return value if isinstance(value, Expr) else number(value)

    return fold(roots, rule)


def substitute(root: Expr, values: Mapping[str, Expr | float]) -> Expr:
    """The formula with names replaced, all at once, by numbers or formulas."""
    return substitute_all([root], values)[0]


def evaluate_all(roots: Iterable[Expr], values: Mapping[str, ArrayLike]) -> list[Array]:
    """Each formula's values, in the shape to which all of `values` broadcast; nan where it is undefined."""
    arrays = {name: np.asarray(value, dtype=float) for name, value in values.items()}
    shape = np.broadcast_shapes(*{array.shape for array in arrays.values()})

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.args:
            return OPERATIONS[node.op](*args)
        return arrays[node.name] if node.op == "symbol" else np.float64(node.value)

    with np.errstate(all="ignore"):
        return [np.full(shape, result, dtype=float) for result in fold(roots, rule)]


def evaluate(root: Expr, values: Mapping[str, ArrayLike]) -> Array:
    """As `evaluate_all`, for one formula."""
    return evaluate_all([root], values)[0]
