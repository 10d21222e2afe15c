"""Files of every format version that was ever written must load, and mean what they meant."""

from pathlib import Path

import numpy as np
import pytest

import bifkit as bk
from bifkit.files.result_files import FORMAT
from tests.references import POPULATIONS


@pytest.fixture(params=range(1, FORMAT + 1))
def folder(request):
    return Path(__file__).parents[1] / "samples" / f"format-{request.param}"


def test_a_family_holds_the_reference_points_and_its_models(folder):
    for diagram, row in zip(bk.load(folder / "family.nc"), POPULATIONS["diagrams"][1::-1], strict=True):
        assert diagram.model.population == bk.Population.preset(
            "CH", g=0.56, I=0.055, sigma=row["population"]["sigma"]
        )
        expected = sorted(point["parameters"]["g"] for point in row["points"])
        assert sorted(point.parameters["g"] for point in diagram.points) == pytest.approx(expected)


def test_cycles_keep_their_orbits(folder):
    diagram = bk.load(folder / "diagram.nc")
    (branch,) = (curve for curve in diagram.curves if curve.kind == "LC")
    for b1, orbit in zip(branch["b1"], branch.orbits, strict=True):
        square = (orbit.values**2).sum(axis=1)
        np.testing.assert_allclose(b1 + square - square**2, 0, atol=1e-4)


def test_a_point_can_be_continued(folder):
    curve = bk.hopf_curve(bk.load(folder / "point.nc"), {"b1": (-1, 1), "b2": (-2, 2)})
    assert [(point.kind, round(point.parameters["b2"], 8)) for point in curve.points] == [("GH", 0)]


def test_steady_states_rebuild_every_level(folder):
    states = bk.load(folder / "steady.nc")
    assert [rest.model.record()["type"] for rest in states] == ["closure", "nu-map", "full"]
    for rest in states:
        density = rest.profiles["density"]
        assert rest.stable and np.trapezoid(density.values, density.axes["v"]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("kind", ["curve", "trace"])
def test_csv_agrees_with_netcdf(kind, folder):
    table = np.genfromtxt(folder / f"{kind}.csv", delimiter=",", names=True)
    for name, values in bk.load(folder / f"{kind}.nc").columns.items():
        np.testing.assert_array_equal(table[name], values)


def test_scans_and_comparisons_keep_their_regions(folder):
    scan, comparison = bk.load(folder / "scan.nc"), bk.load(folder / "comparison.nc")
    np.testing.assert_array_equal(scan.bursting, scan["growth"] > 0)
    assert comparison.scan.model.neurons == 300 and comparison.overlap > 0.7
    assert bk.compare(comparison.diagram, comparison.scan).overlap == pytest.approx(
        comparison.overlap, abs=0.02
    )
