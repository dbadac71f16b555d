"""A locked endpoint: a rule that scores subjects, with its description and its record."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from treesurr.endpoint import notebook, wording
from treesurr.endpoint.file import fingerprint_of, read_endpoint, write_endpoint
from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.wording import (
    landmark_sentences,
    meaning,
    scale_sentences,
    scores_are_means,
    verdict_text,
)
from treesurr.errors import TreesurrError
from treesurr.files import PathLike
from treesurr.report import text
from treesurr.report.findings import Finding, Verdict
from treesurr.report.html import as_html
from treesurr.report.text import harmless, paragraphs

if TYPE_CHECKING:
    import pandas as pd

# --------------------------------------------------------------------------------------------------
# A whole endpoint as plain text, for `print` and `treesurr show`.
# --------------------------------------------------------------------------------------------------


def describe(rule: Rule, description: Description, record: Record) -> str:
    """The verdict, the rule, the solver's claim, the cautions and the fingerprint."""
    method = harmless(f"Method: {record.method} ({wording.shape(rule)})")
    notes = [
        wording.missing_values(rule),
        *landmark_sentences(rule),
        wording.learned_from(description),
    ]
    sections = [
        [
            wording.heading(description),
            method,
            *map(paragraphs, scale_sentences(rule, description, text.moment)),
        ],
        [paragraphs(wording.verdict_text(record))],
        _table_lines(rule, description),
        item_lines(rule, description),
        _sum_lines(rule, description),
        [paragraphs(*notes)],
        _column_lines(rule, description),
        [paragraphs(f"Solver ({record.solver.solver}): {record.solver.claim}")],
        [paragraphs(line) for line in wording.nuisance_lines(record)],
        [paragraphs(f"Caution: {message}") for message in record.cautions],
        [f"Fingerprint: {fingerprint_of(rule)}"],
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def _table_lines(rule: Rule, description: Description) -> list[str]:
    """The rule table in columns. Conditions come last, one a line, since they can be long."""
    rows = wording.rule_table(rule, description)
    if not rows:
        return []
    counts = ["Subjects", *(f"Share of {arm}" for arm, _ in rows[0].shares)]
    meanings = [meaning(row.value, rule, description) for row in rows]
    header = ["" if rule.gates else "Leaf", "Score", *(["That is"] if any(meanings) else [])]
    grid = [([*header, *(counts if rows[0].shares else [])], "Conditions")]
    for row, words in zip(rows, meanings, strict=True):
        name = wording.place(row.number) if rule.gates else str(row.number)
        cells = [name, row.score, words][: len(header)]
        if row.shares:
            cells += [f"{row.subjects:,}", *(share for _, share in row.shares)]
        first, *others = row.conditions or ("every subject",)
        grid += [(cells, first), *(([""] * len(cells), f"and {other}") for other in others)]
    widths = [max(map(len, column)) for column in zip(*(cells for cells, _ in grid), strict=True)]
    return ["  ".join([*map(str.rjust, cells, widths), last]) for cells, last in grid]


def item_lines(rule: Rule, description: Description) -> list[str]:
    """Each item of a point table, and under it the points of each band."""
    lines = []
    for item in wording.item_table(rule, description):
        lines += [f"{'':8}{item.title}", *(f"{points:>6}    {band}" for band, points in item.bands)]
    return ["Points  Item", *lines] if lines else []


def _sum_lines(rule: Rule, description: Description) -> list[str]:
    lines = wording.sum_lines(rule, description)
    opening = ["Otherwise:"] if lines and rule.gates else []
    return [*opening, *lines[:1], *(f"      {line}" for line in lines[1:])]


def _column_lines(rule: Rule, description: Description) -> list[str]:
    """Which column of a table holds each measurement that the rule names by its label."""
    lines = []
    for variable in rule.inputs:
        column = description.column(variable.name)
        facts = [wording.titled(column)] if column.label or column.unit else []
        facts.append(wording.contents(variable, rule, description))
        lines.append(harmless(f"  {variable.name}: {'; '.join(facts)}"))
    return ["Columns read:", *lines] if lines else []


# --------------------------------------------------------------------------------------------------
# A locked endpoint: a rule that scores subjects, with its description and its record.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, repr=False)
class Endpoint:
    """A rule f(S) that turns a subject's surrogates into a score.

    Attributes
    ----------
    rule : TreeRule, PointRule or LinearRule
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
            known = {"leaf_means": scores_are_means(self.rule, self.record.method)}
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

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __str__(self) -> str:
        return describe(self.rule, self.description, self.record)

    def __repr__(self) -> str:
        return f"<Endpoint: {wording.shape(self.rule)}, fingerprint {self.fingerprint[:12]}>"

    def _repr_svg_(self) -> str | None:
        return notebook.draw(self) if notebook.draw else None

    def _repr_html_(self) -> str:
        verdict, cautions = verdict_text(self.record), self.record.cautions
        return as_html(self, svg=self._repr_svg_(), verdict=verdict, cautions=cautions)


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
