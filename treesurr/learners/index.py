"""The surrogate index: a comparator that reads the covariates, and so is not an endpoint."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from treesurr.errors import TreesurrError, check_choice
from treesurr.learners.base import as_seed
from treesurr.learners.baselines import OutcomeTree
from treesurr.learners.tuning import N_FOLDS
from treesurr.nuisance.fitted import Shortcuts
from treesurr.nuisance.models import fit_mean, paper_boosting
from treesurr.parallel import on_one_thread, single_threaded
from treesurr.search.greedy_grid import best_greedy_tree
from treesurr.study.covariates import encode_covariates
from treesurr.study.gates import past_the_gates
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import as_frame
from treesurr.tables.units import in_units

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

    def fit(self, study: Study, *, shortcuts: Shortcuts | None = None) -> Self:
        """Learn E[Y | x, s] from the outcome cohort."""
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
                self.model_ = fit_mean(paper_boosting(), X, y, seed)
        self.coding_, self.variables_ = study.coding, study.variables
        self.gating_, self.gates_, self.units_ = study.gating, study.gates, study.units
        return self

    @on_one_thread
    def predict(self, table: Any) -> pd.Series:
        """The index for each row of a table; NaN where a surrogate is missing."""
        if not hasattr(self, "model_"):
            raise TreesurrError("The index is not fitted yet. Call fit(study) first.")
        frame = in_units(as_frame(table), self.units_, "the study")
        surrogates, stopped = self.gating_.read(frame, self.variables_)
        X = np.hstack([encode_covariates(frame, self.coding_)[0], surrogates])
        values = past_the_gates(self.gates_, stopped, X, self.model_.predict)
        return pd.Series(values, index=frame.index, name="index")
