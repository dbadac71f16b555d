"""An endpoint as a SAS DATA step. No test runs SAS, so the syntax is kept plain."""

import re
from collections.abc import Iterable
from itertools import groupby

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
    in_ascii,
    indented,
    program_of,
    result_name,
    spellings,
    spelt,
    summands,
    unused,
    walk,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Clause, Variable
from treesurr.errors import TreesurrError
from treesurr.tables.words import MISSING_WORDS

_NAME = re.compile(r"[A-Za-z_]\w{0,31}", re.ASCII)
_TABLE = re.compile(rf"([A-Za-z_]\w{{0,7}}\.)?{_NAME.pattern}", re.ASCII)
_RESERVED = re.compile(r"not|_(n|error|all|numeric|character|char|null|infile|file|iorc)_", re.I)
# At 4 bytes a character this keeps a line within the 256 bytes that older SAS reads.
_LONGEST_STRING = 32


def data_step(endpoint: Endpoint, table: str, templates: Templates) -> str:
    """A step that copies `table` to the data set "scored", adding the score."""
    if not _TABLE.fullmatch(table):
        raise TreesurrError(
            f'"{table}" cannot name a SAS data set. Use up to 32 letters, digits and underscores, '
            'after a library if need be: "adam.adeff".'
        )
    rule, columns = endpoint.rule, column_names(endpoint.variables, _is_name)
    taken = list(columns.values())
    result = result_name(taken)
    program = program_of(rule)
    # These are read into working columns: levels as their codes, and times once they are checked.
    copied = [v for v in rule.inputs if v.kind != "number" or v.name in rule.never_negative]
    working = identifiers([*(variable.name for variable in copied), *program.derived], "_c_", taken)
    numbers = [columns[variable.name] for variable in rule.inputs if variable.kind == "number"]
    values, text = columns | working, unused("_text", taken)
    steps = {values[name]: step for name, step in program.derived.items()}
    steps[result] = program.score
    return templates.filled(
        "score.sas",
        heading=commented(map(_comment, heading(endpoint, columns)), "  "),
        table=table,
        output=unused("scored", [table.split(".")[-1]]),
        result=result,
        checks=_checks(table, taken, numbers, result),
        readings=_readings(copied, columns, working, text, rule.flags, templates),
        rule=[line for name, step in steps.items() for line in _assignment(name, step, values)],
    )


def _is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not _RESERVED.fullmatch(name)


def _comment(line: str) -> str:
    """A line that cannot end or begin a comment, nor call a macro even outside one."""
    live = r"\*(?=/)|/(?=\*)|[&%](?=\w)"
    return re.sub(live, lambda mark: f"<U+{ord(mark[0]):04X}>", in_ascii(line))


def _string(text: str) -> list[str]:
    """The lines of a string, in single quotes because & and % are live between double ones."""
    pieces = []
    for printable, characters in groupby(text, str.isprintable):
        run = "".join(characters)
        for start in range(0, len(run), _LONGEST_STRING):
            piece = run[start : start + _LONGEST_STRING]
            quoted = piece.replace("'", "''")
            pieces.append(f"'{quoted}'" if printable else f"'{piece.encode().hex()}'x")
    return [pieces[0], *(f"    || {piece}" for piece in pieces[1:])]


def _listed(start: str, names: Iterable[str], end: str) -> list[str]:
    """A statement with a list of names, wrapped."""
    first, *rest = commented([" ".join([start, *names]) + end], "")
    return [first.strip(), *rest]


def _checks(table: str, columns: list[str], numbers: list[str], result: str) -> list[str]:
    """Statements that do nothing but fail to compile where SAS would otherwise carry on."""
    lines = []
    if columns:
        lines += ["/* An error here means that a column is absent. */"]
        lines += _listed(f"if 0 then set {table}(keep =", columns, ");")
    if numbers:
        lines += ["/* An error here means that a column of numbers is stored as text. */"]
        lines += _listed(f"array {unused('_numbers', columns)} {{*}} {result}", numbers, ";")
    return lines


def _readings(
    variables: list[Variable],
    columns: dict[str, str],
    codes: dict[str, str],
    text: str,
    flags: tuple[str, ...],
    templates: Templates,
) -> list[str]:
    if not codes:
        return []
    lines = ["", f"length {text} $ 32767;", *_listed("drop", [text, *codes.values()], ";")]
    for variable in variables:
        blank = "0" if variable.name in flags else "."
        column, code = columns[variable.name], codes[variable.name]
        lines += ["", *_reading(variable, column, code, text, blank, templates)]
    return lines


def _reading(
    variable: Variable, column: str, code: str, text: str, blank: str, templates: Templates
) -> list[str]:
    if variable.kind == "number":
        lines = templates.lines("unsigned.sas", column=column, code=code)
        if variable.cut_at:
            lines.append(f"if missing({column}) then {code} = {decimal(variable.cut_at)};")
        return lines
    levels = []
    for number, texts in by_code(spellings(variable)).items():
        for *first, last in map(_string, texts):
            start, *rest = [*first, f"{last} then {code} = {number};"]
            levels += [f"else if {text} = {start}", *rest]
    return templates.lines(
        "level.sas",
        column=column,
        code=code,
        text=text,
        blank=blank,
        missing_words=" ".join(f"'{word}'" for word in sorted(MISSING_WORDS) if word),
        levels=levels,
    )


def _assignment(target: str, step: Step, values: dict[str, str]) -> list[str]:
    def result(end: Result) -> list[str]:
        return [f"{target} = {spelt(end, values, '.')};" + (end.note and f"  /* {end.note} */")]

    def ask(node: Ask, yes: list[str], no: list[str]) -> list[str]:
        sign = "=" if node.sign == "==" else node.sign
        # Missing values sort below every number, and only missing() also sees .A to .Z.
        return [
            f"if missing({values[node.name]}) then {target} = .;",
            f"else if {values[node.name]} {sign} {decimal(node.number)} then do;",
            *indented(yes),
            "end;",
            "else do;",
            *indented(no),
            "end;",
        ]

    def test(start: str, truth: Truth, guard: str, value: str) -> list[str]:
        def clause(c: Clause) -> str:
            name, sign = values[c.variable], {"==": "=", "!=": "ne"}.get(c.sign, c.sign)
            return f"({guard.format(name)} {name} {sign} {decimal(c.threshold)})"

        inside = indented(condition_lines(truth.condition, clause))
        return [f"{start} (", *inside, f") then {target} = {value};"]

    if isinstance(step, Rounded):  # Unlike FLOOR, FLOORZ adds no tolerance of its own.
        value = values[step.name]
        formula = step.formula(value, "sign floorz abs", decimal)
        return [f"if missing({value}) then {target} = .;", f"else {target} = {formula};"]
    if isinstance(step, Truth):
        # It is true if it is so with every missing comparison false; unknown if it could be true.
        met = test("if", step, "not missing({}) and", "1")
        return [*met, *test("else if", step, "missing({}) or", "."), f"else {target} = 0;"]
    if not isinstance(step, Sum):
        return walk(step, result, ask)
    first, *terms = summands(step, values)
    statements = [f"if missing({values[name]}) then {target} = .;" for _, name in step.terms]
    statements.append(f"{target} = {first}")
    lines = [statements[0], *(f"else {each}" for each in statements[1:]), *indented(terms)]
    return [*lines[:-1], f"{lines[-1]};"]
