"""Do a sampler's draws look like the real surrogates of subjects that it never saw?"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from treesurr.arrays import Floats

FALSE_ALARM_RATE = 0.01
# Smaller differences are let pass even where the data are plentiful enough to prove them.
LARGE_DISTANCE, LARGE_CORRELATION_GAP = 0.1, 0.2


@dataclass(frozen=True)
class Mismatch:
    """How far one feature of the draws is from the real values, and the p-value of that."""

    what: str
    distance: float
    p_value: float
    large: bool


def mismatches(
    real: Floats, draws: Floats, names: Sequence[str], n_learned: int, rng: np.random.Generator
) -> list[Mismatch]:
    """Compare one arm's held-out subjects (n, d) with their own draws (n, L, d).

    A real value's rank among its draws is uniform if the sampler is right. That is tested among
    all subjects, and in the thirds with the lowest and highest draws, where a wrong spread shows.
    """
    below, level = (draws < real[:, None]).sum(axis=1), (draws == real[:, None]).sum(axis=1)
    ranks = (below + rng.random(real.shape) * (level + 1)) / (draws.shape[1] + 1)
    found = []
    for j, name in enumerate(names):
        low, _, high = np.array_split(np.argsort(draws[..., j].mean(axis=1), kind="stable"), 3)
        for rows in (np.arange(len(real)), low, high):
            distance = float(stats.kstest(ranks[rows, j], "uniform", method="asymp").statistic)
            p_value = stats.kstwobign.sf(distance * np.sqrt(_effective(len(rows), real, n_learned)))
            what = f'the distribution of "{name}"'
            found.append(Mismatch(what, distance, p_value, distance > LARGE_DISTANCE))
    gaps = np.abs(_correlations(real) - _correlations(draws.reshape(-1, len(names))))
    for j, k in combinations(range(len(names)), 2):
        p_value = 2 * stats.norm.sf(gaps[j, k] * np.sqrt(_effective(len(real), real, n_learned)))
        what = f'the correlation of "{names[j]}" with "{names[k]}"'
        found.append(Mismatch(what, gaps[j, k], p_value, gaps[j, k] > LARGE_CORRELATION_GAP))
    return found


def alarms(found: Sequence[Mismatch]) -> list[str]:
    """The features that differ by much, and by more than chance would give in so many tests."""
    level = FALSE_ALARM_RATE / max(len(found), 1)
    return list(dict.fromkeys(m.what for m in found if m.large and m.p_value < level))


def _effective(n_tested: int, real: Floats, n_learned: int) -> float:
    """The size of a one-sample test that allows for the sampler's own sampling error."""
    return n_tested / (1 + len(real) / n_learned)


def _correlations(values: Floats) -> Floats:
    """Rank correlations, which a few extreme values cannot sway; 0 for a constant."""
    centred = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    lengths = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(lengths > 0, lengths, 1.0)
    return unit.T @ unit
