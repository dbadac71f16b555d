"""Every method on drugs that it was not learned from, and on real trials.

    python examples/validation/new_treatments.py [--seeds 12] [--job-corps jobcorps.csv] [--jobs -1]

Each seed draws a new model of the case "decoy". An error is the true effect on the locked score
less that on the outcome, as a percentage of the learned-from drug's mean effect on the outcome.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from resuming import resumed
from trials import TRIALS, load_job_corps

import treesurr as ts
from treesurr.datasets.structural import DRUGS
from treesurr.learners.methods import METHODS, usual_methods

SIZES, N_TRUTH = (10_000, 600), 50_000
SMALL, N_SUBSAMPLES = 200, 40


def simulated(task: tuple[int, str, int]) -> pd.DataFrame:
    """Each method's error for each drug, in one model."""
    n, form, seed = task
    world = ts.simulate("decoy", nonlinear=form == "squares", n=n, n_trial=1, random_state=seed)
    trials = {drug: world.new_trial(drug, n=N_TRUTH).potential_outcomes for drug in DRUGS}
    rows = []
    for name in usual_methods(world.study):
        method = METHODS[name]
        fitted = method.make().fit(world.study)
        score = fitted.predict if method.form == "index" else fitted.endpoint_.score
        for drug, (control, treated) in trials.items():
            error = (score(treated) - treated["y"] - score(control) + control["y"]).mean()
            rows.append((n, form, name, drug, abs(error), abs(world.ate)))
    return pd.DataFrame(rows, columns=["n", "form", "method", "drug", "error", "effect"])


def real(studies: dict[str, ts.Study], task: tuple[str, str]) -> pd.DataFrame:
    """A trial's cross-fitted comparison, or the adjusted tree's size on small parts of it."""
    name, what = task
    study = studies[name]
    if what == "comparison":
        return ts.compare(study).table.assign(trial=name)
    learner, rng = ts.AdjustedTree(max_depth=[1, 2, 3]), np.random.default_rng(0)
    parts = (rng.choice(len(study.cohort), SMALL, replace=False) for _ in range(N_SUBSAMPLES))
    leaves = [learner.fit(study.subset(rows)).endpoint_.rule.size for rows in parts]
    return pd.DataFrame({"trial": name, "leaves": leaves})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--job-corps", help="the Job Corps table, which is not bundled")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()

    tasks = list(product(SIZES, ("linear", "squares"), range(given.seeds)))
    errors = resumed("new-treatments", simulated, tasks, given.jobs)
    cells = errors.groupby(["n", "form", "drug", "method"], sort=False)
    percent = 100 / cells["effect"].mean()
    shown = (cells["error"].mean() * percent).map("{:.1f}".format)
    shown += (cells["error"].sem() * percent).map(" ± {:.1f}".format)
    for n in SIZES:
        print(f"\n{n:,} subjects: mean absolute error, %, with its Monte Carlo error")
        print(shown[n].unstack(["form", "drug"]).reindex(errors["method"].unique()).to_string())

    studies = {name: load() for name, load in TRIALS.items()}
    if given.job_corps:
        studies["job-corps"] = load_job_corps(given.job_corps)
    compared, sizes = (
        resumed("real-trials", partial(real, studies), list(product(studies, [what])), given.jobs)
        for what in ("comparison", "sizes")
    )
    columns = ["outcome_effect", "effect", "missed", "missed_low", "missed_high"]
    print(f"\n{compared.set_index(['trial', 'method'])[columns].round(3).to_string()}")
    print(f"\nLeaves of the adjusted tree on {N_SUBSAMPLES} parts of {SMALL} subjects")
    print(pd.crosstab(sizes["trial"], sizes["leaves"]).to_string())


if __name__ == "__main__":
    main()
