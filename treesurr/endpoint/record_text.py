"""What an endpoint stands in for and how it was learned, in words."""

from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.text import harmless, titled
from treesurr.errors import counted
from treesurr.findings.finding import Finding, Severity, by_severity

WEIGHTINGS = {"w1": "the paper's w₁", "w2": "the paper's w₂", "w+": "the paper's w₊"}
_FACTS = {
    "model": "",
    "weighting": "",
    "held_out_r2": "held-out R²",
    "share_extreme": "share outside 0.05 to 0.95",
    "clip": "clipped to",
    "clipped": "subjects clipped",
    "effective_sample_size": "effective sample size",
    "checks": "checks on held-out subjects",
    "arms_failing": "arms that fail them",
}


def heading(description: Description) -> str:
    """What the endpoint stands in for."""
    return f"Surrogate endpoint for {titled(description.outcome)}"


def is_from_before_verdicts(record: Record) -> bool:
    """Whether a version wrote it that stored neither a verdict nor a forecast's numbers."""
    return record.versions.get("treesurr", "").startswith(("0.1.", "0.2."))


def competing_sentences(record: Record) -> list[str]:
    """What the treatment did to the competing event in learning, if there is one."""
    codes = ("competing-effect", "competing-effect-unknown", "competing-raised")
    return [harmless(str(each)) for each in record.cautions if each.code in codes]


def verdict_text(record: Record, *, brief: bool = False) -> str:
    """The verdict with its reasons or, if `brief`, its headline; or else what the record has."""
    if (verdict := record.verdict) is not None:
        return harmless(f"Verdict: {verdict.headline}." if brief else f"Verdict: {verdict}")
    absent = "This endpoint was never judged on held-out subjects"
    if is_from_before_verdicts(record):
        absent = "The version that wrote this endpoint stored no verdict"
    grave = [each for each in by_severity(*record.cautions) if each.severity >= Severity.BIAS]
    recorded = f" Its record cautions: {grave[0]}" if grave else ""
    return harmless(f"Verdict: none. {absent}.{recorded}")


def objections(record: Record) -> list[Finding]:
    """A caution for whoever relies on an endpoint against which its own record speaks."""
    if (verdict := record.verdict) is not None:
        against = verdict.side == "against"
        return (
            [Finding.of("judged-against", headline=verdict.headline, reasons=verdict.reasons)]
            if against
            else []
        )
    return [each.within("In learning") for each in record.cautions if each.side == "against"]


def learned_from(description: Description) -> str:
    """The size of each arm in the learning data."""
    treated, control = description.treated, description.control
    return harmless(
        f"Learned from {counted(treated.subjects, 'subject')} in the treated arm ({treated.name}) "
        f"and {control.subjects:,} in the control arm ({control.name})."
    )


def _in_words(fact: object) -> str:
    text = str(fact)
    return WEIGHTINGS.get(text, text.replace("linear+", "linear plus ").replace(" / ", " or "))


def nuisance_lines(record: Record) -> list[str]:
    """A line for each nuisance: the model chosen, overlap, clipping, effective sample size."""
    return [
        harmless(f"{name.capitalize()}: ")
        + "; ".join(
            harmless(f"{_FACTS.get(key, key)} {_in_words(fact)}".strip())
            for key, fact in facts.items()
        )
        for name, facts in record.nuisances.items()
        if isinstance(facts, dict)
    ]
