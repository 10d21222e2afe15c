"""The stationary state, for users and for the levels."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from bifkit.errors import InputError, Undefined, unknown_name
from bifkit.models.arrays import Array, Profile
from bifkit.populations.stationary.partials import HIGHEST_ORDER, partial
from bifkit.populations.stationary.rest import rest
from bifkit.populations.stationary.sweep import (
    LEAST_DRIFT,
    LOG_RATE,
    LOWER_END,
    MEAN_TAU,
    MEAN_V,
    MEAN_W,
    RATE,
    sweep,
)

if TYPE_CHECKING:
    from bifkit.populations.population import Population

Solver = Callable[["Population", Array, int], tuple[Array, Array]]

LEAST_SIGMA = 1e-6  # below it the layers are thinner than the rounding of v, and the noise is left out
NO_DECAY = "the density does not decay on the open domain"
_NO_STOPS = np.zeros((2, 0))
_QUANTITIES = {"rate": RATE, "mean_v": MEAN_V, "mean_W": MEAN_W, "mean_tau": MEAN_TAU}


def diffusion(cells: "Population") -> float:
    """D = σ² / 2."""
    sigma = cells.parameters["sigma"]
    return sigma * sigma / 2 if sigma >= LEAST_SIGMA else 0.0


def drives(cells: "Population", s: float | Array, w: float | Array) -> Array:
    """The rows (A, B) for one state or for many."""
    values = cells.parameters
    B = values["g"] * s
    A = values["I"] - w + B * values["e_r"]
    return np.array([[A, B]]) if isinstance(A, float) else np.column_stack(np.broadcast_arrays(A, B))


def solve(
    cells: "Population", points: Array, order: int, wavenumber: float = 0.0, stops: Array = _NO_STOPS
) -> tuple[Array, Array]:
    """The jets and the facts of `sweep` at the rows (A, B) of `points`, resting neurons included."""
    edges, coefficients = cells.tables.edges, cells.tables.coefficients
    v_reset, D = cells.parameters["v_reset"], diffusion(cells)
    jets, facts = sweep(edges, coefficients, v_reset, D, points, order, wavenumber, stops)
    if not D and -math.inf in facts[:, LOG_RATE].tolist():
        resting = facts[:, LOG_RATE] == -math.inf
        jets[resting] = rest(edges, coefficients, v_reset, points[resting], order)
        v = facts[resting, LOWER_END] = jets[resting, MEAN_V, 0, 0]
        if wavenumber:
            jets[resting, MEAN_W:, 0, 0] = np.column_stack([np.cos(wavenumber * v), np.sin(wavenumber * v)])
    return jets, facts


def solver(cells: "Population", method: str) -> Solver:
    """The function that computes the jets by this method."""
    if method == "collocation":
        return solve
    if method != "trapezoid":
        raise unknown_name("method", method, ("collocation", "trapezoid"))
    if not diffusion(cells):
        raise InputError("the trapezoid method needs sigma > 0; use the default method")
    from bifkit.populations.stationary.trapezoid import trapezoid

    return trapezoid


def least_drift(cells: "Population", B: float) -> float:
    """The least value of F − B v above the reset. At A = −that lies the switching manifold."""
    edges, coefficients = cells.tables.edges, cells.tables.coefficients
    facts = sweep(
        edges, coefficients, cells.parameters["v_reset"], 0.0, np.array([[0.0, B]]), 0, 0.0, _NO_STOPS
    )[1]
    return float(facts[0, LEAST_DRIFT])


def lower_end(cells: "Population", s: float, w: float) -> float:
    """The voltage below which the density is negligible, and at most v_reset."""
    v_reset = cells.parameters["v_reset"]
    if cells.domain == "reflecting":
        return v_reset
    jets, facts = solve(cells, drives(cells, float(s), float(w)), 0)
    if math.isnan(jets[0, MEAN_V, 0, 0]):
        raise Undefined(NO_DECAY)
    return min(v_reset, float(facts[0, LOWER_END]))


def density(cells: "Population", point: Array, v: Array) -> Array:
    """ρ at the voltages v, for the one row (A, B) of `point`."""
    values, v_peak = np.where(np.isnan(v), math.nan, 0.0), cells.parameters["v_peak"]
    if diffusion(cells):
        inside = (v >= cells.tables.edges[0]) & (v < v_peak)
        rising, back = np.unique(v[inside], return_inverse=True)
        stops = np.array([rising[::-1], np.zeros(len(rising))])
        solve(cells, point, 0, 0.0, stops)
        values[inside] = stops[1, ::-1][back]
        return values
    means = solve(cells, point, 0)[0][0, :, 0, 0]
    if means[RATE]:
        inside = (v >= cells.parameters["v_reset"]) & (v <= v_peak)
        values[inside] = means[RATE] / (cells.F(v[inside]) + point[0, 0] - point[0, 1] * v[inside])
    else:
        values[v == means[MEAN_V]] = math.inf
    return values


def voltage_mesh(cells: "Population", points: Array) -> Array:
    """A first mesh for the densities at the rows (A, B). A narrow one lies at its mean, so that is a node."""
    jets, facts = solve(cells, points, 0)
    v_reset, v_peak = cells.parameters["v_reset"], cells.parameters["v_peak"]
    low = min(v_reset, facts[:, LOWER_END].min()) if cells.domain == "open" else v_reset
    return np.unique([*np.linspace(low, v_peak, 129), v_reset, *jets[:, MEAN_V, 0, 0]])


def refined_profile(function: Callable[[Array], Array], v: Array, mass: float, halvings: int) -> Profile:
    """A density on the mesh v, with each cell halved until a straight line misplaces less than `mass`."""
    values, rough = function(v), np.ones(len(v) - 1, dtype=bool)
    for _ in range(halvings):
        where = np.flatnonzero(rough)
        middle = (v[where] + v[where + 1]) / 2
        exact = function(middle)
        bent = abs(exact - (values[where] + values[where + 1]) / 2) * (v[where + 1] - middle) > mass
        v, values = np.insert(v, where + 1, middle), np.insert(values, where + 1, exact)
        rough[where] = bent
        if not (rough := np.insert(rough, where + 1, bent)).any():
            break
    return Profile(values, {"v": v})


def density_profile(cells: "Population", points: Array, weights: Array) -> Profile:
    """The weighted sum of the densities at the rows (A, B), on a mesh that gives its mass to about 1e-5."""

    def total(v: Array) -> Array:
        parts = np.array([density(cells, point[None], v) for point in points])
        return np.asarray(weights @ np.where(np.isinf(parts), 0.0, parts))

    return refined_profile(total, voltage_mesh(cells, points), 1e-7, 24)


class Stationary:
    """The stationary state at frozen (s, w): the firing rate, and the means of v, W∞ and τ_W."""

    __slots__ = ("_cells", "_point", "_solver", "log_rate", "mean_W", "mean_tau", "mean_v", "rate", "s", "w")
    rate: float
    log_rate: float  # which still has a value where the rate underflows
    mean_v: float
    mean_W: float
    mean_tau: float

    def __init__(self, cells: "Population", s: float, w: float, method: str) -> None:
        self._cells, self.s, self.w = cells, s, w
        self._point, self._solver = drives(cells, s, w), solver(cells, method)
        jets, facts = self._solver(cells, self._point, 0)
        self.rate, self.mean_v, self.mean_W, self.mean_tau = jets.ravel().tolist()
        self.log_rate = facts.item(LOG_RATE)
        if math.isnan(self.mean_v):
            cause = NO_DECAY if cells.domain == "open" else "the drift is too large to compute with"
            raise InputError(f"{cause} at s = {s:g}, w = {w:g}")

    @overload
    def density(self, v: float) -> float: ...
    @overload
    def density(self, v: ArrayLike) -> Array | float: ...
    def density(self, v: ArrayLike) -> Array | float:
        """ρ(v), which is zero outside the domain. Neurons at rest give one infinite value."""
        voltages = np.asarray(v, dtype=float)
        values = density(self._cells, self._point, voltages.ravel()).reshape(voltages.shape)
        return values if values.ndim else float(values)

    def derivative(self, of: str = "rate", *, s: int = 0, w: int = 0) -> float:
        """An exact partial derivative of rate, mean_v, mean_W or mean_tau, of these orders in s and in w."""
        if of not in _QUANTITIES:
            raise unknown_name("quantity", of, _QUANTITIES)
        if not all(isinstance(order, int) and order >= 0 for order in (s, w)) or s + w > HIGHEST_ORDER:
            raise InputError(
                f"the orders in s and w must be whole numbers from 0, adding up to at most {HIGHEST_ORDER}"
            )
        jets, values = self._solver(self._cells, self._point, s + w)[0][0], self._cells.parameters
        return partial(jets[_QUANTITIES[of]], values["g"], values["e_r"], int(s), int(w))

    def __repr__(self) -> str:
        found = f"rate = {self.rate:.10g}, mean_v = {self.mean_v:.10g}"
        return f"<stationary state at s = {self.s:g}, w = {self.w:g}: {found}>"
