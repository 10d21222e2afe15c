"""The natural size of each variable, which is what makes every tolerance and step free of units."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dgebal

from bifkit.errors import ComputationError, Undefined
from bifkit.models.equations import Equations, Local, VectorField
from bifkit.numerics.arrays import Array, Flags, Indices
from bifkit.numerics.matrices import Matrix
from bifkit.numerics.sparse import Sparse, balancing

NEARBY = 0.01  # in scaled units, a part of a step
DECADES = 32  # to either side of 1, within which a natural size is sought
FEW, MANY = 10, 40  # variables, beyond which a hundred Jacobians for each are too dear, and even a few


def natural_sizes(equations: Equations, state: Array, values: Array) -> tuple[Array, Flags]:
    """A variable's magnitude or, if that is larger, how far it must move to change the Jacobian.

    The second tells a variable that is small because of its units from one that happens to be near zero. The
    flags mark the variables for which it is known; the Jacobian does not depend on the others.
    """
    if equations.sizes is not None:
        return np.maximum(abs(state), equations.sizes), np.zeros(len(state), dtype=bool)
    if not isinstance(equations, VectorField) or equations.exhaustive or len(state) > MANY:
        return _sizes_up_to_one(equations, state, values), np.zeros(len(state), dtype=bool)
    size = len(state)
    matrix = equations.batch(state[None], values)[1][0, :, :size]
    if not np.isfinite(matrix).all():
        return np.where(state, abs(state), 1.0), np.zeros(size, dtype=bool)
    # A change of units leaves the diagonal alone, and the product of each entry with its mirror image.
    loops = matrix * matrix.T
    rates = np.sqrt(abs(loops).max(axis=1))
    allowed = 0.75 * rates * rates[:, None]

    def changes_rates(there: Array) -> Flags:
        change = abs(there * there.transpose(0, 2, 1) - loops)
        return np.asarray(~(change <= allowed).all(axis=(1, 2)))

    def changes_entries(there: Array) -> Flags:
        return np.asarray(~(abs(there - matrix) <= 0.5 * abs(matrix))[:, matrix != 0].all(axis=1))

    reach = _reach(equations, state, values, np.arange(size), changes_rates)
    # A move in which the variable's own value is lost to rounding says nothing about its size.
    reach[(state != 0) & (abs(state) < 100 * np.finfo(float).eps * reach)] = np.nan
    if len(unknown := np.flatnonzero(np.isnan(reach))):
        reach[unknown] = _reach(equations, state, values, unknown, changes_entries)
    sizes = np.fmax(abs(state), reach)
    for _ in range(size if not sizes.all() else 0):
        # A linear variable at zero is as large as the others drive it, or else as it must be to move them.
        driven = abs(matrix) @ sizes / rates
        driving = np.where(sizes * rates, sizes * rates, np.inf)[:, None] / abs(matrix)
        for guess in (driven, driving.min(axis=0)):
            sizes = np.where((sizes == 0) & np.isfinite(guess), guess, sizes)
    return np.where(sizes > 0, sizes, 1.0), ~np.isnan(reach)


def _reach(
    flow: VectorField, state: Array, values: Array, which: Indices, changed: Callable[[Array], Flags]
) -> Array:
    """How far each of some variables must move to change the Jacobian; nan if any move does, or none.

    A reach below the variable's own magnitude is only rough.
    """
    size, decades = len(state), DECADES if flow.compiled else 6  # further out, differences are noise

    def beyond(moving: Indices, exponents: Array) -> Flags:
        moved = np.repeat(state[None], len(moving), axis=0)
        moved[np.arange(len(moving)), moving] += np.copysign(10**exponents, state[moving])
        return changed(flow.batch(moved, values)[1][:, :, :size])

    low, high = np.full(len(which), -float(decades)), np.full(len(which), float(decades))
    if flow.compiled and size <= FEW:  # a sine changes back again, which would mislead bisection
        grid = np.arange(-decades, decades + 0.1, 0.5)
        found = beyond(np.repeat(which, len(grid)), np.tile(grid, len(which))).reshape(len(which), -1)
        high = np.where(found.any(axis=1), grid[found.argmax(axis=1)], decades)
        low = high - 0.5
    while (going := (high - low > 0.3) & ((low <= -decades) | (10**high > abs(state[which])))).any():
        middle = (low + high)[going] / 2
        found = beyond(which[going], middle)
        low[going], high[going] = np.where(found, low[going], middle), np.where(found, middle, high[going])
    return np.where((low > -decades) & (high < decades), 10**high, np.nan)


def _sizes_up_to_one(equations: Equations, state: Array, values: Array) -> Array:
    """A cheaper rule, for variables that are free of units or too many: only small ones are looked at."""
    sizes = abs(state)
    u = np.concatenate((state, values))
    try:
        jacobian = equations.at(u).jacobian[:, : len(state)]
    except Undefined:
        return np.where(sizes > 0, sizes, 1.0)
    if equations.sparse:
        return _sizes_together(equations, u, jacobian)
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


def _sizes_together(equations: Equations, u: Array, jacobian: Sparse) -> Array:
    """The same rule with all the small variables moved at once, each answering for its own column."""
    size, entries = jacobian.shape[0], jacobian != 0
    sizes, reach = abs(u[:size]), 1.0
    moving = sizes < 0.1
    while reach > 1e-30 and (moving := moving & (sizes < reach)).any():
        moved = u.copy()
        moved[:size] += moving * np.copysign(reach, u[:size])
        with suppress(Undefined):
            change = abs(equations.at(moved).jacobian[:, :size] - jacobian) * entries
            settled = moving & ((change > 3 * abs(jacobian)).sum(axis=0) == 0)
            sizes[settled], moving = reach, moving & ~settled
        reach /= 10
    return np.where(moving, 1.0, sizes)


def scale_free(equations: Equations, state: Array, values: Array) -> Flags:
    """The positive variables at whose zero the model ends with an infinite slope, as under a logarithm.

    However small such a variable is, its changes matter in proportion to its value.
    """
    size = len(state)
    if not (isinstance(equations, VectorField) and equations.compiled and size <= MANY):
        return np.zeros(size, dtype=bool)
    with np.errstate(all="ignore"):
        below = equations.velocities(state - np.diag(1.01 * state), values)
        at_zero = equations.batch(state - np.diag(state), values)[1]
    return np.asarray((state > 0) & np.isnan(below).any(axis=1) & np.isnan(at_zero).any(axis=(1, 2)))


def nearby(local: Local, scales: Array) -> Local:
    """The model a little way off, in no special direction; failing that, at the point itself."""
    shift = NEARBY * scales * np.cos(np.arange(len(scales)))  # uneven, so that no two changes cancel
    for moved in (local.u + shift, local.u - shift):
        with suppress(ComputationError):
            return local.equations.at(moved)
    return local


def balancing_units(here: Matrix, there: Matrix) -> Array:
    """Units that even out the rows and columns of a matrix, given at a point and `nearby`.

    The point alone would not do. An entry may vanish just there, as ∂y'/∂x does at a fold of x' = y, and
    balancing would raise its rounding noise to the size of the others.
    """
    if not isinstance(here, np.ndarray):
        return balancing(abs(here).maximum(abs(there)))
    magnitudes = np.abs(here)
    if there.shape == here.shape and np.isfinite(there).all():
        magnitudes = np.maximum(magnitudes, np.abs(there))
    units: Array = dgebal(magnitudes, scale=1, permute=0)[3]
    return units
