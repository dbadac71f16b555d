"""Nothing from after the landmark may reach the rule: no late visit, and no uncut time."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.variable import Variable
from treesurr.errors import TreesurrError, caution
from treesurr.study.gates import Gating
from treesurr.study.survival import Survival
from treesurr.tables.columns import as_numbers, find_column
from treesurr.tables.occasions import check_taken_by
from treesurr.tables.unit_names import SECONDS_IN, time_unit

OFTEN = 0.02  # the share of a column's values that lie past the landmark
# How many values would exceed their subject's follow-up by chance, for it to be suspect, and
# conclusive, that none does. A few in a hundred of those are allowed as slips in the data.
SUSPECT, CONCLUSIVE, SLIPS = 7, 20, 0.03
_NAME_OF_A_TIME = re.compile(r"time|(day|week|month|year)s?$|(day|week|month)s_to", re.I)


def check_known_by_the_landmark(
    frame: pd.DataFrame, surrogates: Sequence[Variable], gating: Gating, units: Mapping[str, str]
) -> None:
    """Refuse a surrogate or a gate that holds what happened after the landmark."""
    if (survival := gating.survival) is None:
        return
    outcome, numbers = survival.outcome.time, [v.name for v in surrogates if v.kind == "number"]
    follow_up, unit = as_numbers(find_column(frame, outcome)), time_unit(units.get(outcome))
    for name in (*gating.stated, *(variable.name for variable in surrogates)):
        if survival.is_cut(name) or (landmark := _first_used(name, survival)) is None:
            continue
        check_taken_by(frame, name, landmark, outcome, unit)
        own = time_unit(units.get(name))
        if name in numbers and (own or name not in units):
            factor = SECONDS_IN[own] / SECONDS_IN[unit] if own and unit else 1
            _check_no_time(name, factor * as_numbers(find_column(frame, name)), follow_up, landmark)


def _first_used(name: str, survival: Survival) -> float | None:
    """The earliest of the study's landmarks at which the column counts as known."""
    known = survival.measured.get(name, survival.stated_landmark)
    landmarks = (survival.scale.landmark, *survival.landmarks)
    return min((landmark for landmark in landmarks if landmark >= known), default=None)


def _check_no_time(name: str, values: Floats, follow_up: Floats, landmark: float) -> None:
    """A time never exceeds its subject's follow-up, whereas a measurement of that size does."""
    both = ~np.isnan(values + follow_up)
    values, follow_up = values[both], follow_up[both]
    late = int((values > landmark).sum())
    if late <= OFTEN * len(values):
        return
    # A time that is censored equals the follow-up, which a measurement does only by chance.
    ordered = np.sort(follow_up)
    above = np.searchsorted(ordered, values, "left").mean()
    tied = np.searchsorted(ordered, values, "right").mean() - above
    evidence = above + max((values == follow_up).sum() - tied, 0)
    is_suspect = evidence >= SUSPECT or _NAME_OF_A_TIME.search(name)
    if not is_suspect or (values > follow_up).sum() > SLIPS * evidence:
        return
    if evidence < CONCLUSIVE:
        caution("surrogate-like-a-time", column=name, late=late, landmark=landmark)
        return
    raise TreesurrError(
        f'Surrogate "{name}" seems to be a time to an event: it stays within each subject\'s '
        f"follow-up, and {late:,} of its {len(values):,} values are after the landmark, "
        f"{landmark:g}, so the rule would see the future. Declare it under [survival], so that it "
        f'is cut at the landmark: surrogates = {{ "{name}" = {{ blank = "never" }} }} if a blank '
        f'means that the event never happened, or else surrogates = {{ "{name}" = "ITS EVENT '
        'COLUMN" }. If it is no time, state its unit under [units].'
    )
