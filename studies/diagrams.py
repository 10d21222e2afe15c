"""The (g, I) diagrams of CH and IB: each level's Hopf curve against the network's region of bursting."""

from pathlib import Path
from typing import Any

from matplotlib import pyplot

import bifkit as bk

BOX = {"g": (0.0, 4.0), "I": (-0.15, 0.3)}
PRESETS = ("CH", "IB")
NOISES = (0, 0.014, 0.02, 0.04)


def run(out: Path, quick: bool) -> dict[str, Any]:
    presets, noises = (PRESETS[:1], NOISES[-1:]) if quick else (PRESETS, NOISES)
    size = (7.6 * len(presets), 3.9 * len(noises))
    figure, rows = pyplot.subplots(
        len(noises), len(presets), figsize=size, squeeze=False, layout="constrained"
    )
    numbers: dict[str, Any] = {}
    for column, preset in enumerate(presets):
        for row, sigma in enumerate(noises):
            cells = bk.Population.preset(preset, sigma=sigma)
            levels = [
                cells.mean_field(),
                cells.nu_map(),
                *([cells.full_density()] if sigma and not quick else []),
            ]
            diagrams = [bk.diagram(level, BOX) for level in levels]
            network = cells.network(200 if quick else 1000)
            scan = bk.scan(network, BOX, shape=(6, 5) if quick else (20, 15), refine=0 if quick else 1)
            bk.save([*diagrams, scan], out / f"{preset}_sigma_{sigma:g}.nc")

            ax = bk.plot(scan, ax=rows[row, column], shade=False)
            for diagram in diagrams:
                bk.plot(_bursting_curves(diagram), ax=ax)
            numbers[f"{preset}, sigma = {sigma:g}"] = {
                diagram.model.label: _findings(diagram, bk.compare(diagram, scan)) for diagram in diagrams
            }
    figure.savefig(out / "diagrams.png")
    return numbers


def _bursting_curves(diagram: bk.Diagram) -> list[bk.Curve]:
    """The full density also has Hopf curves of synchronous spiking, which the files keep."""
    return [curve for curve in diagram.curves if curve.kind == "H" and curve.mode != "spiking"]


def _findings(diagram: bk.Diagram, comparison: bk.Comparison) -> dict[str, Any]:
    points = [point for curve in _bursting_curves(diagram) for point in curve.points]
    return {
        "overlap": comparison.overlap,
        "mean distance": comparison.distance,
        "Bautin points": [[point.parameters[name] for name in BOX] for point in points if point.kind == "GH"],
        "complete": diagram.complete,
        "notes": comparison.notes,
    }
