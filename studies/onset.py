"""Where a network of 20,000 starts to burst, and how far from there each reduced level puts it.

Near the onset, finite-size noise keeps the critical oscillation going at a small, wandering amplitude. From
one cycle to the next its power P becomes P·exp(growth) + noise on average, and the network's onset is where
the fitted growth vanishes. It is subcritical if bursts that start from rest last on its stable side.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from numpy.typing import NDArray

import bifkit as bk

Array = NDArray[np.float64]

CH, IB = bk.Population.preset("CH", sigma=0.04), bk.Population.preset("IB", sigma=0.02)
STEP = 0.125  # half of the network's default; the first place and the rates are measured at both
CYCLES = 16  # of one run, which is short because a subcritical one is lost once it bursts
REACH = 0.5  # the runs spread as far as the power is predicted to grow or fall by this much in a cycle
SIDES = (-0.3, 0.3, 1.0)  # where the final amplitude is measured, in that reach from the onset
SMALL = 0.04  # a power counts as small until the predicted l1 would change its growth by this much


class Place(NamedTuple):
    """A line across the Hopf curve."""

    cells: bk.Population
    free: str
    bounds: tuple[float, float]

    def __str__(self) -> str:
        fixed = "I" if self.free == "g" else "g"
        return f"{self.cells.name}, {fixed} = {self.cells.parameters[fixed]:g}"

    def at(self, value: float) -> bk.Population:
        return self.cells.replace(**{self.free: value})


PLACES = [
    Place(CH.replace(I=0.0813), "g", (0.1, 1.0)),
    Place(CH.replace(g=0.7), "I", (-0.05, 0.05)),
    Place(CH.replace(I=0.2), "g", (0.1, 1.0)),
    Place(CH.replace(g=1.2), "I", (0.15, 0.35)),
    Place(CH.replace(I=0.05), "g", (2.0, 3.2)),
    Place(IB.replace(I=0.12), "g", (0.1, 0.8)),
    Place(IB.replace(g=0.45), "I", (0.02, 0.08)),
    Place(IB.replace(g=1.0), "I", (0.1, 0.25)),
    Place(IB.replace(I=0.08), "g", (1.4, 2.6)),
]
TONIC = [
    CH.replace(g=0.3, I=0.1),
    CH.replace(g=0.3, I=-0.04),
    IB.replace(g=0.2, I=0.1),
    IB.replace(g=3, I=0.2),
]
BURSTING = [
    CH.replace(g=0.56, I=0.055, sigma=0.014),
    IB.replace(g=1.111, I=0.035, sigma=0.04),
    bk.Population.preset("KS", g=1.2, I=0.0189, sigma=0.032),
]
FS = bk.Population.preset("FS", g=1.81, I=0.0661, sigma=0.1)


def branches(place: Place) -> list[bk.Curve]:
    """The steady states along the line at each reduced level, the full density first."""
    cells = place.at(sum(place.bounds) / 2)
    models = cells.full_density(), cells.closure(), cells.mean_field(), cells.nu_map()
    return [bk.equilibria(model, {place.free: place.bounds}) for model in models]


def hopf_points(branch: bk.Curve) -> list[bk.Point]:
    return [point for point in branch.points if point.kind == "H"]


def powers(network: Any, period: float, step: float, small: float) -> Array:
    """The power of one run in each cycle, in units of `small`, until just after it passes that."""
    trace = bk.simulate(network, CYCLES * period, start="firing", step=step, interval=period / 32)
    cycles = np.array([trace[name][: 32 * CYCLES].reshape(CYCLES, 32) for name in ("s", "w")])
    power: Array = (abs(np.fft.rfft(cycles)[..., 1] / 32) ** 2).sum(axis=0)[
        1:
    ] / small  # other modes die first
    large = np.flatnonzero(power > 1)
    return power[: large[0] + 3] if len(large) else power


def fit(offsets: Array, runs: list[Array]) -> tuple[float, float, Array]:
    """The growth as a + b × offset, and its value in eight bins of the offset, to judge the fit by."""
    x = np.repeat(offsets, [len(run[2:]) for run in runs])
    before, now, after = (np.concatenate([run[k:][: len(run[2:])] for run in runs]) for k in range(3))
    # A cycle's own power shares noise with the next one's, so the cycle before serves as the instrument.
    instruments = np.array([before, before * x, np.ones_like(x)]) / (before + np.median(before))
    a = b = noise = 0.0
    for _ in range(12):
        grown = now * np.exp(a + b * x)
        slopes = instruments @ np.array([grown, grown * x, np.ones_like(x)]).T
        a, b, noise = (a, b, noise) + np.linalg.lstsq(slopes, instruments @ (after - grown - noise))[0]
    ends, starts = (np.histogram(x, 8, weights=instruments[0] * P)[0] for P in (after - noise, now))
    with np.errstate(all="ignore"):
        return a, b, np.log(ends / starts)


def network_onset(place: Place, hopf: bk.Point, neurons: int, count: int, step: float) -> dict[str, Any]:
    """Fits `count` runs on both sides of the predicted onset. The error is a standard one, by resampling."""
    assert hopf.omega and hopf.l1
    centre, period = hopf.parameters[place.free], 2 * np.pi / hopf.omega
    nudge = 1e-3 * (place.bounds[1] - place.bounds[0])
    eigenvalues = bk.steady_state(place.at(centre + nudge).full_density()).eigenvalues
    slope = eigenvalues[np.argmin(abs(eigenvalues - 1j * hopf.omega))].real / nudge
    width = REACH / (2 * period * slope)  # its sign points to the unstable side
    offsets = np.linspace(-1, 1, count)
    networks = [place.at(centre + x * width).network(neurons, seed) for seed, x in enumerate(offsets)]
    runs = [powers(network, period, step, SMALL / (4 * np.pi * abs(hopf.l1))) for network in networks]
    a, b, binned = fit(offsets, runs)
    draws = np.random.default_rng(0).integers(count, size=(200, count))
    others = np.array([fit(offsets[draw], [runs[k] for k in draw])[:2] for draw in draws])
    bins = np.linspace(-7 / 8, 7 / 8, 8)
    return {
        "onset": centre - a / b * width,
        "onset_error": np.std(others[:, 0] / others[:, 1]) * abs(width),
        "width": width,
        "slope_over_predicted": b / REACH,
        "values": centre + bins * width,
        "growth": binned,
        "fitted": a + b * bins,
    }


def final_amplitude(cells: bk.Population, neurons: int, duration: float) -> float:
    """The standard deviation of s over its mean, in the last third of a run from rest."""
    trace = bk.simulate(cells.network(neurons), duration, step=STEP)
    s = trace["s"][trace.t > 2 * duration / 3]
    return float(s.std() / s.mean())


def onset_row(place: Place, curves: list[bk.Curve], neurons: int, count: int, quick: bool) -> dict[str, Any]:
    (hopf,) = hopf_points(curves[0])
    row = network_onset(place, hopf, neurons, count, STEP)
    duration = 2 * np.pi / (hopf.omega or 1) * count
    sides = [row["onset"] + offset * row["width"] for offset in SIDES]
    row["amplitudes"] = [final_amplitude(place.at(value), neurons, duration) for value in sides]
    row["hysteresis"] = row["amplitudes"][0] > row["amplitudes"][-1] / 2
    levels = {}
    for curve in curves:
        values = [point.parameters[place.free] for point in hopf_points(curve)]
        levels[curve.model.label] = min(values, key=lambda value: abs(value - row["onset"]), default=np.nan)
    if place is PLACES[0] and not quick:
        row["onset_at_default_step"] = network_onset(place, hopf, neurons, count, 2 * STEP)["onset"]
    return {"place": str(place), "free": place.free, "l1": hopf.l1, "levels": levels, **row}


def steady_rates(
    cells: bk.Population, neurons: int, duration: float, steps: list[float | None]
) -> dict[str, Any]:
    """The network's rate at each step, after a quarter of the run, beside the levels'."""
    traces = [bk.simulate(cells.network(neurons), duration, start="firing", step=step) for step in steps]
    models = cells.full_density(), cells.mean_field(), cells.nu_map()
    return {
        "case": repr(cells),
        "network": [trace["rate"][trace.t > duration / 4].mean() for trace in traces],
        "rhythm": traces[0].rhythm.kind,
        **{model.label: bk.steady_state(model).rate for model in models},
    }


def periods(cells: bk.Population, neurons: int) -> dict[str, Any]:
    network = bk.simulate(cells.network(neurons), step=STEP)
    models = cells.full_density(), cells.closure(), cells.mean_field()
    return {
        "case": repr(cells),
        "network": network.period,
        "network_error": network.rhythm.period_error,
        **{model.label: bk.simulate(model).period for model in models},
    }


def table(rows: list[dict[str, Any]]) -> str:
    """The levels' errors in Markdown: relative in g, and absolute in I."""
    head = ["place", "network's onset", *rows[0]["levels"], "l1", "amplitudes", "hysteresis"]
    lines = [head, ["---"] * len(head)]
    for row in rows:
        onset, in_g = row["onset"], row["free"] == "g"
        errors = [f"{x / onset - 1:+.1%}" if in_g else f"{x - onset:+.5f}" for x in row["levels"].values()]
        measured = f"{row['free']} = {onset:.5f} ± {row['onset_error']:.5f}"
        amplitudes = ", ".join(f"{amplitude:.2f}" for amplitude in row["amplitudes"])
        lines.append(
            [
                row["place"],
                measured,
                *errors,
                f"{row['l1']:+.3g}",
                amplitudes,
                ("no", "yes")[row["hysteresis"]],
            ]
        )
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def run(out: Path, quick: bool) -> dict[str, Any]:
    neurons, count, duration = (5000, 10, 400) if quick else (20_000, 48, 4000)
    lines = [(place, branches(place)) for place in PLACES[: 1 if quick else None]]
    bk.save([curve for _, curves in lines for curve in curves], out / "onset.nc")
    rows = [onset_row(place, curves, neurons, count, quick) for place, curves in lines]
    (out / "onset.md").write_text(table(rows), encoding="utf-8")

    figure, axes = pyplot.subplots(
        *((1, 1) if quick else (3, 3)), figsize=(12, 9), layout="constrained", squeeze=False
    )
    for ax, row in zip(axes.flat, rows, strict=True):
        ax.axhline(0, color="0.8")
        ax.plot(row["values"], row["growth"], "k.", label="network")
        ax.plot(row["values"], row["fitted"], "k", linewidth=0.8)
        ax.locator_params(nbins=5)
        ax.errorbar(row["onset"], 0, xerr=2 * row["onset_error"], fmt="k|", capsize=3)
        for index, (label, value) in enumerate(row["levels"].items()):
            ax.axvline(value, color=f"C{index}", linestyle="--" if index else "-", label=label)
        ax.set(title=row["place"], xlabel=row["free"], ylabel="growth of the power in a cycle")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(out / "onset.png")

    numbers: dict[str, Any] = {"neurons": neurons, "onsets": rows}
    numbers["rates"] = [
        steady_rates(cells, neurons, duration, [STEP, 2 * STEP]) for cells in TONIC[: 1 if quick else None]
    ]
    if not quick:
        numbers["periods"] = [periods(cells, neurons) for cells in BURSTING]
        numbers["FS"] = steady_rates(FS, neurons, duration / 4, [None]) | {
            "eigenvalue": str(bk.steady_state(FS.full_density()).eigenvalues[0]),
            "in time": {
                model.label: str(bk.simulate(model).rhythm) for model in (FS.full_density(), FS.closure())
            },
        }
    return numbers
