"""What every model offers: equations for its steady states, or a run that steps itself in time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from numbers import Real
from pathlib import Path
from types import MethodType
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bifkit.errors import InputError, unknown_name
from bifkit.models.equations import Equations, Relaxation, VectorField
from bifkit.models.flow_map import FlowMap
from bifkit.models.ranges import Bounds, Range, as_stored
from bifkit.numerics.arrays import Array, Profile
from bifkit.text import as_html, by_name

Start = Literal["rest", "firing"]
Value = TypeVar("Value")


@dataclass(frozen=True)
class RunOptions:
    """How a run starts, and what it keeps beyond its columns."""

    start: Start = "rest"
    record: frozenset[str] = frozenset()
    step: float | None = None  # None leaves the choice to the model
    seed: int = 0  # of a System's noise


class Intent(NamedTuple):
    """What the author of a model file wanted to see."""

    duration: float | None = None
    plotted: tuple[str, ...] = ()  # in a run
    against: str = ""  # a variable, if not the time
    free: tuple[str, float, float] | None = None  # of a diagram: a parameter and its range
    shown: str = ""  # in a diagram

    def record(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        fields: dict[str, Any] = {
            k: tuple(held) if isinstance(held, list) else held for k, held in record.items()
        }
        return cls(**fields)


class AnyCase(dict[str, Value]):
    """Values under names that may be asked for in any letter case."""

    def _spelt(self, name: object) -> str | None:
        return next((key for key in self if key.lower() == str(name).lower()), None)

    def __missing__(self, name: str) -> Value:
        if (key := self._spelt(name)) is None:
            raise KeyError(name)
        return self[key]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or self._spelt(name) is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)


class Run(ABC):
    """A simulation under way. It can be advanced again and again, which is how a short run is extended."""

    sizes: Sequence[int] = ()  # of each population, if that is finite and so makes the columns noisy
    step: float | None = None  # the time step, if it has a fixed one
    interval: float | None = None  # between samples, if the run has a preference

    @property
    def neurons(self) -> int | None:
        """How many in all, if their number is finite."""
        return sum(self.sizes) or None

    @abstractmethod
    def advance(self, times: Array) -> Mapping[str, Array]:
        """Go on through `times`, which increase from the present time, and give each column at them.

        A population's columns are "s", "w", "rate" and "order".
        """

    def mean_rates(self) -> Mapping[str, Array]:
        """Each rate's means between all samples so far, if its column has values that may miss a volley."""
        return {}

    def profiles(self) -> Mapping[str, Profile]:
        """What has been recorded so far on other axes than the columns', such as ρ(t, v)."""
        return {}

    def recorded_bytes(self, duration: float, samples: float) -> float:
        """Roughly how much memory the profiles of so long a run would need."""
        return 0.0

    def notes(self) -> Sequence[str]:
        """Why the run so far may miss its accuracy; empty if it does not."""
        return ()


@runtime_checkable
class HasGrowthRate(Protocol):
    """A model without a time course, whose scan maps the growth rate of its steady state."""

    def growth_rate(self) -> float:
        """The largest real part of an eigenvalue; where steady states coexist, that of the most stable."""


@runtime_checkable
class HasTimeScale(Protocol):
    """A population or a circuit, at any level: it has columns of rates, and starts at rest or firing."""

    def time_scale(self) -> float:
        """The slowest time constant."""


@runtime_checkable
class PopulationFlow(Protocol):
    """A population that is a system of ODEs."""

    def initial_state(self, start: str) -> Mapping[str, float]:
        """The state at "rest", or "firing"."""

    def observe(self, states: Array) -> Mapping[str, Array]:
        """The columns beyond the state, for states of shape (m, n)."""


def round_down(time: float) -> float:
    """The largest of 1, 2, 2.5 and 5 times a power of ten that does not exceed `time`."""
    exponent = math.floor(math.log10(time * (1 + 1e-9)))
    choices = (float(f"{digits}e{exponent}") for digits in (5, 2.5, 2, 1))
    return next(choice for choice in choices if choice <= time * (1 + 2e-9))


def whole_number(what: str, value: object, least: int) -> int:
    """`value` as an int. Raises InputError unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(math.floor(value))  # noqa: RUF046 (the type checker needs it)


def positive_number(what: str, value: object) -> float:
    """`value` as a float. Raises InputError unless it is finite and positive."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{what} must be a positive number, not {value!r}")
    return float(value)


def require_memory(size: float, what: str) -> None:
    """Raise InputError if `size` bytes are more than this machine, or its container, can give."""
    if size < 2**26:  # any machine that runs Python has this much
        return
    import psutil

    free = psutil.virtual_memory().available
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text(encoding="ascii")))
    if size > free:
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB are free"
        )


class Model(ABC):
    """An immutable, picklable model. It overrides the verbs' hooks that have a meaning for it."""

    _is_general = False  # whether its units and its structure are the user's, and so must be found out
    _steps_in_kernels = False  # whether a run spends its time without the GIL, so that threads pay
    _ignore_case = False  # whether its names may be given in any letter case
    _intent = Intent()

    @property
    def _is_only_simulated(self) -> bool:
        """Whether it has resets or a forcing, so that no oscillation of it can be continued."""
        return False

    def _is_dynamic(self, name: str) -> bool:
        """Whether this is the time or a variable, of a model that can freeze it."""
        return False

    def _warn_of_stimuli(self, bounds: Bounds) -> list[str]:
        """Warns, and gives a note, if a frozen time leaves a stimulus on within these ranges."""
        return []

    def _named(self, values: dict[str, Value]) -> dict[str, Value]:
        """These values, to be looked up as the model's names are."""
        return AnyCase(values) if self._ignore_case else values

    @property
    @abstractmethod
    def label(self) -> str:
        """A few words for a legend or a message, such as "mean field"."""

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, float]:
        """Every number that may be set or freed."""

    @abstractmethod
    def replace(self, /, **changes: Any) -> Self:
        """A changed copy. An unknown name or an impossible value raises InputError."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """JSON data, with a "type" key, from which the class's `from_record` rebuilds the model."""

    @property
    def populations(self) -> tuple[str, ...]:
        """The names of a circuit's, as in its columns rate_E and w_E."""
        return ()

    def parameter_name(self, name: str) -> str:
        """The model's own spelling of a parameter. Raises InputError if it has no such parameter."""
        if name not in self.parameters:
            raise unknown_name("parameter", name, self.parameters)
        return name

    def landmarks(self) -> Mapping[str, tuple[str, float]]:
        """Parameter values to mark in a picture, such as {"rheobase": ("I", 0.027)}."""
        return {}

    def _last_switch(self) -> float:
        """When a circuit's stimulus switches for the last time; a run's verdict must wait for that."""
        return 0.0

    def _doubts(self, bounds: Bounds) -> tuple[str, ...]:
        """Reasons why the model may not describe what it stands for, somewhere within the bounds."""
        return ()

    def equations(self, free: Sequence[str] = ()) -> Equations:
        """The steady-state equations, as functions of the state and of the parameters in `free`."""
        raise InputError(f"the {self.label} has no steady-state equations; use simulate or scan")

    def _relaxed_equations(self, free: Sequence[str], relaxation: Relaxation) -> VectorField:
        """The equations of a general model, with its conserved quantities held."""
        raise InputError(f"the {self.label} has no isolated steady states")

    def start(self, options: RunOptions) -> Run:
        """A run at time zero, for a model that steps itself. A FlowModel is integrated instead."""
        raise InputError(f"the {self.label} has no time course; use steady_state or diagram")

    @property
    def _signals(self) -> tuple[str, ...]:
        """The names of the columns of an orbit, if it has a flow map."""
        return ()

    def _output(self, name: str, values: Mapping[str, ArrayLike]) -> Array | None:
        """An auxiliary output, for arrays of the variables and parameters; None if there is no such one."""
        return None

    def _flow_map(self) -> FlowMap | None:
        """For a model whose cycles are found by shooting. Raises InputError if it cannot have any."""
        return None

    def _repr_html_(self) -> str:
        return as_html(self.label, by_name("parameter", self.parameters))


class FlowModel(Model):
    """A model that is a system of ODEs, and so has normal forms and cycles."""

    _has_resets = False  # whether its state makes itself jump, so that its cycles can only be simulated

    @property
    def _has_delays(self) -> bool:
        """If so it has neither, but is simulated and checked as ODEs are."""
        return False

    @property
    @abstractmethod
    def state(self) -> Mapping[str, float]:
        """The initial values."""

    @abstractmethod
    def equations(self, free: Sequence[str] = ()) -> VectorField:
        """The right-hand side, as a function of the state and of the parameters in `free`."""

    def _output(self, name: str, values: Mapping[str, ArrayLike]) -> Array | None:
        moved = self.replace(**{key: value for key, value in values.items() if key in self.parameters})
        states = np.column_stack([values[variable] for variable in self.state])
        return moved.observe(states).get(name) if isinstance(moved, PopulationFlow) else None


def checked_model(model: object) -> Model:
    """The argument itself, if it is a model."""
    if not isinstance(model, Model):
        hint = "; choose a level, such as .mean_field() or .closure()" if hasattr(model, "mean_field") else ""
        hint = "; call it, with ()" if isinstance(model, MethodType) else hint
        raise InputError(f"a {type(model).__name__} is not a model{hint}")
    return model


def has_delays(model: Model) -> bool:
    """Whether it is a System that reads its own past."""
    return isinstance(model, FlowModel) and model._has_delays


def require_cycles(model: Model, simulated: bool = False) -> None:
    """Raise InputError unless the model can have periodic orbits followed, or else `simulated`."""
    if has_delays(model) and not simulated:
        raise InputError(
            "the cycles of delay equations are not continued; a diagram with cycles in one parameter shows "
            "the stable ones as simulated, and a scan maps them in two"
        )
    if isinstance(model, FlowModel) and model._has_resets and not simulated:
        raise InputError(
            "the cycles of a model with resets are not continued; a diagram in one parameter shows the "
            "stable ones as simulated, and a scan maps them in two"
        )
    if not isinstance(model, FlowModel):
        raise InputError(
            f"the {model.label} is no system of ODEs; the closure and the full density have cycles and their "
            "folds, and the mean field has all the rest"
        )


def checked_bounds(model: Model, bounds: Bounds, counts: Sequence[int]) -> dict[str, tuple[float, float]]:
    """The ranges of the free parameters, of which there must be one of `counts`, under the model's names."""
    checked_model(model)
    if not isinstance(bounds, Mapping) or len(bounds) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(f"give a range (low, high) for exactly {wanted} of the parameters")
    checked = {}
    for given, ends in bounds.items():
        name = model.parameter_name(given)
        if name in checked:
            raise InputError(f"{name} has two ranges")
        checked[name] = Range.checked(name, ends)
        for end in checked[name]:
            model.replace(**{name: end})
    for corner in product(*checked.values()) if has_delays(model) else ():  # a delay may depend on both
        model.replace(**dict(zip(checked, corner, strict=True)))
    return as_stored(checked)
