"""A circuit's steady states, its characteristic matrix and l1, for every level.

Δ(λ) has a row for each signal. With R(λ) the response of a population, and each delayed signal times
exp(−λd):

    shared variables:   λ δx − ∂f/∂(signals) δ(signals) = 0
    each population:    δ(ν, w) − R(λ) ∂(A, B, D)/∂(signals) δ(signals) = 0

A population with a spread is a weighted sum of parts, each of which balances its own w.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from bifkit._jit import outer
from bifkit.circuits.coupling import Evaluator, Wiring
from bifkit.circuits.scales import Scales
from bifkit.errors import ComputationError, InputError, Undefined
from bifkit.models.equations import Equations, Local, Mode, lyapunov_terms
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.neurons.steady_response import Method, Steady, balanced
from bifkit.numerics.arrays import AnyArray, Array, ComplexArray, Profile
from bifkit.numerics.dense import determinants
from bifkit.numerics.differences import central_slope
from bifkit.numerics.hyperdual import seeded
from bifkit.numerics.lazy import lazy
from bifkit.numerics.matrices import null_vectors
from bifkit.results.trace import ABOUT_ONE, PATTERNS

NODES = (9, 13, 19, 27, 39, 55, 79)  # the parts into which a spread may be divided
BEND = 1e-4  # relative, for differences of the Jacobian
DIFFERENCE = 1e-5  # relative; it balances the noise of a mesh against the bend of exp(−λ / ν)


@cache
def normal_nodes(count: int) -> tuple[tuple[float, ...], Array]:
    """The trapezoid rule for the standard normal law, which converges geometrically.

    At weak noise a rate is nearly kinked in the spread parameter. Even spacing suits that better than
    Gauss-Hermite's, whose nodes also run far into the tails, where a parameter may cease to be valid.
    """
    places = np.linspace(-1, 1, count) * min(5.5, 1.42 * math.sqrt(count - 1))
    weights = np.exp(-(places**2) / 2)
    return tuple(places.tolist()), weights / weights.sum()


def quadrature_doubt(values: AnyArray) -> float:
    """The relative error of the rule on every other node. That of the whole rule is about its square."""
    weights = normal_nodes(len(values))[1]
    even, odd = (weights[first::2] @ values[first::2] / weights[first::2].sum() for first in (0, 1))
    return float(np.abs(even - odd) / (2 * weights @ np.abs(values) + 1e-300))


@outer
def _start_matrices(matrices: ComplexArray, lams: ComplexArray, slopes: ComplexArray, size: int) -> None:
    """Δ but for the responses, with `size` shared variables. The slopes at one λ may serve for all."""
    for k in range(len(lams)):
        for i in range(matrices.shape[1]):
            for j in range(matrices.shape[2]):
                matrices[k, i, j] = -slopes[k % len(slopes), i, j] if i < size else 0.0
            matrices[k, i, i] += lams[k] if i < size else 1.0


@outer
def _subtract_response(
    matrices: ComplexArray, outputs: Array, gains: ComplexArray, slopes: ComplexArray, first: int
) -> None:
    """outputs · gains · (the slopes of one part's inputs, in three rows from `first` on), at each λ."""
    for k in range(len(matrices)):
        for i in range(len(outputs)):
            for output in range(2):
                for felt in range(3 if outputs[i, output] else 0):
                    gain = outputs[i, output] * gains[k, output, felt]
                    for j in range(matrices.shape[2]):
                        matrices[k, i, j] -= gain * slopes[k % len(slopes), first + felt, j]


class Part(NamedTuple):
    """The neurons of one population that lie at one place in its spread."""

    population: int
    place: float
    weight: float
    method: Method


class CircuitEquations(Equations):
    """The unknowns are the shared variables, each mean of w, and those rates that neurons feel directly."""

    accuracy = 1e-10  # the noise of a response
    exhaustive = True
    costly = True
    first_nodes = 19
    spread_tolerance = 1e-3  # in `quadrature_doubt`
    balances = False  # whether a population without a spread balances its own w too

    def __init__(self, wiring: Wiring, free: Sequence[str], method: Callable[[], Method]) -> None:
        coupling = self.coupling = wiring.coupling
        self.wiring, self.free, self.method = wiring, tuple(free), method
        self.given = self._given()
        self.names = tuple(coupling.signals[index] for index in self.given)
        self.following = [index for index in coupling.rates.tolist() if index not in self.given]
        self.columns = [coupling.inputs.index(name) for name in self.free]
        self.structural = [
            k for k, name in enumerate(free) if any(name in g.structural for g in coupling.groups)
        ]
        self.live = [coupling.live(group, self.free) for group in coupling.groups]
        self.template = wiring.point()
        self.watched = 0.0  # the frequency that has been of interest since the last `adapt`
        self.divide([self.first_nodes if group.spread else 1 for group in coupling.groups])

    def _given(self) -> list[int]:
        return self.coupling.state

    def divide(self, counts: Sequence[int]) -> None:
        """Divide each population into so many parts."""
        rules = [normal_nodes(count) for count in counts]
        self.counts, self.evaluator = (
            list(counts),
            Evaluator(self.coupling.program(tuple(r[0] for r in rules))),
        )
        self.parts = [
            Part(population, place, weight, self.method())
            for population, (places, weights) in enumerate(rules)
            for place, weight in zip(places, weights.tolist(), strict=True)
        ]
        self.ws = [0.0] * len(self.parts)  # the latest, from which each part's own w is sought
        self._last: CircuitLocal | None = None

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.wiring)

    @cached_property
    def sizes(self) -> Array:  # type: ignore[override]
        return 0.2 * self.scales.signals[self.given]

    @cached_property
    def floors(self) -> Array:
        """For each of u, the size below which its differences are not taken in proportion to it."""
        return np.append(self.sizes, [self.scales.parameter(name) for name in self.free])

    def neurons(self, values: Sequence[float]) -> list[Neuron]:
        """Of each part, at these values of the free parameters."""
        numbers = self.wiring.values
        if self.structural:
            numbers = {**numbers, **dict(zip(self.free, values, strict=True))}
        try:
            return [self.coupling.groups[part.population].neuron(numbers, part.place) for part in self.parts]
        except InputError as error:
            raise Undefined(str(error)) from None

    def at(self, u: Array) -> "CircuitLocal":
        if self._last is None or self._last.u.tolist() != u.tolist():
            self._last = self._local(np.array(u, dtype=float))
        return self._last

    def _local(self, u: Array) -> "CircuitLocal":
        return CircuitLocal(self, u)

    def driven(self, u: Array) -> tuple[Array, list[Inputs]]:
        """The tape's point, but for the rates that follow from it, and the inputs of each part."""
        point, size = self.template.copy(), len(self.given)
        point[self.given], point[self.columns] = u[:size], u[size:]
        values = self.evaluator.defined(self.wiring.held(point))[0][self.coupling.size :]
        delays = values[3 * len(self.parts) :]
        if len(delays) and not (delays.min() >= 0 and delays[self.coupling.felt_lags].all()):
            raise Undefined("a delay is not positive")
        return point, [Inputs(*row) for row in values[: 3 * len(self.parts)].reshape(-1, 3).tolist()]

    @abstractmethod
    def eigenvalues(self, local: "CircuitLocal") -> ComplexArray:
        """As `Local.eigenvalues`."""

    def watch(self, omega: float) -> None:
        self.watched = omega

    def adapt(self, u: Array) -> bool:
        watched, self.watched = self.watched, 0.0
        changed = self._adapt_parts(u, watched)
        while max(self.counts) > 1 and (counts := self._needed_nodes(self.at(u), watched)) != self.counts:
            self.divide(counts)
            changed = self._adapt_parts(u, watched) or True
        return changed

    def _adapt_parts(self, u: Array, watched: float) -> bool:
        """Choose each part's own resolution."""
        return False

    def _needed_nodes(self, local: "CircuitLocal", watched: float) -> list[int]:
        counts = list(self.counts)
        for population, count in enumerate(self.counts):
            own = [
                state
                for part, state in zip(self.parts, local.states, strict=True)
                if part.population == population
            ]
            rates = np.array([state.values[0] for state in own])
            mean = float(normal_nodes(count)[1] @ rates)
            if count == 1 or mean * self.scales.slowest < 1e-6:
                continue
            # Each part resonates at its own rate, and too few would ring as if the neurons were identical.
            lams = 1j * np.array([2 * math.pi * mean, watched] if watched else [2 * math.pi * mean])
            gains = np.array([state.response(lams)[0][:, 0, 0] for state in own]).T
            doubts = [quadrature_doubt(rates), *(quadrature_doubt(gain) / 30 for gain in gains)]
            if max(doubts) > self.spread_tolerance and count < NODES[-1]:
                counts[population] = NODES[NODES.index(count) + 1]
            elif max(doubts) > 30 * self.spread_tolerance:
                name = self.coupling.groups[population].name
                raise ComputationError(
                    f"{count} parts cannot resolve the spread of {name}, as the noise is so weak; use "
                    "the network"
                )
        return counts

    def with_methods(self, methods: Sequence[Method], counts: Sequence[int]) -> Self:
        """A copy with other methods for the present parts, and perhaps with more parts between them."""
        changed = copy.copy(self)
        changed.divide(counts)
        for index, part in enumerate(changed.parts):
            _, nearest = min(
                (abs(own.place - part.place), k)
                for k, own in enumerate(self.parts)
                if own.population == part.population
            )
            changed.parts[index], changed.ws[index] = part._replace(method=methods[nearest]), self.ws[nearest]
        return changed

    def refinements(self, u: Array) -> list[Self]:
        pairs = zip(self.parts, self.at(u).states, strict=True)
        finer = list(zip(*(part.method.refinements(state) for part, state in pairs), strict=True))
        if max(self.counts) > 1:  # the parts of a spread are too many to be solved for twice
            finer = finer[-1:] or [tuple(part.method for part in self.parts)]
        return [self.with_methods(methods, [2 * count - 1 for count in self.counts]) for methods in finer]


class CircuitLocal(Local):
    """A circuit at one point. With a `base`, it is a point very near that one, for differences."""

    equations: CircuitEquations

    def __init__(self, equations: CircuitEquations, u: Array, base: "CircuitLocal | None" = None) -> None:
        if not math.isfinite(sum(u.tolist())):
            raise Undefined("the state is not finite")
        self.equations, self.u, self._base, self.parts = equations, u, base, equations.parts
        self._evaluator = equations.evaluator
        self._set_up()

    def _set_up(self) -> None:
        equations = self.equations
        self.residual = self._balance[0][equations.given]
        if not self._base:
            self.jacobian = self._jacobian()

    @lazy
    def driven(self) -> tuple[Array, list[Inputs]]:
        return self.equations.driven(self.u)

    def _balances(self, part: Part) -> bool:
        equations = self.equations
        return equations.coupling.ws[part.population] >= 0 and (equations.balances or part.weight < 1)

    @lazy
    def states(self) -> list[Steady]:
        """Of each part."""
        equations, (point, inputs), found = self.equations, self.driven, []
        neurons = equations.neurons(self.u.tolist()[len(equations.given) :])
        for index, (part, neuron) in enumerate(zip(self.parts, neurons, strict=True)):
            at: Callable[[float], Steady]
            if self._base:
                at = partial(self._base.states[index].nearby, neuron, inputs[index])
            else:
                at = partial(part.method.steady, neuron, inputs[index], live=equations.live[part.population])
            if self._balances(part):
                found.append(balanced(at, self._base.states[index].w if self._base else equations.ws[index]))
                equations.ws[index] = found[-1].w
            else:
                found.append(
                    at(
                        point.item(equations.coupling.ws[part.population]) * neuron.w_unit
                        if neuron.adapts
                        else 0.0
                    )
                )
        return found

    @lazy
    def _balance(self) -> tuple[Array, Array, Array, Array]:
        """The residual of each signal's equation; and the tape's point, values and slopes."""
        equations, coupling, point = self.equations, self.equations.coupling, self.driven[0].copy()
        residual = np.zeros(len(coupling.signals))
        for part, state in zip(self.parts, self.states, strict=True):
            (rate, imbalance), w = state.values.tolist(), coupling.ws[part.population]
            if self._balances(part):  # with the last Newton step in its w
                step = -imbalance / state.slopes.item(1, 3)
                rate += step * state.slopes.item(0, 3)
                imbalance = (state.w + step) - point[w] * state.neuron.w_unit
            residual[coupling.rates[part.population]] += part.weight * rate
            if w >= 0:
                residual[w] += part.weight * imbalance / state.neuron.w_unit
        point[equations.following] = residual[equations.following]
        residual[coupling.rates] -= point[coupling.rates]
        values, slopes = self._evaluator.defined(equations.wiring.held(point))
        residual[: coupling.size] = values[: coupling.size]
        return residual, point, values, slopes

    def _jacobian(self) -> Array:
        equations, coupling, slopes = self.equations, self.equations.coupling, self._balance[3]
        count, size = len(coupling.signals), coupling.size
        slopes = np.hstack((equations.wiring.by_signal(slopes), slopes[:, equations.columns]))
        matrix = np.zeros((count, slopes.shape[1]))
        matrix[:size] = slopes[:size]
        for index, (part, state) in enumerate(zip(self.parts, self.states, strict=True)):
            own, unit = state.slopes[:, :3] @ slopes[size + 3 * index :][:3], state.neuron.w_unit
            w = coupling.ws[part.population]
            if self._balances(part):
                own[1] /= -state.slopes[1, 3]
                own[0] += state.slopes[0, 3] * own[1]
                own[1, w] -= unit
            elif w >= 0:
                own[:, w] += state.slopes[:, 3] * unit
            matrix[coupling.rates[part.population]] += part.weight * own[0]
            if w >= 0:
                matrix[w] += part.weight / unit * own[1]
        matrix[coupling.rates, coupling.rates] -= 1
        rows, kept = matrix[equations.given], [*equations.given, *range(count, slopes.shape[1])]
        jacobian: Array = rows[:, kept] + rows[:, equations.following] @ matrix[equations.following][:, kept]
        for index in equations.structural:
            jacobian[:, len(rows) + index] = self._slope(lambda near: near.residual, len(rows) + index)
        if not np.isfinite(jacobian).all():
            raise Undefined("a shared equation, a drift or a noise has no finite derivative here")
        return jacobian

    def _near(self, u: Array) -> "CircuitLocal":
        return type(self)(self.equations, u, self)

    def _slope(
        self, measure: Callable[["CircuitLocal"], AnyArray], index: int, central: bool = True
    ) -> AnyArray:
        """A derivative in one of u, by differences."""
        step = DIFFERENCE * max(abs(self.u.item(index)), self.equations.floors.item(index))
        way = np.arange(len(self.u)) == index
        return central_slope(
            lambda shift: measure(self._near(self.u + shift * way) if shift else self), step, central
        )

    def jacobian_gradient(self, left: Array, right: Array) -> Array:
        """Mixed derivatives commute, so one difference of the Jacobian along `right` gives them all."""
        equations, way = self.equations, np.append(right, np.zeros(len(self.u) - len(right)))
        step = BEND / abs(way / (abs(self.u) + equations.floors)).max()
        slope = central_slope(lambda shift: left @ equations._local(self.u + shift * way).jacobian, step)
        return np.asarray(slope, dtype=float)

    @property
    def delays(self) -> Array:
        values = self._balance[2]
        return values[len(values) - len(self.equations.coupling.lags) :]

    @lazy
    def tape_slopes(self) -> Array:
        """Of f and of each part's inputs, in the signals and then in the delayed signals."""
        coupling = self.equations.coupling
        return self._balance[3][: coupling.size + 3 * len(self.parts), : coupling.clock]

    def lagged(self, lams: ComplexArray) -> ComplexArray:
        """Those slopes for signals that vary as exp(λt), at each λ."""
        coupling, slopes = self.equations.coupling, self.tape_slopes
        if not coupling.lags:
            return self._undelayed
        count = len(coupling.signals)
        taps = np.zeros((len(lams), len(coupling.lags), count), dtype=complex)
        taps[:, range(len(coupling.lags)), coupling.sources] = np.exp(-lams[:, None] * self.delays)
        return np.asarray(slopes[:, :count] + slopes[:, count:] @ taps)

    @lazy
    def _undelayed(self) -> ComplexArray:
        return self.tape_slopes[None].astype(complex)

    @lazy
    def outputs(self) -> Array:
        """What the rate and the w of each part add to the signals."""
        coupling = self.equations.coupling
        outputs = np.zeros((len(self.parts), len(coupling.signals), 2))
        for own, part, state in zip(outputs, self.parts, self.states, strict=True):
            own[coupling.rates[part.population], 0] = part.weight
            if state.neuron.adapts:
                own[coupling.ws[part.population], 1] = part.weight / state.neuron.w_unit
        return outputs

    def matrices(self, lams: ComplexArray) -> tuple[ComplexArray, list[ComplexArray]]:
        """Δ at each λ, and the factors that cancel the poles of each part."""
        coupling, factors = self.equations.coupling, []
        size, slopes = coupling.size, self.lagged(lams)
        matrices = np.empty((len(lams), *2 * slopes.shape[2:]), dtype=complex)
        _start_matrices(matrices, lams, slopes, size)
        for index, state in enumerate(self.states):
            gains, factor = state.response(lams)
            _subtract_response(matrices, self.outputs[index], gains, slopes, size + 3 * index)
            factors.append(factor)
        return matrices, factors

    def matrix(self, lam: complex) -> ComplexArray:
        """Δ(λ)."""
        matrix: ComplexArray = self.matrices(np.array([lam], dtype=complex))[0][0]
        return matrix

    def characteristic(self, lam: complex) -> ComplexArray:
        """det Δ as a 1×1 matrix, without the poles of identical neurons, which may lie near its roots."""
        if self._at[0] != lam:
            self._at = lam, self.determinants(np.array([lam], dtype=complex))[None]
        return self._at[1]

    def determinants(self, lams: ComplexArray) -> ComplexArray:
        """The same at each λ."""
        matrices, factors = self.matrices(lams)
        whole = (factor for part, factor in zip(self.parts, factors, strict=True) if part.weight == 1)
        return np.asarray(math.prod(whole, start=determinants(matrices)))

    @property
    def _twin(self) -> "CircuitLocal":
        """For differences in λ."""
        return self

    _at: tuple[complex, ComplexArray] = (math.nan, np.empty(0, dtype=complex))

    def characteristic_gradient(self, lam: complex, left: AnyArray, right: AnyArray) -> ComplexArray:
        """The differences are central for a fast mode, whose frequency moves far more than its damping."""
        self.equations.watch(abs(lam.imag))
        central = self._is_fast(lam)
        slopes = [self._slope(lambda near: near.characteristic(lam), k, central) for k in range(len(self.u))]
        step = DIFFERENCE * max(abs(lam), 0.5 / self.equations.scales.slowest)
        # Near a Bogdanov-Takens point a Hopf curve needs this one to an order beyond ω², so it is central.
        above, below = self._twin.determinants(lam + np.array([1j * step, -1j * step]))
        slopes.append(np.array([[(above - below) / (2j * step)]]))
        return np.asarray(left @ np.array(slopes) @ right, dtype=complex)

    def _is_fast(self, lam: complex) -> bool:
        return bool(abs(lam) >= math.pi * self._balance[1][self.equations.coupling.rates].min())

    @lazy
    def _eigenvalues(self) -> ComplexArray:
        return self.equations.eigenvalues(self)

    def eigenvalues(self) -> ComplexArray:
        return self._eigenvalues

    def first_lyapunov(self, omega: float) -> float:
        """For a critical eigenvector whose part in the state has length 1."""
        for state in self.states:
            state.resolve(2.1 * omega)
        sizes, lam = self.equations.scales.signals, 1j * omega
        units = sizes * np.where(np.arange(len(sizes)) < self.equations.coupling.size, omega, 1.0)
        left, right = null_vectors(self.matrix(lam) * sizes / units[:, None])
        left, right = left / units, right * sizes
        right /= np.linalg.norm(right[self.equations.given]) or 1.0
        above, below = self._twin.matrices(lam + omega * np.array([1e-4, -1e-4]))[0]
        left /= left @ (above - below) @ right / (2e-4 * omega)
        try:
            return float(lyapunov_terms(omega, left, right, self.matrix, self._form).sum().real)
        except Undefined:
            return math.nan

    def _form(self, *modes: Mode) -> ComplexArray:
        """The mixed derivative of f and of the populations' outputs along these modes."""
        coupling, point = self.equations.coupling, self._balance[1]
        ways = np.zeros((len(modes), len(point)), dtype=complex)
        for way, (lam, vector) in zip(ways, modes, strict=True):
            way[: coupling.clock] = np.append(vector, vector[coupling.sources] * np.exp(-lam * self.delays))
        values = self._evaluator.expansion(seeded(point, list(ways)))
        lams = np.array(
            [
                sum(mode.lam for bit, mode in enumerate(modes) if subset >> bit & 1)
                for subset in range(len(values))
            ],
            dtype=complex,
        )
        found = np.zeros(len(coupling.signals), dtype=complex)
        found[: coupling.size] = values[-1, : coupling.size]
        for index, (part, state) in enumerate(zip(self.parts, self.states, strict=True)):
            rate, w = part.weight * state.expansion(lams, values[:, coupling.size + 3 * index :][:, :3])
            found[coupling.rates[part.population]] += rate
            if state.neuron.adapts:
                found[coupling.ws[part.population]] += w / state.neuron.w_unit
        return found

    def hopf_mode(self, omega: float) -> str:
        """That of the neurons that give the most spikes. A circuit's may also skip most cycles."""
        pairs = zip(self.parts, self.states, strict=True)
        part, state = max(pairs, key=lambda pair: pair[0].weight * pair[1].values[0])
        mode, group = state.hopf_mode(omega), self.equations.coupling.groups[part.population]
        if (
            mode
            and group.name
            and 2 * math.pi * self.observables()[group.column("rate")] < ABOUT_ONE[0] * omega
        ):
            return PATTERNS[0]
        return mode

    def observables(self) -> Mapping[str, float]:
        coupling, (residual, point, _, _) = self.equations.coupling, self._balance
        return {coupling.signals[index]: float(point[index] + residual[index]) for index in coupling.rates}

    def profiles(self) -> Mapping[str, Profile]:
        return combined_profiles(self.equations.wiring, self.parts, self.states)


def combined_profiles(wiring: Wiring, parts: Sequence[Part], states: Sequence[Steady]) -> dict[str, Profile]:
    """Each population's, under its own name. One with a spread has the density of v alone."""
    found: dict[str, Profile] = {}
    for population, group in enumerate(wiring.coupling.groups):
        own = [
            (part.weight, state.profiles())
            for part, state in zip(parts, states, strict=True)
            if part.population == population and part.weight > 1e-6
        ]
        if len(own) == 1:
            found |= {group.column(name): profile for name, profile in own[0][1].items()}
        elif all("density" in profiles for _, profiles in own):
            v = np.unique(np.concatenate([profiles["density"].axes["v"] for _, profiles in own]))
            values = [w * np.interp(v, p["density"].axes["v"], p["density"].values, 0, 0) for w, p in own]
            found[group.column("density")] = Profile(np.sum(values, axis=0), {"v": v})
    return found
