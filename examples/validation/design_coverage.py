"""Measure type I error and coverage with strata, clusters and several arms.

    python examples/validation/design_coverage.py [--replications 2000] [--only REGEX] [--jobs 1]

The score is skewed and bends with a covariate. The treatment's effect varies with that covariate
and averages 0, and the treated vary more than the controls, so no analysis has the right model.
The settings whose names begin with "study" get a fifth of the replications.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts

COVARIATES = {"covariates": ["x1", "x2", "x3"]}
OF_CLUSTERS = {"covariates": [f"c{j}" for j in range(5)]}
STRATA, CLUSTER = {"strata": "stratum"}, {"cluster": "cluster"}
EACH_ARM = {"each_arm": True, "control": 0}


@dataclass(frozen=True)
class Design:
    """Strata of so many clusters, of about `size` subjects each. A `size` of 1 is no clustering.

    Each stratum assigns its clusters by the next of the `allocations`, over and over. `unevenness`
    is the standard deviation of the log of the clusters' sizes.
    """

    strata: int
    clusters: int
    size: int
    declared: dict[str, Any] = field(default_factory=dict)
    allocations: tuple[str, ...] = ("01",)
    unevenness: float = 0.0


TRIALS = {
    "60 subjects, 3 covariates": Design(1, 60, 1, COVARIATES),
    "300 subjects at 2 to 1, 3 covariates": Design(1, 300, 1, COVARIATES, ("011",)),
    "50 strata of 4, 3 covariates": Design(50, 4, 1, STRATA | COVARIATES),
    "6 strata of 40, ratios differ": Design(6, 40, 1, STRATA, ("01", "0111", "0001")),
    "10 clusters": Design(1, 10, 20, CLUSTER),
    "30 unequal clusters": Design(1, 30, 20, CLUSTER, unevenness=1),
    "10 matched pairs": Design(10, 2, 20, STRATA | CLUSTER),
    "10 matched pairs, unequal": Design(10, 2, 20, STRATA | CLUSTER, unevenness=0.5),
    "12 matched pairs, unequal": Design(12, 2, 20, STRATA | CLUSTER, unevenness=0.5),
    "30 matched pairs, unequal": Design(30, 2, 20, STRATA | CLUSTER, unevenness=0.5),
    "32 clusters in 8 strata": Design(8, 4, 20, STRATA | CLUSTER, unevenness=0.5),
    "32 clusters in 8 strata, ratios differ": Design(
        8, 4, 20, STRATA | CLUSTER, ("0111", "0001"), 0.5
    ),
    "24 clusters, 5 cluster-level covariates": Design(
        1, 24, 20, CLUSTER | OF_CLUSTERS, unevenness=0.5
    ),
    "2 active arms of 50": Design(1, 150, 1, EACH_ARM, ("012",)),
    "3 active arms of 50, 3 covariates": Design(1, 200, 1, EACH_ARM | COVARIATES, ("0123",)),
    "3 active arms of 8 clusters": Design(1, 32, 20, EACH_ARM | CLUSTER, ("0123",), 0.5),
}
STUDIES = {
    "study of 20 clusters, undeclared": Design(1, 20, 40, unevenness=0.5),
    "study of 20 clusters": Design(1, 20, 40, CLUSTER, unevenness=0.5),
    "study of 40 clusters in 5 strata": Design(5, 8, 20, STRATA | CLUSTER, unevenness=0.5),
    "study of 12 matched pairs": Design(12, 2, 30, STRATA | CLUSTER, unevenness=0.5),
    "study of 6 strata, ratios differ": Design(6, 100, 1, STRATA, ("01", "0111", "0001")),
}


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """A trial without an average effect. Strata that treat more of their subjects do better."""
    patterns = [design.allocations[k % len(design.allocations)] for k in range(design.strata)]
    arms = np.array([np.resize([*map(int, pattern)], design.clusters) for pattern in patterns])
    sizes = np.ceil(design.size * rng.lognormal(0, design.unevenness, arms.size)).astype(int)
    cluster = np.repeat(np.arange(arms.size), sizes)
    arm, stratum = arms.ravel()[cluster], cluster // design.clusters
    *traits, on_score, on_outcome = rng.normal(size=(7, arms.size))[:, cluster]
    x1, x2, x3 = rng.normal(size=(3, len(arm)))
    level = (2 * arms.mean(axis=1) + rng.normal(size=design.strata))[stratum]
    noise = (rng.exponential(size=len(arm)) - 1) * (1 + (arm > 0) / 2)
    s = level + traits[0] / 3 + on_score / 2 + x1 + x1**2 / 2 + (arm > 0) * x1 / 2 + noise
    y = s + level + x2 + on_outcome / 2 + rng.normal(size=len(arm))
    columns = {"stratum": stratum, "cluster": cluster, "arm": arm, "x1": x1, "x2": x2, "x3": x3}
    return pd.DataFrame(columns | {f"c{j}": c for j, c in enumerate(traits)} | {"s": s, "y": y})


def study_of(table: pd.DataFrame, **options: Any) -> ts.Study:
    return ts.Study(table, treatment="arm", outcome="y", surrogates="s", randomized=True, **options)


def in_a_trial(endpoint: ts.Endpoint, design: Design, seed: int) -> list[dict[str, Any]]:
    """Whether the true null is rejected at 5%: with several arms, for any of them."""
    table = draw(design, np.random.default_rng(seed))
    found = ts.analyze(endpoint, table, treatment="arm", **design.declared)
    p_value = found.p_value if found.contrasts is None else found.contrasts.adjusted_p_value.min()
    return [{"type I error": p_value < 0.05}]


def in_a_study(design: Design, seed: int) -> list[dict[str, Any]]:
    """Whether the held-out intervals hold their true value, 0, and whether a check objects."""
    study = study_of(draw(design, np.random.default_rng(seed)), **design.declared | COVARIATES)
    comparison = ts.compare(study, ["outcome-linear"])
    row, direct = comparison.table.iloc[0], comparison.assumptions.direct_effect
    covers = {
        f"{name} covered": row[f"{name}_low"] <= 0 <= row[f"{name}_high"]
        for name in ("missed", "outcome_effect")
    }
    return [covers | {"direct effect found": bool(direct and direct.p_value < 0.05)}]


if __name__ == "__main__":
    given = arguments(__doc__, replications=2000)
    fewer = copy(given)
    fewer.replications = max(given.replications // 5, 1)
    past = study_of(draw(Design(1, 1000, 1), np.random.default_rng(0)))
    work = {
        name: (partial(in_a_trial, ts.OutcomeLinear().fit(past).endpoint_, design), given)
        for name, design in TRIALS.items()
    }
    work |= {name: (partial(in_a_study, design), fewer) for name, design in STUDIES.items()}
    for name, (replicate, settings) in work.items():
        if given.only.search(name):
            rows = replicated(f"design {name}", replicate, settings).drop(columns="seed")
            shares = (f"{key} {x.mean():.1%} ± {100 * x.sem():.1f}" for key, x in rows.items())
            print(f"{name}: {', '.join(shares)}", flush=True)
