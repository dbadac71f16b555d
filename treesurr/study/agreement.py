"""Whether two cohorts can serve each other: alike in range and coding, yet different people."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from treesurr.findings.finding import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.covariates import Covariate

MOSTLY_OUTSIDE = 0.25
MANY_SHARED = 0.1


def range_cautions(
    cohort: Cohort, coding: Sequence[Covariate], surrogates: Sequence[str]
) -> list[Finding]:
    """A caution if ĥ would be used far from the values, or categories, that it learns from."""
    learned = cohort.predictors[cohort.has_outcome]
    used = cohort.predictors[cohort.has_treatment & cohort.in_population]
    outside = (used < learned.min(axis=0)) | (used > learned.max(axis=0))
    owners = np.array([c.variable.name for c in coding for _ in range(c.width)] + list(surrogates))
    shares = {name: outside[:, owners == name].any(axis=1).mean() for name in dict.fromkeys(owners)}
    far = [name for name, share in shares.items() if share > MOSTLY_OUTSIDE]
    told = [f"{name} ({shares[name]:.0%})" for name in far]
    return [Finding.of("outcome-sample-unlike", columns=far, shares=told)] if far else []


def look_like_the_same_people(first: Cohort, second: Cohort) -> bool:
    """Whether many rows recur exactly, although such values hardly ever repeat by chance."""
    ours, theirs = (
        pd.util.hash_pandas_object(pd.DataFrame(cohort.predictors), index=False)
        for cohort in (first.take(first.passes), second.take(second.passes))
    )
    by_chance = ours.duplicated(keep=False).mean()
    return bool(by_chance < MANY_SHARED / 5 and theirs.isin(ours).mean() > MANY_SHARED)
