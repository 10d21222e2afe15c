"""The length of the next step."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from bifkit.continuation.predictors import Predictor, cubic


@dataclass(frozen=True)
class Pace:
    """How finely to follow a curve. Lengths are in scaled units, in which a parameter's range is 1."""

    longest: float = 0.03
    bend: float = 0.1  # radians a step: a chord then strays under 4·10⁻⁴ of the range from the curve
    tolerance: float = 1e-7  # for Newton's last correction, which leaves an error of about its square
    steps: int = 5000
    predictor: Predictor = cubic


SHORTEST = 1e-10  # a step this short that still fails has met a corner or the end of the domain
CONTRACTION = 0.1  # aimed at; Newton's method then needs three or four corrections at the most


def next_step(pace: Pace, step: float, bend: float, contraction: float) -> float:
    """The bend grows in proportion to the step, and the contraction at least with its square."""
    growth = min(pace.bend / max(bend, 1e-9), math.sqrt(CONTRACTION / max(contraction, 1e-9)))
    return min(step * min(max(growth, 0.4), 2.5), pace.longest)


class Lookout:
    """Aims each step just past the nearest zero that a test function is heading for.

    Towards two close zeros a test function is convex, so its secant always falls short of the extremum
    between them, and some step must land there.
    """

    OVERSHOOT = 1.3
    SHORTEST = 1e-7  # zeros closer together than this count as a tangency
    CREDIT = 40.0  # steps that one test may shorten in a row; one that wants more is only noise

    def __init__(self) -> None:
        self._values: Mapping[str, float] = {}
        self._spent: defaultdict[str, float] = defaultdict(float)

    def allowed(self, values: Mapping[str, float], travelled: float, wanted: float) -> float:
        """The step to take, given the tests here and the distance from where they were last seen."""
        allowed = wanted
        for name, value in values.items():
            before = self._values.get(name, math.nan)
            reach = math.inf
            if travelled and before * value > 0 and abs(value) < abs(before) < math.inf:
                reach = max(self.OVERSHOOT * travelled * value / (before - value), self.SHORTEST)
            if reach < wanted and self._spent[name] < self.CREDIT:
                allowed = min(allowed, reach)
                self._spent[name] += 1
            elif self._spent.get(name):
                self._spent[name] = max(self._spent[name] - 0.1, 0.0)
        self._values = values
        return allowed
