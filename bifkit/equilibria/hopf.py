"""Curves of Hopf points: f = 0, Re g = 0 and Im g / ω = 0, with g from the bordered Δ(iω).

Both conditions are smooth in κ = ω², and stay regular at κ = 0. So a Bogdanov-Takens point is an exact stop
on a bound, beyond which only neutral saddles lie. For two ODEs g is det Δ(iω), which needs no borders.

This is minimal augmentation (Govaerts 2000), with the characteristic matrix in place of iω − ∂f/∂x.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from bifkit.continuation.corrector import correct, length, tight
from bifkit.continuation.node import Event, Limit, Node
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.segment import Segment, Zero, error_from
from bifkit.equilibria.bordering import Borders
from bifkit.equilibria.domain import FLOOR, STRETCH, ParameterDomain
from bifkit.equilibria.problem import (
    SteadyLinear,
    SteadyProblem,
    Summary,
    crossings,
    first_node,
    nearest_oscillations,
)
from bifkit.errors import ComputationError
from bifkit.models.equations import FieldLinearisation
from bifkit.numerics.arrays import AnyArray, Array, ComplexArray
from bifkit.numerics.lazy import lazy
from bifkit.numerics.matrices import with_rows

# Below this share of its size, κ is too small to divide by; the conditions are extrapolated from there.
LEAST_KAPPA = 1e-7
CHORD_REACH = (
    2e-4  # in scaled units: a gradient from this near turns the tangent by far less than a step does
)
AT_BOGDANOV_TAKENS = End(Stop.POINT, "Bogdanov-Takens")


class HopfLinear(SteadyLinear):
    omega: float
    left: AnyArray
    right: AnyArray

    @lazy
    def others(self) -> ComplexArray:
        spectrum = self.spectrum.tolist()
        for critical in (1j * self.omega, -1j * self.omega):
            if distances := [abs(value - critical) for value in spectrum]:
                nearest = spectrum.pop(distances.index(min(distances)))
                # A symmetry may hold copies of the pair on the axis too.
                spectrum = [value for value in spectrum if abs(value - nearest) > 1e-9 * self.omega]
        return np.array(spectrum, dtype=complex)

    @lazy
    def l1(self) -> float:
        return self.local.first_lyapunov(self.omega) if self.omega else math.nan


class HopfProblem(SteadyProblem[HopfLinear]):
    """The unknowns are the state, two parameters and κ."""

    kind = "H"

    def __init__(self, domain: ParameterDomain, omega: float) -> None:
        super().__init__(domain)
        self.limits = [*self.limits, Limit(-1, 0.0, -1, AT_BOGDANOV_TAKENS)]
        self._set_kappa_size(omega**2 or 1e-4)

    def start(self, u: Array, omega: float) -> Node[HopfLinear]:
        """The first node, from a Hopf point or, with ω = 0, from a Bogdanov-Takens point."""
        guess = np.append(u, omega**2)
        if omega:
            return first_node(self, guess)
        for _ in range(2):  # the first pass only measures how fast κ grows
            node = self._at_zero_kappa(guess)
            self._set_kappa_size(0.1 * node.tangent[-1] / length(node.tangent[:-1], self.domain.scales(u)))
        node.u[-1] = 0.0
        return node

    def _set_kappa_size(self, size: float) -> None:
        self.least_kappa = LEAST_KAPPA * size
        self.scaling = np.column_stack(
            (self.domain.scaling, (2 * STRETCH, 2 * STRETCH * FLOOR * size, np.inf))
        )

    def tests(self, node: Node[HopfLinear]) -> Mapping[str, float]:
        return {"l1": node.linear.l1, **nearest_oscillations(node.linear)}

    def adapt(self, node: Node[HopfLinear]) -> Node[HopfLinear]:
        """A start at a Bogdanov-Takens point stays at that of a new mesh."""
        moved = super().adapt(node)
        if moved is node or node.u[-1]:
            return moved
        moved = self._at_zero_kappa(node.u)
        moved.u[-1] = 0.0
        return moved if node.tangent[-1] > 0 else moved.reversed()

    def signs(self, node: Node[HopfLinear]) -> Hashable:
        return super().signs(node), node.u[-1] < 0  # a new mesh may move a node past a Bogdanov-Takens point

    def events(self, segment: Segment[HopfLinear]) -> Sequence[Event[HopfLinear]]:
        if segment.corner:
            return ()
        # l1 has no value at a Bogdanov-Takens point, and a pole at a zero-Hopf point.
        low = 0.0 if segment.before.linear.omega else 0.02
        high = 1.0 if segment.after.linear.omega else 0.98
        events, poles = [], []
        for crossing in crossings(segment, low, high):
            omega = crossing.zero.node.linear.omega
            if crossing.omega:
                # A pair that meets the critical one counts as its copy, and leaves its rank to a distant one.
                if abs(crossing.zero.node.linear.others - 1j * crossing.omega).min() < 1e-2 * crossing.omega:
                    events.append(self.event("HH", crossing.zero, omega, crossing.omega))
            else:
                events.append(self.event("ZH", crossing.zero, omega))
                poles.append(crossing.zero.fraction)
        for first, last in segment.between(poles, low, high):
            if bautin := segment.zero(bautin_test, first, last):
                linear = bautin.node.linear
                if not bautin.rise < linear.local.lyapunov_noise(linear.omega):  # as around a centre
                    events.append(self.event("GH", bautin, linear.omega))
        for node, fraction, end in ((segment.before, 0.0, None), (segment.after, 1.0, AT_BOGDANOV_TAKENS)):
            if not node.u.item(-1):
                events.append(
                    replace(self.event("BT", Zero(node, fraction, self._error_at_end(node))), end=end)
                )
        return events

    def _error_at_end(self, node: Node[HopfLinear]) -> Array:
        try:
            moves = [finer._at_zero_kappa(node.u).u - node.u for finer in self.refinements(node.u)]
            return abs(node.correction) + (error_from(moves) if moves else 0.0)
        except ComputationError:
            return np.full_like(node.u, np.inf)

    def _at_zero_kappa(self, guess: Array) -> Node[HopfLinear]:
        row = np.eye(1, len(guess), len(guess) - 1)[0]
        return correct(self, guess, row, self.scales(guess), tight(self), iterations=20, patience=2)

    def summary(self, node: Node[HopfLinear]) -> Summary:
        linear = node.linear
        summary, mode = super().summary(node), linear.local.hopf_mode(linear.omega) if linear.omega else ""
        columns = {"omega": math.sqrt(max(node.u.item(-1), 0.0)), "l1": linear.l1, **summary.columns}
        return Summary(columns, summary.outputs, summary.unstable, mode)


class BorderedHopfProblem(HopfProblem):
    """For any model. Where the gradient of g is costly, one serves the points nearby (the chord method)."""

    def __init__(self, domain: ParameterDomain, u: Array, omega: float) -> None:
        super().__init__(domain, omega)
        self.borders = Borders(domain, u, lambda local: local.characteristic(1j * omega))
        self._kept: tuple[Array, Array] | None = None  # a point, and the conditions' gradients there

    def linearise(self, u: Array) -> HopfLinear:
        local, size, scales = self.domain.equations.at(u[:-1]), self.domain.size, self.scales(u)
        wanted = float(u[-1])
        kappa = max(wanted, self.least_kappa)
        omega = math.sqrt(kappa)
        g, left, right = self.borders(local.characteristic(1j * omega))
        odd = g.imag / omega
        if self._kept and length(u - self._kept[0], scales) < CHORD_REACH:
            rows = self._kept[1]
        else:
            gradient = local.characteristic_gradient(1j * omega, left, right)  # of −g
            in_lam, rows = gradient.item(-1), np.empty((2, size + 3))
            rows[0], rows[1] = -gradient.real, gradient.imag / -omega
            rows[:, -1] = in_lam.imag / (2 * omega), -(in_lam.real + odd) / (2 * kappa)
            self._kept = (u.copy(), rows) if self.domain.equations.costly else None
        residual = np.empty(size + 2)
        residual[:size] = local.residual
        residual[size] = g.real + rows.item(0, -1) * (wanted - kappa)
        residual[size + 1] = odd + rows.item(1, -1) * (wanted - kappa)
        linear = HopfLinear(residual, with_rows(local.jacobian, rows, scales), scales, local)
        linear.omega, linear.left, linear.right = (omega if wanted == kappa else 0.0), left, right
        return linear

    def renew(self, node: Node[HopfLinear]) -> None:
        self.borders.renew(node.linear.left, node.linear.right)
        self._kept = None


class PlanarHopfLinear(HopfLinear):
    others = np.empty(0, dtype=complex)
    growing = 0


class PlanarHopfProblem(HopfProblem):
    """For two ODEs, with the Jacobian A: det Δ(iω) = det A − κ − iω tr A."""

    def linearise(self, u: Array) -> HopfLinear:
        local, kappa = cast(FieldLinearisation, self.domain.equations.at(u[:-1])), u.item(-1)
        slopes = local.planar_slopes()
        f1, f2, a, c, b, d = slopes[:, 0].tolist()
        matrix = np.zeros((4, 5))
        matrix[:2, :4], matrix[2, 4] = local.jacobian, -1.0
        matrix[2:, :4] = np.dot(((d, -b, -c, a), (1.0, 0.0, 0.0, 1.0)), slopes[2:, 1:])
        residual = np.array((f1, f2, a * d - b * c - kappa, a + d))
        linear = PlanarHopfLinear(residual, matrix, self.scales(u), local)
        linear.omega = math.sqrt(kappa) if kappa >= self.least_kappa else 0.0
        return linear

    def renew(self, node: Node[HopfLinear]) -> None:
        """There is nothing to renew."""


def bautin_test(node: Node[HopfLinear]) -> float:
    """The first Lyapunov coefficient, which changes sign where the cycles that are born change stability."""
    return node.linear.l1
