"""What all curves of cycles have in common: the mesh, the ends, and what is kept of each orbit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bifkit.bifurcations.cycles import meshing
from bifkit.bifurcations.cycles.basis import DEGREE, GAUSS, NODE_SLOPES
from bifkit.bifurcations.cycles.collocation import Collocation
from bifkit.bifurcations.cycles.endings import HOMOCLINIC, Swing, bottleneck
from bifkit.bifurcations.cycles.floquet import TRUSTED, Multipliers
from bifkit.bifurcations.cycles.frame import LOG_UNIT, Frame
from bifkit.bifurcations.cycles.orbit import Orbit, node_times
from bifkit.continuation.corrector import Diverged, correct_along
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.pacing import Pace
from bifkit.continuation.problem import Event, Limit, Node, Problem
from bifkit.continuation.segment import Segment
from bifkit.errors import ComputationError
from bifkit.models.arrays import Array
from bifkit.models.model import Bounds, FlowModel

Cycle = Node[Collocation]

PACE = Pace(longest=0.08, bend=0.2, tolerance=1e-5, steps=3000)
SCOUTING = replace(PACE, longest=0.16, bend=0.3)
OVERDUE = 1.6  # a step may end on a mesh that is this much too coarse, which is 17 times the tolerance
FINEST = 3.0  # times as many intervals as the orbit needs, where the multipliers need more
AT_MAX_PERIOD = End(Stop.PERIOD)

# Without a largest period from the user, a curve stops when its parameters have all but converged: this near
# a saddle; or, at a saddle-node, moving by this share of their ranges for each factor e in the period.
SADDLE_REACHED, FOLD_REACHED = 1e-5, 1e-4
CREEPING = 0.1  # in scaled units a period; an orbit that is never slower is near no equilibrium
LONGEST = 1e4  # times the first period, whatever else happens


@dataclass(frozen=True, eq=False)
class Summary:
    """A row of a curve of cycles, in the model's own units."""

    orbit: Orbit
    values: Array  # of the free parameters
    multipliers: Multipliers
    stable: float
    angle: float = 0.0  # of the critical multipliers, on a curve of bifurcations


class Survey:
    """The shape of a node's orbit, each part worked out when it is first wanted."""

    def __init__(self, node: Cycle) -> None:
        self.node, self.frame = node, node.linear.frame
        self.orbit = self.frame.orbit(node.u)
        self.tail = node.u[self.frame.tail :]

    @cached_property
    def swing(self) -> Swing:
        return Swing.of(self.orbit)

    @cached_property
    def demand(self) -> Array:
        return meshing.demand(self.orbit)

    @cached_property
    def moments(self) -> Array:
        """The means and the spreads of the variables, which depend on neither the mesh nor the phase."""
        mean = self.orbit.mean()
        spread = np.sqrt(Orbit(self.orbit.edges, (self.orbit.values - mean) ** 2).mean())
        return np.concatenate((mean * self.frame.sizes, spread * self.frame.sizes))


def _least_speed(node: Cycle) -> float:
    return float(abs(node.linear.velocities).max(axis=1).min())


class CycleProblem(Problem[Collocation]):
    """Cycles in one parameter. A subclass adds equations, and has two."""

    kind = "LC"
    smallest = 3e-3  # the swing at which a curve is born, and at which it has reached its end
    pace = PACE
    frame: Frame

    def __init__(self, model: FlowModel, bounds: Bounds, max_period: float | None) -> None:
        self.model, self.bounds, self.max_period = model, bounds, max_period
        self.flow = model.equations(tuple(bounds))
        self.low, self.high = np.array(list(bounds.values())).T
        # The equations' conditioning grows with the mesh, and nothing here needs the last digits.
        self.accuracy = max(self.flow.accuracy, 1e-11)
        self.tail_scales = np.concatenate(([LOG_UNIT], self.high - self.low))
        self._surveys: dict[Cycle, Survey] = {}
        self._last_swing = 0.0
        self._fineness = 1.0

    def begin(self, orbit: Orbit, values: Array, sizes: Array) -> Array:
        """Make an orbit the reference, and give its unknowns. `sizes` are the units of the state."""
        tail = np.concatenate(([math.log(orbit.period)], values))
        limits = [Limit(-len(tail), math.log(self.max_period or LONGEST * orbit.period), 1, AT_MAX_PERIOD)]
        for index, (name, ends) in enumerate(self.bounds.items(), start=1 - len(tail)):
            for side, value in zip((-1, 1), ends, strict=True):
                limits.append(Limit(index, value, side, End(Stop.BOUND, f"{name} = {value:g}")))
        self.limits = limits
        self.adopt(Frame(orbit.scaled(1 / sizes), sizes, self.tail_scales))
        return self.frame.pack(self.frame.reference.values, tail)

    def place(self, values: Array) -> str:
        """The free parameters' values, for a message."""
        return ", ".join(f"{name} = {value:.7g}" for name, value in zip(self.bounds, values, strict=False))

    def adopt(self, frame: Frame) -> None:
        self.frame = frame

    def linearise(self, u: Array) -> Collocation:
        return Collocation(self.flow, self.frame, u)

    def scales(self, u: Array) -> Array:
        return self.frame.scales

    def survey(self, node: Cycle) -> Survey:
        if node not in self._surveys:
            if len(self._surveys) > 8:
                del self._surveys[next(iter(self._surveys))]
            self._surveys[node] = Survey(node)
        return self._surveys[node]

    def demand(self, node: Cycle) -> Array:
        """Into how many pieces each interval should be cut."""
        return self.survey(node).demand

    def settle(self, node: Cycle) -> Cycle:
        self.frame = node.linear.frame
        error, before = node.linear.multipliers.error, self._fineness
        change = 1.3 if error > TRUSTED / 10 else 0.9 if error < TRUSTED / 300 else 1.0
        self._fineness = min(max(before * change, 1.0), FINEST)
        stale = self._fineness > before or self._is_stale(node)
        for _ in range(12):
            demand, survey = self.demand(node), self.survey(node)
            if not stale and demand.max() <= 1:
                self._last_swing = survey.swing.size
                return node
            node, stale = (
                self.moved(node, meshing.mesh_for(survey.orbit.edges, self._fineness * demand)),
                False,
            )
        raise ComputationError("no mesh resolves the orbit; check that the model is smooth along it")

    def _is_stale(self, node: Cycle) -> bool:
        """Whether the orbit has left its reference behind, or could do with far fewer intervals."""
        frame, orbit = self.frame, self.survey(node).orbit
        slopes, reference = (GAUSS.slope @ orbit.pieces).ravel(), frame.slopes.ravel()
        turned = slopes @ reference < 0.85 * math.sqrt((slopes @ slopes) * (reference @ reference))
        wasteful = (
            frame.count > 2 * meshing.FEWEST and self._fineness * self.demand(node).sum() < 0.35 * frame.count
        )
        outgrown = (orbit.values.max(axis=0) - orbit.values.min(axis=0)).max() > 1.6
        return bool(turned or wasteful or outgrown or abs(node.u[frame.stretches]).max() > 1)

    def moved(self, node: Cycle, edges: Array, tolerance: float = PACE.tolerance) -> Cycle:
        """The same cycle on another mesh, which becomes the reference."""
        survey, old = self.survey(node), node.linear.frame
        growth = np.maximum(np.ptp(survey.orbit.values, axis=0), 1.0)
        orbit = survey.orbit.on(edges).scaled(1 / growth)
        self.adopt(frame := Frame(orbit, old.sizes * growth, self.tail_scales))
        times = node_times(edges)
        moves, delays = old.motion(survey.orbit, node.tangent, times)
        ahead = frame.pack(moves / frame.sizes, node.tangent[old.tail :])
        ahead[frame.stretches][:-1] = np.diff(delays[::DEGREE]) / np.diff(edges)
        new = correct_along(self, frame.pack(orbit.values, survey.tail), ahead, tolerance)

        # Two frames may move their meshes in opposite ways, so the way on is told by what neither affects:
        # the change at fixed times, less any shift of phase.
        flow = (NODE_SLOPES @ orbit.pieces / np.diff(edges)[:, None, None]).reshape(len(times) - 1, -1)
        weights = np.sqrt(np.diff(times) / orbit.period)[:, None]
        phase, changes = (weights * flow).ravel(), []
        for move, delay in ((moves, delays), frame.motion(orbit, new.tangent, times)):
            change = (weights * (move[:-1] / frame.sizes - flow * delay[:-1, None])).ravel()
            changes.append(change - phase * (phase @ change) / (phase @ phase))
        in_tail = ahead[frame.tail :] @ (new.tangent[frame.tail :] / self.tail_scales**2)
        return new if changes[0] @ changes[1] + in_tail > 0 else new.reversed()

    def tests(self, node: Cycle) -> Mapping[str, float]:
        # The square makes the steps close in on a Hopf point, where the equations are singular, and not cross.
        return {"swing": self.survey(node).swing.size ** 2}

    def events(self, segment: Segment[Collocation]) -> Sequence[Event[Collocation]]:
        before, after = self.survey(segment.before).swing, self.survey(segment.after).swing
        if not after.values @ before.values > 0.1 * (before.values @ before.values):
            raise Diverged("the cycle shrinks too fast")
        if not self.demand(segment.after).max() < OVERDUE:
            raise Diverged("the orbit changes faster than its mesh can follow")
        return ()

    def verdict(self, node: Cycle) -> End | None:
        survey, frame = self.survey(node), node.linear.frame
        if survey.swing.size < self._last_swing and (end := survey.swing.ending(self.smallest)):
            return end
        if self.max_period is None:
            heading = node.tangent[frame.tail :]
            drift = abs(heading / self.tail_scales)[1 : 1 + len(self.bounds)].max()
            if drift < FOLD_REACHED * heading[0] and _least_speed(node) * survey.orbit.period < CREEPING:
                found = bottleneck(self.flow, survey.orbit.scaled(frame.sizes), node.linear.field.values)
                if found and (found.kind != HOMOCLINIC or found.distance < SADDLE_REACHED):
                    return AT_MAX_PERIOD
        return None

    def closure(self, start: Cycle, segment: Segment[Collocation]) -> float | None:
        first = self.survey(segment.before).tail
        gap = (start.u[-len(self.tail_scales) :] - first) / self.tail_scales
        if gap @ gap > 1.5 * segment.arc.length**2:
            return None
        units = np.concatenate((self.tail_scales, self.frame.sizes, self.frame.sizes))

        def place(node: Cycle) -> Array:
            return np.concatenate((self.survey(node).tail, self.survey(node).moments)) / units

        goal, origin = place(start), place(segment.before)
        chord = place(segment.after) - origin
        span = chord @ chord
        fraction = float(chord @ (goal - origin) / span)
        miss = goal - origin - fraction * chord
        if not (0 <= fraction <= 1 and miss @ miss < 0.04 * span):
            return None
        for _ in range(3):
            miss = goal - place(segment.at(fraction))
            fraction += float(chord @ miss / span)
        return fraction if miss @ miss < 1e-6 * span else None

    def summary(self, node: Cycle) -> Summary:
        survey, multipliers = self.survey(node), node.linear.multipliers
        values = survey.tail[1 : 1 + len(self.bounds)].copy()
        orbit = survey.orbit.scaled(survey.frame.sizes)
        return Summary(orbit, values, multipliers, multipliers.stable())
