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
from tests.endpoint import made_up
from tests.trial.made_up import formula, whole
from tests.trials import study_of, trial
from treesurr.endpoint.record import Column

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


def told(result, words):
    return any(words in message for message in result.cautions)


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
    assert told(twice, '"days" adds nothing')
    new.loc[0, "region"] = 9
    alone = analyze(linear, new, strata="region")
    assert alone.ci == pytest.approx(analyze(linear, new[1:], strata="region").ci)


def test_a_subject_without_a_covariate_stays_in(linear, new):
    new["age"] = new.age.mask(new.index < 10)
    filled = new.assign(lacks=new.age.isna(), age=new.age.fillna(0))
    found = analyze(linear, new, covariates="age")
    fit = smf.ols("score ~ arm + age + lacks", filled).fit()
    assert found.effect == pytest.approx(fit.params.arm)
    assert told(found, "missing for 10 subjects")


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
    assert told(found, "has no estimate")


def test_missing_scores_other_arms_and_leaves_are_counted():
    table = pd.DataFrame(
        {"arm": [*"AAAABBBC", None], "s1": [1, 2, 2, None, 1, 1, 2, "spoilt", 1]}, index=[0] * 9
    )
    with pytest.warns(ts.TreesurrWarning):
        found = analyze(STUMP, table, treated="A", control="B")
    assert found.effect == pytest.approx(1 / 3)
    assert found.arms[["subjects", "missing"]].to_numpy().tolist() == [[4, 1], [3, 0]]
    assert list(found.leaf_shares.treated) == pytest.approx([1 / 3, 2 / 3])
    assert all(told(found, words) for words in ("other arms", "without an arm", '1 of 4 in "A"'))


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
    return told(analyze(replace(STUMP, description=learned), table), "differ greatly")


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
