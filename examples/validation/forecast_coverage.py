"""Measure how often the forecast and `outcome_ci` cover the true effect on the outcome.

    python examples/validation/forecast_coverage.py [--replications 450] [--only REGEX] [--jobs 1]

Each replication learns an adjusted tree from a study of 800, and analyzes a new trial of 600 for
each drug. The errors are computed by study. The settings whose names begin with "with" have half
the effect direct, and get a third of the replications.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from scipy import special

import treesurr as ts

N_STUDY, N_TRIAL, CLUSTER_SIZE, LANDMARK, HORIZON = 800, 600, 20, 0.5, 4
SHIFTS, SLOPES = np.array([0.5, 0.4, 0.0]), np.array([1.0, 0.6, 0.3])
MEDIATED = float(SHIFTS @ SLOPES)
# The dose, and the bypass for each unit of dose, both relative to the study's drug.
DOSES = {"full dose": (1, 1), "half dose": (0.5, 1), "no dose": (0, 1)}
OTHER_DRUGS = {"no bypass": (1, 0), "bypass doubled": (1, 2), "bypass reversed": (1, -1)}


@dataclass(frozen=True)
class Setting:
    """`noise` is measurement error, and `hidden` a common cause of the mediators and outcome."""

    direct: float = MEDIATED
    slope: float = 1.0
    noise: float = 0.0
    hidden: float = 0.0
    feature: str = ""
    study: dict[str, Any] = field(default_factory=dict)
    analysis: dict[str, Any] = field(default_factory=dict)


CLUSTER = {"cluster": "cluster"}
SURVIVAL = {"survival": {"event": "died", "landmark": LANDMARK, "horizon": HORIZON}}
SETTINGS = {
    "perfect surrogates": Setting(direct=0),
    "noisy surrogates": Setting(direct=0, noise=1),
    "a direct effect": Setting(),
    "the paradox": Setting(direct=0, slope=-0.7, hidden=1),
    "with a binary outcome": Setting(feature="binary"),
    "with a survival outcome": Setting(feature="survival", study=SURVIVAL),
    "with a gate": Setting(feature="gate", study={"composite": {"rescued": "learn"}}),
    "with imputation": Setting(
        feature="gaps",
        study={"incomplete": "impute"},
        analysis={"impute": "mar", "n_imputations": 5},
    ),
    "with clusters": Setting(feature="clusters", study=CLUSTER, analysis=CLUSTER),
    "with a confounded study": Setting(feature="confounded", study={"randomized": False}),
}


def subjects(
    setting: Setting, arm: Any, x: Any, drug: tuple[float, float], rng: np.random.Generator
) -> pd.DataFrame:
    """The columns that are seen, and `truth`: the outcome without censoring."""
    n, dose, cluster = len(arm), drug[0] * arm, np.arange(len(arm)) // CLUSTER_SIZE
    hidden, luck, noise = rng.normal(size=(3, n))
    shared = (setting.feature == "clusters") * 0.3 * rng.normal(size=(2, n))[:, cluster]
    common = x / 2 + setting.hidden * hidden + shared[0]
    mediators = np.outer(dose, SHIFTS) + common[:, None] + rng.normal(size=(n, 3))
    y = setting.slope * mediators @ SLOPES + setting.direct * drug[1] * dose
    y += x / 2 + 4 * setting.hidden * hidden + shared[1] + noise
    seen = mediators + setting.noise * rng.normal(size=(n, 3))
    table = pd.DataFrame(seen, columns=["s1", "s2", "s3"])
    table = table.assign(arm=arm, x=x, cluster=cluster, y=y, truth=y)
    match setting.feature:
        case "binary":
            return table.assign(y=(y > 1).astype(int), truth=y > 1)
        case "survival":
            time, end = 5 * np.exp(y / 2) * rng.exponential(size=n), rng.uniform(0, 16, n)
            table.loc[np.minimum(time, end) <= LANDMARK, "s1":"s3"] = np.nan
            return table.assign(y=np.minimum(time, end), died=time <= end, truth=time > HORIZON)
        case "gate":
            rescued = luck - 0.3 * dose > 1
            table.loc[rescued, "s1":"s3"] = np.nan
            y = np.where(rescued, noise - 2, y)
            return table.assign(rescued=rescued, y=y, truth=y)
        case "gaps":
            table.loc[rng.random(n) < special.expit(arm / 2 - 1.3 - table.s2 / 2), "s1"] = np.nan
    return table


def draw(
    setting: Setting, n: int, drug: tuple[float, float], rng: np.random.Generator, bias: float = 0
) -> pd.DataFrame:
    """A trial. With a `bias`, subjects with a high x are more often treated."""
    x, arm = rng.normal(size=n), np.arange(n) // CLUSTER_SIZE % 2
    if bias:
        arm = rng.binomial(1, special.expit(bias * x))
    return subjects(setting, arm, x, drug, rng)


def true_effect(setting: Setting, drug: tuple[float, float]) -> float:
    """In 400,000 subjects who are each seen in both arms."""
    x = np.random.default_rng(0).normal(size=400_000)
    control, treated = (
        subjects(setting, np.full(len(x), arm), x, drug, np.random.default_rng(1)).truth.mean()
        for arm in (0, 1)
    )
    return float(treated - control)


def replicate(
    setting: Setting, drugs: dict[str, tuple[float, float]], seed: int
) -> list[dict[str, Any]]:
    """One study, and both intervals in a trial of each drug."""
    rng, rows = np.random.default_rng(seed), []
    past = draw(setting, N_STUDY, (1, 1), rng, bias=setting.feature == "confounded")
    roles = {"treatment": "arm", "outcome": "y", "surrogates": "s?", "covariates": "x"}
    study = ts.Study(past, **roles | {"randomized": True} | setting.study)
    models = ts.Nuisances(
        outcome_model="linear", propensity_model="linear", surrogate_score_model="linear"
    )
    endpoint = ts.AdjustedTree(nuisances=models, sampler="linear", n_draws=10).fit(study).endpoint_
    for name, drug in drugs.items():
        trial = draw(setting, N_TRIAL, drug, rng)
        found = ts.analyze(endpoint, trial, treatment="arm", study=study, **setting.analysis)
        for interval, (low, high) in (
            ("forecast", found.forecast.ci),
            ("outcome_ci", found.outcome_ci),
        ):
            rows.append({"drug": name, "interval": interval, "low": low, "high": high})
    return rows


def share(flags: pd.Series) -> str:
    """With its Monte Carlo error."""
    return f"{flags.mean():.1%} ± {100 * flags.sem():.1f}"


if __name__ == "__main__":
    given = arguments(__doc__, replications=450)
    fewer = copy(given)
    fewer.replications = max(given.replications // 3, 1)
    for name, setting in SETTINGS.items():
        if given.only.search(name):
            drugs = DOSES | OTHER_DRUGS if name == "a direct effect" else DOSES
            work = partial(replicate, setting, drugs)
            found = replicated(f"forecast {name}", work, fewer if setting.feature else given)
            truths = {drug: true_effect(setting, each) for drug, each in drugs.items()}
            for (drug, interval), rows in found.groupby(["drug", "interval"], sort=False):
                truth = truths[drug]
                false = f", false benefit {share(rows.low > 0)}" if truth < 0.01 else ""
                print(
                    f"{name}, {drug}, {interval}: effect {truth:.3f}, "
                    f"width {(rows.high - rows.low).mean():.2f}, "
                    f"covers {share((rows.low <= truth) & (truth <= rows.high))}{false}",
                    flush=True,
                )
