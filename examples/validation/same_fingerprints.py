"""Does every method learn the same endpoint on another processor, and with other libraries?

Each machine is imitated by a process with its own environment. The trials are made to have ties:
ordinal and repeated surrogates, categorical covariates, and means that fall on an exact half.
The exit status is 1 if any fingerprint differs. The imitations need an x86-64 processor.

    python examples/validation/same_fingerprints.py --quick
    python examples/validation/same_fingerprints.py --lowest    # needs uv
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import treesurr as ts

ROOT = Path(__file__).parents[2]
VECTORS = " ".join(np.show_config("dicts")["SIMD Extensions"].get("found", []))
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
MACHINES = {
    "nehalem": {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": VECTORS},
    "sandybridge": {"OPENBLAS_CORETYPE": "Sandybridge"},
    "two-threads": dict.fromkeys(THREADS, "2"),
    "generic-numba": {"NUMBA_CPU_NAME": "generic", "OPENBLAS_CORETYPE": "Prescott"},
}
ORDINAL = {"surrogates": ["grade1", "grade2"], "covariates": ["sex", "site"]}
SURVIVAL = {"event": "event", "landmark": 100, "horizon": 900}
STUDIES: dict[str, dict[str, Any]] = {
    "ordinal": ORDINAL,
    "repeated": {"surrogates": ["grade1", "reversed1", "grade2"], "covariates": ["site"]},
    "survival": {"surrogates": ["s1", "minus1", "grade2"], "outcome": "time", "survival": SURVIVAL},
    "halves": {"surrogates": ["marker"], "covariates": [], "outcome": "response"},
    "imputed": ORDINAL | {"surrogates": ["grade1", "gappy"], "incomplete": "impute"},
    "observational": ORDINAL | {"outcome": "response", "randomized": False},
    "lost": ORDINAL | {"outcome": "followed", "composite": {"rescued": "learn"}},
    "continuous": {"covariates": ["age", "sex"]},
}
# This tree is scikit-learn's, whose versions grow it differently. The record names the version.
FOLLOWS_VERSION = "bound tree, absolute"
QUICK = ("ordinal", "repeated", "survival", "halves")


def trial(seed: int) -> pd.DataFrame:
    """A trial of 320 subjects, whose values are rounded so that every machine makes the same."""
    rng, n = np.random.default_rng(seed), 320
    arm, sex, site = rng.integers(0, [[2], [2], [4]], (3, n))
    s1, s2 = rng.normal([arm + 1.5 * sex * (site == 1), site / 3]).round(2)
    y = (2 * s1 + s2**2 + sex + rng.normal(size=n)).round(2)
    grade1, grade2 = np.digitize([s1, s2], [0, 1, 2])
    time, censoring = rng.exponential(900 * np.exp(s1 / 2)), rng.uniform(200, 2500, n)
    return pd.DataFrame({"arm": arm, "s1": s1, "s2": s2, "y": y}).assign(
        age=rng.integers(20, 80, n),
        sex=np.array(["F", "M"])[sex],
        site=np.array(["A", "B", "C", "D"])[site],
        grade1=grade1,
        grade2=grade2,
        reversed1=3 - grade1,
        minus1=-s1,
        marker=np.argsort(np.argsort(s1, kind="stable")) // (n // 2),
        gappy=np.where(np.arange(n) % 7 == 0, np.nan, grade2),
        response=1 * (y > 3),
        followed=np.where((np.arange(n) % 3 == 0) & (s1 > 0), np.nan, y),
        rescued=rng.random(n) < 0.1,
        time=np.minimum(time, censoring).round() + 1,
        event=1 * (time < censoring),
    )


def learners(n_jobs: int) -> dict[str, Any]:
    """Every method that locks an endpoint, and the settings that take another path."""
    return {
        "adjusted tree": ts.AdjustedTree(n_draws=10, n_jobs=n_jobs),
        "adjusted tree, tuned": ts.AdjustedTree(n_draws=10, max_depth=[1, 2, 3]),
        "point table": ts.PointTable(max_cuts=[4, 16]),
        "bound tree": ts.BoundTree(label="outcome", n_jobs=n_jobs),
        "bound tree, greedy": ts.BoundTree(solver="cart"),
        "bound tree, absolute": ts.BoundTree(solver="cart", loss="absolute"),
        "bound tree, as in the paper": ts.BoundTree(nuisances="paper"),
        "bound formula": ts.BoundLinear(alpha="cv"),
        "bound formula, absolute": ts.BoundLinear(loss="absolute"),
        "sampling tree": ts.SamplingTree(max_depth=2, n_draws=10),
        "sampling formula": ts.SamplingLinear(n_draws=10, sampler="linear+forest"),
        "outcome tree": ts.OutcomeTree(min_samples_leaf=[10, 20], min_samples_split=20),
        "outcome formula": ts.OutcomeLinear(),
        "single surrogate": ts.SingleSurrogate(),
    }


def fingerprints(quick: bool, n_seeds: int) -> Iterator[tuple[str, str]]:
    """Each fit's name and fingerprint, in this process."""
    warnings.simplefilter("ignore")
    roles = {"treatment": "arm", "outcome": "y", "randomized": True, "surrogates": ["s1", "s2"]}
    for seed in range(n_seeds):
        for name in QUICK if quick else STUDIES:
            study = ts.Study(trial(seed), **roles | {"covariates": ["site"]} | STUDIES[name])
            for method, learner in learners(int(os.environ[THREADS[0]])).items():
                yield f"{method}; {name}; seed {seed}", learner.fit(study).endpoint_.fingerprint


def learned_by(python: str, environment: dict[str, str]) -> dict[str, str]:
    """The fingerprints that another process finds."""
    command = [python, __file__, *sys.argv[1:], "--here"]
    environment = os.environ | dict.fromkeys(THREADS, "1") | environment
    return json.loads(subprocess.check_output(command, env=environment))


def with_lowest_versions() -> dict[str, str]:
    """Those that the lowest declared versions give, in a virtual environment made for this."""
    with tempfile.TemporaryDirectory() as folder:
        python = str(Path(folder, "Scripts" if os.name == "nt" else "bin", "python"))
        subprocess.run(["uv", "venv", "-q", "--python", sys.executable, folder], check=True)
        install = ["uv", "pip", "install", "-q", "--resolution", "lowest-direct"]
        subprocess.run([*install, "--python", python, "--editable", ROOT], check=True)
        return learned_by(python, {"NUMBA_CACHE_DIR": folder})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="half the studies, and one machine")
    parser.add_argument("--seeds", type=int, default=1, help="trials for each study")
    parser.add_argument("--machines", nargs="*", choices=MACHINES)
    parser.add_argument("--lowest", action="store_true", help="the lowest declared versions too")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(dict(fingerprints(options.quick, options.seeds))))
        return
    usual = (
        {"nehalem": MACHINES["nehalem"] | MACHINES["two-threads"]} if options.quick else MACHINES
    )
    machines = usual if options.machines is None else {m: MACHINES[m] for m in options.machines}
    expected = learned_by(sys.executable, {})
    found = {name: learned_by(sys.executable, each) for name, each in machines.items()}
    if options.lowest:
        lowest = with_lowest_versions().items()
        found["lowest versions"] = {k: v for k, v in lowest if not k.startswith(FOLLOWS_VERSION)}
    for name, theirs in found.items():
        differing = [fit for fit in theirs if theirs[fit] != expected[fit]]
        print(f"{name}: {len(differing)} of {len(theirs)} differ", *differing, sep="\n  ")
    sys.exit(any(theirs.items() - expected.items() for theirs in found.values()))


if __name__ == "__main__":
    main()
