"""Run every method on real randomized trials: share shown, subjects needed, verdict and forecast.

    python examples/validation/real_trials.py INDEX [--methods A,B] [--splits 6] [--picture FILE]
        [--jobs 1]

INDEX is a JSON list with an entry for each trial: its "name", which is that of a CSV file beside
the index, and its "treatment", "control", "treated" (a list of arms), "covariates", "surrogates"
and "outcome". Each active arm is compared with the control. The summary is of the comparisons whose
effect on the outcome is statistically significant.

For the forecast, a rule is learned on one arm and half the controls. It then forecasts the next
active arm, or the other half of the only one, against the other controls. The observed effect is
noisy too, so it counts as covered if it lies within the interval, widened in quadrature by 1.96
standard errors of the effect on the outcome minus the score.
"""

import argparse
import json
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter
from replications import RESULTS

import treesurr as ts
from treesurr.documents.plots.style import COLOURS, GREY, WIDTH, drawn, tick
from treesurr.files import write_file
from treesurr.learners.methods import METHODS, make_learner
from treesurr.parallel import map_tasks

LOCKABLE = [
    name for name, each in METHODS.items() if each.form != "index" and name != "gates-alone"
]
DRAWN = {"adjusted-tree": "s", "point-table": "^", "sampling-linear": "o"}
Trial = dict[str, Any]


def study_of(table: pd.DataFrame, trial: Trial, arm: str) -> ts.Study:
    roles = {
        key: trial[key] for key in ("treatment", "control", "covariates", "surrogates", "outcome")
    }
    return ts.Study(table, treated=arm, randomized=True, subject="", **roles)


def held_out(table: pd.DataFrame, trial: Trial, arm: str, methods: list[str]) -> pd.DataFrame:
    """Each method's cross-fitted results and verdict."""
    study = study_of(table, trial, arm)
    comparison = ts.compare(study, methods)
    sides = [
        ts.diagnose(
            make_learner(name, {}).fit(study), study, comparison=comparison, n_refits=2
        ).verdict.side
        for name in methods
    ]
    found = comparison.table
    clear = found.outcome_effect_low * found.outcome_effect_high > 0
    return found[["method", "captured", "trial_size"]].assign(verdict=sides, significant=clear)


def forecasts(
    table: pd.DataFrame, trial: Trial, arm: str, methods: list[str], seed: int
) -> pd.DataFrame:
    """For one split, each interval's coverage, error and width."""
    arms, outcome = table[trial["treatment"]], trial["outcome"]
    other = trial["treated"][(trial["treated"].index(arm) + 1) % len(trial["treated"])]
    first = table.groupby(arms).sample(frac=0.5, random_state=seed).index
    learned = table.index.isin(first) | ((arms == arm) & (other != arm))
    study = study_of(table[learned], trial, arm)
    new = table[
        (~learned & (arms == trial["control"])) | ((arms == other) & (~learned | (other != arm)))
    ]
    new = new.dropna(subset=[outcome, *trial["surrogates"]])

    def effect(values: pd.Series) -> tuple[float, float]:
        by_arm = values.groupby(new[trial["treatment"]] == other)
        return by_arm.mean().diff().iloc[1], np.linalg.norm(by_arm.sem())

    rows = []
    for name in methods:
        endpoint = make_learner(name, {}).fit(study).endpoint_
        if not endpoint.variables:
            continue
        sides = {"treatment": trial["treatment"], "treated": other, "control": trial["control"]}
        found = ts.analyze(endpoint, new, study=study, subject="", **sides)
        (observed, error), (_, noise) = (
            effect(new[outcome]),
            effect(new[outcome] - endpoint.score(new)),
        )
        row = {"method": name}
        for kind, value, (low, high) in (
            ("forecast", found.forecast.effect, found.forecast.ci),
            ("outcome_ci", found.outcome_effect, found.outcome_ci),
        ):
            row[f"{kind} covers"] = abs(observed - (low + high) / 2) <= np.hypot(
                (high - low) / 2, 1.96 * noise
            )
            row[f"{kind} error"] = ((value - observed) / error) ** 2
            row[f"{kind} width"] = (high - low) / 3.92 / error
        rows.append(row)
    return pd.DataFrame(rows).astype({"forecast covers": float, "outcome_ci covers": float})


def results(given: argparse.Namespace, task: tuple[Trial, str]) -> pd.DataFrame:
    """A row for each method on one comparison. Saved rows are not made again."""
    trial, arm = task
    data = given.index.with_name(f"{trial['name']}.csv")
    key = zlib.crc32(repr((trial, arm, given.splits)).encode(), zlib.crc32(data.read_bytes()))
    path = RESULTS / "real-trials" / f"{key}.csv"
    saved = pd.read_csv(path) if path.exists() else pd.DataFrame({"method": []})
    if methods := [name for name in given.methods if name not in {*saved.method}]:
        table = ts.read_table(data)
        table[trial["treatment"]] = table[trial["treatment"]].astype(str)
        found = held_out(table, trial, arm, methods)
        if found.significant.all():
            splits = pd.concat(
                forecasts(table, trial, arm, methods, k) for k in range(given.splits)
            )
            found = found.join(splits.groupby("method").mean())
        saved = pd.concat([saved, found]) if len(saved) else found
        write_file(path, saved.to_csv(index=False))
    name = f"{trial['name']}: {arm}" if len(trial["treated"]) > 1 else trial["name"]
    return saved[saved.method.isin(given.methods)].assign(trial=name)


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each method. Errors and widths are the forecast's over those of `outcome_ci`."""
    by_method = rows.groupby("method", sort=False)
    mean, counts = by_method.mean(numeric_only=True), by_method.verdict.value_counts().unstack()
    sides = counts.reindex(columns=["for", "undecided", "against"]).fillna(0).astype(int)
    columns = {
        "Share shown": mean.captured.map("{:.0%}".format),
        "Subjects needed": by_method.trial_size.median().map("{:.2f}".format),
        "For, undecided, against": sides.astype(str).agg(", ".join, axis=1),
        "Forecast covers": mean["forecast covers"].map("{:.0%}".format),
        "outcome_ci covers": mean["outcome_ci covers"].map("{:.0%}".format),
        "Error ratio": ((mean["forecast error"] / mean["outcome_ci error"]) ** 0.5).round(2),
        "Width ratio": (mean["forecast width"] / mean["outcome_ci width"]).round(2),
    }
    return pd.DataFrame(columns, mean.index)


def picture(rows: pd.DataFrame) -> Figure:
    """The share shown and the subjects needed in each trial, by the form of the rule."""
    trials = [*dict.fromkeys(rows.trial)]
    figure = Figure((WIDTH, 1.3 + 0.28 * len(trials)), layout="constrained")
    shares, sizes = figure.subplots(1, 2, sharey=True)
    for name, found in rows.groupby("method", sort=False):
        at = found.trial.map(trials.index)
        look = {"marker": ".", "color": GREY, "alpha": 0.4, "label": "other methods"}
        if name in DRAWN:
            colour = COLOURS[METHODS[name].form]
            look = {
                "marker": DRAWN[name],
                "color": colour,
                "mfc": "none",
                "label": name,
                "zorder": 3,
            }
        shares.plot(found.captured.clip(-0.25, 1.75), at, linestyle="", **look)
        sizes.plot(found.trial_size.clip(0.1, 30), at, linestyle="", **look)
    shares.set(title="Share of the effect shown", ylim=(len(trials) - 0.4, -0.6))
    shares.set_yticks(range(len(trials)), trials, fontsize=9)
    shares.xaxis.set_major_formatter(PercentFormatter(1))
    sizes.set(title="Subjects needed", xscale="log", xlabel="Relative to the outcome (cut at 30)")
    sizes.xaxis.set(major_formatter=tick, minor_locator=NullLocator())
    for panel in (shares, sizes):
        panel.axvline(1, color=GREY, linewidth=0.8, linestyle="--")
    marks = dict(zip(*shares.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(
        marks.values(), marks, loc="outside lower center", ncols=4, frameon=False, columnspacing=0.6
    )
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("index", type=Path)
    parser.add_argument("--methods", type=lambda text: text.split(","), default=LOCKABLE)
    parser.add_argument("--splits", type=int, default=6)
    parser.add_argument("--picture", type=Path, help="a .svg, .pdf or .png file to write")
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    tasks = [
        (trial, arm) for trial in json.loads(given.index.read_bytes()) for arm in trial["treated"]
    ]
    every = pd.concat(map_tasks(partial(results, given), tasks, stage="Trials", n_jobs=given.jobs))
    write_file(RESULTS / "real-trials.csv", every.to_csv(index=False))
    clear = every[every.significant.astype(bool)]
    print(f"{clear.trial.nunique()} of {len(tasks)} comparisons have a significant effect.")
    if len(clear):
        print(summary(clear).to_string())
    if len(clear) and given.picture:
        drawn("Real trials", partial(picture, clear), given.picture, None)
