"""What ends follow-up in each arm: unequal loss, and the effect on a competing event."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import stats

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.rule import CENSORED, COMPETING, UNKNOWN
from treesurr.estimation.estimator import AnalysisSet, Estimate, NotEstimable
from treesurr.report.findings import Finding
from treesurr.report.numbers import p_text
from treesurr.study.cohort import Cohort, joint_rows
from treesurr.study.dropout import Attrition, Dropout
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Whether the arms lose subjects unequally, and what is lost at the gates.
# --------------------------------------------------------------------------------------------------

GATE_LEVEL = 0.01  # A gate is tested in several ways, and beside the other checks of drop-out.
FEWEST_STRANDED = 5


@dataclass(frozen=True)
class MissingShares:
    """The share of each arm that lacks `what`, and the test that the shares are equal."""

    what: str
    treated: float
    control: float
    p_value: float

    def __str__(self) -> str:
        return (
            f"{self.what[0].upper()}{self.what[1:]} is missing for {self.treated:.1%} of the "
            f"treated and {self.control:.1%} of the controls ({p_text(self.p_value)})."
        )


def missing_shares(what: str, cohort: Cohort, lost: Flags) -> MissingShares:
    """By Fisher's exact test, or with strata or clusters as any effect is."""
    subjects = AnalysisSet.of(replace(cohort, weight=np.ones(len(cohort))))
    counts = [np.bincount(lost[arm], minlength=2) for arm in (subjects.treated, ~subjects.treated)]
    p_value = (
        stats.fisher_exact(counts).pvalue
        if subjects.is_simple
        else subjects.effect(lost * 1.0).p_value
    )
    treated, control = (float(arm[1] / arm.sum()) for arm in counts)
    return MissingShares(what, treated, control, float(p_value))


def gate_loss_cautions(study: Study) -> list[Finding]:
    """Cautions on subjects whose answer at a gate, or whose outcome behind one, is missing."""
    return [*_on_answers(study), *_on_outcomes(study)] if study.gates else []


def _on_answers(study: Study) -> Iterator[Finding]:
    cohort = study.enrolled.comparable()
    if study.survival:  # Censoring before the landmark has weights and cautions of its own.
        cohort = cohort.take(~((cohort.time < study.survival.scale.landmark) & (cohort.event == 0)))
    if shares := _if_unequal("the answer at a gate", cohort, cohort.gate == UNKNOWN):
        yield Finding.of("gate-answers-lost", shares=shares)


def _on_outcomes(study: Study) -> Iterator[Finding]:
    if (joint := joint_rows(study.cohort)) is None:
        return
    # A trial that recorded no outcomes has lost none.
    followed = np.isin(study.cohort.trial, study.cohort.trial[joint & study.cohort.passes])
    cohort = study.cohort.take(followed).comparable()
    seen = cohort.has_outcome
    if study.survival:
        seen &= (cohort.event > 0) | (cohort.time >= study.survival.scale.horizon)
    for number, gate in enumerate(study.gates, 1):
        stopped = cohort.gate == number
        arms = {
            study.treated_name: cohort.treatment == 1,
            study.control_name: cohort.treatment == 0,
        }
        stranded = [
            Finding.of("gate-outcomes-absent", gate=gate.variable, arm=name, subjects=rows.sum())
            for name, arm in arms.items()
            if (rows := stopped & arm).sum() >= FEWEST_STRANDED and not seen[rows].any()
        ]
        yield from stranded
        if not stranded and (shares := _unequal_behind(stopped, cohort)):
            yield Finding.of("gate-outcomes-lost", gate=gate.variable, shares=shares)


def _unequal_behind(stopped: Flags, cohort: Cohort) -> MissingShares | None:
    """Unequal loss among those who stop; or in the whole arms, with the gate as a cause.

    An arm that stops more subjects loses more at the gate by chance alone, so that is not enough.
    """
    lost = ~cohort.has_outcome
    within = _if_unequal("among them, the outcome", cohort.take(stopped), lost[stopped])
    if within or not _if_unequal("the outcome", cohort, lost & stopped):
        return within
    return _if_unequal("in the whole arms, the outcome", cohort, lost)


def _if_unequal(what: str, cohort: Cohort, lost: Flags) -> MissingShares | None:
    # Few may stop at a gate, so that some strata have only one arm there.
    both = cohort.beside_both_arms(cohort.has_treatment)
    if lost[both].all() or not lost[both].any():
        return None
    cohort, lost = cohort.take(both), lost[both]
    # With few lost, the robust test for strata and clusters rejects too often. Fisher's must agree.
    unstratified = replace(cohort, stratum=np.zeros_like(cohort.stratum), clustered=False)
    try:
        tests = [missing_shares(what, each, lost) for each in (cohort, unstratified)]
    except NotEstimable:
        return None
    return tests[0] if max(test.p_value for test in tests) < GATE_LEVEL else None


# --------------------------------------------------------------------------------------------------
# The effect of treatment on the cumulative incidence of a competing event.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class Incidence:
    """Each arm's cumulative incidence of the competing event, and the effect on it."""

    treated: float
    control: float
    effect: Estimate

    @classmethod
    def by(
        cls, limit: float, subjects: AnalysisSet, time: Floats, ending: Floats, X: Floats
    ) -> Self:
        """By inverse-probability weights for censoring, which may depend on `X`.

        Unadjusted, that is Aalen and Johansen's estimate. `ending` is as `event_flags` gives it.
        """
        blank = np.isnan(time) | (np.isnan(ending) & (time <= limit))
        recorded = Dropout.at_once(np.ones(len(time), dtype=bool), blank)
        followed = Dropout(np.where(blank, np.nan, time), ending > CENSORED, limit, X)
        attrition = Attrition(subjects.treated * 1, (recorded, followed))
        if attrition.stranded() is not None or np.isnan(ending).all():
            raise NotEstimable("An arm is not followed for so long.")
        subjects = replace(subjects, attrition=attrition)
        subjects.check()
        happened = 1.0 * ((ending == COMPETING) & (time <= limit))
        treated, control = (
            float(np.average(happened[arm], weights=subjects.weights[arm]))
            for arm in (subjects.treated, ~subjects.treated)
        )
        return cls(treated, control, subjects.effect(happened))

    @property
    def is_raised(self) -> bool:
        """Whether the treatment increases it significantly."""
        return self.effect.ci[0] > 0
