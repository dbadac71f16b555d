"""What `score` writes back, checked with R's haven, and its ADaM parameter."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

import treesurr as ts
from tests.documents.exports.test_program import run_r
from tests.endpoint import made_up
from tests.optional import need_r_package
from tests.trial import made_up as trials
from treesurr.endpoint.record import Column
from treesurr.endpoint.rule import TreeRule

FORMATS = {
    "ADTM": "DATETIME20.",
    "ISODTM": "E8601DT19.",
    "DTHDT": "DATE9.",
    "ADT": "YYMMDD10.",
    "ATM": "TIME5.",
    "X": "8.2",
    "ID": "$CHAR4.",
}


@pytest.fixture(autouse=True)
def _endpoint(cli):
    made_up.stump(Column(name="X")).save("e.json")


def formats_of(path):
    return pyreadstat.read_xport(path, metadataonly=True)[1].original_variable_types


def test_haven_finds_the_user_s_columns_unchanged(cli, tmp_path):
    need_r_package("haven")
    nothing = [float("nan")] * 2
    cells = {"ADTM": [0.0, 86400e3], "ISODTM": nothing, "DTHDT": nothing, "ADT": [-1.0, 22000.0]}
    cells |= {"ATM": [0.0, 3630.0], "X": [0.1, -99], "ID": ["007", " NA"], "BLANK": ["", ""]}
    pyreadstat.write_xport(
        pd.DataFrame(cells),
        "adx.xpt",
        file_label="Données d'essai",
        column_labels=[f"Label of {name}" for name in cells],
        file_format_version=5,
        variable_format=FORMATS,
    )
    cli("score", "e.json", "adx.xpt", "--missing", "-99", "-o", "out.xpt")
    script = """
        before <- haven::read_xpt("adx.xpt"); after <- haven::read_xpt("out.xpt")
        writeLines(names(before)[!mapply(identical, before, after[names(before)])])
        cat(identical(attr(before, "label"), attr(after, "label")), is.na(after$score),
            sapply(after[c("ADTM", "DTHDT", "ATM")], function(x) class(x)[1]))"""
    assert run_r(tmp_path, script, "C.UTF-8") == ["TRUE FALSE TRUE POSIXct Date hms"]
    assert formats_of("out.xpt") == formats_of("adx.xpt") | {"score": None}


def test_other_formats_keep_their_times_and_label_in_xpt(cli):
    cells = pd.DataFrame({"X": [1.0], "ADTM": [86400.0 * 150_000], "ATM": [60.0]})
    times = {"ADTM": "DATETIME20", "ATM": "TIME8"}
    pyreadstat.write_sav(cells, "a.sav", file_label="Trial", variable_format=times)
    columns = [{"name": "X", "dataType": "float"}] + [
        {"name": name, "dataType": kind, "targetDataType": "integer"}
        for name, kind in (("ADTM", "datetime"), ("ATM", "time"))
    ]
    document = {"datasetJSONVersion": "1.1.0", "label": "Trial", "records": 1, "columns": columns}
    Path("a.json").write_text(json.dumps(document | {"rows": [[1, "1993-06-21T00:00", "00:01"]]}))
    for file in ("a.sav", "a.json"):
        cli("score", "e.json", file, "-o", "out.xpt")
        table, header = pyreadstat.read_xport("out.xpt")
        assert (str(table.ADTM[0]), str(table.ATM[0])) == ("1993-06-21 00:00:00", "00:01:00")
        assert header.file_label == "Trial"


def test_dataset_json_1_0_keeps_its_label_and_formats(cli):
    items = [
        {"name": "ITEMGROUPDATASEQ", "type": "integer"},
        {"name": "X", "type": "float", "displayFormat": "8.2"},
        {"name": "ADT", "type": "integer", "displayFormat": "DATE9."},
    ]
    group = {"label": "Trial", "records": 1, "items": items, "itemData": [[1, 0.5, 366]]}
    Path("a.json").write_text(json.dumps({"clinicalData": {"itemGroupData": {"IG.A": group}}}))
    cli("score", "e.json", "a.json", "-o", "out.xpt")
    table, header = pyreadstat.read_xport("out.xpt")
    assert (header.file_label, header.original_variable_types["X"]) == ("Trial", "8.2")
    assert str(table.ADT[0]) == "1961-01-01"


def test_a_label_that_we_made_is_cut_to_fit_or_replaced(cli):
    Path("adsl.csv").write_text("USUBJID,AGE\nA,50\n")
    Path("bds.csv").write_text(f"USUBJID,PARAMCD,PARAM,AVAL\nA,P,{'é' * 30},1\n")
    Path("s.toml").write_text("""data = "adsl.csv"
        labels = { Y = "Short" }
        adam = { file = "bds.csv", columns = { X.parameter = "P", Y.parameter = "P" } }""")
    assert "cut to fit XPT: X." in cli("score", "e.json", "s.toml", "-o", "out.xpt").stderr
    labels = ts.read_table("out.xpt").attrs["labels"]
    assert (labels["X"], labels["Y"]) == (f"X: {'é' * 17}...", "Short")


@pytest.mark.parametrize(
    ("text", "keys", "expected", "lacking"),
    [
        (
            "STUDYID,USUBJID,TRT01P,X\n1.10,1001,Drug,1\n1.10,1002,Drug,2\n",
            "",
            {"STUDYID": "1.10", "USUBJID": "1001", "TRT01P": "Drug"},
            [],
        ),
        (
            "patid,arm,X\n7,1,1\n",
            'treatment = "arm"',
            {"USUBJID": "7", "arm": 1, "TRTP": "1"},
            ["STUDYID"],
        ),
        ("AGE,X\n7,1\n", "", {}, ["STUDYID", "USUBJID", "treatment variable"]),
    ],
)
def test_a_parameter_has_what_bds_requires_or_a_caution(cli, text, keys, expected, lacking):
    Path("t.csv").write_text(text)
    Path("s.toml").write_text(f'data = "t.csv"\n{keys}')
    told = cli("score", "e.json", "s.toml", "--parameter", "SURR", "-o", "out.xpt").stderr
    assert ts.read_table("out.xpt").loc[0, :"PARAMCD"][:-1].to_dict() == expected
    told = " ".join(told.split())
    assert told.count("has no") == len(lacking) and all(f"no {name}" in told for name in lacking)


def test_a_gated_subject_is_scored_with_blank_measurements_in_both_shapes(cli):
    made_up.gated_tree().save("gated.json")
    rows = ["USUBJID,os_days,died,rescued,pfs_days,CNSR,crp", "A,30,Y,,,,", "B,200,N,Y,,,"]
    rows += ["C,179,N,N,179,1,2", "D,180,N,N,180,1,2"]
    Path("trial.csv").write_text("\n".join(rows))
    told = cli("score", "gated.json", "trial.csv", "-o", "wide.csv").stderr
    assert "follow-up up to the landmark" in " ".join(told.split())
    cli("score", "gated.json", "trial.csv", "--parameter", "SURR", "-o", "bds.xpt")
    for scores in (pd.read_csv("wide.csv").score, ts.read_table("bds.xpt").AVAL):
        assert scores.fillna(-1).tolist() == [0, 0.25, -1, 0.8125]


def test_a_record_has_its_leaf_or_the_reason_for_no_score(cli):
    endpoint = trials.tree(**trials.EARLY)
    endpoint.save("tree.json")
    rows = ["USUBJID,days,died,s1,s2", "A,5,1,,", "B,5,0,1,1", "C,30,0,,", "D,30,0,1,", "E,30,0,0,"]
    Path("trial.csv").write_text("\n".join(rows))
    cli("score", "tree.json", "trial.csv", "--parameter", "SURR", "-o", "bds.xpt")
    bds = pyreadstat.read_xport("bds.xpt")[0]
    assert bds.AVALCAT1.tolist() == ["Gate 1", "", "", "", "Leaf 1"]
    assert bds.ANL01FL.tolist() == ["Y", "", "", "", "Y"]
    assert [reason.partition(": ")[2] for reason in bds.AREASND] == ["", "", "s1", "s2", ""]
    assert (bds.AREASND != "").tolist() == bds.AVAL.isna().tolist()
    assert set(bds.RULEHASH) == {endpoint.fingerprint}


def test_one_value_has_one_category_and_long_words_fit_xpt(cli):
    root = made_up.split("s1", 0, 1, made_up.split("s2", 0, 2, 1))
    endpoint = made_up.locked(TreeRule(variables=[trials.S1, trials.S2], tree=root))
    long = {"outcome": Column(name="y", label="é" * 150)}
    replace(endpoint, description=endpoint.description.model_copy(update=long)).save("two.json")
    Path("trial.csv").write_text("USUBJID,s1,s2\nA,0,0\nB,1,0\nC,1,1")
    cli("score", "two.json", "trial.csv", "--parameter", "SURR", "-o", "bds.xpt")
    bds = pyreadstat.read_xport("bds.xpt")[0]
    assert (bds.LEAF.tolist(), bds.AVALCA1N.tolist()) == ([1, 2, 3], [1, 2, 1])
    assert bds.AVALCAT1[0] == bds.AVALCAT1[2] != bds.AVALCAT1[1]
    assert len(bds.PARAM[0].encode()) <= 200 and bds.AREASND.tolist() == [""] * 3
