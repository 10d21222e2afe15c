"""The density of (v, w): the exact limit of infinitely many neurons."""

from bifkit.populations.full_density.level import FullDensity

__all__ = ["FullDensity"]
