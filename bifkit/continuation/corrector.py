"""Newton's method on a hyperplane."""

import math

from bifkit._jit import outer
from bifkit.continuation.node import DefiningSystem, Linear, Node
from bifkit.numerics.arrays import Array
from bifkit.numerics.newton import Diverged, newton

# Corrections below this, in scaled units, that no longer shrink are rounding noise, amplified by F'⁻¹.
NOISE_GAIN = 1e6
RUNAWAY = 1e3  # a correction this long, in scaled units, has diverged


@outer
def length(step: Array, scales: Array) -> float:
    """|step / scales|. A step of the follower takes half a dozen, and numpy needs five times as long."""
    if len(step) != len(scales):
        return math.nan
    square = 0.0
    for i in range(len(step)):
        scaled = step[i] / scales[i]
        square += scaled * scaled
    return math.sqrt(square)


def tight(problem: DefiningSystem[Linear]) -> float:
    """The tolerance for special points: a little above the problem's noise."""
    return 30 * problem.accuracy


def rounding_noise(problem: DefiningSystem[Linear]) -> float:
    return min(NOISE_GAIN * problem.accuracy, 1e-5)


def contraction(problem: DefiningSystem[Linear], first: float, second: float = 0.0) -> float:
    """Newton's second correction over its first, or zero if the second is only noise."""
    return second / first if second > 100 * tight(problem) else 0.0


def correct(
    problem: DefiningSystem[Linear],
    guess: Array,
    row: Array,
    scales: Array,
    tolerance: float,
    iterations: int = 8,
    patience: int = 0,
) -> Node[Linear]:
    """The point of the curve with row · (u − guess) = 0. Its tangent has row · tangent > 0.

    Raises Diverged or Undefined. `patience` is the number of corrections that may fail to shrink.
    """
    if node := problem.corrected(guess, row, scales, tolerance, iterations, patience):
        return node

    def solve(iterated: tuple[Linear, Array], _: object) -> tuple[Array, float]:
        step = -iterated[1][:, 0]
        return step, length(step, scales)

    (u, (linear, solution), step, sizes) = newton(
        lambda u: problem.iterate(u, row),
        solve,
        guess,
        tolerance,
        iterations,
        noise=rounding_noise(problem),
        patience=patience,
        longest=RUNAWAY,
    )
    tangent = solution[:, 1]
    if not 0 < (speed := length(tangent, scales)) < math.inf:  # F' is singular but for rounding
        raise Diverged("Newton's method did not converge")
    return Node(u, tangent / speed, linear, step, contraction(problem, *sizes[:2]))


def correct_along(
    problem: DefiningSystem[Linear], guess: Array, direction: Array, tolerance: float | None = None
) -> Node[Linear]:
    """The point of the curve abreast of a rough guess, with its tangent on the side of `direction`."""
    scales = problem.scales(guess)
    row = direction / scales / scales
    return correct(problem, guess, row, scales, tolerance or tight(problem), iterations=20, patience=2)
