"""The verb `cycles` for a model with a flow map."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from bifkit.equilibria.api import hopf_curve
from bifkit.equilibria.domain import axes_of
from bifkit.errors import InputError
from bifkit.models.flow_map import FlowMap, TimeSeries
from bifkit.models.model import FlowModel, Model
from bifkit.models.ranges import Bounds
from bifkit.orbits.large_flow import LargeFlowMap
from bifkit.orbits.report import Report
from bifkit.orbits.rows import first_row, require_within
from bifkit.orbits.shooting_branches import Rows, Shooter
from bifkit.orbits.shooting_folds import Slicer, subcritical_stretches
from bifkit.orbits.shooting_report import Curves
from bifkit.orbits.shooting_runs import attractor
from bifkit.orbits.shooting_starts import ShotLine, ShotSeed
from bifkit.results.curve import Curve, Point
from bifkit.results.trace import Trace


def flow_map_of(model: Model, bounds: Bounds, points: Iterable[Point]) -> FlowMap:
    """The model's own, or else that of its ODEs, whose sizes a Hopf point among `points` tells."""
    return model._flow_map() or LargeFlowMap(cast(FlowModel, model), bounds, points)


def shot_curve(start: Point | Curve | Trace, bounds: Bounds, max_period: float | None) -> Report:
    model = start.model.replace(**start.parameters) if isinstance(start, Point) else start.model
    if not isinstance(start, Curve):
        require_within(model, bounds)
    flow_map = flow_map_of(model, bounds, [start] if isinstance(start, Point) else [])
    axes, notes = dict(zip(bounds, axes_of(model, bounds), strict=True)), list[str]()
    if len(bounds) == 2:
        rows, ends = _folds(start, Slicer(model, flow_map, axes, max_period), bounds)
    elif isinstance(start, Point) and start.kind in ("H", "GH"):
        line = ShotLine(model, flow_map, *next(iter(axes.items())), max_period)
        rows, ends = Shooter(line, notes=notes).from_hopf(start)
    else:
        (name, axis), seed = next(iter(axes.items())), _seed(start, flow_map, bounds)
        model = model.replace(**seed.values)
        line = ShotLine(model, flow_map, name, axis, max_period, dict(seed.values))
        rows, ends = Shooter(line, notes=notes).through(
            _stable_near(seed, line) if isinstance(start, Point) else seed
        )
    curve = Curves(model, flow_map.names, list(bounds)).curve("LC" if len(bounds) == 1 else "LPC", rows, ends)
    return Report(curve, (), (), tuple(notes), ())


def _stable_near(seed: ShotSeed, line: ShotLine) -> ShotSeed:
    """At a special point itself the equations are singular, or too sensitive."""
    value = seed.values[line.name]
    for side in (-1, 1):
        beside = float(np.clip(value + 0.01 * side * line.axis.unit(value), *line.axis.range))
        if found := attractor(line.flow_map, seed.state, 2 * seed.period, line.at(beside)):
            return found
    return seed


def _folds(start: Point | Curve | Trace, slicer: Slicer, bounds: Bounds) -> Rows:
    if isinstance(start, Point) and start.kind == "GH":
        hopf = hopf_curve(start, bounds)
        places = np.column_stack([hopf[name] for name in bounds])
        distances = np.array([np.linalg.norm(slicer.offset(start, place)) for place in places])
        rows = min(subcritical_stretches(hopf), key=lambda rows: distances[rows].min(), default=None)
        if rows is None:
            raise InputError(
                "no stable state is lost subcritically beside this Bautin point, within the bounds"
            )
        first, bautin = slicer.at_hopf(hopf, rows), hopf.points
    elif not isinstance(start, Trace) and start.kind == "LPC":
        first, bautin = slicer.at_cycle(_seed(start, slicer.flow_map, bounds)), ()
    else:
        raise InputError(
            f"in two parameters, the {slicer.model.label} starts from a fold of cycles or a Bautin point"
        )
    return slicer.curve(*first, [point for point in bautin if point.kind == "GH"])[1:]


def _seed(start: Point | Curve | Trace, flow_map: FlowMap, bounds: Bounds) -> ShotSeed:
    """From a stored course, which brings the neurons into their state. Of a curve's, a stable one is best."""
    model: Model = start.model
    values = {name: (start if isinstance(start, Point) else model).parameters[name] for name in bounds}
    if isinstance(start, Trace):
        if not start.period:
            raise InputError(
                f"the run does not repeat, so it has no cycle to start from: it is {start.rhythm}"
            )
        t = np.append(start.t[-1] - start.period, start.t[start.t > start.t[-1] - start.period])
        course = TimeSeries(
            t - t[0], np.column_stack([np.interp(t, start.t, start[name]) for name in flow_map.names])
        )
    else:
        orbit = start.orbit if isinstance(start, Point) else None
        if isinstance(start, Curve) and start.kind in ("LC", "LPC"):
            row = first_row(start, bounds, wanted=start.own("stable") == 1)
            orbit, values = start.orbits[row], values | {name: float(start[name][row]) for name in start.free}
        if orbit is None:
            raise InputError(f"cycles cannot start from a {start.name} {type(start).__name__.lower()}")
        course = TimeSeries(orbit.axes["t"], orbit.values)
    return ShotSeed(flow_map.entrained(course, values), float(course.t[-1]), values)
