"""Hold the sampling learners to their targets, with default settings.

    python examples/benchmarks/sampling_benchmark.py [--seeds 3] [--memory]

Errors are against the simulation's true effects. Times are ratios within one run, on one thread.
"""

import argparse
import resource
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.nuisance.draws import draws_of
from treesurr.nuisance.fitted import nuisances_of
from treesurr.parallel import single_threaded


def nuisance_seconds(study: ts.Study) -> float:
    """Fit all that the sampling tree needs, so that its own time is the search alone."""
    start = time.perf_counter()
    with single_threaded():
        fitted = nuisances_of(study, None, 0)
        _ = fitted.propensity, fitted.surrogate_score
        draws_of(study, fitted, None, ts.SamplingTree().n_draws, as_released=True)
    return time.perf_counter() - start


def measure(case: str, squares: bool, seed: int) -> list[dict[str, object]]:
    """Each learner's errors on one simulated study."""
    simulation = ts.simulate(case, nonlinear=squares, n=10_000, random_state=seed)
    preparing, rows = nuisance_seconds(simulation.study), []
    for learner in (ts.BoundTree(), ts.SamplingTree(), ts.SamplingLinear()):
        start = time.perf_counter()
        endpoint = learner.fit(simulation.study).endpoint_
        seconds = time.perf_counter() - start
        errors = simulation.effect_on(endpoint) - simulation.cate
        variance = simulation.cate.var(ddof=0)
        rows.append(
            {
                "form": "squares" if squares else "linear",
                "case": case,
                "method": learner.method,
                "ate_error": abs(errors.mean()),
                "cate_mse": (errors**2).mean(),
                "cate_r2": 1 - (errors**2).mean() / variance if variance > 1e-12 else np.nan,
                "time_ratio": seconds / preparing,
            }
        )
    return rows


def report(results: pd.DataFrame) -> None:
    """Print the errors, then each target beside what was measured."""
    measures = ["ate_error", "cate_mse", "cate_r2"]
    cells = results.groupby(["form", "case", "method"])[measures].mean()
    print(cells[measures[:2]].unstack().round(3).to_string(), "\n")
    overall = cells.groupby("method").mean()
    to_bound = overall.loc["sampling-tree"] / overall.loc["bound-tree"]
    squares = cells.loc["squares", "cate_mse"].unstack()
    to_linear = squares["sampling-tree"] / squares["sampling-linear"]
    linear_d = cells.loc["linear", "d", "sampling-linear"]
    times = results.query("method == 'sampling-tree'").time_ratio
    for name, value, sign, target in [
        ("SamplingTree / BoundTree, ATE error", to_bound.ate_error, "≤", 0.5),
        ("SamplingTree / BoundTree, CATE MSE", to_bound.cate_mse, "≤", 0.5),
        ("SamplingTree / SamplingLinear, CATE MSE, squares a", to_linear["a"], "≤", 0.2),
        ("SamplingTree / SamplingLinear, CATE MSE, squares d", to_linear["d"], "≤", 0.2),
        ("SamplingLinear, linear d, ATE error", linear_d.ate_error, "≤", 0.05),
        ("SamplingLinear, linear d, CATE R²", linear_d.cate_r2, "≥", 0.97),
        ("Search time / nuisance time, median", times.median(), "≤", 1),
        ("Search time / nuisance time, largest", times.max(), "≤", 1),
    ]:
        met = value <= target if sign == "≤" else value >= target
        print(f"{name:<52} {value:6.3f}  (target {sign} {target}: {'met' if met else 'MISSED'})")


def peak_memory() -> None:
    """Fit 100,000 subjects with 20 surrogates, and print the whole process's peak memory."""
    rng, n = np.random.default_rng(0), 100_000
    X, arm = rng.normal(size=(n, 5)), rng.integers(0, 2, n)
    S = (X @ rng.normal(0, 0.3, (5, 20)) + 0.5) * (1 + arm[:, None]) + rng.normal(size=(n, 20))
    data = pd.DataFrame(S).add_prefix("s").join(pd.DataFrame(X).add_prefix("x"))
    data = data.assign(arm=arm, y=S[:, :4].sum(axis=1) + S[:, 4] ** 2 + rng.normal(size=n))
    study = ts.Study(data, treatment="arm", outcome="y", surrogates="s*", covariates="x*")
    ts.SamplingTree().fit(study)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in KiB
    print(f"Peak memory: {peak / 1e9:.2f} GB (target ≤ 2)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--memory", action="store_true", help="measure peak memory instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    if options.memory:
        peak_memory()
    else:
        ts.SamplingTree().fit(ts.simulate(n=500).study)  # compiles the kernels
        runs = product("abcd", (False, True), range(options.seeds))
        report(pd.DataFrame([row for run in runs for row in measure(*run)]))
