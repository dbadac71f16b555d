"""A study's columns, each in one unit in all of its tables."""

from collections.abc import Mapping, Sequence

import pandas as pd

from treesurr.arrays import Integers
from treesurr.errors import caution
from treesurr.findings.finding import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.survival import Survival
from treesurr.tables.columns import as_numbers, holds_durations, matching_names
from treesurr.tables.unit_names import SECONDS_IN, are_same, time_unit
from treesurr.tables.units import common_unit, in_units, stated_unit, with_units

POOLING = (
    "Convert it to one unit. For times in seconds to weeks, it is enough to give the unit that you "
    "want under [units] in a study file."
)
# The median follow-up, in horizons, from which the two seem to be in different units; and from
# which times in a unit under a day cannot be in the horizon's.
LONG_FOLLOW_UP, ABSURD_FOLLOW_UP = 10, 100
FAR_APART, FEWEST_EVENTS = 4, 10


def in_common_units(
    frames: Sequence[pd.DataFrame],
    given: Mapping[str, str],
    names: Sequence[str],
    survival: Survival | None,
) -> tuple[list[pd.DataFrame], dict[str, str]]:
    """The tables, and the units of the columns `names`: as `given`, or else as the tables say."""
    tables = [_with_spans(frame, survival, given) if survival else frame for frame in frames]
    units = dict(given)
    for name in names:
        if survival and survival.is_cut(name) and name not in survival.times:
            continue  # An event column may be labelled like its time.
        own = {
            place: stated_unit(table, name)
            for place, table in zip(("the data", "the outcome data"), tables, strict=False)
            if not (name in given and _has_spans(table, name))
        }
        unit = common_unit(name, own, POOLING)
        if unit and not are_same(unit, units.setdefault(name, unit)):
            # The user may have converted a DataFrame's column, which keeps its old attrs.
            caution("unit-overruled", column=name, own=unit, unit=units[name])
    tables = [in_units(with_units(table, _of(table, units)), units, "units") for table in tables]
    if survival and (unit := units.get(survival.outcome.time)):
        shared = dict.fromkeys(survival.times, unit)
        tables = [in_units(table, shared, "the outcome's landmark") for table in tables]
        units |= shared
    return tables, units


def _of(table: pd.DataFrame, units: Mapping[str, str]) -> dict[str, str]:
    return {own: unit for name, unit in units.items() for own in matching_names(table, name)}


def _has_spans(table: pd.DataFrame, name: str) -> bool:
    return any(holds_durations(table[own]) for own in matching_names(table, name))


def _with_spans(table: pd.DataFrame, survival: Survival, given: Mapping[str, str]) -> pd.DataFrame:
    """Times in a small unit that is plainly not the horizon's become spans, to be counted anew.

    R picks a difftime's unit from its smallest value, and so picks seconds if any is 0.
    """
    for time in survival.times:
        if (unit := stated_unit(table, time)) not in ("seconds", "minutes", "hours"):
            continue
        (name,), horizon = matching_names(table, time), survival.scale.horizon
        seconds = pd.Series(as_numbers(table[name]), index=table.index) * SECONDS_IN[unit]
        if wanted := time_unit(given.get(time)):
            is_other = wanted != unit and seconds.max() >= horizon * SECONDS_IN[wanted]
        else:
            is_other = seconds.median() > ABSURD_FOLLOW_UP * horizon * SECONDS_IN[unit]
        if is_other:
            table = table.copy()
            table[name] = pd.to_timedelta(seconds, unit="s")
    return table


def follow_up_cautions(
    cohort: Cohort, survival: Survival, group: Integers, names: Sequence[str]
) -> list[Finding]:
    """On times that seem to be in another unit than the horizon, or than those of another group.

    A longer study has later times, but only another unit also lowers the rate of events as much.
    """
    scale, column = survival.scale, survival.outcome.time
    table = pd.DataFrame({"time": cohort.time, "event": cohort.event == 1, "group": group}).dropna()
    by_group = table.groupby("group")
    events, longest = by_group["event"].sum(), by_group["time"].max()
    cut_short = longest.between(scale.landmark, 1.25 * scale.landmark)
    judged = events.index[(events >= FEWEST_EVENTS) & ~cut_short]
    late, wait = by_group["time"].quantile(0.9)[judged], (by_group["time"].sum() / events)[judged]
    if len(judged) > 1:
        short, long = late.idxmin(), late.idxmax()
        if min(late[long] / late[short], wait[long] / wait[short]) > FAR_APART:
            both = {names[int(at)]: round(longest[at]) for at in (short, long)}
            return [Finding.of("follow-up-differs", column=column, longest=both)]
    median, by_horizon = table["time"].median(), table["time"][table["event"]] <= scale.horizon
    if median > LONG_FOLLOW_UP * scale.horizon and by_horizon.mean() < 0.1:
        return [Finding.of("horizon-early", column=column, median=median, horizon=scale.horizon)]
    return []
