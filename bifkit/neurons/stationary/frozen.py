"""The stationary state at frozen (s, w) as users see it, by either method."""

import math
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from bifkit.errors import InputError, unknown_name
from bifkit.neurons.spec import PopulationSpec
from bifkit.neurons.stationary.jets import HIGHEST_ORDER, partial
from bifkit.neurons.stationary.state import NO_DECAY, Solver, density, drives, solve
from bifkit.neurons.stationary.threshold_integration import LOG_RATE, MEAN_TAU, MEAN_V, MEAN_W, RATE
from bifkit.numerics.arrays import Array
from bifkit.text import for_console

_QUANTITIES = {"rate": RATE, "mean_v": MEAN_V, "mean_W": MEAN_W, "mean_tau": MEAN_TAU}


def solver(population: PopulationSpec, method: str) -> Solver:
    """The function that computes the jets by this method."""
    if method == "collocation":
        return solve
    if method != "trapezoid":
        raise unknown_name("method", method, ("collocation", "trapezoid"))
    if not population.diffusion:
        raise InputError("the trapezoid method needs sigma > 0; use the default method")
    from bifkit.neurons.stationary.trapezoid import trapezoid  # it needs sympy

    return trapezoid


class Stationary:
    """The stationary state at frozen (s, w): the firing rate, and the means of v, W∞ and τ_W."""

    __slots__ = (
        "_point",
        "_population",
        "_solver",
        "log_rate",
        "mean_W",
        "mean_tau",
        "mean_v",
        "rate",
        "s",
        "w",
    )
    rate: float
    log_rate: float  # which still has a value where the rate underflows
    mean_v: float
    mean_W: float
    mean_tau: float

    def __init__(self, population: PopulationSpec, s: float, w: float, method: str = "collocation") -> None:
        s, w = float(s), float(w)
        self._population, self.s, self.w = population, s, w
        self._point, self._solver = drives(population.parameters, s, w), solver(population, method)
        jets, facts = self._solver(population, self._point, 0)
        self.rate, self.mean_v, self.mean_W, self.mean_tau = jets.ravel().tolist()
        self.log_rate = facts.item(LOG_RATE)
        if math.isnan(self.mean_v):
            cause = NO_DECAY if population.domain == "open" else "the drift is too large to compute with"
            raise InputError(f"{cause} at s = {s:g}, w = {w:g}")

    @overload
    def density(self, v: float) -> float: ...
    @overload
    def density(self, v: ArrayLike) -> Array | float: ...
    def density(self, v: ArrayLike) -> Array | float:
        """ρ(v), which is zero outside the domain. Neurons at rest give one infinite value."""
        voltages = np.asarray(v, dtype=float)
        values = density(self._population, self._point, voltages.ravel()).reshape(voltages.shape)
        return values if values.ndim else float(values)

    def derivative(self, of: str = "rate", *, s: int = 0, w: int = 0) -> float:
        """An exact partial derivative of rate, mean_v, mean_W or mean_tau, of these orders in s and in w."""
        if of not in _QUANTITIES:
            raise unknown_name("quantity", of, _QUANTITIES)
        if not all(isinstance(order, int) and order >= 0 for order in (s, w)) or s + w > HIGHEST_ORDER:
            raise InputError(
                f"the orders in s and w must be whole numbers from 0, adding up to at most {HIGHEST_ORDER}"
            )
        jets, values = self._solver(self._population, self._point, s + w)[0][0], self._population.parameters
        return partial(jets[_QUANTITIES[of]], values["g"], values["e_r"], int(s), int(w))

    @for_console
    def __repr__(self) -> str:
        found = f"rate = {self.rate:.10g}, mean_v = {self.mean_v:.10g}"
        return f"<stationary state at s = {self.s:g}, w = {self.w:g}: {found}>"
