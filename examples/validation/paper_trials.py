"""The paper's IHDP protocol on real trials: complete cases, 70/30, constant propensity, bootstrap.

    python examples/validation/paper_trials.py [star] [opt] [STUDY.toml ...] [--splits 10]
        [--jobs -1]

The paper reports one split. That is split 0 here; the others show how much one split decides.
Each split's result is a file under examples/results/, so a stopped run goes on where it was.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from trials import TRIALS

import treesurr as ts
from treesurr.files import write_file
from treesurr.parallel import map_tasks

RESULTS = Path(__file__).parents[1] / "results" / "trials"
PAPER = {"nuisances": "paper"}
METHODS = {
    **{name: name for name in ("single-linear", "single-tree", "outcome-linear", "outcome-tree")},
    **{name: name for name in ("index-linear", "index-tree")},
    "bound-linear": ts.BoundLinear(**PAPER),
    "bound-cart": ts.BoundTree(solver="cart", **PAPER),
    "bound-tree": ts.BoundTree(**PAPER),
    "adjusted-tree": ts.AdjustedTree(**PAPER),
    "sampling-linear": ts.SamplingLinear(**PAPER),
    "sampling-tree": ts.SamplingTree(**PAPER),
}


def complete_cases(study: ts.Study) -> ts.Study:
    """The subjects with an arm, an outcome and every covariate."""
    cohort = study.cohort
    # A covariate that was ever missing ends with the column that says so.
    ends = np.cumsum([covariate.width for covariate in study.coding], dtype=int) - 1
    gaps = ends[[covariate.ever_missing for covariate in study.coding]]
    imputed = cohort.covariates[:, gaps].any(axis=1)
    return study.subset(cohort.has_treatment & cohort.has_outcome & ~imputed)


def run_split(study: ts.Study, folder: Path, split: int) -> None:
    """Learn on 70% and judge on the rest."""
    comparison = ts.compare(study, METHODS, holdout=0.3, random_state=split)
    effects = comparison.standings.replicates.effects
    # The paper's MAE: each resample's effect against the held-out effect on the outcome.
    errors = np.abs(effects[1:, 1:] - effects[0, 0]).mean(axis=0)
    table = comparison.table.assign(split=split, mae=errors)
    write_file(folder / f"{split}.csv", table.to_csv(index=False))


def run_trial(name: str, n_splits: int, n_jobs: int, results: Path) -> None:
    """Run the splits that are still to do, and print the trial's table."""
    study = complete_cases(TRIALS[name]() if name in TRIALS else ts.load_study(name))
    folder = results / f"{Path(name).stem}-{study.cohort.digest()[:8]}"
    pending = [split for split in range(n_splits) if not (folder / f"{split}.csv").exists()]
    map_tasks(partial(run_split, study, folder), pending, stage=name, n_jobs=n_jobs)
    splits = pd.concat(pd.read_csv(folder / f"{split}.csv") for split in range(n_splits))
    first = splits[splits.split == 0].set_index("method")
    table = first[["effect", "effect_low", "effect_high", "mae"]].assign(
        mean_missed=splits.missed.abs().groupby(splits.method).mean()
    )
    print(
        f"\n{name}: {len(study.cohort):,} complete cases; effect on the outcome in split 0:",
        end=" ",
    )
    print(f"{first.outcome_effect.iloc[0]:.3g}\n{table.round(3).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trials", nargs="*", default=list(TRIALS))
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    for trial in options.trials:
        run_trial(trial, options.splits, options.jobs, options.results)
