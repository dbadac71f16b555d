"""The gates of a study: which subjects they stop, and the score that each fixes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.arithmetic import at_landmark, rounded, stopped_at
from treesurr.endpoint.checks import check_labels, check_timed, flag_columns, with_blanks_as_no
from treesurr.endpoint.rule import UNKNOWN, EventTime, Gate, GatedRule, Variable
from treesurr.errors import TreesurrError, check_number
from treesurr.report.findings import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.roles import read_variable
from treesurr.study.time_to_event import Survival, codes_seen, durations
from treesurr.tables.columns import find_column
from treesurr.ties import Numerics

LEARN = "learn"
SIGNIFICANT_DIGITS = 4
CLEAR = 3.0  # standard errors


@dataclass(frozen=True)
class Gating:
    """The gates' columns in order, each with its stated score, or None if that is to be learned.

    In the `flags` a blank is no. `codes` are what an endpoint remembers of each event column.
    """

    stated: dict[str, float | None]
    survival: Survival | None
    flags: tuple[str, ...] = ()
    codes: dict[str, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, composite: Any, survival: Survival | None, frames: Sequence[pd.DataFrame]) -> Self:
        """An event by the landmark comes first, then a competing one, then `composite` in order."""
        if composite is not None and not isinstance(composite, Mapping):
            raise TreesurrError(
                f'composite must map yes/no columns to a score or to "{LEARN}"; got {composite!r}.'
            )
        stated: dict[str, float | None] = {}
        low, high = -math.inf, math.inf
        if survival:
            stated[survival.outcome.event.name] = None if survival.scale.measure == "rmst" else 0.0
            low, high = 0, survival.limits[1]
            stated |= dict.fromkeys(survival.outcome.answers[1:], high)
        for given, score in (composite or {}).items():
            name = str(find_column(frames[0], given).name)
            if name in stated:
                raise TreesurrError(f'"{name}" is a gate already. Take it out of composite.')
            learned = isinstance(score, str) and score == LEARN
            if not learned:
                check_number(f'The score for "{name}", unless it is "{LEARN}",', score, low, high)
            stated[name] = None if learned else float(score)
        gating = cls(stated, survival)
        rule = gating.rule()
        flags = [n for n in rule.asked if any(n in flag_columns(frame, rule) for frame in frames)]
        codes: dict[str, dict[str, str]] = {}
        for each, frame in product(gating.event_times, frames):
            seen = codes_seen(find_column(frame, each.event.name), each.event)
            known = codes.setdefault(each.event.name, {})
            known |= {code: label for code, label in seen.items() if label or code not in known}
        return replace(gating, flags=tuple(flags), codes=codes)

    def rule(self, variables: Sequence[Variable] = ()) -> GatedRule:
        """The steps ahead of any rule of this study, with no scores yet."""
        gates = tuple(Gate(variable=name, score=0) for name in self.stated)
        return GatedRule(
            variables=tuple(variables), event_times=self.event_times, gates=gates, flags=self.flags
        )

    @property
    def n_timed(self) -> int:
        """How many of the first gates are the outcome's own: its event, and any competing one."""
        return len(self.survival.outcome.answers) if self.survival else 0

    def checked(self, frame: pd.DataFrame, trials: Integers) -> pd.DataFrame:
        """The table with its flags filled in, unless its events cannot be read as they stand."""
        rule = self.rule()
        check_labels(frame, rule, lambda name: self.codes.get(name, {}))
        frame = with_blanks_as_no(frame, rule, trials)
        for each in self.event_times:
            time, status = (
                durations(find_column(frame, each.time)),
                read_variable(frame, each.event),
            )
            for trial in np.unique(trials):
                check_timed(each, time[trials == trial], status[trials == trial])
            check_timed(each, time, status)
        return frame

    @property
    def event_times(self) -> tuple[EventTime, ...]:
        """The times that are cut at the landmark: the outcome's, then any surrogates'."""
        return (self.survival.outcome, *self.survival.surrogates) if self.survival else ()

    def with_times(self, surrogates: Sequence[str]) -> tuple[str, ...]:
        """The surrogates, with both columns of each that is a time: when, and whether at all."""
        cut = [name for each in self.event_times[1:] for name in (each.time, each.event.name)]
        return tuple(dict.fromkeys((*surrogates, *cut)))

    @property
    def cut_variables(self) -> dict[str, Variable]:
        """What those columns are once cut at the landmark."""
        return {
            variable.name: variable
            for each in self.event_times[1:]
            for variable in (
                Variable(name=each.time),
                Variable(name=each.event.name, kind="yes-no"),
            )
        }

    def at_landmark(self, landmark: float) -> Self:
        """The same gates, with every time cut at another landmark."""
        assert self.survival is not None
        return replace(self, survival=self.survival.at_landmark(landmark))

    def read(self, frame: pd.DataFrame, variables: Sequence[Variable]) -> tuple[Floats, Integers]:
        """The surrogates (n, d) as of the landmark, NaN behind a gate; and each row's gate.

        That is k if gate k stops the row, −k if it has no answer there, and 0 if it passes all.
        """
        rule = self.rule(variables)
        times = {each.time: durations(find_column(frame, each.time)) for each in self.event_times}
        others = {v.name: read_variable(frame, v) for v in rule.inputs if v.name not in times}
        others |= {name: np.nan_to_num(others[name]) for name in self.flags}
        columns = at_landmark(times | others, self.event_times)
        stopped = stopped_at(rule, columns, len(frame))
        if (unknown := stopped == UNKNOWN).any():
            stopped[unknown] = -1 - np.isnan([columns[n][unknown] for n in self.stated]).argmax(0)
        seen = (rounded(columns[each.name], each.decimals) for each in variables)
        values = np.column_stack([np.empty((len(frame), 0)), *seen])
        values[stopped != 0] = np.nan
        return values, stopped

    def gates(
        self, cohort: Cohort, otherwise: Sequence[Gate] = (), *, coarse: bool = False
    ) -> tuple[Gate, ...]:
        """The gates with their scores. A learned one is the mean outcome of those that it stops.

        A part of a study, or a validation trial, that has no such subject takes `otherwise`.
        If `coarse`, a learned score has only the decimals that the data support.
        """
        gates = []
        for number, (name, score) in enumerate(self.stated.items(), 1):
            stopped = cohort.take(cohort.gate == number).with_known_outcome()
            if score is None and len(stopped):
                weights = stopped.weight if stopped.in_population.any() else None
                numerics = cohort.numerics.for_data(plain=bool((stopped.weight == 1).all()))
                mean = float(np.average(stopped.outcome, weights=weights))
                score = _rounded(mean, cohort, numerics, coarse)
            elif score is None:
                score = otherwise[number - 1].score if otherwise else self._unseen(number, name)
            gates.append(Gate(variable=name, score=score))
        return tuple(gates)

    def _unseen(self, number: int, name: str) -> float:
        if self.survival and number == 1:
            return self.survival.scale.landmark / 2
        raise TreesurrError(
            f'The score for "{name}" cannot be learned: no subject with that intercurrent event '
            "has an outcome. State a number for it in composite."
        )

    def cautions(self, cohort: Cohort) -> list[Finding]:
        """On a stated score that the recorded outcomes contradict, and a learned one from few."""
        found = []
        for number, (name, score) in enumerate(self.stated.items(), 1):
            outcomes = cohort.outcome[(cohort.gate == number) & cohort.has_outcome]
            if number <= self.n_timed:
                continue
            if score is None and len(outcomes) < 10:
                found.append(Finding.of("event-score-from-few", event=name, subjects=len(outcomes)))
            elif score is not None and len(outcomes) > 1:
                mean, error = outcomes.mean(), outcomes.std(ddof=1) / math.sqrt(len(outcomes))
                if abs(mean - score) > CLEAR * error + 1e-9 * abs(score):
                    found.append(
                        Finding.of("event-score-contradicted", event=name, score=score, mean=mean)
                    )
        return found


def _rounded(score: float, cohort: Cohort, numerics: Numerics, coarse: bool) -> float:
    spread = float(np.nanstd(cohort.outcome)) or abs(score) or 1.0
    decimals = SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(spread))
    return numerics.to_decimals(score, supported_decimals(cohort, spread) if coarse else decimals)


def supported_decimals(cohort: Cohort, spread: float) -> int:
    """For scores with this standard deviation: two digits of it, and at least the first digit of
    the mean outcome's standard error, since no leaf's mean is known better than that."""
    outcomes = cohort.outcome[cohort.has_outcome]
    error = float(outcomes.std()) / math.sqrt(len(outcomes)) or spread
    return -math.floor(math.log10(min(spread / 10, error)) + cohort.numerics.slack())


def past_the_gates(
    gates: Sequence[Gate], stopped: Integers, predictors: Floats, model: Callable[[Floats], Floats]
) -> Floats:
    """A model's value at each row; a gate's score where one stops it; or else NaN."""
    values = np.array([np.nan, *(gate.score for gate in gates)])[stopped.clip(0)]
    if (known := ~np.isnan(predictors).any(axis=1) & (stopped == 0)).any():
        values[known] = model(predictors[known])
    return values
