"""Which values of the outcome are better, and scores with the digits that the data support."""

import json
from functools import cache

import numpy as np
import pytest

import treesurr as ts
from tests.cautions import warns
from tests.trials import study_of, trial
from treesurr.endpoint.response import response_of


@cache
def stump(**settings):
    return ts.OutcomeTree(max_depth=1).fit(study_of(**settings), cross_fit=False).endpoint_


def test_the_direction_is_stored_and_changes_no_hash_or_format(tmp_path):
    formats = set()
    for better in (None, "lower"):
        stump(better=better).save(path := tmp_path / f"{better}.json")
        assert ts.load_endpoint(path) == stump(better=better)
        assert ts.load_endpoint(path).description.better == better
        formats.add(json.loads(path.read_text("utf-8"))["format_version"])
    assert len(formats) == 1 and stump(better="lower").fingerprint == stump().fingerprint
    assert study_of(better="lower").digest == study_of().digest
    with pytest.raises(ts.TreesurrError, match="better must be one of"):
        study_of(better="up")


def test_the_better_of_two_scores_is_the_response():
    assert response_of(stump(better="lower")).gap < 0 < response_of(stump(better="higher")).gap


def test_an_effect_or_a_margin_on_the_wrong_side_is_noticed():
    endpoint = stump(better="lower")
    with warns("trial-effect-is-harm", better="lower"):
        ts.power(endpoint, effect=1)
    assert ts.power(endpoint, effect=0, margin=-1).n_per_arm > 0
    with pytest.raises(ts.TreesurrError, match="Give it as -1"):
        ts.power(endpoint, effect=0, margin=1)
    with pytest.raises(ts.TreesurrError, match="Give it as -1"):
        ts.analyze(endpoint, trial(seed=1), treatment="arm", score_margin=1)


@pytest.mark.parametrize("learner", [ts.OutcomeTree(max_depth=2), ts.OutcomeLinear()])
def test_rounding_moves_a_score_by_less_than_the_mean_outcome_is_known(learner):
    data = trial()
    fine, coarse = (
        learner.fit(study_of(round_scores=asked), cross_fit=False).endpoint_
        for asked in (False, True)
    )
    moved = np.std(np.asarray(fine.score(data)) - np.asarray(coarse.score(data)))
    assert 0 < moved < data.y.sem() / 2
    assert all(leaf.value == round(leaf.value, 1) for leaf in coarse.rule.branches())
