"""Tree, point table and formula side by side, and what each further leaf or cut buys."""

from collections.abc import Callable, Sequence
from dataclasses import astuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

from treesurr.documents.picture import Picture
from treesurr.documents.plots.comparison import check_comparison
from treesurr.documents.plots.style import (
    COLOURS,
    GREY,
    INK,
    SHAPES,
    WIDTH,
    as_rows,
    bar,
    drawn,
    share_and_size,
    short,
    tick,
)
from treesurr.errors import TreesurrError
from treesurr.evaluation.comparing.forms import FORMS, Profile
from treesurr.evaluation.comparing.report import Comparison
from treesurr.figures import Interval
from treesurr.files import PathLike


def plot_forms(comparison: Comparison) -> Picture:
    """The figures of the comparison's leading table."""
    return drawn(
        "The forms of rule compared", lambda: _side_by_side(comparison.profiles), None, None
    )


def plot_sizes(
    comparison: Comparison, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """The share shown, the subjects needed and the measurements read, against leaves and cuts.

    It needs `compare(..., sizes=True)`. `path` is a .svg, .pdf or .png file to write.
    """
    check_comparison(comparison)
    if not comparison.by_size:
        raise TreesurrError(
            "This comparison has no sizes to plot. Call compare with sizes=True, and with "
            "adjusted-tree, bound-tree or point-table among its methods."
        )
    return drawn("Performance by size", lambda: _against_size(comparison), path, font)


def _side_by_side(forms: Sequence[Profile]) -> Figure:
    figure = Figure((WIDTH, 1.1 + 0.25 * len(forms)), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(3, 1))
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    names, rows = [each.noun.capitalize() for each in forms], range(len(forms))
    colours, limits = [COLOURS[each.entry.form] for each in forms], (len(forms) - 0.4, -0.6)
    if forms[0].share:
        ratios = zip(names, forms, colours, strict=True)
        share_and_size(left, [(name, f.share, f.subjects, colour) for name, f, colour in ratios])
    else:
        panel = left.subplots()
        for row, each in enumerate(forms):
            bar(panel, row, each.entry.effect, colours[row], SHAPES[each.entry.form])
        as_rows(panel)
        panel.set_yticks(rows, names)
        panel.set(title="Effect on the endpoint", xlabel="Treated minus control", ylim=limits)
    panel, read = right.subplots(), [each.entry.measurements for each in forms]
    panel.barh(rows, read, 0.6, color=GREY, edgecolor=GREY)
    ignored = [len(each.ignores) for each in forms]
    panel.barh(rows, ignored, 0.6, read, color="white", edgecolor=GREY, hatch="///")
    most = max(1, *np.add(read, ignored))
    panel.set(title="Measurements", xlabel="Used + omitted", xlim=(0, 1.02 * most), ylim=limits)
    as_rows(panel)
    panel.set_yticks([])
    panel.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure


def _against_size(comparison: Comparison) -> Figure:
    curves = comparison.by_size
    formula = next((each for each in comparison.profiles if each.entry.form == "linear"), None)
    measures: dict[str, Callable[[Profile], Interval | None]] = {
        "Share shown": lambda each: each.share,
        "Subjects needed": lambda each: each.subjects,
    }
    ratios = all(curve[0].share for curve in curves.values())
    if not ratios:
        measures = {"Effect on endpoint": lambda each: each.entry.effect}
    figure = Figure((WIDTH, 1.9 + 1.3 * len(measures)), layout="constrained")
    heights = [1.0] * len(measures) + [0.85]
    panels = figure.subplots(
        len(heights), len(curves), sharex="col", sharey="row", squeeze=False, height_ratios=heights
    )
    for column, (method, curve) in zip(panels.T, curves.items(), strict=True):
        for panel, measure in zip(column, measures.values(), strict=False):
            _curve(panel, curve, list(map(measure, curve)))
            if formula and (level := measure(formula)) and np.isfinite(level.value):
                _formula_line(panel, level.value)
        _counts(column[-1], curve, formula)
        column[0].set_title(f"{curve[0].noun.capitalize()}: {short(method)}"[:36])
    for panel, label in zip(panels[:, 0], [*measures, "Measurements"], strict=True):
        panel.set_ylabel(label)
        panel.yaxis.set_major_formatter(tick)
    if ratios:
        shown = [each for curve in curves.values() for each in curve]
        _ratio_axes(panels[0, 0], panels[1, 0], [*shown, formula] if formula else shown)
    marks, names = panels[-1, 0].get_legend_handles_labels()
    figure.legend(marks, names, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _curve(panel: Axes, curve: Sequence[Profile], figures: Sequence[Interval | None]) -> None:
    """A size for which no number of subjects suffices has no mark."""
    form, sizes = curve[0].entry.form, np.array([each.entry.size for each in curve])
    value, low, high = np.array([astuple(each) for each in figures if each]).T
    finite = np.isfinite(value)
    ends = (end[finite].clip(-1e9, 1e9) for end in (low, high))
    panel.vlines(sizes[finite], *ends, color=COLOURS[form], linewidth=0.9, alpha=0.6)
    panel.plot(sizes[finite], value[finite], SHAPES[form] + "-", color=COLOURS[form])
    panel.grid(axis="y", color=GREY, linewidth=0.4, alpha=0.3)


def _formula_line(panel: Axes, level: float) -> None:
    panel.axhline(level, color=COLOURS["linear"], ls="--", linewidth=1.2, label="The formula")


def _counts(panel: Axes, curve: Sequence[Profile], formula: Profile | None) -> None:
    sizes = [each.entry.size or 0 for each in curve]
    read = [each.entry.measurements for each in curve]
    panel.plot(sizes, read, "o-", color=INK, markersize=4, label="Used")
    panel.plot(
        sizes,
        [len(each.ignores) for each in curve],
        "x:",
        color=INK,
        label="Important but omitted",
    )
    if formula:
        _formula_line(panel, formula.entry.measurements)
    panel.set(xticks=sizes, xlabel=FORMS[curve[0].entry.form].sized_in.capitalize())
    panel.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    panel.margins(y=0.12)


def _ratio_axes(shares: Axes, subjects: Axes, shown: Sequence[Profile]) -> None:
    """A ratio's interval can be endless, so the limits follow the estimates."""
    values = [each.share.value for each in shown if each.share]
    shares.set_ylim(min(0, *values) - 0.05, max(1, *values) + 0.45)
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    values = [each.subjects.value for each in shown if each.subjects]
    values = [value for value in values if 0 < value < np.inf] or [1]
    low, high = min(values) / 2.5, max(values) * 2.5
    subjects.set(ylim=(low, high), yscale="log")
    subjects.yaxis.set(major_formatter=tick, minor_locator=NullLocator())
    subjects.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
