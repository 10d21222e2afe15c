"""Calls a user's function in the way that its signature asks for."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bifkit.errors import InputError

Style = Literal["scalars", "array", "named"]  # how the state is handed over
STYLES: tuple[Style, ...] = ("scalars", "array", "named")

# The keys of what is handed over besides single values; no name can be one of them.
_TIME, _STATE, _PARAMETERS = "(time)", "(state)", "(parameters)"


class Named:
    """Values that can be read as p["a"], p.a, p[0], `a, b = p` or `**p`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)

    def __getitem__(self, key: str | int | slice) -> Any:
        return vars(self)[key] if isinstance(key, str) else list(vars(self).values())[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())

    def __len__(self) -> int:
        return len(vars(self))

    def __getattr__(self, name: str) -> Any:
        if name in ("keys", "values", "items", "get"):
            return getattr(vars(self), name)
        raise AttributeError(f"no value is named {name!r}")


@dataclass(frozen=True)
class Call:
    """A function, and what each of its arguments is to be given."""

    function: Callable[..., Any]
    variables: tuple[str, ...]
    style: Style
    positional: tuple[str, ...]
    keywords: Mapping[str, str]

    def __call__(self, state: Any, parameters: Mapping[str, Any], time: float = 0.0) -> Any:
        """The time derivatives at a state, which is an array, as a sequence in the order of the variables."""
        given = {**parameters, _TIME: time, _STATE: state}
        if self.style != "array":
            named = dict(zip(self.variables, state, strict=True))
            given |= {**named, _STATE: Named(named)}
        if _PARAMETERS in self.positional or _PARAMETERS in self.keywords.values():
            given[_PARAMETERS] = Named(parameters)
        result = self.function(
            *[given[key] for key in self.positional],
            **{name: given[key] for name, key in self.keywords.items()},
        )
        if isinstance(result, Mapping):
            return [result[name] for name in self.variables]
        return result if isinstance(result, list | tuple) else np.ravel(result)


def planned(
    function: Callable[..., Any], variables: Sequence[str], parameters: Sequence[str], style: Style
) -> Call | None:
    """How to call the function in this style; None if its arguments do not allow it."""
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise InputError("the function's arguments cannot be seen; wrap it in a def") from None
    if style == "scalars" and not arguments.keys() >= set(variables):
        return None
    by_name = {*parameters, *(variables if style == "scalars" else ())}
    others = [name for name in parameters if name not in arguments]
    unplaced = [_STATE] * (style != "scalars") + [_PARAMETERS] * (len(others) == len(parameters))
    positional: list[str] = []
    keywords: dict[str, str] = {}
    for name, argument in arguments.items():
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            if argument.kind is argument.VAR_POSITIONAL:
                positional += others
            else:
                keywords |= {other: other for other in others}
            others = []
            continue
        optional = argument.default is not argument.empty
        if name in by_name:
            key = name
        elif name in ("t", "_t", "_", "time"):
            key = _TIME
        elif unplaced and (not optional or name in ("p", "pars", "params", "parameters")):
            key = unplaced.pop(0)
        elif optional:
            continue
        else:
            return None
        others = [] if key == _PARAMETERS else others
        if optional or argument.kind is argument.KEYWORD_ONLY:
            keywords[name] = key
        else:
            positional.append(key)
    if _STATE in unplaced or others:
        return None
    return Call(function, tuple(variables), style, tuple(positional), keywords)
