"""An endpoint with two scores as a definition of response: who is a responder, in words too."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from treesurr.endpoint import wording
from treesurr.endpoint.record import Arm, Description
from treesurr.endpoint.rule import Answer, AnyOf, Branch, Rule, Term
from treesurr.report.findings import Finding, has_code
from treesurr.report.numbers import plain

if TYPE_CHECKING:
    from treesurr.endpoint.endpoint import Endpoint


@dataclass(frozen=True)
class Response:
    """The `score` of a responder and the `other` score, and the `reason` for taking them so.

    A gate may have a third score, and then counts with the nearer of the two. If none has, the
    endpoint `is_binary`, and an effect on it is `gap` times the difference in response rates.
    """

    score: float
    other: float
    reason: str
    is_binary: bool

    @property
    def gap(self) -> float:
        """A responder's score minus the other."""
        return self.score - self.other

    def includes(self, scores: Any) -> Any:
        """Whether a score, or each of an array, is a response."""
        return abs(scores - self.score) < abs(scores - self.other)

    def __str__(self) -> str:
        nearer = "" if self.is_binary else " A gate counts with the nearer of the two scores."
        return (
            f"Response is the score {plain(self.score)}, and not {plain(self.other)}, "
            f"{self.reason}.{nearer}"
        )


def response_of(endpoint: Endpoint) -> Response | None:
    """None unless the rule has two scores, either past its gates or with them."""
    if (cases := _cases(endpoint.rule)) is None:
        return None
    past = {case.value for case in cases}
    every = past | {gate.score for gate in endpoint.rule.gates}
    if len(two := past if len(past) > 1 else every) != 2:
        return None
    low, high = sorted(two)
    higher, reason = _higher_is_response(endpoint, low, high)
    return Response(*((high, low) if higher else (low, high)), reason, len(every) == 2)


def better_score(endpoint: Endpoint) -> str | None:
    """ "higher" or "lower", as for the outcome. None if that is unknown, or if the scores were
    stated on a scale of their own, such as 1 for a responder."""
    rule, record = endpoint.rule, endpoint.record
    is_flag = {case.value for case in _cases(rule) or ()} == {0, 1}
    if record.method == "stated" and (is_flag or has_code(record.cautions, "stated-off-scale")):
        return None
    return endpoint.description.better


def direction_sentence(endpoint: Endpoint) -> str:
    """Which scores are better, or failing that which outcomes; empty if neither is known."""
    if better := better_score(endpoint):
        return f"{better.capitalize()} scores are better."
    better = endpoint.description.better
    return f"{better.capitalize()} values of the outcome are better." if better else ""


def _higher_is_response(endpoint: Endpoint, low: float, high: float) -> tuple[bool, str]:
    """The one place that decides this, from what was fixed at locking, and the reason in words."""
    better = better_score(endpoint)
    if endpoint.description.survival and better != "lower":
        return True, "because it stands for the longer time without the event"
    if better:
        return better == "higher", f"because {better} values of the outcome are better"
    if (low, high) == (0, 1):
        return True, "by the convention for scores of 0 and 1"
    if (studies := endpoint.record.evidence) and (effect := studies[0].effects.score):
        return effect > 0, "because treatment made it more frequent in the learning study"
    return True, "because it is the higher. Check that a higher score is better"


def response_direction(cautions: Iterable[Finding]) -> int | None:
    """For scores that were stated as 1 and 0, and so are no values of the outcome: 1 if a response
    goes with a higher outcome, and −1 if with a lower. `cautions` are those of learning.
    """
    stated = [each for each in cautions if each.code == "stated-off-scale"]
    if not stated or not stated[0].facts["is_response"]:
        return None
    return -1 if stated[0].facts["reverse"] else 1


def _cases(rule: Rule) -> list[Branch] | None:
    """The ways past the gates, each with its score; None for a sum that has more than two."""
    if rule.branches():
        return rule.branches()
    if len(rule.parts) > 1:
        return None
    cases = [Branch(1, (), 0.0)]
    for part in rule.parts:
        if not isinstance(part, Term):
            cases = part.branches()
        elif len(wording.level_names(rule.variables[0])) == 2:
            no, yes = ((Answer(part.variable, 0.5, low),) for low in (True, False))
            cases = [Branch(1, no, 0.0), Branch(2, yes, part.coefficient)]
        else:
            return None
    low, high = rule.limits or (-float("inf"), float("inf"))
    scores = (rule.intercept + (rule.unit or 1) * case.value for case in cases)
    return [
        Branch(case.number, case.answers, min(max(score, low), high))
        for case, score in zip(cases, scores, strict=True)
    ]


def response_sentences(endpoint: Endpoint) -> tuple[str, ...]:
    """Who is a responder, and then which score that is; nothing unless there are two scores."""
    if (response := response_of(endpoint)) is None:
        return ()
    ways = _ways_to_respond(endpoint.rule, endpoint.description, response)
    if len(ways) > 1:
        ways = [f"({number}) {way}" for number, way in enumerate(ways, 1)]
    return f"A responder is a subject with {'; or '.join(ways)}.", str(response)


def _ways_to_respond(rule: Rule, description: Description, response: Response) -> list[str]:
    """One for each gate, leaf or line that is a response, ruling out earlier ones that are not."""
    ways: list[str] = []
    passed: tuple[Answer, ...] = ()
    unless: list[str] = []
    for case in (*rule.gate_branches(), *(_cases(rule) or ())):
        met = wording.conditions((*passed, *case.answers), rule, description)
        if case.condition:
            stated = str(wording.stated_question(case.condition, rule, description))[:-1]
            met += (f"({stated})" if met and isinstance(case.condition, AnyOf) else stated,)
        if response.includes(case.value):
            but = f", unless {', or '.join(unless)}" if unless else ""
            ways.append((" and ".join(met) or "any result") + but)
        elif case.number < 0:
            passed += (Answer(case.answers[0].variable, 0.5, yes=True),)
        elif case.condition:
            unless.append(stated)
    return ways


def past_rate(endpoint: Endpoint, response: Response, arm: Arm) -> float | None:
    """The arm's response rate in learning, weighted as its shares are; None if not recorded."""
    places = [*endpoint.rule.gate_branches(), *endpoint.rule.branches()]
    shares = (*arm.gate_shares, *arm.leaf_shares)
    if not endpoint.rule.branches() or len(shares) != len(places):
        return None
    pairs = zip(places, shares, strict=True)
    return min(sum(share for place, share in pairs if response.includes(place.value)), 1.0)
