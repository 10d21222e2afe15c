"""The natural size of each variable, which is what makes every tolerance and step free of units."""

import numpy as np

from bifkit.errors import Undefined
from bifkit.models.arrays import Array
from bifkit.models.equations import Equations


def natural_sizes(equations: Equations, state: Array, values: Array) -> Array:
    """A variable's magnitude or, if that is larger, how far it must move to change the Jacobian (at most 1).

    The second tells a variable that is small because of its units from one that happens to be near zero.
    """
    sizes = abs(state)
    u = np.concatenate((state, values))
    try:
        jacobian = equations.at(u).jacobian[:, : len(state)]
    except Undefined:
        return np.where(sizes > 0, sizes, 1.0)
    entries = jacobian != 0
    allowance = 3 * abs(jacobian[entries])

    def changes(index: int, reach: float) -> bool:
        moved = u.copy()
        moved[index] += np.copysign(reach, state[index])
        try:
            there = equations.at(moved).jacobian[:, : len(state)]
        except Undefined:
            return True
        return not (abs(there - jacobian)[entries] <= allowance).all()

    for index in np.flatnonzero(sizes < 0.1).tolist():
        reach = 1.0
        while reach > max(sizes[index], 1e-30) and changes(index, reach):
            reach /= 10
        sizes[index] = max(sizes[index], reach if reach > 1e-30 else 1.0)
    return sizes
