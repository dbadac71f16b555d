"""What all plots share: 6.5 inches wide, with no text under 9 pt, and legible in greyscale."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from treesurr.documents.picture import Picture
from treesurr.documents.text_width import FONT_FAMILIES
from treesurr.endpoint.text import harmless
from treesurr.figures import Interval, plain
from treesurr.files import PathLike

WIDTH = 6.5
INK, GREY, BAND, BLUSH = "#16222e", "#6b7785", "#dfe9f3", "#f8e3d3"
COLOURS = {"tree": "#17548a", "linear": "#b5541c", "index": GREY}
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


def specimen() -> Picture:
    """A small plot of nothing, which makes Matplotlib load its fonts."""

    def draw() -> Figure:
        figure = Figure((1, 1), layout="constrained")
        figure.subplots().set(title="0", xlabel="0", xticks=[], yticks=[])
        return figure

    return drawn("Specimen", draw, None, None)


def short(words: str) -> str:
    """A user's words, cut to fit beside an axis."""
    words = harmless(words)
    return words[:29] + "…" * (len(words) > 29)


def tick(value: float, _: float) -> str:
    """A tick's number, with no exponent."""
    return plain(value, 10).replace("-", "−")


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
