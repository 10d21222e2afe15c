"""The steady density at constant inputs, and how it answers small disturbances of them.

The generator L is linear in the inputs, so each order of the answer is one more solve. The rows are centred
on a given w, or on their anchor. The imbalance is the distance of the density's own mean from the given w.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bifkit.errors import Undefined
from bifkit.neurons.fokker_planck_1d.response import ClosureResponse
from bifkit.neurons.fokker_planck_2d.generator import Fields, Generator, Grid, Resolvent
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.neurons.steady_response import Live, Steady
from bifkit.numerics.arnoldi import DelayLine
from bifkit.numerics.arrays import AnyArray, Array, ComplexArray, Profile
from bifkit.numerics.hyperdual import parts

DRIVE_ALONE = (True, False, False)
HARMONICS = 2.5  # the rows resolve the modes up to this multiple of 2πν


class Answer(NamedTuple):
    """A batch of densities, with all that leaves each one at the peak, by row."""

    density: AnyArray
    outflow: AnyArray


class Solved(NamedTuple):
    """A factorisation, with the answer to a unit of each input that varies."""

    resolvent: Resolvent
    modes: Answer


class SteadyDensity(Steady):
    """On one grid. `pictures` gives its profiles, which need finer ones."""

    def __init__(
        self,
        grid: Grid,
        neuron: Neuron,
        inputs: Inputs,
        w: float,
        live: Live = DRIVE_ALONE,
        pictures: Callable[["SteadyDensity"], Mapping[str, Profile]] = lambda _: {},
    ) -> None:
        self.grid, self.neuron, self.inputs, self.w, self.live = grid, neuron, inputs, w, live
        self.centre = w if grid.anchor is None else grid.anchor
        self._pictures, self._solved = pictures, dict[complex, Solved]()
        self._take(self._solve())

    def _solve(self) -> Answer:
        self.generator = Generator(
            self.grid, self.grid.fields(self.neuron, self.inputs, self.centre), self.neuron
        )
        self.resolvent = Resolvent(self.generator, 0j)
        return Answer(*self.resolvent.unit_mass())

    def _take(self, steady: Answer) -> None:
        self.steady, self.density = steady, steady.density[0]
        self.values = self.outputs(0j, steady)[0].real
        self.rate, self.offset = self.values.tolist()
        self.values[1] += self.centre - self.w
        if not np.isfinite(self.rate + self.offset):
            raise Undefined("the density's equations have no finite solution")

    @cached_property
    def masses(self) -> Array:
        """On each row, with the refractory neurons on those that they left."""
        running = self.grid.mesh.weights.ravel() @ self.density.reshape(-1, self.density.shape[-1])
        return np.asarray(running + self.neuron.t_ref * self.steady.outflow[0], dtype=float)

    def moments(self, middle: Callable[[Array], Array] = np.zeros_like) -> tuple[float, float, float]:
        """The mean of w − centre − middle(z), and its second and third central moments."""
        grid, mesh = self.grid, self.grid.mesh
        masses = np.append(
            mesh.weights[:, :, None] * self.density, self.neuron.t_ref * self.steady.outflow[0]
        )
        running = grid.offsets - middle(mesh.nodes)[:, :, None]
        places = np.append(running, grid.rows.offsets + grid.peak_height - middle(np.ones(1)))
        mean = float(masses @ places)
        places -= mean
        squares = masses * places * places
        return mean, float(squares.sum()), float(squares @ places)

    @property
    def leaving(self) -> float:
        """The mean w of the neurons that cross the peak."""
        return (
            self.centre
            + self.grid.peak_height
            + float(self.steady.outflow[0] @ self.grid.rows.offsets / self.rate)
        )

    def outputs(self, lam: complex, answer: Answer) -> AnyArray:
        """The rate and the first moment about the centre, of a batch, with the refractory neurons."""
        neuron, moments = self.neuron, answer.density.reshape(len(answer.density), -1) @ self.grid.moments
        if neuron.t_ref:
            target, tau = neuron.at_reset()
            whole, fading = neuron.refractory_mass(np.array([lam, lam + 1 / tau], dtype=complex))
            moments = moments + answer.outflow @ ((target - self.centre) * whole + self.leads * fading)
        return np.array((answer.outflow.sum(axis=1), moments)).T

    @property
    def leads(self) -> Array:
        """How far the w of each row lies from W∞(v_reset) just after a spike."""
        middle = self.centre + self.grid.peak_height + self.neuron.w_jump
        return self.grid.rows.offsets + (middle - self.neuron.at_reset()[0])

    @cached_property
    def tau(self) -> float:  # type: ignore[override]
        if not self.neuron.adapts:
            return 1 / self.neuron.relaxation_rate(self.inputs)
        mass, times = self.grid.mesh.weights * self.density.sum(axis=2), self.grid.samples(self.neuron)[3]
        return float(np.clip(np.vdot(mass, times) / mass.sum(), times.min(), times.max()))

    @cached_property
    def _count(self) -> int:
        """Of the inputs, as far as the last that varies."""
        return 3 if self.live[2] else 2 if self.live[1] else 1

    def driven(self, density: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The change and the outflow that a unit of each input adds, acting on a density."""
        velocity, diffusion = self.grid.sensitivities(self.neuron)
        return self.grid.transport(velocity[: self._count], diffusion[: self._count], density)

    @cached_property
    def sources(self) -> tuple[AnyArray, AnyArray]:
        return self.driven(self.density)

    @cached_property
    def slopes(self) -> Array:  # type: ignore[override]
        neuron, grid = self.neuron, self.grid
        slopes, (change, outflow) = np.zeros((2, 4)), self.sources
        if grid.anchor is not None:
            slopes[:, :3], slopes[1, 3] = self.response(np.zeros(1, dtype=complex))[0][0].real, -1.0
            return slopes
        # Moving the rows is the opposite of a unit of A, and changes the drift in w too.
        moved = self.generator.moved(-1 / grid.samples(neuron)[3][:, :, None], self.density) - change[0]
        inflow = np.zeros((self._count + 1, outflow.shape[1]))
        if neuron.t_ref and neuron.adapts:
            step = 1e-4 * np.ptp(grid.rows.offsets)
            jump = (grid.reentry(neuron, self.w + step) - grid.reentry(neuron, self.w - step)) / (2 * step)
            inflow[-1] = jump @ self.steady.outflow[0]
        answer = self.resolvent.answer(
            np.concatenate((change, moved[None])), np.vstack((outflow, -outflow[0])), inflow
        )
        slopes[:, [*range(self._count), 3]] = self.outputs(0j, Answer(*answer)).real.T
        if neuron.t_ref:
            fading = neuron.refractory_mass(np.array([1 / neuron.at_reset()[1]], dtype=complex))
            slopes[1, 3] += self.rate * (fading.item().real - neuron.t_ref)
        return slopes

    def solved(self, lam: complex) -> Solved:
        """At λ. The last few are kept, since each costs a factorisation."""
        if lam not in self._solved:
            if len(self._solved) > 3:
                del self._solved[next(iter(self._solved))]
            resolvent = Resolvent(self.generator, lam) if lam else self.resolvent
            self._solved[lam] = Solved(resolvent, Answer(*resolvent.answer(*self.sources)))
        return self._solved[lam]

    def _modes(self, lam: complex) -> Answer:
        return self.solved(lam).modes

    def response(self, lams: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        gains = np.zeros((len(lams), 2, 3), dtype=complex)
        for gain, lam in zip(gains, lams.tolist(), strict=True):
            gain[:, : self._count] = self.outputs(lam, self._modes(lam)).T
        return gains, np.ones_like(lams)

    def gain(self, lam: complex) -> complex:
        """The response of the rate to the drive."""
        return complex(self._modes(lam).outflow[0].sum() if lam else self.slopes[0, 0])

    def cubic_gain(self, omega: float) -> complex:
        """The rate's part at this frequency that is cubic in a drive of it. l1 is made of such terms."""
        drives = np.zeros((8, 3), dtype=complex)
        drives[[1, 2, 4], 0] = 1.0
        return complex(self.expansion(1j * omega * np.array([0, 1, 1, 2, -1, 0, 0, 1]), drives)[0])

    def nearby(self, neuron: Neuron, inputs: Inputs, w: float) -> Steady:
        return NearbyDensity(self, neuron, inputs, w)

    def profiles(self) -> Mapping[str, Profile]:
        return self._pictures(self)

    def hopf_mode(self, omega: float) -> str:
        return ClosureResponse(self.neuron, self.inputs, self.w, DRIVE_ALONE).hopf_mode(omega)

    def _steady_term(self) -> ComplexArray:
        return np.concatenate((self.values, *(part.ravel() for part in self.sources)), dtype=complex)

    def _term(
        self, subset: int, lam: complex, inputs: ComplexArray, terms: Sequence[ComplexArray]
    ) -> ComplexArray:
        """It holds the outputs, and then what `driven` makes of its density."""
        shapes, cut = (self.sources[0].shape, self.sources[1].shape), 2 + self.sources[0].size
        change = outflow = np.zeros((), dtype=complex)
        for part in parts(subset):
            amounts, term = inputs[part, : self._count], terms[subset ^ part]
            change = change + amounts @ term[2:cut].reshape(self._count, -1)
            outflow = outflow + amounts @ term[cut:].reshape(shapes[1])
        # One factorisation serves λ and its conjugate, and a real one takes the two parts apart.
        turn = np.conj if lam.imag < 0 else np.asarray
        resolvent = self.solved(complex(turn(lam))).resolvent
        change, outflow = turn(change).reshape(shapes[0][1:]), turn(outflow)
        if lam.imag:
            found = [turn(part) for part in resolvent.answer(change[None], outflow[None])]
        else:
            both = resolvent.answer(
                np.array((change.real, change.imag)), np.array((outflow.real, outflow.imag))
            )
            found = [part[:1] + 1j * part[1:] for part in both]
        driven = self.driven(found[0][0])
        return np.concatenate((self.outputs(lam, Answer(*found))[0], *(part.ravel() for part in driven)))


class NearbyDensity(SteadyDensity):
    """To first order about another, whose factorisations it uses."""

    def __init__(self, base: SteadyDensity, neuron: Neuron, inputs: Inputs, w: float) -> None:
        self._base, self._same = base, neuron is base.neuron and (inputs, w) == (base.inputs, base.w)
        super().__init__(base.grid, neuron, inputs, w, base.live)
        self.slopes, self.tau = base.slopes, base.tau

    def _solve(self) -> Answer:
        base = self._base
        self._fields = (
            base.generator.fields if self._same else self.grid.fields(self.neuron, self.inputs, self.centre)
        )
        self._change = Fields(
            *(new - old for new, old in zip(self._fields, base.generator.fields, strict=True))
        )
        return base.steady if self._same else self._corrected(base.resolvent, 0j, base.steady)

    def _corrected(
        self,
        resolvent: Resolvent,
        lam: complex,
        old: Answer,
        change: AnyArray | float = 0.0,
        outflow: AnyArray | float = 0.0,
    ) -> Answer:
        generator = self._base.generator
        decay, held = resolvent.refractory(self.neuron, lam)
        varied, lost = (
            (0 * part for part in old) if self._same else generator.varied(self._change, old.density)
        )
        if lam != resolvent.lam:
            change = change - (lam - resolvent.lam) * self.grid.mesh.weights[:, :, None] * old.density
        inflow = old.outflow @ (decay * self._fields.jump[0] - resolvent.decay * generator.jump).T
        mass = (resolvent.held - held) * old.outflow.sum(axis=1)
        density, outflow = resolvent.answer(varied + change, lost + outflow, inflow, mass)
        return Answer(old.density + density, old.outflow + outflow)

    def _modes(self, lam: complex) -> Answer:
        base = self._base
        near = [known for known in base._solved if abs(known - lam) < 1e-3 * abs(lam) and known.imag]
        resolvent, modes = base.solved(min(near, key=lambda known: abs(known - lam), default=lam))
        if self._same:
            return self._corrected(resolvent, lam, modes)
        return self._corrected(
            resolvent, lam, modes, *(new - old for new, old in zip(self.sources, base.sources, strict=True))
        )


class ShiftedInverse:
    """(p − L)⁻¹ for a real p, on vectors whose dot product is the integral. Refractory neurons come last."""

    def __init__(self, steady: SteadyDensity, shift: float, reach: float) -> None:
        self._steady, (self._resolvent, modes) = steady, steady.solved(complex(shift))
        self._root = np.sqrt(np.repeat(steady.grid.mesh.weights, steady.density.shape[2]))
        self._moment = self._root * steady.grid.offsets.ravel()
        self._line = DelayLine(steady.neuron.t_ref, shift, reach) if steady.neuron.t_ref else None
        self._substitute = self._resolvent.substitution()
        self.modes = np.array(
            [self._packed(*mode)[0] for mode in zip(*modes, strict=True)]
        )  # one for each input
        # A step of the current reaches every mode that an input can; a push along w adds those of a silent
        # population.
        self.start = self.modes[0] / np.linalg.norm(self.modes[0])
        if steady.neuron.adapts:
            push = steady.generator.moved(np.ones(steady.density.shape), steady.density)
            pushed = self._packed(*(part[0] for part in self._resolvent.answer(push[None])))[0]
            self.start += pushed / np.linalg.norm(pushed)

    def _packed(
        self, density: AnyArray, outflow: AnyArray, free: Array | float = 0.0
    ) -> tuple[Array, tuple[float, float]]:
        steady, line = self._steady, self._line
        vector = density.real.ravel() * self._root
        moment = self._moment.dot(vector)
        if line:
            past, (target, tau) = np.outer(line.passed, outflow) + free, steady.neuron.at_reset()
            offsets = target - steady.centre + np.outer(np.exp(-line.ages / tau), steady.leads)
            moment += line.weights @ (past * offsets).sum(axis=1)
            vector = np.append(vector, steady.neuron.t_ref * past)
        return vector, (float(sum(outflow.tolist())), float(moment))

    def __call__(self, vector: Array) -> tuple[Array, tuple[float, float]]:
        """The answer with the inputs held, and its rate and mean of w."""
        steady, line, size = self._steady, self._line, len(self._root)
        source = (vector[:size] * self._root).reshape(1, *steady.density.shape)
        excess = np.zeros((1, source.shape[-1] + 1))
        free: Array | float = 0.0
        if line:
            free = line.free @ vector[size:].reshape(len(line.ages), -1) / steady.neuron.t_ref
            excess[0, :-1], excess[0, -1] = steady.generator.jump @ free[-1], line.weights @ free.sum(axis=1)
        self._substitute(source, excess)
        return self._packed(source, excess[0, :-1], free)
