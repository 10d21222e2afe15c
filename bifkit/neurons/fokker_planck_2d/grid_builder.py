"""Lays a grid in v and w for one state, from the scales of the drift and the shape of the density."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from bifkit.errors import ComputationError
from bifkit.neurons.fokker_planck_2d.adaptation_grid import Moments, OneRow, Shape, Stencils
from bifkit.neurons.fokker_planck_2d.elements import ORDER, Mesh
from bifkit.neurons.fokker_planck_2d.generator import Grid
from bifkit.neurons.fokker_planck_2d.response import DRIVE_ALONE, SteadyDensity
from bifkit.neurons.fokker_planck_2d.shear import MARGIN, MISFIT, Ridge, Shear, jump_across
from bifkit.neurons.lone_neuron import may_burst
from bifkit.neurons.mean_adaptation import StaticResponse
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.neurons.stationary.state import lower_end
from bifkit.neurons.steady_response import balanced
from bifkit.numerics.arrays import Array

# In units of D. Past a barrier this high a neuron fires less than once in 1e43, and nothing is resolved.
DEEPEST = 100.0
DEEP = 20.0  # the same where firing is common: neurons wait for their w to lower such a barrier
SILENT = 1e-42  # the lowest rate that has a meaning, therefore


class MeshMonitor:
    """The drift at constant inputs, in units of z, sampled finely enough for every scale of the density."""

    def __init__(self, neuron: Neuron, inputs: Inputs, lowest: float, ridge: Ridge | None = None) -> None:
        """With a `ridge`, every w counts from there."""
        self.neuron, self.inputs, self.span = neuron, inputs, neuron.span
        self.diffusion = inputs.D / self.span**2
        bottom = min((lowest - neuron.v_reset) / self.span, 0.0)
        kinks = (neuron.tables.kinks - neuron.v_reset) / self.span
        self.breaks = np.unique([bottom, 0.0, 1.0, *kinks[(kinks > bottom + 1e-6) & (kinks < 1 - 1e-6)]])
        pieces = [low + (high - low) * _SAMPLES[:-1] for low, high in pairwise(self.breaks)]
        self.edges = np.concatenate([*pieces, [1.0]])
        self.z, self.steps = (self.edges[1:] + self.edges[:-1]) / 2, np.diff(self.edges)
        self._v = neuron.v_reset + self.span * self.z
        self._velocity = (neuron.drift(self._v, inputs) - (ridge.at(self.z) if ridge else 0.0)) / self.span

    def velocity(self, w: float) -> Array:
        velocity: Array = self._velocity - w / self.span
        return velocity

    @cached_property
    def _scales(self) -> tuple[Array, Array, Array]:
        """The drift's slope and bend, and the speed that diffusion sets where the drift vanishes."""
        D, z = self.diffusion, self.z
        slope = _slope(self._velocity, z)
        bend = np.abs(_slope(slope, z))
        for index in np.searchsorted(z, self.breaks[1:-1]):  # a kink has an edge of its own
            for sizes in (slope, bend):
                sizes[index - 2 : index], sizes[index : index + 2] = sizes[index - 3], sizes[index + 2]
        slope = np.abs(slope)
        return slope, bend, np.sqrt(D * slope + np.cbrt(D**2 * bend) ** 2 + (D / self.span_z) ** 2)

    def threshold(self) -> tuple[float, float]:
        """The w above which a neuron fires only by noise, and the width in w of that transition."""
        velocity = np.where(self.z > 0, self._velocity, np.inf)
        neck = velocity.argmin()
        return self.span * velocity[neck], self.span * self._scales[2][neck]

    def crowding(self, w: float, spread: float, frequency: float, depth: float = DEEPEST) -> Array:
        """How many cells each unit of z needs for a steady density, with w within `spread` of its mean,
        and for waves of up to `frequency`."""
        D, velocity = self.diffusion, self.velocity(w)
        slope, bend, creep = self._scales
        speed = np.hypot(np.maximum(np.abs(velocity) - spread / self.span, np.abs(velocity) / 2), creep)
        smooth = slope / speed + np.sqrt(bend / speed)
        waves = frequency / np.sqrt(speed**2 + frequency * D)

        # Against the drift the density falls exponentially, and the rate depends on all of that fall.
        uphill = np.maximum(-velocity, 0.0) / D
        crowding: Array = (
            0.6 * smooth + 0.25 * waves + 0.5 * uphill * (np.cumsum(uphill * self.steps) < depth)
        )

        # Below the reset it falls with the drift, which matters only while there is mass left.
        below = self.z < 0
        downhill = np.maximum(velocity[below], 0.0) / D
        fallen = np.cumsum((downhill * self.steps[below])[::-1])[::-1]
        if (barrier := np.flatnonzero(uphill[below])).size:  # behind which the neurons gather again
            fallen[: barrier[-1] + 1] -= fallen[barrier[-1]]
        crowding[below] = crowding[below] / (1 + fallen / 4) + 0.5 * downhill / (1 + fallen / 2)
        return crowding + 1 / self.span_z

    def wall_layer(self, w: float) -> Array:
        """For neurons that this w presses against the wall. Unresolved, they make its cell singular."""
        pressure = -self.velocity(w)[0]
        return self.graded(self.breaks[0], self.diffusion / pressure) if pressure > 0 else 0 * self.z

    def upswing(self, w: float) -> Array:
        """How much the rise of W∞ adds to w in each unit of z, while a neuron runs up to the peak."""
        velocity, target = self.velocity(w), self.neuron.W_inf(self._v)
        rise = (target - target[np.searchsorted(self.z, 0.0)]) / self.neuron.tau_W(self._v)
        running = (velocity > 0) & (self.z > 0)
        gain: Array = running * rise / np.hypot(velocity, 2.3 * self.threshold()[1] / self.span)
        return gain

    def crowding_in_time(self, w: float, quiet: "MeshMonitor") -> Array:
        """For a start at this w, and for the thin tail that ignites a burst in a `quiet` network."""
        threshold, width = quiet.threshold()
        shifts = (-4, 0, 1, 2, 3)
        states = [(self, w), *((quiet, threshold + shift * width) for shift in shifts)]
        needs: Array = np.max([monitor.crowding(w, 0.0, 0.0, depth=12.0) for monitor, w in states], axis=0)
        return needs + 4

    @property
    def span_z(self) -> float:
        return float(1 - self.breaks[0])

    def penalty(self, edges: Array, highest: float) -> Array:
        """What makes the top of each cell upwind for every w up to `highest`."""
        return np.maximum(-np.interp(edges[1:], self.z, self.velocity(highest)), 0.0)

    def graded(self, place: float, width: float) -> Array:
        """The crowding that grades cells geometrically towards a feature of this width."""
        crowding: Array = 1.2 / (np.abs(self.z - place) + 2 * width)
        return crowding

    def peak_layer(self, w: float) -> Array:
        return self.graded(1.0, self.diffusion / (abs(self.velocity(w)[-1]) + self.diffusion))

    def counts(self, crowding: Array, edges: Array) -> Array:
        """How many cells are needed between each pair of `edges`."""
        return np.diff(np.interp(edges, self.edges, self._tally(crowding)))

    def divide(self, crowding: Array) -> Array:
        """Edges that share the need equally, with one at the reset and at each kink."""
        tally = self._tally(crowding)
        edges = [self.breaks[:1]]
        for begin, end in pairwise(self.breaks):
            low, high = np.interp([begin, end], self.edges, tally)
            marks = np.linspace(low, high, int(np.ceil(high - low)) + 1)[1:-1]
            edges += [np.interp(marks, tally, self.edges), np.array([end])]
        return np.concatenate(edges)

    def _tally(self, crowding: Array) -> Array:
        return np.concatenate([[0.0], np.cumsum(crowding * self.steps)])


_monitor = lru_cache(maxsize=8)(MeshMonitor)


def _slope(values: Array, z: Array) -> Array:
    """As `np.gradient`, for smoothly spaced z, in a fifth of its time."""
    slope = np.empty_like(values)
    slope[1:-1] = (values[2:] - values[:-2]) / (z[2:] - z[:-2])
    slope[0], slope[-1] = slope[1], slope[-2]
    return slope


# Chebyshev points, because layers lie at the ends of the pieces.
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2


# For level rows to be sheared, and for sheared ones to stay so.
THIN = (0.85, 0.92)  # the ridge's deviation, over that of w
OVERHANG = (0.05, 0.1)  # the share of the rows that may lie beyond a bound of w
MOST_CELLS = 240  # keeps the finest factorisation under 400 MB
RARE = 3e-4  # spikes in one τ_W, below which firing no longer acts on the state, and errors count for less


class RefinementLevel(NamedTuple):
    """A choice of rows. The tolerance on the rate and its response eases as the cost rises."""

    kind: type[Moments] | type[Stencils]
    size: int
    tolerance: float = 0.0

    def finer(self) -> "RefinementLevel":
        """With a quarter more rows."""
        unit = Stencils.group if self.kind is Stencils else 1
        return self._replace(size=unit * round(1.26 * self.size / unit))


@dataclass(frozen=True, eq=False)
class Setting:
    """A state, with as much of its density as it takes to lay a grid for it."""

    neuron: Neuron
    inputs: Inputs
    w: float
    shape: Shape
    tau: float  # the mean of τ_W
    fast: float  # the fastest rate of the feedback around the population
    ridge: Ridge | None = None  # from the mean of w. With one, `shape` is that of w less its height

    @classmethod
    def of(cls, steady: SteadyDensity, fast: float, may_shear: bool = False) -> "Setting":
        neuron, inputs, rate = steady.neuron, steady.inputs, max(steady.rate, 0.0)
        _, variance, third = steady.moments()
        deviation = float(np.sqrt(abs(variance) + _least_deviation(neuron, inputs) ** 2))
        w, targets = steady.centre + steady.offset, steady.grid.samples(neuron)[2]
        bounds = (
            max(w - targets.min(), 0.0) if neuron.w_jump >= 0 else np.inf,
            max(targets.max() - w, 0.0) if neuron.w_jump <= 0 else np.inf,
        )
        jump = _jump(neuron, inputs, w)
        extent = None if steady.grid.shear else steady.grid.rows.extent(steady.masses)
        burst = _burst(neuron, inputs, w, deviation)
        shape = Shape(deviation, third / deviation**3, jump, rate * steady.tau, bounds, extent, burst)
        level = cls(neuron, inputs, w, shape, steady.tau, fast)
        return level._sheared(steady) if may_shear and shape.spikes > RARE and not burst else level

    def _sheared(self, steady: SteadyDensity) -> "Setting":
        """Along the ridge of the density, if it has one."""
        neuron, sheared = self.neuron, steady.grid.shear is not None
        if neuron.t_ref > neuron.at_reset()[1]:  # w then all but relaxes at the reset, off the ridge
            return self
        ridge = Ridge.traced(neuron, self.inputs, steady.leaving, _SAMPLES)
        mean, variance, third = steady.moments(ridge.at)
        deviation = float(np.sqrt(abs(variance) + _least_deviation(neuron, self.inputs) ** 2))
        if not deviation < THIN[sheared] * self.shape.deviation:
            return self
        deviation = float(np.hypot(deviation, MISFIT * ridge.span))
        jump = jump_across(neuron, ridge.heights[0], ridge.heights[-1])
        shape = Shape(deviation, third / deviation**3, jump, self.shape.spikes)
        tails = steady.grid.rows.extent(steady.masses) if sheared else None
        low, high = (tails or shape.reach()) + np.full(2, MARGIN * ridge.span)
        ridge = ridge.lowered(self.w - steady.centre - mean)
        # Only level rows can end at a bound of w, against which slow firing piles the density.
        beyond = np.subtract((low - ridge.heights.min(), high + ridge.heights.max()), self.shape.bounds).max()
        if beyond > OVERHANG[sheared] * (low + high):
            return self
        return replace(self, shape=shape._replace(extent=(low, high)), ridge=ridge)

    @classmethod
    def guessed(cls, neuron: Neuron, inputs: Inputs, w: float, fast: float) -> "Setting":
        """From the mean field, with the spread of w for regular firing or, if rare, for Poisson firing."""
        at, w_jump = partial(StaticResponse, neuron, inputs, live=DRIVE_ALONE), neuron.w_jump
        frozen = cast(StaticResponse, balanced(at, w)) if neuron.adapts else at(w)
        w = frozen.w
        tau = frozen.tau if neuron.adapts else 1 / neuron.relaxation_rate(inputs)
        spikes = frozen.rate * tau
        variance = w_jump**2 * spikes / (2 + 8 * spikes) + frozen.mean_W**2 * spikes / (1 + 4 * spikes) ** 3
        deviation = np.sqrt(variance + _least_deviation(neuron, inputs) ** 2)
        shape = Shape(
            deviation, 0.0, _jump(neuron, inputs, w), spikes, burst=_burst(neuron, inputs, w, deviation)
        )
        return cls(neuron, inputs, w, shape, tau, fast)

    @property
    def slow_frequency(self) -> float:
        """About that of bursting at its onset, which lies between the rates of the feedback and of w."""
        return float(np.sqrt(self.fast / self.tau))

    def resembles(self, other: "Setting") -> bool:
        """Whether the rows for the one law of w would serve the other."""
        mine, theirs = self.shape, other.shape
        (width, share), (other_width, other_share) = mine.beta_law(8), theirs.beta_law(8)
        return (
            within(width, other_width, 1.2)
            and within(mine.spikes + RARE, theirs.spikes + RARE, 1.5)
            and within(mine.deviation, theirs.deviation, 1.2 if mine.spikes > RARE else 4.0)
            # The neurons that fire are at the lower end of w, so the rows must keep to that end closely.
            and abs(width * share - other_width * other_share) < 0.12 * mine.deviation
        )

    def fits(self, steady: SteadyDensity, laid_for: "Setting") -> bool:
        """Whether the rows of a density with this setting are about those that would be laid for it."""
        rows = steady.grid.rows
        if not isinstance(rows, Stencils):
            return self.resembles(laid_for) and abs(steady.offset) < self.shape.deviation
        mine, theirs = self.ridge, laid_for.ridge
        if not (mine.resembles(theirs) if mine and theirs else mine is theirs):
            return False
        given = np.abs(rows.offsets[[0, -1]] - steady.offset)
        wanted = Stencils.ends(len(rows.offsets), self.shape)
        return bool(((wanted < 1.15 * given) & (given < 1.4 * wanted)).all())

    def lower_end(self, share: float) -> float:
        """Of v, for a neuron whose w lies at this share of the way from the mean to the highest."""
        height = share * max(4 * self.shape.deviation, self.shape.burst)
        if self.ridge:
            height += self.ridge.heights[0] + share * max(self.shape.jump, 0.0)
        point = np.array([[self.inputs.A - self.w - height, self.inputs.B]])
        return lower_end(self.neuron.under(self.inputs.D), point)

    def monitor(self, lowest: float | None = None) -> MeshMonitor:
        if lowest is None:
            lowest = self.lower_end(1.0)
            lowest -= 0.2 * (self.neuron.v_reset - lowest)
        return _monitor(self.neuron, self.inputs, lowest, self.ridge)

    def crowding(self, monitor: MeshMonitor) -> Array:
        shape, spread = self.shape, self.shape.deviation
        frequency = 4 * np.pi * shape.spikes / self.tau + self.slow_frequency  # the second harmonic
        if self.ridge:  # so regular a neuron keeps its phase for long, and its cells must too
            frequency *= 3
        # Neurons that have just fired wait in a well of their own, lower in v.
        heights = [1.5 * spread, *([shape.burst - 1.5 * shape.jump] if shape.burst else [])]
        needs = [
            monitor.crowding(self.w, spread, frequency, DEEPEST if shape.spikes < RARE else DEEP),
            *(monitor.crowding(self.w + height, spread, 0.0, depth=0.0) for height in heights),
            monitor.wall_layer(self.w + shape.reach()[1]),
        ]
        if self.ridge:
            return np.asarray(np.max(needs, axis=0))
        # Where the upswing carries w across the rows, the density is a slanting ridge.
        gain = np.abs(monitor.upswing(self.w))
        slant = gain / (0.45 * max(spread, abs(shape.jump) / 4, gain @ monitor.steps / 4))
        crowding: Array = np.max(needs, axis=0) + slant
        return crowding

    def solve(self, grid: Grid) -> SteadyDensity:
        return SteadyDensity(grid, self.neuron, self.inputs, self.w)


def within(first: float, second: float, ratio: float) -> bool:
    return first <= ratio * second and second <= ratio * first


def _jump(neuron: Neuron, inputs: Inputs, w: float) -> float:
    monitor = _monitor(neuron, inputs, neuron.v_reset)
    return neuron.w_jump + float(monitor.upswing(w) @ monitor.steps)


def _burst(neuron: Neuron, inputs: Inputs, w: float, deviation: float) -> float:
    """`Shape.burst`. A neuron that rests below its reset fires on until its w turns it back from there."""
    if not may_burst(neuron.under(inputs.D), neuron.w_jump, inputs.B):
        return 0.0
    monitor = _monitor(neuron, inputs, neuron.v_reset)
    threshold, width = monitor.threshold()
    below = neuron.v_reset - neuron.span * _SAMPLES
    rests = neuron.drift(below, inputs, w + 2 * deviation + neuron.w_jump).min() < 0
    return max(threshold - w + 2 * width + neuron.w_jump, 0.0) if rests else 0.0


def _least_deviation(neuron: Neuron, inputs: Inputs) -> float:
    """A spread of w too small to matter: it changes the barrier to firing by less than D."""
    return 0.3 * inputs.D / neuron.span


class GridBuilder:
    """Lays grids for one setting."""

    def __init__(self, setting: Setting, with_layers: bool = False) -> None:
        self.setting, self.monitor = setting, setting.monitor()
        self.crowding, self._with_layers = setting.crowding(self.monitor), with_layers
        if with_layers:
            self.crowding += self.monitor.peak_layer(setting.w)

    def grid(self, rung: RefinementLevel, fineness: float, order: int = ORDER) -> Grid:
        setting, edges = self.setting, self.monitor.divide(fineness * self.crowding)
        if len(edges) > MOST_CELLS:
            raise ComputationError(
                f"the full density needs over {MOST_CELLS} cells in v; the noise is too weak"
            )
        rows = rung.kind(rung.size, setting.shape) if setting.neuron.adapts else OneRow()
        penalty = self.monitor.penalty(edges, setting.w + rows.offsets[-1])
        mesh, shear = Mesh(edges, order), None
        if setting.ridge:
            assert isinstance(rows, Stencils)
            shear = Shear(setting.ridge, mesh, rows, (setting.neuron, setting.inputs, setting.w))
        return Grid(mesh, rows, penalty, setting.w if rows.pinned else None, shear)

    def fitted(self, rung: RefinementLevel, fineness: float = 1.0, may_shear: bool = True) -> "GridBuilder":
        """For the shape that the density shows on these rows, once they are laid for about that shape.

        Moments that do not suit the density may wander anywhere, and then the first guess is kept.
        """
        builder = self
        for _ in range(6 if rung.kind is Moments else 12):
            guess = builder.setting
            steady = guess.solve(builder.grid(rung, fineness))
            found = Setting.of(steady, guess.fast, may_shear and rung.kind is Stencils)
            builder = GridBuilder(found, self._with_layers)
            if builder.setting.fits(steady, guess):
                return builder
        return self if rung.kind is Moments else builder
