"""Branches of cycles in one parameter, with their folds, period doublings and torus points."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bifkit.bifurcations.cycles import meshing
from bifkit.bifurcations.cycles.collocation import Collocation
from bifkit.bifurcations.cycles.orbit import subdivided
from bifkit.bifurcations.cycles.problem import PACE, SCOUTING, Cycle, CycleProblem
from bifkit.continuation.corrector import correct_along, length
from bifkit.continuation.problem import Event
from bifkit.continuation.segment import FLANK, Segment, Zero
from bifkit.errors import ComputationError
from bifkit.models.model import Bounds, FlowModel
from bifkit.results.curve import POINT_NAMES

Test = Callable[[Cycle], float]

# The tests read the multipliers. In a canard explosion the parameter is constant to rounding, so its share of
# the tangent changes sign at random, while the multiplier crosses 1 just once.
TESTS: Mapping[str, Test] = {
    "LPC": lambda node: node.linear.multipliers.crossing(0.0),
    "PD": lambda node: node.linear.multipliers.crossing(math.pi),
    "NS": lambda node: node.linear.multipliers.torus(),
}
CLEAR_SLOPE = 1e-5  # a smaller share of the tangent may be the mesh's error
LOCATED = 1e-7  # the mesh is halved until a special point moves by less than this, in scaled units


@dataclass(frozen=True)
class Found:
    """A special point of cycles. "BPC" is a branch point, which is remarked on but is not a Point."""

    kind: str
    error: float
    angle: float = 0.0


def slope(node: Cycle) -> float:
    """The parameter's share of the tangent."""
    return float(node.tangent[-1] / node.linear.frame.scales[-1])


class BranchProblem(CycleProblem):
    def __init__(
        self, model: FlowModel, bounds: Bounds, max_period: float | None, scouting: bool = False
    ) -> None:
        """A branch that only scouts for the starts of curves takes longer steps, and estimates no errors."""
        super().__init__(model, bounds, max_period)
        self.pace, self._halvings = (SCOUTING, 0) if scouting else (PACE, 3)

    def _kinds(self) -> list[str]:
        return list(TESTS) if len(self.frame.sizes) > 2 else ["LPC"]

    def tests(self, node: Cycle) -> Mapping[str, float]:
        found = node.linear.multipliers
        kinds = [kind for kind in self._kinds() if found.trusted and (kind != "NS" or found.pairs)]
        values = {kind: TESTS[kind](node) for kind in kinds}
        return {**super().tests(node), **{k: v for k, v in values.items() if abs(v) > found.noise}}

    def events(self, segment: Segment[Collocation]) -> Sequence[Event[Collocation]]:
        super().events(segment)
        ends = segment.before, segment.after
        first, last = (node.linear.multipliers for node in ends)
        slopes = slope(ends[0]), slope(ends[1])
        turns = slopes[0] * slopes[1] < 0 and min(map(abs, slopes)) > CLEAR_SLOPE
        if not (first.trusted and last.trusted):
            return self._located("LPC", slope, segment) if turns else []
        events = []
        for kind in self._kinds():
            before, after = map(TESTS[kind], ends)
            crosses = (before > 0) != (after > 0) and max(
                abs(before) - first.noise, abs(after) - last.noise
            ) > 0
            if crosses and (kind != "NS" or first.pairs or last.pairs):
                events += self._located(kind, TESTS[kind], segment)
        return events

    def _located(self, kind: str, test: Test, segment: Segment[Collocation]) -> list[Event[Collocation]]:
        zero, flank = _sharp_zero(test, segment)
        if zero is None:
            raise ComputationError(f"a multiplier jumps where a {POINT_NAMES[kind]} point should be")
        angle = math.pi if kind == "PD" else 0.0
        if kind == "NS":
            nearest = min(zero.node.linear.multipliers.pairs, key=lambda log: abs(log.real), default=None)
            if nearest is None or 2 * abs(nearest.real) > abs(test(zero.node)):
                return []  # two real multipliers with the product 1
            angle = nearest.imag
        sides = [segment.at(zero.fraction + side * flank) for side in (-1, 1)]
        if kind == "LPC" and abs(slope(zero.node)) > 10 * CLEAR_SLOPE + abs(
            slope(sides[1]) - slope(sides[0])
        ):
            return [Event(zero.node, zero.fraction, Found("BPC", zero.error[-1]))]
        rate = (test(sides[1]) - test(sides[0])) / (2 * flank * segment.arc.length)
        node, error = self._sharpened(test, zero, rate)
        return [Event(node, zero.fraction, Found(kind, error, angle))]

    def _sharpened(self, test: Test, zero: Zero[Collocation], rate: float) -> tuple[Cycle, float]:
        """The zero on finer meshes, and how far its parameter moved at the last halving."""
        finer, node, error = copy.copy(self), zero.node, math.inf
        for _ in range(self._halvings):
            edges = self.survey(node).orbit.edges
            try:
                twin = finer.moved(node, subdivided(edges, np.full(len(edges) - 1, 2)), 1e-9)
                twin = _secant(finer, test, twin, rate)
            except ComputationError:
                break
            change = abs(self.survey(twin).tail - self.survey(node).tail)
            node, error = twin, float(change[-1])
            if (change < LOCATED * self.tail_scales).all() or len(edges) > meshing.MOST / 4:
                break
        return node, float(error + zero.error[-1] + self.accuracy * self.tail_scales[-1])


def _sharp_zero(test: Test, segment: Segment[Collocation]) -> tuple[Zero[Collocation] | None, float]:
    """The zero and the fraction at which it was flanked. A huge multiplier changes sign in a narrow place."""
    low, high = 0.0, 1.0
    for _ in range(4):
        if zero := segment.zero(test, low, high):
            return zero, FLANK * (high - low)
        for _ in range(0 if segment.corner else 7):
            middle = (low + high) / 2
            same = (test(segment.at(middle)) > 0) == (test(segment.at(low)) > 0)
            low, high = (middle, high) if same else (low, middle)
    return None, 0.0


def _secant(problem: CycleProblem, test: Test, node: Cycle, rate: float) -> Cycle:
    """The zero next to a node, given roughly the test's rate of change along the curve."""
    for _ in range(6):
        step = -test(node) / rate
        if abs(step) < LOCATED / 100:
            break
        if not abs(step) < 0.1:
            raise ComputationError("the special point is gone on a finer mesh")
        ahead = node.tangent / length(node.tangent, problem.frame.scales)
        beyond = correct_along(problem, node.u + step * ahead, ahead)
        if not abs(test(beyond)) < abs(test(node)):
            break  # the test is down to its noise
        node, rate = beyond, (test(beyond) - test(node)) / step
    return node
