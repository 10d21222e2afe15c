"""The ν-map: a steady state that knows the spread of w."""

from bifkit.populations.nu_map.level import NuMap

__all__ = ["NuMap"]
