"""What every learner does around its own method: check, learn, lock, record."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description, Record, SolverStatus
from treesurr.endpoint.rule import Rule
from treesurr.errors import caution, check_number, collecting, pass_on
from treesurr.estimation.losses import gate_loss_cautions
from treesurr.learners.competing import competing_findings
from treesurr.learners.describing import (
    describe_on,
    direction_cautions,
    nuisance_cautions,
    scale_cautions,
)
from treesurr.learners.learned_effects import learned_effects
from treesurr.learners.monotone import reversal_cautions
from treesurr.nuisance.fitted import Estimate, Shortcuts
from treesurr.nuisance.settings import Nuisances
from treesurr.parallel import single_threaded
from treesurr.study.study import Study, check_study
from treesurr.version import library_versions


@dataclass(frozen=True, eq=False)
class Solution:
    """A locked rule and what its record should say.

    `why_constant` completes "The endpoint is constant, because …", should the rule read nothing.
    It is None if that is intended.
    """

    rule: Rule
    status: SolverStatus
    why_constant: str | None
    chosen: dict[str, Any] = field(default_factory=dict)
    nuisances: dict[str, Estimate] = field(default_factory=dict)


class Learner(BaseEstimator):
    """The base of every method that yields an endpoint.

    Attributes
    ----------
    endpoint_ : Endpoint
        The locked rule, after `fit`.
    """

    method: ClassVar[str]

    def fit(self, study: Study, *, shortcuts: Shortcuts | None = None) -> Self:
        """Learn and lock an endpoint from `study`. `shortcuts` are for our own folds and refits."""
        check_study(study)
        seed = as_seed(self.get_params().get("random_state", 0))
        with collecting() as cautions, single_threaded():
            solution = self._learn(study, seed, shortcuts)
            rule, description = solution.rule, describe_on(study, solution.rule)
            if not shortcuts:  # nobody hears these of a fold or a resample
                _give_cautions(study, solution, description)
            effects = None if shortcuts else learned_effects(study, rule)
        record = Record(
            method=self.method,
            settings=recorded_settings(self),
            chosen=solution.chosen | ({"shortcuts": {**shortcuts.recorded}} if shortcuts else {}),
            seed=seed,
            versions=library_versions(),
            inputs=study.files | {"analysis data": study.digest},
            rows=study.accounting,
            nuisances={name: estimate.summary for name, estimate in solution.nuisances.items()},
            solver=solution.status,
            effects=effects,
            cautions=(*study.cautions, *cautions),
        )
        self.endpoint_ = Endpoint(rule, description, record)
        pass_on(*cautions)
        return self

    def _learn(self, study: Study, seed: int, shortcuts: Shortcuts | None) -> Solution:
        raise NotImplementedError


def _give_cautions(study: Study, solution: Solution, description: Description) -> None:
    rule = solution.rule
    pass_on(*direction_cautions(study, rule), *scale_cautions(study, rule))
    pass_on(*reversal_cautions(rule, description))
    for estimate in solution.nuisances.values():
        pass_on(*nuisance_cautions(study, estimate.cautions))
    _caution_if_constant(rule, solution.why_constant)
    pass_on(*gate_loss_cautions(study), *competing_findings(study))


def _caution_if_constant(rule: Rule, why: str | None) -> None:
    if rule.variables or why is None:
        return
    if rule.gates:
        caution("constant-past-gates", why=why)
    else:
        caution("constant", why=why)


def as_seed(random_state: Any) -> int:
    """A whole number to seed with and to record, drawn from `random_state` if it is not one."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    check_number("random_state", random_state, 0, 2**32 - 1, whole=True)
    return int(random_state)


def recorded_settings(estimator: BaseEstimator) -> dict[str, Any]:
    """The settings as JSON. `n_jobs` is left out, as it changes no result."""
    settings = estimator.get_params(deep=False)
    return {name: _plain(value) for name, value in settings.items() if name != "n_jobs"}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=str)
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        return [_plain(item) for item in value]
    if isinstance(value, Nuisances):
        return recorded_settings(value)
    # A user's own object is named, never stored. Only an estimator's repr is free of addresses.
    name = repr(value) if isinstance(value, BaseEstimator) else type(value).__name__
    return {"custom": " ".join(name.split())}
