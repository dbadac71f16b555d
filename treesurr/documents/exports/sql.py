"""An endpoint as one SELECT that SQLite, DuckDB and PostgreSQL read alike.

Each column is read once, whatever its type, into a number or NULL. The rule then sees only those.
"""

import re
from collections.abc import Iterable

from treesurr.documents.exports.names import (
    by_code,
    column_names,
    identifiers,
    result_name,
    spellings,
)
from treesurr.documents.exports.source import (
    commented,
    decimal,
    filled,
    heading,
    indented,
    summands,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import TreeRule, Variable
from treesurr.tables.columns import fold


def select(endpoint: Endpoint, table: str) -> str:
    """A query for the columns of `table` and the score."""
    rule = endpoint.rule
    names = column_names(endpoint.variables, lambda name: name and "\0" not in name)
    aliases = identifiers(endpoint.variables, "")
    values = {name: f"v.{_quoted(alias)}" for name, alias in aliases.items()}
    cells, readings = [], []
    for variable in rule.variables:
        # SQLite reads an unknown "name" as a string, but refuses an unknown t."name".
        column, alias = f"t.{_quoted(names[variable.name])}", aliases[variable.name]
        text, exact = f"text_{alias}", f"exact_{alias}".lower()
        cells.append([f"LOWER(TRIM(CAST({column} AS TEXT))) AS {text}"])
        if variable.kind == "number":
            cells.append([f'{column} AS "{exact.upper()}", CAST({column} AS TEXT) AS {exact}'])
            number = filled("number.sql", text=text, exact=exact, name=_quoted(alias))
            readings.append(number.splitlines())
        else:
            readings.append(_level(variable, text, _quoted(alias)))
    return filled(
        "score.sql",
        heading=commented(heading(endpoint, names), "--"),
        rule=_tree(rule, values) if isinstance(rule, TreeRule) else summands(rule, values, _double),
        values=_listed(readings),
        cells=_listed(cells),
        result=result_name(list(names.values())),
        table=".".join(map(_quoted, table.split("."))),
    )


def _listed(items: list[list[str]]) -> list[str]:
    """The lines of a SELECT's items, with a comma after each but the last."""
    *others, final = items or [["NULL AS nothing_read"]]
    return [line for *lines, last in others for line in (*lines, f"{last},")] + final


def _quoted(text: str, mark: str = '"') -> str:
    return mark + text.replace(mark, mark * 2) + mark


def _double(value: float) -> str:
    """Without an exponent DuckDB would read a DECIMAL or an integer, which rounds or overflows."""
    digits = decimal(value)
    return digits if "e" in digits else f"{digits}e0"


def _level(variable: Variable, text: str, name: str) -> list[str]:
    """The code of the level that `text` spells."""
    codes = spellings(variable)
    # SQL cannot close up the spaces inside a level.
    spaced = {
        level.strip().lower(): codes[fold(level)]
        for level in variable.levels
        if fold(level) in codes
    }
    # A floating-point or decimal column spells 1 as '1.0' or '1.00'.
    numerals = {
        spelling if "." in spelling else f"{spelling}.": code
        for spelling, code in codes.items()
        if re.fullmatch(r"-?\d+(\.\d*[1-9])?", spelling)
    }
    tests = {text: spaced | codes, f"RTRIM({text}, '0')": numerals}
    cases = [
        f"WHEN {tested} {_among(texts)} THEN {code}"
        for tested, known in tests.items()
        for code, texts in by_code(known).items()
    ]
    return [
        "CAST(CASE",
        *indented(cases or ["WHEN FALSE THEN 0"]),
        f"END AS DOUBLE PRECISION) AS {name}",
    ]


def _among(texts: Iterable[str]) -> str:
    return "IN ({})".format(", ".join(_quoted(text, "'") for text in texts))


def _tree(rule: TreeRule, values: dict[str, str]) -> list[str]:
    """A WHEN for each leaf, since SQLite cannot parse a deep nest. NULL meets no condition."""
    lines = []
    for branch in rule.branches():
        conditions = " AND ".join(
            f"{values[answer.variable]} {'<=' if answer.yes else '>'} {_double(answer.threshold)}"
            for answer in branch.answers
        )
        lines += [
            f"WHEN {conditions or 'TRUE'}",
            f"  THEN {_double(branch.value)}  -- leaf {branch.number}",
        ]
    return ["CASE", *indented(lines), "END"]
