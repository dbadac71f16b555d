"""The effect of treatment on the cumulative incidence of a competing event."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.gates import CENSORED, COMPETING
from treesurr.estimation.analysis_set import AnalysisSet
from treesurr.estimation.estimator import Estimate, NotEstimable
from treesurr.study.attrition import Attrition, Dropout


@dataclass(frozen=True, eq=False)
class Incidence:
    """Each arm's cumulative incidence of the competing event, and the effect on it."""

    treated: float
    control: float
    effect: Estimate

    @classmethod
    def by(
        cls, limit: float, subjects: AnalysisSet, time: Floats, ending: Floats, X: Floats
    ) -> Self:
        """By inverse-probability weights for censoring, which may depend on `X`.

        Unadjusted, that is Aalen and Johansen's estimate. `ending` is as `event_flags` gives it.
        """
        blank = np.isnan(time) | (np.isnan(ending) & (time <= limit))
        recorded = Dropout.at_once(np.ones(len(time), dtype=bool), blank)
        followed = Dropout(np.where(blank, np.nan, time), ending > CENSORED, limit, X)
        attrition = Attrition(subjects.treated * 1, (recorded, followed))
        if attrition.stranded() is not None or np.isnan(ending).all():
            raise NotEstimable("An arm is not followed for so long.")
        subjects = replace(subjects, attrition=attrition)
        subjects.check()
        happened = 1.0 * ((ending == COMPETING) & (time <= limit))
        treated, control = (
            float(np.average(happened[arm], weights=subjects.weights[arm]))
            for arm in (subjects.treated, ~subjects.treated)
        )
        return cls(treated, control, subjects.effect(happened))

    @property
    def is_raised(self) -> bool:
        """Whether the treatment increases it significantly."""
        return self.effect.ci[0] > 0
