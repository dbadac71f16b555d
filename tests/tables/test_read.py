import gzip
import zlib

import pandas as pd
import pyreadstat
import pytest

import treesurr as ts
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


@pytest.mark.parametrize("header", ["a,a", "Age, age", "week 4,week  4"])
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
