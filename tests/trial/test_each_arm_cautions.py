"""With several arms, a caution is repeated for one arm only if it says more than the pooled one."""

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.errors import collecting


def test_missing_scores_are_told_by_arm_only_where_they_differ_from_the_controls():
    rng = np.random.default_rng(0)
    arm, s = np.repeat(["placebo", "alike", "worse"], 100), rng.normal(size=300)
    table = pd.DataFrame({"arm": arm, "s": s, "y": s + rng.normal(size=300)})
    lost = np.tile(np.arange(100), 3) < np.repeat([20, 20, 60], 100)
    roles = {"treatment": "arm", "control": "placebo"}
    with collecting():
        study = ts.Study(table, outcome="y", surrogates="s", treated="alike", **roles)
        endpoint = ts.OutcomeLinear().fit(study).endpoint_
        found = ts.analyze(endpoint, table.assign(s=table.s.mask(lost)), each_arm=True, **roles)
    missing = [each for each in found.cautions if each.code == "trial-scores-missing"]
    assert [each.facts.get("within") for each in missing] == [None, 'Arm "worse"']
