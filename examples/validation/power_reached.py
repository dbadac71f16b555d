"""Measure the power that trials reach at the size that `power` gives.

    python examples/validation/power_reached.py [--replications 1000] [--only REGEX] [--jobs 1]

A third of the effect bypasses the surrogates. An adjusted tree is learned from 200,000 subjects, so
that its share of the effect is well known. In the "wider" settings the treated vary more than the
controls at any dose, so the share holds only at the study's own dose. "small studies" has a
twentieth of the replications, each a study of 800 and 10 trials.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts

N_STUDY, N_SMALL_STUDY, TRIALS_A_STUDY = 200_000, 800, 10
SHIFTS, SLOPES, DIRECT = np.array([0.4, 0.4]), np.array([1.0, 0.5]), 0.3
FULL_EFFECT = float(SHIFTS @ SLOPES + DIRECT)


@dataclass(frozen=True)
class Setting:
    """The true effect on the outcome, and the other arguments of `power`.

    `spread` is the surrogates' standard deviation among the treated. Among the controls it is 1.
    """

    effect: float = 0.45
    options: dict[str, Any] = field(default_factory=dict)
    spread: float = 1.0


SETTINGS = {
    "outcome effect alone": Setting(),
    "allocation": Setting(options={"allocation": 2}),
    "clusters": Setting(options={"cluster_size": 10, "icc": 0.1}),
    "margin": Setting(0.0, {"margin": 0.45}),
    "wider, allocation, full dose": Setting(FULL_EFFECT, {"allocation": 2}, spread=1.2),
    "wider, half dose": Setting(spread=1.2),
    "wider, margin": Setting(0.0, {"margin": 0.45}, spread=1.2),
}


def draw(arm: Any, setting: Setting, rng: np.random.Generator) -> pd.DataFrame:
    """A trial of the dose that has the setting's effect."""
    size, icc = setting.options.get("cluster_size", 1), setting.options.get("icc", 0.0)
    n, dose, cluster = len(arm), arm * setting.effect / FULL_EFFECT, np.arange(len(arm)) // size
    own, shared = rng.normal(size=(2, 2, n))
    # Some subjects copy their cluster's values, so that any score has exactly this ICC.
    noise = np.where(rng.random(n) < np.sqrt(icc), shared[:, cluster], own)
    s = np.outer(SHIFTS, dose) + setting.spread**arm * noise
    y = SLOPES @ s + DIRECT * dose + rng.normal(size=n)
    return pd.DataFrame({"arm": arm, "cluster": cluster, "s1": s[0], "s2": s[1], "y": y})


def learned(n: int, spread: float, rng: np.random.Generator) -> ts.Endpoint:
    """From a study of the full dose."""
    table = draw(np.arange(n) % 2, Setting(FULL_EFFECT, spread=spread), rng)
    study = ts.Study(table, treatment="arm", outcome="y", surrogates="s?", randomized=True)
    models = ts.Nuisances(outcome_model="linear", surrogate_score_model="linear")
    return ts.AdjustedTree(nuisances=models, sampler="linear", n_draws=10).fit(study).endpoint_


def trial(endpoint: ts.Endpoint, setting: Setting, sized: Any, seed: Any) -> list[dict[str, Any]]:
    """Whether the score rules out no effect or the margin, and the forecast no effect."""
    design, options = sized.endpoint, setting.options
    arm = np.repeat([0, 1], [design.n_per_arm, design.n_treated])
    table = draw(arm, setting, np.random.default_rng(seed))
    cluster = "cluster" if "icc" in options else None
    found = ts.analyze(endpoint, table, treatment="arm", cluster=cluster)
    row = {
        "subjects": design.n_total,
        "stated": design.power,
        "reached": found.ci[0] > -design.margin,
    }
    if sized.forecast_power is not None:
        row |= {"forecast stated": sized.forecast_power, "forecast reached": found.forecast.low > 0}
    return [row]


def after_a_small_study(seed: int) -> list[dict[str, Any]]:
    """The mean of several trials, sized from a share that is itself uncertain."""
    rng, setting = np.random.default_rng(seed), Setting()
    endpoint = learned(N_SMALL_STUDY, setting.spread, rng)
    sized = ts.power(endpoint, outcome_effect=setting.effect)
    rows = [trial(endpoint, setting, sized, rng)[0] for _ in range(TRIALS_A_STUDY)]
    return [pd.DataFrame(rows).mean().to_dict()]


if __name__ == "__main__":
    given = arguments(__doc__, replications=1000)
    fewer = copy(given)
    fewer.replications = max(given.replications // 20, 1)
    spreads, work = {setting.spread for setting in SETTINGS.values()}, {}
    endpoints = {each: learned(N_STUDY, each, np.random.default_rng(0)) for each in spreads}
    for name, setting in SETTINGS.items():
        endpoint = endpoints[setting.spread]
        sized = ts.power(endpoint, outcome_effect=setting.effect, **setting.options)
        work[name] = partial(trial, endpoint, setting, sized), given
    work["small studies"] = after_a_small_study, fewer
    for name, (replicate, settings) in work.items():
        if given.only.search(name):
            rows = replicated(f"power {name}", replicate, settings).drop(columns="seed")
            subjects = rows.pop("subjects").mean()
            shares = (f"{key} {x.mean():.1%} ± {100 * x.sem():.1f}" for key, x in rows.items())
            print(f"{name}: {subjects:.0f} subjects, {', '.join(shares)}", flush=True)
