"""Typing slips in the columns of a trial that its analysis reads."""

from collections.abc import Sequence

from treesurr.errors import collecting, pass_on
from treesurr.study.covariates import encode_covariates, learn_covariates
from treesurr.study.dominance import dominance_cautions, numeric_covariates
from treesurr.study.study import Study
from treesurr.trial.table import Trial


def caution_on_slips(trial: Trial, auxiliary: Sequence[str], study: Study | None) -> None:
    """Name each value that dominates a measurement, a covariate or an auxiliary column."""
    with collecting():  # The analysis itself gives any cautions on reading them.
        coding = learn_covariates([trial.rows], [*trial.plan.covariates, *auxiliary], {}, ())
        columns = numeric_covariates(encode_covariates(trial.rows, coding)[0], coding)
    if study is not None and trial.of_study is not None:
        columns = numeric_covariates(trial.of_study.covariates, study.coding) | columns
    # Times are cut at the landmark, so none can dominate.
    columns |= {name: values for name, values in trial.values.items() if name not in trial.timed}
    pass_on(*dominance_cautions(trial.rows, columns))
