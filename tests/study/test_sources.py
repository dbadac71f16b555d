import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import found, warns
from tests.trials import public_file, study_of, trial

LAYOUT = """
data = "adsl.csv"
treatment = "TRT01P"
treated = "Drug"
randomized = true
outcome = "y"
surrogates = ["s1", "s2"]
covariates = ["age"]
[adam]
population = "ITTFL"
file = "adeff.csv"
flags = "ANL01FL"
value = "CHG"
[adam.columns]
s1 = { parameter = "PAIN", visit = "week 4" }
s2 = { parameter = "GRIP", visit = 4 }
y = { parameter = "PAIN", visit = "Week 24" }
"""


def write_adam(visits=("s1", "s2", "y")):
    """Write the made-up trial as ADaM, with unusable records mixed in; return its wide twin."""
    wide = trial(120).assign(USUBJID=[f"{i:04}" for i in range(120)])
    adsl = wide[["USUBJID", "age"]].assign(
        STUDYID="S1", TRT01P=wide.arm.map({0: "Placebo", 1: "Drug"})
    )
    adsl.assign(ITTFL=["N", ""] + ["Y"] * 118).to_csv("adsl.csv", index=False)
    keys = {"s1": ("PAIN", 4), "s2": ("GRIP", 4), "y": ("PAIN", 24)}
    parts = []
    for name in visits:
        code, week = keys[name]
        part = wide[["USUBJID"]].assign(PARAMCD=code, PARAM=code.title(), AVISIT=f"Week {week}")
        part = part.assign(
            AVISITN=week, AVAL=wide[name] + 50, CHG=wide[name], ANL01FL="Y", DTYPE=""
        )
        part.loc[10:14, "DTYPE"] = "LOCF" if name == "s1" else ""
        parts += [part, part[20:23].assign(CHG=99, ANL01FL="")]
    pd.concat(parts).sample(frac=1, random_state=0).to_csv("adeff.csv", index=False)
    Path("study.toml").write_text(LAYOUT)
    return wide[2:]


@pytest.fixture
def wide(cli):
    return write_adam()


def changed(old, new):
    Path("changed.toml").write_text(LAYOUT.replace(old, new))
    return "changed.toml"


def test_long_tables_give_the_study_of_their_wide_twin(wide):
    with warns("derived-records-left-out", counts=["5 LOCF for s1"]):
        study = ts.load_study("study.toml")
    assert study.cohort.digest() == study_of(wide.drop(range(10, 15))).cohort.digest()
    assert [line.rows for line in study.accounting[:3]] == [2, 5, 118]
    assert study.column("s2").label == "Grip, change at Week 4"
    assert set(study.files) == {"adsl.csv", "adeff.csv"}


def test_carried_forward_records_are_used_if_asked_for(wide):
    with warns("derived-records-used", counts=["5 LOCF for s1"]):
        table = ts.load_table(changed('value = "CHG"', "carried_forward = true"))
    np.testing.assert_allclose(table.s1, wide.s1 + 50)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('flags = "ANL01FL"', "", r'3 subjects: 0020 \(2 records\).*flags = \["ANL01FL"\]'),
        ("week 4", "week 5", 'For "s1".*AVISIT "week 5".*Week 24'),
        ("GRIP", "GRIPS", 'PARAMCD "GRIPS"'),
        ('file = "adeff.csv"', "", "which table holds"),
        ('"ITTFL"', '"ITT"', 'Did you mean "ITTFL"'),
        ("visit = 4", "visits = 4", 'Did you mean "visit"'),
        ("y = {", "age = {", 'already has a column "age"'),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(wide, old, new, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.load_study(changed(old, new))


def test_a_value_lost_to_a_flag_is_in_the_accounting(wide):
    records = pd.read_csv("adeff.csv", dtype=str)
    records.loc[(records.USUBJID == "0050") & (records.PARAMCD == "GRIP"), "ANL01FL"] = ""
    records.to_csv("adeff.csv", index=False)
    steps = {line.step: line.rows for line in ts.load_study("study.toml").accounting}
    assert steps["Only values of a subject left out: without ANL01FL for s2"] == 1


def test_score_and_analyze_take_the_layout_before_the_outcome_is_in(cli, wide):
    cli("fit", "study.toml", "-o", "e.json", "--method", "bound-linear")
    write_adam(visits=("s1", "s2"))
    endpoint = ts.load_endpoint("e.json")
    expected = endpoint.score(wide).mask(wide.index.isin(range(10, 15)))

    cli(
        "score",
        "e.json",
        "study.toml",
        "--parameter",
        "SURR",
        "--visit",
        "Week 4",
        "-o",
        "adsur.xpt",
    )
    records = ts.read_table("adsur.xpt")
    released = ["STUDYID", "USUBJID", "TRT01P", "PARAMCD", "PARAM", "AVISIT", "AVAL"]
    assert list(records) == [*released, "AREASND", "ANL01FL", "RULEHASH"]
    assert (
        records.USUBJID.tolist() == wide.USUBJID.tolist()
        and records.RULEHASH[0] == endpoint.fingerprint
    )
    np.testing.assert_array_equal(records.AVAL, expected)
    scored = pd.read_csv(io.StringIO(cli("score", "e.json", "study.toml").stdout))
    np.testing.assert_allclose(scored.score, expected)

    result = json.loads(cli("analyze", "e.json", "study.toml", "--json").stdout)
    assert result["effect"] == pytest.approx(np.diff(expected.groupby(wide.arm).mean())[0])
    assert "is an input" in cli("score", "e.json", "study.toml", "-o", "adeff.csv", status=1).stderr


def test_the_cdisc_pilot_has_its_known_counts(tmp_path):
    for name in ("adsl.xpt", "adadas.dsjc"):
        shutil.copy(public_file(f"cdisc/{name}"), tmp_path)
    layout = (Path(__file__).parents[2] / "examples" / "adam.toml").read_text("utf-8")
    everyone = layout.replace('population = ["EFFFL"]', "").replace('value = "CHG"', "")
    (tmp_path / "study.toml").write_text(everyone, "utf-8")
    table = ts.load_table(tmp_path / "study.toml")
    assert table[["ADAS0", "ADAS8", "ADAS16", "ADAS24"]].count().tolist() == [254, 235, 150, 155]
    assert ts.load_study(tmp_path / "study.toml").accounting[-4].control == 86


RECORDS = """USUBJID,PARAMCD,PARAM,AVISIT,ATPT,DTYPE,ANL01FL,AVAL,R2BASE,CNSR
1,NA,Sodium,Week 8,,,Y,140,1.1,
2,NA,Sodium,Week 8,,,,141,1.2,
2,NA,Sodium,Week 8,Fasting,,,142,1.3,
3,,Unknown,Week 8,,,Y,0,0,
1,BP,Pressure,Week 8,Lying,,Y,120,,
1,BP,Pressure,Week 8,Standing,,Y,110,,
2,BP,Pressure,Week 8,Lying,AVERAGE,Y,125,,
3,BP,Pressure,Week 8,Lying,LOCF,Y,130,,
1,OS,Survival,,,,,200,,1
3,OS,Survival,,,,,50,,0
"""


def joined(*entries, section=""):
    Path("adsl.csv").write_text("USUBJID,AGE\n1,50\n2,60\n3,70\n")
    Path("bds.csv").write_text(RECORDS)
    columns = "".join(f"c{i} = {{ {entry} }}\n" for i, entry in enumerate(entries))
    Path("s.toml").write_text(
        f'data = "adsl.csv"\n[adam]\nfile = "bds.csv"\n{section}\n[adam.columns]\n{columns}'
    )
    return ts.load_table("s.toml")


LYING = 'parameter = "BP", where = { ATPT = "Lying" }'


@pytest.mark.parametrize(
    ("entry", "section", "values"),
    [
        ('parameter = "NA", where = { ATPT = "" }', "", [140, 141, None]),
        (LYING, 'derived = "average"', [120, 125, None]),
        (f'{LYING}, derived = ["LOCF"]', "carried_forward = true", [120, None, 130]),
        (f"{LYING}, carried_forward = true", 'derived = "AVERAGE"', [120, 125, 130]),
        ('parameter = "BP", where = { DTYPE = "AVERAGE" }', "", [None, 125, None]),
        ('parameter = "OS"', "", [200, None, 50]),
        ('parameter = "OS", value = "CNSR"', "", [1, None, 0]),
    ],
)
def test_records_are_chosen_by_any_code_and_by_their_type(cli, entry, section, values):
    np.testing.assert_array_equal(joined(entry, section=section).c0, np.array(values, dtype=float))


def test_what_flags_and_types_take_away_is_told(cli):
    with warns("flag-removes-values", measurement="Sodium", lost=1, subjects=2) as told:
        joined('parameter = "NA"', LYING, section='flags = "ANL01FL"\nderived = "AVERAGE"')
    assert found(told, "records-unflagged", counts=["2 without ANL01FL for c0"])
    assert found(told, "derived-records-left-out", counts=["1 LOCF for c1"])
    assert found(told, "derived-records-used", counts=["1 AVERAGE for c1"])


def test_two_records_are_refused_with_the_columns_that_tell_them_apart(cli):
    with pytest.raises(ts.TreesurrError, match=r"differ in ATPT \(Lying, Standing\)") as refusal:
        joined('parameter = "BP"', section='flags = "ANL01FL"')
    assert "ANL01FL" not in str(refusal.value)


def test_no_two_columns_get_one_label(cli):
    sodium = 'parameter = "NA", visit = "Week 8", flags = "ANL01FL"'
    standing, ratio = LYING.replace("Lying", "Standing"), f'{sodium}, value = "R2BASE"'
    table = joined(LYING, standing, sodium, ratio, f'{standing}, derived = "LOCF"')
    assert list(table.attrs["labels"].values()) == [
        "Pressure, Lying",
        "Pressure, Standing (c1)",
        "Sodium, Week 8",
        "Sodium, R2BASE at Week 8",
        "Pressure, Standing (c4)",
    ]


def test_the_pilot_s_times_to_event_and_its_flag_of_extremes(cli):
    adsl, adtte, adlbc = (
        public_file(f"cdisc/{name}").as_posix() for name in ("adsl.xpt", "adtte.xpt", "adlbc.dsjc")
    )
    Path("s.toml").write_text(f"""data = "{adsl}"
        [adam]
        file = "{adtte}"
        [adam.columns]
        DAYS = {{ parameter = "TTDE" }}
        CNSR = {{ parameter = "TTDE", value = "CNSR" }}
        ALT8 = {{ parameter = "ALT", visit = "Week 8", flags = "ANL01FL", file = "{adlbc}" }}""")
    with warns("flag-removes-values", subjects=188, kept=31):
        table = ts.load_table("s.toml")
    assert table.CNSR.value_counts().to_dict() == {0: 152, 1: 102} and table.DAYS.count() == 254


# --------------------------------------------------------------------------------------------------
# Several files, pooled into one study.
# --------------------------------------------------------------------------------------------------


@pytest.fixture
def load(tmp_path):
    def load(tables, more=""):
        for name, table in tables.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            table.to_csv(tmp_path / name, index=False)
        (tmp_path / "study.toml").write_text(
            f"data = {json.dumps(list(tables))}\ntreatment = 'arm'\noutcome = 'y'\n"
            f"surrogates = ['s1', 's2']\ncovariates = ['age']\nrandomized = true\n{more}"
        )
        return ts.load_study(tmp_path / "study.toml")

    return load


def test_files_make_the_study_of_one_table_whatever_their_columns_order_and_case(load):
    first, second = trial(), trial(seed=1)
    study = load({"a.csv": first, "b.csv": second.iloc[:, ::-1].rename(columns=str.upper)})
    pooled = pd.concat([first.assign(trial="a"), second.assign(trial="b")])
    assert study.digest == study_of(pooled, trial="trial").digest
    assert list(study.trial_names) == ["a", "b"] and set(study.files) == {"a.csv", "b.csv"}


def test_files_of_one_name_are_told_apart_and_a_files_own_column_names_its_trials(load):
    study = load({"a/adsl.csv": trial(), "b/adsl.csv": trial(seed=1)})
    assert list(study.trial_names) == ["a/adsl.csv", "b/adsl.csv"] and len(study.files) == 2
    study = load({"a.csv": trial().assign(study="X"), "b.csv": trial(seed=1)}, "trial = 'study'")
    assert set(study.trial_names) == {"X", "b"}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (trial(seed=1).drop(columns="s2"), 'no column "s2" in "b.csv"'),
        (trial().assign(trial=1), "hold the same table"),
        (trial(seed=1).assign(trial=1), "would merge two trials"),
        (trial(seed=1).astype({"s1": str}).assign(s1=["1", "high"] + ["2"] * 398), 'row 2 of "b'),
    ],
)
def test_refusals_name_the_file(load, second, message):
    with pytest.raises(ts.TreesurrError, match=message):
        load({"a.csv": trial().assign(trial=1), "b.csv": second})


def test_a_file_without_a_covariate_is_told(load):
    with warns("column-absent", column="age", files=["b.csv"]):
        load({"a.csv": trial(), "b.csv": trial(seed=1).drop(columns="age")})
