"""Steady states and bifurcations of the full density, through the verbs."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bifkit as bk
from bifkit.models.equations import Local
from tests.references import POPULATIONS, population

CH = bk.Population.preset("CH", g=0.3, I=0.1, sigma=0.04)
FS = bk.Population.preset("FS", g=1.81, I=0.0661, sigma=0.1)
ROWS = [row for row in POPULATIONS["diagrams"] if row["level"] == "full"]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(row["bounds"]))
def test_reference_points(row):
    diagram = bk.diagram(population(row["population"]).full_density(), row["bounds"])
    assert diagram.complete
    found = [point for point in diagram.points if point.kind == row["points"][0]["kind"]]
    assert len(found) == len(row["points"])
    for expected in row["points"]:
        point = min(found, key=lambda point: abs(point.omega - expected["omega"]))
        assert point.omega == pytest.approx(expected["omega"], rel=1e-3)
        miss = max(abs(point.parameters[name] - value) for name, value in expected["parameters"].items())
        assert miss < row["tolerance"]
        assert 0 < point.error < row["tolerance"] / 5
    assert [curve.mode for curve in diagram.curves if curve.kind == "H"] == ["bursting"] * (
        len(row["bounds"]) - 1
    )


@pytest.mark.parametrize("domain", ["reflecting", "open"])
def test_without_adaptation_it_is_the_closure(domain):
    cells = CH.replace(b=0, w_jump=0, g=-1.0, I=0.15, tau_w=1, domain=domain)
    full, closure = bk.steady_state(cells.full_density()), bk.steady_state(cells.closure())
    assert full.rate == pytest.approx(closure.rate, rel=1e-4)
    ringing = [state.eigenvalues[state.eigenvalues.imag > 0][0] for state in (full, closure)]
    assert ringing[0] == pytest.approx(ringing[1], abs=1e-3)


def test_rare_firing_keeps_its_relative_accuracy():
    cells = CH.replace(b=0, I=-0.12, sigma=0.02)
    rest = bk.steady_state(cells.full_density())
    assert 0 < rest.rate < 1e-30
    assert rest.rate == pytest.approx(cells.stationary(0.0, 0.0).rate, rel=0.02)
    assert rest.eigenvalues[0] == pytest.approx(-0.017, rel=1e-4)
    assert bk.steady_state(cells.replace(sigma=0.005).full_density()).rate == 0


@pytest.mark.parametrize(
    "cells",
    [CH, CH.replace(I=-0.04), CH.replace(domain="open", b=-0.05), FS],
    ids=["tonic", "rare", "open", "FS"],
)
def test_profiles_obey_the_balance_of_w(cells):
    steady = bk.steady_state(cells.full_density())
    joint, p = steady.profiles["joint"], cells.parameters
    v, w = joint.axes["v"], joint.axes["w"]
    density, conditional = steady.profiles["density"].values, steady.profiles["conditional"].values
    across = steady.profiles["w_density"].values
    assert joint.values.min() >= 0
    assert np.trapezoid(density, v) == pytest.approx(1, abs=5e-4)
    assert np.trapezoid(joint.values, w) == pytest.approx(density, abs=1e-6 * density.max())
    assert np.trapezoid(abs(np.trapezoid(joint.values, v, axis=0) - across), w) < 0.02
    balance = np.trapezoid(cells.W_inf(v) * density, v) + p["tau_w"] * p["w_jump"] * steady.rate
    means = (
        steady.state["w"],
        np.trapezoid(w * across, w),
        np.trapezoid(np.nan_to_num(conditional) * density, v),
    )
    assert means == pytest.approx([balance] * 3, rel=3e-3)


def test_fast_spiking_neurons_are_tonic_where_the_closure_oscillates():
    steady = bk.steady_state(FS.full_density())
    assert steady.stable
    assert not bk.steady_state(FS.closure()).stable
    trace = bk.simulate(FS.network(4000), 200, start="firing")
    assert steady.rate == pytest.approx(trace["rate"][trace.t > 50].mean(), rel=5e-3)


def test_synchronous_spiking_is_told_from_bursting():
    diagram = bk.diagram(CH.replace(g=1.0, sigma=0.014).full_density(), {"I": (0.15, 0.3)})
    modes = {point.note: point for point in diagram.points if point.kind == "H"}
    assert set(modes) == {"spiking", "bursting"}
    firing = 2 * np.pi * modes["spiking"].state["s"] / 1.5
    assert 1 < modes["spiking"].omega / firing < 1.4
    assert modes["bursting"].omega < firing / 5


def test_no_harmonic_grows_by_aliasing():
    """The network fires tonically here, and unfiltered moments have false unstable modes at 2ν and 3ν."""
    assert bk.steady_state(CH.replace(g=2.8, I=0.6).full_density()).stable
    assert bk.steady_state(bk.Population.preset("RS", g=0.587, I=0.1455, sigma=0.003).full_density()).stable


def test_a_harmonic_beyond_the_rows_is_not_passed_over_in_silence():
    """With this delay only the third harmonic grows in the closure."""
    cells = {"drift": "v*(v - 0.33) - w + 0.4 - 0.1*s", "adaptation": "(0.011*v - w)/60", "w_jump": 0.028}
    cells |= {"v_peak": 1.42, "v_reset": 0.33, "sigma": 0.003, "domain": "reflecting"}
    circuit = bk.Circuit({"E": cells}, {"s": "(delay(rate_E, 1.3) - s)/1.5"}, {})
    assert any("above the second" in note for note in bk.steady_state(circuit.full_density()).notes)
    assert not bk.steady_state(CH.full_density()).notes


@pytest.mark.parametrize(("I", "stable"), [(3, True), (10, False)])
def test_neurons_that_burst_by_themselves(I, stable):
    """Izhikevich's chattering cell. At I = 3 it rests far below its reset, and noise sets off each burst."""
    shape = {"F": "0.04*v**2+5*v+140", "b": 0.2, "tau_w": 50, "v_reset": -50, "v_peak": 30, "w_jump": 2}
    cells = bk.Population(**shape, e_r=0, tau_s=5, sigma=1, domain="open", g=0.1 * (I == 10), I=I)
    steady = bk.steady_state(cells.full_density())
    assert steady.stable == stable
    if stable:
        trace = bk.simulate(cells.network(1000), 1500)
        assert steady.rate == pytest.approx(trace["rate"][trace.t > 500].mean(), rel=0.04)


def test_a_fold_has_a_zero_eigenvalue_however_the_rows_move():
    model = bk.Population.preset("RS", g=1.12, I=-0.028, sigma=0.05).full_density()
    (fold,) = bk.diagram(model, {"I": (-0.0255, -0.0245)}).points
    curve = bk.fold_curve(fold, {"g": (0.94, 1.15), "I": (-0.03, 0)})
    assert sorted(point.kind for point in curve.points) == ["BT", "CP"]


def test_derivatives_match_differences():
    cells = CH.replace(tau_W="tau_w*exp(-v/2)", I=0.03)
    free = ("g", "I", "sigma", "w_jump", "b", "tau_w", "v_reset", "v_peak", "tau_s", "s_jump", "e_r", "alpha")
    equations = cells.full_density().equations(free)
    values = np.array([cells.parameters[name] for name in free])
    u = np.concatenate([equations.guesses(values)[0], values])
    equations.adapt(u)
    local, one, lam = equations.at(u), np.ones(1), 0.02 + 0.1j
    gradient = local.characteristic_gradient(lam, one, one)
    for index, step in enumerate(1e-5 * u):
        above, below = (equations.at(u + sign * step * np.eye(len(u))[index]) for sign in (1, -1))
        assert local.jacobian[:, index] == pytest.approx(
            (above.residual - below.residual) / (2 * step), abs=1e-6
        )
        slope = (above.characteristic(lam) - below.characteristic(lam)).item() / (2 * step)
        assert gradient[index] == pytest.approx(slope, abs=1e-5, rel=1e-5)
    slope = (local.characteristic(lam + 1e-6) - local.characteristic(lam - 1e-6)).item() / 2e-6
    assert gradient[-1] == pytest.approx(slope, rel=1e-6)
    left, right = np.array([1.0, 0.3]), np.array([1.0, 1.1])
    forward = Local.jacobian_gradient(local, left, right)
    assert local.jacobian_gradient(left, right) == pytest.approx(forward, rel=1e-2, abs=1e-3)


def test_the_error_estimate_covers_the_error():
    """The reference is a brute-force solver's, good to about 1e-6 here."""
    (point,) = bk.diagram(CH.replace(g=0.7, I=-0.02).full_density(), {"I": (-0.03, 0.0)}).points
    assert abs(point.parameters["I"] - ROWS[0]["points"][0]["parameters"]["I"]) < 2 * point.error + 1e-6


def test_it_says_why_it_cannot_converge(monkeypatch):
    from bifkit.neurons.fokker_planck_2d import resolution

    monkeypatch.setattr(resolution, "LEVELS", resolution.LEVELS[:2])
    with pytest.raises(bk.ComputationError, match="does not converge: with 13 rows"):
        bk.steady_state(FS.full_density())


def test_it_needs_noise():
    with pytest.raises(bk.InputError, match="sigma > 0"):
        CH.replace(sigma=0).full_density()
    with pytest.raises(bk.InputError, match="sigma > 0"):
        bk.diagram(CH.full_density(), {"sigma": (0, 0.1)})


def one_population(drift, adaptation, synapse="rate_E - s/5", parameters=None, **numbers):
    neurons = {"drift": drift, "adaptation": adaptation, **numbers}
    return bk.Circuit({"E": neurons}, {"s": synapse}, parameters or {})


def test_weak_noise_gives_the_rate_of_the_noiseless_orbit():
    """Level rows did not converge here. Noise this weak changes the period of the orbit by far less."""
    cells = bk.Population.preset("FS", g=4, I=0.269, sigma=0.01)
    rest = bk.steady_state(cells.full_density())
    p, s = cells.parameters, rest.state["s"]

    def field(_, x):
        v, w = x
        return v * (v - p["alpha"]) - w + p["I"] + p["g"] * s * (1 - v), (p["b"] * v**3 - w) / p["tau_w"]

    def peak(_, x):
        return x[0] - p["v_peak"]

    peak.terminal, w = True, 0.0
    for _ in range(30):
        run = solve_ivp(field, (0, 50), [p["v_reset"], w], events=peak, rtol=1e-9, atol=1e-9)
        w = run.y[1, -1]
    assert rest.rate == pytest.approx(1 / run.t[-1], rel=5e-4)


def test_a_swing_far_above_the_firing_rate_is_found():
    """Strong delayed inhibition. The network swings at 0.7 from about g = 1500, and fires at 0.16."""
    numbers = {"w_jump": 40, "v_reset": -60, "v_peak": -54, "t_ref": 2, "sigma": 0.1}
    drift = "(-25*(v + 70) - w + 700 - g*s)/500"
    cells = one_population(drift, "-w/80", "delay(rate_E, 2) - s/5", {"g": 1400}, **numbers)
    (hopf,) = bk.equilibria(cells.full_density(), {"g": (1300, 1800)}).points
    assert hopf.omega == pytest.approx(0.77, abs=0.02)
    swings = []
    for side in (-250, 250):
        s = bk.simulate(cells.replace(g=hopf.parameters["g"] + side).network(3000), 600, start="firing")["s"]
        swings.append(s[len(s) // 2 :].std() / s.mean())
    assert swings[0] < 0.1 < 0.25 < swings[1]


def test_the_balance_of_w_does_not_hop_across_the_onset_of_firing():
    numbers = {"w_jump": 2, "v_reset": -65, "v_peak": 30, "sigma": 0.5}
    cells = one_population("0.04*v**2 + 5*v + 145 - w", "0.02*(0.25*v - w)", **numbers)
    rate = bk.simulate(cells.network(300), 1500)["rate_E"]
    found = bk.steady_state(cells.full_density()).observables["rate_E"]
    assert found == pytest.approx(rate[len(rate) // 3 :].mean(), rel=0.02)


def test_a_stray_ritz_value_does_not_hide_the_stability_of_very_regular_firing():
    numbers = {"w_jump": 0, "v_reset": -58, "v_peak": -40, "sigma": 0.1}
    drift = "(10*(-70 - v + 2*exp((v + 50)/2)) - w + 500 - 7.7*s*v)/200"
    cells = one_population(drift, "(2*(v + 70) - w)/30", **numbers)
    exact, closure = (
        bk.steady_state(level).eigenvalues[0] for level in (cells.full_density(), cells.closure())
    )
    assert exact == pytest.approx(closure, abs=5e-4)  # w hardly moves within so short an interval


def test_a_state_that_a_finer_grid_moves_far_has_a_note():
    numbers = {"w_jump": 0, "v_reset": -58, "v_peak": -40, "sigma": 0.1}
    drift = "(12*(-70 - v + 2*exp((v + 50)/2)) - w + 28.5)/200"  # such a neuron can either rest or fire
    rest = bk.steady_state(one_population(drift, "(-10*(v + 70) - w)/300", **numbers).full_density())
    assert rest.error < 1e-2 or any("artefact" in note for note in rest.notes)


def test_a_branch_resolves_its_hopf_point_as_a_hopf_curve_does():
    """A grid that is checked only for the steady state makes this l1 a quarter too small."""
    model = bk.Population.preset("CH", g=3, I=0, sigma=0.01).full_density()
    (hopf,) = bk.equilibria(model, {"g": (2.6, 3.4)}).points
    curve = bk.hopf_curve(hopf, {"g": (2.6, 3.4), "I": (-1e-9, 0.002)})
    assert hopf.l1 == pytest.approx(curve["l1"][curve["I"].argmin()], rel=0.02)


@pytest.mark.slow
def test_where_grids_disagree_a_curve_is_drawn_once_and_no_bautin_point_goes_unmentioned():
    """Near g = 3.7 a few neurons turn back before the peak, and w has a tail that no grid holds whole."""
    model = bk.Population.preset("FS", g=1, I=0.28, sigma=0.04).full_density()
    diagram = bk.diagram(model, {"g": (0, 4), "I": (-0.15, 0.3)})
    (curve,) = (curve for curve in diagram.curves if curve.kind == "H")
    clear = curve["l1"][abs(curve["l1"]) > 1e-5]
    told = sum(point.kind == "GH" for point in curve.points) + sum(
        "l1 changes" in note for note in diagram.notes
    )
    assert np.count_nonzero(np.diff(np.sign(clear))) == told
