"""From Taylor series in (A, B) to partial derivatives in (s, w)."""

import math

import numpy as np

from bifkit.models.arrays import Array
from bifkit.populations.stationary.inner import outer

HIGHEST_ORDER = 12
_FACTORIALS = np.array([float(math.factorial(k)) for k in range(HIGHEST_ORDER + 1)])


@outer
def partial(jet: Array, g: float, e_r: float, s: int, w: int) -> float:
    """A jet's derivative of these orders, by ∂/∂s = g (e_r ∂/∂A + ∂/∂B) and ∂/∂w = −∂/∂A."""
    total, factor = 0.0, -_FACTORIALS[s] if w % 2 else _FACTORIALS[s]
    for j in range(s + 1):
        total = total * e_r + jet[s + w - j, j] * _FACTORIALS[s + w - j] / _FACTORIALS[s - j]
        factor *= g if j else 1.0
    return float(total * factor)
