"""From Taylor series in (A, B) to partial derivatives in (s, w), and what is made of those."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bifkit.models.arrays import Array

Partials = list[list[list[float]]]  # [equation][order in s][order in w]


@lru_cache(maxsize=16)
def _chain_rule(e_r: float, size: int) -> Array:
    """∂/∂s = g (e_r ∂/∂A + ∂/∂B) and ∂/∂w = −∂/∂A, as a matrix on flat jets, for g = 1."""
    matrix = np.zeros((size,) * 4)
    for s in range(size):
        for w in range(size - s):
            for j in range(s + 1):
                factorials = math.factorial(s + w - j) * math.factorial(j)
                matrix[s + w - j, j, s, w] = (-1) ** w * math.comb(s, j) * e_r ** (s - j) * factorials
    return matrix.reshape(size * size, -1)


def partials(jets: Array, g: float, e_r: float) -> Array:
    """`[k, i, j]` is the derivative of the k-th jet, i times in s and j times in w."""
    count, size, _ = jets.shape
    plain = (jets.reshape(count, -1) @ _chain_rule(e_r, size)).reshape(jets.shape)
    plain *= (g ** np.arange(size))[:, None]
    return np.asarray(plain)


def applied(table: list[list[float]], vectors: Sequence[Sequence[complex]]) -> complex:
    """The k-th derivative of one function of (s, w), applied to k vectors."""
    order = len(vectors)
    terms: Sequence[complex] = [table[order - w][w] for w in range(order + 1)]
    for ds, dw in vectors:
        terms = [terms[k] * ds + terms[k + 1] * dw for k in range(len(terms) - 1)]
    return terms[0]


def planar_lyapunov(matrix: Array, tables: Partials, omega: float) -> float:
    """The usual l1, with 2×2 formulas in the place of LAPACK, since every point of a Hopf curve needs it."""
    (a, b), (c, d) = matrix.tolist()
    lam, twice = complex((a + d) / 2, omega), 2j * omega
    length, determinant = math.hypot(b, abs(lam - a)), a * d - b * c
    resonance = (twice - a) * (twice - d) - b * c
    if not (determinant and resonance and b * c and omega):
        return math.nan
    qs, qw = b / length, (lam - a) / length
    bar = qw.conjugate()
    # For each equation, the rows of the second derivative applied to q.
    rows = [(f[2][0] * qs + f[1][1] * qw, f[1][1] * qs + f[0][2] * qw) for f in tables]
    x, y = (in_s * qs + in_w * bar for in_s, in_w in rows)
    mean = ((d * x - b * y) / determinant, (a * y - c * x) / determinant)
    x, y = (in_s * qs + in_w * qw for in_s, in_w in rows)
    double = (((twice - d) * x + b * y) / resonance, (c * x + (twice - a) * y) / resonance)
    x, y = (
        applied(f, [(qs, qw), (qs, qw), (qs, bar)])
        + in_s.conjugate() * double[0]
        + in_w.conjugate() * double[1]
        - 2 * (in_s * mean[0] + in_w * mean[1])
        for f, (in_s, in_w) in zip(tables, rows, strict=True)
    )
    return float(((c * x + (lam - a) * y) / (c * qs + (lam - a) * qw)).real / (2 * omega))
