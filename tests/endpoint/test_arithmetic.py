import numpy as np
import pytest

from treesurr.endpoint.arithmetic import ROWS_AT_ONCE, evaluate, leaf_numbers
from treesurr.endpoint.rule import Leaf, Split, TreeRule, Variable


def staircase(first, last):
    """A balanced tree whose leaf k holds k − 1 < x ≤ k, and scores k / 2."""
    if first == last:
        return Leaf(value=first / 2)
    middle = (first + last) // 2
    yes, no = staircase(first, middle), staircase(middle + 1, last)
    return Split(variable="x", threshold=middle, yes=yes, no=no)


@pytest.mark.parametrize("size", [2, 255, 256, 300])
def test_every_row_of_a_long_table_finds_its_leaf_in_a_tree_of_any_size(size):
    rule = TreeRule(variables=(Variable(name="x"),), tree=staircase(1, size))
    x = np.random.default_rng(0).integers(1, 2 * size + 1, 2 * ROWS_AT_ONCE + 7) / 2
    x[::11] = np.nan
    np.testing.assert_array_equal(leaf_numbers(rule, {"x": x}, len(x)), np.nan_to_num(np.ceil(x)))
    np.testing.assert_array_equal(evaluate(rule, {"x": x}, len(x)), np.ceil(x) / 2)
