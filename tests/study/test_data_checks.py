import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import treesurr as ts
from tests.cautions import codes, codes_told_by, found, with_code
from tests.tables.test_units import ROLES, SECTION, deaths, described
from tests.trials import study_of, trial
from treesurr.study.data_checks import balance_test, dominating

# --------------------------------------------------------------------------------------------------
# Arms that are said to be randomized, and differ at baseline.
# --------------------------------------------------------------------------------------------------


def pooled():
    """Two trials, allocated 1:1 and 3:1."""
    data = trial().assign(source=np.repeat(["A", "B"], 200))
    return data.assign(arm=np.r_[np.arange(200) % 2, np.arange(200) % 4 > 0])


def test_unequal_allocation_in_pooled_trials_is_named():
    (told,) = study_of(pooled(), covariates=["age", "source"]).cautions
    assert (told.code, told.facts["covariates"]) == ("design-imbalance", ["source"])
    assert not study_of(pooled(), covariates=["age", "source"], randomized=False).cautions
    assert not study_of(pooled(), covariates=[]).cautions


@pytest.mark.parametrize("data", [pooled(), trial().assign(source=lambda data: data.s1 > 0.5)])
def test_the_p_value_joins_the_f_test_and_spearmans(data):
    cohort = study_of(data, covariates=["age", "sex", "source"]).cohort
    singles = [stats.spearmanr(column, cohort.treatment).pvalue for column in cohort.covariates.T]
    ranks = stats.rankdata(cohort.covariates, axis=0)[:, [0, 1, 3]]
    together = sm.OLS(cohort.treatment, sm.add_constant(ranks)).fit().f_pvalue
    p_value, by_column = balance_test(cohort)
    np.testing.assert_allclose(by_column, singles, rtol=1e-6)
    np.testing.assert_allclose(p_value, 2 * min(together, len(singles) * min(singles)), rtol=1e-6)


def test_a_covariate_that_is_the_arm_or_a_constant_is_handled():
    data = trial().assign(dose=lambda data: 10 * data.arm, one=1)
    cautions = study_of(data, covariates=["one", "dose", "age"]).cautions
    assert found(cautions[:1], "design-imbalance", covariates=["dose"])
    assert not study_of(data, covariates=["one"]).cautions


# --------------------------------------------------------------------------------------------------
# A single value that outweighs its column.
# --------------------------------------------------------------------------------------------------


def table(slip=None):
    rng, arm = np.random.default_rng(0), np.arange(300) % 2
    s, x = 5 + arm + rng.normal(size=300), rng.normal(50, 10, 300)
    data = pd.DataFrame({"arm": arm, "sex": "f", "s": s, "x": x, "y": s + rng.normal(size=300)})
    data.loc[::3, "sex"] = "m"
    if slip:
        data.loc[16, slip] *= 1000
    return data


def simple_study(data):
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["s"], "covariates": ["sex", "x"]}
    return ts.Study(data, **roles, randomized=True)


def named(cautions):
    return [(c.facts["column"], c.facts["row"]) for c in with_code(cautions, "value-dominates")]


@pytest.mark.parametrize("column", ["y", "s", "x"])
def test_a_study_names_the_row_and_column_but_not_the_value(column, tmp_path):
    table(column).to_csv(tmp_path / "past.csv", index=False)
    (told,) = simple_study(ts.read_table(tmp_path / "past.csv")).cautions
    assert named([told]) == [(column, 'row 17 (line 18) of "past.csv"')]
    assert told.facts.keys() == {"column", "row", "times"}


def test_the_slip_is_blamed_and_not_the_surrogates():
    study = simple_study(table("y"))
    judged = ts.diagnose(ts.BoundLinear().fit(study), study, n_refits=2)
    assert not with_code(judged.endpoint.record.cautions, "outcome-hardly-predicted")
    assert judged.verdict.side != "for"
    assert codes(judged.verdict.advice) == ["advice-dominated"]
    assert '"y" in row 16' in judged.verdict.next_step


@pytest.mark.parametrize("column", ["s", "x"])
def test_an_analysis_names_it_among_the_rows_compared(column):
    study, new = simple_study(table()), table(column)
    endpoint = ts.OutcomeLinear().fit(study).endpoint_
    new.loc[:5, "arm"] = np.nan
    for more in ({"covariates": ["sex", "x"]}, {"study": study}):
        result = ts.analyze(endpoint, new, treatment="arm", **more)
        assert named(result.cautions) == [(column, "row 16")]


def test_a_row_that_is_left_out_and_a_missing_code_are_not_named():
    data = table("y")
    data.loc[16, "s"], data.loc[20, "x"] = np.nan, 99999
    assert not named(simple_study(data).cautions)


def test_one_slip_does_not_hide_another_of_either_sign():
    values = table().y.to_numpy(copy=True)
    values[[3, 9, 11]] *= 1000, -900, np.nan
    assert dominating(values).keys() == {3, 9}


def test_honest_skewed_columns_seldom_draw_it():
    rng = np.random.default_rng(0)
    costs = rng.lognormal(7, 2, (300, 200))
    earnings = rng.lognormal(9, 1, (300, 200)) * (rng.random((300, 200)) > 0.6)
    counts = 1.0 * rng.negative_binomial(0.5, 0.2, (300, 200))
    assert np.mean([bool(dominating(each)) for each in (*costs, *earnings, *counts)]) < 0.01


# --------------------------------------------------------------------------------------------------
# Nothing from after the landmark reaches the rule.
# --------------------------------------------------------------------------------------------------

NEVER = {"surrogates": {"relapse": {"blank": "never"}}}


def relapses():
    data = deaths(400)
    relapse = np.ceil(np.random.default_rng(1).exponential(0.8 * data.os))
    return data.assign(relapse=np.where(relapse <= data.os, relapse, np.nan))


def with_visits(folder, pick, name="day", spelt=lambda day: day, units='os = "days"'):
    data = deaths().assign(id=range(300))
    long = pd.concat(
        data[data.os >= day].assign(**{name: spelt(day)}, lab=data.marker * day)
        for day in (0, 84, 168, 364)
    )
    long.drop(columns="marker").to_csv(folder / "long.csv", index=False)
    visits = f'[visits]\nsubject = "id"\nvisit = "{name}"\n'
    visits += f'[visits.columns]\nmarker = {{ column = "lab", {pick} }}\n[units]\n{units}'
    (folder / "study.toml").write_text(f'data = "long.csv"\n{ROLES}{SECTION}{visits}')
    return folder / "study.toml"


@pytest.mark.parametrize(
    ("early", "late", "layout"),
    [
        ("window = [60, 180]", "window = [60, 181]", {}),
        ("window = [60, 180]", "window = [60, 600]", {"name": "t", "units": ""}),
        ("visit = 84, minus = 0", "visit = 84, minus = 364", {}),
        ("visit = 24", "visit = 52", {"name": "week", "spelt": lambda day: day // 7}),
        (
            "visit = 24",
            "visit = 52",
            {"name": "t", "spelt": lambda day: day // 7, "units": 'os = "days"\nt = "weeks"'},
        ),
        (
            'visit = "week_24_arm_1"',
            'visit = "week_52_arm_1"',
            {"name": "event", "spelt": lambda day: f"week_{day // 7}_arm_1"},
        ),
    ],
)
def test_a_visit_or_window_after_the_landmark_is_refused(tmp_path, early, late, layout):
    study = ts.load_study(with_visits(tmp_path, early, **layout))
    endpoint, file = ts.OutcomeLinear().fit(study).endpoint_, with_visits(tmp_path, late, **layout)
    for use in (ts.load_study, lambda path: endpoint.score(ts.load_table(path))):
        with pytest.raises(ts.TreesurrError, match="ends after the landmark, 180"):
            use(file)


def test_visits_in_a_smaller_unit_than_follow_up_are_not_taken_for_late(tmp_path):
    file = with_visits(tmp_path, "visit = 4032", "t", lambda day: 24 * day, units="")
    assert ts.load_study(file).surrogates == ("marker",)


def test_an_adam_visit_after_the_landmark_is_refused(tmp_path):
    data = deaths().assign(USUBJID=lambda table: "S" + table.index.astype(str))
    data.drop(columns="marker").to_csv(tmp_path / "adsl.csv", index=False)
    bds = data[["USUBJID"]].assign(PARAMCD="M", AVAL=data.marker, AVISIT="Month 9", AVISITN=5)
    bds.to_csv(tmp_path / "adlb.csv", index=False)
    adam = '[adam.columns]\nmarker = { file = "adlb.csv", parameter = "M", visit = 5 }\n'
    (tmp_path / "s.toml").write_text(f'data = "adsl.csv"\n{ROLES}{SECTION}{adam}[units]\nos = "d"')
    with pytest.raises(ts.TreesurrError, match="Month 9, which ends after the landmark, 180 days"):
        ts.load_study(tmp_path / "s.toml")


def test_a_time_among_the_surrogates_is_refused_and_a_measurement_of_that_size_is_not():
    data = relapses()
    with pytest.raises(ts.TreesurrError, match=r'"relapse" seems to be a time.*blank = "never"'):
        described(data, surrogates="relapse")
    early = data.assign(crtime=data.relapse.where(data.relapse < 200))
    told = codes_told_by(described, early[early.os > 200], surrogates="crtime")
    assert "surrogate-like-a-time" in told
    shuffled = data.assign(relapse=np.random.default_rng(0).permutation(data.relapse))
    assert "surrogate-like-a-time" not in codes_told_by(described, shuffled, surrogates="relapse")


@pytest.mark.parametrize("learner", [ts.OutcomeLinear(), ts.OutcomeTree()])
def test_a_time_that_is_blank_if_never_equals_one_cut_by_hand(learner, tmp_path):
    data = relapses()
    by_hand = data.assign(relapse=data.relapse.fillna(180).clip(upper=180))
    study = described(data, NEVER, surrogates=[])
    endpoint = learner.fit(study).endpoint_
    plain = learner.fit(described(by_hand, surrogates="relapse")).endpoint_
    assert "relapse" in endpoint.variables and endpoint.score(data).equals(plain.score(by_hand))
    result = ts.analyze(endpoint, data, treatment="arm", study=study)
    assert result.effect == ts.analyze(plain, by_hand, treatment="arm").effect
    assert np.nanmax(study.at_landmark(90).cohort.surrogates) == 90
    for each, version in ((endpoint, 3), (plain, 2)):
        each.save(tmp_path / f"{version}.json")
        assert json.loads((tmp_path / f"{version}.json").read_text())["format_version"] == version
    assert ts.load_endpoint(tmp_path / "3.json").rule == endpoint.rule
