import json

import pandas as pd
import pytest

import treesurr as ts
from tests.trials import study_of, trial


@pytest.fixture
def load(tmp_path):
    def load(tables, more=""):
        for name, table in tables.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            table.to_csv(tmp_path / name, index=False)
        (tmp_path / "study.toml").write_text(
            f"data = {json.dumps(list(tables))}\ntreatment = 'arm'\noutcome = 'y'\n"
            f"surrogates = ['s1', 's2']\ncovariates = ['age']\nrandomized = true\n{more}"
        )
        return ts.load_study(tmp_path / "study.toml")

    return load


def test_files_make_the_study_of_one_table_whatever_their_columns_order_and_case(load):
    first, second = trial(), trial(seed=1)
    study = load({"a.csv": first, "b.csv": second.iloc[:, ::-1].rename(columns=str.upper)})
    pooled = pd.concat([first.assign(trial="a"), second.assign(trial="b")])
    assert study.digest == study_of(pooled, trial="trial").digest
    assert list(study.trial_names) == ["a", "b"] and set(study.files) == {"a.csv", "b.csv"}


def test_files_of_one_name_are_told_apart_and_a_files_own_column_names_its_trials(load):
    study = load({"a/adsl.csv": trial(), "b/adsl.csv": trial(seed=1)})
    assert list(study.trial_names) == ["a/adsl.csv", "b/adsl.csv"] and len(study.files) == 2
    study = load({"a.csv": trial().assign(study="X"), "b.csv": trial(seed=1)}, "trial = 'study'")
    assert set(study.trial_names) == {"X", "b"}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (trial(seed=1).drop(columns="s2"), 'no column "s2" in "b.csv"'),
        (trial().assign(trial=1), "hold the same table"),
        (trial(seed=1).assign(trial=1), "would merge two trials"),
        (trial(seed=1).astype({"s1": str}).assign(s1=["1", "high"] + ["2"] * 398), 'row 2 of "b'),
    ],
)
def test_refusals_name_the_file(load, second, message):
    with pytest.raises(ts.TreesurrError, match=message):
        load({"a.csv": trial().assign(trial=1), "b.csv": second})


def test_a_file_without_a_covariate_is_told(load):
    with pytest.warns(ts.TreesurrWarning, match='no column "age" in "b.csv"'):
        load({"a.csv": trial(), "b.csv": trial(seed=1).drop(columns="age")})
