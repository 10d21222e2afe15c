"""Periodic orbits, by orthogonal collocation, and their bifurcations."""

from bifkit.bifurcations.cycles.automatic import add_cycles
from bifkit.bifurcations.cycles.verb import cycles

__all__ = ["add_cycles", "cycles"]
