"""Measure how often the two intervals of `analyze` cover the truth.

    python examples/interval_coverage.py [--replications 400] [--refits 25] [--jobs 1]

Each replication draws a new model, learns an endpoint from 300 subjects and analyzes a trial of
600. Finished replications are kept under examples/results/, so a stopped run resumes.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.files import write_file
from treesurr.parallel import map_tasks

RESULTS = Path(__file__).parent / "results"
N_LEARNING, N_TRIAL, N_TRUTH = 300, 600, 30_000
BATCH = 20
LINEAR = ts.Nuisances(
    outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
)
# In case a the outcome is linear in the surrogates alone, so a linear endpoint has the right form.
# A tree of four leaves can only approximate that outcome.
# The added noise makes learning uncertain enough for the two intervals to differ.
CASE, OUTCOME_NOISE = "a", 5.0
SETTINGS = {
    "bound-linear": ts.BoundLinear(nuisances=LINEAR),
    "bound-tree": ts.BoundTree(max_depth=2, nuisances=LINEAR),
}


def replicate(setting: str, n_refits: int, seed: int) -> dict[str, float]:
    """One study and one trial: whether each interval holds its target."""
    world = ts.simulate(CASE, n=N_LEARNING, n_trial=N_TRIAL + N_TRUTH, random_state=seed)
    noise = np.random.default_rng(seed).normal(0, OUTCOME_NOISE, N_LEARNING)
    study = ts.Study(
        world.data.assign(y=world.data["y"] + noise),
        treatment="arm",
        outcome="y",
        surrogates=world.study.surrogates,
        covariates=world.study.covariates,
    )
    endpoint = SETTINGS[setting].fit(study).endpoint_
    # The true effect on the score comes from other subjects, each seen under both arms.
    control, treated = (endpoint.score(arm[N_TRIAL:]) for arm in world.potential_outcomes)
    on_score = (treated - control).mean()
    found = ts.analyze(
        endpoint,
        world.trial[:N_TRIAL],
        treatment="arm",
        study=study,
        n_refits=n_refits,
        random_state=seed,
    )
    return {
        "seed": seed,
        "ci covers the effect on the score": found.ci[0] <= on_score <= found.ci[1],
        "ci covers the effect on the outcome": found.ci[0] <= world.ate <= found.ci[1],
        "outcome_ci covers it": found.outcome_ci[0] <= world.ate <= found.outcome_ci[1],
        "width of outcome_ci over ci": np.ptp(found.outcome_ci) / np.ptp(found.ci),
        "effect on the outcome": world.ate,
        "effect missed": world.ate - on_score,
    }


def measure(setting: str, replications: int, n_refits: int, n_jobs: int) -> pd.DataFrame:
    """A row for each replication, computing only those that are not yet saved."""
    path = RESULTS / f"coverage-{setting}-{n_refits}-refits.csv"
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    while len(rows) < replications:
        seeds = range(len(rows), min(len(rows) + BATCH, replications))
        rows += map_tasks(
            partial(replicate, setting, n_refits), seeds, stage=setting, n_jobs=n_jobs
        )
        write_file(path, pd.DataFrame(rows).to_csv(index=False))
    return pd.DataFrame(rows[:replications]).set_index("seed").astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--refits", type=int, default=25)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", choices=SETTINGS, help="measure one learner")
    given = parser.parse_args()
    for setting in [given.only] if given.only else SETTINGS:
        table = measure(setting, given.replications, given.refits, given.jobs)
        summary = pd.DataFrame({"mean": table.mean(), "Monte Carlo error": table.sem()})
        print(f"{setting}, {len(table)} replications\n{summary.round(3)}\n", flush=True)


if __name__ == "__main__":
    main()
