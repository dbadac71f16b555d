"""The CPU time of `run` on survival, against a plain outcome of the same size.

    python examples/benchmarks/survival_cost.py [SUBJECTS [REFITS]]

Both studies are randomized, with the same surrogates, methods and number of rows. In the plain one
the outcome is being alive at the horizon, and nobody is censored or dies early. A small run of each
comes first, so that neither pays for imports and compilation.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import treesurr as ts

STUDY = """
data = "data.csv"
treatment = "arm"
randomized = true
surrogates = ["med?", "leaf?", "proxy?"]
covariates = ["x?"]
{outcome}
[endpoint]
method = "adjusted-tree"
[comparison]
n_refits = {n_refits}
{methods}
"""
OUTCOMES = {
    "plain": 'outcome = "y"',
    "survival": 'outcome = "days"\n[survival]\nevent = "died"\nlandmark = 180\nhorizon = 1095',
}
WARM_UP = 'n_folds = 2\nmethods = ["bound-tree", "sampling-tree"]'


def tables(n: int) -> dict[str, pd.DataFrame]:
    world = ts.simulate("survival", n=n, n_trial=2 * n)
    control, treated = world.potential_outcomes
    uncensored = treated.where(world.trial["arm"] == 1, control).dropna()[:n]
    return {"plain": uncensored.drop(columns=["days", "died"]), "survival": world.data}


def seconds(kind: str, table: pd.DataFrame, n_refits: int, methods: str = "") -> float:
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch) / "study.toml"
        study.write_text(STUDY.format(outcome=OUTCOMES[kind], n_refits=n_refits, methods=methods))
        table.to_csv(study.with_name("data.csv"), index=False)
        start = time.process_time()
        ts.run(study, study.with_name("out"), n_jobs=1)
        return time.process_time() - start


def main(n: int = 2000, n_refits: int = 50) -> None:
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    data = tables(n)
    for kind, table in data.items():
        seconds(kind, table[:300], 2, WARM_UP)
    plain, survival = (seconds(kind, table, n_refits) for kind, table in data.items())
    print(f"plain {plain:.1f} s, survival {survival:.1f} s, ratio {survival / plain:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
