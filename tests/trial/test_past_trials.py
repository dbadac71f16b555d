import json
from dataclasses import replace

import numpy as np
import pytest

import treesurr as ts
from tests.trials import study_of, trial
from treesurr.evaluation.meta_relation import KEY, Line, Relation

LINE = Line(centre=1, level=0.9, margin=0.4, slope=1, slope_low=0.8, slope_high=1.3)


def endpoint_with(line=LINE, supported=True):
    endpoint = ts.OutcomeLinear().fit(study_of()).endpoint_
    relation = Relation(line=line, trials=12, low=-3, high=4, supported=supported)
    return replace(endpoint, record=relation.kept_in(endpoint.record))


def test_an_analysis_predicts_from_the_saved_record(cli):
    endpoint_with().save("e.json")
    trial(seed=3).to_csv("new.csv", index=False)
    command = "analyze", "e.json", "new.csv", "--treatment", "arm"
    found = json.loads(cli(*command, "--json").stdout)
    distance, error = found["effect"] - 1, found["std_error"]
    margin = np.sqrt(0.4**2 + (0.2 * distance) ** 2 + (1.959964**2 + 0.25**2) * error**2)
    assert found["predicted"]["effect"] == pytest.approx(0.9 + distance)
    assert found["predicted"]["ci"][0] == pytest.approx(0.9 + distance - margin)
    assert "regression across 12 past trials" in " ".join(cli(*command).stdout.split())
    sized = cli("power", "e.json", "--effect", 1, "--clear-threshold", "--json").stdout
    assert json.loads(sized)["threshold_effect"] == LINE.threshold(1)


def test_a_relation_that_supported_nothing_predicts_with_a_caution():
    with pytest.warns(ts.TreesurrWarning, match="do not rely"):
        ts.analyze(endpoint_with(supported=False), trial(seed=3), treatment="arm")


@pytest.mark.parametrize("effect", [1.0, -1.2])
def test_trials_of_that_size_clear_the_threshold_as_often_as_promised(effect):
    endpoint = endpoint_with()
    sized = ts.power(endpoint, effect=effect, sd=2, clear_threshold=True)
    assert sized.n_per_arm > ts.power(endpoint, effect=effect, sd=2).n_per_arm
    arms = np.random.default_rng(0).normal(0, 2, (2, 4000, sized.n_per_arm))
    estimates = effect + arms[1].mean(axis=1) - arms[0].mean(axis=1)
    variances = arms.var(axis=2, ddof=1).sum(axis=0) / sized.n_per_arm
    ends = [LINE.band(e, v**0.5).ci for e, v in zip(estimates, variances, strict=True)]
    assert (np.sign(ends) == np.sign(effect)).all(axis=1).mean() == pytest.approx(0.8, abs=0.02)


def test_refusals():
    plain = ts.OutcomeLinear().fit(study_of()).endpoint_
    damaged = replace(plain, record=plain.record.model_copy(update={"chosen": {KEY: 1}}))
    for endpoint, effect, message in [
        (plain, 1, "no evidence across trials"),
        (damaged, 1, "is damaged"),
        (endpoint_with(), 0.3, "does not exceed the surrogate threshold"),
        (
            endpoint_with(LINE.model_copy(update={"slope_low": -0.1})),
            1,
            "no surrogate threshold effect",
        ),
    ]:
        with pytest.raises(ts.TreesurrError, match=message):
            ts.power(endpoint, effect=effect, clear_threshold=True)


def test_a_threshold_beyond_the_outcome_s_range_is_none():
    endpoint = endpoint_with(LINE.model_copy(update={"centre": 3.0}))
    assert LINE.model_copy(update={"centre": 3.0}).threshold(1) > 1
    binary = endpoint.description.outcome.model_copy(update={"low": 0.0, "high": 1.0})
    description = endpoint.description.model_copy(update={"outcome": binary})
    with pytest.raises(ts.TreesurrError, match="no surrogate threshold effect"):
        ts.power(replace(endpoint, description=description), effect=0.5, clear_threshold=True)
