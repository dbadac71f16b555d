"""The report on a trial's results, for a clinical study report. It computes no statistic."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from treesurr.documents.plots.trials import plot_subgroups, plot_tipping_point
from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint, opening_of, rule_blocks
from treesurr.endpoint.record import RowCount
from treesurr.errors import counted
from treesurr.files import PathLike
from treesurr.report.blocks import (
    Block,
    Cautions,
    Cell,
    Code,
    Figure,
    Heading,
    Panel,
    Paragraph,
    See,
    Table,
    ToComplete,
    caution_blocks,
    facts,
    statements,
    table_of,
)
from treesurr.report.document import document_files
from treesurr.report.numbers import Interval, p_figure, plain
from treesurr.trial.planned import MissingDataSensitivity, PlannedAnalysis
from treesurr.trial.results import DIGITS, Analysis

# --------------------------------------------------------------------------------------------------
# What is reported, as numbers.
# --------------------------------------------------------------------------------------------------

SUBGROUPS_PLOT, TIPPING_PLOT = "subgroups.svg", "tipping-point.svg"
_MOST_IN_A_FOREST = 24


@dataclass(frozen=True, eq=False)
class TrialResults:
    """An analysis, with what became of the rows before it and the `hashes` of its inputs."""

    endpoint: Endpoint
    analysis: Analysis
    plan: PlannedAnalysis | None
    sensitivity: MissingDataSensitivity | None
    accounting: tuple[RowCount, ...]
    hashes: dict[str, str]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table that the trial has, by the name of its file."""
        found, observed = self.analysis, self.analysis.observed
        imputed = self.sensitivity and self.sensitivity.imputed
        items = found.item_effects
        tables = {
            "effects.csv": _effects(found),
            "subjects.csv": found.by_arm,
            "left-out.csv": pd.DataFrame(self.left_out, columns=["step", "rows"]),
            "leaves.csv": found.by_leaf,
            "items.csv": None if items is None else items.reset_index(),
            "arms.csv": found.contrasts,
            "arms-observed.csv": observed.contrasts if observed else None,
            "subgroups.csv": found.subgroups,
            "sensitivity.csv": self.sensitivity.table if self.sensitivity else None,
            "tipping-point.csv": imputed.tipping_curve if imputed else None,
        }
        return {name: table for name, table in tables.items() if table is not None and len(table)}

    @property
    def left_out(self) -> list[tuple[str, int]]:
        """The rows and records that were set aside before the arms were compared."""
        steps = [(line.step, line.rows) for line in self.accounting]
        for each in self.analysis.cautions:
            if each.code == "trial-rows-left-out":
                why = "in other arms" if each.facts["other_arms"] else "without an arm"
                steps.append((f"Left out: {why}", each.facts["rows"]))
        return steps

    @cached_property
    def plots(self) -> dict[str, str]:
        """SVG, by file name."""
        plots, found = {}, self.analysis
        if found.subgroups is not None:
            for at, start in enumerate(range(0, len(found.subgroups), _MOST_IN_A_FOREST)):
                part = replace(found, subgroups=found.subgroups[start : start + _MOST_IN_A_FOREST])
                name = SUBGROUPS_PLOT.replace(".", f"-{at + 1}." if at else ".")
                plots[name] = plot_subgroups(part).svg
        imputed = self.sensitivity and self.sensitivity.imputed
        if imputed and imputed.tipping_point is not None:
            plots[TIPPING_PLOT] = plot_tipping_point(imputed).svg
        return plots


def _effects(found: Analysis) -> pd.DataFrame:
    observed, rates = found.observed, found.response
    estimates: dict[str, Any] = {
        "score": found,
        "outcome, observed": observed,
        "outcome, complete cases": observed and observed.complete_case,
        "outcome, forecast": found.forecast,
        "outcome, assuming surrogacy": found.outcome_ci
        and Interval(found.outcome_effect or 0.0, *found.outcome_ci),
        "competing event by the landmark": found.competing,
        "competing event by the horizon": observed and observed.competing,
        "response, difference": rates and rates.difference,
        "response, ratio": rates and rates.ratio,
        "response, odds ratio": rates and rates.odds_ratio,
    }
    tested = ("std_error", "p_value")
    rows = [
        (name, each.effect, *each.ci, *(getattr(each, key, None) for key in tested))
        for name, each in estimates.items()
        if each is not None
    ]
    table = pd.DataFrame(rows, columns=["effect_on", "effect", "low", "high", *tested])
    return table.assign(confidence=found.confidence)


# --------------------------------------------------------------------------------------------------
# The sections.
# --------------------------------------------------------------------------------------------------

_RESULTS, _SCORES = "Results", "The score by arm"
_ENDPOINT, _OUTCOME = "The endpoint", "Effect on the target outcome"
_PRIMARY = "Primary result: the effect on the endpoint"
_VALIDITY = "Evidence for the endpoint"
_MOST_LEAVES_OR_TERMS = 16


def report_files(
    results: TrialResults, title: str | None, font: PathLike | None, paper: str = "letter"
) -> dict[str, bytes]:
    """The report as PDF and as Word, by file name."""
    return document_files(
        "report",
        title or wording.heading(results.endpoint.description),
        report_blocks(results),
        kind="Results of a trial",
        fingerprint=results.endpoint.fingerprint,
        font=font,
        paper=paper,
    )


def report_blocks(results: TrialResults) -> list[Block]:
    """The results and whatever qualifies them come first."""
    sections = (_results, _subjects, _scores, _missing, _subgroups, _plan, _endpoint, _checklist)
    return [block for section in sections for block in section(results)]


def _results(results: TrialResults) -> list[Block]:
    found, parts = results.analysis, results.analysis.parts()
    departures = tuple(each for each in found.cautions if each.code == "plan-departure")
    shown = ("plan-departure", "trial-rows-left-out")
    # With several arms the first statement is of the pooled ones, which is not the primary result.
    led = _led if found.contrasts is None else list
    on_score = [Heading(_PRIMARY), *parts["arms"], *led(parts["score"])]
    on_outcome = [Heading(_OUTCOME), *led(parts["observed"]), *parts["forecast"]]
    effects = on_outcome + on_score if found.observed else on_score + on_outcome
    verdict = [Heading(_VALIDITY), *parts["verdict"]]
    is_against = found.verdict is not None and found.verdict.side == "against"
    title = f"{counted(len(departures), 'departure')} from the analysis plan"
    return [
        Heading(_RESULTS, 1),
        *([Cautions(title, departures)] if departures else []),
        *(verdict + effects if is_against else effects + verdict),
        *caution_blocks([each for each in found.cautions if each.code not in shown]),
    ]


def _led(blocks: list[Block]) -> list[Block]:
    """With the first statement, which is the estimate, set apart."""
    if not (blocks and isinstance(first := blocks[0], Paragraph)):
        return blocks
    estimate, *rest = statements(first.text)
    return [Panel((estimate,)), Paragraph(tuple(rest)), *blocks[1:]]


def _subjects(results: TrialResults) -> list[Block]:
    arms, observed = results.analysis.by_arm, results.analysis.observed
    lines = {
        "subjects": "In the data",
        "censored": "No score: not followed to the landmark",
        "event_unknown": "No score: intercurrent event unknown",
        "measurement_missing": "No score: measurement missing",
        "imputed": "Score imputed",
        "analyzed": "Analyzed",
    }
    rows = [
        (words, *(f"{n:,}" for n in (*arms[name], arms[name].sum())))
        for name, words in lines.items()
        if arms[name].any() or name == "measurement_missing"
    ]
    note = ""
    if _weights(results.endpoint) and (arms["analyzed"] < arms["subjects"]).any():
        note = "Those who were analyzed are weighted for those who were not."
    if observed:
        note += " The observed effect on the outcome also uses outcomes without a score."
    table = _named_rows([("Subjects", *arms["arm"], "Total"), *rows], "Subjects, by arm.", note)
    before = [(step, f"{n:,}") for step, n in results.left_out]
    return [
        Heading("Subjects analyzed", 1),
        *([_named_rows([("Step", "Rows"), *before], "Before the analysis.")] if before else []),
        replace(table, strong=len(rows) - 1),
    ]


def _weights(endpoint: Endpoint) -> bool:
    """Whether subjects without a score are weighted for, and not just left out."""
    return bool(endpoint.rule.gates or endpoint.rule.event_times)


def _named_rows(rows: list[tuple[str, ...]], caption: str, note: str = "") -> Table:
    """A table whose first column has room for a phrase."""
    table = table_of(rows, caption, note=note.strip())
    return replace(table, widths=(min(max(len(row[0]) for row in rows) + 2, 38), *table.widths[1:]))


def _interval(row: Any) -> str:
    if pd.isna(row["effect"]):
        return "not estimable"
    return Interval(row["effect"], row["low"], row["high"]).text("", DIGITS)


def _with_interval(rows: list[tuple[str, ...]], caption: str, note: str, at: int = 1) -> Table:
    """Such a table, with room for an interval in the column `at`."""
    table = _named_rows(rows, caption, note)
    room = max(len(row[at]) for row in rows)
    return replace(table, widths=(*table.widths[:at], room, *table.widths[at + 1 :]))


def _effect_heading(found: Analysis) -> str:
    return f"Effect ({100 * found.confidence:g}% CI)"


def _scores(results: TrialResults) -> list[Block]:
    found, endpoint = results.analysis, results.endpoint
    arms = found.by_arm
    moments = (
        f"{plain(mean, DIGITS)} ({plain(sd, DIGITS)})" for mean, sd in arms[["mean", "sd"]].values
    )
    rows = [("", *arms["arm"]), ("Mean score (SD)", *moments)]
    note = "Means are not adjusted for covariates or strata."
    if found.by_leaf is not None:
        leaves = wording.rule_table(endpoint.rule, endpoint.description)
        names = {wording.place(each.number): f", score {each.score}" for each in leaves}
        for place, cells in found.by_leaf.groupby("place", sort=False):
            counts = (
                f"{n:,} ({share:.1%})"
                for n, share in cells[["subjects", "share"]].astype(object).values
            )
            rows.append((f"{place}{names.get(str(place), '')}", *counts))
    if (arms["analyzed"] - arms["imputed"] < arms["subjects"]).any() and (
        arms["imputed"].any() or _weights(endpoint)
    ):
        note += (
            " Counts are of the subjects who have a score. Means and percentages include the "
            "imputation or weighting for those who have none."
        )
    blocks: list[Block] = [Heading(_SCORES, 1), _named_rows(rows, "The score, by arm.", note)]
    if (items := found.item_effects) is not None and len(items) > 1:
        lines = [
            (endpoint.description.column(row["item"]).title, _interval(row))
            for row in items.reset_index().to_dict("records")
        ]
        caption = "Each item's contribution to the effect on the score."
        blocks.append(_with_interval([("Item", _effect_heading(found)), *lines], caption, ""))
    return blocks


def _missing(results: TrialResults) -> list[Block]:
    found, sensitivity = results.analysis, results.sensitivity
    blocks: list[Block] = [Heading("Sensitivity to missing data", 1)]
    if sensitivity is None:
        blocks.append(Paragraph("No score is missing for want of a measurement."))
    else:
        rows = [
            (
                row["analysis"].capitalize() + (" (primary)" if row["primary"] else ""),
                _interval(row),
                p_figure(row["p_value"]),
            )
            for row in sensitivity.table.to_dict("records")
        ]
        header = ("Analysis", _effect_heading(found), "p")
        caption = "The effect on the score, under other assumptions about the missing measurements."
        pooled = "" if found.contrasts is None else "The active arms are pooled."
        blocks.append(_with_interval([header, *rows], caption, pooled))
        if sensitivity.imputed:
            # The table has the complete cases.
            blocks += replace(sensitivity.imputed, complete_case=None).parts()["imputation"]
        blocks += caution_blocks(sensitivity.cautions)
    if found.by_arm["censored"].any():
        blocks.append(Paragraph("No analysis here tests the assumption about censoring."))
    return blocks


def _subgroups(results: TrialResults) -> list[Block]:
    if (table := results.analysis.subgroups) is None:
        return []
    caption = (
        "The effect on the score in each subgroup, without adjustment for multiplicity. The dashed "
        "line is the effect in all subjects. Each p-value is from the test of interaction."
    )
    if "test" in table:
        caption += " That test is unreliable here, because some subgroups have a sparse score."
    alt = "A forest plot of the effects in subgroups.csv."
    plots = [svg for name, svg in results.plots.items() if name != TIPPING_PLOT]
    return [
        Heading("Subgroups", 1),
        *(Figure("Continued." if at else caption, svg, alt) for at, svg in enumerate(plots)),
    ]


def _plan(results: TrialResults) -> list[Block]:
    heading = Heading("The analysis plan", 1)
    if results.plan is None:
        unknown = "No analysis plan was given, so this report cannot say what was prespecified."
        return [heading, Paragraph(unknown)]
    followed = "The analysis had the settings of this plan."
    if any(each.code == "plan-departure" for each in results.analysis.cautions):
        followed = "The analysis departed from this plan, as the first page says."
    when = (
        "The plan's file does not show when it was written: compare this text with the signed plan."
    )
    return [heading, Panel(results.plan.sentences(results.endpoint)), Paragraph((followed, when))]


def _endpoint(results: TrialResults) -> list[Block]:
    endpoint = results.endpoint
    rule = rule_blocks(endpoint.rule, endpoint.description, brief=True)
    if len(endpoint.rule.branches() or endpoint.rule.parts) > _MOST_LEAVES_OR_TERMS:
        rule = [Paragraph("The rule is too long to show here. It is in the dossier.")]
    hashes = [(name, Code(digest)) for name, digest in results.hashes.items()]
    return [
        Heading(_ENDPOINT, 1),
        opening_of(endpoint),
        *rule,
        *([facts(hashes, "SHA-256 hashes of the analysis's inputs.")] if hashes else []),
    ]


_SOURCE = (
    "CONSORT-Surrogate is the reporting guideline for trials whose primary outcome is a surrogate "
    "endpoint (Manyara and others, BMJ 2024;386:e078524). The table paraphrases its topics. It is "
    "an aid to drafting, and not a statement of compliance."
)


def _checklist(results: TrialResults) -> list[Block]:
    protocol = (results.plan or PlannedAnalysis()).protocol

    def stated(words: str | None, prompt: str) -> Cell:
        return " ".join((words or "").split()) or ToComplete(prompt)

    rows: tuple[tuple[Cell, ...], ...] = (
        ("That the primary outcome is a surrogate, and its target outcome", See((_ENDPOINT,))),
        ("Why a surrogate was used", ToComplete("the practical or scientific reasons.")),
        ("The evidence for its validity, or the lack of it", See((_VALIDITY,))),
        ("Why that evidence applies here", stated(protocol.rationale, "the rationale.")),
        (
            "Whether the trial was sized for an effect that predicts benefit",
            ToComplete("the protocol's sample size."),
        ),
        ("How participants were told of the surrogate", ToComplete("the information given.")),
        ("The results for the components of a composite endpoint", See((_SCORES,))),
        ("What the result means for the target outcome, and how surely", See((_OUTCOME,))),
        (
            "Whether the trial was large and long enough to reveal harms",
            ToComplete("the harms, and the balance of benefit and risk."),
        ),
        (
            "The plans to confirm the findings on the target outcome",
            stated(protocol.confirmation, "the follow-up or later study."),
        ),
        ("Access to the data for other researchers", ToComplete("the arrangements.")),
    )
    header = ("What the trial's report should state", "Section, or statement")
    return [
        Heading("CONSORT-Surrogate topics", 1),
        Table("", header, rows, (1, 1.2), "ll", _SOURCE),
    ]
