import inspect
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pytest
import typer
from pydantic import ValidationError
from typer.testing import CliRunner

import treesurr as ts
from tests.trials import study_of, trial
from treesurr.cli import flags
from treesurr.learners.methods import METHODS
from treesurr.settings import (
    AnalysisSettings,
    DesignSettings,
    Help,
    LearnerFlags,
    Names,
    PowerSettings,
    called_with,
    settings_of,
)
from treesurr.study.config import StudyFile, keys_of
from treesurr.trial.data import plan_for
from treesurr.trial.planned import with_design_of

# The keywords of version 0.3, by default.
RELEASED = {
    "Study": {
        inspect.Parameter.empty: "data treatment outcome surrogates",
        None: "covariates treated control outcome_data subject ordinal categorical inclusion "
        "density_ratio labels units composite survival trial strata cluster",
        False: "randomized",
        "exclude": "incomplete",
    },
    "read_table": {
        inspect.Parameter.empty: "path",
        None: "sheet encoding delimiter decimal header_row limits",
        (): "missing text",
    },
    "analyze": {
        inspect.Parameter.empty: "endpoint trial treatment",
        None: "treated control covariates strata cluster subgroups subject impute auxiliary "
        "study learner n_jobs",
        0: "each_arm random_state",
        0.95: "confidence",
        50: "n_imputations",
        200: "n_refits",
    },
    "power": {
        inspect.Parameter.empty: "endpoint",
        None: "effect n_per_arm power outcome_effect sd outcome_sd cluster_size icc",
        0: "dropout clear_threshold margin",
        0.05: "alpha",
        1: "allocation",
    },
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_public_call_shows_its_released_keywords_and_documents_them(name):
    call = getattr(ts, name)
    parameters = inspect.signature(call).parameters
    for default, keywords in RELEASED[name].items():
        assert all(parameters[keyword].default == default for keyword in keywords.split())
    by_keyword = [each.name for each in parameters.values() if each.kind is each.KEYWORD_ONLY]
    assert len(parameters) - len(by_keyword) == (2 if name == "analyze" else 1)
    assert all(re.search(rf"^(\w+, )*{keyword}\b", call.__doc__, re.M) for keyword in by_keyword)
    with pytest.raises(TypeError, match=rf"^{name}\b.*'stata'"):
        call(stata="site")


@dataclass(frozen=True, kw_only=True)
class Table:
    by_site: Annotated[Names, Help("Columns.")] = None
    level: Annotated[float, Help("Used with `by_site`.")] = 0.5


def test_one_field_is_a_keyword_a_flag_and_a_key():
    @called_with(Table)
    def call(given):
        """$settings"""
        return given

    app, received = typer.Typer(), []

    @app.command()
    @flags.taking(given=Table)
    def command(given):
        received.append(given)

    for arguments in ([], ["--level", "0"], ["--by-site", "a, b"]):
        assert CliRunner().invoke(app, arguments).exit_code == 0
    assert received == [{}, {"level": 0}, {"by_site": ["a", "b"]}]
    assert call(**received[2]) == Table(by_site=["a", "b"], level=0.5)
    assert dict(keys_of(Table)(by_site="a")) == {"by_site": ["a"], "level": 0.5}
    with pytest.raises(ValidationError):
        keys_of(Table)(level="0.5")


@pytest.mark.parametrize("table", [AnalysisSettings, PowerSettings])
def test_a_trials_settings_can_be_a_section_of_a_study_file(table):
    assert [*keys_of(table)().model_dump()] == [each.name for each in settings_of(table)]


def test_each_flag_of_fit_is_a_learners_keyword_and_states_its_default():
    methods = ("adjusted-tree", "point-table", "stated")
    learners = [METHODS[name].make().get_params() for name in methods]
    for flag in settings_of(LearnerFlags):
        defaults = {str(each[flag.name]) for each in learners if flag.name in each}
        assert defaults and (not flag.help.otherwise or defaults == {flag.help.otherwise})


def test_a_study_and_a_trial_read_the_same_design():
    data = trial().assign(pair=lambda table: table.index // 2)
    stated = {"covariates": "A?E", "strata": ["Sex"], "cluster": "PAIR"}
    design = plan_for(data, AnalysisSettings(treatment="arm", **stated), []).design
    assert (design.covariates, design.strata, design.cluster) == (("age",), ("sex",), "pair")
    assert study_of(data, **stated).design == design


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, {}),
        ({"treatment": "", "cluster": "", "subject": ""}, {"subject": ""}),
        ({"treatment": "arm", "strata": ["site"]}, {"strata": ["site"]}),
        ({"treatment": "dose"}, {"treatment": "dose", "treated": None, "control": None}),
        ({"control": ["C"]}, {"treated": None, "control": ["C"]}),
    ],
)
def test_analyze_takes_the_study_files_design_where_the_flags_are_silent(given, expected):
    design = {"treatment": "arm", "treated": ["A"], "control": ["B"], "strata": ["sex"]}
    design |= {"cluster": "ward", "subject": "id"}
    described = StudyFile(data="t.csv", covariates="age", **design)
    given = flags.without_blanks(given, DesignSettings)
    assert with_design_of(described, given) == design | {"covariates": None} | expected


def test_init_offers_each_role_above_the_first_section(cli):
    trial().to_csv("trial.csv", index=False)
    cli("init", "trial.csv")
    top = Path("study.toml").read_text("utf-8").partition("# [survival]")[0]
    keys = tomllib.loads(re.sub(r"^# (?=\w+ = )", "", top, flags=re.M))
    assert {"strata", "cluster", "categorical", "outcome_data"} < keys.keys()
    assert StudyFile.model_validate(keys).incomplete == "exclude"
