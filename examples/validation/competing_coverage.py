"""How often the 95% intervals cover when a competing event is present.

Usage: python examples/validation/competing_coverage.py [REPLICATIONS]

The treatment raises a marker, which lowers the hazards of the event and of the competing event
after the landmark. Before the landmark it also causes competing events. Censoring depends on the
arm and on age. Each replication has a new study and a new trial, of 1,000 subjects each.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import treesurr as ts

LANDMARK, HORIZON, N = 1.0, 4.0, 1000
SURVIVAL = {"event": "status", "competing": [2], "landmark": LANDMARK, "horizon": HORIZON}


def subjects(rng: np.random.Generator, n: int, censored: bool = True) -> pd.DataFrame:
    arm, age = np.arange(n) % 2, rng.normal(size=n)
    marker = 0.6 * arm + rng.normal(size=n)

    def ending(early_hazard: Any, late_hazard: Any) -> Any:
        early = rng.exponential(1 / early_hazard, n)
        return np.where(early <= LANDMARK, early, LANDMARK + rng.exponential(1 / late_hazard, n))

    event = ending(0.1, 0.2 * np.exp(0.3 * age - 0.7 * marker))
    other = ending(0.08 * np.exp(0.5 * age + 0.5 * arm), 0.12 * np.exp(0.5 * age - 0.2 * marker))
    last_seen = rng.exponential(8 * np.exp(-0.4 * age - 0.4 * arm)) if censored else np.inf + age
    times = np.array([last_seen, event, other])
    time = times.min(axis=0)
    marker[time <= LANDMARK] = np.nan
    columns = {"arm": arm, "age": age, "marker": marker, "years": time, "status": times.argmin(0)}
    return pd.DataFrame(columns)


def main(replications: int) -> None:
    rng = np.random.default_rng(0)
    everyone = subjects(rng, 400_000, censored=False)

    def effect(values: pd.Series) -> float:
        return values[everyone.arm == 1].mean() - values[everyone.arm == 0].mean()

    def incidence(status: int, limit: float) -> float:
        return effect((everyone.status == status) & (everyone.years <= limit))

    on_outcome, late, early = -incidence(1, HORIZON), incidence(2, HORIZON), incidence(2, LANDMARK)
    rows = []
    for _ in range(replications):
        roles = {"treatment": "arm", "outcome": "years", "surrogates": "marker"}
        study = ts.Study(
            subjects(rng, N), covariates="age", randomized=True, survival=SURVIVAL, **roles
        )
        endpoint = ts.OutcomeLinear().fit(study).endpoint_
        told = next(c.facts for c in endpoint.record.cautions if c.code == "competing-effect")
        found = ts.analyze(
            endpoint, subjects(rng, N), treatment="arm", covariates="age", study=study
        )
        rows += [
            ("competing event, study", late, told["effect"], told["low"], told["high"]),
            ("competing event, trial", early, found.competing.effect, *found.competing.ci),
            ("ci", effect(endpoint.score(everyone)), found.effect, *found.ci),
            ("outcome_ci", on_outcome, found.outcome_effect, *found.outcome_ci),
        ]
    table = pd.DataFrame(rows, columns=["interval", "truth", "estimate", "low", "high"])
    table["bias"] = table.estimate - table.truth
    table["covers"] = table.truth.between(table.low, table.high)
    summary = table.groupby("interval")[["truth", "bias", "covers"]].agg(["mean", "sem"])
    print(summary.round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
