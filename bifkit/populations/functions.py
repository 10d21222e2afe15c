"""A function of the voltage: one of F, W∞ and τ_W, with numbers for its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from bifkit.models.arrays import Array
from bifkit.models.expressions import Expr, evaluate, names, substitute, to_text

ROLES = ("F", "W_inf", "tau_W")


@lru_cache(maxsize=256)
def parameter_names(*expressions: Expr) -> tuple[str, ...]:
    """The names in these formulas, but for the voltage."""
    return tuple(name for name in names(*expressions) if name != "v")


@dataclass(frozen=True, repr=False)
class VoltageFunction:
    """A formula in v, and the values of the other names in it."""

    expression: Expr
    values: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, expression: Expr, parameters: Mapping[str, float]) -> "VoltageFunction":
        """The formula with those of the parameters that it uses."""
        return cls(expression, tuple((name, parameters[name]) for name in parameter_names(expression)))

    @property
    def numeric(self) -> Expr:
        """The formula in v alone."""
        return substitute(self.expression, dict(self.values))

    @property
    def text(self) -> str:
        """The formula, with the names of its parameters."""
        return to_text(self.expression)

    @property
    def constant(self) -> bool:
        """Whether the formula is free of v."""
        return "v" not in names(self.expression)

    def __call__(self, v: ArrayLike) -> Array:
        return evaluate(self.expression, {**dict(self.values), "v": np.asarray(v, dtype=float)})

    def __repr__(self) -> str:
        return self.text
