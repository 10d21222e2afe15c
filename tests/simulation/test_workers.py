"""Processes and clusters. Every socket here is on the loopback interface, and is this test's own."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import bifkit as bk
from bifkit.simulation import workers
from tests.simulation.toys import BOX, Disc, assert_same

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

# It has no __main__ guard, defines its model itself, and one of its cells takes its process down.
SCRIPT = """
import os
import bifkit as bk
from bifkit.simulation import workers
from tests.simulation.toys import BOX, Disc

workers.WORTH_PROCESSES, parent = 0, os.getpid()
class Deadly(Disc):
    def growth_rate(self):
        if (self.x, self.y) == (0.5, 0) and os.getpid() != parent:
            os._exit(1)
        return super().growth_rate()

scan = bk.scan(Deadly(), BOX, (5, 5), refine=0, workers=2)
print(scan.failed.sum(), scan.bursting.sum(), scan.failures[0][:17])
"""


def test_processes_from_a_plain_script_survive_a_crash(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    root = str(Path(__file__).parents[2])
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"],
        env={**os.environ, "PYTHONPATH": root},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.stdout == "1 4 at x = 0.5, y = 0\n", done.stderr


def test_a_dask_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    arguments = bk.Population.preset("CH", sigma=0.04).network(100), {"g": (0, 1), "I": (-0.1, 0.1)}, (4, 3)
    expected, killed = bk.scan(*arguments), []
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:

        def kill_one(done, total):
            if done >= 3 and not killed:
                nanny = cluster.workers[0]
                nanny.auto_restart = False
                killed.append(nanny.pid)
                os.kill(nanny.pid, getattr(signal, "SIGKILL", signal.SIGTERM))

        scan = bk.scan(*arguments, scheduler=cluster.scheduler_address, progress=kill_one)
    assert killed and scan.complete
    assert_same(scan, expected)


def test_a_lost_scheduler_ends_the_scan_and_the_checkpoint_keeps_its_cells(tmp_path):
    distributed = pytest.importorskip("distributed")
    options, calls = {"refine": 0, "checkpoint": tmp_path / "cells"}, []
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK
        ) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=1) as client,
    ):
        assert_same(bk.scan(Disc(), BOX, (4, 4), scheduler=client), bk.scan(Disc(), BOX, (4, 4)))
        with pytest.raises(bk.ComputationError, match="was lost"):
            bk.scan(
                Disc(),
                BOX,
                scheduler=client,
                **options,
                progress=lambda done, _: done == 1 and cluster.close(),
            )
    assert bk.scan(Disc(), BOX, **options, progress=lambda done, _: calls.append(done)).complete
    assert calls[0] > 0


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(bk.InputError, match="cannot reach"):
            bk.scan(Disc(), BOX, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
