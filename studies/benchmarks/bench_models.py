"""What it costs to read a model, to differentiate it, and to refuse a file that is past the limits."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import bifkit as bk
from studies.benchmarks.harness import Row, peak_megabytes, seconds

RUNAWAYS = {
    "a recursive function": "f(u)=1+f(u)\nx'=f(x)",
    "a tower of powers": "x'=9" + "^9" * 100_000,
    "deep brackets": "x'=" + "(" * 400_000 + "x" + ")" * 400_000,
    "an array of 10⁹ variables": "x[1..1000000000]'=0",
    "sums within sums": "x'=" + "sum(1,1000)of(" * 4 + "x*i'" + ")" * 4,
    "functions that double 60 times": "f0(u)=sin(u)\nx'=f60(x)\n"
    + "".join(f"f{k + 1}(u)=f{k}(f{k}(u))\n" for k in range(60)),
}


def gating_chain(size: int, depth: int) -> str:
    """A ring of gates. Each function calls the one below three times, so a formula has 3^depth leaves."""
    lines = [
        "par drive=0,gain=0.5",
        "rate(v)=(v+0.4)/(1-exp(-(v+0.4)/0.5))",
        "g0(v)=rate(v)/(rate(v)+2*exp(-v/1.8))",
        *(f"g{k + 1}(v)=g{k}(v)*(1+tanh(g{k}(v)-0.5))/(0.5+g{k}(v)^2)" for k in range(depth)),
        f"x0'=drive-x0+gain*g{depth}(x{size - 1})",
        f"x[1..{size - 1}]'=(g{depth}(x[j-1])-x[j])*cosh(g{depth}(x[j]))",
    ]
    return "\n".join(lines)


def _differentiate(path: Path) -> None:
    system = bk.read_model(path)
    local = system.equations(["drive", "gain"]).at(np.array([*system.state.values(), 0.0, 0.5]))
    for order in (2, 3, 5):
        local.derivative(*[np.full(len(system.state), 1 + 1j)] * order)


def _gating_rows(path: Path) -> list[Row]:
    times = {}
    for depth in (10, 20):
        path.write_text(gating_chain(20, depth))
        times[depth] = seconds(lambda: _differentiate(path))
    found = []
    whole = seconds(lambda: found.append(bk.diagram(bk.read_model(path), {"drive": (-2, 2)})), repeats=2)
    points = sum(len(curve["drive"]) for curve in found[-1].curves)
    return [
        Row(
            "20 variables, gating functions nested 20 deep: seconds to read and differentiate to order 5",
            times[20],
            at_most=2,
            detail="as trees, the formulas have over 10⁹ leaves",
        ),
        Row("the same, against a nesting of 10", times[20] / times[10], at_most=3, detail="2 is linear"),
        Row("the same: seconds for a one-parameter diagram", whole, at_most=10, detail=f"{points} points"),
    ]


def _refusal_rows(path: Path, quick: bool) -> list[Row]:
    def refuse() -> None:
        try:
            bk.read_model(path)
        except bk.InputError:
            return
        raise AssertionError(f"{path.read_text()[:40]!r} was accepted")

    program = (
        "import bifkit, contextlib\n"
        f"with contextlib.suppress(bifkit.InputError): bifkit.read_model({str(path)!r})"
    )
    times, memory = {}, {}
    for name, source in RUNAWAYS.items():
        path.write_text(source)
        times[name] = seconds(refuse, repeats=1)
        if not quick:
            memory[name] = peak_megabytes(program)
    return [
        Row(f"refusing a runaway file: {unit}, at worst", max(figures.values()), at_most=most, detail=worst)
        for unit, figures, most in (("seconds", times, 10), ("peak MB", memory, 300))
        if (worst := max(figures, key=figures.__getitem__, default=""))
    ]


def _morris_lecar(tanh: Callable[[float], float], cosh: Callable[[float], float]) -> bk.System:
    def sides(v: float, w: float, I: float) -> list[float]:
        current = I - 2 * (v + 60) - 2.2 * (1 + tanh((v + 1.2) / 18)) * (v - 120) - 8 * w * (v + 84)
        return [current / 20, 0.04 * (0.5 * (1 + tanh((v - 2) / 30)) - w) * cosh((v - 2) / 60)]

    return bk.System(sides, {"I": 50}, {"v": -40, "w": 0.05})


def _function_rows() -> list[Row]:
    traced, differenced = _morris_lecar(np.tanh, np.cosh), _morris_lecar(math.tanh, math.cosh)
    bounds = {"I": (0.0, 300.0)}
    exact, rough = (
        np.array(sorted((point.parameters["I"], point.l1) for point in bk.diagram(model, bounds).points))
        for model in (traced, differenced)
    )
    location, l1 = abs(rough / exact - 1).max(axis=0)
    slowdown = seconds(lambda: bk.diagram(differenced, bounds)) / seconds(lambda: bk.diagram(traced, bounds))
    return [
        Row("a differenced Python function: relative error of its Hopf points", location, at_most=1e-8),
        Row("the same: relative error of l1", l1, at_most=1e-6, detail="Morris-Lecar, against its formulas"),
        Row("the same: time for a diagram, against its formulas", slowdown),
    ]


def run(quick: bool) -> list[Row]:
    """The rows of this benchmark."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.ode"
        return _gating_rows(path) + _refusal_rows(path, quick) + _function_rows()
