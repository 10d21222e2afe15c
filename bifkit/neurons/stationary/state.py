"""The stationary state, for the levels.

Without noise, the mean field sees it with a ramp in a thin strip above the switching manifold.
Where the drift is least at the reset, the rate leaves zero as 1 / ln(1 / min G). It then reaches ordinary
values while min G is still far below the rounding error, and no number stands for such a steady state. On
the ramp it has one, which is right to the width of the strip.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from bifkit.errors import Undefined
from bifkit.neurons.neuron import NoisyNeuron
from bifkit.neurons.spec import PopulationSpec
from bifkit.neurons.stationary.rest import rest
from bifkit.neurons.stationary.threshold_integration import (
    BOTTLENECK,
    LEAST_DRIFT,
    LOG_RATE,
    LOG_RATE_A,
    LOG_RATE_B,
    LOWER_END,
    MEAN_V,
    MEAN_W,
    RATE,
    threshold_integration,
)
from bifkit.numerics.arrays import Array, Profile

Solver = Callable[[PopulationSpec, Array, int], tuple[Array, Array]]

NO_DECAY = "within 255 times v_peak − v_reset of the reset, the density does not decay on the open domain"
_NO_STOPS = np.zeros((2, 0))


def drives(values: Mapping[str, float], s: float | Array, w: float | Array) -> Array:
    """The rows (A, B) for one state or for many, at these values of a population's parameters."""
    B = values["g"] * s
    A = values["I"] - w + B * values["e_r"]
    return np.array([[A, B]]) if isinstance(A, float) else np.column_stack(np.broadcast_arrays(A, B))


def solve(
    neuron: NoisyNeuron, points: Array, order: int, wavenumber: float = 0.0, stops: Array = _NO_STOPS
) -> tuple[Array, Array]:
    """The jets and the facts at the rows (A, B) of `points`, resting neurons included."""
    edges, coefficients = neuron.tables.edges, neuron.tables.coefficients
    v_reset, D = neuron.v_reset, neuron.diffusion
    jets, facts = threshold_integration(edges, coefficients, v_reset, D, points, order, wavenumber, stops)
    if not D and -math.inf in facts[:, LOG_RATE].tolist():
        resting = facts[:, LOG_RATE] == -math.inf
        jets[resting] = rest(edges, coefficients, v_reset, points[resting], order)
        v = facts[resting, LOWER_END] = jets[resting, MEAN_V, 0, 0]
        if wavenumber:
            jets[resting, MEAN_W:, 0, 0] = np.column_stack([np.cos(wavenumber * v), np.sin(wavenumber * v)])
    return jets, facts


def least_drift(neuron: NoisyNeuron, B: float) -> float:
    """The least value of F − B v above the reset. At A = −that lies the switching manifold."""
    edges, coefficients = neuron.tables.edges, neuron.tables.coefficients
    facts = threshold_integration(
        edges, coefficients, neuron.v_reset, 0.0, np.array([[0.0, B]]), 0, 0.0, _NO_STOPS
    )[1]
    return float(facts[0, LEAST_DRIFT])


def rheobase(neuron: NoisyNeuron) -> float:
    """The current above which a neuron fires without noise, synapse or adaptation."""
    return -least_drift(neuron, 0.0)


def lower_end(neuron: NoisyNeuron, point: Array) -> float:
    """The voltage below which the density is negligible, and at most v_reset, for one row (A, B)."""
    v_reset = neuron.v_reset
    if neuron.domain == "reflecting":
        return v_reset
    jets, facts = solve(neuron, point, 0)
    if math.isnan(jets[0, MEAN_V, 0, 0]):
        raise Undefined(NO_DECAY)
    return min(v_reset, float(facts[0, LOWER_END]))


def density(neuron: NoisyNeuron, point: Array, v: Array) -> Array:
    """ρ at the voltages v, for the one row (A, B) of `point`."""
    values, v_peak = np.where(np.isnan(v), math.nan, 0.0), neuron.v_peak
    if neuron.diffusion:
        inside = (v >= neuron.tables.edges[0]) & (v < v_peak)
        rising, back = np.unique(v[inside], return_inverse=True)
        stops = np.array([rising[::-1], np.zeros(len(rising))])
        solve(neuron, point, 0, 0.0, stops)
        values[inside] = stops[1, ::-1][back]
        return values
    means = solve(neuron, point, 0)[0][0, :, 0, 0]
    if means[RATE]:
        inside = (v >= neuron.v_reset) & (v <= v_peak)
        values[inside] = means[RATE] / (neuron.F(v[inside]) + point[0, 0] - point[0, 1] * v[inside])
    else:
        values[v == means[MEAN_V]] = math.inf
    return values


def voltage_mesh(neuron: NoisyNeuron, points: Array) -> Array:
    """A first mesh for the densities at the rows (A, B). A narrow one lies at its mean, so that is a node."""
    jets, facts = solve(neuron, points, 0)
    v_reset, v_peak = neuron.v_reset, neuron.v_peak
    low = min(v_reset, facts[:, LOWER_END].min()) if neuron.domain == "open" else v_reset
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


def density_profile(neuron: NoisyNeuron, points: Array, weights: Array) -> Profile:
    """The weighted sum of the densities at the rows (A, B), on a mesh that gives its mass to about 1e-5."""

    def total(v: Array) -> Array:
        parts = np.array([density(neuron, point[None], v) for point in points])
        return np.asarray(weights @ np.where(np.isinf(parts), 0.0, parts))

    return refined_profile(total, voltage_mesh(neuron, points), 1e-7, 24)


RAMP = 1e-10  # the strip's width in min G; rounding still leaves six digits inside it


def solve_regularised(neuron: NoisyNeuron, points: Array, order: int) -> tuple[Array, Array]:
    """As `solve`, but linear in min G between 0 and RAMP."""
    jets, facts = solve(neuron, points, order)
    for index, gap in enumerate(facts[:, LEAST_DRIFT].tolist()):
        if not 0 < gap < RAMP:
            continue
        v = facts[index, BOTTLENECK]
        ends = points[index] + [[-gap - 1e-4 * RAMP, 0], [RAMP - gap, 0]]
        resting, firing = solve(neuron, ends, 0)[0][..., 0, 0]
        slope = (firing - resting) / RAMP
        jets[index] = 0
        jets[index, :, 0, 0] = resting + gap * slope
        if order:
            jets[index, :, 1, 0], jets[index, :, 0, 1] = slope, -v * slope
        facts[index, [LOG_RATE, LOG_RATE_A, LOG_RATE_B]] = np.log(gap * slope[RATE]), 1 / gap, -v / gap
    return jets, facts
