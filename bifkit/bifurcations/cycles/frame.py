"""The unknowns of a cycle, and the conditions that fix its phase and move its mesh.

The unknowns are the scaled states y at the nodes; a stretch σ for each mesh point; and a tail of log T, the
free parameters and whatever a kind of curve adds. Interval k lasts T · share[k] · exp(σ[k]).

The stretches minimise Σ |y − reference|² + RIGIDITY · Σ σ² over the mesh points. That contains the usual
phase condition, and makes each spike carry its intervals along. On a fixed mesh, no step could move a spike
by more than its own width.
"""

import math

import numpy as np

from bifkit.bifurcations.cycles.basis import END_SLOPE, GAUSS
from bifkit.bifurcations.cycles.orbit import Orbit
from bifkit.models.arrays import Array

RIGIDITY = 0.5  # lower, and the mesh chases changes of shape; much higher, and it lets go of slow spikes
LOG_UNIT = 2.5  # the change in log T, or in every σ, that counts as much as a parameter's whole range


class Frame:
    """Coordinates for the cycles near a reference orbit, which is given in units of `sizes`."""

    def __init__(self, reference: Orbit, sizes: Array, tail_scales: Array) -> None:
        self.reference, self.sizes = reference, sizes
        self.count, n = len(reference.edges) - 1, len(sizes)
        self.shares = np.diff(reference.edges) / reference.period
        self.slopes = (GAUSS.slope @ reference.pieces).reshape(-1, n)  # at the Gauss points
        self.ratios = sizes / sizes[:, None]
        self.stretches = slice(reference.values.size, reference.values.size + self.count + 1)
        self.tail = self.stretches.stop

        growth = (np.roll(self.shares, -1) / self.shares)[:, None]
        self.gauge = np.hstack((growth * (END_SLOPE @ reference.pieces) / RIGIDITY, growth))
        self._anchors = reference.pieces[:, -1]

        state_unit = math.sqrt(reference.values.size / 2)  # many variables count no more than two
        stretch_unit = LOG_UNIT * math.sqrt(self.count)
        units = np.full(reference.values.size, state_unit), np.full(self.count + 1, stretch_unit)
        self.scales = np.concatenate((*units, tail_scales))

    def pack(self, values: Array, tail: Array) -> Array:
        """The unknowns, without any stretch."""
        return np.concatenate((values.ravel(), np.zeros(self.count + 1), tail))

    def values(self, u: Array) -> Array:
        return u[: self.stretches.start].reshape(-1, len(self.sizes))

    def orbit(self, u: Array) -> Orbit:
        """In scaled units."""
        edges = np.zeros(self.count + 1)
        np.cumsum(self.shares * np.exp(u[self.stretches][:-1]), out=edges[1:])
        return Orbit(edges * (math.exp(u[self.tail]) / edges[-1]), self.values(u))

    def gauge_residual(self, ends: Array, stretches: Array) -> Array:
        """`ends` are the states at the ends of the intervals."""
        pull = np.vecdot(self.gauge[:, :-1], ends - self._anchors)
        residual: Array = stretches[1:] - self.gauge[:, -1] * stretches[:-1] - pull
        return residual
