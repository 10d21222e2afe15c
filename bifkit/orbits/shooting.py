"""Cycles of a large state by Newton-Krylov shooting (Lust et al. 1998).

With the flow map Φ and a signal y, the unknowns (x, log T, p) solve

    Φ(x, T, p) − x = 0,        ∫ y(t) sin(2πt / T) dt = 0.

The monodromy matrix M = ∂Φ/∂x damps all but a few directions. So it is known only on a Krylov basis Q, by
differences, and taken as M QᵀQ. The basis grows until a solve's residual is small, serves the later Newton
steps too, and gives the multipliers as its Ritz values.
"""

import cmath
import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bifkit.continuation.corrector import correct_along
from bifkit.continuation.node import Event, Limit, Node
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.problem import Problem
from bifkit.continuation.segment import Segment
from bifkit.continuation.steps import Arc, Directed, StepControl, tangent
from bifkit.errors import ComputationError, Undefined
from bifkit.models.flow_map import FlowMap, Passage, TimeSeries
from bifkit.models.ranges import Axis
from bifkit.numerics.arrays import Array, ComplexArray
from bifkit.numerics.scalar_roots import narrowed


def parabola(last: Arc | None, here: Directed, step: float, scales: Array) -> Array:
    """From the last point, and this with its tangent. A cubic would magnify the tangents' errors tenfold."""
    ahead = tangent(last, here, step, scales)
    if last is None or step > 4 * last.length:
        return ahead
    ratio = step / last.length
    return np.asarray(ahead + ratio * (ahead - here.u - ratio * last.chord))


CONTROL = StepControl(longest=0.14, bend=0.5, steps=150, growth=1.5, predictor=parabola)
# The next lengths are in scaled units.
DIFFERENCE = 4e-6  # well above the noise of a flow map, and below the reach of a canard
ASTRAY = 0.7  # a residual or a correction this large leaves nothing for a derivative to mend
REACH = 0.03  # of a plan
LEAST_STEP = 1e-3  # a branch that takes shorter ones is stuck
GAP = 2.5e-3  # from the limit of the parameter, at which a branch has all but reached it
STALE = 0.025  # the relative change of the derivative at which it is taken anew
RESIDUAL = 4e-3  # of a solve
RITZ = 0.03  # the residual of a multiplier, beside its distance from zero or from the unit circle
NOISE = 3e-5  # by which a change of the meshes moves the parameter or the period
DOUBTFUL = 10 * RITZ  # the error of a multiplier, at which the derivative is no longer a guide
CLEAR_SLOPE = 0.1  # a smaller share of the tangent may have its sign from the meshes
ACCURACY = 1e-5
CHECKED = 4  # one in so many cycles is held against a finer resolution
MOST_VECTORS = 60
MOST_BASES = 16  # for one step, with all its failures
MOST_UNSTABLE = 12.0  # in a canard, disturbances then grow a thousand times within the period
DAMPED = 0.3  # a multiplier that is not about to reach 1 at an ordinary fold
SMALL = 0.2  # the swing at which a cycle is close to its Hopf point
LOG_UNIT = 2.0  # of the period

SHRUNK = End(Stop.POINT, "Hopf")
AT_A_FOLD = End(Stop.POINT, "fold of cycles")
CONVERGED = End(Stop.UNRESOLVED, "the parameter has all but reached a limit")
STUCK = End(Stop.UNRESOLVED, "Newton's method for shooting does not converge")
TOO_UNSTABLE = End(Stop.UNRESOLVED, "the cycles are too unstable for shooting")


def harmonic(course: TimeSeries, signal: int) -> complex:
    """The first Fourier coefficient of a signal, which is real and positive if it starts at its trough."""
    t, y = course.t / course.t[-1], course.signals[:, signal]
    return complex(-2 * np.trapezoid((y - np.trapezoid(y, t)) * np.exp(-2j * np.pi * t), t))


def unlikeness(course: TimeSeries, signal: int) -> float:
    """How far a signal is from repeating within its period, as a share of its range."""
    t, y = course.t, course.signals[:, signal]
    later = (np.interp(t + t[-1] / turns, t, y, period=t[-1]) for turns in (2, 3, 5))
    return float(min(abs(shifted - y).max() for shifted in later) / np.ptp(y))


class Krylov:
    """The derivative of (Φ, phase) at one point, in scaled units."""

    def __init__(
        self, problem: "ShootingProblem", u: Array, plan: object, shot: tuple[Passage, Array] | None = None
    ) -> None:
        self.problem, self.u, self.scales = problem, u, problem.scales(u)
        self.scales[:-2] = problem.flow_map.scales
        self.passage, self.outputs = shot or problem.shoot(u, plan)
        self.size, self._residual = len(u) - 2, RESIDUAL / problem.flow_map.sharpness
        self.misfit = np.linalg.norm(self.outputs - np.append((u / self.scales)[:-2], 0.0))
        self.basis, self.images = np.empty((0, self.size)), np.empty((0, self.size + 1))
        self.tail = np.array([self.along(np.arange(len(u)) == k) for k in (self.size, self.size + 1)])

    def along(self, way: Array) -> Array:
        moved = self.problem.shoot(self.u + DIFFERENCE * way * self.scales, self.passage.plan)[1]
        return (moved - self.outputs) / DIFFERENCE

    def beyond(self, vector: Array) -> Array:
        """Its part that is orthogonal to the basis."""
        for _ in range(2):
            vector = vector - (self.basis @ vector) @ self.basis
        return vector

    def extend(self, vector: Array) -> None:
        if len(self.basis) >= MOST_VECTORS:
            raise ComputationError(f"over {MOST_VECTORS} disturbances of the cycle are barely damped")
        vector = self.beyond(vector)
        if length := np.linalg.norm(vector):
            self.images = np.vstack((self.images, self.along(np.append(vector / length, (0.0, 0.0)))))
            self.basis = np.vstack((self.basis, vector / length))

    def solve(self, row: Array, right: Array, negligible: float = 0.0) -> Array:
        """The bordered system. The part of the solution beyond the basis is its residual."""
        size = self.size
        while True:
            images, count = np.vstack((self.images, self.tail)), len(self.basis)
            matrix = np.vstack(
                (self.basis @ images[:, :size].T, images[:, size], images[:, :size] @ row[:size])
            )
            matrix[:count, :count] -= np.eye(count)
            matrix[-1, count:] += row[size:]
            known = np.append(self.basis @ right[:size], (right[size], right[-1] + row[:size] @ right[:size]))
            try:
                weights = np.linalg.solve(matrix, known)
            except np.linalg.LinAlgError:
                raise Undefined("the equations of shooting are singular") from None
            solution = np.append(weights @ images[:, :size] - right[:size], weights[count:])
            residual = self.beyond(solution[:size])
            if not np.linalg.norm(residual) > max(
                self._residual * float(np.linalg.norm(solution)), negligible
            ):
                return solution
            self.extend(residual)

    @cached_property
    def multipliers(self) -> tuple[ComplexArray, float]:
        """Those that are not trivial, the largest first, and their error.

        They are the Ritz values of M with the flow's direction f projected out, since M f = f.
        """
        if not 0 < (speed := np.linalg.norm(self.tail[0, : self.size])) < math.inf:
            raise ComputationError("the cycle has shrunk to a steady state")
        flow = self.tail[0, : self.size] / speed
        if np.linalg.norm(self.beyond(flow)) > 1e-3:
            self.extend(flow)
        if self.problem.flow_map.hides_modes or len(self.basis) < 2:
            uneven = np.cos(np.arange(self.size) ** 2.0) * self.u[: self.size] / self.scales[: self.size]
            self.extend(self.along(np.append(uneven / np.linalg.norm(uneven), (0.0, 0.0)))[: self.size])
        while True:
            images, inner = self.images[:, : self.size], self.basis @ flow
            across = np.linalg.svd(inner[None])[2][1:]
            values, vectors = np.linalg.eig(across @ self.basis @ images.T @ across.T)
            order = np.argsort(-abs(values))
            values, vectors = values[order] + 0j, across.T @ vectors[:, order]
            # Every unstable one must be accurate, and the first stable one enough to be sure of that.
            doubts = []
            for value, vector in list(zip(values, vectors.T, strict=True))[: (abs(values) > 1).sum() + 1]:
                residual = self.beyond(vector.real @ images) + 1j * self.beyond(vector.imag @ images)
                doubts.append((float(np.linalg.norm(residual)), max(abs(value), 1 - abs(value)), residual))
            doubt, room, residual = max(doubts, key=lambda each: each[0] / each[1], default=(0.0, 1.0, flow))
            if not doubt > RITZ * room / self.problem.flow_map.sharpness:
                return values if len(values) else np.zeros(1, dtype=complex), doubt + abs(
                    float(inner @ images @ flow) - 1
                )
            self.extend(max(residual.real, residual.imag, key=np.linalg.norm))


@dataclass(frozen=True, eq=False)
class Shot:
    """F at one point, with a derivative from nearby."""

    u: Array
    residual: Array
    course: TimeSeries
    krylov: Krylov

    @cached_property
    def multipliers(self) -> tuple[ComplexArray, float]:
        """From a basis at this very point, if the one from nearby leaves the stability open."""
        found, error = self.krylov.multipliers
        if error > 0.05 and (abs(abs(found) - 1) < error).any() and self.u is not self.krylov.u:
            return Krylov(self.krylov.problem, self.u, self.krylov.passage.plan).multipliers
        return found, error

    @property
    def unstable(self) -> int:
        """How many multipliers are."""
        return int((abs(self.multipliers[0]) > 1).sum())

    @property
    def nearest(self) -> float:
        """The largest real multiplier, which at a fold is 1."""
        found = self.multipliers[0]
        return float(found.real[found.imag == 0].max(initial=0.0))

    def clear(self, margin: float = 0.0) -> bool:
        """False if a multiplier is within its error, and this margin, of the unit circle."""
        found, error = self.multipliers
        return not (abs(abs(found) - 1) < error + margin).any()

    def solve(self, row: Array, right: Array) -> Array:
        krylov = self.krylov
        scales, negligible = krylov.scales, 2 * krylov.problem.accuracy
        row, length = row * scales, np.linalg.norm(row * scales)
        columns = (np.append(column[:-1], column[-1] / length) for column in right.T)
        return np.array([krylov.solve(row / length, column, negligible) * scales for column in columns]).T


@dataclass(frozen=True, eq=False)
class Cycle:
    """What is kept of a node."""

    values: Mapping[str, float]  # of the parameters that differ from the model's
    course: TimeSeries
    multiplier: complex  # the largest
    multiplier_error: float
    unstable: int | None  # how many multipliers are, unless one is within its error of the unit circle
    kind: str = ""  # of the special point at which it is
    error: float = math.nan  # of the parameter; this and the next are known only for some
    period_error: float = math.nan
    canard: bool = False  # whether that point was found by runs from this cycle

    @property
    def period(self) -> float:
        return float(self.course.t[-1])


def slope(node: Node[Shot]) -> float:
    """The parameter's share of the tangent."""
    return float(node.tangent[-1] / node.linear.krylov.scales[-1])


class ShootingProblem(Problem[Shot]):
    """A branch in the parameter `name`, with others at `values`. The signal `lead` fixes the phase."""

    slack = 3e-3

    def __init__(
        self,
        flow_map: FlowMap,
        values: Mapping[str, float],
        name: str,
        axis: Axis,
        lead: int,
        max_period: float,
        worked: Callable[[], None],
    ) -> None:
        self.flow_map, self.values, self.name, self.axis, self.lead = flow_map, values, name, axis, lead
        self.worked, self.gap, self.accuracy = worked, GAP, ACCURACY / flow_map.sharpness
        self.limits = [
            Limit(-1, axis.range[0], -1, End(Stop.BOUND, f"{name} = {axis.range[0]:g}")),
            Limit(-1, axis.range[1], 1, End(Stop.BOUND, f"{name} = {axis.range[1]:g}")),
            Limit(-2, math.log(max_period), 1, End(Stop.PERIOD, f"{max_period:.4g}")),
        ]
        self.trail: list[Node[Shot]] = []  # the last nodes from which a step was taken
        self.latest: Node[Shot] | None = None  # that was kept
        self.ends_at: Callable[[float], bool] = lambda _: False  # for a fold at a value of the parameter
        self.checks = False  # whether cycles get their errors
        self._krylov: Krylov | None = None
        self._bases, self._unchecked = 0, CHECKED

    def scales(self, u: Array) -> Array:
        return np.append(self.flow_map.strides, (LOG_UNIT, self.axis.unit(u.item(-1))))

    def shoot(self, u: Array, plan: object) -> tuple[Passage, Array]:
        """With Φ and the phase, scaled."""
        flow_map, values = self.flow_map, {**self.values, self.name: u.item(-1)}
        passage = flow_map(u[:-2], math.exp(u[-2]), values, plan)
        phase = harmonic(passage.course, self.lead).imag / flow_map.sizes[self.lead]
        return passage, np.append(passage.end / flow_map.scales, phase)

    def linearise(self, u: Array) -> Shot:
        krylov, plan = self._krylov, None
        apart = float(np.linalg.norm((u - krylov.u) / krylov.scales)) if krylov else math.nan
        if self._bases > MOST_BASES or apart > ASTRAY or not u[-2] < self.limits[-1].value + 0.5:
            self._krylov = None
            raise ComputationError(STUCK.detail)
        if krylov and apart < REACH:
            plan = krylov.passage.plan
        passage, outputs = self.shoot(u, plan)
        residual = outputs - np.append(u[:-2] / self.flow_map.scales, 0.0)
        if not (misfit := np.linalg.norm(residual)) < ASTRAY:
            self._bases, self._krylov = self._bases + 1, None
            raise ComputationError("a run from the guess for a cycle does not come back")
        # A Newton step leaves about the share of the residual by which the derivative has changed.
        near = apart < REACH / self.flow_map.sharpness**2
        if not (krylov and near and misfit < max(STALE * krylov.misfit, STALE**2)):
            self._bases += 1
            self.worked()
            krylov = self._krylov = Krylov(self, u, plan, (passage, outputs))
        return Shot(u, residual, passage.course, krylov)

    def node(self, guess: Array, direction: Array) -> Node[Shot]:
        """The cycle abreast of a guess."""
        self._bases, self._krylov = 0, None
        return correct_along(self, guess, direction)

    def adapt(self, node: Node[Shot]) -> Node[Shot]:
        self.trail, self._bases, self._krylov = [*self.trail[-5:], node], 0, None
        return node

    def swing(self, node: Node[Shot]) -> float:
        """Negative once the branch has passed through its Hopf point."""
        course = node.linear.course
        return math.copysign(self.flow_map.swings(course).max(), harmonic(course, self.lead).real)

    def _clear(self, node: Node[Shot]) -> bool:
        """The flow of a small cycle is so slow that a map's own ripple tilts it, and with it a multiplier."""
        return node.linear.clear((self.swing(node) < SMALL) * DOUBTFUL / self.flow_map.sharpness)

    def tests(self, node: Node[Shot]) -> Mapping[str, float]:
        """Beyond the limit of a very stable branch there is no cycle for Newton's method to find."""
        found = node.linear.multipliers[0]
        tests = {"swing": max(self.swing(node) - SMALL, 0.0)}
        if (turning := abs(found[np.angle(found) != 0]).max(initial=0.0)) > DAMPED:
            tests["circle"] = float(turning - 1)
        return tests | {"slope": slope(node)} if node.linear.nearest < DAMPED else tests

    def summary(self, node: Node[Shot]) -> Cycle:
        self.latest, (found, error) = node, node.linear.multipliers
        (t, signals), values = node.linear.course, {**self.values, self.name: node.u.item(-1)}
        course = TimeSeries(t * (math.exp(node.u[-2]) / t[-1]), signals)
        unstable = node.linear.unstable if self._clear(node) else None
        cycle, self._unchecked = (
            Cycle(values, course, complex(found[0]), error, unstable),
            self._unchecked + 1,
        )
        if not self.checks or self._unchecked < CHECKED or error > DOUBTFUL:
            return cycle
        try:
            share, moved = abs(self.shift(node)[-2:]) + NOISE * self.scales(node.u)[-2:]
        except ComputationError:
            return cycle
        self._unchecked = 0
        return replace(cycle, error=float(moved), period_error=float(share) * cycle.period)

    def remaining(self, before: Node[Shot], node: Node[Shot]) -> float:
        """How far the parameter has yet to go, if its slope falls exponentially; a fold is half as far."""
        earlier, now = slope(before), slope(node)
        falling = earlier * now > 0 and abs(now) < abs(earlier)
        return (node.u.item(-1) - before.u.item(-1)) * now / (earlier - now) if falling else math.inf

    def termination(self, node: Node[Shot]) -> End | None:
        before = next((other for other in reversed(self.trail) if other is not node), None)
        if before is None:
            return None
        if self.swing(node) < min(SMALL, self.swing(before)):
            return SHRUNK
        steps = np.diff([other.u / self.scales(node.u) for other in self.trail[-4:]], axis=0)
        stuck = node is self.trail[-1] or (
            len(steps) > 2 and np.linalg.norm(steps) < 2 * LEAST_STEP / self.flow_map.sharpness
        )
        largest = abs(node.linear.multipliers[0][0])
        if largest > (1 if stuck else MOST_UNSTABLE):
            return TOO_UNSTABLE
        left = abs(self.remaining(before, node)) / self.axis.unit(node.u.item(-1))
        gap = self.gap * (8 if node.linear.multipliers[1] > DOUBTFUL else 4 if stuck else 1)
        if left < gap and (stuck or (largest < 1 and node.linear.nearest < DAMPED)):
            return CONVERGED
        return STUCK if stuck else None

    def events(self, segment: Segment[Shot]) -> Sequence[Event[Shot]]:
        ends = segment.before, segment.after
        if self.swing(segment.after) < SMALL / 6:
            raise ComputationError("the step has passed the Hopf point")
        before, after = (unlikeness(node.linear.course, self.lead) for node in ends)
        if after < before / 10:  # beyond an explosion, a few turns of a small cycle may take just as long
            raise ComputationError(
                "the step has leapt to another cycle, which it runs through more than once"
            )
        rank, most = sorted(node.linear.unstable for node in ends)
        slopes, along = [slope(node) for node in ends], segment.arc.chord[-1]

        def crossing(node: Node[Shot]) -> complex:
            return complex(np.append(node.linear.multipliers[0], np.zeros(most + 1))[rank])

        def growth(node: Node[Shot]) -> float:
            return math.log(max(abs(crossing(node)), 0.1))

        # Beside a Hopf point a multiplier is near 1, and its error may decide its side. The slope is in
        # proportion to the swing there, unless the branch turns.
        leans = [slope(node) / self.swing(node) for node in ends]
        turns = min(map(abs, leans)) < abs(leans[1] - leans[0]) or crossing(ends[1]).imag
        small = (node for node in ends if self.swing(node) < SMALL)
        if rank == most or not all(node.linear.clear() if turns else self._clear(node) for node in small):
            return []
        fraction, node, left = self._zero(segment, growth)
        angle, rise = abs(cmath.phase(crossing(node))), growth(ends[1]) - growth(ends[0])
        if node.linear.multipliers[1] > DOUBTFUL or abs(growth(node)) > 1:
            raise ComputationError("a multiplier jumps, or is too uncertain, where a special point should be")
        left += node.linear.multipliers[1] / abs(rise)
        if not angle and (slopes[0] * slopes[1] < 0 or min(map(abs, slopes)) < CLEAR_SLOPE):
            # The parameter is stationary, so it errs by the square of the place's error.
            bend = max(map(abs, slopes)) * segment.arc.length * segment.scales[-1]
            error = min(left, 1.0) ** 2 * bend + abs(self.shift(node)[-1]) + NOISE * segment.scales[-1]
            return [
                Event(node, fraction, ("LPC", error), AT_A_FOLD if self.ends_at(node.u.item(-1)) else None)
            ]
        twin = self._finer().node(node.u, node.tangent)
        moved = twin.u[-1] - node.u[-1] - (growth(twin) - growth(node)) / rise * along
        kind = "PD" if angle == math.pi else "NS" if angle else "BPC"
        return [Event(node, fraction, (kind, abs(moved) * self.flow_map.richardson + left * abs(along)))]

    def _zero(
        self, segment: Segment[Shot], test: Callable[[Node[Shot]], float]
    ) -> tuple[float, Node[Shot], float]:
        """Roughly: its fraction, its node and the fraction's error."""
        found: dict[float, float] = {}

        def at(fraction: float) -> float:
            self._bases, self._krylov = 0, None
            return found.setdefault(fraction, test(segment.at(fraction)))

        first, last = test(segment.before), test(segment.after)
        narrowed(at, 0.0, first, 1.0, last, min(2 * LEAST_STEP / segment.arc.length, 0.2))
        fraction = min(found, key=lambda each: abs(found[each]), default=0.0)
        node = segment.at(fraction)
        return fraction, node, abs(test(node) / (last - first))

    def _finer(self) -> Self:
        finer = copy.copy(self)
        finer.flow_map, finer._krylov = self.flow_map.refined(), None
        return finer

    def shift(self, node: Node[Shot]) -> Array:
        """From a node to the exact cycle abreast of it, by a Newton step at a finer resolution."""
        residual = self._finer().shoot(node.u, None)[1] - np.append(node.u[:-2] / self.flow_map.scales, 0.0)
        row = node.tangent / self.scales(node.u) ** 2
        step: Array = node.linear.solve(row, np.append(residual, 0.0)[:, None])[:, 0]
        return -self.flow_map.richardson * step
