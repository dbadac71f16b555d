"""Coverage of the paired 95% intervals for a named rule's differences from the endpoint.

    python examples/validation/named_rules.py [REPLICATIONS]

The endpoint is an early score. The named rule is a responder definition on its percentage of the
baseline. The true differences come from a very large trial. Only trials with a significant effect
on the outcome count, since no other is given these intervals.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.evaluation.cross_fit import HeldOut, replicate
from treesurr.evaluation.ranking import Standings
from treesurr.report.numbers import Interval

RULES = {"early": "score = early", "usual": "percent >= 50: 3\notherwise: 0"}
ROLES = {
    "treatment": "arm",
    "outcome": "y",
    "surrogates": ["early", "percent"],
    "covariates": ["baseline"],
}
# The subjects, and whether the early score is skewed.
CASES = {"150, normal": (150, False), "600, skewed": (600, True)}


def draw(n: int, skewed: bool, rng: np.random.Generator) -> pd.DataFrame:
    arm, baseline = np.arange(n) % 2, rng.uniform(3, 5, n)
    noise = rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)
    early = 1 + (0.4 if skewed else 0.7) * arm + noise
    outcome = early + 0.1 * arm + 0.3 * baseline + 0.7 * rng.normal(size=n)
    columns = {"arm": arm, "baseline": baseline, "early": early, "y": outcome}
    return pd.DataFrame(columns).assign(percent=100 * early / baseline)


def truth(trial: pd.DataFrame) -> dict[str, float]:
    arms = trial.assign(usual=3.0 * (trial.percent >= 50)).groupby("arm")
    effect, variance = arms.mean().diff().iloc[1], arms.var().sum()
    needed = variance / effect**2
    return {
        "captured_difference": (effect.usual - effect.early) / effect.y,
        "subjects_ratio": needed.usual / needed.early,
    }


def intervals(trial: pd.DataFrame, fits: dict[str, list[ts.Endpoint]]) -> dict[str, Interval]:
    """As `compare` makes them. Rules with written scores need none of its slow nuisance models."""
    cohort = ts.Study(trial, **ROLES, randomized=True).cohort
    scores = np.column_stack([fit.score(trial) for (fit,) in fits.values()])
    held = HeldOut(cohort, True, scores, cohort.outcome, True, {**fits}, "", False, None)
    standings = Standings(held, replicate(held, 1000, 0))
    if not (standings.outcome_effect and standings.outcome_effect.excludes_zero):
        return {}
    return {
        "captured_difference": standings.share_gained("usual", "early"),
        "subjects_ratio": standings.subjects_ratio("usual", "early", 0.95),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    replications, rng = int(sys.argv[1]) if sys.argv[1:] else 400, np.random.default_rng(0)
    study = ts.Study(draw(200, False, rng), **ROLES, randomized=True)
    fits = {name: [ts.StatedRule(text).fit(study).endpoint_] for name, text in RULES.items()}
    for case, (n, skewed) in CASES.items():
        trials = (intervals(draw(n, skewed, rng), fits) for _ in range(replications))
        found = [each for each in trials if each]
        for name, value in truth(draw(2_000_000, skewed, rng)).items():
            covered = pd.Series([each[name].low <= value <= each[name].high for each in found])
            print(
                f"{case}: {name} {value:.2f}, coverage {covered.mean():.1%} "
                f"(Monte Carlo error {covered.sem():.1%}) in {len(found)} trials",
                flush=True,
            )
