"""Strata, clusters and several arms in a new trial, against closed forms and R."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import treesurr as ts
from tests.optional import numbers_from_r
from tests.trial.made_up import formula
from tests.trial.test_analysis import analyze
from tests.trials import cluster_trial, public_file, stratified_trial, trial

RULE = formula()
BY_CLINIC = {"cluster": "clinic", "strata": "region"}


def scored(table):
    return table.assign(score=RULE.score(table))


def codes(result):
    return [each.code for each in result.cautions]


def test_matched_pairs_give_the_paired_t_test_on_the_clusters_means():
    table = scored(cluster_trial(uneven=0, effect=0.3))
    means = table.groupby(["region", "arm"]).score.mean().unstack()
    found, paired = analyze(RULE, table, **BY_CLINIC), stats.ttest_rel(means[1], means[0])
    assert (*found.ci, found.df) == pytest.approx((*paired.confidence_interval(), 11))
    assert not found.cautions and "CR2" in found.method


def test_the_field_example_of_matched_pairs():
    past, new = (
        ts.read_table(public_file(f"field/pairs-{name}.csv")) for name in ("past", "trial")
    )
    study = ts.Study(past, treatment="arm", outcome="y", surrogates="s", randomized=True)
    found = analyze(ts.OutcomeLinear().fit(study).endpoint_, new, cluster="clinic", strata="pair")
    assert (found.effect, found.std_error, found.df) == pytest.approx((0.274, 0.175, 19), abs=5e-4)


@pytest.mark.parametrize(
    ("table", "options", "model"),
    [
        (cluster_trial(), {"cluster": "clinic"}, "arm"),
        (cluster_trial(), BY_CLINIC, "arm + factor(region)"),
        (
            cluster_trial(32, 4, 2),
            BY_CLINIC | {"covariates": ["beds", "age"]},
            "arm + beds + age + factor(region)",
        ),
        (cluster_trial(32, 4, [1, 3]), BY_CLINIC, "arm + factor(region), weights = w"),
        # Subjects were randomized, and each clinic has both arms and reaches into both strata.
        (
            trial().assign(clinic=np.arange(400) % 15, region=np.arange(400) % 2),
            BY_CLINIC,
            "arm + factor(region)",
        ),
        (
            trial().assign(clinic=np.arange(400) % 15, region=np.arange(400) % 15),
            BY_CLINIC,
            "arm + factor(region)",
        ),
    ],
)
def test_errors_and_degrees_of_freedom_equal_clubsandwich(table, options, model):
    code = f"""
        p <- ave(d$arm, d$region); d$w <- ifelse(d$arm == 1, 1 / p, 1 / (1 - p));
        fit <- lm(score ~ {model}, data = d);
        coef_test(fit, "CR2", cluster = d$clinic, coefs = "arm")[c("beta", "SE", "df_Satt")]"""
    found = analyze(RULE, table, **options)
    theirs = numbers_from_r(["clubSandwich"], code, scored(table))
    assert [found.effect, found.std_error, found.df] == pytest.approx(theirs, rel=1e-7)


def test_where_ratios_differ_the_effect_is_the_average_over_subjects():
    table = scored(stratified_trial(effects=(0, 1, 4)))
    means = table.groupby(["site", "arm"]).score.mean().unstack()
    found = analyze(RULE, table, strata="site")
    assert found.effect == pytest.approx((means[1] - means[0])[table.site].mean())
    assert "average effect over subjects" in found.method
    assert "average" not in analyze(RULE, trial(), strata="sex").method
    code = """
        p <- ave(d$arm, d$site); w <- ifelse(d$arm == 1, 1 / p, 1 / (1 - p));
        fit <- lm(score ~ arm + factor(site), data = d, weights = w);
        coef_test(fit, "CR2", cluster = seq_len(nrow(d)), coefs = "arm", test = "z")$SE"""
    assert [found.std_error] == pytest.approx(numbers_from_r(["clubSandwich"], code, table))


def test_a_cluster_in_two_strata_is_refused_by_name():
    table = cluster_trial()
    table.loc[table.index[table.clinic == 5][0], "region"] = 7
    with pytest.raises(ts.TreesurrError, match=r'Cluster "5" lies in 2 strata \(2, 7\)'):
        analyze(RULE, table, **BY_CLINIC)


def test_faults_of_a_design_are_counted():
    table = cluster_trial()
    (lone,) = analyze(RULE, table[table.clinic != 0], **BY_CLINIC).cautions
    assert lone.facts == {"count": 1, "strata": ["0"], "subjects": (table.clinic == 1).sum()}
    assert codes(analyze(RULE, table[table.clinic < 8], **BY_CLINIC)) == ["design-few-clusters"]
    table.loc[0, "arm"] = 0
    assert codes(analyze(RULE, table, **BY_CLINIC)) == ["design-cluster-in-both-arms"]


def arms(n=360):
    table = trial(n).assign(arm=np.resize(["Placebo", "Low", "High", "Placebo", "Mid", "Low"], n))
    return scored(table.assign(s1=table.s1 + 0.4 * (table.arm == "High")))


def test_each_arm_is_its_own_comparison_with_the_control():
    table, options = arms(), {"control": "Placebo", "covariates": "age", "strata": "sex"}
    found = analyze(RULE, table, each_arm=True, **options)
    assert list(found.contrasts.arm) == ["High", "Low", "Mid"] and not found.cautions
    for arm, row in found.contrasts.iterrows():
        alone = analyze(RULE, table, treated=arm, **options)
        assert (row.low, row.high, row.p_value) == pytest.approx((*alone.ci, alone.p_value))
    assert found.ci == analyze(RULE, table, treated=["High", "Low", "Mid"], **options).ci
    assert "Dunnett" in str(found) and json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize("clustered", [False, True])
def test_dunnetts_adjustment_equals_multcomp(clustered):
    table = arms().assign(clinic=np.arange(360) % 60 if clustered else np.arange(360))
    options = {"cluster": "clinic"} if clustered else {}
    found = analyze(RULE, table, control="Placebo", each_arm=True, **options).contrasts
    # multcomp takes whole degrees of freedom, and one number for all arms.
    code = f"""
        d$arm <- relevel(factor(d$arm), "Placebo"); fit <- lm(score ~ arm, d); set.seed(1);
        V <- as.matrix(vcovCR(fit, d$clinic, "CR2")); exact <- GenzBretz(1e6, 1e-5);
        dfs <- c({", ".join(str(round(df)) for df in found.df)});
        t(sapply(1:3, function(k) {{
            g <- glht(fit, mcp(arm = "Dunnett"), vcov. = V, df = dfs[k]);
            c(summary(g, test = adjusted(algorithm = exact))$test$pvalues[k],
              confint(g, calpha = adjusted_calpha(algorithm = exact))$confint[k, 3]) }}))"""
    theirs = numbers_from_r(["clubSandwich", "multcomp"], code, table)
    assert list(found.adjusted_p_value) == pytest.approx(theirs[:3], abs=1e-3)
    assert list(found.adjusted_high) == pytest.approx(theirs[3:], abs=1e-3)


def test_each_arm_needs_a_control_and_names_the_arm_that_fails():
    table = arms()
    with pytest.raises(ts.TreesurrError, match="name the control"):
        analyze(RULE, table, each_arm=True)
    few = pd.concat([table, table[:1].assign(arm="Rare")], ignore_index=True)
    with pytest.raises(ts.TreesurrError, match='Arm "Rare"'):
        analyze(RULE, few, control="Placebo", each_arm=True)


def test_the_command_prints_and_draws_each_arm(cli, tmp_path):
    RULE.save("e.json")
    arms().to_csv("t.csv", index=False)
    flags = "--treatment arm --control Placebo --each-arm --forest-plot f.svg"
    assert "Adjusted p" in cli("analyze", "e.json", "t.csv", *flags.split()).stdout
    assert "High (60)" in (tmp_path / "f.svg").read_text("utf-8")
