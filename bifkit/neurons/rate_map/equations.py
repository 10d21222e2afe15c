"""The ν-map's steady-state equations, ν_out = ν_in and w = w̄, with their stability and their densities."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from bifkit.errors import Undefined
from bifkit.expressions import differentiate, evaluate
from bifkit.models.equations import Equations, Local
from bifkit.neurons import mean_field_kernels
from bifkit.neurons.level import Level, parameter_slope
from bifkit.neurons.mean_field import MANIFOLD, MeanField, MeanFieldEquations, MeanFieldLocal
from bifkit.neurons.rate_map import dickman
from bifkit.neurons.rate_map.evaluation import NODES, RateMapEvaluation, steady_trials
from bifkit.neurons.spec import PopulationSpec
from bifkit.neurons.stationary.state import density, refined_profile, solve, voltage_mesh
from bifkit.neurons.stationary.threshold_integration import LOG_RATE, MEAN_V
from bifkit.numerics.arrays import AnyArray, Array, ComplexArray, Profile
from bifkit.numerics.eigenvalues import sorted_eigenvalues

MIXTURE_NODES = 96  # at one voltage the density varies faster with w than any mean does


def w_density(trial: RateMapEvaluation, w: Array) -> Array:
    """ρ_W. It is infinite at its end if θ < 1, and at the one w of a point mass."""
    w_jump = trial.population.parameters["w_jump"]
    if not (w_jump and trial.theta > 0):
        return np.where(w == trial.W, math.inf, 0.0)
    x = (w - trial.W) / w_jump
    at_end = math.inf if trial.theta < 1 else math.exp(-np.euler_gamma) if trial.theta == 1 else 0.0
    return np.where(x == 0, at_end, dickman.density(trial.theta, x)) / abs(w_jump)


def v_density(trial: RateMapEvaluation, v: Array) -> Array:
    """The marginal density of v. Without noise it leaves out the neurons that rest at the wall."""
    population = trial.population
    fine = RateMapEvaluation(population, trial.rate_in, MIXTURE_NODES)
    firing = solve(population, fine.points, 0)[1][:, LOG_RATE] > -math.inf
    total = np.zeros(len(v))
    for point, weight, fires in zip(fine.points, fine.spread.weights, firing, strict=True):
        if fires and weight > 1e-14:
            total += weight * density(population, point[None], v)
    if not population.diffusion and len(fine.points) > 1:
        # A neuron rests at v if its w makes the drift vanish there, and nothing stops it first.
        w = population.F(v) + trial.drive - trial.B * v
        jets, facts = solve(
            population, np.column_stack([trial.drive - np.nan_to_num(w), np.full(len(v), trial.B)]), 0
        )
        rests = (facts[:, LOG_RATE] == -math.inf) & np.isclose(jets[:, MEAN_V, 0, 0], v, 1e-7, 1e-7)
        slope = evaluate(differentiate(population.F.numeric, "v"), {"v": v[rests]}) - trial.B
        total[rests] += np.nan_to_num(w_density(trial, w[rests]), posinf=0.0) * np.maximum(-slope, 0)
    return total


def profiles(trial: RateMapEvaluation) -> dict[str, Profile]:
    """Both densities on meshes of their own, unless they are point masses."""
    found = {}
    if trial.population.diffusion or trial.rate_out:
        mesh = voltage_mesh(trial.population, trial.points[trial.spread.weights > 1e-10])
        found["density"] = refined_profile(lambda v: v_density(trial, v), mesh, 1e-5, 8)
    if len(trial.points) > 1:
        low, high = dickman.support(trial.theta)
        x = np.union1d(np.linspace(low, high, 801)[1:], [] if low else np.geomspace(1e-9, 1, 200))
        w = np.sort(trial.W + trial.population.parameters["w_jump"] * x)
        found["w_density"] = Profile(w_density(trial, w), {"w": w})
    return found


# Of w_jump. Where the singular end of ρ_W is nearer to the switching manifold, differences no longer steer.
END_ZONE = 1e-3


def averaged_matrix(trial: RateMapEvaluation) -> Array:
    """The mean field's Jacobian, with the stationary state averaged over ρ_W."""
    jets, states = trial.averages[None].copy(), np.array([[trial.s, trial.mean_w]])
    return mean_field_kernels.slopes(
        jets, states, trial.population.parameters, mean_field_kernels.columns(MeanFieldEquations.names)
    )[0, 0, :, 1:]


class NuMapEquations(Equations):
    """The steady equations. Their Jacobian is not the stability matrix, so a fold has no zero eigenvalue."""

    names = ("s", "w")
    exhaustive = True
    costly = True
    accuracy = 1e-10  # the Jacobian is a difference of two Gauss rules

    def __init__(self, model: Level, free: tuple[str, ...], averaged: bool, nodes: int = NODES) -> None:
        self.model, self.free, self.averaged, self._nodes = model, free, averaged, nodes
        self.flow = MeanFieldEquations(MeanField(model.population), free)
        self._trial = lru_cache(maxsize=16)(self._new_trial)

    def _new_trial(self, population: PopulationSpec, s: float) -> RateMapEvaluation:
        return RateMapEvaluation(
            population, s / (population.parameters["tau_s"] * population.parameters["s_jump"]), self._nodes
        )

    def trial(self, s: float, values: Sequence[float]) -> RateMapEvaluation:
        """The pass whose trial rate gives this s."""
        population = self.model.population_at(self.free, values)
        if not population.parameters["s_jump"]:
            raise Undefined("with s_jump = 0, s does not tell the rate")
        return self._trial(population, s)

    def at(self, u: Array) -> "NuMapLocal":
        return NuMapLocal(self, u)

    def guesses(self, values: Array) -> Sequence[Array]:
        trials = steady_trials(self.model.population_at(self.free, values), self._nodes)
        return [np.array([trial.s, trial.mean_w]) for trial in trials]

    def refinements(self, u: Array) -> list["NuMapEquations"]:
        return [NuMapEquations(self.model, self.free, self.averaged, 2 * self._nodes)]


def _residual(trial: RateMapEvaluation, w: float) -> Array:
    return np.array(
        [trial.population.parameters["s_jump"] * (trial.rate_out - trial.rate_in), trial.mean_w - w]
    )


class NuMapLocal(Local):
    """The ν-map at one point."""

    equations: NuMapEquations

    def __init__(self, equations: NuMapEquations, u: Array) -> None:
        self.equations, self.u = equations, u
        s, w, *values = u.tolist()
        trial = self._trial = equations.trial(s, values)
        p = trial.population.parameters

        def column(in_rate: float, in_B: float, in_I: float) -> list[float]:
            in_theta, in_top, in_w = trial.changes(in_rate, in_B, in_I)
            return [p["s_jump"] * (trial.rate_out * trial.log_slope(in_theta, in_top, in_B) - in_rate), in_w]

        columns: list[Sequence[float] | Array] = [column(1 / (p["tau_s"] * p["s_jump"]), p["g"], 0), [0, -1]]
        for index, name in enumerate(equations.flow.exact):
            if name:
                columns.append(column(0, s, 0) if name == "g" else column(0, 0, 1))
            else:
                columns.append(
                    parameter_slope(lambda at: _residual(equations.trial(s, at), w), values, index)
                )
        self.residual, self.jacobian = _residual(trial, w), np.array(columns).T

    @cached_property
    def _pointwise(self) -> MeanFieldLocal:
        return self.equations.flow.at(self.u)

    @cached_property
    def matrix(self) -> Array:
        """The stability matrix."""
        return averaged_matrix(self._trial) if self.equations.averaged else self._pointwise.matrix

    def characteristic(self, lam: complex) -> ComplexArray:
        return lam * np.eye(2, dtype=complex) - self.matrix

    def eigenvalues(self) -> ComplexArray:
        return sorted_eigenvalues(self.matrix)

    def characteristic_gradient(self, lam: complex, left: AnyArray, right: AnyArray) -> ComplexArray:
        if self.equations.averaged:
            return super().characteristic_gradient(lam, left, right)
        return self._pointwise.characteristic_gradient(lam, left, right)

    def observables(self) -> Mapping[str, float]:
        return {"rate": self._trial.rate_out}

    def profiles(self) -> Mapping[str, Profile]:
        return profiles(self._trial)

    def edge(self) -> str | None:
        trial = self._trial
        if not (margin := self.equations.flow.margin(trial.population.parameters["sigma"])):
            return None
        reach = max(margin, END_ZONE * abs(trial.spread.w_jump))
        if abs(trial.first_gap) < 10 * margin or abs(trial.spread.top) < reach:
            return MANIFOLD
        return None if self.equations.averaged else self._pointwise.edge()
