import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import treesurr as ts
from tests.trials import study_of
from treesurr.evaluation.stability import learner_of
from treesurr.evaluation.stress import stress
from treesurr.nuisance.additive import fit_baseline
from treesurr.nuisance.fitted import nuisances_of
from treesurr.nuisance.interactions import WithProducts, chosen_products

ON = ts.Nuisances(interactions=True)


def markers(n=500, d=30, seed=0):
    """Treatment raises s0 and s1 by 0.8, and so their product, which is the outcome, by 0.64."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, d + 2)), columns=["age", "noise", *range(d)])
    data = data.rename(columns={j: f"s{j}" for j in range(d)}).assign(arm=np.arange(n) % 2)
    data[["s0", "s1"]] += 0.8 * data[["arm"]].to_numpy()
    return data.assign(y=data.s0 * data.s1 + data.noise, chance=rng.random(n))


def study(data, **changes):
    return study_of(data, surrogates="s*", **changes)


@pytest.mark.parametrize(
    ("outcome", "pairs"),
    [
        (lambda d: d.y, ((1, 2),)),
        (lambda d: d.s0 * d.s1, ((1, 2),)),
        (lambda d: d.y + d.age * d.s3 + d.s4**2, ((0, 4), (1, 2), (5, 5))),
        (lambda d: 1 * (d.chance < expit(1.5 * d.s0 * d.s1)), ((1, 2),)),
        (lambda d: d.s0 + d.noise, ()),
        (lambda d: d.s0 + d.s1, ()),
        (lambda d: d.s0**2 + d.noise, ()),
        (lambda d: 1 * (d.chance < expit(2 * d.s0 + 2 * d.s1)), ()),
    ],
)
def test_the_true_products_are_found_among_hundreds(outcome, pairs):
    assert chosen_products(study(markers().assign(y=outcome)).outcome_cohort, None) == pairs


@pytest.mark.parametrize("binary", [False, True])
def test_the_products_and_their_factors_are_not_shrunk(binary):
    data = markers(d=2)
    if binary:
        data["y"] = 1 * (data.chance < expit(data.y / 2))
    X = data[["s0", "s1"]].to_numpy()
    plain = (smf.logit if binary else smf.ols)("y ~ s0 * s1", data).fit(disp=0).predict()
    found = WithProducts(((0, 1),)).fit(X, data.y.to_numpy(float)).predict(X)
    np.testing.assert_allclose(found, plain, atol=0.03)


def test_without_products_the_models_are_those_of_the_default():
    linear = study(markers(d=5).assign(y=lambda d: d.s0 + d.noise))
    assert nuisances_of(linear, ON, 0) is nuisances_of(linear, None, 0)


def test_the_baseline_term_leaves_a_product_of_surrogates_that_follow_a_covariate():
    data = markers(200).assign(s0=lambda d: d.s0 + d.age, s1=lambda d: d.s1 + d.age)
    cohort, labels = study(data).cohort, (data.s0 * data.s1).to_numpy()
    blind, told = (fit_baseline(cohort, labels, np.ones(200), p)[0] for p in ((), ((1, 2),)))
    assert told.at(cohort).std() < 0.01 < 1 < blind.at(cohort).std()


def test_the_tree_shows_an_effect_that_passes_through_a_product():
    learned, new = study(markers(1000, 6)), markers(40_000, 6, seed=1)
    endpoint = ts.AdjustedTree(nuisances=ON, sampler="linear").fit(learned).endpoint_
    assert np.diff(endpoint.score(new).groupby(new.arm).mean()) == pytest.approx(0.64, rel=0.2)
    assert endpoint.record.nuisances["outcome model"]["products"] == "s0 × s1"
    assert learner_of(endpoint).nuisances.interactions


def test_a_factor_that_does_nothing_alone_is_no_pure_decoy():
    learned = study(markers(2000, 2))
    found = stress(ts.OutcomeLinear().fit(learned).endpoint_, learned, 0)
    assert found.decoys and not any(response.is_pure for response in found.decoys)


def test_a_monotone_score_stays_so_against_a_product():
    data = markers(d=2)
    tree = ts.AdjustedTree(nuisances=ON, sampler="linear", monotone={"s0": 1}, n_draws=5)
    score = tree.fit(study(data)).endpoint_.score
    assert score(data).std() > 0 and (score(data.assign(s0=data.s0 + 0.5)) >= score(data)).all()


def test_the_setting_is_checked_and_recorded_only_if_set():
    small = study(markers(100, 2))
    record = (
        ts.BoundLinear(nuisances=ts.Nuisances(outcome_model="linear")).fit(small).endpoint_.record
    )
    assert "interactions" not in record.settings["nuisances"]
    with pytest.raises(ts.TreesurrError, match="interactions must be"):
        ts.BoundLinear(nuisances=ts.Nuisances(interactions="no")).fit(small)
