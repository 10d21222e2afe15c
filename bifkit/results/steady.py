"""A steady state with its stability."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bifkit.models.arrays import ComplexArray, Profile
from bifkit.models.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState:
    """What `steady_state` returns."""

    model: Model
    state: Mapping[str, float]
    eigenvalues: ComplexArray  # the leading ones, by falling real part
    error: float  # estimated, absolute, the largest over the state
    observables: Mapping[str, float] = field(default_factory=dict)
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def stable(self) -> bool:
        """Whether every eigenvalue has a negative real part."""
        return bool((self.eigenvalues.real < 0).all())

    @property
    def rate(self) -> float:
        """A population's firing rate."""
        if "rate" not in self.observables:
            raise AttributeError(f"the {self.model.label} has no firing rate")
        return self.observables["rate"]

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name} = {value:.8g}" for name, value in {**self.state, **self.observables}.items()
        )
        word = "stable" if self.stable else "unstable"
        head = f"<{word} steady state of the {self.model.label}: {values}>"
        return "\n  ".join([head, *self.notes])
