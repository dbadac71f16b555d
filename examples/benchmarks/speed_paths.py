"""How much longer a whole command takes when code that exists only for speed is switched off.

    python examples/benchmarks/speed_paths.py run|first-run|score|read [--turns N]

The variants take turns, so that a slow spell of the machine hits all alike. It needs Linux.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from run_benchmark import HERE, bending_trial, study_file

PROGRAM = """
import atexit, sys, treesurr
from treesurr import cli, process
atexit.register(lambda: print(open("/proc/self/status").read()))
process.take_over()
{switch}
treesurr.read_table(sys.argv[2]) if sys.argv[1] == "read" else cli.main()
"""
SCIKIT_LEARN = """
from sklearn.linear_model import LogisticRegression, RidgeCV
from treesurr.nuisance import regressors

def fit_ridge(X, y, weights=None):
    fit = RidgeCV(regressors.PENALTIES, alpha_per_target=y.ndim > 1).fit(X, y, weights)
    return regressors.Ridge(fit.coef_.T.reshape(-1, *y.shape[1:]), fit.intercept_, fit.alpha_)

def fit_logistic(columns, y, penalty, stopping):
    fit = LogisticRegression(C=1 / penalty, max_iter=1000).fit(columns.T, y)
    return fit.coef_[0], fit.intercept_[0]

regressors.Ridge.fit, regressors._logistic = fit_ridge, fit_logistic
"""
REFITS_IN_TURN = """
from contextlib import nullcontext
from treesurr import parallel
parallel.background_tasks = lambda *a, **k: nullcontext(lambda: parallel.map_tasks(*a, **k))
"""
CELLS_AS_STRINGS = """
from treesurr.tables import delimited
delimited._split_simple = lambda *_: None
"""
CELL_BY_CELL = """
from treesurr.tables import cells
cells.plain_numbers = cells.plain_words = lambda *_: None
"""
READING = {"cells as bytes": CELLS_AS_STRINGS, "plain columns": CELL_BY_CELL}
SWITCHES = {
    "run": {
        "forked workers": "process.may_fork, process.take_over = False, lambda: None",
        "background refits": REFITS_IN_TURN,
        "own regressions": SCIKIT_LEARN,
    },
    "first-run": {
        "compiling ahead": "from treesurr.workflow import run; run.compile_ahead = lambda _: None",
    },
    "score": READING,
    "read": READING,
}
RUN = ["run", "study.toml", "--force"]
COMMANDS = {
    "score": ["score", "endpoint.json", "large.csv", "-o", "scored.csv"],
    "read": ["read", "large.csv"],
}


def measured(switch: str, command: list[str], folder: Path, first: bool = False) -> dict:
    """The command's times and its main process's memory. A `first` run finds no compiled kernel."""
    with TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(HERE)}
        environment |= {"NUMBA_CACHE_DIR": cache} if first else {}
        arguments = [sys.executable, "-c", PROGRAM.format(switch=switch), *command]
        before = os.times()
        options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        printed = subprocess.run(arguments, text=True, **options).stdout
        *_, user, system, elapsed = np.subtract(os.times(), before)
    peak = int(re.findall(r"VmHWM:\s+(\d+)", printed)[-1])
    return {"seconds": elapsed, "CPU seconds": user + system, "MB": peak / 1024}


def write_large_table(path: Path, n: int = 200_000) -> None:
    """Numbers with all their digits, as a program writes them."""
    table = bending_trial(n)
    numbers = table.columns.drop("arm")
    table[numbers] += np.random.default_rng(0).normal(0, 1e-3, (n, len(numbers)))
    table.assign(id=[f"S-{row:07d}" for row in range(n)]).to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=SWITCHES)
    parser.add_argument("--turns", type=int, default=3)
    given = parser.parse_args()
    switches, command = {"nothing": ""} | SWITCHES[given.job], COMMANDS.get(given.job, RUN)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "study.toml").write_text(study_file(HERE, folder, "3000"), "utf-8")
        if given.job == "run":
            measured("", RUN, folder)  # to compile the kernels
        if given.job == "score":
            measured("", ["fit", "study.toml", "-o", "endpoint.json"], folder)
        if given.job in COMMANDS:
            write_large_table(folder / "large.csv")
        times = [
            {"switched off": name, **measured(switch, command, folder, given.job == "first-run")}
            for name, switch in [*switches.items()] * given.turns
        ]
    medians = pd.DataFrame(times).groupby("switched off", sort=False).median()
    ratios = (medians / medians.iloc[0]).add_suffix(", ratio")
    print(pd.concat([medians, ratios], axis=1).round(2).to_string())


if __name__ == "__main__":
    main()
