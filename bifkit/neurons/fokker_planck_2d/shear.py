"""Rows that follow the orbit of a neuron, on which weak noise gathers the density into a thin ridge.

Level rows would have to resolve that ridge all across the range of w. With y = w − h(z) for w, it lies along
them. The change of variables is exact for any continuous h, and turns ∂/∂z into ∂/∂z − h′ ∂/∂y. So y drifts
by −h′ G more than w does, and diffusion gains terms across the rows, which stay within each cell.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bifkit.neurons.fokker_planck_2d.adaptation_grid import Stencils
from bifkit.neurons.fokker_planck_2d.elements import Mesh
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.numerics.arrays import AnyArray, Array

# Shares of the range of h. The rows have this much room for the ridge to move in, as the inputs change;
MARGIN = 0.12
MISFIT = 0.03  # and it is traced anew once it has moved so far.


def _fading(neuron: Neuron) -> float:
    return math.exp(-neuron.t_ref / neuron.at_reset()[1])


def released(neuron: Neuron, w: float) -> float:
    """The w with which a neuron leaves the reset, after a spike with this one."""
    target = neuron.at_reset()[0]
    return target + (w + neuron.w_jump - target) * _fading(neuron)


def jump_across(neuron: Neuron, low: float, high: float) -> float:
    """Of y at a spike, on a ridge from w = `low` to `high`. While refractory, y then relaxes towards 0."""
    return (released(neuron, high) - low) / _fading(neuron)


@dataclass(frozen=True, eq=False)
class Ridge:
    """h and h′ at samples of z from the reset to the peak. Below the reset, h is level."""

    z: Array
    heights: Array
    slopes: Array

    @classmethod
    def traced(cls, neuron: Neuron, inputs: Inputs, w: float, z: Array) -> "Ridge":
        """The way of a neuron that has fired with this w. Where the drift fails it, noise carries it on."""
        v, span = neuron.v_reset + neuron.span * z, neuron.span
        drifts, targets, times = neuron.drift(v, inputs), neuron.W_inf(v), neuron.tau_W(v)
        w = min(released(neuron, w), drifts[0])  # until then it waits at the reset, or below
        # The drift that builds up while noise moves it as far; but no less than the samples resolve.
        fall = abs(targets[0] - w) / times[0]
        creep = max(
            2 * math.cbrt(inputs.D * fall), math.sqrt(fall * span * np.diff(z).max()), inputs.D / span
        )
        heights, slopes = [], []
        columns = drifts.tolist(), targets.tolist(), times.tolist(), np.diff(z, append=1.0).tolist()
        for drift, target, tau, step in zip(*columns, strict=True):
            forward = (drift - w + math.hypot(drift - w, creep)) / 2
            heights.append(w)
            slopes.append(span * (target - w) / tau / math.hypot(forward, creep))
            w += slopes[-1] * step
        return cls(z, np.array(heights), np.array(slopes))

    def at(self, z: Array) -> Array:
        return np.asarray(np.interp(z, self.z, self.heights))

    def lowered(self, by: float) -> "Ridge":
        return Ridge(self.z, self.heights - by, self.slopes)

    @property
    def span(self) -> float:
        return float(np.ptp(self.heights))

    def resembles(self, other: "Ridge") -> bool:
        return bool(np.abs(self.heights - other.heights).max() < MISFIT * self.span)


class Across(NamedTuple):
    """What a shear adds to L across the rows, for the kernels. Each term is a matrix times its weights."""

    matrices: Array  # −∂/∂y, ∂²/∂y², and the damping
    mixed: Array  # of the first, as [cell, i, j]
    weights: Array  # of the other two, as [term, cell, i, row]


NO_SHEAR = Across(np.empty((0, 0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)))


class Shear:
    """A ridge on one mesh: h′ is a polynomial in each cell, and h its exact integral.

    The drift of y vanishes on the ridge, so a choice of upwind stencils would make L rough in the inputs.
    They are centred instead, and damped as much as upwind ones would be at first (Lax-Friedrichs splitting).
    """

    def __init__(
        self, ridge: Ridge, mesh: Mesh, rows: Stencils, setting: tuple[Neuron, Inputs, float]
    ) -> None:
        """`setting` is the state for which it is laid, with the w on which the rows are centred."""
        element, (neuron, inputs, w) = mesh.element, setting
        self.slopes = slopes = np.interp(mesh.nodes, ridge.z, ridge.slopes, left=0.0)
        edges = ridge.heights[0] + np.append(0.0, np.cumsum((mesh.weights * slopes).sum(axis=1)))
        self.heights = edges[:-1, None] + mesh.widths[:, None] * (slopes @ element.integrals.T)
        self.w, self.low, self.high = w, float(edges[0]), float(edges[-1])  # h at the reset and at the peak

        rising, falling = rows.stencils
        self.stencils = np.array([(rising + falling) / 2] * 2)
        self._matrices = np.array((self.stencils[0], rows.curvature, (rising - falling) / 2))
        weighted = (element.weights * slopes)[:, :, None]
        self._mixed = weighted * element.gradient - (weighted * element.slopes).transpose(0, 2, 1)
        # The gradient's share of the value above is tested in that value's own cell, and so needs no port.
        at_faces = slopes[:-1] @ element.top
        self._mixed[1:] += np.multiply.outer(at_faces, np.outer(element.bottom, element.bottom))
        self._square = (mesh.weights * slopes**2)[:, :, None]

        v, places = neuron.v_reset + neuron.span * mesh.nodes, w + self.heights[:, :, None] + rows.offsets
        drift = neuron.drift(v, inputs)[:, :, None] - places
        tilt = slopes[:, :, None] / neuron.span
        speed = (neuron.W_inf(v)[:, :, None] - places) / neuron.tau_W(v)[:, :, None] - tilt * drift
        self._damping = mesh.weights[:, :, None] * np.hypot(speed, MISFIT * ridge.span * tilt)

    def across(self, diffusion: float) -> Across:
        weights = np.array(np.broadcast_arrays(diffusion * self._square, self._damping))
        return Across(self._matrices, diffusion * self._mixed, weights)

    def drifted(self, flux: AnyArray, speed: Array | None = None) -> AnyArray:
        """As `AdaptationGrid.drifted`."""
        return np.asarray(flux @ self.stencils[0].T)

    def diffused(self, density: AnyArray) -> AnyArray:
        """The terms across the rows, for a unit of diffusion."""
        return np.asarray(
            self.drifted(self._mixed @ density) + (self._square * density) @ self._matrices[1].T
        )
