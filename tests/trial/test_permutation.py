"""The permutation test for a sparse score, against SciPy, R and every possible allocation."""

import json
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import treesurr as ts
from tests.cautions import found as finding
from tests.endpoint.made_up import locked, split
from tests.optional import numbers_from_r
from tests.trial.made_up import RESCUE, S1, formula, tree
from treesurr.endpoint.record import Arm
from treesurr.endpoint.rule import TreeRule

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")
RARE = locked(TreeRule(variables=[S1], tree=split("s1", 0, 0, 1)))


def counts(*arms, **columns):
    """Arms 1, 0, 2, …, each as the number in the rare leaf and the number of subjects."""
    parts = [
        pd.DataFrame({"arm": arm, "s1": np.where(np.arange(n) < k, 1.0, -1.0)})
        for arm, (k, n) in zip((1, 0, 2), arms, strict=False)
    ]
    return pd.concat(parts, ignore_index=True).assign(**columns)


def analyzed(table, endpoint=RARE, **options):
    return ts.analyze(endpoint, table, treatment="arm", **options)


def mid_p(values, observed):
    tied = np.isclose(values, observed, rtol=0, atol=1e-9)
    return (
        2 * min(np.mean(~tied & side) for side in (values > observed, values < observed))
        + tied.mean()
    )


def allocations(arm, stratum):
    """Every allocation that keeps each stratum's number of treated, as rows."""
    choices = [
        combinations(np.flatnonzero(stratum == each), arm[stratum == each].sum())
        for each in np.unique(stratum)
    ]
    return np.array([np.isin(range(len(arm)), sum(each, ())) for each in product(*choices)])


@pytest.mark.parametrize(("k1", "k0"), [(0, 8), (0, 13), (5, 2), (2, 0), (1, 19), (22, 1)])
def test_two_scores_give_fishers_mid_p_and_an_interval_that_agrees(k1, k0):
    table, cells = counts((k1, 30), (k0, 90)), [[k1, 30 - k1], [k0, 90 - k0]]
    found = analyzed(table)
    tail = min(stats.fisher_exact(cells, side).pvalue for side in ("less", "greater"))
    expected = 2 * tail - stats.hypergeom.pmf(k1, 120, k1 + k0, 30)
    assert found.p_value == approx(expected, rel=1e-8)
    assert found.effect == approx(k1 / 30 - k0 / 90)
    assert json.loads(json.dumps(found.to_dict()))["test"] == "exact permutation"
    for alpha in (0.99 * expected, 1.01 * expected) if expected > 1e-5 else (0.05,):
        low, high = analyzed(table, confidence=1 - alpha).ci
        assert (low * high > 0) == (expected < alpha)


def test_far_from_zero_the_interval_is_that_of_miettinen_and_nurminen():
    def deviate(delta):
        def loss(p):
            return -stats.binom.logpmf([20, 2], [40, 160], [p + delta, p]).sum()

        p = optimize.minimize_scalar(loss, bounds=(0, 1 - delta), options={"xatol": 1e-9}).x
        variance = (p + delta) * (1 - p - delta) / 40 + p * (1 - p) / 160
        return abs(20 / 40 - 2 / 160 - delta) / np.sqrt(variance * 200 / 199) - 1.959964

    expected = [optimize.brentq(deviate, 0.4875, end) for end in (0.1, 0.9)]
    assert analyzed(counts((20, 40), (2, 160))).ci == approx(expected, abs=5e-4)


def test_strata_give_the_exact_test_of_mantel_and_haenszel():
    cells = [((3, 10), (2, 30)), ((2, 12), (0, 30)), ((1, 8), (3, 28))]
    table = pd.concat([counts(*each, site=k) for k, each in enumerate(cells)], ignore_index=True)
    code = """x <- table(d$arm, d$s1, d$site)
        tails <- sapply(c("less", "greater"), function(side)
            mantelhaen.test(x, exact = TRUE, alternative = side)$p.value)
        2 * min(tails) - (sum(tails) - 1)"""
    expected = np.ravel(numbers_from_r([], code, table))[0]
    assert analyzed(table, strata="site").p_value == approx(expected, rel=1e-8)


def test_leaves_and_covariates_within_strata_match_every_allocation():
    rng, site = np.random.default_rng(0), np.arange(20) // 10
    table = pd.DataFrame({"site": site, "arm": (np.arange(20) % 10 < 2) * 1, "s1": -1.0, "s2": 0.0})
    table.loc[[0, 4, 10, 11], "s1"], table.loc[[0, 11], "s2"] = 1, 1
    table["x"], score = rng.normal(size=20), np.asarray(tree().score(table))
    every = allocations(table.arm.to_numpy(), site)
    for covariates in ([], ["x"]):
        X = np.column_stack([site, 1 - site, table[covariates]])
        residuals = score - X @ np.linalg.lstsq(X, score)[0]
        found = analyzed(table, tree(), strata="site", covariates=covariates)
        assert found.p_value == approx(mid_p(every @ residuals, table.arm @ residuals))


def test_clusters_are_permuted_whole():
    sizes, rare = [4, 6, 5, 3, 7, 5, 4, 6, 5, 5, 8, 4], [3, 1, 2, 0, 0, 1, 0, 0, 0, 2, 0, 0]
    arm, clinic = (np.arange(12) < 3) * 1, np.repeat(range(12), sizes)
    s1 = np.concatenate([np.arange(n) < k for k, n in zip(rare, sizes, strict=True)]) - 0.5
    table = pd.DataFrame({"arm": arm[clinic], "clinic": clinic, "s1": s1})
    totals = np.array(rare) - np.mean(s1 > 0) * np.array(sizes)
    expected = mid_p(allocations(arm, np.zeros(12)) @ totals, arm @ totals)
    assert analyzed(table, cluster="clinic").p_value == approx(expected)


def test_matched_pairs_of_subjects_give_mcnemars_mid_p():
    found = analyzed(counts((5, 40), (1, 40), pair=np.arange(80) % 40), cluster="pair")
    assert found.p_value == approx(stats.binom.pmf(0, 4, 0.5))


def test_sampling_is_close_to_scipys_and_ignores_the_order_of_rows():
    rng = np.random.default_rng(1)
    table = counts((4, 20), (3, 60), s2=rng.normal(size=80))
    table = table.assign(rescued=(table.s1 > 0) * 1, s1=5 + rng.normal(size=80))
    endpoint = formula(**RESCUE)
    found, shuffled = (analyzed(each, endpoint) for each in (table, table.sample(frac=1)))
    score = np.asarray(endpoint.score(table))
    expected = stats.permutation_test(
        (score[:20], score[20:]),
        lambda a, b, axis: a.mean(axis) - b.mean(axis),
        n_resamples=40_000,
        rng=0,
    )
    assert found.test == "Monte Carlo permutation"
    assert found.p_value == approx(expected.pvalue, abs=0.008)
    assert (shuffled.p_value, *shuffled.ci) == approx((found.p_value, *found.ci))


def test_the_choice_of_test_depends_on_pooled_counts_alone():
    assert {analyzed(counts((k, 30), (9 - k, 90))).test for k in (0, 3, 9)} == {"exact permutation"}
    for arms in (((2, 100), (22, 100)), ((12, 100), (12, 100)), ((9, 30), (50, 90))):
        table = counts(*arms)
        welch = stats.ttest_ind(*(table.s1[table.arm == arm] for arm in (1, 0)), equal_var=False)
        found = analyzed(table)
        assert (found.test, found.p_value) == ("t", approx(welch.pvalue))


def test_arms_and_subgroups_are_each_tested_as_if_alone():
    table = counts((0, 30), (13, 90), (9, 30), sex=np.arange(150) % 2)
    alone = analyzed(table, treated=1, control=0, confidence=0.975)
    row = analyzed(table, control=0, each_arm=True).contrasts.iloc[0]
    assert (row.p_value, row.adjusted_p_value) == approx((alone.p_value, 2 * alone.p_value))
    assert (row.adjusted_low, row.adjusted_high) == approx(alone.ci)
    row = analyzed(table, treated=1, control=0, subgroups="sex").subgroups.iloc[0]
    alone = analyzed(table[table.sex == 0], treated=1, control=0)
    assert (row.test, row.p_value, row.low) == (
        alone.test,
        approx(alone.p_value),
        approx(alone.ci[0]),
    )


def test_imputation_keeps_rubins_rules_and_says_so():
    table = counts((2, 30), (8, 90))
    table["s1"] += np.random.default_rng(0).uniform(-0.9, 0.9, 120)
    table.loc[110:, "s1"] = np.nan
    found = analyzed(table, impute="mar", n_imputations=5)
    assert finding(found.cautions, "trial-sparse-no-permutation", imputed=True)
    assert (found.test, found.complete_case.ci) == ("t", approx(analyzed(table).ci))


@pytest.mark.parametrize(
    ("past", "planned", "control", "allocation"), [(0.2, 0.2, 0.02, 4), (0.02, 0.08, 0.2, 1)]
)
def test_a_trial_of_the_size_that_power_gives_reaches_its_power(past, planned, control, allocation):
    """Welch's formula with the past standard deviations gives these trials 32% and 70%."""
    arms = {
        name: Arm(name=name, subjects=100, leaf_shares=(1 - p, p), score_sd=(p - p * p) ** 0.5)
        for name, p in (("treated", past), ("control", control))
    }
    endpoint = ts.Endpoint(RARE.rule, RARE.description.model_copy(update=arms), RARE.record)
    sized = ts.power(endpoint, effect=planned - control, allocation=allocation)
    n1, n0 = sized.n_treated, sized.n_per_arm
    k1, k0 = np.ogrid[:60, :60]
    given_margins = stats.hypergeom(n1 + n0, k1 + k0, n1)
    below = given_margins.pmf(k1) / 2 + sum(given_margins.pmf(k) * (k < k1) for k in range(60))
    chances = stats.binom.pmf(k1, n1, planned) * stats.binom.pmf(k0, n0, control)
    assert 0.8 < chances[np.abs(below - 0.5) > 0.475].sum() < 0.9
