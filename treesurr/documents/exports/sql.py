"""An endpoint as one SELECT that SQLite and DuckDB read alike."""

import re

from treesurr.documents.exports.names import by_code, column_names, result_name, spellings
from treesurr.documents.exports.source import (
    commented,
    decimal,
    filled,
    heading,
    indented,
    summands,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Branch, LinearRule, Rule, Split, TreeRule, Variable
from treesurr.tables.columns import fold

# Text and DuckDB's NaN sort above all numbers, so they fail this, as do NULL and infinity.
# The casts make SQLite compare as numbers even in a column declared as text.
_IS_FINITE = "BETWEEN CAST(-1e308 AS DOUBLE) AND CAST(1e308 AS DOUBLE)"


def select(endpoint: Endpoint, table: str) -> str:
    """A query for the columns of `table` and the score."""
    rule = endpoint.rule
    names = column_names(endpoint.variables, lambda name: name and "\0" not in name)
    # SQLite reads an unknown "name" as a string, but refuses an unknown t."name".
    columns = {name: f"t.{_quoted(names[name])}" for name in names}
    return filled(
        "score.sql",
        heading=commented(heading(endpoint, names), "--"),
        rule=_tree(rule, columns) if isinstance(rule, TreeRule) else _formula(rule, columns),
        result=result_name(list(names.values())),
        table=".".join(map(_quoted, table.split("."))),
    )


def _quoted(text: str, mark: str = '"') -> str:
    return mark + text.replace(mark, mark * 2) + mark


def _double(value: float) -> str:
    """Without an exponent DuckDB would read a DECIMAL or an integer, which rounds or overflows."""
    digits = decimal(value)
    return digits if "e" in digits else f"{digits}e0"


def _as_number(column: str) -> str:
    return f"CAST({column} AS DOUBLE)"


def _as_text(column: str) -> str:
    return f"LOWER(TRIM(CAST({column} AS TEXT)))"


def _levels(variable: Variable) -> dict[int, list[str]]:
    codes = spellings(variable)
    # A floating-point 1 is cast to '1.0', and SQL cannot close up the spaces inside a level.
    floats = {f"{text}.0": code for text, code in codes.items() if re.fullmatch(r"-?\d+", text)}
    spaced = {
        level.strip().lower(): codes[fold(level)]
        for level in variable.levels
        if fold(level) in codes
    }
    return by_code(codes | {text: c for text, c in (floats | spaced).items() if text not in codes})


def _among(texts: list[str]) -> str:
    return "IN ({})".format(", ".join(_quoted(text, "'") for text in texts) or "NULL")


def _variables(rule: Rule) -> dict[str, Variable]:
    return {variable.name: variable for variable in rule.variables}


def _tree(rule: TreeRule, columns: dict[str, str]) -> list[str]:
    def leaf(branch: Branch) -> list[str]:
        return [f"{_double(branch.value)}  -- leaf {branch.number}"]

    def split(node: Split, _: object, yes: list[str], no: list[str]) -> list[str]:
        variable, column = _variables(rule)[node.variable], columns[node.variable]
        if variable.kind == "number":
            return [
                f"CASE WHEN ({column} {_IS_FINITE}) IS NOT TRUE THEN NULL",
                f"WHEN {_as_number(column)} <= {_double(node.threshold)} THEN",
                *indented(yes),
                "ELSE",
                *indented(no),
                "END",
            ]
        levels = _levels(variable).items()
        low = [text for code, texts in levels if code <= node.threshold for text in texts]
        high = [text for code, texts in levels if code > node.threshold for text in texts]
        return [
            f"CASE WHEN {_as_text(column)} {_among(low)} THEN",
            *indented(yes),
            f"WHEN {_as_text(column)} {_among(high)} THEN",
            *indented(no),
            "END",
        ]

    return rule.fold(leaf, split)


def _formula(rule: LinearRule, columns: dict[str, str]) -> list[str]:
    values = {name: _value(variable, columns[name]) for name, variable in _variables(rule).items()}
    return summands(rule, values, _double)


def _value(variable: Variable, column: str) -> str:
    """The column as a number, or else NULL, which then makes the whole sum NULL."""
    if variable.kind == "number":
        cases = [f"WHEN {column} {_IS_FINITE}", f"THEN {_as_number(column)}"]
    else:
        cases = [
            f"WHEN {_as_text(column)} {_among(texts)} THEN {code}"
            for code, texts in _levels(variable).items()
        ]
    return "\n    ".join(["CASE", *cases]) + "\n  END"
