"""How near the observed effect comes to the full data's, on real trials with outcomes hidden.

    python examples/validation/observed_real.py INDEX [--kept 0.4] [--draws 20]

INDEX is as for real_trials.py. Of each trial's first active arm and its controls, up to 2,000
subjects are drawn, and a tree is learned on half of them. In the other half, among those with an
outcome, a random share of the outcomes is kept.

The table has the mean squared distance from the estimate with every outcome, over that of complete
cases with the same adjustment. The distance is taken for the endpoint alone, with the study's other
surrogates as auxiliary columns, and with covariates too.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from real_trials import study_of

import treesurr as ts

MOST_SUBJECTS = 2_000


def ratios(table: pd.DataFrame, trial: dict[str, Any], kept: float, draws: int) -> dict[str, float]:
    arm, outcome, rng = trial["treated"][0], trial["outcome"], np.random.default_rng(0)
    table = table[table[trial["treatment"]].isin([arm, trial["control"]])]
    table = table.sample(min(len(table), MOST_SUBJECTS), random_state=0)
    endpoint = ts.AdjustedTree().fit(study_of(table[::2], trial, arm), cross_fit=False).endpoint_
    new = table[1::2].dropna(subset=outcome)
    hidden = rng.random((draws, len(new))) > kept
    sides = {"treatment": trial["treatment"], "treated": arm, "control": trial["control"]}
    others = {"auxiliary": trial["surrogates"]}
    ways = {
        "endpoint": {},
        "auxiliary": others,
        "covariates": others | {"covariates": trial["covariates"]},
    }
    found = {"subjects": float(len(new))}
    for way, settings in ways.items():
        full, *parts = (
            ts.analyze(endpoint, each, outcome=outcome, subject="", **sides, **settings).observed
            for each in (new, *(new.assign(**{outcome: new[outcome].mask(h)}) for h in hidden))
        )
        errors = (
            np.array([(each.effect, each.complete_case.effect) for each in parts]) - full.effect
        )
        found[way] = np.divide(*(errors**2).mean(axis=0))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("index", type=Path)
    parser.add_argument("--kept", type=float, default=0.4)
    parser.add_argument("--draws", type=int, default=20)
    given, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    for trial in json.loads(given.index.read_bytes()):
        table = ts.read_table(given.index.with_name(f"{trial['name']}.csv"))
        try:
            rows[trial["name"]] = ratios(table, trial, given.kept, given.draws)
        except ts.TreesurrError as error:
            print(f"{trial['name']} is left out: {error}")
    results = pd.DataFrame(rows).T
    overall = results.drop(columns="subjects").agg(["mean", "sem"])
    print(pd.concat([results, overall]).round(2).to_string(na_rep=""))
