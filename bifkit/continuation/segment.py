"""One step of a curve, and the zeros of test functions within it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic

import numpy as np

from bifkit.continuation.corrector import correct, tight
from bifkit.continuation.node import DefiningSystem, Linear, Node
from bifkit.continuation.steps import Arc
from bifkit.errors import ComputationError, Undefined
from bifkit.numerics.arrays import Array
from bifkit.numerics.scalar_roots import bracketed_zero

# A zero is confirmed by the test's values this share of a step to either side.
FLANK = 2e-3
NUDGE = 4  # units in the last place. In a stiff system, these alone can move a zero by many digits.

Retest = Callable[[Node[Linear], Node[Linear]], float]  # from a zero, and its twin at a finer resolution


@dataclass(frozen=True, eq=False)
class Zero(Generic[Linear]):
    """Where a test function changes sign."""

    node: Node[Linear]
    fraction: float
    error: Array  # estimated, absolute, for each entry of u
    rise: float = math.inf  # of the test, from one flank to the other


def error_from(moves: Sequence[Array]) -> Array:
    """Of a point that moves so far at ever finer resolutions. What they disagree by is the finest's own."""
    error: Array = abs(moves[-1]) + abs(moves[-1] - moves[0]) / 2
    return error


class Segment(Generic[Linear]):
    """The curve between two successive nodes. At a `corner` there is nothing between them."""

    def __init__(
        self,
        problem: DefiningSystem[Linear],
        before: Node[Linear],
        after: Node[Linear],
        scales: Array,
        corner: bool = False,
    ) -> None:
        self.problem, self.before, self.after = problem, before, after
        self.scales, self.corner = scales, corner
        self.arc = Arc(before, after, scales)
        self._nodes = {0.0: before, 1.0: after}

    def at(self, fraction: float) -> Node[Linear]:
        """The curve's point at this fraction of the chord, as exactly as the problem allows."""
        if fraction not in self._nodes:
            try:
                self._nodes[fraction] = self._correct(self.problem, self._guess(fraction))
            except Undefined:  # F' may be exactly singular at the very point that is sought
                beside = fraction + tight(self.problem) / self.arc.length
                self._nodes[fraction] = self._correct(self.problem, self.arc(beside))
        return self._nodes[fraction]

    def _guess(self, fraction: float) -> Array:
        """On the arc, less its miss at a point that is known close by. That keeps the hyperplane."""
        near = min(self._nodes, key=lambda known: abs(known - fraction))
        if not abs(near - fraction) < 0.2 * near * (1 - near):
            return self.arc(fraction)
        share = (fraction * (1 - fraction) / (near * (1 - near))) ** 2  # as a cubic's error varies
        return self.arc(fraction) + share * (self._nodes[near].u - self.arc(near))

    def _correct(self, problem: DefiningSystem[Linear], guess: Array) -> Node[Linear]:
        row = self.arc.chord / self.scales**2
        return correct(problem, guess, row, self.scales, tight(problem), iterations=12, patience=1)

    def _velocity(self, node: Node[Linear]) -> Array:
        """Of u, in the fraction. The chord will not do at a cusp, where the parameters stand still."""
        row = self.arc.chord / self.scales**2
        return node.tangent * (self.arc.length**2 / float(row @ node.tangent))

    def passes(self, u: Array, tangent: Array) -> float | None:
        """The fraction at which the step goes through u in the direction of `tangent`, if it does."""
        fraction = None if self.corner else self.arc.passes(u, self.problem.slack)
        if fraction is None:
            return None
        ahead, chord = tangent / self.scales, self.arc.chord / self.scales
        return fraction if ahead @ chord > 0.8 * np.linalg.norm(ahead) * self.arc.length else None

    def between(
        self, cuts: Sequence[float], low: float = 0.0, high: float = 1.0
    ) -> list[tuple[float, float]]:
        """The stretches of the step that are left when the flanks of some fractions are cut out."""
        if not cuts:
            return [(low, high)] if low < high else []
        starts = [low, *(cut + FLANK for cut in sorted(cuts))]
        stops = [*(cut - FLANK for cut in sorted(cuts)), high]
        return [(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]

    def zero(
        self,
        test: Callable[[Node[Linear]], float],
        low: float = 0.0,
        high: float = 1.0,
        noise: float = 0.0,
        final: bool = True,
        retest: Retest[Linear] | None = None,
    ) -> Zero[Linear] | None:
        """The zero of `test` between two fractions.

        None if the test keeps its sign, or changes it by a pole, by a jump, or within `noise`. One that is
        not `final` will be found again at a finer resolution, which shows its sensitivity to rounding too.
        `retest` stands in for a test that may measure something else at another resolution.
        """
        first, last = test(self.at(low)), test(self.at(high))
        if self.corner or not (first * last <= 0 and (size := max(abs(first), abs(last))) > noise):
            return None
        resolution = max(tight(self.problem) / self.arc.length, 1e-14)
        fraction = bracketed_zero(lambda at: test(self.at(at)), low, first, high, last, resolution)
        node = self.at(fraction)
        flank = FLANK * (high - low)
        (left, below), (right, above) = (self._flank(test, fraction, side * flank) for side in (-1, 1))
        rise = abs(above - below)
        if not (below * above <= 0 and abs(test(node)) <= 0.1 * rise and 0 < rise < 0.5 * size):
            return None
        if min(abs(first), abs(last)) <= noise and min(abs(below), abs(above)) <= 1e-3 * rise:
            return None  # it leaves zero without having crossed it
        slope = (above - below) / (right - left)
        if final and node.correction.any():  # the test was taken before the last correction, so take it again
            node = self._correct(self.problem, node.u)
        error = abs(node.correction) + abs(self.arc.chord * test(node) / slope) + np.spacing(abs(node.u))
        if final:
            error += self._sensitivity(partial(retest, node) if retest else test, node, slope)
        return Zero(node, fraction, error, rise)

    def jump(self, test: Callable[[Node[Linear]], float]) -> Zero[Linear] | None:
        """Where `test` changes sign without passing through zero, as at a kink too slight to stop a step."""
        first, last = test(self.before), test(self.after)
        resolution = tight(self.problem) / self.arc.length
        fraction = bracketed_zero(lambda at: test(self.at(at)), 0.0, first, 1.0, last, resolution)
        below, above = (self._flank(test, fraction, side * FLANK)[1] for side in (-1, 1))
        if not (below * above < 0 and abs(test(self.at(fraction))) > 0.01 * min(abs(first), abs(last))):
            return None
        return Zero(self.at(fraction), fraction, 2 * resolution * abs(self.arc.chord))

    def _flank(
        self, test: Callable[[Node[Linear]], float], fraction: float, offset: float
    ) -> tuple[float, float]:
        try:
            return fraction + offset, test(self.at(fraction + offset))
        except ComputationError:
            if 0 <= fraction + offset <= 1:
                raise
            return fraction, 0.0  # the zero lies on the edge of the domain

    def _sensitivity(self, test: Callable[[Node[Linear]], float], node: Node[Linear], slope: float) -> Array:
        """How far the zero moves when u is rounded otherwise, and at finer resolutions if there are any."""
        exact = False
        try:
            finer = self.problem.refinements(node.u)
            exact = not finer
            # Uneven, so that no two changes cancel.
            nudged = node.u + NUDGE * np.spacing(node.u) * np.cos(np.arange(len(node.u)))
            twins = (self._correct(problem, nudged) for problem in finer or [self.problem])
            zeros = [twin.u - self._velocity(twin) * (test(twin) / slope) for twin in twins]
            moved = error_from([zero - node.u for zero in zeros])
        except ComputationError:  # F' of an exact problem may be singular at the very zero
            return np.full_like(node.u, 0.0 if exact else np.inf)
        return np.where(np.isnan(moved), np.inf, moved)
