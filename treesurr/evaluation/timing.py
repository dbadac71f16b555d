"""When to measure: what an endpoint shows at each landmark, or from each set of measurements."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
from sklearn.base import clone

from treesurr.errors import TreesurrError, check_number, collecting, pass_on
from treesurr.evaluation.comparison import by_name
from treesurr.evaluation.comparison_result import interval_columns, measure_of, relative_size
from treesurr.evaluation.cross_fit import replicate, score_held_out
from treesurr.evaluation.ranking import Standings
from treesurr.learners.base import Learner, as_seed
from treesurr.learners.baselines import GatesAlone
from treesurr.parallel import single_threaded
from treesurr.report.blocks import Block, Heading, Paragraph, caution_blocks, table_of
from treesurr.report.findings import Finding, Severity, as_dicts
from treesurr.report.numbers import Interval
from treesurr.report.result import Report
from treesurr.report.text import as_json, harmless, moment
from treesurr.study.roles import as_list
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import defused
from treesurr.tables.words import normalized

# The settings that name surrogates, some of which an earlier landmark does not have.
_BY_SURROGATE = ("monotone", "cutoffs")
_SELECTION = "The estimates of a row that is chosen for its results will be optimistic."


@dataclass(frozen=True)
class Wait:
    """Held-out results from what is known at one time, which has a `name` and may be a `landmark`.

    `captured` and `trial_size` need a statistically significant effect on the outcome.
    """

    name: str
    landmark: float | None
    surrogates: tuple[str, ...]
    subjects: int
    effect: Interval
    early_events: Interval | None
    outcome_effect: Interval | None
    captured: Interval | None
    trial_size: Interval | None


@dataclass(frozen=True, repr=False)
class Timing(Report):
    """The result of `compare_timing` or `compare_landmarks`. Print it, or take its `table`."""

    waits: tuple[Wait, ...]
    method: str
    measure: str
    unit: str | None
    design: str
    cautions: tuple[Finding, ...]

    @property
    def by_landmark(self) -> bool:
        """Whether the rows are landmarks, and not named sets."""
        return self.waits[0].landmark is not None

    @property
    def table(self) -> pd.DataFrame:
        """A row for each landmark or set. The columns are as in a comparison's table."""
        figures = ("effect", "early_events", "outcome_effect", "captured", "trial_size")
        rows = [
            ({"landmark": wait.landmark} if self.by_landmark else {"timing": wait.name})
            | {"surrogates": len(wait.surrogates), "subjects": wait.subjects}
            | {
                k: v
                for name in figures
                for k, v in interval_columns(name, getattr(wait, name)).items()
            }
            for wait in self.waits
        ]
        return pd.DataFrame(rows, None if self.by_landmark else [wait.name for wait in self.waits])

    @property
    def basis(self) -> str:
        """What the effects are, and how they were estimated."""
        how = (
            "For each set of measurements, {} is learned from that set alone, on the same subjects"
        )
        if self.by_landmark:
            how = "At each landmark, {} is learned from what was known by then"
        # Each landmark has its own estimate of the effect on the outcome; the sets share one.
        truth = None if self.by_landmark else self.waits[0].outcome_effect
        where = (
            f"The effect on the outcome is {truth}. If that"
            if truth
            else "Where the effect on the outcome"
        )
        return (
            f"{how.format(self.method)}, and judged by {self.design}. Effects are treated minus "
            f"control in {self.measure}, with 95% confidence intervals. {where} is statistically "
            "significant, the table gives the share of it shown, and the subjects needed "
            "relative to a trial on the outcome."
        )

    def shown(self) -> list[tuple[str, ...]]:
        """The table in words, headings first."""
        rows = [
            {
                "Landmark" if self.by_landmark else "Measured": harmless(wait.name),
                "Surrogates": str(len(wait.surrogates)),
                **({"Early events alone": str(wait.early_events)} if wait.early_events else {}),
                "Endpoint": str(wait.effect),
                "Share shown": wait.captured.in_percent if wait.captured else "n/a",
                "Subjects needed": relative_size(wait.trial_size),
            }
            for wait in self.waits
        ]
        return [tuple(rows[0]), *(tuple(row.values()) for row in rows)]

    def to_csv(self) -> str:
        """The `table`, with no name that a spreadsheet would run."""
        table = self.table.map(lambda cell: defused(cell) if isinstance(cell, str) else cell)
        return table.to_csv(index=False, lineterminator="\n")

    def to_dict(self) -> dict[str, Any]:
        """The table and the findings, as JSON's types."""
        rows = self.table.to_dict("records")
        return as_json({"method": self.method, "table": rows, "findings": as_dicts(self.cautions)})

    def blocks(self) -> list[Block]:
        """How the rows were judged, their table, and any cautions."""
        caption = "The treatment effect on the endpoint, by the time at which it is measured."
        table = table_of(self.shown(), caption)
        return [
            Heading("Choice of landmark" if self.by_landmark else "When to measure", 1),
            Paragraph((self.basis, _SELECTION)),
            replace(table, widths=(1.3, 1.3, *[2.2] * (len(table.header) - 2))),
            *caution_blocks(self.cautions, warned=True),
        ]


def compare_timing(
    study: Study,
    timing: Mapping[str, str | Iterable[str]],
    *,
    method: Any = "adjusted-tree",
    n_folds: int = 5,
    n_bootstrap: int = 1000,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Timing:
    """The share of the effect shown, and the subjects needed, for each named set of measurements.

    Parameters
    ----------
    study : Study
    timing : dict
        Each set's name, such as "year 1", and its surrogates among the study's, by name or pattern.
    method : name or learner
    n_folds, n_bootstrap, random_state, n_jobs
        As in `compare`.
    """
    check_study(study)
    if not isinstance(timing, Mapping) or not timing:
        raise TreesurrError(
            'Name the sets of measurements to compare: {"year 1": ["earn1"], …} in Python, '
            "[comparison.timing] in a study file, or --timing."
        )
    stages = [
        _Stage(str(name), None, partial(study.with_surrogates, names))
        for name, names in timing.items()
    ]
    for stage in stages:  # A mistake is told before the slow work.
        with stage.naming():
            stage.study()
    return _compared(study, stages, method, n_folds, n_bootstrap, random_state, n_jobs)


def compare_landmarks(
    study: Study,
    landmarks: Iterable[float] | None = None,
    *,
    method: Any = "adjusted-tree",
    n_folds: int = 5,
    n_bootstrap: int = 1000,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Timing:
    """How much of the effect an endpoint shows at each landmark, from what was known by then.

    Parameters
    ----------
    study : Study
        One with `survival`. Its "measured" says when each surrogate becomes known.
    landmarks : list of float, optional
        The times to compare with the study's own landmark; by default its "landmarks".
    method : name or learner
    n_folds, n_bootstrap, random_state, n_jobs
        As in `compare`.
    """
    check_study(study)
    if (survival := study.survival) is None:
        raise TreesurrError("Only a time to an event has landmarks. Describe it under survival.")
    given = survival.landmarks if landmarks is None else as_list(landmarks)
    times = sorted(
        {survival.at_landmark(t).scale.landmark for t in (*given, survival.scale.landmark)}
    )
    if len(times) < 2:
        raise TreesurrError(
            'There is only one landmark. Name others: "landmarks" under survival, or --at.'
        )
    untimed = len(study.gates) > study.gating.n_timed and times[0] < survival.scale.landmark
    doubts = [Finding.of("gates-without-times")] if untimed else []

    def then(time: float) -> Study:
        return study if time == survival.scale.landmark else study.at_landmark(time)

    unit = study.column(study.outcome).unit
    stages = [_Stage(moment(time, unit), time, partial(then, time)) for time in times]
    return _compared(study, stages, method, n_folds, n_bootstrap, random_state, n_jobs, doubts)


@dataclass(frozen=True)
class _Stage:
    """What is known at one time: the `study` as it then stands."""

    name: str
    landmark: float | None
    study: Callable[[], Study]

    @property
    def place(self) -> str:
        return f'For "{self.name}"' if self.landmark is None else f"At the landmark of {self.name}"

    @contextmanager
    def naming(self) -> Iterator[None]:
        try:
            yield
        except TreesurrError as error:
            raise TreesurrError(f"{self.place}: {error}") from None


def _compared(
    study: Study,
    stages: Sequence[_Stage],
    method: Any,
    n_folds: int,
    n_bootstrap: int,
    random_state: int | None,
    n_jobs: int | None,
    doubts: Sequence[Finding] = (),
) -> Timing:
    check_number("n_bootstrap", n_bootstrap, 40, 10**6, whole=True)
    seed, outcome = as_seed(random_state), study.column(study.outcome)
    ((name, learner),) = by_name([method], seed).items()
    if not learner.yields_endpoint:
        raise TreesurrError(
            f'"{name}" is not an endpoint. Name a method that gives a tree or formula.'
        )
    waits, cautions = [], [*doubts]
    for stage in stages:
        with stage.naming(), collecting(), single_threaded():
            then = stage.study()
            learners = _learners_at(then, learner, study)
            held = score_held_out(
                then, learners, n_folds=n_folds, holdout=None, trial=None, seed=seed, n_jobs=n_jobs
            )
            standings = Standings(held, replicate(held, n_bootstrap, seed))
        waits.append(_wait(stage, then, standings))
        new = (each for each in then.cautions if each not in study.cautions)
        cautions += [each.within(stage.place) for each in new if each.severity > Severity.NOTE]
    pass_on(*cautions)
    competing = bool(study.survival and study.survival.outcome.competing)
    measure = measure_of(outcome, study.survival.scale if study.survival else None, competing)
    return Timing(tuple(waits), name, measure, outcome.unit, standings.design, tuple(cautions))


def _learners_at(then: Study, learner: Learner, study: Study) -> dict[str, Learner]:
    """Any early events alone and, if any surrogate is known by then, the learner."""
    if not then.surrogates:
        return {"early": GatesAlone()}
    unknown = {*map(normalized, study.surrogates)} - {*map(normalized, then.surrogates)}
    settings: dict[str, Any] = {
        key: {name: value for name, value in given.items() if normalized(name) not in unknown}
        for key in _BY_SURROGATE
        if isinstance(given := learner.get_params().get(key), dict)
    }
    if learner.get_params().get("variables") is not None:  # Each time has its own measurements.
        settings["variables"] = None
    early: dict[str, Learner] = {"early": GatesAlone()} if then.gates else {}
    return early | {"endpoint": clone(learner).set_params(**settings)}


def _wait(stage: _Stage, then: Study, standings: Standings) -> Wait:
    truth, early = standings.outcome_effect, standings.entries.get("early")
    *_, whole = standings.entries.values()
    clear = bool(truth and truth.excludes_zero)
    return Wait(
        name=stage.name,
        landmark=stage.landmark,
        surrogates=then.surrogates,
        subjects=standings.subjects,
        effect=whole.effect,
        early_events=early.effect if early else None,
        outcome_effect=truth,
        captured=standings.share_captured(whole.method) if clear else None,
        trial_size=whole.trial_size if clear else None,
    )
