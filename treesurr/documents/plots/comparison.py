"""Plots that compare methods, forms, sizes and times of measurement, and the stress test."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

from treesurr.documents.plots.style import (
    BAND,
    BLUSH,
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
    with_unit,
)
from treesurr.errors import TreesurrError
from treesurr.evaluation.comparison_result import INDEX_NOTE, OPTIMISTIC_NOTE, Comparison
from treesurr.evaluation.ranking import FORMS, Entry, Profile, profile_of
from treesurr.evaluation.stress import Stress, StressResponse
from treesurr.evaluation.timing import Timing
from treesurr.files import PathLike
from treesurr.report.numbers import Interval, plain
from treesurr.report.typeset import Picture
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Plots of the comparison and the stress test.
# --------------------------------------------------------------------------------------------------

MOST_STRESSED = 12

_FILLS = {"tree": "full", "points": "left", "linear": "none"}
_FAMILY_SHAPES = "os^vDPX"


def plot_effects(
    comparison: Comparison,
    path: PathLike | None = None,
    *,
    highlight: str | None = None,
    font: PathLike | None = None,
) -> Picture:
    """A forest plot of the effect on each endpoint, and of the residual effect.

    `path` is a .svg, .pdf or .png file to write, and `highlight` a method to set in bold.
    """
    check_comparison(comparison)
    return drawn("Effects", lambda: _forest(comparison, highlight), path, font)


def plot_risk(
    comparison: Comparison, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """Each endpoint's CATE risk against its size. `path` is a .svg, .pdf or .png file to write."""
    check_comparison(comparison)
    return drawn("Risk against size", lambda: _scatter(comparison), path, font)


def plot_stress(stress: Stress, study: Study) -> Picture:
    """The change in the score beside that in the outcome, when each surrogate moves alone."""
    return drawn("Stress test", lambda: _pairs(stress, study), None, None)


def check_comparison(comparison: Any) -> None:
    """Refuse anything but the result of `compare`."""
    if not isinstance(comparison, Comparison):
        raise TreesurrError(f"A plot needs the result of compare; got {type(comparison).__name__}.")


def _label(entry: Entry) -> str:
    return short(entry.method) + (" †" if not entry.plug_in else " *" if entry.optimistic else "")


def _forest(comparison: Comparison, highlight: str | None) -> Figure:
    entries, truth = (
        list(comparison.standings.entries.values()),
        comparison.standings.outcome_effect,
    )
    figure = Figure((WIDTH, 1.5 + 0.25 * (len(entries) + 1)), layout="constrained")
    panels = figure.subplots(1, 2 if truth else 1, sharey=True, squeeze=False)[0]
    panels[0].set_title("Effect on the endpoint")
    if truth:
        panels[1].set_title("Effect missed (residual)")
        panels[0].axvspan(truth.low, truth.high, color=BAND, linewidth=0)
        bar(panels[0], 0, truth, INK, "d")
    for row, entry in enumerate(entries, 1):
        for panel, interval in zip(panels, (entry.effect, entry.missed), strict=False):
            assert interval is not None
            bar(panel, row, interval, COLOURS[entry.form], SHAPES[entry.form])
    for panel in panels:
        as_rows(panel)
    panels[0].set_yticks(
        range(len(entries) + 1), [("The outcome" if truth else ""), *map(_label, entries)]
    )
    panels[0].set_ylim(len(entries) + 0.6, -0.6 if truth else 0.4)
    for text, entry in zip(panels[0].get_yticklabels()[1:], entries, strict=True):
        text.set_fontweight("bold" if entry.method == highlight else "normal")
    notes = textwrap.wrap(f"Treated minus control in {comparison.measure} (95% CI)", 80)
    notes += [INDEX_NOTE] if any(not entry.plug_in for entry in entries) else []
    notes += [OPTIMISTIC_NOTE] if any(entry.optimistic for entry in entries) else []
    figure.supxlabel("\n".join(notes))
    return figure


def _scatter(comparison: Comparison) -> Figure:
    entries = [entry for entry in comparison.standings.entries.values() if entry.plug_in]
    if not entries:
        raise TreesurrError(
            "The comparison has no plug-in endpoint, so nothing has a size to plot."
        )
    # Early events alone are no endpoint, and their risk would flatten all the others.
    entries = [entry for entry in entries if not entry.reference] or entries
    measures = {"risk": "Against the outcome", "model_risk": "Against the outcome model"}
    if comparison.standings.outcome_effect is None:
        del measures["risk"]
    figure = Figure((WIDTH, 3.0 + 0.22 * -(-len(entries) // 2)), layout="constrained")
    panels = figure.subplots(1, len(measures), squeeze=False)[0]
    families = list(
        dict.fromkeys(entry.method.rpartition("-")[0] or entry.method for entry in entries)
    )
    sizes = [max(entry.size or 0, 1) for entry in entries]
    for panel, (measure, title) in zip(panels, measures.items(), strict=True):
        for position, (entry, size) in enumerate(zip(entries, sizes, strict=True)):
            # Endpoints of one size stand side by side, so that none hides another.
            x = size * (2 * max(sizes)) ** (
                0.045 * (sizes[:position].count(size) - (sizes.count(size) - 1) / 2)
            )
            risk, colour = getattr(entry, measure), COLOURS[entry.form]
            family = families.index(entry.method.rpartition("-")[0] or entry.method)
            panel.plot([x, x], [risk.low, risk.high], color=colour, linewidth=0.8, alpha=0.6)
            panel.plot(
                x,
                risk.value,
                _FAMILY_SHAPES[family % len(_FAMILY_SHAPES)],
                color=colour,
                fillstyle=_FILLS[entry.form],
                label=_label(entry),
            )
        ticks = [2**k for k in range(0, max(sizes).bit_length() + 1, 1 + (max(sizes) > 64))]
        panel.set(title=title, xscale="log", xlabel="Leaves, cuts or terms")
        panel.set_xticks(ticks, list(map(str, ticks)))
        panel.xaxis.set_minor_locator(NullLocator())
        panel.yaxis.set_major_formatter(tick)
    panels[0].set_ylabel("CATE risk (95% CI)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def _pairs(stress: Stress, study: Study) -> Figure:
    decoys = stress.decoys

    def importance(response: StressResponse) -> tuple[bool, float]:
        return response in decoys, max(abs(response.score), abs(response.outcome.value))

    responses = sorted(stress.by_group, key=importance, reverse=True)[:MOST_STRESSED]
    figure = Figure((WIDTH, 1.1 + 0.42 * len(responses)), layout="constrained")
    panel, labels = figure.subplots(), []
    titles = [short(study.column(response.surrogate).title) for response in responses]
    for row, response in enumerate(responses):
        column, outcome = study.column(response.surrogate), response.outcome
        move = f"{'+' if response.shift >= 0 else '−'}{plain(abs(response.shift), 2)}"
        amount = f"{move} {short(column.unit or '')}".strip()
        # Long labels can be alike up to the cut, as those of a time and of its event are.
        title = column.title if titles.count(short(column.title)) == 1 else column.name
        amount += f", with {len(response.companions)} correlated" if response.companions else ""
        labels += [short(title), amount + (": a decoy" if response in decoys else "")]
        panel.plot(response.score, row - 0.15, "s", color=COLOURS["tree"], label="The score")
        panel.plot([outcome.low, outcome.high], [row + 0.15] * 2, color=INK, linewidth=1.3)
        panel.plot(
            outcome.value,
            row + 0.15,
            "d",
            color=INK,
            mfc="white",
            label="The outcome (95% CI)",
        )
        if response in decoys:
            panel.axhspan(row - 0.45, row + 0.45, color=BLUSH, linewidth=0, zorder=0)
    as_rows(panel)
    # Each line is a label of its own, since one of two lines is aligned in the wrong font.
    panel.set_yticks([row + side for row in range(len(responses)) for side in (-0.2, 0.2)], labels)
    for amount_label in panel.get_yticklabels()[1::2]:
        amount_label.set(color=GREY, fontsize=9)
    panel.set_ylim(len(responses) - 0.5, -0.5)
    panel.set_xlabel("Mean change, on the outcome's scale")
    marks, names = panel.get_legend_handles_labels()
    figure.legend(marks[:2], names[:2], loc="outside upper right", ncols=2, frameon=False)
    return figure


# --------------------------------------------------------------------------------------------------
# Tree, point table and formula side by side, and what each further leaf or cut buys.
# --------------------------------------------------------------------------------------------------


def plot_forms(comparison: Comparison) -> Picture:
    """The figures of the comparison's leading table, and of any named rules."""
    return drawn("The forms of rule compared", lambda: _side_by_side(comparison), None, None)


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


def _side_by_side(comparison: Comparison) -> Figure:
    named = [
        profile_of(comparison.standings, g.entry.method, comparison.matter) for g in comparison.gaps
    ]
    forms = [*comparison.profiles, *named]
    figure = Figure((WIDTH, 1.1 + 0.25 * len(forms)), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(3, 1))
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    names = [_label(each.entry) if each.entry.named else each.noun.capitalize() for each in forms]
    rows = range(len(forms))
    colours, limits = [COLOURS[each.entry.form] for each in forms], (len(forms) - 0.4, -0.6)
    if forms[0].share:
        shares = [each.share for each in forms]
        sizes = [comparison.subjects_shown(each.entry.method) for each in forms]
        ratios = list(zip(names, shares, sizes, colours, strict=True))
        share_and_size(left, ratios, comparison.reference)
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


# --------------------------------------------------------------------------------------------------
# What an endpoint shows, against the time waited or the measurements taken.
# --------------------------------------------------------------------------------------------------


def plot_timing(
    timing: Timing, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """The share of the effect shown and the subjects needed, for each set of measurements.

    `path` is a .svg, .pdf or .png file to write.
    """
    if not isinstance(timing, Timing):
        raise TreesurrError(
            f"This plot needs the result of compare_timing; got {type(timing).__name__}."
        )
    return drawn("When to measure", lambda: _sets(timing), path, font)


def plot_landmarks(
    landmarks: Timing, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """The effect captured against the time waited. `path` is a .svg, .pdf or .png file to write."""
    if not isinstance(landmarks, Timing) or not landmarks.by_landmark:
        raise TreesurrError(
            f"This plot needs the result of compare_landmarks; got {type(landmarks).__name__}."
        )
    return drawn("Effect by landmark", lambda: _waits(landmarks), path, font)


def _sets(timing: Timing) -> Figure:
    figure = Figure((WIDTH, 1.3 + 0.35 * len(timing.waits)), layout="constrained")
    rows = [(wait.name, wait.captured, wait.trial_size, COLOURS["tree"]) for wait in timing.waits]
    share_and_size(figure, rows)
    # These steps put a tick at 100%, where the dashed line is.
    figure.axes[0].xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2.5, 5, 10]))
    if not any(wait.captured for wait in timing.waits):
        figure.supxlabel("There is no statistically significant effect on the outcome.")
    return figure


def _waits(landmarks: Timing) -> Figure:
    figure = Figure((WIDTH, 3.7), layout="constrained")
    panel, waits = figure.subplots(), landmarks.waits
    times = np.array([wait.landmark for wait in waits])
    # The outcome is estimated again at each landmark, from the subjects who remain there.
    if seen := [(wait.landmark, truth) for wait in waits if (truth := wait.outcome_effect)]:
        at, value, low, high = np.array([(t, i.value, i.low, i.high) for t, i in seen]).T
        panel.fill_between(at, low, high, color=BAND, linewidth=0)
        panel.plot(at, value, "--", color=INK, linewidth=1, label="The outcome")
    series = (
        ("The endpoint", [w.effect for w in waits], "s-", COLOURS["tree"], COLOURS["tree"], 1),
        (
            "Early events alone",
            [w.early_events for w in waits if w.early_events],
            "o:",
            GREY,
            "white",
            -1,
        ),
    )
    for label, effects, shape, colour, fill, side in series:
        x = times + side * 0.006 * np.ptp(times)
        panel.vlines(x, [e.low for e in effects], [e.high for e in effects], color=colour)
        panel.plot(x, [e.value for e in effects], shape, color=colour, mfc=fill, label=label)
    panel.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    panel.set(xticks=times, xlabel=with_unit("Landmark", landmarks.unit), ylabel="Effect")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(tick)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    note = f"Treated minus control in {landmarks.measure} (95% CI)"
    figure.supxlabel(textwrap.fill(note, 80))
    return figure
