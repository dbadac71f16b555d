"""How many subjects a two-arm trial needs, on the endpoint and on the outcome."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import stats

from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.record_text import competing_sentences, objections, verdict_text
from treesurr.endpoint.survival_text import scale_sentences
from treesurr.endpoint.text import moment
from treesurr.errors import TreesurrError, caution, check_number, collecting, holding, pass_on
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.forecast import share_shown
from treesurr.figures import Interval, plain
from treesurr.trial.forecasting import Forecaster
from treesurr.trial.past_trials import Threshold
from treesurr.trial.power_result import Power
from treesurr.trial.sizing import MOST_SUBJECTS, Design, Plan, Spreads

LIKE_A_HAZARD_RATIO = 0.5
IMPLAUSIBLE = 4  # standard deviations of the outcome
N_QUANTILES = 200


def power(
    endpoint: Endpoint,
    *,
    effect: float | None = None,
    n_per_arm: int | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    outcome_effect: float | None = None,
    dropout: float = 0.0,
    sd: float | None = None,
    outcome_sd: float | None = None,
    clear_threshold: bool = False,
    allocation: float = 1.0,
    cluster_size: int | None = None,
    icc: float | None = None,
    margin: float = 0.0,
) -> Power:
    """The subjects per arm for a given power, or the power for a given `n_per_arm`.

    Parameters
    ----------
    effect, outcome_effect : float, optional
        The difference in mean score, and in mean outcome. For survival they are differences in the
        probability or the restricted mean, never hazard ratios. Given only `outcome_effect`, the
        effect on the score is taken to be the same share of it as in the past study. Given only
        `effect`, both are equal.
    n_per_arm, power : optional
        Give one and get the other. With neither, the power is 0.8.
    alpha : float
        The two-sided level of Welch's test.
    dropout : float
        The share of enrolled subjects who will give no value, or be censored before a landmark.
    sd, outcome_sd : float, optional
        Standard deviations within an arm, in place of those in the past study.
    clear_threshold : bool
        Size the trial to exceed the surrogate threshold effect (STE), so that the past trials will
        predict an effect on the outcome.
    allocation : float
        The allocation ratio, treated to control. `n_per_arm` then counts the controls.
    cluster_size, icc : optional
        For a cluster-randomized trial, the subjects in a cluster and the intracluster correlation.
    margin : float
        The non-inferiority margin: positive if higher is better, negative if lower
        is. Without `effect` it is on the outcome's scale, and shrinks with the share shown.
    """
    check_endpoint(endpoint)
    plan = _plan(alpha, power, n_per_arm, dropout, allocation, cluster_size, icc)
    with holding() as cautions:
        pass_on(*objections(endpoint.record))
        for name, value in (
            ("effect", effect),
            ("outcome_effect", outcome_effect),
            ("margin", margin),
        ):
            if value is not None:
                _check_possible(endpoint, name, value)
        on_outcome = effect if outcome_effect is None else outcome_effect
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
        of_score, of_outcome = _spreads_of(endpoint, sd, outcome_sd)

        def at_share(share: float) -> Design:
            # A score that overstates effects earns no wider margin.
            return on_endpoint(share * on_outcome, min(share, 1) * margin)

        def on_endpoint(on_score: float, allowed: float) -> Design:
            threshold = Threshold.of(endpoint, on_score) if clear_threshold else None
            return plan.design(on_score, of_score, allowed, threshold)

        share = _share(endpoint) if effect is None else None
        design = at_share(share.value) if share else on_endpoint(effect or 0.0, margin)
        _check_direction(endpoint, design)
        at_limits = tuple(_if_any(at_share, end) for end in (share.ci if share else ()))
        threshold = Threshold.of(endpoint, design.effect) if clear_threshold else None
    return Power(
        endpoint=design,
        outcome=of_outcome and plan.design(on_outcome, of_outcome, margin),
        alpha=plan.alpha,
        dropout=plan.dropout,
        target_power=plan.power,
        notes=(*([threshold.note] if threshold else []), *_notes(endpoint, outcome_sd)),
        threshold_effect=threshold.at(0) if threshold else None,
        plan=plan,
        share=share,
        at_limits=at_limits,
        forecast_power=_forecast_power(endpoint, design, on_outcome, margin, plan.alpha),
        verdict=endpoint.verdict,
        verdict_text=verdict_text(endpoint.record),
        cautions=tuple(cautions),
    )


def _plan(
    alpha: float,
    power: float | None,
    n_per_arm: int | None,
    dropout: float,
    allocation: float,
    cluster_size: int | None,
    icc: float | None,
) -> Plan:
    check_number("alpha", alpha, 1e-12, 0.5)
    check_number("dropout", dropout, 0, 0.99)
    check_number("allocation", allocation, 0.01, 100)
    if (cluster_size is None) != (icc is None):
        raise TreesurrError("A cluster-randomized trial needs both cluster_size and icc.")
    cluster_size, icc = 1 if cluster_size is None else cluster_size, icc or 0.0
    check_number("cluster_size", cluster_size, 1, 10**9, whole=True)
    check_number("icc", icc, 0, 1)
    if n_per_arm is None:
        power = 0.8 if power is None else power
        check_number("power", power, alpha, 0.999999)
    elif power is not None:
        raise TreesurrError("Give n_per_arm or power, not both: one is computed from the other.")
    else:
        fewest = 2 * cluster_size if cluster_size > 1 else math.ceil(2 / (1 - dropout))
        check_number("n_per_arm", n_per_arm, fewest, MOST_SUBJECTS, whole=True)
    sizes = power and float(power), n_per_arm and int(n_per_arm)
    return Plan(
        float(alpha), *sizes, float(dropout), float(allocation), int(cluster_size), float(icc)
    )


def _share(endpoint: Endpoint) -> Interval:
    """The share of the effect on the outcome that the score showed in learning."""
    effects = endpoint.record.effects
    if effects is None:
        why = "The record has no effects from learning, as with two cohorts or an older file."
    elif (share := share_shown(effects)) is None:
        why = "The past study had no statistically significant effect on the outcome."
    elif share.value <= 0:
        why = "In the past study the score did not move in the same direction as the outcome."
    else:
        return share
    raise TreesurrError(
        f"The effect on the score cannot be derived from that on the outcome. {why} Give the "
        "difference in mean score with --effect (effect in Python). Any margin is then on the "
        "score's scale too, and the effect may be 0."
    )


def _check_direction(endpoint: Endpoint, design: Design) -> None:
    """The size is the same for either sign, so a wrong one would otherwise pass unseen."""
    past = endpoint.record.effects
    if past is None or design.margin:
        return
    if past.score**2 > past.score_variance and past.score * design.effect < 0:
        caution("trial-effect-reversed", effect=design.effect, past=past.score)


def _if_any(design: Callable[[float], Design], share: float) -> Design | None:
    with suppress(TreesurrError), collecting():
        return design(share) if share > 0 else None
    return None


def _forecast_power(
    endpoint: Endpoint, design: Design, on_outcome: float, margin: float, alpha: float
) -> float | None:
    """Over the estimates that the trial may give. The past study's numbers are already known."""
    forecaster, sign = Forecaster.of(endpoint), math.copysign(1, on_outcome + margin)
    quantiles = stats.norm.ppf((np.arange(N_QUANTILES) + 0.5) / N_QUANTILES)
    excluded = 0
    for estimate in design.effect + design.std_error * quantiles:
        found = forecaster(Estimate(float(estimate), design.std_error, design.df, 1 - alpha))
        if found is None:
            return None
        excluded += min(sign * (end + margin) for end in found.ci) > 0
    return excluded / N_QUANTILES


def _check_possible(endpoint: Endpoint, name: str, effect: float) -> None:
    check_number(name, effect, -math.inf)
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
    notes = scale_sentences(endpoint.rule, endpoint.description, moment)
    if endpoint.rule.gates:
        notes.append(
            "The effect and the standard deviations include subjects with an intercurrent event "
            "(a gate)."
        )
    if endpoint.description.survival is not None:
        notes.append("Count subjects censored before the landmark as drop-outs.")
        competing = competing_sentences(endpoint.record)
        test = "Gray's test" if competing else "A log-rank test"
        censored = ", with censoring as in the study" * (outcome_sd is None)
        notes.append(
            f"The outcome's trial compares the arms on that same scale{censored}. {test} "
            "may need fewer subjects."
        )
        notes += competing
    return tuple(notes)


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
        check_number(name, given, 1e-300)
        return float(given), float(given)
    treated, control = learned
    if treated is None or control is None or treated == control == 0:
        return None
    return treated, control
