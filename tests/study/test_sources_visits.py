import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import warns
from tests.trials import public_file, study_of, trial
from treesurr.study.config import read_study_file

ROLES = """
data = "long.csv"
treatment = "arm"
randomized = true
outcome = "y"
surrogates = ["s1", "s2"]
covariates = ["age"]
"""
LAYOUT = f"""{ROLES}
[visits]
subject = "record_id"
visit = "redcap_event_name"
[visits.columns]
s1 = {{ column = "crp", visit = "week_4_arm_1" }}
s2 = {{ column = "grip", visit = "week_4_arm_1", minus = "baseline_arm_1" }}
y = {{ column = "crp", visit = "week_52_arm_1" }}
"""
DAYS = "id,day,x,lab\n1,0,0.1,A\n1,160,2,A\n1,200,0.4,A\n1,365,,A\n2,0,5,A\n2,365,6,NA\n3,366,7,A\n"


def write_export(n_events=5):
    """Write the made-up trial as REDCap exports it, and return its wide twin."""
    wide = trial(120).assign(record_id=range(101, 221))
    events = [
        ("baseline", {"arm": wide.arm, "age": wide.age, "crp": 3, "grip": 7.1}),
        ("week_4", {"crp": wide.s1, "grip": (wide.s2 + 7.1).round(3)}),
        ("week_4", {"drug": "aspirin"}),
        ("week_4", {"drug": "statin", "crp": wide.s1}),
        ("week_52", {"crp": wide.y}),
    ]
    parts = [
        wide[["record_id"]].assign(redcap_event_name=f"{event}_arm_1", **fields)
        for event, fields in events[:n_events]
    ]
    pd.concat(parts).sort_index(kind="stable").to_csv("long.csv", index=False)
    Path("study.toml").write_text(LAYOUT)
    return wide


@pytest.fixture
def wide(cli):
    return write_export()


def picked(entry, rows=DAYS):
    Path("days.csv").write_text(rows)
    section = 'data = "days.csv"\n[visits]\nsubject = "id"\nvisit = "day"\n[visits.columns]\n'
    Path("days.toml").write_text(f'{section}x = {{ column = "x", {entry} }}')
    return ts.load_table("days.toml")


def test_an_export_gives_the_study_of_its_wide_twin(wide):
    with warns("varying-columns-left-out", columns=["drug"]):
        study = ts.load_study("study.toml")
    assert study.cohort.digest() == study_of(wide).cohort.digest()
    assert study.subject == "record_id"
    assert study.column("s2").label == "grip, change from baseline_arm_1 to week_4_arm_1"


def test_an_outcome_table_may_be_long_or_wide(wide):
    Path("other.csv").write_text(Path("long.csv").read_text())
    wide.to_csv("flat.csv", index=False)
    write_export(n_events=4)
    expected = study_of(wide.drop(columns="y"), outcome_data=wide).cohort.digest()
    for file in ("other.csv", "flat.csv"):
        Path("two.toml").write_text(f'outcome_data = "{file}"{LAYOUT}')
        assert ts.load_study("two.toml").cohort.digest() == expected


@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ("visit = 0", [0.1, 5, None]),
        ("visit = [200, 366]", [0.4, None, 7]),
        ("window = [150, 365]", [0.4, 6, None]),
        ("window = [150, 365], target = 150", [2, 6, None]),
        ("window = [150, 365], target = 180", [0.4, 6, None]),
        ("window = [150, 365], minus = 0", [0.3, 1, None]),
        ("window = [150, 400], minus = { window = [-30, 160] }", [-1.6, 1, None]),
        ('window = [0, 400], where = { lab = "A" }', [0.4, 5, 7]),
        ('where = { lab = "NA" }', [None, 6, None]),
    ],
)
def test_a_value_is_chosen_by_visit_or_by_window(cli, entry, values):
    header, *rows = DAYS.splitlines(keepends=True)
    for order in (rows, rows[::-1]):
        table = picked(entry, header + "".join(order)).sort_values("id")
        np.testing.assert_array_equal(table.x, np.array(values, dtype=float))


def test_subjects_are_told_apart_by_spelling_and_values_by_meaning(cli):
    rows = "id,day,x,sex\n1.1,0,1.0,F\n1.10,0,ND,M\n1.1,0,1,f\n1.10,,3,\n"
    with warns("values-without-visit", counts=["1 for x"]):
        table = picked("visit = 0", rows)
    assert table.to_dict("list") == {"id": ["1.1", "1.10"], "sex": ["F", "M"], "x": ["1.0", "ND"]}
    stacked = picked("visit = 9, minus = 0", "id,day,x\n7,0,1\n7.0,9,3\n")
    assert stacked.to_dict("list") == {"id": ["7"], "x": [2]}


@pytest.mark.parametrize(
    ("entry", "row", "message"),
    [
        ("visit = 0", "2,0,9,B", r"1 subject: 2 \(2 records\) has 5, 9. They differ in lab \(A, B"),
        ("window = [150, 365]", "1,200,9,A", "has 0.4, 9. They differ in nothing else"),
        ("visit = 0", ",0,9,B", r"line 9.*needs its subject"),
        ("visit = 200, minus = 0", "3,0,<1,B", r'"<1" in row 8'),
        ("window = [0, 9]", "3,end,1,B", 'visits that are numbers.*"end"'),
        ("window = [9, 0]", "", "the lower first"),
        ("window = [0, 9], visit = 0", "", "not both"),
        ("window = [0, 9], target = 10", "", "inside its window"),
        ("target = 10", "", "needs a window"),
        ("visit = 0, minus = { windw = [0, 1] }", "", 'Did you mean "window"'),
    ],
)
def test_what_cannot_be_chosen_is_refused(cli, entry, row, message):
    with pytest.raises(ts.TreesurrError, match=message):
        picked(entry, DAYS + row)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["age"]', '["grip"]', r"changes from visit to visit: subject 101 has 7.1, "),
        ("week_52_arm_1", "week_53", r'For "y".*"week_53".*week_52_arm_1'),
        ('"grip"', '"grp"', 'Did you mean "grip"'),
        ("y = {", "age = {", 'already has a column "age"'),
        ('"record_id"', '"record"', 'Did you mean "record_id"'),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(wide, old, new, message):
    Path("study.toml").write_text(LAYOUT.replace(old, new))
    with pytest.raises(ts.TreesurrError, match=message):
        ts.load_study("study.toml")


def test_score_and_analyze_take_the_layout_before_the_outcome_is_in(cli, wide):
    cli("fit", "study.toml", "-o", "e.json", "--method", "outcome-linear")
    write_export(n_events=4)
    expected = ts.load_endpoint("e.json").score(wide)
    result = cli("score", "e.json", "study.toml")
    scored = pd.read_csv(io.StringIO(result.stdout))
    assert '"y" is left out' in result.stderr
    assert scored.record_id.tolist() == wide.record_id.tolist()
    np.testing.assert_allclose(scored.score, expected)
    effect = json.loads(cli("analyze", "e.json", "study.toml", "--json").stdout)["effect"]
    assert effect == pytest.approx(np.diff(expected.groupby(wide.arm).mean())[0])


@pytest.mark.parametrize("names", [("record_id", "redcap_event_name"), ("Who", "Stage")])
def test_init_drafts_a_section_that_works(cli, wide, names):
    table = pd.read_csv("long.csv")
    table = table if names[0] == "record_id" else table[table.drug.isna()]
    table.set_axis([*names, *table.columns[2:]], axis=1).to_csv("long.csv", index=False)
    cli("init", "long.csv", "-o", "draft.toml")
    section = read_study_file("draft.toml").visits
    assert (section.subject, section.visit) == names
    np.testing.assert_array_equal(ts.load_table("draft.toml").crp_week_52, wide.y)


def test_init_takes_the_column_that_tells_irregular_visits_apart(cli):
    rng = np.random.default_rng(0)
    days = {"day": rng.permutation(200), "protime": rng.integers(10, 20, 200)}
    pd.DataFrame({"id": np.arange(200) // 4, **days}).to_csv("days.csv", index=False)
    cli("init", "days.csv")
    assert read_study_file("study.toml").visits.visit == "day"


def test_init_drafts_nothing_for_a_row_a_subject(cli, wide):
    wide[["age", "sex", "arm", "s1", "y"]].to_csv("flat.csv", index=False)
    cli("init", "flat.csv", "-o", "draft.toml")
    assert read_study_file("draft.toml").visits is None


@pytest.mark.parametrize(
    ("file", "crp"),
    [("redcap.csv", ["crp_baseline", "crp_week_12"]), ("row-a-visit.csv", ["crp_0", "crp_12"])],
)
def test_the_field_exports_give_their_clean_twin(cli, file, crp):
    cli("init", public_file(f"field/{file}"))
    table = ts.load_table("study.toml").rename(columns={"egfr": "egfr52"})
    clean = pd.read_csv(public_file("field/clean.csv"))
    assert table[["arm", "age", "egfr52", *crp]].to_numpy().tolist() == (
        clean[["arm", "age", "egfr52", "crp0", "crp12"]].to_numpy().tolist()
    )
