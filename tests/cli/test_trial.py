import json
import subprocess
import sys
from pathlib import Path

import pytest

import treesurr as ts
from tests.trials import trial

STUDY = """
data = "past.csv"
treatment = "arm"
outcome = "y"
surrogates = ["s1", "s2"]
covariates = ["age"]
randomized = true
"""
ANALYZE = ["analyze", "endpoint.json", "new.csv", "--treatment", "arm"]


@pytest.fixture
def endpoint(cli):
    trial(150).to_csv("past.csv", index=False)
    trial(100, seed=1).to_csv("new.csv", index=False)
    Path("study.toml").write_text(STUDY)
    cli("fit", "study.toml", "--method", "outcome-linear", "-o", "endpoint.json")
    return ts.load_endpoint("endpoint.json")


def test_analyze_gives_the_results_of_the_python_interface(cli, endpoint):
    options = ["--covariates", "age", "--subgroups", "sex", "--study", "study.toml"]
    printed = cli(*ANALYZE, *options, "--refits", 4, "--seed", 2, "--json").stdout
    expected = ts.analyze(
        endpoint,
        ts.read_table("new.csv"),
        treatment="arm",
        covariates="age",
        subgroups="sex",
        study=ts.load_study("study.toml"),
        n_refits=4,
        random_state=2,
    )
    assert json.loads(printed) == expected.to_dict()
    assert json.loads(printed)["n_refits"] == 0
    assert json.loads(printed)["outcome_effect"] == pytest.approx(sum(expected.outcome_ci) / 2)
    assert f"Effect on y: {expected.outcome_effect:.4g} (95% CI" in cli(*ANALYZE, *options).stdout


def test_analyze_tells_the_past_studys_cautions_from_the_trials(cli, endpoint):
    past = ts.read_table("past.csv")
    past.loc[:2, "s1"] = None
    past.to_csv("past.csv", index=False)
    cli("fit", "study.toml", "--method", "outcome-linear", "-o", "endpoint.json", "--force")
    told = cli(*ANALYZE, "--study", "study.toml").stderr
    assert 'Caution: [In the past study, "study.toml"] Left out' in told
    assert "Caution: Left out" not in told


def test_on_a_terminal_analyze_tells_a_caution_once(cli, endpoint, monkeypatch):
    trial(100, seed=1).assign(s1=lambda d: d.s1.mask(d.index < 3)).to_csv("new.csv", index=False)
    assert cli(*ANALYZE).output.count("Caution") == 2
    monkeypatch.setattr("treesurr.cli.console.is_terminal", lambda stream: stream is sys.stdout)
    assert "Caution" in cli(*ANALYZE).stderr  # which goes to a log
    monkeypatch.setattr("treesurr.cli.console.is_terminal", lambda stream: True)
    result = cli(*ANALYZE)
    assert "Caution" in result.stdout and "Caution" not in result.stderr
    merged = subprocess.check_output(
        [sys.executable, "-m", "treesurr", *ANALYZE], stderr=subprocess.STDOUT
    )
    assert merged.count(b"Caution") == 1


def test_analyze_says_what_its_interval_covers_and_refuses_a_surrogate(cli, endpoint):
    assert "is for the effect on the locked score" in cli(*ANALYZE).stdout
    assert "after baseline" in cli(*ANALYZE, "--covariates", "s1", status=1).stderr


def test_power_gives_the_results_of_the_python_interface(cli, endpoint):
    asked = ["power", "endpoint.json", "--effect", -1, "--dropout", 0.1]
    expected = ts.power(endpoint, effect=-1, dropout=0.1)
    assert cli(*asked).stdout == f"{expected}\n"
    assert json.loads(cli(*asked, "--json").stdout)["n_per_arm"] == expected.n_per_arm
    assert "not both" in cli(*asked, "--power", 0.9, "--n-per-arm", 50, status=1).stderr


def test_analyze_imputes_and_draws_the_tipping_point(cli, endpoint):
    new = trial(100, seed=1)
    new.assign(s1=new.s1.mask(new.index < 30)).to_csv("new.csv", index=False)
    assert "--impute mar" in cli(*ANALYZE).stderr
    options = ["--impute", "mar", "--auxiliary", "age", "--imputations", 5, "--seed", 3]
    printed = cli(*ANALYZE, *options, "--tipping-plot", "tip.svg", "--json").stdout
    settings = {"impute": "mar", "auxiliary": "age", "n_imputations": 5, "random_state": 3}
    expected = ts.analyze(endpoint, ts.read_table("new.csv"), treatment="arm", **settings)
    assert json.loads(printed) == expected.to_dict()
    assert Path("tip.svg").read_text("utf-8") == ts.plot_tipping_point(expected).svg
    assert "Add --impute" in cli(*ANALYZE, "--tipping-plot", "tip.svg", status=1).stderr
