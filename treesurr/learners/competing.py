"""The treatment's effect on the competing event, which is told beside every result of a study."""

from dataclasses import replace

from treesurr.endpoint.text import moment
from treesurr.estimation.analysis_set import AnalysisSet
from treesurr.estimation.estimator import NotEstimable
from treesurr.estimation.incidence import Incidence
from treesurr.findings.finding import Finding
from treesurr.study.study import Study


def competing_findings(study: Study) -> list[Finding]:
    """That effect at the horizon or, if the arms are not followed so far, at the landmark."""
    if study.survival is None or not study.survival.outcome.competing:
        return []
    cohort, scale = study.enrolled.comparable(), study.survival.scale
    subjects, X = AnalysisSet.of(cohort), cohort.covariates
    if not study.randomized:
        subjects = replace(subjects, covariates=X)
    for limit in (scale.horizon, scale.landmark):
        try:
            found = Incidence.by(limit, subjects, cohort.time, cohort.event, X)
        except NotEstimable:
            continue
        (low, high), when = found.effect.ci, moment(limit, study.units.get(study.outcome))
        told = Finding.of(
            "competing-effect",
            when=when,
            treated=found.treated,
            control=found.control,
            adjusted=bool(subjects.covariates.size),
            effect=found.effect.effect,
            low=low,
            high=high,
        )
        return [told, *[Finding.of("competing-raised", when=when)] * found.is_raised]
    return [Finding.of("competing-effect-unknown")]
