"""A locked endpoint: a rule that scores subjects, with its description and its record."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from treesurr.endpoint import notebook, text
from treesurr.endpoint.file import read_endpoint, write_endpoint
from treesurr.endpoint.fingerprint import fingerprint_of
from treesurr.endpoint.reading import read_columns
from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.report import describe
from treesurr.endpoint.rule import Rule, TreeRule
from treesurr.errors import TreesurrError
from treesurr.files import PathLike
from treesurr.tables.columns import as_frame


@dataclass(frozen=True, repr=False)
class Endpoint:
    """A rule f(S) that turns a subject's surrogates into a score.

    Attributes
    ----------
    rule : TreeRule or LinearRule
        All that decides a score.
    description : Description
        Labels, units, ranges and subject counts, for the reader.
    record : Record
        How the rule was learned, and the cautions given then.
    """

    rule: Rule
    description: Description
    record: Record

    @property
    def variables(self) -> list[str]:
        """The names of the columns that the rule reads."""
        return [variable.name for variable in self.rule.inputs]

    @property
    def fingerprint(self) -> str:
        """The SHA-256 of the rule alone: equal fingerprints mean equal scores."""
        return fingerprint_of(self.rule)

    def score(self, table: Any) -> pd.Series:
        """Each row's score, on the table's index; NaN where a value that it needs is missing.

        A tree needs only the values on the row's own path; a formula needs all of its own. A
        row that a gate stops needs neither, and a time need reach only its landmark.
        """
        frame = as_frame(table)
        columns = read_columns(frame, self.rule, self.description)
        try:
            with np.errstate(over="raise"):
                scores = self.rule.evaluate(columns, len(frame))
        except FloatingPointError:
            raise TreesurrError(
                "Some values are so large that their score overflows. Check the table's units, "
                "and any codes for missing values."
            ) from None
        return pd.Series(scores, index=frame.index, name="score", dtype=float)

    def leaves(self, table: Any) -> pd.Series:
        """Each row's leaf, numbered as in the diagram; <NA> where the score is missing.

        A row that is stopped by the first gate has −1, by the second −2, and so on.
        """
        if not isinstance(self.rule, TreeRule):
            raise TreesurrError("A linear endpoint has no leaves. Use its score.")
        frame = as_frame(table)
        columns = read_columns(frame, self.rule, self.description)
        numbers = self.rule.leaf_numbers(columns, len(frame))
        leaves = pd.arrays.IntegerArray(numbers.astype(np.int64), mask=numbers == 0)
        return pd.Series(leaves, index=frame.index, name="leaf")

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the endpoint file. Only `force` replaces a file that holds something else."""
        write_endpoint(path, self.rule, self.description, self.record, force=force)

    def with_cautions(self, *messages: str) -> Endpoint:
        """A copy whose record also holds these cautions, each once."""
        cautions = tuple(dict.fromkeys((*self.record.cautions, *messages)))
        return replace(self, record=self.record.model_copy(update={"cautions": cautions}))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __str__(self) -> str:
        return describe(self.rule, self.description, self.record)

    def __repr__(self) -> str:
        return f"<Endpoint: {text.shape(self.rule)}, fingerprint {self.fingerprint[:12]}>"

    def _repr_svg_(self) -> str | None:
        return notebook.draw(self) if notebook.draw else None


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
