"""Signs that a table's flags, events or values do not mean what a rule takes them to mean."""

import json
import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import event_flags
from treesurr.endpoint.record import Column, Description, SurvivalScale
from treesurr.endpoint.rule import CENSORED, EVENT, EventTime, GatedRule
from treesurr.endpoint.wording import event_coding
from treesurr.errors import TreesurrError, caution, counted, listing
from treesurr.report.findings import Finding
from treesurr.report.numbers import plain
from treesurr.report.text import harmless, moment
from treesurr.tables.columns import (
    as_numbers,
    as_texts,
    cell_text,
    distinct_texts,
    find_column,
    is_number,
)
from treesurr.tables.words import YES_NO, normalized

# --------------------------------------------------------------------------------------------------
# Flags as CDISC writes them: a column of events or of a gate that is Y or blank.
# --------------------------------------------------------------------------------------------------

# A small centre may have a blank and never a no by chance.
FEWEST_BLANKS_IN_A_TRIAL = 10


def is_flag(cells: pd.Series, times: pd.Series | None = None) -> bool:
    """Whether the column has yes and blanks, and nothing else.

    An event column of 1 that is blank only where its `times` are is simply missing there.
    """
    words = {normalized(text) for text in distinct_texts(cells)[1] if text is not None}
    if {YES_NO.get(word) for word in words} != {1}:
        return False
    blank = blanks(cells)
    if times is not None and words <= {"1", "true"}:
        blank &= ~blanks(times)
    return bool(blank.any())


def blanks(cells: pd.Series) -> Flags:
    """The missing cells."""
    return np.asarray(pd.isna(as_texts(cells)))


def _words_for_no(rule: GatedRule) -> dict[str, str]:
    """Each column that could be a flag. Named events make levels of Y and N."""
    words = dict.fromkeys(rule.asked, "N")
    for event in (each.event for each in rule.event_times):
        answers = [YES_NO.get(normalized(level)) for level in event.levels]
        if answers == [0, 1]:
            words[event.name] = event.levels[0]
    return words


def flag_columns(frame: pd.DataFrame, rule: GatedRule) -> list[str]:
    """The rule's gates and event columns that are flags in this table."""
    times = {each.event.name: find_column(frame, each.time) for each in rule.event_times}
    return [
        name for name in _words_for_no(rule) if is_flag(find_column(frame, name), times.get(name))
    ]


def with_blanks_as_no(
    frame: pd.DataFrame, rule: GatedRule, trials: Integers | None = None
) -> pd.DataFrame:
    """The table with no in the blanks of each flag, be it one in all rows or in one trial's."""
    whole, filled = flag_columns(frame, rule), frame.copy(deep=False)
    for name, no in _words_for_no(rule).items():
        cells = find_column(frame, name)
        blank = blanks(cells)
        rows = blank & (name in whole or name in rule.flags)
        for trial in () if trials is None else np.unique(trials[blank & ~rows]):
            within = trials == trial
            if blank[within].sum() >= FEWEST_BLANKS_IN_A_TRIAL:
                rows |= blank & within & (name in flag_columns(frame[within], rule))
        if rows.any():
            caution("blank-is-no", column=name, rows=rows.sum())
            filled[cells.name] = np.where(rows, no, as_texts(cells))
    return filled


def caution_on_flags(frame: pd.DataFrame, rule: GatedRule) -> None:
    """A score depends on its own row alone, so a table that writes flags otherwise is only told."""
    for name in rule.flags:
        answers = as_numbers(find_column(frame, name), "yes-no")
        if (answers == 0).any() and (blank := np.isnan(answers)).any():
            caution("blank-beside-no", column=name, rows=blank.sum())
    for name in flag_columns(frame, rule):
        if name not in rule.flags:
            caution("blank-is-unknown", column=name)


# --------------------------------------------------------------------------------------------------
# Signs that a table's event columns and gates do not mean what a rule takes them to mean.
# --------------------------------------------------------------------------------------------------

_EVENT = re.compile(
    r"\b(dead|deaths?|died|deceased|expired|events?|fail(ed|ure)|uncensored"
    r"|relapsed?|recurr(ed|ence)|progress(ed|ion))\b"
)
_NO_EVENT = re.compile(r"\b(alive|living|surviv(ed|or|ing)|censor(ed|ing)?)\b")
_NEGATED = re.compile(r"^(no|not|non|never|without|did not)\b|\bfree\b")
# So many subjects of one kind, and such a share of them, do not lack a time by chance.
FEWEST_UNTIMED, NEARLY_ALL_STOPPED = 5, 0.9


def value_labels(cells: pd.Series) -> dict[str, str]:
    """The label that an SPSS, Stata, SAS or R file gives each code of the column."""
    labels = cells.attrs.get("value_labels", {}).get(cells.name, {})
    return {text: str(label) for code, label in labels.items() if (text := cell_text(code))}


def quoted(labels: Mapping[str, str]) -> str:
    """The labels for a message: 0 = "Dead", 1 = "Alive"."""
    return harmless(listing(f'{code} = "{label}"' for code, label in labels.items()))


def sense(label: str) -> int:
    """1 if a label speaks of an event, −1 if of its absence, and otherwise 0."""
    # In "death without relapse" and "alive, no relapse", the first part decides.
    text = re.split(r" with(?:out)? |[,;(]| and ", normalized(label))[0]
    found = bool(_EVENT.search(text)) - bool(_NO_EVENT.search(text))
    return -found if _NEGATED.search(text) else found


def contradicts(labels: Mapping[str, str], timed: EventTime) -> bool:
    """Whether the labels call an event censoring, or find the only event among the censored."""
    if timed.event.kind != "ordinal" and _exchanges_yes_and_no(labels):
        return True
    of_events, of_censored = (
        {sense(label) for code, label in labels.items() if _role(code, timed) == role}
        for role in (EVENT, CENSORED)
    )
    return 1 not in of_events and (-1 in of_events or (1 in of_censored and -1 not in of_censored))


def disagree(labels: Mapping[str, str], others: Mapping[str, str]) -> bool:
    """Whether two files give one label different codes, or one code opposite meanings."""
    return any(
        sense(label) * sense(other) < 0
        if code == theirs
        else normalized(label) == normalized(other)
        for code, label in labels.items()
        for theirs, other in others.items()
        if labels != others
    )


def _exchanges_yes_and_no(labels: Mapping[str, str]) -> bool:
    return any(
        {YES_NO.get(normalized(code)), YES_NO.get(normalized(label))} == {0, 1}
        for code, label in labels.items()
    )


def _role(code: str, timed: EventTime) -> float:
    """As `event_flags`, of one code as text."""
    levels = {normalized(level): at for at, level in enumerate(timed.event.levels)} or YES_NO
    is_numeral = timed.event.kind == "number" and is_number(code)
    number = float(code) if is_numeral else levels.get(normalized(code), np.nan)
    return float(event_flags(timed, np.array(number, dtype=float)))


def check_labels(
    frame: pd.DataFrame, rule: GatedRule, learned: Callable[[str], Mapping[str, str]]
) -> None:
    """Refuse value labels that show another coding. `learned` gives a column's in learning."""
    times = {each.event.name: each for each in rule.event_times}
    for name in dict.fromkeys((*times, *rule.asked)):
        labels, timed = value_labels(find_column(frame, name)), times.get(name)
        known = {normalized(label): code for code, label in learned(name).items() if label}
        shared = {code: known[key] for code in labels if (key := normalized(labels[code])) in known}
        if timed is None:
            doubtful, wrong = sense(labels.get("0", "")) == 1, _exchanges_yes_and_no(labels)
        elif shared:
            moved = (_role(a, timed) != _role(b, timed) for a, b in shared.items() if a != b)
            doubtful = wrong = any(moved)
        else:
            doubtful = contradicts(labels, timed)
            # A user who named the event may have meant it: a discharge alive is one.
            wrong = doubtful and timed.event.kind != "ordinal"
        coding = event_coding(timed) if timed else "1 for yes, which fixes the score, and 0 for no"
        if wrong:
            raise TreesurrError(
                f'Column "{name}" has the value labels {quoted(labels)}, but it is read as '
                f"{coding}. Recode the column to match."
            )
        if doubtful:
            caution("labels-contradict", column=name, labels=quoted(labels), coding=coding)


def check_timed(timed: EventTime, time: Floats, status: Floats) -> None:
    """Refuse times that are recorded for events alone, or for the censored alone."""
    ending = event_flags(timed, status)
    censored, events = (np.isnan(time[rows]) for rows in (ending == CENSORED, ending > CENSORED))
    for who, lacking, others, remedy in (
        ("censored subjects", censored, events, "the time at which they were last seen"),
        ("subjects with an event", events, censored, "the time of their event"),
    ):
        nearly_all = lacking.sum() >= max(FEWEST_UNTIMED, NEARLY_ALL_STOPPED * len(lacking))
        if nearly_all and others.sum() < len(others) / 2:
            raise TreesurrError(
                f'Column "{timed.time}" is blank for {lacking.sum():,} of the {len(lacking):,} '
                f'{who} (by "{timed.event.name}"), and for {others.sum():,} of the '
                f"{len(others):,} others. Leaving them out would bias every result. Give them "
                f"{remedy}."
            )


# --------------------------------------------------------------------------------------------------
# Noticing numbers such as -999 that stand for a missing value, and were not declared.
# --------------------------------------------------------------------------------------------------

Ends = tuple[float, float]

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
# Surveys count down from the nines, or repeat another digit, for "refused" and "not asked".
_SIZES = [
    *(7, 8, 9, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
    *(nines - less for nines in _NINES for less in (0, 1, 2)),
    *(nines / 9 * digit for nines in _NINES for digit in (6, 7, 8)),
]
_CODES = np.array([-1, *_SIZES, *(-size for size in _SIZES)], dtype=float)
# A reason for each code gives runs such as -1 to -4, or -91 to -99. These count only in company.
_RUNS = [
    *(nines - less for nines in _NINES for less in range(9)),
    *(nines / 9 * digit for nines in _NINES for digit in range(5, 9)),
]
_NEGATIVE = [*range(1, 10), *(nines / 9 * digit for nines in _NINES for digit in range(1, 5))]
_KIN = np.array([*_RUNS, *(-size for size in (*_RUNS, *_NEGATIVE, *_SIZES))], dtype=float)
_KIN = np.union1d(_KIN, _CODES[_CODES > 9])
_NEIGHBOURS, _PILE, _SEVERAL = 10, 4, 3
_NO_VALUE = re.compile(
    r"(system |user )?missing\b.*|refus\w+.*|(do not|don.?t) know|dk|unknown|no answer|skipped"
    r"|not (done|asked|answered|applicable|available|assessed|evaluable|known|recorded|measured"
    r"|collected|reported)|n/?a|lost to follow.?up"
)


def likely_codes(
    values: Floats, usual: Sequence[float] = (), ends: Ends | None = None
) -> dict[float, int]:
    """The customary codes that do not belong among the other values, each with its count.

    `usual` holds more values that the column is known to take, and `ends` its `extremes`.
    """
    if not _may_hold_codes(values, *(ends or extremes(values))):
        return {}
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    together = _apart_together(distinct, counts, usual)
    found = dict(zip(distinct[together].tolist(), counts[together].tolist(), strict=True))
    distinct, counts = distinct[~together], counts[~together]
    is_code = np.isin(distinct, _CODES)
    others = np.union1d(distinct[~is_code], usual)
    if not len(others):
        return {}
    low, high = float(others[0]), float(others[-1])
    # From the nearest outwards: a 7 that belongs makes room for an 8, and that for a 9.
    for at in sorted(
        np.flatnonzero(is_code).tolist(), key=lambda at: abs(distinct[at] - others[0])
    ):
        code, count = float(distinct[at]), int(counts[at])
        if _stands_apart(code, count, low, high, len(others)) or _is_piled(distinct, counts, at):
            found[code] = count
        else:
            low, high = min(low, code), max(high, code)
    return dict(sorted(found.items()))


def _apart_together(distinct: Floats, counts: Integers, usual: Sequence[float]) -> Flags:
    """The codes at either end that would hide one another, if each were judged alone."""
    others = np.union1d(distinct[~np.isin(distinct, _KIN)], usual)
    found = np.zeros(len(distinct), dtype=bool)
    if len(others) < 2:
        return found
    for sign, edge, far_edge in ((-1, others[0], others[-1]), (1, others[-1], others[0])):
        outwards = np.flatnonzero(sign * distinct > max(sign * edge, 0))[::sign]
        edges = [edge, *distinct[outwards]]
        for at, inner in enumerate(edges[:-1]):
            run = outwards[at:]
            if _is_a_run(distinct[run], counts[run], inner, abs(inner - far_edge), others):
                found[run] = True
                break
    return found


def _is_a_run(codes: Floats, counts: Integers, edge: float, width: float, others: Floats) -> bool:
    """The `codes` go outwards from the `edge` of the other values, whose range is `width` wide."""
    gap, rows, is_varied = abs(codes[0] - edge), counts.sum(), len(others) > _NEIGHBOURS
    if rows < 2:
        return False
    wide = width / 3 if is_varied and rows >= _SEVERAL else width
    if abs(codes[0]) > 9 and gap > 1 and gap >= wide:
        return True
    if not codes[0] < 0 <= edge:
        return False
    # They are the only negative values. A true tail would thin out, and have its share of decimals.
    steps = -np.diff([edge, *codes])
    skips = ((steps > 1) & (counts >= _SEVERAL)).any() and np.diff(others).min() <= 1
    alone_whole = is_varied and rows >= _SEVERAL and np.mean(others % 1 > 0) > 0.75
    is_far = is_varied and gap > max(others[_NEIGHBOURS] - edge, 1)
    return bool(skips or alone_whole or is_far)


def labelled_missing(cells: pd.Series, values: Floats) -> dict[float, int]:
    """The codes whose labels, such as "Refused", say that there is no value, with their counts."""
    labels = value_labels(cells).items()
    codes = [float(code) for code, label in labels if is_number(code) and means_missing(label)]
    return {code: count for code in codes if (count := int((values == code).sum()))}


def means_missing(label: str) -> bool:
    """Whether a value label gives a reason for having no value."""
    return _NO_VALUE.fullmatch(normalized(label)) is not None


def _may_hold_codes(values: Floats, lowest: float, highest: float) -> bool:
    """Clears most columns without sorting them. A code that is at neither end can only be piled."""
    if any(end in _CODES or end in _KIN for end in (lowest, highest)):
        return True
    for code in (sign * nines for nines in _NINES for sign in (1, -1)):
        if lowest < code < highest and (count := np.count_nonzero(values == code)) >= _PILE:
            close = values[(values >= code - 1) & (values <= code + 1)]
            distinct, counts = np.unique(close, return_counts=True)
            if count >= _PILE * _near(counts, int(distinct.searchsorted(code))).max(initial=0):
                return True
    return False


def extremes(values: Floats) -> Ends:
    """The least and the greatest value that is not missing; NaN if there is none."""
    if not values.size:
        return np.nan, np.nan
    # Adding 0 makes -0.0 plain 0.
    return float(np.fmin.reduce(values)) + 0, float(np.fmax.reduce(values)) + 0


def _near(counts: np.ndarray, at: int) -> np.ndarray:
    return np.r_[counts[max(0, at - _NEIGHBOURS) : at], counts[at + 1 :][:_NEIGHBOURS]]


def _stands_apart(code: float, count: int, low: float, high: float, n_others: int) -> bool:
    """Whether it is a whole range away from the others, or the only kind of negative value."""
    gap = max(low - code, code - high)
    if gap <= 1 or (abs(code) < 99 and (count < 2 or n_others < 2)):
        return False
    return gap >= high - low or (code < 0 <= low and n_others > _NEIGHBOURS)


def _is_piled(distinct: Floats, counts: np.ndarray, at: int) -> bool:
    """Whether a run of nines is far more frequent than any of the values next to it."""
    near = _near(counts, at)
    is_nines = abs(distinct[at]) in _NINES
    return bool(is_nines and len(near) >= _NEIGHBOURS and counts[at] >= _PILE * near.max())


def code_caution(name: str, counts: dict[float, int]) -> Finding:
    """The caution about the likely codes of the column `name`."""
    rows = {int(code) if code.is_integer() else code: count for code, count in counts.items()}
    return Finding.of(
        "missing-code-undeclared",
        column=name,
        codes=list(rows),
        rows=list(rows.values()),
        found=" or ".join(f"{code} ({counted(count, 'row')})" for code, count in rows.items()),
        key=json.dumps(name, ensure_ascii=False),
        options=" ".join(f"--missing {code}" for code in rows),
    )


# --------------------------------------------------------------------------------------------------
# Noticing values so unlike those seen in learning that they are probably codes or other units.
# --------------------------------------------------------------------------------------------------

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


def range_caution(values: Floats, column: Column, cells: pd.Series | None = None) -> list[Finding]:
    """The cautions about the values of one column (NaN where missing): on its range and codes.

    The `cells` from which they were read may bear labels and formats that tell more.
    """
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
    if cells is not None:
        codes |= labelled_missing(cells, values)
        if cells.name in cells.attrs.get("fractions", ()) and _is_a_hundredth(ends, column):
            findings.append(Finding.of("percentages-as-fractions", column=name))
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


def _is_a_hundredth(ends: Ends, column: Column) -> bool:
    learned = max(abs(column.low or 0), abs(column.high or 0))
    return learned > 2 and 10 * max(map(abs, ends)) < learned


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
