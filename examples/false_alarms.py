"""How often the diagnostics caution against a linear endpoint, where they should and should not.

    python examples/false_alarms.py [--studies 300] [--jobs -1]

Each study has 1,000 observational subjects and is cross-fitted. Surrogacy holds in case a and fails
in cases e and f, which get a tenth as many studies. A stopped run goes on where it was.
"""

import argparse
from pathlib import Path

import pandas as pd

import treesurr as ts
from treesurr.files import write_file
from treesurr.parallel import map_tasks

RESULTS = Path(__file__).parent / "results" / "false_alarms"
LINEAR = ts.Nuisances(
    outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
)


def path_of(cell: tuple[str, int]) -> Path:
    """Where the result of one case and seed is kept."""
    return RESULTS / "{}-{}.csv".format(*cell)


def examine(cell: tuple[str, int]) -> None:
    """Record which alarms one study raises."""
    case, seed = cell
    study = ts.simulate(case, n=1000, n_trial=1, random_state=seed).study
    comparison = ts.compare(study, [ts.BoundLinear(nuisances=LINEAR)], random_state=seed)
    direct = comparison.assumptions.direct_effect.p_value < 0.05
    missed = comparison.contest.entries["bound-linear"].missed.excludes_zero
    row = {
        "case": case,
        "direct effect": direct,
        "effect missed": missed,
        "either": direct or missed,
    }
    write_file(path_of(cell), pd.DataFrame([row]).to_csv(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    sizes = {"a": options.studies, "e": options.studies // 10, "f": options.studies // 10}
    cells = [(case, seed) for case, size in sizes.items() for seed in range(size)]
    map_tasks(examine, [c for c in cells if not path_of(c).exists()], stage="", n_jobs=options.jobs)
    results = pd.concat(pd.read_csv(path_of(cell)) for cell in cells).groupby("case")
    print(results.mean().round(3).assign(studies=results.size()).to_string())
