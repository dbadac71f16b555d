import json

import numpy as np
import pytest
import statsmodels.formula.api as smf

import treesurr as ts
from tests.endpoint.made_up import locked, split
from tests.optional import numbers_from_r
from tests.trial.made_up import (
    DEATH,
    EARLY,
    LANDMARK,
    RESCUE,
    alive,
    formula,
    tree,
    whole,
    with_censoring,
)
from tests.trial.test_analysis import analyze, told
from treesurr.endpoint.rule import TreeRule, Variable

CENSORED = with_censoring(whole())


def kaplan_meier(arm):
    """Survival at the landmark, and Greenwood's variance."""
    times = np.unique(arm.days[(arm.died == 1) & (arm.days <= LANDMARK)])
    deaths = np.array([((arm.days == time) & (arm.died == 1)).sum() for time in times])
    at_risk = np.array([(arm.days >= time).sum() for time in times])
    survival = np.prod(1 - deaths / at_risk)
    return survival, survival**2 * np.sum(deaths / at_risk / (at_risk - deaths))


def by_arm(table, measure):
    return np.array([measure(table[table.arm == arm]) for arm in (1, 0)]).T


def test_the_event_gate_alone_gives_kaplan_meier_and_greenwood():
    found, (survival, variance) = analyze(alive(), CENSORED), by_arm(CENSORED, kaplan_meier)
    assert found.effect == pytest.approx(survival[0] - survival[1], rel=1e-10)
    assert found.std_error == pytest.approx(np.sqrt(variance.sum()), rel=1e-10)
    assert list(found.arms["mean"]) == pytest.approx(survival)
    assert list(found.gate_shares.loc[1, ["treated", "control"]]) == pytest.approx(1 - survival)
    early = (CENSORED.died == 0) & (CENSORED.days < LANDMARK)
    assert list(found.arms.censored) == list(early.groupby(CENSORED.arm).sum()[::-1])
    assert told(found, "trial-censored") and not told(found, "trial-scores-missing")
    assert f"{found.gate_shares.treated[1]:.1%}" in str(found)
    assert json.dumps(found.to_dict(), allow_nan=False)


def test_it_equals_survfit_in_r():
    code = f"""
        at <- summary(survfit(Surv(days, died) ~ arm, d), times = {LANDMARK})
        c(diff(at$surv), sqrt(sum(at$std.err^2)))"""
    theirs = numbers_from_r(["survival"], code, CENSORED)
    found = analyze(alive(), CENSORED)
    assert [found.effect, found.std_error] == pytest.approx(theirs, 1e-10)


def test_each_subgroup_has_its_own_weights():
    found = analyze(alive(), CENSORED, subgroups="sex").subgroups
    survival, variance = by_arm(CENSORED[CENSORED.sex == "M"], kaplan_meier)
    assert found.effect[1] == pytest.approx(survival[0] - survival[1])
    assert found.std_error[1] == pytest.approx(np.sqrt(variance.sum()))
    assert 0 < found.interaction_p[0] < 1


def test_without_losses_a_rule_with_gates_is_analyzed_like_any_other():
    table, endpoint = whole(), formula(**EARLY)
    fit = smf.ols("score ~ arm + frailty", table.assign(score=endpoint.score(table)))
    found = analyze(endpoint, table, covariates="frailty")
    assert found.ci == pytest.approx(
        tuple(fit.fit(cov_type="HC2", use_t=True).conf_int().loc["arm"])
    )
    assert not found.cautions


def test_covariates_undo_censoring_that_depends_on_them():
    table, endpoint = whole(40_000), formula(**EARLY)
    truth, censored = analyze(endpoint, table).arms["mean"], with_censoring(table, slope=0.8)
    assert (analyze(endpoint, censored).arms["mean"] - truth > 0.1).all()
    found = analyze(endpoint, censored, covariates="frailty")
    assert list(found.arms["mean"]) == pytest.approx(list(truth), abs=0.03)


def test_those_who_pass_keep_their_share_when_some_have_no_score():
    table, endpoint = whole(), tree(**RESCUE)
    table["s1"] = table.s1.mask((table.rescued == 1) | (table.index % 5 < 2))
    table["score"] = endpoint.score(table)

    def two_parts(arm):
        share, scores = arm.rescued.mean(), arm.score[arm.rescued == 0].dropna()
        of_share = (scores.mean() + 3) ** 2 * share * (1 - share) / len(arm)
        of_scores = (1 - share) ** 2 * scores.var(ddof=0) / len(scores)
        return -3 * share + (1 - share) * scores.mean(), of_share + of_scores, share

    found, (means, variances, shares) = analyze(endpoint, table), by_arm(table, two_parts)
    assert found.effect == pytest.approx(means[0] - means[1])
    assert found.std_error == pytest.approx(np.sqrt(variances.sum()))
    assert found.gate_shares.treated[1] == pytest.approx(shares[0])
    assert found.leaf_shares.treated.sum() == pytest.approx(1 - shares[0])
    assert told(found, "trial-scores-missing", weighted=True, remedy=True)


def test_a_surrogate_that_is_a_time_is_weighted_among_those_who_pass():
    variables, root = [Variable(name="died", kind="yes-no")], split("died", 0.5, 1, 0)
    endpoint = locked(TreeRule(variables=variables, tree=root, event_times=[DEATH], **RESCUE))

    def mean(arm):
        share = arm.rescued.mean()
        return -3 * share + (1 - share) * kaplan_meier(arm[arm.rescued == 0])[0]

    assert list(analyze(endpoint, CENSORED).arms["mean"]) == pytest.approx(by_arm(CENSORED, mean))


@pytest.mark.parametrize("options", [{"strata": "sex"}, {"cluster": "site"}])
def test_the_standard_error_of_a_weighted_fit_matches_the_jackknife(options):
    table, endpoint = with_censoring(whole(160)), formula(**EARLY)
    table["s2"] = table.s2.mask(table.index % 7 == 0)
    groups = table.site if "cluster" in options else table.index
    effects = [analyze(endpoint, table[groups != g], **options).effect for g in np.unique(groups)]
    jackknife = np.sqrt((len(effects) - 1) * np.var(effects))
    assert analyze(endpoint, table, **options).std_error == pytest.approx(jackknife, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"days": lambda t: t.days / 365}, "reaches any landmark"),
        ({"days": lambda t: t.days - 5}, "negative"),
        ({"s1": np.nan}, "Nobody in the treated arm"),
    ],
)
def test_follow_up_that_gives_no_effect_is_refused(change, message):
    table = CENSORED.assign(died=CENSORED.died.where(CENSORED.days < LANDMARK, 0))
    with pytest.raises(ts.TreesurrError, match=message):
        analyze(formula(**EARLY), table.assign(**change))
