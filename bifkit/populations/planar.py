"""What normal forms need of two equations in (s, w), from the tables of their partial derivatives.

`tables[k, i, j]` is the derivative of the k-th equation, i times in s and j times in w.
"""

import math

from bifkit.models.arrays import Array, ComplexArray
from bifkit.populations.stationary.inner import outer

_SECOND_AND_THIRD = [(order - w, w) for order in (2, 3) for w in range(order + 1)]


@outer
def applied(tables: Array, vectors: ComplexArray) -> tuple[complex, complex]:
    """The k-th derivative of both equations, applied to the k rows of `vectors`."""
    order, first, second = len(vectors), 0j, 0j
    for choice in range(1 << order):  # a bit says whether a vector gives its s or its w
        weight, in_w = 1 + 0j, 0
        for k in range(order):
            weight, in_w = weight * vectors[k, choice >> k & 1], in_w + (choice >> k & 1)
        first += weight * tables[0, order - in_w, in_w]
        second += weight * tables[1, order - in_w, in_w]
    return first, second


def planar_lyapunov(tables: Array, omega: float) -> float:
    """The usual l1, which in the plane is Re(i g₂₀ g₁₁ + ω g₂₁) / 2ω² and needs no linear solve.

    g₂₀, g₁₁ and g₂₁ are ⟨p, B(q, q)⟩, ⟨p, B(q, q̄)⟩ and ⟨p, C(q, q, q̄)⟩. Compiling this would take longer
    than a thousand Hopf curves gain.
    """
    f, h = tables.tolist()
    a, b, c, d = f[1][0], f[0][1], h[1][0], h[0][1]
    shifted = complex((d - a) / 2, omega)  # λ − a
    length = math.hypot(b, abs(shifted))
    if not (b * c and omega and (overlap := (b * c + shifted * shifted) / length)):
        return math.nan
    qs, qw, of_f, of_h = b / length, shifted / length, c / overlap, shifted / overlap
    ss, sw, ww, sss, ssw, sww, www = [of_f * f[i][j] + of_h * h[i][j] for i, j in _SECOND_AND_THIRD]
    real, square = qs * qw.real, (qw * qw.conjugate()).real
    g20 = ss * qs * qs + (2 * sw * qs + ww * qw) * qw
    g11 = ss * qs * qs + 2 * sw * real + ww * square
    g21 = qs * (sss * qs * qs + 2 * ssw * real + sww * square)
    g21 += qw * (ssw * qs * qs + 2 * sww * real + www * square)
    return float((1j * g20 * g11 / omega + g21).real / (2 * omega))
