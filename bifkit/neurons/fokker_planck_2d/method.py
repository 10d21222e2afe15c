"""The full density of one kind of neuron, on a grid that is kept while it suits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

from bifkit.errors import Undefined
from bifkit.neurons.fokker_planck_2d.generator import Grid
from bifkit.neurons.fokker_planck_2d.grid_builder import Setting
from bifkit.neurons.fokker_planck_2d.profiles import steady_profiles
from bifkit.neurons.fokker_planck_2d.resolution import Resolution, resolve
from bifkit.neurons.fokker_planck_2d.response import SteadyDensity
from bifkit.neurons.neuron import Inputs, Neuron
from bifkit.neurons.steady_response import Live, Method, Steady

REMEMBERED = 40  # grids


@dataclass
class Galerkin(Method):
    """It has no grid until `resolve` has been called."""

    resolution: Resolution | None = None
    earlier: tuple[Resolution, ...] = ()  # a search returns to each of its states, and a curve to its start

    @property
    def setting(self) -> Setting:
        """That for which the grid was laid."""
        assert self.resolution is not None
        return self.resolution.builder.setting

    @property
    def grid(self) -> Grid:
        assert self.resolution is not None
        return self.resolution.grid

    def steady(self, neuron: Neuron, inputs: Inputs, w: float, live: Live) -> SteadyDensity:
        assert self.resolution is not None
        _require_noise(inputs)
        return SteadyDensity(self.grid, neuron, inputs, w, live, partial(steady_profiles, self.resolution))

    def resolve(self, neuron: Neuron, inputs: Inputs, w: float, fast: float, watched: float) -> None:
        """Choose the grid for this state, for feedback as `fast` as this, and for the frequency `watched`."""
        _require_noise(inputs)
        self._take(resolve(Setting.guessed(neuron, inputs, w, fast), watched, None))

    def follow(self, steady: SteadyDensity, watched: float) -> bool:
        """The same for a state that is on the present grid. It says whether that has changed."""
        assert self.resolution is not None
        return self._take(self.resolution.moved_to(steady, watched))

    def recall(self, neuron: Neuron, inputs: Inputs, w: float) -> bool:
        """Return to a grid that was laid for this very state, if the present one was laid far from it."""
        if self.resolution is None or self.resolution.distance(neuron, inputs, w) < 1:
            return False
        known = (each for each in reversed(self.earlier) if each.distance(neuron, inputs, w) < 0.3)
        return self._take(next(known, self.resolution))

    def _take(self, resolution: Resolution) -> bool:
        changed, self.resolution = resolution is not self.resolution, resolution
        if resolution not in self.earlier:
            self.earlier = (*self.earlier[-REMEMBERED:], resolution)
        return changed

    def refinements(self, near: Steady) -> list[Self]:
        assert self.resolution is not None
        return [replace(self, resolution=finer) for finer in self.resolution.finer(cast(SteadyDensity, near))]

    def with_finer_rows(self) -> Self:
        assert self.resolution is not None
        return replace(self, resolution=replace(self.resolution, grid=self.resolution.finer_rows))


def _require_noise(inputs: Inputs) -> None:
    if not inputs.D > 0:
        raise Undefined("the full density needs sigma > 0")
