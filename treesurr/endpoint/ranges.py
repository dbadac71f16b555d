"""Noticing values so unlike those seen in learning that they are probably codes or other units."""

import math

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.column_text import event_coding
from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.record import Column, Description, SurvivalScale
from treesurr.endpoint.text import harmless, moment
from treesurr.errors import listing
from treesurr.figures import plain
from treesurr.findings.finding import Finding
from treesurr.tables.missing_codes import Ends, code_caution, extremes, likely_codes

NEARLY_ALL = 0.9
FAR_SMALLER = 1 / 3
# Wide enough to catch proportions given for percentages, which fill 1/100 of the range.
SLIVER = 1 / 50
# Fewer values than this can lie close together by chance.
FEWEST_FOR_SLIVER = 10
# Follow-up is far longer than in learning if a tenth of it lasts this many times the longest then.
FAR_LONGER = 2
# The rate of early events is unlike learning beyond this factor, and this many standard errors.
OTHER_RATE, CLEARLY = 3, 3.3


def range_caution(values: Floats, column: Column) -> list[Finding]:
    """The cautions about the values of one column (NaN where missing): on its range and codes."""
    ends, name, unit = extremes(values), harmless(column.name), harmless(column.unit or "")
    findings, codes = [], likely_codes(values, ends=ends)
    if (low := column.low) is not None and (high := column.high) is not None and ends[0] <= ends[1]:
        # The range stands in for the other values where there are few, as with one subject.
        codes = codes or likely_codes(values, usual=(low, high), ends=ends)
        smaller = _far_smaller(values, ends, low, high)
        if far := _n_far_outside(values, ends, low, high):
            findings.append(
                Finding.of(
                    "values-out-of-range",
                    column=name,
                    values=far,
                    low=low,
                    high=high,
                    unit=unit,
                    has_unit=bool(unit),
                    least=ends[0],
                    greatest=ends[1],
                )
            )
        elif smaller or _in_a_sliver(values, ends, low, high):
            findings.append(
                Finding.of(
                    "values-too-small",
                    column=name,
                    bunched=not smaller,
                    low=low,
                    high=high,
                    unit=unit,
                    has_unit=bool(unit),
                    least=ends[0],
                    greatest=ends[1],
                )
            )
    return [*findings, code_caution(name, codes)] if codes else findings


def time_caution(
    times: Floats, landmark: float, column: Column, scale: SurvivalScale | None
) -> list[Finding]:
    """Follow-up may be far shorter or longer than in learning, so only the landmark is a guide."""
    times = times[~np.isnan(times)]
    codes = likely_codes(
        times, usual=(0, landmark, column.high or 0, scale.horizon if scale else 0)
    )
    codes.pop(landmark, None)
    if codes:
        return [code_caution(harmless(column.name), codes)]
    if times.size < FEWEST_FOR_SLIVER or times.max() >= landmark:
        return []
    name, when = harmless(column.name), moment(landmark, column.unit)
    return [Finding.of("landmark-not-reached", column=name, landmark=when, longest=times.max())]


def follow_up_caution(times: Floats, happened: Floats, description: Description) -> list[Finding]:
    """A caution if the outcome's times, or its events by the landmark, suggest another unit."""
    scale, column = description.survival, description.column(description.outcome.name)
    happened, times = happened[~np.isnan(times)], times[~np.isnan(times)]
    if scale is None or times.size < FEWEST_FOR_SLIVER:
        return []
    name = harmless(column.name)
    if column.high and np.quantile(times, 0.9) > FAR_LONGER * column.high:
        learned = moment(column.high, column.unit)
        return [Finding.of("follow-up-longer", column=name, longest=times.max(), learned=learned)]
    arms = [arm for arm in (description.treated, description.control) if arm.gate_shares]
    if not (learned_events := sum(arm.gate_subjects[0] for arm in arms)) or not scale.landmark:
        return []
    # At a constant hazard, so that subjects who are censored early count for their time at risk.
    at_risk = times.clip(max=scale.landmark).sum() / scale.landmark
    ends = [-at_risk * math.log1p(-min(arm.gate_shares[0], 0.99)) for arm in arms]
    events, expected = int(((happened == 1) & (times <= scale.landmark)).sum()), np.mean(ends)
    # The square root of a Poisson count has a variance of 1/4, here and in learning.
    error = math.sqrt(1 + expected / learned_events) / 2
    is_clear = abs(math.sqrt(events) - math.sqrt(expected)) > CLEARLY * error
    if not is_clear or min(ends) / OTHER_RATE <= events <= max(ends) * OTHER_RATE:
        return []
    when = moment(scale.landmark, column.unit)
    return [
        Finding.of(
            "early-events-unlike", column=name, events=events, landmark=when, expected=expected
        )
    ]


def event_caution(statuses: Floats, timed: EventTime, column: Column) -> list[Finding]:
    """A caution about numbers that learning did not see, which may belong to another coding."""
    if timed.event.kind != "number":
        return []
    # Without a learned range, only 0 and 1 go without saying.
    highest = 1 if column.high is None else column.high
    unseen = (statuses > highest) | (statuses % 1 > 0)
    unseen &= ~np.isin(statuses, [*timed.events, *(float(code) for code, _ in column.codes)])
    if not unseen.any():
        return []
    return [
        Finding.of(
            "event-code-unseen",
            column=harmless(column.name),
            values=listing(map(plain, np.unique(statuses[unseen]))),
            rows=int(unseen.sum()),
            coding=event_coding(timed),
        )
    ]


def _n_far_outside(values: Floats, ends: Ends, low: float, high: float) -> int:
    width = high - low
    if low - width <= ends[0] and ends[1] <= high + width:
        return 0
    return int(np.count_nonzero((values < low - width) | (values > high + width)))


def _far_smaller(values: Floats, ends: Ends, low: float, high: float) -> bool:
    """Dividing by 1,000 moves values towards zero, often by less than the range's width."""
    small = FAR_SMALLER * max(low, -high, 0)
    if not small or ends[0] >= small or ends[1] <= -small:
        return False
    share = np.count_nonzero((values > -small) & (values < small)) / _n_known(values)
    return bool(share >= NEARLY_ALL)


def _in_a_sliver(values: Floats, ends: Ends, low: float, high: float) -> bool:
    """Where the range includes zero, values in a larger unit stay inside it but bunch up.

    The whole spread is used, not quantiles, or skewed laboratory values would set this off.
    """
    narrow = 0 < ends[1] - ends[0] < SLIVER * (high - low)
    return narrow and _n_known(values) >= FEWEST_FOR_SLIVER


def _n_known(values: Floats) -> int:
    return values.size - int(np.count_nonzero(np.isnan(values)))
