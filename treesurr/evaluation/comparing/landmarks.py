"""How long to wait: the effect that an endpoint captures at each of several landmarks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn.base import clone

from treesurr.endpoint.text import moment, paragraphs
from treesurr.errors import (
    TreesurrError,
    check_number,
    collecting,
    pass_on,
)
from treesurr.evaluation.comparing.compare import by_name
from treesurr.evaluation.comparing.report import interval_columns, measure_of
from treesurr.evaluation.comparing.standings import Standings
from treesurr.evaluation.effects import replicate
from treesurr.evaluation.held_out import score_held_out
from treesurr.evaluation.tabulating import aligned, as_json
from treesurr.figures import Interval
from treesurr.findings.finding import Finding, Severity, as_dicts
from treesurr.learners.base import Learner, as_seed
from treesurr.learners.baselines import GatesAlone
from treesurr.parallel import single_threaded
from treesurr.study.roles import as_list
from treesurr.study.study import Study, check_study
from treesurr.tables.words import normalized

# The settings that name surrogates, some of which an earlier landmark does not have.
_BY_SURROGATE = ("monotone", "cutoffs")


@dataclass(frozen=True)
class Wait:
    """Held-out effects at one landmark. `captured` needs a clear effect on the outcome."""

    landmark: float
    surrogates: tuple[str, ...]
    subjects: int
    effect: Interval
    early_events: Interval
    outcome_effect: Interval | None
    captured: Interval | None


@dataclass(frozen=True, repr=False)
class Landmarks:
    """The result of `compare_landmarks`. Print it, take its `table`, or `plot_landmarks`."""

    waits: tuple[Wait, ...]
    method: str
    measure: str
    unit: str | None
    design: str
    cautions: tuple[Finding, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row a landmark; docs/guides/survival.md explains the columns."""
        return pd.DataFrame(
            {"landmark": w.landmark, "surrogates": len(w.surrogates), "subjects": w.subjects}
            | interval_columns("effect", w.effect)
            | interval_columns("early_events", w.early_events)
            | interval_columns("outcome_effect", w.outcome_effect)
            | interval_columns("captured", w.captured)
            for w in self.waits
        )

    @property
    def basis(self) -> str:
        """What the effects are, and how they were had."""
        return (
            f"At each landmark, {self.method} is learned from what was known by then, and judged "
            f"by {self.design}. Effects are treated less control in {self.measure}, with 95% "
            "intervals. The share captured is given where the effect on the outcome is clear."
        )

    def shown(self) -> list[tuple[str, ...]]:
        """The table in words, headings first."""
        rows = [
            (
                moment(wait.landmark, self.unit),
                str(len(wait.surrogates)),
                str(wait.early_events),
                str(wait.effect),
                wait.captured.in_percent if wait.captured else "n/a",
            )
            for wait in self.waits
        ]
        return [("Landmark", "Surrogates", "Early events alone", "Endpoint", "Captured"), *rows]

    def to_dict(self) -> dict[str, Any]:
        """The table and the findings, as JSON's types."""
        rows = self.table.to_dict("records")
        return as_json({"method": self.method, "table": rows, "findings": as_dicts(self.cautions)})

    def __str__(self) -> str:
        return f"{paragraphs(self.basis)}\n\n{aligned(self.shown())}"

    __repr__ = __str__


def compare_landmarks(
    study: Study,
    landmarks: Iterable[float] | None = None,
    *,
    method: Any = "adjusted-tree",
    n_folds: int = 5,
    n_bootstrap: int = 1000,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Landmarks:
    """The effect captured against the time waited, using at each landmark only what was known.

    Parameters
    ----------
    study : Study
        One with `survival`. Its "measured" says when each surrogate becomes known.
    landmarks : list of float, optional
        The times to set beside the study's own landmark; by default its "landmarks".
    method : name or learner
    n_folds, n_bootstrap, random_state, n_jobs
        As in `compare`.
    """
    check_study(study)
    if (survival := study.survival) is None:
        raise TreesurrError("Only a time to an event has landmarks. Describe it under survival.")
    check_number("n_bootstrap", n_bootstrap, 40, 10**6, whole=True)
    given = survival.landmarks if landmarks is None else as_list(landmarks)
    times = sorted(
        {survival.at_landmark(t).scale.landmark for t in (*given, survival.scale.landmark)}
    )
    if len(times) < 2:
        raise TreesurrError(
            'There is only one landmark. Name others: "landmarks" under survival, or --at.'
        )
    seed, outcome = as_seed(random_state), study.column(study.outcome)
    ((name, learner),) = by_name([method], seed).items()
    if not isinstance(learner, Learner):
        raise TreesurrError(f'"{name}" is no endpoint. Name a method that gives a tree or formula.')
    waits, cautions = [], []
    if len(study.gates) > 1 and times[0] < survival.scale.landmark:
        cautions.append(Finding.of("gates-without-times"))
    for time in times:
        at = f"At the landmark of {moment(time, outcome.unit)}"
        try:
            with collecting() as doubts, single_threaded():
                then = study if time == survival.scale.landmark else study.at_landmark(time)
                held = score_held_out(
                    then,
                    _learners_at(then, learner, study),
                    n_folds=n_folds,
                    holdout=None,
                    trial=None,
                    seed=seed,
                    n_jobs=n_jobs,
                )
                standings = Standings(held, replicate(held, n_bootstrap, seed))
        except TreesurrError as error:
            raise TreesurrError(f"{at}: {error}") from None
        waits.append(_wait(time, then, standings))
        new = [text for text in doubts if text in then.cautions and text not in study.cautions]
        cautions += [each.within(at) for each in new if each.severity > Severity.NOTE]
    pass_on(*cautions)
    measure = measure_of(outcome, survival.scale)
    return Landmarks(tuple(waits), name, measure, outcome.unit, standings.design, tuple(cautions))


def _learners_at(then: Study, learner: Learner, study: Study) -> dict[str, Learner]:
    """Early events alone and, if any surrogate is known by then, the learner."""
    if not then.surrogates:
        return {"early": GatesAlone()}
    unknown = {*map(normalized, study.surrogates)} - {*map(normalized, then.surrogates)}
    settings = {
        key: {name: value for name, value in given.items() if normalized(name) not in unknown}
        for key in _BY_SURROGATE
        if isinstance(given := learner.get_params().get(key), dict)
    }
    return {"early": GatesAlone(), "endpoint": clone(learner).set_params(**settings)}


def _wait(time: float, then: Study, standings: Standings) -> Wait:
    early, truth = standings.entries["early"], standings.outcome_effect
    whole = standings.entries.get("endpoint", early)
    share = standings.share_captured(whole.method) if truth and truth.excludes_zero else None
    return Wait(time, then.surrogates, standings.subjects, whole.effect, early.effect, truth, share)
