"""What a trial's table has of the covariates and surrogates of the endpoint's study."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.endpoint.arithmetic import at_landmark
from treesurr.endpoint.flags import with_blanks_as_no
from treesurr.endpoint.rule import GatedRule
from treesurr.errors import TreesurrError, listing
from treesurr.study.covariates import Covariate
from treesurr.study.roles import read_variable
from treesurr.study.study import Study
from treesurr.tables.columns import matching_names
from treesurr.tables.occasions import check_taken_by
from treesurr.tables.units import in_units


@dataclass(frozen=True, eq=False)
class StudyColumns:
    """The study's columns in the trial, in the study's coding.

    Attributes
    ----------
    blocks : each covariate's columns, with NaN where it is absent, unreadable or new.
    covariates : (n, k) those side by side.
    surrogates : each as known at any landmark; none if there is a `problem` in reading them.
    timed : the columns of times and their events.
    """

    blocks: list[Floats]
    covariates: Floats
    surrogates: dict[str, Floats]
    problem: str | None
    timed: set[str]

    @classmethod
    def read(cls, study: Study, rows: pd.DataFrame) -> Self:
        """Nothing is refused, since the effect on the endpoint needs none of these columns."""
        blocks = [_covariate(study, rows, covariate) for covariate in study.coding]
        covariates = np.hstack([np.empty((len(rows), 0)), *blocks])
        times = study.gating.event_times
        timed = {name for each in times for name in (each.time, each.event.name)}
        try:
            return cls(blocks, covariates, _surrogates(study, rows), None, timed)
        except TreesurrError as error:
            return cls(blocks, covariates, {}, str(error), timed)

    @property
    def baseline(self) -> Floats:
        """The covariates that the trial has, with the trial's mean in each gap."""
        known = self.covariates[:, ~np.isnan(self.covariates).all(axis=0)]
        return np.where(np.isnan(known), np.nanmean(known, axis=0), known)


def _surrogates(study: Study, rows: pd.DataFrame) -> dict[str, Floats]:
    if absent := [f'"{name}"' for name in study.surrogates if not matching_names(rows, name)]:
        raise TreesurrError(f"The trial lacks {listing(absent)}, of the study's surrogates.")
    times = study.survival.surrogates if study.survival else ()
    flags = tuple(each.event.name for each in times if each.event.name in study.gating.flags)
    rule = GatedRule(variables=study.variables, event_times=times, flags=flags)
    rows = with_blanks_as_no(rows, rule)
    rows = _in_study_units(study, rows, [variable.name for variable in rule.inputs])
    for name in study.surrogates:
        if (survival := study.survival) and not survival.is_cut(name):
            unit = study.units.get(study.outcome)
            check_taken_by(rows, name, survival.scale.landmark, study.outcome, unit)
    cut = at_landmark({each.name: read_variable(rows, each) for each in rule.inputs}, times)
    return {name: cut[name] for name in study.surrogates}


def _in_study_units(study: Study, rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return in_units(rows, {name: study.units.get(name) for name in names}, "the study")


def _covariate(study: Study, rows: pd.DataFrame, covariate: Covariate) -> Floats:
    try:
        block, missing = covariate.encode(_in_study_units(study, rows, [covariate.variable.name]))
    except TreesurrError:
        return np.full((len(rows), covariate.width), np.nan)
    new_category = (covariate.categories is not None) & ~block.any(axis=1)
    block[missing | new_category] = np.nan
    return block
