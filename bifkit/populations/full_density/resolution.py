"""Chooses the cells in v and the rows in w for the surroundings of a steady state, by trying finer ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bifkit.errors import ComputationError, Undefined
from bifkit.models.arrays import Array
from bifkit.populations.full_density.elements import Mesh
from bifkit.populations.full_density.generator import Grid
from bifkit.populations.full_density.meshing import Landscape
from bifkit.populations.full_density.response import SteadyDensity, slow_frequency
from bifkit.populations.full_density.rows import Moments, Shape, Stencils
from bifkit.populations.full_density.spectrum import leading_eigenvalues, persists
from bifkit.populations.population import Population

ORDER = 4  # nodes in a cell; the error falls as the seventh power of its width
MOST_CELLS = 240  # keeps the finest factorisation under 400 MB
RARE = 3e-4  # spikes in one τ_W, below which firing no longer acts on the state, and errors count for less
FAST_SHARE = 1 / 200  # the response at 2πν is a resonance, which magnifies errors by about this much
WATCHED_SHARE = 1 / 2  # an error in the response at a Hopf frequency is as large a one in g


class Rung(NamedTuple):
    """A choice of rows. The tolerance on the rate and its response eases as the cost rises."""

    kind: type[Moments] | type[Stencils]
    count: int
    tolerance: float

    def finer(self) -> "Rung":
        return self._replace(count=round(1.26 * self.count))  # twice the cost


LADDER = (
    Rung(Moments, 8, 2e-4),
    Rung(Moments, 10, 2e-4),
    Rung(Moments, 13, 4e-4),
    Rung(Moments, 16, 1.5e-3),
    Rung(Moments, 20, 4e-3),
    Rung(Moments, 25, 6e-3),
    Rung(Stencils, 32, 6e-3),
    Rung(Stencils, 40, 8e-3),
    Rung(Stencils, 50, 2e-2),
)


@dataclass(frozen=True, eq=False)
class Setting:
    """A state, with as much of its density as it takes to lay a grid for it."""

    cells: Population
    s: float
    w: float
    shape: Shape
    tau: float  # the mean of τ_W

    @classmethod
    def of(cls, steady: SteadyDensity) -> "Setting":
        cells, rate = steady.cells, max(steady.rate, 0.0)
        deviations = steady.grid.rows.offsets - steady.offset
        variance, third = steady.masses @ deviations**2, steady.masses @ deviations**3
        deviation = np.sqrt(abs(variance) + _least_deviation(cells) ** 2)
        extent = steady.grid.rows.extent(steady.masses)
        shape = Shape(deviation, third / deviation**3, cells.parameters["w_jump"], rate * steady.tau, extent)
        return cls(cells, steady.s, steady.w + steady.offset, shape, steady.tau)

    @classmethod
    def guessed(cls, cells: Population, s: float, w: float) -> "Setting":
        """From the mean field, with the spread of w for regular firing or, if rare, for Poisson firing."""
        frozen, w_jump = cells.stationary(s, w), cells.parameters["w_jump"]
        spikes = frozen.rate * frozen.mean_tau
        variance = w_jump**2 * spikes / (2 + 8 * spikes) + frozen.mean_W**2 * spikes / (1 + 4 * spikes) ** 3
        shape = Shape(np.sqrt(variance + _least_deviation(cells) ** 2), 0.0, w_jump, spikes)
        return cls(cells, s, w, shape, frozen.mean_tau)

    @property
    def slow_frequency(self) -> float:
        return slow_frequency(self.cells, self.tau)

    def resembles(self, other: "Setting") -> bool:
        """Whether the rows for the one law of w would serve the other."""
        mine, theirs = self.shape, other.shape
        (width, share), (other_width, other_share) = mine.beta_law(8), theirs.beta_law(8)
        return (
            _within(width, other_width, 1.2)
            and _within(mine.spikes + RARE, theirs.spikes + RARE, 1.5)
            and _within(mine.deviation, theirs.deviation, 1.2 if mine.spikes > RARE else 4.0)
            # The neurons that fire are at the lower end of w, so the rows must keep to that end closely.
            and abs(width * share - other_width * other_share) < 0.12 * mine.deviation
        )

    def lower_end(self, deviations: float) -> float:
        """Of v, for a neuron whose w lies this far above the mean."""
        return self.cells.lower_end(self.s, self.w + deviations * self.shape.deviation)

    def landscape(self) -> Landscape:
        lowest = self.lower_end(4)
        return Landscape(self.cells, lowest - 0.2 * (self.cells.parameters["v_reset"] - lowest))

    def crowding(self, landscape: Landscape) -> Array:
        frequency = 4 * np.pi * self.shape.spikes / self.tau + self.slow_frequency  # the second harmonic
        spread = self.shape.deviation
        # Neurons that have just fired wait in a well of their own, lower in v.
        waiting = landscape.crowding(self.s, self.w + 1.5 * spread, spread, 0.0, depth=0.0)
        return np.maximum(landscape.crowding(self.s, self.w, spread, frequency), waiting)

    def solve(self, grid: Grid) -> SteadyDensity:
        return SteadyDensity(grid, self.cells, self.s, self.w)


def _within(first: float, second: float, ratio: float) -> bool:
    return first <= ratio * second and second <= ratio * first


def _least_deviation(cells: Population) -> float:
    """A spread of w too small to matter: it changes the barrier to firing by less than D."""
    p = cells.parameters
    return 0.15 * p["sigma"] ** 2 / (p["v_peak"] - p["v_reset"])


class Planner:
    """Lays grids for one setting."""

    def __init__(self, setting: Setting, with_layers: bool = False) -> None:
        self.setting, self.landscape = setting, setting.landscape()
        self.crowding, self._with_layers = setting.crowding(self.landscape), with_layers
        if with_layers:
            self.crowding += self.landscape.peak_layer(setting.s, setting.w)

    def grid(self, rung: Rung, fineness: float, order: int = ORDER) -> Grid:
        setting, edges = self.setting, self.landscape.divide(fineness * self.crowding)
        if len(edges) > MOST_CELLS:
            raise ComputationError(
                f"the full density needs over {MOST_CELLS} cells in v; the noise is too weak"
            )
        rows = rung.kind(rung.count, setting.shape)
        penalty = self.landscape.penalty(edges, setting.s, setting.w + rows.offsets[-1])
        return Grid(Mesh(edges, order), rows, penalty)

    def refitted(self, rung: Rung) -> "Planner":
        """For the shape that the density shows on these rows."""
        return Planner(Setting.of(self.setting.solve(self.grid(rung, 1.0))), self._with_layers)


@dataclass(frozen=True, eq=False)
class Resolution:
    """A grid that has been checked at one state, and the means to tell how far from there it holds."""

    planner: Planner
    rung: Rung
    fineness: float
    grid: Grid
    seen: Setting  # the density on this grid, at that state
    watched: float

    def finer(self) -> "Resolution":
        rung = self.rung.finer()
        return replace(self, rung=rung, grid=self.planner.grid(rung, self.fineness, self.grid.mesh.order + 1))

    @cached_property
    def finer_rows(self) -> Grid:
        return self.planner.grid(self.rung.finer(), self.fineness)

    def suits(self, steady: SteadyDensity, watched: float) -> bool:
        """Whether the grid is still about what would be chosen for this density."""
        now, then, mesh = Setting.of(steady), self.seen, self.grid.mesh
        p = now.cells.parameters
        if not (
            now.resembles(then)
            and abs(steady.offset) < now.shape.deviation
            and _within(p["sigma"], then.cells.parameters["sigma"], 1.2)
            and (not watched or _within(watched, self.watched, 1.15))
        ):
            return False
        lowest = p["v_reset"] + mesh.edges[0] * (p["v_peak"] - p["v_reset"])
        if now.lower_end(2) < lowest:
            return False
        landscape, breaks = Landscape(now.cells, lowest), self.planner.landscape.breaks
        if len(landscape.breaks) != len(breaks) or np.abs(landscape.breaks - breaks).max() > 1e-9:
            return False
        needs = self.fineness * landscape.counts(now.crowding(landscape), mesh.edges)
        # Half the upwind penalty is enough for stability, and diffusion adds its own.
        wanted = landscape.penalty(mesh.edges, now.s, now.w + self.grid.rows.offsets[-1])
        given = 1.5 * self.grid.penalty + mesh.order * landscape.diffusion / mesh.widths
        return bool(
            needs.max() < 1.35 and needs.sum() + len(breaks) > 0.6 * len(needs) and (wanted < given).all()
        )


class _Trial:
    """The density on one grid, with what it is judged by: the rate, and its response to a current."""

    def __init__(self, planner: Planner, rung: Rung, fineness: float, order: int, watched: float) -> None:
        steady = self.steady = planner.setting.solve(planner.grid(rung, fineness, order))
        spikes, tau = planner.setting.shape.spikes, planner.setting.tau
        firing = 2 * np.pi * spikes / tau
        slow = min(max(firing, 1 / tau), planner.setting.slow_frequency)  # rare firing makes bursts slow
        weights = {0.0: 1.0, slow: 1.0}
        if firing > 1.5 * slow:
            weights[firing] = FAST_SHARE
        if watched:
            weights[watched] = WATCHED_SHARE
        source, direct = steady.current_step()
        answers = [
            steady.generator.outflow(steady.response(1j * omega).uncoupled(source)) for omega in weights
        ]
        self._answers = np.append(steady.rate, direct + np.sum(answers, axis=1))
        self._weights = np.array([1.0, *weights.values()]) * spikes / (spikes + RARE)

    def differs(self, other: "_Trial") -> float:
        sizes = np.maximum(np.abs(self._answers), np.abs(other._answers)) + 1e-300
        return float((self._weights * np.abs(self._answers - other._answers) / sizes).max())

    def grows_falsely(self, finer: "_Trial") -> bool:
        """Moments may have unstable modes of their own where W∞ varies much within one spike."""
        try:
            values = leading_eigenvalues(self.steady, lambda: finer.steady)
        except ComputationError:
            return True
        return not all(persists(value, finer.steady) for value in values if value.real > 0 <= value.imag)


def _rungs_after(last: Resolution | None) -> Sequence[Rung]:
    """The last choice tells which rungs are worth a try: it was usually made nearby."""
    if last is None:
        return LADDER
    if last.rung.kind is Moments:
        return LADDER[max(LADDER.index(last.rung) - 1, 0) :]
    return [rung for rung in LADDER if rung.kind is Stencils or rung.count in (13, 16)]


def resolve(cells: Population, s: float, w: float, watched: float, last: Resolution | None) -> Resolution:
    """The cheapest grid that agrees with a finer one.

    `watched` is the frequency of the Hopf curve that is being followed, or 0.
    """
    planner = Planner(Setting.guessed(cells, s, w))
    for _ in range(4):
        guess, planner = planner.setting, planner.refitted(LADDER[0])
        if guess.resembles(planner.setting):
            break
    fineness = max(1.0, last.fineness / 1.5) if last else 1.0
    error, finer = np.inf, None
    for rung in _rungs_after(last):
        try:
            if rung.kind is Stencils:
                planner, finer = planner.refitted(rung), None
            # A rung's finer rows are the next rung's own.
            trial, finer = finer or _Trial(planner, rung, fineness, ORDER, watched), None
            finer = _Trial(planner, rung.finer(), fineness, ORDER, watched)
            error = trial.differs(finer)
            if not error < rung.tolerance or (rung.kind is Moments and trial.grows_falsely(finer)):
                continue
            for scale in fineness * 1.5 ** np.arange(5):
                trial = trial if scale == fineness else _Trial(planner, rung, scale, ORDER, watched)
                error = trial.differs(_Trial(planner, rung, scale, ORDER + 1, watched))
                if error < rung.tolerance / 2:
                    return Resolution(
                        planner, rung, scale, trial.steady.grid, Setting.of(trial.steady), watched
                    )
        except Undefined:
            finer = None
    raise ComputationError(
        f"the full density does not converge: with {LADDER[-1].count} rows in w, a finer grid still changes "
        f"its response by {error:.0%}; the noise is too weak for the spread of w"
    )
