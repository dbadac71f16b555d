import json
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treesurr as ts
from tests.trials import study_of, trial
from treesurr.learners.methods import make_learner
from treesurr.study.config import ReadingSection, StudyFile, read_study_file
from treesurr.workflow.job import prepare

BASE = """
data = "trial.csv"
treatment = "arm"
outcome = "y"
surrogates = ["s*"]
"""


@pytest.fixture
def load(tmp_path):
    trial().rename(columns={"sex": "gender"}).to_csv(tmp_path / "trial.csv", index=False)

    def load(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_text(text, encoding=encoding)
        return ts.load_study(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_gives_the_same_study_as_python(load, encoding):
    extra = 'covariates = "age"\n[units]\ns1 = "µg"\n[population]\ninclusion = "age > 30"'
    study = load(BASE + extra, encoding)
    assert study.cohort.digest() == study_of(inclusion="age > 30").cohort.digest()
    assert study.column("s1").unit == "µg"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "randomised = true", 'unknown key "randomised". Did you mean "randomized"'),
        (BASE.replace("surrogates", "surogates"), 'Did you mean "surrogates"'),
        (BASE + "[population]\ninclusions = []", r'in \[population\]. Did you mean "inclusion"'),
        (BASE + "[population]\nrandomized = true", "Move it above"),
        (BASE + "inclusion = []", r"belongs under \[population\]"),
        (BASE + 'randomized = "yes"', '"randomized" should be a valid boolean'),
        (BASE.replace('outcome = "y"', ""), 'the key "outcome" is missing'),
        (BASE + "[labels]\nV3.PD = 'Depth'", "needs quotes"),
        (BASE + "covariates = [age]", "not valid TOML.*line 6"),
        (BASE.replace("trial.csv", "other.csv"), "other.csv.*no such file"),
    ],
)
def test_mistakes_are_explained(load, text, message):
    with pytest.raises(ts.TreesurrError, match=message):
        load(text)


KEYS = [
    *StudyFile.model_fields,
    "method",
    "max_depth",
    "inclusion",
    "missing",
    "columns",
    "s1",
    "file",
]
KEYS += [*ReadingSection.model_fields, "cutoffs", "clip", "preset", "parameter", "flags", "n_folds"]
WORDS = [
    "trial.csv",
    "arm",
    "y",
    "s1",
    "s*",
    "age",
    "age > 30",
    "cv",
    "",
    ".",
    ",",
    "*",
    "paper",
    "\0",
]
scalars = (
    st.sampled_from(WORDS) | st.integers(-2, 4) | st.booleans() | st.text(max_size=5) | st.floats()
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2)
    ),
    max_leaves=4,
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def gives_a_study_or_a_refusal(folder, content):
    (folder / "study.toml").write_bytes(content)
    try:
        job = prepare(read_study_file(folder / "study.toml"), folder)
        if job.described.endpoint or job.described.nuisances:
            assert job.learner.fit(job.study).endpoint_.fingerprint
        assert len(job.study.cohort) >= 20
    except ts.TreesurrError as error:
        assert str(error)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    trial(60).drop(columns="sex").to_csv(folder / "trial.csv", index=False)
    return folder


@settings(max_examples=500)
@given(
    st.dictionaries(st.sampled_from(list(StudyFile.model_fields)), values, min_size=1, max_size=2)
)
def test_any_values_give_a_study_or_a_refusal(folder, changes):
    lines = (f"{key} = {toml(value)}" for key, value in (tomllib.loads(BASE) | changes).items())
    gives_a_study_or_a_refusal(folder, "\n".join(lines).encode())


@settings(max_examples=150)
@given(
    st.sampled_from(
        ["bound-tree", "bound-linear", "sampling-tree", "sampling-linear", "outcome-tree"]
    ),
    st.data(),
)
def test_any_setting_gives_an_endpoint_or_a_refusal(folder, method, data):
    key = data.draw(st.sampled_from(sorted(make_learner(method, {}).get_params())))
    models = '[nuisances]\noutcome_model = "linear"\nsurrogate_score_model = "linear"\n'
    section = f'[endpoint]\nmethod = "{method}"\n{key} = {toml(data.draw(values))}'
    gives_a_study_or_a_refusal(
        folder, (BASE + models * (method != "outcome-tree") + section).encode()
    )


@settings(max_examples=300)
@given(st.integers(0, len(BASE)), st.integers(0, 9), st.binary(max_size=8))
def test_any_damage_gives_a_study_or_a_refusal(folder, start, lost, noise):
    gives_a_study_or_a_refusal(
        folder, BASE[:start].encode() + noise + BASE[start + lost :].encode()
    )


@pytest.mark.parametrize("codes", ["[-99]", "{ s1 = [-99], arm = [9] }"])
def test_missing_codes_hold_in_the_outcome_table_too(load, tmp_path, codes):
    other = trial(seed=1).drop(columns=["arm", "sex"])
    other.loc[:9, "s1"] = -99
    other.to_csv(tmp_path / "other.csv", index=False, sep="|")
    extra = f'outcome_data = "other.csv"\n[reading]\nmissing = {codes}\n'
    extra += '[outcome_reading]\ndelimiter = "|"'
    assert len(load(BASE + extra).outcome_cohort) == 390


def test_a_table_given_as_the_study_file_is_pointed_to_init(tmp_path):
    (tmp_path / "data.csv").write_text("arm,y\n1,2\n")
    with pytest.raises(ts.TreesurrError, match="treesurr init"):
        ts.load_study(tmp_path / "data.csv")
