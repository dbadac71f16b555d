"""A trial's table, read once into the numbers that every part of the analysis works on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import at_landmark, evaluate
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.flags import with_blanks_as_no
from treesurr.endpoint.reading import as_values, in_learned_units
from treesurr.endpoint.rule import Rule
from treesurr.errors import caution
from treesurr.study.arms import Arms
from treesurr.study.randomization import Groups, Randomization
from treesurr.study.study import Study
from treesurr.tables.columns import find_column
from treesurr.trial.follow_up import FollowUp
from treesurr.trial.study_columns import StudyColumns
from treesurr.trial.subjects import Plan, Subjects, subjects_of

Columns: TypeAlias = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Trial:
    """The subjects of the two arms, whether or not they have a score.

    Attributes
    ----------
    rows, positions : their part of the user's table, and where in it they stand.
    design : their strata and clusters, numbered as in the whole table.
    arms : each arm's name and rows, the treated first.
    values : the rule's columns, with times not yet cut, and the study's other surrogates.
    of_study : what the table has of the endpoint's study, if that was given.
    """

    rule: Rule
    plan: Plan
    rows: pd.DataFrame
    positions: Integers
    design: Randomization
    arms: dict[str, Flags]
    values: Columns
    of_study: StudyColumns | None

    @classmethod
    def read(
        cls, endpoint: Endpoint, frame: pd.DataFrame, plan: Plan, arms: Arms, study: Study | None
    ) -> Self:
        """Rows outside the two arms are counted, and not read."""
        compared = ~np.isnan(arms.treatment)
        for has_arm, out in ((True, arms.other), (False, ~compared & ~arms.other)):
            if out.any():
                caution("trial-rows-left-out", rows=out.sum(), other_arms=has_arm)
        rows, treated, rule = frame[compared], arms.treatment[compared] == 1, endpoint.rule
        rows = with_blanks_as_no(rows, rule)
        endpoint.score(rows)  # For its refusals, and its cautions on values unlike learning.
        of_study = None if study is None else StudyColumns.read(study, rows)
        rows = in_learned_units(rows, rule, endpoint.description)
        values = {each.name: as_values(find_column(rows, each.name), each) for each in rule.inputs}
        # Two arms may share a label, and must not share a key.
        control = arms.control_name + " (control)" * (arms.control_name == arms.treated_name)
        sides = {arms.treated_name: treated, control: ~treated}
        others = {} if of_study is None else of_study.surrogates
        strata = Groups.read([frame], plan.strata).take(compared)
        clusters = Groups.read([frame], [plan.cluster]).take(compared) if plan.cluster else None
        design = Randomization(treated, strata, clusters)
        return cls(
            rule, plan, rows, np.flatnonzero(compared), design, sides, others | values, of_study
        )

    @property
    def treated(self) -> Flags:
        """Each subject's arm."""
        return self.design.treated

    @property
    def timed(self) -> set[str]:
        """The columns of times and their events. They can be censored, and are never imputed."""
        names = {name for each in self.rule.event_times for name in (each.time, *each.answers)}
        return names if self.of_study is None else names | self.of_study.timed

    @cached_property
    def everyone(self) -> Subjects:
        """All subjects, with the scores that they have as the table stands."""
        return subjects_of(self.rows, self.plan, self.design, self.observed)

    @cached_property
    def observed(self) -> Floats:
        """The scores as the table stands."""
        return self.scores(self.values)

    @cached_property
    def baseline(self) -> Floats:
        """What may explain who is lost: the analysis's covariates and strata, and the study's."""
        blocks = [] if self.of_study is None else [self.of_study.baseline]
        stratum = self.everyone.stratum
        strata = stratum[:, None] == np.unique(stratum)[: None if self.plan.strata else 0]
        return np.hstack([self.everyone.covariates, strata, *blocks])

    def seen(self, values: Mapping[str, Floats]) -> Columns:
        """The values as the rule sees them."""
        return at_landmark(values, self.rule.event_times)

    def scores(self, values: Mapping[str, Floats]) -> Floats:
        """The locked rule's scores for these values."""
        return evaluate(self.rule, self.seen(values), len(self.rows))

    def follow_up(self, values: Mapping[str, Floats]) -> FollowUp | None:
        """Who is lost ahead of the measurements; None if the rule asks nothing ahead of them."""
        if not (self.rule.gates or self.rule.event_times):
            return None
        return FollowUp.of(self.rule, values, self.treated, self.baseline)

    def subjects(self, values: Columns) -> Subjects:
        """Those who enter the analysis with these values, which may be partly imputed."""
        scores, follow_up = self.scores(values), self.follow_up(values)
        if follow_up is not None:
            attrition, measurable = follow_up.attrition, follow_up.measurable
            asked = replace(
                self.everyone, values=values, attrition=attrition, measurable=measurable
            )
            return asked.with_scores(scores)
        if (scored := ~np.isnan(scores)).all():
            return replace(self.everyone, values=values, score=scores)
        # The covariates are coded among those who are analyzed.
        some = subjects_of(self.rows[scored], self.plan, self.design.take(scored), scores[scored])
        kept = {name: column[scored] for name, column in values.items()}
        return replace(some, row=np.flatnonzero(scored), values=kept)
