import dataclasses
import pickle
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from matplotlib import cycler, pyplot, rc_context
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text

import bifkit as bk
from bifkit.plotting import styles
from bifkit.plotting.canvas import Canvas
from bifkit.plotting.figures import sheet


@cache
def sample(name):
    return bk.load(Path(__file__).parents[1] / "samples" / "format-1" / f"{name}.nc")


@pytest.fixture
def ax():
    return Figure(figsize=(7.4, 4.4), layout="constrained").subplots()


def lines(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label().lstrip("_") == label]


def area(ax, label):
    return next(patch.get_path() for patch in ax.patches if patch.get_label().lstrip("_") == label)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_family_has_one_legend_whether_drawn_at_once_or_in_turn(ax):
    together = bk.plot(sample("family"))
    pyplot.close(together.figure)
    for diagram in sample("family"):
        assert bk.plot(diagram, ax=ax) is ax
    kinds = ["Hopf, supercritical", "Hopf, subcritical", "fold", "Bautin", "cusp", "no stable equilibrium"]
    assert legend(ax) == legend(together) == ["σ = 0.014", "σ = 0.04", *kinds]
    assert (
        len({line.get_color() for line in ax.lines if line.get_label().lstrip("_") == "Hopf, subcritical"})
        == 2
    )
    assert len(lines(ax, "rheobase")) == 1 and ax.get_xlim() == (0, 4)


def test_the_hopf_curve_is_solid_between_the_bautin_points_and_dashed_beyond(ax):
    diagram = sample("family")[1]
    bk.plot(diagram, ax=ax)
    (solid,) = lines(ax, "Hopf, supercritical")
    bautin = [[point.parameters[name] for name in "gI"] for point in diagram.points if point.kind == "GH"]
    np.testing.assert_allclose(sorted(solid[[0, -1]].tolist()), sorted(bautin))
    assert {
        (line.get_label().lstrip("_"), line.is_dashed())
        for line in ax.lines
        if "Hopf" in line.get_label().lstrip("_")
    } == {
        ("Hopf, supercritical", False),
        ("Hopf, subcritical", True),
    }


@pytest.mark.parametrize("turned", [False, True])
def test_the_shading_lies_inside_the_loop_either_way_round(ax, turned):
    bk.plot(sample("family")[1], ax=ax, x="I" if turned else None)
    places = np.array([(1, 0.1), (0.2, 0.1), (3, 0.2), (1, -0.1)])
    inside = area(ax, "no stable equilibrium").contains_points(places[:, ::-1] if turned else places)
    assert inside.tolist() == [True, False, False, False]


def test_labels_touch_neither_each_other_nor_a_line(ax):
    bk.plot(sample("family"), ax=ax).figure.draw_without_rendering()
    texts = [text for text in Canvas.of(ax).labels.findobj(Text) if text.get_visible()]
    assert sorted(text.get_text() for text in texts) == [*["Bautin"] * 4, "cusp", "cusp", "rheobase"]
    boxes = [text.get_window_extent() for text in texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    assert not any(path.intersects_bbox(box, filled=False) for path in paths for box in boxes)


def test_cycles_show_their_extremes_their_stability_and_the_bistable_band(ax):
    bk.plot(sample("diagram"), ax=ax)
    for label, sign in (("stable cycles", 1), ("unstable cycles", -1)):
        b1, x = np.vstack(lines(ax, label)).T
        assert x.min() < 0 < x.max() and (sign * (x**2 - 0.5) > -1e-3).all()
        np.testing.assert_allclose(b1, x**4 - x**2, atol=2e-3)
    assert lines(ax, "stable equilibria")[0][:, 0].max() == pytest.approx(0, abs=1e-8)
    band = area(ax, "stable cycle and equilibrium").get_extents()
    assert (band.x0, band.x1) == pytest.approx((-0.25, 0), abs=1e-3)
    assert not any("unknown" in text for text in legend(ax))


def test_the_sheet_of_cycles_adds_the_period_and_the_orbits():
    _, period, orbits = sheet([sample("diagram")]).axes
    np.testing.assert_allclose(np.vstack(lines(period, "stable cycles"))[:, 1], 2 * np.pi, rtol=1e-6)
    assert all(np.ptp(np.hypot(*orbit.T)) < 1e-3 for orbit in lines(orbits, "stable orbit"))


def test_a_single_orbit_is_drawn_in_time(ax):
    fold = next(point for point in sample("diagram").points if point.kind == "LPC")
    t, x = bk.plot(fold, ax=ax).lines[0].get_xydata().T
    assert (t[-1], x.max()) == pytest.approx((2 * np.pi, np.sqrt(0.5)), rel=1e-3)


def test_a_spiking_curve_and_an_unfinished_end_are_marked(ax):
    ends = (bk.End(bk.Stop.BOUND), bk.End(bk.Stop.STALLED))
    curve = dataclasses.replace(sample("curve"), mode="spiking", ends=ends)
    assert "spiking Hopf, subcritical" in legend(bk.plot(curve, ax=ax))
    assert lines(ax, "stopped short")[0].tolist() == [[curve["g"][-1], curve["I"][-1]]]


def test_a_comparison_shows_both_boundaries_and_every_node_once(ax):
    comparison = sample("comparison")
    bk.plot(comparison, ax=ax)
    assert legend(ax)[:2] == [f"mean field: overlap {comparison.overlap:.2f}", "network scan"]
    np.testing.assert_array_equal(lines(ax, "scanned boundary")[0], comparison.scan.boundary[0][:, :2])
    kinds = ("bursting", "bistable", "tonic", "quiescent", "undecided")
    assert sum(len(nodes) for kind in kinds for nodes in lines(ax, kind)) == comparison.scan.bursting.size


def test_traces_are_named_with_their_periods(ax):
    trace = sample("trace")
    rhythmic = dataclasses.replace(trace, rhythm=dataclasses.replace(trace.rhythm, period=55.6917))
    other = dataclasses.replace(rhythmic, model=trace.model.population.mean_field())
    assert legend(bk.plot(rhythmic, other, ax=ax, y="w")) == [
        "network: period 55.69",
        "mean field: period 55.69",
    ]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), trace["w"])


def test_profiles_and_maps_get_their_own_axes(ax):
    assert [strip.get_ylabel() for strip in sheet([sample("trace")]).axes[4:]] == ["neuron", "voltages", "v"]
    assert len(sheet([sample("scan")]).axes[0].collections) == 1
    bk.plot(sample("steady"), ax=ax, y="density")
    assert (ax.get_xlabel(), len(ax.lines), len(legend(ax))) == ("v", 3, 3)
    ax.clear()
    rest = sample("steady")[0]
    np.testing.assert_array_equal(
        bk.plot(rest, ax=ax, y="eigenvalues").lines[-1].get_ydata(), rest.eigenvalues.imag
    )


def test_users_text_is_not_read_as_mathtext(ax):
    text = r"_$\nothing{$"
    bk.plot(sample("curve"), ax=ax, label=text).figure.draw_without_rendering()
    assert legend(ax)[0] == text


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ([], {}, "nothing to plot"),
        (["curve"], {"y": "omgea"}, "did you mean 'omega'"),
        (["trace"], {"y": "voltage"}, "did you mean 'voltages'"),
        (["trace", "scan"], {}, "no place"),
        (["curve"], {"colour": "k"}, "did you mean 'color'"),
        (["curve"], {"color": "blak"}, "not a valid value for color"),
        (["curve"], {"ls": "wavy"}, "wavy"),
        (["curve", "point"], {}, "no place"),
    ],
)
def test_what_cannot_be_drawn_is_refused(names, options, message, ax):
    with pytest.raises(bk.InputError, match=message):
        bk.plot(*map(sample, names), ax=ax, **options)


def test_the_view_magnifies_neither_rounding_nor_a_branch_that_runs_away(ax):
    diagram = bk.diagram(
        bk.System({"x": "0.3 - x*y*a", "y": "1 - a*y"}, {"a": 1}, {"x": 1, "y": 1}), {"a": (0, 1)}
    )
    assert bk.plot(diagram, ax=ax).get_ylabel() == "y" and 10 < ax.get_ylim()[1] < 100
    ax.clear()
    low, high = bk.plot(diagram, ax=ax, y="x").get_ylim()
    assert low < 0.29 and high > 0.31


def test_a_chosen_look_lasts_and_keeps_what_the_style_tells(ax):
    low, high = sample("family")
    bk.plot(low, ax=ax, color="red", lw=1, ls=":", label="low")
    first = {line.get_label().lstrip("_"): line for line in ax.lines}
    bk.plot(high, ax=ax)
    assert {to_hex(first[name].get_color()) for name in ("fold", "Hopf, subcritical", "cusp")} == {"#ff0000"}
    assert [first[name].get_linewidth() for name in ("Hopf, supercritical", "fold")] == [1, 0.4]
    styles = [first[name].get_linestyle() for name in ("Hopf, supercritical", "Hopf, subcritical", "cusp")]
    assert styles == [":", "--", "None"] and to_hex(ax.lines[-1].get_color()) != "#ff0000"
    assert legend(ax)[0] == "low" and to_hex(ax.get_legend().legend_handles[0].get_color()) == "#ff0000"


def test_pictures_follow_rcparams():
    settings = {"font.size": 6, "lines.linewidth": 0.75, "figure.figsize": (5, 2), "legend.fontsize": 5}
    with rc_context({**settings, "axes.prop_cycle": cycler(color=["#123456", "#654321"])}):
        ax = bk.plot(sample("family"))
    pyplot.close(ax.figure)
    hopf = [line for line in ax.lines if line.get_label().lstrip("_") == "Hopf, supercritical"]
    assert [(line.get_color(), line.get_linewidth()) for line in hopf] == [("#123456", 1), ("#654321", 1)]
    texts = ax.xaxis.label, ax.get_yticklabels()[0], ax.title, ax.get_legend().get_texts()[0]
    assert [text.get_fontsize() for text in texts] == [6, 6, 6, 5] and ax.figure.get_figwidth() == 5


@pytest.mark.parametrize(
    ("layout", "first_size"), [(None, (3.3, 2.5)), ("tight_layout", (3.3, 2.5)), ("constrained", (7.4, 4.4))]
)
def test_in_a_journals_column_the_legend_hides_nothing_and_fits(layout, first_size):
    ax = Figure(figsize=first_size, layout=layout if layout == "constrained" else None).subplots()
    for diagram in sample("family"):
        bk.plot(diagram, ax=ax)
    ax.figure.set_size_inches(3.3, 2.5)
    if layout == "tight_layout":
        ax.figure.tight_layout()
    ax.figure.draw_without_rendering()
    box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
    assert page.count_contains(box.corners()) == 4 and box.y1 < ax.xaxis.label.get_window_extent().y0
    assert ax.bbox.width > 0.7 * page.width and ax.bbox.height > 0.4 * page.height


def test_a_label_keeps_off_the_mark_of_an_end_that_stopped_short(ax):
    def label():
        ax.figure.draw_without_rendering()
        return Canvas.of(ax).labels.findobj(Text)[0].get_window_extent()

    curve = sample("family")[1].curves[0]
    bk.plot(curve, ax=ax)
    g, I = ax.transData.inverted().transform(label().corners().mean(axis=0))
    row = {name: np.array([{"g": g, "I": I}.get(name, 1.0)]) for name in curve.columns}
    bk.plot(dataclasses.replace(curve, columns=row, points=(), ends=(bk.End(bk.Stop.STALLED),) * 2), ax=ax)
    assert not label().padded(4).contains(*ax.transData.transform((g, I)))


def test_the_users_own_labels_get_matplotlibs_usual_look(ax):
    bk.plot(sample("family"), ax=ax, annotate=False).figure.set_size_inches(3.3, 3)
    ax = pickle.loads(pickle.dumps(ax.figure)).axes[0]
    ax.set(xlabel="$g$\n(nS)", ylabel="current $I$", title="$x$")
    ax.figure.draw_without_rendering()
    assert all(text.get_parse_math() for text in (ax.xaxis.label, ax.yaxis.label, ax.title))
    assert (ax.yaxis.label.get_rotation(), ax.yaxis.label.get_fontstyle()) == (90, "normal")
    assert ax.get_legend().get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0
    assert "Bautin" in legend(ax)


def test_the_users_own_lines_join_the_legend_and_a_layout_by_hand_is_kept():
    ax = Figure(figsize=(3.3, 2.5)).subplots()
    ax.figure.subplots_adjust(left=0.3)
    ours = legend(bk.plot(sample("diagram"), ax=ax))
    ax.plot(0, 0.5, "o", label="measured")
    ax.figure.draw_without_rendering()
    assert legend(ax) == [*ours, "measured"] and ax.get_position().x0 == pytest.approx(0.3)
    ax.legend()
    assert set(legend(ax)) >= {*ours, "measured"} and len(set(legend(ax))) == len(legend(ax))


def test_kinds_of_curves_differ_in_more_than_their_colour():
    looks = [*styles.CURVES.values(), *styles.HOPF.values()]
    keys = [tuple(look.options.get(key) for key in ("linestyle", "marker", "alpha")) for look in looks]
    assert (
        len(set(keys)) == len(keys) - 1
    )  # folds and supercritical Hopf points differ in width, by over twice


def test_a_hopf_point_has_the_period_of_its_cycles(ax):
    bk.plot(sample("diagram"), ax=ax, y="period")
    np.testing.assert_allclose(lines(ax, "Hopf")[0], [[0, 2 * np.pi]], atol=1e-8)


def test_the_rate_of_a_mean_field_is_drawn_over_its_cycles(ax):
    model = bk.Population.preset("CH", g=0.7, I=0.25, sigma=0.04).mean_field()
    cycles = bk.cycles(bk.equilibria(model, {"I": (0.15, 0.3)}).points[0], {"I": (0.15, 0.3)})
    bk.plot(cycles, y="rate", ax=ax)
    peak = max(y for line in ax.lines for x, y in line.get_xydata() if x < 0.15001)
    rate = bk.simulate(model.replace(I=0.15), 1500)["rate"]
    assert peak == pytest.approx(rate[len(rate) // 2 :].max(), rel=0.01)


def test_an_output_is_drawn_over_the_cycles_too(ax):
    sides = {"x": "p*x - y - x*(x**2 + y**2)", "y": "x + p*y - y*(x**2 + y**2)"}
    diagram = bk.diagram(bk.System(sides, {"p": -0.5}, aux={"sum": "p + x + y"}), {"p": (-1, 1)}, cycles=True)
    bk.plot(diagram, y="sum", ax=ax)
    at_the_end = sorted({round(line.get_ydata()[-1], 2) for line in ax.lines if line.get_xdata()[-1] > 0.999})
    assert at_the_end == pytest.approx([1 - np.sqrt(2), 1, 1 + np.sqrt(2)], abs=0.01)
    bare = dataclasses.replace(
        diagram, curves=tuple(dataclasses.replace(c, orbits=()) for c in diagram.curves)
    )
    with pytest.warns(bk.BifkitWarning, match="no record of sum"):
        bk.plot(bare, y="sum")
