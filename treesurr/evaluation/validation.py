"""The locked rule on another study: what that study shows, and the endpoint with it counted."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

from treesurr.arrays import Flags, Floats
from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.record import LEARNING_STUDY, Source, StudyEvidence
from treesurr.errors import TreesurrError, caution, check_number, holding, pass_on
from treesurr.estimation.estimator import Estimate, caution_on_clusters
from treesurr.estimation.evidence import intervals_of
from treesurr.evaluation.another_study import (
    as_read_by,
    locked_scores,
    reading_cautions,
    seen_before,
)
from treesurr.evaluation.assumptions import check_assumptions
from treesurr.evaluation.calibration import FEWEST_FOR_AN_INTERVAL, mean_outcome, places_of
from treesurr.evaluation.comparison_result import Comparison
from treesurr.evaluation.cross_fit import HeldOut, replicate
from treesurr.evaluation.meta_analysis import across_studies
from treesurr.evaluation.meta_relation import outcome_forecast, relation_in
from treesurr.evaluation.named_rules import named_rules, with_rules
from treesurr.evaluation.ranking import Standings
from treesurr.evaluation.validation_result import ForecastCheck, Group, Validation
from treesurr.evaluation.verdict import verdict_of_all
from treesurr.learners.base import as_seed, competing_findings
from treesurr.learners.evidence import effects_on, judged_subjects
from treesurr.parallel import single_threaded
from treesurr.report.findings import Finding, Severity, by_severity
from treesurr.study.cohort import FEWEST_JOINT, Cohort
from treesurr.study.overlap import Overlap, traces_of
from treesurr.study.study import Study, check_study

# --------------------------------------------------------------------------------------------------
# Validating an endpoint.
# --------------------------------------------------------------------------------------------------


def validate(
    endpoint: Endpoint,
    study: Study,
    *,
    name: str | None = None,
    rules: Mapping[str, Endpoint | str] | None = None,
    n_bootstrap: int = 1000,
    random_state: int | None = 0,
) -> Validation:
    """Test a locked endpoint on another study, and add that study to its evidence.

    Parameters
    ----------
    endpoint : Endpoint
        It is applied as it stands, and is never changed. The result has a new one.
    study : Study
        With its own arms, covariates and design. Its table needs the columns that the rule reads.
    name : str, optional
        What the list of evidence calls the study. By default, its data file's name or its number.
    rules : dict, optional
        Rivals to show beside the locked rule, by name: endpoints, or rules in the rule language.
        A score written as ? is cross-fitted in this study.
    n_bootstrap : int
        Bootstrap resamples for the 95% confidence intervals of the `table`.
    random_state : int
    """
    check_endpoint(endpoint)
    check_study(study)
    check_number("n_bootstrap", n_bootstrap, 40, 10**6, whole=True)
    seed, given, name = as_seed(random_state), study, _new_name(endpoint, study, name)
    with holding() as cautions, single_threaded():
        study = as_read_by(endpoint, given)
        cohort = _judged(study)
        scores = locked_scores(endpoint.rule, study, cohort)
        if (effects := effects_on(cohort, scores, study.randomized)) is None:
            raise TreesurrError(
                "The effects cannot be estimated in this study. It has too few subjects for its "
                "covariates and strata, or its outcome does not vary."
            )
        comparison = _beside_rivals(endpoint, study, cohort, scores, rules, n_bootstrap, seed)
        pass_on(*reading_cautions(endpoint, study), *competing_findings(study))
        pass_on(*(each for each in comparison.assumptions.cautions if each.code != "direct-effect"))
        if cohort.clustered:
            caution_on_clusters(effects.df, "The study")
        shared = seen_before(endpoint, given, study)
        is_new = all(each.kind == "control" for each in shared.values())
        pass_on(*_overlap_cautions(endpoint, study, shared, is_new))
        source = _source(endpoint, study, name, shared, [*study.cautions, *cautions])
        entry = StudyEvidence(
            data=given.digest,
            basis="validation",
            subjects=len(cohort),
            effects=effects,
            source=source,
        )
        prediction = _prediction(endpoint, entry) if is_new else None
        groups = tuple(_groups(endpoint, study, cohort, scores))
        pass_on(*(() if LEARNING_STUDY in shared else _population_cautions(groups)))
        meta = None
        if is_new:
            entry, meta = across_studies(endpoint, study, scores, cohort, entry)
            record = endpoint.record
            record = record.model_copy(update={"evidence": (*record.evidence, entry)})
            verdict = verdict_of_all(record, [endpoint.verdict], meta)
            endpoint = replace(endpoint, record=record.model_copy(update={"verdict": verdict}))
            endpoint = meta.kept_in(endpoint) if meta else endpoint
    return Validation(
        endpoint=endpoint,
        entry=entry,
        counted=is_new,
        comparison=comparison,
        groups=groups,
        spreads=tuple(_spread(values, cohort) for values in (scores, cohort.outcome)),
        prediction=prediction,
        accounting=study.accounting,
        meta=meta,
        cautions=by_severity(*cautions, *study.cautions),
    )


def _new_name(endpoint: Endpoint, study: Study, name: str | None) -> str:
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise TreesurrError(f"name must be some text; got {name!r}.")
    record = endpoint.record
    number, taken = (
        len(record.validations) + 2,
        {LEARNING_STUDY, *(e.name for e in record.evidence)},
    )
    if name is None:
        name = next((Path(file).stem for file in study.files), f"Study {number}")
        is_known = name in taken or {*study.files.values()} & {*record.inputs.values()}
        name = f"{name}, {study.treated_name}" if is_known else name
    return f"{name} ({number})" if name in taken else name


def _judged(study: Study) -> Cohort:
    if (cohort := judged_subjects(study)) is None:
        raise TreesurrError(
            f"Validation needs at least {FEWEST_JOINT} subjects in each arm who have both the "
            "rule's measurements and the outcome. For a trial without outcomes, use analyze."
        )
    return cohort


def _source(
    endpoint: Endpoint, study: Study, name: str, shared: dict[str, Overlap], told: list[Finding]
) -> Source:
    hashes = {entry.name: entry.data for entry in endpoint.record.evidence}
    return Source(
        name=name,
        treated=study.treated_name,
        control=study.control_name,
        randomized=study.randomized,
        files=study.files,
        traces=traces_of(study, endpoint.rule, eligible_only=True),
        correlations={
            data: each.correlation for n, each in shared.items() if (data := hashes.get(n))
        },
        doubts=tuple(dict.fromkeys(each.code for each in told if each.severity is Severity.BIAS)),
    )


def _overlap_cautions(
    endpoint: Endpoint, study: Study, shared: dict[str, Overlap], is_new: bool
) -> Iterator[Finding]:
    for name, overlap in shared.items():
        learning, correlation = name == LEARNING_STUDY, overlap.correlation
        if overlap.kind == "same":
            yield Finding.of("validation-counted-already", study=name, learning=learning)
        elif overlap.kind == "some":
            yield Finding.of("validation-overlap", study=name, learning=learning)
        elif is_new:
            yield Finding.of(
                "validation-shared-control", study=name, learning=learning, correlation=correlation
            )
    record = endpoint.record
    earlier = {LEARNING_STUDY: record.traces}
    earlier |= {entry.name: entry.source.traces for entry in record.evidence if entry.source}
    blind = [
        name
        for name, traces in earlier.items()
        if name not in shared
        and not any(t.sketch and (study.subject or not t.by_identifier) for t in traces)
    ]
    if is_new and blind:
        older = blind == [LEARNING_STUDY] and not record.traces
        yield Finding.of("validation-overlap-unchecked", studies=blind, older=older)


def _prediction(endpoint: Endpoint, entry: StudyEvidence) -> ForecastCheck | None:
    """What the earlier evidence makes of this study's effect on the score, as `analyze` would."""
    record, found = endpoint.record, entry.effects
    new = Estimate(found.score, found.score_variance**0.5, found.df)
    most = endpoint.description.largest_effect
    if (forecast := outcome_forecast(relation_in(record), record.effects, new, most)) is None:
        return None
    _, missed, observed = intervals_of(found)
    prediction = ForecastCheck(forecast, observed, noise=missed.high - missed.value)
    if not prediction.covered:
        caution("forecast-missed", forecast=forecast, observed=observed)
    return prediction


# --------------------------------------------------------------------------------------------------
# The locked rule beside any rivals, on the same subjects.
# --------------------------------------------------------------------------------------------------


def _beside_rivals(
    endpoint: Endpoint,
    study: Study,
    cohort: Cohort,
    scores: Floats,
    rules: Mapping[str, Endpoint | str] | None,
    n_bootstrap: int,
    seed: int,
) -> Comparison:
    rivals, method = named_rules(study, rules, seed=seed), endpoint.record.method
    if method in rivals:
        raise TreesurrError(f'"{method}" names both the locked rule and a rival. Rename the rival.')
    held = HeldOut(
        cohort=cohort,
        randomized=study.randomized,
        scores=scores[:, None],
        modelled=cohort.outcome,  # No outcome model is fitted, so `table` has no model risk.
        outcome_seen=True,
        fits={method: [endpoint]},
        design="the locked rule",
        unseen_trials=True,
        shortcuts=None,
    )
    held = with_rules(held, rivals, seed=seed)
    return Comparison(
        standings=Standings(held, replicate(held, n_bootstrap, seed)),
        assumptions=check_assumptions(study, None, seed),
        outcome=endpoint.description.outcome,
        truth={},
        cautions=(),
        across_trials={},
        scale=endpoint.description.survival,
        competing=bool(study.survival and study.survival.outcome.competing),
    )


# --------------------------------------------------------------------------------------------------
# Observed against predicted outcome, and how the populations differ.
# --------------------------------------------------------------------------------------------------

POPULATION_LEVEL = 0.01


def _groups(endpoint: Endpoint, study: Study, cohort: Cohort, scores: Floats) -> Iterator[Group]:
    """Each gate, and then each leaf or, for a rule without leaves, each fifth of the scores."""
    rule, control = endpoint.rule, endpoint.description.control

    def group(name: str, rows: Flags, score: float, learned: int | None) -> Group:
        arms = [rows & (cohort.treatment == arm) for arm in (1, 0)]
        # With the mean of both arms, one arm's would give away the other's.
        is_private = any(0 < each.sum() < FEWEST_FOR_AN_INTERVAL for each in arms)
        share = np.average(rows, weights=cohort.weight * (cohort.treatment == 0))
        treated, controls = (
            None if is_private else mean_outcome(cohort.take(each)) for each in arms
        )
        return Group(
            name=name,
            subjects=int(rows.sum()),
            predicted=score,
            observed=mean_outcome(cohort.take(rows))
            if rows.sum() >= FEWEST_FOR_AN_INTERVAL
            else None,
            treated=treated.value if treated else None,
            control=controls.value if controls else None,
            controls=int((rows & (cohort.treatment == 0)).sum()),
            share=float(share),
            learned=learned,
        )

    before = iter((*control.gate_subjects, *control.leaf_subjects))
    for name, rows, score in places_of(rule, study, cohort, scores):
        yield group(name, rows, score, next(before, None))


def _spread(values: Floats, cohort: Cohort) -> float:
    """The standard deviation in the control arm."""
    rows = cohort.treatment == 0
    return float(np.sqrt(np.cov(values[rows], aweights=cohort.weight[rows])))


def _population_cautions(groups: tuple[Group, ...]) -> list[Finding]:
    """By Pearson's test of the controls' counts, in the groups that are not rare."""
    if any(each.learned is None for each in groups):
        return []
    counts = np.array([(each.controls, each.learned) for each in groups])
    counts = counts[counts.sum(axis=1) >= 2 * FEWEST_FOR_AN_INTERVAL]
    if len(counts) < 2 or not counts.sum(axis=0).all():
        return []
    p_value = stats.chi2_contingency(counts).pvalue
    return [Finding.of("populations-differ", p_value=p_value)] if p_value < POPULATION_LEVEL else []
