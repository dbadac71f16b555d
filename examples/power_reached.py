"""Measure the power that trials reach at the size that `power` gives.

    python examples/power_reached.py [--replications 1600] [--only REGEX] [--jobs 1]

A third of the effect bypasses the surrogates, and the treated vary more than the controls. An
adjusted tree is learned once, from 20,000 subjects, so that its share of the effect is well known.
"small studies" has a twentieth of the replications, each a study of 800 and 10 trials.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts

N_STUDY, N_SMALL_STUDY, TRIALS_A_STUDY = 20_000, 800, 10
SHIFTS, SLOPES, DIRECT = np.array([0.4, 0.4]), np.array([1.0, 0.5]), 0.3
FULL_EFFECT = float(SHIFTS @ SLOPES + DIRECT)


@dataclass(frozen=True)
class Setting:
    """The true effect on the outcome, and the other arguments of `power`."""

    effect: float = 0.45
    options: dict[str, Any] = field(default_factory=dict)


SETTINGS = {
    "outcome effect alone": Setting(),
    "allocation": Setting(options={"allocation": 2}),
    "clusters": Setting(options={"cluster_size": 10, "icc": 0.1}),
    "margin": Setting(0.0, {"margin": 0.45}),
}


def draw(
    arm: Any, effect: float, rng: np.random.Generator, size: int = 1, icc: float = 0.0
) -> pd.DataFrame:
    """A trial of the dose that has this effect. The surrogates have the intracluster `icc`."""
    n, dose, cluster = len(arm), arm * effect / FULL_EFFECT, np.arange(len(arm)) // size
    own, shared = rng.normal(size=(2, 2, n))
    noise = np.sqrt(1 - icc) * own + np.sqrt(icc) * shared[:, cluster]
    s = np.outer(SHIFTS, dose) + (1 + 0.2 * arm) * noise
    y = SLOPES @ s + DIRECT * dose + rng.normal(size=n)
    return pd.DataFrame({"arm": arm, "cluster": cluster, "s1": s[0], "s2": s[1], "y": y})


def learned(n: int, rng: np.random.Generator) -> ts.Endpoint:
    """From a study of the full dose."""
    table = draw(np.arange(n) % 2, FULL_EFFECT, rng)
    study = ts.Study(table, treatment="arm", outcome="y", surrogates="s?", randomized=True)
    models = ts.Nuisances(outcome_model="linear", surrogate_score_model="linear")
    return ts.AdjustedTree(nuisances=models, sampler="linear", n_draws=10).fit(study).endpoint_


def trial(endpoint: ts.Endpoint, setting: Setting, sized: Any, seed: Any) -> list[dict[str, Any]]:
    """Whether the score and the forecast rule out no effect, or the margin, and their chances."""
    design, options = sized.endpoint, setting.options
    arm = np.repeat([0, 1], [design.n_per_arm, design.n_treated])
    size, icc = options.get("cluster_size", 1), options.get("icc", 0.0)
    table = draw(arm, setting.effect, np.random.default_rng(seed), size, icc)
    found = ts.analyze(endpoint, table, treatment="arm", cluster="cluster" if icc else None)
    row = {
        "subjects": design.n_total,
        "stated": design.power,
        "reached": found.ci[0] > -design.margin,
        "forecast stated": sized.forecast_power,
        "forecast reached": found.forecast.ci[0] > -options.get("margin", 0),
    }
    return [row]


def after_a_small_study(seed: int) -> list[dict[str, Any]]:
    """The mean of several trials, sized from a share that is itself uncertain."""
    rng, setting = np.random.default_rng(seed), Setting()
    endpoint = learned(N_SMALL_STUDY, rng)
    sized = ts.power(endpoint, outcome_effect=setting.effect)
    rows = [trial(endpoint, setting, sized, rng)[0] for _ in range(TRIALS_A_STUDY)]
    return [pd.DataFrame(rows).mean().to_dict()]


if __name__ == "__main__":
    given = arguments(__doc__, replications=1600)
    fewer = copy(given)
    fewer.replications = max(given.replications // 20, 1)
    endpoint, work = learned(N_STUDY, np.random.default_rng(0)), {}
    for name, setting in SETTINGS.items():
        sized = ts.power(endpoint, outcome_effect=setting.effect, **setting.options)
        work[name] = partial(trial, endpoint, setting, sized), given
    work["small studies"] = after_a_small_study, fewer
    for name, (replicate, settings) in work.items():
        if given.only.search(name):
            rows = replicated(f"power {name}", replicate, settings).drop(columns="seed")
            subjects = rows.pop("subjects").mean()
            shares = (f"{key} {x.mean():.1%} ± {100 * x.sem():.1f}" for key, x in rows.items())
            print(f"{name}: {subjects:.0f} subjects, {', '.join(shares)}", flush=True)
