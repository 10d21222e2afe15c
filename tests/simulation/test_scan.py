import numpy as np
import pytest

import bifkit as bk
from bifkit.simulation.refinement import UNKNOWN, boundary
from tests.simulation.toys import BOX, Disc, assert_same

CH = bk.Population.preset("CH", sigma=0.04)


def test_a_growth_rate_and_its_zero_contour():
    scan = bk.scan(Disc(), {"x": (-1, 1), "y": (-0.8, 1)}, (15, 11))
    growth = 0.62 - np.hypot(scan["x"][:, None], scan["y"])
    assert scan["growth"] == pytest.approx(growth)
    assert (scan.bursting == (growth > 0)).all()
    (circle,) = scan.boundary
    assert np.hypot(circle[:, 0], circle[:, 1]) == pytest.approx(0.62, abs=2e-3)


def test_refinement_finds_the_full_meshs_region_with_a_third_of_its_runs():
    refined, full = bk.scan(Disc(), BOX, (9, 7), refine=2), bk.scan(Disc(), BOX, (33, 25), refine=0)
    assert (refined.region == full.region).all()
    assert refined.simulated.sum() < full.simulated.sum() / 3


def test_refinement_follows_a_tip_that_the_coarse_mesh_misses():
    class Tongue(Disc):
        def growth_rate(self):
            return 0.12 * (0.8 - self.x) - abs(self.y - 0.15)

    refined, full = bk.scan(Tongue(), BOX, (5, 5), refine=3), bk.scan(Tongue(), BOX, (33, 33), refine=0)
    assert not refined.bursting[2:].any() and full.bursting[20:].any()
    assert (refined.region == full.region).all()


def test_the_hopf_line_of_a_system_lies_within_the_uncertainty():
    system = bk.System(
        {"x": "(a - b)*x - y - x*(x**2 + y**2)", "y": "x + (a - b)*y - y*(x**2 + y**2)"},
        {"a": 0, "b": 0},
        {"x": 0.5, "y": 0},
    )
    scan = bk.scan(system, {"a": (0, 2), "b": (0.25, 2.25)}, (3, 3), workers=1)
    excess = scan["a"][:, None] - scan["b"]
    assert (scan.bursting == (excess > 0)).all()
    assert scan["period"][scan.bursting] == pytest.approx(2 * np.pi, rel=1e-4)
    assert scan["amplitude"][scan.bursting] == pytest.approx(2 * np.sqrt(excess[scan.bursting]), rel=1e-2)
    a, b, error, _ = np.vstack(scan.boundary).T
    assert (abs(a - b) <= error).all() and error == pytest.approx(0.25)


def test_unknown_nodes_widen_the_uncertainty():
    region = np.repeat(np.array([[1, 1, UNKNOWN, UNKNOWN, 0, 0]], dtype=np.int8).T, 3, axis=1)
    (line,) = boundary(region, None)
    assert line[:, 0] == pytest.approx(2.5) and line[:, 2] == pytest.approx(1.5)


def test_a_network_gives_the_same_scan_for_any_number_of_workers():
    box = {"g": (0.1, 1.5), "I": (-0.15, 0.1)}
    one, three = (bk.scan(CH.network(200), box, (3, 2), workers=count) for count in (1, 3))
    assert_same(one, three)
    assert one.kinds["rest"].tolist() == [["quiescent", "tonic"], *2 * [["quiescent", "bursting"]]]


def test_two_starts_reveal_bistability():
    # At this strong coupling the mean field has two stable equilibria below I = −0.07, and one above.
    box = {"g": (4.5, 5), "I": (-0.1, 0.1)}
    for model in (CH.network(200), CH.mean_field()):
        scan = bk.scan(model, box, (2, 2), refine=0, workers=1)
        assert scan.bistable.tolist() == [[True, False], [True, False]]
        assert scan.kinds["rest"][0, 0] == "quiescent" and scan.kinds["firing"][0, 0] == "tonic"


def test_a_failed_cell_is_reported_and_the_rest_kept():
    scan = bk.scan(Disc(broken=((1.0, -1.0),)), BOX, (5, 5), refine=0)
    assert scan.failures == ("at x = 1, y = -1: no steady state",)
    assert not scan.complete and "incomplete" in repr(scan)
    assert np.argwhere(scan.failed).tolist() == [[4, 0]]
    assert np.isfinite(scan["growth"]).sum() == 24


def test_progress_ends_at_its_total():
    calls = []
    scan = bk.scan(Disc(), BOX, (6, 6), progress=lambda done, total: calls.append((done, total)))
    assert calls[0][0] == 0 and all(done <= total for done, total in calls)
    assert calls[-1] == (scan.simulated.sum(),) * 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": {"g": (0, 1)}}, "exactly 2"),
        ({"shape": 10}, "two numbers"),
        ({"shape": (1, 10)}, "at least 2"),
        ({"shape": (10**6, 10**6)}, "GB of memory"),
        ({"refine": -1}, "refine"),
        ({"refine": 100}, "refine"),
        ({"workers": 0}, "workers"),
        ({"starts": "asleep"}, "'rest' or 'firing'"),
        ({"starts": []}, "'rest' or 'firing'"),
        ({"duration": 0}, "duration"),
        ({"duration": 1e13}, "GB of memory"),
        ({"scheduler": 8786}, "address"),
        ({"checkpoint": True}, "path"),
        ({"model": CH}, "choose a level"),
        ({"model": CH.network(10**13)}, "GB of memory"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(bk.InputError, match=words):
        bk.scan(**{"model": CH.network(), "bounds": {"g": (0, 1), "I": (0, 1)}, **options})
