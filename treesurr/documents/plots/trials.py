"""Plots of trials: evidence across them, a trial's arms and tipping point, and survival curves."""

import textwrap
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from treesurr.documents.plots.style import (
    BAND,
    COLOURS,
    GREY,
    INK,
    WIDTH,
    as_rows,
    bar,
    drawn,
    short,
    tick,
    with_unit,
)
from treesurr.errors import TreesurrError
from treesurr.evaluation.meta_relation import Z
from treesurr.evaluation.meta_result import MetaAnalysis
from treesurr.evaluation.survival_curves import Curves
from treesurr.files import PathLike
from treesurr.report.numbers import Interval, p_text, plain
from treesurr.report.typeset import Picture
from treesurr.trial.results import Analysis

# --------------------------------------------------------------------------------------------------
# Plots of the evidence across trials.
# --------------------------------------------------------------------------------------------------

MOST_IN_A_FOREST = 30
_LARGEST_BUBBLE = 700  # square points


def plot_trials(
    meta: MetaAnalysis, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """A bubble for each trial, the line, its prediction band and the threshold effect.

    `path` is a .svg, .pdf or .png file to write.
    """
    _check(meta)
    return drawn("Effects across trials", lambda: _bubbles(meta), path, font)


def plot_trial_effects(
    meta: MetaAnalysis, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """A paired forest plot of the 30 largest trials: their effects on score and outcome."""
    _check(meta)
    return drawn("Effects in each trial", lambda: _forest(meta), path, font)


def _check(meta: object) -> None:
    if not isinstance(meta, MetaAnalysis):
        raise TreesurrError(f"This plot needs meta_analyze's result; got {type(meta).__name__}.")


def _bubbles(meta: MetaAnalysis) -> Figure:
    trials, threshold = meta.association.trials, meta.threshold_effect
    figure = Figure((WIDTH, 4.6), layout="constrained")
    panel, sizes = figure.subplots(), trials.subjects.sum(axis=1)
    areas = sizes / sizes.max() * min(_LARGEST_BUBBLE, 5000 * sizes.max() / sizes.sum())
    order = np.argsort(-sizes, kind="stable")
    panel.scatter(
        trials.effects[order, 0],
        trials.effects[order, 1],
        s=areas[order].clip(6),
        facecolors=(1, 1, 1, 0.55),
        edgecolors=INK,
        linewidths=0.8,
        zorder=3,
        label="Trial (area proportional to size)",
    )
    for rule in (panel.axhline, panel.axvline):
        rule(0, color=GREY, linewidth=0.8, zorder=1)
    if threshold is not None:
        label = f"Surrogate threshold effect, {plain(threshold, 3)}"
        panel.axvline(threshold, color=COLOURS["linear"], linestyle="--", label=label)
    panel.margins(0.1)
    panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
    if (line := meta.association.line) and meta.association.has_slope:
        effects = np.linspace(*panel.get_xlim(), 101)
        bands = [line.band(effect) for effect in effects]
        panel.plot(effects, [b.effect for b in bands], color=COLOURS["tree"], label="Fitted line")
        low, high = np.transpose([band.ci for band in bands])
        label = "95% prediction band for true effects"
        panel.fill_between(effects, low, high, color=BAND, linewidth=0, zorder=0, label=label)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(tick)
    panel.set_xlabel("Effect on the score")
    panel.set_ylabel(textwrap.fill(f"Effect on {meta.measure}", 45, max_lines=2))
    legend = figure.legend(loc="outside lower center", ncols=2, frameon=False)
    legend.legend_handles[0].set_sizes([60])  # type: ignore[union-attr]
    return figure


def _forest(meta: MetaAnalysis) -> Figure:
    trials = meta.association.trials
    sizes = trials.subjects.sum(axis=1)
    largest = np.argsort(-sizes, kind="stable")[:MOST_IN_A_FOREST]
    shown = sorted(largest, key=lambda at: -trials.effects[at, 0])
    figure = Figure((WIDTH, 1.0 + 0.19 * len(shown)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True, sharex=meta.judged.on_outcome_scale)
    marks = {"score": (COLOURS["tree"], "s"), "outcome": (INK, "d")}
    for column, (panel, (name, mark)) in enumerate(zip(panels, marks.items(), strict=True)):
        panel.set_title(f"Effect on the {name}")
        for row, at in enumerate(shown):
            effect, margin = trials.effects[at, column], Z * np.sqrt(trials.variances[at, column])
            bar(panel, row, Interval(effect, effect - margin, effect + margin), *mark)
    for panel in panels:
        as_rows(panel)
    labels = [f"{short(meta.names[at])} ({sizes[at]:,})" for at in shown]
    panels[0].set_yticks(range(len(shown)), labels, fontsize=9)
    panels[0].set(ylim=(len(shown) - 0.4, -0.6), ylabel="Trial (subjects)")
    figure.supxlabel("Treated minus control, with 95% confidence intervals")
    return figure


# --------------------------------------------------------------------------------------------------
# The forest plot of a trial's active arms.
# --------------------------------------------------------------------------------------------------


def plot_contrasts(
    analysis: Analysis, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """Each active arm's effect on the endpoint, with its plain and its Dunnett-adjusted interval.

    `analysis` comes from `analyze` with `each_arm`. `path` is a .svg, .pdf or .png file to write.
    """
    if not isinstance(analysis, Analysis) or (table := analysis.contrasts) is None:
        raise TreesurrError("This plot needs the result of analyze with each_arm=True.")
    return drawn(
        "Each arm against the control", lambda: _forest_of_arms(analysis, table), path, font
    )


def _forest_of_arms(analysis: Analysis, table: pd.DataFrame) -> Figure:
    figure = Figure((WIDTH, 1.3 + 0.35 * len(table)), layout="constrained")
    panel, rows, blue = figure.subplots(), range(len(table)), COLOURS["tree"]
    level = f"{100 * analysis.confidence:g}% confidence interval"
    panel.hlines(rows, table.low, table.high, blue, linewidth=3.5, label=level)
    adjusted = table.adjusted_low, table.adjusted_high
    panel.hlines(rows, *adjusted, blue, linewidth=1, label="With Dunnett's adjustment")
    panel.plot(table.effect, rows, "s", color=blue, mfc="white", markersize=7)
    as_rows(panel)
    panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    names = [f"{short(arm)} ({n:,})" for arm, n in zip(table.arm, table.treated, strict=True)]
    panel.set_yticks(rows, names)
    panel.set_ylabel("Arm (subjects)")
    control = short(analysis.arms.loc["control", "name"])
    panel.set(ylim=(len(table) - 0.4, -0.6), xlabel=f"Effect on the endpoint, against “{control}”")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


# --------------------------------------------------------------------------------------------------
# The forest plot of a trial's subgroups.
# --------------------------------------------------------------------------------------------------


def plot_subgroups(analysis: Analysis) -> Picture:
    """The effect on the endpoint in all subjects and in each subgroup, with its figures."""
    return drawn("Subgroups", lambda: _forest_of_subgroups(analysis), None, None)


def _forest_of_subgroups(analysis: Analysis) -> Figure:
    table, arms = analysis.subgroups, analysis.by_arm["analyzed"]
    assert table is not None
    whole = Interval(analysis.effect, *analysis.ci)
    rows: list[tuple[str, Interval | None, str]] = [
        (f"All subjects ({arms[:-1].sum():,} / {arms.iloc[-1]:,})", whole, whole.text("", 3))
    ]
    headings = []
    for column, levels in table.groupby("column", sort=False):
        p_value = levels["interaction_p"].iloc[0]
        headings.append(len(rows))
        rows.append((short(str(column)), None, "" if pd.isna(p_value) else p_text(p_value)))
        for row in levels.to_dict("records"):
            found = (
                None if pd.isna(row["effect"]) else Interval(row["effect"], row["low"], row["high"])
            )
            name = f"{short(row['level'])} ({row['treated']:,} / {row['control']:,})"
            rows.append((name, found, found.text("", 3) if found else "not estimable"))
    figure = Figure((WIDTH, 0.75 + min(0.22 * len(rows), 6.3)), layout="constrained")
    panel = figure.subplots()
    panel.axvline(analysis.effect, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    for at, (_, found, _) in enumerate(rows):
        if found:
            bar(panel, at, found, *((COLOURS["tree"], "s") if at else (INK, "D")))
    as_rows(panel)
    panel.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Effect on the score")
    panel.set_yticks(range(len(rows)), [row[0] for row in rows], fontsize=9)
    for at in headings:
        panel.get_yticklabels()[at].set_fontweight("bold")
    beside = panel.secondary_yaxis("right")
    beside.set_yticks(range(len(rows)), [row[2] for row in rows], fontsize=9)
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    titles = ("Subgroup (treated / control)", f"Effect ({100 * analysis.confidence:g}% CI)")
    for x, shift, side, title in zip((0, 1), (-4, 4), ("right", "left"), titles, strict=True):
        where = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": side}
        panel.annotate(title, (x, 1), (shift, 4), fontsize=9, color=GREY, **where)  # type: ignore[arg-type]
    return figure


# --------------------------------------------------------------------------------------------------
# The plot of a trial's effect against a shift in the treated arm's imputed scores.
# --------------------------------------------------------------------------------------------------


def plot_tipping_point(
    analysis: Analysis, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """The effect and its interval, were the treated arm's imputed scores lower or higher.

    `analysis` comes from `analyze` with `impute`, and `path` is a .svg, .pdf or .png file to write.
    """
    if not isinstance(analysis, Analysis):
        raise TreesurrError(
            f"This plot needs the result of analyze; got {type(analysis).__name__}."
        )
    if analysis.imputation is None:
        raise TreesurrError('A tipping point needs imputed scores. Analyze with impute="mar".')
    if analysis.tipping_curve is None:
        raise TreesurrError("No treated subject's score was imputed, so there is nothing to plot.")
    return drawn("Tipping point", lambda: _curve(analysis), path, font)


def _curve(analysis: Analysis) -> Figure:
    curve, point, blue = analysis.tipping_curve, analysis.tipping_point, COLOURS["tree"]
    assert curve is not None
    figure = Figure((WIDTH, 4.0), layout="constrained")
    panel, shifts = figure.subplots(), curve["shift"]
    interval = f"{100 * analysis.confidence:g}% CI"
    panel.plot(shifts, curve.effect, color=blue, label="Effect")
    panel.fill_between(shifts, curve.low, curve.high, color=BAND, linewidth=0, label=interval)
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.plot([0, 0], analysis.ci, color=blue, linewidth=1.3)
    panel.plot(0, analysis.effect, "s", color=blue, label="As imputed")
    if point is None:
        panel.set_title("No tipping point: the effect is not significant as imputed")
    else:
        panel.set_title(f"Significance is lost at a shift of {tick(float(plain(point, 3)), 0)}")
        panel.axvline(point, color=INK, linewidth=0.8, linestyle="--")
        panel.plot(point, 0, "o", color=INK, mfc="white", label="Tipping point")
    treated = short(analysis.arms.loc["treated", "name"])
    panel.set(
        xlim=(shifts.min(), shifts.max()),
        xlabel=f"Shift added to each imputed score in the arm {treated}",
        ylabel="Effect on the endpoint",
    )
    panel.xaxis.set_major_formatter(tick)
    panel.yaxis.set_major_formatter(tick)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


# --------------------------------------------------------------------------------------------------
# Survival curves with numbers at risk.
# --------------------------------------------------------------------------------------------------

# Four patterns against three colours: no two of twelve lines look alike.
_DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
_LINE_COLOURS = (COLOURS["tree"], COLOURS["linear"], INK)
_CURVES_HEIGHT, _COMPETING_HEIGHT, _ROW_HEIGHT = 2.7, 1.5, 0.19


def plot_curves(curves: Curves) -> Picture:
    """The curves up to the horizon, over their numbers at risk."""
    return drawn(f"{curves.estimator} curves", lambda: _curves(curves), None, None)


def _curves(curves: Curves) -> Figure:
    start, end, n = curves.start, curves.horizon, len(curves.groups)
    heights = [
        _CURVES_HEIGHT,
        *([_COMPETING_HEIGHT] if curves.has_competing else []),
        _ROW_HEIGHT * n,
    ]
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
