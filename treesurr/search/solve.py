"""One entry to all solvers: bin codes in, tree and objective out."""

from dataclasses import dataclass

import numpy as np

from treesurr.arrays import Codes, Floats
from treesurr.errors import TreesurrError, check_choice
from treesurr.parallel import check_n_jobs
from treesurr.search import dl85
from treesurr.search.greedy import fallback_tree, greedy_tree
from treesurr.search.native import native_tree
from treesurr.search.problem import TIE, Problem, TreeLimits
from treesurr.search.size import check_size, estimated_seconds, forecast
from treesurr.search.threads import thread_count
from treesurr.search.thresholds import checked_weights
from treesurr.search.tree import Node

__all__ = ["SOLVERS", "SearchResult", "TreeLimits", "solve"]

SOLVERS = ("native", "pydl85", "cart")
LARGEST_TARGET = 1e150  # its square must be finite


@dataclass(frozen=True)
class SearchResult:
    """A tree, its objective, and whether no tree within the limits is proven to do better."""

    tree: Node
    objective: float
    is_optimal: bool


def solve(
    codes: Codes,
    y: Floats,
    weights: Floats | None,
    limits: TreeLimits,
    *,
    solver: str = "native",
    loss: str = "squared",
    n_jobs: int | None = None,
) -> SearchResult:
    """Minimize Σ w·loss(y − tree) / Σ w + leaf_penalty · (number of leaves).

    A row of weight zero counts toward `min_samples_leaf` and toward nothing else. After a
    time-out the tree is no worse than the greedy one, and `is_optimal` is False; telling the
    user is left to the caller. Only the native solver uses `n_jobs`.
    """
    _check_solver(solver, loss, limits)
    check_n_jobs(n_jobs)
    problem = _checked_problem(codes, y, weights, loss, limits)
    standard = problem.standardized()
    if standard is None or problem.most_leaves == 1 or not problem.codes.any():
        splits, is_optimal = Node(0.0), solver != "cart"
    elif solver == "cart":
        splits, is_optimal = greedy_tree(standard), False
    else:
        splits, is_optimal = _exact_tree(standard, solver, n_jobs)
    return SearchResult(*problem.fitted(splits, problem.rows), is_optimal)


def _exact_tree(problem: Problem, solver: str, n_jobs: int | None) -> tuple[Node, bool]:
    size = len(problem.y), problem.codes.max(axis=0).tolist(), problem.limits
    check_size(*size)
    if solver == "native":
        seconds = estimated_seconds(*size)
        note = forecast(seconds) if problem.limits.time_limit is None else ""
        tree, finished = native_tree(problem, thread_count(n_jobs, seconds), note)
    else:
        tree, finished = dl85.dl85_tree(problem)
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
        dl85.check_usable(limits)


def _checked_problem(
    codes: Codes, y: Floats, weights: Floats | None, loss: str, limits: TreeLimits
) -> Problem:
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
