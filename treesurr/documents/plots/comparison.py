"""Plots of the comparison and the stress test."""

import textwrap
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from treesurr.documents.picture import Picture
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
    short,
    tick,
)
from treesurr.errors import TreesurrError
from treesurr.evaluation.comparing.report import INDEX_NOTE, Comparison
from treesurr.evaluation.comparing.standings import Entry
from treesurr.evaluation.diagnosing.stress import Response, Stress
from treesurr.figures import plain
from treesurr.files import PathLike
from treesurr.study.study import Study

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
    return short(entry.method) + " †" * (not entry.plug_in)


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
        range(len(entries) + 1), ["The outcome" * bool(truth), *map(_label, entries)]
    )
    panels[0].set_ylim(len(entries) + 0.6, -0.6 if truth else 0.4)
    for text, entry in zip(panels[0].get_yticklabels()[1:], entries, strict=True):
        text.set_fontweight("bold" if entry.method == highlight else "normal")
    notes = textwrap.wrap(f"Treated minus control in {comparison.measure} (95% CI)", 80)
    figure.supxlabel("\n".join(notes + [INDEX_NOTE] * any(not e.plug_in for e in entries)))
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

    def importance(response: Response) -> tuple[bool, float]:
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
        amount += f", with {len(response.companions)} correlated" * bool(response.companions)
        labels += [short(title), amount + ": a decoy" * (response in decoys)]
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
