import hashlib
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import treesurr as ts
from tests.cautions import found
from tests.documents.dossiers import both_texts, pages
from tests.optional import need_module
from tests.trials import trial
from treesurr.workflow.folder import manifest_for

STUDY = """
data = "data/trial.csv"
subject = "id"
treatment = "arm"
outcome = "y"
surrogates = ["s1", "s2"]
covariates = ["age"]
randomized = true
[endpoint]
max_depth = 2
[comparison]
methods = ["bound-linear"]
n_folds = 2
n_bootstrap = 100
n_refits = 3
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    (home / "data").mkdir()
    trial().assign(id=[f"SUBJ-{i:04}" for i in range(400)]).to_csv(
        home / "data/trial.csv", index=False
    )
    (home / "study.toml").write_text(STUDY)
    ts.run(home / "study.toml", home / "out")
    return home


@pytest.fixture
def folder(home, tmp_path):
    return Path(shutil.copytree(home / "out", tmp_path / "copy"))


UNLISTED = ("manifest.json", ".gitattributes")


def findings(folder, **settings):
    return {check.name: check.passed for check in ts.verify(folder, **settings).checks}


def forge_manifest(folder):
    files = {path.name: path.read_bytes() for path in folder.iterdir() if path.name not in UNLISTED}
    fingerprint = json.loads(files["endpoint.json"])["fingerprint"]
    (folder / "manifest.json").write_bytes(manifest_for(fingerprint, files))


def test_the_manifest_lists_every_file_and_none_holds_a_subject(home, folder):
    listed = json.loads((folder / "manifest.json").read_text())["files"]
    files = {path.name: path.read_bytes() for path in folder.iterdir() if path.name not in UNLISTED}
    assert listed == {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    assert {"dossier.pdf", "dossier.docx", "tree.svg", "score.sas", "test_cases.csv"} <= set(files)
    assert b"\nnumpy==" in files["requirements-as-run.txt"]
    assert b"pydl8" not in files["requirements-as-run.txt"]
    assert not any(b"SUBJ-" in content or bytes(home) in content for content in files.values())


def test_a_rerun_elsewhere_gives_the_same_bytes(home, tmp_path, cli):
    shutil.copytree(home, tmp_path / "moved", ignore=shutil.ignore_patterns("out"))
    assert "Fingerprint" in cli("run", "moved/study.toml", "--out", "again", "--jobs", 1).stdout
    for path in (home / "out").iterdir():
        assert (tmp_path / "again" / path.name).read_bytes() == path.read_bytes(), path.name


@pytest.mark.parametrize("verbose", [[], ["--verbose"]])
def test_run_gives_the_verdict_first_and_each_caution_once_by_weight(cli, verbose):
    data = trial().assign(id=range(400), y=lambda d: d.y - 4 * d.arm)
    data.loc[(data.arm == 1) & (data.id < 100), "s1"] = None
    data.to_csv("trial.csv", index=False)
    Path("study.toml").write_text(STUDY.replace("data/", ""))
    result = cli("run", "study.toml", "--jobs", 1, *verbose)
    endpoint = ts.load_endpoint("submission/endpoint.json")
    assert endpoint.verdict.side == "against"
    assert result.stdout.startswith(endpoint.verdict.headline)
    assert ("bound-linear" in result.stdout) == bool(verbose)
    assert str(Path("submission/dossier.pdf")) in result.stderr
    told = " ".join((result.stderr + result.stdout).split())
    cautions = endpoint.record.cautions
    assert all(told.count(f"Caution: {text}") == 1 for text in cautions)
    in_order = ["wrong-way", "direct-effect", "dropout-differs", "rows-left-out-by-arm"]
    places = [told.rindex(f"Caution: {found(cautions, code)}") for code in in_order]
    assert places == sorted(places)


def test_a_refused_run_still_tells_its_cautions(cli, folder):
    data = trial().assign(id=range(400), s1=lambda d: d.s1.where(d.id > 50))
    data.to_csv("trial.csv", index=False)
    Path("study.toml").write_text(STUDY.replace("data/", ""))
    told = cli("run", "study.toml", "--out", folder, status=1).stderr
    assert told.index("51 of 400") < told.index("--force")


def test_without_the_data_verify_says_what_it_could_not_check(folder, cli):
    assert findings(folder) == {
        **dict.fromkeys(["Files", "Endpoint", "Test cases", "Exported code"], True),
        **dict.fromkeys(["Data", "Learning again", "Second solver"]),
    }
    assert "trial.csv" in cli("verify", folder).stdout


@pytest.mark.parametrize("place", ["data/trial.csv", "data", "."])
def test_with_the_data_everything_is_checked(home, folder, place):
    need_module("pydl85")
    assert set(findings(folder, data=home / place).values()) == {True}


def test_other_data_are_a_mismatch(folder, tmp_path, cli):
    trial(seed=1).to_csv(tmp_path / "trial.csv", index=False)
    assert findings(folder, data="trial.csv")["Data"] is False
    cli("verify", folder, "--data", "trial.csv", status=1)


def test_a_change_to_any_file_is_a_mismatch(folder):
    for path in folder.iterdir():
        if path.name not in UNLISTED:
            content = path.read_bytes()
            path.write_bytes(content + b" ")
            files = ts.verify(folder).checks[0]
            assert files.passed is False and path.name in files.detail
            path.unlink()
            assert not ts.verify(folder)
            path.write_bytes(content)
    assert ts.verify(folder)


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("score.R", "Exported code"),
        ("score.html", "Exported code"),
        ("test_cases.csv", "Test cases"),
    ],
)
def test_a_changed_score_is_caught_even_with_a_new_manifest(folder, name, check):
    value = str(abs(ts.load_endpoint(folder / "endpoint.json").rule.branches()[0].value))
    (folder / name).write_text((folder / name).read_text("utf-8").replace(value, "99"), "utf-8")
    forge_manifest(folder)
    assert [name for name, passed in findings(folder).items() if passed is False] == [check]


def test_a_new_folder_s_code_needs_its_verdict_even_with_a_new_manifest(folder):
    lines = (folder / "score.R").read_bytes().splitlines(keepends=True)
    (folder / "score.R").write_bytes(b"".join(line for line in lines if b"Verdict" not in line))
    forge_manifest(folder)
    assert findings(folder)["Exported code"] is False


def test_a_point_table_s_folder_has_a_sheet_which_goes_when_a_tree_replaces_it(home, tmp_path):
    (home / "points.toml").write_text(STUDY.replace("max_depth = 2", 'method = "point-table"'))
    ts.run(home / "points.toml", tmp_path)
    assert "scoring-sheet.pdf" in json.loads((tmp_path / "manifest.json").read_text())["files"]
    assert set(findings(tmp_path, data=home).values()) == {True}
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    fingerprint = ts.load_endpoint(tmp_path / "endpoint.json").fingerprint
    assert all(fingerprint[:12] in text for text in both_texts(files))
    (tmp_path / "notes.txt").write_text("mine")
    ts.run(home / "study.toml", tmp_path, force=True)
    assert not (tmp_path / "scoring-sheet.pdf").exists() and (tmp_path / "notes.txt").exists()


def test_a_new_folder_needs_its_page_even_with_a_new_manifest(folder):
    (folder / "score.html").unlink()
    forge_manifest(folder)
    assert findings(folder)["Exported code"] is False


def test_a_tree_that_is_not_the_optimum_is_caught_by_both_solvers(home, folder):
    need_module("pydl85")
    honest = ts.load_endpoint(folder / "endpoint.json")
    stump = ts.BoundTree(max_depth=1).fit(ts.load_study(home / "study.toml")).endpoint_
    record = honest.record.model_copy(update={"solver": stump.record.solver})
    replace(stump, record=record).save(folder / "endpoint.json", force=True)
    forge_manifest(folder)
    passed = findings(folder, data=home)
    assert (passed["Learning again"], passed["Second solver"]) == (False, False)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "newer format"), ({"files": {"../x": "0" * 64}}, "damaged")],
)
def test_a_manifest_that_cannot_be_used_is_refused(folder, change, message):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ts.TreesurrError, match=message):
        ts.verify(folder)


def test_an_edited_dossier_or_another_endpoint_is_replaced_only_by_force(home, folder):
    (folder / "dossier.docx").write_bytes(b"a week of a medical writer's work")
    with pytest.raises(ts.TreesurrError, match=r"dossier\.docx.*--force"):
        ts.run(home / "study.toml", folder)
    (home / "stump.toml").write_text(STUDY.replace("max_depth = 2", "max_depth = 1"))
    with pytest.raises(ts.TreesurrError, match=r"endpoint\.json.*--force"):
        ts.run(home / "stump.toml", folder)
    assert (folder / "dossier.docx").read_bytes().startswith(b"a week")
    assert ts.run(home / "stump.toml", folder, force=True).endpoint.rule.size == 2
    assert ts.verify(folder)


def test_the_demo_locks_a_proven_tree_and_verifies_from_its_own_data(cli):
    screen = cli("demo", "--out", "star", "--jobs", 1).stdout
    endpoint = ts.load_endpoint("star/endpoint.json")
    assert screen.startswith(endpoint.verdict.headline) and len(screen.splitlines()) <= 35
    contents = pages({"dossier.pdf": Path("star/dossier.pdf").read_bytes()}).get_toc()
    appendix = next(mark for mark in contents if mark.get_title().startswith("A "))
    assert appendix.get_dest().get_index() <= 8
    assert endpoint.verdict.advice[0][:40] in Path("star/advice.txt").read_text("utf-8")
    assert endpoint.rule.depth == 3 and endpoint.record.solver.proven_optimal
    assert findings("star")["Learning again"] is True
    Path("star/study.toml").write_text("# mine")
    assert "--force" in cli("demo", "--out", "star", status=1).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")
def test_the_command_with_forked_workers_writes_what_one_process_wrote(home, tmp_path):
    command = [sys.executable, "-m", "treesurr", "run", home / "study.toml", "--jobs", "2"]
    subprocess.run([*command, "--out", tmp_path], check=True, capture_output=True)
    for path in (home / "out").iterdir():
        assert (tmp_path / path.name).read_bytes() == path.read_bytes(), path.name
