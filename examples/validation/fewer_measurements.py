"""Measure the list of alternatives: what it lists, and whether choosing from it flatters a rule.

    python examples/validation/fewer_measurements.py [--replications 100] [--only REGEX] [--jobs 1]
    python examples/validation/fewer_measurements.py INDEX

Each replication draws a new model of eight measurements. In "twins", two of them cause the outcome,
a third is nearly a copy of one of those, and five are idle. In "diffuse", each has a weak effect,
so that chance decides the list. The user takes the row with the greatest share shown. Its
overstatement is the true effect missed, on 50,000 new subjects, less the estimated one, as a
percentage of the effect on the outcome. "Fixed sets" is the trivial method: each listed set is
cross-fitted as if it had been named beforehand.

With the INDEX of real_trials.py, it prints what one, two and three measurements show in each trial.
"""

import json
import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from sklearn.base import clone

import treesurr as ts

NAMES, N_NEW = [f"s{j}" for j in range(8)], 50_000
LINEAR = ts.Nuisances(outcome_model="linear", surrogate_score_model="linear")
TREE = ts.AdjustedTree(nuisances=LINEAR, sampler="linear", n_draws=5)


def subjects(kind: str, model: int, n: int, stream: int) -> pd.DataFrame:
    """A trial from the model with this number. The twins are s0 and s2."""
    drawn, rng = np.random.default_rng(model), np.random.default_rng([model, stream])
    shifts, arm = drawn.uniform(0.3, 0.9, 8), rng.permutation(n) % 2
    S = rng.normal(size=(n, 8)) + drawn.uniform(0, 0.7) * rng.normal(size=(n, 1))
    S += arm[:, None] * shifts
    if kind == "twins":
        S[:, 2] = S[:, 0] + 0.05 * rng.normal(size=n)
        mean = S[:, :2] @ drawn.uniform(0.6, 1.2, 2) + drawn.uniform(0, 0.5) * S[:, 1].clip(0)
    else:
        mean = S @ drawn.uniform(0.05, 0.2, 8)
    return pd.DataFrame(S, columns=NAMES).assign(arm=arm, mean=mean, y=mean + rng.normal(size=n))


def one_choice(kind: str, n: int, model: int) -> list[dict[str, Any]]:
    """Make the list, take its best-looking row, and try that on new subjects."""
    roles = {"treatment": "arm", "outcome": "y", "surrogates": NAMES, "randomized": True}
    study, new = ts.Study(subjects(kind, model, n, 0), **roles), subjects(kind, model, N_NEW, 1)
    found = ts.alternatives(study, method=TREE, n_bootstrap=40)
    table, sets = found.table, [set(each) for each in found.table.variables]
    named = {str(k): clone(TREE).set_params(variables=each) for k, each in enumerate(sets) if each}
    fixed = ts.compare(study, named or [TREE], n_bootstrap=40).table

    def effect(values: pd.Series) -> float:
        return values.groupby(new.arm).mean().diff().iloc[1]

    def overstated(endpoint: ts.Endpoint, on_score: float) -> float:
        missed = endpoint.record.effects.score + endpoint.record.effects.missed - on_score
        return 100 * (effect(new["mean"] - endpoint.score(new)) - missed) / effect(new["mean"])

    taken = found.endpoints[table.effect.argmax()]
    row = {
        "rows": len(sets),
        "fixed sets": overstated(found.endpoints[fixed.effect.argmax()], fixed.effect.max()),
        "the row's figure": overstated(taken, table.effect.max()),
        "stored evidence": overstated(taken, taken.record.effects.score),
    }
    if kind == "twins":
        row["% with each twin"] = 100 * all(any(s in each for each in sets) for s in ("s0", "s2"))
        row["% with an idle one"] = 100 * any(each - {"s0", "s1", "s2"} for each in sets)
    return [row]


def real_trials(index: Path) -> None:
    """The comparisons whose effect on the outcome is statistically significant."""
    rows = {}
    for trial in json.loads(index.read_text("utf-8")):
        table = ts.read_table(index.with_name(f"{trial['name']}.csv"))
        keys = ("treatment", "control", "covariates", "surrogates", "outcome")
        for arm in trial["treated"]:
            roles = {key: trial[key] for key in keys}
            study = ts.Study(table, treated=arm, randomized=True, subject="", **roles)
            past = ts.OutcomeLinear().fit(study, cross_fit=False).endpoint_.record.effects
            variance = past.score_variance + 2 * past.covariance + past.missed_variance
            if abs(past.score + past.missed) < 1.5 * variance**0.5:  # which saves time
                continue
            found = ts.alternatives(study)
            if found.unlimited.captured is None:
                continue
            sized = [*found.budgets, *found.budgets[-1:] * 2][:3]
            picks = dict(zip(("1", "2", "3", "all"), [*sized, found.unlimited], strict=True))
            rows[f"{trial['name']}, {arm}"] = {
                **{f"share {k}": 100 * each.captured.value for k, each in picks.items()},
                **{f"subjects {k}": each.trial_size.value for k, each in picks.items()},
                "read by all": len(found.unlimited.variables),
            }
    table = pd.DataFrame(rows).T
    lost = table.filter(like="share").rsub(table["share all"], axis=0)
    print(table.round(2).to_string(), "\nMean", table.mean().round(2).to_dict())
    print("Median", table.median().round(2).to_dict())
    print("Share lost", {c: f"{lost[c].mean():.1f} ± {lost[c].sem():.1f}" for c in lost})


def main() -> None:
    """Print each figure's mean, with its Monte Carlo error."""
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    if sys.argv[1:] and sys.argv[1].endswith(".json"):
        return real_trials(Path(sys.argv[1]))
    given = arguments(__doc__, 100)
    for kind, n in product(("diffuse", "twins"), (200, 600)):
        if given.only.search(name := f"{kind}, n {n}"):
            rows = replicated(f"alternatives {name}", partial(one_choice, kind, n), given)
            figures = (f"{c} {rows[c].mean():.1f} ± {rows[c].sem():.1f}" for c in rows.columns[:-1])
            print(f"{name}: {'; '.join(figures)}", flush=True)
    return None


if __name__ == "__main__":
    main()
