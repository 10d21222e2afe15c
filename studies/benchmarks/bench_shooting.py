"""The cycles of the density levels: each estimate of an error, beside the true error by a far finer map."""

from dataclasses import replace

import numpy as np

import bifkit as bk
from bifkit.circuits.population_levels import beginning_of
from bifkit.equilibria.domain import axes_of
from bifkit.models.flow_map import TimeSeries
from bifkit.models.ranges import as_ranges
from bifkit.orbits.shooting import Cycle
from bifkit.orbits.shooting_branches import to_the_limit
from bifkit.orbits.shooting_runs import brink
from bifkit.orbits.shooting_starts import ShotLine, ShotSeed
from bifkit.simulation.peaks import find_cycles
from studies.benchmarks.harness import Row

CASES = (
    (bk.Population.preset("CH", g=1.2, sigma=0.04), {"I": (-0.15, 0.3)}),
    (bk.Population.preset("IB", I=0.08, sigma=0.02), {"g": (1.6, 2.4)}),
    (bk.Population.preset("CH", g=3, sigma=0.04), {"I": (-0.15, 0.3)}),
)
FINER = {"closure": 6.0, "full_density": 2.2}  # divides every spacing, those of the sections too
PERIODS = 6  # rows of a branch that are checked


def _seed(line: ShotLine, curve: bk.Curve, row: int) -> ShotSeed:
    """A row's cycle, once it has run for a while at the line's resolution."""
    orbit, values, period = curve.orbits[row], line.at(curve[line.name][row]), curve["period"][row]
    state = line.flow_map.entrained(TimeSeries(orbit.axes["t"], orbit.values), values)
    state, (t, signals), _ = line.flow_map(state, 5 * period, values)
    w = signals[:, line.flow_map.names.index("w")]
    late = w[t > t[-1] / 2]
    return ShotSeed(state, find_cycles(t, w, late.min(), late.max()).intervals[-1], values)


def _period_ratio(line: ShotLine, curve: bk.Curve, row: int) -> tuple[float, float]:
    """Its true error over the estimate, and over the period. That of the parameter counts by the slope."""
    periods, near = curve["period"], slice(row - 1, row + 2)
    slope = abs(np.diff(periods[near]) / np.diff(curve[line.name][near])).mean()
    error = abs(_seed(line, curve, row).period - periods[row])
    return error / (curve["period_error"][row] + slope * curve["error"][row]), error / periods[row]


def _gap_to_a_run(curve: bk.Curve, row: int) -> float:
    (name,), period = curve.free, curve["period"][row]
    run = bk.simulate(curve.model.replace(**{name: curve[name][row]}), 14 * period, start="rest")
    return float(abs((run.period or np.inf) / period - 1))


def _true_fold(line: ShotLine, curve: bk.Curve, fold: bk.Point, stable: list[int]) -> float:
    value, values = fold.parameters[line.name], curve[line.name]
    clear = (row for row in stable if line.apart(values[row], value) > 0.01)
    seed = _seed(line, curve, row := min(clear, key=lambda row: abs(values[row] - value)))
    if fold.note:  # in an explosion
        cycle = Cycle(seed.values, line.flow_map(*seed).course, 0.0, 0.0, 0)
        return brink(line, seed.state, cycle, value, fold.error, 0.0).fold.values[line.name]
    problem, node = line.start(seed, np.sign(value - values[row]))
    problem.ends_at, problem.gap = lambda _: True, 0.0  # runs would be too rough
    return to_the_limit(line, problem, node).rows[-1].values[line.name]


def errors(cells: bk.Population, level: str, box: dict[str, tuple[float, float]]) -> list[Row]:
    model, (name,) = getattr(cells, level)(), box
    curve = max((c for c in bk.diagram(model, box, cycles=True).curves if c.kind == "LC"), key=len)
    usual = type(model._flow_map())
    finer = type("Finer", (usual,), {"resolution": usual.resolution * FINER[level]})
    line = ShotLine(model, finer(beginning_of(cells, "rest")), name, axes_of(model, as_ranges(box))[0])
    stable = [k for k in range(1, len(curve) - 1) if curve["log_multiplier_1"][k - 1 : k + 2].max() < -0.5]
    folds = [point for point in curve.points if point.kind == "LPC"]
    for fold in folds:  # within its error there may be no true cycle to compare with
        stable = [k for k in stable if abs(curve[name][k] - fold.parameters[name]) > fold.error]
    sampled = stable[:: -(-len(stable) // PERIODS)]
    ratios = np.array([_period_ratio(line, curve, row) for row in sampled])
    held = ", ".join(f"{key} = {cells.parameters[key]:g}" for key in ("g", "I") if key != name)
    where = f"{model.label} of {cells.name}, {held}, along {name}"
    title = f"shooting: true error over estimate, {where}"
    detail = f"the worst of {len(ratios)}; the largest true error is {ratios[:, 1].max():.3%}"
    rows = [Row(f"{title}, periods", ratios[:, 0].max(), at_most=3, detail=detail)]
    gaps = sorted(_gap_to_a_run(curve, row) for row in sampled)
    detail = f"the worst of {len(gaps)}, whose median is {np.median(gaps):.3%}"
    rows.append(Row(f"shooting: period against simulate, {where}", gaps[-1], at_most=2e-3, detail=detail))
    for fold in folds:
        value, true = fold.parameters[name], _true_fold(line, curve, fold, stable)
        detail = f"{value:.6f} ± {fold.error:.1e}, against {true:.6f}"
        rows.append(
            replace(rows[0], name=f"{title}, fold", value=abs(true - value) / fold.error, detail=detail)
        )
    return rows


def run(quick: bool) -> list[Row]:
    levels = ["closure"] if quick else FINER
    return [
        row
        for level in levels
        for cells, box in CASES[: 1 if quick else 3]
        for row in errors(cells, level, box)
    ]
