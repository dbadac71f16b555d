"""A stated rule against what it might have been: the rule that it amends, and the optimum."""

import math
from dataclasses import dataclass
from difflib import SequenceMatcher

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.language import conditions_of, rule_lines
from treesurr.endpoint.rule import Rule
from treesurr.errors import collecting
from treesurr.evaluation.stability import learner_of
from treesurr.learners.adjusted import beside_baseline
from treesurr.learners.base import as_seed
from treesurr.learners.locking import leaves_on, scores_on
from treesurr.learners.regression import Regression
from treesurr.learners.tuning import leaf_size, thresholds_for, tree_class
from treesurr.parallel import single_threaded
from treesurr.search.binning import bin_codes
from treesurr.search.solve import TreeLimits, solve
from treesurr.study.study import Study

Lines = tuple[str, ...]

# The adjusted tree's defaults, with a limit on the time.
DEPTH, N_THRESHOLDS, SECONDS = 3, 9, 30.0
MOST_OWN_CUTOFFS = 200


def changes(original: Rule, amended: Rule) -> list[tuple[Lines, Lines]]:
    """Each run of lines that differs, as it was and as it is. Either may be empty."""
    before, after = (
        tuple(filter(None, map(str.strip, rule_lines(r)))) for r in (original, amended)
    )
    steps = SequenceMatcher(None, before, after, autojunk=False).get_opcodes()
    return [(before[a:b], after[c:d]) for step, a, b, c, d in steps if step != "equal"]


@dataclass(frozen=True)
class Optimum:
    """The weighted R² of the adjusted tree's labels: the rule's `own`, and the `best` that was
    found `among` rules of its size, which may be `proven` the best."""

    own: float
    best: float
    among: str
    proven: bool


def optimum_for(endpoint: Endpoint, study: Study) -> Optimum | None:
    """How far a stated rule is from the optimum; None for a point table or a constant.

    The rule is given its best scores, or for a formula its best scale, so that only its conditions
    or its proportions are judged.
    """
    rule = endpoint.rule
    if rule.family == "points" or not rule.variables:
        return None
    with collecting(), single_threaded():
        seed = as_seed(endpoint.record.seed)
        problem, _ = beside_baseline(study, learner_of(endpoint), seed, None)
        cohort = problem.cohort
        if rule.family == "linear":
            own = _explained(problem, scores_on(rule, study, cohort)[:, None])
            best = _explained(problem, cohort.surrogates)
            return Optimum(own, best, "linear formulas in the study's surrogates", proven=True)
        leaves = leaves_on(rule, study, cohort)
        reached, sizes = np.unique(leaves, return_counts=True)
        smallest = min(leaf_size(None, len(cohort)), int(sizes.min()))
        limits = TreeLimits(
            min(rule.size - 1, DEPTH), smallest, 0.0, min(rule.size, 2**DEPTH), SECONDS
        )
        usual = thresholds_for(study, cohort, N_THRESHOLDS, None)
        thresholds = [*map(np.union1d, usual, (_cutoffs(rule, name) for name in study.surrogates))]
        codes = bin_codes(cohort.surrogates, thresholds)
        found = solve(codes, problem.labels, problem.weights, limits, numerics=cohort.numerics)
    return Optimum(
        own=_explained(problem, 1.0 * (leaves[:, None] == reached)),
        best=_explained(problem, found.tree.predict(codes)[:, None]),
        among=tree_class(limits, thresholds),
        proven=found.is_optimal,
    )


def _cutoffs(rule: Rule, name: str) -> list[float]:
    """The rule's own cut-offs on a measurement. "Below t" is "at most the float before t"."""
    clauses = (c for each in conditions_of(rule) for c in each.clauses if c.variable == name)
    return [
        math.nextafter(c.threshold, -math.inf) if c.sign in ("<", ">=") else c.threshold
        for c in dict.fromkeys(clauses)
    ][:MOST_OWN_CUTOFFS]


def _explained(problem: Regression, columns: Floats) -> float:
    """The weighted R² of the labels on these columns."""
    root = np.sqrt(problem.weights)[:, None]
    both = np.column_stack([problem.labels, columns])
    centred = root * (both - np.average(both, axis=0, weights=problem.weights))
    labels, design = centred[:, 0], centred[:, 1:]
    fitted = design @ np.linalg.lstsq(design, labels)[0]
    return float(fitted @ fitted / (labels @ labels)) if labels.any() else 0.0
