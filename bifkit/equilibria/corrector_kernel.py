"""The corrector of a small model's equilibria, folds and Hopf points, as one call over its tape.

It repeats `continuation.corrector.correct`, the defining systems of `fold` and `hopf`, and `lyapunov_terms`,
because numpy's calls cost ten times their arithmetic at this size (the benchmark `copies`). It only ever
gives up: the general code then says why, or does better.

There are n variables and N unknowns: n + 1 for equilibria, n + 2 for folds, and n + 3 for Hopf points.
`out` has N columns. Its rows are the N − 1 of F′, and then those named below.
"""

import cmath
import math

from numba import int64

from bifkit._jit import inner_kernel, outer
from bifkit.continuation.corrector import RUNAWAY
from bifkit.equilibria.domain import fill_scales
from bifkit.expressions.kernels import Indices, bilinear_gradient, evaluate, multilinear
from bifkit.numerics.arrays import Array, ComplexArray
from bifkit.numerics.dense import lu_factor, lu_solve
from bifkit.numerics.newton import STAGNATION

# Rows of `out`, from its end: F, the point at which F and F′ were taken, the scales there, and the last step.
RESIDUAL, POINT, SCALES, STEP = range(-4, 0)
# Rows of `work`, after those of the factors.
NEWTON, TANGENT, PIVOTS, SIZES, UNITS, COLUMN, ROW = range(-7, 0)
# Entries of `facts`. The first two are given.
LEVEL, NOISE, FIRST_SIZE, SECOND_SIZE, SPEED, SIGN, LOGARITHM, OMEGA = range(8)
LEFT, RIGHT = range(2)  # rows of `vectors`


@inner_kernel()
def _border(near: ComplexArray, side: int, work: Array, level: float) -> None:
    """The real vector of this length that is most like a null vector, in the balanced units."""
    into, square, total = COLUMN if side == LEFT else ROW, 0j, 0.0
    for i in range(near.shape[1]):
        work[into, i] = work[UNITS, i] if side == LEFT else 1 / work[UNITS, i]
        square += near[side, i] * near[side, i] * work[into, i] * work[into, i]
    turn = cmath.rect(1.0, -cmath.phase(square) / 2)
    for i in range(near.shape[1]):
        work[into, i] *= (near[side, i] * turn).real
        total += work[into, i] * work[into, i]
    for i in range(near.shape[1]):
        work[into, i] *= level / math.sqrt(total)


@inner_kernel()
def _solve_shifted(out: Array, omega: float, side: int, size: int, work: Array, room: ComplexArray) -> bool:
    """Solves A − iω in the balanced units for the last row of `room`; bordered, if `size` is n + 1."""
    n = room.shape[1] - 1
    for i in range(size):
        work[SIZES, i] = 0.0
        for j in range(size):
            a, b = (j, i) if side == LEFT else (i, j)
            if a < n and b < n:
                entry = out[a, b] * work[UNITS, b] / work[UNITS, a]
            else:
                entry = work[COLUMN, a] if a < n else work[ROW, b] if b < n else 0.0
            room[i, j] = complex(entry, -omega if i == j < n else 0.0)
            work[SIZES, i] += abs(entry) + abs(room[i, j].imag)
    if not lu_factor(room, work[PIVOTS, :size], work[SIZES]):
        return False
    lu_solve(room, work[PIVOTS, :size], room, int64(n + 1))
    return True


@inner_kernel()
def _gradient(
    code: Indices,
    results: Indices,
    registers: Array,
    left: ComplexArray,
    right: ComplexArray,
    jets: ComplexArray,
) -> None:
    """That of leftᵀ A right, into the third column of `jets`."""
    for i in range(len(jets)):
        for j in range(4):
            jets[i, j] = 0.0
    bilinear_gradient(code, results, registers, int64(len(jets) - len(code)), left, right, jets)


@inner_kernel()
def _add_conditions(
    code: Indices,
    results: Indices,
    registers: Array,
    out: Array,
    least_kappa: float,
    vectors: ComplexArray,
    facts: Array,
    work: Array,
    room: ComplexArray,
    jets: ComplexArray,
) -> bool:
    """g = 0 for a fold; Re g = 0 and Im g / ω = 0 for a Hopf point."""
    n, hopf = vectors.shape[1], out.shape[1] - vectors.shape[1] == 3
    wanted = out[POINT, -1] if hopf else 0.0
    kappa = least_kappa if wanted < least_kappa else wanted
    omega, overlap = math.sqrt(kappa), 0j
    for side in range(2):
        for i in range(n + 1):
            room[n + 1, i] = 1.0 if i == n else 0.0
        if not _solve_shifted(out, omega, side, n + 1, work, room):
            return False
        for i in range(n):
            vectors[side, i] = room[n + 1, i] * (work[UNITS, i] if side == RIGHT else 1 / work[UNITS, i])
    g = room[n + 1, n]
    _gradient(code, results, registers, vectors[LEFT], vectors[RIGHT], jets)
    for j in range(n + 2):
        out[n, j] = -jets[j, 2].real
    out[RESIDUAL, n], facts[OMEGA] = g.real, omega if wanted == kappa else 0.0
    if hopf:
        for j in range(n + 2):
            out[n + 1, j] = -jets[j, 2].imag / omega
        for i in range(n):
            out[i, -1], overlap = 0.0, overlap + vectors[LEFT, i] * vectors[RIGHT, i]
        out[n, -1], out[n + 1, -1] = (
            -overlap.imag / (2 * omega),
            (overlap.real - g.imag / omega) / (2 * kappa),
        )
        out[RESIDUAL, n] += out[n, -1] * (wanted - kappa)
        out[RESIDUAL, n + 1] = g.imag / omega + out[n + 1, -1] * (wanted - kappa)
    return True


@inner_kernel()
def _add_planar_conditions(
    code: Indices,
    results: Indices,
    registers: Array,
    out: Array,
    least_kappa: float,
    vectors: ComplexArray,
    facts: Array,
    jets: ComplexArray,
) -> None:
    """det A = κ and tr A = 0. A column of A takes one pass, with its entries as the parts of one number."""
    a, b, c, d, kappa = out[0, 0], out[0, 1], out[1, 0], out[1, 1], out[POINT, 4]
    vectors[LEFT, 0], vectors[LEFT, 1] = 1.0, 1j
    for column in range(2):
        vectors[RIGHT, column], vectors[RIGHT, 1 - column] = 1.0, 0.0
        _gradient(code, results, registers, vectors[LEFT], vectors[RIGHT], jets)
        for j in range(4):
            upper, lower = jets[j, 2].real, jets[j, 2].imag
            out[2, j] = out[2, j] + a * lower - c * upper if column else d * upper - b * lower
            out[3, j] = out[3, j] + lower if column else upper
    out[0, 4], out[1, 4], out[2, 4], out[3, 4] = 0.0, 0.0, -1.0, 0.0
    out[RESIDUAL, 2], out[RESIDUAL, 3] = a * d - b * c - kappa, a + d
    facts[OMEGA] = math.sqrt(kappa) if kappa >= least_kappa else 0.0
    vectors[LEFT, 0], vectors[RIGHT, 0] = c, b
    vectors[LEFT, 1] = vectors[RIGHT, 1] = complex((d - a) / 2, facts[OMEGA])


@inner_kernel()
def _newton_step(out: Array, row: Array, scales: Array, work: Array) -> float:
    """Solves for the step and the tangent. Gives the step's length, or nan."""
    size, square = len(row), 0.0
    for i in range(size):
        last, work[SIZES, i] = i == size - 1, 0.0
        for j in range(size):
            work[i, j] = row[j] if last else out[i, j]
            work[SIZES, i] += abs(work[i, j]) * out[SCALES, j]
        work[NEWTON, i], work[TANGENT, i] = 0.0 if last else -out[RESIDUAL, i], 1.0 if last else 0.0
    if not lu_factor(work, work[PIVOTS], work[SIZES]):
        return math.nan
    for side in range(NEWTON, TANGENT + 1):
        lu_solve(work, work[PIVOTS], work, side)
    for i in range(size):
        out[STEP, i] = work[NEWTON, i]
        square += (out[STEP, i] / scales[i]) ** 2
    return math.sqrt(square)


@outer
def correct_on_tape(
    code: Indices,
    length: int,
    results: Indices,
    registers: Array,
    slopes: Array,
    near: ComplexArray,
    facts: Array,
    work: Array,
    room: ComplexArray,
    jets: ComplexArray | None,
    scaling: Array,
    least_kappa: float,
    guess: Array,
    row: Array,
    scales: Array,
    tolerance: float,
    iterations: int,
    patience: int,
    node: Array,
    out: Array,
    vectors: ComplexArray,
) -> bool:
    """The rows of `node` become u and the unit tangent. `near` holds null vectors for the borders.

    The first `length` instructions give the values. `slopes` has room for the Jacobian, and zeros where it
    has no entry. `room` has n + 2 rows of n + 1, `jets` a row of 8 for each register of the values, and
    `vectors` four rows of n. Equilibria have None for `jets`, and so compile only what they need.
    """
    n, size = near.shape[1], len(guess)
    inputs, previous, planar = len(slopes) // n, math.inf, n == 2 and size == 5
    for i in range(size):
        node[0, i] = guess[i]
    if jets is not None:
        for side in range(0 if planar else 2):
            _border(near, side, work, facts[LEVEL])
    facts[SECOND_SIZE] = 0.0
    for iteration in range(iterations):
        for i in range(size):
            out[POINT, i] = node[0, i]
        fill_scales(out[SCALES], scaling, out[POINT])
        if not evaluate(code, results, registers, out[POINT, :inputs], out[RESIDUAL, :n], slopes):
            return False
        for i in range(n):
            for j in range(inputs):
                out[i, j] = slopes[i * inputs + j]
        if jets is not None:
            values = code[:length]
            if planar:
                _add_planar_conditions(values, results, registers, out, least_kappa, vectors, facts, jets)
            elif not _add_conditions(
                values, results, registers, out, least_kappa, vectors, facts, work, room, jets
            ):
                return False
        step = _newton_step(out, row, scales, work)
        if not step < RUNAWAY:
            return False
        if iteration < 2:
            facts[FIRST_SIZE + iteration] = step
        for i in range(size):
            node[0, i] += out[STEP, i]
        stagnant = step > STAGNATION * previous
        if step <= tolerance or (stagnant and step < facts[NOISE]):
            break
        previous, patience = step, patience - stagnant
        if patience < 0 or iteration == iterations - 1:
            return False
    square, sign, logarithm = 0.0, 1.0, 0.0
    for i in range(size):
        square += (work[TANGENT, i] / scales[i]) ** 2
        sign = -sign if (work[i, i] < 0) != (work[PIVOTS, i] != i) else sign
        logarithm += math.log(abs(work[i, i]))
    facts[SPEED], facts[SIGN], facts[LOGARITHM] = math.sqrt(square), sign, logarithm
    for i in range(size):
        node[1, i] = work[TANGENT, i] / facts[SPEED]
    return 0 < square < math.inf


@outer
def first_lyapunov(
    code: Indices,
    results: Indices,
    registers: Array,
    work: Array,
    room: ComplexArray,
    jets: ComplexArray,
    out: Array,
    vectors: ComplexArray,
    omega: float,
) -> float:
    """Straight after `correct_on_tape`, with the code of the values. The last two `vectors` are used up."""
    n, overlap, square, total = vectors.shape[1], 0j, 0.0, 0j
    for i in range(len(jets)):
        for j in range(jets.shape[1]):
            jets[i, j] = 0.0
    for i in range(n):
        q = vectors[RIGHT, i]
        jets[i, 1], jets[i, 2], jets[i, 4] = q, q, q.conjugate()
        overlap, square = overlap + vectors[LEFT, i] * q, square + q.real * q.real + q.imag * q.imag
    multilinear(code, registers, int64(len(jets) - len(code)), int64(3), jets)
    for i in range(n):
        total += vectors[LEFT, i] * jets[results[i, 0], 7]
        vectors[2, i], vectors[3, i] = 2 * jets[results[i, 0], 5], jets[results[i, 0], 3]
    for harmonic in range(2):  # the mean, which meets q, and twice the frequency, which meets q̄
        for i in range(n):
            room[n + 1, i] = vectors[2 + harmonic, i] * (-1 / work[UNITS, i])
            vectors[2 + harmonic, i] = vectors[RIGHT, i].conjugate() if harmonic else vectors[RIGHT, i]
        if not _solve_shifted(out, 2 * harmonic * omega, int64(RIGHT), n, work, room):
            return math.nan
        _gradient(code, results, registers, vectors[LEFT], vectors[2 + harmonic], jets)
        for i in range(n):
            total += jets[i, 2] * room[n + 1, i] * work[UNITS, i]
    return (total * overlap.conjugate()).real / ((overlap * overlap.conjugate()).real * square * 2 * omega)
