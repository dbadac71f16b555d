"""scikit-learn's greedy tree (CART) on the bin codes."""

from typing import Any

from sklearn.tree import DecisionTreeRegressor

from treesurr.search.problem import Problem
from treesurr.search.tree import Node


def greedy_tree(problem: Problem) -> Node:
    """The splits that CART picks one at a time, less those that do not pay for their leaves."""
    limits = problem.limits
    model = DecisionTreeRegressor(
        criterion=f"{problem.loss}_error",
        max_depth=limits.max_depth,
        min_samples_leaf=limits.min_samples_leaf,
        max_leaf_nodes=limits.max_leaves if limits.limits_leaves else None,
        random_state=0,  # it breaks ties between variables at random
    )
    model.fit(problem.codes, problem.y, sample_weight=problem.weights)
    return problem.pruned(as_node(model.tree_), problem.rows)


def as_node(tree: Any, level: float = 0.0, index: int = 0) -> Node:
    """A scikit-learn tree that was fitted to bin codes, with `level` added to its values."""
    value = level + float(tree.value[index, 0, 0])
    if tree.children_left[index] < 0:
        return Node(value)
    yes = as_node(tree, level, tree.children_left[index])
    no = as_node(tree, level, tree.children_right[index])
    return Node(value, int(tree.feature[index]), int(tree.threshold[index]), yes, no)
