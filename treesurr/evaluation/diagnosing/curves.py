"""Survival curves of a study's subjects, by arm and by what an endpoint makes of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats
from treesurr.endpoint import rule_text
from treesurr.endpoint.endpoint import Endpoint
from treesurr.evaluation.diagnosing.product_limit import ProductLimit
from treesurr.figures import plain
from treesurr.findings.finding import Finding
from treesurr.learners.locking import leaves_on, scores_on
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# More curves than this cannot be told apart, so a larger tree is grouped as a formula is.
MOST_LEAVES, N_SCORE_GROUPS = 8, 4
# A score is far from its curve if off by this share of its range, and by so many standard errors.
FAR, CLEAR = 0.1, 3.0


@dataclass(frozen=True)
class Group:
    """Some subjects' curve, and their mean score if it is the score that groups them."""

    name: str
    curve: ProductLimit
    score: float = np.nan


@dataclass(frozen=True)
class Curves:
    """Curves to be read together, from `start` to the horizon. `unit` is that of the times."""

    groups: tuple[Group, ...]
    start: float
    landmark: float
    horizon: float
    unit: str | None
    has_competing: bool = False

    @property
    def estimator(self) -> str:
        """The name of the curves."""
        return "Aalen-Johansen" if self.has_competing else "Kaplan-Meier"

    @property
    def table(self) -> pd.DataFrame:
        """A row a group, at the horizon; docs/reference/survival-data.md explains the columns."""
        rows = [
            (
                group.name,
                group.score,
                len(group.curve.ends),
                int(group.curve.events[group.curve.times <= self.horizon].sum()),
                group.curve.at_risk(self.horizon),
                *group.curve.survival(self.horizon),
                *group.curve.restricted_mean(self.horizon),
            )
            for group in self.groups
        ]
        counts = ["group", "score", "subjects", "events", "at_risk"]
        table = pd.DataFrame(rows, columns=[*counts, "survival", "survival_se", "rmst", "rmst_se"])
        if self.has_competing:
            others = [group.curve.of_competing.survival(self.horizon) for group in self.groups]
            table["competing"] = [1 - free for free, _ in others]
            table["competing_se"] = [error for _, error in others]
        return table


def curves_by_arm(study: Study) -> Curves:
    """Each arm from randomization, with or without measurements."""
    followed = _followed(study)
    names = (("Treated", study.treated_name, 1), ("Control", study.control_name, 0))
    arms = {
        role if name == role else f"{role}: {name}": followed.treatment == code
        for role, name, code in names
    }
    groups = [Group(name, _curve(followed, rows)) for name, rows in arms.items() if rows.any()]
    return _curves(study, groups, from_landmark=False)


def curves_by_score(endpoint: Endpoint, study: Study, most_leaves: int = MOST_LEAVES) -> Curves:
    """Those event-free at the landmark whose own measurements give a score, from the landmark."""
    followed, rule = _followed(study), endpoint.rule
    scores = scores_on(rule, study, followed)
    scored = ~np.isnan(scores)
    passing = scored & followed.passes
    members = {
        rule_text.place(-number): scored & (followed.gate == number)
        for number in range(study.gating.n_timed + 1, len(rule.gates) + 1)
    }
    if 0 < len(rule.branches()) <= most_leaves:
        leaves = leaves_on(rule, study, followed)
        members |= {
            rule_text.place(leaf + 1): passing & (leaves == leaf) for leaf in range(rule.size)
        }
    elif passing.any():
        members |= _score_groups(scores, passing)
    groups = [
        Group(name, _curve(followed, rows), float(scores[rows].mean()))
        for name, rows in members.items()
        if rows.any()
    ]
    return _curves(study, groups, from_landmark=True)


def prognosis_cautions(endpoint: Endpoint, study: Study) -> list[Finding]:
    """A caution if some group's score reads as a prognosis that its own curve contradicts."""
    if study.survival is None:
        return []
    (low, high), measure = study.survival.limits, study.survival.scale.measure
    table = curves_by_score(endpoint, study).table
    # A small group without events has no standard error, so take the largest that its size allows.
    error = np.maximum(table[f"{measure}_se"], (high - low) / 2 / table["subjects"] ** 0.5)
    off = (table["score"] - table[measure]).abs() > np.maximum(FAR * (high - low), CLEAR * error)
    far = [
        f"{row['group']} scores {plain(row['score'], 3)} against {plain(row[measure], 3)}"
        for row in table[off].to_dict("records")
    ]
    return [Finding.of("score-not-prognosis", groups=far)] if far else []


def _score_groups(scores: Floats, among: Flags) -> dict[str, Flags]:
    """Groups of about equal size, named for their range. Equal scores stay together."""
    cuts = np.quantile(scores[among], np.arange(1, N_SCORE_GROUPS) / N_SCORE_GROUPS)
    group = np.searchsorted(cuts, scores)
    members = [among & (group == number) for number in np.unique(group[among])]
    return {
        f"Group {number} ({plain(scores[rows].min(), 3)} to {plain(scores[rows].max(), 3)})": rows
        for number, rows in enumerate(members, 1)
    }


def _followed(study: Study) -> Cohort:
    """The eligible subjects whose follow-up is known, as read: none is weighted or imputed."""
    assert study.survival is not None
    everyone = study.enrolled
    known = ~np.isnan(everyone.event) | (everyone.time > study.survival.scale.horizon)
    return everyone.take(known & ~np.isnan(everyone.time) & everyone.in_population)


def _curve(cohort: Cohort, rows: Flags) -> ProductLimit:
    return ProductLimit.of(cohort.time[rows], cohort.event[rows])


def _curves(study: Study, groups: list[Group], *, from_landmark: bool) -> Curves:
    assert study.survival is not None
    scale, unit = study.survival.scale, study.units.get(study.outcome)
    start, competing = scale.landmark * from_landmark, bool(study.survival.outcome.competing)
    return Curves(tuple(groups), start, scale.landmark, scale.horizon, unit, competing)
