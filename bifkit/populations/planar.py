"""What normal forms need of two equations in (s, w), from the tables of their partial derivatives.

`tables[k, i, j]` is the derivative of the k-th equation, i times in s and j times in w.
"""

import math

from bifkit.models.arrays import Array, ComplexArray
from bifkit.populations.stationary.inner import inner, outer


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


@inner
def _along(f: Array, i: int, j: int, qs: float, qw: complex) -> complex:
    """The derivative along q of the partial derivative (i, j)."""
    return complex(f[i + 1, j] * qs + f[i, j + 1] * qw)


@outer
def planar_lyapunov(tables: Array, omega: float) -> float:
    """The usual l1, with 2×2 formulas in the place of LAPACK, since every point of a Hopf curve needs it."""
    a, b, c, d = tables[0, 1, 0], tables[0, 0, 1], tables[1, 1, 0], tables[1, 0, 1]
    shifted, twice = complex((d - a) / 2, omega), 2j * omega  # the first is λ − a
    length, determinant = math.hypot(b, abs(shifted)), a * d - b * c
    resonance = (twice - a) * (twice - d) - b * c
    if determinant == 0 or resonance == 0 or b * c == 0 or omega == 0:
        return math.nan
    qs, qw = b / length, shifted / length
    bar = qw.conjugate()
    # The second derivatives of the two equations, applied to q.
    xs, xw = _along(tables[0], 1, 0, qs, qw), _along(tables[0], 0, 1, qs, qw)
    ys, yw = _along(tables[1], 1, 0, qs, qw), _along(tables[1], 0, 1, qs, qw)
    x, y = xs * qs + xw * bar, ys * qs + yw * bar
    mean_s, mean_w = (d * x - b * y) / determinant, (a * y - c * x) / determinant
    x, y = xs * qs + xw * qw, ys * qs + yw * qw
    double_s, double_w = ((twice - d) * x + b * y) / resonance, (c * x + (twice - a) * y) / resonance
    total = 0j
    for f, left, in_s, in_w in ((tables[0], complex(c), xs, xw), (tables[1], shifted, ys, yw)):
        cubic = _along(f, 2, 0, qs, qw) * qs * qs + _along(f, 1, 1, qs, qw) * qs * (qw + bar)
        cubic += _along(f, 0, 2, qs, qw) * qw * bar
        cubic += in_s.conjugate() * double_s + in_w.conjugate() * double_w
        total += left * (cubic - 2 * (in_s * mean_s + in_w * mean_w))
    return float((total / (c * qs + shifted * qw)).real / (2 * omega))
