"""Measure how evidence adds up: the verdict, the pooled share, and the recognition of subjects.

    python examples/validation/second_study.py [--replications 100] [--only REGEX] [--jobs 1]

"verdict" learns an endpoint from a significant study of 120 to 400 subjects, judges it there, and
validates it on 4,000 others at another dose. Each replication draws a new model.

"pooling" gives a fixed score two to five studies, whose true shares are drawn about 0.8 with the
standard deviation τ. "overlap" has two studies that both number their subjects from 1, and share
some of them. These two are quick, so they run ten times the replications.
"""

import argparse
import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated
from scipy import stats

import treesurr as ts
from treesurr.endpoint.pooling import pooled_effects
from treesurr.endpoint.record import LearnedEffects, StudyEvidence
from treesurr.estimation.evidence import mean_share, share_shown, share_to_plan_on
from treesurr.learners.methods import make_learner
from treesurr.study.overlap import ArmSubjects, overlap_with

N_SECOND, MEAN_SHARE = 4_000, 0.8
SIZES = {"small": (120, 300), "mixed": (120, 3_000), "large": (2_000, 5_000)}
KINDS = {"continuous": 2**40, "200 values": 200, "8 values": 8}
QUICK = {"adjusted-tree": {"sampler": "linear", "n_draws": 10, "max_depth": 3}, "bound-linear": {}}
Rows = list[dict[str, Any]]


def verdicts(method: str, direct: float, seed: int) -> Rows:
    """`direct` is the share of the effect that passes by every marker."""
    rng = np.random.default_rng(seed)
    n, n_markers, n_mediators = rng.integers(120, 401), rng.integers(3, 9), rng.integers(1, 3)
    slopes = rng.uniform(0.6, 1, n_markers) * (np.arange(n_markers) < n_mediators)
    effect, shape = rng.uniform(0.5, 0.8), rng.choice(["linear", "bent", "binary"])
    shifts = (slopes > 0) * (1 - direct) * effect / slopes.sum()

    def study(size: int, dose: float) -> ts.Study:
        arm, (x, common, noise) = np.arange(size) % 2, rng.normal(size=(3, size))
        s = 0.9 * rng.normal(size=(size, n_markers)) + 0.4 * common[:, None]
        s += np.outer(dose * arm, shifts)
        acting = np.maximum(s, 0) + s / 2 if shape == "bent" else s
        y = acting @ slopes + direct * effect * dose * arm + 0.4 * x + 0.8 * noise
        table = pd.DataFrame(s).add_prefix("s")
        table = table.assign(x=x, arm=arm, y=1 * (y > 0) if shape == "binary" else y)
        roles = {"treatment": "arm", "outcome": "y", "surrogates": "s*", "covariates": "x"}
        return ts.Study(table, randomized=True, **roles)

    while True:
        first = study(n, 1)
        if stats.pearsonr(first.cohort.treatment, first.cohort.outcome).pvalue < 0.05:
            break
    learner = make_learner(method, {"nuisances": {"outcome_model": "linear"}} | QUICK[method])
    learner.fit(first)
    endpoint = ts.diagnose(learner, first, n_refits=2).endpoint
    row = {"first for": endpoint.verdict.side == "for", "for": False, "against": True}
    if not endpoint.variables:
        return [row]
    found = ts.validate(endpoint, study(N_SECOND, rng.uniform(0.7, 1.3)), n_bootstrap=40)
    before, after = (share_shown(each.record.effects) for each in (endpoint, found.endpoint))
    row |= {side: found.verdict.side == side for side in ("for", "against")}
    row["first against"] = endpoint.verdict.side == "against"
    row["forecast covered"] = found.prediction.covered
    narrower = not before or (bool(after) and np.ptp(after.ci) < np.ptp(before.ci))
    return [row | {"narrower": narrower, "share": found.share and found.share.value}]


def pooling(k: int, tau: float, sizes: str, seed: int) -> Rows:
    """The errors are skewed, the doses differ, and with τ = 0.4 the prior is too narrow."""
    rng, evidence = np.random.default_rng(seed), []
    shares, effects = rng.normal(MEAN_SHARE, tau, k), rng.uniform(0.3, 0.9, k)
    for share, effect in zip(shares, effects, strict=True):
        n = round(np.exp(rng.uniform(*np.log(SIZES[sizes]))) / 2)
        # Each arm's scores, and its outcomes minus the scores.
        arms = (rng.gamma(4, size=(2, 2, n)) - 4) / 2 * np.array([[0.8], [0.7]])
        a, b = np.diff(arms.mean(axis=2), axis=0)[0] + effect * np.array([share, 1 - share])
        (var_a, both), (_, var_b) = sum(map(np.cov, arms)) / n
        found = LearnedEffects(
            score=a,
            missed=b,
            score_variance=var_a,
            missed_variance=var_b,
            covariance=both,
            df=2 * n,
        )
        evidence.append(StudyEvidence(data=None, basis="validation", effects=found))
    if (mean := mean_share(evidence)) is None:
        return [{}]
    own = share_shown(pooled_effects(evidence))
    # The average is about these studies: it is what the same pooling gives without error.
    exact = [
        entry.model_copy(update={"effects": entry.effects.model_copy(update=truth)})
        for entry, s, y in zip(evidence, shares, effects, strict=True)
        if (truth := {"score": s * y, "missed": (1 - s) * y})
    ]
    target, planned = pooled_effects(exact), share_to_plan_on(evidence)
    # A new treatment draws its own share. Its trial has 80% power for the narrowed margin.
    low, z = min(planned.low, 1), stats.norm.ppf([0.975, 0.8])
    passes = low > 0 and stats.norm.sf(
        z[0], z.sum() * (1 - MEAN_SHARE / low), np.hypot(1, z.sum() * tau / low)
    )
    return [
        {
            "pooled covers the mean": mean.low <= MEAN_SHARE <= mean.high,
            "width": mean.high - mean.low,
            "average covers its own": own.low <= target.score / target.outcome <= own.high,
            "average covers the mean": own.low <= MEAN_SHARE <= own.high,
            "worse by the margin passes": passes,
        }
    ]


def overlap(kind: str, n: int, seed: int) -> Rows:
    """Each study has `n` subjects, whose values are drawn from so many kinds."""
    rng, half = np.random.default_rng(seed), n // 2
    table = rng.integers(2**63, size=min(KINDS[kind], 10 * n), dtype=np.uint64)

    def values() -> np.ndarray:
        if kind == "continuous":
            return rng.integers(2**63, size=(2, half), dtype=np.uint64)
        return rng.choice(table, (2, half))

    def arms(both: np.ndarray) -> list[ArmSubjects]:
        return [ArmSubjects(a, both[a], 1 + a * half + np.arange(half)) for a in (1, 0)]

    first = values()
    traces, row = [arm.trace() for arm in arms(first)], {}
    for share in (0, 0.1, 0.25, 0.5):
        second = np.where(rng.random((2, half)) < share, first, values())
        found = overlap_with(arms(second), traces)
        row[f"{share:.0%} shared"] = bool(found and (found.kind != "control" or not share))
    return [row]


def report(name: str, work: Any, given: argparse.Namespace) -> None:
    """Each figure's mean, with its Monte Carlo error."""
    if given.only.search(name):
        rows = replicated(f"second study {name}", work, given).drop(columns="seed").astype(float)
        figures = (f"{c} {rows[c].mean():.3f} ± {rows[c].sem():.3f}" for c in rows)
        print(f"{name}: {'; '.join(figures)}", flush=True)


def main() -> None:
    """Print a line for each setting."""
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    given = arguments(__doc__, 100)
    many = argparse.Namespace(**vars(given) | {"replications": 10 * given.replications})
    for k, tau, sizes in product((2, 3, 5), (0.0, 0.15, 0.25, 0.4), SIZES):
        report(f"pooling {k} {sizes} studies, τ {tau}", partial(pooling, k, tau, sizes), many)
    for kind, n in product(KINDS, (120, 600, 3_000)):
        report(f"overlap {kind}, n {n}", partial(overlap, kind, n), many)
    for method, direct in product(QUICK, (0.0, 0.5)):
        report(f"verdict {method}, {direct:.0%} direct", partial(verdicts, method, direct), given)


if __name__ == "__main__":
    main()
