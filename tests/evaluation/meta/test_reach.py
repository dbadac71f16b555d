"""A threshold effect that no treatment could have is none."""

from dataclasses import replace

import numpy as np

import treesurr as ts
from tests.evaluation.meta.test_analysis import world


def test_a_threshold_beyond_the_range_is_none_and_supports_nothing():
    made = world("faithful", 30)
    meta = ts.meta_analyze(made.study, "s1")
    assert meta.supported and meta.association.reach == np.ptp(made.data.s1)
    short = replace(meta.association, reach=0.99 * abs(meta.threshold_effect))
    beyond = replace(meta, association=short)
    assert beyond.threshold_effect is None and not beyond.supported
    assert "There is no surrogate threshold effect" in " ".join(beyond.findings())


def test_a_learned_score_has_the_outcome_s_range():
    data = world().data.assign(y=world().data.y > 0)
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["s1"], "trial": "trial"}
    meta = ts.meta_analyze(ts.Study(data, **roles, randomized=True), ts.OutcomeLinear(), n_folds=2)
    assert meta.association.reach == 1
