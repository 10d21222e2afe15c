"""Scans: what a second core gives, and what refinement saves."""

import os
import time

import numpy as np

import bifkit as bk
from studies.benchmarks.harness import Row

CELLS = bk.Population.preset("CH", sigma=0.04)
BOX = {"g": (0, 4), "I": (-0.15, 0.3)}


def two_cores(neurons: int, shape: tuple[int, int], turns: int) -> Row:
    """By the clock on the wall, so it needs a machine that does nothing else."""
    name = "scan: speed on two cores over one"
    if (os.cpu_count() or 1) < 2:
        return Row(name, None, detail="this machine has one core")
    bk.scan(CELLS.network(10), BOX, (2, 2), refine=0)  # loads the kernels
    times: dict[int, list[float]] = {1: [], 2: []}
    for workers in (1, 2) * turns:  # a shared host's speed drifts, so one pair says little
        begun = time.perf_counter()
        bk.scan(CELLS.network(neurons), BOX, shape, workers=workers)
        times[workers].append(time.perf_counter() - begun)
    pairs = sorted(one / two for one, two in zip(times[1], times[2], strict=True))
    detail = f"the median of {turns} pairs, from {pairs[0]:.2f} to {pairs[-1]:.2f}; {neurons:,} neurons"
    return Row(name, float(np.median(pairs)), at_least=1.7, detail=detail)


def refinement(neurons: int, coarse: tuple[int, int]) -> list[Row]:
    network = CELLS.network(neurons)
    refined = bk.scan(network, BOX, coarse, refine=2, starts="rest")
    rows, columns = refined.region.shape
    full = bk.scan(network, BOX, (rows, columns), refine=0, starts="rest")
    runs = int(refined.simulated.sum())
    differing = float(np.count_nonzero((refined.region == 1) != full.bursting))
    detail = f"{runs} runs against {rows} × {columns}, from {coarse[0]} × {coarse[1]}"
    return [
        Row(
            "scan: share of a full mesh's runs that refinement needs",
            runs / (rows * columns),
            at_most=1 / 3,
            detail=detail,
        ),
        Row("scan: nodes at which its region differs from the full mesh's", differing, at_most=0),
    ]


def run(quick: bool) -> list[Row]:
    if quick:
        return [two_cores(1000, (4, 3), 1)]
    return [two_cores(2000, (14, 10), 5), *refinement(500, (11, 8))]
