"""What `simulate` and `scan` need of a model that steps itself in time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from bifkit.models.arrays import Array, Profile


@dataclass(frozen=True)
class RunOptions:
    """How a run starts, and what it keeps beyond its columns."""

    start: Literal["rest", "firing"] = "rest"
    record: frozenset[str] = frozenset()
    step: float | None = None  # None leaves the choice to the model


class Run(ABC):
    """A simulation under way. It can be advanced again and again, which is how a short run is extended."""

    @abstractmethod
    def advance(self, times: Array) -> Mapping[str, Array]:
        """Go on through `times`, which increase from the present time, and give each column at them.

        A population's columns are "s", "w", "rate" and "order".
        """

    def profiles(self) -> Mapping[str, Profile]:
        """What has been recorded so far on other axes than the columns', such as ρ(t, v)."""
        return {}

    def notes(self) -> Sequence[str]:
        """Why the run so far may miss its accuracy; empty if it does not."""
        return ()


@runtime_checkable
class HasGrowthRate(Protocol):
    """A model without a time course, whose scan maps the growth rate of its steady state."""

    def growth_rate(self) -> float:
        """The largest real part of an eigenvalue; where steady states coexist, that of the most stable."""
