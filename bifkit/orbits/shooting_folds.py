"""Curves of folds of cycles in two parameters, by shooting.

Most of such a curve lies in canard explosions, where no defining system can be solved by shooting. So the
fold is located on a slice in one parameter, and the curve is the zero of the distance from it.
"""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from bifkit.continuation.node import Limit, Node
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.problem import Problem
from bifkit.continuation.pseudo_arclength import PseudoArclength
from bifkit.continuation.steps import StepControl
from bifkit.equilibria.api import steady_states
from bifkit.errors import ComputationError
from bifkit.models.flow_map import FlowMap
from bifkit.models.model import Model
from bifkit.models.ranges import Axis, units_at
from bifkit.numerics.arrays import Array
from bifkit.orbits import shooting
from bifkit.orbits.shooting import CHECKED, Cycle, ShootingProblem, Shot
from bifkit.orbits.shooting_branches import to_the_limit
from bifkit.orbits.shooting_runs import Brink, Gradual, attractor, brink
from bifkit.orbits.shooting_starts import ShotLine, ShotSeed, Start
from bifkit.results.curve import Curve, Point

CONTROL = StepControl(longest=0.11, bend=0.4, steps=80, growth=1.8)
# In scaled units.
INSIDE = 0.012  # from the predicted fold, where a slice starts if the cycles are very stable
SAME_SLICE = 0.006  # along the curve
AT_BAUTIN = 0.035  # nearer than this, the curve cannot be told from the Hopf curve
SENSITIVE = 100.0  # the growth of disturbances at which a guess on the fold is too poor for Newton's method
SHARES = (0.5, 0.25, 0.75, 0.1, 0.9)  # of a subcritical stretch, at which its fold is sought
MOST_SLICES = 4  # for one step


class Homoclinic(ComputationError):
    """On a slice, the cycles end at a saddle and not at a fold."""


class NoCycle(ComputationError):
    """A run comes to rest."""


@dataclass(frozen=True, eq=False)
class Slice:
    fold: Cycle
    place: Array  # the fold's
    seed: ShotSeed  # at the fold, or before it in an explosion
    brink: Brink | None  # if runs have found it
    shot: Start | None = None  # or else
    from_unstable: bool = False  # whether that node's tangent leads from unstable cycles to stable ones
    miss: float = INSIDE  # of the guess at its place, in scaled units


@dataclass(frozen=True, eq=False)
class Offset:
    """The distance from a slice's fold, along the normal that points away from the cycles."""

    residual: Array
    gradient: Array
    slice: Slice

    def solve(self, row: Array, right: Array) -> Array:
        return np.linalg.solve(np.array([self.gradient, row]), right)


@dataclass(eq=False)
class Slicer:
    """Finds folds in a box of two parameters."""

    model: Model
    flow_map: FlowMap
    axes: Mapping[str, Axis]
    max_period: float | None = None
    worked: Callable[[], None] = lambda: None

    def units(self, place: Array) -> Array:
        return units_at(self.axes.values(), place)

    def values(self, place: Array) -> dict[str, float]:
        return dict(zip(self.axes, place.tolist(), strict=True))

    def line(self, place: Array, varied: int) -> ShotLine:
        """Its range is wider than the box, since the curve must be found on the box's edge."""
        name = list(self.axes)[varied]
        (low, high), margin = self.axes[name].range, 0.05 * self.units(place)[varied]
        axis = replace(self.axes[name], range=type(self.axes[name].range)(low - margin, high + margin))
        held = {other: value for other, value in self.values(place).items() if other != name}
        return ShotLine(self.model, self.flow_map, name, axis, self.max_period, held, self.worked)

    def _place(self, fold: Cycle) -> Array:
        return np.array([fold.values[name] for name in self.axes])

    def _at_brink(self, found: Brink, seed: ShotSeed) -> Slice:
        if found.saddle:
            raise Homoclinic(found.saddle.detail)
        return Slice(found.fold, self._place(found.fold), seed, found)

    def _ahead(self, line: ShotLine, problem: ShootingProblem, node: Node[Shot]) -> Slice:
        """The first fold along the node's tangent."""
        problem.ends_at = lambda _: True
        arm = to_the_limit(line, problem, node)
        if arm.end.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        last = arm.rows[-1]
        seed = ShotSeed(arm.last.u[:-2], last.period, last.values)
        if arm.brink:
            return self._at_brink(arm.brink, seed)
        if arm.end is not shooting.AT_A_FOLD:
            raise ComputationError(f"the cycles along {line.name} meet no fold: {arm.end}")
        return Slice(last, self._place(last), seed, None, (problem, arm.last), bool(node.linear.unstable))

    def from_run(self, seed: ShotSeed, place: Array, outward: Array, known: Sequence[Slice] = ()) -> Slice:
        """From the cycle to which a seed leads a little inside a place.

        While the `known` folds before it lie in explosions, runs alone find this one too.
        """
        varied = int(abs(outward).argmax())
        line, side = self.line(place, varied), math.copysign(1, outward[varied])
        guess, unit = place.item(varied), self.units(place).item(varied)
        values = line.at(guess - side * INSIDE * unit)
        if (found := attractor(self.flow_map, seed.state, 1.7 * seed.period, values)) is None:
            raise NoCycle("no cycle is stable just inside the fold")
        if known and (last := known[-1].brink) and last.sharp:
            # A change of the parameter in the midst of a burst may throw the state off a cycle that survives.
            found = found._replace(state=line.in_phase(found)[1][:-2])
            cycle = Cycle(values, self.flow_map(*found).course, 0.0, 0.0, 0)
            doubt, bias = min(known[-1].miss, INSIDE / 4) * unit, last.bias if len(known) % CHECKED else None
            with contextlib.suppress(Gradual):
                here = self._at_brink(brink(line, found.state, cycle, guess, doubt, bias), found)
                return replace(here, miss=abs(here.place.item(varied) - guess) / unit)
        return self._ahead(line, *line.start(found, side))

    def beside(self, known: Sequence[Slice], place: Array, outward: Array) -> Slice:
        """The fold near a place, a step on from the last that is known."""
        last, varied = known[-1], int(abs(outward).argmax())
        if last.shot is None or np.linalg.norm(last.shot[1].linear.krylov.images) > SENSITIVE:
            return self.from_run(last.seed, place, outward, known)
        (problem, node), units = last.shot, self.units(place)
        guess = node.u.copy()
        if len(known) > 1 and (before := known[-2].shot):
            chord = (last.place - known[-2].place) / units
            guess += (node.u - before[1].u) * ((place - last.place) / units @ chord) / (chord @ chord)
        line, guess[-1] = self.line(place, varied), place[varied]
        problem = line.problem(problem.lead)
        try:
            node = problem.node(guess, np.append(node.tangent[:-1], 0.0))
            # Its multiplier tells the side of the fold more surely than its slope does.
            onward = bool(node.linear.unstable) == last.from_unstable
            return self._ahead(line, problem, node if onward else node.reversed())
        except ComputationError:
            return self.from_run(last.seed, place, outward)

    def at_hopf(self, curve: Curve, rows: list[int]) -> tuple[Slice, Array]:
        """The fold that bounds the bistable band beside a subcritical stretch, and the way out of the band.

        Raises NoCycle if runs from there only fall to other steady states.
        """
        places, lengths = np.column_stack([curve[name] for name in self.axes]), self.lengths(curve, rows)
        failure: ComputationError = NoCycle("no stable cycle was found there")
        for row in dict.fromkeys(rows[int(lengths.searchsorted(share * lengths[-1]))] for share in SHARES):
            units = self.units(place := places[row])
            along = (places[min(row + 1, len(places) - 1)] - places[max(row - 1, 0)]) / units
            outward = np.array([-along[1], along[0]]) / np.linalg.norm(along)
            there, here = (
                sum(
                    state.stable
                    for state in steady_states(self.model.replace(**self.values(place + way * units)))
                )
                for way in (1e-3 * outward, -1e-3 * outward)
            )
            outward = outward if there > here else -outward
            seed = ShotSeed(self.flow_map.initial(self.values(place)), 2 * self.flow_map.time_scale, {})
            try:
                return self.from_run(seed, place, outward), outward
            except ComputationError as reason:
                failure = failure if isinstance(reason, NoCycle) else reason
        raise failure

    def lengths(self, curve: Curve, rows: list[int]) -> Array:
        """Along a stretch, to each of its rows."""
        places = np.column_stack([curve[name][rows] for name in self.axes])
        steps = np.diff(places, axis=0, prepend=places[:1]) / self.units(places[len(rows) // 2])
        return np.asarray(np.linalg.norm(steps, axis=1).cumsum())

    def at_cycle(self, seed: ShotSeed) -> tuple[Slice, Array]:
        """The same, for the fold on which a seed lies."""
        place, reasons = np.array([seed.values[name] for name in self.axes]), []
        for outward in np.vstack((np.eye(2), -np.eye(2))):
            try:
                found = self.from_run(seed, place, outward)
            except ComputationError as reason:
                reasons.append(reason)
                continue
            if np.linalg.norm((found.place - place) / self.units(place)) < INSIDE:
                return found, outward
        raise ComputationError(f"the fold was not found again: {reasons[0] if reasons else 'it has moved'}")

    def curve(
        self, first: Slice, outward: Array, bautin: Sequence[Point]
    ) -> tuple[list[Slice], list[Cycle], tuple[End, End]]:
        """Both ways from a slice, to the box's edge or one of these Bautin points."""
        along, units = np.array([outward[1], -outward[0]]), self.units(first.place)
        second = self.beside([first], first.place + 2 * SAME_SLICE * along * units, outward)
        forth, to = ShotFoldProblem(self, [first, second], outward, bautin).follow()
        back, origin = [first], to
        if to.stop not in (Stop.CLOSED, Stop.INTERRUPTED):
            back, origin = ShotFoldProblem(self, [second, first], outward, bautin).follow()
        slices = [*back[::-1], *forth]
        rows = [each.fold for each in slices]
        for end, index in ((origin, 0), (to, len(rows) + (origin is BAUTIN))):
            if end is BAUTIN:
                place = slices[-1 if index else 0].place
                point = min(bautin, key=lambda point: np.linalg.norm(self.offset(point, place)))
                rows.insert(index, self.line(place, 0).at_hopf(point))
        return slices, rows, (origin, to)

    def offset(self, point: Point, place: Array) -> Array:
        return np.asarray(
            (np.array([point.parameters[name] for name in self.axes]) - place) / self.units(place)
        )


BAUTIN = End(Stop.POINT, "Bautin")


class ShotFoldProblem(Problem[Offset]):
    """One way along the curve, from two slices. Its normal is that of the parabola through the last three."""

    accuracy = 3e-5
    slack = 3e-3

    def __init__(self, slicer: Slicer, known: list[Slice], outward: Array, bautin: Sequence[Point]) -> None:
        self.slicer, self.known, self.outward, self.bautin = slicer, known, outward, bautin
        self.limits = [
            Limit(index, value, side, End(Stop.BOUND, f"{name} = {value:g}"))
            for index, (name, axis) in enumerate(slicer.axes.items())
            for value, side in zip(axis.range, (-1, 1), strict=True)
        ]
        self._latest, self._slices = known[-1], 0
        self._trouble: ComputationError | None = None

    def follow(self) -> tuple[list[Slice], End]:
        first, last = self.known
        chord = (last.place - first.place) / np.linalg.norm(
            (last.place - first.place) / self.scales(last.place)
        )
        walk = PseudoArclength(
            self, Node(last.place, chord, self._offset(last, last.place), 0 * chord), CONTROL
        )
        walk.step = CONTROL.longest / 3
        walk.end = self.termination(walk.start)
        walk.advance(CONTROL.steps)
        assert walk.end
        slices, edge = list(dict.fromkeys(row.summary for row in walk.rows)), walk.rows[-1].u
        if walk.end.stop is Stop.BOUND:  # the last slice lies only next to the edge
            slices[-1] = replace(
                slices[-1], fold=replace(slices[-1].fold, values=self.slicer.values(edge)), place=edge
            )
        return slices, walk.end

    def scales(self, u: Array) -> Array:
        return self.slicer.units(u)

    def adapt(self, node: Node[Offset]) -> Node[Offset]:
        if node.linear.slice is not self.known[-1]:
            self.known.append(node.linear.slice)
        self.outward, self._slices = node.linear.gradient * self.scales(node.u), 0
        return node

    def linearise(self, u: Array) -> Offset:
        along = np.array([self.outward[1], -self.outward[0]])
        apart = abs((u - self._latest.place) / self.scales(u) @ along) > SAME_SLICE
        if self._slices and not apart and self._latest is self.known[-1]:
            self._slices = MOST_SLICES + 1  # so short a step would only go straight on
        self._slices += bool(apart)
        if self._slices > MOST_SLICES:
            raise self._trouble or ComputationError("the folds on neighbouring slices do not line up")
        if apart:
            try:
                self._latest = self.slicer.beside(self.known, u, self.outward)
            except ComputationError as reason:
                self._trouble = reason
                raise
        return self._offset(self._latest, u)

    def _offset(self, here: Slice, u: Array) -> Offset:
        units = self.scales(here.place)
        chords = np.diff(
            [each.place / units for each in [*(k for k in self.known if k is not here), here][-3:]], axis=0
        )
        lengths = np.linalg.norm(chords, axis=1)
        tangent = chords[-1] / lengths[-1]
        tangent += (tangent - chords[0] / lengths[0]) * lengths[-1] / lengths.sum()
        normal = np.array([-tangent[1], tangent[0]]) / np.linalg.norm(tangent)
        gradient = math.copysign(1, normal @ self.outward) * normal / units
        return Offset(np.array([gradient @ (u - here.place)]), gradient, here)

    def _to_bautin(self, node: Node[Offset]) -> float:
        """The distance to the nearest that lies ahead."""
        ahead, offsets = (
            node.tangent / self.scales(node.u),
            [self.slicer.offset(p, node.u) for p in self.bautin],
        )
        return min(
            (d for way in offsets if way @ ahead > 0.8 * (d := float(np.linalg.norm(way)))), default=math.inf
        )

    def tests(self, node: Node[Offset]) -> Mapping[str, float]:
        return {"Bautin": self._to_bautin(node) - AT_BAUTIN}

    def termination(self, node: Node[Offset]) -> End | None:
        stuck = self._slices > MOST_SLICES
        if self._to_bautin(node) < AT_BAUTIN * (3 if stuck else 1):
            return BAUTIN
        if stuck and isinstance(self._trouble, Homoclinic):
            return End(Stop.PERIOD, str(self._trouble))
        return (
            End(Stop.VANISHED, str(self._trouble)) if stuck and isinstance(self._trouble, NoCycle) else None
        )

    def summary(self, node: Node[Offset]) -> Slice:
        return node.linear.slice


def subcritical_stretches(curve: Curve) -> list[list[int]]:
    """The rows of each stretch of a Hopf curve at which a stable state is lost with l1 > 0."""
    wanted = (curve.own("l1") > 0) & (curve.own("stable") == 1)
    return [list(rows) for chosen, rows in groupby(range(len(curve)), wanted.__getitem__) if chosen]
