"""Counts the roots to the right of a vertical line by the argument principle, with adaptive sampling."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bifkit.errors import ComputationError
from bifkit.models.arrays import Array, ComplexArray
from bifkit.populations.roots.locating import Function, fitted_roots, with_conjugates

_LARGEST_TURN = 1.0  # of log f between samples: a root that passes between two of them turns it by about π
_SETTLED = 0.9  # where |f / asymptote − 1| stays below 1, f cannot wind (Rouché); the rest is margin
_GROWTH = 2.0  # from one sampled frequency to the next, below the resonances
_SAMPLES_PER_PERIOD = 4
_MOST_SAMPLES = 6000
_WINDOW = 20  # samples in one rational fit: more would cost their cube, and add spurious roots


@dataclass(frozen=True)
class Characteristic:
    """A function with real coefficients whose roots are eigenvalues, and what is known of it beforehand."""

    function: Function  # evaluated in batches; not finite where it fails
    asymptote: Sequence[float]  # the roots of the monic polynomial that it approaches for large |λ|
    floor: float  # negative: it has no pole to the right of this
    slow: float  # the slowest rate of the model
    period: float = 0.0  # the distance in frequency between its resonances, if it has any
    reach: float = 0.0  # the least frequency at which the count may stop
    ceiling: float = math.inf  # roots of a higher frequency are left out; it must lie between two resonances

    @property
    def fastest(self) -> float:
        """The fastest rate that is known beforehand."""
        return max((self.slow, *(abs(root) for root in self.asymptote)))


class Line:
    """Samples of the function from a point of the real axis upwards, to where it can wind no more."""

    def __init__(self, problem: Characteristic, real: float) -> None:
        self.problem, self.real, self.dense = problem, real, False
        self.omega: Array = np.empty(0)
        self.values: ComplexArray = np.empty(0, dtype=complex)
        self._extend(max(problem.reach, min(problem.fastest, problem.ceiling), 1.5 * problem.period))

    def missing(self, roots: Sequence[complex]) -> int:
        """How many roots to the right of the line are not among these."""
        known = with_conjugates(roots)
        highest = max((root.imag for root in roots if root.real > self.real), default=0.0)
        if self.omega[-1] < 1.1 * highest:
            self._extend(1.2 * highest)
        while True:
            smooth = self._deflated(known)
            turns = np.log(smooth[1:] / smooth[:-1])
            coarse = np.flatnonzero(~(abs(turns) < _LARGEST_TURN))
            if not len(coarse):
                break
            self._add((self.omega[coarse] + self.omega[coarse + 1]) / 2)
        # From the last sample on, only the explicit factors turn, each until it points straight up.
        top = self._points(self.omega[-1:])
        gained = np.concatenate([self.problem.asymptote, self._mirrors(known)])
        lost = np.concatenate([np.full(len(self.problem.asymptote), self._anchor), known])
        rest = np.angle(1j / (top - gained)).sum() - np.angle(1j / (top - lost)).sum()
        rest -= cmath.phase(self._over_asymptote()[-1])
        return round(-float(turns.imag.sum() + rest) / math.pi)

    def guesses(self, roots: Sequence[complex]) -> list[complex]:
        """Where rational fits put further roots, by falling real part."""
        known = with_conjugates(roots)
        points = self._points(self.omega)
        values = self.values / np.prod((points[:, None] - known) / (points[:, None] - self._anchor), axis=1)
        points = np.concatenate([points[_WINDOW:0:-1].conj(), points])
        values = np.concatenate([values[_WINDOW:0:-1].conj(), values])
        middles = range(len(points) - len(self.omega), len(points) + _WINDOW // 4, _WINDOW // 2)
        guesses: list[complex] = []
        for middle in middles:
            window = slice(max(middle - _WINDOW // 2 - 2, 0), middle + _WINDOW // 2 + 3)
            low = points[max(middle - _WINDOW // 4 - 1, 0)].imag
            high = points[min(middle + _WINDOW // 4 + 1, len(points) - 1)].imag
            for guess in fitted_roots(points[window], values[window]):
                near = 0.02 * abs(guess - self.real)
                if max(low, -near) <= guess.imag <= high and all(abs(guess - old) > near for old in guesses):
                    guesses.append(guess)
        trusted = (guess for guess in guesses if abs(guess - self.real) < 2 * self.omega[-1])
        return sorted(trusted, key=lambda guess: -guess.real)

    def densify(self) -> None:
        """Sample twice as finely, once, for a better fit."""
        self.dense = True
        self._add((self.omega[1:] + self.omega[:-1]) / 2)

    @property
    def _anchor(self) -> float:
        """A point to the left of the line, for factors that even out the function's growth."""
        return self.real - self.problem.fastest

    def _points(self, omega: Array) -> ComplexArray:
        """The path goes up the line, and at the ceiling turns right."""
        height = np.minimum(omega, self.problem.ceiling)
        return self.real + (omega - height) + 1j * height

    def _mirrors(self, known: ComplexArray) -> Array:
        return self.real - np.maximum(abs(known - self.real), self.problem.slow)

    def _deflated(self, known: ComplexArray) -> ComplexArray:
        """The samples with each known root moved to the left of the line, scaled to tend to 1."""
        points = self._points(self.omega)
        moved = np.prod((points[:, None] - self._mirrors(known)) / (points[:, None] - known), axis=1)
        deflated: ComplexArray = self.values * moved / (points - self._anchor) ** len(self.problem.asymptote)
        return deflated

    def _over_asymptote(self) -> ComplexArray:
        points = self._points(self.omega)
        ratio: ComplexArray = self.values / np.prod(
            points[:, None] - np.array(self.problem.asymptote), axis=1
        )
        return ratio

    def _extend(self, reach: float) -> None:
        """Sample up to this frequency, and on until the function has settled."""
        self._add(
            self._frequencies(self.omega[-1], reach)
            if len(self.omega)
            else [0.0, *self._frequencies(0.0, reach)]
        )
        while not self._settled():
            self._add(self._frequencies(self.omega[-1], 1.3 * self.omega[-1]))

    def _settled(self) -> bool:
        top = self.omega[-1]
        last = self.omega >= top - max(self.problem.period, top / 3)
        last[-2:] = True
        return bool((abs(self._over_asymptote()[last] - 1) < _SETTLED).all())

    def _frequencies(self, start: float, stop: float) -> list[float]:
        gap = self.problem.period / _SAMPLES_PER_PERIOD or math.inf
        frequencies = [start]
        while frequencies[-1] < stop and len(frequencies) <= _MOST_SAMPLES:
            step = min(max((_GROWTH - 1) * frequencies[-1], self.problem.slow / 2), gap)
            if frequencies[-1] > self.problem.ceiling:  # the path has left the resonances
                step = max(step, frequencies[-1] - self.problem.ceiling)
            frequencies.append(frequencies[-1] + step)
        return frequencies[1:]

    def _add(self, frequencies: Sequence[float] | Array) -> None:
        if len(self.omega) + len(frequencies) > _MOST_SAMPLES:
            raise ComputationError("the eigenvalues cannot be counted: too many modes are barely damped")
        values = self.problem.function(self._points(np.asarray(frequencies)))
        if not np.isfinite(values).all():
            raise ComputationError("the eigenvalues cannot be counted: the linear response is not finite")
        omega = np.concatenate([self.omega, frequencies])
        order = np.argsort(omega)
        self.omega, self.values = omega[order], np.concatenate([self.values, values])[order]
