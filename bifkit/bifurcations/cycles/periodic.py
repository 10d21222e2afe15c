"""Linear boundary-value problems on a ring of intervals, with borders."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv, zgesv

from bifkit.bifurcations.cycles.basis import GAUSS
from bifkit.bifurcations.cycles.kernels import chain, condense
from bifkit.errors import Undefined
from bifkit.models.arrays import Array

Numbers = NDArray[Any]  # real or complex

NO_GAUGE = np.empty((0, 0))


def solve_periodic(
    jacobians: Array,
    steps: Array,
    loads: Numbers,
    rows: Numbers,
    right: Numbers,
    twist: complex = 1.0,
    gauge: Array = NO_GAUGE,
) -> Numbers:
    """The unknowns (v at the nodes, σ if there is a gauge, q), for each column of `right`.

    In order, the equations are: v′ − step · J v − loads · q at the Gauss points; the gauge's, which have
    loads too (see `chain`);
    the last v and σ less `twist` times the first; and `rows` times the unknowns.
    `loads` must be complex if anything is.
    """
    n, (inner, extra) = jacobians.shape[1], loads.shape
    d, size = n + bool(len(gauge)), inner - len(gauge)
    real = np.concatenate((loads, right[:inner]), axis=1).view(float)
    everything, closing = chain(
        condense(GAUSS.value, GAUSS.slope, jacobians, steps, real[:size]), n, gauge, real[size:]
    )
    if is_complex := loads.dtype == complex:
        everything, closing = (
            np.hstack((part[:, : 2 * d], part[:, 2 * d :].view(complex))) for part in (everything, closing)
        )

    # What is left is a small system in the first point's unknowns and q.
    small = np.concatenate((closing, rows[:, :-extra] @ everything))
    small[:, :d] += twist * small[:, d : 2 * d]
    gap = right[inner : inner + d]
    known = -small[:, 2 * d + extra :] - small[:, d : 2 * d] @ gap
    known[d:] += right[inner + d :]
    matrix = np.concatenate((small[:, :d], small[:, 2 * d : 2 * d + extra]), axis=1)
    matrix[d:, d:] += rows[:, -extra:]
    sizes = abs(matrix).max(axis=1, keepdims=True)
    _, _, found, singular = (zgesv if is_complex else dgesv)(matrix / sizes, known / sizes)
    if singular or not np.isfinite(found).all():
        raise Undefined("the collocation equations are singular")
    first, q = found[:d], found[d:]
    values = everything[:, : 2 * d + extra] @ np.concatenate((first, twist * first + gap, q))
    return np.concatenate((values + everything[:, 2 * d + extra :], q))
