"""The evidence across trials as numbers, a table, words and JSON."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.record import Column, SurvivalScale, TrialRow
from treesurr.errors import TreesurrError, counted
from treesurr.evaluation.comparison_result import measure_of
from treesurr.evaluation.meta_model import (
    LEVEL,
    STRONG,
    UNITS_FOR_A_COVARIANCE,
    WHY_NO_R2,
    Association,
    TrialEffects,
    TwoStage,
)
from treesurr.evaluation.meta_relation import Relation, Z
from treesurr.report.blocks import Block, Heading, Items, Paragraph, Table, caution_blocks, table_of
from treesurr.report.findings import Finding, as_dicts
from treesurr.report.numbers import Interval, as_recorded, p_text, plain
from treesurr.report.result import Report
from treesurr.report.text import as_json, harmless
from treesurr.tables.columns import defused

CENTRES = (
    "Centres of one trial share a treatment and a protocol, so they are weaker evidence than "
    "separate trials."
)
# A score on the outcome's scale should have a slope of 1. Clearly under this, it is contradicted.
LEAST_SLOPE = 1 / 3


def as_rows(trials: TrialEffects) -> tuple[TrialRow, ...]:
    """The trials' effects, as a record keeps them."""
    recorded = np.vectorize(as_recorded, otypes=[float])
    columns = trials.subjects, recorded(trials.effects), recorded(trials.covariances)
    return tuple(
        TrialRow(subjects=subjects, effects=effects, covariances=covariances)
        for subjects, effects, covariances in zip(*(c.tolist() for c in columns), strict=True)
    )


@dataclass(frozen=True)
class Judged:
    """A locked rule, a `method` on the study whose digest is `data`, or else a column."""

    fingerprint: str | None = None
    method: str | None = None
    data: str | None = None
    on_outcome_scale: bool = True

    def is_about(self, endpoint: Endpoint) -> bool:
        """Whether the endpoint is that rule, or came from that method and study."""
        origin = endpoint.record.method, endpoint.record.inputs.get("analysis data")
        return endpoint.fingerprint == self.fingerprint or origin == (self.method, self.data)


@dataclass(frozen=True, repr=False)
class MetaAnalysis(Report):
    """The result of `meta_analyze`. Print it, or take its parts.

    `flattered` is true if the results may be optimistic, for a reason that the `cautions` give. The
    score is then never `supported`.
    """

    association: Association
    names: tuple[str, ...]
    outcome: Column
    scale: SurvivalScale | None
    design: str
    judged: Judged
    flattered: bool
    cautions: tuple[Finding, ...]
    competing: bool = False

    @property
    def measure(self) -> str:
        """What the effects on the outcome are differences in."""
        return measure_of(self.outcome, self.scale, self.competing)

    @property
    def trials(self) -> pd.DataFrame:
        """One row per trial; docs/topics/several-trials.md explains the columns."""
        trials, (predicted, low, high) = self.association.trials, self.association.left_out.T
        errors = np.sqrt(np.where(trials.variances > 0, trials.variances, np.nan))
        columns = {
            "trial": self.names,
            "n_treated": trials.subjects[:, 1],
            "n_control": trials.subjects[:, 0],
            "effect": trials.effects[:, 0],
            "std_error": errors[:, 0],
            "outcome_effect": trials.effects[:, 1],
            "outcome_std_error": errors[:, 1],
            "covariance": trials.covariances[:, 0, 1],
            "pooled": trials.pooled,
            "predicted": predicted,
            "predicted_low": low,
            "predicted_high": high,
            "covered": pd.arrays.BooleanArray(self.association.covered, np.isnan(predicted)),
        }
        return pd.DataFrame(columns, index=list(self.names))

    @property
    def r2(self) -> float | None:
        """The squared correlation of the trials' true effects; None if they cannot give one."""
        return self.association.r2

    @property
    def r2_ci(self) -> tuple[float, float] | None:
        """Its 95% confidence interval."""
        return self.association.r2_ci

    @property
    def two_stage_r2(self) -> float | None:
        """The conventional R² of the estimated effects, weighted by trial size. It is biased."""
        two_stage = TwoStage.of(self.association.trials)
        return two_stage.r2 if two_stage else None

    @property
    def threshold_effect(self) -> float | None:
        """The surrogate threshold effect (STE), or None if there is none.

        It is the smallest effect on the score that predicts a rise in the outcome, unless the past
        treatments significantly lowered the outcome, and then a fall.
        """
        return self.association.threshold(self.association.direction)

    @property
    def coverage(self) -> float | None:
        """The share of trials whose effect on the outcome fell where the others predicted."""
        return self.association.coverage

    @property
    def side(self) -> Literal["for", "against", "undecided"]:
        """Whether the trials support the score, speak against it, or leave that undecided."""
        low, high = self.r2_ci or (0, 1)
        if high < STRONG or self._contradicted:
            return "against"
        clear = low >= STRONG and self.threshold_effect is not None
        return "for" if clear and not self.flattered else "undecided"

    @property
    def _contradicted(self) -> bool:
        line = self.association.line if self.association.has_slope else None
        return bool(self.judged.on_outcome_scale and line and line.slope_high < LEAST_SLOPE)

    @property
    def supported(self) -> bool:
        """Whether R² is significantly above 0.5, and there is a surrogate threshold effect."""
        return self.side == "for"

    @property
    def relation(self) -> Relation | None:
        """All that a prediction needs, for an endpoint's record."""
        if (line := self.association.line) is None:
            return None
        effects = self.association.trials.effects[:, 0]
        low, high = float(effects.min()), float(effects.max())
        return Relation(
            line=line, trials=len(effects), low=low, high=high, supported=self.supported
        )

    def predict(self, effect: float, std_error: float = 0.0) -> Interval:
        """A new trial's true effect on the outcome, from its effect on the score."""
        if (relation := self.relation) is None:
            why = WHY_NO_R2[self.association.obstacle or "failed"]
            raise TreesurrError(f"These trials give no prediction: {why}.")
        return relation.predict(effect, std_error)

    def kept_in(self, endpoint: Endpoint) -> Endpoint:
        """A copy of the endpoint whose record has the `relation`, for `analyze` and `power`."""
        check_endpoint(endpoint)
        if not self.judged.is_about(endpoint):
            raise TreesurrError(
                "These results are about another score. Judge this endpoint, or the learner and "
                "study that it came from."
            )
        record = self.relation.kept_in(endpoint.record) if self.relation else endpoint.record
        # The learning study's entry keeps its trials, so that later studies can join them.
        rows = {"trials": as_rows(self.association.trials)}
        evidence = tuple(
            entry.model_copy(update=rows) if self.judged.method and not entry.source else entry
            for entry in record.evidence
        )
        return replace(endpoint, record=record.model_copy(update={"evidence": evidence}))

    @property
    def basis(self) -> str:
        """On whom, and how, the score was judged."""
        trials = self.association.trials
        small = (
            f" In {counted(int(trials.pooled.sum()), 'trial')} an arm has fewer than "
            f"{UNITS_FOR_A_COVARIANCE} subjects or clusters, or does not vary, so its covariance "
            "is shrunk toward the pooled one."
        )
        return (
            f"Judged on {counted(int(trials.subjects.sum()), 'subject')} in "
            f"{counted(len(trials), 'trial')}. The score is {self.design}. Each effect is a "
            f"difference in means within one trial.{(small if trials.pooled.any() else '')}"
        )

    @property
    def conclusion(self) -> str:
        """The R², and what it comes to."""
        association, across = self.association, f"Across {counted(len(self.names), 'trial')}"
        if association.obstacle:
            found = f"{across} there is no trial-level R²: {WHY_NO_R2[association.obstacle]}."
        elif association.fit and association.fit.boundary:
            found = (
                f"{across} the trial-level R² has the 95% confidence interval "
                f"{association.r2_span}."
            )
        else:
            value = f"{association.r2:.2f} (95% CI {association.r2_span})"
            found = f"{across} the trial-level R² is {value}."
        if self._contradicted:
            return (
                f"{found} Trials with a larger effect on the score had little or no larger effect "
                "on the outcome."
            )
        meaning = {
            "for": "The whole confidence interval is above 0.5, so the effect on the score "
            "predicts the effect on the outcome.",
            "against": "The whole confidence interval is below 0.5, so the effect on the score "
            "says little about the effect on the outcome.",
            "undecided": "The trials do not settle how well the effect on the score predicts that "
            "on the outcome" + (" (see the cautions)" if self.flattered else "") + ".",
        }
        return f"{found} {meaning[self.side]}"

    def findings(self) -> list[str]:
        """What the trials do and do not show."""
        two_stage = TwoStage.of(self.association.trials)
        return [
            self.conclusion,
            *self._on_heterogeneity(),
            *self._on_the_line(),
            *([str(two_stage)] if two_stage else []),
            CENTRES,
        ]

    def _on_heterogeneity(self) -> list[str]:
        if not self.association.obstacle or not (p_values := self.association.heterogeneity):
            return []
        score, outcome = (
            f"on the {name} {'differ by more' if p < LEVEL else 'differ no more'} than chance "
            f"explains ({p_text(p)})"
            for name, p in p_values.items()
        )
        return [f"By Cochran's Q, the trials' effects {score}, and those {outcome}."]

    def _on_the_line(self) -> list[str]:
        line = self.association.line
        if line is None or not self.association.has_slope:
            return ["There is no surrogate threshold effect either."]
        slope = Interval(line.slope, line.slope_low, line.slope_high)
        covered = self.trials["covered"].dropna()
        return [
            f"The slope of the effect on the outcome against the effect on the score is {slope}.",
            self._on_the_threshold(),
            f"Left out in turn, {covered.sum():,} of {counted(len(covered), 'trial')} had an "
            "effect on the outcome within the 95% prediction interval from the other trials. "
            "That checks the intervals, but is no evidence for the score, because a wide "
            "interval is easily met.",
        ]

    def _on_the_threshold(self) -> str:
        association = self.association
        if association.line is None or self.threshold_effect is None:
            return (
                "There is no surrogate threshold effect (STE): no effect on the score is large "
                "enough to predict a benefit."
            )

        def beyond(direction: int) -> str:
            assert association.line is not None
            side = "above" if direction * association.line.slope > 0 else "below"
            value, change = association.threshold(direction), "rise" if direction > 0 else "fall"
            if value is None:
                return f"that predicts a {change} would be beyond the score's range"
            return f"{side} {plain(value, 3)} predicts a {change}"

        return (
            f"The surrogate threshold effect (STE) is {plain(self.threshold_effect, 3)}: a true "
            f"effect on the score {beyond(association.direction)} in the outcome, and one "
            f"{beyond(-association.direction)}. An estimated effect must be larger still, to "
            "allow for its standard error."
        )

    def shown(self) -> list[tuple[str, ...]]:
        """The table in words, headings first. A star marks an effect outside its prediction."""
        rows: list[tuple[str, ...]] = [
            ("Trial", "Subjects", "Effect on score", "Effect on outcome", "Predicted")
        ]
        for trial in self.trials.to_dict("records"):
            predicted = Interval(*(trial[f"predicted{end}"] for end in ("", "_low", "_high")))
            rows.append(
                (
                    harmless(trial["trial"]),
                    f"{trial['n_treated'] + trial['n_control']:,}",
                    _with_interval(trial["effect"], trial["std_error"]),
                    _with_interval(trial["outcome_effect"], trial["outcome_std_error"]),
                    "n/a"
                    if math.isnan(predicted.value)
                    else ("* " if not trial["covered"] else "") + str(predicted),
                )
            )
        return rows if self.association.has_slope else [row[:-1] for row in rows]

    @property
    def key(self) -> str:
        """The note to that table."""
        predicted = (
            " Predicted is the effect on the outcome as the other trials predict it; a star "
            "marks an effect outside its 95% prediction interval."
        )
        effects = "Effects are treated minus control, with 95% confidence intervals."
        return effects + predicted if self.association.has_slope else effects

    def to_csv(self) -> str:
        """The table of `trials`, with no name that a spreadsheet would run."""
        table = self.trials.assign(trial=[defused(name) for name in self.names])
        return table.to_csv(index=False, lineterminator="\n")

    def to_dict(self) -> dict[str, Any]:
        """All of it, as JSON's types. A number that is missing is None."""
        fit, relation = self.association.fit, self.relation
        names = ("r2", "r2_ci", "threshold_effect", "coverage", "supported", "cautions")
        content = {
            "outcome": self.outcome.name,
            "measure": self.measure,
            "score": self.design,
            **{name: getattr(self, name) for name in names},
            "two_stage_r2": self.two_stage_r2,
            "heterogeneity_p": self.association.heterogeneity,
            "summary": " ".join(self.findings()),
            "findings": as_dicts(self.cautions),
            "reml": fit and {name: np.asarray(value).tolist() for name, value in vars(fit).items()},
            "relation": relation and relation.model_dump(),
            "trials": self.trials.to_dict("records"),
        }
        return as_json(content)

    def blocks(self) -> list[Block]:
        """Each trial's effects, and what they come to."""
        return [
            Heading(f"Evidence across trials for {self.measure}", 1),
            Paragraph(self.basis),
            trials_table(self),
            *conclusions(self),
            *caution_blocks(self.cautions, warned=True),
        ]


def trials_table(meta: MetaAnalysis) -> Table:
    """A row for each trial."""
    table = table_of(meta.shown(), "The effects in each trial.", note=meta.key)
    return replace(table, widths=(1.2, 0.9, 2, 2, 2)[: len(table.header)])


def conclusions(meta: MetaAnalysis) -> list[Block]:
    """The conclusion, and the other findings as a list."""
    conclusion, *findings = meta.findings()
    return [Paragraph(conclusion), Items(tuple(findings))]


def _with_interval(effect: float, error: float) -> str:
    if math.isnan(error):
        return plain(effect, 3)
    return str(Interval(effect, effect - Z * error, effect + Z * error))
