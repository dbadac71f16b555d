"""How much worse the treated arm's imputed scores could be before the finding is lost."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from treesurr.arrays import Flags
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.rubins_rules import pooled
from treesurr.trial.subjects import Subjects

N_SHIFTS = 61
# The curve runs this far each way, in standard deviations of the score, if there is no point.
REACH = 1.0


def tipping(
    tables: Sequence[Subjects], found: Sequence[Estimate], imputed: Flags, confidence: float
) -> tuple[float | None, pd.DataFrame]:
    """The tipping point, and the analysis at each of a range of shifts around it.

    `found` holds each table's analysis, and `imputed` marks the subjects whose scores are shifted.
    There is no point if the effect is not significant to begin with.
    """
    # In each table the effect is linear in the shift and its variance quadratic, so three
    # analyses give them at every shift. The degrees of freedom are kept.
    unit = float(np.nanstd(tables[0].score))
    sides = [
        [table.effect(table.score + shift * imputed[table.row]) for table in tables]
        for shift in (-unit, unit)
    ]
    three = sides[0], found, sides[1]
    lines = np.polyfit([-1, 0, 1], [[each.effect for each in lot] for lot in three], 1)
    curves = np.polyfit([-1, 0, 1], [[each.std_error**2 for each in lot] for lot in three], 2)

    def at(shift: float) -> Estimate:
        effects, errors = np.polyval(lines, shift / unit), np.polyval(curves, shift / unit) ** 0.5
        return pooled([*map(Estimate, effects, errors, [each.df for each in found])])

    def margin(shift: float) -> float:
        return at(shift).p_value - (1 - confidence)

    point, shifts = None, np.linspace(-REACH * unit, REACH * unit, N_SHIFTS)
    slope, effect = lines.mean(axis=1)
    if margin(0) < 0 and slope:
        point = float(brentq(margin, 0, -unit * effect / slope, xtol=1e-12 * unit))
        far = np.sign(point) * max(1.5 * abs(point), REACH * unit / 2)
        shifts = np.sort(np.linspace(-0.2, 1, N_SHIFTS).round(2) * far) + 0.0
    rows = [
        (shift, each.effect, *each.at(confidence).ci, each.p_value)
        for shift, each in zip(shifts, map(at, shifts), strict=True)
    ]
    return point, pd.DataFrame(rows, columns=["shift", "effect", "low", "high", "p_value"])
