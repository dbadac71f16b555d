"""A fitted tree or formula becomes a rule, rounded once so that what is printed is what is used."""

import math
from collections.abc import Sequence

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.rule import Leaf, LinearRule, Split, Term, TreeRule, Variable
from treesurr.search.tree import Node
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

SIGNIFICANT_DIGITS = 4


def lock_tree(study: Study, tree: Node, thresholds: Sequence[Floats], scores: Floats) -> TreeRule:
    """The rule for `tree`, whose unrounded `scores` on the subjects set the precision."""
    decimals = _decimals(study, scores)
    read: set[str] = set()

    def lock(node: Node) -> Leaf | Split:
        if node.yes is None or node.no is None:
            return Leaf(value=round(float(node.value), decimals) + 0.0)
        yes, no = lock(node.yes), lock(node.no)
        if yes == no:
            return yes
        name = study.surrogates[node.feature]
        read.add(name)
        threshold = float(thresholds[node.feature][node.cut]) + 0.0
        return Split(variable=name, threshold=threshold, yes=yes, no=no)

    root = lock(tree)
    return TreeRule(variables=_variables(study, read), tree=root)


def lock_linear(study: Study, coefficients: Floats, centre: Floats, level: float) -> LinearRule:
    """The rule `level + coefficients · (s − centre)`, less any term too small to move a score."""
    surrogates = study.cohort.surrogates
    scores = surrogates @ coefficients
    decimals = _decimals(study, scores)
    matters = np.abs(coefficients) * np.ptp(surrogates, axis=0) >= 10.0**-decimals / 2
    # Large coefficients that cancel need more digits, or the rounded score would be another score.
    for digits in range(SIGNIFICANT_DIGITS, 18):
        rounded = np.array([float(f"{c:.{digits}g}") for c in coefficients]) * matters
        if (surrogates @ (rounded - coefficients * matters)).std() <= 1e-3 * scores.std():
            break
    terms = tuple(
        Term(variable=name, coefficient=coefficient)
        for name, coefficient in zip(study.surrogates, rounded.tolist(), strict=True)
        if coefficient
    )
    # The intercept comes last, so that it makes up for the rounding of the coefficients.
    intercept = round(float(level - rounded @ centre), decimals) + 0.0
    variables = _variables(study, {term.variable for term in terms})
    return LinearRule(variables=variables, intercept=intercept, terms=terms)


def _decimals(study: Study, scores: Floats) -> int:
    """Decimals that keep four digits of the scores' spread, and none of mere rounding noise."""
    outcomes = study.outcome_cohort.outcome
    spread = max(scores.std(), 1e-3 * outcomes.std(), 1e-9 * np.abs(outcomes).max()) or 1.0
    return SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(spread))


def _variables(study: Study, names: set[str]) -> tuple[Variable, ...]:
    return tuple(variable for variable in study.variables if variable.name in names)


def scores_on(rule: TreeRule | LinearRule, study: Study, cohort: Cohort) -> Floats:
    """The rule's score for each subject of one of the study's cohorts."""
    return rule.evaluate(_columns(study, cohort), len(cohort))


def leaves_on(rule: TreeRule, study: Study, cohort: Cohort) -> Integers:
    """The leaf, counted from 0, of each subject of one of the study's cohorts."""
    return rule.leaf_numbers(_columns(study, cohort), len(cohort)) - 1


def _columns(study: Study, cohort: Cohort) -> dict[str, Floats]:
    return dict(zip(study.surrogates, cohort.surrogates.T, strict=True))
