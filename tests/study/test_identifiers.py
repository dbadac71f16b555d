import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import codes, found, warns
from tests.trials import public_file, study_of, trial


def visits(name="record_id", **changes):
    """150 people at three visits. Only the surrogates differ between a person's rows."""
    people = trial(150).assign(**{name: np.arange(150) + 101}, **changes)
    rows = [people.assign(week=week, s1=people.s1 + week, s2=people.s2 - week) for week in range(3)]
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize(
    "name", ["record_id", "patid", "pidnum", "Pat.ID", "Subject No", "PT-ID", "Patient", "USUBJID"]
)
def test_the_usual_spellings_of_an_identifier_must_not_repeat(name):
    endpoint = ts.OutcomeLinear().fit(study_of()).endpoint_
    data = visits(name).assign(y=np.arange(450.0))
    refusal = rf'"{name}" has "101" in row 150 .*\[visits\]'
    with pytest.raises(ts.TreesurrError, match=refusal):
        study_of(data)
    with pytest.raises(ts.TreesurrError, match=refusal):
        ts.analyze(endpoint, data, treatment="arm")
    assert study_of(data[:150]).subject == name


def test_a_row_number_does_not_hide_a_repeated_identifier():
    with pytest.raises(ts.TreesurrError, match='"patid" has "101"'):
        study_of(visits("patid").assign(id=range(450)))


@pytest.mark.parametrize("changes", [{}, {"y": lambda data: data.y > 8}])
@pytest.mark.parametrize("covariates", [[], ["sex"]])
def test_repeated_people_are_found_by_a_column_of_any_name(changes, covariates):
    with pytest.raises(ts.TreesurrError, match=r'450 rows hold about 150 .*"Kennung".*\[visits\]'):
        study_of(visits("Kennung", **changes), covariates=covariates)


def test_repeated_people_are_found_without_any_identifier():
    data = visits().drop(columns=["record_id"])
    with pytest.raises(ts.TreesurrError, match=r"about 1[45]. people.*arm, y, age.*\[visits\]"):
        study_of(data)
    with warns("subjects-repeated", rows=450, people=pytest.approx(149.5, abs=10)):
        assert len(study_of(data, subject="").cohort) == 450


def test_repeated_people_are_found_in_the_outcome_table():
    with pytest.raises(ts.TreesurrError, match="about 150 people"):
        study_of(trial(seed=1).drop(columns="y"), outcome_data=visits("who").drop(columns="arm"))


@pytest.mark.parametrize("name", ["record_id", "screening"])
def test_baseline_fields_on_one_row_are_refused_for_their_cause(name):
    data = visits(name)
    data = data[[name, *data.columns.drop(name)]].rename(columns={"week": "redcap_event_name"})
    data.loc[150:, ["arm", "age", "sex"]] = np.nan
    data.loc[data.redcap_event_name != 1, ["s1", "s2"]] = np.nan
    data.loc[:299, "y"] = np.nan
    with pytest.raises(ts.TreesurrError, match=r"repeats an earlier subject.*\[visits\]"):
        study_of(data)


def test_extra_rows_that_add_nothing_are_left_out():
    people = trial().assign(record_id=range(400))
    forms = pd.DataFrame({"record_id": range(100), "medication": "aspirin"})
    np.testing.assert_array_equal(study_of(pd.concat([people, forms])).cohort.outcome, people.y)


@pytest.mark.parametrize("name", ["id", "record_id", "pid", "study_id"])
def test_a_few_codes_are_not_identifiers(name):
    study = study_of(trial().assign(**{name: np.arange(400) % 6}))
    assert (study.subject, study.cautions, len(study.cohort)) == (None, (), 400)


def test_numbers_within_a_site_are_different_people():
    data = trial().assign(site=np.arange(400) // 100, patid=np.arange(400) % 100)
    study = study_of(data)
    assert len(study.cohort) == 400
    assert found(study.cautions[:1], "identifier-ignored", column="patid")


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_coincide_by_chance_are_different_people(seed):
    rng = np.random.default_rng([seed, 1])
    data = trial(600, seed).assign(site=rng.integers(0, 60, 600))
    shapes = [
        data.assign(age=data.age // 30, y=data.y > 8, s1=data.s1 > 0, s2=data.s2 > 1),
        data.assign(y=data.age + rng.integers(0, 2, 600)),  # the baseline predicts the outcome
        data.assign(y=data.age + data.arm),
        data.assign(arm=data.site % 2, age=data.site, y=data.y.round()),  # sites are randomized
        data.assign(y=data.y.round(1), tenths=(10 * data.y).round()),
    ]
    for shape in shapes:
        assert not {"subjects-repeated", "identifier-ignored"} & {*codes(study_of(shape).cautions)}


@pytest.mark.parametrize("file", ["redcap.csv", "row-a-visit.csv"])
def test_exported_tables_of_visits_are_refused(file):
    data = ts.read_table(public_file(f"field/{file}")).rename(columns={"egfr52": "egfr"})
    with pytest.raises(ts.TreesurrError, match=r'"record_id".*\[visits\]'):
        ts.Study(data, treatment="arm", treated="Drug", outcome="egfr", surrogates=["crp"])


def test_an_outcome_that_nearly_follows_from_arm_and_baseline_is_not_refused():
    data = trial(600)
    data = data.assign(y=data.age * (1 + data.arm / 7) + (data.s1 > 0) / 3)
    with warns("subjects-repeated", rows=600):
        assert len(study_of(data).cohort) == 600
