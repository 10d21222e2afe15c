"""What runs tell where shooting cannot: the cycle to which a state leads, and the brink at which it is lost.

In a canard explosion the parameter is constant to many digits while the multiplier runs to e²⁰ and beyond.
The cycles before it are very stable, though, so a few periods show whether one survives.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bifkit.continuation.outcome import End, Stop
from bifkit.equilibria.api import steady_states
from bifkit.equilibria.domain import place
from bifkit.errors import BifkitError, ComputationError
from bifkit.models.flow_map import FlowMap
from bifkit.numerics.arrays import Array
from bifkit.orbits.shooting import Cycle
from bifkit.orbits.shooting_starts import ShotLine, ShotSeed
from bifkit.simulation.peaks import find_cycles
from bifkit.simulation.periodicity import detect_period, pattern_of

CHUNKS = 14  # of a run that must come to rest or repeat
ALIKE = 5e-3  # Newton's method needs far less agreement between cycles than a verdict on a run does
SHORT_RUN, LONG_RUN = 2.4, 6.0  # periods that a cycle must survive
RIPPLE = 0.02  # a smaller swing may be the beat of a run's own steps
SUDDEN = 0.1  # the change of a cycle's extent within the last bracket of an explosion
AT_REST = 2e-3  # of the signals' sizes
NEAR_SADDLE = 0.1  # of an orbit's extent
# In scaled units of the parameter.
BACK = 0.02  # from an explosion, to where its large cycle is not sensitive
BRINK = 2e-4  # to which an explosion is located


class Unsettled(ComputationError):
    """A run has neither come to rest nor repeated."""


class Gradual(ComputationError):
    """What seemed the limit of a branch is none."""


def attractor(flow_map: FlowMap, state: Array, span: float, values: Mapping[str, float]) -> ShotSeed | None:
    """The cycle to which a state leads, in runs of at least this span, or None if it comes to rest."""
    t, signals = np.zeros(1), np.empty((0, len(flow_map.names)))
    for _ in range(CHUNKS):
        state, course, _ = flow_map(state, span, values)
        t, signals = np.append(t[:-1], t[-1] + course.t), np.vstack((signals[:-1], course.signals))
        y, late = signals[:, flow_map.smoothest(course)], t > t[-1] / 2
        still = (np.ptp(course.signals, axis=0) < AT_REST * flow_map.sizes).all()
        if still or detect_period(t, {"": y}, 1e-6).kind == "steady":
            return None
        cycles = find_cycles(t, y, y[late].min(), y[late].max())
        marks = np.log(np.column_stack((cycles.intervals, cycles.amplitudes)))
        if cycles.last_until(t[-1]) and (count := pattern_of(marks, ALIKE, longest=6)):
            period = float(cycles.intervals[-count:].sum())
            return ShotSeed(state, period, values) if flow_map.swings(course).max() > RIPPLE else None
        span *= 1.15
    raise Unsettled(f"the run at {place(values, values.values())} neither comes to rest nor repeats")


class Brink(NamedTuple):
    """Where a very stable cycle is lost."""

    fold: Cycle  # at that place, with the course of the cycle before it
    saddle: End | None  # if the cycles end there, and do not turn
    sharp: bool  # whether runs hardly lingered beyond it, as they do past an ordinary fold
    bias: float  # the part of the error that is the resolution's, in scaled units


class _Trials:
    """Runs from a cycle's state at other values of the parameter."""

    def __init__(self, line: ShotLine, flow_map: FlowMap, state: Array, cycle: Cycle) -> None:
        self._line, self._flow_map, self._state, self._cycle = line, flow_map, state, cycle
        self._runs: dict[tuple[float, bool], tuple[Array, float]] = {}

    def kept(self, value: float, long: bool) -> float:
        """The extent of a run's last cycle, beside the given one's. A long run goes on from the short."""
        if long and not self.survives(value, False):
            return self.kept(value, False)
        if (value, long) not in self._runs:
            self._line.worked()
            course, period = self._cycle.course, self._cycle.period
            state, periods = (
                (self._runs[value, False][0], LONG_RUN - SHORT_RUN) if long else (self._state, SHORT_RUN)
            )
            end, (t, signals), _ = self._flow_map(state, periods * period, self._line.at(value))
            signal = self._flow_map.smoothest(course)
            extent = np.ptp(signals[t > t[-1] - 1.4 * period, signal]) / np.ptp(course.signals[:, signal])
            self._runs[value, long] = end, float(extent)
        return self._runs[value, long][1]

    def survives(self, value: float, long: bool) -> bool:
        return 0.5 < self.kept(value, long) < 2

    def bracket(
        self, guess: float, spread: float, long: bool, narrow: Callable[[float, float], bool]
    ) -> tuple[float, float]:
        """A value at which it survives, and one at which it does not.

        The first two trials are `spread` apart about the guess. Strides then grow, up to bisection's.
        """
        line, start = self._line, self._cycle.values[self._line.name]
        inside, outside, trial = math.nan, math.nan, guess - spread / 2
        while line.apart(start, trial) < 2 * BACK + line.apart(start, guess):
            if self.survives(trial, long):
                inside, stride = trial, spread
            else:
                outside, stride = trial, -spread
            if narrow(inside, outside):
                return inside, outside
            trial = (inside + outside) / 2 if abs(outside - inside) < 2 * abs(stride) else trial + stride
            spread *= 2
        raise Gradual


def brink(
    line: ShotLine, state: Array, cycle: Cycle, guess: float, doubt: float, bias: float | None = None
) -> Brink:
    """Where the cycle through a state is lost, which is within about `doubt` of a guess.

    Just past an ordinary fold a run lingers, for a time that goes as the inverse root of the distance. So the
    last survivor is tried for longer, and the search is taken up again if it fails then. Unless the `bias` is
    given, runs at a finer resolution tell it.
    """
    start, trials = cycle.values[line.name], _Trials(line, line.flow_map, state, cycle)
    unit = line.axis.unit(guess)
    width = math.copysign(2 * BRINK * unit, guess - start)

    def narrow(inside: float, outside: float) -> bool:
        return abs(outside - inside) < 1.01 * abs(width)

    first = inside, outside = trials.bracket(guess, width * max(doubt / abs(width), 1), False, narrow)
    if lingers := not trials.survives(inside, True):
        inside, outside = trials.bracket(inside + width / 2, width, True, narrow)
    if abs(trials.kept(outside, lingers) - trials.kept(inside, True)) < SUDDEN:
        raise Gradual
    limit, middle = (inside + outside) / 2, sum(first) / 2
    if bias is None:

        def telling(inside: float, outside: float) -> bool:
            return abs(outside - inside) < max(2.01 * abs(width), abs((inside + outside) / 2 - middle))

        finer = _Trials(line, line.flow_map.refined(), state, cycle).bracket(
            middle, 2 * width, False, telling
        )
        bias = (line.flow_map.richardson * abs(sum(finer) / 2 - middle) + abs(finer[1] - finer[0]) / 2) / unit
    error = (BRINK + bias) * unit + abs(middle - limit) / ((LONG_RUN / SHORT_RUN) ** 2 - 1)
    saddle = None
    if any(to_a_saddle(line, cycle, value) < NEAR_SADDLE for value in (start, 2 * limit - start)):
        where = f"{line.name} = {limit:.6g} ± {error:.0e}"
        saddle = End(Stop.PERIOD, f"{cycle.period:.4g}; it nears a saddle or a saddle-node, close to {where}")
    fold = replace(
        cycle, values=line.at(limit), multiplier=1.0, unstable=None, kind="LPC", error=error, canard=True
    )
    return Brink(fold, saddle, abs(middle - limit) < 2.5 * abs(width), bias)


def to_a_saddle(line: ShotLine, cycle: Cycle, value: float) -> float:
    """How near a cycle comes to a saddle of this value of the parameter, beside its own extent."""
    names, signals = line.flow_map.names, cycle.course.signals
    extents = np.maximum(np.ptp(signals, axis=0), AT_REST * line.flow_map.sizes)
    try:
        states = steady_states(line.model.replace(**line.at(float(value))))
    except BifkitError:
        return math.inf
    saddles = (
        {**state.observables, **state.state} for state in states if (state.eigenvalues.real > 0).sum() == 1
    )
    spots = (np.array([saddle[name] for name in names]) for saddle in saddles)
    return min((abs((signals - spot) / extents).max(axis=1).min() for spot in spots), default=math.inf)
