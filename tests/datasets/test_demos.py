import numpy as np
import pytest

import treesurr as ts
from tests.optional import need_module
from treesurr.datasets.demos import STAR_DATA_FILE


def test_the_complete_rows_give_the_known_effect():
    pupils = ts.read_table(STAR_DATA_FILE)
    complete = pupils.dropna()
    arms = complete.groupby("class_size").score3.agg(["mean", "sem"])
    assert (len(pupils), len(complete)) == (6325, 2687)
    assert round(arms["mean"]["small"] - arms["mean"]["regular"], 2) == 6.05
    assert round(float(np.hypot(*arms["sem"])), 2) == 1.51


def test_both_solvers_prove_the_same_optimum():
    need_module("pydl85")
    study = ts.load_star()
    ours, theirs = (ts.BoundTree(solver=s).fit(study).endpoint_ for s in ("native", "pydl85"))
    assert ours.rule.depth == 3
    assert ours.record.solver.proven_optimal and theirs.record.solver.proven_optimal
    assert ours.record.solver.objective == pytest.approx(theirs.record.solver.objective, rel=1e-9)
