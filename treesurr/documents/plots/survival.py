"""Survival curves with numbers at risk."""

from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from treesurr.documents.picture import Picture
from treesurr.documents.plots.style import COLOURS, GREY, INK, WIDTH, drawn, short, tick, with_unit
from treesurr.evaluation.diagnosing.curves import Curves

# Four patterns against three colours: no two of twelve lines look alike.
_DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
_LINE_COLOURS = (COLOURS["tree"], COLOURS["linear"], INK)
_CURVES_HEIGHT, _COMPETING_HEIGHT, _ROW_HEIGHT = 2.7, 1.5, 0.19


def plot_curves(curves: Curves) -> Picture:
    """The curves up to the horizon, over their numbers at risk."""
    return drawn(f"{curves.estimator} curves", lambda: _curves(curves), None, None)


def _curves(curves: Curves) -> Figure:
    start, end, n = curves.start, curves.horizon, len(curves.groups)
    heights = [_CURVES_HEIGHT, *[_COMPETING_HEIGHT] * curves.has_competing, _ROW_HEIGHT * n]
    figure = Figure((WIDTH, sum(heights) + 0.9), layout="constrained")
    *panels, table = figure.subplots(len(heights), 1, height_ratios=heights)
    panel = panels[0]
    span = end - start
    round_times = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(start, end))
    times = [start, *round_times[np.abs(round_times - (start + end) / 2) < 0.39 * span], end]
    looks = zip(curves.groups, cycle(_DASHES), cycle(_LINE_COLOURS))
    for row, (group, dashes, colour) in enumerate(looks):
        look = {"linestyle": dashes, "color": colour, "linewidth": 1.4}
        last = min(end, group.curve.ends[-1])
        panel.plot(*group.curve.steps(start, last), drawstyle="steps-post", **look)
        if curves.has_competing:
            steps, free = group.curve.of_competing.steps(start, last)
            panels[1].plot(steps, 1 - free, drawstyle="steps-post", **look)
        table.plot([start - 0.16 * span, start - 0.07 * span], [row, row], clip_on=False, **look)
        for time in times:
            at_risk = f"{group.curve.at_risk(time):,}"
            table.text(time, row, at_risk, ha="center", va="center", fontsize=9)
    if start < curves.landmark:
        panel.axvline(curves.landmark, color=GREY, linewidth=0.8, zorder=1)
        panel.text(curves.landmark + 0.01 * span, 0.03, "Landmark", color=GREY, fontsize=9)
    labels = ["Without the event", "Competing event"] if curves.has_competing else ["Event-free"]
    panel.set_ylim(top=1.02)
    for each, label in zip(panels, labels, strict=True):
        each.set(xlim=(start, end + 0.03 * span), ylim=(0, None), ylabel=label, xticks=times)
        each.xaxis.set_major_formatter(tick)
        each.yaxis.set_major_formatter(PercentFormatter(1))
    panels[-1].set_xlabel(with_unit("Time since the start", curves.unit))
    table.set(xlim=panel.get_xlim(), ylim=(n - 0.5, -0.5), xticks=[], frame_on=False)
    table.set_yticks(range(n), [short(group.name) for group in curves.groups], fontsize=9)
    table.tick_params(axis="y", length=0, pad=66)
    table.set_title("Number at risk", loc="left", fontsize=9)
    return figure
