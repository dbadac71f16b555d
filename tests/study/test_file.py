import pytest

import treesurr as ts
from tests.trials import study_of, trial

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
