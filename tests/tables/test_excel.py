import datetime

import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import found, warns
from tests.optional import need_module
from tests.trials import public_file
from treesurr.tables import excel
from treesurr.tables.columns import as_numbers


@pytest.fixture
def save(tmp_path):
    def save(change=lambda book: None, **sheets):
        book = need_module("openpyxl").Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        change(book)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return save


def test_cells_keep_their_meaning(save):
    rows = [
        ["Study 12"],
        [],
        [None, "id", "n", "x", "typed", "seen", "ok"],
        [None, "001", 3, 1.234, "1,5", datetime.date(2024, 1, 2), True],
        [None, "002", 4, 2.345, 2.125, datetime.datetime(2024, 1, 2, 3, 4), False],
    ]
    with warns("title-rows-skipped", shown='row 1 ("Study 12")') as told:
        table = ts.read_table(save(data=rows))
    assert found(told, "decimal-mark-guessed", comma=True)
    assert table.to_dict("list") == {
        "id": ["001", "002"],
        "n": [3, 4],
        "x": [1.234, 2.345],
        "typed": [1.5, 2.125],
        "seen": ["2024-01-02", "2024-01-02 03:04:00"],
        "ok": ["TRUE", "FALSE"],
    }
    assert (table["n"].dtype, table.attrs["first_line"]) == ("int64", 4)


@pytest.mark.parametrize(("cell", "shown"), [("#DIV/0!", "#DIV/0!"), ("=1+1", "#UNCALCULATED!")])
def test_an_error_cell_is_not_a_missing_value(save, cell, shown):
    table = ts.read_table(save(data=[["a", "y"], [1, 2.5], [2, "#N/A"], [3, cell]]))
    assert table["y"].isna().tolist() == [False, True, False]
    with pytest.raises(ts.TreesurrError, match=rf'"{shown}" in row 3 \(line 4\)'):
        as_numbers(table["y"])


def test_one_of_several_sheets_must_be_named(save):
    path = save(first=[["a"], [1]], second=[["a"], [2]])
    with pytest.raises(ts.TreesurrError, match=r"first, second.*--sheet"):
        ts.read_table(path)
    assert [ts.read_table(path, sheet=sheet)["a"][0] for sheet in ("Second", 3, "2")] == [2, 2, 1]
    with pytest.raises(ts.TreesurrError, match='no sheet "third"'):
        ts.read_table(path, sheet="third")


def test_merged_rows_are_told(save):
    path = save(lambda book: book["d"].merge_cells("A2:A3"), d=[["a", "y"], ["x", 1], ["x", 2]])
    with warns("merged-cells", first=2, last=3):
        ts.read_table(path)


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded(save):
    path = save(lambda book: book["d"].cell(1_000_000, 16_000, "x"), d=[["a"], [1]])
    with pytest.raises(ts.TreesurrError, match="spans 1,000,000 rows and 16,000 columns"):
        ts.read_table(path)


def test_the_size_limit_holds_after_unpacking(save, monkeypatch):
    monkeypatch.setattr(excel, "MAX_BYTES", 10_000)
    with pytest.raises(ts.TreesurrError, match="unpacks to more than"):
        ts.read_table(save(d=[["a"], ["x" * 30_000]]))


@pytest.mark.parametrize("size", [0, 4, 2000])
def test_a_cut_workbook_is_refused(save, size):
    path = save(d=[["a"], [1]])
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ts.TreesurrError, match="Excel workbook"):
        ts.read_table(path)


@pytest.mark.parametrize("suffix", ["xls", "xlsx"])
@pytest.mark.filterwarnings("error::treesurr.errors.TreesurrWarning")
def test_workbooks_saved_by_excel_agree_with_openpyxl(suffix):
    need_module("openpyxl")
    sheets = pd.read_excel(
        public_file("formats/readxl_datasets.xlsx"), sheet_name=None, engine="openpyxl"
    )
    for name, expected in sheets.items():
        table = ts.read_table(public_file(f"formats/readxl_datasets.{suffix}"), sheet=name)
        pd.testing.assert_frame_equal(table, expected)
