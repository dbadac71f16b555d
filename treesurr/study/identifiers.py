"""Who is who: the column of identifiers, and rows that repeat a person under any name."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Integers
from treesurr.errors import TreesurrError, caution, pass_on
from treesurr.report.findings import Finding
from treesurr.tables.columns import as_texts, find_column, matching_names, table_name
from treesurr.tables.words import normalized

# Names without spaces or punctuation, the most trusted first. A repeat under a sure name is always
# refused. The others may also be numbers within a site, and "id" may be the row's number.
_SURE = ("usubjid", "subjid", "subjectid", "subject", "patientid", "participantid", "id")
_NUMBER = "(id|idno|idnum|identifier|no|nr|num|number|code)"
_NAMES = (
    *_SURE[:-1],
    f"(unique)?(subj|subject|patient|participant|person){_NUMBER}?",
    f"(pat|pt|ppt|sub){_NUMBER}|pid(no|num)?|id(no|nr|num|number|patient|subject)|mrn",
    f"record{_NUMBER}",
    "id",
)
FEWEST_PEOPLE = 20  # fewer values than a study needs subjects, each on many rows, are codes
_ROWS_OF_A_CODE = 5
_FEWEST_CONFLICTS = 10  # that chance must give, before their absence means anything


def subject_column(
    frame: pd.DataFrame,
    named: str | None,
    taken: Collection[Any],
    *,
    measured: Sequence[str] = (),
    beside: Sequence[str] = (),
    within: str | None = None,
) -> str | None:
    """The column of identifiers: as named ("" for none), or else by custom, unless `taken`.

    A row that lacks one of `measured` will be left out. Such rows may repeat a subject under a name
    that is not sure, if they add nothing in the columns `beside`. Identifiers may start again in
    each value of the column `within`.
    """
    if named is not None:
        return str(find_column(frame, named).name) if named else None
    plain = {
        name: re.sub(r"[\W_]", "", normalized(name)) for name in frame.columns if name not in taken
    }
    found = [name for form in _NAMES for name, text in plain.items() if re.fullmatch(form, text)]
    if matching_names(frame, "redcap_event_name") and frame.columns[0] in plain:
        found.append(frame.columns[0])  # whatever the project calls it
    for name in dict.fromkeys(found):
        people = _codes(frame[name])
        if people.max(initial=-1) < 0 or _is_few_codes(people):
            continue
        if within is not None:
            people = np.where(people < 0, -1, _combined(_codes(frame[within]), people))
        if plain[name] in _SURE or not _repeats(people):
            return str(name)
        if measured and _only_spare_rows_repeat(frame, people, measured, beside):
            return None
        if not _groups_strangers(frame.drop(columns=name), people):
            return str(name)
        caution("identifier-ignored", column=name)
    return None


def check_different_people(
    frame: pd.DataFrame,
    *,
    treatment: str | None,
    outcome: str,
    covariates: Sequence[str],
    surrogates: Sequence[str],
    vouched: bool,
) -> None:
    """Refuse rows that repeat a person's baseline and outcome far more often than chance would.

    It is only a caution if the user has `vouched` for the rows, by setting `subject`, or if the
    outcome so nearly follows from the baseline and the arm that strangers would coincide too.
    """
    used = frame[_filled(frame, [outcome, *surrogates])]
    baseline = [treatment] if treatment else list(covariates)
    if not baseline or len(used) < FEWEST_PEOPLE:
        return
    fixed = [_codes(find_column(used, name)) for name in (outcome, *baseline)]
    roles = {normalized(name) for name in (outcome, *baseline, *covariates, *surrogates)}
    others = [name for name in used.columns if normalized(name) not in roles]
    if (
        name := next((name for name in others if _identifies(used[name], fixed)), None)
    ) is not None:
        people, shared = _codes(used[name]), (*baseline, outcome)
    elif treatment and (alike := _alike_beyond_chance(used, covariates, *fixed)) is not None:
        people, shared = alike, (treatment, outcome, *covariates)
        vouched = vouched or _nearly_settled(used, outcome, (treatment, *covariates), people)
    else:
        return
    finding = Finding.of(
        "subjects-repeated",
        table=table_name(frame),
        rows=len(used),
        people=len(used) - _repeats(people),
        by_column=name is not None,
        column="" if name is None else name,
        shared=shared,
    )
    if not vouched:
        raise TreesurrError(finding.text)
    pass_on(finding)


def _identifies(column: pd.Series, fixed: Sequence[Integers]) -> bool:
    """Whether the column's values are many, and each of them settles all the `fixed` columns."""
    if pd.api.types.is_float_dtype(column) and (column.iloc[:100] % 1 > 0).any():
        return False
    people = _codes(column)
    if people.max() + 1 < FEWEST_PEOPLE or (people < 0).mean() > 0.1 or not _repeats(people):
        return False
    return all(_conflict_ratio(people, values) <= 0.05 for values in reversed(fixed))


def _alike_beyond_chance(
    frame: pd.DataFrame, covariates: Sequence[str], outcome: Integers, arm: Integers
) -> Integers | None:
    """A number for each combination of covariates and outcome, if those are people.

    Strangers coincide often where the covariates predict the outcome, but they then fall in
    different arms. They share an arm where the covariates decide it, but then coincide no more
    often than with their outcomes shuffled. Only a person's own rows do both.
    """
    baseline = _cells(frame, covariates)
    people = _combined(baseline, outcome)
    if _repeats(people) < 4 * _repeats(_combined(baseline, _shuffled(outcome))):
        return None
    if _conflicts(baseline, arm) >= _FEWEST_CONFLICTS and not _conflicts(
        _combined(baseline, arm), outcome
    ):
        return None  # The outcome is a formula of the covariates and the arm.
    return people if _conflict_ratio(people, arm) <= 0.25 else None


def _nearly_settled(frame: pd.DataFrame, outcome: str, by: Sequence[str], people: Integers) -> bool:
    """Whether different people who agree in the columns `by` have much the same outcome."""
    once = frame.iloc[np.unique(people, return_index=True)[1]]
    values, cells = pd.to_numeric(find_column(once, outcome), errors="coerce"), _cells(once, by)
    values = values.astype(float)
    if values.isna().any() or _repeats(cells) < _FEWEST_CONFLICTS:
        return False
    within = ((values - values.groupby(cells).transform("mean")) ** 2).sum() / _repeats(cells)
    return bool(within < values.var() / 4)


def _cells(frame: pd.DataFrame, names: Sequence[str]) -> Integers:
    """A number for each combination of the columns' values."""
    cells: Integers = np.zeros(len(frame), dtype=np.intp)
    for name in names:
        cells = _combined(cells, _codes(find_column(frame, name)))
    return cells


def _only_spare_rows_repeat(
    frame: pd.DataFrame, people: Integers, measured: Sequence[str], beside: Sequence[str]
) -> bool:
    kept = _filled(frame, measured)
    if not kept.any() or _repeats(people[kept]):
        return False
    known = (_filled(frame, [name]) for name in beside if matching_names(frame, name))
    return not any(np.isin(people[kept & ~has], people[has & (people >= 0)]).any() for has in known)


def _groups_strangers(frame: pd.DataFrame, groups: Integers) -> bool:
    """Whether the groups differ within themselves, in every column, as random groups would."""
    ratios = np.array([_conflict_ratio(groups, _codes(frame[name])) for name in frame.columns])
    return bool((ratios > 0.25).any() and not (ratios <= 0.25).any())


def _is_few_codes(codes: Integers) -> bool:
    distinct = codes.max() + 1
    return bool(distinct < FEWEST_PEOPLE and (codes >= 0).sum() >= _ROWS_OF_A_CODE * distinct)


def _conflict_ratio(groups: Integers, values: Integers) -> float:
    """How often a group holds different values, as a share of how often shuffled rows would.

    It is NaN if there are too few repeats, or too few different values, to tell.
    """
    groups, values = groups[groups >= 0], values[groups >= 0]
    by_chance = _conflicts(groups, _shuffled(values))
    return _conflicts(groups, values) / by_chance if by_chance >= _FEWEST_CONFLICTS else np.nan


def _conflicts(groups: Integers, values: Integers) -> int:
    """The number of different values in each group beyond its first, summed."""
    known = values >= 0
    return _repeats(groups[known]) - _repeats(_combined(groups, values)[known])


def _codes(column: pd.Series) -> Integers:
    """A number from 0 for each different value, and -1 for missing."""
    try:
        return pd.factorize(column if pd.api.types.is_numeric_dtype(column) else as_texts(column))[
            0
        ]
    except TreesurrError:  # lists in cells, which matter only if the column is given a role
        return np.full(len(column), -1)


def _filled(frame: pd.DataFrame, names: Sequence[str]) -> Flags:
    return np.all([_codes(find_column(frame, name)) >= 0 for name in names], axis=0)


def _combined(first: Integers, second: Integers) -> Integers:
    return pd.factorize(first * (second.max(initial=0) + 2) + second + 1)[0]


def _repeats(codes: Integers) -> int:
    """The number of rows whose code an earlier row has."""
    known = codes[codes >= 0]
    return len(known) - int(np.count_nonzero(np.bincount(known)))


def _shuffled(values: Integers) -> Integers:
    return np.random.default_rng(0).permutation(values)
