"""What an endpoint shows, against the time waited or the measurements taken."""

import textwrap

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from treesurr.documents.picture import Picture
from treesurr.documents.plots.style import (
    BAND,
    COLOURS,
    GREY,
    INK,
    WIDTH,
    drawn,
    share_and_size,
    tick,
    with_unit,
)
from treesurr.errors import TreesurrError
from treesurr.evaluation.comparing.timing import Timing
from treesurr.files import PathLike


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
