"""An endpoint as a function in base R. The file is ASCII, so that any locale can read it."""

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
    commented,
    condition_lines,
    decimal,
    heading,
    identifiers,
    in_ascii,
    indented,
    program_of,
    spellings,
    spelt,
    summands,
    walk,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Clause, Rule, Variable
from treesurr.tables.words import MISSING_WORDS


def r_function(endpoint: Endpoint, templates: Templates) -> str:
    """A script that defines `score(data)`, and nothing else."""
    rule, program = endpoint.rule, program_of(endpoint.rule)
    names = identifiers([*endpoint.variables, *program.derived], "x_")
    steps = {names[name]: step for name, step in program.derived.items()}
    steps["value"] = program.score
    return templates.filled(
        "score.R",
        heading=commented(map(in_ascii, heading(endpoint)), "#"),
        missing_words=_strings(sorted(MISSING_WORDS)),
        readings=[line for each in rule.inputs for line in _reading(each, names[each.name], rule)],
        rule=[line for name, step in steps.items() for line in _assignment(name, step, names)],
    )


def _string(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if " " <= c <= "~" else f"\\U{{{ord(c):04x}}}" for c in escaped) + '"'


def _strings(texts: Iterable[str]) -> str:
    return f"c({', '.join(map(_string, texts))})"


def _reading(variable: Variable, name: str, rule: Rule) -> list[str]:
    if variable.kind == "number":
        signed = ", signed = FALSE" if variable.name in rule.never_negative else ""
        never = [f"{name}[is.na({name})] <- {decimal(variable.cut_at)}"] if variable.cut_at else []
        return [f"{name} <- read_number({_string(variable.name)}{signed})", *never]
    levels = [
        f'"{code}" = {_strings(texts)}' for code, texts in by_code(spellings(variable)).items()
    ]
    listed = [f"{level}," for level in levels[:-1]] + levels[-1:]
    blank = [f"{name}[is.na({name})] <- 0  # a blank is no"] if variable.name in rule.flags else []
    return [f"{name} <- read_code({_string(variable.name)}, list(", *indented(listed), "))", *blank]


def _assignment(target: str, step: Step, names: dict[str, str]) -> list[str]:
    """Nested `ifelse`, which gives NA only where the test on a row's own path is NA."""

    def result(end: Result) -> list[str]:
        return [spelt(end, names, "NA") + (end.note and f"  # {end.note}")]

    def ask(node: Ask, yes: list[str], no: list[str]) -> list[str]:
        code, mark, comment = yes[-1].partition("  #")
        arguments = [*yes[:-1], f"{code},{mark}{comment}", *no]
        test = f"{names[node.name]} {node.sign} {decimal(node.number)}"
        return [f"ifelse({test},", *indented(arguments), ")"]

    def clause(c: Clause) -> str:
        return f"{names[c.variable]} {c.sign} {decimal(c.threshold)}"

    if isinstance(step, Rounded):
        return [f"{target} <- {step.formula(names[step.name], number=decimal)}"]
    if isinstance(step, Truth):  # R's & and | treat NA as the rule does.
        inside = condition_lines(step.condition, clause, ("&", "|"))
        return [f"{target} <- as.numeric(", *indented(inside), ")"]
    if isinstance(step, Sum):
        # Without the brackets R would end the statement at the first line's end.
        return [f"{target} <- (", *indented(summands(step, names)), ")"]
    first, *rest = walk(step, result, ask)
    return [f"{target} <- {first}", *rest]
