"""Past data with a role for each column."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Integers
from treesurr.endpoint.record import Column, RowCount
from treesurr.errors import TreesurrError, caution, collecting, suggestion
from treesurr.study.agreement import look_like_the_same_people, range_cautions
from treesurr.study.arms import ArmNames, assign_arms
from treesurr.study.balance import imbalance_cautions
from treesurr.study.cohort import Cohort, effective_sample_size
from treesurr.study.covariates import learn_covariates
from treesurr.study.identifiers import check_different_people, subject_column
from treesurr.study.intake import Intake, check_enough, count_rows, stack, take_in
from treesurr.study.population import Population
from treesurr.study.roles import (
    as_list,
    check_one_role_each,
    expand,
    measure,
    respelt,
)
from treesurr.tables.columns import (
    as_frame,
    check_unique,
    find_column,
    fold,
    matching_names,
    table_name,
)


class Study:
    """Past data, checked and ready to learn from.

    Parameters
    ----------
    data : DataFrame
        A row a subject. A row without an outcome still serves the treatment cohort, and a row
        without a treatment the outcome cohort. It is read once and never changed.
    treatment, outcome : str
        The columns T and Y. The outcome is continuous, 0/1 or yes/no.
    surrogates, covariates : list of str
        The early measurements S and the baseline covariates X, by name or pattern ("*_24m").
    randomized : bool
        Whether treatment was assigned at random, with one probability for everyone.
    treated, control : value or list of values
        The arms to compare; a list pools arms. Not needed for 0/1, true/false or yes/no.
    outcome_data : DataFrame, optional
        Other people, with X, S and Y. Then `data` needs only X, T and S.
    subject : str, optional
        A column of identifiers, which must not repeat. By default USUBJID, record_id or the like.
    ordinal : dict, optional
        For a column of ordered categories, its levels from lowest to highest.
    categorical : list of str, optional
        Covariates to treat as unordered categories although they look like numbers.
    inclusion : str or list of str, optional
        The future trial's inclusion criteria, such as "age >= 18".
    density_ratio : str, optional
        A column of p_trial(x) / p_observed(x).
    labels, units : dict, optional
        How columns are shown in diagrams and documents.

    Attributes
    ----------
    accounting : tuple of RowCount
        What became of the rows, by arm.
    cautions : tuple of str
        What the user was told while the data were read.
    """

    def __init__(
        self,
        data: Any,
        *,
        treatment: str,
        outcome: str,
        surrogates: str | Iterable[str],
        covariates: str | Iterable[str] | None = None,
        randomized: bool = False,
        treated: ArmNames = None,
        control: ArmNames = None,
        outcome_data: Any = None,
        subject: str | None = None,
        ordinal: Mapping[str, Sequence[Any]] | None = None,
        categorical: str | Iterable[str] | None = None,
        inclusion: str | Sequence[str] | None = None,
        density_ratio: str | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        surrogates = as_list(surrogates)
        tables = [data] if outcome_data is None else [data, outcome_data]
        frames = [respelt(as_frame(table), surrogates) for table in tables]
        first, last = frames[0], frames[-1]
        for frame in frames:
            if len(frame) == 0:
                raise TreesurrError(f"{table_name(frame)} has too few rows: none at all.")
        if not isinstance(randomized, bool | np.bool_):
            raise TreesurrError(f"randomized must be True or False; got {randomized!r}.")
        self.randomized = bool(randomized)
        self.treatment = str(find_column(first, treatment).name)
        self.outcome = str(find_column(last, outcome).name)
        self.surrogates = expand(first, surrogates)
        self.covariates = expand(first, covariates)
        beside = (self.treatment, self.outcome, *self.covariates)
        with collecting() as doubts:
            self.subject = subject_column(
                first, subject, (*beside, *self.surrogates), measured=self.surrogates, beside=beside
            )
        self._vouched = subject is not None
        self.population = Population(inclusion, density_ratio)
        self._check_roles(first)
        self._arm_names = (treated, control)

        file_labels = {k: v for frame in frames for k, v in frame.attrs.get("labels", {}).items()}
        self.labels = file_labels | _by_column(frames, labels, "labels")
        self.units = _by_column(frames, units, "units")
        levels = _by_column(frames, ordinal, "ordinal")
        self.variables = tuple(
            measure(find_column(first, name), levels.get(name)) for name in self.surrogates
        )
        self.outcome_variable = measure(find_column(last, outcome), levels.get(self.outcome))
        self.coding = learn_covariates(frames, self.covariates, levels, expand(first, categorical))
        self._take_in(frames, doubts)

    def _check_roles(self, frame: pd.DataFrame) -> None:
        if not self.surrogates:
            raise TreesurrError("No surrogates are named. Name at least one early measurement.")
        after_baseline = {
            "treatment": [self.treatment],
            "outcome": [self.outcome],
            "surrogate": self.surrogates,
        }
        identifier = [self.subject] if self.subject else []
        check_one_role_each(
            after_baseline | {"covariate": self.covariates, "subject identifier": identifier}
        )
        eligibility = [str(find_column(frame, name).name) for name in self.population.columns]
        role = "definition of the trial population (which may use only baseline columns)"
        check_one_role_each(after_baseline | {role: eligibility})

    def _take_in(self, frames: list[pd.DataFrame], doubts: Sequence[str] = ()) -> None:
        with collecting() as cautions:
            caution(*doubts)
            arms = assign_arms(find_column(frames[0], self.treatment), *self._arm_names)
            if len(frames) == 1:
                intakes = [self._intake(frames[0], arms, with_outcome=True)]
            else:
                if matching_names(frames[0], self.outcome):
                    caution(
                        f'The first table\'s column "{self.outcome}" is not used, since outcomes '
                        "come from the outcome table. To use both, stack them into one table."
                    )
                intakes = [
                    self._intake(frames[0], arms, with_outcome=False),
                    self._intake(frames[1], None, with_outcome=True),
                ]
            cohort = stack(intakes)
            check_enough(cohort, arms, self.outcome)
            caution(
                *range_cautions(cohort, self.coding, self.surrogates), *_weight_cautions(cohort)
            )
            if self.randomized:
                caution(*imbalance_cautions(cohort, self.coding))
            if len(intakes) == 2 and look_like_the_same_people(*(i.cohort for i in intakes)):
                caution(
                    "The two tables seem to hold the same people, so a comparison would not be "
                    "held out. Give one table, with a row a person."
                )
        self.dropped_out: RowCount | None = intakes[0].dropped_out
        self.treated_name, self.control_name = arms.treated_name, arms.control_name
        self.cautions = tuple(cautions)
        self.files: dict[str, str] = {}
        self.is_part = False
        self.losses = tuple(line for intake in intakes for line in intake.accounting)
        self._hold(cohort)
        caution(*self.cautions)

    def _intake(self, frame: pd.DataFrame, arms: Any, *, with_outcome: bool) -> Intake:
        if self.subject and (arms is not None or matching_names(frame, self.subject)):
            check_unique(find_column(frame, self.subject))
        if with_outcome:
            check_different_people(
                frame,
                treatment=None if arms is None else self.treatment,
                outcome=self.outcome,
                covariates=self.covariates,
                surrogates=self.surrogates,
                vouched=self._vouched,
            )
        # The outcome table only teaches ĥ, which needs no weights, so it may lack their columns.
        weighted = arms is not None or self.population.applies_to(frame)
        return take_in(
            frame,
            covariates=self.coding,
            surrogates=self.variables,
            arms=arms,
            outcome=self.outcome_variable if with_outcome else None,
            population_weight=self.population.weights(frame) if weighted else np.ones(len(frame)),
        )

    def _hold(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.treatment_cohort = cohort.take(cohort.has_treatment)
        self.outcome_cohort = cohort.take(cohort.has_outcome)
        # Fitted nuisances, by their settings: learners that agree on those share one fit.
        self.fitted: dict[str, Any] = {}

    def subset(self, rows: Integers | Flags) -> Self:
        """The study of some rows of `cohort`, with nothing fitted: a fold or a resample."""
        part = copy.copy(self)
        part.losses, part.cautions, part.files, part.is_part = (), (), {}, True
        part.dropped_out = None
        part._hold(self.cohort.take(rows))
        return part

    def on_trial(self, trial: Any) -> Self:
        """A randomized trial with the same columns, read with this study's roles and coding."""
        frame, other = as_frame(trial), copy.copy(self)
        other.randomized = True
        if not self.population.applies_to(frame) or self.population.density_ratio:
            # A trial's subjects are the trial population, whatever weights led to it.
            other.population = Population(None, None)
        if self.subject and not matching_names(frame, self.subject):
            other.subject = None
        other._take_in([frame])
        if look_like_the_same_people(self.cohort, other.cohort):
            caution("Its subjects seem to be the study's own, so the results are not held out.")
        return other

    def __getstate__(self) -> dict[str, Any]:
        # What was fitted is large, and a copy or another process makes its own.
        return vars(self) | {"fitted": {}}

    @property
    def accounting(self) -> tuple[RowCount, ...]:
        """What became of the rows, by arm."""
        cohort = self.cohort
        steps = {
            "Treatment cohort (arm known)": cohort.has_treatment,
            "Outcome cohort (outcome known)": cohort.has_outcome,
        }
        if self.population.columns:
            steps["Treatment cohort in the trial population"] = (
                cohort.has_treatment & cohort.in_population
            )
        return (*self.losses, *(count_rows(step, cohort, rows) for step, rows in steps.items()))

    def column(self, name: str) -> Column:
        """How the column `name` is shown."""
        return Column(name=name, label=self.labels.get(name), unit=self.units.get(name))

    def __repr__(self) -> str:
        return (
            f"Study({self.treatment!r} → {len(self.surrogates)} surrogates → {self.outcome!r}, "
            f"{len(self.covariates)} covariates, {len(self.treatment_cohort):,} subjects with an "
            f"arm, {len(self.outcome_cohort):,} with an outcome)"
        )


def check_study(study: Any) -> None:
    """Refuse anything but a `Study`."""
    if not isinstance(study, Study):
        raise TreesurrError(
            f"Expected a Study, got {type(study).__name__}. Give the columns their roles with "
            "Study(data, treatment=..., outcome=..., surrogates=[...])."
        )


def _weight_cautions(cohort: Cohort) -> list[str]:
    weights = cohort.population_weight[cohort.has_treatment & cohort.in_population]
    size = effective_sample_size(weights)
    uneven = (
        f"The density ratios rest on few subjects: the effective sample size is {size:,.0f} of "
        f"{len(weights):,}. The data hold few people like the trial's."
    )
    return [uneven] if size < len(weights) / 4 else []


def _by_column(
    frames: Sequence[pd.DataFrame], given: Mapping[str, Any] | None, setting: str
) -> dict[str, Any]:
    """A setting's entries under the tables' own spelling of each column."""
    columns = [str(column) for frame in frames for column in frame.columns]
    entries: dict[str, Any] = {}
    for name, value in (given or {}).items():
        found = [name] if name in columns else [c for c in columns if fold(c) == fold(name)]
        if not found:
            hint = suggestion(str(name), columns)
            raise TreesurrError(f'"{setting}" names "{name}", which is not a column. {hint}')
        if setting != "ordinal" and not isinstance(value, str):
            raise TreesurrError(f'"{setting}" must give text for "{name}"; got {value!r}.')
        entries |= dict.fromkeys(found, value)
    return entries
