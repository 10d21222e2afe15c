"""Places the cells along v, from the scales of the drift."""

from itertools import pairwise

import numpy as np

from bifkit.models.arrays import Array
from bifkit.populations.population import Population

# In units of D. Past a barrier this high a neuron fires less than once in 1e43, and nothing is resolved.
DEEPEST = 100.0


class Landscape:
    """The drift at frozen s, sampled finely enough to see every scale of the density, in units of z."""

    def __init__(self, cells: Population, lowest: float) -> None:
        p = cells.parameters
        self.cells, self.span = cells, p["v_peak"] - p["v_reset"]
        self.diffusion = (p["sigma"] / self.span) ** 2 / 2
        bottom = min((lowest - p["v_reset"]) / self.span, 0.0)
        kinks = (np.asarray(cells.kinks) - p["v_reset"]) / self.span
        self.breaks = np.unique([bottom, 0.0, 1.0, *kinks[(kinks > bottom + 1e-6) & (kinks < 1 - 1e-6)]])
        pieces = [low + (high - low) * _SAMPLES[:-1] for low, high in pairwise(self.breaks)]
        self.edges = np.concatenate([*pieces, [1.0]])
        self.z, self.steps = (self.edges[1:] + self.edges[:-1]) / 2, np.diff(self.edges)
        self._v = p["v_reset"] + self.span * self.z
        self._uncoupled = (cells.F(self._v) + p["I"]) / self.span
        self._conductance = p["g"] * (p["e_r"] - self._v) / self.span

    def velocity(self, s: float, w: float) -> Array:
        velocity: Array = self._uncoupled + s * self._conductance - w / self.span
        return velocity

    def crowding(self, s: float, w: float, spread: float, frequency: float) -> Array:
        """How many cells each unit of z needs for a steady density, with w within `spread` of its mean,
        and for waves of up to `frequency`."""
        D, z = self.diffusion, self.z
        velocity, reach = self.velocity(s, w), spread / self.span
        slope = np.abs(np.gradient(velocity, z))
        # A kink has an edge of its own, so its two samples' curvature is left out.
        bend = np.abs(np.gradient(np.gradient(velocity, z), z))
        for index in np.searchsorted(z, self.breaks[1:-1]):
            bend[index - 2 : index + 2] = min(bend[index - 3], bend[index + 2])
        # Where the drift vanishes, diffusion sets the speed.
        slowest = np.maximum(np.abs(velocity) - reach, 0.5 * np.abs(velocity))
        speed = np.sqrt(slowest**2 + D * slope + np.cbrt(D**2 * bend) ** 2 + (D / self.span_z) ** 2)
        smooth = slope / speed + np.sqrt(bend / speed)
        waves = frequency / np.sqrt(speed**2 + frequency * D)

        # Against the drift the density falls exponentially, and the rate depends on all of that fall.
        uphill = np.maximum(-velocity, 0.0) / D
        crowding = 0.6 * smooth + 0.25 * waves + 0.5 * uphill * (np.cumsum(uphill * self.steps) < DEEPEST)

        # Below the reset it falls with the drift, which matters only while there is mass left.
        below = z < 0
        downhill = np.maximum(velocity[below], 0.0) / D
        fallen = np.cumsum((downhill * self.steps[below])[::-1])[::-1]
        crowding[below] = crowding[below] / (1 + fallen / 4) + 0.5 * downhill / (1 + fallen / 2)
        return crowding + 1 / self.span_z

    @property
    def span_z(self) -> float:
        return float(1 - self.breaks[0])

    def penalty(self, edges: Array, s: float, highest: float) -> Array:
        """What makes the top of each cell upwind for every w up to `highest`."""
        return np.maximum(-np.interp(edges[1:], self.z, self.velocity(s, highest)), 0.0)

    def layer(self, place: float, width: float) -> Array:
        """The crowding that grades cells geometrically towards a layer."""
        return 0.8 / (np.abs(self.z - place) + 2 * width)

    def counts(self, crowding: Array, edges: Array) -> Array:
        """How many cells are needed between each pair of `edges`."""
        return np.diff(np.interp(edges, self.edges, self._tally(crowding)))

    def divide(self, crowding: Array) -> Array:
        """Edges that share the need equally, with one at the reset and at each kink."""
        tally = self._tally(crowding)
        edges = [self.breaks[:1]]
        for (low, high), end in zip(pairwise(np.interp(self.breaks, self.edges, tally)), self.breaks[1:]):
            marks = np.linspace(low, high, int(np.ceil(high - low)) + 1)[1:-1]
            edges += [np.interp(marks, tally, self.edges), np.array([end])]
        return np.concatenate(edges)

    def _tally(self, crowding: Array) -> Array:
        return np.concatenate([[0.0], np.cumsum(crowding * self.steps)])


# Chebyshev points, because layers lie at the ends of the pieces.
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 401))) / 2
