"""How often the checks on units and hidden times speak, on honest data and on faulty data.

    python examples/validation/unit_alarms.py [RUNS]

Each line counts among RUNS simulated studies of 300 subjects, with a landmark of 180 days.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.errors import collecting

CODES = {"follow-up-longer", "early-events-unlike", "landmark-not-reached"}
CODES |= {"follow-up-differs", "horizon-early", "surrogate-like-a-time"}
rng = np.random.default_rng(0)


def trial(
    hazard: float = 1, end: tuple[int, int] = (600, 1800), per_day: float = 1, n: int = 300
) -> pd.DataFrame:
    marker = rng.normal(size=n)
    death = 800 / hazard * np.exp(marker / 2) * rng.exponential(size=n)
    censoring = rng.uniform(*end, n)
    time, died = np.ceil(np.minimum(death, censoring)) * per_day, (death <= censoring) * 1
    return pd.DataFrame({"arm": np.arange(n) % 2, "marker": marker, "time": time, "died": died})


def study(data: pd.DataFrame, **more: Any) -> ts.Study:
    survival = {"event": "died", "landmark": 180, "horizon": 730}
    roles = {"treatment": "arm", "outcome": "time", "surrogates": "marker", "randomized": True}
    return ts.Study(data, survival=survival, **roles, **more)


def measured(value: Callable[[pd.DataFrame], pd.Series], **design: Any) -> ts.Study:
    """A study whose surrogate is recorded for those who reach the landmark."""
    data = trial(**design)
    return study(data.assign(marker=value(data).round().where(data.time > 180)))


def pooled(**design: Any) -> ts.Study:
    return study(pd.concat([trial().assign(k=1), trial(**design).assign(k=2)]), trial="k")


def relapse(data: pd.DataFrame) -> pd.Series:
    day = data.time * rng.exponential(0.8, len(data))
    return day.where(day <= data.time)


def speaks(job: Callable[[ts.Endpoint], Any], endpoint: ts.Endpoint) -> bool:
    try:
        with collecting() as told:
            job(endpoint)
    except ts.TreesurrError as error:
        if "seems to be a time" not in str(error):
            raise
        return True
    return any(finding.code in CODES for finding in told)


JOBS = {
    "honest: the same population": lambda e: e.score(trial()),
    "honest: half the hazard": lambda e: e.score(trial(hazard=0.5)),
    "honest: twice the hazard": lambda e: e.score(trial(hazard=2)),
    "honest: an interim look": lambda e: e.score(trial(end=(1, 300))),
    "honest: 40 subjects": lambda e: e.score(trial(n=40)),
    "honest: pooled with five times the follow-up": lambda _: pooled(end=(3000, 9000)),
    "honest: pooled with a third of the hazard": lambda _: pooled(hazard=0.33, end=(3000, 9000)),
    "honest: platelets": lambda _: measured(lambda d: 250 + 60 * d.marker),
    "honest: platelets, few events": lambda _: measured(lambda d: 250 + 60 * d.marker, hazard=0.2),
    "honest: walking distance": lambda _: measured(lambda d: 350 + 100 * d.marker),
    "faulty: a trial in weeks": lambda e: e.score(trial(per_day=1 / 7)),
    "faulty: a trial in a unit 4.3 times smaller": lambda e: e.score(trial(per_day=4.35)),
    "faulty: pooled with a unit 7 times smaller": lambda _: pooled(per_day=7),
    "faulty: the day of relapse": lambda _: measured(relapse),
}

if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 100
    with collecting():
        endpoints = [ts.OutcomeLinear().fit(study(trial())).endpoint_ for _ in range(runs)]
    for name, job in JOBS.items():
        print(f"{name}: {sum(speaks(job, endpoint) for endpoint in endpoints)} of {runs}")
