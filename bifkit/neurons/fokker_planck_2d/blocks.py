"""Solves the density's equations by static condensation, at a cost that is linear in the number of cells.

Neighbouring cells touch only through one value and one flux on each row, their ports. A cell's own unknowns
are numbered (row, node), the second running fastest, and are block tridiagonal in groups of rows. Eliminating
them leaves a chain of ports, which is eliminated down from v_peak. The outflow is then a product of factors,
and stays accurate however small it is.

The ports of a cell are the value at its bottom and the flux through its top. They lie in one vector, after
those of an empty cell below the wall, and before the value above the peak, which is zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bifkit._jit import inner, link_blas, multiply, outer_kernel
from bifkit.neurons.fokker_planck_2d.shear import Across
from bifkit.numerics.arrays import AnyArray, Array

FAST = {"reassoc", "contract"}  # lets sums vectorise, and still propagates nan

link_blas()


class Cells(NamedTuple):
    """L without the reinjection."""

    own: Array  # along v, as [cell, i, j, row]
    up: Array  # [cell, i]: a cell takes this times the bottom value of the cell above,
    out: Array  # [cell, j, row]: and gives it this flux
    bottom: Array  # the value at the bottom of a cell, from its nodes
    weights: Array  # of the nodes, as [cell, i]
    speed: Array  # along w, as [cell, i, row]
    stencils: Array  # [0] for a row that rises, [1] for one that falls


class Factors(NamedTuple):
    groups: AnyArray  # [cell, group, 3]: its inverse, and its answers to the groups before and after it
    settle: AnyArray  # [cell]: the value above it, from the flux and the value there before they interact
    across: AnyArray  # [cell]: its ports, from the value above
    rise: AnyArray  # [cell]: its flux and the value above, from the flux below
    masses: AnyArray  # the total mass, from all ports
    border: AnyArray  # all ports, for a unit of outflow on each row that comes back, and for a unit source
    remedies: AnyArray  # how much of each of those makes up for an excess of outflow and of mass


class Room(NamedTuple):
    """The work space of `eliminate`."""

    answers: AnyArray
    blocks: AnyArray
    gauge: AnyArray
    found: AnyArray
    below: AnyArray
    squares: AnyArray
    line: AnyArray
    pivots: Array


def blank(cells: Cells, span: int, kind: type) -> tuple[Factors, Room]:
    """For groups of `span` rows."""
    count, nodes, rows = cells.out.shape
    size, groups, ports = nodes * span, rows // span, 2 * count + 3
    empty, zeros = partial(np.empty, dtype=kind), partial(np.zeros, dtype=kind)
    factors = Factors(
        empty((count, groups, 3 if groups > 1 else 1, size, size)),
        empty((count + 1, rows, 2 * rows)),
        zeros((count + 1, 2 * rows, rows)),
        empty((count + 1, 2 * rows, rows)),
        zeros((ports, rows)),
        zeros((ports, rows * (rows + 1))),
        empty((rows + 1, rows + 1)),
    )
    return factors, Room(
        empty((groups, size, 2 * rows)),
        empty((3, size, size)),
        empty((3, nodes)),
        empty((3, 2 * rows)),
        empty((2 * rows, rows)),
        zeros((3, rows, rows)),
        empty(2 * size + rows * (rows + 1)),
        np.empty(size + rows),
    )


@outer_kernel(fastmath=FAST)
def _invert(matrix: AnyArray, row: AnyArray, pivots: Array) -> None:
    """Gauss-Jordan in place, with row pivoting. `row` has room for two.

    Its rows are all of full length and so vectorise, unlike those of numerics.dense (the benchmark `copies`).
    LAPACK is no faster at these sizes, and would raise where this gives nan.
    """
    parts, line = matrix.view(np.float64), row.view(np.float64)  # complex arithmetic would not vectorise
    size, width = parts.shape
    turned = line[width:]
    for column in range(size):
        best, largest = column, 0.0
        for i in range(column, size):
            magnitude = abs(matrix[i, column].real) + abs(matrix[i, column].imag)
            if magnitude > largest:
                best, largest = i, magnitude
        pivots[column] = best
        pivot = matrix[best, column]
        scale = np.conj(pivot) * (1.0 / (pivot.real**2 + pivot.imag**2))
        for j in range(size):
            row[j] = matrix[best, j] * scale
        for j in range(size if best != column else 0):
            matrix[best, j] = matrix[column, j]
        for j in range(width - size):  # i times the row, if it is complex
            line[width + 2 * j], line[width + 2 * j + 1] = -row[j].imag, row[j].real
        for i in range(size):
            factor = matrix[i, column]
            if factor.imag:
                for j in range(width):
                    parts[i, j] -= factor.real * line[j] + factor.imag * turned[j]
            else:
                for j in range(width):
                    parts[i, j] -= factor.real * line[j]
            matrix[i, column] = -factor * scale  # after the loop, whose loads would wait for this store
        for j in range(size):
            matrix[column, j] = row[j]
        matrix[column, column] = scale
    for column in range(size - 1, -1, -1):
        other = int(pivots[column])
        if other != column:
            for i in range(size):
                matrix[i, column], matrix[i, other] = matrix[i, other], matrix[i, column]


@inner
def _along_w(groups: AnyArray, x: AnyArray, columns: int) -> None:
    """Completes a cell's solution `x[group]`, from what each group's inverse has made of its own sources."""
    for g in range(1, len(groups)):
        multiply(groups[g, 1], x[g - 1], columns, x[g], 1.0)
    for g in range(len(groups) - 1, 0, -1):
        multiply(groups[g - 1, 2], x[g], columns, x[g - 1], 1.0)


@inner
def _along_v(factors: Factors, ports: AnyArray, columns: int, highest: int, above: AnyArray) -> None:
    """Completes the ports, from what each cell up to `highest` has made of its own sources."""
    for cell in range(highest, -1, -1):
        multiply(factors.settle[cell], ports[2 * cell + 1], columns, above, 0.0)
        multiply(factors.across[cell], above, columns, ports[2 * cell], 1.0)
        for n in range(ports.shape[1]):
            ports[2 * cell + 2, n] = above[n]
    for cell in range(1, len(factors.rise)):
        multiply(factors.rise[cell], ports[2 * cell - 1], columns, ports[2 * cell + 1], 1.0)


@inner
def _add_shear(shear: Across, cell: int, row: int, source: int, sign: float, block: AnyArray) -> None:
    """To the block of the group that begins at `row`, from the one that begins at `source`."""
    matrices, mixed, weights = shear
    nodes = mixed.shape[1]
    for k in range(len(block) // nodes):
        for l in range(len(block) // nodes):
            to, of = row + k, source + l
            for i in range(nodes):
                for j in range(nodes):
                    block[k * nodes + i, l * nodes + j] += sign * matrices[0, to, of] * mixed[cell, i, j]
                for term in range(2):
                    entry = matrices[1 + term, to, of] * weights[term, cell, i, of]
                    block[k * nodes + i, l * nodes + i] += sign * entry


@inner
def _factor_cell(cells: Cells, shear: Across, cell: int, lam: complex, groups: AnyArray, room: Room) -> None:
    """The block LU of λ − L within one cell."""
    own, weights, speed, stencils = cells.own[cell], cells.weights[cell], cells.speed[cell], cells.stencils
    nodes, (count, sides, size, _) = len(weights), groups.shape
    span = size // nodes
    for g in range(count):
        inverse = groups[g, 0]
        for side in range(sides):  # the group itself, the one before and the one after
            block, other = room.blocks[side] if side else inverse, g + (0, -1, 1)[side]
            for n in range(size):
                for m in range(size):
                    block[n, m] = 0.0
            for l in range(span if 0 <= other < count else 0):
                source = other * span + l
                for i in range(nodes):
                    flow, way = speed[i, source] * weights[i], int(speed[i, source] <= 0)
                    for k in range(span):
                        entry = stencils[way, g * span + k, source] * flow
                        block[k * nodes + i, l * nodes + i] = entry if side else -entry
            if len(shear.mixed) and 0 <= other < count:
                _add_shear(shear, cell, g * span, other * span, 1.0 if side else -1.0, block)
        if g:
            multiply(room.blocks[1], groups[g - 1, 2], size, room.blocks[0], 0.0)
            for n in range(size):
                for m in range(size):
                    inverse[n, m] -= room.blocks[0, n, m]
        for k in range(span):
            for i in range(nodes):
                inverse[k * nodes + i, k * nodes + i] += lam * weights[i]
                for j in range(nodes):
                    inverse[k * nodes + i, k * nodes + j] -= own[i, j, g * span + k]
        _invert(inverse, room.line, room.pivots)
        for side in range(1, sides):
            multiply(inverse, room.blocks[side], size, groups[g, side], 0.0)


@inner
def _condense(cells: Cells, cell: int, factors: Factors, room: Room) -> None:
    """A cell's ports and mass for a unit value above it, and for a unit flux from below, on each row."""
    groups, up, out, bottom, x = (
        factors.groups[cell],
        cells.up[cell],
        cells.out[cell],
        cells.bottom,
        room.answers,
    )
    (nodes, rows), size = out.shape, groups.shape[2]
    span = size // nodes
    for g in range(len(groups)):
        for n in range(size):
            for l in range(2 * rows):
                x[g, n, l] = 0.0
            for k in range(span):
                first = second = 0 * x[g, n, 0]
                for j in range(nodes):
                    first += groups[g, 0, n, k * nodes + j] * up[j]
                    second += groups[g, 0, n, k * nodes + j] * bottom[j]
                x[g, n, g * span + k], x[g, n, rows + g * span + k] = first, second
    _along_w(groups, x, 2 * rows)
    gauge, found, across, below = room.gauge, room.found, factors.across[cell + 1], room.below
    for k in range(rows):
        for i in range(nodes):
            gauge[0, i], gauge[1, i], gauge[2, i] = bottom[i], out[i, k], cells.weights[cell, i]
        multiply(gauge, x[k // span, k % span * nodes], 2 * rows, found, 0.0)
        for l in range(rows):
            across[k, l], across[rows + k, l] = found[0, l], found[1, l]
            below[k, l], below[rows + k, l] = found[0, rows + l], found[1, rows + l]
            factors.masses[2 * cell + 4, l] += found[2, l]
            factors.masses[2 * cell + 1, l] += found[2, rows + l]


@outer_kernel(fastmath=FAST)
def eliminate(
    cells: Cells,
    shear: Across,
    lam: complex,
    factors: Factors,
    reset: int,
    well: int,
    sink: Array,
    room: Room,
) -> None:
    """Factor λ − L, with a flux of `sink` times the density out of the bottom of the cell `well`.

    `masses` and `across[0]` come in as zeros, and `border` with its sources, at the bottom of that cell and
    of the cell `reset`.
    """
    count, _, rows = cells.out.shape
    echo, inverse, product = room.squares[0], room.squares[1], room.squares[2]
    below = room.below
    for cell in range(count, -1, -1):  # `echo` is the value above it, for a unit of its flux
        if cell:
            _factor_cell(cells, shear, cell - 1, lam, factors.groups[cell - 1], room)
            _condense(cells, cell - 1, factors, room)
        across, settle, rise = factors.across[cell], factors.settle[cell], factors.rise[cell]
        for k in range(rows if cell == well else 0):
            for l in range(rows):
                across[rows + k, l] -= sink[k]
        multiply(echo, across[rows], rows, inverse, 0.0)
        for k in range(rows):
            for l in range(rows):
                inverse[k, l] = (k == l) - inverse[k, l]
        _invert(inverse, room.line, room.pivots)
        multiply(inverse, echo, rows, product, 0.0)
        multiply(product, below[rows], rows, rise[rows], 0.0)
        multiply(across, rise[rows], rows, below, 1.0)
        for k in range(rows):
            for l in range(rows):
                settle[k, l], settle[k, rows + l] = product[k, l], inverse[k, l]
                echo[k, l], rise[k, l] = below[k, l], below[rows + k, l]
    _along_v(factors, factors.border, rows + 1, max(reset, well), room.line)


@inner
def _solve_cell(groups: AnyArray, right: AnyArray, x: AnyArray) -> None:
    for g in range(len(groups)):
        multiply(groups[g, 0], right[g], 1, x[g], 0.0)
    _along_w(groups, x, 1)


@outer_kernel(fastmath=FAST)
def substitute(
    cells: Cells,
    factors: Factors,
    reset: int,
    held: complex,
    ports: AnyArray,
    room: AnyArray,
    densities: AnyArray,
    excesses: AnyArray,
) -> None:
    """Overwrite each source in `densities` with its solution.

    A row of `excesses` comes in as the flux into the reset and then the mass to be cancelled, and its first
    entries go out as the outflow. A unit of that makes the refractory mass `held`.
    """
    count, nodes, rows = cells.out.shape
    right, x, amounts, last = room[0], room[1], room[2], 2 * count + 1
    grouped = room.reshape(3, factors.groups.shape[1], factors.groups.shape[3])
    border = factors.border.reshape(ports.size, rows + 1)
    for column in range(len(densities)):
        density, excess = densities[column], excesses[column]
        mass = excess[rows]
        for k in range(rows):
            ports[0, k] = ports[1, k] = ports[last + 1, k] = 0.0
        for cell in range(count):
            for k in range(rows):
                for i in range(nodes):
                    right[k * nodes + i] = density[cell, i, k]
            _solve_cell(factors.groups[cell], grouped[0], grouped[1])
            for k in range(rows):
                value = flux = 0 * excess[0]
                for i in range(nodes):
                    value += cells.bottom[i] * x[k * nodes + i]
                    flux += cells.out[cell, i, k] * x[k * nodes + i]
                    mass += cells.weights[cell, i] * x[k * nodes + i]
                ports[2 * cell + 2, k], ports[2 * cell + 3, k] = value, flux
        for k in range(rows):
            ports[2 * reset + 1, k] += excess[k]
        _along_v(factors, ports, 1, count, amounts)
        for port in range(len(ports)):
            for k in range(rows):
                mass += factors.masses[port, k] * ports[port, k]
        for k in range(rows):
            excess[k] = ports[last, k]
            mass += held * excess[k]
        excess[rows] = mass
        multiply(factors.remedies, excess, 1, amounts, 0.0)
        multiply(border, amounts, 1, ports, 1.0)
        for cell in range(count):
            for k in range(rows):
                flux, value = ports[2 * cell + 1, k], ports[2 * cell + 4, k]
                for i in range(nodes):
                    right[k * nodes + i] = (
                        density[cell, i, k] + cells.up[cell, i] * value + cells.bottom[i] * flux
                    )
            _solve_cell(factors.groups[cell], grouped[0], grouped[1])
            for k in range(rows):
                for i in range(nodes):
                    density[cell, i, k] = x[k * nodes + i]
        for k in range(rows):
            excess[k] = ports[last, k]
