"""How often does the comparison prefer each form, where the best one is known?

    python examples/validation/preference_rates.py [--replications 100] [--only REGEX] [--jobs 1]

"equal": three yes/no mediators are alike, and each form may read a different one, so any
preference is false. "one step": one yes/no mediator beside two useless measurements, which every
form can read exactly. "six lines": six linear mediators, too many for a tree. "agreeing": the
treatment makes two yes/no measurements agree, and that raises the outcome, which no sum can say;
its tree is fitted to the outcome itself, since the supporting models miss much of such an effect.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts
from treesurr.learners.base import Learner, Solution

SUBJECTS = 1000
NOUNS = ("tree", "point table", "formula")


class Reading(Learner):
    """A learner that is shown one surrogate alone."""

    method = "reading"

    def __init__(self, *, learner: Any, name: str) -> None:
        self.learner, self.name = learner, name

    def _learn(self, study: ts.Study, seed: int, shortcuts: Any) -> Solution:
        return self.learner._learn(study.with_surrogates([self.name]), seed, shortcuts)


def study_in(world: str, seed: int) -> ts.Study:
    rng = np.random.default_rng(seed)
    arm, age = rng.integers(0, 2, SUBJECTS), rng.normal(size=SUBJECTS)
    s = rng.normal(size=(SUBJECTS, 6 if world == "six lines" else 3)) + 0.6 * arm[:, None]
    steps = {"equal": 3, "one step": 1}.get(world, 0)
    s[:, :steps] = s[:, :steps] > 0.3
    if world == "agreeing":
        s[:, 0] = rng.random(SUBJECTS) < 0.5
        s[:, 1] = s[:, 0] == (rng.random(SUBJECTS) < 0.35 + 0.3 * arm)
    mean = {
        "equal": 2 * s.sum(axis=1),
        "one step": 4 * s[:, 0],
        "six lines": s.sum(axis=1),
        "agreeing": 4 * (s[:, 0] == s[:, 1]),
    }[world]
    names = [f"s{j}" for j in range(s.shape[1])]
    table = pd.DataFrame(s, columns=names)
    table = table.assign(arm=arm, age=age, y=mean + age + rng.normal(size=SUBJECTS))
    roles = {"treatment": "arm", "outcome": "y", "surrogates": names, "covariates": ["age"]}
    return ts.Study(table, randomized=True, **roles)


def preferred(world: str, seed: int) -> list[dict[str, Any]]:
    learners: list[Any] = [ts.AdjustedTree(), ts.PointTable(), ts.SamplingLinear()]
    if world == "equal":
        learners = [Reading(learner=each, name=f"s{j}") for j, each in enumerate(learners)]
    if world == "agreeing":
        learners[0] = ts.BoundTree(max_depth=2, label="outcome", weighting="w+")
    methods = dict(zip(NOUNS, learners, strict=True))
    sentence = ts.compare(study_in(world, seed), methods, n_folds=2).preference
    advice = sentence.partition(":")[0].partition(", which")[0]
    return [{"advice": advice if advice.startswith("Prefer") else "No preference"}]


def main() -> None:
    given = arguments(__doc__, 100)
    for world in filter(given.only.search, ("equal", "one step", "six lines", "agreeing")):
        advice = replicated(f"preference {world}", partial(preferred, world), given).advice
        for words, share in advice.value_counts(normalize=True).items():
            error = np.sqrt(share * (1 - share) / len(advice))
            print(f"{world:10} {words:45} {share:4.0%} ± {error:.0%} of {len(advice)}")


if __name__ == "__main__":
    main()
