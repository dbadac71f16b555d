"""Measure the bias, coverage and false positives of `analyze(impute=...)` under drop-out.

    python examples/validation/imputation_coverage.py [--replications 400] [--only REGEX] [--jobs 1]

Of 400 subjects, 40% of the treated and 20% of the controls leave after week 4, chiefly those who
did badly then. A tenth of the others miss one measurement by chance. The measurements are a skewed
number and a five-point scale, and neither is linear in week 4.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from scipy import special  # a ufunc imported by name cannot be sent to the workers

import treesurr as ts

N_SUBJECTS, N_IMPUTATIONS = 400, 20


@dataclass(frozen=True)
class Setting:
    """`dose` scales the effect. With `gate`, a rescue fixes the score."""

    dose: float
    analysis: dict[str, Any] = field(default_factory=dict)
    gate: bool = False


SETTINGS = {
    "an effect": Setting(1),
    "no effect": Setting(0),
    "a covariate and 20 strata": Setting(1, {"covariates": "baseline", "strata": "site"}),
    "a gate": Setting(1, gate=True),
    "reference, no effect": Setting(0, {"impute": "reference"}),
    "jump, no effect": Setting(0, {"impute": "jump"}),
}


def draw(n: int, dose: float, rng: np.random.Generator) -> pd.DataFrame:
    """A trial in which nothing is missing."""
    arm, (baseline, early, late, felt, luck) = np.arange(n) % 2, rng.normal(size=(5, n))
    week4 = 0.3 * dose * arm + 0.6 * baseline + 0.8 * early
    state = 0.3 * dose * arm + 0.7 * week4 + 0.7 * late
    table = {
        "arm": arm,
        "site": np.arange(n) // 2 % 20,
        "baseline": baseline,
        "week4": week4,
        "marker": np.exp(0.4 * state),
        "grade": np.digitize(state + felt, [-1.5, -0.5, 0.5, 1.5]),
        "rescued": luck - 0.3 * dose * arm > 1,
        "y": state + felt / 2 - (luck - 0.3 * dose * arm > 1) + rng.normal(size=n),
    }
    return pd.DataFrame(table)


def with_gaps(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The trial as it is seen."""
    relative = table.week4 - table.week4.groupby(table.arm).transform("mean")
    left = rng.random(len(table)) < special.expit(
        np.where(table.arm, -0.5 - relative, -1.45 - relative / 2)
    )
    luck = rng.random(len(table))
    return table.assign(
        marker=table.marker.mask(left | (luck < 0.05)), grade=table.grade.mask(left | (luck > 0.95))
    )


def locked(*, gate: bool) -> dict[str, ts.Endpoint]:
    """A tree and a formula, learned once."""
    study = ts.Study(
        draw(2000, 1, np.random.default_rng(0)),
        treatment="arm",
        outcome="y",
        surrogates=["marker", "grade"],
        randomized=True,
        composite={"rescued": "learn"} if gate else None,
    )
    learners = {"tree": ts.OutcomeTree(max_depth=3), "formula": ts.OutcomeLinear()}
    return {name: learner.fit(study).endpoint_ for name, learner in learners.items()}


def true_effect(endpoint: ts.Endpoint, dose: float) -> float:
    """The effect on the score, in a million subjects who are each seen in both arms."""
    treated, control = (
        endpoint.score(draw(2_000_000, each, np.random.default_rng(1))[1::2]) for each in (dose, 0)
    )
    return float((treated - control).mean())


def replicate(rules: dict[str, ts.Endpoint], setting: Setting, seed: int) -> list[dict[str, Any]]:
    """One trial's estimates and intervals, with and without imputation."""
    rng = np.random.default_rng(seed)
    trial = with_gaps(draw(N_SUBJECTS, setting.dose, rng), rng)
    options = {"impute": "mar", "auxiliary": "week4", "n_imputations": N_IMPUTATIONS}
    rows = []
    for rule, endpoint in rules.items():
        found = ts.analyze(
            endpoint, trial, treatment="arm", random_state=seed, **options | setting.analysis
        )
        for way, each in (("imputed", found), ("complete cases", found.complete_case)):
            low, high = each.ci
            rows.append({"rule": rule, "way": way, "effect": each.effect, "low": low, "high": high})
    return rows


if __name__ == "__main__":
    given = arguments(__doc__, replications=400)
    for name, setting in SETTINGS.items():
        if given.only.search(name):
            rules = locked(gate=setting.gate)
            truths = {rule: true_effect(each, setting.dose) for rule, each in rules.items()}
            found = replicated(f"imputation {name}", partial(replicate, rules, setting), given)
            for (rule, way), rows in found.groupby(["rule", "way"]):
                covered = (rows.low <= truths[rule]) & (truths[rule] <= rows.high)
                print(
                    f"{name}, {rule}, {way}: effect {truths[rule]:.3f}, "
                    f"bias {rows.effect.mean() - truths[rule]:+.3f} ± {rows.effect.sem():.3f}, "
                    f"covers {covered.mean():.1%} ± {100 * covered.sem():.1f}",
                    flush=True,
                )
