"""Branches of cycles by shooting: their ends, and the way across a canard explosion.

No shooting can follow an explosion. A branch is followed up to it from both sides, and runs find the place.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from bifkit.continuation.node import Node
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.pseudo_arclength import PseudoArclength
from bifkit.errors import ComputationError
from bifkit.orbits import shooting
from bifkit.orbits.shooting import Cycle, ShootingProblem, Shot, slope
from bifkit.orbits.shooting_runs import BACK, BRINK, Brink, Gradual, Unsettled, attractor, brink, to_a_saddle
from bifkit.orbits.shooting_starts import ShotLine, ShotSeed, at_rest
from bifkit.results.curve import Point

NEAR = 3e-3  # in scaled units: a Hopf point this near to an explosion belongs to it
ROUGH = 2e-3  # a period with a larger relative error is remarked on

IN_A_CANARD = End(Stop.POINT, "fold of cycles, in a canard explosion")

Rows = tuple[list[Cycle], tuple[End, End]]


@dataclass(eq=False)
class Arm:
    """One way along a branch."""

    rows: list[Cycle]
    end: End
    problem: ShootingProblem  # of its last stretch
    last: Node[Shot]
    brink: Brink | None = None  # just ahead


def _heading(arm: Arm) -> float:
    """Of the parameter, over the last cycles that are as stable. The very last slope may be mere noise."""
    alike = (n for n in (*arm.problem.trail, arm.last) if n.linear.unstable == arm.last.linear.unstable)
    return math.copysign(1, sum(map(slope, alike)))


def _walk(problem: ShootingProblem, node: Node[Shot]) -> Arm:
    problem.trail = []
    walk = PseudoArclength(problem, node, shooting.CONTROL)
    walk.step = shooting.CONTROL.longest / 3
    walk.advance(walk.control.steps)
    assert walk.end
    rows = [
        replace(row.summary, kind=row.event[0], error=row.event[1]) if row.event else row.summary
        for row in walk.rows
    ]
    return Arm(rows, walk.end, problem, problem.latest or node)


def to_the_limit(line: ShotLine, problem: ShootingProblem, node: Node[Shot]) -> Arm:
    """As far as shooting goes; and where the parameter has all but reached a limit, with what lies there."""
    arm = _walk(problem, node)
    while arm.end is shooting.CONVERGED:
        left = problem.remaining(next(n for n in reversed(problem.trail) if n is not arm.last), arm.last)
        try:
            found = brink(line, arm.last.u[:-2], arm.rows[-1], arm.last.u.item(-1) + left, abs(left) / 2)
            return replace(arm, brink=found)
        except Gradual:
            problem.gap /= 4
            further = _walk(problem, arm.last)
            arm = replace(further, rows=arm.rows + further.rows[1:])
        except ComputationError as reason:
            arm.end = End(Stop.UNRESOLVED, f"{arm.end.detail}, and {reason}")
        except KeyboardInterrupt:
            arm.end = End(Stop.INTERRUPTED)
    return arm


@dataclass(eq=False)
class Shooter:
    """Follows the branches of one line, and joins those that meet in an explosion."""

    line: ShotLine
    hopf_points: Sequence[Point] = ()  # at which branches may end
    notes: list[str] = field(default_factory=list)
    brinks: list[Brink] = field(default_factory=list)  # as far as they are known
    _left: list[Cycle] = field(default_factory=list)  # the cycles at which a run has taken over

    def from_hopf(self, point: Point) -> Rows:
        arm = self._onward(*self.line.born(point))
        return self._checked([self.line.at_hopf(point), *arm.rows]), (shooting.SHRUNK, arm.end)

    def through(self, seed: ShotSeed) -> Rows:
        problem, node = self.line.start(seed)
        forth = self._onward(problem, node)
        if forth.end.stop in (Stop.CLOSED, Stop.INTERRUPTED):
            return self._checked(forth.rows), (forth.end, forth.end)
        back = self._onward(problem, node.reversed())
        return self._checked(back.rows[:0:-1] + forth.rows), (back.end, forth.end)

    def explodes(self, point: Point, fold: Cycle) -> bool:
        """Whether a Hopf point is so near to a fold in an explosion that it belongs to that."""
        return abs(point.parameters[self.line.name] - self._value(fold)) < self._margin(fold)

    def _margin(self, fold: Cycle) -> float:
        return NEAR * self.line.axis.unit(self._value(fold)) + float(np.nan_to_num(fold.error))

    def _value(self, cycle: Cycle) -> float:
        return cycle.values[self.line.name]

    def _checked(self, rows: list[Cycle]) -> list[Cycle]:
        """With a note if the period of a stable one is rough, or if the grid may have made special points."""
        doubt, worst = max(self._period_doubts(rows), key=lambda pair: pair[0], default=(0.0, rows[0]))
        if doubt > ROUGH:
            self.notes.append(
                f"the period near {self.line.name} = {self._value(worst):.4g} is uncertain by {doubt:.1%}"
            )
        for first, second in pairwise(row for row in rows if row.kind):
            if abs(self._value(first) - self._value(second)) < first.error + second.error:
                self.notes.append(
                    f"the special points near {self.line.name} = {self._value(first):.3g} lie within each "
                    "other's errors, and may come from the grid"
                )
        return rows

    def _period_doubts(self, rows: list[Cycle]) -> Iterator[tuple[float, Cycle]]:
        """The stable periods' relative errors at a given parameter, whose own error counts by the slope."""
        error = 0.0
        for before, row in pairwise(rows):
            error = row.error if math.isfinite(row.error) and not row.kind else error
            if before.unstable == row.unstable == 0 and (
                apart := abs(self._value(row) - self._value(before))
            ):
                steep = abs(row.period - before.period) * min(error / apart, 1.0)
                yield (float(np.nan_to_num(row.period_error)) + steep) / row.period, row

    def _known_fold(self, value: float) -> Cycle | None:
        folds = (each.fold for each in self.brinks if not each.saddle)
        return next((fold for fold in folds if self.line.apart(value, self._value(fold)) < NEAR), None)

    def _followed(self, problem: ShootingProblem, node: Node[Shot]) -> Arm:
        problem.ends_at, problem.checks = lambda value: self._known_fold(value) is not None, True
        return to_the_limit(self.line, problem, node)

    def _onward(self, problem: ShootingProblem, node: Node[Shot]) -> Arm:
        """To its end, across any explosions on the way. What fails there leaves the arm as it is."""
        arm = self._followed(problem, node)
        try:
            if arm.end is shooting.SHRUNK:
                arm.rows.append(self._vanishing(*arm.rows[-2:]))
            elif arm.end is shooting.AT_A_FOLD:
                arm.end = End(Stop.JOINED)
                arm.rows[-1] = self._known_fold(self._value(arm.rows[-1])) or arm.rows[-1]
            elif arm.end is shooting.TOO_UNSTABLE:
                return self._round_the_fold(arm)
            elif arm.brink and arm.brink.saddle:
                self.brinks.append(arm.brink)
                arm.end = arm.brink.saddle
            elif arm.brink or arm.end is shooting.STUCK:
                return self._past_the_end(arm)
        except KeyboardInterrupt:
            arm.end = End(Stop.INTERRUPTED)
        except ComputationError as reason:
            arm.end = End(Stop.UNRESOLVED, f"{arm.end.detail}, and {reason}")
        return arm

    def _leave(self, cycle: Cycle) -> None:
        """Raises ComputationError if a run has taken over here before, and so has led round in a circle."""
        for other in self._left:
            near = self.line.apart(self._value(cycle), self._value(other)) < NEAR
            if near and abs(cycle.period / other.period - 1) < 0.1:
                raise ComputationError("the stable cycles beside it lead back to the same place")
        self._left.append(cycle)

    def _vanishing(self, before: Cycle, last: Cycle) -> Cycle:
        """The Hopf point: a known one, or else where the square of the swing runs out."""
        line, earlier, now = self.line, self._value(before), self._value(last)
        large, small = (line.flow_map.swings(row.course).max() ** 2 for row in (before, last))
        beyond = small / (large - small)
        value, period = now + beyond * (now - earlier), last.period + beyond * (last.period - before.period)
        for point in self.hopf_points:
            near = line.apart(value, point.parameters[line.name]) < NEAR + 2 * line.apart(value, now)
            if near and abs(period * (point.omega or 0.0) / (2 * math.pi) - 1) < 0.1:
                return line.at_hopf(point)
        return at_rest(line.at(value), last.course.means, period, abs(value - now))

    def _past_the_end(self, arm: Arm) -> Arm:
        """An arm that is stuck, or has a brink ahead, goes on to a Hopf point or another cycle there."""
        line, last, heading = self.line, arm.rows[-1], _heading(arm)
        fold = arm.brink.fold if arm.brink else last
        limit, near = self._value(fold), [point for point in self.hopf_points if self.explodes(point, fold)]
        if not line.axis.range[0] <= limit <= line.axis.range[1]:
            words = f"but for the last of a canard explosion, at {line.name} = {limit:.6g}"
            return replace(arm, end=End(Stop.BOUND, words))
        past, beyond = float(np.clip(limit + heading * self._margin(fold), *line.axis.range)), None
        with contextlib.suppress(Unsettled):  # as a rule, the slow ringing beside a Hopf point
            beyond = (
                None if near else attractor(line.flow_map, arm.last.u[:-2], 2 * last.period, line.at(past))
            )
        if beyond:
            self._leave(last)
            further = self._onward(*line.start(beyond, heading))
            self._left_out(last, further.rows[0])
            return replace(further, rows=arm.rows + further.rows)
        if arm.brink:
            arm.end = IN_A_CANARD
            # From a supercritical Hopf point the cycles may explode without a fold.
            if not any((point.l1 or 0.0) < 0 for point in near):
                self.brinks.append(arm.brink)
                arm.rows.append(self._known_fold(limit) or fold)
        for point in near[:1]:
            arm.rows.append(line.at_hopf(point))
            arm.end = shooting.SHRUNK
            self._left_out(*arm.rows[-2:])
        return arm

    def _round_the_fold(self, arm: Arm) -> Arm:
        """From an unstable arm to the stable one that meets it in the explosion ahead."""
        line, last, heading = self.line, arm.rows[-1], _heading(arm)
        here, unit = self._value(last), line.axis.unit(self._value(last))
        reach = (
            abs(here - self._value(arm.rows[0])) + NEAR * unit
        )  # the slope has fallen all the way from there

        def met() -> Brink | None:
            gaps = ((heading * (self._value(each.fold) - here), each) for each in self.brinks)
            return next((each for gap, each in gaps if -each.fold.error - BRINK * unit < gap < reach), None)

        if not met():
            before, now = (to_a_saddle(line, row, self._value(row)) for row in (arm.rows[0], last))
            if now < min(before / 2, 1.0):
                words = f"{last.period:.4g}; it heads for a saddle, and is too unstable to be followed there"
                return replace(arm, end=End(Stop.PERIOD, words))
            self._leave(last)
            back = float(np.clip(here - heading * BACK * unit, *line.axis.range))
            outside = arm.last.u + 0.05 * arm.last.tangent
            if seed := attractor(line.flow_map, outside[:-2], 3 * last.period, line.at(back)):
                problem, node = line.start(seed, heading)
                towards = self._followed(problem, node)
                if towards.end.stop is Stop.INTERRUPTED:
                    raise KeyboardInterrupt
                self.brinks += [towards.brink] if towards.brink else []
                if (ahead := met()) and not ahead.saddle:
                    away = self._onward(problem, node.reversed())
                    self._left_out(last, ahead.fold)
                    return replace(away, rows=[*arm.rows, ahead.fold, *towards.rows[:0:-1], *away.rows])
        if not (ahead := met()):
            raise ComputationError("no fold was found ahead")
        if ahead.saddle:
            where = f"{line.name} = {self._value(ahead.fold):.6g}"
            words = f"{last.period:.4g}; it explodes close to {where}, where the large cycles near a saddle"
            return replace(arm, end=End(Stop.PERIOD, words))
        arm.rows.append(ahead.fold)
        self._left_out(*arm.rows[-2:])
        return replace(arm, end=End(Stop.JOINED))

    def _left_out(self, first: Cycle, second: Cycle) -> None:
        low, high = sorted(map(self._value, (first, second)))
        self.notes.append(
            f"between {self.line.name} = {low:.5g} and {high:.5g} the cycles are too sensitive for "
            "shooting, as in a canard explosion; a straight line stands for that stretch"
        )
