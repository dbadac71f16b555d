"""Measure whether the shortcuts of folds and refits change what they report.

    python examples/validation/shortcut_agreement.py [--replications 100] [--only REGEX] [--jobs 1]

"refits" compares how often the tree's thresholds recur with a plain bootstrap that fits every
nuisance again. "draws" compares a rule's effect, when counterfactuals are drawn for a sample of the
subjects, with that when they are drawn for all. It has a twentieth of the replications.
"""

from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from sklearn.base import clone

import treesurr as ts
from treesurr.evaluation.stability import bootstrap_refits, measure_stability
from treesurr.nuisance.fitted import Shortcuts

SAMPLING = [ts.AdjustedTree(), ts.SamplingTree(), ts.SamplingLinear()]


def drawn(n: int, seed: int) -> tuple[pd.DataFrame, ts.Study]:
    """The treated vary more, so that the surrogate score needs boosting, as does the outcome."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=(2, n)), rng.integers(0, 2, n)
    s = np.outer([0.6, 0.5, 0.4, 0], arm) + (1 + arm / 2) * rng.normal(size=(4, n)) + x[0] / 3
    y = 2 * np.maximum(s[0], 0) + s[1] + s[1] * s[2] / 2 + x[0] + rng.normal(0, 2, n)
    table = pd.DataFrame(np.vstack([x, s]).T, columns=["x0", "x1", "s0", "s1", "s2", "s3"])
    table = table.assign(arm=arm, y=y)
    roles = {"treatment": "arm", "outcome": "y", "surrogates": "s?", "covariates": "x?"}
    return table, ts.Study(table, randomized=True, **roles)


def recurrence(n: int, n_refits: int, n_jobs: int) -> pd.DataFrame:
    """A row for each of the tree's thresholds."""
    study = drawn(n, n)[1]
    learner = ts.AdjustedTree(sampler="linear", n_draws=2).fit(study)
    endpoint, rng = learner.endpoint_, np.random.default_rng(1)
    families = {role: facts.get("model") for role, facts in endpoint.record.nuisances.items()}
    resamples = (study.subset(study.cohort.resample(rng)) for _ in range(n_refits))
    refits = [clone(learner).fit(r, shortcuts=Shortcuts(families)).endpoint_ for r in resamples]
    with bootstrap_refits(endpoint, study, n_refits=n_refits, seed=0, n_jobs=n_jobs) as quick:
        plain, ours = (
            pd.Series(measure_stability(endpoint, each, study).thresholds)
            for each in (refits, quick())
        )
    error = np.sqrt((plain * (1 - plain) + ours * (1 - ours)) / n_refits)
    return pd.DataFrame({"plain": plain, "ours": ours, "z": ((ours - plain) / error).fillna(0)})


def effects(seed: int) -> list[dict[str, Any]]:
    """The change in each rule's effect, in standard errors of the effect that it misses."""
    (table, study), rows = drawn(20_000, seed), []
    both = Shortcuts({}, most_drawn=len(table)), Shortcuts({})
    for learner in SAMPLING:
        full, quick = (learner.fit(study, shortcuts=each).endpoint_.score(table) for each in both)
        change = (quick - full).groupby(table.arm).mean().diff().iloc[1]
        error = np.linalg.norm((table.y - full).groupby(table.arm).sem())
        rows.append({"method": learner.method, "change": change / error})
    return rows


if __name__ == "__main__":
    given = arguments(__doc__, replications=100)
    for n in (3000, 10_000, 30_000):
        if given.only.search(name := f"refits, {n}"):
            found = recurrence(n, max(given.replications, 2), given.jobs)
            print(f"\n{name}\n{found.round(2)}", flush=True)
    if given.only.search("draws"):
        fewer = copy(given)
        fewer.replications = max(given.replications // 20, 1)
        rows = replicated("shortcut draws", effects, fewer)
        print(rows.groupby("method").change.agg(["mean", "sem", "std"]).round(2))
