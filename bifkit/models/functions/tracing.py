"""Recovers the formulas of a function by calling it with stand-ins for numbers.

That works for arithmetic and numpy's functions. It fails, by design, as soon as the function needs a number:
for an `if`, for the `math` module, or to fill an array of floats.
"""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from bifkit.models.expressions import Expr, number, symbol
from bifkit.models.expressions.functions import FUNCTIONS, OPERATORS, call
from bifkit.models.functions.calling import Call

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "mod": "%", "pow": "^", "and": "&", "or": "|"}
_RELATIONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_UFUNC_SIGNS = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "remainder": "%",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
}
_UFUNCS: dict[str, Callable[..., Expr]] = {
    **{name: build for name, (_, _, build) in FUNCTIONS.items()},
    **{name: OPERATORS[sign] for name, sign in _UFUNC_SIGNS.items()},
    "negative": lambda x: -x,
    "square": lambda x: x**2,
    "expit": lambda x: 1 / (1 + call("exp", [-x])),
}


def _formula(value: Any) -> Expr:
    if isinstance(value, np.ndarray):
        value = value.item()
    if isinstance(value, _Tracer):
        return value.formula
    if isinstance(value, numbers.Real | np.bool_):
        return number(float(value))
    raise TypeError


def _elementwise(build: Callable[..., Expr], *operands: Any) -> Any:
    def one(*items: Any) -> _Tracer:
        return _Tracer(build(*map(_formula, items)))

    if not any(isinstance(operand, np.ndarray) for operand in operands):
        return one(*operands)
    return np.frompyfunc(one, len(operands), 1)(*(np.asarray(operand, dtype=object) for operand in operands))


class _Tracer:
    """A stand-in for a number, which remembers how it was computed."""

    def __init__(self, formula: Expr) -> None:
        self.formula = formula

    def __bool__(self) -> NoReturn:
        raise TypeError

    def __neg__(self) -> "_Tracer":
        return _Tracer(-self.formula)

    def __pos__(self) -> "_Tracer":
        return self

    def __abs__(self) -> "_Tracer":
        return _Tracer(call("abs", [self.formula]))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On an array of objects, np.exp calls each one's exp."""
        if name not in _UFUNCS:
            raise AttributeError(name)
        return lambda *others: _elementwise(_UFUNCS[name], self, *others)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            return NotImplemented
        return _elementwise(_UFUNCS[ufunc.__name__], *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and len(args) == 3 and not options:
            return _elementwise(_UFUNCS[function.__name__], *args)
        return np.array([self], dtype=object) if function is np.ravel else NotImplemented


def _method(sign: str, reflected: bool) -> Callable[[Any, Any], Any]:
    return lambda a, b: _elementwise(OPERATORS[sign], *((b, a) if reflected else (a, b)))


for _name, _sign in (_SIGNS | _RELATIONS).items():
    setattr(_Tracer, f"__{_name}__", _method(_sign, reflected=False))
for _name, _sign in _SIGNS.items():
    setattr(_Tracer, f"__r{_name}__", _method(_sign, reflected=True))


def traced(function: Call, parameters: Sequence[str]) -> list[Expr] | None:
    """The formulas that the function computes; None if it cannot be followed."""
    state = np.array([_Tracer(symbol(name)) for name in function.variables], dtype=object)
    try:
        return [
            _formula(side) for side in function(state, {name: _Tracer(symbol(name)) for name in parameters})
        ]
    except Exception:  # whatever went wrong, the function has already worked with numbers
        return None
