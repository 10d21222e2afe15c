"""Cycles of the density levels, against runs that share none of the shooting."""

from dataclasses import replace

import numpy as np
import pytest

import bifkit as bk
from bifkit.continuation.outcome import Stop
from bifkit.continuation.pseudo_arclength import PseudoArclength
from bifkit.models.ranges import Axis
from bifkit.orbits import shooting
from bifkit.orbits.shooting_runs import attractor
from bifkit.orbits.shooting_starts import ShotLine
from bifkit.simulation.peaks import find_cycles
from tests.references import circuit

CELLS = bk.Population.preset("CH", g=1.2, sigma=0.04)


@pytest.fixture(scope="module")
def line():
    return bk.diagram(CELLS.closure(), {"I": (0.1, 0.4)}, cycles=True)


def agrees_with_runs(curve, duration, rows):
    (name,) = curve.free
    for row in rows:
        trace = bk.simulate(curve.model.replace(**{name: curve[name][row]}), duration)
        late = trace.t > trace.t[-1] - 2 * trace.period
        assert curve["stable"][row] == 1
        assert curve["period"][row] == pytest.approx(trace.period, rel=2e-3)
        for signal in (column for column in trace.columns if column.startswith("s")):
            assert curve[f"{signal}_max"][row] == pytest.approx(trace[signal][late].max(), rel=1e-2)


def test_a_branch_leaves_its_subcritical_hopf_point_and_turns_stable_at_a_fold(line):
    (hopf, fold), branch = line.points, line.curves[-1]
    assert line.complete and (hopf.kind, fold.kind, branch.kind) == ("H", "LPC", "LC")
    turn = int(branch["I"].argmax())
    assert branch["I"][turn] == pytest.approx(fold.parameters["I"], abs=3 * fold.error) and fold.error < 1e-4
    assert branch["period"][0] == 2 * np.pi / hopf.omega
    assert not branch["stable"][: turn - 1].any() and branch["stable"][turn + 2 :].all()
    agrees_with_runs(branch, 1500, (-1, -3))
    kinds = [
        bk.simulate(CELLS.replace(I=fold.parameters["I"] + side).closure(), 6000).kind
        for side in (-3e-4, 3e-4)
    ]
    assert kinds == ["bursting", "tonic"]


def test_a_branch_does_not_leap_onto_two_turns_of_the_small_cycle_beyond_an_explosion():
    """At I = −0.0406 the small cycle's period is 128, just half of what the large ones have reached."""
    branch = bk.diagram(CELLS.closure(), {"I": (-0.15, 0.3)}, cycles=True).curves[-1]
    agrees_with_runs(branch, 2500, [int(branch["period"].argmax())])


def test_each_cycle_is_within_its_errors_of_a_finer_run(line):
    branch = line.curves[-1]
    assert np.isfinite(branch["error"]).all() and (branch["period_error"] < 2e-3 * branch["period"]).all()
    trials = branch.model.replace(I=branch["I"][-1]).trials("rest")
    t = np.linspace(0, 500, 2001)
    w = trials.scheme(6).run(t, []).columns["w"]
    true = find_cycles(t, w, w[1000:].min(), w[1000:].max()).intervals[-1]
    slope = abs(np.diff(branch["period"]) / np.diff(branch["I"]))[-1]
    assert abs(branch["period"][-1] - true) < 3 * (branch["period_error"][-1] + slope * branch["error"][-1])


def test_small_cycles_that_explode_where_the_large_ones_meet_a_saddle_end_there():
    found = bk.diagram(CELLS.replace(g=3).closure(), {"I": (-0.15, 0.3)}, cycles=True)
    large, small = (curve for curve in found.curves if curve.kind == "LC")
    assert found.complete and [point.kind for point in found.points].count("LPC") == 1
    assert large.ends[1].stop is small.ends[1].stop is Stop.PERIOD
    assert small["I"][-1] == pytest.approx(large["I"][-1], abs=2e-3)


def test_a_fold_beside_its_hopf_point_is_found_once():
    neurons = {"drift": "-v/20 + mu + 5*s", "sigma": 0.8, "v_reset": 10, "v_peak": 20, "t_ref": 3}
    depression = {"s": "-s/4 + x*rate_E", "x": "(1 - x)/250 - 0.1*x*rate_E"}
    model = bk.Circuit({"E": neurons}, depression, {"mu": 0.8}, state={"x": 1}).closure()
    found = bk.diagram(model, {"mu": (0.5, 1.1)}, cycles=True)
    assert found.complete and [point.kind for point in found.points] == ["H", "H", "LPC"]
    assert [curve.kind for curve in found.curves].count("LC") == 1


@pytest.mark.slow
def test_a_branch_does_not_wind_round_with_each_volley_that_a_burst_gains():
    model = bk.Population.preset("IB", g=1.8, I=0.08, sigma=0.02).full_density()
    flow_map = model._flow_map()
    line = ShotLine(model, flow_map, "g", Axis.of((1.6, 2.4), None))
    problem, node = line.start(attractor(flow_map, flow_map.initial({}), 250.0, {"g": 1.8}))
    walk = PseudoArclength(problem, node, replace(shooting.CONTROL, steps=2))
    walk.step = 0.05
    walk.advance(2)
    assert walk.last.arc.bend < 0.3 and walk.rows[-1].u[-1] > 1.88


def test_a_stored_branch_can_be_drawn_and_carried_on(line, tmp_path):
    bk.save(line, tmp_path / "line.nc")
    branch = bk.load(tmp_path / "line.nc").curves[-1]
    assert bk.plot(branch, x="w", y="s").lines
    further = bk.cycles(branch, {"I": (0.05, 0.13)})
    assert further.complete and (further["I"].min(), further["I"].max()) == pytest.approx((0.05, 0.13))
    agrees_with_runs(further, 1500, [further["I"].argmin()])


def test_a_fold_in_a_canard_explosion_is_followed_in_two_parameters_and_bounds_the_band():
    found = bk.diagram(CELLS.closure(), {"g": (1.9, 2.1), "I": (0.1, 0.22)}, cycles=True)
    (folds,) = (curve for curve in found.curves if curve.kind == "LPC")
    assert found.complete and (folds["g"].min(), folds["g"].max()) == pytest.approx((1.9, 2.1))
    g, I = folds["g"][len(folds) // 2], folds["I"][len(folds) // 2]
    kinds = [bk.simulate(CELLS.replace(g=g, I=I + side).closure(), 3000).kind for side in (-3e-4, 3e-4)]
    assert kinds == ["bursting", "tonic"]
    column, row = (int(512 * share) for share in ((g - 1.9) / 0.2, (I - 0.1) / 0.12))
    assert found.regions.stable_equilibria[column, row - 10] == 1
    assert found.regions.stable_cycle[column, [row - 10, row + 10]].tolist() == [1, 0]


@pytest.mark.slow
def test_the_folds_that_runs_find_join_those_that_shooting_finds(line):
    found = bk.diagram(CELLS.closure(), {"g": (0, 4), "I": (-0.1, 0.3)}, cycles=True)
    folds = max((curve for curve in found.curves if curve.kind == "LPC"), key=len)
    rows = folds["g"].argsort()
    assert folds["g"].min() < 0.8
    assert np.interp(1.2, folds["g"][rows], folds["I"][rows]) == pytest.approx(
        line.points[-1].parameters["I"], abs=2e-3
    )


def test_the_cycles_of_a_circuit_with_refractory_periods_start_from_a_run():
    model = circuit("ping").replace(mu_E=2.0).closure()
    branch = bk.cycles(bk.simulate(model, 500), {"mu_E": (1.9, 2.1)})
    assert branch.complete
    agrees_with_runs(branch, 500, (0, -1))


def test_the_cycles_of_a_delay_follow_that_delay():
    neurons = {"drift": "-v/20 + 4 - 50*delay(rate_E, d)", "sigma": 2, "v_reset": 10, "v_peak": 20}
    found = bk.diagram(
        bk.Circuit({"E": neurons}, parameters={"d": 1}).closure(), {"d": (0.6, 1.3)}, cycles=True
    )
    assert found.complete and found.curves[-1].kind == "LC"
    agrees_with_runs(found.curves[-1], 300, [-1])


def test_the_full_density_has_the_networks_period():
    model = bk.Population.preset("CH", g=0.56, I=0.055, sigma=0.014).full_density()
    trace = bk.simulate(model, 750)
    branch = bk.cycles(trace, {"I": (0.055, 0.0551)})
    period = branch["period"][branch["I"].argmin()]
    w = trace["w"]
    assert period == pytest.approx(find_cycles(trace.t, w, w[500:].min(), w.max()).intervals[-1], rel=2e-3)
    assert period == pytest.approx(79.3, rel=1e-2)  # of 5,000 neurons, by a separate program


def test_the_ripple_of_the_steps_is_no_cycle():
    flow_map = CELLS.replace(g=3, I=0.2).full_density()._flow_map()
    assert attractor(flow_map, flow_map.initial({}), 3 * flow_map.time_scale, {}) is None


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bk.diagram(CELLS.replace(sigma=0).closure(), {"I": (0, 1)}, cycles=True), "need sigma > 0"),
        (lambda: bk.cycles(bk.simulate(CELLS.replace(I=0.3).closure(), 900), {"I": (0, 1)}), "not repeat"),
        (lambda: bk.diagram(CELLS.nu_map(), {"I": (0, 1)}, cycles=True), "no system of ODEs"),
    ],
)
def test_what_has_no_cycles_to_follow_is_refused(call, words):
    with pytest.raises(bk.InputError, match=words):
        call()
