"""Noticing a value that outweighs the rest of its column, as a data-entry error does."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr

from treesurr.arrays import Floats
from treesurr.findings.finding import Finding
from treesurr.study.covariates import Covariate
from treesurr.tables.columns import find_column, row_name
from treesurr.tables.missing_codes import likely_codes

MOST_SLIPS = 3  # Looking for a few at once keeps one from hiding another.
LEAST_GAP = 12  # Real liver tests have had one patient ten times as far out as any other.
LEVEL = 0.01
FEWEST_IN_TAIL = 8
LEAST_SLOPE = 0.5  # About a normal distribution's. Tied values would otherwise give a flat tail.


def dominance_cautions(frame: pd.DataFrame, columns: Mapping[str, Floats]) -> list[Finding]:
    """A caution for each dominating value. `columns` are the frame's, NaN where not used.

    It goes into an endpoint's record, so it says where the value is and not what it is.
    """
    return [
        Finding.of(
            "value-dominates",
            column=name,
            row=row_name(find_column(frame, name), position),
            times=float(f"{times:.1g}"),
        )
        for name, values in columns.items()
        for position, times in dominating(values).items()
        if values[position] not in likely_codes(values)
    ]


def numeric_covariates(matrix: Floats, coding: Sequence[Covariate]) -> dict[str, Floats]:
    """The columns of X that are numbers, by name."""
    starts = np.cumsum([0, *(covariate.width for covariate in coding)])
    pairs = zip(coding, starts, strict=False)
    return {each.variable.name: matrix[:, at] for each, at in pairs if each.categories is None}


def dominating(values: Floats) -> dict[int, float]:
    """Each such value's position, and its distance from the median over the largest other one.

    Its squared distance exceeds the others' sum, a wide gap lies between it and them, and their
    tail does not explain it.
    """
    known = values[~np.isnan(values)]
    if len(known) < 2 * FEWEST_IN_TAIL:
        return {}
    distances = np.nan_to_num(np.abs(values - np.median(known)))
    ranked = np.sort(distances[distances > 0])[::-1]
    for count in range(MOST_SLIPS, 0, -1):
        if len(others := ranked[count:]) < FEWEST_IN_TAIL:
            continue
        least = ranked[count - 1]
        outweighs = least >= LEAST_GAP * others[0] and ((others / least) ** 2).sum() < 1
        if outweighs and _chance_of(least, others) < LEVEL:
            far = np.flatnonzero(distances >= least).tolist()
            return {position: float(distances[position] / others[0]) for position in far}
    return {}


def _chance_of(distance: float, others: Floats) -> float:
    """A bound on the chance of so large a maximum, if the `others` have a lognormal tail.

    The tail is the line through the upper half of their logarithms' normal quantile plot.
    """
    n = len(others)
    tail = np.log(others[: max(n // 2, FEWEST_IN_TAIL)])
    quantiles = -ndtri((np.arange(len(tail)) + 1.5) / (n + 1))
    slope = max(np.polyfit(quantiles, tail, 1)[0], LEAST_SLOPE)
    z = quantiles.mean() + (np.log(distance) - tail.mean()) / slope
    return float((n + 1) * stdtr(len(tail) - 2, -z))
