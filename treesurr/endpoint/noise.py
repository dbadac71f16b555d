"""Rounding noise: in floating point 7.9 − 8.6 is −0.6999999999999993, which is above −0.7."""

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.arithmetic import Columns, evaluate, rounded
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.report.findings import Finding
from treesurr.report.text import harmless

# As shares of a column's size: the error of a few operations in double precision, and in single.
DOUBLE_NOISE, SINGLE_NOISE = 1e-11, 1e-5
# Values are on a grid if each is within this share of a step from it.
OFF_THE_GRID = 1e-3
MOST_RECORDED = 6
# Enough to drop the noise, and nothing else, of a ratio or another value that is on no grid.
FINE_DECIMALS = 8


def recorded_decimals(values: Floats) -> int | None:
    """The fewest decimals that hold all the values but for noise; None if they need many."""
    known = values[np.isfinite(values)]
    if not known.size or (size := np.abs(known).max()) > 1e12:
        return None
    for decimals in range(MOST_RECORDED + 1):
        noise = min(OFF_THE_GRID * 10.0**-decimals, SINGLE_NOISE * size)
        if np.abs(known - rounded(known, decimals)).max() <= noise:
            return decimals
    return None


def noise_cautions(rule: Rule, description: Description, columns: Columns) -> list[Finding]:
    """A caution for each of the cut `columns` in which noise at a threshold changes a score."""
    findings = []
    for name in (each.name for each in rule.variables if each.kind == "number"):
        if name in rule.decimals:
            continue
        values, shown = columns[name], description.column(name)
        size = max(abs(shown.low or 0), abs(shown.high or 0))
        rows, meant, decimals = _beside_thresholds(values, rule.thresholds(name), size)
        if not rows.size:
            continue
        given = {key: column[rows] for key, column in columns.items()}
        with np.errstate(over="ignore"):
            now, then = (evaluate(rule, each, len(rows)) for each in (given, given | {name: meant}))
        if (changed := (now != then) & ~(np.isnan(now) & np.isnan(then))).any():
            first = changed.argmax()
            findings.append(
                Finding.of(
                    "noise-at-threshold",
                    column=harmless(name),
                    values=len(rows),
                    changed=int(changed.sum()),
                    example=repr(float(given[name][first])),
                    threshold=float(meant[first]),
                    decimals=decimals,
                    is_time=name in rule.landmarks,
                )
            )
    return findings


def _beside_thresholds(
    values: Floats, thresholds: list[float], size: float
) -> tuple[np.ndarray, Floats, int]:
    """The rows within noise of a threshold and not on it, those thresholds, and decimals to use.

    Noise of single precision is told from a real difference only where all values are on a grid.
    """
    rows, meant = np.empty(0, dtype=np.intp), np.empty(0)
    for cut in thresholds:
        margin = SINGLE_NOISE * max(size, abs(cut))
        near = np.flatnonzero((values >= cut - margin) & (values <= cut + margin))
        near = near[values[near] != cut]
        rows, meant = np.append(rows, near), np.append(meant, np.full(len(near), cut))
    decimals = recorded_decimals(values) if rows.size else None
    is_noise = np.abs(values[rows] - meant) <= DOUBLE_NOISE * np.maximum(size, np.abs(meant))
    if decimals is not None:
        is_noise |= rounded(values[rows], decimals) == meant
    return rows[is_noise], meant[is_noise], FINE_DECIMALS if decimals is None else decimals
