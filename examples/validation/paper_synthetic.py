"""The paper's synthetic experiments: 6 cases × 10 scenarios, at 10,000 subjects.

    python examples/validation/paper_synthetic.py [--seeds 3] [--jobs -1] [--scheduler ADDRESS]

Each study's result is a file under examples/results/, so a stopped run goes on where it was.
"""

import argparse
from itertools import product
from pathlib import Path

import pandas as pd

import treesurr as ts
from treesurr.datasets.structural import CASES, SCENARIOS
from treesurr.files import write_file
from treesurr.parallel import map_tasks

RESULTS = Path(__file__).parents[1] / "results" / "synthetic"
METHODS = {
    **{name: name for name in ("single-linear", "single-tree", "outcome-linear", "outcome-tree")},
    **{name: name for name in ("index-linear", "index-tree", "index-boosting")},
    "bound-linear": ts.BoundLinear(alpha=0.01),
    "bound-cart": ts.BoundTree(solver="cart"),
    "bound-tree": ts.BoundTree(),
    "adjusted-tree": ts.AdjustedTree(),
    "sampling-linear": ts.SamplingLinear(),
    "sampling-lasso": ts.SamplingLinear(alpha=0.01),
    "sampling-tree": ts.SamplingTree(),
}
Cell = tuple[int, str, int]


def path_of(cell: Cell) -> Path:
    """Where the result of one seed, case and scenario is kept."""
    return RESULTS / "{}-{}-{}.csv".format(*cell)


def run_cell(cell: Cell) -> pd.DataFrame:
    """Learn every method on one simulated study, and judge it on that study's trial."""
    seed, case, scenario = cell
    world = ts.simulate(case, scenario=scenario, n=10_000, random_state=100 * seed + scenario)
    comparison = ts.compare(world, METHODS, n_bootstrap=200)
    return comparison.table.assign(
        seed=seed,
        case=case,
        scenario=scenario,
        squares=SCENARIOS[scenario].squares,
        ate=world.ate,
        direct_p=comparison.assumptions.direct_effect.p_value,
    )


def keep(cell: Cell, table: pd.DataFrame) -> None:
    """Store a result. Workers only return it, so they need no shared disk."""
    write_file(path_of(cell), table.to_csv(index=False))


def report(results: pd.DataFrame) -> None:
    """Print the means over scenarios and seeds, a column a case."""
    print("Mean true effect:", results.groupby("case").ate.mean().round(2).to_dict())
    for title, rows in (
        ("All scenarios", results),
        ("Linear scenarios", results[~results.squares]),
    ):
        for measure in ("ate_error", "cate_r2_t_learner", "cate_r2_potential"):
            cells = rows.groupby(["method", "case"], sort=False)[measure]
            shown = cells.mean().map("{:.2f}".format) + (1.96 * cells.sem()).map(" ± {:.2f}".format)
            shown = shown[cells.count() > 0].unstack().reindex(list(METHODS))
            print(f"\n{title}: {measure}\n{shown.to_string()}")
    studies = results.drop_duplicates(["seed", "case", "scenario"])
    alarms = (studies.direct_p < 0.05).groupby([studies.squares, studies.case]).mean()
    print(f"\nShare with a caution of a direct effect\n{alarms.unstack().round(2).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--scheduler", help="the address of a Dask cluster")
    options = parser.parse_args()
    cells = list(product(range(options.seeds), CASES, SCENARIOS))
    pending = [cell for cell in cells if not path_of(cell).exists()]
    print(f"{len(pending)} of {len(cells)} studies to run", flush=True)
    with ts.cluster(options.scheduler):
        map_tasks(run_cell, pending, stage="Simulating", n_jobs=options.jobs, keep=keep)
    report(pd.concat((pd.read_csv(path_of(cell)) for cell in cells), ignore_index=True))
