"""A circuit's steady states: those of the mean field and the closure, and guesses for the full density.

A rate is exponential in its inputs where firing is rare, so Newton's method works on its logarithm, with each
w balanced. It starts from a ladder of rates, and from unequal ones. The signs of the Jacobians' determinants
must add up to ±1 (Poincaré-Hopf); where they do not, a saddle is sought between each two states of one sign.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain, combinations

import numpy as np

from bifkit.circuits.coupling import Wiring
from bifkit.circuits.equations import CircuitEquations, CircuitLocal
from bifkit.circuits.scales import least_step
from bifkit.errors import Undefined
from bifkit.neurons.mean_adaptation import Static
from bifkit.numerics.arrays import Array, ComplexArray
from bifkit.numerics.scalar_roots import bracketed_zero

LADDER = (8.0, 1.5, 0.3, 0.06, 0.01, 0.0)  # spikes in a membrane's time constant
RARE = 1e-4  # in the same unit; below it a rate counts by its value, not by its logarithm
MOST_UNEQUAL = 12  # starts
SAME = 1e-5


class _Balance(CircuitEquations):
    """Every signal is an unknown."""

    balances = True
    first_nodes = 13

    def _given(self) -> list[int]:
        return list(range(len(self.coupling.signals)))

    def guesses(self, values: Array) -> Sequence[Array]:
        found: list[Array] = []
        self._trouble: Undefined | None = None
        ladder = (self._settled(rates * self.scales.membranes) for rates in self._starts())
        with np.errstate(all="ignore"):
            for start in chain(ladder, self._passes(found)):
                signals = self._newton(start, found)
                found += [] if signals is None else [signals]
        if self._trouble and not found:
            raise self._trouble
        return sorted(
            found, key=lambda signals: -(signals[self.coupling.rates] / self.scales.membranes).sum()
        )

    def eigenvalues(self, local: CircuitLocal) -> ComplexArray:
        return np.empty(0, dtype=complex)

    def _starts(self) -> Iterator[Array]:
        count = len(self.coupling.groups)
        yield from (np.full(count, rate) for rate in LADDER)
        if count > 1:
            yield from LADDER[1] * np.eye(count)  # one population wins
            yield from np.random.default_rng(0).choice(LADDER, (min(2 * count, MOST_UNEQUAL), count))

    def _settled(self, rates: Array) -> Array:
        return self.scales.settled(rates)[: len(self.given)]

    def _passes(self, found: Sequence[Array]) -> Iterator[Array]:
        """Starts between two states, for as long as one is missing from those `found`, which may grow."""

        @cache
        def index(k: int) -> float:
            return float(np.linalg.slogdet(self.at(found[k]).jacobian)[0])

        for first, second in combinations(range(len(found)), 2):
            with suppress(Undefined):
                if index(first) == index(second) and abs(sum(map(index, range(len(found))))) > 1:
                    yield self._pass(found[first], found[second])

    def _pass(self, first: Array, second: Array) -> Array:
        """On the way between two states, where the rates cease to be drawn back to the first."""
        rates, rare = self.coupling.rates, RARE * self.scales.membranes
        way = np.log((second[rates] + rare) / (first[rates] + rare))

        def signals(share: float) -> Array:
            return self._settled(np.maximum((first[rates] + rare) * np.exp(share * way) - rare, 0.0))

        def pull(share: float) -> float:
            there = signals(share)
            return math.copysign(1.0, np.log1p(self.at(there).residual[rates] / (there[rates] + rare)) @ way)

        return signals(bracketed_zero(pull, 0.0, -1.0, 1.0, 1.0, 1e-3))

    def _newton(self, signals: Array, known: Sequence[Array]) -> Array | None:
        """A steady state that is not among those known."""
        size, rates = self.coupling.size, self.coupling.rates
        rare, limit, last, good = RARE * self.scales.membranes, 2.0, np.zeros(len(rates)), None
        for _ in range(60):
            try:
                local = self.at(signals)
            except Undefined as reason:
                if good is None:
                    self._trouble = reason
                    return None
                signals = (signals + good) / 2
                continue
            given, matrix, residual = signals[rates] + rare, local.jacobian.copy(), local.residual.copy()
            fired = given + residual[rates]
            residual[rates], matrix[rates, rates] = np.log(fired / given), matrix[rates, rates] + 1
            matrix[rates] /= fired[:, None]
            matrix[:, rates] *= given
            matrix[rates, rates] -= 1
            step = -least_step(matrix, residual)
            if not np.isfinite(step).all():
                return None
            limit *= 0.7 if step[rates] @ last < 0 else 1.0  # lest it hop to and fro across a bend
            share = min(1.0, limit / (abs(step[rates]).max() or math.inf)) or 1.0
            good, last, signals = signals, step[rates], signals + share * step
            signals[rates] = np.maximum(given * np.exp(share * step[rates]) - rare, 0.0)
            # The shared variables follow the change that the rates have made, rather than its linear part.
            excess = signals[rates] - good[rates] - share * step[rates] * given
            signals[:size] -= least_step(local.jacobian[:size, :size], local.jacobian[:size, rates] @ excess)
            scale = abs(signals) + RARE * self.scales.signals
            if any((abs(signals - other) <= 100 * SAME * scale).all() for other in known):
                return None
            if (abs(signals - good) <= SAME**2 * scale).all() and abs(residual[rates]).max() < SAME:
                return signals
        return None


def steady_signals(wiring: Wiring) -> Sequence[Array]:
    """The signals at each steady state that is found, the most active first."""
    return wiring.steady() if wiring.steady else _Balance(wiring, (), Static).guesses(np.empty(0))
