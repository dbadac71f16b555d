"""Which rows are treated and which are controls."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Floats, Integers
from treesurr.errors import TreesurrError, caution, listing, suggestion
from treesurr.tables.columns import cell_text, distinct_texts, is_number
from treesurr.tables.words import YES_NO, normalized

ArmName: TypeAlias = str | int | float | bool
ArmNames: TypeAlias = ArmName | Sequence[ArmName] | None

_REMEDY = "--treated and --control (treated and control in Python or a study file)"


@dataclass(frozen=True, eq=False)
class Arms:
    """`treatment` is 1, 0 or NaN; `other` marks the rows of arms that were not named."""

    treatment: Floats
    other: Flags
    treated_name: str
    control_name: str


def _read(column: pd.Series) -> tuple[Integers, list[str | None], dict[str, str]]:
    """Each row's position in a list of keys, and how each key's arm is shown."""
    positions, texts = distinct_texts(column)
    labels = column.attrs.get("value_labels", {}).get(column.name, {})
    value_labels = {_key(code): label for code, label in labels.items()}
    keys = [None if text is None else _key(text) for text in texts]
    shown: dict[str, str] = {}
    for key, text in zip(keys, texts, strict=True):
        if key is not None and text is not None:
            shown.setdefault(key, value_labels.get(key, text))
    return positions, keys, dict(sorted(shown.items()))


def active_arms(column: pd.Series, treated: ArmNames, control: ArmNames) -> list[str]:
    """The arms named as `treated`, or else all but the control."""
    name, shown = str(column.name), _read(column)[2]
    if not (controls := _named(name, shown, control)):
        raise TreesurrError(
            f'To compare each arm of "{name}" ({listing(shown.values())}) with the control, name '
            "the control with --control (control in Python)."
        )
    return _named(name, shown, treated) or [key for key in shown if key not in controls]


def assign_arms(column: pd.Series, treated: ArmNames = None, control: ArmNames = None) -> Arms:
    """Read a treatment column. Several names for one side pool those arms."""
    positions, keys, shown = _read(column)
    ones, zeros = _sides(str(column.name), shown, treated, control)
    side = np.array([1.0 if key in ones else 0.0 if key in zeros else np.nan for key in keys])
    other = np.isnan(side) & np.array([key is not None for key in keys])
    names = [" + ".join(shown[key] for key in arm) for arm in (ones, zeros)]
    if all(YES_NO.get(normalized(name)) == code for name, code in zip(names, (1, 0), strict=True)):
        names = ["Treated", "Control"]
    return Arms(side[positions], other[positions], *names)


def _key(name: object) -> str:
    """Labels that look alike are one arm, though one has full-width or invisible characters."""
    visible = "".join(each for each in str(name) if unicodedata.category(each) != "Cf")
    text = normalized(unicodedata.normalize("NFKC", visible))
    return str(cell_text(float(text))) if is_number(text) else text


def _sides(
    column: str, shown: dict[str, str], treated: ArmNames, control: ArmNames
) -> tuple[list[str], list[str]]:
    values = listing(shown.values())
    if len(shown) < 2:
        found = f"only one arm ({values})" if shown else "no values"
        raise TreesurrError(
            f'Column "{column}" has {found}. A treated and a control arm are needed.'
        )
    ones, zeros = _named(column, shown, treated), _named(column, shown, control)
    if both := set(ones) & set(zeros):
        raise TreesurrError(f'Arm "{shown[min(both)]}" is named as both treated and control.')
    if not ones and not zeros and shown.keys() <= YES_NO.keys():
        ones, zeros = ([key for key in shown if YES_NO[key] == code] for code in (1, 0))
        if ones and zeros and normalized(shown[ones[0]]) not in YES_NO:
            caution("treated-arm-assumed", column=column, arm=shown[ones[0]])
    rest = [key for key in shown if key not in ones + zeros]
    if len(rest) == 1:
        ones, zeros = ones or rest, zeros or rest
    if ones and zeros:
        return ones, zeros
    task = "Say which is which" if len(shown) == 2 else "Name two"
    raise TreesurrError(
        f'Column "{column}" has {len(shown)} values ({values}). {task} with {_REMEDY}.'
    )


def _named(column: str, shown: dict[str, str], names: ArmNames) -> list[str]:
    if names is None:
        return []
    keys: list[str] = []
    for name in names if isinstance(names, list | tuple) else [names]:
        wanted = _key(name)
        found = [key for key, text in shown.items() if wanted in (key, _key(text))]
        if not found and wanted in YES_NO:
            found = [key for key in shown if YES_NO.get(key) == YES_NO[wanted]]
        if not found:
            hint = suggestion(str(name), shown.values())
            raise TreesurrError(f'Column "{column}" has no arm "{name}". {hint}')
        if len(found) > 1:
            raise TreesurrError(
                f'In column "{column}", "{name}" could mean the codes {listing(found)}. '
                "Name the arm by a code or label that only it has."
            )
        keys += found
    return list(dict.fromkeys(keys))
