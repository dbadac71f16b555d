"""A study file and a submission folder of each released format. Never regenerate these."""

import shutil
from pathlib import Path

import pytest

import treesurr as ts
from tests.workflow.test_run import findings, forge_manifest

FORMAT_1 = Path(__file__).parent / "samples" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
FORMAT_3 = FORMAT_1.with_name("format-3")
FINGERPRINT = "e16e6d10dad789def247c30dbab6a1ea215dae3a35c3a9435d94114662029f9d"


def test_the_folder_still_verifies_and_its_endpoint_keeps_its_scores():
    verification = ts.verify(FORMAT_1 / "submission")
    assert verification.ok, str(verification)
    endpoint = ts.load_endpoint(FORMAT_1 / "submission" / "endpoint.json")
    assert endpoint.fingerprint == FINGERPRINT
    assert endpoint.score(ts.read_table(FORMAT_1 / "made_up.csv")).sum() == pytest.approx(641.265)


def test_the_study_file_still_gives_the_study_that_the_endpoint_records():
    record = ts.load_endpoint(FORMAT_1 / "submission" / "endpoint.json").record
    study = ts.load_study(FORMAT_1 / "study.toml")
    assert study.files | {"analysis data": study.cohort.digest()} == record.inputs
    assert study.accounting == record.rows


def test_code_written_without_a_verdict_is_still_confirmed_line_by_line(tmp_path):
    assert ts.verify(FORMAT_2 / "submission").ok
    assert findings(FORMAT_2 / "submission")["Exported code"] is True
    folder = shutil.copytree(FORMAT_2 / "submission", tmp_path / "edited")
    (folder / "score.R").write_bytes((folder / "score.R").read_bytes().replace(b"<=", b"<"))
    forge_manifest(folder)
    assert findings(folder)["Exported code"] is not True


def test_a_point_table_for_survival_still_verifies_and_is_learned_again():
    verification = ts.verify(FORMAT_3 / "submission", data=FORMAT_3)
    assert verification.ok, str(verification)
