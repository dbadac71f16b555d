from itertools import combinations, product

import numpy as np
import pytest

from treesurr.search.steps import StepProblem, best_steps, milp_steps


def problem_of(seed, bins=5, n_variables=3):
    rng, n = np.random.default_rng(seed), 40
    codes = rng.integers(0, rng.integers(1, bins + 1, n_variables), (n, n_variables))
    targets = rng.normal(size=(bins, n_variables))[codes, range(n_variables)]
    return StepProblem(
        codes.astype(np.uint8),
        targets + rng.normal(size=codes.shape),
        rng.integers(1, 5, n).astype(float),
        max_cuts=int(rng.integers(0, 7)),
        min_rows=int(rng.choice([1, 4, 12])),
        item_penalty=float(rng.choice([0, 0.1])),
    )


def cost(problem, j, cuts):
    band = sum((problem.codes[:, j] > cut for cut in cuts), np.zeros(len(problem.codes), int))
    total = problem.item_penalty * bool(cuts)
    for k in range(len(cuts) + 1):
        weights, values = problem.weights[band == k], problem.targets[band == k, j]
        if len(values) < problem.min_rows:
            return np.inf
        total += (
            weights @ (values - np.average(values, weights=weights)) ** 2 / sum(problem.weights)
        )
    return total


def subsets(n):
    return [cuts for k in range(n + 1) for cuts in combinations(range(n), k)]


def brute_force(problem):
    choices = [
        [(len(cuts), cost(problem, j, cuts)) for cuts in subsets(top)]
        for j, top in enumerate(problem.codes.max(axis=0).tolist())
    ]
    tables = (np.sum(table, axis=0) for table in product(*choices))
    return min(error for n_cuts, error in tables if n_cuts <= problem.max_cuts)


@pytest.mark.parametrize("solve", [best_steps, milp_steps])
def test_no_table_has_less_error(solve):
    for seed in range(60):
        problem = problem_of(seed)
        found = solve(problem)
        assert sum(map(len, found.cuts)) <= problem.max_cuts
        reached = sum(cost(problem, j, cuts) for j, cuts in enumerate(found.cuts))
        assert [found.objective, reached] == pytest.approx([brute_force(problem)] * 2)


def test_both_solvers_agree_beyond_the_reach_of_brute_force():
    for seed in range(5):
        problem = problem_of(seed, bins=10, n_variables=8)
        assert best_steps(problem).objective == pytest.approx(milp_steps(problem).objective)


def test_ties_go_to_fewer_cuts_and_then_to_the_earlier_variable():
    codes = np.tile(np.arange(4, dtype=np.uint8)[:, None], 2)
    step = (codes > 1).astype(float)
    assert best_steps(StepProblem(codes, step, np.ones(4), max_cuts=1)).cuts == ((1,), ())
    assert best_steps(StepProblem(codes, step, np.ones(4), max_cuts=6)).cuts == ((1,), (1,))
