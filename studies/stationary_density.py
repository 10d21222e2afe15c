"""The stationary density against a tonic network's histogram, and its limit as sigma goes to 0."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot

import bifkit as bk

CELLS = bk.Population.preset("RS", g=0.3, I=0.3)
NOISES = (0.2, 0.1, 0.05)
TRANSIENT = 100  # seven times tau_w


def run(out: Path, quick: bool) -> dict[str, Any]:
    figure, (against, whole, close) = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    results: list[bk.Trace | bk.SteadyState] = []
    histograms = []
    for sigma in NOISES:
        cells = CELLS.replace(sigma=sigma)
        network = cells.network(5000 if quick else 50_000)
        trace = bk.simulate(network, 3 * TRANSIENT, start="firing", record=["density"], interval=1)
        recorded = trace.profiles["density"]
        v, histogram = recorded.axes["v"], recorded.values[recorded.axes["t"] > TRANSIENT].mean(axis=0)
        rest = bk.steady_state(cells.mean_field())
        predicted = cells.stationary(**rest.state).density(v)
        against.plot(v, histogram, ".", color="black", markersize=2.5, zorder=3)
        bk.plot(rest, ax=against, y="density")
        results += [trace, rest]
        histograms.append(
            {
                "sigma": sigma,
                "network's rate": trace["rate"][trace.t > TRANSIENT].mean(),
                "stationary rate": rest.rate,
                "L1 distance": abs(histogram - predicted).sum() * (v[1] - v[0]),
            }
        )
    against.set_title("RS: the density, and the network's histogram (dots)", loc="left", fontsize=10)

    # The limit, at the noiseless steady state's s and w.
    state = bk.steady_state(CELLS.mean_field()).state
    v_reset, v_peak = CELLS.parameters["v_reset"], CELLS.parameters["v_peak"]
    v = v_peak - np.geomspace(v_peak - v_reset, 1e-9, 4000)  # fine where the boundary layer is
    noiseless = CELLS.stationary(**state)
    limit = []
    for sigma in (0.2, 0.1, 0.05, 0.025, 0.0125):
        stationary = CELLS.replace(sigma=sigma).stationary(**state)
        gap = abs(stationary.density(v) - noiseless.density(v))
        for ax in (whole, close):
            ax.plot(v, stationary.density(v), label=f"σ = {sigma:g}")
        limit.append(
            {
                "sigma": sigma,
                "relative error of the rate": stationary.rate / noiseless.rate - 1,
                "L1 distance": np.trapezoid(gap, v),
                "gap at v_peak": gap[-1],
            }
        )
    for ax in (whole, close):
        ax.plot(v, noiseless.density(v), "k--", label="σ = 0")
        ax.set(xlabel="v", ylabel="density")
    whole.legend(frameon=False)
    whole.set_title("the limit at frozen s and w", loc="left", fontsize=10)
    close.set(xlim=(v_peak - 0.03, v_peak), ylim=(0, 1.3 * noiseless.density(v_peak - 0.03)))
    close.set_title("the layer at v_peak", loc="left", fontsize=10)

    figure.savefig(out / "stationary_density.png")
    bk.save(results, out / "stationary_density.nc")
    return {"against the network": histograms, "limit": limit}
