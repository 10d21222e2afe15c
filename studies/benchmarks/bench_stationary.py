"""The stationary state against the paper's trapezoid on a 400×400 mesh."""

from collections.abc import Callable

import numpy as np

import bifkit as bk
from studies.benchmarks.harness import Row, seconds

BOX = {"g": (0.0, 4.0), "I": (-0.15, 0.3)}
CURVES = 25  # of ours in a turn
STATES = [(s, w) for s in (0.03, 0.1, 0.2) for w in (0.08, 0.1, 0.11)]  # all above threshold at I = 0.1


def _rates(cells: bk.Population, method: str) -> list[float]:
    return [cells.stationary(s, w, method=method).rate for s, w in STATES]


def _each(work: Callable[[], object], count: int) -> float:
    return seconds(lambda: [work() for _ in range(count)], 5) / count / len(STATES)


def _hopf_curves(cells: bk.Population, quick: bool) -> Row:
    """In turns of about equal length, so that both methods meet the same load on the machine."""
    ours, paper = (
        bk.diagram(cells.mean_field(method=method), {"I": (0.2, 0.3)}).points[0]
        for method in ("collocation", "trapezoid")
    )
    curve, rough = bk.hopf_curve(ours, BOX), bk.hopf_curve(paper, BOX)
    turns = [
        (
            seconds(lambda: [bk.hopf_curve(ours, BOX) for _ in range(CURVES)], 1) / CURVES,
            seconds(lambda: bk.hopf_curve(paper, BOX), 1),
        )
        for _ in range(1 if quick else 11)
    ]
    fast, slow = sorted(turns, key=lambda turn: turn[1] / turn[0])[len(turns) // 2]
    detail = (
        f"{fast * 1e3:.0f} ms for {len(curve)} rows against {slow:.2f} s for {len(rough)}; the median turn"
    )
    whole = curve.complete and rough.complete
    return Row("Hopf curve: speed-up over the trapezoid", slow / fast if whole else 0, 20, detail=detail)


def run(quick: bool) -> list[Row]:
    # Once a large array has been freed, the allocator reuses memory for the trapezoid's meshes. That more
    # than doubles its speed, and it is measured at its best.
    np.ones(3_000_000)
    cells = bk.Population.preset("CH", g=0.7, I=0.1, sigma=0.04)
    faint = cells.replace(sigma=0.004)
    ours, paper = (
        _each(lambda: _rates(cells, "collocation"), 100),
        _each(lambda: _rates(cells, "trapezoid"), 1),
    )
    pairs = zip(_rates(cells, "trapezoid"), _rates(cells, "collocation"), strict=True)
    errors = [100 * abs(rough / exact - 1) for rough, exact in pairs]
    return [
        Row(
            "stationary rate: speed-up over the trapezoid",
            paper / ours,
            at_least=30,
            detail=f"{ours * 1e6:.0f} µs against {paper * 1e3:.1f} ms, "
            f"which is off by {min(errors):.1f} to {max(errors):.1f} %",
        ),
        Row(
            "stationary rate: cost at sigma = 0.004 over 0.04",
            _each(lambda: _rates(faint, "collocation"), 100) / ours,
            at_most=3,
            detail="CH, nine states above threshold",
        ),
        _hopf_curves(cells, quick),
    ]
