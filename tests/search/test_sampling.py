"""The sampling search against plain NumPy and brute force."""

from itertools import count, product

import numpy as np
import pytest

from treesurr.search import sampling
from treesurr.search.problem import Node, TreeLimits
from treesurr.search.sampling import LEAF, LocalSearch, grafted, nodes, solve_sampling
from treesurr.search.sampling_objective import EVERYWHERE, Sample, SamplingProblem


def random_sample(seed, n=37, n_draws=5, n_cuts=(3, 1, 2), grouped=False):
    rng = np.random.default_rng(seed)
    n_cuts = np.array(n_cuts)
    shift = rng.normal(size=(n, 1, 1, len(n_cuts))) * np.array([0.3, 1])[:, None, None]
    values = shift + rng.normal(1, 1, (n, 2, n_draws, len(n_cuts)))
    codes = np.clip(values.round(), 0, n_cuts).astype(np.uint8)
    if seed % 3 == 0:  # a repeated variable makes ties
        codes[..., -1] = np.minimum(codes[..., 0], n_cuts[-1])
    labels = values[..., 0] * values[..., 1] + rng.normal(size=(n, 1, 1))
    labels = labels * [1, 1e-4, 1e6][seed % 3] + [0, 0, 0, 1e3][seed % 4]
    groups = np.sort(rng.integers(0, 6, n)) if grouped else np.arange(n)
    observed = codes[np.arange(n), rng.integers(0, 2, n), 0]
    return Sample(observed, codes, labels, rng.uniform(0.1, 2, n), groups, n_cuts)


def plain_fit(sample, tree, anchor, min_subjects=1):
    """The objective and leaf values, written out as one least-squares problem."""
    n, _, n_draws, d = sample.codes.shape
    member = np.eye(tree.n_leaves)[tree.leaf_indices(sample.codes.reshape(-1, d))]
    sizes = np.bincount(tree.leaf_indices(sample.observed), minlength=tree.n_leaves)
    if sizes.min() < min_subjects or not member.any(axis=0).all():
        return np.inf, None
    level, weights = sample.labels.mean(), sample.weights / sample.weights.sum()
    both = np.column_stack([member, sample.labels.ravel() - level])
    means = both.reshape(n, 2, n_draws, -1).mean(axis=2)
    in_group = (sample.groups == np.unique(sample.groups)[:, None]) * weights
    effects = in_group @ (means[:, 1] - means[:, 0]) / np.sqrt(in_group.sum(axis=1))[:, None]
    anchored = np.sqrt(anchor * weights.repeat(2 * n_draws) / (2 * n_draws))[:, None] * both
    rows = np.vstack([effects, anchored])
    values = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return ((rows[:, -1] - rows[:, :-1] @ values) ** 2).sum(), values + level


def cuts_of(sample):
    return [(v, cut) for v, size in enumerate(sample.n_cuts) for cut in range(size)]


def all_trees(sample, depth):
    below = all_trees(sample, depth - 1) if depth else []
    return [LEAF] + [
        Node(0.0, *cut, *pair) for cut in cuts_of(sample) for pair in product(below, below)
    ]


@pytest.mark.parametrize("n_draws", [1, 50, 64, 130])
def test_leaf_statistics_match_numpy(n_draws):
    sample = random_sample(1, n_draws=n_draws)
    problem = SamplingProblem(sample, 0.1)
    inside = (sample.codes[..., 0] <= 1) & (sample.codes[..., 2] > 0)
    box, weights = frozenset({(1, True), (4, False)}), sample.weights / sample.weights.sum()
    shares = inside.mean(axis=2)
    np.testing.assert_allclose(
        problem.contrast(box), np.sqrt(weights) * (shares[:, 1] - shares[:, 0]), atol=1e-15
    )
    each = np.broadcast_to(weights[:, None, None] / (2 * n_draws), inside.shape)
    centred = sample.labels - (each * sample.labels).sum()
    real = (sample.observed[:, 0] <= 1) & (sample.observed[:, 2] > 0)
    for number, (variable, cut) in enumerate(cuts_of(sample)):
        yes = inside & (sample.codes[..., variable] <= cut)
        subjects = (real & (sample.observed[:, variable] <= cut)).sum()
        expected = [subjects, yes.sum(), each[yes].sum(), (each * centred)[yes].sum()]
        np.testing.assert_allclose(problem.cut_totals(box)[:, number], expected, atol=1e-15)
    assert problem.cut_totals(EVERYWHERE)[1, -1] == inside.size


@pytest.mark.parametrize("grouped", [False, True])
def test_the_score_of_every_change_to_a_split_matches_numpy(grouped):
    sample = random_sample(2, n=150, grouped=grouped)
    problem = SamplingProblem(sample, 0.02)
    search = LocalSearch(problem, 3, 8, 3, lambda: None)
    tree = search.grown(LEAF)
    assert tree.depth == 3
    for path, node in nodes(tree):
        below = node.children or (LEAF, LEAF)
        scores = search.cut_merits(grafted(tree, path, LEAF), path, *below)
        changed = [grafted(tree, path, Node(0.0, *cut, *below)) for cut in cuts_of(sample)]
        expected = [plain_fit(sample, other, 0.02, 3)[0] for other in changed]
        np.testing.assert_allclose(problem.constant_loss - scores, expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_the_search_to_depth_two_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    sample = random_sample(seed, n=[37, 300][seed == 5], grouped=seed % 2 == 1)
    anchor, size = rng.choice([1e-6, 0.01, 1.0]), int(rng.choice([1, 4, 9]))
    for depth, most in [(1, None), (2, None), (2, 3), (3, 3)]:
        trees = [t for t in all_trees(sample, min(depth, 2)) if t.n_leaves <= (most or 4)]
        best = min(plain_fit(sample, tree, anchor, size)[0] for tree in trees)
        result = solve_sampling(SamplingProblem(sample, anchor), TreeLimits(depth, size, 0, most))
        objective, values = plain_fit(sample, result.tree, anchor, size)
        assert result.status == "optimal"
        np.testing.assert_allclose([objective, result.objective], best, rtol=1e-7)
        found = [leaf.value for leaf, _ in result.tree.leaves(sample.observed, np.arange(0))]
        np.testing.assert_allclose(found, values, rtol=0, atol=1e-6 * sample.labels.std())


@pytest.mark.parametrize("seed", range(6))
def test_a_deeper_tree_beats_its_starts_and_no_single_change_improves_it(seed):
    sample = random_sample(seed, n=120)
    shallow = all_trees(sample, 2)
    start = Node(0.0, 1, 0, *np.random.default_rng(seed).choice(np.array(shallow, dtype=object), 2))
    result = solve_sampling(SamplingProblem(sample, 0.01), TreeLimits(3, 4), [start])
    rivals = [start, *shallow] + [
        grafted(result.tree, path, Node(0.0, *cut, *(node.children or (LEAF, LEAF))))
        for path, node in nodes(result.tree)
        for cut in cuts_of(sample)
        if len(path) < 3
    ]
    objective = plain_fit(sample, result.tree, 0.01, 4)[0]
    assert result.status == "local" and result.tree.depth <= 3
    assert objective <= min(plain_fit(sample, tree, 0.01, 4)[0] for tree in rivals) * (1 + 1e-8)


@pytest.mark.parametrize("depth", [2, 3])
def test_a_search_that_runs_out_of_time_says_so_and_is_no_worse_than_greedy(monkeypatch, depth):
    monkeypatch.setattr(sampling, "monotonic", count().__next__)
    problem = SamplingProblem(random_sample(1, n=120), 0.01)
    result = solve_sampling(problem, TreeLimits(depth, 4, time_limit=1))
    greedy = LocalSearch(problem, depth, 2**depth, 4, lambda: None).grown(LEAF)
    assert result.status == "out of time"
    assert result.objective <= plain_fit(problem.sample, greedy, 0.01)[0] * (1 + 1e-8)


def test_no_split_is_kept_that_gains_nothing():
    sample = random_sample(1, n=120)
    sample.labels[:] = sample.codes[..., 0] > 1
    tree = solve_sampling(SamplingProblem(sample, 0.01), TreeLimits(3, 1)).tree
    assert (tree.n_leaves, tree.feature, tree.cut) == (2, 0, 1)
