"""The closure: a voltage density that evolves beside the mean field's two ODEs."""

from bifkit.populations.closure.level import Closure

__all__ = ["Closure"]
