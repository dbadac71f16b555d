import numpy as np
import pytest

import treesurr as ts
from tests.cautions import found, warns
from tests.trials import study_of, trial
from treesurr.endpoint.checks import likely_codes

NEAR_ZERO = np.linspace(-2, 2, 50)


@pytest.mark.parametrize(
    ("others", "added", "codes"),
    [
        (NEAR_ZERO, [-999] * 3 + [np.nan], {-999: 3}),
        (NEAR_ZERO, [999, -99.9], {-99.9: 1, 999: 1}),
        (NEAR_ZERO, [998, 999, 999], {998: 1, 999: 2}),
        ([1, 2, 3, 4, 5], [9, 9], {9: 2}),
        (range(101), [-9, -9], {-9: 2}),
        (range(18, 90), [-1, -1], {-1: 2}),
        (range(0, 1500, 7), [999] * 6, {999: 6}),
        (range(18, 95), [99], {}),
        (range(11), [9] * 20, {}),
        ([0, 1, 2], [9], {}),
        ([0, 1], [-1] * 9, {}),
        ([1], [-1] * 9, {}),
        ([95, 96, 100], [97, 98, 99, 99], {}),
        ([5, 6], [7, 7, 8, 8, 9, 9], {}),
        (NEAR_ZERO, [1234] * 3, {}),
        ([], [999, 999], {}),
    ],
)
def test_a_code_is_a_customary_number_that_does_not_belong(others, added, codes):
    assert likely_codes(np.array([*others, *added], dtype=float)) == codes


UNDECLARED = "missing-code-undeclared"


def coded():
    data = trial()
    data.loc[:2, "s1"], data.loc[5:6, "y"], data.loc[9, "age"] = -999, 999, -99
    return data


def test_learning_names_the_column_the_code_the_count_and_the_option():
    with warns(UNDECLARED) as told:
        age, s1, y = study_of(coded()).cautions
    assert len(told) == 3
    assert found([age], UNDECLARED, column="age", codes=[-99], rows=[1])
    assert found([s1], UNDECLARED, column="s1", codes=[-999], rows=[3], options="--missing -999")
    assert found([y], UNDECLARED, column="y", codes=[999], rows=[2], key='"y"')


@pytest.mark.parametrize("learned_from", [trial(), coded()])
def test_scoring_and_analysis_name_them_too(learned_from):
    endpoint = ts.OutcomeLinear().fit(study_of(learned_from)).endpoint_
    with warns(UNDECLARED, column="s1", codes=[-999], rows=[3]):
        endpoint.score(coded())
    told = ts.analyze(endpoint, coded(), treatment="arm", covariates=["age"]).cautions
    assert found(told, UNDECLARED, codes=[-999], rows=[3])
    assert found(told, UNDECLARED, codes=[-99], rows=[1])


def test_one_subjects_code_is_told_from_the_range_seen_in_learning():
    endpoint = ts.OutcomeLinear().fit(study_of()).endpoint_
    with warns(UNDECLARED, codes=[-999], rows=[1]):
        endpoint.score(coded()[:1])
