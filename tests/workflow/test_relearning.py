"""What `verify` does and says when an endpoint comes from another version or machine."""

import re
from dataclasses import replace
from importlib.metadata import version

import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import treesurr as ts
from tests.trials import trial
from tests.workflow.test_run import STUDY
from treesurr.endpoint.rule import Leaf, Split
from treesurr.nuisance import models
from treesurr.ties import Numerics
from treesurr.workflow.folder import requirements_text
from treesurr.workflow.relearning import check_against_data, explanation


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    data = trial().assign(id=range(400), s1=lambda d: d.s1.round(), age=lambda d: d.age > 50)
    data.assign(s2=-data.s1).to_csv(home / "trial.csv", index=False)
    (home / "study-as-run.toml").write_text(STUDY.replace("data/", ""))
    return home


def study_in(home):
    return ts.load_study(home / "study-as-run.toml")


def with_versions(endpoint, **versions):
    versions = endpoint.record.versions | {k.replace("_", "-"): v for k, v in versions.items()}
    return replace(endpoint, record=endpoint.record.model_copy(update={"versions": versions}))


def learning_again(home, endpoint):
    return list(check_against_data(home, endpoint, [], 1))[1]


def test_an_earlier_version_s_ties_are_broken_as_it_broke_them(home, monkeypatch):
    def learned(**manner):
        return ts.OutcomeLinear().fit(study_in(home).with_numerics(Numerics(**manner))).endpoint_

    def telling(numerics, value, decimals):  # an intercept that shows how it was learned
        return float(numerics.settles_ties)

    monkeypatch.setattr(Numerics, "to_decimals", telling)
    early = learned(settles_ties=False)
    assert learning_again(home, with_versions(early, treesurr="0.2.0")).passed
    assert learning_again(home, with_versions(learned(), treesurr="0.2.0")).passed
    assert learning_again(home, early).passed is False


@pytest.mark.parametrize(
    ("treesurr", "scikit_learn", "borrows"),
    [("0.2.0", "1.7.2", True), ("0.2.0", "1.10.0", False), ("0.3.0", "1.7.2", False)],
)
def test_scikit_learn_boosts_only_for_an_endpoint_that_it_boosted_for(
    home, monkeypatch, treesurr, scikit_learn, borrows
):
    made = []

    def counting(**settings):
        made.append(settings)
        return HistGradientBoostingRegressor(**settings)

    monkeypatch.setattr(models, "HistGradientBoostingRegressor", counting)
    endpoint = ts.BoundLinear(nuisances="paper").fit(study_in(home)).endpoint_
    assert not made
    locked = with_versions(endpoint, treesurr=treesurr, scikit_learn=scikit_learn)
    assert learning_again(home, locked).passed and bool(made) == borrows


def test_a_mismatch_says_what_differs_and_what_to_install(home):
    study = study_in(home)
    stump = ts.BoundTree(max_depth=1).fit(study).endpoint_

    def split(threshold, low):
        tree = Split(variable="s1", threshold=threshold, yes=Leaf(value=low), no=Leaf(value=9))
        return replace(stump, rule=stump.rule.model_copy(update={"tree": tree}))

    told = explanation(split(0, 1), split(0, 1.25), study)
    n_low = (study.cohort.surrogates[:, 0] <= 0).sum()
    assert re.search(rf"\b{n_low}\D+400\D+0\.25\b", told)
    assert "≤" not in told and "pip install" not in told and "processor" not in told

    locked = with_versions(split(0, 1), treesurr="0.2.0", numpy="1.26.4", scipy="1; echo")
    told = explanation(locked, split(1, 1), study)
    assert re.findall(r"s1 ≤ (\d)", told) == ["0", "1"]
    assert version("numpy") in told and "processor" in told
    command = told.split("pip install")[1]
    assert "numpy==1.26.4" in command and "echo" not in command


def test_the_requirements_pin_what_is_installed_and_what_that_needs():
    lines = [line for line in requirements_text().splitlines() if not line.startswith("#")]
    pinned = dict(line.split("==") for line in lines)
    assert pinned == {name: version(name) for name in pinned}
    assert {"numpy", "scikit-learn", "threadpoolctl", "python-dateutil"} <= set(pinned)
    assert not {"treesurr", "pytest"} & set(pinned)
