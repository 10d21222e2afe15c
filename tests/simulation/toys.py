"""A model whose region is known, and costs nothing to scan."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from bifkit.errors import ComputationError
from bifkit.models.model import Model

BOX = {"x": (-1, 1), "y": (-1, 1)}


@dataclass(frozen=True)
class Disc(Model):
    """Unstable within `radius` of the origin. It fails at the nodes in `broken`."""

    x: float = 0.0
    y: float = 0.0
    radius: float = 0.62
    broken: tuple = ()
    label = "disc"

    @property
    def parameters(self):
        return {"x": self.x, "y": self.y, "radius": self.radius}

    def replace(self, /, **changes):
        return dataclasses.replace(self, **changes)

    def record(self):
        return {"type": "disc", **self.parameters}

    def growth_rate(self):
        if (self.x, self.y) in self.broken:
            raise ComputationError("no steady state")
        return self.radius - math.hypot(self.x, self.y)


def assert_same(one, other):
    np.testing.assert_array_equal(one.codes, other.codes)
    np.testing.assert_array_equal(one.region, other.region)
    np.testing.assert_array_equal(np.vstack(one.boundary), np.vstack(other.boundary))
    for name in one.columns:
        np.testing.assert_array_equal(one[name], other[name])
