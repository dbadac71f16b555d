import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.cautions import warns
from tests.endpoint.made_up import constant, linear, stump, tree
from treesurr.endpoint.record import Column
from treesurr.errors import TreesurrError


def subjects(*rows, index=None):
    return pd.DataFrame(rows, columns=["crp", "fever", "pain"], index=index)


def test_a_value_on_the_threshold_answers_yes_and_the_next_float_answers_no():
    table = subjects((7.5, "no", "severe"), (np.nextafter(7.5, 8), "no", "severe"), index=[9, 9])
    expected = pd.Series([380.0, -12.0], index=[9, 9], name="score")
    pd.testing.assert_series_equal(tree().score(table), expected)


def test_a_tree_needs_only_the_values_on_the_subjects_own_path():
    table = subjects((5, None, None), (1, None, "mild"), (None, "no", "mild"), (9, None, "mild"))
    np.testing.assert_array_equal(tree().score(table), [380, np.nan, np.nan, 301.25])
    expected = pd.Series([3, None, None, 4], dtype="Int64", name="leaf")
    pd.testing.assert_series_equal(tree().leaves(table), expected)


def test_a_formula_needs_every_value_and_has_no_leaves():
    table = subjects((8, "yes", "severe"), (8, "yes", None))
    np.testing.assert_array_equal(linear().score(table), [400 - 2 + 12 - 61, np.nan])
    with pytest.raises(TreesurrError, match="no leaves"):
        linear().leaves(table)


def test_a_constant_reads_no_column_and_an_empty_table_gets_no_scores():
    assert constant().variables == []
    assert constant().score(pd.DataFrame(index=[1, 2])).tolist() == [3.5, 3.5]
    assert tree().score(subjects()).empty


@pytest.mark.parametrize(
    ("row", "named"),
    [(("<5", "no", "mild"), "<5"), ((np.inf, "no", "mild"), "inf"), ((1, "no", "awful"), "awful")],
)
def test_a_cell_that_cannot_be_read_is_refused_by_value(row, named):
    with pytest.raises(TreesurrError, match=named):
        tree().score(subjects(row))


def test_an_absent_column_is_refused():
    with pytest.raises(TreesurrError, match="pain"):
        tree().score(subjects((1, "no", "mild")).drop(columns="pain"))


def test_a_score_that_overflows_is_refused():
    endpoint = linear()
    rule = endpoint.rule.model_copy(update={"intercept": 1.7e308})
    with pytest.raises(TreesurrError, match="overflows"):
        type(endpoint)(rule, endpoint.description, endpoint.record).score(
            subjects((-1.7e308, "no", "mild"))
        )


@pytest.mark.parametrize(
    ("low", "high", "values", "code", "facts"),
    [
        (0, 200, [5, 9999], "values-out-of-range", {"values": 1}),
        (30, 55, [0.04, 0.05], "values-out-of-range", {"values": 2}),
        (50, 400, [0.09], "values-too-small", {"bunched": False}),
        (0, 200, np.linspace(0, 0.2, 30), "values-too-small", {"bunched": True}),
        (0, 100, np.linspace(0, 1, 30), "values-too-small", {"bunched": True}),
    ],
)
def test_values_in_other_units_draw_a_caution(low, high, values, code, facts):
    with warns(code, column="x", **facts):
        stump(Column(name="x", low=low, high=high)).score(pd.DataFrame({"x": values}))


@pytest.mark.parametrize(
    "values", [[0.5], [0] * 50, [np.nan], [10, 260], np.geomspace(0.001, 14, 99) ** 2]
)
def test_ordinary_values_draw_no_caution(values):
    with warnings.catch_warnings(action="error"):
        scores = stump(Column(name="x", low=0, high=200)).score(pd.DataFrame({"x": values}))
    assert len(scores) == len(values)


def test_cautions_are_added_once_to_a_copy_with_the_same_fingerprint():
    endpoint = tree()
    cautioned = endpoint.with_cautions("a", "b", "a").with_cautions("b", "c")
    assert (endpoint.record.cautions, cautioned.record.cautions) == ((), ("a", "b", "c"))
    assert cautioned.fingerprint == endpoint.fingerprint


def test_an_endpoint_survives_pickling():
    assert {pickle.loads(pickle.dumps(tree()))} == {tree()}


def test_scoring_and_drawing_load_neither_numba_nor_scikit_learn():
    code = "import sys, treesurr.documents.diagram; print({'numba', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
