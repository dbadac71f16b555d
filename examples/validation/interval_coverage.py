"""Measure how often `outcome_ci` covers the effect on the outcome.

    python examples/validation/interval_coverage.py [--replications 400] [--only REGEX] [--jobs 1]

Each replication draws a new model of case d, a confounded study, and a trial of each drug.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import OUTCOMES, arguments, replicated
from scipy import stats

import treesurr as ts

DRUGS = ("same", "half dose")
N_TRUTH = 20_000
LINEAR = ts.Nuisances(
    outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
)
LEARNERS = {
    "bound tree": lambda: ts.BoundTree(max_depth=2, nuisances=LINEAR),
    "adjusted tree": lambda: ts.AdjustedTree(max_depth=2, nuisances=LINEAR),
    "linear": lambda: ts.SingleSurrogate(form="linear"),
}


@dataclass(frozen=True)
class Setting:
    """One line of the table. Unless the trial lacks surrogates, the learner has no influence."""

    outcome: str
    n: int = 400
    n_trial: int = 600
    learner: str = "linear"
    lacks: str | None = None
    adjusted: bool = False
    two_cohorts: bool = False
    inclusion: str | None = None
    n_useless: int = 0


SETTINGS = {
    **{outcome: Setting(outcome) for outcome in OUTCOMES},
    "kinked, 4,000 and 4,000": Setting("kinked", n=4000, n_trial=4000),
    "squared, trial adjusted": Setting("squared", adjusted=True),
    "squared, trial without covariates": Setting("squared", lacks="covariates"),
    "squared, two cohorts": Setting("squared", n=800, two_cohorts=True),
    "squared, inclusion criterion": Setting("squared", inclusion="x1 > 0"),
    "squared, study of 60": Setting("squared", n=60),
    "linear, 37 surrogates, study of 100": Setting("linear", n=100, n_useless=30),
    "squared, 37 surrogates, study of 100": Setting("squared", n=100, n_useless=30),
    **{
        f"fall-back, {outcome}, {learner}": Setting(outcome, learner=learner, lacks="surrogates")
        for learner in LEARNERS
        for outcome in ("linear", "squared")
    },
    "fall-back, squared, two cohorts": Setting(
        "squared", n=800, two_cohorts=True, lacks="surrogates"
    ),
}


def replicate(setting: Setting, seed: int) -> list[dict[str, Any]]:
    """One study, and the error and the interval in a trial of each drug."""
    squares, outcome = OUTCOMES[setting.outcome]
    world = ts.simulate("d", nonlinear=squares, n=setting.n, n_trial=1, random_state=seed)
    rng, covariates = np.random.default_rng([seed, 1]), list(world.study.covariates)
    useless = [f"noise{j}" for j in range(setting.n_useless)]

    def measured(table: pd.DataFrame) -> pd.DataFrame:
        noise = pd.DataFrame(rng.normal(size=(len(table), len(useless))), columns=useless)
        return pd.concat([table.assign(y=outcome), noise], axis=1)

    def eligible(table: pd.DataFrame) -> pd.DataFrame:
        return table.query(setting.inclusion) if setting.inclusion else table

    data, half = measured(world.data), setting.n // 2
    study = ts.Study(
        data[:half].drop(columns="y") if setting.two_cohorts else data,
        outcome_data=data[half:] if setting.two_cohorts else None,
        treatment="arm",
        outcome="y",
        surrogates=[*world.study.surrogates, *useless],
        covariates=covariates,
        inclusion=setting.inclusion,
    )
    endpoint = LEARNERS[setting.learner]().fit(study).endpoint_
    unread = [name for name in study.surrogates if name not in endpoint.variables]
    absent = {None: [], "covariates": covariates, "surrogates": unread}[setting.lacks]
    rows = []
    for drug in DRUGS:
        new = world.new_trial(drug, n=setting.n_trial, random_state=seed)
        truth = new.ate
        if setting.inclusion or setting.outcome not in ("linear", "squared"):
            many = world.new_trial(drug, n=N_TRUTH, random_state=seed + 1).potential_outcomes
            truth = (outcome(eligible(many[1])) - outcome(eligible(many[0]))).mean()
        found = ts.analyze(
            endpoint,
            eligible(measured(new.trial)).drop(columns=absent),
            treatment="arm",
            covariates=covariates if setting.adjusted else None,
            study=study,
        )
        low, high = found.outcome_ci
        rows.append(
            {
                "drug": drug,
                "truth": truth,
                "error": found.outcome_effect - truth,
                "covered": low <= truth <= high,
                "margin": (high - low) / 2,
            }
        )
    return rows


def summary(rows: pd.DataFrame) -> str:
    """Coverage, bias, and the width over that which the errors' spread calls for."""
    width = np.sqrt((rows.margin**2).mean()) / (stats.norm.ppf(0.975) * rows.error.std())
    return (
        f"covers {rows.covered.mean():.1%} ± {100 * rows.covered.sem():.1f}, width {width:.2f}, "
        f"bias {rows.error.mean():.3f} ± {rows.error.sem():.3f} of {rows.truth.mean():.2f}"
    )


if __name__ == "__main__":
    given = arguments(__doc__, replications=400)
    for name, setting in SETTINGS.items():
        if given.only.search(name):
            table = replicated(f"coverage {name}", partial(replicate, setting), given)
            for drug, rows in table.groupby("drug", sort=False):
                print(f"{name}; {drug}: {summary(rows)}", flush=True)
