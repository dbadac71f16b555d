"""How often an endpoint's variables and thresholds recur when it is learned from other subjects."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.base import clone

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Record
from treesurr.endpoint.rule import Split
from treesurr.errors import TreesurrError, check_number, collecting
from treesurr.learners.base import Learner, describe_on, recorded_settings
from treesurr.learners.methods import make_learner
from treesurr.nuisance.fitted import Shortcuts
from treesurr.parallel import background_tasks
from treesurr.report.findings import Finding, has_code
from treesurr.study.roles import without_categories
from treesurr.study.study import Study, check_study

# --------------------------------------------------------------------------------------------------
# How often an endpoint's variables and thresholds recur when it is learned from other subjects.
# --------------------------------------------------------------------------------------------------

# Two thresholds count as the same if at most this share of the subjects lies between them.
NEAR = 0.05
RARELY = 0.5


@dataclass(frozen=True)
class Stability:
    """The share of refits that read each surrogate, and that repeat each of the rule's splits."""

    n_refits: int
    variables: dict[str, float]
    thresholds: dict[tuple[str, float], float]


def measure_stability(endpoint: Endpoint, refits: Sequence[Endpoint], study: Study) -> Stability:
    """Count what recurs among the refits."""

    def recurs(split: Split, refit: Endpoint) -> bool:
        values = study.cohort.surrogates[
            study.cohort.passes, study.surrogates.index(split.variable)
        ]
        return any(
            np.mean((values <= split.threshold) != (values <= other.threshold)) <= NEAR
            for other in refit.rule.splits()
            if other.variable == split.variable
        )

    return Stability(
        n_refits=len(refits),
        variables={
            name: sum(name in _read(refit) for refit in refits) / len(refits)
            for name in study.surrogates
        },
        thresholds={
            (split.variable, split.threshold): sum(recurs(split, r) for r in refits) / len(refits)
            for split in endpoint.rule.splits()
        },
    )


def stability_cautions(endpoint: Endpoint, stability: Stability) -> list[Finding]:
    """A caution if the rule's variables, or most of its thresholds, seldom recur."""
    shares = {name: stability.variables[name] for name in _read(endpoint)}
    if rare := [f"{name} ({share:.0%})" for name, share in shares.items() if share < RARELY]:
        return [Finding.of("variables-unstable", columns=rare)]
    n_rare = sum(share < RARELY for share in stability.thresholds.values())
    if 2 * n_rare > len(stability.thresholds):
        total = len(stability.thresholds)
        return [Finding.of("thresholds-unstable", rare=n_rare, thresholds=total)]
    return []


def _read(endpoint: Endpoint) -> list[str]:
    """The surrogates that the rule reads; its gates are not chosen, and so always recur."""
    return [variable.name for variable in endpoint.rule.variables]


# --------------------------------------------------------------------------------------------------
# Learning an endpoint again on bootstrap resamples of its study.
# --------------------------------------------------------------------------------------------------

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


def as_read_for(study: Study, record: Record) -> Study:
    """The study as the version that wrote `record` read it.

    Before 0.4 a factor of numbers had a slope, and 1.1 and 1.10 were one group.
    """
    is_earlier = record.versions.get("treesurr", "").startswith(("0.1.", "0.2.", "0.3."))
    if not (is_earlier and study.given) or study.digest == record.inputs.get("analysis data"):
        return study
    names, tables = (*study.covariates, *study.design_columns), {}
    for key in ("data", "outcome_data"):
        if (table := getattr(study.given, key)) is not None:
            tables[key] = without_categories(table, names)
    with collecting():
        return study.read_again(**tables)


def check_learned_from(endpoint: Endpoint, study: Study) -> None:
    """Refuse any study but the endpoint's own."""
    check_study(study)
    if endpoint.record.inputs.get("analysis data") != as_read_for(study, endpoint.record).digest:
        raise TreesurrError(
            "This is not the study that the endpoint was learned from: its data or roles differ."
        )


def check_learned_by(endpoint: Endpoint, learner: Learner, study: Study) -> None:
    """Refuse a rule that the learner did not make, since held-out results judge the learner."""
    check_learned_from(endpoint, study)
    if hasattr(learner, "endpoint_"):
        is_its_own = recorded_settings(learner) == endpoint.record.settings
    else:
        with collecting():
            as_then = as_read_for(study, endpoint.record)
            again = clone(learner).fit(as_then, cross_fit=False).endpoint_
        is_its_own = again.fingerprint == endpoint.fingerprint or (
            _may_differ(endpoint.record, again.record) and _fits_its_summaries(endpoint, study)
        )
    if not is_its_own:
        raise TreesurrError(
            f'This is not the rule that "{learner.method}" learns from the study, so that '
            "method's held-out results do not apply to it. The rule or the settings were changed "
            "after learning. Learn it again with the settings that you want."
        )


def _may_differ(then: Record, now: Record) -> bool:
    """Whether learning again need not give the same rule."""
    return then.versions != now.versions or has_code((*then.cautions, *now.cautions), "time-limit")


def _fits_its_summaries(endpoint: Endpoint, study: Study) -> bool:
    """Whether the rule still gives the leaves' counts and the spreads that are stored with it."""
    if not {*_read(endpoint)} <= {*study.surrogates}:
        return False
    then, now = (
        [(arm.leaf_subjects, arm.score_sd) for arm in (each.treated, each.control)]
        for each in (endpoint.description, describe_on(study, endpoint.rule))
    )
    return then == now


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
    learner = (learner or learner_of(endpoint)).for_refits()
    work = partial(_refit, study, learner, learner.refit_shortcuts(study, endpoint.record), seed)
    return background_tasks(work, range(n_refits), stage="Refitting on resamples", n_jobs=n_jobs)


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
