"""The mean field: s' = −s / τ_s + s_jump ν and w' = (⟨W∞⟩ − w) / ⟨τ_W⟩ + w_jump ν, with ν = ν(s, w)."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bifkit.errors import InputError, Undefined
from bifkit.models.equations import FieldLinearisation, VectorField
from bifkit.models.model import FlowModel
from bifkit.neurons import mean_field_kernels
from bifkit.neurons.level import Level, parameter_slope
from bifkit.neurons.mean_field_kernels import applied, planar_lyapunov
from bifkit.neurons.neuron import Neuron
from bifkit.neurons.spec import LEAST_SIGMA, PopulationSpec
from bifkit.neurons.stationary.frozen import solver
from bifkit.neurons.stationary.patches import Patches, patches_of
from bifkit.neurons.stationary.state import (
    NO_DECAY,
    Solver,
    density_profile,
    drives,
    solve,
    solve_regularised,
)
from bifkit.neurons.stationary.threshold_integration import LEAST_DRIFT, MEAN_TAU, MEAN_W, RATE
from bifkit.neurons.steady import steady_points
from bifkit.neurons.tables import parameter_names
from bifkit.numerics.arrays import AnyArray, Array, ComplexArray, Profile

EDGE = 1e-7  # in min G: nearer to the switching manifold, rounding spoils the derivatives of the rate
FAINT_SIGMA = 1e-4  # a curve that runs into the manifold as the noise vanishes is followed down to this
MANIFOLD = "the switching manifold"

# A population with the right tables and noise, all parameters, and the stationary solver.
Setting = tuple[PopulationSpec, dict[str, float], Solver]


@dataclass(frozen=True, repr=False)
class MeanField(Level, FlowModel):
    """Two ODEs for s and the mean of w: smooth with noise, and piecewise smooth without."""

    kind = "mean-field"
    method: str = "collocation"

    def __post_init__(self) -> None:
        solver(self.population, self.method)

    @property
    def label(self) -> str:
        return "mean field"

    @property
    def state(self) -> Mapping[str, float]:
        return self.initial_state("rest")

    def initial_state(self, start: str) -> Mapping[str, float]:
        """At "rest" s = w = 0; "firing" is 1 % off the steady state of highest rate."""
        if start == "rest":
            return {"s": 0.0, "w": 0.0}
        if start != "firing":
            raise InputError(f"start is 'rest' or 'firing', not {start!r}")
        s, w = next(iter(steady_points(self.population)), np.zeros(2)).tolist()
        return {"s": 1.01 * s, "w": w}

    def observe(self, states: Array) -> Mapping[str, Array]:
        """The rate and the order parameter at each row (s, w)."""
        population, values = self.population, self.parameters
        points = drives(population.parameters, states[:, 0], states[:, 1])
        means = solve(population, points, 0, 2 * math.pi / (values["v_peak"] - values["v_reset"]))[0][
            ..., 0, 0
        ]
        method = _solver(population, self.method)
        rates = means if method is solve else method(population, points, 0)[0][..., 0, 0]
        return {"rate": rates[:, RATE], "order": np.hypot(means[:, MEAN_W], means[:, MEAN_TAU])}

    def equations(self, free: Sequence[str] = ()) -> "MeanFieldEquations":
        return MeanFieldEquations(self, tuple(map(self.parameter_name, free)))


def _solver(population: PopulationSpec, method: str) -> Solver:
    return solver(population, method) if population.diffusion else solve_regularised


class MeanFieldEquations(VectorField):
    """The right-hand side. Derivatives in the state, g and I are exact, and the others are differences."""

    names = ("s", "w")
    exhaustive = True
    accuracy = 1e-13
    _patches: Patches | None = None

    def __init__(self, model: MeanField, free: tuple[str, ...]) -> None:
        self.model, self.free, population = model, free, model.population
        in_formulas = parameter_names(
            population.F.expression, population.W_inf.expression, population.tau_W.expression
        )
        self.exact = [name if name in ("g", "I") and name not in in_formulas else "" for name in free]
        self._others = [index for index, name in enumerate(self.exact) if not name]
        self._columns = mean_field_kernels.columns([*self.names, *self.exact])
        self._one_neuron = set(free).isdisjoint(("sigma", "v_reset", "v_peak", *in_formulas))
        self._fixed = (population, dict(population.parameters), _solver(population, model.method))

    def setting(self, values: Sequence[float]) -> Setting:
        population, numbers, method = self._fixed
        if self._others:
            others = [self.free[index] for index in self._others]
            population = self.model.population_at(others, [values[index] for index in self._others])
            method = _solver(population, self.model.method)
        numbers = numbers.copy()
        numbers.update(zip(self.free, values, strict=True))
        return population, numbers, method

    def margin(self, sigma: float) -> float:
        """The distance from the switching manifold, in min G, at which curves end; zero if there is none."""
        if sigma < (FAINT_SIGMA if "sigma" in self.free else LEAST_SIGMA):
            return EDGE + 30 * sigma  # noise smears the manifold over a few sigma
        return 0.0

    def at(self, u: Array) -> "MeanFieldLocal":
        return MeanFieldLocal(self, u)

    def guesses(self, values: Array) -> Sequence[Array]:
        return steady_points(self.model.population_at(self.free, values))

    def velocity(self, state: Array, values: Array) -> Array:
        try:
            return self._plain(state[None], values.tolist(), 0)[0, 0, :, 0]
        except Undefined:
            return np.full(2, math.nan)

    def batch(self, states: Array, values: Array) -> tuple[Array, Array]:
        found = self._at_many(states, values, 1)[:, 0]
        return found[..., 0].copy(), found[..., 1:].copy()

    @property
    def batch_cost(self) -> float:
        """Most of `cost` is that of the call, which the states of a batch share."""
        return self.cost / (10 if self._patches else 3) * (1 + 2 * len(self._others))

    def curved_batch(self, states: Array, values: Array) -> tuple[Array, Array, Array]:
        found = self._at_many(states, values, 2)
        return found[:, 0, :, 0].copy(), found[:, 0, :, 1:].copy(), found[:, 1:, :, 1:]

    def _at_many(self, states: Array, values: Array, order: int) -> Array:
        try:
            return self.with_differences(self._plain(states, at := values.tolist(), order), states, at)
        except Undefined:
            return np.full((len(states), 3, 2, 3 + len(values)), math.nan)

    def _plain(self, states: Array, values: Sequence[float], order: int) -> Array:
        setting, states = self.setting(values), np.ascontiguousarray(states, dtype=float)
        if self._patches and order:
            jets = self._patches.jets(drives(setting[1], *states.T), order)
        else:
            jets = _jets(setting, states, order)[0]
        return self.slopes(jets, states, setting[1])

    @cached_property
    def for_orbits(self) -> "MeanFieldEquations":
        """Its batches are read off patches, if there is noise and the free parameters leave the neuron be."""
        cells = self.model.population
        if not (self._one_neuron and self._fixed[2] is solve):
            return self
        parts = cells.F, cells.W_inf, cells.tau_W, cells.tables, cells.v_reset, cells.v_peak, cells.domain
        patched = copy.copy(self)
        patched._patches = patches_of(Neuron(*parts, w_jump=0.0).under(cells.diffusion))
        return patched

    def slopes(self, jets: Array, states: Array, p: Mapping[str, float]) -> Array:
        """What `mean_field_kernels.slopes` gives, for the state and the free parameters."""
        return mean_field_kernels.slopes(jets, states, p, self._columns)

    def with_differences(self, slopes: Array, states: Array, values: Sequence[float]) -> Array:
        """The slopes, with the columns filled in for those free parameters that have no exact ones."""
        rows = slopes.shape[1]

        def measure(moved: Sequence[float]) -> Array:
            return self._plain(states, moved, int(rows > 1))[:, 0, :, :rows].swapaxes(1, 2)

        for index in self._others:
            slopes[..., 3 + index] = parameter_slope(measure, values, index, self._sharpness(values))
        return slopes

    def _sharpness(self, values: Sequence[float]) -> float:
        """The share of the usual step for differences: weak noise leaves the rate nearly kinked."""
        p = self._fixed[1] | dict(zip(self.free, values, strict=True))
        noise = p["sigma"] / (p["v_peak"] - p["v_reset"])
        return min(max(100 * noise, 3e-3), 1.0) if noise else 1.0


def _jets(setting: Setting, states: Array, order: int) -> tuple[Array, Array]:
    """The stationary solver's jets and facts. For a single state it raises Undefined where f has no value."""
    population, p, method = setting
    s, w = states.tolist()[0] if len(states) == 1 else states.T
    jets, facts = method(population, drives(p, s, w), order)
    if len(states) == 1 and not (tau := jets.item(0, MEAN_TAU, 0, 0)) > 0:
        raise Undefined(NO_DECAY if math.isnan(tau) else "the mean of tau_W is not positive")
    return jets, facts


class MeanFieldLocal(FieldLinearisation):
    """The mean field at one point, from one pass of the stationary kernel."""

    equations: MeanFieldEquations

    def __init__(self, equations: MeanFieldEquations, u: Array) -> None:
        self.equations, self.u = equations, u
        states, values = u[None, :2].copy(), u.tolist()[2:]
        self._states, self._setting = states, equations.setting(values)
        self._jets, self._facts = _jets(self._setting, states, 2)
        slopes = equations.slopes(self._jets, states, self._setting[1])
        self._slopes: Array = equations.with_differences(slopes, states, values)[0]
        self.residual, self.jacobian = self._slopes[0, :, 0], self._slopes[0, :, 1:]
        self._tables: Array | None = None

    def planar_slopes(self) -> Array:
        return self._slopes.reshape(6, -1)

    def bilinear_gradient(self, left: AnyArray, right: AnyArray) -> ComplexArray:
        (of_s, of_w), (ds, dw) = left.tolist(), right.tolist()
        weights = np.array((of_s * ds, of_w * ds, of_s * dw, of_w * dw), dtype=complex)
        gradient: ComplexArray = weights.dot(self.planar_slopes()[2:, 1:])
        return gradient

    def _partials(self, order: int) -> Array:
        """The tables of f's partial derivatives, up to this order at least."""
        if self._tables is None or self._tables.shape[1] <= order:
            jets = _jets(self._setting, self._states, max(order, 3))[0]  # order 2 is always followed by 3
            self._tables = mean_field_kernels.tables(jets[0], self._states.item(1), self._setting[1])
        return self._tables

    def derivative(self, *vectors: AnyArray) -> ComplexArray:
        return np.array(applied(self._partials(len(vectors)), np.array(vectors, dtype=complex)))

    def first_lyapunov(self, omega: float) -> float:
        return planar_lyapunov(self._partials(3), omega)

    def observables(self) -> Mapping[str, float]:
        return {"rate": self._jets.item(0, RATE, 0, 0)}

    def profiles(self) -> Mapping[str, Profile]:
        s, w, *values = self.u.tolist()
        population = self.equations.model.population_at(self.equations.free, values)
        if not population.diffusion and self._facts[0, LEAST_DRIFT] < EDGE:
            return {}  # a point mass
        return {"density": density_profile(population, drives(population.parameters, s, w), np.ones(1))}

    def edge(self) -> str | None:
        close = abs(self._facts.item(LEAST_DRIFT)) < self.equations.margin(self._setting[1]["sigma"])
        return MANIFOLD if close else None
