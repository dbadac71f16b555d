"""Keeping a tree off surrogates that only stand in for others.

The baseline term takes away a decoy's tie to the outcome through the covariates. A decoy may also
sum up several true mediators, since the same covariates and the same treatment move them all. A
small tree would then ask about it in their place, although ĥ, which reads them all, ignores it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from treesurr.arrays import Floats
from treesurr.errors import caution, collecting, listing, pass_on
from treesurr.learners.base import Solution
from treesurr.learners.locking import scores_on
from treesurr.nuisance.fitted import FittedNuisances
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# A decoy moves ĥ by less than the first share of what it moves the score, and by less than the
# second share of what the most important surrogate moves ĥ.
UNFOUNDED, SLIGHT = 1 / 2, 1 / 4
MOST_SUBJECTS = 2000


def without_decoys(
    study: Study,
    fitted: FittedNuisances,
    thresholds: Sequence[Floats],
    learn: Callable[[Sequence[Floats]], Solution],
) -> Solution:
    """Learn a tree on these thresholds; then again without those of any decoy that it follows."""
    cohort, of_outcome = fitted.once(("sensitivity",), partial(outcome_sensitivity, study, fitted))
    allowed = np.ones(len(thresholds), dtype=bool)
    while True:
        kept = [cuts if ok else cuts[:0] for cuts, ok in zip(thresholds, allowed, strict=True)]
        with collecting() as cautions:
            solution = learn(kept)
        of_score = _sensitivity(cohort, partial(scores_on, solution.rule, study))
        decoys = of_outcome < np.minimum(UNFOUNDED * of_score, SLIGHT * of_outcome.max(initial=0))
        if not decoys.any():
            break
        allowed &= ~decoys
    pass_on(*cautions)
    if allowed.all():
        return solution
    names = [name for name, ok in zip(study.surrogates, allowed, strict=True) if not ok]
    times = {each.time for each in study.gating.event_times}
    shown = [f"{name} (the time, not the event)" if name in times else name for name in names]
    caution("decoys-left-out", columns=names, decoys=shown)
    told = f"Left out of the search, as likely decoys: {listing(shown)}."
    status = solution.status.model_copy(update={"claim": f"{solution.status.claim} {told}"})
    return replace(solution, status=status, chosen=solution.chosen | {"decoys": names})


def outcome_sensitivity(study: Study, fitted: FittedNuisances) -> tuple[Cohort, Floats]:
    """A sample of the trial population, and how far each surrogate moves ĥ in it."""
    everyone, model = study.treatment_cohort, fitted.outcome.model
    assert model is not None
    rows = np.random.default_rng(fitted.seed).permutation(np.flatnonzero(everyone.in_population))
    cohort = everyone.take(rows[:MOST_SUBJECTS])
    return cohort, _sensitivity(cohort, lambda subjects: model.predict(subjects.predictors))


def _sensitivity(cohort: Cohort, function: Callable[[Cohort], Floats]) -> Floats:
    """For each surrogate, the mean size of the function's change if it is another subject's."""
    before, changes = function(cohort), []
    for j in range(cohort.surrogates.shape[1]):
        swapped = cohort.surrogates.copy()
        swapped[:, j] = np.roll(swapped[:, j], 1)
        changes.append(np.abs(function(replace(cohort, surrogates=swapped)) - before).mean())
    return np.array(changes)
