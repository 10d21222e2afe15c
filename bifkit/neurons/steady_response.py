"""What every level offers of identical neurons at constant inputs: their steady state, and its response.

The inputs are (A, B, D), and the outputs are the firing rate and the mean of w. No level knows of synapses.

Responses of higher order are hyper-dual: with k disturbances, an array has a row for each subset of them,
numbered by its bits, which holds the mixed derivative in their amplitudes. It varies as exp(λt), where λ is
the sum over the subset.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bifkit.errors import Undefined
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.numerics.arrays import Array, ComplexArray, Profile
from bifkit.numerics.hyperdual import parts

Live = tuple[bool, bool, bool]  # which of the inputs vary; the derivatives in the others are left at zero


class Poles(NamedTuple):
    """What is known beforehand of the factor that cancels the poles of a response."""

    asymptote: Sequence[float] = ()  # for large λ it nears the polynomial with these roots,
    divisors: Sequence[float] = ()  # over the one with those
    own: Sequence[float] = ()  # its own poles to the right of `floor`
    floor: float = -np.inf
    period: float = 0.0  # the distance in frequency between its resonances, if it has any
    fading: float = np.inf  # the frequency by which they have died out
    direct: Sequence[float] = (0.0, 0.0, 0.0)  # the rate's response at infinite frequency, without noise


class Steady(ABC):
    """Identical neurons at constant inputs, about a given mean of w."""

    neuron: Neuron
    inputs: Inputs
    w: float
    live: Live
    values: Array  # the rate, and an imbalance that vanishes where w is steady
    slopes: Array  # of those two, in (A, B, D, w)
    tau: float  # the mean of τ_W

    @abstractmethod
    def response(self, lams: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """∂(rate, w)/∂(A, B, D) at each λ, and a factor that cancels its poles."""

    @abstractmethod
    def nearby(self, neuron: Neuron, inputs: Inputs, w: float) -> "Steady":
        """A state very close to this one, for differences. It need only be right to first order."""

    @abstractmethod
    def profiles(self) -> Mapping[str, Profile]:
        """Densities, for `steady_state`."""

    def poles(self, depth: float) -> Poles:
        """For the search for eigenvalues down to the real part −depth."""
        raise Undefined("this level's eigenvalues are not roots that can be counted")

    def hopf_mode(self, omega: float) -> str:
        """A word for an oscillation of this frequency, where the level tells several apart."""
        return ""

    def resolve(self, frequency: float) -> None:
        """Prepare for responses up to this frequency, so that all of them lie on one mesh."""
        return

    def expansion(self, lams: ComplexArray, inputs: ComplexArray) -> ComplexArray:
        """The highest mixed derivative of (rate, w), for hyper-dual inputs."""
        keys: list[Hashable] = [()]
        terms = [self._steady_term()]
        for subset in range(1, len(lams)):
            # l1 asks for the same terms again and again.
            made_of = sorted((inputs[part].tobytes(), hash(keys[subset ^ part])) for part in parts(subset))
            keys.append(key := (complex(lams[subset]), *made_of))
            if key not in self._terms:
                self._terms[key] = self._term(subset, complex(lams[subset]), inputs, terms)
            terms.append(self._terms[key])
        return terms[-1][:2]

    @cached_property
    def _terms(self) -> dict[Hashable, ComplexArray]:
        return {}

    @abstractmethod
    def _steady_term(self) -> ComplexArray:
        """The term of order zero, laid out as `_term` lays out the others."""

    @abstractmethod
    def _term(
        self, subset: int, lam: complex, inputs: ComplexArray, terms: Sequence[ComplexArray]
    ) -> ComplexArray:
        """One term of the expansion, from the earlier ones: the rate, w, and what later ones need of it."""


class Method(ABC):
    """A level's way to the steady states of one kind of neuron. It keeps the resolution between points."""

    @abstractmethod
    def steady(self, neuron: Neuron, inputs: Inputs, w: float, live: Live) -> Steady:
        """Raises Undefined where there is none."""

    def refinements(self, near: Steady) -> Sequence[Self]:
        """At ever finer resolutions, for the surroundings of one of its states; none if it is exact."""
        return ()


def balanced(at: Callable[[float], Steady], w: float) -> Steady:
    """The state whose w is steady to seven digits, by Newton's method within a bracket."""
    low, high, last = -np.inf, np.inf, np.inf
    for _ in range(60):
        steady = at(w)
        imbalance, slope = steady.values.item(1), steady.slopes.item(1, 3)
        size = abs(w) + steady.neuron.span / steady.tau
        step = -imbalance / slope if slope < 0 else np.copysign(size, imbalance)
        if abs(step) <= 1e-7 * size:
            return steady
        low, high = (w, high) if imbalance > 0 else (low, w)
        # Across the onset of firing, Newton's steps may hop to and fro and never leave the bracket.
        if high - low < np.inf and not (low < w + step < high and abs(step) < last / 2):
            step = (low + high) / 2 - w
        w, last = w + step, abs(step)
    raise Undefined("the adaptation of a part of the population has no steady value")
