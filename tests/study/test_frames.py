"""Other kinds of frame give the study of their plain twin, and are never changed."""

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.optional import need_module
from tests.trials import study_of, trial

ROLES = {"surrogates": ["s1", "s2", "rash"], "covariates": ["age", "sex"]}


@pytest.fixture(scope="module")
def plain():
    data = (
        trial()
        .assign(rash=lambda d: np.where(d.s2 > 1, "yes", "no"))
        .astype({"age": float, "arm": float})
    )
    for row, column in enumerate(data):
        data.loc[row, column] = np.nan
    return data


def nullable(data):
    return data.assign(rash=data.rash.map({"yes": True, "no": False})).convert_dtypes()


def polars(data):
    pl = need_module("polars")
    return pl.from_pandas(nullable(data)).with_columns(pl.col("sex").cast(pl.Categorical))


@pytest.mark.parametrize(
    "convert",
    [
        nullable,
        polars,
        lambda data: nullable(data).convert_dtypes(
            dtype_backend=need_module("pyarrow") and "pyarrow"
        ),
        lambda data: data.astype({"sex": "category", "arm": "category", "rash": "category"}),
        lambda data: data.astype({"s1": "float32", "s2": "Float32"}),
        lambda data: data.astype(object).set_axis(["same"] * len(data)),
        lambda data: data.rename(
            columns=lambda name: f" {name.upper()} " if name == "age" else name
        ),
    ],
)
def test_the_study_and_the_scores_are_the_same(plain, convert):
    other, study = convert(plain), study_of(plain, **ROLES)
    assert study_of(other, **ROLES).cohort.digest() == study.cohort.digest()
    endpoint = ts.OutcomeLinear().fit(study).endpoint_
    np.testing.assert_array_equal(endpoint.score(other), endpoint.score(plain))
    assert other.equals(convert(plain))


def test_an_ordered_category_is_ordinal():
    data = trial().assign(s2=lambda d: pd.cut(d.s2, [-9, 0, 1, 9], labels=["low", "mid", "high"]))
    assert study_of(data).variables[1].levels == ("low", "mid", "high")


def test_a_customary_identifier_must_not_repeat():
    data = trial().assign(Subject_ID=[7, *range(399)])
    with pytest.raises(ts.TreesurrError, match='"Subject_ID" has "7" in row 8'):
        study_of(data)
    assert study_of(data, subject="").subject is None
