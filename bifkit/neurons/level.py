"""What the five views of a population have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bifkit.errors import InputError, Undefined
from bifkit.models.view import View
from bifkit.neurons.lone_neuron import adapted_rheobase, bursts_by_itself, may_burst
from bifkit.neurons.spec import PopulationSpec
from bifkit.neurons.stationary.state import drives
from bifkit.neurons.steady import steady_points
from bifkit.numerics.arrays import Array
from bifkit.numerics.differences import central_slope
from bifkit.text import for_console

DIFFERENCE = 2e-5  # the relative step in a parameter, which balances truncation against noise of 1e-14


@dataclass(frozen=True, repr=False)
class Level(View):
    """A `Population` seen at one level."""

    population: PopulationSpec

    @property
    def parameters(self) -> Mapping[str, float]:
        return self.population.parameters

    def parameter_name(self, name: str) -> str:
        return self.population.parameter_name(name)

    def landmarks(self) -> Mapping[str, tuple[str, float]]:
        return {"rheobase": ("I", adapted_rheobase(self.population))}

    def _self_bursting(self) -> str:
        cells = self.population
        if self._spreads_w or not may_burst(cells, cells.parameters["w_jump"]):
            return ""
        points = (drives(cells.parameters, s, w) for s, w in steady_points(cells))
        return "the neurons" * any(bursts_by_itself(cells, point) for point in points)

    def time_scale(self) -> float:
        """The slowest time constant."""
        v = np.linspace(self.parameters["v_reset"], self.parameters["v_peak"], 65)
        return max(self.parameters["tau_s"], float(self.population.tau_W(v).max()))

    def population_at(self, free: Sequence[str], values: Sequence[float] | Array) -> PopulationSpec:
        """The population at a solver's trial values of the free parameters. Raises Undefined at bad ones."""
        if not free:
            return self.population
        return _varied(self.population, tuple(free), tuple(map(float, values)))

    @for_console
    def __repr__(self) -> str:
        population = self.population
        drive = ", ".join(f"{name} = {self.parameters[name]:g}" for name in ("g", "I", "sigma"))
        options = "".join(f", {name} = {value!r}" for name, value in self._options.items())
        name = population.name or f"F = {population.F}"
        return f"<{self.label} of {name} ({population.domain}): {drive}{options}>"


@lru_cache(maxsize=16)
def _varied(population: PopulationSpec, free: tuple[str, ...], values: tuple[float, ...]) -> PopulationSpec:
    try:
        return population.replace(**dict(zip(free, values, strict=True)))
    except InputError as error:
        raise Undefined(str(error)) from None


def parameter_slope(
    measure: Callable[[Sequence[float]], Array], values: Sequence[float], index: int, share: float = 1.0
) -> Array:
    """The derivative in one parameter by central differences; one-sided where `measure` is undefined."""
    return central_slope(
        lambda shift: measure([*values[:index], values[index] + shift, *values[index + 1 :]]),
        share * DIFFERENCE * max(abs(values[index]), 1e-2),
    )
