"""Measure how often `ci` covers the effect on the score in adjusted and clustered analyses.

    python examples/design_coverage.py [--replications 1000] [--only REGEX] [--jobs 1]

The score is skewed and bends with a covariate. The effect varies with that covariate, and the
treated vary more than the controls, so that no analysis has the right model.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts

COVARIATES = {"covariates": ["x1", "x2", "x3"]}
STRATA, CLUSTER = {"strata": "site"}, {"cluster": "site"}
SHIFT, SITE_SD = 1.0, 0.5


@dataclass(frozen=True)
class Design:
    """Sites of about `size` subjects, with `unevenness` the SD of the log of their sizes."""

    n_sites: int
    size: int
    analysis: dict[str, Any] = field(default_factory=dict)
    treated_share: float = 0.5
    unevenness: float = 0.0


DESIGNS = {
    "3 covariates, 60 subjects": Design(1, 60, COVARIATES),
    "3 covariates, 300 subjects, 2:1": Design(1, 300, COVARIATES, treated_share=2 / 3),
    "10 strata of 30": Design(10, 30, STRATA),
    "50 strata of 4, 3 covariates": Design(50, 4, STRATA | COVARIATES),
    "100 equal clusters": Design(100, 10, CLUSTER),
    "30 equal clusters, 3 covariates": Design(30, 20, CLUSTER | COVARIATES),
    "10 equal clusters": Design(10, 20, CLUSTER),
    "100 unequal clusters": Design(100, 10, CLUSTER, unevenness=1),
    "30 unequal clusters": Design(30, 20, CLUSTER, unevenness=1),
}


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """A trial that randomizes whole sites if its analysis is clustered, or else within each."""
    sizes = np.ceil(design.size * rng.lognormal(0, design.unevenness, design.n_sites)).astype(int)
    site = np.repeat(np.arange(design.n_sites), sizes)
    if "cluster" in design.analysis:
        arm = site < design.treated_share * design.n_sites
    else:
        arm = np.concatenate([np.arange(size) < design.treated_share * size for size in sizes])
    x1, x2, x3 = rng.normal(size=(3, len(site)))
    noise = (rng.exponential(size=len(site)) - 1) * (1 + arm / 2)
    baseline = x1 + x1**2 / 2 + rng.normal(0, SITE_SD, design.n_sites)[site]
    s = baseline + arm * (SHIFT + x1 / 2) + noise
    return pd.DataFrame({"site": site, "arm": arm, "x1": x1, "x2": x2, "x3": x3, "s": s})


def replicate(endpoint: ts.Endpoint, design: Design, seed: int) -> list[dict[str, Any]]:
    """Whether one trial's interval holds the truth, and whether it came with a caution."""
    before, after = endpoint.score(pd.DataFrame({"s": [0.0, SHIFT]}))
    trial = draw(design, np.random.default_rng(seed))
    found = ts.analyze(endpoint, trial, treatment="arm", **design.analysis)
    cautioned = any("too narrow" in message for message in found.cautions)
    return [{"covered": found.ci[0] <= after - before <= found.ci[1], "cautioned": cautioned}]


if __name__ == "__main__":
    given = arguments(__doc__, replications=1000)
    past = draw(Design(1, 1000), np.random.default_rng(0)).eval("y = s + x2")
    study = ts.Study(past, treatment="arm", outcome="y", surrogates="s", randomized=True)
    line = ts.OutcomeLinear().fit(study).endpoint_
    for name, design in DESIGNS.items():
        if given.only.search(name):
            rows = replicated(f"design {name}", partial(replicate, line, design), given)
            print(
                f"{name}: covers {rows.covered.mean():.1%} ± {100 * rows.covered.sem():.1f}, "
                f"cautioned {rows.cautioned.mean():.0%}",
                flush=True,
            )
