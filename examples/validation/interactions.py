"""Measure the share of an effect that the adjusted tree shows, with and without `interactions`.

    python examples/validation/interactions.py [--replications 40] [--only REGEX] [--jobs 1]

Each replication learns both trees from one randomized study. The share is the effect on the locked
score over the effect on the outcome, both among 20,000 new subjects seen under either arm.
Where the outcome has no interaction and no product is chosen, the trees are the same, so neither is
learned: those settings give only the gain.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from scipy.special import expit

import treesurr as ts
from treesurr.nuisance.interactions import chosen_products

N_NEW, LANDMARK, HORIZON = 20_000, 0.1, 1.0
MEANS = {
    "product": lambda s: s[0] * s[1],
    "switch": lambda s: 2 * (s[0] > 0.5) * (s[1] > 0.5),
    "lines": lambda s: s[0] + s[1] / 2,
    "curves": lambda s: np.exp(s[0] / 2) + np.tanh(s[1]),
}
ADDITIVE = ("lines", "curves")


@dataclass(frozen=True)
class Setting:
    """The treatment raises the first two markers by 0.8, or else only `couples` them."""

    mean: str
    subjects: int
    markers: int
    outcome: str = "continuous"
    correlation: float = 0.0
    couples: bool = False


SETTINGS = {
    "product, 500, 5 markers": Setting("product", 500, 5),
    "product, 500, 30 markers": Setting("product", 500, 30),
    "product, 2000, 10 markers": Setting("product", 2000, 10),
    "product, 500, correlated": Setting("product", 500, 14, correlation=0.4),
    "product, 500, binary": Setting("product", 500, 10, "binary"),
    "product, 500, survival": Setting("product", 500, 10, "survival"),
    "product, 500, coupled": Setting("product", 500, 10, couples=True),
    "product, 120, 14 markers": Setting("product", 120, 14),
    "switch, 500": Setting("switch", 500, 10),
    "lines, 60, 30 markers": Setting("lines", 60, 30),
    "lines, 120, correlated": Setting("lines", 120, 14, correlation=0.4),
    "lines, 400, binary": Setting("lines", 400, 10, "binary"),
    "curves, 400, correlated": Setting("curves", 400, 10, correlation=0.7),
}


def draw(setting: Setting, arm: np.ndarray, seed: int) -> pd.DataFrame:
    """Subjects in these arms, with their `mean` outcome. One seed gives the same subjects."""
    rng, n = np.random.default_rng(seed), len(arm)
    (x, common, noise), own = rng.normal(size=(3, n)), rng.normal(size=(setting.markers, n))
    s = np.sqrt(setting.correlation) * common + np.sqrt(1 - setting.correlation) * own
    if setting.couples:
        s[1] = np.where(arm, 0.6 * s[0] + 0.8 * s[1], s[1])
    else:
        s[:2] += 0.8 * arm
    mean = MEANS[setting.mean](s) + x / 2
    columns = {"y": mean + noise, "mean": mean}
    if setting.outcome == "binary":
        columns = {"y": 1 * (rng.random(n) < expit(mean)), "mean": expit(mean)}
    elif setting.outcome == "survival":
        hazard = 0.8 * np.exp(-0.7 * mean)
        early, late, censored = rng.exponential(size=(3, n))
        event = np.where(early < LANDMARK, early, LANDMARK + late / hazard)
        alive = (early >= LANDMARK) * np.exp(-hazard * (HORIZON - LANDMARK))
        end = np.minimum(event, LANDMARK + 4 * censored)
        columns = {"y": end, "event": 1 * (end == event), "mean": alive}
    return pd.DataFrame({"arm": arm, "x": x} | columns | {f"s{j}": v for j, v in enumerate(s)})


def study_of(setting: Setting, seed: int) -> ts.Study:
    """A randomized study."""
    timed = {"event": "event", "landmark": LANDMARK, "horizon": HORIZON}
    return ts.Study(
        draw(setting, np.arange(setting.subjects) % 2, seed),
        treatment="arm",
        outcome="y",
        surrogates="s*",
        covariates="x",
        randomized=True,
        survival=timed if setting.outcome == "survival" else None,
    )


def replicate(setting: Setting, seed: int) -> list[dict[str, Any]]:
    """Each tree's share, and whether a product was chosen."""
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    study = study_of(setting, seed)
    chosen = bool(chosen_products(study.outcome_cohort, study.survival and study.survival.limits))
    if setting.mean in ADDITIVE and not chosen:
        return [{"gain": 0.0, "chosen": False}]
    control, treated = (draw(setting, np.full(N_NEW, arm), seed + 1) for arm in (0, 1))
    row: dict[str, Any] = {}
    for name, interactions in (("without", False), ("with", True)):
        tree = ts.AdjustedTree(nuisances=ts.Nuisances(interactions=interactions))
        endpoint = tree.fit(study, cross_fit=False).endpoint_
        shown = endpoint.score(treated).mean() - endpoint.score(control).mean()
        row[name] = shown / (treated["mean"] - control["mean"]).mean()
    return [row | {"gain": row["with"] - row["without"], "chosen": chosen}]


if __name__ == "__main__":
    given = arguments(__doc__, replications=40)
    for name, setting in SETTINGS.items():
        if given.only.search(name):
            rows = replicated(f"interactions {name}", partial(replicate, setting), given)
            keys = ("gain", "chosen") if setting.mean in ADDITIVE else rows.columns.drop("seed")
            shares = (f"{k} {100 * rows[k].mean():.1f} ± {100 * rows[k].sem():.1f}" for k in keys)
            print(f"{name}: {', '.join(shares)}", flush=True)
