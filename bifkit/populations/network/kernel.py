"""The network's time step, one kernel for every neuron model.

All neurons take Heun's step together. The highest point of the Brownian bridge within the step is drawn
too: it makes the wall exact for a constant drift, and finds the crossings of v_peak that the step's ends do
not show. The few neurons that fire, or whose drift is too steep for the step, are then redone one by one.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import float32 as f32
from numpy.typing import NDArray

from bifkit.jit import kernel
from bifkit.models.arrays import Array
from bifkit.populations.network.noise import (
    BLOCK,
    Singles,
    Words,
    cos_sin,
    fill,
    helper,
    inlined,
    vector_kernel,
)
from bifkit.populations.network.pieces import DEGREE, FIRST, evaluate, expand

# The one record that holds the parameters and every scalar of the state.
CONTROL = np.dtype(
    [
        *((name, float) for name in ("g", "I", "sigma", "v_reset", "v_peak", "w_jump", "tau_s", "e_r")),
        ("s_jump", float),
        ("wall", float),  # −∞ on the open domain
        ("step", float),  # the longest
        ("resting_step", float),  # the number of divisions is that which this step would need
        ("s", float),
        ("activity", float),  # the firing rate, smoothed as s is
        ("last_step", float),
        ("late_input", float),  # ∫ s dt that spikes added within their own step, in the last step
        ("earlier_input", float),  # and in the one before
        ("fresh_input", float),  # what this step's spikes add to s at its end, in jumps
        ("steps", np.int64),
        ("spikes", np.int64),
        ("kept", np.int64),  # rows of the spike buffer that are filled
        ("used", np.int64),  # of the block of random numbers for all neurons
        ("spare", np.int64),  # of the block for single neurons
        ("held", np.int64),  # whether s is clamped
        ("runaway", np.int64),
    ],
    align=True,
)
Control = Any  # numba's view of one such record

# Rows of the work array.
NORMAL, EXPONENTIAL, SPARE_NORMAL, SPARE_EXPONENTIAL, DRIFT, TRIAL, VALUE, MOVE = range(8)
WORK_ROWS = 8
CROSSED, STEEP = 1, 2

# Each limit keeps its share of the error in the firing rate near 0.1 %.
STEEPEST = 0.4  # step × |∂G/∂v| for one neuron, which is reached only in the brief upswing of a spike
CONDUCTANCE_LIMIT = 0.12  # step × g s
STEPS_PER_INTERVAL = 40  # between two spikes of a neuron
WORK_PER_CALL = 30_000_000  # neuron steps; a call then returns soon enough for Ctrl-C
MOST_DIVISIONS = 5000  # of one step; more means that the rate or the drift has run away


@inlined
def _reach(move: Any, variance: Any, exponential: Any) -> Any:
    """The maximum of a Brownian bridge from 0 to `move`; also how far it ends above its minimum."""
    return (move + np.sqrt(move * move + f32(2) * variance * exponential)) * f32(0.5)


@helper
def _spare(c: Control, state: Words, halves: NDArray[np.int32], work: Singles) -> tuple[float, float]:
    """One more normal number and one more exponential."""
    if c.spare == BLOCK:
        fill(state, halves, work[SPARE_NORMAL], work[SPARE_EXPONENTIAL])
        c.spare = 0
    c.spare += 1
    return np.float64(work[SPARE_NORMAL, c.spare - 1]), np.float64(work[SPARE_EXPONENTIAL, c.spare - 1])


@inlined
def _passage(gap: float, beyond: float, variance: float, normal: float, exponential: float) -> float:
    """The share t of a step at which a bridge first meets a level; t / (1 − t) is inverse Gaussian."""
    spread = normal * normal * variance / (2 * gap)
    far = beyond + spread + math.sqrt(spread * (spread + 2 * beyond))
    if math.exp(-exponential) * (far + beyond) > far:
        far = beyond * beyond / far
    return gap / (gap + far)


@helper
def _adapt(c: Control, W: Singles, tau: Singles, v: Singles, w: Singles, work: Singles, span: float) -> None:
    """Let w relax for `span` at frozen v, by the trapezoid rule."""
    target, time = work[VALUE], work[TRIAL]
    evaluate(W, v, target)
    if len(tau) == 1 and tau[0, DEGREE] == 0:
        gain = f32(span / (tau[0, FIRST] + span / 2))
        for i in range(len(v)):
            w[i] += gain * (target[i] - w[i])
    else:
        evaluate(tau, v, time)
        for i in range(len(v)):
            w[i] += f32(span) / (time[i] + f32(span / 2)) * (target[i] - w[i])


@helper
def _step_together(
    c: Control,
    F: Singles,
    bends: Singles,
    v: Singles,
    w: Singles,
    work: Singles,
    flags: NDArray[np.uint8],
    s: float,
    h: float,
) -> None:
    """Heun's step, with the drift's third order added. A neuron that needs more care is flagged and left."""
    normal, exponential = work[NORMAL, c.used :], work[EXPONENTIAL, c.used :]
    drift, trial, value, move = work[DRIFT], work[TRIAL, : len(v)], work[VALUE], work[MOVE]
    A, B, dt = f32(c.I + c.g * s * c.e_r), f32(c.g * s), f32(h)
    deviation, variance = f32(c.sigma * math.sqrt(h)), f32(c.sigma**2 * h)
    wall, peak = f32(c.wall), f32(c.v_peak)
    rounding = f32(1e-6 * (abs(c.v_peak) + abs(c.v_reset)))
    evaluate(F, v, value)
    for i in range(len(v)):
        drift[i] = value[i] + (A - w[i]) - B * v[i]
        euler = drift[i] * dt + deviation * normal[i]
        trial[i] = max(v[i] + euler, wall + _reach(euler, variance, exponential[i]))
    evaluate(F, trial, value)
    evaluate(bends, v, move)
    for i in range(len(v)):
        old = v[i]
        change = (value[i] + (A - w[i]) - B * trial[i] - drift[i]) * dt
        travel, shift = drift[i] * dt, trial[i] - old
        z = change * shift / (shift * shift + rounding * rounding)  # the step times ∂G/∂v
        third = change * z * f32(1 / 6) - move[i] * travel * travel * dt * f32(1 / 12)
        heun = travel + f32(0.5) * change + third + deviation * normal[i]
        reach = _reach(heun, variance, exponential[i])
        gentle = abs(change) <= f32(STEEPEST) * abs(shift) + rounding
        crossed = old + reach >= peak
        new = max(old + heun, wall + reach)
        v[i] = new if gentle & (not crossed) else old
        move[i], value[i] = heun, z
        flags[i] = np.uint8(crossed) if gentle else np.uint8(STEEP)


@inlined
def _step_alone(
    c: Control,
    F: Singles,
    v: Singles,
    w: Singles,
    i: int,
    crossed: bool,
    state: Words,
    halves: NDArray[np.int32],
    work: Singles,
    spikes: Array,
    first: int,
    s: float,
    h: float,
    now: float,
) -> None:
    """Take one neuron through the step, in parts as short as its drift needs, and through its spikes."""
    voltage: float = np.float64(v[i])
    B, left = c.g * s, h
    noise = c.sigma * math.sqrt(h) * work[NORMAL, c.used + i]  # of the time that is left
    exponential: float = np.float64(work[EXPONENTIAL, c.used + i])
    for _ in range(MOST_DIVISIONS):
        dt = left
        if crossed:
            move = np.float64(work[MOVE, i])
            z = np.float64(work[VALUE, i])
        else:
            value, slope, bend = expand(F, voltage)
            G = value + c.I + B * (c.e_r - voltage) - w[i]
            pace_squared, part = (slope - B) ** 2 + abs(bend * G), noise
            if pace_squared * left * left > STEEPEST**2:
                dt = STEEPEST / math.sqrt(pace_squared)
                normal, exponential = _spare(c, state, halves, work)
                part = noise * dt / left + c.sigma * math.sqrt(dt * (1 - dt / left)) * normal
            noise -= part
            z = (slope - B) * dt
            move = G * dt * (1 + z * (1 / 2 + z * (1 / 6))) + part * (1 + z / 2)
            move += bend * dt * dt * (G * G * dt * (1 / 6) + c.sigma**2 / 4)
        variance = c.sigma**2 * dt
        reach = _reach(move, variance, exponential)
        if not crossed and not voltage + reach >= c.v_peak:
            voltage = max(voltage + move, c.wall + reach)
            left -= dt
            if left <= 0:
                v[i] = voltage
                return
            exponential = _spare(c, state, halves, work)[1]
            continue

        gap = max(c.v_peak - voltage, 1e-30)
        beyond = abs(move - gap)
        if (gap + beyond) ** 2 < 100 * variance:
            normal, exponential = _spare(c, state, halves, work)
            share = _passage(gap, beyond, variance, normal, exponential)
        else:  # the drift rules, and bends the path
            share = gap / (gap + beyond)
            share += share * (1 - share) * z / 2
        left -= min(max(share, 0.0), 1.0) * dt
        age = left / c.tau_s
        c.fresh_input += 1 - age * (1 - age * (1 / 2 - age * (1 / 6 - age * (1 / 24))))
        c.spikes += 1
        if c.kept < len(spikes):
            spikes[c.kept, 0], spikes[c.kept, 1] = now + h - left, first + i
            c.kept += 1
        voltage, crossed = c.v_reset, False
        w[i] += f32(c.w_jump)
        normal, exponential = _spare(c, state, halves, work)
        noise = c.sigma * math.sqrt(left) * normal
    c.runaway = 1


@kernel(fastmath={"reassoc"}, _nrt=False, cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _total(values: Singles, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@inlined
def _observe(c: Control, W: Singles, tau: Singles, v: Singles, w: Singles, work: Singles, out: Array) -> None:
    """s, ⟨w⟩, the spikes per neuron so far, and the order parameter."""
    w_sum = real = imaginary = 0.0
    reset, inverse = f32(c.v_reset), f32(1 / (c.v_peak - c.v_reset))
    adapted, cosines, sines = work[DRIFT], work[VALUE], work[MOVE]
    for first in range(0, len(v), BLOCK):
        block, behind = v[first : first + BLOCK], w[first : first + BLOCK]
        for i in range(len(block)):
            adapted[i] = behind[i]
        _adapt(c, W, tau, block, adapted, work, c.last_step / 2)  # w's relaxation lags by half a step
        for i in range(len(block)):
            turns = (block[i] - reset) * inverse
            cosines[i], sines[i] = cos_sin(turns - np.rint(turns))
        w_sum += _total(adapted, len(block))
        real += _total(cosines, len(block))
        imaginary += _total(sines, len(block))
    out[0], out[1], out[2] = c.s, w_sum / len(v), c.spikes / len(v)
    out[3] = min(math.sqrt(real * real + imaginary * imaginary) / len(v), 1.0)


@vector_kernel
def advance(
    control: NDArray[np.void],
    F: Singles,
    bends: Singles,
    W: Singles,
    tau: Singles,
    v: Singles,
    w: Singles,
    state: Words,
    halves: NDArray[np.int32],
    work: Singles,
    flags: NDArray[np.uint8],
    flag_words: Words,
    spikes: Array,
    stops: NDArray[np.int64],
    out: Array,
) -> int:
    """Step until each of `stops`, which count the longest steps, and observe the network there.

    Returns how many were reached. It returns early after much work, or once the spike buffer is half full.
    """
    c = control[0]
    jump, effort = c.s_jump / len(v), 0
    for row in range(len(stops)):
        while c.steps < stops[row]:
            pace = max(abs(c.g * c.s) / CONDUCTANCE_LIMIT, c.activity * STEPS_PER_INTERVAL)
            if not pace * c.resting_step < MOST_DIVISIONS:
                c.runaway = 1
            if c.runaway or effort > WORK_PER_CALL or 2 * c.kept > len(spikes):
                return row
            divisions = int(pace * c.resting_step) + 1
            effort += divisions * (len(v) + 200)
            h = c.step / divisions
            decay = math.exp(-h / c.tau_s)
            for division in range(divisions):
                # The mean of s over the step. What the step's own spikes will add is extrapolated from the
                # last two steps, so that every spike's whole effect arrives, and on average on time.
                s = (c.s * (1 - decay) * c.tau_s + 2 * c.late_input - c.earlier_input) / h
                s = c.s if c.held else s
                now, before, c.fresh_input = c.steps * c.step + division * h, c.spikes, 0.0
                for first in range(0, len(v), BLOCK):
                    vb, wb = v[first : first + BLOCK], w[first : first + BLOCK]
                    if c.used + len(vb) > BLOCK:
                        c.used = 0
                        if c.sigma > 0:
                            fill(state, halves, work[NORMAL], work[EXPONENTIAL])
                    _adapt(c, W, tau, vb, wb, work, (c.last_step + h) / 2)
                    _step_together(c, F, bends, vb, wb, work, flags, s, h)
                    for word in range((len(vb) + 7) // 8):
                        marks = flag_words[word]
                        while marks:  # eight flags at a time, since nearly all are zero
                            byte: Any = np.int64(trailing_zeros(marks)) >> 3
                            marks &= marks - np.uint64(1)
                            i = 8 * word + byte
                            if i < len(vb):
                                crossed = flags[i] == CROSSED
                                _step_alone(
                                    c, F, vb, wb, i, crossed, state, halves, work, spikes, first, s, h, now
                                )
                    c.used += len(vb)
                if c.runaway:
                    return row
                c.last_step = h
                c.activity = c.activity * decay + c.fresh_input / (len(v) * c.tau_s)
                if not c.held:
                    c.earlier_input = c.late_input
                    c.late_input = jump * c.tau_s * (c.spikes - before - c.fresh_input)
                    c.s = c.s * decay + jump * c.fresh_input
            c.steps += 1
        _observe(c, W, tau, v, w, work, out[row])
    return len(stops)
