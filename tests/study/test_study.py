import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import found, warns
from tests.optional import need_module
from tests.trials import study_of, trial


def test_patterns_pick_columns_in_table_order():
    data = trial().rename(columns={"s1": "b_24m", "s2": "a_24m"})
    assert study_of(data, surrogates=["*_24m"]).surrogates == ("b_24m", "a_24m")


def test_rows_that_lack_a_surrogate_are_counted_by_arm():
    data = trial()
    data.loc[:29, "s1"] = np.nan
    treated = int(data.arm[:30].sum())
    with warns("rows-left-out-by-arm", arms=["Treated", "Control"]) as told:
        study = study_of(data)
    facts = told[0].facts
    assert (facts["lost"]["rows"], facts["total"]["rows"]) == (30, 400)
    assert facts["lost"]["treated"] == treated
    lost = study.accounting[1]
    assert (lost.rows, lost.treated, lost.control) == (30, treated, 30 - treated)
    assert len(study.treatment_cohort) == 370


def test_a_row_serves_whichever_cohort_it_can():
    data = trial().astype({"arm": float})
    data.loc[:49, "y"] = np.nan
    data.loc[40:99, "arm"] = np.nan
    study = study_of(data)
    assert (len(study.treatment_cohort), len(study.outcome_cohort)) == (340, 350)
    assert len(study.cohort) == 390


def test_missing_covariates_get_the_median_and_an_indicator():
    data = trial().astype({"age": float})
    data.loc[:4, ["age", "sex"]] = np.nan
    with warns("covariates-imputed", columns={"age": 5, "sex": 5}):
        X = study_of(data, covariates=["age", "sex"]).cohort.covariates
    expected = [data.age.fillna(data.age.median()), data.age.isna()]
    expected += [data.sex == "F", data.sex == "M", data.sex.isna()]
    np.testing.assert_array_equal(X, np.column_stack(expected).astype(float))


def test_two_cohorts_share_one_coding_of_text():
    first, second = trial(seed=1).drop(columns="y"), trial(seed=2).drop(columns="arm")
    second["sex"] = second.sex.replace({"F": "X", "M": " m"})
    study = study_of(first, outcome_data=second, covariates=["sex"])
    np.testing.assert_array_equal(study.treatment_cohort.covariates[:, 1], first.sex == "M")
    np.testing.assert_array_equal(study.outcome_cohort.covariates[:, 1], second.sex == " m")
    np.testing.assert_array_equal(study.outcome_cohort.outcome, second.y)


def test_yes_no_and_ordinal_surrogates_become_their_ranks():
    data = trial()
    data["rash"] = np.where(data.s1 > 0, "Yes", "no")
    data["pain"] = pd.cut(data.s2, [-9, 0, 1, 9], labels=["none", "mild", "severe"])
    levels = {"pain": ["none", "mild", "severe"]}
    study = study_of(data, surrogates=["rash", "pain"], ordinal=levels)
    np.testing.assert_array_equal(study.cohort.surrogates[:, 0], data.s1 > 0)
    np.testing.assert_array_equal(study.cohort.surrogates[:, 1], data.pain.cat.codes)


@pytest.mark.parametrize(
    ("codes", "names"),
    [
        ((False, True), {}),
        (("No", "yes"), {}),
        ((0.0, 1.0), {"treated": True}),
        (("Placebo", "Active"), {"treated": " active"}),
        ((1, 2), {"control": "1"}),
    ],
)
def test_codings_of_the_arms(codes, names):
    data = trial()
    study = study_of(data.assign(arm=[codes[t] for t in data.arm]), **names)
    np.testing.assert_array_equal(study.cohort.treatment, data.arm)


def test_arms_can_be_pooled_or_left_out():
    data = trial(300).assign(arm=["High", "Low", "Placebo"] * 100)
    assert study_of(data, treated=["High", "Low"]).cohort.treatment.sum() == 200
    study = study_of(data, treated="High", control="Placebo")
    assert len(study.cohort) == 200
    assert (study.accounting[1].step, study.accounting[1].rows) == ("Left out: in another arm", 100)


def spoilt(column, value):
    data = trial().astype({column: object if isinstance(value, str) else float})
    data.loc[7, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (trial(), {"covariates": ["s1"]}, '"s1" has two roles: surrogate and covariate'),
        (trial(), {"surrogates": ["s1", "?"]}, '"y" has two roles'),
        (trial(), {"surrogates": ["s11"]}, 'no column "s11". Did you mean "s1"'),
        (trial(), {"surrogates": ["*_24m"]}, "no column that matches"),
        (trial(), {"surrogates": []}, "No surrogates"),
        (trial().assign(arm=1), {}, "only one arm"),
        (trial(300).assign(arm=list("ABC") * 100), {}, r"3 values \(A, B, C\). Name two"),
        (trial(300).assign(arm=list("ABC") * 100), {"treated": "A"}, "Name two"),
        (trial().assign(arm=[1, 2] * 200), {}, "Say which is which"),
        (trial(), {"treated": 1, "control": 1}, "both treated and control"),
        (trial(), {"treated": "Active"}, 'no arm "Active"'),
        (spoilt("s2", np.inf), {}, '"s2" has "inf" in row 7, which is infinite'),
        (spoilt("age", -np.inf), {}, "infinite"),
        (spoilt("y", "<0.5"), {}, '"<0.5" in row 7, which is not a number'),
        (spoilt("age", "12 mg"), {}, '"12 mg" in row 7.*"categorical"'),
        (trial(12), {}, "Too few rows"),
        (trial().assign(y=np.nan), {}, "Too few rows: the outcome"),
        (trial().assign(s1=np.nan), {}, '"s1" has no values'),
        (trial(), {"subject": "sex"}, "repeats an earlier subject"),
        (trial(), {"labels": {"ag": "Age"}}, 'Did you mean "age"'),
        (trial(), {"surrogates": ["sex"], "ordinal": {"sex": ["F", "X"]}}, "not one of its levels"),
        (trial().assign(age=[f"id{i}" for i in range(400)]), {}, "too many to be categories"),
        (trial(), {"inclusion": "s1 > 0"}, "only baseline columns"),
        (trial(), {"inclusion": "age > 200"}, "0 subjects in the trial population"),
        (trial().assign(w=-1.0), {"density_ratio": "w"}, "0 or more"),
        ("trial.csv", {}, "Expected a DataFrame"),
    ],
)
def test_refusals_name_the_cause(data, changes, message):
    with pytest.raises(ts.TreesurrError, match=message):
        study_of(data, **changes)


def test_age_groups_are_categories_although_they_hold_digits():
    data = trial(300).assign(age=["<65", "65-80", ">80"] * 100)
    assert study_of(data).cohort.covariates.shape == (300, 3)


def test_folds_are_balanced_and_keep_copies_of_a_person_together():
    cohort = study_of().cohort
    treated = [cohort.treatment[held].sum() for _, held in cohort.folds(5, 0)]
    assert max(treated) - min(treated) <= 1
    copies = cohort.take(cohort.resample(np.random.default_rng(0)))
    assert copies.treatment.sum() == cohort.treatment.sum()
    for learn, held in copies.folds(5, 0):
        assert not set(copies.person[learn]) & set(copies.person[held])


@pytest.mark.parametrize(
    ("outcomes", "code", "facts"),
    [
        (
            trial(seed=1).assign(s1=lambda d: 18 * d.s1 + 100),
            "outcome-sample-unlike",
            {"columns": ["s1"]},
        ),
        (
            trial(seed=1).replace({"F": "Female", "M": "Male"}),
            "outcome-sample-unlike",
            {"shares": ["sex (100%)"]},
        ),
        (trial(), "same-people", {}),
    ],
)
def test_two_tables_are_checked_against_each_other(outcomes, code, facts):
    first, roles = trial().drop(columns="y"), {"covariates": ["age", "sex"]}
    assert not study_of(first, outcome_data=trial(seed=1), **roles).cautions
    with warns(code, **facts):
        study_of(first, outcome_data=outcomes, **roles)


def test_uneven_density_ratios_draw_a_caution():
    with warns("density-ratios-uneven", effective=pytest.approx(4, abs=0.5), subjects=400):
        study_of(trial().assign(w=[1e4] * 4 + [1] * 396), density_ratio="w")


def test_the_labelled_arm_that_is_taken_as_treated_is_named():
    data = trial()
    data.attrs["value_labels"] = {"arm": {0: "Active", 1: "Placebo"}}
    assert found(study_of(data).cautions[:1], "treated-arm-assumed", arm="Placebo")
    assert not study_of(data, treated="Active").cautions


@pytest.mark.parametrize(
    "cells",
    [["BLQ"] * 300 + [str(i / 7) for i in range(100)], ["12 MG", "5 mg", "8 mg", "12 mg"] * 100],
)
def test_spoilt_measurements_never_become_categories(cells):
    with pytest.raises(ts.TreesurrError, match="not a number"):
        study_of(trial().assign(age=cells))


@pytest.mark.parametrize(
    "changes",
    [{"outcome": ["y"]}, {"treatment": trial().arm}, {"surrogates": None}, {"labels": {"y": 1}}],
)
def test_arguments_of_the_wrong_type_are_refused(changes):
    with pytest.raises(ts.TreesurrError):
        study_of(**changes)


@pytest.mark.parametrize(
    "words", [("Unchecked", "Checked"), ("Negative", "Positive"), ("Absent", "Present")]
)
def test_two_valued_words_are_declared_levels(words):
    data = trial().assign(s1=lambda data: data.s1 > 0.5, y=lambda data: data.y > 8)
    spelt = data.assign(**{c: np.where(data[c], words[1].upper(), words[0]) for c in ("s1", "y")})
    study = study_of(spelt)
    assert study.variables[0].levels == words
    assert study.cohort.digest() == study_of(data).cohort.digest()
    declared = study_of(spelt, ordinal={"s1": words[::-1]})
    np.testing.assert_array_equal(declared.cohort.surrogates[:, 0], ~data.s1)
    assert study_of(spelt, surrogates=["s2"], covariates=["s1"]).cohort.covariates.shape[1] == 2


def test_a_customary_identifier_must_not_repeat():
    data = trial().assign(Subject_ID=[7, *range(399)])
    with pytest.raises(ts.TreesurrError, match='"Subject_ID" has "7" in row 8'):
        study_of(data)
    assert study_of(data, subject="").subject is None


# --------------------------------------------------------------------------------------------------
# Other kinds of frame give the study of their plain twin, and are never changed.
# --------------------------------------------------------------------------------------------------

WITH_RASH = {"surrogates": ["s1", "s2", "rash"], "covariates": ["age", "sex"]}


@pytest.fixture(scope="module")
def plain():
    data = (
        trial()
        .assign(rash=lambda d: np.where(d.s2 > 1, "yes", "no"))
        .astype({"age": float, "arm": float})
    )
    for row, column in enumerate(data):
        data.loc[row, column] = np.nan
    return data


def nullable(data):
    return data.assign(rash=data.rash.map({"yes": True, "no": False})).convert_dtypes()


def polars(data):
    pl = need_module("polars")
    return pl.from_pandas(nullable(data)).with_columns(pl.col("sex").cast(pl.Categorical))


@pytest.mark.parametrize(
    "convert",
    [
        nullable,
        polars,
        lambda data: nullable(data).convert_dtypes(
            dtype_backend=need_module("pyarrow") and "pyarrow"
        ),
        lambda data: data.astype({"sex": "category", "arm": "category", "rash": "category"}),
        lambda data: data.astype({"s1": "float32", "s2": "Float32"}),
        lambda data: data.astype(object).set_axis(["same"] * len(data)),
        lambda data: data.rename(
            columns=lambda name: f" {name.upper()} " if name == "age" else name
        ),
    ],
)
def test_the_study_and_the_scores_are_the_same(plain, convert):
    other, study = convert(plain), study_of(plain, **WITH_RASH)
    assert study_of(other, **WITH_RASH).cohort.digest() == study.cohort.digest()
    endpoint = ts.OutcomeLinear().fit(study).endpoint_
    np.testing.assert_array_equal(endpoint.score(other), endpoint.score(plain))
    assert other.equals(convert(plain))


def test_an_ordered_category_is_ordinal():
    data = trial().assign(s2=lambda d: pd.cut(d.s2, [-9, 0, 1, 9], labels=["low", "mid", "high"]))
    assert study_of(data).variables[1].levels == ("low", "mid", "high")
