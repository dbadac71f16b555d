import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import treesurr as ts
from tests.cautions import warns
from tests.endpoint import made_up
from treesurr.endpoint.record import LearnedEffects, StudyEvidence
from treesurr.endpoint.wording import scale_sentences
from treesurr.trial.power import SizingPlan


def endpoint_with(**spreads):
    endpoint = made_up.linear()
    arm = endpoint.description.control.model_copy(update=spreads)
    description = endpoint.description.model_copy(update={"treated": arm, "control": arm})
    return replace(endpoint, description=description)


def subjects_per_arm(effect, sd):
    return SizingPlan().design(effect, sd).n_per_arm


def welch_power(effect, sd, n_per_arm):
    return SizingPlan(power=None, n_per_arm=n_per_arm).design(effect, sd).power


ENDPOINT = endpoint_with(score_sd=2.0, outcome_sd=5.0)


@pytest.mark.parametrize(
    ("effect", "power", "alpha"), [(1, None, 0.05), (-0.3, 0.9, 0.01), (3, 0.8, 0.05)]
)
def test_sizes_match_statsmodels(effect, power, alpha):
    found = ts.power(ENDPOINT, effect=effect, power=power, alpha=alpha)
    for design, sd in ((found.endpoint, 2), (found.outcome, 5)):
        exact = TTestIndPower().solve_power(abs(effect) / sd, power=power or 0.8, alpha=alpha)
        assert design.n_per_arm == math.ceil(exact)


def test_power_matches_statsmodels_with_overrides_and_dropout():
    found = ts.power(
        ENDPOINT, effect=1, outcome_effect=2, n_per_arm=50, dropout=0.2, sd=3, outcome_sd=4
    )
    assert found.power == pytest.approx(TTestIndPower().power(1 / 3, 40, 0.05))
    assert found.outcome.power == pytest.approx(TTestIndPower().power(2 / 4, 40, 0.05))


def test_unequal_spreads_match_simulated_welch_tests():
    rng = np.random.default_rng(0)
    treated, control = rng.normal(2, 3, (40_000, 15)), rng.normal(0, 1, (40_000, 15))
    rejected = stats.ttest_ind(treated, control, axis=1, equal_var=False).pvalue < 0.05
    assert welch_power(2, (3, 1), 15) == pytest.approx(rejected.mean(), abs=0.01)


def test_the_size_is_the_least_that_reaches_the_power_at_any_scale():
    assert subjects_per_arm(1e6, (1, 1)) == 2
    for effect in np.geomspace(1e-4, 2, 12):
        size = subjects_per_arm(effect, (1, 2))
        assert welch_power(effect, (1, 2), size - 1) < 0.8 <= welch_power(effect, (1, 2), size)


def test_dropout_inflates_the_size():
    found = ts.power(ENDPOINT, effect=1, dropout=0.2)
    assert found.n_per_arm == 64 / 0.8


def test_an_unknown_outcome_spread_leaves_the_outcome_out():
    with warns("trial-outcome-sd-unknown"):
        assert ts.power(endpoint_with(score_sd=2.0), effect=1).outcome is None


@pytest.mark.parametrize(
    ("endpoint", "options", "message"),
    [
        (ENDPOINT, {"effect": 0}, "No trial can detect"),
        (ENDPOINT, {"effect": math.nan}, "effect must be"),
        (ENDPOINT, {"power": 80}, "power must be"),
        (ENDPOINT, {"power": 0.8, "n_per_arm": 10}, "not both"),
        (ENDPOINT, {"n_per_arm": 1}, "n_per_arm must be"),
        (ENDPOINT, {"dropout": 1}, "dropout must be"),
        (ENDPOINT, {"effect": None}, "Give the effect"),
        (ENDPOINT, {"icc": 0.1}, "both cluster_size and icc"),
        (ENDPOINT, {"margin": -0.5}, "beyond the margin"),
        (ENDPOINT, {"allocation": 0}, "allocation must be"),
        (ENDPOINT, {"sd": 0}, "sd must be"),
        (endpoint_with(score_sd=0.0), {}, "constant"),
        ("endpoint.json", {}, "load_endpoint"),
    ],
)
def test_impossible_requests_are_refused(endpoint, options, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.power(endpoint, **{"effect": 1} | options)


def test_an_effect_on_survival_must_be_a_possible_difference():
    tree, formula = made_up.gated_tree(), made_up.gated_linear()
    sizes = ts.power(tree, effect=0.05, sd=0.2, outcome_sd=0.4)
    assert sizes.n_per_arm == subjects_per_arm(0.05, (0.2, 0.2))
    assert set(scale_sentences(tree.rule, tree.description)) <= set(sizes.notes)
    with warns("trial-like-a-hazard-ratio", effect=0.7):
        ts.power(tree, effect=0.7, sd=0.2, outcome_sd=0.4)
    with pytest.raises(ts.TreesurrError, match="5 percentage points"):
        ts.power(tree, effect=5, sd=0.2)
    with pytest.raises(ts.TreesurrError, match="cannot exceed the horizon"):
        ts.power(formula, effect=2000, sd=100)


@pytest.mark.parametrize(("effect", "written"), [(25000, "25000"), (2.5e-5, "0.000025")])
def test_the_table_has_no_exponents(effect, written):
    row = ts.power(ENDPOINT, effect=effect, sd=effect).shown()[1]
    assert row[1:4] == (written, written, written)


def test_a_number_without_bounds_is_asked_for_without_any():
    with pytest.raises(ts.TreesurrError, match="effect must be a number; got 'big'"):
        ts.power(ENDPOINT, effect="big")


def learned(share):
    """An endpoint whose score showed this share of an effect of 2."""
    numbers = {"score_variance": 0.01, "missed_variance": 0.04, "covariance": 0, "df": 500}
    effects = LearnedEffects(score=2 * share, missed=2 * (1 - share), **numbers)
    evidence = (StudyEvidence(data=None, basis="held out", effects=effects),)
    return replace(ENDPOINT, record=ENDPOINT.record.model_copy(update={"evidence": evidence}))


def test_the_effect_on_the_outcome_alone_goes_through_the_share_shown():
    found = ts.power(learned(0.5), outcome_effect=1)
    assert found.n_per_arm == ts.power(ENDPOINT, effect=0.5).n_per_arm
    sizes = [ts.power(ENDPOINT, effect=limit).n_per_arm for limit in found.share.ci]
    assert [design.n_per_arm for design in found.at_limits] == sizes
    assert json.dumps(found.to_dict(), allow_nan=False)
    assert ts.power(learned(0.5), margin=1).endpoint.margin == found.share.low
    assert ts.power(learned(1.5), margin=1).endpoint.margin == 1
    with pytest.raises(ts.TreesurrError, match="no effects from learning"):
        ts.power(ENDPOINT, outcome_effect=1)


@pytest.mark.parametrize(
    "options",
    [
        {"effect": 0.8, "allocation": 2},
        {"effect": 0.8, "allocation": 0.5, "cluster_size": 12, "icc": 0.1},
        {"effect": 0.1, "margin": 0.6},
        {"effect": 0.1, "margin": -0.9},
    ],
)
def test_simulated_trials_of_that_size_have_the_stated_power(options):
    found, rng = ts.power(ENDPOINT, **options), np.random.default_rng(0)
    size, icc = options.get("cluster_size", 1), options.get("icc", 0)
    sd, margin = 2 * math.sqrt(icc + (1 - icc) / size), options.get("margin", 0)
    treated = rng.normal(options["effect"] + margin, sd, (20_000, found.n_treated // size))
    control = rng.normal(0, sd, (20_000, found.n_per_arm // size))
    side = "less" if margin < 0 else "greater"
    tests = stats.ttest_ind(treated, control, axis=1, equal_var=False, alternative=side)
    assert (tests.pvalue < 0.025).mean() == pytest.approx(found.power, abs=0.01)
    assert 0.8 <= found.power < 0.84
