"""What the network keeps on request, beyond its columns."""

from collections.abc import Mapping

import numpy as np

from bifkit.errors import unknown_name
from bifkit.models.arrays import Array, Profile
from bifkit.populations.network.noise import Singles

RECORDS = ("spikes", "voltages", "density", "conditional")
BINS = 100  # between v_reset and v_peak
SAMPLED_NEURONS = 10


class Recording:
    """Spikes as they come, and snapshots of the voltages at the sampled times."""

    def __init__(
        self, names: frozenset[str], neurons: int, v_reset: float, v_peak: float, open_: bool
    ) -> None:
        for name in sorted(names - set(RECORDS)):
            raise unknown_name("record", name, RECORDS)
        self.names = names
        self.sampled = min(neurons, SAMPLED_NEURONS)
        below = BINS if open_ else 0
        self.edges = v_reset + (v_peak - v_reset) / BINS * np.arange(-below, BINS + 1)
        self.times: list[float] = []
        self.rows: dict[str, list[Array]] = {name: [] for name in RECORDS[1:] if name in names}
        self.spikes = [np.empty((0, 2))]
        self.outside = 0.0  # the largest share of the neurons that lay below the lowest bin

    @property
    def numbers_per_sample(self) -> int:
        """How many numbers one snapshot holds."""
        return sum(self.sampled if name == "voltages" else len(self.edges) - 1 for name in self.rows)

    def snapshot(self, time: float, v: Singles, w: Singles) -> None:
        """Keep what was asked for of the present state."""
        self.times.append(time)
        if "voltages" in self.rows:
            self.rows["voltages"].append(v[: self.sampled].astype(float))
        if not self.names & {"density", "conditional"}:
            return
        width, bins = self.edges[1] - self.edges[0], len(self.edges) - 1
        # Slot 0 takes what lies below the mesh. The slack keeps a neuron on the wall in the first bin.
        slot = np.clip((v - self.edges[0]) / width + 1.001, 0, bins).astype(np.intp)
        counts = np.bincount(slot, minlength=bins + 1)
        self.outside = max(self.outside, counts[0] / len(v))
        if "density" in self.rows:
            self.rows["density"].append(counts[1:] / (len(v) * width))
        if "conditional" in self.rows:
            sums = np.bincount(slot, w, minlength=bins + 1)
            self.rows["conditional"].append((sums / np.where(counts, counts, np.nan))[1:])

    def profiles(self, until: float) -> Mapping[str, Profile]:
        """All that was kept, with the spikes up to the time `until`."""
        t, centres = np.array(self.times), (self.edges[1:] + self.edges[:-1]) / 2
        kept = {}
        if "spikes" in self.names:
            spikes = np.concatenate(self.spikes)
            order = np.argsort(spikes[:, 0], kind="stable")[: np.count_nonzero(spikes[:, 0] <= until)]
            kept["spikes"] = Profile(spikes[order, 1], {"t": spikes[order, 0]})
        for name, rows in self.rows.items():
            across = {"neuron": np.arange(float(self.sampled))} if name == "voltages" else {"v": centres}
            kept[name] = Profile(np.array(rows), {"t": t, **across})
        return kept
