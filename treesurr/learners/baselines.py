"""The paper's baselines: regressions of the outcome, and the surrogate index."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from treesurr.arrays import Floats
from treesurr.endpoint.coding import check_as_in_study
from treesurr.endpoint.record import SolverStatus
from treesurr.errors import TreesurrError, check_choice, check_number, counted
from treesurr.learners.base import Learner, Solution, as_seed
from treesurr.learners.locking import lock_tree
from treesurr.learners.regression import Regression, fit_formula, solve_linear, standardizing
from treesurr.learners.tuning import N_FOLDS, Cutoffs, thresholds_for
from treesurr.nuisance.fitted import Shortcuts
from treesurr.nuisance.models import fit_mean, paper_boosting
from treesurr.parallel import on_one_thread, single_threaded
from treesurr.search.binning import bin_codes
from treesurr.search.greedy import Pruning, as_node, best_greedy_tree
from treesurr.search.problem import DEEPEST, Node
from treesurr.study.cohort import Cohort
from treesurr.study.gates import past_the_gates
from treesurr.study.intake import MIN_OUTCOMES
from treesurr.study.roles import encode_covariates
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import as_frame
from treesurr.tables.units import in_units, with_one_clock

# --------------------------------------------------------------------------------------------------
# The paper's baselines: regressions of the outcome on the surrogates, which ignore the arm.
# --------------------------------------------------------------------------------------------------


class OutcomeLinear(Learner):
    """Least squares of the outcome on the surrogates.

    Parameters
    ----------
    alpha, random_state
        As in `BoundLinear`.
    """

    method = "outcome-linear"

    def __init__(
        self, *, alpha: float | Sequence[float] | str = 0.0, random_state: int | None = 0
    ) -> None:
        self.alpha = alpha
        self.random_state = random_state

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        return solve_linear(study, outcome_regression(study), self.alpha, seed)


class OutcomeTree(Learner):
    """A greedy tree of the outcome on the surrogates, tuned by five-fold cross-validation.

    Parameters
    ----------
    max_depth, min_samples_leaf, min_samples_split, ccp_alpha : a value or a list of values
        As in scikit-learn's `DecisionTreeRegressor`. The defaults are the paper's grid.
    n_thresholds, cutoffs, random_state
        As in `BoundTree`. The many thresholds let it split nearly anywhere, yet at short decimals.
    """

    method = "outcome-tree"

    def __init__(
        self,
        *,
        max_depth: int | Sequence[int | None] | None = (3, 4, None),
        min_samples_leaf: int | Sequence[int] = (50, 100, 200),
        min_samples_split: int | Sequence[int] = (100, 200, 400),
        ccp_alpha: float | Sequence[float] = (0.0, 1e-3),
        n_thresholds: int = 99,
        cutoffs: Cutoffs = None,
        random_state: int | None = 0,
    ) -> None:
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.min_samples_split = min_samples_split
        self.ccp_alpha = ccp_alpha
        self.n_thresholds = n_thresholds
        self.cutoffs = cutoffs
        self.random_state = random_state

    def prunings(self) -> list[Pruning]:
        """The points of the grid."""
        depths = _values("max_depth", self.max_depth, 1, DEEPEST, optional=True)
        leaves = _values("min_samples_leaf", self.min_samples_leaf, 1)
        splits = _values("min_samples_split", self.min_samples_split, 2)
        alphas = _values("ccp_alpha", self.ccp_alpha, 0.0)
        return [Pruning(*point) for point in product(depths, leaves, splits, alphas)]

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        return self.solve(study, outcome_regression(study), seed, shortcuts)

    def solve(
        self, study: Study, problem: Regression, seed: int, shortcuts: Shortcuts | None
    ) -> Solution:
        """Tune, grow and lock the tree for a regression."""
        cohort, plain = problem.cohort, _is_plain_data(study, problem)
        numerics = cohort.numerics.for_data(plain=plain)
        thresholds = thresholds_for(study, cohort, self.n_thresholds, self.cutoffs)
        codes, level = bin_codes(cohort.surrogates, thresholds), problem.labels.mean()
        model, pruning = best_greedy_tree(
            codes,
            numerics.coarse(problem.labels - level),
            numerics.coarse(problem.weights),
            self.prunings(),
            cohort.folds(N_FOLDS, seed),
            quick=shortcuts is not None,
        )
        tree = as_node(model.tree_, level)
        if numerics.settles_ties:  # its values are then the means of coarse labels
            leaves = tree.leaves(codes, np.arange(len(codes)))
            means = (np.average(problem.labels[r], weights=problem.weights[r]) for _, r in leaves)
            tree = tree.with_values(map(float, means))
        scores = tree.predict(codes)
        status = SolverStatus(
            solver="cart",
            proven_optimal=False,
            claim="Not proven optimal: it was grown greedily to predict the outcome.",
            objective=float(problem.losses(scores).sum() / problem.weights.sum()),
        )
        why = (
            f"no split of the {len(cohort):,} subjects that leaves {pruning.min_samples_leaf} on "
            "each side improves the fit"
        )
        rule = lock_tree(study, tree, thresholds, scores, plain=plain)
        return Solution(rule, status, problem.hopeless or why, asdict(pruning))


class SingleSurrogate(Learner):
    """Regress, select, regress: an endpoint from the one most predictive surrogate.

    It is the surrogate with the largest standardized coefficient in `OutcomeLinear`.

    Parameters
    ----------
    form : {"linear", "tree"}
        The second regression: as `OutcomeLinear` or as `OutcomeTree`.
    random_state : int
    """

    def __init__(self, *, form: str = "linear", random_state: int | None = 0) -> None:
        self.form = form
        self.random_state = random_state

    @property
    def method(self) -> str:  # type: ignore[override]
        """The method's name on the command line."""
        return f"single-{self.form}"

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        check_choice("form", self.form, ["linear", "tree"])
        problem = outcome_regression(study)
        S = problem.cohort.surrogates
        spread = np.nan_to_num(standardizing(S, problem.weights)[1], posinf=0.0)
        sizes = np.abs(fit_formula(problem).coefficients) * spread
        best = int(np.argmax(sizes >= sizes.max() - study.cohort.numerics.slack(sizes.max())))
        # The others are made constant, so that neither a formula nor a tree can use them.
        alone: Floats = np.where(np.arange(S.shape[1]) == best, S, 0.0)
        problem = replace(problem, cohort=replace(problem.cohort, surrogates=alone))
        if self.form == "tree":
            solution = OutcomeTree().solve(study, problem, seed, shortcuts)
        else:
            solution = solve_linear(study, problem, 0.0, seed)
            claim = "Has the least squared error among linear scores of the selected surrogate."
            solution = replace(solution, status=solution.status.model_copy(update={"claim": claim}))
        return replace(solution, chosen=solution.chosen | {"surrogate": study.surrogates[best]})


class GatesAlone(Learner):
    """A study's gates, and one score for all who pass them: what early events alone show."""

    method = "gates-alone"

    def __init__(self, *, random_state: int | None = 0) -> None:
        self.random_state = random_state

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        if not study.gates:
            raise TreesurrError(
                'The method "gates-alone" needs a study with survival or composite.'
            )
        problem = outcome_regression(study)
        level = float(np.average(problem.labels, weights=problem.weights))
        claim = "Nothing was searched: those who pass the gates score their mean outcome."
        status = SolverStatus(solver="mean", proven_optimal=False, claim=claim)
        plain = _is_plain_data(study, problem)
        return Solution(
            lock_tree(study, Node(level), (), problem.labels, plain=plain), status, None
        )


def _is_plain_data(study: Study, problem: Regression) -> bool:
    """Whether no model had a part in the labels or the weights."""
    return not study.survival and bool((problem.weights == 1).all())


def outcome_regression(study: Study) -> Regression:
    """The outcome itself as the label, on the outcome cohort within the trial population."""
    cohort = study.outcome_cohort.take(study.outcome_cohort.in_population).with_known_outcome()
    if len(cohort) < MIN_OUTCOMES // 2:
        raise TreesurrError(
            f"Too few rows: the trial population has {counted(len(cohort), 'known outcome')}."
        )
    hopeless = "everyone has the same outcome" if np.ptp(cohort.outcome) == 0 else None
    return Regression(cohort, cohort.outcome, cohort.weight, hopeless=hopeless)


def _values(
    name: str, given: Any, low: float, high: float = 1e9, optional: bool = False
) -> list[Any]:
    values = list(given) if isinstance(given, list | tuple | range) and given else [given]
    for value in values:
        if value is not None or not optional:
            check_number(name, value, low, high, whole=isinstance(low, int))
    return [value if value is None else type(low)(value) for value in values]


# --------------------------------------------------------------------------------------------------
# The surrogate index: a comparator that reads the covariates, and so is not an endpoint.
# --------------------------------------------------------------------------------------------------

NOT_AN_ENDPOINT = (
    "The surrogate index reads baseline covariates, so it is not a plug-in endpoint: "
    "it can be compared, but not locked."
)


class SurrogateIndex(BaseEstimator):
    """The prediction of the outcome from covariates and surrogates. Not a plug-in endpoint.

    Parameters
    ----------
    model : {"linear", "tree", "boosting"}
        Least squares, a tree tuned over the paper's grid, or the paper's boosting.
    random_state : int
    """

    yields_endpoint = False

    def __init__(self, *, model: str = "boosting", random_state: int | None = 0) -> None:
        self.model = model
        self.random_state = random_state

    @property
    def method(self) -> str:
        """The method's name in a comparison."""
        return f"index-{self.model}"

    @property
    def endpoint_(self) -> None:
        """There is none."""
        raise AttributeError(NOT_AN_ENDPOINT)

    def fit(
        self, study: Study, *, shortcuts: Shortcuts | None = None, cross_fit: bool = True
    ) -> Self:
        """Learn E[Y | x, s] from the outcome cohort. There is nothing to `cross_fit`."""
        check_study(study)
        check_choice("model", self.model, ["linear", "tree", "boosting"])
        cohort, seed = study.outcome_cohort, as_seed(self.random_state)
        X, y = cohort.predictors, cohort.outcome
        with single_threaded():
            if self.model == "tree":
                grid, folds = OutcomeTree().prunings(), cohort.folds(N_FOLDS, seed)
                weights, quick = np.ones(len(y)), shortcuts is not None
                self.model_, _ = best_greedy_tree(X, y, weights, grid, folds, quick=quick)
            elif self.model == "linear":
                self.model_ = make_pipeline(StandardScaler(), LinearRegression()).fit(X, y)
            else:
                self.model_ = fit_mean(paper_boosting(cohort.numerics), X, y, seed)
        self.coding_, self.variables_ = study.coding, study.variables
        self.gating_, self.gates_, self.units_ = study.gating, study.gates, study.units
        self.value_labels_ = study.value_labels
        return self

    def judged_on(self, study: Study, held: Cohort) -> tuple[Self, Floats]:
        """What was learned from `study`, and its predictions for the held-out subjects."""
        return self, past_the_gates(study.gates, held.gate, held.predictors, self.model_.predict)

    @on_one_thread
    def predict(self, table: Any) -> pd.Series:
        """The index for each row of a table; NaN where a surrogate is missing."""
        if not hasattr(self, "model_"):
            raise TreesurrError("The index is not fitted yet. Call fit(study) first.")
        frame, survival = as_frame(table), self.gating_.survival
        check_as_in_study(frame, self.value_labels_)
        if survival:
            frame = with_one_clock(frame, survival.times, self.units_.get(survival.outcome.time))
        frame = in_units(frame, self.units_, "the study")
        surrogates, stopped = self.gating_.read(frame, self.variables_)
        X = np.hstack([encode_covariates(frame, self.coding_)[0], surrogates])
        values = past_the_gates(self.gates_, stopped, X, self.model_.predict)
        return pd.Series(values, index=frame.index, name="index")
