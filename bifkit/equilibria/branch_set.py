"""The curves found so far in one parameter domain, each of them once, and how each kind is started."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bifkit.continuation.corrector import correct_along, length
from bifkit.continuation.node import Node
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.pseudo_arclength import Path, Row, follow_both_ways
from bifkit.continuation.steps import StepControl
from bifkit.equilibria import branching
from bifkit.equilibria.branch import Branch, EquilibriumProblem, fold_test
from bifkit.equilibria.branching import BorderedBranchPointProblem, MooreProblem
from bifkit.equilibria.compiled import equilibrium_problem, fold_problem, hopf_problem
from bifkit.equilibria.domain import ParameterDomain
from bifkit.equilibria.problem import ASYMPTOTE, SteadyProblem, first_node
from bifkit.equilibria.symmetry import Unlike, invariant_subspace
from bifkit.errors import ComputationError
from bifkit.models.invariants import wrapped
from bifkit.numerics.arrays import Array, Flags
from bifkit.results.curve import CURVE_NAMES, Curve, Point, with_own_columns

Started = tuple[SteadyProblem[Any], Node[Any]]

SAME_POINT = 1e-7  # in scaled units, at the least; the two points' own errors count too
SAME_BRANCH_POINT = 1e-4  # a degenerate one is located to half the digits or fewer
MOST_DOUBT = 0.02  # in scaled units: further from a start, a curve is another, however coarse the mesh
MOST_CURVES = 200  # a model with more, such as a large symmetric one, gets these and a failure that says so


@dataclass(frozen=True, eq=False)
class TracedCurve:
    problem: SteadyProblem[Any]
    path: Path

    @property
    def ends(self) -> list[tuple[Row, End]]:
        return [(self.path.rows[0], self.path.ends[0]), (self.path.rows[-1], self.path.ends[1])]

    @cached_property
    def stable(self) -> Flags:
        """For each row."""
        return np.array([row.summary.columns["stable"] == 1 for row in self.path.rows])

    def contains(self, u: Array, doubt: float = 0.0) -> bool:
        """`doubt` is how far u itself may be off, in scaled units."""
        problem, path, slack = self.problem, self.path, self.problem.slack + doubt
        if not (angles := problem.domain.angles):
            return path.contains(u, problem.scales, slack)
        turned = (wrapped(u, row.u, angles) for row, _ in self.ends)
        return any(path.contains(each, problem.scales, slack) for each in turned)


class BranchSet:
    def __init__(self, domain: ParameterDomain, control: StepControl) -> None:
        self.domain, self.control = domain, control
        self.traced: list[TracedCurve] = []
        self.aside: list[TracedCurve] = []  # followed, but not drawn
        self._unstarted: list[tuple[str, Array, str]] = []
        self._branch_points: list[Point] = []
        self.work = 0.0  # done so far, in the units of `VectorField.cost`

    @property
    def full(self) -> bool:
        return len(self.traced) + len(self.aside) >= MOST_CURVES

    def charge(self, steps: int) -> None:
        """Count the work of so many steps. A large model's count as a middling one's."""
        self.work += steps * (150 + 0.5 * min(self.domain.size, 30) ** 2)

    def find(self, kind: str, u: Array, doubt: float = 0.0) -> TracedCurve | None:
        """The known curve through u."""
        alike = (traced for traced in self.traced + self.aside if traced.problem.kind == kind)
        return next((traced for traced in alike if traced.contains(u, doubt)), None)

    def knows(self, kind: str, u: Array) -> bool:
        return self.find(kind, u) is not None

    def draw(self, traced: TracedCurve) -> TracedCurve | None:
        """Take in a curve that was set aside. None if it is drawn already."""
        if traced not in self.aside:
            return None
        self.aside.remove(traced)
        self.traced.append(traced)
        return traced

    def trace(
        self, kind: str, u: Array, start: Callable[[], Started], aside: bool = False
    ) -> TracedCurve | None:
        """Follow the curve through u, unless it is known already or cannot be started.

        A curve that is wanted only `aside` is not drawn, and it is no failure if it cannot be started.
        """
        if known := self.find(kind, u):
            return None if aside else self.draw(known)
        unstarted = [] if aside else self._unstarted
        try:
            if self.full:
                raise ComputationError(f"{MOST_CURVES} curves have been followed already")
            self.domain.equations.adapt(u[: self.domain.size + len(self.domain.bounds)])
            with np.errstate(all="ignore"):
                problem, node = start()
        except (ComputationError, np.linalg.LinAlgError) as reason:
            unstarted.append((kind, u, str(reason)))
            return None
        # A start from another mesh has just moved by about as much as meshes disagree here.
        start_u, scales = node.u[: len(u)], problem.scales(node.u)[: len(u)]
        doubt = min(3 * length(start_u - u, scales), MOST_DOUBT) if problem.slack else 0.0
        if known := self.find(kind, start_u, doubt):
            return None if aside else self.draw(known)
        if not self.domain.holds(node.u) or node.linear.local.edge():
            return None
        path = follow_both_ways(problem, node, self.control)
        self.charge(len(path.rows) + 20 * len(path.events))
        traced = TracedCurve(problem, path) if len(path.rows) > 1 else None
        if traced:
            (self.aside if aside else self.traced).append(traced)
        elif short := [end for end in path.ends if not end.finished]:
            unstarted.append((kind, u, str(short[0])))
        if any(end.stop is Stop.INTERRUPTED for end in path.ends):
            raise KeyboardInterrupt
        return traced

    def failures(self) -> list[str]:
        return [message for _, message in self.troubles()]

    def troubles(self) -> list[tuple[str, str]]:
        """Curves that could not be started and were not reached another way, and doubts along the others.

        Each has its reason, and a message that also says where.
        """
        lost = {
            (
                kind,
                reason,
            ): f"no {CURVE_NAMES[kind]} curve could be started at {self.domain.place(u)}: {reason}"
            for kind, u, reason in self._unstarted
            if not self.knows(kind, u)
        }
        doubts = [
            (doubt, f"near {self.domain.place(u)}, {doubt}")
            for traced in self.traced
            for u, doubt in traced.path.doubts
        ]
        return [*((reason, message) for (_, reason), message in lost.items()), *dict.fromkeys(doubts)]

    def results(self) -> tuple[tuple[Curve, ...], tuple[Point, ...]]:
        """The curves, and their special points, which are shared where curves meet."""
        points: list[Point] = []
        events = [point for traced in self.traced for point in traced.path.events]
        self._branch_points = [point for point in events if point.kind == "BP"]
        curves = tuple(self._curve(traced, points) for traced in self.traced)
        return curves, tuple(points)

    def _curve(self, traced: TracedCurve, points: list[Point]) -> Curve:
        domain, rows = self.domain, traced.path.rows
        own = [
            self._shared(point, points) for point in traced.path.events if domain.holds(self.vector(point))
        ]
        columns = {name: traced.path.points[:, domain.size + k] for k, name in enumerate(domain.bounds)}
        columns |= {name: traced.path.points[:, k] for k, name in enumerate(domain.equations.names)}
        ours, outputs = (
            {name: np.array([part.get(name, np.nan) for part in parts]) for name in parts[0]}
            for parts in ([row.summary.columns for row in rows], [row.summary.outputs for row in rows])
        )
        columns, renamed = with_own_columns(columns, ours, outputs)
        mode = Counter(row.summary.mode for row in rows).most_common(1)[0][0]
        kind, ends = traced.problem.kind, traced.path.ends
        return Curve(
            kind,
            tuple(domain.bounds),
            columns,
            ends,
            domain.model,
            tuple(dict.fromkeys(own)),
            mode,
            (),
            renamed,
        )

    def vector(self, point: Point) -> Array:
        return self.domain.vector(point.state, point.parameters)

    def _shared(self, point: Point, points: list[Point]) -> Point:
        if point.kind == "LP":  # a side branch turns at a multiple branch point, and no other test shows it
            turn = replace(point, kind="BP")
            point = next((known for known in self._branch_points if self.same(turn, known)), point)
        known = next((known for known in points if self.same(point, known)), None)
        if known is None:
            points.append(known := replace(point, note=str(point.note)))
        return known

    def same(self, first: Point, second: Point) -> bool:
        if first.kind != second.kind:
            return False
        name = next(iter(self.domain.bounds))
        if abs(first.parameters[name] - second.parameters[name]) > 0.02 * self.domain.widths[0]:
            return False
        u, other = self.vector(first), self.vector(second)
        scales = self.domain.scales(u)
        reach = SAME_BRANCH_POINT if first.kind == "BP" else SAME_POINT
        errors = min(10 * (first.error + second.error) / scales[self.domain.size :].min(), 1e-2)
        near = length(wrapped(other, u, self.domain.angles) - u, scales) < reach + errors
        return near and math.isclose(first.omega or 0.0, second.omega or 0.0, rel_tol=1e-4 + errors)


# A side branch is entered this far from its branch point, where the corrector is regular again. No step
# length is a simple multiple of it, so that no step lands back on the branch point.
OFFSET = 1.37e-3
DEGENERATE = (
    "the steady state has a zero eigenvalue whatever the parameter, as on a line of steady states; "
    "start nearer to an isolated one, or add a small term that removes the degeneracy"
)


class EquilibriumBranches(BranchSet):
    def __init__(self, domain: ParameterDomain, control: StepControl, scouting: bool = False) -> None:
        super().__init__(domain, control)
        self._scouting = scouting
        self._witnesses: list[Unlike] = []  # against the subspace of the branch in hand

    def trace(
        self, kind: str, u: Array, start: Callable[[], Started], aside: bool = False
    ) -> TracedCurve | None:
        """A branch that leaves the subspace in which it began is followed again, in a larger one."""
        try:
            while True:
                try:
                    return super().trace(kind, u, start, aside)
                except Unlike as witness:
                    self._witnesses.append(witness)
        finally:
            self._witnesses = []

    def through(self, u: Array, aside: bool = False) -> TracedCurve | None:
        """Follow the branch through one equilibrium."""
        return self.trace("EQ", u, partial(self._start_sought if aside else self._start, u), aside)

    def switch(self, u: Array, aside: bool = False) -> Iterator[TracedCurve]:
        """Follow the branches through a branch point that are not known yet."""
        if branching.stays_singular(self.domain, u):
            self.through(u, aside)  # which says why it fails
            return
        ways, simple = branching.directions(self.domain, u)
        for way in ways:
            guess = u + OFFSET * way if self.domain.holds(u + OFFSET * way) else u - OFFSET * way
            if not simple:  # most of these directions lead nowhere, which is no failure
                try:
                    with np.errstate(all="ignore"):
                        guess = self._start(guess, way)[1].u
                except ComputationError:
                    continue
            if traced := self.trace("EQ", guess, partial(self._start, guess, way), aside):
                yield traced
            elif self.full:
                return

    def _start(self, u: Array, direction: Array | None = None) -> tuple[EquilibriumProblem, Branch]:
        self.charge(10)
        problem = self._problem(u)
        node = None if direction is None else correct_along(problem, u, direction)
        if branching.stays_singular(self.domain, node.u if node else u):
            raise ComputationError(DEGENERATE)
        node = node or first_node(problem, u)
        exact = self._problem(node.u)  # a rough guess may have hidden a symmetry
        if len(exact.subspace.bound) > len(problem.subspace.bound):
            return exact, correct_along(exact, node.u, node.tangent)
        return problem, node

    def _start_sought(self, u: Array) -> tuple[EquilibriumProblem, Branch]:
        problem, node = self._start(u)
        if abs(fold_test(node)) < 100 * ASYMPTOTE:  # a search is drawn to these, beyond the branch's own end
            raise ComputationError("the state lies far out on an asymptote")
        return problem, node

    def _problem(self, u: Array) -> EquilibriumProblem:
        subspace = invariant_subspace(self.domain, u, self._witnesses)
        return equilibrium_problem(self.domain, self._scouting, subspace)


class TwoParameterCurves(BranchSet):
    def hopf(self, u: Array, omega: float) -> TracedCurve | None:
        return self.trace("H", np.append(u, omega**2), partial(self._start_hopf, u, omega))

    def fold(self, u: Array) -> TracedCurve | None:
        return self.trace("LP", u, partial(self._start_fold, u))

    def branch_points(self, u: Array, varied: int) -> TracedCurve | None:
        return self.trace("BP", u, partial(self._start_branch_points, u, varied))

    def _start_hopf(self, u: Array, omega: float) -> Started:
        problem = hopf_problem(self.domain, u, omega)
        return problem, problem.start(u, omega)

    def _start_fold(self, u: Array) -> Started:
        problem = fold_problem(self.domain, u)
        return problem, first_node(problem, u)

    def _start_branch_points(self, u: Array, varied: int) -> Started:
        problem = (BorderedBranchPointProblem if self.domain.equations.sparse else MooreProblem)(
            self.domain, u, varied
        )
        return problem, first_node(problem, problem.guess)
