"""The discretisations and the block solver, against dense algebra, closed forms and each other."""

import numpy as np
import pytest
from scipy.linalg import eigvals

import bifkit as bk
from bifkit.circuits.population_levels import beginning_of
from bifkit.neurons.fokker_planck_2d.adaptation_grid import Moments, Shape, Stencils
from bifkit.neurons.fokker_planck_2d.elements import Mesh
from bifkit.neurons.fokker_planck_2d.generator import Grid, Resolvent
from bifkit.neurons.fokker_planck_2d.grid_builder import GridBuilder, RefinementLevel, Setting
from bifkit.neurons.fokker_planck_2d.response import SteadyDensity
from bifkit.neurons.neuron import Inputs
from bifkit.neurons.steady import steady_points

CH = bk.Population.preset("CH", g=0.7, I=0.1, sigma=0.04)


def driven(cells, s, w):
    p, neuron = cells.parameters, beginning_of(cells, "rest").members[0].neuron
    return neuron, Inputs(p["I"] + p["g"] * s, p["g"] * s, cells.diffusion), w


def planner_for(cells):
    setting = Setting.guessed(*driven(cells, *steady_points(cells)[0]), 1 / 1.5)
    return GridBuilder(setting).fitted(RefinementLevel(Moments, 8))


def solved(cells, rung, fineness=1.0, may_shear=False):
    planner = planner_for(cells).fitted(rung, may_shear=may_shear)
    return planner.setting.solve(planner.grid(rung, fineness))


def reinject(generator, change, outflow):
    change[:, generator.mesh.reset] += (
        generator.mesh.element.bottom[:, None] * (outflow @ generator.jump.T)[:, None]
    )


def dense_generator(steady):
    """L from the matrix-free form, which shares nothing with the blocks, and the total outflow."""
    generator, grid, element = steady.generator, steady.grid, steady.grid.mesh.element
    units = np.eye(steady.density.size).reshape(-1, *steady.density.shape)
    change, outflow = generator.varied(generator.fields, units)
    jumps = element.top @ units
    jumps[:, :-1] -= element.bottom @ units[:, 1:]
    penalty = grid.penalty[:, None] * jumps
    change -= element.top[:, None] * penalty[:, :, None]
    change[:, 1:] += element.bottom[:, None] * penalty[:, :-1, None]
    outflow += penalty[:, -1]
    if grid.shear:
        across = grid.shear.across(0.0)
        change += (across.weights[1] * units) @ across.matrices[2].T
    reinject(generator, change, outflow)
    return change.reshape(len(units), -1).T, outflow.sum(axis=1)


@pytest.mark.parametrize("domain", ["reflecting", "open"])
@pytest.mark.parametrize(
    ("kind", "rows", "sheared"), [(Moments, 6, False), (Stencils, 12, False), (Stencils, 12, True)]
)
def test_the_block_solver_solves_the_dense_system(domain, kind, rows, sheared):
    rung = RefinementLevel(kind, rows)
    steady = solved(CH.replace(domain=domain, I=0.3 if sheared else 0.1), rung, 0.6, sheared)
    assert bool(steady.grid.shear) == sheared
    matrix, _ = dense_generator(steady)
    weights = np.repeat(steady.grid.mesh.weights, rung.size)
    assert abs(matrix.sum(axis=0)).max() < 1e-9  # no mass is lost
    assert abs(matrix @ steady.density.ravel()).max() < 1e-10
    assert weights @ steady.density.ravel() == pytest.approx(1, abs=1e-12)

    source = np.random.default_rng(0).standard_normal(len(weights))
    source -= source.mean()
    for lam in (0.0, 0.3, 0.1 + 0.7j):
        answer = Resolvent(steady.generator, lam).answer(source.reshape(1, *steady.density.shape))[0].ravel()
        assert lam * weights * answer - matrix @ answer == pytest.approx(source, abs=1e-6)
        assert abs(weights @ answer) < 1e-8


def test_neurons_that_are_pressed_against_the_wall_leave_the_solver_sound():
    """After a spike the w of these is so high that the layer at the wall is a thirtieth of a usual cell."""
    cells = bk.Population.preset("FS", g=3.8, I=0.12, sigma=0.05)
    many, more = (solved(cells, RefinementLevel(Stencils, rows)) for rows in (52, 100))
    assert many.rate == pytest.approx(more.rate, rel=2e-3)


def test_the_rate_converges_at_high_order_in_v():
    cells = CH.replace(b=0, w_jump=0, sigma=0.3, I=0.0)  # so that the layer at the peak is resolved
    exact, rows = cells.stationary(0.1, 0.0).rate, Moments(4, Shape(1e-3, 0.0, 0.0, 1.0))
    errors = []
    for count in (8, 16):
        grid = Grid(Mesh(np.linspace(0, 1, count + 1), 4), rows, np.zeros(count))
        errors.append(abs(SteadyDensity(grid, *driven(cells, 0.1, 0.0)).rate / exact - 1))
    assert errors[1] < 1e-9
    assert np.log2(errors[0] / errors[1]) > 6.5


@pytest.mark.parametrize("kind", [Moments, Stencils])
@pytest.mark.parametrize("skewness", [-1.0, 0.0, 3.0])
def test_rows_move_the_low_moments_exactly(kind, skewness):
    rows = kind(12 if kind is Moments else 40, Shape(0.01, skewness, 0.004, 2.0))
    x, masses = rows.offsets, 1.0 * (np.arange(len(rows.offsets)) == len(rows.offsets) // 2)
    for power in range(3):
        assert x**power @ rows.jump(0.004) @ masses == pytest.approx((x + 0.004) ** power @ masses, abs=1e-12)
        for sign in (-1, 1):
            change = rows.drifted(masses, np.full(len(x), sign))
            assert x**power @ change == pytest.approx(power * x ** max(power - 1, 0) @ masses, abs=1e-9)


@pytest.mark.parametrize("I", [0.1, -0.04])
def test_moments_and_stencils_agree(I):
    cells = CH.replace(I=I)
    few, many = solved(cells, RefinementLevel(Moments, 13)), solved(cells, RefinementLevel(Stencils, 40))
    assert few.rate == pytest.approx(many.rate, rel=1e-4)
    assert few.response(np.array([0.1j]))[0][0, 0, 0] == pytest.approx(
        many.response(np.array([0.1j]))[0][0, 0, 0], rel=2e-4
    )


@pytest.mark.parametrize("domain", ["reflecting", "open"])
@pytest.mark.parametrize("t_ref", [0.0, 0.8])
def test_sheared_and_level_rows_agree(domain, t_ref):
    """The shear is a change of variables, so it must leave the response to each input as it is."""
    cells = bk.Population.preset("FS", g=2, I=0.1, sigma=0.05, domain=domain)
    neuron, inputs, w = driven(cells, 0.25, 0.37)
    start = GridBuilder(Setting.guessed(neuron._replace(t_ref=t_ref), inputs, w, 1 / 1.5))
    answers = []
    for rows, may_shear in ((32, True), (80, False)):
        rung = RefinementLevel(Stencils, rows)
        builder = start.fitted(RefinementLevel(Stencils, 32), may_shear=may_shear)
        setting = builder.setting
        steady = SteadyDensity(builder.grid(rung, 1.0), setting.neuron, inputs, setting.w, (True, True, True))
        assert bool(steady.grid.shear) == may_shear
        gains = steady.response(np.array([0, 0.4j]))[0]
        answers.append([steady.rate, steady.centre + steady.offset, *gains.ravel(), steady.cubic_gain(0.3)])
    assert answers[0][:2] == pytest.approx(answers[1][:2], rel=1e-4)
    assert answers[0][2:-1] == pytest.approx(answers[1][2:-1], rel=1e-3, abs=1e-3)
    assert answers[0][-1] == pytest.approx(answers[1][-1], rel=3e-2)


def test_arnoldi_finds_the_leading_eigenvalues_of_the_dense_system():
    cells = CH.replace(g=1.2, sigma=0.014)  # two real eigenvalues and a fast pair grow
    equations = cells.full_density().equations()
    local = equations.at(steady_points(cells)[0])
    (steady,) = local.states
    matrix, outflow = dense_generator(steady)
    source, leaving = (1.2 * part.sum(axis=0) for part in steady.sources)  # A and B both rise by g s
    reinject(steady.generator, source[None], leaving[None])
    rise = leaving.sum()
    coupled = np.block([[rise - 1 / 1.5, outflow], [source.reshape(-1, 1), matrix]])
    every = eigvals(coupled / np.append(1, np.repeat(steady.grid.mesh.weights, len(leaving)))[:, None])
    every = every[abs(every) > 1e-7]  # the total mass is not free to change
    found = local.eigenvalues()
    assert (found.real > 0).sum() == (every.real > 0).sum() == 4
    assert found.real == pytest.approx(np.sort(every.real)[::-1][: len(found)], rel=5e-3)
    assert max(abs(every - value).min() for value in found[:4]) < 1e-6
