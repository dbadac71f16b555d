"""Simulated trials of many drugs, whose true effects on surrogates and outcome are known."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from treesurr.errors import check_number
from treesurr.study.study import Study

# The correlation between a drug's true effects on s1 and on the outcome.
TRIAL_CASES = {"faithful": 1.0, "unrelated": 0.0}
WITHIN_ARMS = 0.9  # the correlation of s1 with the outcome, in both cases
MEAN_EFFECT, EFFECT_SD = 0.4, 0.3
FEWEST_IN_A_TRIAL = 6


@dataclass(frozen=True, eq=False)
class ManyTrials:
    """Randomized trials of different drugs, one more that the study has not seen, and the truth.

    Attributes
    ----------
    data, trial : DataFrame
        Columns `trial`, x1, `arm`, the surrogates s1 and s2, and `y`.
    effects : DataFrame
        The true effects on s1, s2 and y, with a row for each past trial.
    ate : float
        The new trial's true effect on the outcome.
    """

    data: pd.DataFrame = field(repr=False)
    trial: pd.DataFrame = field(repr=False)
    effects: pd.DataFrame = field(repr=False)
    ate: float

    @cached_property
    def study(self) -> Study:
        """The past trials' `data`, with its roles."""
        return Study(
            self.data,
            treatment="arm",
            outcome="y",
            surrogates=["s1", "s2"],
            covariates=["x1"],
            randomized=True,
            trial="trial",
        )


def many_trials(
    case: str, n_trials: int, n: int, n_new: int | None, rng: np.random.Generator
) -> ManyTrials:
    """`n` subjects, shared evenly among the past trials. Every other one treats two in three."""
    check_number("n_trials", n_trials, 1, 10**4, whole=True)
    check_number(f"For {n_trials:,} trials, n", n, FEWEST_IN_A_TRIAL * n_trials, whole=True)
    correlation = TRIAL_CASES[case]
    first, second, own = rng.normal(size=(3, n_trials + 1))
    standard = {"s1": first, "s2": second, "y": correlation * first + (1 - correlation) * own}
    effects = MEAN_EFFECT + EFFECT_SD * pd.DataFrame(standard, index=range(1, n_trials + 2))
    sizes = [n // n_trials + (k < n % n_trials) for k in range(n_trials)]
    *past, new = (
        _trial(number, effects.loc[number], size, rng)
        for number, size in enumerate([*sizes, n_new or sizes[0]], 1)
    )
    data = pd.concat(past, ignore_index=True)
    return ManyTrials(data, new, effects.iloc[:-1], float(effects["y"].iloc[-1]))


def _trial(number: int, effects: pd.Series, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Within an arm both surrogates have a variance of 1, and only s1 bears on the outcome."""
    arm = rng.permutation(np.arange(n) < n * (1 / 2 if number % 2 else 2 / 3)).astype(int)
    x1, first, second, own = rng.normal(size=(4, n))
    untreated = rng.normal(scale=0.3) + 0.6 * x1 + 0.8 * first
    noise = math.sqrt(1 / WITHIN_ARMS**2 - 1) * own
    controls = {"s1": untreated, "s2": second, "y": untreated + noise}
    measured = {name: values + arm * effects[name] for name, values in controls.items()}
    return pd.DataFrame({"trial": number, "x1": x1, "arm": arm, **measured})
