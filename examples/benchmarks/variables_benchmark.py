"""Time `max_variables` against a search of each set, and the point table as surrogates are added.

    python examples/benchmarks/variables_benchmark.py

The times are processor times on one thread. The search of each set is timed on 40 of the sets, with
the thresholds ready-made, and scaled up.
"""

import warnings
from collections.abc import Callable
from functools import partial
from time import process_time

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.search.binning import bin_codes, choose_thresholds
from treesurr.search.solve import TreeLimits, solve
from treesurr.search.subsets import sets_of

# Rows, variables, depth and max_variables.
SEARCHES = [(1_000, 20, 3, 2), (1_000, 20, 3, 3), (1_000, 20, 3, 4), (20_000, 12, 3, 3)]
SEARCHES += [(1_000, 12, 4, 2), (1_000, 10, 4, 3)]
WIDTHS = (100, 500)


def seconds(work: Callable[[], object]) -> float:
    start = process_time()
    work()
    return process_time() - start


def rows(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated variables, of which six matter."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) + 0.7 * rng.normal(size=(n, 1))
    return X, X[:, :6] @ np.linspace(1, 0.5, 6) + X[:, 0] * X[:, 1] + 2 * rng.normal(size=n)


def search(n: int, d: int, depth: int, most: int) -> None:
    X, y = rows(n, d)
    tree = ts.OptimalTreeRegressor(max_depth=depth, min_samples_leaf=20, n_jobs=1)
    tree.set_params(max_variables=most).fit(X[:400, : most + 1], y[:400])
    ours, codes = seconds(partial(tree.fit, X, y)), bin_codes(X, choose_thresholds(X))
    sets = np.random.default_rng(0).permutation(sets_of(range(d), most))
    each = partial(solve, y=y, weights=None, limits=TreeLimits(depth, 20), n_jobs=1)
    apart = len(sets) * np.mean([seconds(partial(each, codes[:, s])) for s in sets[:40]])
    print(f"{n} rows, {most} of {d}, depth {depth}: {ours:.3f} s, ratio {apart / ours:.1f}")


def point_table(n: int, d: int) -> float:
    X, y = rows(n, d)
    names, arm = [f"s{j}" for j in range(d)], np.arange(n) % 2
    data = pd.DataFrame(X + 0.3 * arm[:, None], columns=names).assign(arm=arm, y=y + 1.4 * arm)
    study = ts.Study(data, treatment="arm", outcome="y", surrogates=names, randomized=True)
    return seconds(partial(ts.PointTable().fit, study, cross_fit=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TreesurrWarning)
    for case in SEARCHES:
        search(*case)
    point_table(200, 6)
    for width in WIDTHS:
        print(f"Point table, {width} surrogates: {point_table(1_000, width):.1f} s")
