"""The unit that a table states for a column, and bringing the column into another.

`attrs["units"]` maps columns to their units. An empty one says that a column has none, whatever
its label suggests.
"""

from collections.abc import Mapping

import pandas as pd

from treesurr.errors import TreesurrError, caution
from treesurr.tables.columns import (
    as_numbers,
    as_texts,
    find_column,
    holds_durations,
    matching_names,
    table_name,
)
from treesurr.tables.unit_names import (
    INEXACT,
    SECONDS_IN,
    are_same,
    is_known,
    time_unit,
    unit_in_label,
)
from treesurr.tables.words import normalized

_IN_THE_PARAMETERS_UNIT = ("aval", "base", "chg")


def stated_unit(table: pd.DataFrame, name: str) -> str | None:
    """The column's unit: from `attrs`, ADaM's AVALU or PARAM, or its label. Durations are days."""
    if len(names := matching_names(table, name)) != 1:
        return None
    (name,) = names
    if holds_durations(table[name]):
        return "days"
    if name in table.attrs.get("units", {}):
        return table.attrs["units"][name] or None
    in_records = normalized(name) in _IN_THE_PARAMETERS_UNIT and _unit_of_records(table, name)
    return in_records or unit_in_label(str(table.attrs.get("labels", {}).get(name, "")))


def _unit_of_records(bds: pd.DataFrame, name: str) -> str | None:
    records = bds[bds[name].notna()]
    units: dict[str, str | None] = {}
    for column, read in (("AVALU", lambda text: time_unit(text) or text), ("PARAM", unit_in_label)):
        if matching_names(records, column):
            texts = filter(None, dict.fromkeys(as_texts(find_column(records, column))))
            units |= {f'the records with {column} "{text}"': read(text) for text in texts}
    return common_unit(name, units, f"Correct {table_name(bds)}, so that it has one unit.")


def common_unit(name: str, units: Mapping[str, str | None], remedy: str) -> str | None:
    """The unit of a column that stands in several places, each with any unit that it states.

    Two different units are refused. If either is not understood, they may only be spelt otherwise.
    """
    stated = [(place, unit) for place, unit in units.items() if unit]
    for at, (place, unit) in enumerate(stated):
        for earlier, other in stated[:at]:
            if are_same(unit, other):
                continue
            both = f"in {other} according to {earlier}, but in {unit} according to {place}"
            if is_known(unit) and is_known(other):
                raise TreesurrError(f'"{name}" is {both}. {remedy}')
            caution("units-spelt-otherwise", column=name, both=both)
    return stated[0][1] if stated else None


def in_units(table: pd.DataFrame, wanted: Mapping[str, str | None], whose: str) -> pd.DataFrame:
    """The table with these columns in the units that `whose` gives them, if it has the columns.

    Times of a fixed length are converted, and any other difference is refused.
    """
    for given, unit in wanted.items():
        if not unit or len(names := matching_names(table, given)) != 1:
            continue
        name, own = names[0], stated_unit(table, given)
        old, new, are_spans = time_unit(own), time_unit(unit), holds_durations(table[name])
        if old and new and (old != new or are_spans) and not {old, new} & INEXACT:
            caution("times-converted", column=name, own="durations" if are_spans else old, unit=new)
            table = table.copy()
            table[name] = _seconds(table[name], old) / SECONDS_IN[new]
        else:
            source = table.attrs.get("source")
            places = {f'the table from "{source}"' if source else "the table": own, whose: unit}
            common_unit(name, places, _remedy(unit, is_time=bool(old and new)))
        table = with_units(table, {name: unit})
    return table


def with_units(table: pd.DataFrame, units: Mapping[str, str]) -> pd.DataFrame:
    """The same numbers, stated to be in these units."""
    stated = table.copy(deep=False)
    stated.attrs = table.attrs | {"units": {**table.attrs.get("units", {}), **units}}
    return stated


def _seconds(times: pd.Series, unit: str) -> pd.Series:
    if holds_durations(times):
        return pd.to_timedelta(times).dt.total_seconds().astype(float)
    return pd.Series(as_numbers(times) * SECONDS_IN[unit], index=times.index)


def _remedy(unit: str, is_time: bool) -> str:
    why = "Months and years have no fixed length, so treesurr does not choose one. " * is_time
    return (
        f"{why}Convert the column to {unit}, and correct its stated unit (in AVALU, PARAM, its "
        'label or [units]; in Python, table.attrs["units"]).'
    )
