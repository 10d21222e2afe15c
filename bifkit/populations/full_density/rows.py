"""Two discretisations of w. Both keep masses at nodes, the rows, and move them by interpolation.

`Moments` interpolates through all its rows, which is the method of moments in another basis: a dozen rows
give five digits wherever the response of a neuron is smooth in w. `Stencils` interpolates locally. It needs
several times as many rows, but converges for any distribution, and its masses are a picture of the density.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bifkit.models.arrays import Array
from bifkit.populations.full_density.elements import differentiation, lagrange

NEGLIGIBLE = 1e-5  # mass in a tail of w, which the end rows may gather


class Shape(NamedTuple):
    """What the rows are fitted to."""

    deviation: float  # of w
    skewness: float
    w_jump: float
    spikes: float  # θ, the number that a neuron fires in one τ_W
    extent: tuple[float, float] = (np.inf, np.inf)  # of the masses below and above the mean, if it is known

    def beta_law(self, concentration: float) -> tuple[float, float]:
        """The width of a beta law of this shape, and the share of that width which lies below the mean.

        When firing is rare the law must still reach the few neurons that have fired, so it is at least two
        jumps wide.
        """
        least = 4 * (concentration + 1)
        width = self.deviation * np.sqrt(least + ((concentration + 2) * self.skewness / 2) ** 2)
        side = self.skewness
        if width < 2 * abs(self.w_jump):
            width, side = 2 * abs(self.w_jump), self.w_jump
        product = least * (self.deviation / width) ** 2
        share = product / (1 + np.sqrt(max(1 - product, 0.0))) / 2
        return width, share if side >= 0 else 1 - share


class Rows(ABC):
    """Nodes in w, with matrices that act on their masses and conserve the sum."""

    offsets: Array  # from the mean of w, rising
    weights: Array  # a rough distribution over the rows

    def __init__(self) -> None:
        self.jump = lru_cache(maxsize=1)(self._jump)

    @abstractmethod
    def drift(self, speed: Array) -> Array:
        """Matrices [..., row, row] that take mass × speed on each row to the rates of change."""

    def extent(self, masses: Array) -> tuple[float, float]:
        """How far rows must reach below and above the mean, where the masses show that."""
        return np.inf, np.inf

    @abstractmethod
    def _jump(self, distance: float) -> Array:
        """The matrix that shifts the masses."""


class Moments(Rows):
    """Rows at the Gauss nodes of a beta law. Unlike a normal law it has an end, as the law of w has when
    firing is rare, so no row lies where the firing rate would be exponentially too high."""

    def __init__(self, count: int, shape: Shape) -> None:
        super().__init__()
        # Many spikes make the law normal; and more rows must reach further, or a jump extrapolates too far.
        total = max(0.8 * count, 2.8 * count - 32) + 2 * shape.spikes
        width, share = shape.beta_law(total)
        a, b, k = total * share, total * (1 - share), np.arange(1, count)
        # The recurrence of the polynomials that are orthogonal under the beta law.
        n = 2 * k + total
        diagonal = np.append(share, 0.5 + (a - b) * (total - 2) / (2 * n * (n - 2)))
        beside = np.sqrt(k * (k - 1 + a) * (k - 1 + b) * (k + total - 2) / ((n - 1) * (n - 3))) / (n - 2)
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        self.offsets, self.weights = width * (nodes - share), vectors[0] ** 2
        self._drift = differentiation(self.offsets).T
        kept = np.exp(-((np.arange(count) / (count - 1)) ** 8))
        kept[:3] = 1.0
        self._filter = (vectors * vectors[0]).T @ (kept[:, None] * vectors / vectors[0])
        self._filter[self.weights.argmax()] += 1 - self._filter.sum(axis=0)  # of rounding, which would leak

    def drift(self, speed: Array) -> Array:
        return self._drift

    def _jump(self, distance: float) -> Array:
        # The high harmonics of regular firing vary too fast in w for the rows, and would grow by aliasing.
        # So the last moments are damped twice in the course of the jump, while the masses lie amid the rows.
        quarter = lagrange(self.offsets, self.offsets + distance / 4).T
        half: Array = quarter @ self._filter @ quarter
        return half @ half


class Stencils(Rows):
    """Equally spaced rows, with six-point stencils that lean upwind. No mass leaves the ends."""

    def __init__(self, count: int, shape: Shape) -> None:
        super().__init__()
        width, share = shape.beta_law(count)
        tail = (4.5 + count / 32) * shape.deviation
        low = min(1.2 * width * share, max(tail, -2.2 * shape.w_jump))
        high = min(1.2 * width * (1 - share), max(tail, 2.2 * shape.w_jump))
        low, high = min(low, shape.extent[0]), min(high, shape.extent[1])
        self.offsets = np.linspace(-low, high, count)
        self.spacing = (low + high) / (count - 1)
        bell = 1 / (1 + (self.offsets / shape.deviation) ** 4)
        self.weights = bell / bell.sum()
        self._rising = np.zeros((count, count))
        for row in range(count - 1):
            reach = min(row, 2, count - 2 - row)
            near = np.arange(row - reach, row + reach + 2)
            self._rising[near, row] = differentiation(self.offsets[near])[reach]
        self._falling = -self._rising[::-1, ::-1]

    def drift(self, speed: Array) -> Array:
        return np.where(speed[..., None, :] > 0, self._rising, self._falling)

    def extent(self, masses: Array) -> tuple[float, float]:
        empty = [int(np.searchsorted(np.cumsum(np.abs(side)), NEGLIGIBLE)) for side in (masses, masses[::-1])]
        mean = masses @ self.offsets
        below, above = mean - self.offsets[empty[0]], self.offsets[-1 - empty[1]] - mean
        # The margin lets the shape change a little, and keeps the short stencils at the ends out of the way.
        margin = 0.08 * (below + above) + self.spacing
        return below + margin, above + margin

    def _jump(self, distance: float) -> Array:
        count = len(self.offsets)
        matrix = np.zeros((count, count))
        for row, place in enumerate(np.clip(np.arange(count) + distance / self.spacing, 0, count - 1)):
            below = min(int(place), count - 2)
            reach = min(below, 2, count - 2 - below)
            near = np.arange(below - reach, below + reach + 2)
            matrix[near, row] = lagrange(near.astype(float), np.array([place]))[0]
        return matrix
