"""One entry to all solvers: bin codes in, tree and objective out."""

import threading
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from treesurr import progress
from treesurr.arrays import Codes, Floats
from treesurr.errors import TreesurrError, check_choice
from treesurr.parallel import check_n_jobs
from treesurr.search.binning import checked_weights
from treesurr.search.bounds import least_objective
from treesurr.search.branches import thread_count
from treesurr.search.exact import check_size, estimated_seconds, forecast, native_tree
from treesurr.search.greedy import fallback_tree, greedy_tree
from treesurr.search.problem import TIE, Node, Problem, TreeLimits
from treesurr.ties import PORTABLE, Numerics

# --------------------------------------------------------------------------------------------------
# The PyDL8.5 library as a second, independent exact solver.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# One entry to all solvers: bin codes in, tree and objective out.
# --------------------------------------------------------------------------------------------------

__all__ = ["SOLVERS", "SearchResult", "TreeLimits", "solve"]

SOLVERS = ("native", "pydl85", "cart")
LARGEST_TARGET = 1e150  # its square must be finite


@dataclass(frozen=True)
class SearchResult:
    """A tree, its objective, and whether no tree within the limits is proven to do better.

    After a time-out, no tree within the limits has an objective below `lower_bound`.
    """

    tree: Node
    objective: float
    is_optimal: bool
    lower_bound: float = field(default=0.0, kw_only=True)

    @property
    def gap(self) -> float:
        """The most by which `objective` can exceed the optimum."""
        return 0.0 if self.is_optimal else max(0.0, self.objective - self.lower_bound)


def solve(
    codes: Codes,
    y: Floats,
    weights: Floats | None,
    limits: TreeLimits,
    *,
    solver: str = "native",
    loss: str = "squared",
    n_jobs: int | None = None,
    numerics: Numerics = PORTABLE,
) -> SearchResult:
    """Minimize Σ w·loss(y − tree) / Σ w + leaf_penalty · (number of leaves).

    A row of weight zero counts toward `min_samples_leaf` and toward nothing else. After a
    time-out the tree is no worse than the greedy one, and `is_optimal` is False; telling the
    user is left to the caller. Only the native solver uses `n_jobs`.
    """
    _check_solver(solver, loss, limits)
    check_n_jobs(n_jobs)
    problem = replace(checked_problem(codes, y, weights, loss, limits), numerics=numerics)
    standard = problem.standardized()
    if standard is None or problem.most_leaves == 1 or not problem.codes.any():
        splits, is_optimal = Node(0.0), solver != "cart"
    elif solver == "cart":
        splits, is_optimal = greedy_tree(standard), False
    else:
        splits, is_optimal = _exact_tree(standard, solver, n_jobs)
    return with_bound(SearchResult(*problem.fitted(splits, problem.rows), is_optimal), problem)


def with_bound(result: SearchResult, problem: Problem) -> SearchResult:
    """The result with the problem's `lower_bound`, if a time limit may have cut it short."""
    if result.is_optimal or problem.limits.time_limit is None:
        return result
    standard = problem.standardized()
    share = 0.0 if standard is None else least_objective(standard)
    return replace(result, lower_bound=share * problem.leaf_loss(problem.rows))


def _exact_tree(problem: Problem, solver: str, n_jobs: int | None) -> tuple[Node, bool]:
    size = len(problem.y), problem.codes.max(axis=0).tolist(), problem.limits
    check_size(*size)
    if solver == "native":
        seconds = estimated_seconds(*size)
        note = forecast(seconds) if problem.limits.time_limit is None else ""
        tree, finished = native_tree(problem, thread_count(n_jobs, seconds), note)
    else:
        tree, finished = dl85_tree(problem)
    if not finished:
        greedy = fallback_tree(problem)
        if problem.objective(greedy, problem.rows) <= problem.objective(tree, problem.rows) + TIE:
            return greedy, False
    return tree, finished


def _check_solver(solver: str, loss: str, limits: TreeLimits) -> None:
    check_choice("solver", solver, SOLVERS)
    check_choice("loss", loss, ("squared", "absolute"))
    if solver == "native" and loss == "absolute":
        raise TreesurrError(
            'The native solver minimizes squared loss only. For absolute loss use solver="pydl85" '
            'or solver="cart".'
        )
    if solver == "pydl85":
        check_usable(limits)


def checked_problem(
    codes: Codes, y: Floats, weights: Floats | None, loss: str, limits: TreeLimits
) -> Problem:
    """The rows as a solver takes them, unless they are not fit for one."""
    codes, y = np.asarray(codes), np.asarray(y, dtype=np.float64)
    # The kernels index with the codes unchecked, so nothing else may reach them.
    if codes.dtype != np.uint8 or codes.ndim != 2 or y.shape != (len(codes),) or not y.size:
        raise TreesurrError(
            "The search needs a table of uint8 bin codes and one target for each of its rows; got "
            f"{codes.dtype} codes of shape {codes.shape} and targets of shape {y.shape}."
        )
    bad = np.flatnonzero(~(np.abs(y) < LARGEST_TARGET))
    if bad.size:
        raise TreesurrError(
            f"The target must be finite and below {LARGEST_TARGET:g} in size; row {bad[0]} has "
            f"{y[bad[0]]}. Remove the row or rescale the target."
        )
    weights = checked_weights(weights, len(y))
    # The target of a row without weight must not affect even the scaling.
    y = np.where(weights > 0, y, y[weights.argmax()])
    return Problem(np.asfortranarray(codes), y, weights / weights.sum(), loss, limits)
