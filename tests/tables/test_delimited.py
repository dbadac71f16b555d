import csv
import gzip
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treesurr as ts
from tests.cautions import found, warns
from treesurr.errors import collecting
from treesurr.tables import cells, delimited
from treesurr.tables.columns import as_numbers

CLEAN = "id,site,dose,y\n001,Malmö,1200,0.5\n002,Lund,15,-1.25\n003,Lund,7,\n"
EUROPEAN = "id;site;dose;y\n001;Malmö;1.200;0,5\n002;Lund;15;-1,25\n003;Lund;7;\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["001", "002", "003"],
        "site": ["Malmö", "Lund", "Lund"],
        "dose": [1200, 15, 7],
        "y": [0.5, -1.25, None],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ts.read_table(path, **options)

    return read


def cautions_on_a_twin(read, content):
    with collecting() as cautions:
        table = read(content)
    pd.testing.assert_frame_equal(table, EXPECTED)
    spelt = read(content, text=True)
    assert (list(spelt), len(spelt)) == (list(table), 3)
    return cautions


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        "sep=;\r\n" + EUROPEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-32"),
        b"".join(gzip.compress(s.encode(), mtime=0) for s in (CLEAN[:20], CLEAN[20:])),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n,,,\r\n"),
        CLEAN.replace("\n", ",,\n").replace(",", ",,"),
        CLEAN.replace(",", " \xa0| "),
        CLEAN.replace("Lund", ' "Lund"'),
        CLEAN.replace("Lund", '"Lund"'),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("1200", "1\u202f200").replace("-", "−"),
        CLEAN.replace("7,", "7,n/a"),
    ],
)
def test_a_file_as_saved_equals_its_clean_twin(read, content):
    assert not cautions_on_a_twin(read, content)


@pytest.mark.parametrize(
    ("content", "code", "facts"),
    [
        (CLEAN.encode("utf-16-be"), "encoding-guessed", {"encoding": "utf-16-be"}),
        (CLEAN.encode("cp1252"), "encoding-guessed", {"encoding": "cp1252", "example": "Malmö"}),
        (
            "Study 12\nExported,today\n\n" + CLEAN,
            "title-rows-skipped",
            {"shown": 'line 1 ("Study 12"), line 2 ("Exported | today")'},
        ),
        (
            CLEAN.replace("y\n", "y\n,,(mg),[mm]\n"),
            "units-row-skipped",
            {"shown": 'line 2 ("(mg) | [mm]")'},
        ),
        (CLEAN + "Total,,1222,\n", "footer-rows-skipped", {"shown": 'line 5 ("Total | 1222")'}),
        (CLEAN + "\nSource: the registry\n* a note,,,\n", "footer-rows-skipped", {"rows": 2}),
    ],
)
def test_what_was_guessed_or_skipped_to_reach_the_twin_is_told(read, content, code, facts):
    cautions = cautions_on_a_twin(read, content)
    assert len(cautions) == 1 and found(cautions, code, **facts)


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("a;b\nx;1,234\n", '"1,234".*line 2.*--decimal', {"decimal": ","}, [1.234]),
        ("a;b\nx;1.234\n", '"1.234".*line 2.*--decimal', {"decimal": ","}, [1234]),
        ('a,b\nx,1.234\ny,"1,234"\n', '"1,234".*line 3', {"decimal": "."}, [1.234, 1234]),
        ('a,b\n"1,2",1.234\n', '"1.234".*--decimal', {"decimal": "."}, [1.234]),
        ("a;b\nx;1,5\ny;2.5\nz;1.234\n", "--decimal", {"decimal": "."}, ["1,5", "2.5", "1.234"]),
        ("id,4,8\nx,1,2\n", "line 1.*--header-row", {"header_row": 1}, [2]),
        ("a,b\nkg,cm\n1,2\n", "line 1.*line 2.*--header-row", {"header_row": 1}, [2]),
        ("Study,ABC\na,b\n1,2\n", "line 1.*line 2.*--header-row", {"header_row": 2}, [2]),
        ("a,b;c\nx,y;z\n", "--delimiter", {"delimiter": ";"}, ["z"]),
        ("a\n1,5\n2,5\n", "line 2", {"delimiter": ";"}, [1.5, 2.5]),
        ("a\nŤ\n".encode("cp1250"), "line 2.*--encoding", {"encoding": "cp1250"}, ["Ť"]),
    ],
)
def test_the_named_option_settles_an_ambiguous_file(read, content, message, options, values):
    with pytest.raises(ts.TreesurrError, match=message):
        read(content)
    assert read(content, **options).iloc[:, -1].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n4,5\n", "2 cells on line 3"),
        ("a,b,c\n1,2,3\n4,5,6,\n", "4 cells on line 3"),
        ("a,b\n1,2,3\n4,5,6\n", "3 cells on line 2"),
        ("a,b\n1,2\n3\n", "1 cell on line 3"),
        ('a,b\n1,2\n3,"x\n4,y\n', "Line 3.*not closed"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-5], "cut short"),
        (" \n,,\n", "empty"),
        ("S1,F,3.5\nS2,M,4.5\n", "may be data"),
        (b"PK\x03\x04abc", "Excel workbook"),
        (b"a,b\n1,2\n\0\0\0", "binary data from line 3"),
        ("a\nMalmö\nGävle\n".encode() + b"\xb5\n", "utf-8 text at line 4"),
        pytest.param("a," * 50_001, "limits are 50,000", id="wide"),
    ],
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(ts.TreesurrError, match=message):
        read(content)


@pytest.mark.parametrize(
    "cells",
    [["01", "2"], ["1234567890123456", "1"], ["1.1", "1.10", "2"], ["1_0", "2"], ["٣", "2"]],
)
def test_a_column_stays_text_if_a_number_would_lose_something(read, cells):
    assert read("\n".join(["a", *cells]))["a"].tolist() == cells


def test_points_in_a_comma_separated_file_are_decimal_points(read):
    assert read("a,b\n1.234,1.1\n2.345,1.10\n3.456,1.1\n").to_dict("list") == {
        "a": [1.234, 2.345, 3.456],
        "b": [1.1, 1.1, 1.1],
    }


def test_a_list_of_answers_is_not_a_decimal_comma(read):
    assert read('a,b\n0.5,"1,2"\n1.5,3\n')["b"].tolist() == ["1,2", "3"]


def test_the_refusal_of_a_spoilt_column_names_the_spoilt_cell(read):
    column = read("Title\na;b\nx;1,5\ny;1.200\nz;<0,5\n")["b"]
    assert as_numbers(column[:2]).tolist() == [1.5, 1200]
    with pytest.raises(ts.TreesurrError, match=r'"<0,5" in row 3 \(line 5\)'):
        as_numbers(column)


def test_a_number_among_words_keeps_its_value(read):
    assert read("a;b\n0,5;high\n1,5;low\n2;1.200\n")["b"].tolist() == ["high", "low", "1200"]


def test_no_line_is_promised_when_rows_do_not_follow_one_another(read):
    assert "first_line" not in read("a,b\n1,2\n\n3,4\n").attrs
    assert "first_line" not in read('a,b\n1,"x\ny"\n3,z\n').attrs


def test_unnamed_columns_and_a_subject_without_values_are_kept(read):
    table = read(",id,y,\n0,S1,2,x\n1,S2,3,\n")
    assert list(table) == ["column 1", "id", "y", "column 4"]
    assert read("id,y\nS1,2\nS2,3\nS3,\n")["id"].tolist() == ["S1", "S2", "S3"]


def test_ditto_marks_that_join_lines_are_told(read):
    with warns("lines-joined", first=3, last=4):
        read('a,b\n1,x\n2,"\n3,"\n')


def test_sodium_survives_among_test_codes_and_in_text_columns(read):
    table = read("PARAMCD,LBTESTCD,test,note\nNA,NA,NA,NA\nK,K,K,K\n", text="test")
    assert table.iloc[0].fillna("").tolist() == ["NA", "NA", "NA", ""]


seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

WORDS = ["a", "b", "NA", "nan", "", ".", "1", "0", "07", "-2", "1.5", "1.50", "1.234", "1e3", "é"]
WORDS += ["1,5", "1,234", "<1", " 3", "Total", "(mg)", "a note", "#x", "inf", "123456789.25"]
PIECES = [*WORDS, *',,,;\t|""\n\n\n\r\0\ufeff−', "sep=;\n"]
SOUP = st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode)
ROWS = st.lists(st.lists(st.sampled_from(WORDS), min_size=2, max_size=2), max_size=5)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "delimiter": st.sampled_from([",", ";", " ", "tab", "§"]),
        "decimal": st.sampled_from(".,"),
        "header_row": st.integers(1, 3),
        "encoding": st.sampled_from(["utf-8", "latin-1", "utf-16"]),
        "missing": st.just([1, "b"]),
    },
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "t.csv"


def written(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue().encode()


def outcome(path, **options):
    with collecting():
        try:
            return ts.read_table(path, **options)
        except ts.TreesurrError as error:
            return str(error)


@seeded
@given(SOUP | st.binary(max_size=40), OPTIONS)
def test_any_bytes_give_a_table_or_a_refusal_that_names_the_file(path, content, options):
    path.write_bytes(content)
    table = outcome(path, **options)
    if isinstance(table, str):
        assert "t.csv" in table
    else:
        spelt = outcome(path, text=True, **options)
        assert (list(spelt), len(spelt)) == (list(table), len(table))


@seeded
@given(SOUP | ROWS.map(lambda rows: written([["x", "y"], *rows], delimiter=";")), OPTIONS)
def test_the_short_cuts_change_nothing(path, content, options):
    path.write_bytes(content)
    quick = outcome(path, **options)
    with (
        mock.patch.object(delimited, "_split_simple", return_value=None),
        mock.patch.object(cells, "plain_numbers", return_value=None),
        mock.patch.object(cells, "plain_words", return_value=None),
    ):
        slow = outcome(path, **options)
    if isinstance(slow, str):
        assert quick == slow
    else:
        pd.testing.assert_frame_equal(quick, slow, check_exact=True)


ODD = ["", ".", "NA", "null", "None", "<NA>", "inf", "True", " 07", "-07", "1e", "1e 5", "1_0", "x"]
ODD += ["0.1250", "-0", '"2.5"', "2.5 ", "+.5", "5.", "1e400", "1e-400", "1" * 16, "0x1p3", "1d3"]


@seeded
@given(
    st.lists(st.sampled_from(ODD) | st.floats(-1e3, 1e3).map(repr), max_size=4),
    st.sampled_from(["\n", "\r\n", "\n\n", "\n;;\n"]),
)
def test_an_odd_cell_among_fractions_is_read_as_without_the_short_cut(path, later, line_end):
    column = ["-0.0625", "0.125", *later]
    rows = [f"{cell};é{at};{at}.015625" for at, cell in enumerate(column)]
    path.write_bytes(line_end.join(["Title", "x;id;y", *rows, "Total;1;2"]).encode())
    quick = outcome(path)
    with mock.patch.object(cells, "plain_numbers", return_value=None):
        slow = outcome(path)
    pd.testing.assert_frame_equal(quick, slow, check_exact=True)


def test_a_long_file_of_exact_numbers_comes_back_exactly(path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6000, 2)), columns=["x", "y"])
    table.mask(table > 2, inplace=True)
    table.assign(id=10**16 + table.index).to_csv(path, index=False)
    read = ts.read_table(path)
    pd.testing.assert_frame_equal(read[["x", "y"]], table, check_exact=True)
    assert read.id[1] == "10000000000000001"


@settings(seeded, max_examples=100)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_floats_come_back_exactly(path, values, european):
    values = [0.5, *values * 40]
    spelt = [repr(value).replace(".", "," if european else ".") for value in values]
    rows = [("i", "x"), *enumerate(spelt)]
    path.write_bytes(written(rows, delimiter=";" if european else ","))
    assert ts.read_table(path)["x"].tolist() == values


@settings(seeded, max_examples=100)
@given(st.lists(st.text('ab1 é",;\n\r'), min_size=1), st.sampled_from(",;\t"))
def test_text_comes_back_as_spelt(path, texts, delimiter):
    rows = [("i", "x"), *enumerate(texts)]
    path.write_bytes(written(rows, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC))
    assert ts.read_table(path, text=True)["x"].tolist() == texts
