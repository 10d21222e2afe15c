"""Chooses the cells in v and the rows in w for the surroundings of a steady state, by trying finer ones."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from bifkit.errors import ComputationError, Undefined
from bifkit.models.arrays import Array, ComplexArray
from bifkit.populations.full_density.elements import Mesh
from bifkit.populations.full_density.generator import Grid
from bifkit.populations.full_density.meshing import Landscape
from bifkit.populations.full_density.response import SteadyDensity
from bifkit.populations.full_density.rows import Moments, Shape, Stencils
from bifkit.populations.full_density.spectrum import has_false_growth
from bifkit.populations.population import Population

ORDER = 4  # nodes in a cell; the error falls as the seventh power of its width
MOST_CELLS = 240  # keeps the finest factorisation under 400 MB
RARE = 3e-4  # spikes in one τ_W, below which firing no longer acts on the state, and errors count for less
FAST_SHARE = 1 / 200  # the response at 2πν is a resonance, which magnifies errors by about this much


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
    Rung(Stencils, 32, 4e-3),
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
    frequency: float  # the highest that the mesh should carry

    @classmethod
    def of(cls, steady: SteadyDensity) -> "Setting":
        cells, rate = steady.cells, max(steady.rate, 0.0)
        deviations = steady.grid.rows.offsets - steady.offset
        variance, third = steady.masses @ deviations**2, steady.masses @ deviations**3
        deviation = np.sqrt(abs(variance) + _least_deviation(cells) ** 2)
        shape = Shape(deviation, third / deviation**3, cells.parameters["w_jump"], rate * steady.tau)
        return cls(cells, steady.s, steady.w + steady.offset, shape, 4 * np.pi * rate + steady.slow_frequency)

    @classmethod
    def guessed(cls, cells: Population, s: float, w: float) -> "Setting":
        """From the mean field, with the spread of w for regular firing or, if rare, for Poisson firing."""
        frozen, w_jump = cells.stationary(s, w), cells.parameters["w_jump"]
        spikes = frozen.rate * frozen.mean_tau
        variance = w_jump**2 * spikes / (2 + 8 * spikes) + frozen.mean_W**2 * spikes / (1 + 4 * spikes) ** 3
        shape = Shape(np.sqrt(variance + _least_deviation(cells) ** 2), 0.0, w_jump, spikes)
        return cls(cells, s, w, shape, 4 * np.pi * frozen.rate + 1 / frozen.mean_tau)

    def lower_end(self, deviations: float) -> float:
        """Of v, for a neuron whose w lies this far above the mean."""
        return self.cells.lower_end(self.s, self.w + deviations * self.shape.deviation)

    def landscape(self) -> Landscape:
        lowest = self.lower_end(4)
        return Landscape(self.cells, lowest - 0.2 * (self.cells.parameters["v_reset"] - lowest))

    def crowding(self, landscape: Landscape) -> Array:
        return landscape.crowding(self.s, self.w, self.shape.deviation, self.frequency)

    def solve(self, grid: Grid) -> SteadyDensity:
        return SteadyDensity(grid, self.cells, self.s, self.w)


def _least_deviation(cells: Population) -> float:
    """A spread of w too small to matter: it changes the barrier to firing by less than D."""
    p = cells.parameters
    return 0.15 * p["sigma"] ** 2 / (p["v_peak"] - p["v_reset"])


class Planner:
    """Lays grids for one setting."""

    def __init__(self, setting: Setting, with_layers: bool = False) -> None:
        self.setting, self.landscape = setting, setting.landscape()
        self.crowding = setting.crowding(self.landscape)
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
        return Planner(Setting.of(self.setting.solve(self.grid(rung, 1.0))))


@dataclass(frozen=True, eq=False)
class Resolution:
    """A grid that has been checked at one state, and the means to tell how far from there it holds."""

    planner: Planner
    rung: Rung
    fineness: float
    grid: Grid
    seen: Setting  # the density on this grid, at that state

    def finer(self) -> "Resolution":
        rung = self.rung.finer()
        return replace(self, rung=rung, grid=self.planner.grid(rung, self.fineness, self.grid.mesh.order + 1))

    def suits(self, steady: SteadyDensity) -> bool:
        """Whether the grid is still about what would be chosen for this density."""
        now, then, mesh = Setting.of(steady), self.seen, self.grid.mesh
        p = now.cells.parameters
        ratios = (
            ((now.shape.spikes + RARE) / (then.shape.spikes + RARE), 1.8),
            (now.shape.beta_law(8)[0] / then.shape.beta_law(8)[0], 1.2),
            (now.shape.deviation / then.shape.deviation, 1.2 if now.shape.spikes > RARE else 4.0),
            (p["sigma"] / then.cells.parameters["sigma"], 1.2),
        )
        if abs(steady.offset) > now.shape.deviation or any(not 1 / most < r < most for r, most in ratios):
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
            needs.max() < 1.5 and needs.sum() + len(breaks) > 0.6 * len(needs) and (wanted < given).all()
        )


def resolve(cells: Population, s: float, w: float, last: Resolution | None) -> Resolution:
    """The cheapest grid that agrees with a finer one. The search begins just below the `last` choice."""
    planner = Planner(Setting.guessed(cells, s, w))
    for count in (4, 6):
        planner = planner.refitted(Rung(Moments, count, 0.0))
    first = max(LADDER.index(last.rung) - 1, 0) if last and last.rung.kind is Moments else 0
    fineness = max(1.0, last.fineness / 1.5) if last else 1.0

    @cache
    def trial(
        plan: Planner, kind: type, count: int, fine: float, order: int
    ) -> tuple[SteadyDensity, ComplexArray]:
        steady = plan.setting.solve(plan.grid(Rung(kind, count, 0.0), fine, order))
        return steady, _probe(steady, plan.setting)

    error = np.inf
    for rung in LADDER[first:]:
        try:
            if rung.kind is Stencils:
                trial.cache_clear()
                planner = planner.refitted(rung)
            steady, answers = trial(planner, rung.kind, rung.count, fineness, ORDER)
            finer = trial(planner, rung.kind, rung.finer().count, fineness, ORDER)[1]
            error = _disagreement(answers, finer, planner.setting, with_fast=rung.count < 16)
            if not error < rung.tolerance or (rung.kind is Moments and has_false_growth(steady)):
                continue
            for _ in range(4):
                finer = trial(planner, rung.kind, rung.count, fineness, ORDER + 1)[1]
                error = _disagreement(answers, finer, planner.setting, with_fast=True)
                if error < rung.tolerance / 2:
                    return Resolution(planner, rung, fineness, steady.grid, Setting.of(steady))
                fineness *= 1.5
                steady, answers = trial(planner, rung.kind, rung.count, fineness, ORDER)
            fineness = 1.0
        except Undefined:
            continue
    raise ComputationError(
        f"the full density does not converge: with {LADDER[-1].count} rows in w, a finer grid still changes "
        f"its response by {error:.0%}; the noise is too weak for the spread of w"
    )


def _probe(steady: SteadyDensity, setting: Setting) -> ComplexArray:
    """The rate, and its response to a current at the frequency of bursting and at that of firing."""
    source, direct = steady.current_step()
    firing = 2 * np.pi * setting.shape.spikes / steady.tau
    slow, answers = steady.slow_frequency, [complex(steady.rate)]
    for omega in (slow, firing) if firing > 1.5 * slow else (slow,):
        answers.append(direct + steady.generator.outflow(steady.response(1j * omega).uncoupled(source)).sum())
    return np.array(answers)


def _disagreement(coarse: ComplexArray, fine: ComplexArray, setting: Setting, with_fast: bool) -> float:
    weights = np.array([1.0, 1.0, FAST_SHARE * with_fast])[: len(fine)]
    spikes = setting.shape.spikes
    relative = np.abs(coarse - fine) / (np.maximum(np.abs(coarse), np.abs(fine)) + 1e-300)
    return float((weights * relative).max() * spikes / (spikes + RARE))
