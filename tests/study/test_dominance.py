"""A single value that outweighs its column."""

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from treesurr.study.data_checks import dominating


def table(slip=None):
    rng, arm = np.random.default_rng(0), np.arange(300) % 2
    s, x = 5 + arm + rng.normal(size=300), rng.normal(50, 10, 300)
    data = pd.DataFrame({"arm": arm, "sex": "f", "s": s, "x": x, "y": s + rng.normal(size=300)})
    data.loc[::3, "sex"] = "m"
    if slip:
        data.loc[16, slip] *= 1000
    return data


def study_of(data):
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["s"], "covariates": ["sex", "x"]}
    return ts.Study(data, **roles, randomized=True)


def named(cautions):
    return [(c.facts["column"], c.facts["row"]) for c in cautions if c.code == "value-dominates"]


@pytest.mark.parametrize("column", ["y", "s", "x"])
def test_a_study_names_the_row_and_column_but_not_the_value(column, tmp_path):
    table(column).to_csv(tmp_path / "past.csv", index=False)
    (found,) = study_of(ts.read_table(tmp_path / "past.csv")).cautions
    assert f'Column "{column}", row 17 (line 18) of' in found
    assert found.facts.keys() == {"column", "row", "times"}


def test_the_slip_is_blamed_and_not_the_surrogates():
    study = study_of(table("y"))
    judged = ts.diagnose(ts.BoundLinear().fit(study), study, n_refits=2)
    assert "hardly predict" not in " ".join(judged.endpoint.record.cautions)
    assert judged.verdict.side != "for"
    assert [each.code for each in judged.verdict.advice] == ["advice-dominated"]
    assert '"y" in row 16' in judged.verdict.next_step


@pytest.mark.parametrize("column", ["s", "x"])
def test_an_analysis_names_it_among_the_rows_compared(column):
    study, new = study_of(table()), table(column)
    endpoint = ts.OutcomeLinear().fit(study).endpoint_
    new.loc[:5, "arm"] = np.nan
    for more in ({"covariates": ["sex", "x"]}, {"study": study}):
        found = ts.analyze(endpoint, new, treatment="arm", **more)
        assert named(found.cautions) == [(column, "row 16")]


def test_a_row_that_is_left_out_and_a_missing_code_are_not_named():
    data = table("y")
    data.loc[16, "s"], data.loc[20, "x"] = np.nan, 99999
    assert not named(study_of(data).cautions)


def test_one_slip_does_not_hide_another_of_either_sign():
    values = table().y.to_numpy(copy=True)
    values[[3, 9, 11]] *= 1000, -900, np.nan
    assert dominating(values).keys() == {3, 9}


def test_honest_skewed_columns_seldom_draw_it():
    rng = np.random.default_rng(0)
    costs = rng.lognormal(7, 2, (300, 200))
    earnings = rng.lognormal(9, 1, (300, 200)) * (rng.random((300, 200)) > 0.6)
    counts = 1.0 * rng.negative_binomial(0.5, 0.2, (300, 200))
    assert np.mean([bool(dominating(each)) for each in (*costs, *earnings, *counts)]) < 0.01
