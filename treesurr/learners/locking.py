"""A fit becomes a rule, rounded once so that what is printed is what is used."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.arithmetic import evaluate, leaf_numbers
from treesurr.endpoint.rule import (
    UNKNOWN,
    GatedRule,
    Item,
    Leaf,
    LinearRule,
    PointRule,
    Rule,
    Split,
    Term,
    TreeRule,
)
from treesurr.search.problem import Node
from treesurr.study.cohort import Cohort
from treesurr.study.gates import supported_decimals
from treesurr.study.study import Study
from treesurr.ties import Numerics

SIGNIFICANT_DIGITS, UNIT_DIGITS = 4, 3
LEVELLING_STEPS = 50


def score_rounding(
    study: Study, scores: Floats, *, plain: bool = False
) -> Callable[[float], float]:
    """How a leaf's value is locked. The unrounded `scores` on the subjects set the precision.

    They are `plain` if they are means of the data, in which no model had a part.
    """
    numerics = study.cohort.numerics.for_data(plain=plain)
    decimals = _decimals(study, scores, numerics)
    low, high = score_limits(study) or (-math.inf, math.inf)
    return lambda value: min(max(numerics.to_decimals(value, decimals), low), high) + 0.0


def lock_tree(
    study: Study, tree: Node, thresholds: Sequence[Floats], scores: Floats, *, plain: bool = False
) -> TreeRule:
    """The rule for `tree`. `scores` and `plain` are as in `score_rounding`."""
    rounded = score_rounding(study, scores, plain=plain)
    read: set[str] = set()

    def lock(node: Node) -> Leaf | Split:
        if node.yes is None or node.no is None:
            return Leaf(value=rounded(node.value))
        yes, no = lock(node.yes), lock(node.no)
        if yes == no:
            return yes
        name = study.surrogates[node.feature]
        read.add(name)
        threshold = float(thresholds[node.feature][node.cut]) + 0.0
        return Split(variable=name, threshold=threshold, yes=yes, no=no)

    root = lock(tree)
    return TreeRule(**ahead_of(study).reading(read), tree=root)


def lock_linear(study: Study, coefficients: Floats, centre: Floats, level: float) -> LinearRule:
    """The rule `level + coefficients · (s − centre)`, without terms too small to move a score."""
    surrogates = study.cohort.surrogates[study.cohort.passes]
    scores = surrogates @ coefficients
    numerics = study.cohort.numerics
    decimals = _decimals(study, scores, numerics)
    matters = np.abs(coefficients) * np.ptp(surrogates, axis=0) >= 10.0**-decimals / 2
    # Large coefficients that cancel need more digits, or the rounded score would be another score.
    fewest, error = (2, 1e-2) if study.round_scores else (SIGNIFICANT_DIGITS, 1e-3)
    for digits in range(fewest, 18):
        rounded = np.array([numerics.to_digits(c, digits) for c in coefficients]) * matters
        if (surrogates @ (rounded - coefficients * matters)).std() <= error * scores.std():
            break
    terms = tuple(
        Term(variable=name, coefficient=coefficient)
        for name, coefficient in zip(study.surrogates, rounded.tolist(), strict=True)
        if coefficient
    )
    # The intercept comes last, so that it makes up for the rounding of the coefficients.
    intercept = numerics.to_decimals(level - rounded @ centre, decimals)
    reading = ahead_of(study).reading({term.variable for term in terms})
    return LinearRule(**reading, intercept=intercept, terms=terms, limits=score_limits(study))


def lock_points(
    study: Study,
    cohort: Cohort,
    items: Mapping[int, tuple[Floats, Integers]],
    unit: float,
    level: float,
    limits: tuple[float, float],
) -> PointRule:
    """The table for each surrogate's thresholds and points, whose mean over `cohort` is `level`.

    A cut between equal points is dropped, and so is an item without a cut.
    """
    locked = tuple(
        Item(
            variable=study.surrogates[j],
            thresholds=tuple((cuts[differs] + 0.0).tolist()),
            points=tuple(points[np.append(True, differs)].tolist()),
        )
        for j, (cuts, points) in items.items()
        if (differs := np.diff(points) != 0).any()
    )
    rule = PointRule(
        **ahead_of(study).reading({item.variable for item in locked}),
        intercept=0.0,
        unit=1.0,
        items=locked,
    )
    return on_its_scale(rule, study, cohort, unit, level, limits)


def on_its_scale(
    counting: PointRule,
    study: Study,
    cohort: Cohort,
    unit: float,
    level: float,
    limits: tuple[float, float],
) -> PointRule:
    """A table that only counts its points gets this unit, and the mean `level` over `cohort`."""
    numerics = study.cohort.numerics
    rule = PointRule.model_validate(
        dict(counting) | {"unit": numerics.to_digits(unit, UNIT_DIGITS)}
    )
    sums = scores_on(rule, study, cohort)
    intercept = numerics.to_decimals(
        levelled(sums, cohort.weight, level, limits), _decimals(study, sums, numerics)
    )
    bounds = limits if np.isfinite(limits).all() else None
    # Validated afresh, so that it is just the rule that its file will give back.
    return PointRule.model_validate(dict(rule) | {"intercept": intercept, "limits": bounds})


def levelled(sums: Floats, weights: Floats, level: float, limits: tuple[float, float]) -> float:
    """The intercept at which the sums, held within the limits, have the mean `level`."""
    values, position = np.unique(sums, return_inverse=True)
    shares = np.bincount(position, weights) / weights.sum()
    intercept = level - shares @ values
    for _ in range(LEVELLING_STEPS if np.isfinite(limits).any() else 0):
        intercept += level - shares @ (intercept + values).clip(*limits)
    return float(intercept)


def score_limits(study: Study) -> tuple[float, float] | None:
    """The range that the score of a subject who passes the gates must keep to, if there is one."""
    return study.survival.limits if study.survival else None


def _decimals(study: Study, scores: Floats, numerics: Numerics) -> int:
    """Decimals that keep four digits of the scores' spread, and none of mere rounding noise; or
    fewer, if the study asks for those that the data support."""
    outcomes = study.outcome_cohort.outcome
    spread = max(scores.std(), 1e-3 * outcomes.std(), 1e-9 * np.abs(outcomes).max()) or 1.0
    fine = SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(spread) + numerics.slack())
    return min(fine, supported_decimals(study.cohort, spread)) if study.round_scores else fine


def ahead_of(study: Study) -> GatedRule:
    """The steps ahead of any rule of this study, with all the variables that one might read."""
    return study.gating.rule(study.variables).model_copy(update={"gates": study.gates})


def scores_on(rule: Rule, study: Study, cohort: Cohort) -> Floats:
    """The rule's score for each subject of one of the study's cohorts."""
    return evaluate(rule, columns_of(study, cohort), len(cohort))


def leaves_on(rule: Rule, study: Study, cohort: Cohort) -> Integers:
    """The leaf, counted from 0, of each subject who passes the gates; negative for the others."""
    return leaf_numbers(rule, columns_of(study, cohort), len(cohort)) - 1


def columns_of(study: Study, cohort: Cohort) -> dict[str, Floats]:
    """What a rule of this study sees of the cohort."""
    columns = dict(zip(study.surrogates, cohort.surrogates.T, strict=True))
    for number, gate in enumerate(study.gates, 1):
        columns[gate.variable] = np.where(cohort.gate == UNKNOWN, np.nan, cohort.gate == number)
    return columns
