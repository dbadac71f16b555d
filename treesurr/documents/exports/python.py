"""An endpoint as a Python function that needs only the standard library."""

from treesurr.documents.exports.program import (
    Ask,
    Result,
    Rounded,
    Step,
    Sum,
    Templates,
    Truth,
    commented,
    condition_lines,
    heading,
    identifiers,
    indented,
    level_codes,
    program_of,
    spelt,
    summands,
    walk,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Clause, Rule, Variable
from treesurr.tables.words import MISSING_WORDS

_SIGN = ["", "", "def _sign(value):", "    return -1.0 if value < 0 else 1.0"]


def python_function(endpoint: Endpoint, templates: Templates) -> str:
    """A module that defines `score(row)`."""
    rule, program = endpoint.rule, program_of(endpoint.rule)
    names = identifiers([*endpoint.variables, *program.derived], "x_")
    steps = {f"{names[name]} =": step for name, step in program.derived.items()}
    steps["return"] = program.score
    return templates.filled(
        "score.py.txt",
        heading=commented(heading(endpoint), "#"),
        missing_words=repr(sorted(MISSING_WORDS)),
        readings=[f"{names[each.name]} = {_reading(each, rule)}" for each in rule.inputs],
        helpers=_SIGN if rule.decimals else [],
        rule=[line for start, step in steps.items() for line in _statement(start, step, names)],
    )


def _reading(variable: Variable, rule: Rule) -> str:
    if variable.kind != "number":
        blank = " or 0  # a blank is no" if variable.name in rule.flags else ""
        return f"_code(row, {variable.name!a}, {level_codes(variable)!a}){blank}"
    least = ", signed=False" if variable.name in rule.never_negative else ""
    number = f"_number(row, {variable.name!a}{least})"
    if variable.cut_at:
        return f"{variable.cut_at!r} if _cell(row, {variable.name!a}) is None else {number}"
    return number


def _statement(start: str, step: Step, names: dict[str, str]) -> list[str]:
    """Lines that work out the step, and put it after `start`: "return", or an assignment."""

    def result(end: Result) -> list[str]:
        return [f"{start} {spelt(end, names, 'None', repr)}" + (end.note and f"  # {end.note}")]

    def ask(node: Ask, yes: list[str], no: list[str]) -> list[str]:
        return [
            f"if {names[node.name]} is None:",
            f"    {start} None",
            f"elif {names[node.name]} {node.sign} {node.number!r}:",
            *indented(yes, 4),
            "else:",
            *indented(no, 4),
        ]

    def test(word: str, truth: Truth, guard: str, value: int | None) -> list[str]:
        def clause(c: Clause) -> str:
            return f"({names[c.variable]} {guard} {names[c.variable]} {c.sign} {c.threshold!r})"

        inside = indented(condition_lines(truth.condition, clause), 4)
        return [f"{word} (", *inside, "):", f"    {start} {value}"]

    if isinstance(step, Rounded):
        value = names[step.name]
        formula = step.formula(value, "_sign math.floor abs", repr)
        return [f"if {value} is None:", f"    {start} None", "else:", f"    {start} {formula}"]
    if isinstance(step, Truth):
        # It is true if it is so with every missing comparison false; unknown if it could be true.
        met, open_ = test("if", step, "is not None and", 1), test("elif", step, "is None or", None)
        return [*met, *open_, "else:", f"    {start} 0"]
    if not isinstance(step, Sum):
        return walk(step, result, ask)
    total = [f"{start} (", *indented(summands(step, names, repr), 4), ")"]
    if not step.terms:
        return total
    needed = ", ".join(names[name] for _, name in step.terms)
    return [f"if None in [{needed}]:", f"    {start} None", "else:", *indented(total, 4)]
