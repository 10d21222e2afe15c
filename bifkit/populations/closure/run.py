"""A run of the closure, which chooses its resolution by comparing trial runs."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bifkit.errors import ComputationError, InputError, Undefined
from bifkit.models.arrays import Array, Profile
from bifkit.models.stepping import Run, RunOptions
from bifkit.populations.closure.noiseless import Noiseless
from bifkit.populations.closure.noisy import Noisy
from bifkit.populations.closure.scheme import COLUMNS, Scheme
from bifkit.populations.level import Level
from bifkit.populations.network.start import at_rest, firing
from bifkit.populations.stationary.state import diffusion

ACCURACY = 1.5e-3  # of a period, by Richardson's estimate: half of the 0.3 % that is promised
TRIAL = 8  # the length of a trial, in time scales; a burst's period is one to three
TRIAL_SAMPLES = 256
FINEST, FINEST_NOISELESS = 8, 4  # resolutions; each doubling costs four times as much
MOST_DEEPENINGS = 8
MOST_SNAPSHOTS = 512  # unless all are asked for


class ClosureRun(Run):
    """The columns at every sample, and snapshots in v that are thinned out as the run grows."""

    def __init__(self, model: Level, conditional: bool, options: RunOptions) -> None:
        offered = ("density", "conditional") if conditional else ("density",)
        for name in sorted(options.record - set(offered)):
            raise InputError(
                f"the {model.label} cannot record {name!r}, only {' and '.join(offered)}; the network has more"
            )
        self._cells, self._conditional = model.population, conditional
        self._start = firing(self._cells) if options.start == "firing" else at_rest(self._cells)
        self._trial_times = np.linspace(0, TRIAL * model.time_scale(), TRIAL_SAMPLES)
        self._lower_end = self._first_lower_end()
        self._notes: list[str] = []
        self.resolution = self._choose_resolution()
        self._scheme = self.scheme(self.resolution, options.step)
        self._most = math.inf if options.record else MOST_SNAPSHOTS
        self._samples, self._stride = 0, 1
        # Chunks of (numbers of the samples, their times, the snapshots by name).
        self._kept: list[tuple[Array, Array, Mapping[str, Array]]] = []

    def scheme(self, resolution: float, step: float | None = None) -> Scheme:
        """The closure at its start, discretised at this resolution."""
        if diffusion(self._cells):
            return Noisy(self._cells, self._start, resolution, self._lower_end, step)
        return Noiseless(self._cells, self._start, resolution, self._conditional, step)

    def _first_lower_end(self) -> float:
        cells, start = self._cells, self._start
        v_reset, v_peak = cells.parameters["v_reset"], cells.parameters["v_peak"]
        if cells.domain == "reflecting":
            return v_reset
        try:
            end = cells.lower_end(start.s, float(start.w.max()))
        except Undefined:
            end = v_reset
        return min(end, float(start.v[0]), v_reset - (v_peak - v_reset) / 4)

    def _choose_resolution(self) -> float:
        finest = FINEST if diffusion(self._cells) else FINEST_NOISELESS
        resolution = 1
        try:
            coarse = self._first_trial()
            while True:
                fine = self.scheme(resolution).run(self._trial_times, [])[0]
                error = _distance(self._trial_times, coarse, fine) / 3
                if error <= ACCURACY or resolution >= finest:
                    break
                resolution, coarse = 2 * resolution, fine
        except ComputationError:  # the run itself will report it, if it goes so far
            self._notes.append("the accuracy is unknown, since a trial run could not be finished")
            return resolution
        if error > ACCURACY:
            self._notes.append(
                f"the two finest resolutions differ by {3 * error:.1%}, so the course may be off by more than 0.3 %; "
                "it may be irregular, or close to a bifurcation"
            )
        return resolution

    def _first_trial(self) -> Array:
        """The columns at half of the resolution. On the open domain it also finds how deep the mesh must be."""
        v_reset = self._cells.parameters["v_reset"]
        watched = range(TRIAL_SAMPLES if self._lower_end < v_reset and diffusion(self._cells) else 0)
        for _ in range(MOST_DEEPENINGS):
            scheme = self.scheme(0.5)
            columns = scheme.run(self._trial_times, watched)[0]
            if not scheme.notes():
                break
            self._lower_end = max(v_reset - 1.7 * (v_reset - self._lower_end), self._cells.tables.edges[0])
        return columns

    def advance(self, times: Array) -> Mapping[str, Array]:
        numbers = self._samples + np.arange(len(times))
        self._samples += len(times)
        while self._samples > self._most * self._stride:
            self._stride *= 2
            self._kept = [self._thinned()] if self._kept else []
        kept = np.flatnonzero((numbers % self._stride == 0) | (numbers == numbers[-1]))
        columns, snapshots = self._scheme.run(np.ascontiguousarray(times, dtype=float), kept.tolist())
        self._kept.append((numbers[kept], times[kept], snapshots))
        if len(self._kept) > MOST_SNAPSHOTS and self._stride > 1:  # each chunk has kept its last sample
            self._kept = [self._thinned()]
        return dict(zip(COLUMNS, columns, strict=True))

    def _thinned(self) -> tuple[Array, Array, Mapping[str, Array]]:
        """The snapshots on the present stride, and the latest."""
        numbers, times, snapshots = zip(*self._kept, strict=True)
        joined = np.concatenate(numbers)
        rows = (joined % self._stride == 0) | (joined == joined[-1])
        by_name = {name: np.concatenate([chunk[name] for chunk in snapshots])[rows] for name in snapshots[0]}
        return joined[rows], np.concatenate(times)[rows], by_name

    def profiles(self) -> Mapping[str, Profile]:
        if not self._kept:
            return {}
        _, t, snapshots = self._thinned()
        return {name: Profile(values, {"t": t, "v": self._scheme.v}) for name, values in snapshots.items()}

    def recorded_bytes(self, duration: float, samples: float) -> float:
        return 24.0 * min(samples, self._most) * len(self._scheme.v) * (1 + self._conditional)

    def notes(self) -> Sequence[str]:
        return self._notes + self._scheme.notes()


def _distance(t: Array, coarse: Array, fine: Array) -> float:
    """How far two courses of (s, w) are apart: for a rhythm the relative gap in period, else that in level.

    A period that is off by ε shifts y by ε t y'. That saturates once the phases part, so the weight is capped.
    """
    y = fine[:2]
    drift = np.sqrt(np.mean((t[1:] * np.diff(y) / np.diff(t)) ** 2, axis=1))
    # With no firing at all, s is only the tail of the density; a thousandth of a spike is as good as none.
    scale = abs(y).max(axis=1) / 2 + np.minimum(drift, 30 * y.std(axis=1)) + 1e-3
    return float((np.sqrt(np.mean((coarse[:2] - y) ** 2, axis=1)) / scale).max())
