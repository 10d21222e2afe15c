"""Discontinuous Galerkin elements for the transport along v, with the flux J = G ρ − D ∂ρ/∂v.

A cell holds a polynomial by its values at Gauss nodes. At a face the flux is taken from below and the value
from above, which is upwind where G > 0; elsewhere a penalty on the jump makes it so. Mass is conserved
exactly, and the layer at v_peak has its right mass even if it is not resolved.

Lengths are in z = (v − v_reset) / (v_peak − v_reset), so that a mesh outlives a change of either end.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss

from bifkit.numerics.arrays import AnyArray, Array
from bifkit.numerics.quadrature import differentiation, lagrange

ORDER = 4  # nodes in a cell; the error of a rate falls as the seventh power of the width


class Element:
    """The cell [0, 1] with `order` nodes."""

    def __init__(self, order: int) -> None:
        nodes, weights = leggauss(order)
        self.nodes, self.weights = (nodes + 1) / 2, weights / 2
        self.bottom, self.top = lagrange(self.nodes, np.array([0.0, 1.0]))
        self.slopes = slopes = differentiation(self.nodes)
        # From the bottom to each node, by the same rule on that stretch.
        self.integrals = np.array(
            [x * self.weights @ lagrange(self.nodes, x * self.nodes) for x in self.nodes]
        )
        self.lift = self.top / self.weights  # the gradient's share of the value above
        self.gradient = slopes - np.outer(self.lift, self.top)
        self.weak = slopes.T * self.weights  # takes J at the nodes to ∫ J ∂φ/∂v


_element = cache(Element)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells between `edges`, of which one is z = 0 and the last z = 1. The first is a wall."""

    edges: Array
    order: int

    @cached_property
    def element(self) -> Element:
        return _element(self.order)

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def nodes(self) -> Array:
        return self.edges[:-1, None] + self.widths[:, None] * self.element.nodes

    @cached_property
    def weights(self) -> Array:
        return self.widths[:, None] * self.element.weights

    @cached_property
    def reset(self) -> int:
        """The cell that begins at v_reset."""
        return int(np.searchsorted(self.edges, 0.0))

    def sample(self, values: Array, z: Array) -> Array:
        """The polynomials `values[cell, node, ...]` at `z`."""
        cells = np.clip(np.searchsorted(self.edges, z, side="right") - 1, 0, len(self.widths) - 1)
        basis = lagrange(self.element.nodes, (z - self.edges[cells]) / self.widths[cells])
        sampled: Array = np.einsum("pi,pi...->p...", basis, values[cells])
        return sampled

    def averages(self, values: Array, edges: Array) -> Array:
        """The means of the polynomials `values[cell, node, column]` between `edges`, which span the mesh."""
        parts = Mesh(np.union1d(self.edges, edges), self.order)
        z = parts.nodes.ravel()
        amounts = self.sample(values, z) * (parts.weights.ravel() * (z > self.edges[0]))[:, None]
        totals = np.add.reduceat(amounts, np.searchsorted(z, edges[:-1]))
        means: Array = totals / np.diff(edges)[:, None]
        return means

    def transport(self, velocity: Array, diffusion: Array, density: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The weak form of −∂J/∂z without the penalty, and the outflow at the peak, for a batch of G and D.

        The axes are [batch, cell, node, row], and `diffusion` has the first.
        """
        element = self.element
        flux, faces = velocity * density, (element.top @ velocity) * (element.top @ density)
        if diffusion.any():
            slope = element.gradient @ density
            slope[..., :-1, :, :] += (
                element.lift[:, None] * (element.bottom @ density[..., 1:, :, :])[..., None, :]
            )
            slope = slope * (diffusion[:, None] / self.widths)[:, :, None, None]
            flux, faces = flux - slope, faces - element.top @ slope
        change = element.weak @ flux
        change -= element.top[:, None] * faces[:, :, None]
        change[:, 1:] += element.bottom[:, None] * faces[:, :-1, None]
        return change, faces[:, -1]

    def blocks(self, velocity: Array, diffusion: float, penalty: Array) -> tuple[Array, Array, Array]:
        """`transport` and the penalty as a block matrix: the `own`, `up` and `out` of `blocks.eliminate`."""
        element = self.element
        top, bottom = element.top, element.bottom
        conductance = diffusion / self.widths
        back = -penalty - conductance * (top @ element.lift)  # a face's flux for a unit value above it
        out = top[:, None] * (top @ velocity + penalty[:, None])[:, None]
        out -= (conductance[:, None] * (top @ element.gradient))[:, :, None]
        fixed = -conductance[:, None, None] * (element.weak @ element.gradient)
        fixed[1:] += back[:-1, None, None] * np.outer(bottom, bottom)
        own = (
            fixed[..., None]
            + element.weak[:, :, None] * velocity[:, None]
            - top[:, None, None] * out[:, None]
        )
        up = -conductance[:, None] * (element.weak @ element.lift) - back[:, None] * top
        return own, up, out
