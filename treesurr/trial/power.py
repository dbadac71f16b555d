"""Sample size and power of a two-arm trial, on the endpoint and on the outcome."""

import math
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import optimize, stats

from treesurr.endpoint.endpoint import Endpoint, check_endpoint, verdict_blocks
from treesurr.endpoint.response import Response, better_score, past_rate, response_of
from treesurr.endpoint.wording import competing_sentences, objections, scale_sentences, verdict_text
from treesurr.errors import TreesurrError, caution, check_number, collecting, holding, pass_on
from treesurr.estimation.estimator import Estimate, added
from treesurr.estimation.permutation import PlannedScores
from treesurr.report.blocks import Block, Paragraph, caution_blocks, table_of
from treesurr.report.findings import Finding, Verdict, as_dicts, has_code
from treesurr.report.numbers import Interval, plain
from treesurr.report.result import Report
from treesurr.report.text import as_json
from treesurr.settings import PowerSettings, called_with
from treesurr.trial.forecast import Forecaster, Margin, Threshold, share_of

# --------------------------------------------------------------------------------------------------
# A two-arm trial's size and power: Welch's test, with allocation, clusters and drop-out.
# --------------------------------------------------------------------------------------------------

Spreads: TypeAlias = tuple[float, float]

MOST_SUBJECTS = 10**12
# Within these, an effect or a standard deviation can be squared and divided by any size.
SMALLEST, LARGEST = 1e-50, 1e50


@dataclass(frozen=True)
class SizedTrial:
    """A trial on one measure. `sd` is (treated, control), and the sizes count drop-outs too.

    `n_per_arm` is the control arm's size. With a `margin`, the null hypothesis is that the effect
    is minus that or worse. `std_error` is what the trial's estimate will have. A `sparse` score's
    trial allows for the permutation test.
    """

    effect: float
    sd: Spreads
    n_per_arm: int
    power: float
    n_treated: int
    n_total: int
    margin: float
    std_error: float
    df: float
    sparse: bool = False


@dataclass(frozen=True)
class SizingPlan:
    """What the trials on every measure share. `allocation` is the treated for each control.

    Either the `power` or the controls' number, `n_per_arm`, is given.
    """

    alpha: float = 0.05
    power: float | None = 0.8
    n_per_arm: int | None = None
    dropout: float = 0.0
    allocation: float = 1.0
    cluster_size: int = 1
    icc: float = 0.0

    @property
    def design_effect(self) -> float:
        """1 + (m − 1)(1 − d)·ICC, where each of a cluster's m subjects drops out with chance d."""
        return 1 + (self.cluster_size - 1) * (1 - self.dropout) * self.icc

    @property
    def fewest(self) -> int:
        """The subjects or clusters that an arm needs for two of them to give a value."""
        return _whole(2 / (1 - self.dropout**self.cluster_size))

    def design(
        self,
        effect: float,
        sd: Spreads,
        margin: float = 0.0,
        threshold: Threshold | None = None,
        sparse: PlannedScores | None = None,
    ) -> SizedTrial:
        """The smallest trial that has the power, or else the trial of the given size."""

        def of(controls: int, dropout: float) -> SizedTrial:
            """With this number of subjects or clusters as controls."""
            units, kept = (_whole(self.allocation * controls), controls), 1 - dropout
            sizes = [self.cluster_size * each for each in units]
            dfs = [each * (1 - dropout**self.cluster_size) - 1 for each in units]
            errors = (
                s * math.sqrt(self.design_effect / n / kept) for s, n in zip(sd, sizes, strict=True)
            )
            error = added(*map(Estimate, (0, 0), errors, dfs))
            distance = abs(effect + margin)
            if sparse:
                effective = [n * kept / self.design_effect for n in sizes]
                distance = max(distance - sparse.handicap(effective, -margin, self.alpha), 0)
            power = _power(distance, error, self.alpha, two_sided=not margin)
            # Significance and the threshold are bars for one estimate, so the higher decides.
            power = min(power, threshold.power(error.std_error)) if threshold else power
            return SizedTrial(
                float(effect),
                sd,
                sizes[1],
                power,
                sizes[0],
                sum(sizes),
                float(margin),
                error.std_error,
                error.df,
                sparse is not None,
            )

        def enough(least: int, dropout: float) -> int:
            """The controls, from `least` up, with which the power is reached."""
            if of(least, dropout).power >= target:
                return least
            counts = range(least, MOST_SUBJECTS // self.cluster_size)
            at = bisect_left(counts, target, key=lambda count: of(count, dropout).power)
            if at == len(counts):
                raise TreesurrError(
                    f"No trial can detect an effect of {effect + margin:.6g} with a standard "
                    f"deviation of {max(sd):.6g}. Give the smallest difference that matters, in "
                    "the outcome's units."
                )
            return counts[at]

        if self.n_per_arm is not None:
            return of(_whole(self.n_per_arm / self.cluster_size), self.dropout)
        target, smaller_arm = self.power or 0, min(self.allocation, 1)
        least = _whole(self.fewest / smaller_arm)
        if self.cluster_size == 1:
            # By convention, subjects are counted as they finish and then made up for drop-out.
            # The treated arm may have owed its power to being rounded up, so that is only a start.
            least = max(least, _whole(enough(_whole(2 / smaller_arm), 0) / (1 - self.dropout)))
        return of(enough(least, self.dropout), self.dropout)


def _whole(number: float) -> int:
    """Rounded up, but so that 63 / (1 − 0.3) is 90 and not a hair above."""
    return math.ceil(round(number, 6))


def _power(distance: float, error: Estimate, alpha: float, *, two_sided: bool) -> float:
    """From the noncentral t distribution. A one-sided test is at level alpha / 2."""
    # SciPy gives NaN for a huge noncentrality, where the power has long been 1.
    shift = min(abs(distance) / error.std_error, 1e4)
    tails = stats.nct.sf(stats.t.isf(alpha / 2, error.df), error.df, [shift, -shift])
    return min(1.0, float(np.nansum(tails[: 1 + two_sided])))


def _matching_sd(design: SizedTrial, alpha: float, power: float) -> float:
    """The standard deviation at which Student's one-sided test needs just this trial's subjects.

    It stands for all that rpact does not know: drop-out, unequal variances, clusters with their
    few degrees of freedom, and a threshold to exceed.
    """
    unit = Estimate(0, 1, design.n_total - 2)
    shift = optimize.brentq(lambda x: _power(x, unit, alpha, two_sided=False) - power, 0, 1e4)
    std_error = abs(design.effect + design.margin) / float(shift)
    return std_error / math.sqrt(1 / design.n_treated + 1 / design.n_per_arm)


# --------------------------------------------------------------------------------------------------
# A trial on an endpoint with two scores, in response rates.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class PlannedResponse:
    """The controls' response rate, and whether the rates are to set the standard deviations."""

    response: Response
    control: float
    binomial: bool

    @staticmethod
    def of(endpoint: Endpoint, given: PowerSettings) -> "PlannedResponse | None":
        """None if an effect on this endpoint does not determine two rates."""
        response, control, record = response_of(endpoint), given.control_rate, endpoint.record
        asked = [n for n in ("control_rate", "treated_rate") if getattr(given, n) is not None]
        for name in asked:
            check_number(name, getattr(given, name), 0, 1)
        if asked and given.sd is not None:
            raise TreesurrError(f"Give {asked[0]} or sd, not both: a rate determines its sd.")
        if given.treated_rate is not None and given.effect is not None:
            raise TreesurrError("Give treated_rate or effect, not both: one determines the other.")
        if response is None or not response.is_binary:
            if asked:
                raise TreesurrError(
                    f"{asked[0]} is for an endpoint with exactly two scores, those of any gates "
                    "included. Give the difference in mean score with --effect (effect in Python)."
                )
            return None
        if control is None:
            control = past_rate(endpoint, response, endpoint.description.control)
        if control is None:
            if asked:
                raise TreesurrError("The past response rate is not recorded. Give control_rate.")
            return None
        # Other endpoints keep the sizes that earlier versions gave them.
        by_default = record.settings.get("responder") or record.method == "stated"
        binomial = bool(asked or by_default) and given.sd is None
        return PlannedResponse(response, float(control), binomial)

    def rates(self, effect: float) -> tuple[float, float]:
        """The treated and control rates that go with this effect on the score."""
        return round(self.control + effect / self.response.gap, 12), self.control

    def is_possible(self, effect: float) -> bool:
        """Whether the treated rate is then between 0 and 1."""
        return 0 <= self.rates(effect)[0] <= 1

    def scores(self, effect: float) -> PlannedScores:
        """Their distribution in each arm. A treated rate beyond 0 or 1 is taken to be there."""
        rates = np.clip(self.rates(effect), 0, 1)
        if not (rates * (1 - rates)).any():
            raise TreesurrError(
                f"At response rates of {rates[0]:.0%} and {rates[1]:.0%} neither arm varies, so "
                "the trial cannot be sized. Give a control_rate between 0 and 1."
            )
        values = np.array([self.response.other, self.response.score])
        return PlannedScores(values, np.column_stack([1 - rates, rates]))

    def sentences(self, design: SizedTrial) -> list[str]:
        """The trial's effect and any margin, as rates. An impossible rate is refused or told."""
        treated, control = self.rates(design.effect)
        rates = f"{treated:.1%} of the treated and {control:.1%} of the controls"
        if not self.is_possible(design.effect):
            impossible = f"This effect is impossible: {rates} would have to respond."
            if self.binomial:
                raise TreesurrError(f"{impossible} Give a smaller one, or give treated_rate.")
            return [impossible]
        margin = 100 * abs(design.margin / self.response.gap)
        return [
            f"The effect means that {rates} respond, a difference of "
            f"{plain(100 * (treated - control), 3)} percentage points.",
            *([f"The margin is {plain(margin, 3)} percentage points."] if margin else []),
            str(self.response),
        ]


# --------------------------------------------------------------------------------------------------
# A trial's size, as numbers and as a report.
# --------------------------------------------------------------------------------------------------


# The least one-sided alpha and beta to give rpact, and the ratio that it must stay below. It takes
# a beta of 0.0001 too, but then stops its search for the size too soon.
RPACT_ALPHA, RPACT_BETA, RPACT_RATIO = 1e-6, 1e-3, 100


@dataclass(frozen=True)
class Power(Report):
    """A trial on the endpoint beside one on the outcome, which is None if it cannot be sized.

    Attributes
    ----------
    target_power : float or None
        None when the size was given and the power computed.
    share, at_limits
        If the effect on the score came from that on the outcome: the share shown in the past, and
        the trials at its lower and upper limit. No trial suffices at a limit of 0 or less.
    forecast_power : float or None
        The chance that the forecast's interval will lie wholly on the expected side of 0. None with
        a margin, since the forecast cannot show non-inferiority.
    rates : (float, float) or None
        For an endpoint with two scores, the treated and control response rates of this trial.
    threshold_effect : float or None
        The surrogate threshold effect, if the trial on the endpoint is sized to exceed it.
    """

    endpoint: SizedTrial
    outcome: SizedTrial | None
    alpha: float
    dropout: float
    target_power: float | None
    notes: tuple[str, ...]
    threshold_effect: float | None
    plan: SizingPlan
    share: Interval | None
    at_limits: tuple[SizedTrial | None, ...]
    forecast_power: float | None
    verdict: Verdict | None
    verdict_text: str
    cautions: tuple[Finding, ...]
    rates: tuple[float, float] | None = None
    n_studies: int = 1

    @property
    def n_per_arm(self) -> int:
        """The subjects to enrol in each arm of a trial on the endpoint; if unequal, as controls."""
        return self.endpoint.n_per_arm

    @property
    def n_treated(self) -> int:
        """Those to enrol in its treated arm."""
        return self.endpoint.n_treated

    @property
    def n_total(self) -> int:
        """Those to enrol in all."""
        return self.endpoint.n_total

    @property
    def power(self) -> float:
        """The power of that trial."""
        return self.endpoint.power

    @property
    def subjects_ratio(self) -> float | None:
        """Its subjects over those of the trial on the outcome.

        None if the size was given, or the evidence is against the endpoint.
        """
        if self.outcome is None or self.target_power is None or self._is_opposed:
            return None
        return self.n_total / self.outcome.n_total

    @property
    def _is_opposed(self) -> bool:
        return any(each.side == "against" for each in self.cautions)

    @property
    def sequential(self) -> dict[str, dict[str, float]]:
        """The arguments from which R's rpact and gsDesign make it a group-sequential trial.

        With one look, they give this trial's size. Empty if they cannot describe the trial.
        """
        design = self.endpoint
        distance, ratio = design.effect + design.margin, design.n_treated / design.n_per_arm
        alpha, beta = self.alpha / 2, max(1 - (self.target_power or design.power), RPACT_BETA)
        if not distance or alpha < RPACT_ALPHA or 1 - beta < self.alpha or ratio >= RPACT_RATIO:
            return {}
        rates = {"alpha": alpha, "beta": beta}
        means = {
            "alternative": math.copysign(1, distance) * design.effect,
            "thetaH0": -abs(design.margin) + 0.0,
            "stDev": _matching_sd(design, self.alpha, 1 - beta),
            "allocationRatioPlanned": ratio,
        }
        return {"rpact": rates | means, "gsDesign": rates | {"n.fix": design.n_total}}

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, ready for JSON."""
        names = ("n_per_arm", "power", "n_treated", "n_total", "subjects_ratio", "sequential")
        return as_json(
            {name: getattr(self, name) for name in names}
            | asdict(self)
            | {
                "verdict": self.verdict and self.verdict.to_dict(),
                "findings": as_dicts(self.cautions),
            }
        )

    def shown(self) -> list[tuple[str, ...]]:
        """The table in words, headings first."""
        equal = self.plan.allocation == 1
        trials: list[tuple[str, SizedTrial | None]] = [("Endpoint", self.endpoint)]
        limits = self.at_limits if self.endpoint.effect else ()
        trials += zip(("  at the lower limit", "  at the upper limit"), limits, strict=False)
        sizes = ("Per arm",) if equal else ("Treated", "Control")
        rows = [("", "Effect", "SD treated", "SD control", *sizes, "Power")]
        for name, design in (*trials, *([("Outcome", self.outcome)] if self.outcome else [])):
            if design is None:
                rows.append((name, "none", "", "", *["no size"] * len(sizes), ""))
                continue
            figures = (plain(each, 4) for each in (design.effect, *design.sd))
            counts = (f"{n:,}" for n in (design.n_treated, design.n_per_arm)[equal:])
            rows.append((name, *figures, *counts, f"{design.power:.1%}"))
        return rows

    def assumptions(self) -> list[str]:
        """What the sizes assume and promise, in sentences."""
        plan, design = self.plan, self.endpoint
        test = f"Welch's two-sided test at level {plain(self.alpha, 6)}"
        if design.margin:
            test = (
                f"Welch's one-sided test at level {plain(self.alpha / 2, 6)} that the effect on "
                f"the score is {'above' if design.margin > 0 else 'below'} "
                f"{plain(-design.margin, 4)}"
            )
        arms = (
            "equal arms"
            if plan.allocation == 1
            else f"{plan.allocation:g} treated for each control"
        )
        notes = [f"The calculation assumes {test}, with {arms}."]
        if design.sparse:
            notes.append(
                "The score is sparse, so the treated arm's standard deviation is the one that goes "
                "with this effect, and the size allows for a permutation test in place of Welch's."
            )
        if plan.cluster_size > 1:
            treated, control = (
                n // plan.cluster_size for n in (design.n_treated, design.n_per_arm)
            )
            notes.append(
                f"That is {treated:,} treated and {control:,} control clusters of "
                f"{plan.cluster_size:,}, with an intracluster correlation of {plan.icc:g} and a "
                f"design effect of {plan.design_effect:.2f}. Clusters of unequal size need more "
                "subjects."
            )
        if self.dropout:
            notes.append(f"The sizes allow for {100 * self.dropout:g}% drop-out.")
        return [*notes, *self._on_the_saving(), *self.notes]

    def _on_the_saving(self) -> list[str]:
        notes, against = [], self._is_opposed
        if against:
            notes.append(
                "The evidence is against this endpoint, so a smaller trial on it is no real saving."
            )
        elif ratio := self.subjects_ratio:
            notes.append(f"The endpoint needs {ratio:.2f} times as many subjects as the outcome.")
        if self.share:
            where = "the past study" if self.n_studies < 2 else f"{self.n_studies:,} past studies"
            notes.append(
                f"In {where} the score showed {self.share.in_percent} of the effect on the "
                "outcome. The sizes assume the same of the new treatment."
            )
            if self.n_studies > 1:
                notes.append(
                    "The limits are the average's, widened to those of any study that differs "
                    "significantly from it. Another treatment's share may lie outside them."
                )
        elif not against:
            notes.append(
                "Any saving holds only if the endpoint captures the effect on the outcome: one "
                "that shows half of it needs about four times the subjects."
            )
        return notes

    def on_the_forecast(self) -> str:
        """The chance that the forecast will show a benefit, in a sentence; empty if unknown."""
        if self.forecast_power is None:
            return ""
        design = self.outcome or self.endpoint
        side = "above" if design.effect > 0 else "below"
        chance = f"The chance that the forecast's interval will lie wholly {side} 0"
        return f"{chance} is {self.forecast_power:.0%}."

    def blocks(self) -> list[Block]:
        """The verdict, the sizes, what they assume, and the arguments for a sequential design."""
        looks = [
            f"{package}: " + ", ".join(f"{name} = {plain(x, 6)}" for name, x in given.items())
            for package, given in self.sequential.items()
        ]
        how = "For a group-sequential design, pass these arguments to R:" if looks else ""
        return [
            *verdict_blocks(self.verdict, self.verdict_text),
            table_of(self.shown()),
            Paragraph(tuple(self.assumptions())),
            Paragraph(self.on_the_forecast()),
            Paragraph((how, *looks)),
            *caution_blocks(self.cautions, warned=True),
        ]


# --------------------------------------------------------------------------------------------------
# How many subjects a two-arm trial needs, on the endpoint and on the outcome.
# --------------------------------------------------------------------------------------------------

LIKE_A_HAZARD_RATIO = 0.5
IMPLAUSIBLE = 4  # standard deviations of the outcome
N_QUANTILES = 200
_SIGNS = {"higher": 1, "lower": -1}
_SCORE_ALONE = (
    "The stated scores are not on the outcome's scale, so a difference in them is no effect on the "
    "outcome, and no trial on the outcome is sized from it."
)
_WITHOUT_A_SHARE = (
    "Give the difference in mean score with --effect (effect in Python). Any margin is then on the "
    "score's scale too, and the effect may be 0."
)


@dataclass(frozen=True, eq=False)
class _PowerArguments(PowerSettings):
    endpoint: Endpoint


@called_with(_PowerArguments)
def power(given: _PowerArguments) -> Power:
    """The subjects per arm for a given power, or the power for a given `n_per_arm`.

    The test is Welch's. For survival the effects are differences in the probability or the
    restricted mean, never hazard ratios.

    Parameters
    ----------
    $settings
    """
    endpoint, effect, margin = given.endpoint, given.effect, given.margin
    check_endpoint(endpoint)
    plan = plan_of(given)
    with holding() as cautions:
        pass_on(*objections(endpoint.record))
        for name in ("effect", "outcome_effect", "margin"):
            if (value := getattr(given, name)) is not None:
                check_possible(endpoint, name, value)
        check_margin(
            endpoint, margin, on_score=effect is not None or given.treated_rate is not None
        )
        planned = PlannedResponse.of(endpoint, given)
        if planned and given.treated_rate is not None:
            effect = planned.response.gap * (given.treated_rate - planned.control)
        on_outcome = effect if given.outcome_effect is None else given.outcome_effect
        if on_outcome is None and not margin:
            raise TreesurrError(
                "Give the effect to detect: on the outcome with --outcome-effect, or on the score "
                "with --effect (outcome_effect and effect in Python)."
            )
        on_outcome = on_outcome or 0.0
        if any(margin and (each + margin) * margin <= 0 for each in (on_outcome, effect or 0)):
            raise TreesurrError(
                f"The expected effect is itself beyond the margin of {plain(margin, 6)}. A margin "
                "is positive if higher values are better, and negative if lower ones are."
            )
        of_score, of_outcome = _spreads_of(endpoint, given.sd, given.outcome_sd)
        # What was given on a scale of the score's own, such as 1 and 0, is no size of the outcome.
        is_off_scale = has_code(endpoint.record.cautions, "stated-off-scale")
        score_alone = is_off_scale and effect is not None
        score_alone = score_alone and (given.outcome_effect is None or bool(margin))

        allowed, share = Margin(margin), None
        if effect is None and margin:
            allowed = Margin.narrowed(endpoint, margin, _WITHOUT_A_SHARE)
            share = allowed.share
        elif effect is None:
            share = share_of(endpoint, "effect", _WITHOUT_A_SHARE)

        def at_share(share: float) -> SizedTrial:
            return on_endpoint(share * on_outcome)

        def on_endpoint(on_score: float) -> SizedTrial:
            if margin and not allowed.is_excluded_by((on_score, on_score)):
                raise TreesurrError(
                    f"The expected effect on the score, {plain(on_score, 4)}, is itself beyond the "
                    f"margin, so no trial is likely to show non-inferiority. {allowed.origin}"
                )
            threshold = Threshold.of(endpoint, on_score) if given.clear_threshold else None
            scores = _planned_scores(endpoint, on_score) if given.sd is None else None
            spreads = of_score
            if planned and planned.binomial:
                scores = planned.scores(on_score)
                spreads = scores.sd
            sized = plan.design(on_score, spreads, allowed.on_score, threshold)
            if scores and scores.is_sparse((sized.n_treated, sized.n_per_arm)):
                return plan.design(on_score, scores.sd, allowed.on_score, threshold, scores)
            return sized

        design = at_share(share.value) if share else on_endpoint(effect or 0.0)
        _check_direction(endpoint, design)
        at_limits = tuple(_if_any(at_share, end) for end in (share.ci if share else ()))
        threshold = Threshold.of(endpoint, design.effect) if given.clear_threshold else None
    return Power(
        endpoint=design,
        outcome=None if score_alone else of_outcome and plan.design(on_outcome, of_outcome, margin),
        alpha=plan.alpha,
        dropout=plan.dropout,
        target_power=plan.power,
        rates=planned.rates(design.effect)
        if planned and planned.is_possible(design.effect)
        else None,
        notes=(
            *(planned.sentences(design) if planned else []),
            *([allowed.origin] if margin else []),
            *([threshold.note] if threshold else []),
            *([_SCORE_ALONE] if score_alone else []),
            *_notes(endpoint, given.outcome_sd),
        ),
        threshold_effect=threshold.at(0) if threshold else None,
        plan=plan,
        share=share,
        at_limits=at_limits,
        forecast_power=None
        if margin or score_alone
        else _forecast_power(endpoint, design, on_outcome, plan.alpha),
        n_studies=len(endpoint.record.evidence),
        verdict=endpoint.verdict,
        verdict_text=verdict_text(endpoint.record),
        cautions=tuple(cautions),
    )


def plan_of(given: PowerSettings) -> SizingPlan:
    """The settings that need no endpoint, checked."""
    alpha, power, n_per_arm = given.alpha, given.power, given.n_per_arm
    dropout, allocation = given.dropout, given.allocation
    check_number("alpha", alpha, 1e-12, 0.5)
    check_number("dropout", dropout, 0, 0.99)
    check_number("allocation", allocation, 0.01, 100)
    if (given.cluster_size is None) != (given.icc is None):
        raise TreesurrError("A cluster-randomized trial needs both cluster_size and icc.")
    cluster_size = 1 if given.cluster_size is None else given.cluster_size
    icc = given.icc or 0.0
    check_number("cluster_size", cluster_size, 1, 10**9, whole=True)
    check_number("icc", icc, 0, 1)
    if n_per_arm is None:
        power = 0.8 if power is None else power
        check_number("power", power, alpha, 0.999999)
    elif power is not None:
        raise TreesurrError("Give n_per_arm or power, not both: one is computed from the other.")
    else:
        each_arm = SizingPlan(dropout=dropout, cluster_size=cluster_size).fewest
        # The treated arm is rounded up, so this many controls give it as many.
        controls = max(each_arm, math.floor(round((each_arm - 1) / allocation, 6)) + 1)
        check_number("n_per_arm", n_per_arm, controls * cluster_size, MOST_SUBJECTS, whole=True)
    sizes = power and float(power), n_per_arm and int(n_per_arm)
    return SizingPlan(
        float(alpha), *sizes, float(dropout), float(allocation), int(cluster_size), float(icc)
    )


def _check_direction(endpoint: Endpoint, design: SizedTrial) -> None:
    """The size is the same for either sign, so a wrong one would otherwise pass unseen."""
    if design.margin:
        return
    studies = (entry.effects for entry in endpoint.record.evidence)
    past = [each.score for each in studies if each.score**2 > each.score_variance]
    if (better := better_score(endpoint)) and design.effect * _SIGNS[better] < 0:
        caution("trial-effect-is-harm", effect=design.effect, better=better)
    elif past and all(each * design.effect < 0 for each in past):
        caution("trial-effect-reversed", effect=design.effect, past=past[0])


def check_margin(endpoint: Endpoint, margin: float, *, on_score: bool) -> None:
    """Refuse a margin that would test the wrong side; only caution if the direction is implied."""
    better = better_score(endpoint) if on_score else endpoint.description.better
    if better and margin * _SIGNS[better] < 0:
        wrong = Finding.of("trial-margin-reversed", margin=margin, better=better, right=-margin)
        if endpoint.description.stated_better:
            raise TreesurrError(wrong)
        pass_on(wrong)


def _if_any(design: Callable[[float], SizedTrial], share: float) -> SizedTrial | None:
    with suppress(TreesurrError), collecting():
        return design(share) if share > 0 else None
    return None


def _forecast_power(
    endpoint: Endpoint, design: SizedTrial, on_outcome: float, alpha: float
) -> float | None:
    """Over the estimates that the trial may give. The past study's numbers are already known."""
    forecaster, sign = Forecaster.of(endpoint), math.copysign(1, on_outcome)
    quantiles = stats.norm.ppf((np.arange(N_QUANTILES) + 0.5) / N_QUANTILES)
    excluded = 0
    for estimate in design.effect + design.std_error * quantiles:
        found = forecaster(Estimate(float(estimate), design.std_error, design.df, 1 - alpha))
        if found is None:
            return None
        excluded += min(sign * end for end in found.ci) > 0
    return excluded / N_QUANTILES


def check_possible(endpoint: Endpoint, name: str, effect: float) -> None:
    """Refuse an effect that the outcome cannot have, and caution on one that is implausible."""
    check_number(name, effect, -math.inf)
    if effect:
        check_number(f"The size of {name}", abs(effect), SMALLEST, LARGEST)
    description = endpoint.description
    scale, most = description.survival, description.largest_effect
    if scale and scale.measure == "rmst":
        if abs(effect) > most:
            raise TreesurrError(
                f"{name} is a difference in restricted means, so it cannot exceed the horizon "
                f"({plain(most, 6)}); got {plain(effect, 6)}. Give it in the units of the times."
            )
    elif abs(effect) >= most:
        raise TreesurrError(
            f"{name} is a difference between two chances, such as 0.05 for 5 percentage points; "
            f"got {plain(effect, 6)}."
        )
    elif scale and abs(effect) >= LIKE_A_HAZARD_RATIO:
        caution("trial-like-a-hazard-ratio", name=name, effect=effect, points=100 * effect)
    elif (spread := description.control.outcome_sd) and abs(effect) > IMPLAUSIBLE * spread:
        caution("trial-effect-implausible", name=name, effect=effect, times=abs(effect) / spread)


def _notes(endpoint: Endpoint, outcome_sd: float | None) -> tuple[str, ...]:
    notes = scale_sentences(endpoint.rule, endpoint.description)
    if endpoint.rule.gates:
        notes.append(
            "The effect and the standard deviations include subjects with an intercurrent event "
            "(a gate)."
        )
    if endpoint.description.survival is not None:
        notes.append("Count subjects censored before the landmark as drop-outs.")
        competing = competing_sentences(endpoint.record)
        test = "Gray's test" if competing else "A log-rank test"
        censored = ", with censoring as in the study" if outcome_sd is None else ""
        notes.append(
            f"The outcome's trial compares the arms on that same scale{censored}. {test} "
            "may need fewer subjects."
        )
        notes += competing
    return tuple(notes)


def _planned_scores(endpoint: Endpoint, effect: float) -> PlannedScores | None:
    """None unless the rule is a tree whose record has each arm's shares."""
    rule, arms = endpoint.rule, (endpoint.description.treated, endpoint.description.control)
    values = [*(gate.score for gate in rule.gates), *(leaf.value for leaf in rule.branches())]
    shares = [(*arm.gate_shares, *arm.leaf_shares) for arm in arms]
    if not rule.branches() or any(len(each) != len(values) for each in shares):
        return None
    return PlannedScores.of(np.array(values), np.array(shares), effect)


def _spreads_of(
    endpoint: Endpoint, sd: float | None, outcome_sd: float | None
) -> tuple[Spreads, Spreads | None]:
    arms = endpoint.description.treated, endpoint.description.control
    of_score = _spreads("sd", sd, *(arm.score_sd for arm in arms))
    of_outcome = _spreads("outcome_sd", outcome_sd, *(arm.outcome_sd for arm in arms))
    if of_score is None:
        raise TreesurrError(
            "The score was constant in learning, or its standard deviation was not recorded. "
            "Give one with --sd (sd in Python)."
        )
    if of_outcome is None:
        caution("trial-outcome-sd-unknown")
    return of_score, of_outcome


def _spreads(name: str, given: float | None, *learned: float | None) -> Spreads | None:
    if given is not None:
        check_number(name, given, SMALLEST, LARGEST)
        return float(given), float(given)
    treated, control = learned
    if treated is None or control is None or treated == control == 0:
        return None
    return treated, control
