import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import treesurr as ts
from tests.cautions import warns
from tests.trial.test_analysis import analyze
from tests.trials import cluster_trial, study_of, trial
from treesurr.endpoint.record import LearnedEffects
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.evidence import forecast, share_shown
from treesurr.evaluation.meta_relation import KEY, PredictionLine, Relation
from treesurr.report.numbers import plain

# --------------------------------------------------------------------------------------------------
# The forecast for the outcome, and the verdict that travels with an endpoint.
# --------------------------------------------------------------------------------------------------

NEW = trial(600, seed=1)
SAMPLES = Path(__file__).parents[1] / "endpoint" / "samples"


def with_bypass(size, data=None):
    data = trial(1500) if data is None else data
    return data.assign(y=data.y + size * data.arm)


@cache
def judged(bypass):
    study = study_of(with_bypass(bypass))
    return ts.diagnose(ts.OutcomeLinear().fit(study), study, n_refits=2).endpoint


def effects(a, b, var_a=1.0, var_b=1.0, covariance=0.0):
    return LearnedEffects(
        score=a,
        missed=b,
        score_variance=var_a,
        missed_variance=var_b,
        covariance=covariance,
        df=1e9,
    )


def test_the_record_has_the_two_effects_and_their_covariance():
    data = with_bypass(2)
    endpoint = ts.OutcomeLinear().fit(study_of(data, covariates=[])).endpoint_
    both = data.assign(a=endpoint.score(data)).eval("b = y - a").groupby("arm")[["a", "b"]]
    expected = sum(arm.cov().to_numpy() / len(arm) for _, arm in both)
    found = endpoint.record.effects
    assert (found.score, found.missed) == pytest.approx(tuple(both.mean().diff().iloc[1]))
    assert (found.score_variance, found.covariance) == pytest.approx(expected[0], rel=1e-5)
    assert found.missed_variance == pytest.approx(expected[1, 1] * 1500 / 1498)


def test_the_forecast_is_its_formula_with_the_delta_methods_variance():
    a, b, new, var_a, var_b, covariance, var_new = 3, 2, 1.5, 0.5, 0.8, -0.2, 0.7
    v, s = var_a + var_new, b**2 / (b**2 + var_b)

    def r(a, new):
        return (new * a + v) / (a**2 + v)

    by_a, by_new = (b * (r(a + h, new + k) - r(a, new)) / 1e-7 for h, k in np.eye(2) * 1e-7)
    slopes = np.array([by_a, r(a, new)])
    variance = slopes @ [[var_a, covariance], [covariance, var_b]] @ slopes
    variance += (1 + by_new) ** 2 * var_new + (1.5 * s * b * v / (a**2 + v)) ** 2
    found = forecast(effects(a, b, var_a, var_b, covariance), Estimate(new, var_new**0.5, 1e9))
    assert found.effect == pytest.approx(new + r(a, new) * s * b)
    assert found.ci == pytest.approx(stats.norm.interval(0.95, new + r(a, new) * b, variance**0.5))


def test_the_forecast_has_satterthwaites_degrees_of_freedom():
    past = effects(3, 0, 0.5, 0.8, 0).model_copy(update={"df": 12, "between": 0.3, "trials": 5})
    variances, dfs = np.array([0.7, 0.8, 0.3]), np.array([9, 12, 4])
    df = variances.sum() ** 2 / (variances**2 / dfs).sum()
    found = forecast(past, Estimate(3, 0.7**0.5, 9))
    assert found.ci == pytest.approx(stats.t.interval(0.95, df, 3, variances.sum() ** 0.5))


def test_power_names_the_direction_and_cautions_against_the_opposite_of_the_past():
    with warns("trial-effect-reversed", effect=-1):
        assert "wholly below 0" in str(ts.power(judged(0), effect=-1))
    agreeing = ts.power(judged(0), effect=1)
    assert "wholly above 0" in str(agreeing) and not agreeing.cautions


@pytest.mark.parametrize(("a", "b", "dose"), [(6, 0, 1), (6, 4, 0.5), (6, -9, 1), (0, 8, 0)])
def test_it_covers_in_normal_theory_also_where_the_score_hardly_moved(a, b, dose):
    noise = np.random.default_rng(0).normal(size=(600, 3))
    found = [forecast(effects(a + i, b + j), Estimate(dose * a + k, 1, 1e9)) for i, j, k in noise]
    assert np.mean([each.low <= dose * (a + b) <= each.high for each in found]) > 0.92


def test_the_share_has_fiellers_limits():
    past = effects(3, 2, 0.5, 0.8, -0.2)
    for limit in share_shown(past).ci:
        slopes = np.array([1 - limit, -limit])
        error = np.sqrt(slopes @ [[0.5, -0.2], [-0.2, 0.8]] @ slopes)
        assert abs(3 - limit * 5) / error == pytest.approx(stats.norm.ppf(0.975))
    assert share_shown(effects(1, 1)) is None


def test_under_the_paradox_the_forecast_shows_harm_from_the_file_alone(tmp_path):
    judged(-4).save(tmp_path / "e.json")
    endpoint = ts.load_endpoint(tmp_path / "e.json")
    with warns("judged-against"):
        found = analyze(endpoint, NEW)
    truth = 2 * 49.5 / 40 - 4
    assert found.ci[0] > 0 > found.forecast.ci[1] > truth > found.forecast.ci[0]
    assert json.loads(json.dumps(found.to_dict()))["forecast"]["ci"] == list(found.forecast.ci)
    with warns("judged-against"):
        sizes = ts.power(endpoint, effect=1)
    assert "times as many" not in str(sizes) and sizes.forecast_power == 0
    with pytest.raises(ts.TreesurrError, match="same direction"):
        ts.power(endpoint, outcome_effect=1)


def test_the_text_gives_the_score_then_the_forecast_then_outcome_ci():
    found = analyze(judged(0), NEW, study=study_of(trial(1500)))
    lower_limits = found.ci[0], found.forecast.ci[0], found.outcome_ci[0]
    for block, limit in zip(found.blocks(), lower_limits, strict=False):
        assert plain(limit, 4) in block.text[0]


def test_two_cohorts_give_no_forecast_and_say_why():
    study = study_of(trial().drop(columns="y"), outcome_data=trial(seed=2))
    found = analyze(ts.OutcomeLinear().fit(study).endpoint_, NEW, study=study)
    assert found.forecast is None and "two cohorts" in found.forecast_method


def test_an_older_endpoint_gets_its_forecast_from_the_study():
    endpoint = judged(2)
    older = endpoint.record.model_copy(update={"evidence": (), "versions": {"treesurr": "0.2.0"}})
    older = replace(endpoint, record=older)
    assert "Give the study" in analyze(older, NEW).forecast_method
    with_study = analyze(older, NEW, study=study_of(with_bypass(2)))
    assert with_study.forecast == analyze(endpoint, NEW).forecast


def test_a_studys_clusters_and_confounding_reach_the_record():
    def learned(data, **design):
        return ts.OutcomeLinear().fit(study_of(data, **design)).endpoint_.record.effects

    data = cluster_trial(effect=1)
    assert learned(data, cluster="clinic").missed_variance > 3 * learned(data).missed_variance
    data = trial(3000).loc[lambda d: (d.arm == (d.age > 50)) | (d.index % 3 == 0)]
    endpoint = ts.OutcomeLinear().fit(study_of(data, randomized=False)).endpoint_
    treated, control = (trial(3000).query(f"arm == {arm}") for arm in (1, 0))
    truth = (treated.y - endpoint.score(treated)).mean() - (
        control.y - endpoint.score(control)
    ).mean()
    assert abs(learned(data, covariates=[]).missed - truth) > 3 * abs(
        endpoint.record.effects.missed - truth
    )


def test_trials_whose_bypass_differs_widen_the_forecast():
    data = trial(3000).assign(protocol=np.arange(3000) % 6)
    widths = []
    for spread in (0, 1):
        study = study_of(with_bypass(spread * (data.protocol - 2.5), data), trial="protocol")
        widths.append(np.ptp(analyze(ts.OutcomeLinear().fit(study).endpoint_, NEW).forecast.ci))
    assert widths[1] > 2 * 1.96 * np.std(np.arange(6)) > 3 * widths[0]


def test_a_binary_outcomes_range_limits_the_effect():
    data = trial(1500).assign(y=lambda d: 1 * (d.y > 7))
    endpoint = ts.OutcomeLinear().fit(study_of(data)).endpoint_
    with pytest.raises(ts.TreesurrError, match="5 percentage points"):
        ts.power(endpoint, effect=5)


def test_the_verdict_is_stored_outside_the_fingerprint_and_shown_everywhere(cli):
    endpoint, plain = judged(-4), ts.OutcomeLinear().fit(study_of(with_bypass(-4))).endpoint_
    assert plain.verdict is None and plain.fingerprint == endpoint.fingerprint
    NEW.to_csv("new.csv", index=False)
    for each, words in ((endpoint, "Verdict: Do not use"), (plain, "never judged")):
        each.save("e.json", force=True)
        assert ts.load_endpoint("e.json").verdict == each.verdict
        languages = ("sas", "r", "sql", "python", "define-xml", "html")
        texts = [
            cli("show", "e.json").stdout,
            cli("score", "e.json", "new.csv").stderr,
            cli("power", "e.json", "--effect", 1).stdout,
            cli("analyze", "e.json", "new.csv", "--treatment", "arm").stdout,
            ts.render(each).svg,
            *(ts.export(each, language) for language in languages),
        ]
        assert [words in text for text in texts] == [True] * len(texts)


def test_a_released_file_has_no_verdict_and_says_so():
    endpoint = ts.load_endpoint(SAMPLES / "tree-format-2.json")
    assert endpoint.verdict is None


LINE = PredictionLine(centre=1, level=0.9, margin=0.4, slope=1, slope_low=0.8, slope_high=1.3)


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
    with warns("past-trials-unsupportive"):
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


# --------------------------------------------------------------------------------------------------
# Non-inferiority.
# --------------------------------------------------------------------------------------------------


@pytest.mark.parametrize("sign", [1, -1])
def test_analyze_narrows_a_margin_as_power_does_and_concludes_from_the_scores_interval(sign):
    endpoint = ts.OutcomeLinear().fit(study_of(with_bypass(1))).endpoint_
    share, sized = share_shown(endpoint.record.effects), ts.power(endpoint, margin=sign)
    assert sized.endpoint.margin == sign * share.low and share.low < share.value < 1
    assert sized.forecast_power is None
    new = NEW.assign(s1=NEW.s1 - NEW.arm * (NEW.age / 40 + sign / 4))
    without = analyze(endpoint, new)
    assert without.non_inferior is None
    worst = without.ci[0] if sign > 0 else without.ci[1]
    for factor in (0.99, 1.01):
        found = analyze(endpoint, new, margin=-factor * worst / share.low)
        assert found.margin.on_score == pytest.approx(-factor * worst)
        assert json.loads(json.dumps(found.to_dict()))["non_inferior"] is (factor > 1)
        assert analyze(endpoint, new, score_margin=-factor * worst).non_inferior is (factor > 1)


def test_there_is_no_margin_unless_the_shares_lower_limit_is_positive():
    endpoint = ts.OutcomeLinear().fit(study_of()).endpoint_
    entry = endpoint.record.evidence[0].model_copy(update={"effects": effects(1, 5)})
    endpoint = replace(endpoint, record=endpoint.record.model_copy(update={"evidence": (entry,)}))
    assert ts.power(endpoint, outcome_effect=1).share.low < 0
    with pytest.raises(ts.TreesurrError, match="lower limit is not positive"):
        ts.power(endpoint, margin=1)
    with pytest.raises(ts.TreesurrError, match="lower limit is not positive"):
        analyze(endpoint, NEW, margin=1)
    with pytest.raises(ts.TreesurrError, match="not both"):
        analyze(endpoint, NEW, margin=1, score_margin=1)
