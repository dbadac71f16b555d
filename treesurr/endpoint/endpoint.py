"""A locked endpoint: a rule that scores subjects, with its description and its record."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from treesurr.endpoint import notebook, rule_text
from treesurr.endpoint.display import as_html
from treesurr.endpoint.file import read_endpoint, write_endpoint
from treesurr.endpoint.fingerprint import fingerprint_of
from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.record_text import verdict_text
from treesurr.endpoint.report import describe
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.survival_text import scores_are_means
from treesurr.errors import TreesurrError
from treesurr.files import PathLike
from treesurr.findings.finding import Finding
from treesurr.findings.verdict import Verdict

if TYPE_CHECKING:
    import pandas as pd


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
        return f"<Endpoint: {rule_text.shape(self.rule)}, fingerprint {self.fingerprint[:12]}>"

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
