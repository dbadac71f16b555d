import numpy as np
import pytest
import statsmodels.formula.api as smf

import treesurr as ts
from treesurr.datasets.structural import CASES, SCENARIOS


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(("case", "scenario"), [*((c, 1) for c in CASES), ("d", 9), ("f", 10)])
def test_the_true_effects_are_those_of_the_potential_outcomes(case, scenario, nonlinear):
    world = ts.simulate(case, nonlinear=nonlinear, scenario=scenario, n=100, n_trial=40_000)
    control, treated = world.potential_outcomes
    effects = treated.y - control.y
    for rows in (world.trial.x1 > 0.5, world.trial.x2 < 0):
        excess = (effects - world.cate)[rows]
        assert abs(excess.mean()) <= 4 * excess.sem() + 1e-9
    assert abs(effects.mean() - world.ate) <= 4 * effects.sem() + 1e-9
    np.testing.assert_array_equal(world.trial.y, np.where(world.trial.arm, treated.y, control.y))


@pytest.mark.parametrize(
    ("case", "absent"),
    [("a", {"arm", "x1"}), ("b", {"arm"}), ("c", {"arm", "med1"}), ("d", {"arm"}), ("e", set())],
)
def test_each_case_has_its_graphs_arrows_into_the_outcome(case, absent):
    world = ts.simulate(case, n=20_000, n_trial=1)
    fit = smf.ols("y ~ arm + x1 + x2 + " + " + ".join(world.study.surrogates), world.data).fit()
    assert {name for name in ("arm", "x1", "med1") if abs(fit.tvalues[name]) < 4} == absent


def test_the_study_is_confounded_and_the_trial_is_not():
    world = ts.simulate("d")
    assert world.data.x1.corr(world.data.arm) > 0.25
    assert abs(world.trial.x1.corr(world.trial.arm)) < 0.04


def test_the_effect_on_a_linear_score_is_its_share_of_the_true_effect():
    world = ts.simulate("d", n=200)
    effects = world.effect_on(lambda table: table.med1 + table.med2 + table.med3, n_draws=2)
    np.testing.assert_allclose(effects, world.cate, atol=1e-12)


def test_scenarios_differ_and_seeds_repeat():
    outcomes = {ts.simulate("d", scenario=k, n=100).data.y.sum() for k in SCENARIOS}
    assert len(outcomes) == 10
    assert ts.simulate("d", n=100).data.y.sum() in outcomes


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("drug", ["same", "half dose", "one mediator", "decoy", {"med2": -2}])
def test_a_new_drugs_stated_effect_is_that_of_its_potential_outcomes(drug, nonlinear):
    new = ts.simulate("decoy", nonlinear=nonlinear, n=100).new_trial(drug, n=50_000)
    control, treated = new.potential_outcomes
    change = treated["y"] - control["y"]
    assert new.ate == pytest.approx(change.mean(), abs=4 * change.sem() + 1e-12)


def test_a_decoy_drug_moves_a_marker_of_risk_and_not_the_outcome():
    world = ts.simulate("decoy", n=100)
    control, treated = world.new_trial("decoy", n=2000).potential_outcomes
    moved = (treated - control).abs().mean()
    assert set(moved[moved > 1e-9].index) == {"arm", "leaf1", "leaf2"}
    assert control["leaf1"].corr(control["y"]) > 0.5
    assert world.new_trial("half dose").ate == pytest.approx(world.ate / 2)


def test_an_unknown_drug_is_refused():
    with pytest.raises(ts.TreesurrError, match='Did you mean "med1"'):
        ts.simulate(n=100).new_trial({"medi1": 1})
