"""Completes the roots that are carried over from the last call, until their count agrees."""

import math
from collections.abc import Sequence

import numpy as np

from bifkit.errors import ComputationError
from bifkit.models.arrays import ComplexArray
from bifkit.populations.roots.counting import Characteristic, Line
from bifkit.populations.roots.locating import polished, with_conjugates

_CRITICAL = 1e-6  # a root this close to the axis is the bifurcation itself, so the next one is wanted too
_TOLERANCE = 1e-9  # of a last step, relative to the root or the slowest rate; the error left is far smaller
_MOST_SEARCHES = 24


class RootFinder:
    """Finds leading roots again and again, starting each time from those of the time before."""

    def __init__(self) -> None:
        self._roots: list[complex] = []  # one of each conjugate pair

    def leading(self, problem: Characteristic) -> ComplexArray:
        """Every root that is not stable and at least the next, by falling real part, with conjugates."""
        guesses = [root for root in self._roots if root.imag < 2 * problem.ceiling]
        with np.errstate(all="ignore"):
            roots = self._confirmed(problem, self._extended(problem, [], guesses))
        line = _line_for(problem, roots)
        wanted = max(
            sum(root.real > line for root in roots), sum(root.real >= -_CRITICAL for root in roots) + 1
        )
        self._roots = roots[: wanted + 1]
        return with_conjugates(roots[:wanted])

    def _confirmed(self, problem: Characteristic, roots: list[complex]) -> list[complex]:
        """The roots, completed until the count agrees with them."""
        deepest = max(0.9 * problem.floor, -2 * problem.fastest)
        # If the last search found no stable root, this one need not work its way to the left again.
        none_stable = self._roots and self._roots[-1].real >= -_CRITICAL
        line = Line(problem, deepest if none_stable else _line_for(problem, roots))
        for _ in range(_MOST_SEARCHES):
            missing = line.missing(roots)
            following = _first_stable(roots, -math.inf)
            if not missing and following > line.real:
                return roots
            found = self._searched(line, roots, missing, min(following, line.real))
            if len(found) == len(roots) and missing > 0 and line.dense:
                found = self._scouted(problem, roots)
            if len(found) > len(roots):
                roots = found
                wanted = _line_for(problem, roots)
                # A root found by chance may lie far beyond others, which a nearer line counts faster.
                if (wanted < line.real and not missing) or wanted > line.real / 2:
                    line = Line(problem, max(wanted, 4 * line.real))
            elif missing and not line.dense:
                line.densify()
            elif missing and line.real < -_CRITICAL:
                # What hides may be stable, and then the answer does not depend on it.
                line = Line(problem, line.real / 30)
                deepest = 0.0
            elif missing:
                break
            elif following == -math.inf and line.real > deepest:
                line = Line(problem, max(4 * line.real, deepest))
            else:
                return roots
        if line.missing(roots):
            raise ComputationError("the eigenvalues that were located disagree with their count")
        return roots

    def _searched(self, line: Line, roots: list[complex], missing: int, beyond: float) -> list[complex]:
        """The roots, and those that the line's samples suggest to the right of `beyond`."""
        guesses = [guess for guess in line.guesses(roots) if guess.real > beyond]
        return self._extended(line.problem, roots, guesses[: abs(missing) + 3])

    def _scouted(self, problem: Characteristic, roots: list[complex]) -> list[complex]:
        """The roots, and unstable ones that are too far from the axis to be seen from there."""
        for real in max(problem.period, problem.slow) / 2 * 1.6 ** np.arange(12):
            line = Line(problem, float(real))
            missing = line.missing(roots)
            roots = self._searched(line, roots, missing + 4, 0.0)
            if missing <= 0:
                break
        return roots

    def _extended(
        self, problem: Characteristic, roots: list[complex], guesses: Sequence[complex]
    ) -> list[complex]:
        """The roots and the new ones to which the guesses lead, by falling real part."""
        known = with_conjugates(roots)
        found: list[complex] = []

        def deflated(points: ComplexArray) -> ComplexArray:
            factors: ComplexArray = np.prod(points[:, None] - known, axis=1)
            return problem.function(points) / factors

        for root in polished(deflated, guesses, problem.slow, _TOLERANCE):
            same = 100 * _TOLERANCE * max(abs(root), problem.slow)
            root = complex(root.real, abs(root.imag) if abs(root.imag) > same else 0.0)
            if root.imag < problem.ceiling and all(abs(root - other) > same for other in found):
                found.append(root)
        return sorted(roots + found, key=lambda root: -root.real)


def _first_stable(roots: Sequence[complex], default: float) -> float:
    return max((root.real for root in roots if root.real < -_CRITICAL), default=default)


def _line_for(problem: Characteristic, roots: Sequence[complex]) -> float:
    """A real part a little to the left of the first stable root, as far as the floor allows."""
    first = _first_stable(roots, 0.0)
    return max(first - 0.1 * max(-first, problem.slow), 0.9 * problem.floor)
