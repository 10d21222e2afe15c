"""Two-parameter diagrams of the presets and of published neurons, at both levels of density.

Each special point is also sought on a far finer mesh, to judge its error estimate.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from matplotlib import pyplot

import bifkit as bk
from bifkit.continuation.corrector import rounding_noise
from bifkit.continuation.segment import Segment
from bifkit.equilibria.hopf import HopfProblem
from bifkit.neurons.fokker_planck_1d.response import Collocation
from bifkit.neurons.fokker_planck_2d.adaptation_grid import Stencils
from bifkit.neurons.fokker_planck_2d.grid_builder import GridBuilder, RefinementLevel, Setting
from bifkit.neurons.fokker_planck_2d.resolution import Resolution
from bifkit.neurons.fokker_planck_2d.response import SteadyDensity

PRESETS, SIGMAS = ("CA1", "CH", "IB", "RS", "FS", "KS"), (0.01, 0.03, 0.05, 0.1)
# In mV and ms, with currents in pA and conductances in nS where there is a capacitance.
Table = dict[str, tuple[float, ...]]
IZHIKEVICH_2003: Table = {
    "regular": (0.02, 0.2, -65, 8),
    "chattering": (0.02, 0.2, -50, 2),
    "fast": (0.1, 0.2, -65, 2),
}
# C, k, v_r, v_t, v_peak, a, b, c, d
IZHIKEVICH_2007: Table = {
    "regular": (100, 0.7, -60, -40, 35, 0.03, -2, -50, 100),
    "bursting": (150, 1.2, -75, -45, 50, 0.01, 5, -56, 130),
}
# C, g_L, E_L, V_T, Δ_T, a, τ_w, b, V_r. The peak is cut off five Δ_T above V_T.
ADAPTIVE_EXPONENTIAL: Table = {
    "Brette and Gerstner": (281, 30, -70.6, -50.4, 2, 4, 144, 80.5, -70.6),
    "Naud, initial burst": (130, 18, -58, -50, 2, 4, 150, 120, -50),
    "Naud, regular bursts": (200, 10, -58, -50, 2, 2, 120, 100, -46),
}

Box = dict[str, tuple[float, float]]


def _coupled(drift: str, adaptation: str, peak: float, reset: float, jump: float) -> bk.Circuit:
    neurons = {"drift": drift, "adaptation": adaptation, "v_peak": peak, "v_reset": reset, "w_jump": jump}
    return bk.Circuit({"E": {**neurons, "sigma": 1.5}}, {"s": "rate_E - s/5"}, {"g": 0, "I": 0})


def published() -> Iterator[tuple[str, bk.Circuit, Box]]:
    for name, (a, b, c, d) in IZHIKEVICH_2003.items():
        cells = _coupled("0.04*v**2 + 5*v + 140 - w + I - g*s*v", f"{a}*({b}*v - w)", 30, c, d)
        yield f"Izhikevich 2003, {name}", cells, {"g": (0, 0.3), "I": (0, 20)}
    for name, (C, k, rest, threshold, peak, a, b, c, d) in IZHIKEVICH_2007.items():
        drift = f"({k}*(v - {rest})*(v - {threshold}) - w + I - g*s*v)/{C}"
        cells = _coupled(drift, f"{a}*({b}*(v - {rest}) - w)", peak, c, d)
        yield f"Izhikevich 2007, {name}", cells, {"g": (0, C / 2), "I": (0, 4 * C)}
    for name, (C, leak, rest, threshold, slope, a, tau, b, reset) in ADAPTIVE_EXPONENTIAL.items():
        drift = f"({leak}*({rest} - v + {slope}*exp((v - {threshold})/{slope})) - w + I - g*s*v)/{C}"
        cells = _coupled(drift, f"({a}*(v - {rest}) - w)/{tau}", threshold + 5 * slope, reset, b)
        yield name, cells, {"g": (0, C / 4), "I": (0, 3 * C)}


def presets() -> Iterator[tuple[str, bk.Population, Box]]:
    for sigma in SIGMAS[::-1]:
        for name in PRESETS:
            yield (
                f"{name}, sigma = {sigma}",
                bk.Population.preset(name, sigma=sigma),
                {"g": (0, 4), "I": (-0.15, 0.3)},
            )


def _far_finer(resolution: Resolution, steady: SteadyDensity) -> list[Resolution]:
    """At least 100 rows of stencils, one degree more, and twice the cells, or on a ridge four times."""
    check = resolution.check
    builder = GridBuilder(Setting.of(steady, resolution.builder.setting.fast, may_shear=True))
    builder = builder.fitted(RefinementLevel(Stencils, 52))
    rung, cells = RefinementLevel(Stencils, max(100, 2 * check.rung.size)), 4 if builder.setting.ridge else 2
    return [replace(resolution, grid=builder.grid(rung, cells * check.fineness, 5))]


def _distance_to_zero(
    segment: Segment[Any], test: Callable[..., float], node: Any, slope: float
) -> np.ndarray:
    """By the secant method along the finer curve, to a tenth of that distance; infinite if that fails."""
    try:
        (finer,), along = segment.problem.refinements(node.u), 0.0
        twin = segment._correct(finer, node.u)
        value, longest = test(twin), 0.02 / segment.arc.length
        for _ in range(12):
            step = -value / slope
            if along and abs(step) < max(0.1 * abs(along), rounding_noise(finer) / segment.arc.length):
                return np.asarray(abs(twin.u + step * segment._velocity(twin) - node.u))
            step = float(np.clip(step, -longest, longest))
            twin = segment._correct(finer, twin.u + step * segment._velocity(twin))
            before, value, along = value, test(twin), along + step
            # Beyond a hump the secant points to another zero, and over a tiny step it is noise.
            slope = (
                (value - before) / step if abs(step) > 1e-4 and (value - before) / step / slope > 0 else slope
            )
    except bk.BifkitError:
        pass
    return np.full(len(node.u), np.inf)


class Audit:
    """Wherever a diagram estimates an error by a finer mesh, this seeks the point on a far finer one."""

    def __init__(self) -> None:
        self.seconds, self._places, self._errors = 0.0, list[np.ndarray](), list[float]()

    def _twice(self, estimate: Callable[..., Any], measure: Callable[..., Any]) -> Callable[..., Any]:
        def both(owner: Any, *arguments: Any) -> Any:
            problem, node = getattr(owner, "problem", owner), arguments[len(arguments) // 2]
            if not problem.scouting:
                begun, free = time.process_time(), slice(problem.domain.size, problem.domain.size + 2)
                with (
                    patch.object(Resolution, "finer", _far_finer),
                    patch.object(Collocation, "refinements", lambda *_: [Collocation(0.25)]),
                ):
                    self._errors.append(float(measure(owner, *arguments)[free].max()))
                self._places.append(node.u[free])
                self.seconds += time.process_time() - begun
            return estimate(owner, *arguments)

        return both

    @contextmanager
    def watching(self) -> Iterator[None]:
        within, at_end = Segment._sensitivity, HopfProblem._error_at_end  # the second solves for the point
        with (
            patch.object(Segment, "_sensitivity", self._twice(within, _distance_to_zero)),
            patch.object(HopfProblem, "_error_at_end", self._twice(at_end, at_end)),
        ):
            yield

    def error(self, point: bk.Point) -> float:
        place = [point.parameters[name] for name in point.free]
        return self._errors[int(np.abs(np.array(self._places) - place).sum(axis=1).argmin())]


def outcome(level: Any, box: Box, path: Path) -> dict[str, Any]:
    begun, audit = time.process_time(), Audit()
    with warnings.catch_warnings(), audit.watching():
        warnings.simplefilter("ignore")  # the result holds what they say
        try:
            found = bk.diagram(level, box)
        except bk.BifkitError as reason:
            return {"refused": str(reason), "seconds": time.process_time() - begun}
    seconds = time.process_time() - begun - audit.seconds
    bk.save(found, path)
    return {
        "complete": found.complete,
        "seconds": seconds,
        "points": [
            {
                "kind": p.kind,
                **{name: p.parameters[name] for name in box},
                "error": p.error,
                "true": audit.error(p),
            }
            for p in found.points
        ],
        "troubles": [
            *found.failures,
            *(str(end) for c in found.curves for end in c.ends if not end.finished),
        ],
        "notes": found.notes,
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    cases = (
        [(*next(presets())[:2], {"g": (0.5, 1.0), "I": (0.1, 0.12)})] if quick else [*presets(), *published()]
    )
    levels = ("closure",) if quick else ("closure", "full_density")
    numbers = {
        f"{name}, {level}": outcome(getattr(cells, level)(), box, out / f"{name}, {level}.nc")
        for name, cells, box in cases
        for level in levels
    }
    figure, ax = pyplot.subplots(figsize=(8, 1.5 + len(numbers) / 6), layout="constrained")
    colours = ["tab:blue" if found.get("complete") else "tab:red" for found in numbers.values()]
    ax.barh(list(numbers), [found["seconds"] for found in numbers.values()], color=colours, log=True)
    ax.set(xlabel="seconds; red is incomplete or refused")
    figure.savefig(out / "neurons.png")
    return numbers
