"""Signs that a table's event columns and gates do not mean what a rule takes them to mean."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.arithmetic import event_flags
from treesurr.endpoint.column_text import event_coding
from treesurr.endpoint.gates import CENSORED, EVENT, EventTime
from treesurr.endpoint.rule import GatedRule
from treesurr.endpoint.text import harmless
from treesurr.errors import TreesurrError, caution, listing
from treesurr.tables.columns import cell_text, find_column, is_number
from treesurr.tables.words import YES_NO, normalized

_EVENT = re.compile(
    r"\b(dead|deaths?|died|deceased|expired|events?|fail(ed|ure)|uncensored"
    r"|relapsed?|recurr(ed|ence)|progress(ed|ion))\b"
)
_NO_EVENT = re.compile(r"\b(alive|living|surviv(ed|or|ing)|censor(ed|ing)?)\b")
_NEGATED = re.compile(r"^(no|not|non|never|without|did not)\b|\bfree\b")
# So many subjects of one kind, and such a share of them, do not lack a time by chance.
FEWEST_UNTIMED, NEARLY_ALL = 5, 0.9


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
        nearly_all = lacking.sum() >= max(FEWEST_UNTIMED, NEARLY_ALL * len(lacking))
        if nearly_all and others.sum() < len(others) / 2:
            raise TreesurrError(
                f'Column "{timed.time}" is blank for {lacking.sum():,} of the {len(lacking):,} '
                f'{who} (by "{timed.event.name}"), and for {others.sum():,} of the '
                f"{len(others):,} others. Leaving them out would bias every result. Give them "
                f"{remedy}."
            )
