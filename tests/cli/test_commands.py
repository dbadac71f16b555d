import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.trials import study_of, trial

ROLES = ["--treatment", "arm", "--outcome", "y", "--surrogates", "s1,s2", "--covariates", "age"]


@pytest.fixture(scope="module")
def bound_tree():
    return ts.BoundTree().fit(study_of()).endpoint_


@pytest.fixture
def fitted(cli, bound_tree):
    trial().to_csv("trial.csv", index=False)
    bound_tree.save("endpoint.json")
    return bound_tree


def test_fit_gives_the_endpoint_of_the_python_interface(cli, fitted):
    cli("fit", "trial.csv", *ROLES, "--randomized", "-o", "new.json")
    assert ts.load_endpoint("new.json").fingerprint == fitted.fingerprint
    assert fitted.fingerprint in cli("show", "new.json").stdout


def test_flags_and_the_study_file_give_a_point_table_its_settings(cli, fitted):
    expected = ts.PointTable(max_cuts=3, max_points=5).fit(study_of()).endpoint_
    flags = ["--method", "point-table", "--max-cuts", 3, "--max-points", 5]
    result = cli("fit", "trial.csv", *ROLES, "--randomized", *flags, "-o", "flags.json")
    assert expected.fingerprint in result.stdout
    Path("study.toml").write_text(
        'data = "trial.csv"\ntreatment = "arm"\noutcome = "y"\nrandomized = true\n'
        'surrogates = ["s1", "s2"]\ncovariates = ["age"]\n'
        '[endpoint]\nmethod = "point-table"\nmax_cuts = 3\nmax_points = 5\n'
    )
    assert expected.fingerprint in cli("fit", "study.toml", "-o", "file.json").stdout
    refusal = cli("fit", "trial.csv", *ROLES, "--max-cuts", 3, "-o", "x.json", status=1).stderr
    assert 'has no setting "max_cuts"' in refusal


def test_a_locked_endpoint_is_replaced_only_by_force(cli, fitted):
    again = ["fit", "trial.csv", *ROLES, "--method", "bound-linear", "-o", "endpoint.json"]
    assert "--force" in cli(*again, status=1).stderr
    assert ts.load_endpoint("endpoint.json").fingerprint == fitted.fingerprint
    cli(*again, "--force")
    assert ts.load_endpoint("endpoint.json").rule.form == "linear"


def test_score_keeps_rows_and_identifiers_and_counts_the_missing(cli, fitted):
    new = trial(30, seed=5).assign(id=[f"{i:03}" for i in range(30)])
    new.loc[3, ["s1", "s2"]] = np.nan
    new.to_csv("new.csv", index=False)
    result = cli("score", "endpoint.json", "new.csv")
    scored = pd.read_csv(io.StringIO(result.stdout), dtype={"id": str})
    assert scored.id.tolist() == new.id.tolist()
    np.testing.assert_array_equal(scored.score, fitted.score(new))
    assert "missing for 1 of 30" in result.stderr


def test_render_draws_the_fingerprint(cli, fitted):
    cli("render", "endpoint.json", "-o", "pictures/tree.svg")
    assert fitted.fingerprint in Path("pictures/tree.svg").read_text("utf-8")


def test_init_writes_a_file_that_works_once_filled_in(cli):
    trial().assign(**{'odd "name"\nline': "x"}).to_csv("trial.csv", index=False)
    cli("init", "trial.csv")
    assert "still blank" in cli("fit", "study.toml", "-o", "new.json", status=1).stderr
    text = Path("study.toml").read_text("utf-8")
    assert '"sex"' in text and '"F", "M"' in text
    for blank, filled in [
        ('treatment = ""', 'treatment = "arm"'),
        ('outcome = ""', 'outcome = "y"'),
        ("surrogates = []", 'surrogates = ["s?"]'),
        ("covariates = []", 'covariates = ["age"]'),
        ("randomized = false", "randomized = true"),
    ]:
        text = text.replace(blank, filled)
    Path("study.toml").write_text(text, "utf-8")
    study = study_of(decimals={"s1": 3, "s2": 3}, round_scores=True)
    expected = ts.AdjustedTree(max_depth=[1, 2, 3]).fit(study).endpoint_
    assert expected.fingerprint in cli("fit", "study.toml", "-o", "new.json").stdout
    assert "--force" in cli("init", "trial.csv", status=1).stderr
    assert ts.load_endpoint("new.json").record.settings["nuisances"]["interactions"]

    plain = text.replace('method = "adjusted-tree"', 'method = "outcome-linear"')
    Path("study.toml").write_text(plain.replace("\nmax_depth", "\n# max_depth"), "utf-8")
    cli("fit", "study.toml", "-o", "plain.json")

    Path("study.toml").write_text(text.replace("max_depth", "maxdepth"), "utf-8")
    assert 'Did you mean "max_depth"' in cli("fit", "study.toml", "-o", "x.json", status=1).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["show", "absent.json"], "no such file"),
        (["show", "trial.csv"], "trial.csv"),
        (["fit", "trial.csv", "-o", "x.json"], "needs --treatment, --outcome, --surrogates"),
        (["fit", "trial.csv", *ROLES, "-o", "x.json", "--method", "boundtree"], '"bound-tree"'),
        (["render", "endpoint.json", "-o", "tree.jpg"], ".svg"),
        (["score", "endpoint.json", "trial.csv", "-o", "trial.csv"], "is an input"),
        (["score", "endpoint.json", "trial.csv", "--column", "y"], "already has a column"),
    ],
)
def test_a_mistake_gives_one_message_and_no_result(cli, fitted, arguments, message):
    result = cli(*arguments, status=1)
    assert result.stdout == ""
    assert result.stderr.count("Error:") == 1 and message in result.stderr


def test_compare_writes_a_table_csv_or_json(cli, fitted):
    command = ["compare", "trial.csv", *ROLES, "--randomized", "--jobs", 1, "--holdout", 0.3]
    command += ["--methods", "bound-tree,bound-linear"]
    expected = ts.compare(study_of(), ["bound-tree", "bound-linear"], holdout=0.3)
    assert cli(*command, "--plots", "plots").stdout == f"{expected}\n"
    assert {path.stem for path in Path("plots").iterdir()} == {"effects", "risk", "sizes"}
    assert json.loads(cli(*command, "--format", "json").stdout) == expected.to_dict()
    table = pd.read_csv(io.StringIO(cli(*command, "--format", "csv").stdout))
    np.testing.assert_allclose(table.missed, expected.table.missed)
