"""The code and the catalogue must agree, also for a caution that no other test provokes."""

import ast
import re
import tomllib
from pathlib import Path
from string import Formatter

import treesurr as ts
from treesurr.report.findings import Severity, catalogue

PACKAGE = Path(ts.__file__).parent


def uses():
    """Each call that makes a finding, as its place, its code and the names of its facts."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            makes = isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "caution",
                "Finding.of",
            )
            if makes and path.name != "errors.py":
                code = ast.literal_eval(node.args[0])
                yield f"{path.name}:{node.lineno}", code, {each.arg for each in node.keywords}


def fields(code):
    return [
        (name, spec) for _, name, spec, _ in Formatter().parse(catalogue()[code]["text"]) if name
    ]


def test_every_call_gives_the_facts_that_its_sentence_needs():
    for place, code, facts in uses():
        assert {re.split(r"[.[]", name)[0] for name, _ in fields(code)} <= facts, place


def test_every_code_is_used_and_is_worded_once():
    files = [tomllib.loads(path.read_text("utf-8")) for path in PACKAGE.glob("findings/*.toml")]
    assert sorted(code for file in files for code in file) == sorted({use[1] for use in uses()})


def test_every_entry_is_well_formed():
    for code, entry in catalogue().items():
        assert entry.keys() <= {"text", "severity"}, code
        assert entry.get("severity", "caution").upper() in Severity.__members__, code
        # A field inside a format would let a user's text be read as part of that format.
        assert not any("{" in spec for _, spec in fields(code)), code
