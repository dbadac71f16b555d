"""Run every method on real randomized trials: share shown, subjects needed, verdict and forecast.

    python examples/validation/real_trials.py INDEX [--methods A,B] [--splits 6] [--picture FILE]
        [--jobs 1]

INDEX is a JSON list with an entry for each trial: its "name", which is that of a CSV file beside
the index, and its "treatment", "control", "treated" (a list of arms), "covariates", "surrogates"
and "outcome". Each active arm is compared with the control. The summary is of the comparisons whose
effect on the outcome is statistically significant.

For the forecast, a rule is learned on half of an arm and half of the controls. Against the other
controls it then forecasts the same arm's other half and each other active arm. Those controls are
also split at random, placebo against placebo, where the effect is known to be 0. The forecast is
set beside the trivial one: the same effect on the outcome as last time, with its interval.
"""

import argparse
import json
import zlib
from collections.abc import Iterator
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
    name
    for name, each in METHODS.items()
    if each.form != "index" and name not in ("gates-alone", "stated")
]
DRAWN = {"adjusted-tree": "s", "point-table": "^", "sampling-linear": "o"}
Trial = dict[str, Any]
Z = 1.96


def study_of(table: pd.DataFrame, trial: Trial, arm: str) -> ts.Study:
    roles = {
        key: trial[key] for key in ("treatment", "control", "covariates", "surrogates", "outcome")
    }
    return ts.Study(table, treated=arm, randomized=True, subject="", **roles)


def past_effect(endpoint: ts.Endpoint) -> tuple[float, float]:
    """The effect on the outcome in the endpoint's own study, and its standard error."""
    past = endpoint.record.effects
    variance = past.score_variance + 2 * past.covariance + past.missed_variance
    return past.score + past.missed, variance**0.5


def held_out(study: ts.Study, method: str) -> dict[str, Any]:
    """The method's cross-fitted results and verdict."""
    learner = make_learner(method, {}).fit(study, cross_fit=False)
    comparison = ts.compare(study, [learner])
    verdict = ts.diagnose(learner, study, comparison=comparison, n_refits=2).verdict
    found = comparison.table.iloc[0]
    return {"captured": found.captured, "trial_size": found.trial_size, "verdict": verdict.side}


def new_trials(rest: pd.DataFrame, trial: Trial, arm: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each kind of new arm, and its trial, in which the column `new` marks it."""
    arms = rest[trial["treatment"]]
    controls = rest[arms == trial["control"]]
    for other in trial["treated"]:
        table = pd.concat([controls.assign(new=0), rest[arms == other].assign(new=1)])
        yield "the same arm" if other == arm else "another arm", table
    yield "placebo", controls.assign(new=np.arange(len(controls)) % 2)


def forecasts(
    table: pd.DataFrame, trial: Trial, arm: str, method: str, seed: int
) -> Iterator[dict[str, Any]]:
    """For one split: errors and widths in standard errors of the new trial's effect on the outcome.

    An observed effect is noisy, so it counts as covered if it lies within the interval, widened in
    quadrature by 1.96 standard errors of the part of it that the forecast did not see.
    """
    table, outcome = table.sample(frac=1, random_state=seed), trial["outcome"]
    arms = table[trial["treatment"]]
    learned = arms.isin([arm, trial["control"]]) & (table.groupby(arms).cumcount() % 2 == 0)
    endpoint = make_learner(method, {}).fit(study_of(table[learned], trial, arm)).endpoint_
    rest = table[~learned].dropna(subset=[outcome, *trial["surrogates"]])
    last, last_error = past_effect(endpoint)
    for kind, new in new_trials(rest, trial, arm) if endpoint.variables else ():
        whole, unseen = (
            y.groupby(new.new) for y in (new[outcome], new[outcome] - endpoint.score(new))
        )
        error, is_noisy = np.linalg.norm(whole.sem()), kind != "placebo"
        target = whole.mean().diff().iloc[1] if is_noisy else 0.0
        found = ts.analyze(endpoint, new, treatment="new", subject="").forecast
        row = {"kind": kind}
        for name, value, (low, high), noise in (
            ("Forecast", found.effect, found.ci, unseen),
            ("Trivial", last, last + Z * last_error * np.array([-1, 1]), whole),
        ):
            slack = Z * np.linalg.norm(noise.sem()) if is_noisy else 0.0
            row[f"{name} error"] = ((value - target) / error) ** 2
            row[f"{name} covers"] = abs(target - (low + high) / 2) <= np.hypot(
                (high - low) / 2, slack
            )
            row[f"{name} width"] = (high - low) / (2 * Z * error)
        yield row


def results(given: argparse.Namespace, task: tuple[Trial, str, str]) -> pd.DataFrame:
    """A row for each kind of new arm; none without a significant effect. Saved rows are reused."""
    trial, arm, method = task
    data = given.index.with_name(f"{trial['name']}.csv")
    key = zlib.crc32(repr((task, given.splits)).encode(), zlib.crc32(data.read_bytes()))
    if not (path := RESULTS / "real-trials" / f"{key}.csv").exists():
        table = ts.read_table(data)
        table[trial["treatment"]] = table[trial["treatment"]].astype(str)
        study = study_of(table, trial, arm)
        effect, error = past_effect(ts.OutcomeLinear().fit(study, cross_fit=False).endpoint_)
        if abs(effect) < Z * error:
            return pd.DataFrame()
        rows = [r for k in range(given.splits) for r in forecasts(table, trial, arm, method, k)]
        means = pd.DataFrame(rows).groupby("kind").mean() if rows else pd.DataFrame(index=[""])
        write_file(path, means.assign(**held_out(study, method)).to_csv(index_label="kind"))
    name = f"{trial['name']}: {arm}" if len(trial["treated"]) > 1 else trial["name"]
    return pd.read_csv(path).assign(method=method, trial=name, source=trial["name"])


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each method, over the comparisons."""
    by_method = rows.groupby("method", sort=False)
    counts = by_method.verdict.value_counts().unstack()
    sides = counts.reindex(columns=["for", "undecided", "against"]).fillna(0).astype(int)
    columns = {
        "Share shown": by_method.captured.agg(
            lambda x: f"{x.mean():.0%} ({x.min():.0%} to {x.max():.0%})"
        ),
        "Subjects needed": by_method.trial_size.agg(
            lambda x: f"{x.median():.2f} ({x.min():.2f} to {x.max():.2f})"
        ),
        "For, undecided, against": sides.astype(str).agg(", ".join, axis=1),
    }
    return pd.DataFrame(columns)


def against_the_trivial(rows: pd.DataFrame) -> pd.DataFrame:
    """Means over trials. A trial's comparisons share their controls, so it counts once."""
    rows = rows.assign(difference=rows["Forecast error"] - rows["Trivial error"])
    figures = rows.filter(regex="^(Forecast|Trivial|difference)")
    by_trial = figures.groupby([rows.method, rows.kind, rows.source]).mean()
    kinds = by_trial.groupby(["method", "kind"])
    return kinds.mean().assign(std_error=kinds.difference.sem(), trials=kinds.size()).round(2)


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
    arms = [
        (trial, arm) for trial in json.loads(given.index.read_bytes()) for arm in trial["treated"]
    ]
    tasks = [(*each, method) for each in arms for method in given.methods]
    every = pd.concat(
        map_tasks(partial(results, given), tasks, stage="Trials", n_jobs=given.jobs),
        ignore_index=True,
    )
    if every.empty:
        raise SystemExit("No comparison has a significant effect.")
    write_file(RESULTS / "real-trials.csv", every.to_csv(index=False))
    clear = every.drop_duplicates(["trial", "method"])
    print(f"{clear.trial.nunique()} of {len(arms)} comparisons have a significant effect.")
    print(
        clear[["method", "trial", "captured", "trial_size", "verdict"]]
        .round(2)
        .to_string(index=False)
    )
    print(summary(clear).to_string(), against_the_trivial(every).to_string(), sep="\n")
    if given.picture:
        drawn("Real trials", partial(picture, clear), given.picture, None)
