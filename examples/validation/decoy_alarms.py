"""How often the stress test cautions: for trees that split on a decoy, and for faithful rules.

python examples/validation/decoy_alarms.py [REPLICATIONS]
"""

import sys

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.errors import collecting
from treesurr.evaluation.stress import stress

SIZES = (100, 300, 2000)
MODELS = ("decoy", "linear", "squared", "correlated", "binary")


def study_of(model: str, n: int, seed: int) -> ts.Study:
    """Treatment moves s1 and s2. Both move the outcome, unless s2 only mirrors the risk factor."""
    rng = np.random.default_rng([seed, n])
    arm, (risk, e1, e2, s3, noise) = rng.integers(0, 2, n), rng.normal(size=(5, n))
    s1, s2 = arm + e1, arm + e2
    if model == "decoy":
        s2 = arm + risk + 0.5 * e2
    elif model == "correlated":
        s2 = arm + 0.8 * e1 + 0.6 * e2
    signal = {"decoy": s1 + 1.5 * risk, "squared": s1**2 / 2 + s2}.get(model, s1 + s2 / 2)
    y = signal + risk / 2 + noise
    data = pd.DataFrame({"arm": arm, "risk": risk, "s1": s1, "s2": s2, "s3": s3})
    return ts.Study(
        data.assign(y=1.0 * (y > 0.75) if model == "binary" else y),
        treatment="arm",
        outcome="y",
        surrogates=["s1", "s2", "s3"],
        covariates=["risk"],
        randomized=True,
    )


def alarms(model: str, n: int, seed: int) -> list[bool]:
    """Whether the bound tree and the bound formula each get the caution."""
    with collecting():
        study = study_of(model, n, seed)
        learners = ts.BoundTree(), ts.BoundLinear()
        return [bool(stress(each.fit(study).endpoint_, study, 0).decoys) for each in learners]


if __name__ == "__main__":
    replications = int(sys.argv[1]) if sys.argv[1:] else 100
    print(f"Cautions in {replications} studies\nModel       Subjects  Tree  Formula")
    for n in SIZES:
        for model in MODELS:
            tree, formula = np.sum([alarms(model, n, seed) for seed in range(replications)], axis=0)
            print(f"{model:12}{n:8,}{tree:6}{formula:9}", flush=True)
