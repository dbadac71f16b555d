"""The one list of methods, which feeds the command line, the study file and the comparison."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from treesurr.errors import TreesurrError, suggestion
from treesurr.learners.adjusted import AdjustedTree
from treesurr.learners.base import Learner
from treesurr.learners.baselines import (
    NOT_AN_ENDPOINT,
    GatesAlone,
    OutcomeLinear,
    OutcomeTree,
    SingleSurrogate,
    SurrogateIndex,
)
from treesurr.learners.bound import BoundLinear, BoundTree
from treesurr.learners.point_table import PointTable
from treesurr.learners.sampling import SamplingLinear, SamplingTree
from treesurr.learners.stated import StatedRule
from treesurr.nuisance.models import Nuisances, as_nuisances
from treesurr.study.study import Study


@dataclass(frozen=True)
class Method:
    """How to make a method's learner. An "index" yields no endpoint."""

    make: Callable[[], Any]
    form: Literal["tree", "points", "linear", "index"]
    baseline: bool = True


def _index(model: str) -> Method:
    return Method(partial(SurrogateIndex, model=model), "index")


METHODS = {
    "adjusted-tree": Method(AdjustedTree, "tree", baseline=False),
    "point-table": Method(PointTable, "points", baseline=False),
    "bound-tree": Method(BoundTree, "tree", baseline=False),
    "bound-linear": Method(BoundLinear, "linear", baseline=False),
    "sampling-tree": Method(SamplingTree, "tree", baseline=False),
    "sampling-linear": Method(SamplingLinear, "linear", baseline=False),
    "stated": Method(StatedRule, "tree", baseline=False),
    "outcome-tree": Method(OutcomeTree, "tree"),
    "outcome-linear": Method(OutcomeLinear, "linear"),
    "single-tree": Method(partial(SingleSurrogate, form="tree"), "tree"),
    "single-linear": Method(SingleSurrogate, "linear"),
    "gates-alone": Method(GatesAlone, "tree"),
    **{f"index-{model}": _index(model) for model in ("linear", "tree", "boosting")},
}
DEFAULT_METHOD = "bound-tree"

# Settings that mean the same to each bound and sampling learner that has them.
SHARED_SETTINGS = frozenset(
    {"max_depth", "min_samples_leaf", "max_leaves", "n_thresholds", "cutoffs", "time_limit"}
    | {"weighting", "label", "moderators", "n_draws", "sampler", "nuisances", "random_state"}
    | {"monotone", "max_variables", "variables"}
)


def usual_methods(study: Study) -> list[str]:
    """The names of the methods that apply to the study, and need no rule to be written."""
    left_out = {StatedRule.method} if study.gates else {StatedRule.method, GatesAlone.method}
    return [name for name in METHODS if name not in left_out]


def method_named(name: str) -> Method:
    """The method with this name."""
    if name not in METHODS:
        raise TreesurrError(f'There is no method "{name}". {suggestion(name, METHODS)}')
    return METHODS[name]


def make_learner(method: str, settings: Mapping[str, Any]) -> Learner:
    """The learner for a method's name and settings, as a study file or a record gives them."""
    if method_named(method).form == "index":
        raise TreesurrError(NOT_AN_ENDPOINT)
    learner = METHODS[method].make()
    _check_names(settings, learner, f'The method "{method}"')
    given = dict(settings)
    if isinstance(given.get("nuisances"), Mapping):
        _check_names(given["nuisances"], Nuisances(), "[nuisances]")
        given["nuisances"] = as_nuisances(Nuisances(**given["nuisances"]))
    return learner.set_params(**given)


def in_the_manner_of(learner: Learner, method: str) -> Any:
    """The learner for `method`, with those of `learner`'s settings that carry over to it.

    A baseline has the paper's own tuning, so only the seed passes to or from one.
    """
    if method == learner.method:
        return learner
    other = method_named(method).make()
    own = learner.get_params()
    if METHODS[method].baseline or METHODS[learner.method].baseline:
        return other.set_params(**{name: own[name] for name in own.keys() & {"random_state"}})
    shared = SHARED_SETTINGS & other.get_params().keys()
    settings = {name: value for name, value in own.items() if name in shared}
    settings = other.settings_taken(learner.settings_given(settings))
    if settings.get("weighting") == type(learner)().get_params().get("weighting"):
        settings.pop("weighting", None)  # each has its own default
    return other.set_params(**settings)


def _check_names(settings: Mapping[str, Any], estimator: Any, owner: str) -> None:
    known = estimator.get_params(deep=False)
    for name in settings:
        if name not in known:
            raise TreesurrError(f'{owner} has no setting "{name}". {suggestion(name, known)}')
