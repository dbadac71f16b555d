import json
import re
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import treesurr as ts
from tests.cautions import codes, with_code
from tests.endpoint import made_up
from tests.optional import numbers_from_r
from tests.trial.made_up import formula, whole
from tests.trials import cluster_trial, public_file, stratified_trial, study_of, trial
from treesurr.endpoint.record import Column
from treesurr.errors import collecting

STUMP = made_up.stump(Column(name="s1"))


@pytest.fixture(scope="module")
def study():
    return study_of(trial(150))


@pytest.fixture(scope="module")
def linear(study):
    return ts.OutcomeLinear().fit(study).endpoint_


@pytest.fixture
def new(linear):
    table = trial(200, seed=1).assign(site=np.arange(200) % 40, region=np.arange(200) % 3)
    return table.assign(score=linear.score(table))


def analyze(endpoint, table, **options):
    return ts.analyze(endpoint, table, treatment="arm", **options)


def told(result, code, **facts):
    """Whether the result has a caution with this code and these facts."""
    given = (each.facts for each in with_code(result.cautions, code))
    return any({name: each[name] for name in facts} == facts for each in given)


def test_the_default_is_welchs_test(linear, new):
    found = analyze(linear, new, confidence=0.9)
    treated, control = new.score[new.arm == 1], new.score[new.arm == 0]
    welch = stats.ttest_ind(treated, control, equal_var=False)
    assert found.effect == pytest.approx(treated.mean() - control.mean())
    assert found.ci == pytest.approx(tuple(welch.confidence_interval(0.9)))
    assert np.log(found.p_value) == pytest.approx(np.log(welch.pvalue))
    assert (found.outcome_ci, found.leaf_shares, found.cautions) == (None, None, ())


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"covariates": ["age", "sex"]}, "+ age + sex"),
        ({"strata": ["sex", "region"]}, "+ C(sex) * C(region)"),
    ],
)
def test_adjusted_analyses_match_a_formula_fit(linear, new, options, terms):
    fit = smf.ols(f"score ~ arm {terms}", new).fit(use_t=True, cov_type="HC2")
    found = analyze(linear, new, **options)
    assert (found.effect, found.std_error) == pytest.approx((fit.params.arm, fit.bse.arm))
    assert found.ci == pytest.approx(tuple(fit.conf_int().loc["arm"]))


def test_redundant_covariates_and_lone_subjects_change_nothing(linear, new):
    twice = analyze(linear, new.assign(days=new.age * 365.25), covariates=["age", "days"])
    assert twice.ci == pytest.approx(analyze(linear, new, covariates="age").ci)
    assert told(twice, "trial-covariate-redundant", column="days")
    new.loc[0, "region"] = 9
    alone = analyze(linear, new, strata="region")
    assert alone.ci == pytest.approx(analyze(linear, new[1:], strata="region").ci)


def test_a_subject_without_a_covariate_stays_in(linear, new):
    new["age"] = new.age.mask(new.index < 10)
    filled = new.assign(lacks=new.age.isna(), age=new.age.fillna(0))
    found = analyze(linear, new, covariates="age")
    fit = smf.ols("score ~ arm + age + lacks", filled).fit()
    assert found.effect == pytest.approx(fit.params.arm)
    assert told(found, "trial-covariate-missing", subjects=10)


def test_subgroups_match_separate_tests_and_an_interaction_model(linear, new):
    table = analyze(linear, new, subgroups=["sex", "region"]).subgroups
    women = new[new.sex == "F"]
    welch = stats.ttest_ind(*(women.score[women.arm == t] for t in (1, 0)), equal_var=False)
    assert list(table.level) == ["F", "M", "0", "1", "2"]
    assert (table.low[0], table.high[0]) == pytest.approx(tuple(welch.confidence_interval()))
    fit = smf.ols("score ~ arm * C(region)", new).fit(cov_type="HC2")
    assert table.interaction_p[2] == pytest.approx(fit.f_test(np.eye(6)[-2:]).pvalue)


def test_the_interaction_test_allows_for_clusters_that_span_subgroups(linear, new):
    table = analyze(linear, new, subgroups="sex", cluster="site").subgroups
    effects = np.array(
        [
            smf.ols("score ~ arm * sex", new[new.site != site]).fit().params["arm:sex[T.M]"]
            for site in range(40)
        ]
    )
    t = (table.effect[1] - table.effect[0]) / np.sqrt(39 * effects.var())
    assert stats.t.isf(table.interaction_p[0] / 2, 30) == pytest.approx(abs(t), rel=0.05)


def test_a_subgroup_too_small_to_estimate_is_shown_empty(linear, new):
    new.loc[0, "sex"] = None
    found = analyze(linear, new, subgroups="sex")
    last = json.loads(json.dumps(found.to_dict(), allow_nan=False))["subgroups"][-1]
    assert (last["level"], last["effect"]) == ("(missing)", None)
    assert told(found, "trial-subgroup-empty")


def test_missing_scores_other_arms_and_leaves_are_counted():
    table = pd.DataFrame(
        {"arm": [*"AAAABBBC", None], "s1": [1, 2, 2, None, 1, 1, 2, "spoilt", 1]}, index=[0] * 9
    )
    with pytest.warns(ts.TreesurrWarning):
        found = analyze(STUMP, table, treated="A", control="B")
    assert found.effect == pytest.approx(1 / 3)
    assert found.arms[["subjects", "missing"]].to_numpy().tolist() == [[4, 1], [3, 0]]
    assert list(found.leaf_shares.treated) == pytest.approx([1 / 3, 2 / 3])
    for other_arms in (True, False):
        assert told(found, "trial-rows-left-out", rows=1, other_arms=other_arms)
    assert told(found, "trial-scores-missing", weighted=False)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"covariates": "s1"}, "after baseline"),
        ({}, {"subgroups": "S2"}, "after baseline"),
        ({}, {"covariates": "y"}, "after baseline"),
        ({}, {"strata": "arm"}, "is the treatment"),
        ({}, {"subject": "site"}, "repeats an earlier subject"),
        ({}, {"subgroups": "age"}, "different values"),
        ({}, {"confidence": 95}, "confidence must be"),
        ({}, {"covariates": "score"}, "no variation"),
        ({"s1": 1.0, "s2": 1.0}, {}, "constant within each arm"),
        ({"s1": lambda t: t.s1.where(t.arm == 1)}, {}, '"Control" has 0 scores'),
        ({"dose": lambda t: 5 * t.arm}, {"covariates": "dose"}, "collinear with the arm"),
        ({"site": lambda t: t.arm}, {"cluster": "site"}, "at least 2 clusters"),
        ({"site": lambda t: t.site.mask(t.site == 3)}, {"cluster": "site"}, "no cluster"),
    ],
)
def test_what_cannot_be_analyzed_is_refused(linear, new, change, options, message):
    with pytest.raises(ts.TreesurrError, match=message):
        analyze(linear, new.assign(**change), **options)


def shifted(treated, control, size=400):
    """Whether the leaf caution fires, with these shares in leaf 2 and half there in learning."""
    arm = STUMP.description.control.model_copy(
        update={"subjects": 1000, "leaf_subjects": (500, 500)}
    )
    learned = STUMP.description.model_copy(update={"treated": arm, "control": arm})
    high = np.concatenate([np.arange(size) < share * size for share in (treated, control)])
    table = pd.DataFrame({"arm": np.repeat([1, 0], size), "s1": 1 + high})
    return told(analyze(replace(STUMP, description=learned), table), "trial-leaf-shares")


def test_the_leaf_caution_needs_a_large_and_certain_shift_of_the_controls():
    assert shifted(treated=0.9, control=0.9)
    assert not shifted(treated=0.99, control=0.5)
    assert not shifted(treated=0.6, control=0.6, size=5000)
    assert not shifted(treated=0.8, control=0.8, size=10)


def test_another_study_is_refused(linear, new):
    with pytest.raises(ts.TreesurrError, match="not the study"):
        analyze(linear, new, study=study_of(trial(150, seed=9)))


def test_an_analysis_without_a_study_loads_no_learning_library(tmp_path, new):
    STUMP.save(tmp_path / "e.json")
    new.to_csv(tmp_path / "t.csv")
    code = (
        "import sys, treesurr as ts;"
        "ts.analyze(ts.load_endpoint('e.json'), ts.read_table('t.csv'), treatment='arm');"
        "assert not {'sklearn', 'numba'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("scale", [1e6, 1e-6])
def test_the_text_has_no_exponents(scale):
    table = whole()
    table[["s1", "s2"]] = table[["s1", "s2"]].add(table.arm, axis=0) * scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.TreesurrWarning)
        found = ts.analyze(formula(), table, treatment="arm", subgroups="sex")
    text = str(found).removesuffix(found.fingerprint)
    assert not re.search(r"\de[+-]\d", text)
    assert text.count("< 0.0001") == 3


# --------------------------------------------------------------------------------------------------
# Strata, clusters and several arms in a new trial, against closed forms and R.
# --------------------------------------------------------------------------------------------------

RULE = formula()
BY_CLINIC = {"cluster": "clinic", "strata": "region"}


def scored(table):
    return table.assign(score=RULE.score(table))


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
    assert codes(analyze(RULE, table[table.clinic < 8], **BY_CLINIC).cautions) == [
        "design-few-clusters"
    ]
    table.loc[0, "arm"] = 0
    assert codes(analyze(RULE, table, **BY_CLINIC).cautions) == ["design-cluster-in-both-arms"]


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
    assert [row[0] for row in found.blocks()[0].rows] == list(found.contrasts.arm)
    assert json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize("clustered", [False, True])
def test_dunnetts_adjustment_equals_multcomp(clustered):
    table = arms().assign(clinic=np.arange(360) % 60 if clustered else np.arange(360))
    options = {"cluster": "clinic"} if clustered else {}
    found = analyze(RULE, table, control="Placebo", each_arm=True, **options).contrasts
    # multcomp takes whole degrees of freedom, and one number for all arms.
    code = f"""
        d$arm <- relevel(factor(d$arm), "Placebo"); fit <- lm(score ~ arm, d); set.seed(1);
        V <- as.matrix(vcovCR(fit, d$clinic, "CR2")); exact <- GenzBretz(1e6, 1e-4);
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


# --------------------------------------------------------------------------------------------------
# With several arms, a caution is repeated for one arm only if it says more than the pooled one.
# --------------------------------------------------------------------------------------------------


def test_missing_scores_are_told_by_arm_only_where_they_differ_from_the_controls():
    rng = np.random.default_rng(0)
    arm, s = np.repeat(["placebo", "alike", "worse"], 100), rng.normal(size=300)
    table = pd.DataFrame({"arm": arm, "s": s, "y": s + rng.normal(size=300)})
    lost = np.tile(np.arange(100), 3) < np.repeat([20, 20, 60], 100)
    roles = {"treatment": "arm", "control": "placebo"}
    with collecting():
        study = ts.Study(table, outcome="y", surrogates="s", treated="alike", **roles)
        endpoint = ts.OutcomeLinear().fit(study).endpoint_
        found = ts.analyze(endpoint, table.assign(s=table.s.mask(lost)), each_arm=True, **roles)
    missing = [each for each in found.cautions if each.code == "trial-scores-missing"]
    assert [each.facts.get("within") for each in missing] == [None, 'Arm "worse"']
