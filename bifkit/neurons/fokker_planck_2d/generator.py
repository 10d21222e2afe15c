"""The density's generator L at constant inputs, reinjection included, and its resolvent.

A density is an array [cell, node, row]: at each node in v, masses on the rows, which are nodes in w.
"""

import cmath
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from threading import Lock
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import expm

from bifkit.errors import Undefined
from bifkit.neurons.fokker_planck_2d.adaptation_grid import AdaptationGrid
from bifkit.neurons.fokker_planck_2d.blocks import Cells, Factors, blank, eliminate, substitute
from bifkit.neurons.fokker_planck_2d.elements import Mesh
from bifkit.neurons.fokker_planck_2d.shear import NO_SHEAR, Shear, jump_across
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.numerics.arrays import AnyArray, Array


class Fields(NamedTuple):
    """The coefficients of L, each with a leading axis for a batch. L is linear in all but the jump."""

    velocity: Array  # G, as [batch, cell, node, row]
    speed: Array  # (W∞ − w) / τ_W
    diffusion: Array
    jump: Array  # from the rows at the peak to those on which neurons leave the reset


@dataclass(frozen=True, eq=False)
class Grid:
    """A resolution. It is held while the state and the parameters vary, so that L is smooth in them."""

    mesh: Mesh
    rows: AdaptationGrid
    penalty: Array  # at the top of each cell
    anchor: float | None = None  # the centre of rows that do not follow the mean of w
    shear: Shear | None = None

    @cached_property
    def offsets(self) -> Array:
        """The w of each unknown, from the centre."""
        level = np.zeros_like(self.mesh.nodes)
        return (self.shear.heights if self.shear else level)[:, :, None] + self.rows.offsets

    @cached_property
    def moments(self) -> Array:
        """What each unknown adds to the first moment of w about the centre."""
        return (self.mesh.weights[:, :, None] * self.offsets).ravel()

    @property
    def peak_height(self) -> float:
        """How far a shear has raised the rows at the peak."""
        return self.shear.high if self.shear else 0.0

    def samples(self, neuron: Neuron) -> tuple[Array, ...]:
        """v, F, W∞ and τ_W at the nodes."""
        return _samples(self.mesh, neuron)

    def sensitivities(self, neuron: Neuron) -> tuple[Array, Array]:
        """The derivatives of the velocity and of the diffusion in A, B and D."""
        return _sensitivities(self.mesh, neuron)

    def transport(self, velocity: Array, diffusion: Array, density: AnyArray) -> tuple[AnyArray, AnyArray]:
        """What a batch of changes of G and of D adds to L ρ, without the reinjection, and to the outflow."""
        change, outflow = self.mesh.transport(velocity, diffusion, density)
        if shear := self.shear:
            change = change - shear.drifted(
                (self.mesh.weights * shear.slopes)[:, :, None] * velocity * density
            )
            if diffusion.any():
                change = change + diffusion[:, None, None, None] * shear.diffused(density)
        return change, outflow

    def reentry(self, neuron: Neuron, w: float) -> Array:
        """The jump of w at a spike, and its relaxation in the refractory period."""
        (target, tau), distance = neuron.at_reset(), neuron.w_jump
        if shear := self.shear:
            target, distance = shear.w, jump_across(neuron, shear.w + shear.low, shear.w + shear.high)
        jump = self.rows.jump(distance)
        if neuron.t_ref and neuron.adapts:
            speed = (target - w - self.rows.offsets) / tau
            jump = expm(neuron.t_ref * self.rows.drifted(np.diag(speed), speed).T) @ jump
        return jump

    def fields(self, neuron: Neuron, inputs: Inputs, w: float) -> Fields:
        """A batch of one, with the rows centred on `w`."""
        (v, F, target, tau), rows = self.samples(neuron), w + self.offsets
        return Fields(
            ((F + inputs.A - inputs.B * v)[None, :, :, None] - rows) / neuron.span,
            (target[None, :, :, None] - rows) / tau[:, :, None],
            np.array([inputs.D / neuron.span**2]),
            self.reentry(neuron, w)[None],
        )


@lru_cache(maxsize=32)
def _samples(mesh: Mesh, neuron: Neuron) -> tuple[Array, ...]:
    v = neuron.v_reset + neuron.span * mesh.nodes
    return v, neuron.F(v), neuron.W_inf(v), neuron.tau_W(v)


@lru_cache(maxsize=32)
def _sensitivities(mesh: Mesh, neuron: Neuron) -> tuple[Array, Array]:
    v = _samples(mesh, neuron)[0][:, :, None]
    return np.array((1 + 0 * v, -v, 0 * v)) / neuron.span, np.array((0, 0, neuron.span**-2))


class Generator:
    """L at one state and one set of parameters."""

    def __init__(self, grid: Grid, fields: Fields, neuron: Neuron) -> None:
        self.grid, self.mesh, self.fields, self.neuron = grid, grid.mesh, fields, neuron
        self.jump = fields.jump[0]
        (velocity,), (speed,), (diffusion,), shear = *fields[:3], grid.shear
        self._rows = shear or grid.rows
        self.cells = Cells(
            *self.mesh.blocks(velocity, diffusion, grid.penalty),
            self.mesh.element.bottom,
            self.mesh.weights,
            speed - shear.slopes[:, :, None] * velocity if shear else speed,
            self._rows.stencils,
        )
        self.across = shear.across(diffusion) if shear else NO_SHEAR

    def varied(self, slopes: Fields, density: AnyArray) -> tuple[AnyArray, AnyArray]:
        """What a change of the fields adds to L ρ, without the reinjection, and to the outflow."""
        change, outflow = self.grid.transport(slopes.velocity, slopes.diffusion, density)
        return change + self.moved(slopes.speed, density), outflow

    def moved(self, speed: Array, density: AnyArray) -> AnyArray:
        """The weak form of −∂(speed ρ)/∂w."""
        flux = speed * (self.mesh.weights[:, :, None] * density)
        return self._rows.drifted(flux, self.cells.speed)

    @cached_property
    def well(self) -> int:
        """The cell that faces the highest barrier on its way to the peak."""
        mean = self.fields.velocity[0] @ self.grid.rows.weights
        potential = np.cumsum(mean * self.mesh.weights)
        barrier = potential - np.minimum.accumulate(potential[::-1])[::-1]
        return int(barrier.argmax()) // self.mesh.order if barrier.any() else self.mesh.reset


# Every curve of a diagram keeps its last points, and with many rows each of them holds tens of megabytes.
MOST_BYTES = 2e8
_BYTES: "WeakKeyDictionary[Resolvent, int]" = (
    WeakKeyDictionary()
)  # of the factors that are kept, oldest first
_LOCK = Lock()


class Resolvent:
    """Solves (λ − L) ρ = source for a density of given mass, which is regular at λ = 0 too.

    The block solver sees L without the reinjection, and with a sink in the deepest well, without which it
    would be singular to rounding when firing is rare. A border of one column for each row, and one for the
    sink, puts both right.
    """

    def __init__(self, generator: Generator, lam: complex) -> None:
        self.generator, self.lam = generator, lam
        self.decay, self.held = self.refractory(generator.neuron, lam)
        self._type = complex if lam.imag else float
        self._kept: Factors | None = None
        self._factors()

    def _typed(self, number: complex) -> complex:
        """The kernels are compiled for real and for complex numbers, and not for mixtures."""
        return complex(number) if self.lam.imag else float(number.real)

    def _factors(self) -> Factors:
        """They are made again if they had to make room for newer ones."""
        if factors := self._kept:
            return factors
        factors = self._kept = self._factored()
        with _LOCK:
            excess = sum(_BYTES.values()) - MOST_BYTES
            for oldest in list(_BYTES) if excess > 0 else ():
                if excess > 0:
                    oldest._kept, excess = None, excess - _BYTES.pop(oldest)
            _BYTES[self] = sum(part.nbytes for part in factors)
        return factors

    def _factored(self) -> Factors:
        generator, kind = self.generator, self._type
        cells, reset, well = generator.cells, generator.mesh.reset, generator.well
        (_, nodes, rows), weights = cells.out.shape, generator.grid.rows.weights
        factors, room = blank(cells, generator.grid.rows.group, kind)
        border = factors.border.reshape(-1, rows, rows + 1)
        fluxes = border[1::2]  # into each cell, and through the peak
        fluxes[reset, :, :rows], fluxes[well, :, rows] = self.decay * generator.jump, weights
        sink = np.abs(cells.own[well]).max() / nodes**2 * weights  # at the pace of transport in that cell
        eliminate(cells, generator.across, self._typed(self.lam), factors, reset, well, sink, room)

        system = np.diag(np.arange(rows + 1) < rows).astype(kind)
        system[:rows] -= fluxes[-1]
        system[rows] -= factors.masses.ravel() @ border.reshape(-1, rows + 1) + self.held * fluxes[-1].sum(
            axis=0
        )
        try:
            factors.remedies[:] = np.linalg.inv(system)
        except np.linalg.LinAlgError:
            raise Undefined("the density's equations are singular") from None
        return factors

    @staticmethod
    def refractory(neuron: Neuron, lam: complex) -> tuple[complex, complex]:
        """For a unit of outflow that varies as exp(λt): the inflow, and the refractory mass."""
        if not neuron.t_ref:
            return 1.0, 0.0
        decay, held = cmath.exp(-lam * neuron.t_ref), neuron.refractory_mass(np.array([lam], complex)).item()
        return (decay, held) if lam.imag else (decay.real, held.real)

    def substitution(self) -> Callable[[AnyArray, AnyArray], None]:
        """`blocks.substitute`, for the densities and the excesses alone. It holds on to the factors."""
        cells, kind = self.generator.cells, self._type
        count, nodes, rows = cells.out.shape
        room = np.empty((2 * count + 3, rows), kind), np.empty((3, nodes * rows), kind)
        return partial(
            substitute, cells, self._factors(), self.generator.mesh.reset, self._typed(self.held), *room
        )

    def unit_mass(self) -> tuple[AnyArray, AnyArray]:
        """The solution of unit mass without a source, and its outflow: at λ = 0, the steady density."""
        return self.answer(np.zeros((1, *self.generator.cells.out.shape)), mass=np.ones(1))

    def answer(
        self,
        sources: AnyArray,
        outflow: AnyArray | None = None,
        inflow: AnyArray | None = None,
        mass: AnyArray | None = None,
    ) -> tuple[AnyArray, AnyArray]:
        """The densities and their whole outflows, for a batch of sources in weak form.

        `outflow` is what the sources themselves send through the peak, and `inflow` comes in at the reset.
        With the refractory neurons that its outflow makes, each solution has the given mass, or none.
        """
        generator, densities = self.generator, np.array(sources, dtype=self._type, order="C")
        excesses = np.zeros((len(densities), densities.shape[-1] + 1), self._type)
        if inflow is not None:
            excesses[:, :-1] = inflow
        if mass is not None:
            excesses[:, -1] -= mass if self.lam.imag else mass.real
        if outflow is not None:
            excesses[:, :-1] += outflow @ (self.decay * generator.jump.T)
            if self.held:
                excesses[:, -1] += self.held * outflow.sum(axis=1)
        self.substitution()(densities, excesses)
        return densities, excesses[:, :-1] if outflow is None else excesses[:, :-1] + outflow
