"""A comparison as tables, text and JSON."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from treesurr.endpoint.record import Column, SurvivalScale
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.wording import titled
from treesurr.errors import counted, listing
from treesurr.evaluation.assumptions import Assumptions
from treesurr.evaluation.cross_fit import two_digits
from treesurr.evaluation.meta_model import Association
from treesurr.evaluation.ranking import (
    Entry,
    Profile,
    Standings,
    preference,
    profile_of,
    representatives,
)
from treesurr.report.blocks import Block, Heading, Paragraph, Table, caution_blocks, table_of
from treesurr.report.findings import Finding, as_dicts
from treesurr.report.numbers import Interval, plain
from treesurr.report.result import Report
from treesurr.report.text import as_json, harmless, moment

INDEX_NOTE = "† Reads baseline covariates, so it is not a plug-in endpoint."
OPTIMISTIC_NOTE = "* Its cut-offs were read off these data, so its results are optimistic."
_NONE = "n/a"
_MOST_NAMED = 4
_KEYS = {
    "Risk": "Risk is the mean squared error of the effect within covariate groups; 0 means too "
    "small to detect.",
    "Model risk": "Model risk is the mean squared error of the effect within covariate groups, "
    "against the outcome model, so it assumes surrogacy; 0 means too small to detect.",
    "Size": "Size is the median count of leaves, cuts or terms over the folds, so the locked "
    "rule's may differ.",
    "Reads": "Reads counts the columns needed.",
    "Trial size": "Trial size is the sample size needed, relative to a trial on {reference}.",
    "Trial R²": "Trial R² is the 95% confidence interval of the squared correlation between "
    "the trials' true effects on endpoint and outcome. It comes from these folds, so it can differ "
    "from that of leaving out one trial at a time.",
}
_CHOSEN = "Each form is represented by the first of its methods in the list, whatever the results."
_RATIOS = (
    "The share shown is the effect on the endpoint divided by the effect on the outcome (the "
    "proportion of the treatment effect explained). The subjects needed are relative to a trial "
    "on {reference}."
)
_MATTERS = (
    "Ignores names the measurements that matter but that the rule does not read. A measurement "
    "matters if the outcome model depends on it more than a quarter as much as on the most "
    "important one. Counts are medians over the folds, and the names are those most often left "
    "out{exception}."
)
_PAIRED = (
    "The difference is the row's figure minus that of {proposed}, and the subjects needed are "
    "relative to a trial on {proposed}. Both intervals are paired. A score written as ? is fitted "
    "again in each fold. A score written as a number is taken to be on the outcome's scale."
)


@dataclass(frozen=True)
class Gap:
    """A rule against the proposed endpoint, paired: the differences in the `effect` on the score
    and in the `share` shown, and the ratio of `subjects` needed.

    The last two, and its own share `shown`, are None without a significant effect on the outcome.
    """

    entry: Entry
    effect: Interval
    shown: Interval | None = None
    share: Interval | None = None
    subjects: Interval | None = None


@dataclass(frozen=True)
class Compared:
    """What was compared: the study, and by name each learner's method and settings."""

    study: tuple[object, ...] = ()
    learners: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Comparison(Report):
    """The result of `compare`. Print it, or take its `forms`, `preference` and `table`.

    `matter` has the measurements on which the outcome model depends. `by_size` has a method's
    figures at each size, if they were asked for. In a submission, `locked` has the proposed
    method and its rule. `written` has the lines of each named rule.
    """

    standings: Standings
    assumptions: Assumptions
    outcome: Column
    truth: dict[str, dict[str, float]]
    cautions: tuple[Finding, ...]
    across_trials: dict[str, Association | None]
    scale: SurvivalScale | None = None
    matter: tuple[str, ...] = ()
    by_size: dict[str, tuple[Profile, ...]] = field(default_factory=dict)
    competing: bool = False
    origin: Compared = field(default_factory=Compared)
    locked: tuple[str, Rule] | None = None
    written: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def measure(self) -> str:
        """What an effect is a difference in."""
        return measure_of(self.outcome, self.scale, self.competing)

    @property
    def effects_are(self) -> str:
        """A heading for a list of effects."""
        terms = f" in {self.measure}" if self.scale else ""
        return f"Treated minus control{terms}, on held-out subjects, with 95% confidence intervals"

    @property
    def contest(self) -> Standings:
        """`standings`, under the name that version 0.1 gave it."""
        return self.standings

    @property
    def profiles(self) -> list[Profile]:
        """The tree, the point table and the formula, as far as they were compared."""
        return [self._profile(method) for method in representatives(self.standings)]

    def _profile(self, method: str) -> Profile:
        """What a locked rule reads is known, and need not be what the folds' rules read."""
        profile = profile_of(self.standings, method, self.matter)
        if self.locked is None or self.locked[0] != method:
            return profile
        rule = self.locked[1]
        read = {variable.name for variable in rule.variables}
        return replace(
            profile,
            entry=replace(profile.entry, measurements=len(rule.inputs)),
            ignores=tuple(name for name in self.matter if name not in read),
        )

    @property
    def reference(self) -> str:
        """The measure to which the subjects needed are relative, wherever they are printed."""
        return "the proposed endpoint" if self.locked else "the outcome"

    def subjects_shown(self, method: str) -> Interval | None:
        """A method's subjects needed; None unless the effect on `reference` is significant.

        A locked endpoint's own ratio to the outcome comes from `power`, and from nowhere else.
        """
        standings, truth = self.standings, self.standings.outcome_effect
        if truth is None or not truth.excludes_zero:
            return None
        if self.locked is None:
            return standings.entries[method].trial_size
        own = standings.entries[self.locked[0]].trial_size
        if own is None or math.isinf(own.high):
            return None
        return standings.subjects_ratio(method, self.locked[0], 0.95)

    @property
    def proposed(self) -> str:
        """The method that the named rules are set against: the first, unless one is locked."""
        return self.locked[0] if self.locked else next(iter(self.standings.entries))

    def gap(self, name: str) -> Gap:
        """One method or rule against the `proposed` one."""
        standings, truth = self.standings, self.standings.outcome_effect
        gap = Gap(standings.entries[name], standings.effect_gained(name, self.proposed))
        if truth is None or not truth.excludes_zero:
            return gap
        return replace(
            gap,
            shown=standings.share_captured(name),
            share=standings.share_gained(name, self.proposed),
            subjects=standings.subjects_ratio(name, self.proposed, 0.95),
        )

    @property
    def gaps(self) -> list[Gap]:
        """Those of the named rules."""
        return [self.gap(name) for name, entry in self.standings.entries.items() if entry.named]

    @property
    def rules(self) -> pd.DataFrame:
        """One row for each named rule, with its paired differences from the proposed endpoint."""
        rows = {
            gap.entry.method: {"rule": gap.entry.method, "against": self.proposed}
            | interval_columns("captured", gap.shown)
            | interval_columns("effect_difference", gap.effect)
            | interval_columns("captured_difference", gap.share)
            | interval_columns("subjects_ratio", gap.subjects)
            | {"optimistic": gap.entry.optimistic}
            for gap in self.gaps
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def forms(self) -> pd.DataFrame:
        """The first table printed, with one row each for the tree, point table and formula."""
        rows = {each.entry.form: _figures(each.entry.method, each) for each in self.profiles}
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def preference(self) -> Finding:
        """Which form to prefer and why, or that the data cannot tell them apart."""
        return preference(self.standings, self.profiles)

    @property
    def table(self) -> pd.DataFrame:
        """One row per method; docs/topics/comparison.md explains the columns."""
        rows = [
            {
                "method": entry.method,
                "form": entry.form,
                "plug_in": entry.plug_in,
                **interval_columns("effect", entry.effect),
                **interval_columns("outcome_effect", self.standings.outcome_effect),
                **interval_columns("missed", entry.missed),
                "captured": math.nan if entry.captured is None else entry.captured,
                **interval_columns("cate_risk", entry.risk),
                **interval_columns("model_risk", entry.model_risk),
                "size": entry.size,
                "measurements": entry.measurements,
                **interval_columns("trial_size", entry.trial_size),
                **(_trial_level(self.across_trials[entry.method]) if self.across_trials else {}),
                **self.truth.get(entry.method, {}),
            }
            for entry in self.standings.entries.values()
        ]
        return pd.DataFrame(rows, index=list(self.standings.entries)).astype({"size": "Int64"})

    @property
    def differences(self) -> pd.DataFrame:
        """Tree minus linear, paired: in the size of the effect missed, and in CATE risk."""
        return pd.DataFrame(
            {"tree": d.first.method, "linear": d.second.method}
            | interval_columns("missed", d.missed)
            | interval_columns("cate_risk", d.risk)
            for d in self.standings.tree_against_linear()
        )

    @property
    def summary(self) -> str:
        """What the data do and do not show."""
        return " ".join([*self.standings.findings(), self.preference])

    @property
    def basis(self) -> str:
        """On whom, and how, the methods were judged."""
        standings, subjects = self.standings, counted(self.standings.subjects, "subject")
        if standings.clusters:
            subjects += f" in {standings.clusters:,} clusters"
        if standings.effective_subjects < standings.subjects:
            subjects += f" (weighted, so as informative as {standings.effective_subjects:,})"
        return (
            f"Judged on {subjects} by {standings.design}. Each effect is a {standings.estimator}, "
            "with a 95% paired bootstrap confidence interval."
        )

    def to_dict(self) -> dict[str, Any]:
        """All of it, as JSON's types. A number that is missing or infinite is None."""
        sizes = [_figures(name, each) for name, curve in self.by_size.items() for each in curve]
        content = {
            "forms": self.forms.to_dict("records"),
            "preference": self.preference,
            **({"sizes": sizes} if sizes else {}),
            **({"rules": self.rules.to_dict("records")} if self.gaps else {}),
            "outcome": self.outcome.name,
            **({"survival": dict(self.scale)} if self.scale else {}),
            "design": self.standings.design,
            "estimator": self.standings.estimator,
            "subjects": self.standings.subjects,
            "methods": self.table.to_dict("records"),
            "differences": self.differences.to_dict("records"),
            "summary": self.summary,
            "assumptions": asdict(self.assumptions),
            "shortcuts": self.standings.shortcuts,
            "cautions": self.cautions,
            "findings": as_dicts(self.cautions),
        }
        return as_json(content)

    def forms_shown(self) -> tuple[list[tuple[str, ...]], list[str]]:
        """The leading table in words, headings first; and its notes."""
        rows = [_form_cells(each, self.subjects_shown(each.entry.method)) for each in self.profiles]
        ratios = [_RATIOS.format(reference=self.reference)] if "Share shown" in rows[0] else []
        exception = ", so a rule learned from all subjects may differ"
        if self.locked and self.locked[0] in representatives(self.standings):
            exception = "; for the proposed endpoint, both are those of the locked rule"
        matters = _MATTERS.format(exception=exception)
        notes = [self.standings.on_the_outcome(), *ratios, matters, _CHOSEN]
        notes += [OPTIMISTIC_NOTE] if any(each.entry.optimistic for each in self.profiles) else []
        return [tuple(rows[0]), *(tuple(row.values()) for row in rows)], notes

    def shown(self, no_risk: str = "0") -> tuple[list[tuple[str, ...]], list[str]]:
        """The table in words, headings first and without empty columns; and its notes.

        `no_risk` is written for a risk that was estimated as 0.
        """
        entries = self.standings.entries.values()
        rows = [
            _cells(e, self.subjects_shown(e.method), self.across_trials.get(e.method), no_risk)
            for e in entries
        ]
        headings = [name for name in rows[0] if any(row[name] != _NONE for row in rows)]
        notes = []
        if self.standings.outcome_effect is None:
            headings.remove("Risk")  # It is the model risk.
        elif not any(entry.risk.excludes_zero for entry in entries):
            headings.remove("Risk")
            notes.append(
                "Against the outcome itself, no method's risk differs significantly from 0."
            )
        keys = [_KEYS[name].format(reference=self.reference) for name in headings if name in _KEYS]
        notes = keys + notes
        notes += [INDEX_NOTE] if any(not entry.plug_in for entry in entries) else []
        notes += [OPTIMISTIC_NOTE] if any(entry.optimistic for entry in entries) else []
        return [tuple(headings), *(tuple(row[name] for name in headings) for row in rows)], notes

    def blocks(self) -> list[Block]:
        """The forms and which to prefer; then every method, and the assumptions."""
        blocks: list[Block] = [Heading(f"Endpoints for {self.measure}", 1), Paragraph(self.basis)]
        on_the_outcome, *findings = self.standings.findings()
        rules = [rules_table(self, self.gaps)] if self.gaps else []
        if self.profiles:
            appendix = Heading("Appendix: all the methods, and the assumptions")
            blocks += [forms_table(self), Paragraph(self.preference), *rules, appendix]
        else:  # Otherwise it is a note to the table of forms.
            findings.insert(0, on_the_outcome)
            blocks += rules
        return [
            *blocks,
            methods_table(self),
            *([Paragraph(tuple(findings))] if findings else []),
            *self.assumptions.blocks(),
            *caution_blocks(self.cautions, warned=True),
        ]


def forms_table(comparison: Comparison, proposed: str | None = None) -> Table:
    """The tree, the point table and the formula side by side, with a `proposed` method in bold."""
    rows, notes = comparison.forms_shown()
    caption = "The forms of rule compared on held-out subjects, with 95% confidence intervals."
    figures = len(rows[0]) - 4
    table = table_of(rows, caption, align="llr".ljust(3 + figures, "r") + "l", note=tuple(notes))
    table = replace(table, widths=(1.25, 1.7, 0.85, *[2.25] * figures, 1.6))
    return _marked(table, [each.entry.method for each in comparison.profiles], proposed, "form")


def rules_table(comparison: Comparison, gaps: list[Gap]) -> Table:
    """The proposed endpoint, in bold, and these rules' paired differences from it."""
    own = comparison.gap(comparison.proposed)
    if own.shown:
        rows = [("Rule", "Share shown", "Difference in share", "Subjects needed")]
        rows.append((label_of(own.entry), own.shown.in_percent, "", "1"))
    else:
        rows = [("Rule", "Effect on endpoint", "Difference in effect", "")]
        rows.append((label_of(own.entry), str(own.entry.effect), "", ""))
    for gap in gaps:
        cells = str(gap.entry.effect), str(gap.effect), ""
        if gap.shown and gap.share and gap.subjects:
            cells = gap.shown.in_percent, gap.share.in_percent, unbounded(gap.subjects)
        rows.append((label_of(gap.entry), *cells))
    notes = [_PAIRED.format(proposed=harmless(comparison.proposed))]
    if not own.shown:
        notes.append("Shares and subjects needed require a significant effect on the outcome.")
    notes += [OPTIMISTIC_NOTE] if any(gap.entry.optimistic for gap in (own, *gaps)) else []
    caption = "Other rules beside the proposed endpoint, with 95% confidence intervals."
    shown = [row if own.shown else row[:3] for row in rows]
    return replace(table_of(shown, caption, note=tuple(notes)), strong=0)


def label_of(entry: Entry) -> str:
    """A method's or rule's name, with the mark of any note on it."""
    mark = " †" if not entry.plug_in else " *" if entry.optimistic else ""
    return harmless(entry.method) + mark


def unbounded(ratio: Interval) -> str:
    """A ratio of subjects needed, of which any part may be endless: "2.1 (0.80 to ∞)"."""

    def text(x: float) -> str:
        if math.isinf(x):
            return "∞"
        return "over 100" if x > 100 else "under 0.01" if 0 < x < 0.01 else plain(x, 2)

    return f"{text(ratio.value)} ({text(ratio.low)} to {text(ratio.high)})"


def methods_table(comparison: Comparison, proposed: str | None = None, no_risk: str = "0") -> Table:
    """Every method's held-out results, with a `proposed` method in bold."""
    rows, notes = comparison.shown(no_risk)
    table = table_of(rows, "Held-out results, with 95% confidence intervals.", note=tuple(notes))
    return _marked(table, list(comparison.standings.entries), proposed, "method")


def _marked(table: Table, methods: list[str], proposed: str | None, noun: str) -> Table:
    if proposed is None or proposed not in methods:
        return table
    caption = f"{table.caption} The proposed {noun} is in bold."
    return replace(table, caption=caption, strong=methods.index(proposed))


def measure_of(outcome: Column, scale: SurvivalScale | None, competing: bool) -> str:
    """The outcome in its own terms: "the probability of being event-free at 1,095 days"."""
    if scale is None:
        return titled(outcome)
    horizon = moment(scale.horizon, outcome.unit)
    state = "without the event" if competing else "event-free"
    if scale.measure == "rmst":
        return f"the restricted mean time {state} up to {horizon}"
    return f"the probability of being {state} at {horizon}"


def relative_size(size: Interval | None) -> str:
    """A ratio of subjects needed: "0.62 (0.30 to 1.9)".

    An interval without an upper limit means that the effect on the score is not significant.
    """
    if size is None or math.isinf(size.high):
        return _NONE if size is None else "no size"
    if size.low == size.high:
        return plain(size.value, 2)
    return f"{plain(size.value, 2)} ({plain(size.low, 2)} to {plain(size.high, 2)})"


def _figures(method: str, profile: Profile) -> dict[str, Any]:
    return {
        "form": profile.entry.form,
        "method": method,
        "size": profile.entry.size,
        "measurements": profile.entry.measurements,
        **interval_columns("effect", profile.entry.effect),
        **interval_columns("captured", profile.share),
        **interval_columns("trial_size", profile.subjects),
        "ignores": list(profile.ignores),
    }


def _form_cells(profile: Profile, size: Interval | None) -> dict[str, str]:
    entry, figures = profile.entry, {"Effect on endpoint": str(profile.entry.effect)}
    if profile.share:
        subjects = relative_size(size)
        figures = {"Share shown": profile.share.in_percent, "Subjects needed": subjects}
    return {
        "Form": profile.noun.capitalize(),
        "Method": label_of(entry),
        "Reads": str(entry.measurements),
        **figures,
        "Ignores": harmless(listing(profile.ignores, _MOST_NAMED)) or "none",
    }


def _cells(
    entry: Entry, size: Interval | None, across_trials: Association | None, no_risk: str
) -> dict[str, str]:
    """One method's results in words, by heading."""
    return {
        "Method": label_of(entry),
        "Effect on endpoint": str(entry.effect),
        "Effect missed": str(entry.missed or _NONE),
        "Risk": two_digits(entry.risk.value) if entry.risk.value else no_risk,
        "Model risk": two_digits(entry.model_risk.value) if entry.model_risk.value else no_risk,
        "Size": str(entry.size) if entry.plug_in else _NONE,
        "Reads": str(entry.measurements),
        "Trial size": (
            _NONE if size is None else "no size" if math.isinf(size.high) else f"{size.value:.2f}"
        ),
        "Trial R²": across_trials.r2_span if across_trials and across_trials.r2_ci else _NONE,
    }


def _trial_level(found: Association | None) -> dict[str, float]:
    names = ("trial_r2", "trial_r2_low", "trial_r2_high", "threshold_effect", "trial_coverage")
    values: tuple[float | None, ...] = (None,) * len(names)
    if found is not None:
        low, high = found.r2_ci or (None, None)
        values = (found.r2, low, high, found.threshold(found.direction), found.coverage)
    return {name: math.nan if x is None else x for name, x in zip(names, values, strict=True)}


def interval_columns(name: str, interval: Interval | None) -> dict[str, float]:
    """An estimate and its ends, as columns of a table."""
    value, low, high = (math.nan,) * 3 if interval is None else asdict(interval).values()
    return {name: value, f"{name}_low": low, f"{name}_high": high}
