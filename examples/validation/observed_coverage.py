"""Coverage of the observed effect on the outcome, when only some outcomes are in.

    python examples/validation/observed_coverage.py [--replications 288] [--only REGEX] [--jobs 1]

A setting is a kind of outcome, a number of subjects and a share of outcomes known. Its replications
go through every combination of three surrogates, four reasons for having an outcome and four
designs. The endpoint is a tree, learned where the surrogate is perfect. "Error ratio" is the mean
squared error over that of the outcomes alone, where outcomes are known completely at random.
"""

import itertools
import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from scipy.special import expit, logit

import treesurr as ts
from treesurr.settings import AnalysisSettings
from treesurr.trial.data import Trial, plan_for
from treesurr.trial.observed import effect_on_observed

LANDMARK, HORIZON = 2.0, 10.0
SURROGATES = ("perfect", "useless", "paradox")
REASONS = ("chance", "arm", "score", "covariate")
DESIGNS = {
    "plain": {},
    "covariates": {"covariates": ["x", "noise"]},
    "strata": {"strata": "site"},
    "clusters": {"cluster": "ward"},
}
CASES = list(itertools.product(SURROGATES, REASONS, DESIGNS))


def subjects(kind: str, surrogate: str, n: int, seed: int, clustered: bool = False) -> pd.DataFrame:
    """In the paradox, treatment raises a surrogate that goes with a good outcome, and does harm."""
    rng = np.random.default_rng(seed)
    ward = np.arange(n) // 4 if n < 100 else np.arange(n) // 10
    arm, site = ward % 2 if clustered else np.arange(n) % 2, ward // 2 % 4
    x, u, s2, e, noise = rng.normal(size=(5, n))
    shared = clustered * 0.4 * rng.normal(size=n)[ward]
    s1 = 0.6 * arm + 0.4 * x + u + 0.5 * rng.normal(size=n) + shared
    y = {
        "perfect": s1 + 0.5 * np.abs(s2) - 0.4 + 0.3 * e,
        "useless": 0.5 * arm + e * (1 + 0.5 * arm) + shared,
        "paradox": 2 * u - 0.8 * s1 + 0.4 * e,
    }[surrogate] + (0.5 * x + 0.2 * (site - 1.5))
    table = pd.DataFrame(
        {"arm": arm, "x": x, "noise": noise, "site": site, "ward": ward, "s1": s1, "s2": s2}
    )
    if kind == "continuous":
        return table.assign(y=y)
    if kind == "binary":
        return table.assign(y=1.0 * (y > 0.5))
    return table.assign(y=12 * np.exp(0.6 * y) * rng.weibull(2, n), died=1)


def on_its_scale(kind: str, y: pd.Series) -> pd.Series:
    return {"survival": y > HORIZON, "rmst": y.clip(upper=HORIZON)}.get(kind, y)


@cache
def truth(kind: str, surrogate: str, clustered: bool) -> float:
    table = subjects(kind, surrogate, 1_000_000, 0, clustered)
    return float(on_its_scale(kind, table.y).groupby(table.arm).mean().diff().iloc[1])


@cache
def endpoint_for(kind: str) -> ts.Endpoint:
    timed = {"event": "died", "landmark": LANDMARK, "horizon": HORIZON, "measure": kind}
    study = ts.Study(
        subjects(kind, "perfect", 2_000, 1),
        treatment="arm",
        outcome="y",
        surrogates=["s1", "s2"],
        randomized=True,
        survival=timed if kind in ("survival", "rmst") else None,
    )
    return ts.OutcomeTree(max_depth=3).fit(study, cross_fit=False).endpoint_


def once(kind: str, n: int, share: float, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    surrogate, reason, design = CASES[seed % len(CASES)]
    endpoint, rng = endpoint_for(kind), np.random.default_rng([seed, 1])
    table = subjects(kind, surrogate, n, seed, design == "clusters")
    score = endpoint.score(table)
    # The score and the covariate act in the treated arm alone, which biases complete cases most.
    lean = {
        "chance": 0,
        "arm": table.arm - 0.5,
        "score": 0.7 * table.arm * (score - score.mean()) / score.std(),
        "covariate": 0.7 * table.arm * table.x,
    }[reason]
    late = rng.random(n) > expit(logit(share) + lean)
    if "died" in table:  # Late recruits are followed to some time short of the horizon.
        end = np.where(late, rng.uniform(LANDMARK, HORIZON, n), 2 * HORIZON)
        table = table.assign(y=np.minimum(table.y, end), died=1 * (table.y <= end))
    else:
        table = table.assign(y=table.y.mask(late), s1=table.s1.mask(rng.random(n) < 0.05))
    settings = ({"covariates": "x"} if reason == "covariate" else {}) | DESIGNS[design]
    row = {"surrogate": surrogate, "reason": reason, "design": design}
    # This is the part of `analyze` that gives `observed`. The rest would double the time.
    plan = plan_for(table, AnalysisSettings(treatment="arm", outcome="y", **settings), ())
    try:
        trial = Trial.read(endpoint, table, plan, plan.design.arms(table), None)
        found = effect_on_observed(trial, endpoint, None)
    except ts.TreesurrError:
        return [row | {"refused": 1}]
    true, observed = truth(kind, surrogate, design == "clusters"), found.effect
    row |= {"refused": 0, "covers": float(observed.ci[0] <= true <= observed.ci[1])}
    if alone := found.unaided:
        row["alone covers"] = float(alone.ci[0] <= true <= alone.ci[1])
        if reason == "chance":
            row |= {"error": (observed.effect - true) ** 2, "alone": (alone.effect - true) ** 2}
    return [row]


def summary(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    groups = rows.groupby(by, sort=False)
    mean, count = groups.mean(numeric_only=True), groups.covers.count()
    error = (mean.covers * (1 - mean.covers) / count) ** 0.5
    columns = {
        "Trials": count,
        "Refused": groups.refused.sum(),
        "Covers": mean.covers.map("{:.1%}".format) + error.map(" ± {:.1%}".format),
        "Outcomes alone": mean["alone covers"].map("{:.1%}".format),
        "Error ratio": (mean.error / mean.alone).round(2),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    given, results = arguments(__doc__, 288), []
    kinds = ("continuous", "binary", "survival", "rmst")
    for kind, n, share in itertools.product(kinds, (80, 400), (0.2, 0.5, 0.8)):
        if given.only.search(name := f"{kind}, {n} subjects, {share:.0%} known"):
            rows = replicated(f"observed {name}", partial(once, kind, n, share), given)
            results.append(rows.assign(setting=name))
    every = pd.concat(results).reindex(
        columns=[*dict.fromkeys([*results[0], "covers", "alone covers", "error", "alone"])]
    )
    for by in ("setting", "surrogate", "reason", "design"):
        print(summary(every, by).to_string(), end="\n\n")
