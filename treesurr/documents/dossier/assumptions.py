"""What a protocol must state: the assumptions, the forecast, and SPIRIT-Surrogate's topics."""

import re

from treesurr.documents.dossier.definition import definition_for_the_protocol
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.summary import objection
from treesurr.endpoint.record import LearnedEffects
from treesurr.endpoint.response import direction_sentence
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.evidence import intervals_of
from treesurr.evaluation.meta_relation import Relation
from treesurr.report.blocks import (
    Block,
    Cell,
    Heading,
    Panel,
    Paragraph,
    See,
    Table,
    ToComplete,
    facts,
)
from treesurr.report.numbers import plain
from treesurr.trial.forecast import Forecaster
from treesurr.trial.planned import PlannedAnalysis

# --------------------------------------------------------------------------------------------------
# The forecast of the effect on the outcome: words for the protocol, and the equation.
# --------------------------------------------------------------------------------------------------

TITLE = "Forecast of the effect on the outcome"
_BASES = {"held out": "They are cross-fitted.", "pooled": "They are pooled over the studies."}
_OWN = "They are the locked rule's own, and so can differ from the held-out estimates."
_NO_FORECAST = (
    "No forecast can be made, because too few past subjects had both an arm and an outcome. An "
    "effect on the endpoint can be read as an effect on the outcome only by assuming that none of "
    "the treatment's effect bypasses the score."
)


def forecast(evidence: Evidence) -> list[Block]:
    """The subsection. It describes the forecast that `analyze` will report."""
    if evidence.verdict.objection:
        return []
    heading, (assumption, _) = Heading(TITLE), _assumption_and_equation(evidence)
    if not assumption:
        return [heading, Paragraph(_NO_FORECAST)]
    protocol = (
        f"The treatment effect on {evidence.comparison.measure} will be forecast from the "
        f"estimated effect on the score, and reported with its interval. {assumption} The trial's "
        "data on the endpoint cannot test this assumption, so the forecast does not replace "
        "follow-up for the outcome."
    )
    return [heading, Panel((protocol,))]


def forecast_equation(evidence: Evidence) -> list[Block]:
    """The appendix, if there is a forecast."""
    _, equation = _assumption_and_equation(evidence)
    if evidence.verdict.objection or not equation:
        return []
    example = _example(evidence, Forecaster.of(evidence.endpoint))
    return [Heading("The forecast's equation", 1), *equation, *example]


def _assumption_and_equation(evidence: Evidence) -> tuple[str, list[Block]]:
    forecaster = Forecaster.of(evidence.endpoint)
    if forecaster.relation is not None:
        return _across_trials(forecaster.relation)
    if forecaster.effects is None:
        return "", []
    first, *later = forecaster.evidence
    return _from_one_study(forecaster.effects, "pooled" if later else first.basis)


def _from_one_study(past: LearnedEffects, basis: str) -> tuple[str, list[Block]]:
    a, b = (each.shown(each.value) for each in intervals_of(past)[:2])
    assumption = (
        "The forecast assumes that the effect which the score misses (the effect on the outcome "
        "minus that on the score) is in the same proportion to the effect on the score as in the "
        "past data. "
        "That is plausible for another dose of the same treatment, and may fail for a treatment "
        "with another mechanism."
    )
    terms = (
        f"Here a = {a} is the past effect on the score and b = {b} the effect that it missed, "
        "a′ is the new trial's effect on the "
        "score, and v = Var a + Var a′. The factor r is the ratio a′/a, shrunk toward 1 when both "
        "are imprecise, and s shrinks a residual effect that may be due to chance. The interval "
        "comes from the delta method and is centred on a′ + r·b. Both a and b are estimated on "
        "the past subjects who have an outcome, weighted for any who lack one. "
        f"{_BASES.get(basis, _OWN)} Var a = {plain(past.score_variance, 3)}, "
        f"Var b = {plain(past.missed_variance, 3)} and Cov(a, b) = {plain(past.covariance, 3)}."
    )
    equation = (
        "forecast = a′ + r·s·b,  where  r = (a′·a + v) / (a² + v)  and  s = b² / (b² + Var b)"
    )
    return assumption, [Panel((equation,)), Paragraph(terms)]


def _across_trials(relation: Relation) -> tuple[str, list[Block]]:
    line = relation.line
    assumption = (
        f"The forecast comes from the line fitted to the two effects in {relation.trials:,} past "
        "trials, and assumes that the new trial and its treatment are exchangeable with those."
    )
    slope, centre = (plain(abs(each), 3) for each in (line.slope, line.centre))
    equation = (
        f"forecast = {plain(line.level, 3)} {'−' if line.slope < 0 else '+'} {slope} × "
        f"(a′ {'+' if line.centre < 0 else '−'} {centre})"
    )
    terms = (
        "Here a′ is the new trial's effect on the score. The prediction interval allows for its "
        f"standard error. The past effects on the score ranged from {plain(relation.low, 3)} to "
        f"{plain(relation.high, 3)}, and a forecast outside that range is an extrapolation."
    )
    return assumption, [Panel((equation,)), Paragraph(terms)]


def _example(evidence: Evidence, forecaster: Forecaster) -> list[Block]:
    if (sizes := evidence.size.sizes) is None:
        return []
    design = sizes.endpoint
    found = forecaster(Estimate(design.effect, design.std_error, design.df, 0.95))
    assert found is not None
    return [
        Paragraph(
            f"For example, if a trial of {design.n_total:,} subjects estimates an "
            f"effect of {plain(design.effect, 4)} on the score, the forecast for the outcome is "
            f"{found.text('95% interval')}. {sizes.on_the_forecast()}".rstrip()
        )
    ]


# --------------------------------------------------------------------------------------------------
# What the data cannot supply: the identifying assumptions, and the sponsor's own statements.
# --------------------------------------------------------------------------------------------------

_ESTIMAND = {
    "population": ("Population", "the subjects whom the trial's question concerns"),
    "treatment": ("Treatment", "the treatment and its comparator"),
    "endpoint": ("Endpoint", "when and how the score's measurements are taken"),
    "summary": ("Population-level summary", "how the arms' scores are compared"),
    "intercurrent_events": (
        "Intercurrent events",
        "each event that can prevent or alter a measurement, and the strategy for it",
    ),
}


def assumptions(evidence: Evidence) -> list[Block]:
    """The appendix on the three assumptions."""
    return [
        Heading("Assumptions", 1),
        Paragraph(
            "A treatment effect on the endpoint is evidence of an effect on the outcome only if "
            "three assumptions hold. Data can contradict them, but cannot prove them. Even when "
            "all three hold, a score computed from the surrogates alone may not reproduce the "
            "effect exactly."
        ),
        *_ignorability(evidence),
        *_surrogacy(evidence),
        *_transportability(evidence),
    ]


def _assumption(name: str, claim: str, shown: list[str], unknown: str) -> list[Block]:
    rows = [("Assumption", claim), ("Evidence", " ".join(shown)), ("Not testable", unknown)]
    return [Heading(name), facts(rows)]


def _ignorability(evidence: Evidence) -> list[Block]:
    assignment = (
        "The data cannot show whether randomization was carried out as declared."
        if evidence.study.randomized
        else "The data cannot show whether an unmeasured factor affected both the choice of arm "
        "and the surrogates or the outcome. The study was not randomized, so every effect shown "
        "may be confounded."
    )
    return _assumption(
        "Ignorability",
        "Given the baseline covariates, the past arms are comparable (no unmeasured confounding), "
        "and any subject could have been in either arm (positivity).",
        evidence.diagnostics.assumptions.comparability_findings(),
        f"{assignment} Nor can they show whether values are missing at random.",
    )


def _surrogacy(evidence: Evidence) -> list[Block]:
    return _assumption(
        "Surrogacy",
        "Given the covariates and the surrogates, the outcome is independent of the arm "
        "(Prentice's criterion).",
        evidence.diagnostics.assumptions.surrogacy_findings(),
        "The data cannot show that no path from treatment to outcome bypasses the surrogates, or "
        "that no unmeasured factor affects both them and the outcome. A test can miss a small "
        "direct effect, or direct effects that cancel. The error bound does not cover a "
        f"{evidence.endpoint.rule.noun}'s own approximation error.",
    )


def _transportability(evidence: Evidence) -> list[Block]:
    population = (
        "The past subjects were selected or weighted to match the stated trial population."
        if evidence.study.population.columns
        else "No trial population was stated for learning, so it is taken to be that of the past "
        "study."
    )
    return _assumption(
        "Transportability",
        "In the new trial the surrogates respond to treatment, and the outcome follows the "
        "surrogates, as in the past study.",
        [population, f"The results come from {evidence.comparison.standings.design}."],
        "The data cannot show whether the new treatment has the same mechanism, or whether care "
        "and measurement have changed. That needs clinical knowledge, and confirmation on the "
        "outcome.",
    )


def protocol_text(evidence: Evidence) -> list[Block]:
    """The definition, estimand and analysis. What is not written is marked, not supplied."""
    protocol, endpoint = evidence.protocol, evidence.endpoint
    heading = Heading("Text for the protocol", 1)
    if not endpoint.variables:
        return [heading, Paragraph("Every subject gets the same score, so there is none.")]
    stated = {key: _paragraphs(getattr(protocol, key)) for key in _ESTIMAND}
    rows = [(name, stated[key] or ToComplete(f"{ask}.")) for key, (name, ask) in _ESTIMAND.items()]
    plan = PlannedAnalysis.of(evidence.analysis, protocol)
    has_margin = any(plan.stated.get(name) for name in ("margin", "score_margin"))
    is_directed = has_margin or direction_sentence(endpoint)
    return [
        heading,
        *objection(evidence),
        *definition_for_the_protocol(endpoint),
        Heading("Estimand"),
        facts(rows),
        Heading("Analysis"),
        Panel(plan.sentences(endpoint)),
        *([] if is_directed else [ToComplete("the direction of benefit.")]),
        *forecast(evidence),
        Heading("Confirmation on the outcome"),
        *written(protocol.confirmation, "how and when the effect on the outcome will be tested."),
    ]


def written(words: str | None, prompt: str) -> list[Block]:
    """The sponsor's own paragraphs, or a marked blank."""
    return [Paragraph(part) for part in _paragraphs(words)] or [ToComplete(prompt)]


def _paragraphs(words: str | None) -> tuple[str, ...]:
    """A blank line starts a paragraph, as does a line that begins like an item of a list."""
    parts = re.split(r"\n\s*\n|\n(?=\s*(?:[-*•]|\d+[.)]) )", words or "")
    return tuple(" ".join(part.split()) for part in parts if part.strip())


# --------------------------------------------------------------------------------------------------
# Where the dossier answers what SPIRIT-Surrogate asks of a protocol, and where it cannot.
# --------------------------------------------------------------------------------------------------

_SOURCE = (
    "SPIRIT-Surrogate is the reporting guideline for protocols of trials whose primary outcome is "
    "a surrogate endpoint (Manyara and others, BMJ 2024;386:e078525). The table paraphrases its "
    "topics, and shows where this dossier has material for each. It is an aid to drafting and not "
    "a statement of compliance."
)


def checklist(evidence: Evidence) -> list[Block]:
    """The appendix. A topic on which the sponsor has written nothing is a marked blank."""
    protocol = evidence.protocol
    is_defined = bool(evidence.endpoint.variables)

    def stated(words: str | None, section: str, prompt: str) -> Cell:
        return See((section,)) if words and words.strip() else ToComplete(prompt)

    rows: tuple[tuple[Cell, ...], ...] = (
        (
            "That the primary outcome is a surrogate endpoint, and the target outcome it replaces",
            See(("The endpoint",)),
        ),
        (
            "The practical or scientific reasons for using a surrogate endpoint",
            ToComplete("why the trial cannot use the target outcome."),
        ),
        (
            "The other surrogate endpoints considered, and why this one was chosen",
            See(("Comparison with other endpoints", "Why these measurements?")),
        ),
        (
            "The evidence for the surrogate's validity, or the lack of it",
            See(("Verdict", "Evidence, study by study", "Assumptions")),
        ),
        (
            "Why that evidence applies to this treatment, disease and population",
            stated(
                protocol.rationale,
                "Why these measurements?",
                "the clinical and biological rationale.",
            ),
        ),
        (
            "Whether the trial is sized to detect an effect that predicts benefit on the target "
            "outcome",
            See(("Sample size", TITLE))
            if evidence.size.for_the_protocol and is_defined
            else ToComplete("the effect to detect, and the benefit that it would predict."),
        ),
        (
            "Whether the trial is large and long enough to reveal the treatment's harms",
            ToComplete("the safety follow-up. This dossier does not assess harms."),
        ),
        (
            "How participants will be told that the trial relies on a surrogate endpoint",
            ToComplete("the information given before consent."),
        ),
        (
            "The plans to confirm the findings on the target outcome",
            stated(
                protocol.confirmation if is_defined else None,
                "Confirmation on the outcome",
                "the follow-up or later study.",
            ),
        ),
        (
            "Access for other researchers to the data on the surrogate and the target outcome",
            ToComplete("the arrangements for sharing data."),
        ),
    )
    header = ("What the protocol should state", "Section of this dossier")
    return [
        Heading("SPIRIT-Surrogate topics", 1),
        Paragraph(_SOURCE),
        Table("The guideline's topics, and where each is addressed.", header, rows, (1, 1), "ll"),
    ]
