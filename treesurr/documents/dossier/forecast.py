"""The forecast of the effect on the outcome: words for the protocol, and the equation."""

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import Block, Heading, Panel, Paragraph
from treesurr.documents.dossier.summary import objection
from treesurr.endpoint.record import LearnedEffects
from treesurr.estimation.estimator import Estimate
from treesurr.evaluation.meta.relation import Relation
from treesurr.figures import plain
from treesurr.trial.forecasting import Forecaster

TITLE = "Forecast of the effect on the outcome"
_NO_FORECAST = (
    "No forecast can be made, because too few past subjects had both an arm and an outcome. An "
    "effect on the endpoint can be read as an effect on the outcome only by assuming that none of "
    "the treatment's effect bypasses the score."
)


def forecast(evidence: Evidence) -> list[Block]:
    """The subsection. It describes the forecast that `analyze` will report."""
    forecaster, heading = Forecaster.of(evidence.endpoint), Heading(TITLE)
    if evidence.verdict.objection:
        return [heading, *objection(evidence)]
    if forecaster.relation is not None:
        assumption, equation = _across_trials(forecaster.relation)
    elif forecaster.effects is not None:
        assumption, equation = _from_one_study(forecaster.effects)
    else:
        return [heading, Paragraph(_NO_FORECAST)]
    protocol = (
        f"The treatment effect on {evidence.comparison.measure} will be forecast from the "
        f"estimated effect on the score, and reported with its interval. {assumption} The trial's "
        "data on the endpoint cannot test this assumption, so the forecast does not replace "
        "follow-up for the outcome."
    )
    return [
        heading,
        Panel((protocol,)),
        *equation,
        *_example(evidence, forecaster),
    ]


def _from_one_study(past: LearnedEffects) -> tuple[str, list[Block]]:
    a, b = plain(past.score, 3), plain(past.missed, 3)
    assumption = (
        f"In the past study, the treatment effect on the score was {a}, and the residual effect "
        f"(the effect on the outcome minus that on the score) was {b}. The forecast assumes that "
        "the new treatment's residual effect is in the same proportion to its effect on the score. "
        "That is plausible for another dose of the same treatment, and may fail for a treatment "
        "with another mechanism."
    )
    terms = (
        f"Here a = {a} and b = {b} are those two past effects, a′ is the new trial's effect on the "
        "score, and v = Var a + Var a′. The factor r is the ratio a′/a, shrunk toward 1 when both "
        "are imprecise, and s shrinks a residual effect that may be due to chance. The interval "
        "comes from the delta method and is centred on a′ + r·b. Both a and b are estimated for "
        "the locked rule on those learning subjects who have an outcome, weighted for any who "
        "lack one. So they can differ from the held-out estimates and from the rule table."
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
    if (sizes := evidence.sizes) is None:
        return []
    design = sizes.endpoint
    found = forecaster(Estimate(design.effect, design.std_error, design.df, 0.95))
    assert found is not None
    return [
        Paragraph(
            f"For example, if a trial with {design.n_per_arm:,} subjects per arm estimates an "
            f"effect of {plain(design.effect, 4)} on the score, the forecast for the outcome is "
            f"{found.text('95% interval')}."
        )
    ]
