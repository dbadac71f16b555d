"""Past data with a role for each column."""

import copy
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Integers
from treesurr.endpoint.arithmetic import rounded
from treesurr.endpoint.coding import check_as_in_study, shared_labels
from treesurr.endpoint.record import Column, RowCount
from treesurr.endpoint.rule import MOST_DECIMALS, Gate, Variable
from treesurr.errors import (
    TreesurrError,
    caution,
    check_choice,
    check_number,
    collecting,
    pass_on,
    suggestion,
)
from treesurr.report.findings import Finding
from treesurr.settings import StudySettings, constructed_with, documented
from treesurr.study.cohort import Cohort
from treesurr.study.data_checks import (
    check_known_by_the_landmark,
    in_common_units,
    look_like_the_same_people,
)
from treesurr.study.design import Design, Groups
from treesurr.study.eligibility import Population
from treesurr.study.gates import Gating
from treesurr.study.identifiers import subject_column
from treesurr.study.imputation import imputed
from treesurr.study.intake import ROWS_IN_THE_TABLE, Assignment, Measurements, assemble, count_rows
from treesurr.study.roles import (
    MAX_CATEGORIES,
    as_list,
    by_column,
    check_one_role_each,
    expand,
    learn_covariates,
    measure,
    read_variable,
    respelt,
)
from treesurr.study.time_to_event import Survival
from treesurr.tables.columns import as_frame, find_column, matching_names, table_name
from treesurr.tables.units import in_units, with_one_clock
from treesurr.ties import Numerics


@dataclass(frozen=True, eq=False)
class _StudyArguments(StudySettings):
    data: Any
    _: KW_ONLY
    outcome_data: Any = None


@documented(StudySettings)
class Study:
    """Past data, checked and ready to learn from.

    Parameters
    ----------
    data : DataFrame
        One row per subject. A row without an outcome is still used to learn how treatment changes
        the surrogates, and a row without a treatment to learn how they predict the outcome. It is
        read once and never changed.
    outcome_data : DataFrame, optional
        Other people, with covariates, surrogates and outcome. Then `data` needs no outcome.
    $settings

    Attributes
    ----------
    accounting : tuple of RowCount
        What became of the rows, by arm.
    cautions : tuple of str
        What the user was told while the data were read.
    """

    @constructed_with(_StudyArguments)
    def __init__(self, given: _StudyArguments) -> None:
        surrogates = as_list(given.surrogates)
        tables = [given.data] if given.outcome_data is None else [given.data, given.outcome_data]
        frames = [respelt(as_frame(table), surrogates) for table in tables]
        first, last = frames[0], frames[-1]
        # A locked rule may read other columns than the study names, or read them otherwise.
        self._given: _StudyArguments | None = replace(
            given, data=_kept(first), outcome_data=None if len(frames) == 1 else _kept(last)
        )
        for frame in frames:
            if len(frame) == 0:
                raise TreesurrError(f"{table_name(frame)} has too few rows: none at all.")
        for name in ("randomized", "round_scores"):
            if not isinstance(value := getattr(given, name), bool | np.bool_):
                raise TreesurrError(f"{name} must be True or False; got {value!r}.")
        if given.better not in (None, ""):
            check_choice("better", given.better, ["higher", "lower"])
        self.better, self.round_scores = given.better or None, bool(given.round_scores)
        check_choice("incomplete", given.incomplete, ["exclude", "impute"])
        self.randomized, self.incomplete = bool(given.randomized), given.incomplete
        self.design = Design.read(first, given, given.trial)
        self.outcome = str(find_column(last, given.outcome).name)
        frames[-1] = self._with_design_columns(last, "outcome table")
        # The nuisance models must know where the allocation may differ.
        groups = [*as_list(self.trial), *(n for n in self.strata if _has_few_values(first, n))]
        self.covariates = tuple(dict.fromkeys((*self.design.covariates, *groups)))
        self.population = Population(given.inclusion, given.density_ratio)
        file_labels = {k: v for frame in frames for k, v in frame.attrs.get("labels", {}).items()}
        self.labels = file_labels | by_column(frames, given.labels, "labels")
        levels = by_column(frames, given.ordinal, "ordinal")
        self.decimals = _checked_decimals(first, given.decimals)

        with collecting() as doubts:
            self.survival = (
                None
                if given.survival is None
                else Survival.of(given.survival, self.outcome, frames)
            )
            if self.survival:
                frames[0] = self.survival.with_early_follow_up(first)
            gating = Gating.of(given.composite, self.survival, frames)
            lone = self.survival.lone_times if self.survival else {}
            named = gating.with_times((*expand(first, surrogates), *lone))
            used = (self.outcome, *named, *self.covariates)
            units = by_column(frames, given.units, "units")
            frames, self.units = in_common_units(frames, units, used, self.survival)
            first, last = frames[0], frames[-1]
            if wrapped := [
                n for n in (*gating.stated, *named) if n in first.attrs.get("wrapped", ())
            ]:
                caution("names-unwrapped", columns=wrapped)
            # An event column's labels are the gating's to check.
            coded = [name for name in (*used, *gating.stated) if name not in gating.codes]
            places = ("the data", "the outcome data")[: len(frames)]
            self.value_labels = shared_labels(frames, coded, places)
            beside = (self.treatment, self.outcome, *self.covariates)
            taken = (*beside, *named, *self.design_columns)
            self.subject = subject_column(
                first, given.subject, taken, measured=named, beside=beside, within=self.trial
            )
            self._check_roles(first, named, gating)
            categorical = (*expand(first, given.categorical), *groups)
            covariates = learn_covariates(frames, self.covariates, levels, categorical)
        cut = gating.cut_variables | lone
        measurements = Measurements(
            surrogates=tuple(
                cut.get(name)
                or self.as_rounded(measure(find_column(first, name), levels.get(name)))
                for name in named
            ),
            outcome=measure(find_column(last, given.outcome), levels.get(self.outcome)),
            covariates=covariates,
            gating=gating,
            impute=self.incomplete == "impute",
        )
        assignment = Assignment(
            design=self.design,
            randomized=self.randomized,
            subject=self.subject,
            vouched=given.subject is not None,
            population=self.population,
            measurements=measurements,
        )
        # Another landmark stops other subjects, so it needs the tables again.
        self._tables = ([*map(_kept, frames)], assignment) if self.survival else None
        self._take_in(frames, assignment, doubts)

    @property
    def treatment(self) -> str:
        return self.design.treatment

    @property
    def trial(self) -> str | None:
        return self.design.trial

    @property
    def strata(self) -> tuple[str, ...]:
        return self.design.strata

    @property
    def cluster(self) -> str | None:
        return self.design.cluster

    @property
    def design_columns(self) -> tuple[str, ...]:
        """The columns of trials, strata and clusters."""
        return self.design.grouping

    def as_rounded(self, variable: Variable) -> Variable:
        """The variable with the study's `decimals` for it, if it is a number."""
        decimals = self.decimals.get(variable.name) if variable.kind == "number" else None
        return variable.model_copy(update={"decimals": decimals})

    def _with_design_columns(self, frame: pd.DataFrame, label: str) -> pd.DataFrame:
        """A further table that lacks them is one trial and one stratum, of independent subjects."""
        absent = [name for name in self.design_columns if not matching_names(frame, name)]
        own = [f"{label}, row {row}" for row in range(len(frame))] if self.cluster in absent else []
        filled = {name: own if name == self.cluster else label for name in absent}
        return frame.assign(**filled) if absent else frame

    def _check_roles(self, frame: pd.DataFrame, surrogates: Sequence[str], gating: Gating) -> None:
        if not surrogates:
            raise TreesurrError("No surrogates are named. Name at least one early measurement.")
        after_baseline = {
            "treatment": [self.treatment],
            "outcome": [self.outcome],
            "early event": list(gating.stated),
            "surrogate": surrogates,
        }
        identifier = [self.subject] if self.subject else []
        check_one_role_each(
            after_baseline | {"covariate": self.covariates, "subject identifier": identifier}
        )
        check_one_role_each(after_baseline | {"stratum or cluster": self.design_columns})
        eligibility = [str(find_column(frame, name).name) for name in self.population.columns]
        role = "definition of the trial population (which may use only baseline columns)"
        check_one_role_each(after_baseline | {role: eligibility})

    def _take_in(
        self,
        frames: Sequence[pd.DataFrame],
        assignment: Assignment,
        doubts: Sequence[Finding] = (),
        known_gates: Sequence[Gate] = (),
    ) -> None:
        with collecting() as cautions:
            pass_on(*doubts)
            reading = assignment.measurements
            for frame in frames:
                check_known_by_the_landmark(frame, reading.surrogates, reading.gating, self.units)
            assignment = replace(assignment, measurements=assignment.measurements.by_the_landmark())
            found = assemble(frames, assignment)
        self._assignment, reading = assignment, assignment.measurements
        self.variables, self.surrogates = reading.surrogates, tuple(assignment.surrogates)
        self.coding, self.outcome_variable = reading.covariates, reading.outcome
        self.gating, self.survival = reading.gating, reading.gating.survival
        self.enrolled, self.trial_names = found.enrolled, found.trial_names
        self.treated_name, self.control_name = found.arms.treated_name, found.arms.control_name
        self.dropped_out: Cohort | None = found.dropped_out
        self.exclusions, self.cautions = found.exclusions, tuple(cautions)
        self.files: dict[str, str] = {}
        self._identifiers, self._rows = found.identifiers, found.rows
        self._hold(found.cohort)
        self.gates = self.gating.gates(self.cohort, known_gates, coarse=self.round_scores)
        pass_on(*self.cautions)

    def _hold(self, cohort: Cohort) -> None:
        if any(each.decimals is not None for each in self.variables):  # imputed values too
            pairs = zip(cohort.surrogates.T, self.variables, strict=True)
            columns = [rounded(values, variable.decimals) for values, variable in pairs]
            cohort = replace(cohort, surrogates=np.column_stack(columns))
        self.cohort = cohort
        self.treatment_cohort = cohort.take(cohort.has_treatment & cohort.passes)
        self.outcome_cohort = cohort.take(cohort.has_outcome & cohort.passes)

    def subset(self, rows: Integers | Flags) -> Self:
        """The study of some rows of `cohort`, such as a fold, with missing values imputed from
        these."""
        part = copy.copy(self)
        part.exclusions, part.cautions, part.files, part.dropped_out = (), (), {}, None
        part._tables, part._given, part.enrolled = None, None, self.cohort.take(rows)
        if self._identifiers:
            part._identifiers = (self._identifiers[1][rows],) * 2
        part._hold(imputed(part.enrolled, self.surrogates, with_outcome=True))
        part.gates = self.gating.gates(part.cohort, self.gates, coarse=self.round_scores)
        return part

    def with_surrogates(self, names: str | Iterable[str]) -> Self:
        """The same subjects with only these surrogates, which alone impute any missing value."""
        offered = pd.DataFrame(columns=list(self.surrogates))
        for name in as_list(names):
            if not matching_names(offered, name) and not set("*?") & set(str(name)):
                hint = suggestion(str(name), self.surrogates)
                raise TreesurrError(f'"{name}" is not one of the study\'s surrogates. {hint}')
        if not (kept := sorted(map(self.surrogates.index, expand(offered, names)))):
            raise TreesurrError("No surrogates are named. Name at least one early measurement.")
        other, cohort = copy.copy(self), self.cohort
        other.variables = tuple(self.variables[j] for j in kept)
        other.surrogates = tuple(self.surrogates[j] for j in kept)
        reading = replace(self._assignment.measurements, surrogates=other.variables)
        other._assignment = replace(self._assignment, measurements=reading)
        other.cohort = replace(
            cohort, surrogates=cohort.surrogates[:, kept], imputed=cohort.imputed[:, kept]
        )
        return other.subset(np.arange(len(cohort)))

    def with_measurements(
        self, variables: Sequence[Variable], tables: Sequence[pd.DataFrame]
    ) -> Self:
        """The same subjects with further surrogates, read from the `tables` that it was made from.

        Nobody is left out for lack of one: it is imputed.
        """
        if not variables:
            return self
        other, cohort = copy.copy(self), self.cohort
        parts = [
            np.column_stack([read_variable(table, variable)[rows] for variable in variables])
            for table, rows in zip(tables, self._rows, strict=True)
        ]
        values = np.where(cohort.passes[:, None], np.vstack(parts), np.nan)
        other.variables = (*self.variables, *variables)
        other.surrogates = tuple(variable.name for variable in other.variables)
        other.cohort = replace(
            cohort,
            surrogates=np.hstack([cohort.surrogates, values]),
            imputed=np.hstack([cohort.imputed, np.isnan(values) & cohort.passes[:, None]]),
        )
        return other.subset(np.arange(len(cohort)))

    def with_numerics(self, numerics: Numerics) -> Self:
        """The same study with ties settled otherwise, from its imputations and gates onward."""
        other, cohort = copy.copy(self), replace(self.cohort, numerics=numerics)
        other._hold(imputed(cohort, self.surrogates, with_outcome=True))
        other.gates = self.gating.gates(other.cohort, self.gates, coarse=self.round_scores)
        return other

    def blinded(self) -> Cohort:
        """`cohort` for judging a rule on: no subject's outcome has reached an imputed surrogate."""
        return imputed(self.cohort, self.surrogates, with_outcome=False)

    @property
    def identifiers(self) -> Any:
        """Those of the `enrolled` subjects, as the table has them; None without such a column."""
        return self._identifiers[0] if self._identifiers else None

    @property
    def given(self) -> _StudyArguments | None:
        """The tables and settings that it was made from; None for a part of a study."""
        return self._given

    def read_again(self, **changes: Any) -> Self:
        """The study that its tables give with these arguments changed."""
        assert self._given is not None
        other = type(self)(**vars(self._given) | changes)
        other.files = self.files
        # What a study file left out on the way to the tables is still left out.
        first = next(
            at for at, line in enumerate(self.exclusions) if line.step == ROWS_IN_THE_TABLE
        )
        other.exclusions = (*self.exclusions[:first], *other.exclusions)
        return other

    def in_its_terms(self, table: Any) -> pd.DataFrame:
        """Another table in this study's units, unless it codes a column otherwise."""
        frame = as_frame(table)
        check_as_in_study(frame, self.value_labels)
        times = self.survival.times if self.survival else ()
        frame = with_one_clock(frame, times, self.units.get(self.outcome))
        return in_units(frame, self.units, "the study")

    def on_trial(self, trial: Any, design: Mapping[str, Any] | None = None) -> Self:
        """A randomized trial with the same columns, read with this study's roles and coding.

        `design` has any of its own `treatment`, `treated`, `control`, `strata`, `cluster` and
        `subject`.
        """
        frame, other = self.in_its_terms(trial), copy.copy(self)
        other.randomized, other._tables, other._given = True, None, None
        if not self.population.applies_to(frame) or self.population.density_ratio:
            # A trial's subjects are the trial population, whatever weights led to it.
            other.population = Population(None, None)
        if self.subject and not matching_names(frame, self.subject):
            other.subject = None
        if self.cluster and not matching_names(frame, self.cluster):
            other.design = replace(self.design, cluster=None)
        own = dict(design or {})
        other.subject = own.pop("subject", other.subject) or None
        other.design = replace(other.design, **own)
        frame = other._with_design_columns(frame, "validation")
        names = ("randomized", "population", "subject", "design")
        changes = {name: getattr(other, name) for name in names}
        other._take_in([frame], replace(self._assignment, **changes), known_gates=self.gates)
        if look_like_the_same_people(self.cohort, other.cohort):
            caution("validation-same-people")
        return other

    def at_landmark(self, landmark: float) -> Self:
        """The study as it stood at another landmark, with the surrogates measured by then."""
        if self._tables is None:
            raise TreesurrError("Only a whole study with survival has a landmark to move.")
        (frames, assignment), other = self._tables, copy.copy(self)
        gating = assignment.measurements.gating.at_landmark(landmark)
        measurements = replace(assignment.measurements, gating=gating)
        other._given = None
        other._take_in(frames, replace(assignment, measurements=measurements))
        return other

    def __getstate__(self) -> dict[str, Any]:
        # A worker needs only the cohort, and must not be sent the tables' other columns.
        return vars(self) | dict.fromkeys(("_tables", "_given", "_identifiers"))

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @property
    def digest(self) -> str:
        """The SHA-256 of the data as they are analysed, whatever file they came from."""
        if not (self.gates or self.design_columns or self.incomplete == "impute"):
            return self.cohort.digest()
        # Weights and imputations may differ between machines in their last digit, so take what
        # they are made from.
        scale = self.survival and tuple(dict(self.survival.scale).values())
        # Version 0.2 hashed ten fields, and knew neither strata nor clusters.
        enrolled = self.enrolled.digest(14 if self.strata or self.cluster else 10)
        made_from = enrolled, self.gating.stated, scale, self.incomplete
        return hashlib.sha256(repr(made_from).encode()).hexdigest()

    @property
    def hashes(self) -> frozenset[str]:
        """The `digest` and the hashes of its `files`, by any of which it is known again."""
        return frozenset({self.digest, *self.files.values()})

    @property
    def accounting(self) -> tuple[RowCount, ...]:
        """What became of the rows, by arm."""
        cohort = self.cohort
        stops = [f"Stopped at the gate {gate.variable}" for gate in self.gates]
        if self.survival:
            stops[0] = "Stopped at the first gate: an event by the landmark"
        if self.gating.n_timed > 1:
            stops[1] = "Stopped at the second gate: a competing event by the landmark"
        steps = {step: cohort.gate == number for number, step in enumerate(stops, 1)}
        if cohort.imputed.any():
            steps["Kept with some surrogates imputed"] = cohort.imputed.any(axis=1)
        steps["Treatment cohort (arm known)"] = cohort.has_treatment
        steps["Outcome cohort (outcome known)"] = cohort.has_outcome
        if self.population.columns:
            steps["Treatment cohort in the trial population"] = (
                cohort.has_treatment & cohort.in_population
            )
        return (*self.exclusions, *(count_rows(step, cohort, rows) for step, rows in steps.items()))

    def column(self, name: str) -> Column:
        """How the column `name` is shown."""
        codes = tuple((self.value_labels | self.gating.codes).get(name, {}).items())
        return Column(
            name=name, label=self.labels.get(name), unit=self.units.get(name), codes=codes
        )

    def __repr__(self) -> str:
        return (
            f"Study({self.treatment!r} → {len(self.surrogates)} surrogates → {self.outcome!r}, "
            f"{len(self.covariates)} covariates, {self.cohort.has_treatment.sum():,} subjects "
            f"with an arm, {self.cohort.has_outcome.sum():,} with an outcome)"
        )


def _kept(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that the user's later edits do not reach. From pandas 3 on, that costs no memory."""
    return frame.copy(deep=pd.__version__.startswith("2."))


def _checked_decimals(frame: pd.DataFrame, given: Any) -> dict[str, int]:
    """Under the table's spelling of each column. A flag, and R, give 1 as 1.0."""
    if given is not None and not isinstance(given, Mapping):
        raise TreesurrError(f"decimals must map columns to whole numbers; got {given!r}.")
    checked = {}
    for name, value in (given or {}).items():
        if not matching_names(frame, name):
            hint = suggestion(str(name), list(map(str, frame.columns)))
            raise TreesurrError(f'"decimals" names "{name}", which is not a column. {hint}')
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        check_number(f'The decimals of "{name}"', whole, 0, MOST_DECIMALS, whole=True)
        checked[str(find_column(frame, name).name)] = int(whole)
    return checked


def _has_few_values(frame: pd.DataFrame, name: str) -> bool:
    """Whether each value can be a category of a covariate, as matched pairs of subjects cannot."""
    return len(Groups.read([frame], [name]).labels) <= min(MAX_CATEGORIES, len(frame) / 10)


def check_study(study: Any) -> None:
    """Refuse anything but a `Study`."""
    if not isinstance(study, Study):
        raise TreesurrError(
            f"Expected a Study, got {type(study).__name__}. Give the columns their roles with "
            "Study(data, treatment=..., outcome=..., surrogates=[...])."
        )
