"""The endpoint file and its fingerprint: written whole, and read only if it is what was locked."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NoReturn

from pydantic import ValidationError

from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.rule import (
    Clause,
    Condition,
    Frozen,
    LinearRule,
    LineRule,
    PointRule,
    Rule,
    TreeRule,
    Variable,
)
from treesurr.errors import TreesurrError, listing
from treesurr.files import PathLike, as_path, failing_to, read_bytes, write_file
from treesurr.report.text import harmless

# --------------------------------------------------------------------------------------------------
# The canonical form of a rule, and its SHA-256. Changing either changes the file format.
# --------------------------------------------------------------------------------------------------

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
    always = {"name": variable.name, "kind": variable.kind, "levels": list(variable.levels)}
    later = {"cut_at": variable.cut_at, "decimals": variable.decimals}
    return always | {key: value for key, value in later.items() if value is not None}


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


def _lines(rule: LineRule) -> dict[str, Any]:
    lines = [{"condition": _condition(line.condition), "value": line.value} for line in rule.lines]
    return {"lines": lines, "otherwise": rule.otherwise}


def _condition(asked: Condition) -> dict[str, Any]:
    if isinstance(asked, Clause):
        return {"variable": asked.variable, "sign": asked.sign, "threshold": asked.threshold}
    return {"all" if asked.word == "and" else "any": [_condition(part) for part in asked.parts]}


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
    "lines": _lines,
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


# --------------------------------------------------------------------------------------------------
# The endpoint file: written whole, and read only if it is exactly what was locked.
# --------------------------------------------------------------------------------------------------

FORMAT_VERSION = 4
# The format that brought each key. An endpoint is written in the lowest format that holds it.
_ADDED_TO_RULE = {"event_times": 2, "gates": 2, "limits": 2, "items": 3, "flags": 3, "lines": 4}
_ADDED_TO_EVENT_TIME = {"competing": 3}
_ADDED_TO_COLUMN = {"codes": 3}
_ADDED_TO_VARIABLE = {"cut_at": 3, "decimals": 4}
_ADDED_TO_ARM = {"gate_subjects": 2, "gate_shares": 2}
_ADDED_TO_DESCRIPTION = {"survival": 2}
MOST_BYTES = 16 * 2**20
MOST_NESTING = 64

_READINGS = ("Leaf", "Split", "Clause", "AllOf", "AnyOf")
_RESTORE = "Restore the original file, or learn the endpoint again."
_NAME_ANOTHER = 'Name a file written by "treesurr fit", "treesurr run" or Endpoint.save.'
_TOO_DEEP = f"it is nested deeper than the limit of {MOST_NESTING} levels. {_NAME_ANOTHER}"


class Contents(Frozen):
    """The top level of the file."""

    format_version: int
    fingerprint: str
    rule: Rule
    description: Description
    record: Record
    checksum: str


class _UnusableError(Exception):
    """Why some bytes are not an endpoint; the caller adds the file's name."""


def write_endpoint(
    path: PathLike, rule: Rule, description: Description, record: Record, *, force: bool
) -> None:
    """Write the file, unless that would lose something else and `force` is off."""
    content = endpoint_bytes(rule, description, record)
    if not force:
        check_replaceable(path, fingerprint_of(rule), record)
    write_file(path, content)


def endpoint_bytes(rule: Rule, description: Description, record: Record) -> bytes:
    """The file's content."""
    document: dict[str, Any] = {
        "fingerprint": fingerprint_of(rule),
        "rule": rule_as_json(rule),
        "description": _described(description),
        "record": record.model_dump(mode="json"),
    }
    if description.stated_better:  # Under "chosen", it needs no newer format.
        document["record"]["chosen"]["better"] = description.stated_better
    document = {"format_version": max(_added_keys(document).values(), default=1), **document}
    text = json.dumps({**document, "checksum": digest(document)}, indent=2, ensure_ascii=False)
    # An undecodable file name leaves lone surrogates in text; this writes them as JSON escapes.
    content = f"{text}\n".encode(errors="backslashreplace")
    try:
        _parse(content)  # A file that could not be read back must never be written.
    except _UnusableError as error:
        raise TreesurrError(f"Cannot save the endpoint: {error}") from None
    return content


def _described(description: Description) -> dict[str, Any]:
    """The description without the keys of later formats, where they say nothing."""
    written = description.model_dump(mode="json")
    for arm in ("treated", "control"):
        written[arm] = {k: v for k, v in written[arm].items() if v or k not in _ADDED_TO_ARM}
    for column in (written["outcome"], *written["columns"]):
        for key in [key for key in _ADDED_TO_COLUMN if not column[key]]:
            del column[key]
    return {k: v for k, v in written.items() if v or k not in _ADDED_TO_DESCRIPTION}


def _added_keys(document: dict[str, Any]) -> dict[str, int]:
    """The keys that format 1 lacks, each with the format that brought it."""
    description = document["description"]
    places = [
        (document["rule"], _ADDED_TO_RULE),
        *((variable, _ADDED_TO_VARIABLE) for variable in document["rule"]["variables"]),
        *((each, _ADDED_TO_EVENT_TIME) for each in document["rule"].get("event_times", ())),
        *((each, _ADDED_TO_COLUMN) for each in description.get("columns", ())),
        (description["outcome"], _ADDED_TO_COLUMN),
        (description["treated"] | description["control"], _ADDED_TO_ARM),
        (description, _ADDED_TO_DESCRIPTION),
    ]
    return {key: added[key] for present, added in places for key in added if key in present}


def read_endpoint(path: PathLike) -> Contents:
    """The checked contents of an endpoint file."""
    content = read_bytes(path, most=MOST_BYTES)
    try:
        return _parse(content)
    except _UnusableError as error:
        raise TreesurrError(f'Cannot use "{path}": {harmless(str(error))}') from None


def check_replaceable(path: PathLike, fingerprint: str, record: Record | None = None) -> None:
    """Refuse if `path` holds anything other than an intact endpoint with this fingerprint.

    Refuse too if it holds a judgement of that endpoint which the new `record` lacks.
    """
    with failing_to("write", path):
        if not as_path(path).is_file() or as_path(path).stat().st_size == 0:
            return
    try:
        existing = read_endpoint(path)
    except TreesurrError:
        holds = "something other than an intact endpoint"
    else:
        if existing.fingerprint != fingerprint:
            other = existing.fingerprint[:12]
            holds = f"another locked endpoint (fingerprint {other}, not {fingerprint[:12]})"
        elif record and (lost := [*_judgements(existing.record) - _judgements(record)]):
            holds = f"this endpoint with {listing(sorted(lost))}, which would be lost"
        else:
            return
    raise TreesurrError(
        f'"{path}" already holds {holds}. '
        "Choose another name, or replace it with --force (force=True in Python)."
    )


def _judgements(record: Record) -> set[str]:
    """What later work has added to a record, and learning the rule again would not bring back."""
    against = any(each.side == "against" for each in record.cautions)
    held = {
        "a verdict": record.verdict,
        # Versions 0.1 and 0.2 had only cautions. A new verdict takes their place.
        "the cautions on it": record.verdict or against,
        "evidence across trials": "across_trials" in record.chosen,
    }
    studies = {f"evidence from the study {(each.data or '')[:12]}" for each in record.validations}
    return {name for name, present in held.items() if present} | studies


def _parse(content: bytes) -> Contents:
    document = _as_json(content)
    _check_version(document)
    contents = _validated(document)
    version = contents.format_version
    if later := [key for key, since in _added_keys(document).items() if since > version]:
        raise _UnusableError(
            f'it says that it has format {version}, which has no "{min(later)}", so it was edited. '
            f"{_RESTORE}"
        )
    if contents.fingerprint != fingerprint_of(contents.rule):
        raise _UnusableError(
            f"its rule does not match its fingerprint, so it was edited after locking. {_RESTORE}"
        )
    # The checksum covers the values as written, so defaults added later leave old files valid.
    if contents.checksum != digest({k: v for k, v in document.items() if k != "checksum"}):
        raise _UnusableError(
            "it does not match its checksum, so its labels, units or record were edited after "
            f"locking. {_RESTORE}"
        )
    return _with_direction(contents)


def _with_direction(contents: Contents) -> Contents:
    """With the better direction moved back from the record to the description."""
    chosen = dict(contents.record.chosen)
    if (better := chosen.pop("better", None)) not in (None, "higher", "lower"):
        raise _UnusableError(f'its "better" is neither "higher" nor "lower". {_RESTORE}')
    description = contents.description.model_copy(update={"stated_better": better})
    record = contents.record.model_copy(update={"chosen": chosen})
    return contents.model_copy(update={"description": description, "record": record})


def _as_json(content: bytes) -> dict[str, Any]:
    if len(content) > MOST_BYTES:
        raise _UnusableError(f"it is larger than the limit of {MOST_BYTES // 2**20} MiB.")
    # This lenient decoding only tells what kind of file it is. Both follow a byte-order mark.
    text = content.decode(json.detect_encoding(content), errors="replace").strip()
    if not text:
        raise _UnusableError(f"it is empty. {_RESTORE}")
    if not text.startswith("{"):
        raise _UnusableError(f"it is not an endpoint file (not a JSON object). {_NAME_ANOTHER}")
    try:
        document = json.loads(content, object_pairs_hook=_no_repeats, parse_constant=_not_finite)
    except RecursionError:
        raise _UnusableError(_TOO_DEEP) from None
    except ValueError as error:
        where = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise _UnusableError(
            f"it is truncated or damaged (not valid JSON{where}). {_RESTORE}"
        ) from None
    if _nesting(document) > MOST_NESTING:
        raise _UnusableError(_TOO_DEEP)
    return document


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """With a repeated key, a person would read the first value and the program the last."""
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if key in seen:
            raise _UnusableError(f'the key "{key[:60]}" is repeated, so it was edited. {_RESTORE}')
        seen[key] = value
    return seen


def _not_finite(word: str) -> NoReturn:
    raise _UnusableError(f"it holds {word}, which is not a finite number. {_RESTORE}")


def _nesting(document: Any) -> int:
    depth, level = 0, [document]
    while level:
        depth += 1
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    return depth


def _check_version(document: dict[str, Any]) -> None:
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise _UnusableError(
            f'it is not an endpoint file (no valid "format_version"). {_NAME_ANOTHER}'
        )
    if version > FORMAT_VERSION:
        raise _UnusableError(
            f"it has the newer format version {version}, and this treesurr reads up to "
            f"version {FORMAT_VERSION}. Upgrade treesurr."
        )


def _validated(document: dict[str, Any]) -> Contents:
    try:
        return Contents.model_validate(document)
    except ValidationError as error:
        # A node is tried both as a leaf and as a split. The real complaint is the deepest, under
        # whichever reading drew fewer.
        problems = error.errors()
        drawn = Counter(each["loc"][:-1] for each in problems)
        problem = max(problems, key=lambda each: (len(each["loc"]), -drawn[each["loc"][:-1]]))
        place = ".".join(str(key)[:60] for key in problem["loc"] if key not in _READINGS)
        place = re.sub(r"^rule\.(tree|lines|linear|points)", "rule", place)
        raise _UnusableError(
            f"it was edited or is not an endpoint file ({place}: {problem['msg'][:200]}). "
            f"{_RESTORE}"
        ) from None
