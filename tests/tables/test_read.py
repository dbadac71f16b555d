import gzip
import tomllib
import zlib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import treesurr as ts
from tests.cautions import found
from tests.trials import study_of, trial
from treesurr.errors import collecting
from treesurr.tables import options


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(" id ,a,b,c\n099,-99,-99.0,ND\n100,99,2.5,4\n")
    return path


def test_missing_codes_apply_to_every_column(path):
    table = ts.read_table(path, missing=[-99, "99", "nd"])
    assert table.fillna(0).to_dict("list") == {
        "id": ["099", "100"],
        "a": [0, 0],
        "b": [0, 2.5],
        "c": [0, 4],
    }


def test_missing_codes_apply_to_one_column(path):
    table = ts.read_table(path, missing={"B": [-99]}, text=["A"])
    assert table["a"].tolist() == ["-99", "99"]
    assert table["b"].isna().tolist() == [True, False]


def test_text_true_blanks_nothing(path):
    table = ts.read_table(path, missing=[-99], text=True)
    assert table.iloc[0].tolist() == ["099", "-99", "-99.0", "ND"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": {"idd": [1]}}, 'Did you mean "id"'),
        ({"text": ["idd"]}, 'Did you mean "id"'),
        ({"missing": [None]}, "missing must be"),
        ({"text": [1]}, "text must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"delimiter": ";;"}, "delimiter must be"),
        ({"encoding": "hex"}, "encoding must be"),
        ({"header_row": 0}, "header_row must be"),
        ({"header_row": 9}, "no column names on line 9"),
        ({"sheet": 1.5}, "sheet must be"),
    ],
)
def test_a_senseless_option_is_refused(path, options, message):
    with pytest.raises(ts.TreesurrError, match=message):
        ts.read_table(path, **options)


@pytest.mark.parametrize("header", ["a,a", "age, age ", "week 4,week  4"])
def test_repeated_names_are_refused(path, header):
    path.write_text(f"{header}\n1,2\n")
    with pytest.raises(ts.TreesurrError, match="two columns named"):
        ts.read_table(path)


def test_other_formats_are_finished_alike(tmp_path):
    path = tmp_path / "T.SAV"
    frame = pd.DataFrame({"id": [7.0, 8.0], "y": [-99.0, 1.0]})
    pyreadstat.write_sav(frame, str(path), column_labels=["Subject", "Score"])
    table = ts.read_table(path, missing=[-99], text=["id"])
    assert table.fillna(0).to_dict("list") == {"id": ["7", "8"], "y": [0, 1]}
    assert (table.attrs["source"], table.attrs["labels"]["y"]) == ("T.SAV", "Score")
    with pytest.raises(ts.TreesurrError, match="SPSS"):
        ts.read_table(path.rename(tmp_path / "t.csv"))


@pytest.mark.parametrize("pack", [gzip.compress, zlib.compress, lambda b: zlib.compress(b, 3)])
def test_the_size_limit_holds_after_unpacking(path, monkeypatch, pack):
    content = b"x^2\n" + b"1\n" * 5000
    monkeypatch.setattr(options, "_MOST_KEPT_ON_TRUST", 100)
    for stored in (content, pack(content)):
        path.write_bytes(stored)
        assert options.file_content(path) == content
    monkeypatch.setattr(options, "MAX_BYTES", 5000)
    with pytest.raises(ts.TreesurrError, match="unpacks to more than"):
        ts.read_table(path)


# --------------------------------------------------------------------------------------------------
# Values beyond a laboratory's limit, and other text in a column that is used as numbers.
# --------------------------------------------------------------------------------------------------

LAB = "crp;age;note\n<0.5;<65;a\n1.5;>=65;b\n< 0.5;<65;<3\n>100;<65;c\n≤2;<65;d\nND;<65;e\n"


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize(
    ("rule", "values"),
    [("half", [0.25, 1.5, 0.25, 100, 1, np.nan]), ("limit", [0.5, 1.5, 0.5, 100, 2, np.nan])],
)
def test_limits_become_numbers_and_are_counted(tmp_path, decimal, rule, values):
    (path := tmp_path / "t.csv").write_bytes(LAB.replace(".", decimal).encode())
    with collecting() as told:
        table = ts.read_table(path, limits=rule, missing="ND")
    np.testing.assert_array_equal(table.crp, values)
    assert table.age[0] == "<65" and table.note[2] == "<3"
    assert len(told) == 1 and found(
        told, "values-beyond-limit", column="crp", file="t.csv", values=4
    )
    assert ts.read_table(path, limits=rule, text="crp").crp[3] == ">100"


@pytest.mark.parametrize(("cells", "values"), [("<0.5", [0.25]), ("<-3\n-1", [-3, -1])])
def test_a_lone_limit_is_read_and_a_negative_one_is_not_halved(tmp_path, cells, values):
    (path := tmp_path / "t.csv").write_text(f"x\n{cells}\n")
    assert ts.read_table(path, limits="half").x.tolist() == values


def test_a_limit_that_could_be_two_numbers_is_refused(tmp_path):
    (path := tmp_path / "t.csv").write_text("x;y\n>1,000;1\n20;2\n")
    with pytest.raises(ts.TreesurrError, match=r"could be 1000 or 1\.000"):
        ts.read_table(path, limits="half")
    with pytest.raises(ts.TreesurrError, match='"half", "limit"'):
        ts.read_table(path, limits="zero")


def test_the_refusal_names_the_option_which_keeps_every_subject(cli):
    data = trial().assign(s1=lambda data: data.s1.abs())
    data.assign(s1=data.s1.astype(object).mask(data.s1 < 0.5, "<0.5")).to_csv("t.csv", index=False)
    roles = ["--treatment", "arm", "--outcome", "y", "--surrogates", "s1", "-o", "e.json"]
    roles += ["--method", "outcome-linear"]
    assert "--limits" in cli("fit", "t.csv", *roles, status=1).stderr
    cli("fit", "t.csv", *roles, "--limits", "half")
    halved = study_of(data.assign(s1=data.s1.mask(data.s1 < 0.5, 0.25)), surrogates="s1")
    assert ts.load_endpoint("e.json").rule == ts.OutcomeLinear().fit(halved).endpoint_.rule
    cli("init", "t.csv", "--limits", "half")
    assert ts.load_table("study.toml").s1.min() == 0.25


def test_other_text_is_refused_with_the_line_to_paste():
    levels = ["mild", "none", 'très "fort"']
    data = trial().assign(**{"pain score": np.resize(levels, 400)})
    with pytest.raises(ts.TreesurrError) as refusal:
        study_of(data, surrogates=["pain score"])
    pasted = tomllib.loads(str(refusal.value).split("\n", 1)[1])
    assert pasted == {"ordinal": {"pain score": levels}}
    assert study_of(data, surrogates=["pain score"], **pasted).variables[0].kind == "ordinal"
