"""How much of a survival effect the trees show, and how far a decoy moves them.

    python examples/validation/survival_accuracy.py [--seeds 10] [--n 10000] [--jobs -1]

Each seed draws a new model of the case "survival". Errors are in percent of the mean true effect.
"""

import argparse

import pandas as pd
from resuming import resumed

import treesurr as ts
from treesurr.learners.methods import METHODS

COMPARED = ("adjusted-tree", "sampling-tree", "bound-tree", "sampling-linear", "gates-alone")
N_TRUTH = 200_000


def errors(task: tuple[int, int]) -> pd.DataFrame:
    """Each method's error for the same drug, half its dose and the decoy, in one model."""
    n, seed = task
    world = ts.simulate("survival", n=n, n_trial=1, random_state=seed)
    trials = {drug: world.new_trial(drug, n=N_TRUTH) for drug in ("same", "half dose", "decoy")}
    rows = []
    for name in COMPARED:
        endpoint = METHODS[name].make().fit(world.study).endpoint_
        for drug, trial in trials.items():
            control, treated = map(endpoint.score, trial.potential_outcomes)
            rows.append((name, drug, (treated - control).mean() - trial.ate, world.ate))
    return pd.DataFrame(rows, columns=["method", "drug", "error", "effect"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    tasks = [(given.n, given.first_seed + seed) for seed in range(given.seeds)]
    rows = resumed("survival", errors, tasks, given.jobs)
    rows["error"] *= 100 / rows["effect"].abs().mean()
    print(f"Mean true effect: {rows['effect'].mean():.3f}")
    cells = rows.assign(size=rows["error"].abs()).groupby(["method", "drug"], sort=False)
    summary = cells["size"].agg(["mean", "sem", "max"]).assign(bias=cells["error"].mean())
    print(summary.round(1).to_string())


if __name__ == "__main__":
    main()
