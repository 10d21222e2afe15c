"""Branches of equilibria in one parameter, with their folds, Hopf points and branch points."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import StrEnum

import numpy as np

from bifkit.continuation.corrector import length
from bifkit.continuation.node import Event, Node
from bifkit.continuation.segment import FLANK, Segment, Zero
from bifkit.equilibria import branching
from bifkit.equilibria.domain import ParameterDomain
from bifkit.equilibria.problem import SteadyLinear, SteadyProblem, crossings, nearest_oscillations
from bifkit.equilibria.symmetry import WHOLE, Subspace
from bifkit.errors import ComputationError
from bifkit.models.equations import VectorField
from bifkit.numerics.arrays import Array
from bifkit.numerics.matrices import with_rows
from bifkit.numerics.newton import Diverged

Branch = Node[SteadyLinear]

POLE_STEP = 1e-5  # within a step this short, a smooth test is monotone
JUMP_STEP = 1e-6  # stability that changes within a step this short, with no special point, jumps


class Variety(StrEnum):
    """Of a fold or a branch point. The values are their notes."""

    KINK = "at a kink"
    PITCHFORK = "pitchfork"
    TRANSCRITICAL = "transcritical"
    DEGENERATE = "degenerate"


def fold_test(node: Branch) -> float:
    """The parameter's share of the tangent, which changes sign where the branch turns back."""
    return node.tangent.item(-1) / node.linear.scales.item(-1)


class EquilibriumProblem(SteadyProblem[SteadyLinear]):
    """The unknowns are the state and one parameter."""

    kind = "EQ"

    def __init__(self, domain: ParameterDomain, scouting: bool = False, subspace: Subspace = WHOLE) -> None:
        """A branch within an invariant `subspace` is held there, and is regular where others leave it."""
        super().__init__(domain, scouting)
        self.subspace = subspace
        self._branch_tests: dict[Branch, float] = {}
        self._reference = math.nan  # the logarithm of the first determinant
        self._spectrum = np.empty(0, dtype=complex)  # at the last step's start, if the model is costly

    def linearise(self, u: Array) -> SteadyLinear:
        local = self.domain.equations.at(u)
        (residual, jacobian), scales = self.subspace.restrict(local), self.domain.scales(u)
        return SteadyLinear(residual, with_rows(jacobian, None, scales), scales, local)

    def tolerance(self, node: Branch) -> float:
        if (
            self.subspace is not WHOLE and self.subspace.signs.any()
        ):  # a pattern on a ring is nearly free to turn, by a tiny eigenvalue
            return 0.0
        # Where the parameter hardly moves, the Jacobian may be sensitive to the little that it does.
        return math.inf if self.domain.equations.costly else 1e-4 * abs(fold_test(node))

    def renew(self, node: Branch) -> None:
        self._branch_tests = {node: self.branch_test(node)}

    def adapt(self, node: Branch) -> Branch:
        """A mesh that serves the steady state need not serve the Hopf point ahead, nor its l1."""
        if self.domain.equations.costly and not self.scouting and (omega := self._heading_for_axis(node)):
            self.domain.equations.watch(omega)
            with suppress(ComputationError):  # the point's error then tells
                return super().adapt(node)
        return super().adapt(node)

    def _heading_for_axis(self, node: Branch) -> float:
        """The frequency of the pair that will cross first, if two more steps like the last would do it."""
        earlier, now = self._spectrum, node.linear.spectrum
        self._spectrum, pairs = now, now[now.imag > 0]
        if not (len(earlier) and len(pairs)):
            return 0.0
        steps = pairs.real / (earlier[abs(pairs[:, None] - earlier).argmin(axis=1)] - pairs).real
        steps = np.where(steps > 0, steps, np.inf)
        return float(pairs[steps.argmin()].imag) if steps.min() < 2 else 0.0

    def branch_test(self, node: Branch) -> float:
        """The determinant of the Jacobian with the tangent below it.

        It changes sign where another branch crosses, but not at a fold.
        """
        if (test := self._branch_tests.get(node)) is None:
            linear = node.linear
            below = node.tangent / (linear.scales * linear.scales)
            sign, size = linear.regularity(below)
            if math.isnan(self._reference):
                self._reference = size
            test = self._branch_tests[node] = sign * math.exp(min(max(size - self._reference, -700), 700))
        return test

    def tests(self, node: Branch) -> Mapping[str, float]:
        return {
            "fold": fold_test(node),
            "branch": self.branch_test(node),
            **nearest_oscillations(node.linear),
        }

    def events(self, segment: Segment[SteadyLinear]) -> Sequence[Event[SteadyLinear]]:
        before, after = segment.before, segment.after
        if self.subspace is not WHOLE:
            self.subspace.check(after.linear.local, segment.scales)
        turning = fold_test(before) * fold_test(after)
        turns = turning <= 0
        if segment.corner:
            corner = Zero(before, 0.0, abs(segment.arc.chord))
            return [self._kink(corner)] if turns else []
        events = []
        if self.branch_test(before) * self.branch_test(after) < 0:
            if not self._passes_a_pole(segment):
                events.append(self._branch_point(segment, turns))
        elif turns and (fold := segment.zero(fold_test, noise=1e3 * self.accuracy)):
            self._check_no_hopf_beside(segment, fold)
            events.append(self.event("LP", fold))
        elif turning < -1e3 * self.accuracy and (kink := segment.jump(fold_test)):
            events.append(self._kink(kink))
        # A Hopf point beside a fold can leave the count of unstable eigenvalues as the fold alone would.
        cuts = [event.fraction for event in events]
        for low, high in segment.between(cuts):
            for crossing in crossings(segment, low, high):
                zero = crossing.zero
                if crossing.omega and crossing.multiplicity > 1:
                    note = f"{crossing.multiplicity} pairs cross together, so l1 does not apply"
                    events.append(self.event("H", zero, crossing.omega, l1=None, note=note))
                elif crossing.omega:
                    events.append(self.event("H", zero, crossing.omega))
                elif crossing.multiplicity > 1:
                    note = f"{crossing.multiplicity} eigenvalues cross together"
                    events.append(self.event("BP", zero, note=note))
                elif self.subspace is not WHOLE:
                    events.append(self.event("BP", zero, note=self._variety(zero.node.u)))
        if not events and segment.arc.length > JUMP_STEP and isinstance(self.domain.equations, VectorField):
            (least, most), (fewest, greatest) = before.linear.unstable, after.linear.unstable
            if least > greatest or fewest > most:
                raise ComputationError("the stability changes without a special point")
        return events

    def _passes_a_pole(self, segment: Segment[SteadyLinear]) -> bool:
        """Whether the determinant changes sign through infinity, as where a denominator of f vanishes."""
        if segment.arc.length > POLE_STEP:
            return False
        middle = self.branch_test(segment.at(0.5))
        return any(0 < self.branch_test(end) / middle < 1 for end in (segment.before, segment.after))

    def _kink(self, zero: Zero[SteadyLinear]) -> Event[SteadyLinear]:
        return self.event("LP", zero, coefficients={}, note=Variety.KINK)

    def _branch_point(self, segment: Segment[SteadyLinear], turns: bool) -> Event[SteadyLinear]:
        first, last = self.branch_test(segment.before), self.branch_test(segment.after)
        u, error = branching.locate(self.domain, segment.arc(first / (first - last)), self.subspace)
        fraction = segment.arc.passes(u)
        if fraction is None:
            raise Diverged("the step has left its branch")
        chord, scales = segment.arc.chord, segment.scales
        ways, simple = branching.directions(self.domain, u, self.subspace)
        tangent = max(ways, key=lambda way: abs(way @ (chord / scales**2))) if simple else chord
        tangent = tangent * np.sign(tangent @ (chord / scales**2)) / length(tangent, scales)
        # The side branch of a pitchfork turns back at the branch point, and that is no fold.
        upright = abs(tangent[-1] / scales[-1]) < 1e-4
        if turns and simple and not upright:
            raise ComputationError("a fold and a branch point lie too close together")
        node = Node(u, tangent, self.linearise(u), error)
        return self.event("BP", Zero(node, fraction, error), note=self._variety(u))

    def _variety(self, u: Array) -> Variety:
        ways, simple = branching.directions(self.domain, u)
        if not simple:
            return Variety.DEGENERATE
        upright = any(abs(way[-1]) < 1e-4 * self.domain.scales(u)[-1] for way in ways)
        return Variety.PITCHFORK if upright else Variety.TRANSCRITICAL

    def _check_no_hopf_beside(self, segment: Segment[SteadyLinear], fold: Zero[SteadyLinear]) -> None:
        flanks = [segment.at(min(max(fold.fraction + side, 0.0), 1.0)).linear for side in (-FLANK, FLANK)]
        spectrum = fold.node.linear.spectrum
        critical = np.argmin(abs(spectrum))
        if abs(spectrum[critical]) < 0.1 * min(abs(flank.spectrum).min() for flank in flanks):
            others = np.delete(spectrum, critical)
            growing = np.count_nonzero(others.real > 0)
            clear = abs(others.real).min(initial=np.inf) > fold.node.linear.noise
            if clear and sorted(flank.growing for flank in flanks) != [growing, growing + 1]:
                raise ComputationError("a fold and a Hopf point lie too close together")
