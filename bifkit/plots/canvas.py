"""What a picture remembers between calls of `plot`: its axes' names, whose lines it holds, and its legend."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from bifkit.models.arrays import Array
from bifkit.models.model import Model
from bifkit.plots.labels import Labels
from bifkit.plots.styles import FONT_SIZE, GREY, INK, LITERAL, PALETTE, Style, symbol

FLAT = 1e-9  # a smaller relative change along a line is the solver's noise, and is not magnified
MOST_DIFFERENCES = 3  # parameters named in one entry of the legend; more would push the picture off the page


@dataclass(eq=False)
class Member:
    """One model of those in the picture, with all that was drawn for it."""

    words: tuple[str, ...]  # the preset, the level and the domain
    numbers: Mapping[str, float]  # the parameters that are held fixed
    label: str | None  # the user's, which replaces the rest
    remark: str
    colour: str
    drawn: list[tuple[Artist, Style]] = field(default_factory=list)

    def line(self, ax: Axes, x: ArrayLike, y: ArrayLike, style: Style) -> Line2D:
        """Draw a line, or markers."""
        (line,) = ax.plot(x, y, color=style.colour, label=style.label or None, **style.options)
        self.drawn.append((line, style))
        return line

    def area(self, ax: Axes, outline: Path, style: Style, transform: Any = None) -> None:
        """Shade or hatch an area. It has no say in the axes' limits."""
        patch = PathPatch(outline, zorder=0.5, transform=transform or ax.transData, label=style.label)
        self.drawn.append((ax.add_artist(patch), style))


class Canvas:
    """The state of one Axes."""

    def __init__(self, ax: Axes, x: str, y: str) -> None:
        self.ax, self.x, self.y = ax, x, y
        self.members: dict[Hashable, Member] = {}
        self.labels = Labels(ax)
        self._limits: dict[str, tuple[float, float]] = {}
        self._landmarks: set[tuple[str, str]] = set()
        self._title = ""
        self._wanted: list[float] = []  # values of y that must be in view
        self._cropped = False
        self.name_axes(x, y)
        ax.tick_params(labelsize=FONT_SIZE)
        vars(ax)["_bifkit_canvas"] = self

    @staticmethod
    def of(ax: Axes | None) -> "Canvas | None":
        """The state that an earlier call left, unless the Axes was cleared since."""
        canvas: Canvas | None = getattr(ax, "_bifkit_canvas", None)
        return canvas if canvas is not None and canvas.labels in canvas.ax.get_children() else None

    def name_axes(self, x: str, y: str) -> None:
        """Label the axes, single letters in italics."""
        for name, setter in ((symbol(x), self.ax.set_xlabel), (symbol(y), self.ax.set_ylabel)):
            setter(
                name, fontstyle="italic" if len(name) == 1 else "normal", fontsize=FONT_SIZE + 2, **LITERAL
            )
        if len(symbol(y)) <= 2:  # on its side, an italic I is just a stroke
            self.ax.yaxis.label.set(rotation=0, ha="right", va="center")

    def colour_bar(self, image: Any, name: str, **options: Any) -> None:
        """A scale for an image, beside the picture and below the legend."""
        if self._has_room_beside():
            options["cax"] = self.ax.inset_axes((1.03, 0, 0.025, 0.6))
        bar = self.ax.figure.colorbar(image, ax=self.ax, **options)
        bar.set_label(symbol(name), fontsize=FONT_SIZE, **LITERAL)
        bar.ax.tick_params(labelsize=FONT_SIZE)

    def member(
        self, model: Model | None, free: tuple[str, ...], label: str | None, role: str = "", remark: str = ""
    ) -> Member:
        """The member that a result belongs to. Results of one model share it, unless they have a remark."""
        words: tuple[str, ...] = ("", role, "")
        numbers = {}
        if model is not None:
            cells = getattr(model, "population", None)
            domain = f"{cells.domain} domain" if cells else ""
            words = (cells.name if cells else "", f"{model.label} {role}".strip(), domain)
            varied = (*free, self.x, self.y)
            numbers = {name: value for name, value in model.parameters.items() if name not in varied}
        key = len(self.members) if remark or model is None else (words, tuple(numbers.items()), label)
        colour = PALETTE[len(self.members) % len(PALETTE)]
        return self.members.setdefault(key, Member(words, numbers, label, remark, colour))

    def show(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        """Widen the view to these ranges, where they belong to an axis."""
        for name, setter in ((self.x, self.ax.set_xlim), (self.y, self.ax.set_ylim)):
            if name in bounds:
                ends = (*bounds[name], *self._limits.get(name, ()))
                self._limits[name] = (min(ends), max(ends))
                setter(self._limits[name])

    def keep_in_view(self, values: Array, crop: bool) -> None:
        """Note values of y that matter. Once any call asks to crop, the view holds little else."""
        if len(finite := values[np.isfinite(values)]):
            self._wanted += [finite.min(), finite.max()]
        self._cropped |= crop

    def _fit_view(self) -> None:
        if not self._wanted:
            return
        low, high = min(self._wanted), max(self._wanted)
        size = max(abs(low), abs(high))
        if high - low <= max(FLAT * size, np.finfo(float).eps):
            reach = 0.1 * size if size > FLAT else 1
            self.ax.update_datalim([(0, low - reach), (0, high + reach)], updatex=False)
            self.ax.autoscale_view(scalex=False)
        elif self._cropped:
            self.ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))

    def landmark(self, text: str, name: str, value: float) -> None:
        """A named line across the picture, once."""
        if (text, f"{value:.9g}") in self._landmarks:
            return
        self._landmarks.add((text, f"{value:.9g}"))
        look: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "linestyle": (0, (1, 2)), "zorder": 1}
        if name == self.y:
            self.ax.axhline(value, label=text, **look)
        else:
            self.ax.axvline(value, label=text, **look)
        self.labels.add_rule(text, value, horizontal=name == self.y)

    def finish(self, legend: bool) -> None:
        """Colour all, now that it is known how many members there are, and write the title and the legend."""
        self._fit_view()
        members = list(self.members.values())
        alone = len(members) == 1
        for member in members:
            for artist, style in member.drawn:
                _paint(artist, style, style.colour if alone or style.colour == GREY else member.colour)
        shared, names = _names(members)
        if self.ax.get_title("left") == self._title and not self.ax.get_title():
            self._title = shared if legend else ""
            self.ax.set_title(self._title, loc="left", fontsize=FONT_SIZE + 1, **LITERAL)
        if legend:
            self._legend(_entries(members, names))

    def _has_room_beside(self) -> bool:
        """Beside the picture a key hides nothing, but only a layout engine makes room for it there."""
        return self.ax.figure.get_layout_engine() is not None

    def _legend(self, entries: list[tuple[Artist, str]]) -> None:
        if not entries:
            return
        handles, texts = zip(*entries, strict=True)
        beside = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0, "frameon": False}
        place: dict[str, Any] = beside if self._has_room_beside() else {}
        box = self.ax.legend(handles, ["?"] * len(texts), fontsize=FONT_SIZE, handlelength=2.8, **place)
        for held, text in zip(box.get_texts(), texts, strict=True):
            held.set(text=text, **LITERAL)


def _paint(artist: Artist, style: Style, colour: str) -> Artist:
    if isinstance(artist, Line2D):
        artist.set_color(colour)
    elif "hatch" in style.options:
        edge = to_rgba(colour, style.options["alpha"])
        artist.update(
            {"facecolor": "none", "edgecolor": edge, "linewidth": 0, "hatch": style.options["hatch"]}
        )
    else:
        artist.update({"facecolor": to_rgba(colour, style.options["alpha"]), "linewidth": 0})
    return artist


def _names(members: list[Member]) -> tuple[str, list[str]]:
    """What the members have in common, for the title, and what sets each apart, for the legend."""
    varies = [len(set(words)) > 1 for words in zip(*(member.words for member in members), strict=True)]
    values: dict[str, set[float]] = {}
    for member in members:
        for name, value in member.numbers.items():
            values.setdefault(name, set()).add(value)
    # Two presets differ in all their constants, and the presets' names say so already.
    usual = [name for name in ("g", "I", "sigma") if name in values and members[0].words[2]]
    differing = [name for name in (usual if varies[0] else values) if len(values[name]) > 1]

    def describe(member: Member, apart: bool, names: list[str]) -> str:
        words = [word for word, differs in zip(member.words, varies, strict=True) if differs == apart]
        words = [word for word in words if word and (apart or word != "reflecting domain")]
        numbers = [f"{symbol(name)} = {member.numbers[name]:g}" for name in names if name in member.numbers]
        return ", ".join([*words, *numbers[:MOST_DIFFERENCES]])

    shared = describe(members[0], False, [name for name in usual if name not in differing])
    names = [
        describe(member, True, differing) if member.label is None else member.label for member in members
    ]
    return shared, [
        ": ".join(filter(None, pair)) for pair in zip(names, (m.remark for m in members), strict=True)
    ]


def _entries(members: list[Member], names: list[str]) -> list[tuple[Artist, str]]:
    """First the members, by colour; then each style once: lines, markers, areas."""
    alone = len(members) == 1
    entries: list[tuple[Artist, str]] = []
    users: dict[Style, list[Member]] = {}
    areas = set()
    for member, name in zip(members, names, strict=True):
        styled = [(artist, style) for artist, style in member.drawn if style.label]
        if name and member.drawn:
            colour = member.drawn[0][1].colour if alone else member.colour
            entries.append((Patch(color=colour) if styled else Line2D([], [], color=colour), name))
        for artist, style in styled:
            users.setdefault(style, []).append(member)
            if isinstance(artist, Patch):
                areas.add(style)
    for style in sorted(users, key=lambda style: (style in areas, style.rank)):
        owners = set(users[style])
        colour = style.colour if alone or style.colour == GREY else INK
        if len(owners) == 1 and colour == INK and not alone:
            colour = owners.pop().colour
        options: dict[str, Any] = {**style.options, "markevery": None}
        handle = Patch() if style in areas else Line2D(np.zeros(0), np.zeros(0), **options)
        entries.append((_paint(handle, style, colour), style.label))
    return entries
