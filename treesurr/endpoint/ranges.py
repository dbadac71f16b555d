"""Noticing values so unlike those seen in learning that they are probably codes or other units."""

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.column_text import event_coding
from treesurr.endpoint.gates import EventTime
from treesurr.endpoint.record import Column, SurvivalScale
from treesurr.endpoint.text import harmless, moment
from treesurr.errors import counted, listing
from treesurr.figures import plain
from treesurr.tables.missing_codes import Ends, code_advice, extremes, likely_codes

NEARLY_ALL = 0.9
FAR_SMALLER = 1 / 3
# Wide enough to catch proportions given for percentages, which fill 1/100 of the range.
SLIVER = 1 / 50
# Fewer values than this can lie close together by chance.
FEWEST_FOR_SLIVER = 10


def range_caution(values: Floats, column: Column) -> str | None:
    """A caution about the values of one column (NaN where missing), if they call for one."""
    ends = extremes(values)
    findings, codes = [], likely_codes(values, ends=ends)
    if (low := column.low) is not None and (high := column.high) is not None and ends[0] <= ends[1]:
        # The range stands in for the other values where there are few, as with one subject.
        codes = codes or likely_codes(values, usual=(low, high), ends=ends)
        if finding := (
            _far_outside(values, ends, low, high)
            or _far_smaller(values, ends, low, high)
            or _in_a_sliver(values, ends, low, high)
        ):
            unit = f" {column.unit}" if column.unit else ""
            findings.append(
                f"{finding} the range seen in learning ({plain(low)} to {plain(high)}{unit}); "
                f"here it runs from {plain(ends[0], 6)} to {plain(ends[1], 6)}. Check its "
                "units, and any codes for missing values."
            )
    if codes:
        findings.append(code_advice(column.name, codes))
    return harmless(f'Column "{column.name}": {" ".join(findings)}') if findings else None


def time_caution(
    times: Floats, landmark: float, column: Column, scale: SurvivalScale | None
) -> str | None:
    """Follow-up may be far shorter or longer than in learning, so only the landmark is a guide."""
    times = times[~np.isnan(times)]
    codes = likely_codes(
        times, usual=(0, landmark, column.high or 0, scale.horizon if scale else 0)
    )
    codes.pop(landmark, None)
    if codes:
        return harmless(f'Column "{column.name}": {code_advice(column.name, codes)}')
    if times.size < FEWEST_FOR_SLIVER or times.max() >= landmark:
        return None
    return harmless(
        f'Column "{column.name}": no time reaches the landmark, {moment(landmark, column.unit)}; '
        f"the longest is {plain(times.max(), 6)}. Check its unit, and that follow-up is long "
        "enough."
    )


def event_caution(statuses: Floats, timed: EventTime, column: Column) -> str | None:
    """A caution about numbers that learning did not see, which may belong to another coding."""
    if timed.event.kind != "number":
        return None
    # Without a learned range, only 0 and 1 go without saying.
    highest = 1 if column.high is None else column.high
    unseen = (statuses > highest) | (statuses % 1 > 0)
    unseen &= ~np.isin(statuses, timed.events)
    if not unseen.any():
        return None
    return harmless(
        f'Column "{column.name}" has {listing(map(plain, np.unique(statuses[unseen])))} in '
        f"{counted(int(unseen.sum()), 'row')}, which learning did not see. The endpoint reads "
        f"this column as {event_coding(timed)}. If it is coded otherwise, recode it."
    )


def _far_outside(values: Floats, ends: Ends, low: float, high: float) -> str | None:
    width = high - low
    if low - width <= ends[0] and ends[1] <= high + width:
        return None
    far = int(np.count_nonzero((values < low - width) | (values > high + width)))
    return f"{counted(far, 'value is', 'values are')} far outside" if far else None


def _far_smaller(values: Floats, ends: Ends, low: float, high: float) -> str | None:
    """Dividing by 1,000 moves values towards zero, often by less than the range's width."""
    small = FAR_SMALLER * max(low, -high, 0)
    if not small or ends[0] >= small or ends[1] <= -small:
        return None
    share = np.count_nonzero((values > -small) & (values < small)) / _n_known(values)
    return "nearly all values are far smaller than" if share >= NEARLY_ALL else None


def _in_a_sliver(values: Floats, ends: Ends, low: float, high: float) -> str | None:
    """Where the range includes zero, values in a larger unit stay inside it but bunch up.

    The whole spread is used, not quantiles, or skewed laboratory values would set this off.
    """
    narrow = 0 < ends[1] - ends[0] < SLIVER * (high - low)
    bunched = narrow and _n_known(values) >= FEWEST_FOR_SLIVER
    return "the values fill only a sliver of" if bunched else None


def _n_known(values: Floats) -> int:
    return values.size - int(np.count_nonzero(np.isnan(values)))
