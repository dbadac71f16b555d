"""The population of the future trial, as a weight on each past subject."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.errors import caution
from treesurr.study.criteria import TRUE, UNKNOWN, Criterion
from treesurr.study.roles import as_list
from treesurr.tables.columns import as_numbers, find_column, matching_names, refuse_cells


class Population:
    """Inclusion criteria, all of which must hold, times an optional column of density ratios."""

    def __init__(self, inclusion: str | Sequence[str] | None, density_ratio: str | None) -> None:
        self.criteria = [Criterion(text) for text in as_list(inclusion)]
        self.density_ratio = density_ratio

    @property
    def columns(self) -> list[str]:
        """The columns that define it; none if it is everyone."""
        names = [name for criterion in self.criteria for name in criterion.columns]
        return [*names, self.density_ratio] if self.density_ratio else names

    def applies_to(self, frame: pd.DataFrame) -> bool:
        """Whether the table has all of those columns."""
        return all(matching_names(frame, name) for name in self.columns)

    def weights(self, frame: pd.DataFrame) -> Floats:
        """ω for each row: 0 outside the population."""
        truth = np.full(len(frame), TRUE)
        for criterion in self.criteria:
            truth = np.minimum(truth, criterion.truth(frame))
        if undecided := int((truth == UNKNOWN).sum()):
            caution("eligibility-unknown", rows=undecided)
        if self.density_ratio is None:
            return (truth == TRUE).astype(float)
        column = find_column(frame, self.density_ratio)
        ratios = np.where(truth == TRUE, as_numbers(column), 0.0)
        refuse_cells(column, ~(ratios >= 0), "but a density ratio must be a number of 0 or more.")
        return ratios
