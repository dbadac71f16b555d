"""Measure what a trial achieves when it is sized, or given its margin, from a small past study.

    python examples/validation/small_studies.py [--replications 50] [--only REGEX] [--jobs 1]

Each replication draws a new model, with 5 to 30 correlated markers of which 1 to 4 carry the
effect, and up to half of the effect direct. The outcome is linear, bent or binary. Studies of 60 to
400 subjects are drawn until one has a statistically significant effect on the outcome.

The next trial is sized for the true effect on the outcome. The inferior drug is the past one at
minus half its dose, and the margin is exactly its loss. Each trial's chance of success is computed
from the locked score's true mean and variance in each arm, as found in 20,000 subjects.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from scipy import stats

import treesurr as ts
from treesurr.learners.evidence import own_evidence
from treesurr.learners.methods import make_learner

N_TRUTH, INFERIOR_DOSE = 20_000, -0.5
METHODS = ("adjusted-tree", "bound-tree", "bound-linear")


@dataclass(frozen=True)
class Model:
    """The drug shifts the markers by `shifts`, and the outcome by `direct` besides."""

    shifts: np.ndarray
    slopes: np.ndarray
    direct: float
    correlation: float
    shape: str

    @classmethod
    def drawn(cls, n: int, rng: np.random.Generator) -> "Model":
        """One whose effect a study of `n` has a power of roughly 50 to 98% to detect."""
        n_markers, n_mediators = rng.integers(5, 31), rng.integers(1, 5)
        slopes = rng.uniform(0.5, 1, n_markers) * (np.arange(n_markers) < n_mediators)
        correlation, explained = rng.uniform(0, 0.5), rng.uniform(0.3, 0.7)
        spread = (1 - correlation) * slopes @ slopes + correlation * slopes.sum() ** 2
        slopes *= np.sqrt(explained / (1 - explained) / spread)
        effect = rng.uniform(2, 4) * 2 / np.sqrt(n * (1 - explained))
        direct = rng.uniform(0, 0.5) * effect
        shifts = (slopes > 0) * (effect - direct) / slopes.sum()
        return cls(shifts, slopes, direct, correlation, rng.choice(["linear", "bent", "binary"]))

    def table(self, dose: np.ndarray, seed: Any) -> pd.DataFrame:
        """Subjects at these doses. The same seed gives the same subjects at any dose."""
        rng, n = np.random.default_rng(seed), len(dose)
        x, common, noise = rng.normal(size=(3, n))
        s = np.sqrt(1 - self.correlation) * rng.normal(size=(n, len(self.slopes)))
        s += np.sqrt(self.correlation) * common[:, None] + np.outer(dose, self.shifts)
        acting = np.maximum(s, 0) + s / 2 if self.shape == "bent" else s
        y = acting @ self.slopes + self.direct * dose + 0.4 * x + 0.9 * noise
        y = 1.0 * (y > 0) if self.shape == "binary" else y
        return pd.DataFrame(s).add_prefix("s").assign(x=x, arm=1 * (dose != 0), y=y)


def significant_study(rng: np.random.Generator) -> tuple[Model, ts.Study]:
    """A model, and the first of its studies that shows a benefit."""
    n = round(np.exp(rng.uniform(np.log(60), np.log(400))))
    model = Model.drawn(n, rng)
    while True:
        table = model.table(np.arange(n) % 2, rng)
        arms = (table.y[table.arm == arm] for arm in (1, 0))
        if stats.ttest_ind(*arms, equal_var=False, alternative="greater").pvalue < 0.025:
            roles = {"treatment": "arm", "outcome": "y", "surrogates": "s*", "covariates": ["x"]}
            return model, ts.Study(table, randomized=True, **roles)


def chance(treated: pd.Series, control: pd.Series, sized: Any) -> float:
    """That a trial of this size puts the effect on the score above minus its margin."""
    n, distance = sized.n_per_arm, treated.mean() - control.mean() + sized.endpoint.margin
    shift = distance / np.sqrt((treated.var() + control.var()) / n)
    return float(stats.nct.sf(stats.t.ppf(0.975, 2 * n - 2), 2 * n - 2, np.clip(shift, -6, 12)))


def replicate(method: str, seed: int) -> list[dict[str, Any]]:
    """With the stored evidence, and with that of the rule's own subjects. NaN is a refusal."""
    model, study = significant_study(np.random.default_rng(seed))
    control, treated, inferior = (
        model.table(np.full(N_TRUTH, dose), seed + 1) for dose in (0, 1, INFERIOR_DOSE)
    )
    effect, margin = (treated.y - control.y).mean(), (control.y - inferior.y).mean()
    row: dict[str, Any] = {"subjects": len(study.cohort)}
    stored = make_learner(method, {}).fit(study).endpoint_
    at_0, at_1, worse = map(stored.score, (control, treated, inferior))
    own = stored.record.model_copy(update={"evidence": (own_evidence(study, stored.rule),)})
    for basis, endpoint in (("own", replace(stored, record=own)), ("stored", stored)):
        row |= {f"{basis} {name}": np.nan for name in ("share", "power", "passes")}
        with suppress(ts.TreesurrError):
            sized = ts.power(endpoint, outcome_effect=effect)
            row[f"{basis} power"] = chance(at_1, at_0, sized)
        with suppress(ts.TreesurrError):
            row[f"{basis} passes"] = chance(worse, at_0, ts.power(endpoint, margin=margin))
        past = endpoint.record.effects
        row[f"{basis} share"] = past.score / (past.score + past.missed)
    return [row | {"true share": (at_1 - at_0).mean() / effect}]


def summary(rows: pd.DataFrame) -> dict[str, str]:
    """Percentages with their Monte Carlo errors. A rate is among the studies that are given one."""
    found = {name: rows[name] for name in ("true share", "own share", "stored share")}
    found |= {"get a size": rows["stored power"].notna()}
    found |= {name: rows[name] for name in ("own power", "stored power")}
    found |= {
        "get a margin": rows["stored passes"].notna(),
        "inferior passes": rows["stored passes"],
    }
    return {name: f"{100 * x.mean():.1f} ± {100 * x.sem():.1f}" for name, x in found.items()}


if __name__ == "__main__":
    given = arguments(__doc__, replications=50)
    groups = {
        method: replicated(f"small studies {method}", partial(replicate, method), given)
        for method in METHODS
        if given.only.search(method)
    }
    every = pd.concat(groups.values())
    groups |= {"up to 120 subjects": every[every.subjects <= 120], "all": every}
    print(pd.DataFrame({name: summary(rows) for name, rows in groups.items()}).to_string())
