"""Every trial's subjects, scored by a learner's refits, by a locked endpoint or by one column."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.base import clone

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.ranges import follow_up_caution, range_caution
from treesurr.endpoint.text import harmless
from treesurr.errors import TreesurrError, caution, listing, pass_on, suggestion
from treesurr.findings.finding import has_code
from treesurr.learners.base import Learner
from treesurr.learners.locking import scores_on
from treesurr.parallel import map_tasks
from treesurr.study.cohort import Cohort
from treesurr.study.gates import past_the_gates
from treesurr.study.study import Study
from treesurr.tables.units import common_unit
from treesurr.tables.words import normalized


@dataclass(frozen=True)
class Judged:
    """A locked rule, a `method` on the study whose digest is `data`, or else a column."""

    fingerprint: str | None = None
    method: str | None = None
    data: str | None = None
    on_outcome_scale: bool = True

    def is_about(self, endpoint: Endpoint) -> bool:
        """Whether the endpoint is that rule, or came from that method and study."""
        origin = endpoint.record.method, endpoint.record.inputs.get("analysis data")
        return endpoint.fingerprint == self.fingerprint or origin == (self.method, self.data)


@dataclass(frozen=True, eq=False)
class Scores:
    """`values` (n,) for a cohort, NaN in a trial that cannot be judged, and what they are.

    `design` completes "The score is …". Scores that are `flattered` cannot support an endpoint.
    """

    values: Floats
    design: str
    judged: Judged
    flattered: bool = False


def by_refits(
    learner: Learner, study: Study, cohort: Cohort, n_folds: int, seed: int, n_jobs: int | None
) -> Scores:
    """Each trial by a rule that was learned without it.

    A refit that fails or is constant is no endpoint, and its effect of exactly 0 no estimate. Its
    trials are left out; those that remain are then a flattering selection.
    """
    n_trials = len(np.unique(cohort.trial))
    if len(np.unique(study.cohort.trial[study.cohort.has_treatment])) < 2:
        raise TreesurrError(
            f'"{study.trial}" has only one trial with both arms, so none can be left out. Use '
            "compare, or give a locked endpoint or a column."
        )
    folds = [
        (learn, rows)
        for learn, held in study.cohort.trial_folds(n_folds, seed)
        if (rows := np.isin(cohort.trial, study.cohort.trial[held])).any()
    ]
    work = partial(_refit, learner, study)
    tasks = [learn for learn, _ in folds]
    refits = map_tasks(work, tasks, stage="Learning without each trial", n_jobs=n_jobs)
    values, lost = np.full(len(cohort), np.nan), []
    for (_, rows), refit in zip(folds, refits, strict=True):
        if isinstance(refit, Endpoint):
            values[rows] = scores_on(refit.rule, study, cohort.take(rows))
        else:
            lost.append(refit)
    if len(lost) == len(folds):
        raise TreesurrError(f"No trial can be judged, since no refit gave an endpoint. {lost[0]}")
    if lost:
        names = [study.trial_names[code] for code in np.unique(cohort.trial[np.isnan(values)])]
        caution("trials-not-judged", count=len(names), trials=names, reason=lost[0])
    records = [refit.record for refit in refits if isinstance(refit, Endpoint)]
    if any(has_code(record.cautions, "time-limit") for record in records):
        caution("trials-time-limit")
    without = "each trial" if len(folds) == n_trials else f"each of {len(folds)} groups of trials"
    design = f"that of {learner.method}, learned again without {without}"
    judged = Judged(method=learner.method, data=study.digest)
    return Scores(values, design, judged, flattered=bool(lost))


def _refit(learner: Learner, study: Study, rows: Integers) -> Endpoint | str:
    """The endpoint, or a sentence on why there is none."""
    try:
        endpoint: Endpoint = clone(learner).fit(study.subset(rows)).endpoint_
    except TreesurrError as error:
        return str(error)
    return endpoint if endpoint.variables else "The rule was constant."


def by_endpoint(endpoint: Endpoint, study: Study, cohort: Cohort) -> Scores:
    """Every trial by the same locked rule."""
    _check_fits(endpoint, study)
    for variable in endpoint.rule.variables:
        values = cohort.surrogates[cohort.passes, study.surrogates.index(variable.name)]
        shown = endpoint.description.column(variable.name)
        if variable.kind == "number":
            pass_on(*range_caution(values, shown))
    pass_on(*follow_up_caution(study.enrolled.time, study.enrolled.event, endpoint.description))
    if normalized(outcome := endpoint.description.outcome.name) != normalized(study.outcome):
        caution("trials-other-outcome", learned=outcome, judged=study.outcome)
    inputs = endpoint.record.inputs.values()
    own = any(digest in inputs for digest in (study.digest, *study.files.values()))
    if own:
        caution("trials-own-data")
    design = f"that of the locked endpoint {endpoint.fingerprint[:12]}"
    judged = Judged(fingerprint=endpoint.fingerprint)
    return Scores(scores_on(endpoint.rule, study, cohort), design, judged, flattered=own)


def _check_fits(endpoint: Endpoint, study: Study) -> None:
    """Refuse a study that does not read its columns as the endpoint does."""
    rule, levels = endpoint.rule, {variable.name: variable.levels for variable in study.variables}
    if not endpoint.variables:
        raise TreesurrError("The endpoint is constant, so it has no effect in any trial.")
    for column in (endpoint.description.outcome, *endpoint.description.columns):
        units = {"the endpoint": column.unit, "the study": study.units.get(column.name)}
        common_unit(column.name, units, "Convert the study's column to the endpoint's unit.")
    scale = study.survival and study.survival.scale
    cut = {*rule.event_times, *(variable for variable in rule.variables if variable.cut_at)}
    if endpoint.description.survival != scale or cut - {
        *study.gating.event_times,
        *study.variables,
    }:
        raise TreesurrError(
            "The study's \"survival\" differs from the endpoint's. Give it the same landmark, "
            "horizon, measure and columns, which treesurr show lists."
        )
    if (gates := [gate.variable for gate in rule.gates]) != list(study.gating.stated):
        raise TreesurrError(
            f"The endpoint's gates are {listing(gates) or 'none'}, and the study's "
            f'{listing(study.gating.stated) or "none"}. Give the study the same, in "composite".'
        )
    for variable in rule.variables:
        if variable.name not in levels:
            raise TreesurrError(
                f'The endpoint reads "{variable.name}". Name it among the study\'s surrogates.'
            )
        if levels[variable.name] != variable.levels:
            reading = f"the levels {listing(variable.levels)}" if variable.levels else "no levels"
            raise TreesurrError(
                f'The endpoint has {reading} for "{variable.name}". Make "ordinal" say the same.'
            )


def by_column(name: str, study: Study, cohort: Cohort) -> Scores:
    """Every trial by one surrogate, in its own units unless the study has gates.

    A subject behind a gate has a score on the outcome's scale and no measurement, so the column is
    then put on that scale by a straight line.
    """
    found = [each for each in study.surrogates if normalized(each) == normalized(name)]
    if name not in found and len(found) != 1:
        raise TreesurrError(
            f'"{name}" is not one of the study\'s surrogates. {suggestion(name, study.surrogates)}'
        )
    name = name if name in found else found[0]
    values, design = cohort.surrogates[:, study.surrogates.index(name)], f'"{harmless(name)}"'
    measured = values[cohort.passes]
    if len(np.unique(measured)) < 2:
        raise TreesurrError(f'"{name}" is constant, so it has no effect in any trial.')
    if not study.gates:
        return Scores(values, f"the column {design}", Judged(on_outcome_scale=False))
    root = np.sqrt(cohort.weight[cohort.passes])
    line = np.polynomial.Polynomial.fit(measured, cohort.outcome[cohort.passes], 1, w=root)
    scores = past_the_gates(study.gates, cohort.gate, values[:, None], lambda s: line(s[:, 0]))
    design = (
        "fixed for subjects with an intercurrent event (a gate), and otherwise the linear "
        f"regression of the outcome on {design}"
    )
    return Scores(scores, design, Judged())
