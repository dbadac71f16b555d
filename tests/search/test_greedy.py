import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from treesurr.search.greedy import COLUMN, MOMENTS, WEIGHT, greedy_trees


@pytest.mark.parametrize("n_targets", [1, 2, 7])
@pytest.mark.parametrize(("n", "fewest"), [(3, 20), (300, 12), (3000, 20)])
def test_the_trees_predict_what_scikit_learns_do(n, fewest, n_targets):
    rng = np.random.default_rng(n)
    codes, new = (rng.integers(0, [256, 40, 2, 1], (size, 4)).astype(np.uint8) for size in (n, 999))
    y = np.sin(codes @ rng.normal(size=(4, n_targets)) / 30) + rng.normal(size=(n, n_targets)) / 3
    weights = rng.uniform(0.1, 2, (3, n)) * (np.arange(n) % 3 != np.arange(3)[:, None])
    trees = greedy_trees(codes.T.copy(), y, weights, fewest)
    for number, each in enumerate(weights):
        theirs = DecisionTreeRegressor(min_samples_leaf=fewest).fit(codes, y, each)
        sums = trees.sums[number, trees.leaves(number, new.T.copy())]
        ours = sums[:, MOMENTS : MOMENTS + n_targets] / sums[:, [WEIGHT]]
        assert trees.n_nodes[number] == theirs.tree_.node_count
        assert ours == pytest.approx(theirs.predict(new).reshape(ours.shape), abs=1e-10)


def test_a_random_column_is_each_equally_often_and_never_a_constant_one():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, [9, 1, 9, 9], (60, 4)).T.astype(np.uint8, order="C")
    trees = greedy_trees(codes, rng.normal(size=(60, 1)), np.ones((3000, 60)), 20, (1, rng))
    counts = np.bincount(trees.nodes[:, 0, COLUMN])
    assert counts == pytest.approx([1000, 0, 1000, 1000], abs=4 * 26) and counts[1] == 0
