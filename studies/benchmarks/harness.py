"""What the benchmarks share. Each module beside this one has `run(quick: bool) -> list[Row]`."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One measured figure, beside its target if it has one."""

    name: str
    value: float | None  # None if it was skipped; `detail` then says why
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "skipped"
        if self.at_least is None and self.at_most is None:
            return ""
        high_enough = self.at_least is None or self.value >= self.at_least
        low_enough = self.at_most is None or self.value <= self.at_most
        return "met" if high_enough and low_enough else "MISSED"

    def __str__(self) -> str:
        value = "" if self.value is None else f"{self.value:.3g}"
        limits = (("≥", self.at_least), ("≤", self.at_most))
        target = " ".join(f"{sign} {limit:g}" for sign, limit in limits if limit is not None)
        return f"| {self.name} | {value} | {target} | {self.verdict} | {self.detail} |"


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least processor time of several calls, which leaves out compilation and other processes."""
    times = []
    for _ in range(repeats):
        begun = time.process_time()
        work()
        times.append(time.process_time() - begun)
    return min(times)


def peak_megabytes(program: str) -> float:
    """The peak resident memory of a fresh Python that runs `program`. Linux only."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    done = subprocess.run(
        [sys.executable, "-c", program + report], capture_output=True, text=True, check=True
    )
    return int(done.stdout.split()[-1]) / 1024
