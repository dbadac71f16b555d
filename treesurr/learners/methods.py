"""The one list of methods, which feeds the command line, the study file and the comparison."""

from collections.abc import Mapping
from typing import Any

from treesurr.errors import TreesurrError, suggestion
from treesurr.learners.base import Learner
from treesurr.learners.bound import BoundLinear, BoundTree
from treesurr.learners.sampling_linear import SamplingLinear
from treesurr.learners.sampling_tree import SamplingTree
from treesurr.nuisance.settings import Nuisances, as_nuisances

METHODS: dict[str, type[Learner]] = {
    learner.method: learner for learner in (BoundTree, SamplingTree, BoundLinear, SamplingLinear)
}
DEFAULT_METHOD = BoundTree.method

# Settings that mean the same to every method that has them.
SHARED_SETTINGS = frozenset(
    {"max_depth", "min_samples_leaf", "max_leaves", "n_thresholds", "cutoffs", "time_limit"}
    | {
        "weighting",
        "label",
        "moderators",
        "n_draws",
        "sampler",
        "nuisances",
        "random_state",
        "n_jobs",
    }
)


def make_learner(method: str, settings: Mapping[str, Any]) -> Learner:
    """The learner for a method's name and settings, as a study file or a record gives them."""
    if method not in METHODS:
        raise TreesurrError(f'There is no method "{method}". {suggestion(method, METHODS)}')
    learner = METHODS[method]()
    _check_names(settings, learner, f'The method "{method}"')
    given = dict(settings)
    if isinstance(given.get("nuisances"), Mapping):
        _check_names(given["nuisances"], Nuisances(), "[nuisances]")
        given["nuisances"] = as_nuisances(Nuisances(**given["nuisances"]))
    return learner.set_params(**given)


def in_the_manner_of(learner: Learner, method: str) -> Learner:
    """The learner for `method`, with those of `learner`'s settings that carry over to it."""
    if method == learner.method:
        return learner
    other = make_learner(method, {})
    shared = SHARED_SETTINGS & other.get_params(deep=False).keys()
    return other.set_params(**{k: v for k, v in learner.get_params().items() if k in shared})


def _check_names(settings: Mapping[str, Any], estimator: Any, owner: str) -> None:
    known = estimator.get_params(deep=False)
    for name in settings:
        if name not in known:
            raise TreesurrError(f'{owner} has no setting "{name}". {suggestion(name, known)}')
