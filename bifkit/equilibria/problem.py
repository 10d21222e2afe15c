"""What the curves of equilibria, folds, Hopf and branch points share, and their crossing eigenvalues.

The test for a crossing is the k-th largest real part, which is continuous along a curve. Unlike the
usual product over pairs of eigenvalues, it ignores neutral saddles and sees two pairs that cross together.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from bifkit.continuation.corrector import correct_along, length
from bifkit.continuation.node import Event, Node
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.problem import Problem
from bifkit.continuation.segment import Segment, Zero
from bifkit.equilibria.domain import ParameterDomain, scales_at
from bifkit.equilibria.normal_forms import normal_form
from bifkit.errors import ComputationError
from bifkit.models.equations import FieldLinearisation, Local
from bifkit.models.invariants import wrapped
from bifkit.numerics.arrays import Array, ComplexArray
from bifkit.numerics.dense import determinant, solve_bordered
from bifkit.numerics.eigenvalues import critical_vectors
from bifkit.numerics.lazy import lazy
from bifkit.numerics.newton import Diverged
from bifkit.numerics.sparse import Bordered, uneven

ASYMPTOTE = 1e-9  # a smaller share of the tangent leaves the parameters' changes to rounding
DISCRETISED_SLACK = 5e-3  # twice the largest shift seen when a density level changes its resolution
LOST_ON_NEW_MESH = (
    "a new mesh has no such state nearby; the noise may be too weak, so try more, or the network"
)


def eigenvalue_noise(local: Local, spectrum: ComplexArray, watched: ComplexArray) -> float:
    """The size below which the real parts of some of the eigenvalues cannot be told from zero.

    As a rule it is in proportion to the largest eigenvalue. Where that would drown one, as in a stiff model,
    it is what errors in the entries of the Jacobian A do to that one: |y|ᵀ |A| |x| / |yᵀ x|.
    """
    accuracy, largest = local.equations.accuracy, max(map(abs, spectrum.tolist()), default=0.0)
    rough = 1e3 * accuracy * largest
    if local.equations.sparse:  # whose largest eigenvalues are not among those found
        return rough + 1e-2 * accuracy * float(abs(local.jacobian[:, : len(local.residual)]).max())
    drowned = [value for value in watched.tolist() if abs(value.real) <= rough]
    if not (drowned and rough and isinstance(local, FieldLinearisation)):
        return rough
    with np.errstate(all="ignore"):
        left, right = critical_vectors(local.matrix, min(drowned, key=lambda value: abs(value.real)))
        own = 1e3 * accuracy * float(abs(left) @ abs(local.matrix) @ abs(right)) + accuracy * largest / 10
    return min(rough, own)


class SteadyLinear:
    """A defining system at one point, with the model there."""

    def __init__(self, residual: Array, matrix: Array | Bordered, scales: Array, local: Local) -> None:
        self.residual, self.matrix, self.scales, self.local = residual, matrix, scales, local

    def solve(self, row: Array, right: Array) -> Array:
        if isinstance(self.matrix, Bordered):
            return self.matrix.solve(row, right).real
        return solve_bordered(self.matrix, row, right, self.scales)

    def regularity(self, row: Array) -> tuple[float, float]:
        """With `row` below: the determinant's sign, and the logarithm of a size that vanishes with it."""
        return (
            self.matrix.regularity(row)
            if isinstance(self.matrix, Bordered)
            else determinant(self.matrix, row)
        )

    @lazy
    def spectrum(self) -> ComplexArray:
        return self.local.eigenvalues()

    @lazy
    def others(self) -> ComplexArray:
        """The eigenvalues that this kind of curve does not hold on the imaginary axis."""
        return self.spectrum

    @lazy
    def noise(self) -> float:
        """Real parts below this cannot be told from zero."""
        return eigenvalue_noise(self.local, self.spectrum, self.others)

    @lazy
    def unstable(self) -> tuple[int, int]:
        """How many of the other eigenvalues grow, at the least and at the most."""
        rates = self.others.real.tolist()
        noise, least, most = self.noise if rates else 0.0, 0, 0
        for rate in rates:
            least, most = least + (rate > noise), most + (rate >= -noise)
        return least, most

    @lazy
    def growing(self) -> int:
        """How many of the other eigenvalues have a positive real part."""
        return len([rate for rate in self.others.real.tolist() if rate > 0])


@dataclass(slots=True)
class Summary:
    """What a row of a curve holds beyond the state and the parameters."""

    columns: Mapping[str, float]
    outputs: Mapping[str, float]  # the model's own
    unstable: tuple[int, int]  # as in SteadyLinear
    mode: str = ""


Steady = TypeVar("Steady", bound=SteadyLinear)


class SteadyProblem(Problem[Steady]):
    """A curve whose unknowns begin with the state and the free parameters."""

    kind: str

    def __init__(self, domain: ParameterDomain, scouting: bool = False) -> None:
        """A problem that only scouts for the starts of curves skips normal forms and error estimates."""
        self.domain, self.scouting = domain, scouting
        self.limits, self.scaling = list(domain.limits), domain.scaling
        self.accuracy = max(domain.equations.accuracy, scouting * domain.equations.scouting_accuracy)
        self.slack = DISCRETISED_SLACK if domain.equations.costly else 0.0

    @abstractmethod
    def renew(self, node: Node[Steady]) -> None:
        """Bring the defining system's auxiliary vectors up to date. The curve does not depend on them."""

    def scales(self, u: Array) -> Array:
        return scales_at(self.scaling, u)

    def adapt(self, node: Node[Steady]) -> Node[Steady]:
        self.renew(node)
        local = node.linear.local  # within Newton's last correction, and already solved for
        if self.domain.equations.adapt(local.u) or local.is_outdated():
            try:
                return node_within(self, node.u, node.tangent)
            except Diverged:
                raise ComputationError(LOST_ON_NEW_MESH) from None
        return node

    def signs(self, node: Node[Steady]) -> Hashable:
        return node.linear.growing, *(value > 0 for value in self.tests(node).values())

    def termination(self, node: Node[Steady]) -> End | None:
        if edge := node.linear.local.edge():
            return End(Stop.EDGE, edge)
        domain, scales = self.domain, node.linear.scales
        first, last = domain.size, domain.size + len(domain.bounds) - 1  # of at most two free parameters
        slope = node.tangent.item
        drift = max(abs(slope(first) / scales.item(first)), abs(slope(last) / scales.item(last)))
        if 0 < drift < ASYMPTOTE:
            state, shares = node.u[: domain.size], node.tangent / scales
            outward = shares[: domain.size] * np.sign(state)
            if ((outward > 0.1) & (abs(state) > 5 * domain.sizes)).any() and self._is_flattening(node):
                near = (
                    limit
                    for limit in domain.limits
                    if abs(limit.value - node.u[limit.index]) < 1e-7 * scales[limit.index]
                )
                return next(
                    (limit.end for limit in near), End(Stop.INFINITE, f"as it nears {domain.place(node.u)}")
                )
            if (vanishing := (outward < -0.1) & domain.scale_free).any() and self._is_flattening(node):
                return End(
                    Stop.EDGE, f"{domain.equations.names[vanishing.argmax()]} has all but reached zero"
                )
        # An exponential of the parameter is large, but has not run off.
        far = (drift < 1e-3 or node.u.dot(node.u) > 1e200) and domain.is_far(node.u)
        return End(Stop.INFINITE) if far else None

    def _is_flattening(self, node: Node[Steady]) -> bool:
        """Whether the parameters are coming to rest for good, rather than turning at a fold just ahead."""
        try:
            ahead = correct_along(self, node.u + 0.01 * node.tangent, node.tangent)
        except ComputationError:
            return False
        shares = (ahead.tangent / ahead.linear.scales)[self.domain.size :][: len(self.domain.bounds)]
        return bool(abs(shares).max() < ASYMPTOTE)

    def detect_loop(self, start: Node[Steady], segment: Segment[Steady]) -> float | None:
        angles = self.domain.angles
        return segment.passes(wrapped(start.u, segment.after.u, angles) if angles else start.u, start.tangent)

    def summary(self, node: Node[Steady]) -> Summary:
        linear = node.linear
        stable = not linear.growing or linear.others[0].real <= linear.noise
        observables = {} if self.scouting else linear.local.observables()
        return Summary({"stable": float(stable)}, observables, linear.unstable)

    def refinements(self, u: Array) -> list[Self]:
        if self.scouting:
            return []
        domain, found = self.domain, []
        for equations in domain.equations.refinements(u[: domain.size + len(domain.bounds)]):
            finer = copy.copy(self)
            finer.domain = domain.with_equations(equations)
            found.append(finer)
        return found

    def event(self, kind: str, zero: Zero[Steady], *frequencies: float, **details: Any) -> Event[Steady]:
        """A special point with its normal form. `frequencies` are those of its imaginary eigenvalues."""
        ordered = sorted(frequencies, reverse=True)
        if ordered:
            details["omega"] = ordered[0]
        if not self.scouting:
            with np.errstate(all="ignore"):
                local = zero.node.linear.local
                details = normal_form(kind, local, self.domain.scales(local.u), ordered) | details
        return Event(zero.node, zero.fraction, self.domain.point(kind, zero.node.u, zero.error, **details))


def null_direction(linear: SteadyLinear) -> Array:
    """A tangent to the curve, either way round."""
    if isinstance(linear.matrix, Bordered):  # any row that is not orthogonal to the curve gives it
        size = len(linear.scales)
        tangent = linear.solve(uneven(size) / linear.scales, np.eye(size, 1, 1 - size))[:, 0]
        return tangent / length(tangent, linear.scales)
    scaled = linear.matrix * linear.scales
    sizes = abs(scaled).max(axis=1, keepdims=True)
    direction: Array = np.linalg.svd(scaled / np.where(sizes > 0, sizes, 1.0))[2][-1] * linear.scales
    return direction


def node_within(problem: SteadyProblem[Steady], guess: Array, direction: Array) -> Node[Steady]:
    """The curve's point abreast of a guess or, if that lies just outside the bounds, the one on them."""
    node = correct_along(problem, guess, direction)
    for limit in problem.domain.limits:
        if limit.side * (node.u[limit.index] - limit.value) > 0 and not problem.domain.holds(node.u):
            on_bound, across = node.u.copy(), np.zeros(len(guess))
            on_bound[limit.index], across[limit.index] = limit.value, node.tangent[limit.index]
            return correct_along(problem, on_bound, across)
    return node


def first_node(problem: SteadyProblem[Steady], guess: Array) -> Node[Steady]:
    """The curve's point nearest a guess, heading towards larger values of the first free parameter."""
    with np.errstate(all="ignore"):
        node = node_within(problem, guess, null_direction(problem.linearise(guess)))
    return node if node.tangent[problem.domain.size] >= 0 else node.reversed()


@dataclass(frozen=True, eq=False)
class Crossing(Generic[Steady]):
    zero: Zero[Steady]
    omega: float  # 0 for a real eigenvalue
    multiplicity: int  # of the eigenvalue iω


def nearest_oscillations(linear: SteadyLinear) -> dict[str, float]:
    """The real parts of the complex eigenvalues next to the axis, on either side."""
    growing, decaying = math.inf, -math.inf
    for value in linear.others.tolist():
        if value.imag > 0 and decaying < value.real < growing and abs(value.real) > linear.noise:
            growing, decaying = (value.real, decaying) if value.real > 0 else (growing, value.real)
    return {"growing": growing, "decaying": decaying}


def crossings(segment: Segment[Steady], low: float = 0.0, high: float = 1.0) -> list[Crossing[Steady]]:
    """Every crossing between two fractions of a step."""
    if segment.corner or low >= high:
        return []
    before, after = segment.at(low).linear, segment.at(high).linear
    if not (before.growing or after.growing):
        return []
    first, last = sorted((before.growing, after.growing))
    if first and high - low > 1 / 16 and _gains(before, after) and _gains(after, before):
        middle = (low + high) / 2  # crossings in opposite directions would cancel in the count
        return crossings(segment, low, middle) + crossings(segment, middle, high)
    found, rank = [], first
    while rank < last:
        test, retest = partial(_real_part, rank), partial(_real_part_of_like, rank)
        zero = segment.zero(test, low, high, max(before.noise, after.noise), retest=retest)
        if zero is None:
            rank += 1
            continue
        others, noise = zero.node.linear.others, zero.node.linear.noise
        value = others[rank]
        omega = abs(value.imag) if abs(value.imag) > 30 * noise else 0.0
        rates = (abs(_real_part(rank, segment.at(end))) for end in (low, high))
        change = max((rate for rate in rates if rate < math.inf), default=0.0)
        twins = int(np.count_nonzero(abs(others - value) <= 1e-7 * (omega or change) + noise))
        found.append(Crossing(zero, float(omega), twins))
        rank += twins * (2 if omega else 1)
    return found


def _real_part(rank: int, node: Node[Steady]) -> float:
    others = node.linear.others
    return float(others[rank].real) if rank < len(others) else -math.inf


def _real_part_of_like(rank: int, node: Node[Steady], twin: Node[Steady]) -> float:
    """Of the same eigenvalue at the twin, where another that is near the axis may have taken its rank."""
    others = twin.linear.others
    return float(others[abs(others - node.linear.others[rank]).argmin()].real) if len(others) else -math.inf


def _gains(before: SteadyLinear, after: SteadyLinear) -> bool:
    """Whether an eigenvalue that is unstable after a step lies nearest to one that was stable before it."""
    if not after.unstable[0] or before.unstable[1] == len(before.others):
        return False
    growing: ComplexArray = after.others[: after.unstable[0], None]
    nearest: list[int] = abs(growing - before.others).argmin(axis=1).tolist()
    return max(nearest) >= before.unstable[1]
