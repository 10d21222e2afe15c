"""Steady states, single curves, continuing earlier results, and bad input."""

import numpy as np
import pytest

import bifkit as bk

BRUSSELATOR = {"x": "a - (b + 1)*x + x**2*y", "y": "b*x - x**2*y"}


@pytest.fixture
def brusselator():
    return bk.System(BRUSSELATOR, parameters={"a": 1, "b": 1.5}, state={"x": 1, "y": 1.5})


@pytest.fixture
def switch():
    return bk.System({"x": "p + q*x - x**3"}, parameters={"p": 0, "q": 1}, state={"x": 2})


@pytest.mark.parametrize("guess", [None, {"x": 0, "y": 0}, {"x": 300, "y": -40}])
def test_steady_state_from_a_rough_guess_or_none(brusselator, guess):
    rest = bk.steady_state(brusselator.replace(b=3), guess)
    assert rest.state == pytest.approx({"x": 1, "y": 3}, abs=1e-12)
    assert rest.eigenvalues == pytest.approx(0.5 + np.array([1j, -1j]) * 0.75**0.5)
    assert not rest.stable
    assert rest.error < 1e-12


def test_coexisting_steady_states(switch):
    states = sorted(bk.steady_states(switch), key=lambda rest: rest.state["x"])
    assert [rest.state["x"] for rest in states] == pytest.approx([-1, 0, 1], abs=1e-12)
    assert [rest.stable for rest in states] == [True, False, True]


def test_no_steady_state():
    model = bk.System({"x": "p + x**2"}, parameters={"p": 1}, state={"x": 0.3})
    with pytest.raises(bk.ComputationError, match="no steady state"):
        bk.steady_state(model)
    with pytest.raises(bk.ComputationError, match="no steady state"):
        bk.diagram(model, {"p": (0.5, 1)})
    assert [point.kind for point in bk.diagram(model, {"p": (-0.1, 1)}).points] == ["LP"]


@pytest.mark.parametrize("drive", [1.2, 1.5])
def test_a_leap_from_a_singular_guess_finds_no_false_steady_state(drive):
    pendulum = bk.System({"x": "y", "y": "I - sin(x) - y/2"}, {"I": drive}, {"x": -np.pi / 2, "y": 0})
    with pytest.raises(bk.ComputationError, match="no steady state"):
        bk.steady_state(pendulum)


def test_a_run_away_along_an_unstable_direction_finds_none_either():
    pendulum = bk.System({"x": "y", "y": "I - sin(x) - d*y"}, {"I": 0.2, "d": 0.5}, {"x": 0, "y": 0})
    assert not bk.diagram(pendulum, {"I": (-1.5, 1.5), "d": (-1, 1)}).notes
    with pytest.raises(bk.ComputationError, match="no steady state"):
        bk.steady_state(pendulum.replace(I=1.5, d=-1))


def test_a_steady_state_many_orders_from_the_guess():
    model = bk.System({"x": "1e12 - x", "y": "x*y - 1"}, {}, {"x": 1, "y": 0})
    assert bk.steady_state(model).state == pytest.approx({"x": 1e12, "y": 1e-12}, rel=1e-12, abs=0)


def test_max_period_is_any_positive_number_but_no_truth_value(switch):
    assert bk.diagram(switch, {"p": (-1, 1)}, max_period=np.int64(30)).settings["max_period"] == 30
    with pytest.raises(bk.InputError, match="max_period must be a positive number"):
        bk.diagram(switch, {"p": (-1, 1)}, max_period=True)


def test_a_branch_has_its_stability_and_leads_to_a_hopf_curve(brusselator):
    branch = bk.equilibria(brusselator, {"b": (0, 4)})
    assert branch["y"] == pytest.approx(branch["b"], abs=1e-12)
    clear = abs(branch["b"] - 2) > 1e-9
    assert (branch["stable"] == (branch["b"] < 2))[clear].all()
    curve = bk.hopf_curve(branch.points[0], {"a": (0.1, 3), "b": (0, 4)})
    a = curve["a"]
    assert curve["b"] == pytest.approx(1 + a**2, abs=1e-12)
    assert curve["omega"] == pytest.approx(a, abs=1e-12)
    assert curve["l1"] == pytest.approx(-(2 + a**2) / (2 * a * (1 + 2 * a**2)), rel=1e-5)
    assert [str(end) for end in curve.ends] == ["reached a bound (a = 0.1)", "reached a bound (b = 4)"]


def test_a_fold_curve_passes_its_cusp(switch):
    fold = bk.equilibria(switch, {"p": (-1, 1)}).points[0]
    curve = bk.fold_curve(fold, {"p": (-1, 1), "q": (-1, 1.5)})
    assert 27 * curve["p"] ** 2 == pytest.approx(4 * curve["q"] ** 3, abs=1e-11)
    (cusp,) = curve.points
    assert (cusp.kind, cusp.coefficients["c"]) == ("CP", pytest.approx(-1))
    again = bk.fold_curve(cusp, {"p": (-1, 1), "q": (-1, 1.5)})
    assert np.ptp(again["p"]) == pytest.approx(np.ptp(curve["p"]))


def test_a_loaded_result_is_continued_further(brusselator, tmp_path):
    bk.save(bk.diagram(brusselator, {"b": (1, 3), "a": (0.5, 1.2)}), tmp_path / "small.nc")
    loaded, wider = bk.load(tmp_path / "small.nc"), {"b": (0, 10), "a": (0.1, 4)}
    for curve in (bk.hopf_curve(loaded.curves[0], wider), *bk.diagram(loaded, wider).curves):
        assert (curve["a"].min(), curve["a"].max()) == pytest.approx((0.1, 3))


def test_agrees_with_pycont_lite():
    pycont = pytest.importorskip("pycont")
    theirs = pycont.arclengthContinuation(
        lambda u, p: np.array([p + u[0] - u[0] ** 3]),
        np.array([-1.0]),
        0.0,
        1e-6,
        2e-2,
        1e-2,
        400,
        {"param_min": -1.0, "param_max": 1.0, "analyze_stability": False},
        verbosity="off",
    )
    model = bk.System({"x": "p + x - x**3"}, parameters={"p": 0}, state={"x": -1})
    ours = bk.equilibria(model, {"p": (-1, 1)})
    folds = sorted({round(float(event.p), 5) for event in theirs.events if event.kind == "LP"})
    exact = [-2 / 27**0.5, 2 / 27**0.5]
    assert sorted(point.parameters["p"] for point in ours.points) == pytest.approx(exact, abs=1e-13)
    assert folds == pytest.approx(exact, abs=1e-2)  # pycont-lite places them to within its step
    for branch in theirs.branches:
        inside = (abs(branch.p_path) < 0.99) & (abs(abs(branch.p_path) - exact[1]) > 1e-2)
        on_ours = np.interp(branch.u_path[inside, 0], ours["x"], ours["p"])
        assert on_ours == pytest.approx(branch.p_path[inside], abs=3e-3)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"B": (0, 1)}, "did you mean 'b'"),
        ({"b": (1, 1)}, "empty"),
        ({"b": (0, np.inf)}, "finite"),
        ({"b": (np.nan, 1)}, "finite"),
        ({"b": 3}, "two numbers"),
        ({}, "1 or 2"),
    ],
)
def test_bad_bounds(brusselator, bounds, message):
    with pytest.raises(bk.InputError, match=message):
        bk.diagram(brusselator, bounds)


def test_bad_starts(brusselator):
    (hopf,) = bk.equilibria(brusselator, {"b": (0, 4)}).points
    with pytest.raises(bk.InputError, match="cannot start from a Hopf point"):
        bk.fold_curve(hopf, {"a": (0, 2), "b": (0, 4)})
    with pytest.raises(bk.InputError, match="outside the bounds"):
        bk.hopf_curve(hopf, {"a": (0, 2), "b": (3, 4)})
    with pytest.raises(bk.InputError, match="choose a level"):
        bk.diagram(bk.Population.preset("CH"), {"g": (0, 1)})


def test_an_interrupted_diagram_keeps_its_curves():
    def field(state, parameters):
        if 0.5 < parameters["p"] < 0.7:
            raise KeyboardInterrupt
        return {"x": parameters["p"] - state["x"]}

    model = bk.System(field, parameters={"p": 0.1}, state={"x": 0})
    with pytest.warns(bk.BifkitWarning, match="interrupted"):
        diagram = bk.diagram(model, {"p": (0, 1)})
    assert not diagram.complete
    assert diagram.curves[0]["p"].max() > 0.4


@pytest.mark.parametrize(
    "names", [("stable_", "u"), ("stable", "stable_"), ("u", "stable"), ("stable_", "stable")]
)
def test_our_columns_are_told_from_a_models_of_like_names(names, tmp_path):
    variable, output = names
    model = bk.System({variable: f"p - {variable}"}, {"p": 5}, aux={output: f"2*{variable}"})
    bk.save(curve := bk.equilibria(model, {"p": (2, 9)}), tmp_path / "curve.nc")
    for held in (curve, bk.load(tmp_path / "curve.nc")):
        assert (held.own("stable") == 1).all()
        assert held[variable] == pytest.approx(held["p"]) and held[output] == pytest.approx(2 * held["p"])


@pytest.mark.parametrize("initial", [1, 0])
def test_a_branch_from_a_fold_at_zero_is_measured_as_anywhere_else(initial):
    """The Jacobian vanishes there, so the least move changes it."""
    fold = bk.equilibria(bk.System({"x": "p - x**2"}, {"p": 0.5}, {"x": initial}), {"p": (-1, 1)}).points[0]
    branch = bk.equilibria(fold, {"p": (-1, 1)})
    assert sorted(branch["x"][[0, -1]]) == pytest.approx([-1, 1])
    assert len(branch) < 200


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_a_curve_from_a_point_does_not_depend_on_the_units_of_the_state(unit):
    def curve(unit):
        x, y = f"(x/{unit})", f"(y/{unit})"
        equations = {"x": f"{unit}*({x} - {x}**3/3 - {y} + I)", "y": f"{unit}*r*({x} + 0.7 - 0.8*{y})"}
        model = bk.System(equations, {"I": 0, "r": 0.08}, {"x": -1.2 * unit, "y": -0.6 * unit})
        return bk.hopf_curve(bk.equilibria(model, {"I": (0, 2)}).points[0], {"I": (0, 2), "r": (0.01, 2)})

    plain, scaled = curve(1), curve(unit)
    assert len(scaled) == pytest.approx(len(plain), rel=0.1)
    assert [point.kind for point in scaled.points] == [point.kind for point in plain.points]
