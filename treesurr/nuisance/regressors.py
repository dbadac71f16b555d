"""Our own ridge, boosting and forest. They decide released fingerprints: do not change them."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin

from treesurr.arrays import Codes, Floats, Integers
from treesurr.search.compiled import inlined, kernel
from treesurr.search.greedy import MOMENTS, WEIGHT, bin_edges, divide, fine_codes, greedy_trees
from treesurr.search.simd import aligned, lane, load_two, store, vector_of

# --------------------------------------------------------------------------------------------------
# Ridge regression whose penalty is chosen by leave-one-out error, from one decomposition.
#
# It gives what scikit-learn's `RidgeCV` does, in a tenth of the time on a small table.
# --------------------------------------------------------------------------------------------------

PENALTIES = np.logspace(-3, 5, 17)
RIDGE_ROWS_AT_ONCE = 1024  # few enough that their errors under every penalty stay in the cache


@dataclass(frozen=True, eq=False)
class Ridge:
    """A fit to a target (n,), or to several (n, m), each with its own `penalty`."""

    slopes: Floats
    intercept: Floats
    penalty: Floats

    @classmethod
    def fit(cls, X: Floats, y: Floats, weights: Floats | None = None) -> Self:
        """Minimize Σ weights · (y − intercept − X·slopes)² + penalty · ‖slopes‖²."""
        weights = np.ones(len(y)) if weights is None else weights
        shares, root = weights / weights.sum(), np.sqrt(weights)
        centre, mean = shares @ X, shares @ y
        design, targets = (X - centre).T * root, (y - mean).reshape(len(y), -1).T * root
        strengths, directions = np.linalg.eigh(design @ design.T)
        inverses = 1 / (strengths.clip(0) + PENALTIES[:, None])
        # (targets, penalties, directions)
        candidates = (targets @ design.T @ directions)[:, None] * inverses
        errors = np.zeros(candidates.shape[:2])
        for start in range(0, len(y), RIDGE_ROWS_AT_ONCE):
            rows = slice(start, start + RIDGE_ROWS_AT_ONCE)
            rotated = directions.T @ design[:, rows]
            # Leaving a subject out divides their error by one less their leverage.
            stretch = 1 / (1 - shares[rows] - inverses @ rotated**2)
            left_out = candidates @ rotated
            left_out -= targets[:, None, rows]
            left_out *= stretch
            errors += np.vecdot(left_out, left_out)
        chosen = errors.argmin(axis=1)
        slopes = directions @ candidates[np.arange(len(chosen)), chosen].T
        slopes = slopes.reshape(X.shape[1], *y.shape[1:])
        return cls(slopes, mean - centre @ slopes, PENALTIES[chosen].reshape(y.shape[1:]))

    def predict(self, X: Floats) -> Floats:
        return X @ self.slopes + self.intercept


# --------------------------------------------------------------------------------------------------
# The linear family of models for a conditional mean: a ridge line, or a logistic curve.
# --------------------------------------------------------------------------------------------------

Limits = tuple[float, float] | None

# scikit-learn's `LogisticRegression` stops here, a little short of the optimum, and released
# endpoints depend on where.
_AS_IN_SCIKIT_LEARN = {"maxiter": 1000, "maxls": 50, "gtol": 1e-4, "ftol": 64 * np.finfo(float).eps}
_TO_THE_END = {"gtol": 1e-12, "ftol": 1e-12}


class Linear(RegressorMixin, BaseEstimator):
    """Ridge regression on standardized columns, or logistic regression for a 0/1 target.

    The penalty is chosen by leave-one-out error. With `limits`, the mean is a logistic curve
    between them, even if the target strays outside, as a pseudo-outcome does.
    """

    def __init__(self, limits: Limits = None) -> None:
        self.limits = limits

    def fit(self, X: Floats, y: Floats) -> Self:
        columns = X.T.astype(float, order="C")  # NumPy is slow along a short last axis
        self.centre_, varies = columns.mean(axis=1), np.ptp(columns, axis=1) > 0
        columns -= self.centre_[:, None]
        spread = np.where(varies, np.sqrt(np.einsum("ji,ji->j", columns, columns) / len(X)), 1)
        columns /= spread[:, None]
        ridge = Ridge.fit(columns.T, y)
        slopes, self.intercept_ = ridge.slopes, ridge.intercept
        self.span_: Limits = None
        if y.ndim == 1 and is_binary(y):
            # Near its optimum the logistic loss is the squared loss times p(1 − p), so the
            # ridge penalty carries over and no second search is needed.
            self.span_, strength = (0, 1), float(ridge.penalty) * y.var()
            slopes, self.intercept_ = _logistic(columns, y, strength, _AS_IN_SCIKIT_LEARN)
        elif self.limits and self.limits[0] < y.mean() < self.limits[1]:
            self.span_, share = self.limits, (y - self.limits[0]) / np.ptp(self.limits)
            # A target outside the limits pays for an ever steeper curve, so there is a floor.
            strength = max(float(ridge.penalty) * share.mean() * (1 - share.mean()), 1.0)
            slopes, self.intercept_ = _logistic(columns, share, strength, _TO_THE_END)
        self.slopes_ = (slopes.T / spread).T
        return self

    def predict(self, X: Floats) -> Floats:
        return self._mean((X - self.centre_) @ self.slopes_)

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        """As `mean_at_draws`."""
        k = X.shape[1]
        drawn = np.tensordot(self.slopes_[k:], draws - self.centre_[k:, None, None], 1)
        return self._mean(drawn + ((X - self.centre_[:k]) @ self.slopes_[:k])[:, None])

    def _mean(self, sums: Floats) -> Floats:
        sums += self.intercept_
        return self.span_[0] + (self.span_[1] - self.span_[0]) * expit(sums) if self.span_ else sums


def _logistic(
    columns: Floats, shares: Floats, penalty: float, stopping: dict[str, Any]
) -> tuple[Floats, Floats]:
    """The slopes and intercept of a ridge logistic regression, whose target need not be 0 or 1."""

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        slopes = coefficients[:-1]
        odds = slopes @ columns + coefficients[-1]
        softplus = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))
        misses = np.exp(odds - softplus) - shares
        value = softplus.sum() - shares @ odds + penalty * (slopes @ slopes) / 2
        gradient = np.append(columns @ misses + penalty * slopes, misses.sum())
        return value / len(odds), gradient / len(odds)

    start = np.zeros(len(columns) + 1)
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=stopping).x
    return found[:-1], found[-1]


def is_binary(values: Floats) -> bool:
    """Whether the values are 0 and 1, with both present."""
    ones = np.count_nonzero(values == 1)
    return bool(0 < ones < values.size and ones == np.count_nonzero(values))


# --------------------------------------------------------------------------------------------------
# The inner loops of `boosting`: growing one tree from histograms, and applying many.
#
# A tree is a list of splits in the order in which they were made. The root is node 0, and split k
# sends the rows of its node to the nodes 2k + 1 and 2k + 2. A histogram has the bins of all columns
# in one sequence, those of column j from `offsets[j]` up to `offsets[j + 1]`.
# --------------------------------------------------------------------------------------------------

MOST_SPLITS = 30
N_NODES = 2 * MOST_SPLITS + 1
# The slots of a split; of a node, whose rows are those from START to END; of its sums; of a bin.
NODE, COLUMN, CUT = range(3)
START, MIDDLE, END, DEPTH, HISTOGRAM, BEST_COLUMN, BEST_CUT = range(7)
TOTAL, LEFT, GAIN = range(3)
SUM, COUNT = range(2)
# A split is passed over unscored only if it loses by far more than rounding could explain.
CLEARLY_BELOW = 1 - 1e-9


def add_trees(codes: Codes, splits: Integers, values: Floats, means: Floats) -> None:
    """Add each tree's value to `means` (n,). `codes` is (columns, n), so all rows move at once."""
    _add_trees(codes, splits, values, np.empty(len(means), np.uint8), means)


@kernel
def _add_trees(codes: Codes, splits: Integers, values: Floats, at: Codes, means: Floats) -> None:
    for tree in range(len(splits)):
        for i in range(len(at)):
            at[i] = 0
        for k in range(MOST_SPLITS):
            if splits[tree, k, NODE] < 0:
                break
            node, cut = np.uint8(splits[tree, k, NODE]), np.uint8(splits[tree, k, CUT])
            column, to_left = codes[splits[tree, k, COLUMN]], np.uint8(2 * k + 1 - node)
            # Every row is written to: only AVX-512 can store some bytes of a vector and not others.
            for i in range(len(at)):
                at[i] += np.uint8(to_left + (column[i] > cut)) * np.uint8(at[i] == node)
        for i in range(len(at)):
            means[i] += values[tree, at[i]]


class Grower:
    """The rows (columns, n) that all the trees of one fit learn from, and room to grow them."""

    def __init__(
        self, codes: Codes, n_cuts: Integers, max_depth: int, fewest: int, rate: float
    ) -> None:
        offsets, n = np.append(0, np.cumsum(n_cuts + 1)), codes.shape[1]
        self.arguments = (
            *(codes.T.copy(), offsets, int(max_depth), int(fewest), float(rate)),
            np.empty(n, np.float32),
            np.empty((2, n), np.uint32),
            aligned((min(MOST_SPLITS + 1, 2 ** (max_depth - 1)), offsets[-1], 2), np.float64),
            np.empty((N_NODES, 7), np.int64),
            np.empty((N_NODES, 3)),
        )

    def grow(self, target: Floats, fitted: Floats, splits: Integers, values: Floats) -> None:
        """Grow the next tree, best split first, into `splits` and `values`."""
        _grow(target, fitted, splits, values, *self.arguments)


@inlined
def _value(total: float, count: float) -> float:
    """A node's value: minus its mean gradient."""
    return -total / (count + 1e-15)


@kernel
def _tally(
    codes: Codes, offsets: Integers, gradients: Floats, rows: Integers, histogram: Floats
) -> None:
    """Fill `histogram` with the sum and count of these rows' gradients."""
    for at in range(len(histogram)):
        histogram[at, SUM] = histogram[at, COUNT] = 0.0
    for k in range(len(rows)):
        row = rows[k]
        added = vector_of((np.float64(gradients[row]), 1.0))
        for j in range(codes.shape[1]):
            slot = offsets[j] + codes[row, j], 0
            store(histogram, slot, load_two(histogram, slot) + added)


@kernel
def _best_split(
    histogram: Floats, offsets: Integers, node: Integers, sums: Floats, loss: float, fewest: int
) -> None:
    """Note the first best split in `node`, and in `sums` its left side and its gain, if any."""
    count, total, best = float(node[END] - node[START]), sums[TOTAL], 0.0
    bar = -loss * CLEARLY_BELOW
    for j in range(len(offsets) - 1):
        running = vector_of((0.0, 0.0))
        for slot in range(offsets[j], offsets[j + 1] - 1):
            running = running + load_two(histogram, (slot, 0))
            left, n_left = lane(running, SUM), lane(running, COUNT)
            right, n_right = total - left, count - n_left
            # This test spares nearly every bin its two divisions.
            if left * left * n_right + right * right * n_left > bar * n_left * n_right:
                gain = loss - left * _value(left, n_left) - right * _value(right, n_right)
                if gain > best and n_left >= fewest and n_right >= fewest:
                    best, bar, sums[LEFT] = gain, (gain - loss) * CLEARLY_BELOW, left
                    node[BEST_COLUMN], node[BEST_CUT] = j, slot - offsets[j]
                    node[MIDDLE] = node[START] + n_left
    sums[GAIN] = best


@kernel
def _grow(
    target: Floats,
    fitted: Floats,
    splits: Integers,
    values: Floats,
    codes: Codes,
    offsets: Integers,
    max_depth: int,
    fewest: int,
    rate: float,
    gradients: Floats,
    rows: Integers,
    histograms: Floats,
    nodes: Integers,
    sums: Floats,
) -> None:
    """`codes` is (n, columns). The arguments after `rate` are scratch."""
    for i in range(len(target)):
        gradients[i], rows[0, i] = fitted[i] - target[i], i
    _tally(codes, offsets, gradients, rows[0], histograms[0])
    nodes[0, START], nodes[0, END], nodes[0, DEPTH], nodes[0, HISTOGRAM] = 0, len(target), 0, 0
    sums[0, TOTAL], n_histograms = 0.0, 1
    for slot in range(offsets[1]):
        sums[0, TOTAL] += histograms[0, slot, SUM]
    _best_split(histograms[0], offsets, nodes[0], sums[0], 0.0, fewest)

    for k in range(MOST_SPLITS):
        parent, left, right = 0, 2 * k + 1, 2 * k + 2
        for other in range(left):
            parent = other if sums[other, GAIN] > sums[parent, GAIN] else parent
        if sums[parent, GAIN] <= 0:
            break
        node, sums[parent, GAIN] = nodes[parent], 0.0
        splits[k, NODE], splits[k, COLUMN] = parent, node[BEST_COLUMN]
        splits[k, CUT], start, middle, end = node[BEST_CUT], node[START], node[MIDDLE], node[END]
        nodes[left, START], nodes[left, END], sums[left, TOTAL] = start, middle, sums[parent, LEFT]
        nodes[right, START], nodes[right, END] = middle, end
        sums[right, TOTAL] = sums[parent, TOTAL] - sums[parent, LEFT]

        may_split = node[DEPTH] + 1 < max_depth and (
            middle - start >= 2 * fewest or end - middle >= 2 * fewest
        )
        if may_split:
            # Only the smaller side is counted. The larger is what it leaves of the parent.
            divide(codes[:, node[BEST_COLUMN]], node[BEST_CUT], start, end, rows)
            small, large = (left, right) if middle - start < end - middle else (right, left)
            nodes[small, HISTOGRAM], nodes[large, HISTOGRAM] = n_histograms, node[HISTOGRAM]
            part, whole = histograms[n_histograms], histograms[node[HISTOGRAM]]
            _tally(
                codes, offsets, gradients, rows[0, nodes[small, START] : nodes[small, END]], part
            )
            for slot in range(len(part)):
                store(whole, (slot, 0), load_two(whole, (slot, 0)) - load_two(part, (slot, 0)))
            n_histograms += 1
        for child in range(left, right + 1):
            nodes[child, DEPTH], count = node[DEPTH] + 1, nodes[child, END] - nodes[child, START]
            value, sums[child, GAIN] = _value(sums[child, TOTAL], count), 0.0
            values[child] = value * rate
            if may_split and count >= 2 * fewest:
                histogram, loss = histograms[nodes[child, HISTOGRAM]], sums[child, TOTAL] * value
                _best_split(histogram, offsets, nodes[child], sums[child], loss, fewest)


# --------------------------------------------------------------------------------------------------
# Gradient-boosted trees on binned columns, under squared loss with early stopping.
#
# It gives the predictions of scikit-learn 1.9's `HistGradientBoostingRegressor`, as the tests
# check. That one grows each tree in Python, which on a trial's few rows costs a hundred times the
# arithmetic, and a run fits hundreds of models. A released endpoint depends on every detail that
# the two share: the split for validation, the bins, single-precision gradients and the order of
# ties.
# --------------------------------------------------------------------------------------------------

MOST_ROWS_FOR_BINS = 200_000
ROWS_AT_ONCE = 2048


class BoostedTrees(RegressorMixin, BaseEstimator):
    """The parameters mean what they do in scikit-learn."""

    def __init__(
        self,
        *,
        max_depth: int,
        max_iter: int,
        learning_rate: float,
        min_samples_leaf: int,
        validation_fraction: float,
        n_iter_no_change: int,
        tol: float = 1e-7,
        random_state: int | None = None,
    ) -> None:
        self.max_depth = max_depth
        self.max_iter = max_iter
        self.learning_rate = learning_rate
        self.min_samples_leaf = min_samples_leaf
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        rng = np.random.RandomState(self.random_state)
        rng.seed(seed := rng.randint(2**32 - 1, dtype="u8"))
        order, n_held = rng.permutation(len(y)), math.ceil(self.validation_fraction * len(y))
        sample = order[n_held:]
        if len(sample) > MOST_ROWS_FOR_BINS:
            sample = np.random.RandomState(seed).choice(sample, MOST_ROWS_FOR_BINS)
        self.edges_ = bin_edges(X.take(sample, axis=0))
        codes, y = fine_codes(X.take(order, axis=0).T, self.edges_), y[order]
        self.level_ = float(y[n_held:].mean())

        limits = self.max_depth, self.min_samples_leaf, self.learning_rate
        grower = Grower(codes[:, n_held:], np.isfinite(self.edges_).sum(axis=1), *limits)
        means = np.full(len(y), self.level_)
        splits = np.full((self.max_iter, MOST_SPLITS, 3), -1)
        values = np.zeros((self.max_iter, N_NODES))

        def loss() -> float:
            errors = means[:n_held] - y[:n_held]
            return float(errors @ errors) / (2 * n_held)

        losses = [loss()]
        for n in range(self.max_iter):
            grower.grow(y[n_held:], means[n_held:], splits[n], values[n])
            add_trees(codes, splits[n : n + 1], values[n : n + 1], means)
            losses.append(loss())
            reference, *recent = losses[-1 - self.n_iter_no_change :]
            if len(recent) == self.n_iter_no_change and min(recent) >= reference - self.tol:
                break
        self.splits_, self.values_ = splits[: n + 1].copy(), values[: n + 1].copy()
        return self

    def predict(self, X: Floats) -> Floats:
        return self.predict_draws(X[:, :0], X.T[:, :, None])[:, 0]

    def predict_draws(self, X: Floats, draws: Floats) -> Floats:
        """As `mean_at_draws`."""
        (d, n, n_draws), k = draws.shape, X.shape[1]
        means, step = np.full((n, n_draws), self.level_), -(-ROWS_AT_ONCE // n_draws)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            part = means[rows].reshape(-1)
            fixed = fine_codes(X[rows].T, self.edges_[:k]).repeat(n_draws, axis=1)
            drawn = fine_codes(draws[:, rows].reshape(d, len(part)), self.edges_[k:])
            add_trees(np.concatenate([fixed, drawn]), self.splits_, self.values_, part)
        return means


# --------------------------------------------------------------------------------------------------
# The sampler's random forest, on up to 255 bins a column.
# --------------------------------------------------------------------------------------------------


class Forest(RegressorMixin, BaseEstimator):
    """The parameters mean what they do in scikit-learn."""

    def __init__(
        self,
        *,
        n_estimators: int,
        min_samples_leaf: int,
        max_features: float,
        max_samples: float,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.max_samples = max_samples
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats) -> Self:
        (n, d), rng = X.shape, np.random.default_rng(self.random_state)
        drawn = rng.integers(n, size=(self.n_estimators, max(int(self.max_samples * n), 1)))
        weights = np.array([np.bincount(rows, minlength=n) for rows in drawn], dtype=float)
        self.edges_, self.level_ = bin_edges(X), y.mean(axis=0)
        targets, n_tried = (y - self.level_).reshape(n, -1), max(int(self.max_features * d), 1)
        self.trees_ = greedy_trees(
            fine_codes(X.T, self.edges_), targets, weights, self.min_samples_leaf, (n_tried, rng)
        )
        return self

    def predict(self, X: Floats) -> Floats:
        codes, sums = fine_codes(X.T, self.edges_), self.trees_.sums
        moments, weights = sums[..., MOMENTS : MOMENTS + self.level_.size], sums[..., WEIGHT, None]
        values = moments / np.where(weights > 0, weights, 1)
        total = np.zeros((len(X), self.level_.size))
        for number, of_nodes in enumerate(values):
            total += of_nodes.take(self.trees_.leaves(number, codes), axis=0)
        return self.level_ + total.reshape(len(X), *self.level_.shape) / len(values)
