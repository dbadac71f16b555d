"""The canonical form of a rule, and its SHA-256. Changing either changes the file format."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

from treesurr.endpoint.rule import LinearRule, PointRule, Rule, TreeRule
from treesurr.endpoint.variable import Variable

# From here up, Python writes a float with an exponent, and so does the canonical form.
_EXPONENT_FROM = 1e16


def fingerprint_of(rule: Rule) -> str:
    """The SHA-256 of the rule alone, in hexadecimal."""
    return digest(rule_as_json(rule))


def rule_as_json(rule: Rule) -> dict[str, Any]:
    """The rule as the file holds it; spelt out here so that no library decides what is hashed."""
    variables = [_variable(variable) for variable in rule.variables]
    body = _BODIES[rule.form](rule)
    return _whole_as_integers({"form": rule.form, "variables": variables, **_ahead(rule), **body})


def digest(value: Any) -> str:
    """The SHA-256 of a JSON value written with sorted keys, no spaces and ASCII escapes."""
    text = json.dumps(_whole_as_integers(value), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def _variable(variable: Variable) -> dict[str, Any]:
    cut = {} if variable.cut_at is None else {"cut_at": variable.cut_at}
    return {"name": variable.name, "kind": variable.kind, "levels": list(variable.levels), **cut}


def _ahead(rule: Rule) -> dict[str, Any]:
    """Event times and gates. A rule without them has no such keys, and so hashes as in format 1."""
    parts = {
        "event_times": [
            {
                "time": each.time,
                "event": _variable(each.event),
                "events": list(each.events),
                "landmark": each.landmark,
            }
            | ({"competing": list(each.competing)} if each.competing else {})
            for each in rule.event_times
        ],
        "gates": [{"variable": gate.variable, "score": gate.score} for gate in rule.gates],
        "flags": list(rule.flags),
    }
    return {key: part for key, part in parts.items() if part}


def _tree(rule: TreeRule) -> dict[str, Any]:
    root: dict[str, Any] = rule.walk(
        lambda branch: {"value": branch.value},
        lambda split, _, yes, no: {
            "variable": split.variable,
            "threshold": split.threshold,
            "yes": yes,
            "no": no,
        },
    )
    return {"tree": root}


def _formula(rule: LinearRule) -> dict[str, Any]:
    terms = [{"variable": term.variable, "coefficient": term.coefficient} for term in rule.terms]
    return {"intercept": rule.intercept, "terms": terms, **_limits(rule)}


def _point_table(rule: PointRule) -> dict[str, Any]:
    items = [
        {"variable": item.variable, "thresholds": [*item.thresholds], "points": [*item.points]}
        for item in rule.items
    ]
    return {"intercept": rule.intercept, "unit": rule.unit, "items": items, **_limits(rule)}


def _limits(rule: Rule) -> dict[str, Any]:
    return {} if rule.limits is None else {"limits": list(rule.limits)}


_BODIES: dict[str, Callable[[Any], dict[str, Any]]] = {
    "tree": _tree,
    "linear": _formula,
    "points": _point_table,
}


def _whole_as_integers(value: Any) -> Any:
    """JSON tools rewrite 7.0 as 7 and -0.0 as 0, so each pair must hash alike."""
    if isinstance(value, dict):
        return {key: _whole_as_integers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_whole_as_integers(item) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < _EXPONENT_FROM:
        return int(value)
    return value
