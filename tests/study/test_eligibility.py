import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import warns
from tests.trials import study_of, trial
from treesurr.study.eligibility import Criterion

PEOPLE = pd.DataFrame(
    {
        "age": [17, 40, 70, np.nan],
        "sex": ["F", "m", "F", "M"],
        "base line": [-1, 0, 1, 2],
        "BL.PD": [1, 2, 3, 4],
        "smoker": ["yes", "no", None, "Y"],
    }
)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("age >= 18", [0, 1, 1, 0.5]),
        ("18 ≤ age < 65", [0, 1, 0, 0.5]),
        ('sex = "M" OR age > 60', [0, 1, 1, 1]),
        ("sex == 'F' and age > 18", [0, 0, 1, 0]),
        ("not (age < 18)", [0, 1, 1, 0.5]),
        ("age not in [17, 70]", [0, 1, 0, 0.5]),
        ("`base line` > -1 and BL.PD != 3e0", [0, 1, 0, 1]),
        ("BL.PD > `base line`", [1, 1, 1, 1]),
        ("smoker", [1, 0, 0.5, 1]),
        ("smoker == false", [0, 1, 0.5, 0]),
        ('smoker == "yes"', [1, 0, 0.5, 1]),
    ],
)
def test_criteria_have_three_truth_values(text, truth):
    assert Criterion(text).truth(PEOPLE).tolist() == truth


@pytest.mark.parametrize(
    "text",
    [
        "print('x')",
        "age + 1 > 2",
        "age >",
        "",
        "1 < 2",
        'sex > "F"',
        "age[0]",
        "not " * 400 + "age",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ts.TreesurrError, match="Cannot read the criterion"):
        Criterion(text).truth(PEOPLE)


def test_a_value_that_no_row_has_draws_a_caution():
    with warns("criterion-value-absent", column="sex", value="Female"):
        Criterion('sex != "Female"').truth(PEOPLE)


def test_criteria_and_density_ratios_multiply():
    data = trial().assign(ratio=np.linspace(0.5, 2, 400))
    study = study_of(data, inclusion=["age >= 40", 'sex == "F"'], density_ratio="ratio")
    expected = data.ratio * (data.age >= 40) * (data.sex == "F")
    np.testing.assert_array_equal(study.cohort.weight, expected)
