"""The space of states and free parameters in which curves of equilibria, folds and Hopf points lie."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from bifkit._jit import outer
from bifkit.continuation.node import Limit
from bifkit.continuation.outcome import End, Stop
from bifkit.continuation.steps import StepControl
from bifkit.equilibria.conservation import regular_equations
from bifkit.models.equations import Equations
from bifkit.models.model import Model
from bifkit.models.ranges import Axis, Bounds
from bifkit.numerics.arrays import Array, Flags
from bifkit.results.curve import Point

# A variable's unit is STRETCH · (|x| + FLOOR · its natural size). Steps are thus relative while it is large,
# and it can still pass through zero.
STRETCH, FLOOR = 3.0, 0.1
INFINITE = 1e7  # natural sizes, at which a curve is taken to have run off


@outer
def fill_scales(scales: Array, scaling: Array, u: Array) -> None:
    """`scales_at`, in place."""
    for i in range(len(scales)):
        unit = scaling[0, i] * abs(u[i]) + scaling[1, i] if i < len(u) else math.nan
        scales[i] = scaling[2, i] if unit > scaling[2, i] else unit


def scales_at(scaling: Array, u: Array) -> Array:
    """Units: the first row of `scaling` times |u|, plus the second, up to the third."""
    scales = np.empty(scaling.shape[1])
    fill_scales(scales, scaling, u)
    return scales


def axes_of(model: Model, bounds: Bounds) -> list[Axis]:
    """A population's parameters are free of units. A System's own values tell the sizes of its."""
    own = model.parameters if model._is_general else {}
    return [Axis.of(ends, own.get(name)) for name, ends in bounds.items()]


def place(names: Iterable[str], values: Iterable[float], digits: int = 6) -> str:
    """Parameters and their values, for a message. Further values are left out."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip(names, values, strict=False))


class ParameterDomain:
    """A model with its free parameters' ranges, and units for every coordinate."""

    def __init__(self, model: Model, bounds: Bounds) -> None:
        self.model, self.bounds = model, bounds
        self.equations = regular_equations(model, bounds)
        self.axes = axes_of(model, bounds)
        self.size = len(self.equations.names)
        self.low, self.high = np.array([ends[:2] for ends in bounds.values()]).T
        self.widths = self.high - self.low
        self.limits = [
            Limit(self.size + index, value, side, End(Stop.BOUND, f"{name} = {value:g}"))
            for index, (name, ends) in enumerate(bounds.items())
            for side, value in zip((-1, 1), ends, strict=True)
        ]
        self.measure(np.ones(self.size), np.ones(self.size))
        self.control = (
            StepControl(longest=0.06, bend=0.17, tolerance=1e-6) if self.equations.costly else StepControl()
        )

    @property
    def start(self) -> Array:
        """The model's own values of the free parameters, moved into the box."""
        values: Array = np.clip([self.model.parameters[name] for name in self.bounds], self.low, self.high)
        return values

    def at(self, share: float) -> Array:
        """The values of the free parameters at a share of the box's diagonal."""
        return np.array([axis.at(share) for axis in self.axes])

    def measure(
        self, sizes: Array, extents: Array, angles: Sequence[int] = (), scale_free: Flags | None = None
    ) -> None:
        """Set the units of the state.

        Below its `sizes` a variable's changes are not measured by its own value, unless it is `scale_free`,
        as under a root or a logarithm. `extents` are the largest sizes, anywhere in the box.
        """
        self.sizes, self.extents, self.angles = sizes, extents, angles
        self.scale_free = np.zeros(self.size, dtype=bool) if scale_free is None else scale_free
        vars(self).pop("scaling", None)

    def measured_like(self, other: "ParameterDomain") -> Self:
        """Take over the natural sizes of another space of the same model."""
        self.measure(other.sizes, other.extents, other.angles, other.scale_free)
        return self

    def line(self, varied: int, values: Array) -> "ParameterDomain":
        """The line through `values` along which only one of the free parameters varies."""
        name = list(self.bounds)[varied]
        model = self.model.replace(**dict(zip(self.bounds, values.tolist(), strict=True)))
        line = ParameterDomain(model, {name: self.bounds[name]}).measured_like(self)
        line.axes = [self.axes[varied]]
        return line

    @cached_property
    def scaling(self) -> Array:
        """For `scales_at`."""
        stretch = STRETCH * math.sqrt(max(self.size / 2, 1))  # many variables count no more than two
        state = (
            np.full(self.size, stretch),
            stretch * FLOOR * self.sizes * np.where(self.scale_free, 1e-200, 1.0),
            np.full(self.size, np.inf),
        )
        free = np.array([(axis.gain, axis.floor, axis.cap) for axis in self.axes]).T
        return np.ascontiguousarray(np.hstack((state, free)))

    def scales(self, u: Array) -> Array:
        """Units for the state and the free parameters; entries of u beyond those are ignored."""
        return scales_at(self.scaling, u)

    def is_far(self, u: Array) -> bool:
        return any(
            abs(x) > INFINITE * size for x, size in zip(u.tolist(), self.extents.tolist(), strict=False)
        )

    def holds(self, u: Array) -> bool:
        """Whether the free parameters are within their ranges."""
        share = (u[self.size : self.size + len(self.low)] - self.low) / self.widths
        slack = 1e-9 * self.scales(u)[self.size :] / self.widths
        return bool(((-slack <= share) & (share <= 1 + slack)).all())

    def with_equations(self, equations: Equations) -> Self:
        changed = copy.copy(self)
        changed.equations = equations
        return changed

    def vector(self, state: Mapping[str, float], parameters: Mapping[str, float]) -> Array:
        return np.array([*(state[name] for name in self.equations.names), *map(parameters.get, self.bounds)])

    def place(self, u: Array) -> str:
        """The free parameters' values, for a message."""
        return place(self.bounds, u[self.size :])

    def point(self, kind: str, u: Array, error: Array, **details: Any) -> Point:
        free = slice(self.size, self.size + len(self.bounds))
        values = dict(zip(self.bounds, (u[free] + 0.0).tolist(), strict=True))
        state = dict(zip(self.equations.names, (u[: self.size] + 0.0).tolist(), strict=True))
        worst = float(np.max(error[free] + self.equations.accuracy * self.scales(u)[free]))
        return Point(
            kind, {**self.model.parameters, **values}, state, worst, tuple(values), self.model, **details
        )
