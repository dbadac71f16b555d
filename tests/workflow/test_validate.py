"""The command `validate`, its folder, and `verify` on that."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import treesurr as ts
from tests.trials import LINEAR, study_of, trial
from treesurr.cli import app
from treesurr.files import sha256_of
from treesurr.workflow.folder import VALIDATION, manifest_for

STUDY = """data = "{name}.csv"
treatment = "arm"
treated = "New"
control = "Placebo"
outcome = "y"
randomized = true
[comparison]
n_bootstrap = 40
rules = {{ usual = "usual.txt" }}
"""


def invoked(*arguments):
    return CliRunner().invoke(app, ["validate", *map(str, arguments)])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("validation")
    ts.BoundLinear(nuisances=LINEAR).fit(study_of()).endpoint_.save(home / "locked.json")
    for seed, name in enumerate(("=second", "third"), 1):
        data = trial(600, seed).replace({"arm": {1: "New", 0: "Placebo"}})
        data.to_csv(home / f"{name}.csv", index=False)
        (home / f"{name}.toml").write_text(STUDY.format(name=name))
    (home / "usual.txt").write_text("s1 > 1: 4\notherwise: 0")
    before = (home / "locked.json").read_bytes()
    result = invoked(home / "locked.json", home / "=second.toml", "--out", home / "out")
    assert result.exit_code == 0, result.output
    assert (home / "locked.json").read_bytes() == before
    return home


def passed(folder, **arguments):
    return {check.name: check.passed for check in ts.verify(folder, **arguments).checks}


def test_the_folder_has_the_new_endpoint_and_verifies(home):
    _, added = ts.load_endpoint(home / "out/endpoint.json").record.evidence
    assert added.source.files == {"=second.csv": sha256_of(home / "=second.csv")}
    assert pd.read_csv(home / "out/studies.csv").study[1] == "'=second"
    assert {"report.pdf", "report.docx", "evidence.svg"} < {
        p.name for p in (home / "out").iterdir()
    }
    assert pd.read_csv(home / "out/rules.csv").method.tolist() == ["bound-linear", "usual"]
    assert all(passed(home / "out", data=home).values())
    assert passed(home / "out")["Validating again"] is None
    assert passed(home / "out", data=home / "third.csv")["Data"] is False


def test_an_edited_result_is_found_behind_a_new_manifest(home, tmp_path):
    folder = Path(shutil.copytree(home / "out", tmp_path / "out"))
    table = pd.read_csv(folder / "leaves.csv")
    table.assign(observed=table.predicted).to_csv(folder / "leaves.csv", index=False)
    manifest = json.loads((folder / "manifest.json").read_text())
    files = {name: (folder / name).read_bytes() for name in manifest["files"]}
    (folder / "manifest.json").write_bytes(manifest_for(manifest["fingerprint"], files, VALIDATION))
    checks = passed(folder, data=home)
    assert checks["Files"] and checks["Validating again"] is False


def test_neither_the_input_nor_earlier_evidence_is_written_over(home):
    kept, third = (home / "out/endpoint.json").read_bytes(), home / "third.toml"
    assert invoked(home / "out/endpoint.json", third, "--out", home / "out", "--force").exit_code
    assert invoked(home / "locked.json", third, "--out", home / "out").exit_code
    assert (home / "out/endpoint.json").read_bytes() == kept


RUN = """data = "first.csv"
treatment = "arm"
outcome = "y"
surrogates = ["s1", "s2"]
randomized = true
[endpoint]
method = "outcome-linear"
[comparison]
methods = ["outcome-linear"]
n_bootstrap = 40
n_refits = 2
validation = "third.toml"
"""


def test_a_study_files_validation_trial_is_evidence_under_its_own_arm_names(home):
    trial(150).to_csv(home / "first.csv", index=False)
    (home / "run.toml").write_text(RUN)
    submission = ts.run(home / "run.toml", home / "submission")
    _, added = submission.endpoint.record.evidence
    assert (added.source.treated, added.subjects) == ("New", 600)
    assert added.source.files["third.csv"] == sha256_of(home / "third.csv")
    assert added.effects.score == pytest.approx(submission.comparison.table.effect.iloc[0])
    assert submission.comparison.assumptions.separate
    assert passed(home / "submission", data=home)["Validation trial"]
    assert passed(home / "submission", data=home / "first.csv")["Validation trial"] is None
