"""Time in the dossier: early events, survival curves, and when to measure."""

import math

import pandas as pd

from treesurr.documents.dossier.evidence import Evidence
from treesurr.endpoint import wording
from treesurr.evaluation.survival_curves import Curves
from treesurr.report import text
from treesurr.report.blocks import Block, Figure, Heading, Paragraph, Table, trimmed
from treesurr.report.numbers import Interval, plain

# --------------------------------------------------------------------------------------------------
# What early events show alone and, for a time to an event, the curves and the landmarks.
# --------------------------------------------------------------------------------------------------

_NONE = "n/a"
_CENSORING = (
    "Subjects who were censored before the landmark have no score, which is handled by "
    "inverse-probability-of-censoring weighting within each arm. After the landmark, each "
    "subject's outcome is replaced by a doubly robust pseudo-outcome. Censoring may depend on the "
    "arm and the covariates, and after the landmark on the surrogates, but not on unmeasured "
    "factors. These models are fitted once, on the whole study, and are held fixed in folds and "
    "resamples."
)
_COMPETING = (
    "Whatever ends follow-up without being an event counts as censoring. If that includes a "
    "competing event, such as a transplant or a death from another cause, the results describe a "
    "hypothetical setting without that event, and are not cumulative incidences."
)
_INCIDENCE = (
    "A competing event is a known outcome, not censoring: that subject never has the event. The "
    "outcome is one minus the event's cumulative incidence or, as a restricted mean, the horizon "
    "minus the time lost to the event. A treatment that causes competing events therefore looks "
    "better, so read each effect together with that on the competing event."
)
_UNADJUSTED = (
    "The curves are unadjusted {} estimates. Unlike the effects elsewhere in this dossier, "
    "they allow neither for censoring that depends on covariates nor for any weights, "
    "trials, strata, clusters or confounding, so the two can differ."
)
_WHO = {
    "arm": "everyone whose follow-up is known, with or without measurements.",
    "score": "those of both arms who were event-free at the landmark, and whose own measurements "
    "give a score. The rule was learned from them, so the curves of new subjects may separate "
    "less.",
}


def early_events(evidence: Evidence) -> list[Block]:
    """The subsection on what the measurements add to the gates."""
    standings, added = evidence.comparison.standings, evidence.diagnostics.added
    if standings.gates_alone is None:
        return []
    effects = {
        "Early events alone": standings.gates_alone.effect,
        "Added by measurements": added,
        "The whole endpoint": evidence.diagnostics.held_out.effect,
        "The outcome": standings.outcome_effect,
    }
    if added is None:
        finding = "The locked rule uses no measurement, so it reflects only the early events."
    elif added.excludes_zero:
        finding = "The measurements' contribution is statistically significant at the 5% level."
    else:
        finding = "The measurements' contribution is not statistically significant at the 5% level."
    rows = [(name, str(effect)) for name, effect in effects.items() if effect]
    return [
        Heading("What the measurements add"),
        Paragraph(
            "A trial could count the early events (the intercurrent events that the gates check) "
            "without taking any measurement, and give one score to all other subjects. The table "
            f"compares that score with the whole endpoint. {finding}"
        ),
        Table(f"{evidence.comparison.effects_are}.", (), tuple(rows), (2, 3), "ll"),
    ]


def time_to_event(evidence: Evidence) -> list[Block]:
    """The section on censoring and the curves."""
    if (survival := evidence.study.survival) is None:
        return []
    coding = f"Column {survival.outcome.event.name} has {wording.event_coding(survival.outcome)}."
    competing = wording.competing_sentences(evidence.endpoint.record)
    name = "Aalen-Johansen" if survival.outcome.competing else "Kaplan-Meier"
    blocks: list[Block] = [
        Heading("Time to the event", 1),
        Heading("Censoring and competing events"),
        Paragraph(_CENSORING),
        Paragraph(f"{coding} {_INCIDENCE if survival.outcome.competing else _COMPETING}"),
        *map(Paragraph, competing),
        Heading(f"{name} curves"),
        Paragraph(
            _UNADJUSTED.format(name) if evidence.curves else "No subject's follow-up gives a curve."
        ),
    ]
    for by, (curves, picture) in evidence.curves.items():
        blocks += [
            Figure(
                f"{name} curves by {by}, for {_WHO[by]}",
                picture.svg,
                f"{name} curves with numbers at risk. The next table has their last values.",
            ),
            _at_the_horizon(curves, by),
            *([_competing_table(curves, by)] if curves.has_competing else []),
        ]
    return blocks


def _at_the_horizon(curves: Curves, by: str) -> Table:
    rows = tuple(
        (
            row["group"],
            _NONE if math.isnan(row["score"]) else plain(row["score"], 4),
            *(f"{row[count]:,}" for count in ("subjects", "events", "at_risk")),
            _with_error(row["survival"], row["survival_se"]),
            _with_error(row["rmst"], row["rmst_se"]),
        )
        for row in curves.table.to_dict("records")
    )
    table = Table(
        f"At the horizon, {text.moment(curves.horizon, curves.unit)}, by {by}.",
        ("Group", "Mean score", "Subjects", "Events", "At risk", "Event-free", "Restricted mean"),
        rows,
        (2.2, 1.1, 1.2, 1, 1, 1.8, 2),
        "lrrrrrr",
        note="Standard errors are in brackets. The restricted mean counts from time 0. Where "
        f"follow-up ends before the horizon, there is no estimate ({_NONE}).",
    )
    return trimmed(table, _NONE)


def _competing_table(curves: Curves, by: str) -> Table:
    rows = tuple(
        (
            row["group"],
            _with_error(1 - row["survival"], row["survival_se"]),
            _with_error(row["competing"], row["competing_se"]),
        )
        for row in curves.table.to_dict("records")
    )
    caption = f"Cumulative incidences at the horizon, by {by}, with their standard errors."
    return Table(caption, ("Group", "Event", "Competing event"), rows, (2, 2, 2), "lrr")


def _with_error(value: float, error: float) -> str:
    if math.isnan(value):
        return _NONE
    precision = Interval(value, 0, error)
    return f"{precision.shown(value)} ({precision.shown(error)})"


def survival_files(evidence: Evidence) -> dict[str, str]:
    """The section's plots and tables, by their names in the submission folder."""
    files = {f"curves-by-{by}.svg": picture.svg for by, (_, picture) in evidence.curves.items()}
    if evidence.curves:
        table = pd.concat(curves.table for curves, _ in evidence.curves.values())
        files["curves.csv"] = table.to_csv(index=False, lineterminator="\n")
    return files


# --------------------------------------------------------------------------------------------------
# When to measure: the sections that compare landmarks, and named sets of measurements.
# --------------------------------------------------------------------------------------------------


_NOT_THE_LOCKED_RULE = (
    "These figures are those of the folds' rules. To size a trial on the locked rule, use the "
    "section “Sample size”."
)


def timing(evidence: Evidence) -> list[Block]:
    """A section for each such comparison that was made, with a plot under its table."""
    blocks: list[Block] = []
    for found, picture in evidence.timings.values():
        for block in found.blocks():
            if isinstance(block, Table):
                plot = Figure(block.caption, picture.svg, "The figures in the table above.")
                blocks += [trimmed(block, _NONE), plot, Paragraph(_NOT_THE_LOCKED_RULE)]
            else:
                blocks.append(block)
    return blocks


def timing_files(evidence: Evidence) -> dict[str, str]:
    """Their plots and tables, by their names in the submission folder."""
    return {
        f"{name}.{suffix}": text
        for name, (found, picture) in evidence.timings.items()
        for suffix, text in (("svg", picture.svg), ("csv", found.to_csv()))
    }
