"""The leading roots of a characteristic function, counted by the argument principle and then located.

The roots of the previous call are polished first and divided out of the function, which leaves its phase
smooth along a vertical line just left of them. If that phase does not wind, no root is missing. If it does,
a rational fit to the same samples says where to look.
"""

from bifkit.populations.roots.counting import Characteristic
from bifkit.populations.roots.finder import RootFinder

__all__ = ["Characteristic", "RootFinder"]
