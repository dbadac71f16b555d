import pandas as pd
import pytest
from typer.testing import CliRunner

import treesurr as ts
from tests.documents.dossiers import both_texts, check_page_rules
from tests.optional import need_module
from treesurr.cli import app
from treesurr.datasets import demos

STUDY = """
data = "data.csv"
treatment = "arm"
randomized = true
outcome = "days"
surrogates = ["med?"]
covariates = ["x?"]
incomplete = "impute"
[survival]
event = "died"
landmark = 180
horizon = 1095
measure = "rmst"
landmarks = [365]
[composite]
rescued = "learn"
[units]
days = "days"
[endpoint]
max_depth = 2
n_thresholds = 4
[nuisances]
outcome_model = "linear"
surrogate_score_model = "linear"
[comparison]
methods = ["outcome-linear"]
n_folds = 2
n_bootstrap = 40
n_refits = 2
[protocol]
missing = "reference"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("survival"), ts.simulate("survival", n=700).data
    data = data.assign(med1=data.med1.mask(data.index % 7 == 0), rescued=data.index % 19 == 0)
    data.to_csv(folder / "data.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder


@pytest.fixture(scope="module")
def submission(folder):
    return ts.run(folder / "study.toml", folder / "out")


def test_the_summary_names_the_measure_and_sets_early_events_beside_the_endpoint(submission):
    summary = " ".join(submission.summary.split())
    assert "restricted mean" in summary and "1,095 days" in summary
    assert str(submission.comparison.standings.gates_alone.effect) in summary
    assert "Gate 2 rescued is yes" in summary and "gates-alone" not in summary


def test_the_dossier_has_the_curves_the_landmarks_the_gaps_and_the_strategy(submission, folder):
    files = {path.name: path.read_bytes() for path in (folder / "out").iterdir()}
    assert {"curves-by-arm.svg", "curves-by-score.svg", "landmarks.svg"} <= files.keys()
    assert pd.read_csv(folder / "out/curves.csv").subjects[:2].sum() == 700
    data = pd.read_csv(folder / "data.csv")
    lacking = (data.med1.isna() & data.med2.notna() & ~data.rescued).sum()
    for text in both_texts(files):
        assert str(submission.diagnostics.added) in text
        assert f"med1 {lacking} (" in text and "{" not in text
        assert "(gates), in order An event by the landmark; rescued" in text
        for words in ("Kaplan-Meier curves by arm", "Choice of landmark", "(copy reference)"):
            assert words in text
    check_page_rules(files)


def test_the_folder_verifies_with_the_second_solver(submission, folder):
    need_module("pydl85")
    verification = ts.verify(folder / "out", data=folder)
    assert all(check.passed for check in verification.checks), verification


def test_flags_describe_the_same_study_as_the_file(folder, tmp_path):
    line = (
        "--treatment arm --randomized --outcome days --surrogates med? --covariates x? "
        "--event died --event-values 1 --landmark 180 --horizon 1095 --measure rmst "
        "--composite rescued=learn --incomplete impute --method outcome-linear"
    )
    flags = line.split()
    data, out, run = str(folder / "data.csv"), str(tmp_path / "e.json"), CliRunner().invoke
    assert run(app, ["fit", data, *flags, "--out", out]).exit_code == 0
    expected, table = (
        ts.OutcomeLinear().fit(ts.load_study(folder / "study.toml")),
        pd.read_csv(data),
    )
    assert ts.load_endpoint(out).score(table).equals(expected.endpoint_.score(table))
    waited = run(app, ["landmarks", data, *flags, "--at", "90", "--folds", "2", "--jobs", "1"])
    assert "time 90" in waited.stdout and "time 180" in waited.stdout
    refused = run(app, ["fit", str(folder / "study.toml"), "--horizon", "900", "--out", out])
    assert "--horizon is for a data file" in refused.stderr


def test_the_demo_says_that_it_is_simulated_and_states_the_true_effect(tmp_path):
    for name, content in demos.survival_demo_files().items():
        (tmp_path / name).write_bytes(content)
    assert ts.load_study(tmp_path / "study.toml").survival.landmarks
    words = (tmp_path / "study.toml").read_text()
    assert "SIMULATED" in words and f"{ts.simulate('survival', n=300).ate:.3f}" in words
