"""The sample size of a submission: one call of `power`, and the words in which it is quoted."""

import math
from dataclasses import dataclass

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_number, collecting
from treesurr.evaluation.comparison_result import Comparison
from treesurr.evaluation.diagnostics import Diagnostics
from treesurr.report.numbers import Interval, plain
from treesurr.settings import PowerSettings
from treesurr.study.config import ProtocolSection
from treesurr.trial.power import Power, plan_of, power

_UNUSABLE = "No sample size is given for an endpoint that must not be used."
_UNSTATED = "Not yet sized, because the sponsor has not stated the effect to detect"


def check_sizing(protocol: ProtocolSection) -> None:
    """Refuse, before the slow work, settings with which no endpoint could be sized."""
    try:
        plan_of(PowerSettings(**protocol.sizing))
        for name, value in protocol.sizing.items():
            if isinstance(value, float):
                check_number(name, value, -math.inf)
    except TreesurrError as error:
        raise TreesurrError(f"In [protocol]: {error}") from None


@dataclass(frozen=True)
class ProtocolSize:
    """What `power` gives for [protocol], or else why there is no size.

    `past_effect` is the effect on the outcome at which the size is illustrated, if none is stated.
    """

    sizes: Power | None = None
    why_not: str = ""
    past_effect: Interval | None = None

    @classmethod
    def of(
        cls,
        endpoint: Endpoint,
        protocol: ProtocolSection,
        comparison: Comparison,
        diagnostics: Diagnostics,
    ) -> "ProtocolSize":
        """An illustration needs a significant past effect, on the outcome and on the score."""
        if diagnostics.verdict.objection:
            return cls(why_not=_UNUSABLE)
        settings, past = protocol.sizing, None
        if not protocol.states_an_effect:
            past = comparison.standings.outcome_effect
            if past is None:
                return cls(why_not=f"{_UNSTATED}.")
            if not (past.excludes_zero and diagnostics.held_out.effect.excludes_zero):
                measure = "endpoint" if past.excludes_zero else "outcome"
                weak = f"the past effect on the {measure} is not statistically significant"
                return cls(why_not=f"{_UNSTATED}, and {weak}.")
            settings["outcome_effect"] = float(round(past.value, past.decimals))
        try:
            with collecting():
                return cls(power(endpoint, **settings), past_effect=past)
        except TreesurrError as error:
            return cls(why_not=f"{_UNSTATED}." if past else f"No size can be given. {error}")

    @property
    def in_brief(self) -> str:
        """For a first page: the size, and how it compares with that of a trial on the outcome."""
        if self.sizes is None:
            return self.why_not
        illustration = "As an illustration at the past effect, " if self.past_effect else ""
        return f"{illustration}{_reaches(self.sizes)}{_against_the_outcome(self.sizes)}"

    @property
    def for_the_protocol(self) -> str:
        """The justification of the sample size; empty unless the sponsor stated the effect."""
        if self.sizes is None or self.past_effect:
            return ""
        treated, control = (plain(each, 4) for each in self.sizes.endpoint.sd)
        plan = self.sizes.plan
        whole = "" if plan.dropout else " All who are enrolled must be evaluable."
        singly = "" if plan.cluster_size > 1 else " Subjects are taken to be independent."
        return (
            f"The trial will enrol {self.sizes.n_total:,} subjects: {_reaches(self.sizes)} The "
            f"score's standard deviation is taken to be {treated} among the treated and {control} "
            f"among the controls.{whole}{singly}"
        )


def _reaches(sizes: Power) -> str:
    """A sentence with the subjects, the power, the aim, the level and the allowances."""
    plan, trial = sizes.plan, sizes.endpoint
    subjects = f"{trial.n_per_arm:,} per arm"
    if trial.n_treated != trial.n_per_arm:
        subjects = f"{trial.n_treated:,} treated subjects and {trial.n_per_arm:,} controls"
    if plan.cluster_size > 1:
        subjects += f", in clusters of {plan.cluster_size:,} with an ICC of {plan.icc:g},"
    effect = f"an effect of {plain(trial.effect, 4)} on the score"
    if sizes.share and sizes.outcome and trial.effect:
        effect += f" ({plain(sizes.outcome.effect, 4)} on the outcome)"
    aim = f"detect {effect}, at the two-sided level {plain(plan.alpha)}"
    if trial.margin:
        aim = (
            f"show non-inferiority with a margin of {plain(abs(trial.margin), 4)} on the score, "
            f"given {effect}, at the one-sided level {plain(plan.alpha / 2)}"
        )
    if sizes.threshold_effect is not None:
        aim += ", and to exceed the surrogate threshold effect"
    reached = f"{100 * plan.power:g}%" if plan.power else f"{trial.power:.1%}"
    dropout = f"allowing for {100 * plan.dropout:g}%" if plan.dropout else "with no allowance for"
    return f"{subjects} give {reached} power to {aim}, {dropout} drop-out."


def _against_the_outcome(sizes: Power) -> str:
    """Without a share, the comparison would only repeat the user's own assumption."""
    if sizes.share is None or sizes.subjects_ratio is None:
        return ""
    return f" That is {sizes.subjects_ratio:.2f} times as many as a trial on the outcome needs."
