"""The leading eigenvalues of a large operator A, by Arnoldi's method on (p − A)⁻¹ for a real p > 0.

That map sends the right half plane to the outside of a disc that holds the rest of the spectrum, so the
unstable eigenvalues are found first, and all for the price of one factorisation. SciPy's `eigs` does not
serve, since the sign of a real part is often settled long before its Ritz value has converged.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from bifkit._jit import outer_kernel
from bifkit.errors import ComputationError
from bifkit.numerics.arrays import Array, ComplexArray
from bifkit.numerics.quadrature import radau

SIZES = (28, 42, 60, 85, 120, 170)  # of the Krylov space; each costs about twice the last
LARGER = (240, 340, 480)  # for an operator of several parts, each of which brings its own resonances
NEUTRAL = 1e-5  # of the shift; a real part above minus this is critical, as on a curve of bifurcations
DAMPED = 0.1  # a Ritz value with this damping ratio lies inside the spectrum, and need not converge
FURTHER = 3  # stable eigenvalues or pairs to report, if they have converged


def leading_eigenvalues(
    inverse: Callable[[Array], Array],
    start: Array,
    shift: float,
    reach: float,
    spurious: Callable[[complex], bool],
    parts: int = 1,
    accuracy: float = 1e-3,
) -> ComplexArray:
    """All up to the size `reach` that are not stable, and the next few, by falling real part.

    `spurious` is asked about each growing one, and `accuracy` is that of the real parts, relative to each.
    Raises ComputationError if they do not converge.
    """
    neutral, sizes = NEUTRAL * shift, SIZES + LARGER[: parts.bit_length() - 1]
    for size, (inverses, residuals) in zip(sizes, _ritz_values(inverse, start, sizes), strict=True):
        values, errors = shift - 1 / inverses, residuals / np.abs(inverses) ** 2
        converged = errors < 0.1 * np.abs(values.real)
        # The edge of the spectrum converges by rising frequency, so what is unclear below there is a stray.
        edge = values.imag[converged].max(initial=-np.inf)
        kept = (values.imag >= 0) & ((np.abs(values) < reach) | converged)
        for index in np.flatnonzero(kept & (values.real > errors)):
            kept[index] = not spurious(values[index])
        order = np.argsort(-values.real[kept])
        values, errors = values[kept][order], errors[kept][order]
        critical = int((values.real > -neutral).sum())
        signed = errors < np.abs(values.real) + neutral
        signed |= (size > SIZES[0]) & (-values.real > DAMPED * np.abs(values))
        signed |= (size > SIZES[2]) & (values.real < 0) & (values.imag < edge)
        sharp = errors < accuracy * np.abs(values.real) + neutral / 100
        if signed.all() and len(values) > critical and (sharp[: critical + 1].all() or size >= SIZES[-1]):
            further = int(np.cumprod(sharp[critical + 1 : critical + FURTHER]).sum())
            leading = values[: critical + 1 + further]
            both = np.concatenate([leading, leading[leading.imag > 0].conj()])
            return both[np.lexsort((-both.imag, -both.real))]
    raise ComputationError("the eigenvalues of the full density do not converge; its firing is too regular")


@outer_kernel(fastmath={"reassoc", "contract"})
def _orthonormalise(basis: Array, row: int, hessenberg: Array) -> float:
    """One row against those before it, by modified Gram-Schmidt. Gives the length that it had left."""
    vector, square = basis[row], 0.0
    for _ in range(2):  # once fails as soon as an eigenvalue converges
        for k in range(row):
            share, known = 0.0, basis[k]
            for i in range(len(vector)):
                share += known[i] * vector[i]
            for i in range(len(vector)):
                vector[i] -= share * known[i]
            hessenberg[k, row - 1] += share
    for i in range(len(vector)):
        square += vector[i] * vector[i]
    length = hessenberg[row, row - 1] = math.sqrt(square)
    for i in range(len(vector)):
        vector[i] *= 1 / length
    return length


def _ritz_values(
    apply: Callable[[Array], Array], start: Array, sizes: tuple[int, ...]
) -> Iterator[tuple[ComplexArray, Array]]:
    """The Ritz values of `apply` and their residuals, at each of the sizes."""
    basis = np.empty((sizes[-1] + 1, len(start)))
    hessenberg = np.zeros((sizes[-1] + 1, sizes[-1]))
    basis[0] = start / np.linalg.norm(start)
    for column in range(sizes[-1]):
        size = column + 1
        basis[size] = apply(basis[column])
        if not (length := _orthonormalise(basis, size, hessenberg)) > 0:
            raise ComputationError("the eigenvalues of the full density could not be computed")
        if size in sizes:
            values, vectors = np.linalg.eig(hessenberg[:size, :size])
            yield values.astype(complex), length * np.abs(vectors[-1])


_radau = cache(radau)


class DelayLine:
    """A delay as a linear system: the past of a signal at Radau nodes, along which it is carried.

    Under (p − A)⁻¹, the past is `passed` times the signal, plus `free` times the right-hand side.
    """

    def __init__(self, delay: float, shift: float, reach: float) -> None:
        nodes, integral, _ = _radau(min(6 + math.ceil(max(reach, shift) * delay), 48))
        self.ages, self.weights = delay * nodes, delay * integral[-1]
        inverse = np.linalg.inv(np.eye(len(nodes)) + shift * delay * integral)
        self.passed, self.free = inverse.sum(axis=1), delay * inverse @ integral
