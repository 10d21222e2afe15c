"""Chooses the cells in v and the rows in w for the surroundings of a steady state, by trying finer ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter, methodcaller
from typing import NamedTuple

import numpy as np

from bifkit.errors import ComputationError, Undefined
from bifkit.neurons.fokker_planck_2d.adaptation_grid import Moments, Stencils
from bifkit.neurons.fokker_planck_2d.elements import ORDER
from bifkit.neurons.fokker_planck_2d.generator import Grid
from bifkit.neurons.fokker_planck_2d.grid_builder import (
    RARE,
    SILENT,
    GridBuilder,
    RefinementLevel,
    Setting,
    within,
)
from bifkit.neurons.fokker_planck_2d.response import HARMONICS, ShiftedInverse, SteadyDensity
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.numerics.arnoldi import leading_eigenvalues

FAST_SHARE = 1 / 200  # the response at 2πν is a resonance, which magnifies errors by about this much
CUBIC_SHARE = 1 / 15  # the same for the cubic response, on which only Bautin points depend
RARE_SHARE = 1 / 500  # of the errors of the rarest firing, whose rate is then good to a tenth
MOST_CREDIT = 5  # a grid whose error is an n-th of its tolerance may be carried on n times, up to this
FRESH = 0.03  # tolerances, by which a grid may miss a new one and be kept
WORN = 5.0  # and by which it may miss a new one and still vouch for it
STEEP = 2.0  # deviations or jumps of w, by which an upswing or a burst may move it under moments
COARSEST = {Moments: 1.0, Stencils: 2 / 3}  # the fineness in v that is tried first


ALONG_A_RIDGE = RefinementLevel(Stencils, 16, 1.5e-3)  # too few for level rows
LEVELS = (
    RefinementLevel(Moments, 10, 2e-4),
    RefinementLevel(Moments, 13, 4e-4),
    RefinementLevel(Moments, 16, 1.5e-3),
    ALONG_A_RIDGE,
    RefinementLevel(Stencils, 24, 2e-3),
    RefinementLevel(Stencils, 32, 3e-3),
    RefinementLevel(Stencils, 40, 4e-3),
    RefinementLevel(Stencils, 52, 6e-3),
    RefinementLevel(Stencils, 64, 1e-2),
    RefinementLevel(Stencils, 80, 2e-2),
)


class Probe(NamedTuple):
    """Something of a density that must not depend on the grid."""

    measure: Callable[[SteadyDensity], complex]
    weight: float = 1.0
    most: float = np.inf  # that it adds to the error; so one that passes through zero cannot stop a curve


STATIC = (Probe(attrgetter("rate")), Probe(methodcaller("gain", 0j)))


@dataclass(frozen=True, eq=False)
class Check:
    """A choice of rows and cells that has agreed with finer ones at one state."""

    rung: RefinementLevel
    fineness: float
    setting: Setting
    watched: float
    margin: float  # the tolerance over the error in w

    def covers(self, now: Setting, watched: float) -> bool:
        then = self.setting
        slow = 0.3 / now.tau  # frequencies below this are all but static
        return (
            within(now.shape.spikes + RARE, then.shape.spikes + RARE, 4.0)
            and within(now.inputs.D, then.inputs.D, 2.0)
            and bool(now.ridge) == bool(then.ridge)
            and (not watched or (self.watched > 0 and within(watched + slow, self.watched + slow, 1.5)))
        )


@dataclass(frozen=True, eq=False)
class Resolution:
    """A grid for the surroundings of one state, and the means to tell how far from there it holds."""

    builder: GridBuilder
    check: Check
    grid: Grid
    credit: int  # how often it may be laid anew for a density nearby, without a check

    def finer(self, steady: SteadyDensity) -> list["Resolution"]:
        """For error estimates. There are two, since the error of the rows changes sign, and one may agree.

        They are laid anew for a density on this grid, and so share no misfit with one that was carried far.
        """
        builder, rung = GridBuilder(self._setting_of(steady)), self.check.rung.finer()
        fineness, order = self.check.fineness, self.grid.mesh.order + 1
        grids = builder.grid(rung, fineness, order), builder.grid(rung.finer(), 1.26 * fineness, order)
        return [replace(self, builder=builder, grid=grid) for grid in grids]

    def _setting_of(self, steady: SteadyDensity) -> Setting:
        return Setting.of(steady, self.builder.setting.fast, self.check.rung.kind is Stencils)

    @cached_property
    def finer_rows(self) -> Grid:
        return self.builder.grid(self.check.rung.finer(), self.check.fineness)

    def distance(self, neuron: Neuron, inputs: Inputs, w: float) -> float:
        """From the state for which it was laid, in deviations of w."""
        then = self.builder.setting
        if neuron != then.neuron or not within(inputs.D, then.inputs.D, 1.1):
            return np.inf
        ends = np.array([neuron.v_reset, neuron.v_peak])
        pushes = inputs.A - then.inputs.A - (inputs.B - then.inputs.B) * ends
        return float((np.abs(pushes).max() + abs(w - then.w)) / then.shape.deviation)

    def moved_to(self, steady: SteadyDensity, watched: float) -> "Resolution":
        """For a density on this grid: itself, the same choice laid anew, or a new choice.

        A change of grid costs the curve a correction and a spectrum, so it stays while a new one agrees.
        """
        check, then = self.check, self.builder.setting
        now = self._setting_of(steady)
        if not abs(steady.values[1]) < 0.75 * now.shape.deviation:
            return resolve(Setting.guessed(now.neuron, now.inputs, steady.w, now.fast), watched, None)
        if not check.covers(now, watched):
            return resolve(now, watched, check)
        need = self._need(now, steady.centre)
        if need < 1.35 and now.fits(steady, then) and within(now.inputs.D, then.inputs.D, 1.44):
            return self
        builder = GridBuilder(now)
        try:
            moved = now.solve(builder.grid(check.rung, check.fineness))
        except Undefined:
            return resolve(now, watched, check)
        error = _differ(steady, moved, STATIC, np.inf) / check.rung.tolerance
        if error < FRESH and need < 3 and not watched:  # l1 asks more of a grid than was compared
            return self
        if self.credit and error < WORN:
            return Resolution(builder, check, moved.grid, self.credit - 1)
        return resolve(now, watched, check)

    def _need(self, now: Setting, centre: float) -> float:
        """How many cells the neediest one should be now; infinite if the mesh is unsound or wasteful."""
        mesh, breaks = self.grid.mesh, self.builder.monitor.breaks
        lowest = now.neuron.v_reset + mesh.edges[0] * now.neuron.span
        if now.lower_end(0.5) < lowest:
            return np.inf
        monitor = now.monitor(lowest)
        if len(monitor.breaks) != len(breaks) or np.abs(monitor.breaks - breaks).max() > 1e-9:
            return np.inf
        needs = self.check.fineness * monitor.counts(now.crowding(monitor), mesh.edges)
        # Half the upwind penalty is enough for stability, and diffusion adds its own.
        wanted = monitor.penalty(mesh.edges, centre + self.grid.rows.offsets[-1])
        given = 1.5 * self.grid.penalty + mesh.order * monitor.diffusion / mesh.widths
        sound = needs.sum() + len(breaks) > 0.5 * len(needs) and (wanted < given).all()
        return float(needs.max()) if sound else np.inf


def _probes(setting: Setting, watched: float) -> list[Probe]:
    """What a grid is judged by, the cheapest first."""
    firing = 2 * np.pi * setting.shape.spikes / setting.tau
    slow = min(max(firing, 1 / setting.tau), setting.slow_frequency)  # rare firing makes bursts slow
    probes = [*STATIC]
    if watched:
        probes.append(Probe(methodcaller("gain", 1j * watched)))
    if not within(slow, watched, 2.0):
        probes.append(Probe(methodcaller("gain", 1j * slow)))
    if firing > 1.5 * slow and not within(firing, watched, 1.5):
        probes.append(Probe(methodcaller("gain", 1j * firing), FAST_SHARE))
    if watched:
        probes.append(Probe(methodcaller("cubic_gain", watched), CUBIC_SHARE, 5e-3))
    return probes


def _differ(one: SteadyDensity, other: SteadyDensity, probes: Sequence[Probe], enough: float) -> float:
    """The greatest weighted relative difference of two densities, or the first that is `enough`."""
    rate, error = max(abs(one.rate), abs(other.rate)), 0.0
    share = max(rate / (rate + RARE / one.tau), RARE_SHARE) if rate > 1e4 * SILENT else 0.0
    for measure, weight, most in probes:
        if error < min(enough, 2 * share * weight):
            first, second = measure(one), measure(other)
            difference = abs(first - second) / max(abs(first), abs(second), 1e-300)
            error = np.maximum(error, np.minimum(share * weight * difference, most))  # which keep a nan
    return float(error)


def _grows_falsely(steady: SteadyDensity, slow: float) -> bool:
    """Moments may have unstable modes of their own where W∞ varies much within one spike.

    Without feedback a true density has none. High harmonics may, which is judged when they show.
    """
    shift, reach, harmonic = frequencies(steady.rate, slow)
    inverse = ShiftedInverse(steady, shift, reach)
    try:
        values = leading_eigenvalues(
            lambda vector: inverse(vector)[0],
            inverse.start,
            shift,
            reach,
            lambda value: value.imag > harmonic,
            accuracy=1.0,
        )
    except ComputationError:
        return True
    return bool(values[0].real > 0)


def frequencies(rate: float, slow: float) -> tuple[float, float, float]:
    """For Arnoldi's method: a shift, the frequency that the rows resolve, and that of the high harmonics."""
    firing = 2 * np.pi * max(rate, 0.0)
    return max(1.3 * firing, slow), max(HARMONICS * firing, 2 * slow), max(1.5 * firing, 3 * slow)


def _rungs(guess: Setting, last: Check | None) -> Sequence[RefinementLevel]:
    """Those that are worth a try. Moments cannot follow w through a neuron's own burst, or a steep W∞.

    Nor are they sheared: a high polynomial grows wherever neighbouring orbits part.
    """
    first = max(LEVELS.index(last.rung) - int(np.log(last.margin) / np.log(4)), 0) if last else 0
    shape, w_jump = guess.shape, guess.neuron.w_jump
    if guess.ridge:
        return [rung for rung in LEVELS[first:] if rung.kind is Stencils]
    rungs = [rung for rung in LEVELS[first:] if rung != ALONG_A_RIDGE]
    if max(shape.burst - w_jump, abs(shape.jump - w_jump)) > STEEP * max(shape.deviation, abs(w_jump)):
        return [rung for rung in rungs if rung.kind is Stencils]
    return [LEVELS[1], *rungs] if rungs[0].kind is Stencils else rungs


def resolve(guess: Setting, watched: float, last: Check | None) -> Resolution:
    """The cheapest grid that agrees with a finer one.

    `watched` is the frequency of the Hopf curve that is being followed, or 0. `last` was made nearby.
    """
    builder, error, finer = GridBuilder(guess), np.inf, None
    for index, rung in enumerate(_rungs(guess, last)):
        fineness = max(COARSEST[rung.kind], last.fineness / 1.5 if last else 0.0)
        try:
            if rung.kind is Stencils or not index:
                builder, finer = builder.fitted(rung if rung.kind is Stencils else LEVELS[0], fineness), None
            setting, probes = builder.setting, _probes(builder.setting, watched)
            # A rung's finer rows are often the next rung's own.
            trial, finer = finer or setting.solve(builder.grid(rung, fineness)), None
            if not abs(trial.offset) < setting.shape.deviation:  # the rows have not found the density
                continue
            finer = setting.solve(builder.grid(rung.finer(), fineness))
            error = in_w = _differ(trial, finer, probes, rung.tolerance)
            if not error < rung.tolerance or (
                rung.kind is Moments and guess.neuron.adapts and _grows_falsely(trial, setting.slow_frequency)
            ):
                continue
            for scale in fineness * 1.5 ** np.arange(5):
                trial = trial if scale == fineness else setting.solve(builder.grid(rung, scale))
                sharper = setting.solve(builder.grid(rung, scale, ORDER + 1))
                error = _differ(trial, sharper, probes, rung.tolerance)
                if error < rung.tolerance:
                    check = Check(rung, scale, setting, watched, rung.tolerance / (in_w + 1e-300))
                    return Resolution(builder, check, trial.grid, int(min(1 + check.margin, MOST_CREDIT)))
        except Undefined:
            finer = None
    raise ComputationError(
        f"the full density does not converge: with {LEVELS[-1].size} rows in w, a finer grid still changes "
        f"its response by {error:.0%}; the noise is too weak for the spread of w"
    )
