"""A run of the closure, with its snapshots."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bifkit.errors import InputError
from bifkit.models.arrays import Array, Profile
from bifkit.models.stepping import Run, RunOptions
from bifkit.populations.closure.scheme import COLUMNS
from bifkit.populations.closure.trials import Trials
from bifkit.populations.level import Level

MOST_SNAPSHOTS = 512  # unless all are asked for


class ClosureRun(Run):
    """The columns at every sample, and snapshots in v that are thinned out as the run grows."""

    def __init__(self, model: Level, conditional: bool, options: RunOptions) -> None:
        offered = ("density", "conditional") if conditional else ("density",)
        for name in sorted(options.record - set(offered)):
            raise InputError(
                f"the {model.label} cannot record {name!r}, only {' and '.join(offered)}; try the network"
            )
        trials = Trials(model, conditional, options.start)
        resolution, self._notes = trials.choose()
        self._scheme = trials.scheme(resolution, options.step)
        self._most, self._quantities = math.inf if options.record else MOST_SNAPSHOTS, len(offered)
        self._samples, self._stride = 0, 1
        # Chunks of (numbers of the samples, their times, the snapshots by name).
        self._kept: list[tuple[Array, Array, Mapping[str, Array]]] = []

    def advance(self, times: Array) -> Mapping[str, Array]:
        numbers = self._samples + np.arange(len(times), dtype=float)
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
        return 24.0 * min(samples, self._most) * len(self._scheme.v) * self._quantities

    def notes(self) -> Sequence[str]:
        return self._notes + self._scheme.notes()
