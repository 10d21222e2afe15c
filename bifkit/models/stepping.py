"""What `simulate` and `scan` need of a model that steps itself in time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Literal, Protocol, runtime_checkable

from bifkit.errors import InputError
from bifkit.models.arrays import Array, Profile

Start = Literal["rest", "firing"]


@dataclass(frozen=True)
class RunOptions:
    """How a run starts, and what it keeps beyond its columns."""

    start: Start = "rest"
    record: frozenset[str] = frozenset()
    step: float | None = None  # None leaves the choice to the model


class Run(ABC):
    """A simulation under way. It can be advanced again and again, which is how a short run is extended."""

    neurons: int | None = None  # how many, if their number is finite and so makes the columns noisy
    step: float | None = None  # the time step, if it has a fixed one
    interval: float | None = None  # between samples, if the run has a preference

    @abstractmethod
    def advance(self, times: Array) -> Mapping[str, Array]:
        """Go on through `times`, which increase from the present time, and give each column at them.

        A population's columns are "s", "w", "rate" and "order".
        """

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
    """A population at any level: it has the columns "s", "w" and "rate", and starts at rest or firing."""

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
