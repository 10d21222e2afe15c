"""From the rows of shooting to curves and special points."""

import cmath
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from bifkit.continuation.outcome import End
from bifkit.models.model import Model
from bifkit.numerics.arrays import Array, Profile
from bifkit.orbits.shooting import Cycle
from bifkit.results.curve import Curve, Point, with_own_columns


def stabilities(rows: Sequence[Cycle]) -> Array:
    """Where a multiplier is within its error of the circle, that of the rows up to the next special point."""
    stable = np.array([math.nan if row.unstable is None else row.unstable == 0 for row in rows], dtype=float)
    for way in (range(1, len(rows)), range(len(rows) - 2, -1, -1)):
        for k in way:
            if math.isnan(stable[k]) and not (rows[k].kind or rows[k - way.step].kind):
                stable[k] = stable[k - way.step]
    for k in np.flatnonzero(np.isnan(stable)).tolist():  # where none is clear
        known = [abs(row.multiplier) < 1 for row in rows[max(k - 1, 0) : k + 2] if row.multiplier != 1]
        stable[k] = all(known) if known else math.nan
    for k in (k for k, row in enumerate(rows) if row.kind):
        stable[k] = np.nan_to_num(stable[max(k - 1, 0) : k + 2]).max()
    return stable


def _filled(errors: Array) -> Array:
    """One that is not known is taken as the larger of the known ones to either side."""
    known = np.flatnonzero(np.isfinite(errors))
    if not len(known):
        return errors
    after = known.searchsorted(np.arange(len(errors)))
    beside = errors[known[np.clip([after - 1, after], 0, len(known) - 1)]].max(axis=0)
    return np.where(np.isfinite(errors), errors, beside)


def _orbit(row: Cycle) -> Profile:
    """At a few hundred times, which follow the steps."""
    t, signals = row.course
    kept = np.unique(np.linspace(0, len(t) - 1, 257).round().astype(int))
    return Profile(signals[kept], {"t": t[kept], "variable": np.arange(signals.shape[1], dtype=float)})


class Curves:
    """Makes results of rows. Curves that meet at a special point share it."""

    def __init__(self, model: Model, names: Sequence[str], free: Sequence[str]) -> None:
        """`names` are those of the signals."""
        self.model, self.names, self.free = model, names, tuple(free)
        self._point = cache(self._point)  # type: ignore[method-assign]
        self._orbit = cache(_orbit)

    def _point(self, row: Cycle) -> Point:
        return Point(
            row.kind,
            {**self.model.parameters, **row.values},
            dict(zip(self.names, row.course.signals[0].tolist(), strict=True)),
            float(row.error),
            self.free,
            self.model,
            period=row.period,
            coefficients={"angle": abs(cmath.phase(row.multiplier))} if row.kind == "NS" else {},
            note="in a canard explosion; the period and the orbit are of a stable cycle before it"
            * row.canard,
            orbit=self._orbit(row),
        )

    def curve(self, kind: str, rows: Sequence[Cycle], ends: tuple[End, End]) -> Curve:
        columns = {name: np.array([row.values[name] for row in rows]) for name in self.free}
        ours = {"period": np.array([row.period for row in rows])}
        ours["stable"] = stabilities(rows) if kind == "LC" else np.ones(len(rows))
        for index, name in enumerate(self.names):
            for word, extreme in (("min", np.min), ("max", np.max)):
                ours[f"{name}_{word}"] = np.array([extreme(row.course.signals[:, index]) for row in rows])
        multipliers = np.array([row.multiplier for row in rows], dtype=complex)
        ours["log_multiplier_1"] = np.log(abs(multipliers) + 1e-300)
        ours["multiplier_angle_1"] = abs(np.angle(multipliers))
        ours["multiplier_error"] = np.array([row.multiplier_error for row in rows])
        ours["error"] = np.array([row.error for row in rows])
        if kind == "LC":
            shares = [row.period_error / row.period for row in rows]
            ours["error"], ours["period_error"] = (
                _filled(ours["error"]),
                _filled(np.array(shares)) * ours["period"],
            )
        points = tuple(self._point(row) for row in rows if row.kind and kind == "LC")
        columns, renamed = with_own_columns(columns, ours)
        orbits = tuple(map(self._orbit, rows))
        return Curve(kind, self.free, columns, ends, self.model, points, orbits=orbits, renamed=renamed)
