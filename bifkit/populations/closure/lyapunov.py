"""The closure's first Lyapunov coefficient, by harmonic balance.

The density equation is linear but for the flux δG·p, so each order of the expansion in the amplitude is one
more solve, driven by products of the lower orders. The other nonlinearity is the quotient (⟨W∞⟩ − w) / ⟨τ_W⟩.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bifkit.models.arrays import AnyArray, ComplexArray
from bifkit.populations.closure.response import DensityResponse


class _Term(NamedTuple):
    """One term of the expansion: the changes of G and of ρ on the mesh, of ⟨W∞⟩ − w, and of ⟨τ_W⟩."""

    drift: AnyArray
    density: ComplexArray
    gap: complex
    tau: complex

    def conjugate(self) -> "_Term":
        return _Term(self.drift.conj(), self.density.conj(), self.gap.conjugate(), self.tau.conjugate())


def first_lyapunov(
    response: DensityResponse, matrix: Callable[[complex], ComplexArray], omega: float
) -> float:
    """Kuznetsov's l1, for a critical eigenvector whose part in (s, w) has length 1."""
    response.resolve(2.1 * omega)  # every term must lie on one mesh
    lam, gains = 1j * omega, response.feedback
    tau, gap = response.mean_tau, response.mean_W - response.w
    outer, _, inner = np.linalg.svd(matrix(lam))
    left, right = outer[:, 1].conj(), inner[1].conj()

    def term(state: AnyArray, effects: ComplexArray, densities: ComplexArray) -> _Term:
        amounts = np.append(state, 1.0)
        _, of_W, of_tau = effects @ amounts
        return _Term(response.drift(state), np.tensordot(amounts, densities, 1), of_W - state[1], of_tau)

    def product(a: _Term, b: _Term) -> tuple[AnyArray, complex]:
        """The second derivative: an added flux, and an addition to w'."""
        quotient = (2 * gap * a.tau * b.tau / tau - a.gap * b.tau - b.gap * a.tau) / tau**2
        return a.drift * b.density + b.drift * a.density, quotient

    def forced(at: complex, flux: AnyArray, in_w: complex) -> _Term:
        effects, densities = response.with_state(at, flux)
        state = np.linalg.solve(matrix(at), gains @ effects[:, 2] + np.array([0, in_w]))
        return term(state, effects, densities)

    q = term(right, *response.with_state(lam, 0 * response.drift(right)))
    conjugate = q.conjugate()
    try:
        mean, double = forced(0.0, *product(q, conjugate)), forced(2 * lam, *product(q, q))
    except np.linalg.LinAlgError:
        return float("nan")
    (flux, in_w), (more_flux, more_in_w) = product(q, mean), product(conjugate, double)
    spread = abs(q.tau) ** 2
    cubic = (4 * q.gap * spread + 2 * conjugate.gap * q.tau**2 - 6 * gap * q.tau * spread / tau) / tau**3
    effects = response.driven(lam, (2 * flux + more_flux)[None])[0][:, 0]
    force = gains @ effects + np.array([0, 2 * in_w + more_in_w + cubic])
    step = 1e-4 * omega  # central differences, whose error is its square
    slope = left @ (matrix(lam + step) - matrix(lam - step)) @ right / (2 * step)
    return float((left @ force / slope).real / (2 * omega))
