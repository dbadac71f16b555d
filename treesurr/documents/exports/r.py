"""An endpoint as a function in base R. The file is ASCII, so that any locale can read it."""

from collections.abc import Iterable

from treesurr.documents.exports.names import by_code, identifiers, spellings
from treesurr.documents.exports.source import (
    commented,
    decimal,
    filled,
    heading,
    in_ascii,
    indented,
    summands,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Branch, LinearRule, Split, TreeRule, Variable
from treesurr.tables.columns import MISSING_WORDS


def r_function(endpoint: Endpoint) -> str:
    """A script that defines `score(data)`, and nothing else."""
    rule, names = endpoint.rule, identifiers(endpoint.variables, "x_")
    return filled(
        "score.R",
        heading=commented(map(in_ascii, heading(endpoint)), "#"),
        missing_words=_strings(sorted(MISSING_WORDS)),
        readings=[line for each in rule.variables for line in _reading(each, names[each.name])],
        rule=_tree(rule, names) if isinstance(rule, TreeRule) else _formula(rule, names),
    )


def _string(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if " " <= c <= "~" else f"\\U{{{ord(c):04x}}}" for c in escaped) + '"'


def _strings(texts: Iterable[str]) -> str:
    return f"c({', '.join(map(_string, texts))})"


def _reading(variable: Variable, name: str) -> list[str]:
    if variable.kind == "number":
        return [f"{name} <- read_number({_string(variable.name)})"]
    levels = [
        f'"{code}" = {_strings(texts)}' for code, texts in by_code(spellings(variable)).items()
    ]
    listed = [f"{level}," for level in levels[:-1]] + levels[-1:]
    return [f"{name} <- read_code({_string(variable.name)}, list(", *indented(listed), "))"]


def _tree(rule: TreeRule, names: dict[str, str]) -> list[str]:
    """Nested `ifelse`, which gives NA only where the test on a row's own path is NA."""

    def leaf(branch: Branch) -> list[str]:
        return [f"{decimal(branch.value)}  # leaf {branch.number}"]

    def split(node: Split, _: object, yes: list[str], no: list[str]) -> list[str]:
        code, mark, comment = yes[-1].partition("  #")
        arguments = [*yes[:-1], f"{code},{mark}{comment}", *no]
        test = f"{names[node.variable]} <= {decimal(node.threshold)}"
        return [f"ifelse({test},", *indented(arguments), ")"]

    first, *rest = rule.fold(leaf, split)
    return [f"value <- {first}", *rest]


def _formula(rule: LinearRule, names: dict[str, str]) -> list[str]:
    # Without the brackets R would end the statement at the first line's end.
    return ["value <- (", *indented(summands(rule, names)), ")"]
