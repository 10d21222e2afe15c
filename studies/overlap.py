"""The mean field's Hopf curve predicts where a network of 1,000 neurons bursts."""

from pathlib import Path
from typing import Any

from matplotlib import pyplot

import bifkit as bk

BOX = {"g": (0, 4), "I": (-0.15, 0.3)}
CASES = [("CH", 0.04), ("CH", 0.02), ("IB", 0.04), ("IB", 0.02)]


def run(out: Path, quick: bool) -> dict[str, Any]:
    cases, neurons, shape = (CASES[:1], 200, (7, 5)) if quick else (CASES, 1000, (20, 15))
    side = 1 if quick else 2
    figure, axes = pyplot.subplots(
        side, side, figsize=(6 * side, 4.5 * side), layout="constrained", squeeze=False
    )
    numbers = {}
    for ax, (name, sigma) in zip(axes.flat, cases, strict=True):
        cells = bk.Population.preset(name, sigma=sigma)
        scan = bk.scan(cells.network(neurons), BOX, shape)
        comparison = bk.compare(bk.diagram(cells.mean_field(), BOX), scan)
        bk.save(comparison, out / f"{name}-{sigma}.nc")
        bk.plot(comparison, ax=ax)
        numbers[f"{name}, sigma = {sigma}"] = {
            "overlap": comparison.overlap,
            "distance": comparison.distance,
            "largest_distance": comparison.largest_distance,
            "unknown_share": comparison.areas["unknown"],
        }
    figure.savefig(out / "overlap.png")
    return numbers
