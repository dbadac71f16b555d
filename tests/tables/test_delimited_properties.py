import csv
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treesurr as ts
from treesurr.errors import collecting
from treesurr.tables import cells, delimited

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
