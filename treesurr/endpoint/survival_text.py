"""Words for an endpoint that waits on events: what its scores mean, and how times are cut."""

import math
import re
from collections.abc import Callable

from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.text import exported_moment, harmless
from treesurr.figures import plain

Moment = Callable[[float, str | None], str]

_IN_A_YEAR = {"d": 365.25, "day": 365.25, "week": 365.25 / 7, "wk": 365.25 / 7, "month": 12}
_DEATH = {"death", "deaths", "died", "dead", "deceased", "dth", "dthfl", "mortality", "os"}
# Any of these suggests that death is only one of the events.
_NOT_ONLY_DEATH = {
    *("or", "and", "free", "composite", "progression", "relapse", "recurrence", "transplant"),
    *("cardiovascular", "cv", "cardiac", "cancer", "specific", "related", "due", "from", "cell"),
    *("pfs", "dfs", "efs", "rfs", "mace", "hospitalization", "hospitalisation", "failure"),
}
_BY_LEAF_MEANS = {"outcome-tree", "single-tree", "gates-alone"}


def scores_are_means(rule: Rule, method: str) -> bool:
    """Whether every score is its subjects' mean outcome. A second gate's may be merely stated."""
    return method in _BY_LEAF_MEANS and len(rule.gates) <= 1


def meaning(score: float, rule: Rule, description: Description) -> str:
    """A leaf's mean in its own terms, rounded: "72% alive at 5 years". Empty for other scores."""
    scale, unit = description.survival, description.outcome.unit
    if scale is None or not description.leaf_means:
        return ""
    if scale.measure == "rmst":
        rounded = f"{score:,.0f}" if abs(score) >= 100 else plain(score, 3)
        return harmless(f"{rounded} {unit}") if unit else ""
    if not 0 <= score <= 1:
        return ""
    percent = "<1%" if 0 < score < 0.01 else ">99%" if 0.99 < score < 1 else f"{score:.0%}"
    return f"{percent} {_state(rule, description)} at {horizon(description)}"


def with_meaning(score: float, rule: Rule, description: Description) -> str:
    """The exact score, and beside it any meaning: "0.7215 (72% alive at 5 years)"."""
    words = meaning(score, rule, description)
    return f"{plain(score)} ({words})" if words else plain(score)


def horizon(description: Description, moment: Moment = exported_moment) -> str:
    """The horizon, in years if its unit is known and it is a whole number of them."""
    assert description.survival is not None
    time, unit = description.survival.horizon, description.outcome.unit
    if length := _IN_A_YEAR.get((unit or "").casefold().removesuffix("s")):
        years = round(time / length)
        # A year is as often counted as 365 days, or as 52 weeks.
        if years and years * math.floor(length) <= time <= math.ceil(years * length):
            return "1 year" if years == 1 else f"{years} years"
    return moment(time, unit)


def scale_sentences(
    rule: Rule, description: Description, moment: Moment = exported_moment
) -> list[str]:
    """What a score is, with the exact horizon and landmark. Nothing for a plain outcome."""
    scale, unit = description.survival, description.outcome.unit
    if scale is None:
        return []
    state, exact, rounded = (
        _state(rule, description),
        moment(scale.horizon, unit),
        horizon(description, moment),
    )
    when = exact if exact == rounded else f"{exact} ({rounded})"
    what = f"the chance of being {state} at the horizon, {when}"
    if scale.measure == "rmst":
        what = f"the restricted mean time {state} up to the horizon, {when}"
    if not description.leaf_means:
        what = f"on the scale of {what}"
    return [
        f"The score is {what}, from what is known by the landmark, {moment(scale.landmark, unit)}.",
        "It is fitted to compare arms, and is not one subject's prognosis.",
    ]


def landmark_sentences(rule: Rule) -> list[str]:
    """How times are cut, if the rule reads any."""
    if not rule.event_times:
        return []
    competing = (
        "A subject who has the competing event never has the event, and so counts as without it "
        "up to the horizon. A treatment that causes competing events therefore raises the score."
    )
    return [competing] * any(each.competing for each in rule.event_times) + [
        "An event on the landmark itself counts, a later one does not, and a later time counts as "
        "the landmark. Follow-up that ends on the landmark is long enough; if it ends earlier "
        "without an event, the answer is unknown.",
        *(
            harmless(f"A blank in {each.name} means no event, and counts as the landmark.")
            for each in rule.variables
            if each.cut_at
        ),
    ]


def _state(rule: Rule, description: Description) -> str:
    """The word "alive" if the names and labels say that the event is nothing but death."""
    outcome = description.outcome
    texts = [outcome.name, outcome.title]
    for each in rule.event_times:
        if each.time == outcome.name:
            if each.competing:
                return "without the event"
            if each.event.levels and len(each.events) > 1:
                return "event-free"
            texts += [each.event.name, description.column(each.event.name).title]
            texts += [each.event.levels[int(code)] for code in each.events if each.event.levels]
    spelt = " ".join(texts).casefold().replace("overall survival", "os")
    words = set(re.findall("[a-z]+", spelt))
    is_death = words & _DEATH and not words & _NOT_ONLY_DEATH and "/" not in spelt
    return "alive" if is_death else "event-free"
