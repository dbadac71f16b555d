"""A rule's scores beside the outcomes that were observed, in each gate, leaf or band of scores."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit, logit, ndtri

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.record import SurvivalScale
from treesurr.endpoint.rule import Rule
from treesurr.estimation.estimator import NotEstimable, mean_of
from treesurr.evaluation.another_study import locked_leaves
from treesurr.evaluation.survival_curves import ProductLimit, followed_subjects
from treesurr.learners.evidence import judged_subjects
from treesurr.learners.locking import scores_on
from treesurr.report.numbers import Interval
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

N_BANDS = 5
FEWEST_FOR_AN_INTERVAL = 5
FEWEST_TO_RELY_ON = 20


def places_of(
    rule: Rule, study: Study, cohort: Cohort, scores: Floats
) -> Iterator[tuple[str, Flags, float]]:
    """The name, subjects and score of each gate, and then of each leaf or, for a rule without
    leaves, of each fifth of the scores."""
    for number, gate in enumerate(rule.gates, 1):
        yield f"Gate {number}", cohort.gate == number, gate.score
    if branches := rule.branches():
        leaves = locked_leaves(rule, study, cohort)
        for at, leaf in enumerate(branches):
            yield f"Leaf {leaf.number}", leaves == at, leaf.value
        return
    cuts = np.quantile(scores[cohort.passes], np.arange(1, N_BANDS) / N_BANDS, method="lower")
    bands = np.where(cohort.passes, np.searchsorted(cuts, scores), -1)
    for number, band in enumerate(np.unique(bands[cohort.passes]), 1):
        rows = bands == band
        yield f"Group {number}", rows, float(np.average(scores[rows], weights=cohort.weight[rows]))


def mean_outcome(cohort: Cohort) -> Interval | None:
    """Without limits if the subjects are too few, or all have the same outcome."""
    if not len(cohort):
        return None
    if len(np.unique(cohort.cluster)) >= FEWEST_FOR_AN_INTERVAL and np.ptp(cohort.outcome):
        with suppress(NotEstimable):
            return mean_of([cohort.outcome], cohort, corrected=True)[0].interval
    return Interval(float(np.average(cohort.outcome, weights=cohort.weight)), np.nan, np.nan)


def _at_the_horizon(scale: SurvivalScale, cohort: Cohort) -> Interval | None:
    """From the subjects' own curve, with limits on the logit scale; None if it ends too soon."""
    curve, is_mean = ProductLimit.of(cohort.time, cohort.event), scale.measure == "rmst"
    value, error = (curve.restricted_mean if is_mean else curve.survival)(scale.horizon)
    most = scale.horizon if is_mean else 1.0
    if not (error > 0 and 0 < (share := value / most) < 1):
        return None if np.isnan(value) else Interval(value, np.nan, np.nan)
    half = ndtri(0.975) * error / most / (share * (1 - share))
    return Interval(value, *(most * expit(logit(share) + np.array([-half, half]))).tolist())


@dataclass(frozen=True)
class ObservedGroup:
    """The `subjects` with an outcome and their `means`: treated and then control, or for two
    cohorts all together. A mean of very few is None, since it could disclose a subject's value."""

    name: str
    score: float
    subjects: tuple[int, ...]
    means: tuple[Interval | None, ...]

    @property
    def is_small(self) -> bool:
        """Whether it rests on few subjects."""
        return sum(self.subjects) < FEWEST_TO_RELY_ON


def observed_groups(rule: Rule, study: Study) -> tuple[ObservedGroup, ...]:
    """In the study that the rule was locked on. They are for documents, and are never stored."""
    judged, estimate = judged_subjects(study), mean_outcome
    cohort = judged or study.cohort.take(study.cohort.in_population).with_known_outcome()
    if study.survival:
        cohort, estimate = followed_subjects(study), partial(_at_the_horizon, study.survival.scale)
        cohort = cohort.take(~np.isnan(scores_on(rule, study, cohort)))
    arms = (
        [cohort.treatment == 1, cohort.treatment == 0] if judged else [np.full(len(cohort), True)]
    )
    if not cohort.passes.any():
        return ()
    groups = []
    for name, rows, score in places_of(rule, study, cohort, scores_on(rule, study, cohort)):
        parts = [cohort.take(rows & arm) for arm in arms]
        means = (estimate(p) if len(p) >= FEWEST_FOR_AN_INTERVAL else None for p in parts)
        groups.append(ObservedGroup(name, score, tuple(map(len, parts)), tuple(means)))
    return tuple(groups)
