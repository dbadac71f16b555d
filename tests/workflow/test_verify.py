"""What `verify` makes of an edited folder whose manifest was written anew, and kinds of folder."""

import json
import re
import shutil
from dataclasses import replace

import pytest

import treesurr as ts
from tests.endpoint import made_up
from tests.workflow.test_run import findings, forge_manifest
from tests.workflow.test_samples import FORMAT_1, FORMAT_2, FORMAT_3
from treesurr.documents.exports.languages import FILE_NAMES
from treesurr.documents.exports.released import is_export
from treesurr.workflow import verify
from treesurr.workflow.folder import SUBMISSION, Check, write_folder

# A file, a pattern and what its first match becomes. Version 0.3.0 refused each in its own folders.
EDITS = [
    ("score.py", r" <= ", " < "),
    ("score.py", r"return float\(cell\)", "return -float(cell)"),
    ("score.py", r"\Z", "raise SystemExit('This was run.')\n"),
    ("score.py", r"Written by", "Written  by"),
    ("score.R", r" <= ", " < "),
    ("score.R", r"# Written by.*\n", ""),
    ("score.R", r"\n", "\r\n"),
    ("score.sas", r" <= ", " < "),
    ("score.sas", r"Columns read", "*/ Columns read"),
    ("score.sql", r" <= ", " < "),
    ("score.sql", r"Columns read", "Columns used"),
    ("define-method.xml", r" &lt;= ", " &lt; "),
    ("define-method.xml", r"Surrogate endpoint for", "Validated endpoint for"),
    ("score.html", r'"sign": "<="|"sign": "\\u003c="', '"sign": "=="'),
    ("score.html", r"value <= step.number", "value < step.number"),
    ("score.html", r"<style>", "<style>.lead { display: none; }"),
    ("score.html", r"<h1>", "<h1>Approved: "),
]


def copy_of(release, place):
    """A folder of that release. A fresh one is the last release's, exported again today."""
    sample = {"0.1": FORMAT_1, "0.2": FORMAT_2}.get(release, FORMAT_3)
    folder = shutil.copytree(sample / "submission", place / release)
    if release == "fresh":
        endpoint = ts.load_endpoint(folder / "endpoint.json")
        versions = endpoint.record.versions | {"treesurr": ts.__version__}
        endpoint = replace(
            endpoint, record=endpoint.record.model_copy(update={"versions": versions})
        )
        endpoint.save(folder / "endpoint.json", force=True)
        for language, name in FILE_NAMES.items():
            (folder / name).write_bytes(ts.export(endpoint, language).encode())
        forge_manifest(folder)
    return folder


def edit(folder, name, pattern, new):
    text, n_edits = re.subn(pattern, new, (folder / name).read_bytes().decode(), count=1)
    assert n_edits == 1
    (folder / name).write_bytes(text.encode())
    forge_manifest(folder)


@pytest.mark.parametrize("release", ["0.3", "fresh"])
def test_any_edit_of_the_code_is_refused(release, tmp_path):
    folder = copy_of(release, tmp_path)
    assert findings(folder)["Exported code"] is True
    endpoint = ts.load_endpoint(folder / "endpoint.json")
    languages = {name: language for language, name in FILE_NAMES.items()}
    for name, pattern, new in EDITS:
        text = re.sub(pattern, new, (folder / name).read_bytes().decode(), count=1)
        assert not is_export(text, endpoint, languages[name]), (name, pattern)
    edit(folder, *EDITS[0])
    assert findings(folder)["Exported code"] is False


@pytest.mark.parametrize("release", ["0.3", "fresh"])
def test_an_endpoint_whose_label_is_no_longer_the_code_s_is_refused(release, tmp_path):
    folder = copy_of(release, tmp_path)
    endpoint = ts.load_endpoint(folder / "endpoint.json")
    outcome = endpoint.description.outcome.model_copy(update={"label": "Cure"})
    description = endpoint.description.model_copy(update={"outcome": outcome})
    replace(endpoint, description=description).save(folder / "endpoint.json", force=True)
    forge_manifest(folder)
    assert findings(folder)["Exported code"] is False


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_early_code_that_differs_is_never_confirmed_and_needs_its_fingerprint(release, tmp_path):
    folder = copy_of(release, tmp_path)
    edit(folder, "score.R", " <= ", " < ")
    assert findings(folder)["Exported code"] is None
    edit(folder, "score.sql", "Fingerprint: .", "Fingerprint: x")
    assert findings(folder)["Exported code"] is False


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3", "fresh"])
def test_a_folder_needs_all_its_code_and_its_true_cases(release, tmp_path):
    folder = copy_of(release, tmp_path)
    (folder / ("score.py" if release == "0.1" else "score.html")).unlink()
    edit(folder, "test_cases.csv", r"(?m)\d$", "12345")
    found = findings(folder)
    assert (found["Exported code"], found["Test cases"]) == (False, False)


def test_a_new_kind_of_folder_adds_only_its_own_checks(tmp_path, monkeypatch):
    def checks(audit):
        yield Check("Size", audit.text_of("size.csv") == str(audit.endpoint.rule.size), "")

    endpoint = made_up.tree()
    files = {"size.csv": str(endpoint.rule.size).encode()}
    write_folder(tmp_path, "treesurr-size", endpoint, files, force=False)
    with pytest.raises(ts.TreesurrError, match="treesurr-size"):
        ts.verify(tmp_path)
    monkeypatch.setitem(verify.KINDS, "treesurr-size", verify.FolderKind(("size.csv",), checks))
    assert findings(tmp_path) == {"Files": True, "Endpoint": True, "Size": True}
    (tmp_path / "size.csv").write_text("0")
    assert findings(tmp_path) == {"Files": False, "Endpoint": True, "Size": False}


def test_one_kind_of_folder_replaces_another_only_by_force(tmp_path):
    folder = copy_of("0.3", tmp_path)
    endpoint = ts.load_endpoint(folder / "endpoint.json")
    with pytest.raises(ts.TreesurrError, match=SUBMISSION):
        write_folder(folder, "treesurr-size", endpoint, {}, force=False)
    assert ts.verify(folder)
    write_folder(folder, "treesurr-size", endpoint, {}, force=True)
    assert {path.name for path in folder.iterdir()} == {
        ".gitattributes",
        "endpoint.json",
        "manifest.json",
    }
    assert json.loads((folder / "manifest.json").read_text())["format"] == "treesurr-size"
