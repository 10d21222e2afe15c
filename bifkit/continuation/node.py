"""Points on a curve F(u) = 0, where u has one entry more than F, and what Newton's method needs of F."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from bifkit.continuation.outcome import End
from bifkit.numerics.arrays import Array


class Linearisation(Protocol):
    """F and F' at one point, with the linear solver that suits their structure."""

    @property
    def residual(self) -> Array: ...

    def solve(self, row: Array, right: Array) -> Array:
        """Solve F', with `row` appended below, for each column of `right`. Raises Undefined if singular."""


Linear = TypeVar("Linear", bound=Linearisation)


@dataclass(slots=True, eq=False)  # not frozen, which would treble the cost of making one
class Node(Generic[Linear]):
    """A point on the curve."""

    u: Array
    tangent: Array  # of length 1 in the scales in force when it was found
    linear: Linear  # taken at u − correction
    correction: Array  # Newton's last, which bounds the error
    contraction: float = 0.0  # Newton's second correction over its first

    def reversed(self) -> "Node[Linear]":
        return Node(self.u, -self.tangent, self.linear, self.correction, self.contraction)


@dataclass(frozen=True)
class Limit:
    """The curve stops exactly where u[index] reaches `value`, from below if `side` is 1, from above if −1."""

    index: int
    value: float
    side: int
    end: End


@dataclass(frozen=True, eq=False)
class Event(Generic[Linear]):
    """A special point within a step."""

    node: Node[Linear]
    fraction: float  # of the step
    data: Any  # whatever the problem wants to report
    end: End | None = None  # if the curve stops here


class DefiningSystem(ABC, Generic[Linear]):
    """F with its derivative, and units for u."""

    accuracy = 1e-14  # relative noise in F, below which Newton's method cannot be pushed
    slack = 0.0  # in scaled units: how far two resolutions may put the same curve apart

    @abstractmethod
    def linearise(self, u: Array) -> Linear:
        """Raises Undefined outside the domain."""

    def iterate(self, u: Array, row: Array) -> tuple[Linear, Array]:
        """`linearise`, and its solutions for (F, 0) and for (0, 1). A system may find them in one call."""
        linear, right = self.linearise(u), np.zeros((len(u), 2))
        right[:-1, 0], right[-1, 1] = linear.residual, 1.0
        return linear, linear.solve(row, right)

    @abstractmethod
    def scales(self, u: Array) -> Array:
        """Units for the entries of u: the length of a step du is |du / scales|."""

    def corrected(
        self, guess: Array, row: Array, scales: Array, tolerance: float, iterations: int, patience: int
    ) -> Node[Linear] | None:
        """What `corrector.correct` would give, by a faster way; None to leave it to that."""
        return None

    def refinements(self, u: Array) -> Sequence[Self]:
        """The same system in the same unknowns at ever finer resolutions, for error estimates near u."""
        return ()
