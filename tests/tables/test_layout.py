"""Column names on two rows."""

import pytest
import xlsxwriter

import treesurr as ts
from tests.cautions import warns
from treesurr.errors import collecting

NAMES = ["id", "Baseline crp", "Baseline alt", "Week 12 crp", "Week 12 alt", "sex"]


@pytest.fixture
def sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:A2", "id")
        sheet.merge_range("B1:C1", "Baseline")
        sheet.merge_range("D1:E1", "Week 12")
        sheet.write_row("B2", ["crp", "alt", "crp", "alt", "sex"])
        sheet.write_row("A3", [1, 2.5, 30, 1.5, 28, "F"])
        sheet.write_row("A4", [2, 3.5, 40, 0.5, 38, "M"])
    return tmp_path / "t.xlsx"


def test_a_merged_name_reaches_as_far_as_it_is_merged(sheet):
    with collecting() as told:
        table = ts.read_table(sheet, header_row=[1, 2])
    assert list(table) == NAMES and table["Week 12 crp"].tolist() == [1.5, 0.5] and not told


def test_in_text_a_name_reaches_to_the_next(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "Export\n,Baseline,,Week 12,,sex\nid,crp,alt,crp,alt,\n1,2.5,30,1.5,28,F\n"
    )
    with warns("title-rows-skipped", rows=1, shown='line 1 ("Export")'):
        assert list(ts.read_table(path, header_row=(2, 3))) == NAMES


@pytest.mark.parametrize("upper", [",Baseline,,Week 12,", "id,Baseline,Baseline,Week 12,Week 12"])
def test_without_the_option_both_rows_are_suggested(tmp_path, sheet, upper):
    (path := tmp_path / "t.csv").write_text(f"{upper}\nid,crp,alt,crp,alt\n1,2,3,4,5\n2,3,4,5,6\n")
    for file in (path, sheet):
        with pytest.raises(ts.TreesurrError, match=r"--header-row.*header_row = \[1, 2\]"):
            ts.read_table(file)


@pytest.mark.parametrize("rows", [[2, 1], [1, 1], [0, 1], [1, "2"], "1,2", [1, 9]])
def test_rows_that_make_no_sense_are_refused(sheet, rows):
    with pytest.raises(ts.TreesurrError, match="header_row"):
        ts.read_table(sheet, header_row=rows)


def test_the_command_line_and_the_study_file_take_both_rows(cli, sheet):
    cli("init", sheet, "--header-row", "1,2")
    assert list(ts.load_table("study.toml")) == NAMES
    assert "--header-row" in cli("init", sheet, "--header-row", "top", status=2).stderr
