"""Labels that look alike, and differ in their Unicode characters."""

import pandas as pd
import pytest

from treesurr.study.design import Groups, active_arms, assign_arms
from treesurr.study.roles import learn_covariates
from treesurr.tables.columns import as_numbers, find_column

COMPOSED, DECOMPOSED = "\u00c9lev\u00e9", "E\u0301leve\u0301"


@pytest.mark.parametrize("other", [DECOMPOSED, COMPOSED + "\u200b", "\u00c9\uff4cev\u00e9"])
def test_two_spellings_are_one_arm(other):
    column = pd.Series([COMPOSED, other, "Placebo"], name="arm")
    for name in (COMPOSED, other, None):
        assert list(assign_arms(column, name, "Placebo").treatment) == [1, 1, 0]
    assert len(active_arms(column, None, "Placebo")) == 1


def test_they_are_one_column_stratum_category_and_level():
    frame = pd.DataFrame({COMPOSED: [COMPOSED, DECOMPOSED, "Nul"]})
    column = find_column(frame, DECOMPOSED)
    assert len(Groups.read([frame], [COMPOSED]).labels) == 2
    assert len(learn_covariates([frame], [COMPOSED], {}, ())[0].categories) == 2
    assert list(as_numbers(column, "ordinal", ["Nul", DECOMPOSED])) == [1, 1, 0]


@pytest.mark.parametrize("label", [COMPOSED, DECOMPOSED])
def test_levels_are_sorted_as_they_are_spelt(label):
    frame = pd.DataFrame({"site": [label, "Nul"]})
    assert Groups.read([frame], ["site"]).labels == sorted(frame.site)
    categories = learn_covariates([frame], ["site"], {}, ())[0].categories
    assert categories.index("nul") == sorted(frame.site).index("Nul")
