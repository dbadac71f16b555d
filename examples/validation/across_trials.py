"""Check the evidence across trials against known truth, and time it against `compare`.

    python examples/validation/across_trials.py [--replications 300] [--only PATTERN] [--jobs N]

Each replication simulates past trials and one new trial, whose true effect on the outcome the
prediction interval should cover 92 to 98% of the time. Results are saved, so a run can resume.
"""

import math
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts
from treesurr.datasets.simulation import TRIAL_CASES
from treesurr.endpoint.record import Column
from treesurr.errors import collecting
from treesurr.estimation.estimator import AnalysisSet
from treesurr.evaluation.meta_analysis import Judged
from treesurr.evaluation.meta_model import Association, trial_effects
from treesurr.evaluation.meta_result import MetaAnalysis

# The score, trials, subjects in each, and the share of the replications to run.
SETTINGS = [("s1", k, n, 1.0) for n in (500, 100) for k in (10, 30)] + [("tree", 10, 300, 0.1)]
LINEAR = ts.Nuisances(outcome_model="linear", surrogate_score_model="linear")


def on_column(data: pd.DataFrame, column: str) -> MetaAnalysis:
    """What `meta_analyze` gives, without a study's checks on the data, which take far longer."""
    trial, arm, values = (data[names].to_numpy() for names in ("trial", "arm", [column, "y"]))
    effects = trial_effects(AnalysisSet.plain(arm, np.ones(len(data)), trial), trial, values)
    names, judged = tuple(map(str, effects.codes)), Judged(on_outcome_scale=False)
    return MetaAnalysis(
        Association.of(effects), names, Column(name="y"), None, column, judged, False, ()
    )


def replication(case: str, score: str, n_trials: int, n: int, seed: int) -> list[dict[str, Any]]:
    """One set of past trials, and the prediction for a new one."""
    with collecting():
        world = ts.simulate(case, n_trials=n_trials, n=n_trials * n, random_state=seed)
        if score == "tree":
            tree = ts.AdjustedTree(nuisances=LINEAR, sampler="linear")
            meta = ts.meta_analyze(world.study, tree, n_folds=5)
            values = tree.fit(world.study).endpoint_.score(world.trial)
        else:
            meta, values = on_column(world.data, score), world.trial[score]
        arms = values.groupby(world.trial["arm"])
        low, high = meta.predict(arms.mean().diff().iloc[1], math.hypot(*arms.sem())).ci
    r2_low, r2_high = meta.r2_ci or (0, 1)
    return [
        {
            "new trial covered": low <= world.ate <= high,
            "left-out trials covered": meta.coverage if seed % 5 == 0 else None,  # slow
            "R² covered": r2_low <= TRIAL_CASES[case] ** 2 <= r2_high,
            "no R²": meta.r2 is None,
            "supported": meta.supported,
            "against": meta.side == "against",
        }
    ]


def time_against_compare() -> None:
    """CPU time for 30 trials of 500 subjects, with the same learner in both."""
    study = ts.simulate("faithful", n_trials=30, n=15_000).study
    seconds = []
    with collecting():
        ts.AdjustedTree().fit(ts.simulate("faithful", n=600).study)  # loads the kernels
        for work in (ts.meta_analyze, lambda study, learner: ts.compare(study, [learner])):
            start = time.process_time()
            work(study, ts.AdjustedTree())
            seconds.append(time.process_time() - start)
    ours, theirs = seconds
    print(f"meta_analyze {ours:.1f} s, compare {theirs:.1f} s: {ours / theirs:.2f} (at most 3)")


def main() -> None:
    """Run the settings that --only matches; "speed" is the timing."""
    given = arguments(__doc__, 300)
    replications = given.replications
    for score, n_trials, n, share in SETTINGS:
        for case in TRIAL_CASES:
            if given.only.search(name := f"{case}, {score}, {n_trials} trials of {n}"):
                given.replications = math.ceil(share * replications)
                work = partial(replication, case, score, n_trials, n)
                rows = replicated(name, work, given).drop(columns="seed").astype(float)
                shares = (f"{key} {rows[key].mean():.1%} ± {rows[key].sem():.1%}" for key in rows)
                print(f"{name} ({len(rows)}): {', '.join(shares)}", flush=True)
    if given.only.search("speed"):
        time_against_compare()


if __name__ == "__main__":
    main()
