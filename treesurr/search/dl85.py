"""The PyDL8.5 library as a second, independent exact solver."""

import threading
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from treesurr import progress
from treesurr.errors import TreesurrError
from treesurr.search.problem import Problem, TreeLimits
from treesurr.search.tree import Node

# PyDL8.5 compares errors in float32 with an absolute tolerance, so the root's error must be large.
ROOT_ERROR = 1e6
_one_at_a_time = threading.Lock()  # the library keeps its state in globals


def check_usable(limits: TreeLimits) -> None:
    """Refuse what PyDL8.5 would ignore or get wrong, and say how to install it if it is absent."""
    remedy = 'Use solver="native", or leave it out.'
    if limits.leaf_penalty > 0:
        raise TreesurrError(f"The pydl85 solver cannot honour leaf_penalty. {remedy}")
    if limits.limits_leaves:
        raise TreesurrError(f"The pydl85 solver cannot honour max_leaves. {remedy}")
    if limits.time_limit is not None and limits.time_limit % 1:
        raise TreesurrError(
            f"The pydl85 solver needs a time_limit in whole seconds; got {limits.time_limit}. "
            'Round it, or use solver="native".'
        )
    _predictor_class()


def dl85_tree(problem: Problem) -> tuple[Node, bool]:
    """PyDL8.5's splits for a standardized problem, and whether its search ran to the end."""
    splits = _feasible_splits(problem)
    if not splits:  # the library crashes when it has nothing to try
        return Node(0.0), True

    def error(rows: Iterable[int]) -> float:
        return ROOT_ERROR * problem.leaf_loss(np.fromiter(rows, dtype=np.intp))

    model = _predictor_class()(
        max_depth=int(problem.limits.max_depth),
        min_sup=int(problem.limits.min_samples_leaf),
        time_limit=int(min(problem.limits.time_limit or 0, 2**31 - 1)),
        error_function=error,
        leaf_value_function=lambda rows: 0.0,  # values are set later, but it crashes without one
        dynamic_branch=False,  # the default misses the optimum from depth 4
    )
    indicators = np.column_stack([problem.codes[:, j] <= cut for j, cut in splits])
    progress.report("Searching for the best tree with PyDL8.5")
    _fit(model, indicators.astype(np.int32))
    tree = _converted(model.tree_ or {}, splits)
    return problem.pruned(tree, problem.rows), not model.timeout_


def _predictor_class() -> Any:
    try:
        from pydl85 import DL85Predictor
    except ImportError as error:
        raise TreesurrError(
            "The pydl85 solver needs PyDL8.5. Install it with `pip install pydl8.5==0.1.8` "
            '(the extra "dl85"; it needs a C++20 compiler), or use solver="native".'
        ) from error
    return DL85Predictor


def _feasible_splits(problem: Problem) -> list[tuple[int, int]]:
    """Each (variable, cut) that leaves enough rows on both sides."""
    least, n_rows = problem.limits.min_samples_leaf, len(problem.y)
    return [
        (variable, cut)
        for variable, column in enumerate(problem.codes.T)
        for cut, n_yes in enumerate(np.bincount(column).cumsum())
        if least <= n_yes <= n_rows - least
    ]


def _fit(model: Any, indicators: Any) -> None:
    try:
        with _one_at_a_time, warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # its own use of scikit-learn
            model.fit(indicators)
    except SystemError as error:
        # Ctrl-C inside the callback reaches us wrapped, once for each call that it passed through.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        raise KeyboardInterrupt from None


def _converted(node: dict[str, Any], splits: list[tuple[int, int]]) -> Node:
    if "feat" not in node:
        return Node(0.0)
    variable, cut = splits[node["feat"]]
    yes, no = _converted(node["left"], splits), _converted(node["right"], splits)
    return Node(0.0, variable, cut, yes, no)
