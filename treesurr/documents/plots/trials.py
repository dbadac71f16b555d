"""Plots of the evidence across trials."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from treesurr.documents.picture import Picture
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
)
from treesurr.errors import TreesurrError
from treesurr.evaluation.meta.relation import Z
from treesurr.evaluation.meta.result import MetaAnalysis
from treesurr.figures import Interval, plain
from treesurr.files import PathLike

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
