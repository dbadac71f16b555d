"""The wider interval, which allows for the endpoint's having been learned from a sample."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import caution, collecting, counted, listing
from treesurr.tables.columns import matching_names
from treesurr.trial.contrast import Contrast, NotEstimable, effect_weights, satterthwaite
from treesurr.trial.subjects import Subjects


def widened(
    found: Contrast, refits: Sequence[Endpoint], frame: pd.DataFrame, subjects: Subjects
) -> Contrast | None:
    """`found`, with the variance of the effect across `refits` added to its own.

    The trial and the study are different people, so the two variances add. The result is None
    if any refit cannot be applied, since leaving those out would make the interval too narrow.
    """
    read = dict.fromkeys(name for refit in refits for name in refit.variables)
    if absent := [f'"{name}"' for name in read if not matching_names(frame, name)]:
        caution(
            f"There is no interval for the outcome: the trial lacks {listing(absent)}, which "
            "refits of the endpoint read. Add the study's other surrogates to the table."
        )
        return None
    try:
        shifts = _shifts(refits, frame.iloc[subjects.row], subjects)
    except NotEstimable:
        caution(
            "There is no interval for the outcome: too few subjects have the other surrogates "
            f"that refits of the endpoint read (among {listing(read)})."
        )
        return None
    variances = [found.std_error**2, float(np.var(shifts, ddof=1))]
    df = min(found.df, satterthwaite(variances, [found.df, len(refits) - 1]))
    return Contrast(found.effect, math.sqrt(sum(variances)), df)


def _shifts(refits: Sequence[Endpoint], rows: pd.DataFrame, subjects: Subjects) -> list[float]:
    """Each refit's effect less the locked rule's, on the subjects whom both can score."""
    everyone, shifts, most_lost = effect_weights(subjects), [], 0
    for refit in refits:
        with collecting():
            change = refit.score(rows).to_numpy() - subjects.score
        known = ~np.isnan(change)
        weights = everyone if known.all() else effect_weights(subjects.take(known))
        shifts.append(float(weights @ change[known]))
        most_lost = max(most_lost, int((~known).sum()))
    if most_lost:
        caution(
            "Some refits read surrogates that are missing for up to "
            f"{counted(most_lost, 'subject')}. For the outcome's interval, each is compared with "
            "the locked rule on the subjects whom both can score."
        )
    return shifts
