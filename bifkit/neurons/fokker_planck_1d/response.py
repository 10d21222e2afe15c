"""How the stationary density answers small oscillations of its inputs, to any order.

The density equation is linear but for the flux (δA − δB v) p − δD p′. So each order in the amplitude is one
more solve, driven by products of the lower orders (harmonic balance).
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bifkit.errors import Undefined
from bifkit.neurons.fokker_planck_1d.response_kernel import (
    INTEGRAL,
    MEASURE,
    MOST_CELLS,
    W_INF,
    WEIGHTS,
    G,
    V,
    lay_mesh,
    respond,
)
from bifkit.neurons.mean_adaptation import StaticResponse
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.neurons.stationary.state import lower_end, solve
from bifkit.neurons.stationary.threshold_integration import MEAN_V
from bifkit.neurons.steady_response import Live, Method, Poles, Steady
from bifkit.numerics.arrays import AnyArray, Array, ComplexArray
from bifkit.numerics.hyperdual import parts

_HEADROOM = 1.5  # a mesh is laid for this many times the frequency asked for, so that few are needed
_AGREEMENT = 1e-5  # with the stationary kernel; a mesh that is sound is a thousand times closer
SPIKING_LAG = 1.5 * math.pi  # of P̂; on the presets' Hopf curves it is either below π or above 2π
_RESONANT = 0.3  # |P̂| at the firing frequency, below which there is no resonance to sample; Poisson has 0.16


class ClosureResponse(StaticResponse):
    """The response of a density in v. Its mesh is laid anew whenever a higher frequency is asked for.

    Without noise and without firing all neurons share one voltage, which relaxes at the rate −G′.
    """

    def __init__(self, neuron: Neuron, inputs: Inputs, w: float, live: Live, coarseness: float = 1.0) -> None:
        super().__init__(neuron, inputs, w, live)
        self._coarseness, self._frequency = coarseness, -1.0
        self.resting = not (self.rate or inputs.D)
        # −1 / G′, and 0 where the wall holds the neurons.
        self._lag = float(solve(neuron, self.point, 1)[0][0, MEAN_V, 1, 0]) if self.resting else 0.0

    def _like(self, neuron: Neuron, inputs: Inputs, w: float) -> Steady:
        return ClosureResponse(neuron, inputs, w, self.live, self._coarseness)

    def effects(self, lams: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        if self.resting:
            factor = lams + 1 / self._lag if self._lag else np.ones_like(lams)
            return self.static / (1 + self._lag * lams[:, None, None]), factor
        self.resolve(max(map(abs, lams.tolist())))
        found, _, uncoupled = self._respond(lams, self._sources)
        effects = np.zeros((len(lams), 3, 3), dtype=complex)
        effects[:, :, self._felt] = found
        # (1 − P̂) / λ, where P̂ is the transform of the interval density; its own poles are real.
        return effects, uncoupled[1] / uncoupled[2]

    def _respond(
        self, lams: ComplexArray, fluxes: ComplexArray, mass: float = 0.0
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The kernel, with the refractory neurons counted in the means."""
        holds = self.neuron.refractory_mass(lams)
        found = respond(self._mesh, self._fed, self.inputs.D, lams, holds, fluxes, mass)
        if self.neuron.t_ref and self.neuron.adapts:
            found[0][:, 1:] += np.outer(holds, self.neuron.at_reset())[:, :, None] * found[0][:, :1]
        return found

    def resolve(self, frequency: float) -> None:
        if frequency <= self._frequency or self.resting:
            return
        neuron, self._frequency = self.neuron.under(self.inputs.D), -1.0
        ends = lower_end(neuron, self.point), neuron.v_reset
        drive = self.point.item(0), self.point.item(1), self.inputs.D
        self._mesh, self._fed = lay_mesh(
            neuron.tables.edges,
            neuron.tables.coefficients,
            ends,
            drive,
            _HEADROOM * frequency,
            self._coarseness,
        )
        if self._mesh.shape[1] == MOST_CELLS:
            raise Undefined(
                f"the linear response needs more than {MOST_CELLS} cells at the frequency {frequency:.3g}"
            )
        nothing = np.zeros((1, *self._mesh.shape[1:]), dtype=complex)
        effects, (density,), _ = self._respond(np.zeros(1, dtype=complex), nothing, mass=1.0)
        rate, mean_W, _ = effects[0, :, 0].real.tolist()
        scale = abs(self._mesh[W_INF]).max() + 1e-12
        if not (
            abs(rate - self.rate) <= _AGREEMENT * (self.rate + 1e-12 / self.tau)
            and abs(mean_W - self.mean_W) <= _AGREEMENT * scale
        ):
            raise Undefined("the mesh of the linear response does not reproduce the stationary state")
        self._frequency = _HEADROOM * frequency
        self._terms.clear()
        # The fluxes that a unit of each input adds. That of A is always needed, since w acts as A does.
        self._felt = slice(0, 3 if self.live[2] else 1 + self.live[1], 1 if self.live[1] else 2)
        sources = [density, -self._mesh[V] * density] if self.live[1] else [density]
        self._sources = np.array(
            [*sources, -self._slope(0j, rate, density, 0.0)] if self.live[2] else sources
        )

    def _slope(self, lam: complex, rate: complex, density: AnyArray, added: AnyArray | float) -> AnyArray:
        """p′, from the equation that p obeys under an added flux."""
        within = self._mesh[MEASURE, :, :1] / WEIGHTS[0] * density @ INTEGRAL.T
        flux = lam * (within + np.cumsum(within[:, -1:], axis=0) - within[:, -1:]) + rate
        flux[self._fed :] -= rate * cmath.exp(-lam * self.neuron.t_ref)
        slope: AnyArray = (self._mesh[G] * density + added - flux) / self.inputs.D
        return slope

    def _steady_term(self) -> ComplexArray:
        if self.resting:
            raise Undefined("neurons that rest at one voltage have no density to expand")
        slope = -self._sources[-1] if self.live[2] else 0 * self._sources[0]
        return np.concatenate((super()._steady_term(), self._sources[0].ravel(), slope.ravel()))

    def _driven(
        self, subset: int, lam: complex, drive: ComplexArray, terms: Sequence[ComplexArray]
    ) -> tuple[ComplexArray, ComplexArray]:
        fluxes = np.array([0 * self._sources[0], self._sources[0]])
        for part in parts(subset):
            (A, B, D), (density, slope) = drive[part], terms[subset ^ part][5:].reshape(fluxes.shape)
            fluxes[0] += (A - B * self._mesh[V]) * density - D * slope
        (means,), densities, _ = self._respond(np.array([lam]), fluxes)
        slopes = 0 * densities
        for k in range(2 * self.live[2]):
            slopes[k] = self._slope(lam, means[0, k], densities[k], fluxes[k])
        held, unit = np.hstack((means.T, densities.reshape(2, -1), slopes.reshape(2, -1)))
        return held, unit

    def poles(self, depth: float) -> Poles:
        of_w = list(super().poles(depth).asymptote)
        if self.resting:
            return Poles([*of_w, -1 / self._lag] if self._lag else of_w)
        divisors = [] if of_w else [0.0]  # the factor of the density falls as 1 / λ, which that of w cancels
        if not self.inputs.D:  # exp(−λ / ν) soon dwarfs all else to the left of the axis
            v_peak = self.neuron.v_peak
            gain = self.rate / max(float(self.neuron.drift(np.array(v_peak), self.inputs, self.w)), 1e-300)
            direct = (gain, -gain * v_peak, 0.0)
            return Poles([], divisors, [], -5 * self.rate, 2 * math.pi * self.rate, direct=direct)
        self.resolve(depth)
        escape, floor = self._real_poles(depth)
        if escape is None:
            return Poles([], divisors, [], floor, *self._resonances())
        return Poles(of_w, [], [-escape], floor, *self._resonances())

    def interval_transform(self, omega: Array) -> ComplexArray:
        """P̂(iω), whose size is 1 for a neuron that fires like a clock, and small if it forgets its phase."""
        if self.rate < 1e-20 / self.tau:  # the mesh may have cut the barrier short
            return np.zeros(len(omega), dtype=complex)
        self.resolve(float(omega.max()))
        lams = np.asarray(1j * omega, dtype=complex)
        scale, sustained, passage = self._uncoupled(lams)
        # With a wall at the reset there is a second form, which keeps its digits however small P̂ is.
        transform: ComplexArray = (
            (passage - lams * sustained)
            if self._fed < self._mesh.shape[1]
            else scale * np.exp(-lams * self.neuron.t_ref)
        ) / passage
        return transform

    def hopf_mode(self, omega: float) -> str:
        """The word "spiking" if a neuron needs a whole cycle from reset to peak, and else "bursting"."""
        # The lag is concave in ω and below ω / ν, so these steps cannot skip a turn before it passes the
        # limit.
        ladder = omega / 1.5 ** np.arange(17.0, -1, -1)
        ladder = ladder[1.5 * ladder > min(self.rate, omega)]
        lags = -np.unwrap(np.angle(self.interval_transform(ladder)))
        return "spiking" if lags.max() > SPIKING_LAG else "bursting"

    def _resonances(self) -> tuple[float, float]:
        """2π over the delay from reset to peak, or 0 if the noise blurs that delay; and where they fade.

        The first is 2πν, unless rare long rests lower the rate of neurons that otherwise fire regularly.
        """
        period = 2 * math.pi * self.rate
        for _ in range(12):
            here, next_ = self.interval_transform(np.array([period, 1.001 * period])).tolist()
            if abs(here) < _RESONANT:
                return 0.0, 0.0
            turn = -cmath.phase(next_ / here) / (2e-3 * math.pi)
            if turn > 0.6:
                break
            period /= max(turn, 0.01)
        # ln |P̂| falls as ω², and is −9 by then.
        return period, 3 * period / math.sqrt(max(-math.log(abs(here)), 1e-12))

    def _uncoupled(self, lams: ComplexArray) -> ComplexArray:
        return self._respond(lams, self._sources[:0])[2]

    def _real_poles(self, depth: float) -> tuple[float | None, float]:
        """The escape rate μ₀, if it is below `depth`, and a floor that lies right of the next pole, −μ₁.

        A(λ) = Π (1 + λ / μ_k), so |A(x + iη) / A(x)|² ≥ 1 + η² / d², where d is the distance from x to the
        nearest root. Stepping by that bound never passes a root, and converges to it cubically.
        """
        height, escape, x = 1e-4 * depth, None, 1e-3 * depth
        for _ in range(12):
            lams = np.array([x, x + 1j * height])
            scale, _, passage = self._uncoupled(lams)
            values = passage / scale if escape is None else passage / scale / (lams + escape)
            with np.errstate(all="ignore"):
                step = float(height / np.sqrt(max(abs(values[1] / values[0]) ** 2 - 1, 1e-10)))
            if not step >= 0:
                break
            if escape is None and step < 1e-4 * depth:
                escape = step - x
                x = min(1e-3 * depth, x + 1e-2 * depth)
                continue
            x -= step
            if x < -depth or (escape is not None and x < -2 * escape and step < -x / 2):
                break
        return escape, min(x, -1e-9 * depth)


@dataclass(frozen=True)
class Collocation(Method):
    """The closure. Its mesh is laid afresh at each point."""

    coarseness: float = 1.0

    def steady(self, neuron: Neuron, inputs: Inputs, w: float, live: Live) -> Steady:
        return ClosureResponse(neuron, inputs, w, live, self.coarseness)

    def refinements(self, near: Steady) -> list[Self]:
        return [replace(self, coarseness=0.6 * self.coarseness)]
