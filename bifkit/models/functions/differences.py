"""The equations of a function that can only be called with numbers. Derivatives are finite differences."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bifkit.errors import Undefined
from bifkit.models.arrays import AnyArray, Array, ComplexArray
from bifkit.models.equations import Flow, FlowLocal

_STEP = 2.0**-8  # of the length over which f changes; it balances a sixth-order rule against rounding
_OFFSETS = np.array([1.0, 2.0, 3.0])
_SIXTH_ORDER = np.array([45.0, -9.0, 1.0]) / 60
_FOURTH_ORDER = np.array([8.0, -1.0, 0.0]) / 12
_AGREEMENT = 1e-8  # between those two rules; the first is then good to about 1e-12
_NOISE = 1e-14  # of the terms of f, with room for a function that loses a digit or two
_FINEST = 1e-4  # steps shrink to this share of the usual one, to get close to a kink or to the domain's edge


class DifferencedFlow(Flow):
    """Each column of the Jacobian chooses its own step, so the variables need not be scaled."""

    accuracy = 1e-12

    def __init__(
        self, function: Callable[[Array], Array], state: Mapping[str, float], free: Mapping[str, float]
    ) -> None:
        self.function = function  # of u
        self.names, self.free = tuple(state), tuple(free)
        self._initial = np.array([*state.values(), *free.values()])
        self._steps = np.full(len(self._initial), np.inf)  # those that served last
        self._terms = np.zeros((len(state), len(self._initial)))  # |∂f/∂u| there

    def guesses(self, values: Array) -> Sequence[Array]:
        return [self._initial[: len(self.names)].copy()]

    def velocity(self, state: Array, values: Array) -> Array:
        return self.function(np.concatenate((state, values)))

    def _column(self, u: Array, index: int, noise: Array) -> Array:
        """Shrinks the step until two rules agree; if they never do, the closest agreement counts."""
        size = abs(u[index])
        step = min(2 * self._steps[index], _STEP * 2.0 ** np.ceil(np.log2(max(size, 1.0))))
        smallest = _FINEST * _STEP * max(size, min(abs(self._initial[index]) or 1.0, 1.0))
        step = max(step, 2.0 ** np.ceil(np.log2(smallest)))
        best, least, shift = np.full(len(noise), np.nan), np.inf, np.zeros(len(u))
        while step >= smallest:
            shift[index] = step
            rises = np.array([self.function(u + k * shift) - self.function(u - k * shift) for k in _OFFSETS])
            rise = _SIXTH_ORDER @ rises
            allowed = _AGREEMENT * abs(rise) + noise + np.finfo(float).tiny
            excess = np.max(abs(rise - _FOURTH_ORDER @ rises) / allowed)
            if excess < least:
                best, least, self._steps[index] = rise / step, excess, step
            if excess <= 1:
                break
            step /= 2 if excess < 16 else 8
        return best

    def at(self, u: Array) -> "DifferencedLocal":
        u = np.array(u, dtype=float)
        residual = self.function(u)
        if not np.isfinite(residual).all():
            raise Undefined("the function is not defined here")
        with np.errstate(all="ignore"):
            noise = _NOISE * (abs(residual) + self._terms @ abs(u))
            jacobian = np.column_stack([self._column(u, index, noise) for index in range(len(u))])
            for index in np.flatnonzero(~np.isfinite(jacobian).all(axis=0)):
                jacobian[:, index] = self._one_sided(u, index, residual)
        self._terms = abs(jacobian)
        return DifferencedLocal(
            self, u, residual, jacobian, np.minimum(self._steps / _STEP, np.maximum(abs(u), 1))
        )

    def _one_sided(self, u: Array, index: int, residual: Array) -> Array:
        """For a point on the edge of the domain, such as x = 0 in x**2.5."""
        for sign in (1, -1):
            shift = np.zeros(len(u))
            shift[index] = step = sign * 1e-7 * max(abs(u[index]), abs(self._initial[index]) or 1.0)
            slope = (4 * self.function(u + shift) - self.function(u + 2 * shift) - 3 * residual) / (2 * step)
            if np.isfinite(slope).all():
                return slope
        raise Undefined("the function has no finite derivative here")

    def batch(self, states: Array, values: Array) -> tuple[Array, Array]:
        velocities = np.full(np.shape(states), np.nan)
        jacobians = np.full((*velocities.shape, len(self._initial)), np.nan)
        for row, state in enumerate(states):
            try:
                local = self.at(np.concatenate((state, values)))
            except Undefined:
                continue
            velocities[row], jacobians[row] = local.residual, local.jacobian
        return velocities, jacobians


class DifferencedLocal(FlowLocal):
    """`lengths` holds, for each entry of u, a distance over which f changes smoothly."""

    equations: DifferencedFlow

    def __init__(
        self, flow: DifferencedFlow, u: Array, residual: Array, jacobian: Array, lengths: Array
    ) -> None:
        self.equations, self.u, self.residual, self.jacobian, self.lengths = (
            flow,
            u,
            residual,
            jacobian,
            lengths,
        )

    def _parts(self, vector: AnyArray) -> list[tuple[complex, Array]]:
        """The vector as a sum of weights times real directions in u, each as long as `lengths` allows."""
        parts = []
        for unit, part in ((1 + 0j, np.real(vector)), (1j, np.imag(vector))):
            direction = np.concatenate((part, np.zeros(len(self.u) - len(part))))
            if size := np.max(abs(direction) / self.lengths):
                parts.append((unit * size, direction / size))
        return parts

    def bilinear_gradient(self, left: AnyArray, right: AnyArray) -> ComplexArray:
        """A forward difference of the Jacobian, good to about 1e-6. It only steers Newton's method."""
        gradient = np.zeros(len(self.u), dtype=complex)
        for weight, direction in self._parts(right):
            step = self.equations.accuracy**0.5
            try:
                near = self.equations.at(self.u + step * direction)
            except Undefined:
                step = -step
                near = self.equations.at(self.u + step * direction)
            gradient += weight / step * (left @ (near.jacobian - self.jacobian))
        return gradient

    def derivative(self, *vectors: AnyArray) -> ComplexArray:
        total = np.zeros(len(self.residual), dtype=complex)
        known: dict[tuple[bytes, ...], Array] = {}
        for choice in itertools.product(*map(self._parts, vectors)):
            weights, directions = zip(*choice, strict=True)
            # Normal forms repeat a vector and its conjugate, so few of the choices differ but for signs.
            signs = [np.sign(direction[abs(direction).argmax()]) for direction in directions]
            directions = tuple(
                sign * direction + 0.0 for sign, direction in zip(signs, directions, strict=True)
            )
            key = tuple(sorted(direction.tobytes() for direction in directions))
            if key not in known:
                known[key] = self._mixed(np.array(directions))
            total += np.prod(weights) * np.prod(signs) * known[key]
        return total

    def _mixed(self, directions: Array) -> Array:
        """Central differences at falling steps, extrapolated to zero; each component takes its surest entry."""
        order = len(directions)
        signs = np.array(list(itertools.product((1.0, -1.0), repeat=order)))
        corners, weights = signs @ directions, signs.prod(axis=1)
        best, least = np.full(len(self.residual), np.nan), np.full(len(self.residual), np.inf)
        terms = abs(self.residual) + abs(self.jacobian) @ abs(self.u)
        above: list[Array] = []
        with np.errstate(all="ignore"):
            for step in 0.5 / order * 2.0 ** -np.arange(8):
                values = np.array([self.equations.function(self.u + step * corner) for corner in corners])
                rounding = np.finfo(float).eps * (terms + abs(values).max(axis=0)) / step**order
                row = [weights @ values / (2 * step) ** order]
                for column, earlier in enumerate(above[:4], 1):
                    row.append(row[-1] + (row[-1] - earlier) / (4**column - 1))
                    error = abs(row[-1] - earlier) + rounding
                    best, least = np.where(error < least, row[-1], best), np.fmin(error, least)
                above = row
        return best
