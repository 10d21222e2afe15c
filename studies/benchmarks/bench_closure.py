"""The closure in time against the network, and the cost of its diagram."""

import bifkit as bk
from studies.benchmarks.harness import Row, peak_megabytes, seconds

# Preset, g, I, sigma, and the closure's period from a separate solver, which is good to 0.1 %.
CASES = (
    ("CH", 0.56, 0.055, 0.014, 82.1),
    ("IB", 1.111, 0.035, 0.04, 179.2),
    ("KS", 1.2, 0.0189, 0.032, 267.2),
)
DURATION = 2000  # seven bursts of the slowest case
BOX = {"g": (0.0, 4.0), "I": (-0.15, 0.3)}
PROGRAM = f"""
import bifkit as bk
closure = bk.Population.preset("CH", g=0.56, I=0.055, sigma=0.014).closure()
bk.simulate(closure, 100_000)
bk.diagram(closure.replace(sigma=0.04), {BOX})
"""


def _in_time(name: str, g: float, I: float, sigma: float, period: float) -> list[Row]:
    cells = bk.Population.preset(name, g=g, I=I, sigma=sigma)
    found = bk.simulate(cells.closure(), DURATION).period or float("nan")
    closure = seconds(lambda: bk.simulate(cells.closure(), DURATION), 5)
    network = seconds(lambda: bk.simulate(cells.network(10_000), DURATION))
    times = f"{1e3 * closure:.1f} ms against {1e3 * network:.0f} ms for {DURATION} time units"
    return [
        Row(
            f"closure, {name}: error of the period, %",
            100 * abs(found / period - 1),
            at_most=0.3,
            detail=f"{found:.2f}",
        ),
        Row(
            f"closure, {name}: times faster than 10,000 neurons", network / closure, at_least=10, detail=times
        ),
    ]


def run(quick: bool) -> list[Row]:
    rows = [row for case in CASES[: 1 if quick else None] for row in _in_time(*case)]
    if quick:
        return rows
    cells = bk.Population.preset("CH", sigma=0.04)
    closure = seconds(lambda: bk.diagram(cells.closure(), BOX), 2)
    mean_field = seconds(lambda: bk.diagram(cells.mean_field(), BOX), 2)
    detail = f"{closure:.2f} s against {mean_field:.2f} s, for CH at sigma = 0.04"
    return [
        *rows,
        Row("closure: time of its (g, I) diagram over the mean field's", closure / mean_field, detail=detail),
        Row(
            "closure: peak memory, MB",
            peak_megabytes(PROGRAM),
            at_most=500,
            detail="100,000 time units and a diagram",
        ),
    ]
