"""The code that version 0.3.0 exported for twenty endpoints. Never regenerate the sample.

If one is no longer recognized, you have changed its wording: add a line to `released.MENDS`.
"""

import json
import lzma
from pathlib import Path

import pytest

import treesurr as ts
from treesurr.documents.exports import program, released
from treesurr.documents.exports.released import is_export
from treesurr.endpoint import wording

SAMPLE = Path(__file__).parent / "samples" / "exports-0.3.0.json.xz"


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    path, found = tmp_path_factory.mktemp("released") / "endpoint.json", []
    for each in json.loads(lzma.decompress(SAMPLE.read_bytes())):
        path.write_text(each["endpoint"], "utf-8")
        found.append((ts.load_endpoint(path), each["code"]))
    return found


def unrecognized(exports):
    return [
        (position, language)
        for position, (endpoint, code) in enumerate(exports)
        for language, text in code.items()
        if not is_export(text, endpoint, language)
    ]


def test_all_that_the_release_exported_is_recognized(exports):
    assert len(exports) == 20 and unrecognized(exports) == []


def test_today_s_templates_may_change_freely(exports, monkeypatch):
    text = program.Templates.text
    monkeypatch.setattr(
        program.Templates, "text", lambda own, name: text(own, name) if own.release else "new\n"
    )
    assert ts.export(exports[0][0], "html") == "new\n"
    assert unrecognized(exports[:1] + exports[-1:]) == []


def test_a_sentence_may_change_given_its_mend(exports, monkeypatch):
    old, new = "A subject who lacks", "It is our rule that any subject of the trial who is without"
    sentence = wording.missing_values
    monkeypatch.setattr(wording, "missing_values", lambda rule: sentence(rule).replace(old, new))
    assert len(unrecognized(exports[:1])) == 6
    monkeypatch.setattr(released, "MENDS", [*released.MENDS, (old, new)])
    assert unrecognized(exports[:1]) == []


def test_a_mend_never_reaches_a_statement(exports, monkeypatch):
    monkeypatch.setattr(released, "MENDS", [("severe", "grave")])
    endpoint, code = exports[0]
    for language, text in code.items():
        assert not is_export(text.replace("severe", "grave"), endpoint, language)


@pytest.mark.parametrize("language", ["sas", "r", "sql", "python", "define-xml"])
def test_code_with_mended_wording_is_still_refused_if_any_line_is_edited(exports, language):
    endpoint, code = exports[-3]
    lines = code[language].splitlines(keepends=True)
    assert "1 years" in code[language]
    for at, line in list(enumerate(lines))[::7]:
        for new in (f"x{line}", "") if any(map(str.isalnum, line)) else ():
            assert not is_export("".join([*lines[:at], new, *lines[at + 1 :]]), endpoint, language)
