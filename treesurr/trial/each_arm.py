"""Each active arm against the control, with Dunnett's adjustment for their number."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.errors import TreesurrError, collecting, pass_on
from treesurr.estimation.dunnett import dunnett
from treesurr.estimation.estimator import Estimate, covariance
from treesurr.figures import Interval
from treesurr.findings.finding import Finding
from treesurr.study.arms import Arms
from treesurr.trial.effects import Effects

# What one arm's comparison may find although the pooled one does not.
_OF_ONE_ARM = {
    *("design-few-clusters", "design-stratum-one-arm"),
    *("trial-weights-extreme", "trial-outcome-fall-back", "trial-extrapolation"),
    "competing-raised",
}
_UNEQUAL = 2  # the least `concern` about missing scores that says they differ between the arms


def contrasts(
    pairs: Sequence[Arms], compared: Callable[[Arms], Effects], confidence: float
) -> pd.DataFrame:
    """A row for each pair, which is analyzed as if the trial had no other arm."""
    found = [_alone(arms, compared) for arms in pairs]
    estimates = [each.on_score.at(confidence) for each in found]
    rows = []
    for arms, each, estimate, (together, p_value) in zip(
        pairs, found, estimates, dunnett(estimates, _correlation(found)), strict=True
    ):
        treated = each.tables[0].treated[each.tables[0].counted]
        outcome = (each.on_outcome or Estimate(math.nan, math.nan, math.nan)).at(confidence)
        forecast = each.forecaster(estimate) or Interval(math.nan, math.nan, math.nan)
        rows.append(
            {"arm": arms.treated_name, "treated": treated.sum(), "control": (~treated).sum()}
            | {name: getattr(estimate, name) for name in ("effect", "std_error", "df")}
            | {"low": estimate.ci[0], "high": estimate.ci[1], "p_value": estimate.p_value}
            | {"adjusted_low": together.low, "adjusted_high": together.high}
            | {"adjusted_p_value": p_value}
            | {
                "forecast": forecast.value,
                "forecast_low": forecast.low,
                "forecast_high": forecast.high,
            }
            | {
                "outcome_effect": outcome.effect,
                "outcome_low": outcome.ci[0],
                "outcome_high": outcome.ci[1],
            }
            | _on_competing(each.competing, confidence)
        )
    return pd.DataFrame(rows, index=[arms.treated_name for arms in pairs])


def _on_competing(found: Estimate | None, confidence: float) -> dict[str, float]:
    if found is None:
        return {}
    low, high = found.at(confidence).ci
    return {"competing": found.effect, "competing_low": low, "competing_high": high}


def _alone(arms: Arms, compared: Callable[[Arms], Effects]) -> Effects:
    place = f'Arm "{arms.treated_name}"'
    try:
        with collecting() as cautions:
            effects = compared(arms)
    except TreesurrError as error:
        raise TreesurrError(f"{place}: {error}") from None
    pass_on(*(each.within(place) for each in cautions if _is_news(each)))
    return effects


def _is_news(finding: Finding) -> bool:
    """The pooled analysis counts the missing scores, but may hide that one arm's share differs."""
    if finding.code == "trial-scores-missing":
        return bool(finding.facts["concern"] >= _UNEQUAL)
    return finding.code in _OF_ONE_ARM


def _correlation(found: Sequence[Effects]) -> Floats:
    """Of the effects on the score, through the subjects or clusters that they share.

    What imputation adds to a variance counts as not shared, which errs towards wide intervals.
    """

    def in_the_whole_table(effects: Effects) -> Estimate:
        first = effects.by_table[0]
        unit = first.unit if effects.trial.plan.cluster else effects.trial.positions[first.unit]
        share = min(1.0, effects.on_score.std_error / first.std_error)
        return replace(first, unit=unit, influence=share * first.influence)

    errors = np.array([each.on_score.std_error for each in found])
    correlation = covariance([*map(in_the_whole_table, found)]) / np.outer(errors, errors)
    np.fill_diagonal(correlation, 1)
    return correlation
