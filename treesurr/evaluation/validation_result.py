"""A validation as numbers, tables, words and JSON; and an endpoint's studies side by side."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import LearnedEffects, Record, RowCount, StudyEvidence
from treesurr.errors import counted
from treesurr.estimation.evidence import SHARE_SD, intervals_of, mean_share, share_shown
from treesurr.evaluation.comparison_result import (
    Comparison,
    interval_columns,
    relative_size,
    rules_table,
)
from treesurr.evaluation.meta_result import MetaAnalysis
from treesurr.report.blocks import Block, Heading, Paragraph, Table, caution_blocks, facts, table_of
from treesurr.report.findings import Finding, Verdict, as_dicts
from treesurr.report.numbers import Interval, plain
from treesurr.report.result import Report
from treesurr.report.text import as_json, harmless

_NONE = "n/a"

# --------------------------------------------------------------------------------------------------
# An endpoint's studies side by side, for a table and a forest plot.
# --------------------------------------------------------------------------------------------------

AVERAGE, RANDOM_EFFECTS = "Average in these studies", "Pooled, random effects"
_POOLING = (
    "The share shown is the effect on the score divided by that on the outcome, with Fieller's "
    "interval, and is given only if the latter is statistically significant.",
    "The average weights each study by its precision. Its interval is about these studies alone, "
    "and the verdict rests on it. So do the sample size and the margin, with limits that are "
    "widened to those of any study that differs significantly from it.",
    "The pooled share is the mean over all treatments like these. Few studies hardly show how much "
    f"the share varies, so its standard deviation has a half-normal prior of scale {SHARE_SD}.",
)


@dataclass(frozen=True)
class StudyRow:
    """One study's figures, or a summary of them all, which has only a `share`."""

    name: str
    share: Interval | None
    subjects: int | None = None
    effects: LearnedEffects | None = None


def study_rows(record: Record) -> list[StudyRow]:
    """Each entry of the evidence and, if there are several, the two summaries."""
    evidence = record.evidence
    rows = [StudyRow(e.name, share_shown(e.effects), e.subjects, e.effects) for e in evidence]
    if len(rows) > 1 and (pooled := record.effects):
        rows += [
            StudyRow(AVERAGE, share_shown(pooled)),
            StudyRow(RANDOM_EFFECTS, mean_share(evidence)),
        ]
    return rows


def studies_table(record: Record) -> Table:
    """The evidence with its confidence intervals."""
    rows = [("Study", "Subjects", "Effect on the score", "Effect on the outcome", "Share shown")]
    for row in study_rows(record):
        a, _, total = map(str, intervals_of(row.effects)) if row.effects else ("", "", "")
        subjects = f"{row.subjects:,}" if row.subjects else ""
        share = row.share.in_percent if row.share else _NONE
        rows.append((harmless(row.name), subjects, a, total, share))
    note = _POOLING if len(record.evidence) > 1 else _POOLING[0]
    return table_of(rows, "Each study's evidence, with 95% confidence intervals.", note=note)


# --------------------------------------------------------------------------------------------------
# The result of `validate`.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Group:
    """A gate, a leaf or a band of scores, with its mean outcome in both arms and in each.

    It has this many `controls`, who are this `share` of their arm, and had `learned` in learning.
    """

    name: str
    subjects: int
    predicted: float
    observed: Interval | None
    treated: float | None
    control: float | None
    controls: int
    share: float
    learned: int | None


@dataclass(frozen=True)
class ForecastCheck:
    """The earlier evidence's `forecast` of the effect on the outcome, and the `observed` effect.

    A forecast is of the true effect. `noise` is the observed one's own 95% margin, given the score.
    """

    forecast: Interval
    observed: Interval
    noise: float

    @property
    def covered(self) -> bool:
        """Whether the observed effect is in the forecast's interval, widened by that margin."""
        centre, half = (self.forecast.high + self.forecast.low) / 2, self.forecast.high
        return abs(self.observed.value - centre) <= math.hypot(half - centre, self.noise)

    def __str__(self) -> str:
        inside = self.forecast.low <= self.observed.value <= self.forecast.high
        answer = "The forecast missed it, by more than this study's own error explains."
        if inside:
            answer = "The forecast covered it."
        elif self.covered:
            answer = "That is outside the forecast's interval, but within this study's own error."
        return (
            "From this study's effect on the score, the earlier evidence forecast an effect on the "
            f"outcome of {self.forecast}. The observed effect is {self.observed}. {answer}"
        )


@dataclass(frozen=True, repr=False)
class Validation(Report):
    """The result of `validate`. Print it, or take its parts.

    Attributes
    ----------
    endpoint : Endpoint
        The same rule and fingerprint, with this study in its evidence and the new verdict. Save it.
    verdict : Verdict
        Of all the evidence. Its `side` is "for", "against" or "undecided".
    counted : bool
        False if some subjects were counted before. The `endpoint` is then the one that was given.
    table : DataFrame
        The columns of `compare`, for the locked rule and then any rivals.
    share, pooled : Interval or None
        The share of the effect shown in this study, and over all studies by random effects. Each
        needs a statistically significant effect on the outcome.
    studies, leaves : DataFrame
        Each study's evidence with the two summaries, and the observed and predicted outcomes.
    prediction : Prediction or None
        The earlier `forecast`, the `observed` effect, and whether it was `covered`.
    meta : MetaAnalysis or None
        The regression across all the trials, if some study has several.
    """

    endpoint: Endpoint
    entry: StudyEvidence
    counted: bool
    comparison: Comparison
    groups: tuple[Group, ...]
    spreads: tuple[float, ...]
    prediction: ForecastCheck | None
    accounting: tuple[RowCount, ...]
    meta: MetaAnalysis | None
    cautions: tuple[Finding, ...]

    @property
    def verdict(self) -> Verdict:
        return self.endpoint.verdict or Verdict((Finding.of("verdict-not-counted"),))

    @property
    def share(self) -> Interval | None:
        return share_shown(self.entry.effects)

    @property
    def pooled(self) -> Interval | None:
        return mean_share(self.endpoint.record.evidence)

    @property
    def table(self) -> pd.DataFrame:
        return self.comparison.table.assign(**interval_columns("model_risk", None))

    @property
    def studies(self) -> pd.DataFrame:
        rows: list[dict[str, Any]] = []
        for row in study_rows(self.endpoint.record):
            a, b, total = intervals_of(row.effects) if row.effects else (None,) * 3
            figures = {"effect": a, "outcome_effect": total, "missed": b, "captured": row.share}
            rows.append({"study": row.name, "subjects": row.subjects})
            for name, interval in figures.items():
                rows[-1] |= interval_columns(name, interval)
        table = pd.DataFrame(rows, columns=None if rows else ["study", "subjects"])
        return table.astype({"subjects": "Int64"})

    @property
    def leaves(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"group": each.name, "subjects": each.subjects, "predicted": each.predicted}
            | interval_columns("observed", each.observed)
            | {"treated": each.treated, "control": each.control, "share_of_controls": each.share}
            | {"share_in_learning": before}
            for each, before in zip(self.groups, self._learned_shares(), strict=True)
        )

    def _learned_shares(self) -> Sequence[float]:
        control = self.endpoint.description.control
        shares = (*control.gate_shares, *control.leaf_shares)
        return (*shares, *[math.nan] * (len(self.groups) - len(shares)))

    def to_dict(self) -> dict[str, Any]:
        """All of it, as JSON's types. A number that is missing or infinite is None."""
        content = {
            "fingerprint": self.endpoint.fingerprint,
            "study": self.entry.name,
            "data": self.entry.data,
            "files": self.entry.source.files if self.entry.source else {},
            "counted": self.counted,
            "verdict": self.verdict.to_dict(),
            "methods": self.table.to_dict("records"),
            "rules": self.comparison.rules.to_dict("records"),
            "studies": self.studies.astype({"subjects": float}).to_dict("records"),
            "leaves": self.leaves.to_dict("records"),
            "forecast": self.prediction
            and interval_columns("effect", self.prediction.forecast)
            | {"covered": self.prediction.covered},
            "findings": as_dicts(self.cautions),
        }
        return as_json(content)

    def blocks(self) -> list[Block]:
        """The verdict, this study, all the evidence, and the cautions."""
        return [
            *self.verdict.blocks(),
            *self.study_blocks(),
            *self.leaf_blocks(),
            *self.evidence_blocks(),
            *caution_blocks(self.cautions, warned=True),
        ]

    def study_blocks(self, title: str = "This study") -> list[Block]:
        """The effects in this study, the earlier forecast, and any rivals."""
        source, standings = self.entry.source, self.comparison.standings
        assert source is not None
        a, b, total = intervals_of(self.entry.effects)
        rows = [("Effect on the score", a), ("Effect on the outcome", total), ("Effect missed", b)]
        shown = [(name, str(interval)) for name, interval in rows]
        if self.share:
            size = relative_size(next(iter(standings.entries.values())).trial_size)
            needed = f"{size}, relative to a trial on the outcome"
            shown += [("Share shown", self.share.in_percent), ("Subjects needed", needed)]
        opening = (
            f"The locked rule was applied to {counted(self.entry.subjects or 0, 'subject')} of "
            f'"{harmless(source.name)}", and nothing was refitted.',
            f"Each effect is a {standings.estimator}, {harmless(source.treated)} minus "
            f"{harmless(source.control)}, in {self.comparison.measure}.",
            "" if self.counted else "The study is NOT counted as evidence: see the cautions.",
            "" if self.share else "Its effect on the outcome is not statistically significant.",
        )
        return [
            Heading(title, 1),
            Paragraph(opening),
            replace(facts(shown, "The effects, with 95% confidence intervals."), widths=(1, 2.5)),
            *([Paragraph(str(self.prediction))] if self.prediction else []),
            *([rules_table(self.comparison, gaps)] if (gaps := self.comparison.gaps) else []),
        ]

    def leaf_blocks(self) -> list[Block]:
        """Observed against predicted outcome, and the two populations."""
        rows: list[tuple[str, ...]] = [
            ("Group", "Subjects", "Predicted", "Observed (95% CI)", "Treated", "Control")
        ]
        shares: list[tuple[str, ...]] = [("Control arm", "In learning", "In this study")]
        spread = self.spreads[1] or 1.0
        scale = Interval(0, 0, spread / 5)  # the precision for all of them
        for each, before in zip(self.groups, self._learned_shares(), strict=True):
            means = ("" if x is None else scale.shown(x) for x in (each.treated, each.control))
            observed = scale.shown(each.observed.value) if each.observed else ""
            if each.observed and not math.isnan(each.observed.low):
                observed += f" ({' to '.join(map(scale.shown, each.observed.ci))})"
            predicted = scale.shown(each.predicted)
            rows.append((each.name, f"{each.subjects:,}", predicted, observed, *means))
            if not math.isnan(before):
                shares.append(
                    (f"Share in {each.name.lower()}", f"{before:.0%}", f"{each.share:.0%}")
                )
        learned = self.endpoint.description.control
        spreads = (learned.score_sd, learned.outcome_sd)
        for name, then, now in zip(("score", "outcome"), spreads, self.spreads, strict=True):
            figures = (_NONE if x is None else plain(x, 3) for x in (then, now))
            shares.append((f"Standard deviation of the {name}", *figures))
        bands = "" if self.endpoint.rule.branches() else "The groups are fifths of the scores."
        note = (
            bands,
            "Means that could disclose a subject's value are left blank.",
            "A gap between predicted and observed that is the same in every group does not bias "
            "an effect. A gap between the arms within groups is an effect that the score misses.",
        )
        unknown = "The endpoint holds no baseline covariates, so those cannot be compared."
        return [
            Heading("Calibration and population", 1),
            table_of(rows, "The mean outcome beside the score that predicts it.", note=note),
            table_of(shares, "How the populations differ.", note=unknown),
        ]

    def evidence_blocks(self) -> list[Block]:
        """Every study that is counted, and what they come to."""
        record = self.endpoint.record
        if not record.evidence:
            return []
        trials = [Paragraph(self.meta.conclusion)] if self.meta else []
        return [Heading("All the evidence", 1), studies_table(record), *trials]
