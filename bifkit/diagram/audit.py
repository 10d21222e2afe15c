"""The diagram's books: along a curve, the number of unstable modes changes only at a special point."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bifkit.continuation.corrector import length
from bifkit.continuation.pseudo_arclength import Path, Row
from bifkit.equilibria.branch import JUMP_STEP
from bifkit.equilibria.branch_set import TracedCurve
from bifkit.equilibria.domain import place
from bifkit.results.curve import CURVE_NAMES

Count = tuple[int, int]  # at the least and at the most, since one on the border cannot be told
INTERRUPTED = "interrupted"  # the failure of a diagram that Ctrl-C has stopped


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)  # what the user should know
    failures: list[str] = field(default_factory=list)  # what makes the diagram incomplete


def unexplained(path: Path, count: Callable[[Row], Count | None]) -> Iterator[tuple[Row, Row]]:
    """The neighbouring rows between which the count changes without a point. None is unknown."""
    known: Count | None = None
    for before, row in zip((path.rows[0], *path.rows), path.rows, strict=False):
        here = None if row.event is not None else count(row)
        if known and here:
            shared = max(known[0], here[0]), min(known[1], here[1])
            if shared[0] > shared[1]:
                yield before, row
            else:
                here = shared
        known = here


def audit_steady(traced: TracedCurve, others: Sequence[TracedCurve], remarks: Remarks) -> None:
    problem, domain = traced.problem, traced.problem.domain
    name = CURVE_NAMES[problem.kind]
    if domain.equations.costly:
        remarks.notes += (*_close_pairs(traced), *_lost_bautin_points(traced))
    for before, after in unexplained(traced.path, lambda row: row.summary.unstable):
        change = (
            f"the number of unstable eigenvalues on the {name} curve changes near {domain.place(after.u)}"
        )
        if length(after.u - before.u, problem.scales(after.u)) < 30 * JUMP_STEP:
            remarks.notes.append(f"{change}, where the equations have a kink, a jump or a pole")
        elif any(_meets(traced, before, after, other) for other in others if other is not traced):
            remarks.notes.append(f"{change}, where it meets a curve of branch points")
        elif domain.equations.costly:
            remarks.notes.append(f"{change}, by less than the model's resolution can locate")
        else:
            remarks.failures.append(f"{change}, but no special point was found there")


def _close_pairs(traced: TracedCurve) -> Iterator[str]:
    """Two like points that a finer mesh may bring together, so that both vanish."""
    for first, second in pairwise(traced.path.events):
        gap = max(abs(first.parameters[name] - second.parameters[name]) for name in first.free)
        if first.kind == second.kind and gap < 3 * (first.error + second.error) < np.inf:
            where = place(first.free, (first.parameters[name] for name in first.free), 4)
            yield f"two {first.name} points near {where} are closer than three errors, and may be false"


def _lost_bautin_points(traced: TracedCurve) -> Iterator[str]:
    """A new mesh may move one from ahead of a step to well behind it."""

    def side(row: Row) -> Count | None:
        l1 = row.summary.columns.get("l1", math.nan)
        return None if math.isnan(l1) else (int(l1 > 0), int(l1 > 0))

    for _, after in unexplained(traced.path, side):
        where = traced.problem.domain.place(after.u)
        yield f"l1 changes sign near {where}, where the model's resolution cannot locate a Bautin point"


def _meets(traced: TracedCurve, before: Row, after: Row, other: TracedCurve) -> bool:
    """Whether a step in two parameters lies next to a curve of branch points."""
    if "BP" not in (traced.problem.kind, other.problem.kind):
        return False
    domain = traced.problem.domain
    scales = domain.scales(after.u)
    middle = (before.u + after.u)[: len(scales)] / 2
    distances = np.linalg.norm((other.path.points[:, : len(scales)] - middle) / scales, axis=1)
    return bool(distances.min() < domain.control.longest)
