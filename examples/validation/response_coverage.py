"""Coverage of the intervals for the difference, ratio and odds ratio of two response rates.

Response is s > 0, where s is the arm's level plus normal terms of total variance 1, so the true
rates are known. They are not linear in the covariate, which the analysis takes them to be.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from replications import arguments, replicated
from scipy.stats import norm

import treesurr as ts

# Subjects, the control and treated rates, and the analysis.
SETTINGS = {
    "plain, 200": (200, 0.3, 0.5, {}),
    "plain, 40, rare": (40, 0.05, 0.3, {}),
    "covariate and strata, 200": (200, 0.2, 0.6, {"covariates": ["x"], "strata": ["site"]}),
    "covariate, 60": (60, 0.15, 0.45, {"covariates": ["x"]}),
    "12 clusters of 20": (240, 0.3, 0.5, {"cluster": "clinic"}),
    "a quarter imputed, 200": (
        200,
        0.3,
        0.5,
        {"covariates": ["x"], "impute": "mar", "n_imputations": 10},
    ),
}


def simulated(seed: int, n: int, control: float, treated: float, design: dict) -> pd.DataFrame:
    """With clusters, a tenth of the variance is the clinic's. Missingness depends on x."""
    rng, clinic = np.random.default_rng(seed), np.arange(n) // 20
    x, z, noise, shared = rng.normal(size=(4, n))
    arm = clinic % 2 if "cluster" in design else np.arange(n) % 2
    shared = shared[clinic] if "cluster" in design else shared
    terms = np.sqrt([0.4, 0.1, 0.4, 0.1]) @ [x, z, noise, shared]
    s = norm.ppf(np.where(arm, treated, control)) + terms
    lost = rng.random(n) < np.where(x > 0, 0.4, 0.1) if "impute" in design else False
    table = {"arm": arm, "x": x, "site": 1 * (z > 0), "clinic": clinic, "y": s + noise}
    return pd.DataFrame(table | {"s": np.where(lost, np.nan, s)})


def replicate(endpoint: ts.Endpoint, setting: tuple, seed: int) -> list[dict]:
    """Whether each interval covers the truth; NaN if none is given."""
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    _, p0, p1, design = setting
    truths = {"difference": p1 - p0, "ratio": p1 / p0, "odds_ratio": p1 / p0 * (1 - p0) / (1 - p1)}
    try:
        found = ts.analyze(endpoint, simulated(seed, *setting), treatment="arm", **design).response
    except ts.TreesurrError:  # nobody responded
        return [dict.fromkeys(truths, np.nan)]
    return [
        {
            name: float(each.ci[0] <= truth <= each.ci[1]) if each else np.nan
            for name, truth in truths.items()
            for each in [getattr(found, name)]
        }
    ]


if __name__ == "__main__":
    given = arguments(__doc__, 1000)
    past = simulated(0, 400, 0.3, 0.5, {})
    study = ts.Study(past, treatment="arm", outcome="y", surrogates=["s"], randomized=True)
    endpoint = ts.OutcomeTree(max_depth=1, cutoffs={"s": {"only": [0]}}).fit(study).endpoint_
    for name in filter(given.only.search, SETTINGS):
        work = partial(replicate, endpoint, SETTINGS[name])
        rows = replicated(f"response {name}", work, given).drop(columns="seed")
        covers = (f"{c} {100 * rows[c].mean():.1f} ± {100 * rows[c].sem():.1f}" for c in rows)
        print(f"{name}: covers {', '.join(covers)}; no ratio {rows.ratio.isna().mean():.1%}")
