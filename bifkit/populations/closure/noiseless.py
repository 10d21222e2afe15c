"""The closure without noise, along its characteristics.

The density is carried by particles of equal mass, so a population that rests at one voltage or fires in one
volley stays as sharp as the equation has it. In the conditional closure each particle also carries ⟨w|v⟩.
That is a function of v, so particles that meet must go on together, with the mean of their w.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bifkit.jit import kernel
from bifkit.models.arrays import Array
from bifkit.populations.closure.scheme import Scheme, density_at_edges, runaway
from bifkit.populations.network.start import Start, resting_step
from bifkit.populations.population import Population
from bifkit.populations.tables import evaluate

PARTICLES = 256  # at resolution 1
BINS = 100  # of the snapshots, between v_reset and v_peak
_MOST_SUBSTEPS = 5000
TIME, S, W, DW, SPIKES, LAST_SPIKE, COUNT = range(7)  # entries of `clock`


class Noiseless(Scheme):
    """Particles in rising order of v."""

    def __init__(
        self, cells: Population, start: Start, resolution: float, conditional: bool, step: float | None = None
    ) -> None:
        values, self._tables, self._conditional = cells.parameters, cells.tables, conditional
        count, is_open = round(PARTICLES * resolution), cells.domain == "open"
        v_reset, v_peak = values["v_reset"], values["v_peak"]
        self._quantiles = (np.arange(count) + 0.5) / count
        self._particles = np.array(
            [np.interp(self._quantiles, start.quantiles, row) for row in (start.v, start.w)]
        )
        self._clock = np.array([0.0, start.s, self._particles[1].mean(), 0.0, 0.0, -math.inf, 0.0])
        names = ("g", "I", "e_r", "tau_s", "s_jump", "w_jump", "v_reset", "v_peak")
        wall, stride = -math.inf if is_open else v_reset, (v_peak - v_reset) / (16 * resolution)
        self._constants = np.array([*(values[name] for name in names), wall, stride])
        self._step = min(resting_step(cells) / resolution, step or math.inf)
        self.v = np.linspace(2 * v_reset - v_peak if is_open else v_reset, v_peak, BINS * (1 + is_open) + 1)
        self._rate, self._lowest = start.rate, math.inf

    def run(self, times: Array, kept: Sequence[int]) -> tuple[Array, Mapping[str, Array]]:
        columns, spans = np.empty((4, len(times))), np.diff(times, prepend=self._clock[TIME])
        count, shots, done = self._clock[COUNT], [], 0
        for index, keep in (*((index, True) for index in kept), (len(times) - 1, False)):
            fixed = (
                self._tables.edges,
                self._tables.coefficients,
                self._constants,
                self._conditional,
                self._step,
            )
            if not _advance(*fixed, self._particles, self._clock, times, done, index + 1, columns):
                raise runaway(self._clock[TIME])
            done = index + 1
            if keep:
                shots.append(self._snapshot())
        # A volley is a spike of the rate, so each sample is the mean since the one before.
        rate = np.full(len(times), self._rate)
        columns[2] = np.divide(np.diff(columns[2], prepend=count), spans, out=rate, where=spans > 0)
        density, conditional = np.reshape(shots, (len(kept), 2, len(self.v))).transpose(1, 0, 2)
        return columns, {"density": density} | ({"conditional": conditional} if self._conditional else {})

    def _snapshot(self) -> Array:
        v, w = self._particles
        self._lowest = min(self._lowest, v[0])
        # The outermost particles have half of their mass beyond them.
        ends = np.concatenate([[1.5 * v[0] - 0.5 * v[1]], v, [1.5 * v[-1] - 0.5 * v[-2]]])
        below = np.interp(self.v, ends, np.concatenate([[0], self._quantiles, [1]]))
        below[[0, -1]] = 0, 1
        density = density_at_edges(np.diff(below)[None], self.v)[0]
        return np.array([density, np.where(density > 0, np.interp(self.v, v, w), np.nan)])

    def notes(self) -> list[str]:
        if self._lowest >= self.v[0]:
            return []
        return [
            f"neurons fell to v = {self._lowest:.4g}; the density's lowest cell holds all below {self.v[0]:.4g}"
        ]


@kernel
def _advance(
    edges: Array,
    coefficients: Array,
    constants: Array,
    conditional: bool,
    step: float,
    particles: Array,
    clock: Array,
    times: Array,
    first: int,
    last: int,
    columns: Array,
) -> bool:
    """Fill the columns from `first` up to `last`, with the count of spikes for the rate. False at a blow-up."""
    g, I, e_r, tau_s, s_jump, w_jump = (
        constants[0],
        constants[1],
        constants[2],
        constants[3],
        constants[4],
        constants[5],
    )
    v_reset, v_peak, wall, stride = constants[6], constants[7], constants[8], constants[9]
    F, W_inf, tau_W = coefficients[0], coefficients[1], coefficients[2]
    v, m, n = particles[0], particles[1], particles.shape[1]
    fired, work = np.zeros(n), np.zeros((3, n))
    for sample in range(first, last):
        steps = math.ceil((times[sample] - clock[TIME]) / step - 1e-9)
        dt = (times[sample] - clock[TIME]) / max(steps, 1)
        for _ in range(steps):
            # Each particle moves as if no other fired in this step; their effect is added afterwards.
            s, w, total_W, total_tau, spikes, new_s, s_dose, w_dose = (
                clock[S],
                clock[W],
                0.0,
                0.0,
                0.0,
                0.0,
                0.0,
                0.0,
            )
            from_v = from_m = math.nan
            x = y = own_W = own_tau = own_s = own_wait = own_spikes = 0.0
            for i in range(n):
                if v[i] != from_v or (conditional and m[i] != from_m):  # else it repeats its neighbour
                    x, y = from_v, from_m = v[i], m[i]
                    t = own_W = own_tau = own_s = own_wait = own_spikes = 0.0
                    for substep in range(_MOST_SUBSTEPS + 1):
                        if t >= dt:
                            break
                        if substep == _MOST_SUBSTEPS or not x > edges[0] - stride:
                            return False
                        h, speed, dx, dy, sum_x, sum_y, sum_W, sum_tau = (
                            dt - t,
                            0.0,
                            0.0,
                            0.0,
                            0.0,
                            0.0,
                            0.0,
                            0.0,
                        )
                        for stage in range(4):  # the classical Runge-Kutta method
                            lead, weight = h * ((stage + 1) // 2) / 2, 1 / 3 if 0 < stage < 3 else 1 / 6
                            at, own = max(x + lead * dx, wall), y + lead * dy
                            target, tau = evaluate(edges, W_inf, at), evaluate(edges, tau_W, at)
                            dx = (
                                evaluate(edges, F, at)
                                + I
                                + g * s * math.exp(-(t + lead) / tau_s) * (e_r - at)
                            )
                            dx -= own if conditional else w + (t + lead) * clock[DW]
                            dy = (target - own) / tau
                            if stage == 0:
                                speed = dx
                                h = min(h, stride / abs(dx)) if x > wall or dx > 0 else h
                            sum_x, sum_y = sum_x + weight * dx, sum_y + weight * dy
                            sum_W, sum_tau = sum_W + weight * target, sum_tau + weight * tau
                        spiking = max(x, x + h * sum_x) >= v_peak
                        if spiking:
                            share = max((v_peak - x) / (h * sum_x), 0.0) if x < v_peak else 0.0
                            h *= share + share * (1 - share) * (dx - speed) / (abs(dx) + abs(speed))
                        t = dt if h == dt - t else t + h
                        x, y = max(x + h * sum_x, wall), y + h * sum_y
                        own_W, own_tau = own_W + h * sum_W, own_tau + h * sum_tau
                        if spiking:
                            x, y, own_spikes = v_reset, y + w_jump, own_spikes + 1
                            own_s, own_wait = own_s + math.exp((t - dt) / tau_s), own_wait + dt - t
                            clock[LAST_SPIKE] = max(clock[LAST_SPIKE], clock[TIME] + t)
                v[i], m[i], fired[i] = x, y, own_spikes
                total_W, total_tau, spikes = total_W + own_W, total_tau + own_tau, spikes + own_spikes
                new_s, s_dose, w_dose = (
                    new_s + own_s,
                    s_dose + tau_s * (own_spikes - own_s),
                    w_dose + own_wait,
                )

            _reorder(v, m, fired, conditional, work)
            target, tau = total_W / (n * dt), total_tau / (n * dt)
            for i in range(n):
                kick = g * (e_r - v[i]) * s_jump * s_dose - (0.0 if conditional else w_jump * w_dose)
                v[i] = max(v[i] + kick / n, wall)
            clock[S] = s * math.exp(-dt / tau_s) + s_jump * new_s / n
            clock[W] = target + (w - target) * math.exp(-dt / tau) + w_jump * (spikes - w_dose / tau) / n
            clock[DW] = (target - clock[W]) / tau
            clock[SPIKES] += spikes
            clock[TIME] += dt
        clock[TIME] = times[sample]

        mean = cosine = sine = 0.0
        for i in range(n):
            turn = 2 * math.pi * (v[i] - v_reset) / (v_peak - v_reset)
            mean, cosine, sine = mean + m[i], cosine + math.cos(turn), sine + math.sin(turn)
        if conditional:
            clock[W] = mean / n
        # In a steady stream, part of the mass between the last spike and the next has left already.
        speed = evaluate(edges, F, v_peak) + I + g * clock[S] * (e_r - v_peak) - clock[W]
        since, until = clock[TIME] - clock[LAST_SPIKE], max(v_peak - v[n - 1], 0.0) / speed
        part = since / (since + until) if until >= 0 and 0 < since + until < tau_s else 0.0
        clock[COUNT] = max(clock[COUNT], (clock[SPIKES] + part) / n)
        columns[0, sample], columns[1, sample] = clock[S], clock[W]
        columns[2, sample], columns[3, sample] = clock[COUNT], math.hypot(cosine, sine) / n
    return True


@kernel
def _reorder(v: Array, m: Array, fired: Array, sticky: bool, work: Array) -> None:
    """Merge the particles that have met, if they are sticky, and sort in those that have fired."""
    n, firsts, sums_v, sums_m = len(v), work[0], work[1], work[2]
    blocks = 0
    for i in range(n if sticky else 0):
        # Pool adjacent violators: the last block swallows those that it has not stayed ahead of.
        start, total_v, total_m = i, v[i], m[i]
        while blocks:
            before = int(firsts[blocks - 1])
            if (
                fired[before] != fired[i]
                or sums_v[blocks - 1] / (start - before) < total_v / (i + 1 - start) - 1e-12
            ):
                break
            blocks -= 1
            start, total_v, total_m = before, total_v + sums_v[blocks], total_m + sums_m[blocks]
        firsts[blocks], sums_v[blocks], sums_m[blocks] = start, total_v, total_m
        blocks += 1
    end = n
    for block in range(blocks - 1, -1, -1):
        start = int(firsts[block])
        # A block that stands on the wall must stay there exactly.
        place = v[start] if v[start] == v[end - 1] else sums_v[block] / (end - start)
        for i in range(start, end):
            v[i], m[i] = place, sums_m[block] / (end - start)
        end = start

    top = n
    while top and fired[top - 1]:
        top -= 1
    for i in range(n):
        sums_v[i], sums_m[i] = v[(i + top) % n], m[(i + top) % n]
    for i in range(n):
        j = i
        while j and v[j - 1] > sums_v[i]:
            v[j], m[j] = v[j - 1], m[j - 1]
            j -= 1
        v[j], m[j] = sums_v[i], sums_m[i]
