"""The continuation engine: beside pycont-lite and AUTO-07p, its predictors, and its cost in the size."""

import io
import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import sympy

import bifkit as bk
from bifkit.continuation import steps
from bifkit.equilibria import compiled
from bifkit.equilibria.branch_set import TwoParameterCurves
from bifkit.equilibria.domain import ParameterDomain
from studies.benchmarks import auto07p, jobs
from studies.benchmarks.harness import Row, seconds
from studies.benchmarks.jobs import CO_BOUNDS, CO_STATE

AUTO_BAUTIN = -32  # its type of point


def run(quick: bool) -> list[Row]:
    return [_beside_pycont(), *_beside_auto(), *_predictors(), *_reaction_diffusion(quick)]


def _beside_pycont() -> Row:
    name = "Brusselator branch with its Hopf point: times faster than pycont-lite"
    if not find_spec("pycont"):
        return Row(name, None, at_least=10, detail="pycont-lite is not installed")
    from pycont import arclengthContinuation

    def ours() -> bk.Curve:
        equations = {"x": "1 - (b + 1)*x + x**2*y", "y": "b*x - x**2*y"}
        return bk.equilibria(bk.System(equations, {"b": 1.5}, {"x": 1, "y": 1.5}), {"b": (0, 4)})

    branch = ours()
    step = float(np.hypot(np.diff(branch["b"]), np.diff(branch["y"])).mean())  # as many points as ours

    def theirs() -> Any:
        def field(u: Any, b: float) -> Any:
            return np.array([1 - (b + 1) * u[0] + u[0] ** 2 * u[1], b * u[0] - u[0] ** 2 * u[1]])

        options = {
            "param_min": 0.0,
            "param_max": 4.0,
            "hopf_detection": True,
            "limit_cycle_continuation": False,
        }
        with redirect_stdout(io.StringIO()):  # its inner solver prints, whatever the verbosity
            return arclengthContinuation(
                field, np.array([1, 1.5]), 1.5, 1e-6, step, step, 500, options, "off"
            )

    their_error = min((abs(event.p - 2) for event in theirs().events if event.kind == "HB"), default=math.inf)
    our_error = abs(branch.points[0].parameters["b"] - 2)
    fast, slow = seconds(ours, 5), seconds(theirs)
    detail = (
        f"{1e3 * fast:.1f} ms, error {our_error:.0e}; theirs {1e3 * slow:.0f} ms, error {their_error:.0e}"
    )
    return Row(name, slow / fast, at_least=10, detail=detail)


def _beside_auto() -> Iterator[Row]:
    """AUTO's longest steps are in the model's own units."""
    co = jobs.CO_OXIDATION, jobs.CO_PARAMETERS, jobs.CO_STATE, CO_BOUNDS
    yield from _hopf_curve("CO oxidation", jobs.co_hopf_curve, *co, step=0.02)
    morris_lecar = jobs.MORRIS_LECAR, jobs.ML_PARAMETERS, jobs.ML_STATE, jobs.ML_BOUNDS
    yield from _hopf_curve("Morris-Lecar", jobs.ml_hopf_curve, *morris_lecar, step=2.0)


def _hopf_curve(
    title: str,
    job: Callable[[], bk.Curve],
    formulas: dict[str, str],
    parameters: dict[str, float],
    state: dict[str, float],
    bounds: dict[str, tuple[float, float]],
    step: float,
) -> Iterator[Row]:
    name = f"{title}, from text to the Hopf curve: time over AUTO's"
    if reason := auto07p.missing():
        yield Row(f"{name} compile and run", None, at_most=1, detail=reason)
        return
    curve, ours, (first, second) = job(), seconds(job, 10), bounds
    bautin = [point.parameters[first] for point in curve.points if point.kind == "GH"]
    symbols = {name: sympy.Symbol(name) for name in (*formulas, *parameters)}
    equations = {name: sympy.sympify(text, symbols) for name, text in formulas.items()}
    start = bk.steady_state(bk.System(formulas, parameters, state)).state
    common = {"NDIM": len(start), "IPS": 1, "EPSL": 1e-10, "EPSU": 1e-10, "EPSS": 1e-8, "DSMIN": 1e-8}
    common |= {"DSMAX": step, "RL0": bounds[first][0], "RL1": bounds[first][1], "ISP": 2}
    with tempfile.TemporaryDirectory() as folder:
        auto = auto07p.Auto(auto07p.fortran(equations, start, parameters), Path(folder))
        runs = [auto.run({**common, "ICP": [1], "ILP": 1, "DS": way * step}) for way in (-0.5, 0.5)]
        origin, hopf = next((run, label) for run in runs for label in run.labels if label.kind == 3)
        onward = {**common, "ICP": [1, 2], "ISW": 2, "IRS": hopf.number, "STOP": ["BT1"]}
        stops = {"UZSTOP": {2: list(bounds[second])}}
        runs += [auto.run({**onward, **stops, "DS": way * step}, origin) for way in (-0.5, 0.5)]
    theirs = [label.par[0] for output in runs[2:] for label in output.labels if label.kind == AUTO_BAUTIN]
    solver, detail = sum(output.seconds for output in runs), f"{1e3 * ours:.0f} ms; "
    if theirs:
        apart = max(min(abs(value - other) for other in theirs) for value in bautin)
        detail += f"the Bautin points agree to {apart:.0e}"
    else:
        detail += f"AUTO reports none of the {len(bautin)} Bautin points"
    yield Row(f"{name} compile and run", ours / (auto.compile_seconds + solver), at_most=1, detail=detail)
    yield Row(
        f"{name} solver alone", ours / solver, at_most=1, detail=f"AUTO {1e3 * solver:.0f} ms in four runs"
    )


def _predictors() -> Iterator[Row]:
    """Evaluations of the model for one whole Hopf curve."""
    curve = jobs.co_hopf_curve()
    middle, counts = len(curve) // 2, {}
    for predictor in (steps.tangent, steps.secant, steps.cubic):
        domain = ParameterDomain(curve.model, CO_BOUNDS)
        u = np.array([curve[name][middle] for name in (*CO_STATE, *CO_BOUNDS)])
        domain.measure(u[:3], u[:3])
        general = patch.object(
            compiled, "is_small_tape", return_value=False
        )  # the kernel's cannot be counted
        with general, patch.object(domain.equations, "at", wraps=domain.equations.at) as counted:
            TwoParameterCurves(domain, replace(domain.control, predictor=predictor)).hopf(
                u, curve["omega"][middle]
            )
        counts[predictor.__name__] = counted.call_count
    for name in ("tangent", "secant"):
        detail = f"{counts[name]} against {counts['cubic']}"
        yield Row(
            f"Model evaluations, {name} over cubic predictor", counts[name] / counts["cubic"], detail=detail
        )


def _reaction_diffusion(quick: bool) -> Iterator[Row]:
    sizes, costs = (10, 20) if quick else (50, 100), []
    for cells in sizes:
        model = jobs.brusselator_in_a_tube(cells)
        branch = bk.equilibria(model, {"L": (0.2, 1.6)})
        costs.append(seconds(lambda model=model: bk.equilibria(model, {"L": (0.2, 1.6)}), 2) / len(branch))  # type: ignore[misc]
    exact = jobs.tube_hopf_points(cells, len(branch.points))
    error = abs(np.subtract([point.parameters["L"] for point in branch.points], exact)).max()
    detail = (
        f"{1e3 * costs[1]:.1f} ms a point; {len(exact)} Hopf points, within {error:.0e} of the closed form"
    )
    name = f"Reaction-diffusion, {2 * sizes[0]} to {2 * sizes[1]} variables: exponent of the cost per point"
    yield Row(name, math.log2(costs[1] / costs[0]), at_most=3, detail=detail)
