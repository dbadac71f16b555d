"""One trial, coded in other ways, gives the same effect or a message that names the cause."""

import sqlite3

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
from pytest import approx

import treesurr as ts
from tests.cautions import codes_told_by, warns, with_code
from treesurr.endpoint.checks import likely_codes
from treesurr.evaluation.stability import as_read_for

ROLES = {"treatment": "arm", "outcome": "y", "surrogates": ["marker", "response"]}
NO_YES = {1: "No", 2: "Yes"}


def table(seed, n=120):
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    site = rng.integers(1, 7, n)
    marker = (rng.normal(45 + 4 * arm, 5) + 6 * (site % 2)).round(1)
    response = 1 + (rng.random(n) < 0.3 + 0.4 * arm)
    y = (0.4 * marker + 5 * response + rng.normal(size=n)).round(1)
    return pd.DataFrame({"arm": arm, "site": site, "marker": marker, "response": response, "y": y})


PAST, TRIAL = table(0), table(1)


def learned(past, **more):
    study = ts.Study(past, randomized=True, **ROLES | more)
    return ts.OutcomeLinear().fit(study, cross_fit=False).endpoint_


def analyzed(endpoint, trial, **more):
    return ts.analyze(endpoint, trial, treatment="arm", **more)


@pytest.fixture(scope="module")
def endpoint():
    return learned(PAST)


def labelled(frame, **labels):
    frame = frame.copy()
    frame.attrs["value_labels"] = labels
    return frame


def as_csv(frame, folder, **reading):
    frame.to_csv(folder / "table.csv", index=False)
    return ts.read_table(folder / "table.csv", **reading)


# Value labels


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_exchanged_codes_are_refused_by_a_saved_endpoint(tmp_path, suffix):
    def saved(frame, labels):
        write, path = getattr(pyreadstat, f"write_{suffix}"), tmp_path / f"table.{suffix}"
        write(frame, str(path), variable_value_labels={"response": labels})
        return ts.read_table(path)

    learned(saved(PAST, NO_YES)).save(tmp_path / "endpoint.json")
    endpoint = ts.load_endpoint(tmp_path / "endpoint.json")
    assert not codes_told_by(endpoint.score, saved(TRIAL, NO_YES))
    with pytest.raises(ts.TreesurrError, match=r'1 = "Yes", 2 = "No".*1 = "No", 2 = "Yes"'):
        endpoint.score(saved(TRIAL.assign(response=3 - TRIAL.response), {1: "Yes", 2: "No"}))


@pytest.mark.parametrize(
    ("then", "now", "result"),
    [
        (NO_YES, {1: "1 - YES", 2: "2 - NO"}, "refused"),
        (NO_YES, {1: "Responder", 2: "Non-responder"}, "refused"),
        (NO_YES, {0: "N", 1: "Y"}, "refused"),
        ({1: "Mild", 2: "Severe"}, {1: "severe", 2: "Mild"}, "refused"),
        (NO_YES, {1: "Ja", 2: "Nein"}, "caution"),
        (NO_YES, {1: "Non-responder", 2: "Responder"}, "fine"),
        (NO_YES | {9: "Missing"}, {1: "no", 2: "YES", 99: "Missing"}, "fine"),
        (NO_YES, {}, "fine"),
        ({}, NO_YES, "fine"),
    ],
)
def test_labels_are_compared_by_their_meaning(then, now, result):
    endpoint, trial = learned(labelled(PAST, response=then)), labelled(TRIAL, response=now)
    if result == "refused":
        with pytest.raises(ts.TreesurrError, match="value labels"):
            endpoint.score(trial)
    else:
        expected = {"labels-differ"} if result == "caution" else set()
        assert codes_told_by(endpoint.score, trial) == expected


def test_labels_on_one_side_must_fit_the_others_values():
    def from_zero(frame):
        return frame.assign(response=frame.response - 1)

    with warns("labels-differ", column="response"):
        learned(labelled(PAST, response=NO_YES)).score(from_zero(TRIAL))
    with warns("labels-differ", column="response"):
        learned(from_zero(PAST)).score(labelled(TRIAL, response={1: "Yes", 2: "No"}))


@pytest.mark.parametrize("column", ["response", "site", "y"])
def test_every_role_and_every_further_table_is_checked(column):
    past, other = (
        labelled(frame.assign(y=1 + (frame.y > 28)), **{column: labels})
        for frame, labels in ((PAST, {1: "A", 2: "B"}), (TRIAL, {1: "B", 2: "A"}))
    )
    study = ts.Study(past, covariates=["site"], **ROLES)
    endpoint = ts.OutcomeLinear().fit(study, cross_fit=False).endpoint_
    attempts = [
        lambda: ts.Study(past, outcome_data=other, covariates=["site"], **ROLES),
        lambda: study.on_trial(other),
        lambda: analyzed(endpoint, other, study=study, outcome="y"),
    ]
    if column != "site":
        attempts.append(lambda: ts.validate(endpoint, ts.Study(other, **ROLES)))
    for attempt in attempts:
        with pytest.raises(ts.TreesurrError, match=f'"{column}" has the value labels'):
            attempt()


def test_pooled_files_must_share_a_coding(tmp_path):
    for name, frame, labels in (("a", PAST, NO_YES), ("b", TRIAL, {1: "Yes", 2: "No"})):
        path = str(tmp_path / f"{name}.sav")
        pyreadstat.write_sav(frame, path, variable_value_labels={"response": labels})
    (tmp_path / "study.toml").write_text(
        'data = ["a.sav", "b.sav"]\ntrial = "trial"\ntreatment = "arm"\noutcome = "y"\n'
        'surrogates = ["resp*"]\n'
    )
    with pytest.raises(ts.TreesurrError, match=r'value labels.*"b.sav".*"a.sav"'):
        ts.load_study(tmp_path / "study.toml")


# Codes for missing


@pytest.mark.parametrize(
    ("others", "added", "are_codes"),
    [
        (PAST.y, [-95, -96, -99], True),
        (PAST.y, [-1, -3], True),
        (PAST.y, [995, 996, 997, 999], True),
        (range(-40, 41), [-91, -92, -92], True),
        (range(61), [77, 88, 88, 99], False),
        (range(41), [77, 88, 99], True),
        (range(41), [-1] * 3 + [-3] * 3, True),
        (np.linspace(0.01, 9.9, 50), [-1, -1, -2], True),
        ([0, 1], [-1] * 4 + [-4] * 4, True),
        (range(41), [-1, -1, -2, -3], False),
        (range(0, 100, 5), [-5] * 4, False),
        (range(-90, 50), [-95, -96, -96, -97], False),
        (range(41), [95], False),
    ],
)
def test_codes_do_not_hide_one_another(others, added, are_codes):
    expected = {code: added.count(code) for code in added} if are_codes else {}
    assert likely_codes(np.array([*others, *added], dtype=float)) == expected


def test_a_label_can_give_a_code_away(endpoint):
    with warns("missing-code-undeclared", column="response", codes=[2]):
        endpoint.score(labelled(TRIAL, response={2: "Not done"}))


@pytest.mark.parametrize(
    ("declared", "left"),
    [
        ("-95,-96,-99", [98, 99, 9]),
        (["-95; -96", "98,99"], [-99, 9]),
        ({"x": ["-95,-99"]}, [-96, 98, 99, 9]),
        ("99,9", [-95, -96, -99, 98, 99, 9]),
    ],
)
def test_codes_may_be_listed_with_commas(tmp_path, declared, left):
    frame = pd.DataFrame({"x": [-95, -96, -99, 98, 99, 9], "z": 1})
    assert as_csv(frame, tmp_path, missing=declared).x.dropna().tolist() == left
    told = codes_told_by(as_csv, frame, tmp_path, missing=declared)
    assert told == ({"missing-codes-unmatched"} if len(left) == 6 else set())


# Percentages


def as_workbook(frame, folder, formatted, divided):
    with xlsxwriter.Workbook(folder / "table.xlsx") as book:
        sheet = book.add_worksheet()
        styles = [book.add_format({"num_format": each}) for each in (10, "0.0%", '0.0"%"')]
        sheet.write_row(0, 0, frame.columns)
        for row, cells in enumerate(frame.to_numpy(), 1):
            sheet.write_row(row, 0, cells)
            marker = round(cells[2] / 100, 3) if row % divided == 0 else cells[2]
            sheet.write(row, 2, marker, styles[row % 2 if row % formatted == 0 else 2])
    return ts.read_table(folder / "table.xlsx")


def test_cells_formatted_as_percentages_take_the_scale_of_their_column(tmp_path, endpoint):
    with warns("percent-format-on-some", column="marker", cells=40):
        mixed = as_workbook(PAST, tmp_path, formatted=3, divided=3)
    assert mixed.marker.tolist() == PAST.marker.tolist()
    assert mixed.attrs["units"] == {"marker": "%"}
    for formatted in (3, 1):
        fractions = as_workbook(PAST, tmp_path, formatted, divided=1)
        assert fractions.marker.tolist() == approx(PAST.marker / 100)
    with warns("percentages-as-fractions", column="marker"):
        endpoint.score(fractions)


@pytest.mark.parametrize(("mark", "sign"), [(".", "%"), (",", " %")])
def test_text_with_a_percent_sign_is_read_with_its_unit(tmp_path, endpoint, mark, sign):
    text = [f"{value}{sign}".replace(".", mark) for value in PAST.marker]
    again = learned(as_csv(PAST.assign(marker=text), tmp_path))
    assert again.fingerprint == endpoint.fingerprint
    assert again.description.column("marker").unit == "%"


def test_plain_numbers_among_percentages_must_be_on_their_scale(endpoint):
    def mixed(factor):
        cells = [f"{v}%" if at % 2 else v * factor for at, v in enumerate(TRIAL.marker)]
        return TRIAL.assign(marker=cells)

    with warns("percent-sign-on-some", column="marker"):
        assert endpoint.score(mixed(1)).equals(endpoint.score(TRIAL))
    with pytest.raises(ts.TreesurrError, match="fractions"):
        endpoint.score(mixed(0.01))


# Beyond a limit


@pytest.mark.parametrize("word", ["BLQ", "bql", "< LLOQ", "<LOD", "Below detection limit", "ND"])
def test_a_word_for_a_low_value_needs_the_limit(tmp_path, endpoint, word):
    low = TRIAL.marker < 44
    trial = TRIAL.assign(marker=TRIAL.marker.astype(object).mask(low, word))
    with pytest.raises(ts.TreesurrError, match='--lloq "marker=LIMIT"') as refusal:
        endpoint.score(as_csv(trial, tmp_path))
    assert "--missing" not in str(refusal.value)
    with pytest.raises(ts.TreesurrError, match="--limits"):
        as_csv(trial, tmp_path, lloq={"marker": 44})
    read = as_csv(trial, tmp_path, lloq={"marker": 44}, limits="half")
    assert read.marker.tolist() == TRIAL.marker.mask(low, 22).tolist()
    told = codes_told_by(as_csv, trial, tmp_path, missing=[word])
    assert told == (set() if word == "ND" else {"limit-declared-missing"})


def test_an_upper_limit_and_a_limit_in_the_cell(tmp_path):
    frame = pd.DataFrame({"x": ["3", "BLQ (<0.5)", ">ULOQ", "4"], "z": 1})
    assert as_csv(frame, tmp_path, uloq={"X": 9}, limits="half").x.tolist() == [3, 0.25, 9, 4]


# Categories that look like numbers


def test_a_factor_of_site_numbers_is_fitted_as_categories(tmp_path, endpoint):
    design = np.c_[TRIAL.arm, pd.get_dummies(TRIAL.site)].astype(float)
    ancova = np.linalg.lstsq(design, endpoint.score(TRIAL))[0][0]
    factor = TRIAL.astype({"site": "category"})
    factor.to_parquet(tmp_path / "trial.parquet")
    for trial, more in (
        (factor, {}),
        (ts.read_table(tmp_path / "trial.parquet"), {}),
        (TRIAL, {"categorical": ["site"]}),
    ):
        assert analyzed(endpoint, trial, covariates=["site"], **more).effect == approx(ancova)


def test_an_earlier_versions_endpoint_still_knows_its_study():
    then, now = (
        ts.Study(frame, covariates=["site"], **ROLES)
        for frame in (PAST, PAST.astype({"site": "category"}))
    )
    record = ts.OutcomeLinear().fit(then, cross_fit=False).endpoint_.record
    earlier = record.model_copy(update={"versions": {"treesurr": "0.3.0"}})
    assert as_read_for(now, earlier).digest == then.digest != as_read_for(now, record).digest


def test_numbers_that_may_be_categories_are_named():
    names = dict(enumerate("ABCDEF", 1))
    for frame in (PAST.astype({"site": str}), labelled(PAST, site=names)):
        with warns("categories-as-slope", column="site", values=6):
            ts.Study(frame, covariates=["site"], **ROLES)
    assert not ts.Study(PAST, covariates=["site"], **ROLES).cautions


@pytest.mark.parametrize("first", ["1.1", "1.0"])
def test_clinics_1_1_and_1_10_are_not_merged_in_silence(tmp_path, endpoint, first):
    names = np.resize([first, *(f"1.{k}" for k in range(1, 12))], 120)
    trial = TRIAL.assign(clinic=names)
    found = analyzed(endpoint, as_csv(trial, tmp_path), cluster="clinic")
    if first == "1.1":
        assert found.std_error == analyzed(endpoint, trial, cluster="clinic").std_error
    assert bool(with_code(found.cautions, "spellings-merged")) == (first == "1.0")


# Names


def test_two_names_may_differ_in_case_alone(tmp_path, endpoint):
    names = {"marker": "time", "response": "Time"}
    past = as_csv(PAST.rename(columns=names), tmp_path, missing={"time": [1, PAST.marker[0]]})
    assert past.Time.notna().all()
    assert np.isnan(past.time[0])
    both = learned(as_csv(PAST.rename(columns=names), tmp_path), surrogates=["time", "Time"])
    trial = TRIAL.rename(columns=names)
    assert both.score(trial).equals(endpoint.score(TRIAL))
    with pytest.raises(ts.TreesurrError, match="reads both"):
        both.score(trial.drop(columns="Time"))


def test_a_line_break_in_a_name_is_kept_in_sql_or_told(tmp_path):
    name = "marker\nweek 4"
    past, roles = PAST.rename(columns={"marker": name}), {"surrogates": [name]}
    endpoint, database = learned(past, **roles), sqlite3.connect(":memory:")
    past.to_sql("trial", database)
    scores = pd.read_sql(ts.export(endpoint, "sql"), database).score
    assert scores.tolist() == endpoint.score(past).tolist()
    with warns("names-unwrapped", columns=["marker week 4"]):
        learned(as_csv(past, tmp_path), **roles)


# Time


def followed(seed, days_in_unit=1, n=200):
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    relapse = 7 * np.ceil(rng.exponential(30 + 15 * arm))
    death, seen = relapse + 7 * np.ceil(rng.exponential(30, n)), 7 * rng.integers(60, 150, n)
    os = np.minimum(death, seen)
    times = {
        "os": os,
        "pfs": np.minimum(relapse, os),
        "at": np.where(relapse <= os, relapse, np.nan),
    }
    others = {"arm": arm, "died": death <= seen, "relapsed": relapse <= os, "m": rng.random(n)}
    return pd.DataFrame(others | {name: time / days_in_unit for name, time in times.items()})


def timed(data, times, **more):
    survival = {"event": "died", "landmark": 182, "horizon": 728, "surrogates": times}
    roles = {"treatment": "arm", "outcome": "os", "surrogates": ["m"], "units": {"os": "days"}}
    return ts.Study(data, randomized=True, survival=survival, **roles, **more)


@pytest.mark.parametrize("times", [{"pfs": "relapsed"}, {"at": {"blank": "never"}}])
@pytest.mark.parametrize(("unit", "days"), [("weeks", 7), ("hours", 1 / 24)])
def test_a_time_without_a_unit_is_converted_with_the_follow_up(times, unit, days):
    study = timed(followed(0), times)
    endpoint = ts.OutcomeLinear().fit(study, cross_fit=False).endpoint_
    expected, trial = endpoint.score(followed(1)), followed(1, days)
    trial.attrs["units"] = {"os": unit}
    assert endpoint.score(trial).tolist() == approx(expected.tolist())
    assert codes_told_by(endpoint.score, trial) <= {"times-converted", "time-unit-assumed"}
    assert study.on_trial(trial).cohort.surrogates == approx(
        study.on_trial(followed(1)).cohort.surrogates, nan_ok=True
    )
    if "pfs" in times:  # Where it is censored, it shows that it is in days already.
        trial["pfs"] = followed(1).pfs
        assert endpoint.score(trial).tolist() == approx(expected.tolist())


def test_a_landmark_after_one_cohorts_follow_up_is_named():
    short = followed(0)
    short = short.assign(died=short.died & (short.os <= 150), os=short.os.clip(upper=150))
    for data, outcomes in ((short, followed(1)), (followed(1), short)):
        with pytest.raises(ts.TreesurrError, match=r"landmark \(182\) is too late.* 150\."):
            timed(data, {}, outcome_data=outcomes)
