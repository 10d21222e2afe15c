"""Which diagram goes with which scan, when their files hold families."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

from bifkit.errors import InputError
from bifkit.files.result_files import load
from bifkit.results.diagram import Diagram
from bifkit.results.scan import Scan


def pairs(paths: Sequence[Path]) -> list[tuple[str, Diagram, Scan]]:
    """Each diagram with each scan at the same fixed parameters, and a name for the pair."""
    results = []
    for path in paths:
        held = load(path)
        results += held if isinstance(held, list) else [held]
    diagrams = [result for result in results if isinstance(result, Diagram)]
    scans = [result for result in results if isinstance(result, Scan)]
    if not diagrams or not scans:
        raise InputError(f"neither {paths[0]} nor {paths[1]} holds a {'scan' if diagrams else 'diagram'}")
    if len(diagrams) == len(scans) == 1:
        return [("", diagrams[0], scans[0])]
    matched = [
        (diagram, scan) for diagram, scan in product(diagrams, scans) if _fixed(diagram) == _fixed(scan)
    ]
    if not matched:
        ours, theirs = _fixed(diagrams[0]), _fixed(scans[0])
        differing = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
        raise InputError(
            f"no diagram has the fixed parameters of a scan; they differ in {', '.join(differing)}"
        )
    settings = [_fixed(result) for result in (*diagrams, *scans) if isinstance(result, Diagram | Scan)]
    varied = [name for name in settings[0] if len({held.get(name) for held in settings}) > 1]
    return [
        (
            " ".join([diagram.model.label, *(f"{name}={_fixed(diagram).get(name)}" for name in varied)]),
            diagram,
            scan,
        )
        for diagram, scan in matched
    ]


def _fixed(result: Diagram | Scan) -> dict[str, float | str]:
    fixed: dict[str, float | str] = dict(result.model.parameters)
    if cells := getattr(result.model, "population", None):
        fixed["domain"] = cells.domain
    return {name: value for name, value in fixed.items() if name not in result.bounds}
