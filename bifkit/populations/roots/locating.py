"""Guesses at the roots of an analytic function from samples of it, and their polishing."""

import cmath
import math
from collections.abc import Callable, Sequence

import numpy as np

from bifkit.models.arrays import ComplexArray

Function = Callable[[ComplexArray], ComplexArray]

_MOST_ITERATIONS = 16
_NOISE_IN_FIT = 1e-9  # singular values below this share of the largest carry no root


def with_conjugates(roots: Sequence[complex]) -> ComplexArray:
    """The roots, each that is not real followed by its conjugate."""
    pairs = ((root, root.conjugate()) if root.imag else (root,) for root in roots)
    return np.array([root for pair in pairs for root in pair], dtype=complex)


def fitted_roots(points: ComplexArray, values: ComplexArray) -> list[complex]:
    """The roots of a rational function through the samples: the poles of 1/f, from its Loewner pencil."""
    inverse = 1 / values
    left, right = points[0::2, None], points[None, 1::2]
    loewner = (inverse[0::2, None] - inverse[None, 1::2]) / (left - right)
    shifted = (left * inverse[0::2, None] - right * inverse[None, 1::2]) / (left - right)
    rows = 1 / np.linalg.norm(loewner, axis=1, keepdims=True)
    columns = 1 / np.linalg.norm(rows * loewner, axis=0, keepdims=True)
    if not (np.isfinite(rows).all() and np.isfinite(columns).all()):
        return []
    u, singular, vh = np.linalg.svd(rows * loewner * columns, full_matrices=False)
    rank = int((singular > _NOISE_IN_FIT * singular[0]).sum())
    reduced = u[:, :rank].conj().T @ (rows * shifted * columns) @ vh[:rank].conj().T / singular[:rank, None]
    return [complex(root) for root in np.linalg.eigvals(reduced)]


def polished(function: Function, guesses: Sequence[complex], scale: float, tolerance: float) -> list[complex]:
    """The roots that Muller's method reaches from the guesses, which are iterated as one batch."""
    if not guesses:
        return []
    starts = [point for guess in guesses for point in (guess + 1e-4 * max(abs(guess), scale), guess)]
    pairs = list(zip(starts, function(np.array(starts, dtype=complex)).tolist(), strict=True))
    tracks = [pairs[index : index + 2] for index in range(0, len(pairs), 2)]
    roots, farthest = [], 10 * max(scale, *map(abs, guesses))
    for _ in range(_MOST_ITERATIONS):
        going, points = [], []
        for track in tracks:
            here = track[-1][0]
            size, step = max(abs(here), scale), _muller_step(track[-3:])
            # One huge value at a distant point would make the step small too, so the secant must agree.
            close = abs(here - track[-2][0]) + 100 * abs(_muller_step(track[-2:])) < 1e-2 * size
            if not track[-1][1] or (close and abs(step) <= tolerance * size):
                roots.append(here + step if track[-1][1] else here)
            elif 0 < abs(step) < math.inf and size < farthest:
                going.append(track)
                points.append(here + step * min(1.0, size / abs(step)))
        if not going:
            break
        for track, point, value in zip(going, points, function(np.array(points)).tolist(), strict=True):
            track.append((point, value))
        tracks = going
    return roots


def _muller_step(track: Sequence[tuple[complex, complex]]) -> complex:
    """From the last point to the nearest root of the line or parabola through all; nan if there is none."""
    (before, earlier), (here, value) = track[-2:]
    try:
        slope = (value - earlier) / (here - before)
        if len(track) == 2:
            return -value / slope
        first, earliest = track[0]
        bend = (slope - (earlier - earliest) / (before - first)) / (here - first)
        slope += bend * (here - before)
        return -2 * (value / slope) / (1 + cmath.sqrt(1 - 4 * (value / slope) * (bend / slope)))
    except (ZeroDivisionError, OverflowError):
        return complex(math.nan)
