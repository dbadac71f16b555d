"""The plot of a trial's effect against a shift in the treated arm's imputed scores."""

from matplotlib.figure import Figure

from treesurr.documents.picture import Picture
from treesurr.documents.plots.style import BAND, COLOURS, GREY, INK, WIDTH, drawn, short, tick
from treesurr.errors import TreesurrError
from treesurr.figures import plain
from treesurr.files import PathLike
from treesurr.trial.result import Analysis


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
