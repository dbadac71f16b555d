"""The sampling tree's kernels beside plain NumPy, and scoring beside a hand-written rule.

    python examples/benchmarks/kernel_benchmark.py

Each pair is checked to agree, then timed in one run, on one thread. Last comes the exact search's
screen, beside the most divisions that the processor can do.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pandas as pd
from timing import seconds

import treesurr as ts
from treesurr.arrays import Codes, Floats
from treesurr.errors import collecting
from treesurr.parallel import single_threaded
from treesurr.search.branches import Crew
from treesurr.search.kernels import row_statistics, useful_cuts
from treesurr.search.problem import Node
from treesurr.search.sampling import LEAF, LocalSearch
from treesurr.search.sampling_objective import MOMENT, Sample, SamplingProblem
from treesurr.search.screen import Screen
from treesurr.search.simd import LANES, aligned, load_lanes, store

N, DRAWS, VARIABLES, CUTS, ANCHOR = 10_000, 50, 7, 9, 0.01


def report(name: str, ours: Callable[[], Any], plain: Callable[[], Any]) -> None:
    """Print a table row."""
    ours()  # compiles
    (fast, found), (slow, expected) = seconds(ours, 5), seconds(plain, 3)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)
    print(
        f"| {name} | {1000 * fast:,.1f} ms | {1000 * slow:,.0f} ms | {slow / fast:.1f} |",
        flush=True,
    )


def made_up_sample() -> Sample:
    """Draws in deciles, of which treatment moves some, and a curved ĥ."""
    rng = np.random.default_rng(0)
    means = rng.normal(0.6, 0.7, (N, 1, 1, VARIABLES)) * np.array([1, 2])[:, None, None]
    values = means + rng.normal(size=(N, 2, DRAWS, VARIABLES))
    codes = np.digitize(values, np.quantile(values, np.arange(1, CUTS + 1) / 10)).astype(np.uint8)
    labels = (values[..., :3] ** 2).sum(axis=3)
    return Sample(codes[:, 0, 0], codes, labels, np.ones(N), np.arange(N), np.full(VARIABLES, CUTS))


class Plain:
    """The same statistics by histograms and matrix products, without bit masks."""

    def __init__(self, sample: Sample) -> None:
        self.codes: Codes = sample.codes.reshape(-1, VARIABLES)
        self.labels = sample.labels.ravel() - sample.labels.mean()
        self.subjects = np.repeat(np.arange(N), 2 * DRAWS)
        self.signs = np.tile(np.repeat([-1.0, 1.0], DRAWS), N) / DRAWS / np.sqrt(N)
        self.effects = np.bincount(self.subjects, self.signs * self.labels)

    def moments(self, inside: Any) -> Floats:
        """Σ weight · ĥ on the yes side of each cut."""
        codes, labels = self.codes[inside], self.labels[inside] / len(self.labels)
        return np.concatenate([np.bincount(c, labels, CUTS + 1).cumsum()[:-1] for c in codes.T])

    def sides(self, inside: Any, yes: bool) -> Floats:
        """(P, n + 2): for one side of each cut, the column of D, the mass and the moment."""
        cells, rows = self.subjects[inside] * (CUTS + 1), []
        for codes in self.codes[inside].T:
            counts = np.bincount(cells + codes, self.signs[inside], N * (CUTS + 1)).reshape(N, -1)
            totals = [
                np.bincount(codes, w, CUTS + 1) / len(self.labels)
                for w in (None, self.labels[inside])
            ]
            sums = np.vstack([counts, *totals]).cumsum(axis=1).T
            rows.append(sums[:-1] if yes else sums[-1] - sums[:-1])
        return np.vstack(rows)

    def root_merits(self, tree: Node) -> Floats:
        """The tree's score for each cut that could be its root."""
        leaves = np.stack(
            [
                self.sides(indices == leaf, yes)
                for child, yes in zip(tree.children, (True, False), strict=True)
                for indices in [child.leaf_indices(self.codes)]
                for leaf in range(child.n_leaves)
            ],
            axis=1,
        )
        columns, mass, moment = leaves[..., :N], leaves[..., N], leaves[..., N + 1]
        gram = columns @ columns.swapaxes(1, 2) + ANCHOR * mass[..., None] * np.eye(tree.n_leaves)
        right = columns @ self.effects + ANCHOR * moment
        return (right[:, None] @ np.linalg.pinv(gram) @ right[..., None]).ravel()


def sampling_kernels() -> None:
    """Time a leaf's totals, and the exact score of every root of a depth-3 tree."""
    sample = made_up_sample()
    problem, plain = SamplingProblem(sample, ANCHOR), Plain(sample)
    tree = LocalSearch(problem, 3, 8, 1, lambda: None).grown(LEAF)

    def totals() -> Floats:
        problem.forget()
        return problem.cut_totals(frozenset({(4, True)}))[MOMENT, :-1]

    def root_merits() -> Floats:
        problem.forget()
        return LocalSearch(problem, 3, 8, 1, lambda: None).cut_merits(LEAF, (), *tree.children)

    allowed = np.isfinite(root_merits())
    report(
        "A leaf's totals for all cuts, and first the root's",
        totals,
        lambda: plain.moments(plain.codes[:, 0] <= 4),
    )
    report(
        "Scoring every root of a depth-3 tree",
        lambda: root_merits()[allowed],
        lambda: plain.root_merits(tree)[allowed],
    )


def scoring() -> None:
    """Score ten million rows with STAR's tree, and by one np.where for each split."""
    with collecting():  # what the trial leaves out is no matter for timing
        endpoint = ts.BoundTree().fit(ts.load_star()).endpoint_
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.normal(530, 45, 10**7).round() for name in endpoint.variables})

    def by_hand() -> Floats:
        return endpoint.rule.walk(
            lambda leaf: leaf.value,
            lambda split, _, yes, no: np.where(table[split.variable] <= split.threshold, yes, no),
        )

    report("Scoring ten million rows, with checks", lambda: endpoint.score(table), by_hand)


@numba.njit
def divide(numbers: Floats, times: int) -> None:
    """Divide each row but the first by the first, again and again, within the fastest cache."""
    divisor = load_lanes(numbers, (0, 0))
    for _ in range(times):
        for row in range(1, len(numbers)):
            store(numbers, (row, 0), load_lanes(numbers, (row, 0)) / divisor)


def share_of_peak() -> None:
    """The screen on 600 rows of 40 variables. Each leaf that three cuts make needs one division."""
    rng = np.random.default_rng(0)
    columns = rng.integers(0, CUTS + 1, (40, 600), dtype=np.uint8)
    stats = row_statistics(rng.normal(size=600), np.full(600, 1 / 600))
    cuts = useful_cuts(columns, stats, np.arange(600), 20)[0]
    crew = Crew(1, lambda: None, lambda: None)
    screen, sides = Screen.of(columns, stats, cuts, 20), np.full((len(cuts), 2, 4), -np.inf)
    numbers = aligned((101, LANES), np.float32, 1.0)
    leaves = 8 * math.comb(len(cuts), 3) / seconds(lambda: screen.rate(sides, crew), 9)[0]
    peak = 10**7 * LANES / seconds(lambda: divide(numbers, 10**5), 9)[0]
    print(f"\nThe screen rates {leaves / 1e9:.1f} billion leaves a second, which is", end=" ")
    print(f"{leaves / peak:.0%} of the processor's {peak / 1e9:.0f} billion divisions.")


if __name__ == "__main__":
    print("| Job | treesurr | NumPy | Ratio |\n|---|---|---|---|")
    with single_threaded():
        sampling_kernels()
        scoring()
        share_of_peak()
