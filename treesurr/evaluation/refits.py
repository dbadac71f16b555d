"""Learning an endpoint again on bootstrap resamples of its study."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import clone

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Record
from treesurr.errors import TreesurrError, check_number
from treesurr.learners.adjusted import AdjustedTree
from treesurr.learners.base import Learner, as_seed
from treesurr.learners.methods import make_learner
from treesurr.nuisance.fitted import Shortcuts, nuisances_of
from treesurr.parallel import background_tasks, single_threaded
from treesurr.study.study import Study, check_study

DRAWS_FOR_SCORES = 2
HALVED_FROM = 10_000  # subjects


def learner_of(endpoint: Endpoint) -> Learner:
    """The learner that the endpoint's record describes."""
    record = endpoint.record
    if _names_a_custom_object(record.settings):
        raise TreesurrError(
            "This endpoint was learned with a model of your own, which its file only names. "
            "Pass the learner too, in Python."
        )
    seed = {"random_state": record.seed} if "random_state" in record.settings else {}
    return make_learner(record.method, record.settings | seed)


def _names_a_custom_object(setting: object) -> bool:
    if not isinstance(setting, dict):
        return False
    return isinstance(setting.get("custom"), str) or any(
        map(_names_a_custom_object, setting.values())
    )


def check_learned_from(endpoint: Endpoint, study: Study) -> None:
    """Refuse any study but the endpoint's own."""
    check_study(study)
    if endpoint.record.inputs.get("analysis data") != study.digest:
        raise TreesurrError(
            "This is not the study that the endpoint was learned from: its data or roles differ."
        )


def bootstrap_refits(
    endpoint: Endpoint,
    study: Study,
    *,
    learner: Learner | None = None,
    n_refits: int,
    seed: int,
    n_jobs: int | None,
) -> AbstractContextManager[Callable[[], list[Endpoint]]]:
    """The endpoint as it might have come out from other subjects like the study's.

    The nuisances are fitted again, each within the family that was chosen for the endpoint itself.
    These are `background_tasks`.
    """
    check_learned_from(endpoint, study)
    check_number("n_refits", n_refits, 2, 100_000, whole=True)
    learner = clone(learner or learner_of(endpoint))
    if "n_jobs" in learner.get_params(deep=False):
        learner.set_params(n_jobs=None)
    if isinstance(learner, AdjustedTree):
        # Refits are read for their splits, which the draws do not choose.
        learner.set_params(sampler="linear", n_draws=min(learner.n_draws, DRAWS_FOR_SCORES))
    work = partial(_refit, study, learner, _shortcuts(study, learner, endpoint.record), seed)
    return background_tasks(work, range(n_refits), stage="Refitting on resamples", n_jobs=n_jobs)


def _shortcuts(study: Study, learner: Learner, record: Record) -> Shortcuts:
    families = {
        role: str(facts.get("model"))
        for role, facts in record.nuisances.items()
        if isinstance(facts, dict)
    }
    if not isinstance(learner, AdjustedTree):
        return Shortcuts(families)
    with single_threaded():
        whole = nuisances_of(study, learner.nuisances, as_seed(record.seed))
        return Shortcuts(families, sampler=whole.sampler("linear"))


def _takes_halves(study: Study, learner: Learner) -> bool:
    """A random half varies about the whole study as a bootstrap resample does, at half the cost.

    That holds to first order, so only for many independent subjects, and no stated size of leaf.
    """
    cohort, fewest = study.cohort, min(len(study.treatment_cohort), len(study.outcome_cohort))
    is_sized = learner.get_params(deep=False).get("min_samples_leaf") is not None
    return fewest >= HALVED_FROM and not (cohort.clustered or cohort.matched or is_sized)


def _refit(
    study: Study, learner: Learner, shortcuts: Shortcuts, seed: int, number: int
) -> Endpoint:
    rng = np.random.default_rng([seed, number])
    if not _takes_halves(study, learner):
        rows = study.cohort.resample(rng)
    else:
        rows, others = study.cohort.folds(2, int(rng.integers(2**32)))[0]
        # A fitted propensity must share the surrogate score's errors, which then cancel.
        if study.randomized:
            everyone = study.treatment_cohort
            other_half = everyone.take(np.isin(everyone.person, study.cohort.person[others]))
            shortcuts = replace(shortcuts, other_half=other_half)
    return clone(learner).fit(study.subset(rows), shortcuts=shortcuts).endpoint_
