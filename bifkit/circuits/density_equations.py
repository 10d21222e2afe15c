"""A circuit's equations at the level of the full density, with eigenvalues by Arnoldi's method.

The linear system holds the shared variables, the past of each delayed signal, and each part's density. Under
(p − A)⁻¹ all but the signals can be eliminated, which leaves Δ(p).
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import cast

import numpy as np

from bifkit.circuits.coupling import Wiring
from bifkit.circuits.equations import CircuitLocal
from bifkit.circuits.scales import least_step
from bifkit.circuits.stability import CountedEquations, Guesses, SteadyEquations
from bifkit.errors import ComputationError, Undefined
from bifkit.neurons.fokker_planck_1d.response import ClosureResponse, Collocation
from bifkit.neurons.fokker_planck_2d.grid_builder import SILENT
from bifkit.neurons.fokker_planck_2d.method import Galerkin
from bifkit.neurons.fokker_planck_2d.resolution import frequencies
from bifkit.neurons.fokker_planck_2d.response import DRIVE_ALONE, ShiftedInverse, SteadyDensity
from bifkit.numerics.arnoldi import DelayLine, leading_eigenvalues
from bifkit.numerics.arrays import Array, ComplexArray
from bifkit.numerics.eigenvalues import sorted_eigenvalues

CLOCKLIKE = 0.85  # |P̂| of the intervals between spikes, below which a harmonic is too damped to grow
UNSEEN = (
    "the firing is so regular that fast synchrony may grow at a harmonic above the second, where the full "
    "density judges no stability; check a stable state with simulate, or with the closure"
)


class DensityEquations(SteadyEquations):
    """They hold one grid for each part, which only `adapt` changes."""

    scouting_accuracy = 1e-7  # a start moves further than that with each new grid
    first_nodes = 9
    spread_tolerance = 2e-2

    def __init__(self, wiring: Wiring, free: Sequence[str], known: Guesses | None = None) -> None:
        super().__init__(wiring, free, Galerkin, known)

    @property
    def methods(self) -> list[Galerkin]:
        return [cast(Galerkin, part.method) for part in self.parts]

    def at(self, u: Array) -> CircuitLocal:
        if not self.methods[-1].resolution:
            self._adapt_parts(u, 0.0)
        return super().at(u)

    def _local(self, u: Array) -> CircuitLocal:
        return DensityLocal(self, u)

    def guesses(self, values: Array) -> Sequence[Array]:
        return [self._approached(np.concatenate((guess, values))) for guess in super().guesses(values)]

    @np.errstate(all="ignore")
    def _approached(self, u: Array) -> Array:
        """The mean field's state, brought so near that one grid serves the rest of Newton's method.

        Neurons that burst by themselves may have their w many deviations from there, where no rows would lie.
        """
        size, start, u = len(self.given), u, u.copy()
        if max(self.counts) > 1:  # each part finds its own w
            return u[:size]
        adapting = [index for index, w in enumerate(self.coupling.ws) if w >= 0]
        ws = [self.given.index(self.coupling.ws[index]) for index in adapting]
        try:
            for _ in range(12):
                changed = self._adapt_parts(u, 0.0)
                laid = [self.methods[index].setting for index in adapting]
                means = [each.w / each.neuron.w_unit for each in laid]
                spreads = np.abs([each.shape.deviation / each.neuron.w_unit for each in laid])
                u[ws] = means if changed else u[ws]
                local = self.at(u)
                step = -least_step(local.jacobian[:, :size], local.residual)
                if (abs(step[ws]) < spreads / 2).all():
                    return np.asarray(u[:size] + step)
                u[:size] += step / max(1.0, 2 * (abs(step) / (abs(u[:size]) + self.sizes)).max())
        except ComputationError:
            pass  # the search meets it again, and reports it
        return start[:size]

    @np.errstate(all="ignore")
    def _adapt_parts(self, u: Array, watched: float) -> bool:
        (point, inputs), neurons = self.driven(u), self.neurons(u.tolist()[len(self.given) :])
        ws = [
            point.item(self.coupling.ws[part.population]) * neuron.w_unit if neuron.adapts else 0.0
            for part, neuron in zip(self.parts, neurons, strict=True)
        ]
        if changed := any(list(map(Galerkin.recall, self.methods, neurons, inputs, ws))):
            self._last = None
        states: Sequence[SteadyDensity | None] = [None] * len(self.parts)
        with suppress(Undefined):  # the grids were chosen for somewhere else
            if self.methods[-1].resolution:
                states = cast("list[SteadyDensity]", self.at(u).states)
        for index, (method, state) in enumerate(zip(self.methods, states, strict=True)):
            if state is None:
                method.resolve(neurons[index], inputs[index], ws[index], self.scales.fastest_rate, watched)
                self.ws[index] = method.setting.w
            if state is None or method.follow(state, watched):
                self._last, changed = None, True
        return changed

    def eigenvalues(self, local: CircuitLocal) -> ComplexArray:
        """A high harmonic may grow by aliasing, so it counts only if it does on finer rows too."""
        states, fast = cast("list[SteadyDensity]", local.states), self.scales.fastest_rate
        tau = max(state.tau for state in states)
        rate = max(state.rate for part, state in zip(local.parts, states, strict=True) if part.weight > 1e-2)
        shift, resolved, harmonic = frequencies(rate, float(np.sqrt(fast / tau)))
        loop = _loop_frequency(local, shift)
        reach = max(resolved, (4 if self.coupling.felt_lags else 2) * fast, 1.5 * loop)
        shift = max(shift, loop / 2)

        @cache
        def finer() -> CircuitLocal:
            return self.with_methods([method.with_finer_rows() for method in self.methods], self.counts).at(
                local.u
            )

        verdicts: dict[complex, bool] = {}

        def spurious(value: complex) -> bool:
            if value.imag <= harmonic:
                return False
            known = next((each for each in verdicts if abs(each - value) < 0.2 * value.real), value)
            if known not in verdicts:
                verdicts[known] = not persists(value, finer(), tau)
            return verdicts[known]

        inverse = CoupledInverse(local, shift, reach)
        accuracy = 3e-2 if self.free else 1e-3  # a curve needs their signs and zeros, and reports none
        values = leading_eigenvalues(inverse, inverse.start, shift, reach, spurious, len(states), accuracy)
        if values[0].real < 0 and UNSEEN not in self.notes and self._may_ring_beyond(local, resolved):
            self.notes = (*self.notes, UNSEEN)
        return values

    @cached_property
    def _closure(self) -> CountedEquations:
        return CountedEquations(self.wiring, self.free, Collocation)

    def _may_ring_beyond(self, local: CircuitLocal, reach: float) -> bool:
        """Whether a harmonic that the rows do not resolve grows in the closure, which counts them all."""
        try:
            frozen = (
                ClosureResponse(state.neuron, state.inputs, state.w, DRIVE_ALONE) for state in local.states
            )
            if all(abs(each.interval_transform(np.array([reach])).item()) < CLOCKLIKE for each in frozen):
                return False
            roots = self._closure.at(local.u).eigenvalues()
        except ComputationError:  # there are too many to count
            return True
        return bool(((roots.real > 0) & (roots.imag > reach)).any())


class DensityLocal(CircuitLocal):
    @property
    def _twin(self) -> CircuitLocal:
        return self._near(self.u)  # which corrects a known answer, where this one would factor anew

    def _is_fast(self, lam: complex) -> bool:
        return False  # a neighbour is linear in its distance, so central differences would gain nothing

    def is_outdated(self) -> bool:
        states, methods = (
            cast("list[SteadyDensity]", self.states),
            cast(DensityEquations, self.equations).methods,
        )
        return any(state.grid is not method.grid for state, method in zip(states, methods, strict=False))

    def state_jacobian(self) -> Array:
        """From Δ(0), so that a fold has a zero eigenvalue.

        The rows move with w, and the slope of their error would shift the folds, and make false cusps.
        """
        given, following, matrix = self.equations.given, self.equations.following, -self.matrix(0j).real
        return np.asarray(matrix[given][:, given] + matrix[given][:, following] @ matrix[following][:, given])

    def jacobian_gradient(self, left: Array, right: Array) -> Array:
        def measure(near: CircuitLocal) -> Array:
            return np.asarray(left @ near.state_jacobian() @ right)

        return np.array([self._slope(measure, index, central=False) for index in range(len(self.u))])

    def observables(self) -> Mapping[str, float]:
        return {name: rate * (abs(rate) >= SILENT) + 0.0 for name, rate in super().observables().items()}


def _loop_frequency(local: CircuitLocal, shift: float) -> float:
    """How fast the feedback may make the shared variables swing, however slowly the neurons fire.

    It is that of a rate model with the neurons' gains at `shift`. A delay can turn any mode into a swing.
    """
    coupling, size = local.equations.coupling, local.equations.coupling.size
    if size + len(coupling.lags) < 2 or not size:
        return 0.0
    slopes = local.equations.wiring.by_signal(local.tape_slopes)
    gains = np.array([state.response(np.array([complex(shift)]))[0][0].real for state in local.states])
    answers = (local.outputs @ gains @ slopes[size:].reshape(len(gains), 3, -1)).sum(axis=0)[size:]
    followed = np.linalg.lstsq(np.eye(len(answers)) - answers[:, size:], answers[:, :size])[0]
    rates = sorted_eigenvalues(slopes[:size, :size] + slopes[:size, size:] @ followed)
    return float(abs(rates if coupling.lags else rates.imag).max())


def persists(value: complex, finer: CircuitLocal, tau: float) -> bool:
    """Whether a growing eigenvalue has its like on other rows: within a Newton step, or as a double root."""
    size, step = finer.equations.coupling.size, 1e-5 * abs(value)
    here = finer.characteristic(value).item()
    slope = (finer._near(finer.u).characteristic(value + step).item() - here) / step
    uncoupled = np.linalg.det(value * np.eye(size) - finer.tape_slopes[:size, :size])
    return bool(abs(here) < max((value.real + 0.1 / tau) * abs(slope), 0.02 * abs(uncoupled)))


class CoupledInverse:
    """(p − A)⁻¹ of the whole circuit, for a real p.

    Each density and each past is first solved for alone. What they do to one another is of low rank: a few
    numbers leave them, which are the shared variables, the end of each past, and each part's rate and w.
    """

    def __init__(self, local: CircuitLocal, shift: float, reach: float) -> None:
        self._size, states = local.equations.coupling.size, cast("list[SteadyDensity]", local.states)
        self._inverses = [ShiftedInverse(state, shift, reach) for state in states]
        self._lines = [DelayLine(delay, shift, reach) for delay in local.delays.tolist()]
        starts = [np.ones(self._size), *(np.zeros(len(line.ages)) for line in self._lines)]
        # Unequal, so that the modes in which identical populations differ are reached too.
        starts += [inverse.start / (1 + index / 7) for index, inverse in enumerate(self._inverses)]
        ends = np.cumsum([len(start) for start in starts]).tolist()
        self.start, self._places = np.concatenate(starts), list(map(slice, ends, ends[1:]))
        self._gather, self._spread = self._coupled(local, complex(shift))

    def _coupled(self, local: CircuitLocal, shift: complex) -> tuple[Array, Array]:
        """From those numbers to the signals and the parts' inputs, and from these to the whole vector."""
        coupling, size, lags = local.equations.coupling, self._size, len(self._lines)
        count, units, lams = len(coupling.signals), 10 * local.equations.scales.signals, np.array([shift])
        leaving = np.eye(size + lags + 2 * len(self._inverses))
        pushed = local.tape_slopes[:, count:] * units[coupling.sources] @ leaving[size : size + lags]
        gains = np.array([state.response(lams)[0][0].real for state in local.states])
        inputs = pushed[size:].reshape(len(gains), 3, -1)
        outputs = leaving[size + lags :].reshape(len(gains), 2, -1) + gains @ inputs
        right = (local.outputs.real @ outputs).sum(axis=0)
        right[:size] += units[:size, None] * leaving[:size] + pushed[:size]
        signals = np.linalg.solve(local.matrix(shift).real, right)
        drives = pushed[size:] + local.lagged(lams)[0, size:].real @ signals
        signals /= units[:, None]
        gather = [signals[:size], signals[coupling.sources]]
        gather += [drives[3 * k :][: len(inverse.modes)] for k, inverse in enumerate(self._inverses)]
        blocks = [*(line.passed[None] for line in self._lines), *(each.modes for each in self._inverses)]
        spread, row = np.zeros((sum(map(len, gather)), len(self.start))), size
        spread[:size, :size] = np.eye(size)
        for block, place in zip(blocks, self._places, strict=True):
            spread[row : (row := row + len(block)), place] = block
        return np.concatenate(gather), spread

    def __call__(self, vector: Array) -> Array:
        alone, leaving = np.zeros(len(vector)), vector[: self._size].tolist()
        for line, place in zip(self._lines, self._places, strict=False):
            alone[place] = line.free @ vector[place]
            leaving.append(alone[place][-1])
        for inverse, place in zip(self._inverses, self._places[len(self._lines) :], strict=True):
            alone[place], outputs = inverse(vector[place])
            leaving += outputs
        alone += self._gather.dot(leaving).dot(self._spread)
        return alone
