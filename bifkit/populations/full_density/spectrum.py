"""The leading eigenvalues, by Arnoldi's method on (p − A)⁻¹ for a real p > 0.

That map sends the right half plane to the outside of a disc that holds the rest of the spectrum, so the
unstable eigenvalues are found first, and all for the price of one factorisation.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bifkit.errors import ComputationError
from bifkit.models.arrays import Array, ComplexArray
from bifkit.populations.full_density.response import SteadyDensity, slow_frequency

SIZES = (28, 42, 60, 85, 120, 170)  # of the Krylov space; each costs about twice the last
NEUTRAL = 1e-6  # a real part above minus this is critical, as it is on a curve of bifurcations
HARMONICS = 2.5  # the search is complete up to this multiple of 2πν; the rows resolve no more
FURTHER = 3  # stable eigenvalues or pairs to report, if they have converged


def leading_eigenvalues(steady: SteadyDensity, finer: Callable[[], SteadyDensity]) -> ComplexArray:
    """All that are not stable and the next few, by falling real part.

    A high harmonic that the rows cannot resolve may grow by aliasing. So one that grows counts only if it
    does on `finer` rows too.
    """
    harmonic = max(3 * np.pi * steady.rate, 3 * slow_frequency(steady.cells, steady.tau))
    for size, (values, errors) in zip(SIZES, _ritz_values(steady), strict=True):
        suspects = np.flatnonzero((values.real > errors) & (values.imag > harmonic))
        false = [index for index in suspects if not persists(values[index], finer())]
        values, errors = np.delete(values, false), np.delete(errors, false)
        critical = int((values.real > -NEUTRAL).sum())
        signed = errors < np.abs(values.real) + NEUTRAL
        sharp = errors < 1e-3 * np.abs(values.real) + 1e-8
        if signed.all() and len(values) > critical and (sharp[: critical + 1].all() or size == SIZES[-1]):
            further = int(np.cumprod(sharp[critical + 1 : critical + FURTHER]).sum())
            leading = values[: critical + 1 + further]
            both = np.concatenate([leading, leading[leading.imag > 0].conj()])
            return both[np.lexsort((-both.imag, -both.real))]
    raise ComputationError("the eigenvalues of the full density do not converge; its firing is too regular")


def persists(value: complex, finer: SteadyDensity) -> bool:
    """Whether a growing eigenvalue has its like on other rows: within a Newton step, or as a double root."""
    response = finer.response(value)
    near = (value.real + 0.1 / finer.tau) * abs(response.slope)
    flat = 0.02 * abs(value + 1 / finer.cells.parameters["tau_s"])
    return abs(response.characteristic) < max(near, flat)


def _ritz_values(steady: SteadyDensity) -> Iterator[tuple[ComplexArray, Array]]:
    """For each size, the estimates in the upper half plane by falling real part, and their errors."""
    firing = 2 * np.pi * max(steady.rate, 0.0)
    shift = max(1.3 * firing, slow_frequency(steady.cells, steady.tau))
    reach = max(HARMONICS * firing, 2 / steady.cells.parameters["tau_s"])
    response, shape = steady.response(shift), steady.density.shape
    root = np.sqrt(np.repeat(steady.grid.mesh.weights, shape[2]))  # makes the dot product the integral

    def apply(vector: Array) -> Array:
        s, density = response.solve((vector[0], (vector[1:] * root).reshape(shape)))
        result = np.empty_like(vector)
        result[0], result[1:] = s.real, density.ravel() * root
        return result

    # A step of the current reaches every mode that s can; a push along w adds those of a silent population.
    pushes = steady.current_step()[0], steady.generator.moved(np.ones(shape), steady.density)
    answers = [response.uncoupled(push).real.ravel() * root for push in pushes]
    start = np.append(1.0, sum(answer / np.linalg.norm(answer) for answer in answers))
    for inverses, residuals in _arnoldi(apply, start):
        values, errors = shift - 1 / inverses, residuals / np.abs(inverses) ** 2
        kept = (values.imag >= 0) & ((np.abs(values) < reach) | (errors < 0.1 * np.abs(values.real)))
        order = np.argsort(-values.real[kept])
        yield values[kept][order], errors[kept][order]


def _arnoldi(apply: Callable[[Array], Array], start: Array) -> Iterator[tuple[ComplexArray, Array]]:
    """The Ritz values of `apply` and their residuals, at each of the sizes."""
    basis = np.empty((SIZES[-1] + 1, len(start)))
    hessenberg = np.zeros((SIZES[-1] + 1, SIZES[-1]))
    basis[0] = start / np.linalg.norm(start)
    for column in range(SIZES[-1]):
        size, vector = column + 1, apply(basis[column])
        for _ in range(2):  # once loses orthogonality as soon as an eigenvalue converges
            shares = basis[:size] @ vector
            vector -= shares @ basis[:size]
            hessenberg[:size, column] += shares
        length = hessenberg[size, column] = np.sqrt(vector @ vector)
        if not length > 0:
            raise ComputationError("the eigenvalues of the full density could not be computed")
        basis[size] = vector / length
        if size in SIZES:
            values, vectors = np.linalg.eig(hessenberg[:size, :size])
            yield values.astype(complex), length * np.abs(vectors[-1])
