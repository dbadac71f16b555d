"""What all plots share: 6.5 inches wide, with no text under 9 pt, and legible in greyscale."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import astuple
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

from treesurr.documents.boxes import FONT_FAMILIES
from treesurr.files import PathLike
from treesurr.report.numbers import Interval, plain
from treesurr.report.text import harmless
from treesurr.report.typeset import Picture

WIDTH = 6.5
INK, GREY, BAND, BLUSH = "#16222e", "#6b7785", "#dfe9f3", "#f8e3d3"
COLOURS = {"tree": "#17548a", "points": "#2e8b6b", "linear": "#b5541c", "index": GREY}
SHAPES = {"tree": "s", "points": "^", "linear": "o", "index": "D"}
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "figure.labelsize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "text.color": INK,
    "text.parse_math": False,  # a "$" in a label is a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "treesurr",
}


def drawn(title: str, draw: Callable[[], Figure], path: Any, font: PathLike | None) -> Picture:
    """The figure that `draw` makes, in our style, and written to `path` if there is one."""
    svg = io.StringIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # Matplotlib's own font only measures the text; whoever shows the SVG sets it.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        # `savefig` would draw the whole figure twice, the first time only for its layout.
        FigureCanvasSVG(draw()).print_svg(
            svg, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    in_our_font = re.sub(
        r'(<text style="[^"]*font-family: )[^;"]*', rf"\1{FONT_FAMILIES}", svg.getvalue()
    )
    picture = Picture(title, in_our_font[in_our_font.index("<svg") :])
    if path is not None:
        picture.save(path, font=font)
    return picture


def short(words: str) -> str:
    """A user's words, cut to fit beside an axis."""
    words = harmless(words)
    return words[:29] + ("…" if len(words) > 29 else "")


def with_unit(words: str, unit: str | None) -> str:
    """An axis's label."""
    return f"{words} ({short(unit)})" if unit else words


def tick(value: float, _: float) -> str:
    """A tick's number, with no exponent."""
    return plain(value, 10).replace("-", "−")


def share_and_size(
    figure: FigureBase,
    rows: Sequence[tuple[str, Interval | None, Interval | None, str]],
    reference: str = "the outcome",
) -> None:
    """Two panels with a row each: a name, the share shown, the subjects needed and a colour.

    An interval that runs off its panel, as a ratio's may, is cut there.
    """
    shares, sizes = figure.subplots(1, 2, sharey=True)
    for row, (_, share, size, colour) in enumerate(rows):
        if share:
            bar(shares, row, Interval(*np.clip(astuple(share), -9, 9)), colour, "s")
        if size and np.isfinite(size.high):
            bar(sizes, row, Interval(*np.clip(astuple(size), 1e-3, 1e3)), colour, "s")
        elif size:
            sizes.text(1.1, row, "no size", va="center", color=GREY, fontsize=9)
    values = [share.value for _, share, _, _ in rows if share]
    low, high = shares.get_xlim()
    shares.set_xlim(
        max(min(low, 0), min([0, *values]) - 0.5) - 0.03,
        min(max(high, 1.1), max([1, *values]) + 0.8),
    )
    as_rows(shares)
    shares.xaxis.set_major_formatter(PercentFormatter(1))
    shares.set(title="Share of the effect shown", ylim=(len(rows) - 0.4, -0.6))
    shares.set_yticks(range(len(rows)), [short(row[0]) for row in rows])
    values = [size.value for _, _, size, _ in rows if size and np.isfinite(size.high)]
    limits = min([0.4, *values]) / 2.5, max([2.5, *values]) * 4
    sizes.set(title="Subjects needed", xscale="log", xlim=limits, xlabel=f"Relative to {reference}")
    sizes.xaxis.set(major_formatter=tick, minor_locator=NullLocator())
    sizes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if limits[1] < 300 * limits[0] else (1,)))
    sizes.spines["left"].set_visible(False)
    sizes.tick_params(axis="y", length=0)
    for panel in (shares, sizes):
        panel.axvline(1, color=GREY, linewidth=0.8, linestyle="--", zorder=1)


def as_rows(panel: Axes) -> None:
    """A line at 0, no left axis, and as many ticks as have room for their digits."""
    panel.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    panel.spines["left"].set_visible(False)
    panel.tick_params(axis="y", length=0)
    low, high = panel.get_xlim()
    panel.xaxis.set_major_locator(MaxNLocator(5 if 0.05 < high - low < 1e5 else 2))
    panel.xaxis.set_major_formatter(tick)


def bar(panel: Axes, row: int, interval: Interval, colour: str, shape: str) -> None:
    """An estimate and its interval, on one row."""
    panel.plot([interval.low, interval.high], [row, row], color=colour, linewidth=1.3)
    panel.plot(interval.value, row, shape, color=colour, mfc="white" if shape == "o" else colour)
