"""Guesses at the next point of a curve, and at the points between two known ones."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

from bifkit.continuation.corrector import length
from bifkit.continuation.problem import Vector


class Directed(Protocol):
    """A point with the curve's direction there."""

    @property
    def u(self) -> Vector: ...
    @property
    def tangent(self) -> Vector: ...


Predictor = Callable[[Directed | None, Directed, float, Vector], Vector]


class Arc:
    """The cubic through two points with the curve's direction at both."""

    def __init__(self, before: Directed, after: Directed, scales: Vector) -> None:
        self.origin, self.chord, self.scales = before.u, after.u - before.u, scales
        self.length = length(self.chord, scales)
        leaving = before.tangent * (self.length / length(before.tangent, scales))
        arriving = after.tangent * (self.length / length(after.tangent, scales))
        self._first, self._second = leaving - self.chord, self.chord - arriving

    def __call__(self, fraction: float) -> Vector:
        bulge = fraction * (1 - fraction)
        bent = (bulge * (1 - fraction)) * self._first + (bulge * fraction) * self._second
        return self.origin + fraction * self.chord + bent

    @cached_property
    def bend(self) -> float:
        """The angles that the chord makes with the two tangents, added up."""
        return (length(self._first, self.scales) + length(self._second, self.scales)) / self.length

    def passes(self, u: Vector, slack: float = 0.0) -> float | None:
        """The fraction at which the arc goes through u, to within its own accuracy, if it does."""
        if not self.length:
            return None
        row = self.chord / (self.scales * self.length) ** 2
        fraction = float(row @ (u - self.origin))
        if not -0.1 < fraction < 1.1:
            return None
        for _ in range(3):
            fraction += float(row @ (u - self(fraction)))
        reach = (1e-3 + 0.03 * self.bend) * self.length + 1e-7 + slack
        near = -1e-6 <= fraction <= 1 + 1e-6 and length(u - self(fraction), self.scales) < reach
        return min(max(fraction, 0.0), 1.0) if near else None


def tangent(previous: Directed | None, here: Directed, step: float, scales: Vector) -> Vector:
    """Along the tangent."""
    return here.u + here.tangent * (step / length(here.tangent, scales))


def secant(previous: Directed | None, here: Directed, step: float, scales: Vector) -> Vector:
    """Along the line through the last two points."""
    if previous is None:
        return tangent(previous, here, step, scales)
    chord = here.u - previous.u
    return here.u + chord * (step / length(chord, scales))


def cubic(previous: Directed | None, here: Directed, step: float, scales: Vector) -> Vector:
    """Along the cubic through the last two points and their tangents."""
    if previous is not None:
        arc = Arc(previous, here, scales)
        if step < 4 * arc.length:  # further out, the cubic only magnifies noise
            return arc(1 + step / arc.length)
    return tangent(previous, here, step, scales)
