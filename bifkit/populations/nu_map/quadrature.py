"""Averages over ρ_W from few stationary states.

The rate switches on sharply where the least drift y passes zero, so a Gauss rule in w would converge slowly.
In ξ = asinh(y / width) the switch is gentle, and the Gauss rule for the law of ξ is used instead.
"""

import math

import numpy as np

from bifkit.jit import kernel
from bifkit.models.arrays import Array
from bifkit.populations.nu_map.dickman import fine_rule

NO_SPREAD = 1e-10  # a smaller variance, in units of the rate's own scale, is left out
STEP = 1e-4  # relative, of the central differences in the law
_LADDER = np.sinh(np.arange(-24, 24.5, 0.8))  # the fine rule's breaks, over the width


class Spread:
    """The Gauss rule for y = top − w_jump x, where x has the Dickman law."""

    def __init__(self, theta: float, top: float, w_jump: float, width: float, size: int) -> None:
        self.theta, self.top, self.w_jump, self.width, self._size = theta, top, w_jump, width, size
        centre = top - w_jump * theta
        if theta * w_jump**2 <= NO_SPREAD * (centre**2 + width**2):
            self.y, self.weights = np.array([centre]), np.ones(1)
            return
        xi, weights = self._fine(theta, top)
        mean = weights @ xi
        # The rate is analytic within about 0.8 of the real ξ axis, so a short range needs few nodes.
        size = min(size, 2 + math.ceil(14 / math.asinh(1.6 / np.ptp(xi))))
        values, vectors = np.linalg.eigh(_jacobi_matrix(xi - mean, weights, size))
        self._xi = values + mean
        self.y, self.weights = width * np.sinh(self._xi), vectors[0] ** 2

    def _fine(self, theta: float, top: float) -> tuple[Array, Array]:
        x, weights = fine_rule(theta, (top - self.width * _LADDER) / self.w_jump, max(20, self._size))
        return np.arcsinh((top - self.w_jump * x) / self.width), weights

    def slope(self, values: Array, slopes: Array, in_theta: float, in_top: float) -> Array:
        """How the averages of `values`, whose `slopes` in y are known, change as θ and the top move.

        The law is differenced, under the Hermite interpolant. Averaging the slopes instead would lose digits
        with little noise, and fail with none.
        """
        if len(self.y) == 1:
            return np.asarray(slopes[0] * (in_top - self.w_jump * in_theta))
        reach = min(abs(self.w_jump), math.hypot(self.top, self.width))
        step = STEP / max(
            abs(in_theta) / min(self.theta, 1 + math.sqrt(self.theta)), abs(in_top) / reach, 1e-100
        )
        above, below = (
            _hermite_weights(self._xi, *self._fine(self.theta + side * in_theta, self.top + side * in_top))
            for side in (step, -step)
        )
        of_values, of_slopes = (above - below) / (2 * step)
        return np.asarray(of_values @ values + (of_slopes * np.hypot(self.y, self.width)) @ slopes)


@kernel(fastmath={"reassoc", "contract"})
def _hermite_weights(nodes: Array, x: Array, weights: Array) -> Array:
    """The weights of the values and slopes at `nodes` in a rule's sum over their Hermite interpolant."""
    found, product = np.zeros((2, len(nodes))), np.zeros(len(x))
    scale = 4 / (nodes[-1] - nodes[0])  # which keeps the products in range
    for j in range(len(x)):
        product[j] = math.sqrt(weights[j])
    for i in range(len(nodes)):
        for j in range(len(x)):
            product[j] *= (x[j] - nodes[i] if x[j] != nodes[i] else 1e-30) * scale
    for i in range(len(nodes)):
        own, bend, plain, tilted = scale, 0.0, 0.0, 0.0
        for k in range(len(nodes)):
            if k != i:
                own, bend = own * (nodes[i] - nodes[k]) * scale, bend + 1 / (nodes[i] - nodes[k])
        for j in range(len(x)):
            distance = x[j] - nodes[i] if x[j] != nodes[i] else 1e-30
            square = (product[j] / (distance * own)) ** 2
            plain, tilted = plain + square, tilted + square * distance
        found[0, i], found[1, i] = plain - 2 * bend * tilted, tilted
    return found


@kernel(fastmath={"reassoc", "contract"})
def _jacobi_matrix(x: Array, weights: Array, size: int) -> Array:
    """Lanczos's method, reorthogonalised in full because the law may be close to a point mass."""
    basis, matrix = np.zeros((size + 1, len(x))), np.zeros((size, size))
    for node in range(len(x)):
        basis[0, node] = math.sqrt(weights[node])
    for k in range(size):
        new = basis[k + 1]
        for node in range(len(x)):
            new[node] = x[node] * basis[k, node]
        for step in range(k + 3):
            earlier = max(k - step, 0) if step < 2 else step - 2
            old, share = basis[earlier], 0.0
            for node in range(len(x)):
                share += new[node] * old[node]
            for node in range(len(x)):
                new[node] -= share * old[node]
            if earlier == k:
                matrix[k, k] += share
        square = 1e-300
        for node in range(len(x)):
            square += new[node] * new[node]
        length = math.sqrt(square)
        for node in range(len(x)):
            new[node] *= 1 / length
        if k + 1 < size:
            matrix[k + 1, k] = length
    return matrix
