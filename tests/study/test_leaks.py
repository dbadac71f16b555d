"""Nothing from after the landmark reaches the rule."""

import json

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.study.test_units import ROLES, SECTION, codes, deaths, described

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
    told = codes(described, early[early.os > 200], surrogates="crtime")
    assert "surrogate-like-a-time" in told
    shuffled = data.assign(relapse=np.random.default_rng(0).permutation(data.relapse))
    assert "surrogate-like-a-time" not in codes(described, shuffled, surrogates="relapse")


@pytest.mark.parametrize("learner", [ts.OutcomeLinear(), ts.OutcomeTree()])
def test_a_time_that_is_blank_if_never_equals_one_cut_by_hand(learner, tmp_path):
    data = relapses()
    by_hand = data.assign(relapse=data.relapse.fillna(180).clip(upper=180))
    study = described(data, NEVER, surrogates=[])
    endpoint = learner.fit(study).endpoint_
    plain = learner.fit(described(by_hand, surrogates="relapse")).endpoint_
    assert "relapse" in endpoint.variables and endpoint.score(data).equals(plain.score(by_hand))
    found = ts.analyze(endpoint, data, treatment="arm", study=study)
    assert found.effect == ts.analyze(plain, by_hand, treatment="arm").effect
    assert np.nanmax(study.at_landmark(90).cohort.surrogates) == 90
    for each, version in ((endpoint, 3), (plain, 2)):
        each.save(tmp_path / f"{version}.json")
        assert json.loads((tmp_path / f"{version}.json").read_text())["format_version"] == version
    assert ts.load_endpoint(tmp_path / "3.json").rule == endpoint.rule
