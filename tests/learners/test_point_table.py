import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import warns
from tests.trials import LINEAR, cluster_trial, stratified_trial, study_of, trial

MEDIATORS = [f"m{j}" for j in range(6)]


def six_mediators(n, seed, shift=None):
    """Each mediator adds 1 to y. The sick are treated more, and the decoy mirrors their risk."""
    rng = np.random.default_rng(seed)
    risk, noise = rng.normal(size=n), rng.normal(size=(n, 7))
    arm = 1 * (rng.random(n) < 1 / (1 + np.exp(-risk)))
    values = noise + np.outer(risk, [0.3] * 6 + [1])
    values += np.outer(arm, np.full(7, 0.5)) if shift is None else shift
    y = values[:, :6].sum(axis=1) + 2 * risk + rng.normal(size=n)
    return pd.DataFrame(values, columns=[*MEDIATORS, "decoy"]).assign(risk=risk, arm=arm, y=y)


def learned(study, nuisances=LINEAR, **settings):
    return ts.PointTable(nuisances=nuisances, **settings).fit(study).endpoint_


def points_of(endpoint):
    return {item.variable: item.points for item in endpoint.rule.items}


@pytest.mark.parametrize("two_cohorts", [False, True])
def test_it_follows_a_drug_that_moves_any_one_mediator_and_ignores_the_decoy(two_cohorts):
    data, others = six_mediators(6000, 0), six_mediators(6000, 1).drop(columns="arm")
    study = ts.Study(
        data.drop(columns="y") if two_cohorts else data,
        treatment="arm",
        outcome="y",
        surrogates=["m?", "decoy"],
        covariates="risk",
        outcome_data=others if two_cohorts else None,
    )
    endpoint = learned(study)
    before, same, *alone = (
        endpoint.score(six_mediators(50_000, 2, shift)).mean() for shift in (0, 0.5, *np.eye(7) / 2)
    )
    assert same - before == pytest.approx(3, rel=0.03)
    assert np.mean(np.abs(np.array(alone[:6]) - before - 0.5)) < 0.08 * 0.5
    assert endpoint.variables == MEDIATORS
    assert endpoint.rule.size == 16


def test_the_score_is_the_intercept_plus_the_unit_times_whole_points():
    data = trial()
    endpoint = learned(study_of(data), max_cuts=5, max_points=6)
    data.loc[0, "s2"] = np.nan
    by_hand = sum(
        pd.cut(data[item.variable], [-np.inf, *item.thresholds, np.inf], labels=False).map(
            dict(enumerate(item.points))
        )
        for item in endpoint.rule.items
    )
    np.testing.assert_array_equal(endpoint.points(data).astype(float), by_hand)
    rule = endpoint.rule
    np.testing.assert_array_equal(endpoint.score(data), rule.intercept + rule.unit * by_hand)
    assert by_hand.isna().sum() == 1
    assert rule.size <= 5
    assert all(min(points) == 0 < max(points) <= 6 for points in points_of(endpoint).values())


def test_it_recovers_a_table_that_is_the_truth():
    rng = np.random.default_rng(0)
    data = trial(3000)
    data["s1"], data["s2"] = rng.binomial(2, 0.3 + 0.3 * data.arm), rng.integers(0, 2, 3000)
    data["y"] = (
        5 + 2 * (np.array([0, 1, 3])[data.s1] + 2 * (1 - data.s2)) + rng.normal(0, 0.2, 3000)
    )
    endpoint = learned(study_of(data), None)
    assert points_of(endpoint) == {"s1": (0, 1, 3), "s2": (2, 0)}
    assert (endpoint.rule.intercept, endpoint.rule.unit) == pytest.approx((5, 2), abs=0.05)


def test_monotone_and_cutoffs_are_obeyed():
    data = trial(1500)
    study = study_of(data.assign(y=data.y + 2 * (data.s2 - 1) ** 2))
    assert min(np.diff(points_of(learned(study, None))["s2"])) < 0
    bound = learned(study, None, monotone={"s2": 1, "s1": 1})
    assert all(min(np.diff(points)) > 0 for points in points_of(bound).values())
    assert 2.75 in learned(study, cutoffs={"s1": [2.75]}).rule.items[0].thresholds
    assert "s1" not in learned(study, monotone={"s1": -1}).variables


def test_a_list_of_sizes_is_cross_validated():
    endpoint = learned(study_of(trial(1500)), max_cuts=[1, 8])
    assert endpoint.record.chosen["max_cuts"] == 8
    assert endpoint.rule == learned(study_of(trial(1500)), max_cuts=8).rule


def test_a_probability_stays_within_0_and_1():
    data = trial(1500)
    endpoint = learned(study_of(data.assign(y=1 * (data.y > data.y.median()))))
    corners = pd.DataFrame({"s1": [-99, 99], "s2": [-99, 99]})
    assert endpoint.score(corners).tolist() == [0, 1]
    assert endpoint.score(data).mean() == pytest.approx(0.5, abs=0.02)


def test_measurements_that_say_nothing_give_a_constant_and_a_caution():
    with warns("constant"):
        endpoint = learned(study_of(trial().assign(y=lambda data: data.age / 10)))
    assert endpoint.variables == []


def with_gaps():
    data = trial(1500)
    return data.assign(s2=data.s2.mask(data.index % 5 == 0))


def with_rescue():
    data = trial(1500)
    return data.assign(rescued=data.index % 7 == 0)


@pytest.mark.parametrize(
    ("data", "design"),
    [
        (stratified_trial(1500, (1, 1, 1)), {"strata": "site"}),
        (stratified_trial(1500, (1, 1, 1)), {"trial": "site"}),
        (cluster_trial(80, effect=1), {"cluster": "clinic", "strata": "region"}),
        (with_gaps(), {"incomplete": "impute"}),
        (with_rescue(), {"composite": {"rescued": -3}}),
    ],
    ids=["strata", "trials", "clusters", "imputation", "gate"],
)
def test_under_any_design_the_items_have_the_true_slopes(data, design):
    endpoint = learned(study_of(data, **design))
    new = data.dropna().assign(rescued=False)
    for name, slope in {"s1": 2, "s2": 1}.items():
        higher, lower = (endpoint.score(new.assign(**{name: new[name] + d})) for d in (0.5, -0.5))
        assert (higher - lower).mean() == pytest.approx(slope, abs=0.3)


def test_the_integer_program_locks_the_same_table():
    ours, theirs = (learned(study_of(), solver=solver) for solver in ("native", "milp"))
    assert ours.fingerprint == theirs.fingerprint
    assert ours.record.solver.objective == pytest.approx(theirs.record.solver.objective)
    assert "does not cover the curves" in ours.record.solver.claim


def test_the_items_effects_add_up_and_each_is_a_difference_in_mean_points():
    endpoint, new = learned(study_of()), trial(600, 1)
    found = ts.analyze(endpoint, new, treatment="arm")
    first = endpoint.rule.items[0]
    points = pd.Series(np.array(first.points)[np.searchsorted(first.thresholds, new.s1)])
    by_hand = endpoint.rule.unit * points.groupby(new.arm).mean().diff().iloc[1]
    assert found.item_effects.effect["s1"] == pytest.approx(by_hand)
    assert found.item_effects.effect.sum() == pytest.approx(found.effect)
    assert f"{found.item_effects.share['s1']:.0%}" in str(found)


@pytest.mark.parametrize(
    "setting",
    [{"max_cuts": -1}, {"max_cuts": 2.5}, {"max_points": 0}, {"solver": "cart"}, {"max_cuts": []}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ts.TreesurrError, match=next(iter(setting))):
        learned(study_of(), **setting)


def test_only_a_point_table_has_points():
    with pytest.raises(ts.TreesurrError, match="has no points"):
        ts.OutcomeTree(max_depth=1).fit(study_of()).endpoint_.points(trial())
