"""A locked rule meets another study: reading it as the rule does, and recognizing its subjects."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.checks import follow_up_caution, range_caution
from treesurr.endpoint.coding import check_as_learned
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import LEARNING_STUDY, Arm, Trace
from treesurr.endpoint.rule import Rule
from treesurr.errors import TreesurrError, collecting, listing, pass_on
from treesurr.learners.base import describe_on
from treesurr.learners.locking import leaves_on, scores_on
from treesurr.nuisance.regressors import is_binary
from treesurr.report.findings import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.design import OTHER_UNITS
from treesurr.study.overlap import Overlap, arms_of, hashes_in_common, overlap_with
from treesurr.study.study import Study
from treesurr.tables.columns import matching_names
from treesurr.tables.units import common_unit, in_units, with_units
from treesurr.tables.words import SECONDS_IN, normalized, time_unit

# --------------------------------------------------------------------------------------------------
# The study keeps its own arms, covariates and design, and the rule says what is measured.
# --------------------------------------------------------------------------------------------------


def as_read_by(endpoint: Endpoint, study: Study) -> Study:
    """The study with the rule's measurements, levels, gates and units.

    Other surrogates stay only to impute from, so that nobody is left out for lack of one.
    """
    if (given := study.given) is not None:
        rule, n_timed = endpoint.rule, study.gating.n_timed
        variables = rule.variables
        kept = study.surrogates if study.incomplete == "impute" or not variables else ()
        names = {_own(given.data, name): name for name in (*kept, *(v.name for v in variables))}
        levels = {v.name: v.levels for v in variables if v.levels}
        own = {normalized(name): score for name, score in (given.composite or {}).items()}
        gates = {
            gate.variable: own.pop(normalized(gate.variable), gate.score)
            for gate in rule.gates[n_timed:]
        }
        _check_outcome(endpoint, study)
        _check_columns(given.data, [*gates, *(v.name for v in rule.variables)])
        _check_codes(endpoint, study)
        changes: dict[str, Any] = {
            "surrogates": list(names.values()),
            "ordinal": {**(given.ordinal or {}), **levels},
            "decimals": {
                name: decimals
                for name, decimals in (given.decimals or {}).items()
                if normalized(name) not in {normalized(v.name) for v in variables}
            }
            | {v.name: v.decimals for v in variables if v.decimals is not None},
            "composite": gates | own,
        }
        if given.survival:
            times = given.survival.get("surrogates", {})
            read = {time: how for time, how in times.items() if _own(given.data, time) in names}
            changes["survival"] = {**given.survival, "surrogates": read}
        changes |= _in_its_units(endpoint, study, changes.get("survival"))
        with collecting() as cautions:
            told, study = study.cautions, study.read_again(**changes)
        pass_on(*(each for each in cautions if each not in told))
    check_fits(endpoint, study)
    return study


def _own(table: Any, name: str) -> str:
    """The table's spelling of a name."""
    return next(iter(matching_names(table, name)), name)


def _check_codes(endpoint: Endpoint, study: Study) -> None:
    """The study has its own say on its event columns."""
    description, given = endpoint.description, study.given
    assert given is not None
    events = {each.event.name for each in endpoint.rule.event_times}
    learned = {each.name: each for each in description.columns if each.name not in events}
    for table in (given.data, given.outcome_data):
        for name, column in (learned | {study.outcome: description.outcome}).items():
            for found in matching_names(table, name)[:1] if table is not None else ():
                check_as_learned(table[found], column)


def _check_columns(table: Any, names: Sequence[str]) -> None:
    if absent := [f'"{name}"' for name in names if not matching_names(table, name)]:
        raise TreesurrError(
            f"The endpoint reads {listing(absent)}, which this study's table lacks. Give the "
            "measurement that name, as treesurr show lists it."
        )


def _learned_units(endpoint: Endpoint, study: Study) -> dict[str, str | None]:
    """The endpoint's units, by the study's names. Its outcome may have another."""
    description = endpoint.description
    units = {each.name: each.unit for each in description.columns}
    return units | {study.outcome: description.outcome.unit}


def _in_its_units(endpoint: Endpoint, study: Study, survival: Any) -> dict[str, Any]:
    """The changes that convert times. Any other difference in units is refused."""
    given, wanted = study.given, _learned_units(endpoint, study)
    assert given is not None
    if study.survival:
        wanted |= dict.fromkeys(study.survival.times, wanted[study.outcome])
    units = {name: unit for name, unit in wanted.items() if unit and unit != study.units.get(name)}
    changes: dict[str, Any] = {}
    for key in ("data", "outcome_data"):
        if (table := getattr(given, key)) is not None:
            stated = {name: study.units[name] for name in units if name in study.units}
            changes[key] = in_units(with_units(table, stated), units, "the endpoint")
    converted = {*map(normalized, units)}
    own = (given.units or {}).items()
    changes["units"] = {name: unit for name, unit in own if normalized(name) not in converted}
    old, new = time_unit(study.units.get(study.outcome)), time_unit(units.get(study.outcome))
    if survival and old and new:

        def again(time: float) -> float:
            return float(f"{time * SECONDS_IN[old] / SECONDS_IN[new]:.12g}")

        times = {key: again(survival[key]) for key in ("landmark", "horizon")}
        measured = {name: again(time) for name, time in survival.get("measured", {}).items()}
        changes["survival"] = survival | times | {"measured": measured, "landmarks": []}
    return changes


def _check_outcome(endpoint: Endpoint, study: Study) -> None:
    description, rule = endpoint.description, endpoint.rule
    if not endpoint.variables:
        raise TreesurrError("The endpoint is constant, so it has no effect in any trial.")
    if bool(description.survival) != bool(study.survival):
        raise _other_survival()
    if study.survival and len(rule.event_times[0].answers) != study.gating.n_timed:
        raise _other_survival()
    if description.outcome.high == 1 and not is_binary(study.outcome_cohort.outcome):
        raise TreesurrError(
            f'The endpoint stands for a yes/no outcome, but "{study.outcome}" has other values. '
            "Name the same outcome."
        )


def _other_survival() -> TreesurrError:
    return TreesurrError(
        "The study's \"survival\" differs from the endpoint's. Give it the same landmark, "
        "horizon, measure and columns, which treesurr show lists."
    )


def check_fits(endpoint: Endpoint, study: Study) -> None:
    """Refuse a study that does not read its columns as the endpoint does.

    The outcome's columns may have other names and codes, since the rule sees only their gates.
    """
    _check_outcome(endpoint, study)
    rule, levels = endpoint.rule, {variable.name: variable.levels for variable in study.variables}
    for name, unit in _learned_units(endpoint, study).items():
        units = {"the endpoint": unit, "the study": study.units.get(name)}
        common_unit(name, units, "Convert the study's column to the endpoint's unit.")
    times = {t.time for t in rule.event_times[1:]} - {t.time for t in study.gating.event_times}
    lone = {variable for variable in rule.variables if variable.cut_at} - {*study.variables}
    if endpoint.description.survival != (study.survival and study.survival.scale) or times or lone:
        raise _other_survival()
    gates, own = [gate.variable for gate in rule.gates], list(study.gating.stated)
    n_timed = study.gating.n_timed
    if [*map(normalized, gates[n_timed:])] != [*map(normalized, own[n_timed:])]:
        raise TreesurrError(
            f"The endpoint's gates are {listing(gates) or 'none'}, and the study's "
            f'{listing(own) or "none"}. Give the study the same, in "composite".'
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


def reading_cautions(endpoint: Endpoint, study: Study) -> list[Finding]:
    """Signs that a study which fits the endpoint means something else by a column."""
    description, cohort, found = endpoint.description, study.cohort, []
    for variable in endpoint.rule.variables:
        if variable.kind == "number" and variable.name not in endpoint.rule.landmarks:
            values = cohort.surrogates[cohort.passes, study.surrogates.index(variable.name)]
            found += range_caution(values, description.column(variable.name))
    found += follow_up_caution(study.enrolled.time, study.enrolled.event, description)
    if normalized(outcome := description.outcome.name) != normalized(study.outcome):
        found.append(Finding.of("trials-other-outcome", learned=outcome, judged=study.outcome))
    learned, spread = description.control.outcome_sd, float(np.nanstd(cohort.outcome))
    is_bounded = math.isfinite(description.largest_effect)
    if learned and not is_bounded and not 1 / OTHER_UNITS < spread / learned < OTHER_UNITS:
        found.append(Finding.of("outcome-other-scale", spread=spread, learned=learned))
    return found


def _with_gates_of(rule: Rule, study: Study) -> Study:
    """The study's gates are the rule's in order, but may have other names."""
    other = copy.copy(study)
    other.gates = rule.gates
    return other


def locked_scores(rule: Rule, study: Study, cohort: Cohort) -> Floats:
    """`scores_on`, for a study that fits the rule."""
    return scores_on(rule, _with_gates_of(rule, study), cohort)


def locked_leaves(rule: Rule, study: Study, cohort: Cohort) -> Integers:
    """`leaves_on`, for a study that fits the rule."""
    return leaves_on(rule, _with_gates_of(rule, study), cohort)


# --------------------------------------------------------------------------------------------------
# Which of the endpoint's earlier studies had some of the same subjects.
# --------------------------------------------------------------------------------------------------

FEW_LEAVES = 3  # whose counts can recur by chance
ALIKE_SD = 5e-4  # Two studies of 2,000 an arm come so close in both arms about once in 3,000 times.


def seen_before(endpoint: Endpoint, given: Study, study: Study) -> dict[str, Overlap]:
    """By the earlier studies' names. `study` is the `given` one as the endpoint reads it."""
    record, rule = endpoint.record, endpoint.rule
    arms = arms_of(study, rule, eligible_only=True)
    found: dict[str, Overlap | None] = {}
    # Subjects outside the trial population taught the rule too.
    if given.digest == record.inputs.get("analysis data") or _has_everyone(study, endpoint):
        found[LEARNING_STUDY] = Overlap("same")
    elif record.traces:
        found[LEARNING_STUDY] = overlap_with(arms, record.traces) or _by_scores(endpoint, study)
    else:
        found[LEARNING_STUDY] = _by_summaries(endpoint, given, study)
    # A rule that was amended from another was shaped by that one's data too.
    shaped = hashes_in_common(record.origin, given) - {*record.inputs.values()}
    if not found[LEARNING_STUDY] and shaped:
        found[LEARNING_STUDY] = Overlap("some")
    for entry in record.validations:
        assert entry.source is not None
        same = given.digest == entry.data
        found[entry.name] = Overlap("same") if same else overlap_with(arms, entry.source.traces)
    return {name: overlap for name, overlap in found.items() if overlap}


def _has_everyone(study: Study, endpoint: Endpoint) -> bool:
    traces: Sequence[Trace] = endpoint.record.traces
    arms = arms_of(study, endpoint.rule, eligible_only=False)
    return {arm.digest for arm in arms} == {trace.digest for trace in traces}


def _by_scores(endpoint: Endpoint, study: Study) -> Overlap | None:
    """The learning subjects with another outcome, such as a later visit's, or rounded afresh."""
    rule, then = endpoint.rule, endpoint.description
    if 0 < len(rule.branches()) <= FEW_LEAVES:
        return None
    with collecting():
        now = describe_on(_with_gates_of(rule, study), rule)
    same = all(
        (a.subjects, a.leaf_subjects) == (b.subjects, b.leaf_subjects)
        and (a.leaf_subjects or math.isclose(a.score_sd or 0, b.score_sd or 0, rel_tol=ALIKE_SD))
        for a, b in ((now.treated, then.treated), (now.control, then.control))
    )
    return Overlap("same") if same else None


def _by_summaries(endpoint: Endpoint, given: Study, study: Study) -> Overlap | None:
    """A file from before version 0.4 has only the files' hashes, and each arm's summaries."""
    description, rule = endpoint.description, endpoint.rule
    learned = {1: description.treated, 0: description.control}
    is_same_file = bool({*given.files.values()} & {*endpoint.record.inputs.values()})
    pairs: set[tuple[int, int]] = set()
    for each in (given, study):  # Learning left out those who lacked any of its surrogates.
        with suppress(TreesurrError), collecting():
            check_fits(endpoint, each)
            here = describe_on(_with_gates_of(rule, each), rule)
            arms = {1: here.treated, 0: here.control}
            alike = {(i, j) for i in arms for j in learned if _are_alike(arms[i], learned[j])}
            # One arm's counts of a yes/no outcome in a few leaves can recur by chance.
            if len(alike) > 1 or description.outcome.high is None or rule.size > FEW_LEAVES:
                pairs |= alike
    if is_same_file:
        names = {1: study.treated_name, 0: study.control_name}
        pairs |= {(i, j) for i in names for j in learned if names[i] == learned[j].name}
    seen = dict(sorted(pairs))
    if 1 in seen:
        return Overlap("same" if 0 in seen else "some")
    ours, theirs = ({arm: a.subjects for arm, a in each.items()} for each in (arms, learned))
    return Overlap.of_control(ours, theirs, seen[0]) if seen else None


def _are_alike(arm: Arm, other: Arm) -> bool:
    counts = [(each.subjects, each.leaf_subjects, each.gate_subjects) for each in (arm, other)]
    spreads = (arm.score_sd, other.score_sd), (arm.outcome_sd, other.outcome_sd)
    # Weights change with the declared strata and covariates, but counts in many leaves suffice.
    agree = all(math.isclose(a or 0, b or 0, rel_tol=2e-5) for a, b in spreads)
    return counts[0] == counts[1] and (agree or len(arm.leaf_subjects) > 5)
