"""A line in the parameters along which cycles are shot, and the first cycle on it."""

import cmath
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bifkit.continuation.node import Node
from bifkit.errors import ComputationError
from bifkit.models.flow_map import FlowMap, TimeSeries
from bifkit.models.model import Model
from bifkit.models.ranges import Axis
from bifkit.numerics.arrays import Array
from bifkit.orbits.shooting import SMALL, Cycle, ShootingProblem, Shot, harmonic
from bifkit.results.curve import Point

LONGEST = 30.0  # time scales: the default for the largest period
NONLINEAR = 0.05  # |multiplier − 1| of a first cycle: nearer to 1, the equations are all but singular
KICK = 0.03  # the first that is tried at a Hopf point

Start = tuple[ShootingProblem, Node[Shot]]


class ShotSeed(NamedTuple):
    """A state near a cycle."""

    state: Array
    period: float
    values: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class ShotLine:
    """The parameter `name` varies, with others at `values`."""

    model: Model
    flow_map: FlowMap
    name: str
    axis: Axis
    max_period: float | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    worked: Callable[[], None] = lambda: None

    def problem(self, lead: int) -> ShootingProblem:
        longest = self.max_period or LONGEST * self.flow_map.time_scale
        return ShootingProblem(self.flow_map, self.values, self.name, self.axis, lead, longest, self.worked)

    def at(self, value: float) -> dict[str, float]:
        return {**self.values, self.name: value}

    def apart(self, first: float, second: float) -> float:
        return abs(first - second) / self.axis.unit(first)

    def in_phase(self, seed: ShotSeed) -> tuple[ShootingProblem, Array]:
        """The seed's unknowns, once it has run on to where the phase condition holds."""
        state, course, _ = self.flow_map(*seed)
        lead = self.flow_map.lead(course)
        share = -cmath.phase(harmonic(course, lead)) / (2 * math.pi) % 1
        if share > 1e-3:
            state = self.flow_map(state, share * seed.period, seed.values).end
        return self.problem(lead), np.append(state, (math.log(seed.period), seed.values[self.name]))

    def start(self, seed: ShotSeed, heading: float = 1.0) -> Start:
        """The cycle at the seed's parameters, with the parameter rising or falling."""
        problem, guess = self.in_phase(seed)
        return problem, problem.node(guess, heading * (np.arange(len(guess)) == len(guess) - 1))

    def born(self, point: Point) -> Start:
        """A small cycle at a Hopf point. A kick leaves little else once it has rung on."""
        flow_map, rest, kick, state = self.flow_map, self.at_hopf(point), KICK, None
        values, period = rest.values, rest.period
        for _ in range(8):
            if state is None:
                state = flow_map(flow_map.kicked(rest.course, kick, values), 2 * period, values).end
            state, course, _ = flow_map(state, period, values)
            swing = flow_map.swings(course).max()
            # The normal form's multiplier is exp(π l1 |amplitudes|²), in the state's variables.
            size = np.linalg.norm(course.amplitudes[[name in point.state for name in flow_map.names]])
            wanted = (
                swing * math.sqrt(NONLINEAR / math.pi / abs(point.l1)) / size if point.l1 and size else 0.0
            )
            gain = min(max(np.nan_to_num(wanted), SMALL / 3), 2 * SMALL) / swing
            if 1 / 1.5 < gain < 1.5:
                problem, guess = self.in_phase(ShotSeed(state, period, values))
                opposite = flow_map(guess[:-2], period / 2, values).end
                return problem, problem.node(guess, np.append(guess[:-2] - opposite, (0.0, 0.0)))
            if swing > 3 * SMALL:  # it has left the range in which it can be scaled
                kick, state = kick / 8, None
            else:
                middle = (state + flow_map(state, period / 2, values).end) / 2
                state = middle + min(gain, 6.0) * (state - middle)
        raise ComputationError("a small oscillation does not stay small there")

    def at_hopf(self, point: Point) -> Cycle:
        """A Hopf or Bautin point as a cycle."""
        if not point.omega:
            raise ComputationError("the point has no frequency")
        equations = point.model.replace(**point.parameters).equations()
        known = {
            **equations.at(np.array([point.state[name] for name in equations.names])).observables(),
            **point.state,
        }
        values = {name: point.parameters[name] for name in (*self.values, self.name)}
        signals = np.array([known[name] for name in self.flow_map.names])
        return at_rest(values, signals, 2 * math.pi / point.omega, point.error)


def at_rest(values: Mapping[str, float], signals: Array, period: float, error: float) -> Cycle:
    """A cycle without amplitude."""
    return Cycle(
        values, TimeSeries(np.array([0.0, period]), np.array([signals] * 2)), 1.0, 0.0, None, "", error
    )
