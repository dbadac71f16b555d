"""Whether one endpoint deserves trust."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import RowCount
from treesurr.endpoint.response import response_direction
from treesurr.errors import TreesurrError, caution, collecting, listing, pass_on
from treesurr.evaluation.assumptions import Assumptions
from treesurr.evaluation.comparison import compare, name_in
from treesurr.evaluation.comparison_result import Comparison
from treesurr.evaluation.meta_analysis import meta_analyze
from treesurr.evaluation.meta_result import MetaAnalysis
from treesurr.evaluation.ranking import Entry
from treesurr.evaluation.stability import (
    Stability,
    bootstrap_refits,
    check_learned_by,
    learner_of,
    measure_stability,
    stability_cautions,
)
from treesurr.evaluation.stress import Stress, stress
from treesurr.evaluation.survival_curves import prognosis_cautions
from treesurr.evaluation.verdict import assumption_cautions, verdict_of_all, verdict_on
from treesurr.learners.base import Learner, as_seed
from treesurr.learners.baselines import GatesAlone
from treesurr.report.blocks import Block, Paragraph, caution_blocks
from treesurr.report.findings import Finding, Severity, Verdict, as_dicts, by_severity
from treesurr.report.numbers import Interval, plain
from treesurr.report.result import Report
from treesurr.report.text import as_json
from treesurr.study.intake import count_rows
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Whether one endpoint deserves trust.
# --------------------------------------------------------------------------------------------------


_ON_THE_EFFECT = (
    "verdict-off",
    "verdict-false-effect",
    "verdict-wrong-way",
    "verdict-direct-effect",
)


@dataclass(frozen=True, repr=False)
class Diagnostics(Report):
    """The result of `diagnose`.

    Attributes
    ----------
    verdict : Verdict
        Its `side` is "for", "against" or "undecided".
    endpoint : Endpoint
        The endpoint with that verdict and these cautions in its record. Save this one.
    held_out : Entry
        The method's `effect`, effect `missed` and proportion `captured` on held-out subjects.
    assumptions : Assumptions
        The `direct_effect` test, the `bias_bound`, the `propensity_range` and `dropout` by arm.
    stability : Stability
    cautions : tuple of Finding
        The gravest first.
    added : Interval or None
        With gates, the effect on the endpoint less that of early events alone.
    stress_test : DataFrame
        A row a surrogate: the change in the score and in the outcome if it alone moves.
    """

    held_out: Entry
    assumptions: Assumptions
    stability: Stability
    cautions: tuple[Finding, ...]
    stress: Stress
    added: Interval | None
    verdict: Verdict
    endpoint: Endpoint

    @property
    def stress_test(self) -> pd.DataFrame:
        """What would fool the endpoint; docs/topics/diagnostics.md explains the columns."""
        return self.stress.table

    def effect_findings(self) -> list[str]:
        """What the endpoint captures, in sentences."""
        entry = self.held_out
        effect = f"On held-out subjects the effect on the endpoint is {entry.effect}."
        if self.added is not None:
            effect += f" Beyond early events alone, the measurements add {self.added}."
        if entry.missed is None:
            return [
                effect,
                "The missed effect cannot be estimated, because too few subjects have both an "
                "arm and an outcome.",
            ]
        return [effect, f"Of the effect on the outcome it misses {entry.missed}."]

    def rule_findings(self) -> list[str]:
        """The stress test and the stability, in sentences."""
        stability = self.stability
        moves = [
            f"{' with '.join((r.surrogate, *r.companions))} {plain(r.score, 2)} and {r.outcome}"
            for r in self.stress.by_group
        ]
        recurring = [f"{name} {share:.0%}" for name, share in stability.variables.items()] + [
            f"{name} ≤ {plain(cut)} {share:.0%}"
            for (name, cut), share in stability.thresholds.items()
        ]
        return [
            "Changing one surrogate alone changes the score and the outcome by: "
            f"{listing(moves, 60)}.",
            f"Thresholds that recur in {stability.n_refits} refits: {listing(recurring, 60)}.",
        ]

    def to_dict(self) -> dict[str, Any]:
        """The checks and their findings, as JSON's types."""
        content = {
            "verdict": self.verdict.to_dict(),
            "held_out": asdict(self.held_out),
            "assumptions": asdict(self.assumptions),
            "stress_test": self.stress_test.to_dict("records"),
            "stability": self.stability.variables,
            "findings": as_dicts(self.cautions),
        }
        return as_json(content)

    def blocks(self) -> list[Block]:
        """The verdict, the checks behind it, and the cautions."""
        return [
            *self.verdict.blocks(),
            Paragraph(tuple(self.effect_findings())),
            *self.assumptions.blocks(),
            Paragraph(tuple(self.rule_findings())),
            *caution_blocks(self.cautions),
        ]


def diagnose(
    endpoint: Endpoint | Learner,
    study: Study,
    *,
    comparison: Comparison | None = None,
    n_refits: int = 50,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Diagnostics:
    """Examine an endpoint on the study that it was learned from, and caution against its faults.

    Parameters
    ----------
    endpoint : Endpoint, or the fitted learner
        The learner is needed if it has models of your own.
    study : Study
    comparison : Comparison, optional
        One of this study that includes the endpoint's method with its settings, under any name. By
        default that method alone is cross-fitted.
    n_refits : int
        Bootstrap refits for the stability of variables and thresholds.
    random_state, n_jobs
        As in `compare`.
    """
    locked: Any = getattr(endpoint, "endpoint_", endpoint)
    if not isinstance(locked, Endpoint):
        raise TreesurrError(f"diagnose needs an endpoint or a fitted learner; got {endpoint!r}.")
    learner = learner_of(locked) if isinstance(endpoint, Endpoint) else endpoint
    seed, method = as_seed(random_state), learner.method
    check_learned_by(locked, learner, study)
    reference = [GatesAlone.method] if study.gates and method != GatesAlone.method else []
    if comparison is not None:
        method = name_in(comparison, learner, study)
    with bootstrap_refits(
        locked, study, learner=learner, n_refits=n_refits, seed=seed, n_jobs=n_jobs
    ) as refits:
        with collecting():
            comparison = comparison or compare(
                study, [learner, *reference], random_state=seed, n_jobs=n_jobs
            )
        meta = across_trials(study, learner, seed, n_jobs)
        return diagnostics_of(locked, method, study, comparison, refits(), seed, meta)


def across_trials(
    study: Study, learner: Learner, seed: int, n_jobs: int | None
) -> MetaAnalysis | None:
    """The method's evidence across the study's trials, if it has any."""
    try:
        return (
            meta_analyze(study, learner, random_state=seed, n_jobs=n_jobs) if study.trial else None
        )
    except TreesurrError as error:
        caution("trials-unavailable", reason=str(error))
        return None


def diagnostics_of(
    locked: Endpoint,
    method: str,
    study: Study,
    comparison: Comparison,
    refits: Sequence[Endpoint],
    seed: int,
    meta: MetaAnalysis | None = None,
) -> Diagnostics:
    """`diagnose`, given its slow parts: a comparison that includes `method`, and the refits."""
    # After a validation, the record's regression across trials has more trials than `meta`.
    locked = meta.kept_in(locked) if meta and not locked.record.validations else locked
    stability = measure_stability(locked, refits, study)
    stressed = stress(locked, study, seed)
    entry = comparison.standings.entries[method]
    on_scale = response_direction(locked.record.cautions) is None
    cautions = by_severity(
        *(comparison.standings.cautions_on(method) if on_scale else ()),
        *stressed.cautions,
        *assumption_cautions(comparison.assumptions, entry, comparison.standings),
        *(
            each
            for each in (*study.cautions, *comparison.cautions)
            if each.severity is Severity.BIAS
        ),
        *stability_cautions(locked, stability),
        *prognosis_cautions(locked, study),
    )
    pass_on(*cautions)
    added = comparison.standings.added_by_measurements(method) if locked.rule.variables else None
    standings, assumptions = comparison.standings, comparison.assumptions
    verdict = verdict_on(locked, entry, standings, assumptions, stressed, cautions, meta)
    record = locked.record
    record = record.model_copy(update={"cautions": by_severity(*cautions, *record.cautions)})
    if record.validations:
        if assumptions.separate:  # What the comparison saw there is an entry of the evidence.
            own = tuple(each for each in verdict.findings if each.code not in _ON_THE_EFFECT)
            verdict = Verdict(own, verdict.advice)
        verdict = verdict_of_all(record, [record.verdict, verdict], meta)
    judged = replace(locked, record=record.model_copy(update={"verdict": verdict}))
    return Diagnostics(entry, assumptions, stability, cautions, stressed, added, verdict, judged)


# --------------------------------------------------------------------------------------------------
# Which measurements a study lacks, among the subjects whom no gate stops.
# --------------------------------------------------------------------------------------------------

MOST_PATTERNS = 10


@dataclass(frozen=True)
class Gaps:
    """Counts by arm, of all who are `passing` the gates and of those who lack each surrogate.

    `patterns` counts those who lack exactly some set of surrogates, for the commonest sets.
    """

    passing: RowCount
    by_surrogate: dict[str, RowCount]
    patterns: dict[tuple[str, ...], RowCount]


def gaps_in(study: Study) -> Gaps:
    """Count the gaps in the data as read, before anyone is left out or imputed."""
    cohort = study.enrolled.take(study.enrolled.passes)
    kinds, kind, sizes = np.unique(cohort.imputed, axis=0, return_inverse=True, return_counts=True)
    return Gaps(
        count_rows("", cohort, cohort.passes),
        {
            name: count_rows("", cohort, lacking)
            for name, lacking in zip(study.surrogates, cohort.imputed.T, strict=True)
            if lacking.any()
        },
        {
            tuple(compress(study.surrogates, kinds[k])): count_rows("", cohort, kind.ravel() == k)
            for k in np.argsort(-sizes, kind="stable")[:MOST_PATTERNS]
        },
    )
