"""The mean field: s' = −s / τ_s + s_jump ν and w' = (⟨W∞⟩ − w) / ⟨τ_W⟩ + w_jump ν, with ν = ν(s, w)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bifkit.errors import InputError, Undefined
from bifkit.models.arrays import AnyArray, Array, ComplexArray, Profile
from bifkit.models.equations import Flow, FlowLocal
from bifkit.models.model import FlowModel
from bifkit.populations.functions import parameter_names
from bifkit.populations.level import Level, parameter_slope
from bifkit.populations.population import Population
from bifkit.populations.stationary.partials import applied, fill_tables, planar_lyapunov
from bifkit.populations.stationary.ramp import solve_ramped
from bifkit.populations.stationary.state import (
    LEAST_SIGMA,
    NO_DECAY,
    Solver,
    density_profile,
    diffusion,
    drives,
    solve,
    solver,
)
from bifkit.populations.stationary.sweep import LEAST_DRIFT, MEAN_TAU, MEAN_W, RATE
from bifkit.populations.steady import steady_points

EDGE = 1e-7  # in min G: nearer to the switching manifold, rounding spoils the derivatives of the rate
FAINT_SIGMA = 1e-4  # a curve that runs into the manifold as the noise vanishes is followed down to this
MANIFOLD = "the switching manifold"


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
        cells, values = self.population, self.parameters
        points = drives(cells, states[:, 0], states[:, 1])
        means = solve(cells, points, 0, 2 * math.pi / (values["v_peak"] - values["v_reset"]))[0][..., 0, 0]
        method = _solver(cells, self.method)
        rates = means if method is solve else method(cells, points, 0)[0][..., 0, 0]
        return {"rate": rates[:, RATE], "order": np.hypot(means[:, MEAN_W], means[:, MEAN_TAU])}

    def equations(self, free: Sequence[str] = ()) -> "MeanFieldFlow":
        return MeanFieldFlow(self, tuple(map(self.parameter_name, free)))


def _solver(cells: Population, method: str) -> Solver:
    return solver(cells, method) if diffusion(cells) else solve_ramped


def field(p: Mapping[str, float], s: Any, w: Any, rate: Any, W: Any, tau: Any) -> tuple[Any, dict[str, Any]]:
    """f and, if the jets go that far, its derivatives by name; "drift" is (⟨W∞⟩ − w) / ⟨τ_W⟩ with its slopes.

    Plain numbers serve for one state, where they are much faster, and arrays for many.
    """
    g, e_r, s_jump, w_jump = p["g"], p["e_r"], p["s_jump"], p["w_jump"]
    drift = (W[0][0] - w) / tau[0][0]
    f = (s_jump * rate[0][0] - s / p["tau_s"], drift + w_jump * rate[0][0])
    if len(rate) == 1:
        return f, {}
    drift_A = (W[1][0] - drift * tau[1][0]) / tau[0][0]
    drift_B = (W[0][1] - drift * tau[0][1]) / tau[0][0]
    in_A = (s_jump * rate[1][0], drift_A + w_jump * rate[1][0])
    in_B = (e_r * in_A[0] + s_jump * rate[0][1], e_r * in_A[1] + drift_B + w_jump * rate[0][1])
    gradients = {
        "s": (g * in_B[0] - 1 / p["tau_s"], g * in_B[1]),
        "w": (-in_A[0], -in_A[1] - 1 / tau[0][0]),
        "g": (s * in_B[0], s * in_B[1]),
        "I": in_A,
        "gs": in_B,
        "drift": (drift, drift_A, drift_B),
    }
    return f, gradients


class MeanFieldFlow(Flow):
    """The right-hand side. Derivatives in the state, g and I are exact, and the others are differences."""

    names = ("s", "w")
    exhaustive = True
    accuracy = 1e-13

    def __init__(self, model: MeanField, free: tuple[str, ...]) -> None:
        self.model, self.free, cells = model, free, model.population
        in_formulas = parameter_names(cells.F.expression, cells.W_inf.expression, cells.tau_W.expression)
        self.exact = [name if name in ("g", "I") and name not in in_formulas else "" for name in free]
        self._others = [index for index, name in enumerate(self.exact) if not name]
        self._fixed = (cells, dict(cells.parameters), _solver(cells, model.method))

    def setting(self, values: Sequence[float]) -> tuple[Population, dict[str, float], Solver]:
        """A population with the right tables and noise, all parameters, and the stationary solver."""
        cells, numbers, method = self._fixed
        if self._others:
            others = [self.free[index] for index in self._others]
            cells = self.model.population_at(others, [values[index] for index in self._others])
            method = _solver(cells, self.model.method)
        numbers = numbers.copy()
        numbers.update(zip(self.free, values, strict=True))
        return cells, numbers, method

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
            s, w = state.tolist()
            return np.array(self.expansion(s, w, values.tolist(), 0)[0])
        except Undefined:
            return np.full(2, math.nan)

    def batch(self, states: Array, values: Array) -> tuple[Array, Array]:
        s, w, at = states[:, 0], states[:, 1], values.tolist()
        jacobians = np.full((len(states), 2, 2 + len(at)), math.nan)
        try:
            f, gradients, _ = self.expansion(s, w, at, 1)
            for column, name in enumerate(["s", "w", *self.exact]):
                entries = gradients[name] if name else self.difference(s, w, at, column - 2, 0)[0]
                jacobians[:, 0, column], jacobians[:, 1, column] = entries
        except Undefined:
            return np.full(states.shape, math.nan), jacobians
        return np.column_stack(f), jacobians

    def expansion(self, s: Any, w: Any, values: Sequence[float], order: int) -> tuple[Any, Any, Any]:
        """What `field` gives, and what it was made of."""
        cells, p, method = self.setting(values)
        A, B = p["I"] - w + p["g"] * s * p["e_r"], p["g"] * s
        if isinstance(s, float):
            jets, facts = method(cells, np.array([[A, B]]), order)
            rate, _, W, tau = jets[0].tolist()
            if not tau[0][0] > 0:
                raise Undefined(NO_DECAY if math.isnan(tau[0][0]) else "the mean of tau_W is not positive")
        else:
            jets, facts = method(cells, np.column_stack([A, B]), order)
            rate, _, W, tau = np.moveaxis(jets, 0, -1)
        return (*field(p, s, w, rate, W, tau), (p, rate, W, tau, facts))

    def difference(self, s: Any, w: Any, values: Sequence[float], index: int, order: int) -> Array:
        """The derivative in a free parameter of f and, for order 1, of the columns of ∂f/∂x."""

        def measure(moved: Sequence[float]) -> Array:
            f, gradients, _ = self.expansion(s, w, moved, order)
            return np.array([f, gradients["s"], gradients["w"]] if order else [f])

        return parameter_slope(measure, values, index)


class MeanFieldLocal(FlowLocal):
    """The mean field at one point, from one pass of the stationary kernel."""

    equations: MeanFieldFlow

    def __init__(self, equations: MeanFieldFlow, u: Array) -> None:
        self.equations, self.u = equations, u
        s, w, *values = self._at = u.tolist()
        f, self._gradients, self._parts = equations.expansion(s, w, values, 2)
        columns, self._differences = [self._gradients["s"], self._gradients["w"]], {}
        for index, name in enumerate(equations.exact):
            if not name:
                self._differences[index] = equations.difference(s, w, values, index, 1)
            columns.append(self._gradients[name] if name else self._differences[index][0])
        self.residual, self.jacobian = np.array(f), np.array(list(zip(*columns, strict=True)))
        self._tables: Array | None = None

    def bilinear_gradient(self, left: AnyArray, right: AnyArray) -> ComplexArray:
        (p, rate, W, tau, _), (drift, drift_A, drift_B) = self._parts, self._gradients["drift"]
        (of_s, of_w), (ds, dw), g, e_r = left.tolist(), right.tolist(), p["g"], p["e_r"]
        # The Hessian of leftᵀ f in A, B and the w that stands on its own, applied to `right`.
        jump, share = of_s * p["s_jump"] + of_w * p["w_jump"], of_w / tau[0][0]
        tau_A, tau_B = tau[1][0], tau[0][1]
        AA = 2 * (jump * rate[2][0] + share * (W[2][0] - drift * tau[2][0] - drift_A * tau_A))
        AB = jump * rate[1][1] + share * (W[1][1] - drift * tau[1][1] - drift_A * tau_B - drift_B * tau_A)
        BB = 2 * (jump * rate[0][2] + share * (W[0][2] - drift * tau[0][2] - drift_B * tau_B))
        dA, dB, share = g * e_r * ds - dw, g * ds, share / tau[0][0]
        in_A = AA * dA + AB * dB + share * tau_A * dw
        in_gs = e_r * in_A + AB * dA + BB * dB + share * tau_B * dw
        gradient = [g * in_gs, share * (tau_A * dA + tau_B * dB) - in_A]
        for index, name in enumerate(self.equations.exact):
            if name == "g":
                first, second = self._gradients["gs"]
                gradient.append(self._at[0] * in_gs + (of_s * first + of_w * second) * ds)
            else:
                gradient.append(in_A if name else right @ self._differences[index][1:] @ left)
        return np.array(gradient, dtype=complex)

    def _partials(self, order: int) -> Array:
        """The tables of f's partial derivatives, up to this order at least."""
        if self._tables is None or self._tables.shape[1] <= order:
            s, w, *values = self._at
            cells, p, method = self.equations.setting(values)
            point = np.array([[p["I"] - w + p["g"] * s * p["e_r"], p["g"] * s]])
            jets = method(cells, point, max(order, 3))[0][0]  # whoever asks for order 2 goes on to 3
            self._tables = np.zeros((2, *jets.shape[1:]))
            fill_tables(self._tables, jets, w, p["g"], p["e_r"], p["tau_s"], p["s_jump"], p["w_jump"])
        return self._tables

    def derivative(self, *vectors: AnyArray) -> ComplexArray:
        return np.array(applied(self._partials(len(vectors)), np.array(vectors, dtype=complex)))

    def first_lyapunov(self, omega: float) -> float:
        return planar_lyapunov(self._partials(3), float(omega))

    def observables(self) -> Mapping[str, float]:
        return {"rate": self._parts[1][0][0]}

    def profiles(self) -> Mapping[str, Profile]:
        s, w, *values = self._at
        cells = self.equations.model.population_at(self.equations.free, values)
        if not diffusion(cells) and self._parts[-1][0, LEAST_DRIFT] < EDGE:
            return {}  # a point mass
        return {"density": density_profile(cells, drives(cells, s, w), np.ones(1))}

    def edge(self) -> str | None:
        close = abs(self._parts[-1][0, LEAST_DRIFT]) < self.equations.margin(self._parts[0]["sigma"])
        return MANIFOLD if close else None
