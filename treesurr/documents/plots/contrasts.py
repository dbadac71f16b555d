"""The forest plot of a trial's active arms."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from treesurr.documents.picture import Picture
from treesurr.documents.plots.style import COLOURS, WIDTH, as_rows, drawn, short
from treesurr.errors import TreesurrError
from treesurr.files import PathLike
from treesurr.trial.result import Analysis


def plot_contrasts(
    analysis: Analysis, path: PathLike | None = None, *, font: PathLike | None = None
) -> Picture:
    """Each active arm's effect on the endpoint, with its plain and its Dunnett-adjusted interval.

    `analysis` comes from `analyze` with `each_arm`. `path` is a .svg, .pdf or .png file to write.
    """
    if not isinstance(analysis, Analysis) or (table := analysis.contrasts) is None:
        raise TreesurrError("This plot needs the result of analyze with each_arm=True.")
    return drawn("Each arm against the control", lambda: _forest(analysis, table), path, font)


def _forest(analysis: Analysis, table: pd.DataFrame) -> Figure:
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
