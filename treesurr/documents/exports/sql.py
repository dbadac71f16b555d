"""An endpoint as one SELECT that SQLite, DuckDB and PostgreSQL read alike.

Each column is read once, whatever its type, into a number or NULL. The rule then sees only those.
"""

import re
from collections.abc import Iterable

from treesurr.documents.exports.program import (
    Ask,
    Result,
    Rounded,
    Step,
    Sum,
    Templates,
    Truth,
    by_code,
    column_names,
    commented,
    condition_lines,
    decimal,
    heading,
    identifiers,
    indented,
    program_of,
    result_name,
    spellings,
    spelt,
    summands,
    walk,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Clause, Variable
from treesurr.tables.words import MISSING_WORDS, normalized

_Path = tuple[list[str], Result]
# Each comparison, and its opposite.
_SIGNS = {"<=": ("<=", ">"), "<": ("<", ">="), "==": ("=", "<>")}


def select(endpoint: Endpoint, table: str, templates: Templates) -> str:
    """A query for the columns of `table` and the score."""
    rule, program = endpoint.rule, program_of(endpoint.rule)
    names = column_names(endpoint.variables, lambda name: name and "\0" not in name)
    aliases = identifiers([*endpoint.variables, *program.derived], "")
    cells, readings = [], []
    for variable in rule.inputs:
        # SQLite reads an unknown "name" as a string, but refuses an unknown t."name".
        column, alias = f"t.{_quoted(names[variable.name])}", aliases[variable.name]
        text, exact = f"text_{alias}", f"exact_{alias}".lower()
        cells.append([f"LOWER(TRIM(CAST({column} AS TEXT))) AS {text}"])
        if variable.kind == "number":
            cells.append([f'{column} AS "{exact.upper()}", CAST({column} AS TEXT) AS {exact}'])
            least = "0" if variable.name in rule.never_negative else "-1e308"
            parts = {"text": text, "exact": exact, "least": least, "name": _quoted(alias)}
            readings.append(templates.lines("number.sql", **parts))
            if variable.cut_at:
                blank = f"COALESCE({text}, '') {_among(sorted(MISSING_WORDS))}"
                readings[-1].insert(1, f"  WHEN {blank} THEN {_double(variable.cut_at)}")
        else:
            readings.append(_level(variable, text, _quoted(alias), variable.name in rule.flags))
    rows = templates.lines("values.sql", values=_listed(readings), cells=_listed(cells))
    for stage in program.stages:
        rows = _with_stage(rows, stage, aliases)
    return templates.filled(
        "score.sql",
        heading=commented(heading(endpoint, names), "--"),
        rule=_expression(program.score, aliases),
        rows=rows,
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


def _level(variable: Variable, text: str, name: str, is_flag: bool) -> list[str]:
    """The code of the level that `text` spells."""
    codes = spellings(variable)
    # SQL cannot close up the spaces inside a level.
    spaced = {
        level.strip().lower(): codes[normalized(level)]
        for level in variable.levels
        if normalized(level) in codes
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
    if is_flag:
        cases.append(f"WHEN COALESCE({text}, '') {_among(sorted(MISSING_WORDS))} THEN 0")
    return [
        "CAST(CASE",
        *indented(cases or ["WHEN FALSE THEN 0"]),
        f"END AS DOUBLE PRECISION) AS {name}",
    ]


def _among(texts: Iterable[str]) -> str:
    return "IN ({})".format(", ".join(_quoted(text, "'") for text in texts))


def _with_stage(rows: list[str], stage: dict[str, Step], aliases: dict[str, str]) -> list[str]:
    """A query for `rows` and the values of one more stage."""
    items = [["v.*"]]
    for name, step in stage.items():
        end = f"AS DOUBLE PRECISION) AS {_quoted(aliases[name])}"
        items.append(["CAST(", *indented(_expression(step, aliases)), end])
    return ["SELECT", *indented(_listed(items)), "FROM (", *indented(rows), ") AS v"]


def _expression(step: Step, aliases: dict[str, str]) -> list[str]:
    """A WHEN for each result, since SQLite cannot parse a deep nest. NULL meets no condition."""
    values = {name: f"v.{_quoted(alias)}" for name, alias in aliases.items()}
    if isinstance(step, Sum):
        return summands(step, values, _double)
    if isinstance(step, Rounded):
        return [step.formula(values[step.name], "SIGN FLOOR ABS", _double)]

    def clause(c: Clause) -> str:
        sign = {"==": "=", "!=": "<>"}.get(c.sign, c.sign)
        return f"{values[c.variable]} {sign} {_double(c.threshold)}"

    if isinstance(step, Truth):  # SQL's AND and OR treat NULL as the rule does.
        inside = indented(condition_lines(step.condition, clause, ("AND", "OR")))
        return ["CASE (", *inside, ") WHEN TRUE THEN 1 WHEN FALSE THEN 0 END"]

    def ask(node: Ask, *sides: list[_Path]) -> list[_Path]:
        return [
            ([f"{values[node.name]} {sign} {_double(node.number)}", *conditions], end)
            for sign, side in zip(_SIGNS[node.sign], sides, strict=True)
            for conditions, end in side
        ]

    def result(end: Result) -> list[_Path]:
        return [([], end)]

    lines = []
    for conditions, end in walk(step, result, ask):
        lines += [
            f"WHEN {' AND '.join(conditions) or 'TRUE'}",
            f"  THEN {spelt(end, values, 'NULL', _double)}" + (end.note and f"  -- {end.note}"),
        ]
    return ["CASE", *indented(lines), "END"]
