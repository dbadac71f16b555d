"""How often the diagnostics find fault with surrogacy, where they should and should not.

    python examples/validation/false_alarms.py [--replications 400] [--only REGEX] [--jobs 1]

Surrogacy holds in cases a to d and fails in e and f. Each study is observational, and draws its
case and a scenario without a hidden confounder. The last settings also cross-fit a linear endpoint,
to see how often it seems to miss some of the effect.
"""

from functools import partial
from typing import Any

import numpy as np
from replications import OUTCOMES, arguments, replicated

import treesurr as ts
from treesurr.evaluation.assumptions import LEVEL, direct_effect

SCENARIOS = {False: (1, 2, 3, 4), True: (6, 7, 8, 9)}
LINEAR = ts.Nuisances(
    outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
)


def direct(cases: str, outcome: str, n: int, seed: int) -> list[dict[str, Any]]:
    """Whether one study fails the test for a direct effect."""
    rng, (squares, made) = np.random.default_rng([seed, 1]), OUTCOMES[outcome]
    case, scenario = str(rng.choice(list(cases))), int(rng.choice(SCENARIOS[squares]))
    world = ts.simulate(case, scenario=scenario, n=n, n_trial=1, random_state=seed)
    roles = {"surrogates": world.study.surrogates, "covariates": world.study.covariates}
    study = ts.Study(world.data.assign(y=made), treatment="arm", outcome="y", **roles)
    return [{"direct effect": direct_effect(study.cohort).p_value < LEVEL}]


def skewed(n: int, seed: int) -> list[dict[str, Any]]:
    """As `direct`, in case d with lognormal surrogates whose logarithms act on the outcome."""
    world = ts.simulate("d", n=n, n_trial=1, random_state=seed)
    roles = {"surrogates": world.study.surrogates, "covariates": world.study.covariates}
    data = world.data.assign(**np.exp(0.7 * world.data[list(roles["surrogates"])]))
    study = ts.Study(data, treatment="arm", outcome="y", **roles)
    return [{"direct effect": direct_effect(study.cohort).p_value < LEVEL}]


def both(case: str, seed: int) -> list[dict[str, Any]]:
    """Which alarms a linear endpoint raises in one study of 1,000."""
    study = ts.simulate(case, n=1000, n_trial=1, random_state=seed).study
    comparison = ts.compare(study, [ts.BoundLinear(nuisances=LINEAR)], random_state=seed)
    found = comparison.assumptions.direct_effect.p_value < LEVEL
    missed = comparison.standings.entries["bound-linear"].missed.excludes_zero
    return [{"direct effect": found, "effect missed": missed, "either": found or missed}]


SETTINGS = {
    **{
        f"test alone, {cases}, {outcome}, {n:,}": partial(direct, cases, outcome, n)
        for n in (1000, 10_000)
        for cases in ("abcd", "e", "f")
        for outcome in (OUTCOMES if cases == "abcd" else ("linear", "squared"))
    },
    **{f"test alone, d, skewed, {n:,}": partial(skewed, n) for n in (1000, 10_000)},
    **{f"linear endpoint, {case}": partial(both, case) for case in "aef"},
}

if __name__ == "__main__":
    given = arguments(__doc__, replications=400)
    for name, work in SETTINGS.items():
        if given.only.search(name):
            alarms = replicated(f"alarms {name}", work, given).drop(columns="seed")
            rates = (f"{k} {v.mean():.1%} ± {100 * v.sem():.1f}" for k, v in alarms.items())
            print(f"{name}: {', '.join(rates)}", flush=True)
