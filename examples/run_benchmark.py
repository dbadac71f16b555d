"""How long `treesurr run` takes, against another checkout of treesurr, in one run.

    git worktree add ../treesurr-0.2 7cf8d7e
    python examples/run_benchmark.py ../treesurr-0.2 [--cases demo 300 3000 30000] [--first demo]
    python examples/run_benchmark.py --cases 30000 300000

Both get the other checkout's study file. "own" is the study file that this
checkout's `init` or demo writes. --first adds, for those cases, runs with no compiled kernel.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from timing import seconds

HERE = Path(__file__).resolve().parents[1]
ROLES = {
    'treatment = ""': 'treatment = "arm"',
    'outcome = ""': 'outcome = "y"',
    "surrogates = []": 'surrogates = ["s?"]',
    "covariates = []": 'covariates = ["x?"]',
    "randomized = false": "randomized = true",
}


def bending_trial(n: int) -> pd.DataFrame:
    """Five surrogates, and an outcome with a hinge and an interaction, so that boosting wins."""
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(n, 3)), rng.integers(0, 2, n)
    S = X @ rng.normal(0, 0.4, (3, 5)) + np.outer(arm * (1 + 0.3 * X[:, 0]), [1, 0.6, 0.3, 0.5, 0])
    S += rng.normal(size=(n, 5))
    y = 3 * np.maximum(S[:, 0], 0) + S[:, 1] * S[:, 2] + X[:, 0] + rng.normal(size=n)
    tables = pd.DataFrame(X).add_prefix("x"), pd.DataFrame(S).add_prefix("s")
    return pd.concat(tables, axis=1).assign(arm=arm, y=y).round(3)


def python(checkout: Path, folder: Path, *arguments: str, cache: str | None = None) -> str:
    """Run Python on one checkout's code, in a new process."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    environment |= {"NUMBA_CACHE_DIR": str(folder / cache)} if cache else {}
    options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
    return subprocess.run([sys.executable, *arguments], text=True, **options).stdout


def study_file(checkout: Path, folder: Path, case: str) -> str:
    """The study file that this checkout writes for the case, beside its data in `folder`."""
    if case == "demo":
        (folder / "star.csv").write_bytes((checkout / "treesurr/datasets/star.csv").read_bytes())
        return (checkout / "treesurr/datasets/star.toml").read_text("utf-8")
    bending_trial(int(case)).to_csv(folder / "trial.csv", index=False)
    python(checkout, folder, "-m", "treesurr", "init", "trial.csv", "--force")
    text = (folder / "study.toml").read_text("utf-8")
    for blank, filled in ROLES.items():
        text = text.replace(blank, filled)
    return text


def timed_run(checkout: Path, folder: Path, text: str, cache: str | None = None) -> float:
    """The seconds that the command takes."""
    (folder / "study.toml").write_text(text, "utf-8")
    command = ("-m", "treesurr", "run", "study.toml", "--force")
    return seconds(lambda: python(checkout, folder, *command, cache=cache), 1)[0]


def fingerprint(folder: Path) -> str:
    """That of the endpoint last locked."""
    text = (folder / "submission/endpoint.json").read_text("utf-8")
    return re.findall(r'"fingerprint": "(\w+)"', text)[0]


def memory_in_use(folder: Path) -> float:
    """The GB that the processes in `folder` hold on Linux, counting shared pages once."""
    kilobytes = 0
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if (process / "cwd").resolve() == folder.resolve():
                held = (process / "smaps_rollup").read_text()
                kilobytes += int(re.findall(r"^Pss: +(\d+)", held, re.M)[0])
    return kilobytes * 1024 / 1e9


def alone(case: str, folder: Path, first: bool) -> dict[str, object]:
    """This checkout's time and memory."""
    own, cache = study_file(HERE, folder, case), f"own-{case}" if first else None
    with ThreadPoolExecutor(1) as pool:
        running, peak = pool.submit(timed_run, HERE, folder, own, cache), 0.0
        while wait([running], timeout=1).not_done:
            peak = max(peak, memory_in_use(folder))
    return {"own": running.result(), "peak of all processes, GB": peak}


def beside(other: Path, case: str, folder: Path, first: bool, repeats: int) -> dict[str, object]:
    """Median times. The runs take turns, so that a slow spell of the machine hits all alike."""
    own, same = study_file(HERE, folder, case), study_file(other, folder, case)
    runs = {"other": (other, same), "this": (HERE, same), "own": (HERE, own)}
    times, locked = defaultdict(list), defaultdict(set)
    for repeat in range(repeats):
        for name, (checkout, text) in runs.items():
            cache = f"{name}-{case}-{repeat}" if first else None
            times[name].append(timed_run(checkout, folder, text, cache))
            locked[text].add(fingerprint(folder))
    line = {name: statistics.median(each) for name, each in times.items()}
    ratios = {f"{name} ratio": line["other"] / line[name] for name in ("this", "own")}
    return line | ratios | {"same fingerprint": len(locked[same]) == 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--cases", nargs="+", default=["demo", "300", "3000", "30000"])
    parser.add_argument("--first", nargs="*", default=[], help="the cases to time with no cache")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    other = given.other and given.other.resolve()
    with TemporaryDirectory() as scratch:
        for checkout in filter(None, (HERE, other)):
            python(checkout, checkout, "-m", "compileall", "-q", "treesurr")  # as pip does
            timed_run(checkout, Path(scratch), study_file(checkout, Path(scratch), "300"))
        cases = [(case, False) for case in given.cases] + [(case, True) for case in given.first]
        for case, first in cases:
            if other:
                line = beside(other, case, Path(scratch), first, given.repeats)
            else:
                line = alone(case, Path(scratch), first)
            name = f"{case}, first run" if first else case
            print(pd.DataFrame([line], index=[name]).round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
