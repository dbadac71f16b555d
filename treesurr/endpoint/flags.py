"""Flags as CDISC writes them: a column of events or of a gate that is Y or blank."""

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Integers
from treesurr.endpoint.rule import GatedRule
from treesurr.errors import caution
from treesurr.tables.columns import as_numbers, as_texts, distinct_texts, find_column
from treesurr.tables.words import YES_NO, normalized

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
