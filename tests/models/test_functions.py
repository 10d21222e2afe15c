"""A Python function as a model, against the same model as text."""

import json
import math

import numpy as np
import pytest

import bifkit as bk
from bifkit.errors import Undefined

PARAMETERS, STATE = {"a": 1.0, "b": 1.5}, {"x": 1.0, "y": 1.5}
BRUSSELATOR = bk.System({"x": "a - (b + 1)*x + x**2*y", "y": "b*x - x**2*y"}, PARAMETERS, STATE)


def sides(x, y, a, b):
    return [a - (b + 1) * x + x**2 * y, b * x - x**2 * y]


def opaque(function):
    """The function with its arguments forced to floats, so that it cannot be traced."""
    return lambda u, p: function(*map(float, u), *map(float, p))


CONVENTIONS = [
    sides,
    lambda u, p: sides(u[0], u[1], p["a"], p["b"]),
    lambda u, p: np.array(sides(*u, p.a, p.b)),
    lambda u, p: tuple(sides(*u, *p)),
    lambda state, params: dict(zip("yx", sides(state["x"], state["y"], **params)[::-1], strict=True)),
    lambda t, y, a, b: sides(*y, a, b),
    lambda x, t, b, a: sides(*x, a, b),
    lambda u, p, t: sides(u.x, u.y, p[0], p[1]),
    lambda t, u, *args: sides(*u, *args),
    lambda u, **p: sides(*u, **p),
    lambda u, unused=3, *, a=7, b=8: sides(*u, a, b),
    lambda y, x, p: sides(x, y, *p.values()),
]


@pytest.mark.parametrize("function", CONVENTIONS)
def test_every_calling_convention_gives_the_formulas(function):
    assert bk.System(function, PARAMETERS, STATE) == BRUSSELATOR


def test_numpy_is_traced():
    weights = np.array([[1.0, -2.0], [0.5, 0.0]])

    def network(u, a, b):
        inner = np.where(u[0] > 0, np.exp(u[0]), np.maximum(u[1], 0)) * np.float64(2)
        return -u + np.tanh(weights @ u + a) + b * weights[0] * inner + abs(u).sum()

    system = bk.System(network, PARAMETERS, STATE)
    assert system.formulas
    expected = network(np.array([-0.3, 0.4]), 1.0, 1.5)
    assert list(system.rhs({"x": -0.3, "y": 0.4}).values()) == pytest.approx(expected, rel=1e-14)


def test_one_variable_may_be_a_number_or_an_array():
    for function in (lambda x, a: a - x**2, lambda x, a: [a - x[0] ** 2]):
        assert bk.System(function, {"a": 1}, {"x": 3}).formulas == {"x": "a - x**2"}


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e4])
def test_differences_reach_the_stated_accuracy(scale):
    def neuron(v, w, I):
        v /= scale
        calcium = 2.2 * (1 + math.tanh((v + 1.2) / 18)) * (v - 120)
        gate = (0.5 * (1 + math.tanh((v - 2) / 30)) - w) * math.cosh((v - 2) / 60)
        return [scale * (I - 2 * (v + 60) - calcium - 8 * w * (v + 84)) / 20, 0.04 * gate]

    text = {
        "v": "s*(I - 2*(V + 60) - 2.2*(1 + tanh((V + 1.2)/18))*(V - 120) - 8*w*(V + 84))/20",
        "w": "0.04*(0.5*(1 + tanh((V - 2)/30)) - w)*cosh((V - 2)/60)",
    }
    text = {name: side.replace("V", "(v/s)") for name, side in text.items()}
    state, u = {"v": -40 * scale, "w": 0.05}, np.array([-25 * scale, 0.14, 90])
    system = bk.System(opaque(neuron), {"I": 50}, state)
    assert not system.formulas
    rough = system.equations(["I"]).at(u)
    exact = bk.System(text, {"I": 50, "s": scale}, state).equations(["I"]).at(u)
    np.testing.assert_allclose(rough.jacobian, exact.jacobian, rtol=1e-10)
    states = u[:2] * np.linspace(-2, 2, 9)[:, None]
    _, jacobians = rough.equations.batch(states, u[2:])
    np.testing.assert_allclose(jacobians, exact.equations.batch(states, u[2:])[1], rtol=1e-7)
    q = np.array([(10 + 3j) * scale, 0.1 - 0.2j])
    for order, tolerance in ((2, 1e-9), (3, 1e-7), (4, 1e-6), (5, 1e-4)):
        vectors = [q, q, q.conj(), q.real, q.conj()][:order]
        np.testing.assert_allclose(rough.derivative(*vectors), exact.derivative(*vectors), rtol=tolerance)
    left = np.array([1 / scale, 2j])
    np.testing.assert_allclose(
        rough.bilinear_gradient(left, q)[:2], exact.bilinear_gradient(left, q)[:2], 1e-4
    )


def test_differences_respect_kinks_and_domains():
    flow = bk.System(lambda x: [math.sqrt(x) ** 5 + (x if x < 1 else 3 * x - 2)], state={"x": 2}).equations()
    for x, slope in ((0.999, 2.5 * 0.999**1.5 + 1), (1.001, 2.5 * 1.001**1.5 + 3), (0, 1)):
        assert flow.at(np.array([x])).jacobian[0, 0] == pytest.approx(slope, rel=1e-9)
    with pytest.raises(Undefined):
        flow.at(np.array([-1.0]))
    velocities, _ = flow.batch(np.array([[-1.0], [1.0]]), np.empty(0))
    np.testing.assert_array_equal(velocities, [[np.nan], [2]])


def test_an_untraced_function_finds_the_hopf_point():
    [point] = bk.diagram(bk.System(opaque(sides), PARAMETERS, STATE), {"b": (1, 3)}).points
    [exact] = bk.diagram(BRUSSELATOR, {"b": (1, 3)}).points
    assert point.parameters["b"] == pytest.approx(2, abs=1e-9)
    assert point.l1 == pytest.approx(exact.l1, rel=1e-6)


def test_a_stored_function_says_how_to_attach_it_again():
    record = json.loads(json.dumps(bk.System(opaque(sides), PARAMETERS, STATE).replace(b=2).record()))
    loaded = bk.System.from_record(record)
    assert loaded.record() == record
    with pytest.raises(bk.InputError, match="with_function"):
        loaded.rhs()
    assert loaded.with_function(sides) == BRUSSELATOR.replace(b=2)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda u, p: [u[0]], "must return 2"),
        (lambda u, p: [p["c"], 0], "KeyError"),
        (lambda t, u, p: [math.sin(t), 0], "depends on time"),
        (lambda u, a: u, "do not match"),
        (lambda u, a, b, c: u, "do not match"),
        (lambda u, p: None, "must return 2"),
    ],
)
def test_a_function_that_does_not_fit_is_refused(function, cause):
    with pytest.raises(bk.InputError, match=cause):
        bk.System(function, PARAMETERS, STATE)
