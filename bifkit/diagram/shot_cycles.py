"""The cycles of a diagram whose model has a flow map, once its equilibria are known."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from bifkit.continuation.outcome import End, Stop
from bifkit.diagram.audit import INTERRUPTED, Remarks
from bifkit.diagram.regions import paint
from bifkit.equilibria.domain import ParameterDomain, place
from bifkit.errors import ComputationError, interruptible
from bifkit.models.flow_map import FlowMap
from bifkit.models.ranges import units_at
from bifkit.numerics.arrays import Array
from bifkit.numerics.polylines import resampled
from bifkit.orbits.shooting import SHRUNK, Cycle
from bifkit.orbits.shooting_branches import Shooter
from bifkit.orbits.shooting_folds import (
    AT_BAUTIN,
    Homoclinic,
    NoCycle,
    Slice,
    Slicer,
    subcritical_stretches,
)
from bifkit.orbits.shooting_report import Curves
from bifkit.orbits.shooting_runs import Unsettled, attractor
from bifkit.orbits.shooting_starts import ShotLine
from bifkit.progress import Progress
from bifkit.results.curve import Curve, Point
from bifkit.results.diagram import Diagram, Regions

SHARES = np.linspace(0, 1, 201)[1:-1]  # of the range, at which something stable must be shown
AHEAD = 30  # pieces of work that are taken to be left, since no one knows where a curve will end
MOST_RUNS = 5  # in search of cycles where nothing is
RIVALS = (0.1309, 0.4871, 0.8419)  # shares at which a cycle is sought beside a stable state
BAND = 0.15  # in scaled units: a run starts from a fold's cycle too, if one is this near


def with_shot_cycles(
    steady: Diagram, flow_map: FlowMap, max_period: float | None, progress: Progress | None
) -> Diagram:
    """The diagram with its cycles."""
    remarks, regions, done = Remarks([*steady.notes], [*steady.failures]), steady.regions, count(1)

    def worked() -> None:
        if progress:
            progress(so_far := next(done), so_far + AHEAD)

    cycles = ShotCycles(ParameterDomain(steady.model, steady.bounds), flow_map, max_period, remarks, worked)
    try:
        with interruptible():
            if INTERRUPTED not in steady.failures:
                regions = cycles.add_to(steady.curves, regions)
    except KeyboardInterrupt:
        remarks.failures.append(INTERRUPTED)
    points = dict.fromkeys(point for curve in cycles.curves for point in curve.points)
    return replace(
        steady,
        curves=(*steady.curves, *cycles.curves),
        points=(*steady.points, *points),
        regions=regions,
        settings={**steady.settings, "cycles": True, "max_period": max_period},
        notes=tuple(dict.fromkeys(remarks.notes)),
        failures=tuple(remarks.failures),
    )


class ShotCycles:
    """`curves` holds what has been found, also after an interruption."""

    def __init__(
        self,
        domain: ParameterDomain,
        flow_map: FlowMap,
        max_period: float | None,
        remarks: Remarks,
        worked: Callable[[], None],
    ) -> None:
        self.domain, self.flow_map, self.remarks = domain, flow_map, remarks
        self._max_period, self._worked = max_period, worked
        self._made = Curves(domain.model, flow_map.names, list(domain.bounds))
        self._slices: list[Slice] = []
        self.curves: list[Curve] = []

    def _keep(self, kind: str, rows: Sequence[Cycle], ends: tuple[End, End]) -> None:
        self.curves.append(self._made.curve(kind, rows, ends))
        if any(end.stop is Stop.INTERRUPTED for end in ends):
            raise KeyboardInterrupt

    def add_to(self, steady: Sequence[Curve], regions: Regions | None) -> Regions | None:
        """Find the curves, and in two parameters give the regions with those of stable cycles."""
        if len(self.domain.bounds) == 1:
            self._along(steady)
        elif regions:
            self._across(steady)
            borders = [*steady, *(self._tied(curve, steady) for curve in self.curves)]
            colours = paint(self.domain.bounds, borders, self._probe, math.inf)
            colours[(colours == 0) & (regions.stable_equilibria <= 0)] = -1
            return replace(regions, stable_cycle=colours)
        return regions

    def _along(self, steady: Sequence[Curve]) -> None:
        """From the Hopf points, and then from runs wherever no stable cycle is shown."""
        (name,), (axis,) = self.domain.bounds, self.domain.axes
        hopf_points = list(dict.fromkeys(p for curve in steady for p in curve.points if p.kind == "H"))
        line = ShotLine(self.domain.model, self.flow_map, name, axis, self._max_period, {}, self._worked)
        shooter, refused = Shooter(line, hopf_points, self.remarks.notes), {}

        def reached(point: Point) -> bool:
            return any(point.parameters[name] in curve[name][[0, -1]] for curve in self.curves)

        # The mildest subcritical point comes first, since its branch most often passes through all the rest.
        for point in sorted(
            hopf_points, key=lambda point: ((point.l1 or 0.0) <= 0, abs(point.l1 or math.inf))
        ):
            if not _changes_stability(point, steady):
                self.remarks.notes.append("cycles that are born from an unstable state are not followed")
            elif self._max_period and self._max_period * (point.omega or 0.0) < 2 * math.pi:
                self.remarks.notes.append(
                    f"the cycles born at {self._place(point)} have periods above max_period"
                )
            elif not reached(point):
                try:
                    self._keep("LC", *shooter.from_hopf(point))
                except ComputationError as reason:
                    refused[point] = reason
        values, tried = np.array([axis.at(share) for share in SHARES]), np.zeros(len(SHARES), dtype=bool)
        for _ in range(MOST_RUNS):
            gaps = np.flatnonzero(~(tried | _stable(values, [*steady, *self.curves])))
            gap = max(np.split(gaps, np.flatnonzero(np.diff(gaps) > 1) + 1), key=len)
            if len(gap) < 2:
                break
            tried[gap[len(gap) // 4 : len(gap) - len(gap) // 4]] = True
            self._from_a_run(shooter, values.item(gap[len(gap) // 2]), self.remarks.failures)
        for value in map(axis.at, RIVALS):
            if _stable(np.array([value]), steady)[0] and not _stable(np.array([value]), self.curves)[0]:
                self._from_a_run(shooter, value, [])
        whole = {curve[name].item(row) for curve in self.curves if curve.complete for row in (0, -1)}
        self.curves = [
            c for c in self.curves if c.complete or not (c.ends[0] is SHRUNK and c[name][0] in whole)
        ]
        for point in (point for point in refused if not reached(point)):
            where = self._place(point)
            if any(shooter.explodes(point, found.fold) for found in shooter.brinks):
                self.remarks.notes.append(
                    f"the cycles born at {where} explode at once, where the large ones end, and are left out"
                )
            else:
                self.remarks.failures.append(f"no cycles could be started at {where}: {refused[point]}")

    def _from_a_run(self, shooter: Shooter, value: float, failures: list[str]) -> None:
        flow_map, values = self.flow_map, shooter.line.at(value)
        try:
            if seed := attractor(flow_map, flow_map.initial(values), 3 * flow_map.time_scale, values):
                failures = self.remarks.failures
                if seed.period < (self._max_period or math.inf):
                    self._keep("LC", *shooter.through(seed))
        except ComputationError as reason:
            failures.append(
                f"the attractor at {shooter.line.name} = {value:.6g} could not be followed: {reason}"
            )

    def _place(self, point: Point) -> str:
        return place(self.domain.bounds, (point.parameters[name] for name in self.domain.bounds))

    def _across(self, steady: Sequence[Curve]) -> None:
        """The folds of cycles beside each subcritical stretch of a Hopf curve."""
        axes = dict(zip(self.domain.bounds, self.domain.axes, strict=True))
        slicer = Slicer(self.domain.model, self.flow_map, axes, self._max_period, self._worked)
        for curve in (curve for curve in steady if curve.kind == "H"):
            bautin = [point for point in curve.points if point.kind == "GH"]
            for rows in subcritical_stretches(curve):
                where = place(axes, (curve[name][rows[len(rows) // 2]] for name in axes))
                if slicer.lengths(curve, rows)[-1] < 2 * AT_BAUTIN:
                    self.remarks.notes.append(
                        f"no fold of cycles was sought beside the short subcritical stretch at {where}"
                    )
                    continue
                try:
                    first, outward = slicer.at_hopf(curve, rows)
                    if not self._passes(first.place, slicer.units(first.place)):
                        slices, found, ends = slicer.curve(first, outward, bautin)
                        self._slices += slices
                        self._keep("LPC", found, ends)
                except NoCycle:
                    self.remarks.notes.append(f"no stable cycle was found beside the Hopf curve at {where}")
                except Homoclinic as end:
                    self.remarks.notes.append(
                        f"beside the Hopf curve at {where}, the period grows past {end}"
                    )
                except ComputationError as reason:
                    self.remarks.failures.append(
                        f"no fold of cycles was found beside the Hopf curve at {where}: {reason}"
                    )

    def _passes(self, spot: Array, units: Array) -> bool:
        lines = (np.column_stack([curve[name] for name in curve.free]) / units for curve in self.curves)
        return any(
            np.linalg.norm(resampled(line, 2e-3) - spot / units, axis=1).min() < 5e-3 for line in lines
        )

    def _tied(self, curve: Curve, steady: Sequence[Curve]) -> Curve:
        """With each loose end joined to the nearest curve, lest the thin band between them leak."""
        spots = np.column_stack([curve[name] for name in curve.free])
        units = units_at(self.domain.axes, spots[0])
        lines = (np.column_stack([other[name] for name in curve.free]) / units for other in steady)
        others = np.vstack([resampled(line, 2e-3) for line in lines])
        first, last = (
            others[np.linalg.norm(others - spots[k] / units, axis=1).argmin()] * units for k in (0, -1)
        )
        loose = [end.stop not in (Stop.BOUND, Stop.CLOSED) for end in curve.ends]
        spots = np.vstack([*[first] * loose[0], *spots, *[last] * loose[1]])
        return replace(curve, columns=dict(zip(curve.free, spots.T, strict=True)))

    def _probe(self, spot: Array) -> int:
        """Whether a run finds a stable cycle, or −1 if it cannot tell."""
        flow_map, values = self.flow_map, dict(zip(self.domain.bounds, spot.tolist(), strict=True))
        units = units_at(self.domain.axes, spot)
        distances = {each: np.linalg.norm((each.place - spot) / units) for each in self._slices}
        self._worked()
        with contextlib.suppress(ComputationError):
            if distances and min(distances.values()) < BAND:
                seed = min(distances, key=distances.__getitem__).seed
                with contextlib.suppress(Unsettled):
                    return int(attractor(flow_map, seed.state, 2 * seed.period, values) is not None)
            return int(
                attractor(flow_map, flow_map.initial(values), 3 * flow_map.time_scale, values) is not None
            )
        return -1


def _changes_stability(point: Point, steady: Sequence[Curve]) -> bool:
    (name,) = point.free
    rows = (
        (curve, int(abs(curve[name] - point.parameters[name]).argmin()))
        for curve in steady
        if point in curve.points
    )
    return any((curve.own("stable")[max(row - 1, 0) : row + 2] == 1).any() for curve, row in rows)


def _stable(values: Array, curves: Sequence[Curve]) -> NDArray[np.bool_]:
    """Whether one of the curves is stable at each value."""
    shown = np.zeros(len(values), dtype=bool)
    for curve in curves:
        column, stable = curve[curve.free[0]], curve.own("stable") == 1
        low, high = np.sort([column[:-1], column[1:]], axis=0)[:, stable[:-1] & stable[1:]]
        shown |= ((low <= values[:, None]) & (values[:, None] <= high)).any(axis=1)
    return shown
