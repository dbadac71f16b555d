"""Compiling on all cores before the first job, instead of one kernel at a time as it goes."""

from operator import call

import numpy as np

from treesurr.nuisance.models import Boosting, sampler_families
from treesurr.nuisance.weights import squared_contrast
from treesurr.parallel import map_tasks
from treesurr.search.compiled import COMPILING, is_first_use
from treesurr.search.regressor import OptimalTreeRegressor
from treesurr.search.sampling.problem import Sample, SamplingProblem
from treesurr.search.sampling.solve import solve_sampling
from treesurr.search.solve import TreeLimits
from treesurr.search.steps import StepProblem, best_steps

_X = np.arange(8.0).reshape(4, 2)


def compile_ahead(n_jobs: int | None) -> None:
    """Have workers leave the kernels on disk, unless they are there."""
    if n_jobs not in (None, 1) and is_first_use():
        map_tasks(call, [_search, _boosting, _forest, _sampling], stage=COMPILING, n_jobs=n_jobs)


def _search() -> None:
    OptimalTreeRegressor().fit(_X.reshape(-1, 1), _X.ravel())
    best_steps(StepProblem(_X.astype(np.uint8), _X, np.ones(4), max_cuts=1))


def _boosting() -> None:
    Boosting(0).fit(_X, _X[:, 0])
    squared_contrast(_X[0] + 0.5, _X[0])


def _forest() -> None:
    sampler_families()["linear+forest"].fit(_X, _X).predict(_X)


def _sampling() -> None:
    codes, rows = np.arange(8, dtype=np.uint8).reshape(4, 2, 1, 1), np.arange(4)
    sample = Sample(codes[:, 0, 0], codes, _X[..., None], np.ones(4), rows, np.array([7]))
    solve_sampling(SamplingProblem(sample, 1.0), TreeLimits(2, 1))
