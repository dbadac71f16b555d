"""Scores for subjects that neither the endpoint nor its nuisances learned from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_number, counted
from treesurr.learners.describing import outcome_range
from treesurr.learners.index import SurrogateIndex
from treesurr.learners.locking import scores_on
from treesurr.nuisance.fitted import Shortcuts, families_without_outcomes, nuisances_of
from treesurr.parallel import map_tasks
from treesurr.study.cohort import Cohort, joint_rows
from treesurr.study.gates import past_the_gates
from treesurr.study.study import Study

Fit = Endpoint | SurrogateIndex
Splits = list[tuple[Integers | None, Integers]]

FEWEST_IN_AN_ARM = 5
FEWEST_TRIALS = 5


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The judged subjects, each with a score (n, methods) from fits that never saw them.

    `modelled` is ĥ, likewise held out, which stands for Y only under surrogacy. It is all that
    there is unless `outcome_seen`. `fits` has each method's fit for each split. With
    `unseen_trials`, no fit saw any subject of a trial that it scores.
    """

    cohort: Cohort
    randomized: bool
    scores: Floats
    modelled: Floats
    outcome_seen: bool
    fits: dict[str, list[Fit]]
    design: str
    unseen_trials: bool
    shortcuts: Shortcuts | None
    outcome_range: float = np.inf

    def of(self, methods: Sequence[str]) -> "HeldOut":
        """With these methods alone."""
        scores = self.scores.take([list(self.fits).index(name) for name in methods], axis=1)
        return replace(self, scores=scores, fits={name: self.fits[name] for name in methods})


def _smaller_arm(treatment: Floats) -> int:
    return int(min((treatment == 0).sum(), (treatment == 1).sum()))


def score_held_out(
    study: Study,
    learners: Mapping[str, Any],
    *,
    n_folds: int,
    holdout: float | None,
    trial: Study | None,
    seed: int,
    n_jobs: int | None,
) -> HeldOut:
    """Fit every learner, and score the subjects of `trial`, a hold-out, or each fold in turn."""
    judged = trial or study
    everyone, joint = judged.blinded(), joint_rows(judged.cohort)
    eligible = everyone.has_treatment & everyone.in_population if joint is None else joint
    splits, design = _splits(everyone, n_folds, holdout, trial is not None, seed)
    # Arms are compared within a stratum, so one that is judged must have both.
    held_rows = np.concatenate([held[eligible[held]] for _, held in splits])
    eligible = np.isin(everyone.person, everyone.take(held_rows).comparable().person) & eligible
    splits = [(learn, held[eligible[held]]) for learn, held in splits if eligible[held].any()]
    cohort = everyone.take(np.concatenate([held for _, held in splits] or [np.arange(0)]))
    cohort = cohort if joint is None else cohort.with_known_outcome()
    if (size := _smaller_arm(cohort.treatment)) < FEWEST_IN_AN_ARM:
        raise TreesurrError(
            f"Too few rows to compare on: one arm has {counted(size, 'held-out subject')}. "
            "Use cross-fitting, or hold out more."
        )
    tasks = [(learn, everyone.take(held)) for learn, held in splits]
    given = (each.get_params(deep=False).items() for each in learners.values())
    settings = {name for pairs in given for name, value in pairs if value is None}
    families = families_without_outcomes(study, seed, settings) if len(tasks) > 1 else {}
    shortcuts = None if trial else Shortcuts(families)
    work = partial(_fit_and_score, study, list(learners.values()), shortcuts, seed)
    results = map_tasks(
        work, tasks, stage="Comparing on held-out subjects", n_jobs=n_jobs if len(tasks) > 1 else 1
    )
    values = np.vstack([values for _, values in results])
    return HeldOut(
        cohort=cohort,
        randomized=judged.randomized,
        scores=values[:, 1:],
        modelled=values[:, 0],
        outcome_seen=joint is not None,
        fits={name: [fits[i] for fits, _ in results] for i, name in enumerate(learners)},
        design=design,
        shortcuts=shortcuts,
        outcome_range=outcome_range(judged if joint is not None else study),
        unseen_trials=all(
            learn is None or not np.isin(everyone.trial[held], everyone.trial[learn]).any()
            for learn, held in splits
        ),
    )


def _splits(
    cohort: Cohort, n_folds: int, holdout: float | None, separate: bool, seed: int
) -> tuple[Splits, str]:
    if separate:
        if holdout is not None:
            raise TreesurrError("Give a hold-out share or a validation trial, not both.")
        return [(None, np.arange(len(cohort)))], "a separate validation trial"
    whole = " of whole strata" if cohort.matched else " of whole clusters" * cohort.clustered
    if holdout is None:
        check_number("n_folds", n_folds, 2, 100, whole=True)
        if len(np.unique(cohort.trial[cohort.has_treatment])) >= max(n_folds, FEWEST_TRIALS):
            return list(cohort.trial_folds(n_folds, seed)), f"{n_folds} folds of whole trials"
        return list(cohort.folds(n_folds, seed)), f"{n_folds}-fold cross-fitting{whole}"
    check_number("holdout", holdout, 0.05, 0.8)
    return list(cohort.holdout(holdout, seed)), f"a stratified {holdout:.0%} hold-out{whole}"


def _fit_and_score(
    study: Study,
    learners: list[Any],
    shortcuts: Shortcuts | None,
    seed: int,
    task: tuple[Integers | None, Cohort],
) -> tuple[list[Fit], Floats]:
    """Each learner's fit, and for the held-out subjects ĥ and then their scores."""
    learn, held = task
    part = study if learn is None else study.subset(learn)
    fits: list[Fit] = []
    model = nuisances_of(part, None, seed, shortcuts).outcome.model
    assert model is not None
    predicted = partial(past_the_gates, part.gates, held.gate, held.predictors)
    columns = [predicted(model.predict)]
    for learner in learners:
        fitted = clone(learner).fit(part, shortcuts=shortcuts)
        if isinstance(fitted, SurrogateIndex):
            fits.append(fitted)
            columns.append(predicted(fitted.model_.predict))
        else:
            fits.append(fitted.endpoint_)
            columns.append(scores_on(fitted.endpoint_.rule, part, held))
    return fits, np.column_stack(columns)
