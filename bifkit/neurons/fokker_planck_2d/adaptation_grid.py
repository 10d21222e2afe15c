"""Two discretisations of w. Both keep masses at nodes, the rows, and move them by interpolation.

`Moments` interpolates through all its rows, which is the method of moments in another basis: a dozen rows
give four digits wherever the response of a neuron is smooth in w. `Stencils` interpolates locally. It needs
several times as many rows, but is far less particular about the law, and its masses are a picture of the
density.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bifkit.numerics.arrays import AnyArray, Array
from bifkit.numerics.quadrature import differentiation, lagrange

TAILS = (5e-4, 5e-3)  # the masses at which a tail of w is measured; ripples would hide smaller ones


class Shape(NamedTuple):
    """What the rows are fitted to."""

    deviation: float  # of w
    skewness: float
    jump: float  # what one spike adds to w, on its upswing and at the reset
    spikes: float  # θ, the number that a neuron fires in one τ_W
    bounds: tuple[float, float] = (np.inf, np.inf)  # how far w can ever lie below and above the mean
    extent: tuple[float, float] | None = None  # of the rows that it needs, below and above the mean
    burst: float = 0.0  # how far above the mean the last spike of a neuron's own burst takes w

    def reach(self) -> Array:
        """The extent, or a guess at it. Neurons that have just fired count however few they are."""
        jump = np.array([-self.jump, self.jump])
        if self.extent:
            reach = np.maximum(self.extent, 1.5 * jump / (1 + 2 * self.spikes))
        else:
            width, share = self.beta_law(32)
            tails = np.maximum(5.5 * self.deviation, 2.2 * jump)
            reach = np.minimum(1.2 * width * np.array([share, 1 - share]), tails)
        return np.asarray(np.maximum(reach, (0.0, self.burst)))

    def beta_law(self, concentration: float) -> tuple[float, float]:
        """The width of a beta law of this shape, and the share of that width which lies below the mean.

        When firing is rare the law must still reach the few neurons that have fired, so it is at least two
        jumps wide.
        """
        least = 4 * (concentration + 1)
        width = self.deviation * np.sqrt(least + ((concentration + 2) * self.skewness / 2) ** 2)
        side = self.skewness
        if width < 2 * abs(self.jump):
            width, side = 2 * abs(self.jump), self.jump
        product = least * (self.deviation / width) ** 2
        share = product / (1 + np.sqrt(max(1 - product, 0.0))) / 2
        return width, share if side >= 0 else 1 - share


class AdaptationGrid(ABC):
    """Nodes in w, with matrices that act on their masses and conserve the sum."""

    offsets: Array  # from the mean of w, rising
    weights: Array  # a rough distribution over the rows
    stencils: Array  # take mass × speed on each row to the rates of change: [0] where it rises, else [1]
    group: int  # a stencil reaches no further than the next group of so many rows
    pinned = False  # whether an end lies at a bound of w, so that the rows must not move with the mean

    def __init__(self) -> None:
        self.jump = lru_cache(maxsize=1)(self._jump)

    def drifted(self, flux: AnyArray, speed: Array) -> AnyArray:
        """The rates of change of the masses, from mass × speed. The sign of `speed` picks the stencil."""
        return np.asarray(flux @ self.stencils[0].T)

    def extent(self, masses: Array) -> tuple[float, float] | None:
        """How far rows must reach below and above the mean, if the masses show that."""
        return None

    @abstractmethod
    def _jump(self, distance: float) -> Array:
        """The matrix that shifts the masses."""


class OneRow(AdaptationGrid):
    """For neurons that do not adapt."""

    offsets, weights, stencils, group = np.zeros(1), np.ones(1), np.zeros((2, 1, 1)), 1

    def _jump(self, distance: float) -> Array:
        return np.ones((1, 1))


class Moments(AdaptationGrid):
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
        self.stencils, self.group = np.array([differentiation(self.offsets).T] * 2), count
        kept = np.exp(-((np.arange(count) / (count - 1)) ** 8))
        kept[:3] = 1.0
        self._filter = (vectors * vectors[0]).T @ (kept[:, None] * vectors / vectors[0])
        self._filter[self.weights.argmax()] += 1 - self._filter.sum(axis=0)  # of rounding, which would leak

    def _jump(self, distance: float) -> Array:
        # The high harmonics of regular firing vary too fast in w for the rows, and would grow by aliasing.
        # So the last moments are damped twice in the course of the jump, while the masses lie amid the rows.
        quarter = lagrange(self.offsets, self.offsets + distance / 4).T
        half: Array = quarter @ self._filter @ quarter
        return half @ half


class Stencils(AdaptationGrid):
    """Rows that crowd towards the steep end of a skewed law, with six-point stencils that lean upwind.

    No mass leaves the ends.
    """

    group = 4

    def __init__(self, count: int, shape: Shape) -> None:
        super().__init__()
        low, high = ends = self.ends(count, shape)
        self.pinned = bool((ends >= shape.bounds).any())
        stretch = np.clip(1.3 * np.log(high / low), -5.0, 5.0)
        places = np.cumsum(np.exp(stretch * np.linspace(0, 1, count - 1)))
        self.offsets = (low + high) * np.append(0.0, places / places[-1]) - low
        bell = np.gradient(self.offsets) / (1 + (self.offsets / shape.deviation) ** 4)
        self.weights = bell / bell.sum()
        self.stencils = np.zeros((2, count, count))
        for row in range(count - 1):
            near = self._around(row)
            slopes = differentiation(self.offsets[near])
            self.stencils[0, near, row], self.stencils[1, near, row + 1] = slopes[row - near[0] :][:2]

    @staticmethod
    def ends(count: int, shape: Shape) -> Array:
        """Below and above the mean. More rows reach further, so that a comparison tests the ends too."""
        possible = np.multiply(shape.bounds, 1 + 2 / count) + shape.deviation / count
        return np.asarray(np.minimum(shape.reach() * (count / 32) ** 0.2, possible))

    @cached_property
    def curvature(self) -> Array:
        """∂²/∂w², by centred stencils of up to seven points."""
        count = len(self.offsets)
        matrix = np.zeros((count, count))
        for row in range(1, count - 1):
            reach = min(row, 3, count - 1 - row)
            near = slice(row - reach, row + reach + 1)
            slopes = differentiation(self.offsets[near])
            matrix[near, row] = slopes[reach] @ slopes
        return matrix

    def _around(self, row: int) -> NDArray[np.intp]:
        """The stencil that is centred on the gap above this row."""
        reach = min(row, 2, len(self.offsets) - 2 - row)
        return np.arange(row - reach, row + reach + 2)

    def drifted(self, flux: AnyArray, speed: Array) -> AnyArray:
        rising = flux * (speed > 0)
        return np.asarray(rising @ self.stencils[0].T + (flux - rising) @ self.stencils[1].T)

    def _jump(self, distance: float) -> Array:
        offsets, matrix = self.offsets, np.zeros(self.stencils.shape[1:])
        for row, place in enumerate(np.clip(offsets + distance, offsets[0], offsets[-1])):
            near = self._around(max(int(np.searchsorted(offsets, place)) - 1, 0))
            matrix[near, row] = lagrange(offsets[near], np.array([place]))[0]
        return matrix

    def extent(self, masses: Array) -> tuple[float, float]:
        mean, reaches = masses @ self.offsets, []
        for side, distances in ((masses, mean - self.offsets), (masses[::-1], self.offsets[::-1] - mean)):
            # Ripples are no tail: they would keep the rows wide, and so coarse enough to ripple.
            tail = np.maximum.accumulate(np.convolve(np.cumsum(side), (0.25, 0.5, 0.25))[1:-2])
            far, near = np.interp(TAILS, tail, distances[:-1]).tolist()
            # Two more decades of an exponential tail. A steep one needs room for the short stencils.
            reaches.append(max(3 * far - 2 * near, 1.25 * far, distances[0] / 4, distances[0] - distances[1]))
        return reaches[0], reaches[1]
