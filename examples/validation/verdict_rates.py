"""Measure how often the verdict goes against an endpoint, with flawed and perfect surrogates.

    python examples/validation/verdict_rates.py [--replications 100] [--only REGEX] [--jobs 1]

Each replication is a randomized study, of 3,000 unless its name says otherwise. The rule is an
adjusted tree, but for the decoy, which that tree would avoid.
"""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts

N_SUBJECTS, SHIFT = 3000, 0.5


@dataclass(frozen=True)
class Setting:
    """The treatment moves each surrogate by `SHIFT`, and each moves the outcome by its slope.

    `hidden` is the effect on the outcome of an unmeasured cause of the first surrogate. A `decoy`
    is one more surrogate, which follows the covariate and does nothing to the outcome. The
    outcome may also have the `product` of the first two surrogates.
    """

    slopes: tuple[float, ...] = (1.0, 0.5, 0.0)
    correlation: float = 0.0
    direct: float = 0.0
    hidden: float = 0.0
    decoy: bool = False
    product: float = 0.0
    subjects: int = N_SUBJECTS


SETTINGS = {
    "half the effect direct": Setting(direct=0.75),
    "a hidden confounder": Setting(hidden=1.5),
    "a decoy": Setting(decoy=True),
    "perfect, independent": Setting(),
    "perfect, correlated 0.6": Setting(correlation=0.6),
    "perfect, correlated 0.9": Setting(correlation=0.9),
    "perfect, six mediators": Setting(slopes=(0.3,) * 6),
    "perfect, a product": Setting(slopes=(0.0,) * 3, product=2.0),
    "perfect, 120 subjects": Setting(subjects=120),
    "perfect, a product, 400 subjects": Setting(slopes=(0.0,) * 5, product=2.0, subjects=400),
}


def draw(setting: Setting, rng: np.random.Generator) -> pd.DataFrame:
    """A study."""
    n = setting.subjects
    arm, (x, common, hidden, noise) = np.arange(n) % 2, rng.normal(size=(4, n))
    own = np.sqrt(1 - setting.correlation) * rng.normal(size=(len(setting.slopes), n))
    s = SHIFT * arm + np.sqrt(setting.correlation) * common + own
    if setting.hidden:
        s[0] = SHIFT * arm + (own[0] + hidden) / np.sqrt(2)
    y = np.array(setting.slopes) @ s + setting.direct * arm + setting.hidden * hidden + x + noise
    y += setting.product * s[0] * s[1]
    if setting.decoy:
        s = np.vstack([s, SHIFT * arm + x + rng.normal(size=n)])
    return pd.DataFrame({"arm": arm, "x": x, "y": y} | {f"s{j}": each for j, each in enumerate(s)})


def replicate(setting: Setting, seed: int) -> list[dict[str, Any]]:
    """The verdict's side, and the findings against."""
    table = draw(setting, np.random.default_rng(seed))
    study = ts.Study(
        table, treatment="arm", outcome="y", surrogates="s?", covariates="x", randomized=True
    )
    models = ts.Nuisances(outcome_model="linear", surrogate_score_model="linear", interactions=True)
    tree = ts.AdjustedTree(nuisances=models, sampler="linear", n_draws=10)
    learner = (ts.OutcomeLinear() if setting.decoy else tree).fit(study)
    comparison = ts.compare(study, [learner], n_folds=3, n_bootstrap=200)
    verdict = ts.diagnose(learner, study, comparison=comparison, n_refits=2).verdict
    against = [each.code for each in verdict.findings if each.side == "against"]
    return [{"side": verdict.side, "against": " ".join(against)}]


if __name__ == "__main__":
    given = arguments(__doc__, replications=100)
    for name, setting in SETTINGS.items():
        if given.only.search(name):
            rows = replicated(f"verdict {name}", partial(replicate, setting), given)
            sides = {side: rows.side == side for side in ("against", "undecided", "for")}
            shares = (f"{side} {x.mean():.1%} ± {100 * x.sem():.1f}" for side, x in sides.items())
            codes = Counter(" ".join(rows.against.dropna()).split())
            print(f"{name}: {', '.join(shares)}; findings against: {dict(codes)}", flush=True)
