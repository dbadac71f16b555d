"""How often an endpoint's variables and thresholds recur when it is learned from other subjects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.parts import Split
from treesurr.findings.finding import Finding
from treesurr.study.study import Study

# Two thresholds count as the same if at most this share of the subjects lies between them.
NEAR = 0.05
RARELY = 0.5


@dataclass(frozen=True)
class Stability:
    """The share of refits that read each surrogate, and that repeat each of the rule's splits."""

    n_refits: int
    variables: dict[str, float]
    thresholds: dict[tuple[str, float], float]


def measure_stability(endpoint: Endpoint, refits: Sequence[Endpoint], study: Study) -> Stability:
    """Count what recurs among the refits."""

    def recurs(split: Split, refit: Endpoint) -> bool:
        values = study.cohort.surrogates[
            study.cohort.passes, study.surrogates.index(split.variable)
        ]
        return any(
            np.mean((values <= split.threshold) != (values <= other.threshold)) <= NEAR
            for other in refit.rule.splits()
            if other.variable == split.variable
        )

    return Stability(
        n_refits=len(refits),
        variables={
            name: sum(name in _read(refit) for refit in refits) / len(refits)
            for name in study.surrogates
        },
        thresholds={
            (split.variable, split.threshold): sum(recurs(split, r) for r in refits) / len(refits)
            for split in endpoint.rule.splits()
        },
    )


def stability_cautions(endpoint: Endpoint, stability: Stability) -> list[Finding]:
    """A caution if the rule's variables, or most of its thresholds, seldom recur."""
    shares = {name: stability.variables[name] for name in _read(endpoint)}
    if rare := [f"{name} ({share:.0%})" for name, share in shares.items() if share < RARELY]:
        return [Finding.of("variables-unstable", columns=rare)]
    n_rare = sum(share < RARELY for share in stability.thresholds.values())
    if 2 * n_rare > len(stability.thresholds):
        total = len(stability.thresholds)
        return [Finding.of("thresholds-unstable", rare=n_rare, thresholds=total)]
    return []


def _read(endpoint: Endpoint) -> list[str]:
    """The surrogates that the rule reads; its gates are not chosen, and so always recur."""
    return [variable.name for variable in endpoint.rule.variables]
