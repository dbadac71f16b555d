"""The folder of a trial's results: its tables against plain counts, the plan, and `verify`."""

import io
import json
import shutil
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import treesurr as ts
from tests.cautions import codes, found
from tests.trial import made_up
from treesurr.errors import collecting
from treesurr.workflow.folder import TRIAL, manifest_for, read_manifest

SAMPLE = Path(__file__).parent / "samples" / "results-1"
PLAN = '[analysis]\ntreatment = "arm"\nsubgroups = "group"\nn_imputations = 4\n'


def table():
    trial = made_up.with_drop_out(made_up.whole(120)).round(2)
    trial["group"] = np.where(trial.sex == "F", "=1+1", "B")
    trial.loc[0, "arm"], trial.loc[2, "s1"] = np.nan, 98765.4
    return trial[["arm", "group", "frailty", "s1", "s2"]]


def reported(*arguments, **settings):
    with collecting():
        return ts.report_trial(*arguments, **settings)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("results")
    table().to_csv(home / "trial.csv", index=False)
    (home / "plan.toml").write_text(PLAN)
    endpoint = made_up.tree()
    ranged = [type(endpoint.description.outcome)(name="s1", low=-4, high=4)]
    description = endpoint.description.model_copy(update={"columns": tuple(ranged)})
    endpoint = ts.Endpoint(endpoint.rule, description, endpoint.record)
    reported(endpoint, home / "trial.csv", home / "out", plan=home / "plan.toml", confidence=0.9)
    return home


def checks(folder, data):
    return {check.name: check.passed for check in ts.verify(folder, data=data).checks}


def test_the_tables_equal_plain_counts_and_welchs_test(home):
    trial, read = table().dropna(subset="arm"), lambda name: pd.read_csv(home / "out" / name)
    leaf = np.select([trial.s1 <= 0, trial.s2 <= 0.5, trial.s2 > 0.5], [1, 2, 3], 0)
    counts = pd.crosstab(trial.arm, leaf).loc[[1, 0]].to_numpy()
    assert read("subjects.csv").measurement_missing.tolist() == counts[:, 0].tolist()
    assert read("subjects.csv").analyzed.tolist() == counts[:, 1:].sum(axis=1).tolist()
    assert read("leaves.csv").subjects.tolist() == counts[:, 1:].ravel().tolist()
    assert read("left-out.csv").rows.tolist() == [1]
    welch = stats.ttest_ind(*(np.repeat([1, 2, 4], n[1:]) for n in counts), equal_var=False)
    effect = read("effects.csv").iloc[0]
    assert [effect.low, effect.high] == approx(list(welch.confidence_interval(0.9)))
    with collecting():
        jump = ts.analyze(
            made_up.tree(),
            trial,
            treatment="arm",
            subgroups="group",
            impute="jump",
            n_imputations=4,
        )
    assert read("sensitivity.csv").effect[[0, 2]].tolist() == approx([effect.effect, jump.effect])


def test_the_folder_keeps_text_as_text_and_no_subjects_value(home):
    out = home / "out"
    assert pd.read_csv(out / "subgroups.csv").level.tolist() == ["'=1+1", "B"]
    words = " ".join(
        each.text for each in docx.Document(out / "report.docx").element.xpath("//w:p")
    )
    findings = json.loads((out / "results.json").read_text())["findings"]
    assert {"values-withheld", "plan-departure"} < {each["code"] for each in findings}
    assert findings[0]["text"] in words and "98765" not in words
    assert not any(b"98765." in path.read_bytes() for path in out.glob("*.[cj]s*"))


def test_verify_repeats_the_analysis_only_with_the_right_data(home):
    assert set(checks(home / "out", home / "trial.csv").values()) == {True}
    assert checks(home / "out", None)["Analyzing again"] is None
    assert checks(home / "out", home / "plan.toml")["Data"] is False


def reworded(content):
    document, edited = docx.Document(io.BytesIO(content)), io.BytesIO()
    document.add_paragraph("The drug works.")
    document.save(edited)
    return edited.getvalue()


@pytest.mark.parametrize(
    ("name", "edit", "check"),
    [
        ("left-out.csv", lambda text: text.replace(b"1", b"0"), "Analyzing again"),
        ("plan-as-run.toml", lambda text: text + b"confidence = 0.9\n", "Analyzing again"),
        ("request.json", lambda text: text.replace(b"confidence", b"sureness"), "Analyzing again"),
        ("report.docx", reworded, "Report"),
    ],
)
def test_an_edit_is_found_behind_a_new_manifest(home, tmp_path, name, edit, check):
    folder = shutil.copytree(home / "out", tmp_path / "out")
    (folder / name).write_bytes(edit((folder / name).read_bytes()))
    old = read_manifest(folder)
    files = {each: (folder / each).read_bytes() for each in old.files}
    (folder / "manifest.json").write_bytes(manifest_for(old.fingerprint, files, TRIAL))
    assert [k for k, passed in checks(folder, home).items() if passed is False] == [check]


def test_a_table_from_python_replaces_the_earlier_results_and_verifies(home, tmp_path):
    folder, endpoint = (
        shutil.copytree(home / "out", tmp_path / "out"),
        made_up.tree(**made_up.EARLY),
    )
    trial = made_up.with_censoring(made_up.whole(200)).assign(arm=np.arange(200) % 3)
    settings = {"treatment": "arm", "control": np.int64(0), "each_arm": True}
    with pytest.raises(ts.TreesurrError, match="force"):
        reported(endpoint, trial, folder, **settings)
    arms = reported(endpoint, trial, folder, force=True, **settings).by_arm
    lost = ((trial.days < made_up.LANDMARK) & (trial.died == 0)).groupby(trial.arm).sum()
    assert arms.censored.tolist() == lost[[1, 2, 0]].tolist()
    assert (arms.analyzed + arms.censored == arms.subjects).all()
    assert not (folder / "subgroups.csv").exists()
    trial.to_csv(tmp_path / "trial.csv", index=False)
    assert checks(folder, tmp_path / "trial.csv")["Analyzing again"]


def test_analyze_follows_the_study_files_plan_and_names_a_departure(cli):
    made_up.tree().save("e.json")
    table().to_csv("trial.csv", index=False)
    Path("trial.toml").write_text(
        'data = "trial.csv"\ntreatment = "arm"\nstrata = "group"\n'
        '[analysis]\ncovariates = "frailty"'
    )
    with collecting():
        plain = ts.analyze(
            made_up.tree(), table(), treatment="arm", strata="group", covariates="frailty"
        )
    printed = json.loads(cli("analyze", "e.json", "trial.toml", "--json").stdout)
    assert printed["effect"] == approx(plain.effect)
    assert [each["code"] for each in printed["findings"]] == [each.code for each in plain.cautions]
    other = reported("e.json", "trial.toml", None, covariates=None)
    assert found(other.cautions, "plan-departure", setting="covariates", planned="frailty")
    assert "plan-departure" not in codes(reported("e.json", "trial.toml", None).cautions)
    assert "e.json" in cli("analyze", "e.json", "trial.toml", "--out", ".", status=1).stderr


def test_a_stored_folder_still_gives_its_results():
    verified = checks(SAMPLE / "folder", SAMPLE / "trial.csv")
    assert verified["Files"] and verified["Analyzing again"]
