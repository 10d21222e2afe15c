"""One notion of stability: steady-state equations f(x, p) = 0 and a characteristic matrix Δ(λ).

Throughout, `u` is the state x followed by the values p of the free parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bifkit.errors import Undefined
from bifkit.models.trajectory import Accuracy, Trajectory, by_lsoda
from bifkit.numerics.arrays import AnyArray, Array, ComplexArray, Profile
from bifkit.numerics.differences import central_slope
from bifkit.numerics.eigenvalues import critical_vectors, sorted_eigenvalues
from bifkit.numerics.matrices import as_dense, shifted, solve
from bifkit.numerics.rightmost import Crowded, rightmost_eigenvalues

# Numbers of variables. Between the two, a Jacobian is sparse if few of its entries are in use.
MOST_SMALL, MOST_DENSE = 200, 2000
SPARSE_ACCURACY = 1e-12  # fine meshes are stiff, and magnify the rounding of f


def is_sparse(size: int, entries: int) -> bool:
    """Whether a Jacobian with so many entries in use is best kept sparse."""
    return size > MOST_DENSE or (size > MOST_SMALL and entries < size * size / 25)


class Mode(NamedTuple):
    """A small disturbance of the state that varies as exp(λt)."""

    lam: complex
    vector: ComplexArray


class Equations(ABC):
    """A model's steady-state equations. Each verb asks for its own, so they may keep a mesh or a cache."""

    names: tuple[str, ...]  # of the state
    free: tuple[str, ...]
    accuracy = 1e-14  # relative noise in f and Δ, which sets the solvers' tolerances and difference steps
    scouting_accuracy = 0.0  # a rougher one that will do on the lines which only find the starts of curves
    exhaustive = False  # whether `guesses` has one guess close to every steady state
    costly = False  # whether a spectrum takes milliseconds or more, so that the search must be sparing
    sparse = False  # whether the Jacobian and Δ(λ) at a point are scipy's csr_array
    sizes: Array | None = (
        None  # of the state, below which it counts as small, where the model knows its units
    )
    notes: tuple[str, ...] = ()  # reservations that hold for every result from these equations

    @abstractmethod
    def at(self, u: Array) -> "Local":
        """The model at one point, which need not be steady. Raises Undefined outside its domain."""

    @abstractmethod
    def guesses(self, values: Array) -> Sequence[Array]:
        """Rough steady states at these values of the free parameters, the preferred one first."""

    def adapt(self, u: Array) -> bool:
        """Choose the resolution for the surroundings of a steady state, and say whether it changed.

        Between calls, f and Δ must be smooth in u. Raises ComputationError if no resolution will do.
        """
        return False

    def watch(self, omega: float) -> None:
        """Have the next `adapt` resolve the response at this frequency too, as a Hopf point needs."""
        return

    def refinements(self, u: Array) -> Sequence["Equations"]:
        """The same equations at ever finer resolutions, to estimate errors near u; none if they are exact."""
        return ()

    def check_limits(self, u: Array) -> None:
        """Raise InputError if the stability of this steady state is beyond a stated limit."""
        return


class Local(ABC):
    """A model at one point. Whatever goes beyond the residual and the Jacobian is computed on demand."""

    equations: Equations
    u: Array
    residual: Array  # f, of shape (n,)
    jacobian: Array  # ∂f/∂u, of shape (n, n + number of free parameters)

    @abstractmethod
    def characteristic(self, lam: complex) -> ComplexArray:
        """Δ(λ): square, analytic in λ, real for real λ, and singular exactly at the eigenvalues."""

    @abstractmethod
    def eigenvalues(self) -> ComplexArray:
        """The leading eigenvalues by falling real part, conjugates included: all that are not stable, and
        at least the next one or the next pair."""

    def first_lyapunov(self, omega: float) -> float:
        """l1 at a Hopf point, or nan if the model has no nonlinear dynamics to take it from."""
        return float("nan")

    def lyapunov_noise(self, omega: float) -> float:
        """The size below which l1 cannot be told from zero, where that is known."""
        return 0.0

    def hopf_mode(self, omega: float) -> str:
        """A word for the oscillation born at this frequency, where the model tells several apart."""
        return ""

    def observables(self) -> Mapping[str, float]:
        """Cheap numbers to report beside the state, such as the firing rate."""
        return {}

    def profiles(self) -> Mapping[str, Profile]:
        """Densities and the like, for `steady_state`."""
        return {}

    def edge(self) -> str | None:
        """The name of the model's own border, such as "the switching manifold", if a curve ends here."""
        return None

    def is_outdated(self) -> bool:
        """Whether the equations have changed their resolution since, as when a curve returns to its start."""
        return False

    def state_jacobian(self) -> Array:
        """∂f/∂x, which is singular at a fold. A mesh that moves with x may leave its own part out."""
        return self.jacobian[:, : len(self.residual)]

    def jacobian_gradient(self, left: Array, right: Array) -> Array:
        """The gradient in u of leftᵀ (∂f/∂x) right."""
        return self._difference(lambda near: left @ near.state_jacobian() @ right).real

    def characteristic_gradient(self, lam: complex, left: AnyArray, right: AnyArray) -> ComplexArray:
        """The gradient in (u, λ) of leftᵀ Δ(λ) right. Nothing is conjugated."""
        in_u = self._difference(lambda near: left @ near.characteristic(lam) @ right)
        step = np.sqrt(self.equations.accuracy) * max(abs(lam), 1e-2)
        in_lam = left @ (self.characteristic(lam + step) - self.characteristic(lam)) @ right / step
        return np.append(in_u, in_lam)

    def _difference(self, measure: Callable[["Local"], Any]) -> ComplexArray:
        """Forward differences. They only steer Newton's method, so their error does not reach the result."""
        here, units = np.asarray(measure(self)), np.eye(len(self.u))
        steps = np.sqrt(self.equations.accuracy) * np.maximum(abs(self.u), 1e-2)

        def along(unit: Array, shift: float) -> AnyArray:
            return np.asarray(measure(self.equations.at(self.u + shift * unit))) if shift else here

        slopes = [
            central_slope(partial(along, unit), step, central=False)
            for unit, step in zip(units, steps, strict=True)
        ]
        return np.array(slopes, dtype=complex)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A change of f that holds conserved totals, and variables that feed nothing back, where they start.

    With the initial state x₀, f becomes f − pull · (x − x₀), and the `passive` rows lose their f. On the
    level set of x₀ the flow of the other variables is the same, and its solutions are isolated.
    """

    original: "VectorField"
    passive: tuple[int, ...]
    pull: Array
    rate: float  # each zero eigenvalue has moved to minus this
    count: int  # of those eigenvalues

    def own(self, spectrum: Sequence[complex], time: float = 1.0) -> list[complex]:
        """Eigenvalues, or logarithms of multipliers over a time, without those that the change has made."""
        added = np.argsort([abs(value + self.rate * time) for value in spectrum])[: self.count]
        return [value for index, value in enumerate(spectrum) if index not in added]


RunnableTape = tuple[NDArray[np.uint32], NDArray[np.uint32], Array]


class VectorField(Equations):
    """The equations of a system of ODEs, x' = f(x, p)."""

    # Of one evaluation of f. Budgets count work in this unit, about a microsecond, so that results repeat.
    cost = 30.0
    compiled = False  # whether `batch` is cheap, and takes a row of values for each state
    relaxation: "Relaxation | None" = None  # what was added to the model's own f
    delayed = False  # whether f also reads the past, so that nothing of an ODE holds but its steady states

    @abstractmethod
    def at(self, u: Array) -> "FieldLinearisation":
        """The model at one point. Raises Undefined outside its domain."""

    @abstractmethod
    def velocity(self, state: Array, values: Array) -> Array:
        """f alone, for time stepping; nan outside the domain."""

    @abstractmethod
    def batch(self, states: Array, values: Array) -> tuple[Array, Array]:
        """f and ∂f/∂u at m states, of shapes (m, n) and (m, n, n + free); nan outside the domain."""

    @property
    def for_orbits(self) -> "VectorField":
        """The same field, for very many batches. It may interpolate, to 10⁻¹¹ of f's usual size."""
        return self

    @property
    def batch_cost(self) -> float:
        """Of one state in a `batch`, in the units of `cost`."""
        return 2.5 * self.cost

    def curved_batch(self, states: Array, values: Array) -> tuple[Array, Array, Array] | None:
        """`batch`, and ∂²f/∂x∂u of shape (m, n, n, n + free), x first; None if differences are as cheap."""
        return None

    @property
    def tape(self) -> RunnableTape | None:
        """If `batch` runs a tape: the code, results and registers with which a kernel can do so itself."""
        return None

    def velocities(self, states: Array, values: Array) -> Array:
        """f alone at m states, as from `batch`."""
        return self.batch(states, values)[0]

    def trajectory(
        self, state: Array, values: Array, count: int, accuracy: Accuracy, control: Array | None = None
    ) -> Trajectory:
        """Up to `count` steps in time. `control` is that of the trajectory which this one continues."""
        return by_lsoda(lambda x: self.velocity(x, values), state, count, accuracy, self.cost)

    def longest_delay(self, values: Array) -> float:
        """How far back f reads."""
        return 0.0

    def after(self, pasts: Array, states: Array, values: Array) -> Array:
        """f at m states, with each delayed variable taken from some row of the m `pasts`."""
        return self.velocities(states, values)


_UNITS = tuple(np.eye(2))
_BOTH = np.array([1, 1j])  # one equation in the real part, and the other in the imaginary part


class Nonlinear(Local):
    """A model whose second and third derivatives are known, and give l1 as a sum."""

    @abstractmethod
    def _lyapunov_terms(self, omega: float) -> ComplexArray:
        """`lyapunov_terms` at this point."""

    def _terms_at(self, omega: float) -> ComplexArray:
        if self._known[0] != omega:
            self._known = omega, self._lyapunov_terms(omega)
        return self._known[1]

    _known: tuple[float, ComplexArray] = np.nan, np.empty(0, dtype=complex)

    def first_lyapunov(self, omega: float) -> float:
        return float(self._terms_at(omega).sum().real)

    def lyapunov_noise(self, omega: float) -> float:
        return 30 * self.equations.accuracy * float(abs(self._terms_at(omega)).sum())


class FieldLinearisation(Nonlinear):
    """A system of ODEs at one point: Δ(λ) = λ − ∂f/∂x, and all else follows from the derivatives of f."""

    @abstractmethod
    def derivative(self, *vectors: AnyArray) -> ComplexArray:
        """The k-th derivative of f in the state, applied to k real or complex vectors, for k from 2 to 5."""

    @property
    def matrix(self) -> Array:
        """∂f/∂x."""
        return self.jacobian[:, : len(self.residual)]

    def characteristic(self, lam: complex) -> ComplexArray:
        return shifted(lam, self.matrix)

    def eigenvalues(self) -> ComplexArray:
        if self.equations.sparse:
            try:
                return rightmost_eigenvalues(self.matrix)
            except Crowded:
                if len(self.residual) > MOST_DENSE:
                    raise
            return sorted_eigenvalues(as_dense(self.matrix))
        return sorted_eigenvalues(self.matrix)

    def _lyapunov_terms(self, omega: float) -> ComplexArray:
        def form(*modes: Mode) -> ComplexArray:
            return self.derivative(*[mode.vector for mode in modes])

        matrix = self.matrix
        left, right = critical_vectors(matrix, 1j * omega)
        return lyapunov_terms(omega, left, right, partial(shifted, matrix=matrix), form)

    @abstractmethod
    def bilinear_gradient(self, left: AnyArray, right: AnyArray) -> ComplexArray:
        """The gradient in u of leftᵀ (∂f/∂x) right, for real or complex vectors. Nothing is conjugated."""

    def planar_slopes(self) -> Array:
        """For two variables: a row for each of f₁, f₂, ∂₁f₁, ∂₁f₂, ∂₂f₁ and ∂₂f₂, with its value and then its
        gradient in u."""
        slopes = np.empty((6, 1 + len(self.u)))
        slopes[:2, 0], slopes[:2, 1:], slopes[2:, 0] = self.residual, self.jacobian, self.matrix.ravel("F")
        for row, right in zip((2, 4), _UNITS, strict=True):
            both = self.bilinear_gradient(_BOTH, right)
            slopes[row, 1:], slopes[row + 1, 1:] = both.real, both.imag
        return slopes

    def jacobian_gradient(self, left: Array, right: Array) -> Array:
        return self.bilinear_gradient(left, right).real

    def characteristic_gradient(self, lam: complex, left: AnyArray, right: AnyArray) -> ComplexArray:
        return np.concatenate((-self.bilinear_gradient(left, right), (left.dot(right),)))


def lyapunov_terms(
    omega: float,
    left: ComplexArray,
    right: ComplexArray,
    characteristic: Callable[[complex], ComplexArray],
    form: Callable[..., ComplexArray],
) -> ComplexArray:
    """The terms whose real parts add up to l1, for any model; nan if it has no value.

    With Δ(iω) q = 0, pᵀ Δ(iω) = 0 and pᵀ Δ′(iω) q = 1, this is Kuznetsov's formula, written in Δ:

        l1 = Re pᵀ [C(q, q, q̄) + 2 B(q, Δ(0)⁻¹ B(q, q̄)) + B(q̄, Δ(2iω)⁻¹ B(q, q))] / 2ω

    `left` is p and `right` is q. `form` gives B and C, of two or three modes.
    """
    q, conjugate = Mode(1j * omega, right), Mode(-1j * omega, right.conj())
    try:
        mean = solve(characteristic(0j), form(q, conjugate))
        double = solve(characteristic(2j * omega), form(q, q))
    except Undefined:
        return np.full(1, np.nan, dtype=complex)
    cubic = form(q, q, conjugate), form(q, Mode(0j, mean + mean)), form(conjugate, Mode(2j * omega, double))
    terms: ComplexArray = np.array(cubic) * (left / (2 * omega))
    return terms
