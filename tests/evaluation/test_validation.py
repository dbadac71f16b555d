"""A locked rule on other studies, and how their evidence adds up."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import treesurr as ts
from tests.cautions import codes, found, with_code
from tests.trials import LINEAR, ancova, cluster_trial, study_of, trial
from treesurr.estimation.evidence import share_shown

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")
LEARNING = trial(200)


def learned(data=LEARNING, form=ts.BoundLinear, **changes):
    return form(nuisances=LINEAR).fit(study_of(data, **changes)).endpoint_


formula = cache(learned)


@cache
def tree():
    return ts.BoundTree(max_depth=2, nuisances=LINEAR).fit(study_of(LEARNING)).endpoint_


def validated(endpoint, data, **changes):
    return ts.validate(endpoint, study_of(data, **changes), n_bootstrap=40)


def bypassed(n, seed, direct=2.5):
    data = trial(n, seed)
    return data.assign(y=data.y + direct * data.arm)


def test_the_figures_are_those_of_the_unchanged_rule():
    data = trial(600, 1)
    result, scores = validated(tree(), data), tree().score(data)
    a, y = ancova(scores, data), ancova(data.y, data)
    row = result.table.iloc[0]
    assert [row.effect, row.outcome_effect, row.missed] == approx([a, y, y - a])
    assert result.share.value == approx(a / y) == row.captured
    compared = ts.compare(study_of(), ["outcome-linear"], n_folds=2, n_bootstrap=40)
    assert list(result.table) == list(compared.table)
    leaves = tree().leaves(data)
    assert result.leaves.observed.tolist() == approx(data.y.groupby(leaves).mean().tolist())
    controls = leaves[data.arm == 0].value_counts(normalize=True).sort_index()
    assert result.leaves.share_of_controls.tolist() == approx(controls.tolist())
    analysis = ts.analyze(tree(), data, treatment="arm", covariates=["age"])
    assert result.prediction.forecast.ci == approx(analysis.forecast.ci)


def test_a_good_study_earns_support_and_narrows_the_sizes(tmp_path):
    before = formula()
    result = validated(before, trial(2000, 1))
    result.endpoint.save(tmp_path / "new.json")
    after = ts.load_endpoint(tmp_path / "new.json")
    assert after == result.endpoint and after.fingerprint == before.fingerprint
    assert len(before.record.evidence) == 1 and before.verdict is None
    assert [entry.data for entry in after.record.evidence] == [
        study_of(data).digest for data in (LEARNING, trial(2000, 1))
    ]
    assert after.verdict.side == "for"
    old, new = (share_shown(each.record.effects) for each in (before, after))
    assert new.high - new.low < (old.high - old.low) / 2
    assert "Study 2" in str(after)
    with pytest.raises(ts.TreesurrError, match="evidence"):
        before.save(tmp_path / "new.json")


def test_no_later_study_washes_out_an_objection():
    against = validated(formula(), bypassed(400, 1))
    assert against.verdict.side == "against" and not against.prediction.covered
    later = validated(against.endpoint, trial(6000, 2))
    found(later.verdict.findings, "verdict-study-off", within="Study 2")
    again = ts.diagnose(later.endpoint, study_of(LEARNING), n_refits=2)
    assert again.verdict.side == later.verdict.side == "against"
    assert len(again.endpoint.record.evidence) == 3


def test_a_stored_validated_file_keeps_its_evidence_and_takes_more():
    stored = ts.load_endpoint(Path(__file__).parents[1] / "endpoint/samples/validated.json")
    assert stored.fingerprint == "cb420790d0cd2921d47a38d1e9974e54fedabfd63b9e7a4b81ca3ab2397ebf1b"
    assert [entry.subjects for entry in stored.record.evidence] == [200, 400, 1000, 1000]
    assert share_shown(stored.record.effects).value == approx(1.0811, abs=1e-4)
    assert not any(validated(stored, data).counted for data in (LEARNING, trial(1000, 2)[::-1]))
    more = validated(stored, trial(400, 4))
    assert more.counted and more.verdict.side == stored.verdict.side == "against"


def test_the_margin_and_the_sizes_allow_for_a_study_that_the_others_outweigh():
    stored = ts.load_endpoint(Path(__file__).parents[1] / "endpoint/samples/validated.json")
    odd, average = map(share_shown, (stored.record.evidence[1].effects, stored.record.effects))
    assert odd.high < average.low
    assert ts.power(stored, margin=1).endpoint.margin == approx(odd.low)
    share = ts.power(stored, outcome_effect=1).share
    assert (share.value, share.low) == approx((average.value, odd.low))


def test_a_larger_study_that_worked_the_other_way_does_not_reverse_the_direction():
    data = trial(1000, 1)
    both = validated(formula(), data.assign(arm=1 - data.arm)).endpoint
    assert not with_code(ts.power(both, outcome_effect=0.5).cautions, "trial-effect-reversed")


@pytest.mark.parametrize("endpoint", [formula, tree])
def test_the_learning_subjects_with_another_outcome_are_not_counted_again(endpoint):
    assert not validated(endpoint(), LEARNING.assign(y=LEARNING.y - LEARNING.age / 10)).counted


def test_nor_one_in_the_learning_study():
    assert validated(learned(bypassed(400, 1)), trial(6000, 2)).verdict.side == "against"


def test_a_study_whose_arms_may_not_be_comparable_earns_no_support():
    data = trial(3000, 1)
    data.loc[(data.arm == 1) & (data.index % 3 == 0), "s1"] = np.nan
    result = validated(learned(trial(40, 3)), data)
    assert result.entry.source.doubts == ("dropout-differs",)
    assert result.verdict.side == "undecided"


def test_the_other_study_has_its_own_names_and_design():
    data = cluster_trial(effect=1.0, seed=1).drop(columns="age").assign(unread=np.nan)
    data.loc[::2, "unread"] = data.beds
    data = data.assign(group=data.pop("arm").map({1: "High", 0: "Placebo"}))
    design = {"treatment": "group", "treated": "High", "control": "Placebo"}
    design |= {"cluster": "clinic", "covariates": ["beds"]}
    result = validated(formula(), data, surrogates=["s1", "unread"], **design)
    analysis = ts.analyze(formula(), data, **design)
    assert result.entry.subjects == len(data)
    effects = result.entry.effects
    assert (effects.score, effects.score_variance**0.5) == approx(
        (analysis.effect, analysis.std_error)
    )


def test_what_the_rule_would_misread_is_refused():
    with pytest.raises(ts.TreesurrError, match='"s2"'):
        validated(formula(), trial(seed=1).drop(columns="s2"), surrogates="s1")
    with pytest.raises(ts.TreesurrError, match="mmol/L"):
        validated(learned(units={"s1": "mg/dL"}), trial(seed=1), units={"s1": "mmol/L"})
    data = trial(seed=1)
    found(validated(formula(), data.assign(y=data.y * 100)).cautions, "outcome-other-scale")


def timed(seed, per_day=1.0):
    data, rng = trial(500, seed), np.random.default_rng(seed + 100)
    days, ends = rng.exponential(300 * np.exp(data.s1 / 2)), rng.uniform(200, 1500, len(data))
    stopped = 1 * (rng.random(len(data)) < 0.1)
    return data.assign(y=np.fmin(days, ends) * per_day, died=1 * (days < ends), stopped=stopped)


def test_times_are_converted_and_the_gates_are_the_rules():
    survival = {"event": "died", "landmark": 28, "horizon": 364}
    endpoint = learned(timed(0), survival=survival, composite={"stopped": 0.2}, units={"y": "days"})
    in_days = validated(endpoint, timed(1), survival=survival, composite={"stopped": 0.2})
    weeks = timed(1, 1 / 7).rename(columns={"died": "death"})
    own = {"event": "death", "landmark": 4, "horizon": 52}
    in_weeks = validated(endpoint, weeks, survival=own, units={"y": "weeks"})
    assert in_weeks.share.value == approx(in_days.share.value)
    assert in_weeks.leaves.predicted[:2].tolist() == [0, 0.2]
    assert not validated(in_days.endpoint, weeks, survival=own, units={"y": "weeks"}).counted
    with pytest.raises(ts.TreesurrError, match="landmark"):
        validated(endpoint, timed(1), survival=survival | {"horizon": 300})


def without_traces(endpoint):
    return replace(endpoint, record=endpoint.record.model_copy(update={"traces": ()}))


@pytest.mark.parametrize("older", [False, True])
def test_the_learning_data_are_recognized_however_they_are_laid_out(older):
    endpoint = without_traces(tree()) if older else tree()
    data = LEARNING.sample(frac=1, random_state=1).iloc[:, ::-1].assign(extra=1)
    for changes in ({}, {"covariates": []}, {"treated": 0, "control": 1}):
        result = validated(endpoint, data.astype({"s1": "float32"}), **changes)
        found(result.cautions, "validation-counted-already", learning=True)
        assert result.endpoint == endpoint and not result.counted


def test_a_study_is_counted_once_and_so_is_a_part_of_it():
    data = trial(600, 1)
    once = validated(tree(), data).endpoint
    found(validated(once, data[::-1]).cautions, "validation-counted-already", study="Study 2")
    result = validated(once, pd.concat([data[:200], trial(300, 2)]))
    found(result.cautions, "validation-overlap", study="Study 2")
    assert result.endpoint == once


def coarse(n, seed):
    """So few values that only the identifiers, which start from 1, tell subjects apart."""
    data = trial(n, seed).sort_values("arm")
    data = data.assign(s1=data.s1.round(), s2=data.s2.round(), y=1 * (data.y > 7))
    return data.assign(subject=np.arange(1, n + 1))


def test_identifiers_show_an_overlap_but_equal_numbers_alone_do_not():
    first, second = coarse(600, 0), coarse(600, 1)
    endpoint = learned(first)
    result = validated(endpoint, second)
    assert result.counted and not with_code(result.cautions, "validation-overlap-unchecked")
    mixed = pd.concat([first[::2], second[1::2]]).astype({"subject": str})
    found(validated(endpoint, mixed).cautions, "validation-overlap")
    blind = validated(endpoint, mixed.drop(columns="subject"))
    found(blind.cautions, "validation-overlap-unchecked")


@pytest.mark.parametrize("older", [False, True])
def test_another_arm_of_the_same_trial_counts_with_its_correlation(older):
    endpoint, other = without_traces(tree()) if older else tree(), trial(300, 1)
    data = pd.concat([LEARNING[LEARNING.arm == 0], other[other.arm == 1]])
    result = validated(endpoint, data)
    controls, first, second = (LEARNING.arm == 0).sum(), LEARNING.arm.sum(), other.arm.sum()
    variances = (1 / controls + 1 / first) * (1 / controls + 1 / second)
    correlation = approx(1 / controls / variances**0.5, abs=1e-4)
    found(result.cautions, "validation-shared-control", correlation=correlation)
    assert result.counted


def test_later_trials_join_the_regression_across_trials():
    def trials(seed, k=6):
        data = trial(150 * k, seed).assign(trial=np.arange(150 * k) % k)
        shift = data.arm * (data.trial - 2)
        return data.assign(s1=data.s1 + shift, y=data.y + 2 * shift)

    first = validated(formula(), trials(1), trial="trial")
    alone = ts.meta_analyze(study_of(trials(1), trial="trial"), formula())
    assert first.meta.r2 == approx(alone.r2, abs=0.01)
    second = validated(first.endpoint, trial(300, 2))
    assert second.endpoint.record.chosen["across_trials"]["trials"] == 7
    assert "verdict-trials-for" in codes(second.verdict.findings)


def test_rivals_are_judged_on_the_same_subjects_and_change_no_evidence():
    data = trial(400, 1).assign(other=lambda table: table.s1 + table.s2)
    rules = {"usual": "other > 2: 5\notherwise: 0", "older": tree()}
    result = ts.validate(formula(), study_of(data), rules=rules, n_bootstrap=40)
    scores = formula().score(data), 5 * (data.other > 2), tree().score(data)
    assert result.table.effect.tolist() == approx([ancova(each, data) for each in scores])
    assert result.endpoint == validated(formula(), data).endpoint
