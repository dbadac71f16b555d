"""A locked endpoint: a rule that scores subjects, with its description and its record."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from treesurr.endpoint import notebook, wording
from treesurr.endpoint.file import fingerprint_of, read_endpoint, write_endpoint
from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.response import response_sentences
from treesurr.endpoint.rule import Rule
from treesurr.errors import TreesurrError
from treesurr.files import PathLike
from treesurr.report.blocks import (
    Block,
    Callout,
    Cell,
    Figure,
    Panel,
    Paragraph,
    Table,
    caution_blocks,
    facts,
    table_of,
)
from treesurr.report.findings import Finding, Verdict
from treesurr.report.html import html_of
from treesurr.report.numbers import plain
from treesurr.report.result import Report

if TYPE_CHECKING:
    import pandas as pd

# --------------------------------------------------------------------------------------------------
# The one layout of a rule, for the terminal, the notebook and the documents.
# --------------------------------------------------------------------------------------------------

_SHARES = "Percentages are of the subjects in that arm."
_GATES = "A gate is an intercurrent event that fixes the score. Gates are checked first, in order."


def rule_blocks(rule: Rule, description: Description, *, brief: bool = False) -> list[Block]:
    """A table of any gates and leaves, a table of any items, and any equation.

    If `brief`, each leaf or item takes one line, and there are no captions or counts.
    """
    blocks: list[Block] = []
    if leaves := wording.rule_table(rule, description):
        blocks.append(_leaf_table(leaves, rule, description, brief))
    if items := wording.item_table(rule, description):
        blocks.append(_item_table(items, brief))
    if summed := wording.sum_lines(rule, description):
        first, *rest = [" ".join(summed)] if items else summed
        blocks.append(Panel((f"Otherwise: {first}" if rule.gates else first, *rest)))
    return blocks


def _leaf_table(
    leaves: list[wording.LeafRow], rule: Rule, description: Description, brief: bool
) -> Table:
    counts = ("Subjects", "Treated", "Control") if leaves[0].shares and not brief else ()

    def row(leaf: wording.LeafRow) -> tuple[Cell, ...]:
        place = wording.place(leaf.number)
        name = place if rule.gates else str(leaf.number)
        first, *others = leaf.conditions or ("every subject",)
        conditions = (first, *(f"and {other}" for other in others))
        if brief:
            return name, " ".join(conditions), leaf.score
        score = (leaf.score, *filter(None, [wording.meaning(leaf.value, rule, description)]))
        shares = (f"{leaf.subjects:,}", *(share for _, share in leaf.shares)) if counts else ()
        return name, conditions, score, *shares

    header = ("Ends at" if rule.gates else "Leaf", "Conditions", "Score", *counts)
    rows, align = tuple(map(row, leaves)), "ll".ljust(len(header), "r")
    if brief:
        notes = [
            *([_GATES] if rule.gates else []),
            *([wording.IN_ORDER] if rule.conditions else []),
        ]
        return Table("", header, rows, (0.9, 8.1, 1), align, " ".join(notes))
    who = "to whom no gate applies " if rule.gates else ""
    caption = f"The rule table. A subject {who}meets the conditions of exactly one leaf."
    if rule.conditions:
        caption = f"The rule table. {wording.IN_ORDER}"
    widths = (
        1.1 if rule.gates else 0.75,
        5,
        2.2 if description.survival else 1.2,
        1.15,
        1.15,
        1.15,
    )
    return Table(
        caption if rule.branches() else "The gates, in the order in which they are checked.",
        header,
        rows,
        widths[: len(header)],
        align,
        note=_SHARES if counts else "",
    )


def _item_table(items: list[wording.ItemRows], brief: bool) -> Table:
    if brief:
        lines = tuple((item.title, item.in_words) for item in items)
        return Table("", ("Item", "Points"), lines, (2, 3), "ll")
    rows = tuple(
        ("" if at else item.title, band, str(points))
        for item in items
        for at, (band, points) in enumerate(item.bands)
    )
    caption = "The point table. A subject is in exactly one band of each item."
    return Table(caption, ("Item", "Band", "Points"), rows, (5, 3.5, 1), "llr")


def opening_of(endpoint: Endpoint) -> Paragraph:
    """What the endpoint stands in for, its method and form, its scale, and any responder."""
    rule, description = endpoint.rule, endpoint.description
    method = f"Method: {endpoint.record.method} ({wording.shape(rule)})"
    scale = wording.scale_sentences(rule, description)
    return Paragraph((wording.heading(description), method, *scale, *response_sentences(endpoint)))


def verdict_blocks(verdict: Verdict | None, in_words: str) -> list[Block]:
    """An endpoint's verdict or, if it has none, the words that say so."""
    if verdict is None:
        return [Paragraph(in_words)]
    title = f"Verdict: {verdict.headline}"
    return [Callout(title, verdict.reasons, verdict.side, verdict.next_step)]


def _studies(record: Record) -> list[Block]:
    """Each study's evidence, once there is more than the learning study's."""
    if not record.validations:
        return []
    rows: list[tuple[str, ...]] = []
    rows.append(("Study", "Data", "Subjects", "On the score", "On the outcome", "Share"))
    for entry in record.evidence:
        found = entry.effects
        pairs = (found.score, found.score_variance), (found.outcome, found.outcome_variance)
        effects = (f"{plain(effect, 3)} ({plain(variance**0.5, 2)})" for effect, variance in pairs)
        is_clear = found.outcome**2 > 4 * found.outcome_variance
        share = f"{found.score / found.outcome:z.0%}" if is_clear else "n/a"
        subjects = f"{entry.subjects:,}" if entry.subjects else ""
        rows.append((entry.name, (entry.data or "")[:8], subjects, *effects, share))
    return [table_of(rows, "The treatment's effects in each study (standard errors).", align="ll")]


def _columns_read(rule: Rule, description: Description) -> list[Block]:
    """Which column of a table holds each measurement that the rule names by its label."""
    rows = []
    for variable in rule.inputs:
        column = description.column(variable.name)
        title = f"{wording.titled(column)}; " if column.label or column.unit else ""
        rows.append((variable.name, title + wording.contents(variable, rule, description)))
    return [facts(rows, "Columns read:")] if rows else []


# --------------------------------------------------------------------------------------------------
# A locked endpoint: a rule that scores subjects, with its description and its record.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, repr=False)
class Endpoint(Report):
    """A rule f(S) that turns a subject's surrogates into a score.

    Attributes
    ----------
    rule : TreeRule, LineRule, PointRule or LinearRule
        All that decides a score.
    description : Description
        Labels, units, ranges and subject counts, for the reader.
    record : Record
        How the rule was learned, and the cautions given then.
    """

    rule: Rule
    description: Description
    record: Record

    def __post_init__(self) -> None:
        if self.description.survival and self.description.leaf_means is None:
            known = {"leaf_means": wording.scores_are_means(self.rule, self.record.method)}
            object.__setattr__(self, "description", self.description.model_copy(update=known))

    @property
    def variables(self) -> list[str]:
        """The names of the columns that the rule reads."""
        return [variable.name for variable in self.rule.inputs]

    @property
    def fingerprint(self) -> str:
        """The SHA-256 of the rule alone: equal fingerprints mean equal scores."""
        return fingerprint_of(self.rule)

    @property
    def verdict(self) -> Verdict | None:
        """What `run` or `diagnose` concluded; None if the endpoint was never judged.

        Its `side` is "for", "against" or "undecided". It is no part of the fingerprint.
        """
        return self.record.verdict

    def score(self, table: Any) -> pd.Series:
        """Each row's score, on the table's index; NaN where a value that it needs is missing.

        A tree needs only the values on the row's own path; a point table or a formula needs all
        of its own. A row with an intercurrent event (a gate) needs none, and a time need reach only
        its landmark.
        """
        from treesurr.endpoint.scoring import scores  # loads pandas

        return scores(self.rule, self.description, table)

    def leaves(self, table: Any) -> pd.Series:
        """Each row's leaf, numbered as in the diagram; <NA> where the score is missing.

        A row that is stopped by the first gate has −1, by the second −2, and so on.
        """
        from treesurr.endpoint.scoring import leaves  # loads pandas

        return leaves(self.rule, self.description, table)

    def points(self, table: Any) -> pd.Series:
        """Each row's total in a point table; <NA> if an item is missing or a gate stops the row.

        The score is `rule.intercept + rule.unit * points`, held within any `rule.limits`.
        """
        from treesurr.endpoint.scoring import points  # loads pandas

        return points(self.rule, self.description, table)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the endpoint file. Only `force` replaces a file that holds something else."""
        write_endpoint(path, self.rule, self.description, self.record, force=force)

    def with_cautions(self, *messages: str) -> Endpoint:
        """A copy whose record also holds these cautions, each once."""
        cautions = tuple(dict.fromkeys((*self.record.cautions, *map(Finding.from_text, messages))))
        return replace(self, record=self.record.model_copy(update={"cautions": cautions}))

    def blocks(self) -> list[Block]:
        """The verdict, the rule, the solver's claim, the cautions and the fingerprint."""
        rule, description, record = self.rule, self.description, self.record
        notes = [*wording.rounding_sentences(rule, description), wording.missing_values(rule)]
        notes += wording.landmark_sentences(rule)
        solver = f"Solver ({record.solver.solver}): {record.solver.claim}"
        return [
            opening_of(self),
            *verdict_blocks(record.verdict, wording.verdict_text(record)),
            *_studies(record),
            *rule_blocks(rule, description),
            Paragraph((*notes, wording.learned_from(description, record))),
            *_columns_read(rule, description),
            Paragraph(solver),
            Paragraph(tuple(wording.nuisance_lines(record))),
            *caution_blocks(record.cautions),
            Paragraph(f"Fingerprint: {self.fingerprint}"),
        ]

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Endpoint: {wording.shape(self.rule)}, fingerprint {self.fingerprint[:12]}>"

    def _repr_svg_(self) -> str | None:
        return notebook.draw(self) if notebook.draw else None

    def _repr_html_(self) -> str:
        """The blocks, with the diagram after the opening and the verdict."""
        blocks = self.blocks()
        if svg := self._repr_svg_():
            blocks.insert(2, Figure("", svg, repr(self)))
        return html_of(blocks)


def check_endpoint(endpoint: Any) -> None:
    """Refuse anything but an `Endpoint`."""
    if not isinstance(endpoint, Endpoint):
        raise TreesurrError(
            f"Expected an Endpoint, got {type(endpoint).__name__}. Use a fitted learner's "
            "endpoint_, or load_endpoint(path)."
        )


def load_endpoint(path: PathLike) -> Endpoint:
    """Read an endpoint file, refusing one that is edited, damaged or of a newer format."""
    contents = read_endpoint(path)
    return Endpoint(contents.rule, contents.description, contents.record)
