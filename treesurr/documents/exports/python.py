"""An endpoint as a Python function that needs only the standard library."""

from treesurr.documents.exports.names import identifiers, level_codes
from treesurr.documents.exports.source import commented, filled, heading, indented, summands
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.rule import Branch, LinearRule, Split, TreeRule, Variable
from treesurr.tables.columns import MISSING_WORDS


def python_function(endpoint: Endpoint) -> str:
    """A module that defines `score(row)`."""
    rule, names = endpoint.rule, identifiers(endpoint.variables, "x_")
    return filled(
        "score.py.txt",
        heading=commented(heading(endpoint), "#"),
        missing_words=repr(sorted(MISSING_WORDS)),
        readings=[f"{names[variable.name]} = {_reading(variable)}" for variable in rule.variables],
        rule=_tree(rule, names) if isinstance(rule, TreeRule) else _formula(rule, names),
    )


def _reading(variable: Variable) -> str:
    if variable.kind == "number":
        return f"_number(row, {variable.name!a})"
    return f"_code(row, {variable.name!a}, {level_codes(variable)!a})"


def _tree(rule: TreeRule, names: dict[str, str]) -> list[str]:
    def leaf(branch: Branch) -> list[str]:
        return [f"return {branch.value!r}  # leaf {branch.number}"]

    def split(node: Split, _: object, yes: list[str], no: list[str]) -> list[str]:
        name = names[node.variable]
        return [
            f"if {name} is None:",
            "    return None",
            f"elif {name} <= {node.threshold!r}:",
            *indented(yes, 4),
            "else:",
            *indented(no, 4),
        ]

    return rule.fold(leaf, split)


def _formula(rule: LinearRule, names: dict[str, str]) -> list[str]:
    guard = [f"if None in [{', '.join(names.values())}]:", "    return None"] if names else []
    return [*guard, "return (", *indented(summands(rule, names, repr), 4), ")"]
