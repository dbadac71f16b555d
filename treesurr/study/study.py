"""Past data with a role for each column."""

import copy
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from treesurr.arrays import Flags, Integers
from treesurr.endpoint.record import Column, RowCount
from treesurr.endpoint.rule import Gate
from treesurr.errors import TreesurrError, caution, check_choice, collecting, pass_on, suggestion
from treesurr.report.findings import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.data_checks import (
    check_known_by_the_landmark,
    in_common_units,
    look_like_the_same_people,
)
from treesurr.study.design import ArmNames, Groups
from treesurr.study.eligibility import Population
from treesurr.study.gates import Gating
from treesurr.study.identifiers import subject_column
from treesurr.study.imputation import imputed
from treesurr.study.intake import Assignment, Measurements, assemble, count_rows
from treesurr.study.roles import (
    MAX_CATEGORIES,
    as_list,
    by_column,
    check_one_role_each,
    expand,
    learn_covariates,
    measure,
    respelt,
)
from treesurr.study.time_to_event import Survival
from treesurr.tables.columns import as_frame, find_column, matching_names, table_name
from treesurr.tables.units import in_units


class Study:
    """Past data, checked and ready to learn from.

    Parameters
    ----------
    data : DataFrame
        One row per subject. A row without an outcome is still used to learn how treatment changes
        the surrogates, and a row without a treatment to learn how they predict the outcome. It is
        read once and never changed.
    treatment, outcome : str
        The columns T and Y. The outcome is continuous, 0/1, yes/no or, with `survival`, a time.
    surrogates, covariates : list of str
        The early measurements S and the baseline covariates X, by name or pattern (`*_24m`).
    randomized : bool
        Whether treatment was assigned at random, with one probability within a trial and stratum.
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
        How columns are shown in diagrams and documents. A unit is stored with the endpoint, and
        a new trial's must agree. By default it is the one that the table states.
    composite : dict, optional
        Intercurrent events (gates), handled by the composite strategy of ICH E9(R1): yes/no
        columns, checked in order, each with the score that a subject with the event gets, or
        "learn".
    survival : dict, optional
        For a time to an event: its "event" column (with "event_values", unless it is 0/1) or its
        "censored" column, with any values that are "competing" events;
        the "landmark" and the "horizon"; and optionally the "measure"
        ("survival" or "rmst"), "surrogates" that are times, each with its event column or
        {"blank": "never"}, the time at which surrogates are "measured", and other "landmarks".
    incomplete : {"exclude", "impute"}
        Whether a subject who lacks some of the surrogates is excluded, or has them imputed.
    trial : str, optional
        The column of trials, or of centres, within which the arms are compared.
    strata : str or list of str, optional
        The columns that stratified the randomization. The arms are compared within each
        combination of their values, and the allocation ratio may differ between them.
    cluster : str, optional
        The column of clusters, if whole groups were randomized or subjects are not independent.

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
        composite: Mapping[str, float | str] | None = None,
        survival: Mapping[str, Any] | None = None,
        incomplete: str = "exclude",
        trial: str | None = None,
        strata: str | Iterable[str] | None = None,
        cluster: str | None = None,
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
        check_choice("incomplete", incomplete, ["exclude", "impute"])
        self.randomized, self.incomplete = bool(randomized), incomplete
        self.treatment = str(find_column(first, treatment).name)
        self.outcome = str(find_column(last, outcome).name)
        self.trial = None if trial is None else str(find_column(first, trial).name)
        self.strata = tuple(name for name in expand(first, strata) if name != self.trial)
        self.cluster = None if cluster is None else str(find_column(first, cluster).name)
        frames[-1] = self._with_design_columns(last, "outcome table")
        # The nuisance models must know where the allocation may differ.
        groups = [*as_list(self.trial), *(n for n in self.strata if _has_few_values(first, n))]
        self.covariates = tuple(dict.fromkeys((*expand(first, covariates), *groups)))
        self.population = Population(inclusion, density_ratio)
        file_labels = {k: v for frame in frames for k, v in frame.attrs.get("labels", {}).items()}
        self.labels = file_labels | by_column(frames, labels, "labels")
        levels = by_column(frames, ordinal, "ordinal")

        with collecting() as doubts:
            self.survival = (
                None if survival is None else Survival.of(survival, self.outcome, frames)
            )
            if self.survival:
                frames[0] = self.survival.with_early_follow_up(first)
            gating = Gating.of(composite, self.survival, frames)
            lone = self.survival.lone_times if self.survival else {}
            named = gating.with_times((*expand(first, surrogates), *lone))
            used = (self.outcome, *named, *self.covariates)
            given = by_column(frames, units, "units")
            frames, self.units = in_common_units(frames, given, used, self.survival)
            first, last = frames[0], frames[-1]
            beside = (self.treatment, self.outcome, *self.covariates)
            taken = (*beside, *named, *self.design_columns)
            self.subject = subject_column(
                first, subject, taken, measured=named, beside=beside, within=self.trial
            )
        self._check_roles(first, named, gating)
        cut = gating.cut_variables | lone
        measurements = Measurements(
            surrogates=tuple(
                cut.get(name) or measure(find_column(first, name), levels.get(name))
                for name in named
            ),
            outcome=measure(find_column(last, outcome), levels.get(self.outcome)),
            covariates=learn_covariates(
                frames, self.covariates, levels, (*expand(first, categorical), *groups)
            ),
            gating=gating,
            impute=incomplete == "impute",
        )
        design = Assignment(
            treatment=self.treatment,
            arm_names=(treated, control),
            randomized=self.randomized,
            subject=self.subject,
            vouched=subject is not None,
            trial=self.trial,
            strata=self.strata,
            cluster=self.cluster,
            population=self.population,
            measurements=measurements,
        )
        # Another landmark stops other subjects, so it needs the tables again.
        self._tables = ([frame.copy() for frame in frames], design) if self.survival else None
        self._take_in(frames, design, doubts)

    @property
    def design_columns(self) -> tuple[str, ...]:
        """The columns of trials, strata and clusters."""
        return (*as_list(self.trial), *self.strata, *as_list(self.cluster))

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
        design: Assignment,
        doubts: Sequence[Finding] = (),
        known_gates: Sequence[Gate] = (),
    ) -> None:
        with collecting() as cautions:
            pass_on(*doubts)
            reading = design.measurements
            for frame in frames:
                check_known_by_the_landmark(frame, reading.surrogates, reading.gating, self.units)
            design = replace(design, measurements=design.measurements.by_the_landmark())
            found = assemble(frames, design)
        self._design, reading = design, design.measurements
        self.variables, self.surrogates = reading.surrogates, tuple(design.surrogates)
        self.coding, self.outcome_variable = reading.covariates, reading.outcome
        self.gating, self.survival = reading.gating, reading.gating.survival
        self.enrolled, self.trial_names = found.enrolled, found.trial_names
        self.treated_name, self.control_name = found.arms.treated_name, found.arms.control_name
        self.dropped_out: Cohort | None = found.dropped_out
        self.exclusions, self.cautions = found.exclusions, tuple(cautions)
        self.files: dict[str, str] = {}
        self._hold(found.cohort)
        self.gates = self.gating.gates(self.cohort, otherwise=known_gates)
        pass_on(*self.cautions)

    def _hold(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.treatment_cohort = cohort.take(cohort.has_treatment & cohort.passes)
        self.outcome_cohort = cohort.take(cohort.has_outcome & cohort.passes)

    def subset(self, rows: Integers | Flags) -> Self:
        """The study of some rows of `cohort`, such as a fold, with missing values imputed from
        these."""
        part = copy.copy(self)
        part.exclusions, part.cautions, part.files, part.dropped_out = (), (), {}, None
        part._tables, part.enrolled = None, self.cohort.take(rows)
        part._hold(imputed(part.enrolled, self.surrogates, with_outcome=True))
        part.gates = self.gating.gates(part.cohort, otherwise=self.gates)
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
        other.cohort = replace(
            cohort, surrogates=cohort.surrogates[:, kept], imputed=cohort.imputed[:, kept]
        )
        return other.subset(np.arange(len(cohort)))

    def blinded(self) -> Cohort:
        """`cohort` for judging a rule on: no subject's outcome has reached an imputed surrogate."""
        return imputed(self.cohort, self.surrogates, with_outcome=False)

    def on_trial(self, trial: Any) -> Self:
        """A randomized trial with the same columns, read with this study's roles and coding."""
        frame, other = in_units(as_frame(trial), self.units, "the study"), copy.copy(self)
        other.randomized, other._tables = True, None
        if not self.population.applies_to(frame) or self.population.density_ratio:
            # A trial's subjects are the trial population, whatever weights led to it.
            other.population = Population(None, None)
        if self.subject and not matching_names(frame, self.subject):
            other.subject = None
        if self.cluster and not matching_names(frame, self.cluster):
            other.cluster = None
        frame = other._with_design_columns(frame, "validation")
        names = ("randomized", "population", "subject", "cluster")
        changes = {name: getattr(other, name) for name in names}
        other._take_in([frame], replace(self._design, **changes), known_gates=self.gates)
        if look_like_the_same_people(self.cohort, other.cohort):
            caution("validation-same-people")
        return other

    def at_landmark(self, landmark: float) -> Self:
        """The study as it stood at another landmark, with the surrogates measured by then."""
        if self._tables is None:
            raise TreesurrError("Only a whole study with survival has a landmark to move.")
        (frames, design), other = self._tables, copy.copy(self)
        gating = design.measurements.gating.at_landmark(landmark)
        measurements = replace(design.measurements, gating=gating)
        other._take_in(frames, replace(design, measurements=measurements))
        return other

    def __getstate__(self) -> dict[str, Any]:
        # A worker needs only the cohort, and must not be sent the tables' other columns.
        return vars(self) | {"_tables": None}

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
        codes = tuple(self.gating.codes.get(name, {}).items())
        return Column(
            name=name, label=self.labels.get(name), unit=self.units.get(name), codes=codes
        )

    def __repr__(self) -> str:
        return (
            f"Study({self.treatment!r} → {len(self.surrogates)} surrogates → {self.outcome!r}, "
            f"{len(self.covariates)} covariates, {self.cohort.has_treatment.sum():,} subjects "
            f"with an arm, {self.cohort.has_outcome.sum():,} with an outcome)"
        )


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
