"""Response rates, ratios and odds ratios, against R."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import treesurr as ts
from tests.optional import numbers_from_r
from tests.trials import cluster_trial, stratified_trial, study_of, trial
from treesurr.endpoint.response import response_of
from treesurr.endpoint.rule import Gate

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")


@cache
def stump(sign=1):
    """Response is s1 > 0.5. The outcome is better when higher or, with sign −1, when lower."""
    data = trial().assign(y=lambda d: sign * d.y)
    learner = ts.OutcomeTree(max_depth=1, cutoffs={"s1": {"only": [0.5]}})
    return learner.fit(study_of(data, surrogates=["s1"])).endpoint_


def table(a, n1, c, n0):
    return pd.DataFrame(
        {"arm": np.repeat([1, 0], [n1, n0]), "s1": np.repeat([1, 0, 1, 0], [a, n1 - a, c, n0 - c])}
    )


def rates(data, endpoint=None, **design):
    return ts.analyze(endpoint or stump(), data, treatment="arm", **design).response


def ratios(found):
    return [x for each in (found.ratio, found.odds_ratio) for x in (each.effect, *each.ci)]


def test_the_ratios_of_a_plain_trial_match_glm():
    code = """lapply(c("log", "logit"), function(link) {
      fit <- glm(s1 > 0.5 ~ arm, binomial(link), d, start = c(-1, 0), epsilon = 1e-14)
      exp(c(coef(fit)[2], confint.default(fit, level = 0.9)[2, ]))})"""
    data = trial(150, seed=3)
    found = rates(data, confidence=0.9)
    assert ratios(found) == approx(numbers_from_r([], code, data), rel=1e-6)
    assert [found.control, found.treated] == approx([*(data.s1 > 0.5).groupby(data.arm).mean()])


STANDARDIZED = """
X <- cbind(d$arm, 1 - d$arm, scale(model.matrix(~ age + factor(region), d)[, -1], scale = FALSE))
fit <- lm(d$s1 > 0.5 ~ 0 + X); p <- coef(fit)[1:2]; risk <- X[, -(1:2)] %*% coef(fit)[-(1:2)]
V <- vcovCR(fit, d$unit, "CR2"); A <- attr(V, "adjustments"); rows <- split(seq(nrow(d)), d$unit)
c(p, Map(function(value, g) {
  L <- c(g * c(1, -1), rep(0, ncol(X) - 2)); load <- X %*% solve(crossprod(X), L)
  psi <- mapply(function(i, a) sum(load[i] * (a %*% resid(fit)[i])), rows, A)
  stopifnot(all.equal(sum(psi^2), c(L %*% as.matrix(V) %*% L)))
  se <- sqrt(sum((psi + sum(L) * tapply(risk, d$unit, sum) / nrow(d))^2))
  df <- if (anyDuplicated(d$unit)) linear_contrast(fit, V, t(L))$df else fit$df.residual
  exp(value[1] - value[2] + c(0, -1, 1) * qt(0.975, df) * se)
}, list(log(p), qlogis(p)), list(1 / p, 1 / p / (1 - p))))"""


@pytest.mark.parametrize("cluster", [None, "unit"])
def test_standardized_ratios_match_club_sandwich(cluster):
    data = cluster_trial(12, per_stratum=4, treated=2, uneven=0, effect=0.5)
    data["unit"] = data.clinic if cluster else data.index
    found = rates(data, covariates=["age"], strata=["region"], cluster=cluster)
    expected = numbers_from_r(["clubSandwich"], STANDARDIZED, data)
    assert [found.treated, found.control, *ratios(found)] == approx(expected, rel=1e-6)


def test_unequal_allocation_gives_rates_averaged_over_the_strata():
    data = stratified_trial(effects=(1, 0, 0))
    cells = (data.s1 > 0.5).groupby([data.site, data.arm]).mean().unstack()
    found = rates(data, strata=["site"])
    expected = data.site.value_counts(normalize=True) @ cells
    assert [found.control, found.treated] == approx([*expected])
    assert found.difference.effect == approx(found.treated - found.control)


@pytest.mark.parametrize(
    "counts", [(7, 20, 0, 25), (0, 30, 4, 15), (20, 20, 9, 20), (36, 40, 16, 80)]
)
def test_a_sparse_table_has_score_and_mid_p_intervals(counts):
    code = """a <- d$a; n1 <- d$n1; b <- d$b; n0 <- d$n0
    chi <- function(r) {
      p <- c(r, 1) * optimize(function(p) sum(dbinom(c(a, b), c(n1, n0), c(r, 1) * p, TRUE)),
        c(0, min(1, 1 / r)), maximum = TRUE, tol = 1e-12)$maximum
      sum((c(a, b) - c(n1, n0) * p)^2 / (c(n1, n0) * p * (1 - p)))}
    midp <- function(r) {
      k <- 0:n1; w <- dhyper(k, n1, n0, a + b) * r^k; above <- sum(w[k > a], w[k == a] / 2) / sum(w)
      2 * min(above, 1 - above)}
    c(sapply(na.omit(c(d$r1, d$r2)), function(r) pchisq(chi(r), 1, lower.tail = FALSE)),
      sapply(na.omit(c(d$o1, d$o2)), midp))"""
    found = rates(table(*counts))
    limits = [x if 0 < x < np.inf else np.nan for x in (*found.ratio.ci, *found.odds_ratio.ci)]
    given = pd.DataFrame(
        [[*counts, *limits]], columns=["a", "n1", "b", "n0", "r1", "r2", "o1", "o2"]
    )
    p_values = numbers_from_r([], code, given)
    assert len(p_values) >= 2
    assert p_values == approx([0.05] * len(p_values), rel=1e-4)
    for each in (found.ratio, found.odds_ratio):
        assert each.low <= each.value <= each.high
    json.dumps(found.to_dict(), allow_nan=False)


def test_an_adjusted_analysis_of_an_arm_without_responders_gives_no_ratio():
    found = rates(table(9, 30, 0, 30).assign(age=np.arange(60) % 7), covariates=["age"])
    assert (found.treated, found.control, found.ratio, found.odds_ratio) == (0.3, 0, None, None)


@pytest.mark.parametrize("data", [trial(seed=2), table(5, 20, 0, 60)])
def test_the_difference_is_the_effect_on_the_score_whichever_way_is_better(data):
    for sign in (1, -1):
        found, response = ts.analyze(stump(sign), data, treatment="arm"), response_of(stump(sign))
        assert np.sign(response.gap) == sign
        assert found.response.treated == approx((data.s1 > 0.5)[data.arm == 1].mean())
        assert found.response.difference.p_value == approx(found.p_value)
        assert found.response.difference.ci == approx(sorted(np.divide(found.ci, response.gap)))


@pytest.mark.parametrize("sign", [1, -1])
def test_rates_of_0_or_100_percent_have_an_exact_test_and_wilsons_limits(sign):
    endpoint = stump(sign)
    of_30, of_12 = (stats.binomtest(0, n).proportion_ci(method="wilson").high for n in (30, 12))
    none, everyone = (rates(table(a, 30, c, 12), endpoint) for a, c in ((0, 0), (30, 12)))
    assert (none.treated, none.control, everyone.treated, everyone.control) == (0, 0, 1, 1)
    assert none.difference.ci == approx((-of_12, of_30), abs=1e-5)
    assert everyone.difference.ci == approx((-of_30, of_12), abs=1e-5)
    assert none.difference.p_value == 1 and none.ratio is None
    gap = response_of(endpoint).gap
    on_score = ts.analyze(endpoint, table(0, 30, 0, 12), treatment="arm")
    assert on_score.ci == approx(sorted([-gap * of_12, gap * of_30]), abs=1e-4)
    apart = rates(table(6, 6, 0, 5), endpoint)
    assert apart.difference.p_value == approx(1 / special.comb(11, 5))
    assert 0 < apart.difference.ci[0] < 1 and apart.difference.ci[1] == approx(1, abs=0.01)


def test_an_arm_that_like_the_control_has_no_responder_does_not_stop_the_others():
    data = table(15, 40, 0, 20).assign(arm=np.repeat(["high", "low", "placebo"], 20))
    found = ts.analyze(stump(), data, treatment="arm", control="placebo", each_arm=True)
    assert [each.treated for each in found.response_by_arm.values()] == [0.75, 0]
    assert found.contrasts.adjusted_p_value.tolist() == approx([0, 1], abs=1e-3)
    json.dumps(found.to_dict(), allow_nan=False)


def test_each_arm_has_the_rates_of_its_own_comparison():
    data = trial(seed=4).assign(arm=lambda d: np.where(d.arm, d.sex, "placebo"))
    found = ts.analyze(stump(), data, treatment="arm", control="placebo", each_arm=True)
    assert found.response_by_arm["M"] == rates(data, treated="M", control="placebo")


def test_imputed_rates_agree_with_the_pooled_effect_and_allow_for_what_is_missing():
    data = trial(seed=5)
    gaps = data.assign(s1=data.s1.mask(data.index % 3 == 0))
    found = ts.analyze(stump(), gaps, treatment="arm", impute="mar", n_imputations=20)
    imputed, whole = found.response, rates(data)
    assert imputed.treated - imputed.control == approx(found.effect / response_of(stump()).gap)
    assert imputed.ratio.effect == approx(imputed.treated / imputed.control, rel=0.01)
    assert imputed.ratio.high / imputed.ratio.low > whole.ratio.high / whole.ratio.low


def test_a_gate_counts_with_the_nearer_score_and_lost_subjects_are_weighted_for():
    rule = stump().rule.model_copy(update={"gates": (Gate(variable="died", score=-50),)})
    data = trial(seed=6).assign(died=lambda d: 1 * (d.index % 5 == 0))
    data["s1"] = data.s1.mask(data.index % 7 == 0)
    alive = data[data.died == 0].dropna()
    expected = (1 - data.died).groupby(data.arm).mean() * (alive.s1 > 0.5).groupby(alive.arm).mean()
    found = rates(data, replace(stump(), rule=rule))
    assert [found.control, found.treated] == approx([*expected])


def test_an_endpoint_with_more_scores_has_no_rates():
    assert rates(trial(), ts.OutcomeTree(max_depth=2).fit(study_of()).endpoint_) is None


@pytest.mark.parametrize("sign", [1, -1])
def test_power_takes_and_gives_rates(sign):
    found = ts.power(stump(sign), control_rate=0.4, treated_rate=0.55)
    code = "power.prop.test(p1 = 0.4, p2 = 0.55, power = 0.8)$n"
    assert found.rates == approx((0.55, 0.4))
    assert found.n_per_arm == approx(numbers_from_r([], code, table(1, 2, 1, 2))[0], rel=0.01)
    past = (trial().s1 > 0.5)[trial().arm == 0].mean()
    implied = ts.power(stump(sign), effect=0.1 * response_of(stump(sign)).gap)
    assert implied.rates == approx((past + 0.1, past), abs=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"treated_rate": 45},
        {"treated_rate": 0.5, "effect": 1},
        {"control_rate": 0.9, "effect": 2},
        {"control_rate": 0, "treated_rate": 1},
    ],
)
def test_power_refuses_rates_that_cannot_be(given):
    with pytest.raises(ts.TreesurrError):
        ts.power(stump(), **given)


@pytest.mark.parametrize(
    ("text", "who"),
    [
        ("s1 >= 0.5 and s2 > 0: 1\notherwise: 0", "s1 ≥ 0.5 and s2 > 0"),
        ("s2 < 0: 0\ns1 >= 0.5: 1\notherwise: 0", "s1 ≥ 0.5, unless s2 < 0"),
    ],
)
def test_a_stated_rule_with_two_scores_has_rates(text, who):
    endpoint = ts.StatedRule(text).fit(study_of()).endpoint_
    data = trial(seed=7)
    found = ts.analyze(endpoint, data, treatment="arm")
    assert found.response.treated == approx(
        ((data.s1 >= 0.5) & (data.s2 > 0))[data.arm == 1].mean()
    )
    assert who in found.responder[0]
