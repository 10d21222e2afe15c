"""Draws curves, special points and diagrams."""

import warnings
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.path import Path
from numpy.typing import NDArray

from bifkit.errors import BifkitWarning, InputError, unknown_name
from bifkit.models.model import FlowModel, Model
from bifkit.models.ranges import Bounds, as_ranges, logarithmic
from bifkit.numerics.arrays import Array, Profile
from bifkit.plotting import styles
from bifkit.plotting.canvas import FLAT, Canvas
from bifkit.plotting.series import Series
from bifkit.plotting.shapes import SUBSTEPS, outline, signed_parts, smoothed
from bifkit.plotting.styles import Style
from bifkit.results.curve import Curve, Point, Stop
from bifkit.results.diagram import Diagram

SAME_PLACE = 1e-7  # of a curve's extent: a point that two curves share was located on only one of them
SPECK = 2e-3  # of a curve's extent
MOST_ORBITS = 12  # of one branch in a phase portrait
BAND_SAMPLES = 2000  # across the range, for the bistable band: finer than a printed page
# A branch that runs off to infinity would flatten the rest, so the view drops this share of the range of x.
RUNAWAY_SHARE = 0.03
FLATTENED = 4.0  # times the span of what matters, beyond which unstable parts are cut off
FREQUENCY = "frequency"  # of cycles, unless the model has that name itself
MOST_LABELS = 4  # points of one kind; more are named by the legend alone

_OUTPUTS = WeakKeyDictionary[Curve, dict[str, list[Array]]]()  # a plot asks for each several times


def variables(model: Model) -> list[str]:
    """The names of an orbit's columns."""
    return list(model.state) if isinstance(model, FlowModel) else list(model._signals)


def liveliest(curves: Sequence[Curve], names: Sequence[str]) -> str:
    """The first of these variables that moves along the curves; a picture of a constant says little."""
    columns = {name: [column for curve in curves for column in _extremes(curve, name)] for name in names}
    values = {name: np.concatenate(held) for name, held in columns.items() if held}
    size = max((abs(held).max() for held in values.values()), default=0)
    moving = (name for name, held in values.items() if np.ptp(held) > FLAT * size)
    return next(moving, next(iter(names), ""))


def _extremes(curve: Curve, name: str) -> list[Array]:
    """What stands for a name on this curve: a column, a cycle's two extremes, or a fixed parameter."""
    if name in curve:
        return [curve[name]]
    if f"{name}_max" in curve:
        return [curve.own(f"{name}_max"), curve.own(f"{name}_min")]
    if name in curve.model.parameters:
        return [np.full(len(curve), curve.model.parameters[name])]
    if name == FREQUENCY and curve.renamed.get("period", "period") in curve and curve.kind != "EQ":
        return [1 / curve.own("period")]
    known = _OUTPUTS.setdefault(curve, {})
    if name not in known:
        known[name] = _output_extremes(curve, name)
    return known[name]


def _output_extremes(curve: Curve, name: str) -> list[Array]:
    """Of an auxiliary output or a mean field's rate, over the samples of each orbit."""
    names, extremes = variables(curve.model), []
    for row, orbit in enumerate(curve.orbits):
        values = dict(zip(names, orbit.values.T, strict=False)) | {
            free: curve[free][row] for free in curve.free
        }
        if (course := curve.model._output(name, values)) is None:
            return []
        extremes.append((course.max(), course.min()))
    return list(np.array(extremes).T)


def _shows_orbits(canvas: Canvas, model: Model) -> bool:
    names = variables(model)
    return canvas.y in names and canvas.x in (*names, "t")


def _special_rows(curve: Curve) -> NDArray[np.bool_]:
    special = np.zeros(len(curve), dtype=bool)
    special[[0, -1]] = [end.stop in (Stop.POINT, Stop.EDGE) for end in curve.ends]
    for point in curve.points:
        near = [
            abs(curve[name] - point.parameters[name]) <= SAME_PLACE * np.ptp(curve[name])
            for name in curve.free
        ]
        special |= np.all(near, axis=0)
    return special


def _looks(curve: Curve) -> tuple[Array, dict[int, Style]]:
    """The values whose sign picks the style, and the style for each sign."""
    if curve.kind == "H":
        return curve.own("l1"), styles.SPIKING_HOPF if curve.mode == "spiking" else styles.HOPF
    if curve.kind in styles.BRANCHES:
        return curve.own("stable") - 0.5, styles.BRANCHES[curve.kind]
    return np.full(len(curve), np.nan), {0: styles.CURVES[curve.kind]}


def _draw_line(canvas: Canvas, member: Series, curve: Curve) -> bool:
    """Draw the curve without its points, and say whether it has what the axes ask for."""
    values, looks = _looks(curve)
    if curve.kind == "SIM" and _shows_orbits(canvas, curve.model):
        return False
    if curve.orbits and _shows_orbits(canvas, curve.model):
        for row in np.unique(np.linspace(0, len(curve) - 1, MOST_ORBITS).round().astype(int)):
            look = styles.ORBITS[int(np.nan_to_num(np.sign(values[row])))] if curve.kind == "LC" else looks[0]
            _draw_orbit(canvas, member, curve.orbits[row], curve.model, look)
        return True
    pairs = [(x, y) for x in _extremes(curve, canvas.x) for y in _extremes(curve, canvas.y)]
    parts = list(signed_parts(values, _special_rows(curve)))
    for x, y in pairs:
        fine_x, fine_y = _smoothed(canvas, x, y)
        if curve.kind == "SIM":  # samples, with nothing known between them
            member.line(canvas.ax, x, y, styles.SIMULATED)
        for sign, part in parts if curve.kind != "SIM" else ():
            # Beside a Bogdanov-Takens point l1 is unknown, for a stretch too short to see or to name.
            if sign or len(parts) == 1 or not _is_speck(fine_x, fine_y, part):
                member.line(canvas.ax, fine_x[part], fine_y[part], looks[sign])
        for end, row in zip(curve.ends, (0, -1), strict=True):
            if not end.finished and len(curve):
                member.line(canvas.ax, x[row], y[row], styles.STOPPED)
    return bool(pairs)


def _is_speck(x: Array, y: Array, part: slice) -> bool:
    return all(np.ptp(values[part]) < SPECK * np.ptp(values) for values in (x, y))


def _smoothed(canvas: Canvas, x: Array, y: Array) -> tuple[Array, Array]:
    """As the axes show it. A period is smooth in its logarithm on any axis."""
    logs = [canvas.is_logarithmic("x"), canvas.is_logarithmic("y") or canvas.y == "period"]
    logs = [log and bool((values > 0).all()) for log, values in zip(logs, (x, y), strict=True)]
    x, y = smoothed(np.log(x) if logs[0] else x, np.log(y) if logs[1] else y)
    return np.exp(x) if logs[0] else x, np.exp(y) if logs[1] else y


def _draw_orbit(canvas: Canvas, member: Series, orbit: Profile, model: Model, look: Style) -> None:
    columns = {"t": orbit.axes["t"], **dict(zip(variables(model), orbit.values.T, strict=True))}
    member.line(canvas.ax, *smoothed(columns[canvas.x], columns[canvas.y]), look)


def _point_values(point: Point, name: str, curves: Sequence[Curve]) -> list[float]:
    """Where a point lies along an axis: nowhere, at one value, or at a cycle's two extremes."""
    if name in point.parameters:
        return [point.parameters[name]]
    if point.orbit is not None and name in (names := variables(point.model)):
        course = point.orbit.values[:, names.index(name)]
        return [course.max(), course.min()]
    if name in point.state:
        return [point.state[name]]
    if name in ("omega", "l1", "period") and getattr(point, name) is not None:
        return [getattr(point, name)]
    if name == "period" and point.kind == "H" and point.omega:  # of the cycles that are born there
        return [2 * np.pi / point.omega]
    if (
        name == FREQUENCY
        and (point.period or point.kind == "H")
        and not any(name in curve for curve in curves)
    ):
        return [1 / point.period if point.period else (point.omega or 0.0) / (2 * np.pi)]
    for curve in curves:
        if point in curve.points and (columns := _extremes(curve, name)):
            row = np.argmin(sum(abs(curve[free] - point.parameters[free]) for free in curve.free))
            return [column[row] for column in columns]
    return []


def draw_point(
    canvas: Canvas, member: Series, point: Point, curves: Sequence[Curve] = (), labelled: bool = True
) -> bool:
    """Mark and label a point, or draw its orbit, and say whether it has what the axes ask for."""
    if point.orbit is not None and _shows_orbits(canvas, point.model):
        _draw_orbit(canvas, member, point.orbit, point.model, styles.CURVES.get(point.kind, styles.PLAIN))
        return True
    places = [
        (x, y) for x in _point_values(point, canvas.x, curves) for y in _point_values(point, canvas.y, curves)
    ]
    markers = [member.line(canvas.ax, x, y, styles.POINTS[point.kind]) for x, y in places]
    if markers and labelled:
        canvas.labels.add(point.name, markers[0])
    return bool(markers)


def draw_curves(canvas: Canvas, member: Series, curves: Sequence[Curve], points: Sequence[Point]) -> None:
    """Draw those curves that have what the axes ask for, and the points."""
    drawn = [curve for curve in curves if _draw_line(canvas, member, curve)]
    if curves and not drawn:
        name = canvas.y if any(_extremes(curve, canvas.x) for curve in curves) else canvas.x
        raise unknown_name("column", name, [column for curve in curves for column in curve.columns])
    left_out = any(curve.kind in ("LC", "SIM") and not _extremes(curve, canvas.y) for curve in curves)
    if left_out and any(curve.kind == "EQ" for curve in drawn):
        warnings.warn(
            f"some cycles have no record of {canvas.y}, and are left out", BifkitWarning, stacklevel=2
        )
    if canvas.y == FREQUENCY and not any(FREQUENCY in curve for curve in drawn):
        _draw_silence(canvas, member, curves)
    for point in points:
        few = sum(other.kind == point.kind for other in points) <= MOST_LABELS
        draw_point(canvas, member, point, drawn, few)
    _choose_view(canvas, drawn, points)


def _draw_silence(canvas: Canvas, member: Series, curves: Sequence[Curve]) -> None:
    """In an f-I curve, a stable equilibrium has the frequency zero."""
    canvas.keep_in_view(np.zeros(1), crop=False)
    for curve in curves:
        for x in _extremes(curve, canvas.x) if curve.kind == "EQ" else ():
            x = _smoothed(canvas, x, np.zeros(len(x)))[0]
            for sign, part in signed_parts(_looks(curve)[0], _special_rows(curve)):
                if sign > 0:
                    member.line(canvas.ax, x[part], 0 * x[part], styles.BRANCHES["EQ"][1])


def draw_lone_point(canvas: Canvas, member: Series, point: Point) -> None:
    """A point that has no place on the axes is an error when it was asked for by itself."""
    if not draw_point(canvas, member, point):
        raise InputError(f"this {point.name} point has no place on axes of {canvas.x} and {canvas.y}")


def _choose_view(canvas: Canvas, curves: Sequence[Curve], points: Sequence[Point]) -> None:
    """The view holds the stable parts and the special points, and the rest if that does not flatten them."""
    if canvas.y in (name for curve in curves for name in curve.free):
        return
    whole, runaway = [np.empty(0)], False
    matters = [np.array(_point_values(point, canvas.y, curves)) for point in points]
    for curve in curves:
        for x, y in zip(_extremes(curve, canvas.x) * 2, _extremes(curve, canvas.y), strict=False):
            travelled = np.concatenate([[0], np.cumsum(abs(np.diff(x)))])
            # A branch may also near a bound for ever.
            steep = [
                abs(x[a] - x[b]) < 1e-6 * travelled[-1]
                for a, b in ((0, min(1, len(x) - 1)), (-1, len(x) - 2))
            ]
            away = [
                e.stop is Stop.INFINITE or (e.stop is Stop.BOUND and s)
                for e, s in zip(curve.ends, steep, strict=True)
            ]
            margins = RUNAWAY_SHARE * travelled[-1] * np.array(away)
            kept = (travelled >= margins[0]) & (travelled <= travelled[-1] - margins[1])
            whole.append(y[kept])
            matters.append(y[kept & (curve.own("stable") == 1)])
            runaway |= any(away)
    shown, wanted = (
        values[np.isfinite(values)] for values in map(np.concatenate, (whole, [whole[0], *matters]))
    )
    if canvas.y != "period" and len(wanted) and (span := np.ptp(wanted)) > FLAT * abs(wanted).max():
        near = shown.clip(wanted.min() - span, wanted.max() + span)
        if len(shown) and np.ptp(shown) > FLATTENED * span:
            shown, runaway = near, True
        shown = np.append(shown, wanted)
    canvas.keep_in_view(shown, runaway)


def draw_landmarks(canvas: Canvas, model: Model, bounds: Bounds) -> None:
    """Lines such as the rheobase, unless they move with the other parameter."""
    for text, (name, value) in model.landmarks().items():
        if name in (canvas.x, canvas.y) and name in bounds and bounds[name][0] < value < bounds[name][1]:
            others = [{other: end} for other, ends in bounds.items() if other != name for end in ends]
            if all(model.replace(**change).landmarks().get(text) == (name, value) for change in others):
                canvas.landmark(text, name, value)


def draw_diagram(canvas: Canvas, member: Series, diagram: Diagram, shade: bool) -> None:
    """The curves and points, over the shaded regions."""
    ranges = as_ranges(diagram.bounds)
    canvas.use_logarithms(logarithmic(ranges))
    draw_curves(canvas, member, diagram.curves, diagram.points)
    canvas.show(diagram.bounds)
    draw_landmarks(canvas, diagram.model, dict(diagram.bounds))
    if shade and diagram.regions is not None and {canvas.x, canvas.y} == set(diagram.bounds):
        equilibria, cycle = diagram.regions.stable_equilibria, diagram.regions.stable_cycle
        masks = {styles.NO_EQUILIBRIUM: equilibria == 0, styles.UNKNOWN: equilibria < 0}
        if cycle is not None:
            masks[styles.BISTABLE] = (cycle == 1) & (equilibria > 0)
            masks[styles.CYCLES_UNKNOWN] = (cycle < 0) & (equilibria > 0)
        if cycle is not None and not equilibria.any():  # as in a forced system, where that would shade all
            masks = {styles.STABLE_CYCLE: cycle == 1}
        for style, mask in masks.items():
            turned = mask if next(iter(diagram.bounds)) == canvas.x else mask.T
            if (path := outline(turned, ranges[canvas.x], ranges[canvas.y])) is not None:
                member.area(canvas.ax, path, style)
    elif shade and list(diagram.bounds) == [canvas.x]:
        _draw_bistable_band(canvas, member, diagram)


def _draw_bistable_band(canvas: Canvas, member: Series, diagram: Diagram) -> None:
    samples = as_ranges(diagram.bounds)[canvas.x].at(np.linspace(0, 1, BAND_SAMPLES))
    stable = {kind: np.zeros(BAND_SAMPLES, dtype=bool) for kind in styles.BRANCHES}
    for curve in diagram.curves:
        if curve.kind in stable:
            rows = np.arange(len(curve))
            x = np.interp(np.arange(SUBSTEPS * rows[-1] + 1) / SUBSTEPS, rows, curve[canvas.x])
            for sign, part in signed_parts(_looks(curve)[0], _special_rows(curve)):
                if sign > 0:
                    stable[curve.kind] |= (x[part].min() < samples) & (samples < x[part].max())
    edges = np.flatnonzero(np.diff(np.concatenate([[0], stable["EQ"] & stable["LC"], [0]])))
    for low, high in zip(samples[edges[::2]], samples[edges[1::2] - 1], strict=True):
        if high > low:
            band = Path([(low, 0), (high, 0), (high, 1), (low, 1), (low, 0)], closed=True)
            member.area(canvas.ax, band, styles.BISTABLE, canvas.ax.get_xaxis_transform())
