"""Each subject's chance of passing a study's gates, in either arm."""

import numpy as np

from treesurr.arrays import Floats
from treesurr.study.cohort import Cohort
from treesurr.study.likelihood import fit_chance


def chances_of_passing(everyone: Cohort, covariates: Floats) -> Floats:
    """P(pass | x, t) at each row of `covariates`, as (n, 2); 1 where there are no gates."""
    arms = (everyone.take((everyone.treatment == t) & everyone.in_population) for t in (0, 1))
    chances = (fit_chance(arm.covariates, arm.passes, arm.weight) for arm in arms)
    return np.column_stack([chance(covariates) for chance in chances])
