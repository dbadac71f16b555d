"""Weighing the evidence on an endpoint: the verdict's findings, and the next step."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.pooling import pooled_effects
from treesurr.endpoint.record import LEARNING_STUDY, LearnedEffects, Record, StudyEvidence
from treesurr.endpoint.response import response_direction
from treesurr.estimation.evidence import intervals_of, share_shown
from treesurr.evaluation.assumptions import Assumptions
from treesurr.evaluation.meta_result import MetaAnalysis
from treesurr.evaluation.ranking import Entry, Standings
from treesurr.evaluation.stress import Stress
from treesurr.report.findings import Finding, Severity, Verdict, has_code
from treesurr.report.numbers import Interval

# To be off by this share of the effect on the outcome is to miss much of it.
MUCH = 1 / 3
# An estimate this many standard errors from a line is significantly off it with 80% power.
DECISIVE = 2.8
MOST_TIMES_LARGER = 100

# --------------------------------------------------------------------------------------------------
# The verdict of the study that an endpoint was learned from.
# --------------------------------------------------------------------------------------------------


def verdict_on(
    endpoint: Endpoint,
    entry: Entry,
    standings: Standings,
    assumptions: Assumptions,
    stress: Stress,
    cautions: tuple[Finding, ...],
    meta: MetaAnalysis | None,
) -> Verdict:
    """Weigh what one study says of an endpoint, with the evidence across its trials if any."""
    if direction := response_direction(endpoint.record.cautions):
        effects = [(entry.effect, standings.outcome_effect)] if standings.outcome_effect else []
        return _on_response(direction, effects, endpoint.record)
    findings = [
        *_objections(endpoint, entry, standings),
        *_with_the_trials(_on_the_effect(entry, standings), meta),
    ]
    if entry.optimistic:
        findings.append(Finding.of("verdict-amended"))
    direct, truth = assumptions.direct_effect, standings.outcome_effect
    # The test rests on a model. After randomization it may explain a failure, but not declare one.
    counts = not standings.randomized or _on_the_effect(entry, standings).side == "against"
    if counts and direct and truth and _is_much(direct.effect, truth):
        findings.append(Finding.of("verdict-direct-effect"))
    if decoys := [response.surrogate for response in stress.decoys if response.is_pure]:
        findings.append(Finding.of("verdict-decoy", columns=decoys))
    biases = [each for each in cautions if each.severity is Severity.BIAS]
    if codes := [each.code for each in biases if each.code != "value-dominates"]:
        findings.append(Finding.of("verdict-bias", codes=codes))
    if slips := [each.facts for each in biases if each.code == "value-dominates"]:
        # Any other cause that the figures suggest may be the slip's doing.
        columns = list(dict.fromkeys(slip["column"] for slip in slips))
        cells = [f'"{slip["column"]}" in {slip["row"]}' for slip in slips]
        findings.append(Finding.of("verdict-dominated", columns=columns))
        return Verdict(tuple(findings), (Finding.of("advice-dominated", cells=cells),))
    verdict, bypassed = Verdict(tuple(findings)), bool(direct and direct.effect.excludes_zero)
    deciding = [each for each in findings if each.side == verdict.side]
    advice = (_advice(each, entry, standings, bypassed) for each in deciding)
    return Verdict(verdict.findings, tuple(dict.fromkeys(filter(None, advice))))


def assumption_cautions(
    assumptions: Assumptions, entry: Entry, standings: Standings
) -> list[Finding]:
    """The study's cautions. A direct effect is no fault if the endpoint clearly misses less, and
    not much.
    """
    direct, missed, truth = assumptions.direct_effect, entry.missed, standings.outcome_effect
    if not (standings.randomized and direct and missed and truth):
        return list(assumptions.cautions)
    size = direct.effect.value
    if max(size * missed.low, size * missed.high) >= size**2 or _is_much(missed, truth):
        return list(assumptions.cautions)
    doubt = Finding.of(
        "direct-effect-unconfirmed", effect=direct.effect, p_value=direct.p_value, missed=missed
    )
    return [doubt if each.code == "direct-effect" else each for each in assumptions.cautions]


def _on_response(
    direction: int, effects: Iterable[tuple[Interval, Interval]], record: Record
) -> Verdict:
    """Of scores stated as 1 and 0, only the sign of each study's effect can be judged."""
    opposed = any(
        on_outcome.excludes_zero and direction * on_score.value * on_outcome.value < 0
        for on_score, on_outcome in effects
    )
    findings = [Finding.of("verdict-response", reverse=direction < 0)]
    if opposed or has_code(record.cautions, "wrong-way"):
        findings = [Finding.of("verdict-response-wrong-way", reverse=direction < 0)]
    return Verdict(tuple(findings), (Finding.of("advice-response"),))


def _objections(endpoint: Endpoint, entry: Entry, standings: Standings) -> Iterator[Finding]:
    if not endpoint.variables:
        yield Finding.of("verdict-constant")
    on_record = has_code(endpoint.record.cautions, "wrong-way")
    if on_record or entry in standings.wrong_way():
        yield Finding.of("verdict-wrong-way")


def _is_much(part: Interval, whole: Interval) -> bool:
    return part.excludes_zero and abs(part.value) > MUCH * abs(whole.value)


def _on_the_effect(entry: Entry, standings: Standings) -> Finding:
    truth = standings.outcome_effect
    if truth is None or entry.missed is None:
        return Finding.of("verdict-two-cohorts")
    if not truth.excludes_zero:
        if _is_much(entry.missed, truth):
            return Finding.of("verdict-false-effect")
        return Finding.of("verdict-no-effect")
    share, optimistic = standings.share_captured(entry.method), bool(entry.optimistic)
    if _is_much(entry.missed, truth):
        return Finding.of("verdict-off", share=share, optimistic=optimistic)
    if not 1 - MUCH <= share.low <= share.high <= 1 + MUCH:
        return Finding.of("verdict-imprecise", share=share, optimistic=optimistic)
    return Finding.of(
        "verdict-consistent", share=share, optimistic=optimistic, randomized=standings.randomized
    )


def _with_the_trials(pooled: Finding, meta: MetaAnalysis | None) -> list[Finding]:
    """The finding on the pooled effect, and that across trials unless these can say nothing."""
    if meta is None or (meta.r2 is None and meta.side == "undecided"):
        return [pooled]
    conclusion, centres = meta.conclusion, has_code(meta.cautions, "trials-are-centres")
    across = {
        "for": Finding.of("verdict-trials-for", conclusion=conclusion, centres=centres),
        "against": Finding.of("verdict-trials-against", conclusion=conclusion),
        "undecided": Finding.of("verdict-trials-undecided", conclusion=conclusion),
    }[meta.side]
    # Treatments that help and harm may average to nothing, and are the best test that there is.
    cancels = pooled.code in ("verdict-no-effect", "verdict-pooled-no-effect")
    return [across] if meta.supported and cancels else [across, pooled]


def _advice(finding: Finding, entry: Entry, standings: Standings, bypassed: bool) -> Finding | None:
    """A finding's likely cause and the next step. `bypassed` says that there is a direct effect."""
    match finding.code:
        case "verdict-imprecise" | "verdict-no-effect":
            times = _times_larger(entry, standings)
            if times > MOST_TIMES_LARGER:
                return Finding.of("advice-borderline", times=MOST_TIMES_LARGER)
            subjects = float(f"{times * standings.subjects:.2g}")
            return Finding.of("advice-subjects", subjects=int(subjects), now=standings.subjects)
        case "verdict-off" | "verdict-false-effect" | "verdict-wrong-way" if not bypassed:
            return Finding.of("advice-rule")
        case "verdict-off" | "verdict-false-effect" | "verdict-wrong-way" | "verdict-direct-effect":
            overstated = (entry.captured or 0) > 1 and not standings.wrong_way()
            return Finding.of("advice-confounded") if overstated else Finding.of("advice-bypassed")
        case "verdict-constant":
            return Finding.of("advice-constant")
        case "verdict-decoy":
            return Finding.of("advice-decoy", columns=finding.facts["columns"])
        case "verdict-two-cohorts":
            return Finding.of("advice-two-cohorts")
        case "verdict-amended":
            return Finding.of("advice-amended")
        case "verdict-bias":
            return Finding.of("advice-bias")
        case "verdict-trials-against" | "verdict-trials-undecided":
            return Finding.of("advice-trials", against=finding.side == "against")
    return None


def _times_larger(entry: Entry, standings: Standings) -> float:
    """How many times the subjects would settle the verdict, if the effects are as estimated.

    The effect on the outcome must be significant. So must the share's distance from both ⅔ and 1⅓
    if it lies between them, and otherwise its distance from 1.
    """
    on_outcome, on_score = standings.replicated(entry.method)
    lines = (1 - MUCH, 1 + MUCH) if abs((entry.captured or 0) - 1) < MUCH else (1,)
    contrasts = [on_outcome, *(on_score - line * on_outcome for line in lines)]
    times = (
        (DECISIVE * np.std(each[1:]) / each[0]) ** 2 if each[0] else math.inf for each in contrasts
    )
    return max(1.0, *times)


# --------------------------------------------------------------------------------------------------
# The verdict of all the studies, once the locked rule has been validated.
# --------------------------------------------------------------------------------------------------


def verdict_of_all(
    record: Record, earlier: Iterable[Verdict | None], meta: MetaAnalysis | None = None
) -> Verdict:
    """Whatever spoke against the endpoint stands, in an `earlier` verdict or in any one study.

    Otherwise the pooled effects decide, by the criteria for one study.
    """
    verdicts = [each for each in earlier if each and each.side == "against"]
    if direction := response_direction(record.cautions):
        pairs = (intervals_of(entry.effects)[::2] for entry in record.evidence)
        return verdicts[0] if verdicts else _on_response(direction, pairs, record)
    faults = [f for each in verdicts for f in each.findings if f.side == "against"]
    faults = [_placed(each) for each in faults]
    if has_code(record.cautions, "wrong-way") and not has_code(faults, "verdict-wrong-way"):
        faults.append(_placed(Finding.of("verdict-wrong-way")))
    told = {each.facts.get("within") for each in faults}
    for entry in record.evidence:
        if entry.name not in told and (fault := _fault_in(entry.effects)):
            faults.append(fault.within(entry.name))
    pooled = _on_the_pooled(record.evidence)
    clean = [entry for entry in record.evidence if not _is_doubted(entry, record)]
    if pooled.side == "for" and not (clean and _on_the_pooled(clean).side == "for"):
        doubted = [entry.name for entry in record.evidence if entry not in clean]
        rest = [pooled, Finding.of("verdict-pooled-doubted", studies=doubted)]
    else:
        rest = _with_the_trials(pooled, meta)
    # A fault in one study is not told again as the pooled one.
    rest = [_placed(f, "All studies") for f in rest if not (faults and f.side == "against")]
    verdict = Verdict(tuple(dict.fromkeys((*faults, *rest))))
    if verdict.side == "for":
        return verdict
    advice = [each for earlier in verdicts for each in earlier.advice]
    step = Finding.of("advice-validated", against=verdict.side == "against")
    return Verdict(verdict.findings, tuple(dict.fromkeys(advice or [step])))


def _placed(finding: Finding, place: str = LEARNING_STUDY) -> Finding:
    """A finding against the endpoint outlives its verdict, so it says where it arose."""
    keep = finding.side != "against" or "within" in finding.facts
    return finding if keep else finding.within(place)


def _is_doubted(entry: StudyEvidence, record: Record) -> bool:
    if entry.source:
        return bool(entry.source.doubts)
    return entry.is_optimistic or any(each.severity is Severity.BIAS for each in record.cautions)


def _fault_in(effects: LearnedEffects) -> Finding | None:
    on_score, missed, on_outcome = intervals_of(effects)
    if not _is_much(missed, on_outcome):
        return None
    if (share := share_shown(effects)) is None:
        return Finding.of("verdict-false-effect")
    if share.value < 0:
        return Finding.of("verdict-study-wrong-way", score=on_score, outcome=on_outcome)
    return Finding.of("verdict-study-off", share=share)


def _on_the_pooled(evidence: Sequence[StudyEvidence]) -> Finding:
    effects, studies = pooled_effects(evidence), len(evidence)
    assert effects is not None
    if fault := _fault_in(effects):
        return fault
    if (share := share_shown(effects)) is None:
        return Finding.of("verdict-pooled-no-effect", studies=studies)
    if not 1 - MUCH <= share.low <= share.high <= 1 + MUCH:
        return Finding.of("verdict-pooled-imprecise", studies=studies, share=share)
    randomized = all(entry.source.randomized for entry in evidence if entry.source)
    return Finding.of(
        "verdict-pooled-consistent", studies=studies, share=share, randomized=randomized
    )
