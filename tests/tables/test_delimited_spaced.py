"""Text separated or aligned by spaces, and R's row names."""

import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import found
from tests.trials import public_file
from treesurr.errors import collecting

EXPECTED = pd.DataFrame(
    {"id": [101, 102, 103], "arm": ["Placebo", "Drug", "Drug"], "y": [0.5, None, -12.25]}
)
SPACED = "id arm y\n101 Placebo 0.5\n102 Drug NA\n103 Drug -12.25\n"
ALIGNED = " id     arm      y\n101 Placebo   0.50\n102    Drug     NA\n103    Drug -12.25\n"
FROM_R = '"id" "arm" "y"\n"1" 101 "Placebo" 0.5\n"4" 102 "Drug" NA\n"9" 103 "Drug" -12.25\n'


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.txt", **options):
        (tmp_path / name).write_bytes(content.encode())
        with collecting() as read.told:
            return ts.read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        SPACED,
        SPACED.replace(".", ","),
        SPACED.replace("\n", "  \r\n"),
        ALIGNED,
        ALIGNED.replace(" ", "\xa0"),
        ALIGNED.replace("NA", "  "),
        "id   arm      y\n101  Placebo  0.5\n102  Drug\n103  Drug     -12.25",
        "   id     arm      y\n1 101 Placebo   0.50\n2 102    Drug     NA\n5 103    Drug -12.25\n",
        *(FROM_R.replace(" ", mark) for mark in " ,;\t"),
    ],
)
def test_it_is_read_with_no_option_and_no_caution(read, content):
    table = read(content)
    pd.testing.assert_frame_equal(table.drop(columns="column 1", errors="ignore"), EXPECTED)
    assert not read.told


def test_a_title_is_skipped(read):
    pd.testing.assert_frame_equal(read("Export\n\n" + ALIGNED), EXPECTED)
    gaps = "The export of 3 May\n" + ALIGNED.replace("NA", "  ")
    pd.testing.assert_frame_equal(read(gaps, header_row=2), EXPECTED)


def test_cells_may_hold_spaces_if_quoted_or_aligned(read):
    aligned = "id treatment   y\n 1 High dose 0.5\n 2 Half dose 1.5\n"
    assert read(aligned).iloc[:, 1].tolist() == ["High dose", "Half dose"]
    quoted = '"arm" "y"\n"1" "the \\"high\\" dose" 5\n"2" "none, or low" 6\n'
    assert read(quoted).arm.tolist() == ['the "high" dose', "none, or low"]


def test_unquoted_row_numbers_are_told(read):
    table = read("x\ty\n1\t5\t6\n2\t7\t8\n")
    assert table.y.tolist() == [6, 8]
    assert found(read.told[:1], "row-numbers-assumed", numbered=True)


@pytest.mark.parametrize("mark", " ,;\t")
@pytest.mark.parametrize("names", [("9", "2", "40"), ("Ann", "Bo", "Cy")])
def test_unquoted_row_names_in_any_order_are_told(read, names, mark):
    header, *rows = SPACED.splitlines()
    lines = [header, *map(" ".join, zip(names, rows, strict=True))]
    table = read("\n".join(lines).replace(" ", mark))
    pd.testing.assert_frame_equal(table.drop(columns="column 1"), EXPECTED)
    assert found(read.told[:1], "row-numbers-assumed", column="id", value="101")


@pytest.mark.parametrize(
    "content",
    [
        "id arm y\n101 High dose 0.5\n102 Low dose 1\n103 Low dose 2\n",
        "id\tx\n101\t0.5\t3\n102\t1.5\t4\n103\t2.5\t5\n",
        "x\ty\n0.5\t1\t3\n1.5\t2\t4\n2.5\t3\t5\n",
        "arm\ty\nA\t1\t3\nB\t2\t4\nA\t3\t5\n",
        "id arm y\n101 High dose 0.5\n102 Low dose 1\n",
        "id arm y\n101 Placebo 0.5\n102 1.5\n103 Drug 2\n",
        "id,y\n101,0,5\n102,1,5\n",
    ],
)
def test_cells_that_may_have_slipped_are_refused(read, content):
    with pytest.raises(ts.TreesurrError, match="cells on line"):
        read(content)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("pain grade\nGrade 1\nGrade 2\n", ["pain grade"]),
        ("full name\nAnn Lee\nBo Li\n", ["full name"]),
        ("visit name, dose level, y\nWeek 12, Dose 5, 3\n", ["visit name", "dose level", "y"]),
        ("a b;c d\n1 234;2 345\n", ["a b", "c d"]),
        ("cost\n1 234 567\n2 345 678\n", ["cost"]),
    ],
)
def test_spaces_inside_cells_split_nothing(read, content, columns):
    assert list(read(content, "t.csv")) == columns


@pytest.mark.parametrize("file", ["spaces.txt", "aligned.txt", "r-write-table.txt"])
def test_exported_files_give_the_values_of_their_csv(file):
    clean = ts.read_table(public_file("field/clean.csv"))
    pd.testing.assert_frame_equal(ts.read_table(public_file(f"field/{file}"))[list(clean)], clean)
