"""A rule that people wrote: its conditions as they stand, and any scores that they left open."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from treesurr.arrays import Codes, Floats, Integers
from treesurr.endpoint.arithmetic import line_numbers
from treesurr.endpoint.language import MOST_LEAVES, Statement, Vocabulary
from treesurr.endpoint.record import SolverStatus, StudyEvidence
from treesurr.endpoint.rule import Condition, PointRule, Rule
from treesurr.errors import TreesurrError, caution, check_number, collecting, counted, pass_on
from treesurr.learners.adjusted import AVERAGE_WEIGHT, beside_baseline
from treesurr.learners.base import Learner, Solution
from treesurr.learners.evidence import cross_fitted_evidence
from treesurr.learners.locking import ahead_of, on_its_scale, score_rounding, scores_on
from treesurr.learners.matching import SMALLEST_ANCHOR, matching_for, score_leaves
from treesurr.learners.point_table import matched_unit
from treesurr.nuisance.draws import Draws, draws_of
from treesurr.nuisance.fitted import Prediction, Shortcuts, nuisances_of
from treesurr.nuisance.models import Nuisances
from treesurr.report.findings import Finding
from treesurr.search.problem import Node
from treesurr.study.cohort import Cohort
from treesurr.study.gates import CLEAR
from treesurr.study.overlap import hashes_in_common
from treesurr.study.study import Study

# The least that a learned tree's leaf holds by default, in the smallest of studies.
FEWEST_SUBJECTS = 5
# Slopes of the outcome on a score that count as being on its scale.
ON_SCALE = (0.25, 4.0)
UNLIMITED = (-math.inf, math.inf)


class StatedRule(Learner):
    """An endpoint whose conditions are written by hand, or amended from `export(endpoint, "rule")`.

    Nothing is searched. A score that is written as ? is fitted as `AdjustedTree` fits its scores.
    A rule with no ? uses no model, and only takes its gates, labels and counts from the study.

    Parameters
    ----------
    rule : str
        Lines of "condition: score", of which the first that matches gives the score. The last is
        "otherwise: score". See docs/topics/stated-rules.md, also for formulas and point tables.
    anchor, moderators, n_draws, sampler, weighting, label, nuisances, random_state
        As in `AdjustedTree`. They matter only for a score that is to be fitted.
    """

    method = "stated"

    def __init__(
        self,
        rule: str | None = None,
        *,
        weighting: str = "w2",
        label: str = "model",
        anchor: float = 0.01,
        moderators: str | Iterable[str] | None = None,
        n_draws: int = 50,
        sampler: Any = None,
        nuisances: Nuisances | str | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.rule = rule
        self.weighting = weighting
        self.label = label
        self.anchor = anchor
        self.moderators = moderators
        self.n_draws = n_draws
        self.sampler = sampler
        self.nuisances = nuisances
        self.random_state = random_state

    def statement(self, study: Study) -> Statement:
        """The rule as it was written, checked against the study's columns."""
        if not isinstance(self.rule, str):
            raise TreesurrError(
                'The method "stated" needs its rule as text, such as "crp < 7: ?\\notherwise: ?"; '
                f"got {self.rule!r}. Give it as rule in [endpoint], or with --rule."
            )
        barred = dict.fromkeys(study.covariates, "a baseline covariate")
        barred |= dict.fromkeys(study.design_columns, "part of the design")
        barred |= {study.treatment: "the treatment", study.outcome: "the outcome"}
        return Statement(self.rule, Vocabulary(ahead_of(study), barred))

    def check(self, study: Study) -> None:
        """Refuse, before any model is fitted, a rule that this study cannot score or complete."""
        if None in (statement := self.statement(study)).scores and not statement.is_open_table:
            _check_enough(statement, study)

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        statement = self.statement(study)
        scores, used = [score or 0.0 for score in statement.scores], dict[str, Prediction]()
        if n_open := statement.scores.count(None):
            fit = self._scaled if statement.is_open_table else self._fitted
            scores, used = fit(statement, study, seed, shortcuts)
        rule, origin = statement.rule(scores), statement.origin
        for gate in origin.rule.gates if origin and origin.rule else ():
            if gate.variable not in statement.gates and gate.variable in study.gating.stated:
                caution("gate-kept", gate=gate.variable)
        if not (shortcuts or n_open):
            pass_on(*off_scale_cautions(rule, study))
        if not shortcuts and hashes_in_common(origin, study):
            caution("rule-amended")
        fitted = f"{counted(n_open, 'score')} fitted to the effect" if n_open else "nothing fitted"
        if statement.is_open_table:
            fitted = "its intercept and the value of a point fitted"
        claim = f"Nothing was searched: the rule is as it was stated, with {fitted}."
        return Solution(
            rule=rule,
            status=SolverStatus(solver="none", proven_optimal=False, claim=claim),
            why_constant="the stated rule has no condition",
            nuisances=used,
            origin=origin,
        )

    def _cross_fitted(self, study: Study, seed: int, hurried: bool) -> StudyEvidence | None:
        if None in self.statement(study).scores:
            return super()._cross_fitted(study, seed, hurried)
        with collecting():  # Only a gate's score can differ between folds, and no model is needed.
            return cross_fitted_evidence(study, lambda p: self._learn(p, seed, None).rule, seed)

    def _scaled(
        self, statement: Statement, study: Study, seed: int, shortcuts: Shortcuts | None
    ) -> tuple[list[float], dict[str, Prediction]]:
        """A point table's intercept and the value of a point, and the models that were used."""
        problem, _ = beside_baseline(study, self, seed, shortcuts)
        cohort, written = problem.cohort, dict(statement.rule([0.0, 1.0]))
        counting = PointRule.model_validate(written | {"limits": None})
        totals, limits = scores_on(counting, study, cohort), written["limits"] or UNLIMITED
        moments = np.cov(totals, problem.labels, aweights=problem.weights)
        if np.ptp(totals) and moments[0, 1] > 0:
            unit = float(moments[0, 1] / moments[0, 0])
            unit = matched_unit(problem, totals, unit, limits, study.randomized)
        elif shortcuts:  # In a fold or a resample, the score is then all but constant.
            unit = 1e-6 * (float(problem.labels.std()) or 1.0)
        else:
            raise statement.fault(
                0,
                "the outcome does not rise with the points, so a point has no value above 0. "
                "Give the most points to the bands with the highest outcomes.",
            )
        level = float(np.average(problem.labels, weights=cohort.weight))
        table = on_its_scale(counting, study, cohort, unit, level, limits)
        return [table.intercept, table.unit], problem.nuisances

    def _fitted(
        self, statement: Statement, study: Study, seed: int, shortcuts: Shortcuts | None
    ) -> tuple[list[float], dict[str, Prediction]]:
        """All the lines' scores, and the models that were used for those left open."""
        check_number("anchor", self.anchor, SMALLEST_ANCHOR, 1e6)
        conditions, given = statement.conditions, statement.scores
        if len(given) > MOST_LEAVES:
            cause = f"? is for a rule of at most {MOST_LEAVES} lines. Write a number."
            raise statement.fault(given.index(None), cause)
        if not shortcuts:  # In a fold or a resample, the anchor holds a score that few inform.
            _check_enough(statement, study)
        problem, baseline = beside_baseline(study, self, seed, shortcuts)
        fitted = nuisances_of(study, self.nuisances, seed, shortcuts)
        draws = draws_of(study, fitted, self.sampler, self.n_draws)
        level = float(draws.centre[-1])
        # Each draw's line stands as its one bin code, which a tree with a leaf a line reads.
        scored = score_leaves(
            _leaf_for_each([level if score is None else score for score in given]),
            _lines_of_draws(conditions, study, draws),
            matching_for(study, draws, self.moderators),
            self.anchor,
            np.zeros(1, dtype=int),
            baseline=baseline.at(draws.cohort),
            average_weight=AVERAGE_WEIGHT,
            limits=fitted.outcome_limits,
            fixed=np.array([score is not None for score in given]),
        )
        values = scored.tree.leaf_values()
        rounded = score_rounding(study, values[_lines_of(conditions, study, problem.cohort)])
        scores = [rounded(v) if own is None else own for own, v in zip(given, values, strict=True)]
        used = {"outcome model": fitted.outcome, "sampler": draws.estimate}
        return scores, problem.nuisances | used


def off_scale_cautions(rule: Rule, study: Study) -> list[Finding]:
    """On the outcome's scale, a unit of score goes with about a unit of outcome."""
    cohort = study.outcome_cohort
    scores = scores_on(rule, study, cohort)
    if len(scores) < 3 or np.ptp(scores) == 0:
        return []
    line = stats.linregress(scores, cohort.outcome)
    if abs(line.slope - np.clip(line.slope, *ON_SCALE)) <= CLEAR * line.stderr:
        return []
    slope, is_response = float(line.slope), {*scores.tolist()} == {0, 1}
    return [Finding.of("stated-off-scale", slope=slope, reverse=slope < 0, is_response=is_response)]


def _check_enough(statement: Statement, study: Study) -> None:
    cohort = study.treatment_cohort.take(study.treatment_cohort.in_population)
    lines = _lines_of(statement.conditions, study, cohort)
    for line, n in enumerate(np.bincount(lines, minlength=len(statement.scores)).tolist()):
        if statement.scores[line] is None and n < FEWEST_SUBJECTS:
            raise statement.fault(
                line,
                f"it has too few subjects to fit its score: {n} of {len(cohort):,}, and ? "
                f"needs {FEWEST_SUBJECTS}. Write a number, or change the conditions.",
            )


def _lines_of(conditions: Sequence[Condition], study: Study, cohort: Cohort) -> Integers:
    """The line, from 0, of each subject of a cohort that passes the gates."""
    columns = dict(zip(study.surrogates, cohort.surrogates.T, strict=True))
    return np.broadcast_to(line_numbers(conditions, columns) - 1, len(cohort))


def _lines_of_draws(conditions: Sequence[Condition], study: Study, draws: Draws) -> Codes:
    """The line of each draw, as codes of shape (n, 2, L, 1)."""
    # "Below t" is "at most the float before t". A bin's upper end then stands for all in it.
    ends: dict[str, set[float]] = {name: set() for name in study.surrogates}
    for clause in (clause for condition in conditions for clause in condition.clauses):
        ends[clause.variable].add(clause.threshold)
        if clause.sign not in ("<=", ">"):
            ends[clause.variable].add(math.nextafter(clause.threshold, -math.inf))
    thresholds: list[Floats] = [np.array(sorted(each)) for each in ends.values()]
    codes = draws.codes(thresholds)
    lines = np.empty(codes.shape[:-1], dtype=np.uint8)
    for rows in draws.batches():
        columns = {
            name: np.append(cuts, np.inf)[codes[rows, ..., j]]
            for j, (name, cuts) in enumerate(zip(ends, thresholds, strict=True))
            if len(cuts)
        }
        lines[rows] = line_numbers(conditions, columns) - 1
    return lines[..., None]


def _leaf_for_each(values: Sequence[float], first: int = 0) -> Node:
    """The balanced tree that gives code k the k-th value."""
    if len(values) == 1:
        return Node(values[0])
    half = len(values) // 2
    yes, no = _leaf_for_each(values[:half], first), _leaf_for_each(values[half:], first + half)
    return Node(0.0, 0, first + half - 1, yes, no)
