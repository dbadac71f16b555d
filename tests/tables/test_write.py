import csv
import io
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from python_calamine import CalamineWorkbook

from tests.cautions import warns
from tests.optional import need_module
from tests.tables.test_sas_spss_stata import cells
from treesurr.errors import TreesurrError
from treesurr.tables.options import ReadOptions
from treesurr.tables.parquet import read_parquet
from treesurr.tables.write import SUFFIXES, check_writable, csv_text, write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "{=A1}", "mailto:nobody", "<r><t>a</t></r>", "-1.5"]


@pytest.fixture(params=SUFFIXES)
def path(request, tmp_path):
    if request.param == ".parquet":
        need_module("pyarrow")
    return tmp_path / f"scores{request.param}"


def read_back(path):
    """Each column's cells, through a reader that is not ours."""
    if path.suffix == ".parquet":
        return need_module("pyarrow.parquet").read_table(path).to_pydict()
    if path.suffix == ".xpt":
        frame = pyreadstat.read_xport(str(path))[0]
        rows = [list(frame), *frame.astype(object).to_numpy().tolist()]
    elif path.suffix == ".xlsx":
        rows = CalamineWorkbook.from_path(str(path)).get_sheet_by_index(0).to_python()
    else:
        text = io.StringIO(path.read_bytes().decode(), newline="")
        rows = list(csv.reader(text, delimiter="\t" if path.suffix == ".tsv" else ","))
    return {
        name: [None if cell == "" else cell for cell in cells(column)]
        for name, *column in zip(*rows, strict=True)
    }


def test_identifiers_are_unchanged_and_rows_keep_their_order(path):
    columns = {"text": ["010", None, 'µ,"\r\n\t2'], "long": [2**53 + 1, None, 7], "n": [3, None, 1]}
    table = pd.DataFrame({name: pd.array(values) for name, values in columns.items()})
    write_table(table.set_axis([9, 2, 5]), path)
    found = read_back(path)
    assert found["text"] == columns["text"]
    for name in ("long", "n"):
        assert [cell and int(cell) for cell in found[name]] == columns[name]


def test_floats_read_back_exactly(path):
    random = np.random.default_rng(0)
    numbers = [0.0, 0.1 + 0.2, 16.0**-65, np.nextafter(2.0**249, 0)]
    numbers += list(random.normal(size=200) * 10.0 ** random.integers(-60, 60, size=200))
    write_table(pd.DataFrame({"score": numbers}), path)
    assert list(map(float, read_back(path)["score"])) == numbers


def test_dates_are_written_as_dates(path):
    columns = {
        "day": [datetime(2024, 2, 29), None, datetime(1850, 1, 1)],
        "moment": [datetime(2024, 2, 29, 1, 2, 3), None, datetime(1959, 1, 1)],
    }
    write_table(pd.DataFrame({**columns, "flag": [True, False, True]}), path)
    found = read_back(path)
    assert {name: cells(pd.to_datetime(found[name])) for name in columns} == columns


def test_a_table_without_rows_keeps_its_names(path):
    write_table(pd.DataFrame({"id": ["a"], "score": [1.0]}).iloc[:0], path)
    assert read_back(path) == {"id": [], "score": []}


def test_csv_defuses_formulas_and_counts_them():
    with warns("formulas-defused", cells=5):
        text = csv_text(pd.DataFrame({"=name": FORMULAS, "y": -2.5}))
    expected = [f"'{cell}" for cell in ["=name", *FORMULAS[:4]]] + FORMULAS[4:]
    assert [row[0] for row in csv.reader(io.StringIO(text))] == expected
    assert text.endswith("\n-1.5,-2.5\n")


def test_csv_keeps_a_missing_row_and_whole_numbers_whole():
    assert csv_text(pd.DataFrame({"id": [1001.0, np.nan]})) == 'id\n1001\n""\n'


def test_xlsx_has_neither_formulas_nor_links(tmp_path):
    path = tmp_path / "scores.xlsx"
    write_table(pd.DataFrame({"=name": FORMULAS}), path)
    assert read_back(path) == {"=name": FORMULAS}
    with zipfile.ZipFile(path) as book:
        sheet = book.read("xl/worksheets/sheet1.xml")
    assert b"<f" not in sheet and b"hyperlink" not in sheet


def test_xpt_is_version_5_with_its_name_and_labels(tmp_path):
    path, table = tmp_path / "adscore.XPT", pd.DataFrame({"ABCDEFGH": ["é" * 100], "Y": [1.5]})
    table.attrs["labels"] = {"Y": "é" * 20}
    write_table(table, path)
    with pd.read_sas(path, format="xport", encoding="utf-8", iterator=True) as reader:
        assert reader.member_info["set_name"] == "ADSCORE"
        assert reader.fields[1]["label"].decode() == "é" * 20
        assert reader.read().to_dict("list") == table.to_dict("list")


def test_parquet_keeps_both_kinds_of_label(tmp_path):
    need_module("pyarrow")
    path, table = tmp_path / "scores.parquet", pd.DataFrame({"arm": [1], "id": [10**30]})
    table.attrs = {"labels": {"arm": "Arm"}, "value_labels": {"arm": {1: "Drug"}}}
    write_table(table, path)
    found = read_parquet(path, ReadOptions())
    assert (found.attrs, cells(found["id"])) == (table.attrs, [str(10**30)])


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("a.xpt", {"ninechars": [1]}, '"ninechars".*Rename'),
        ("a.xpt", {"1st": [1]}, '"1st".*Rename'),
        ("a.xpt", {"id": [1], "ID": [2]}, '"id" and "ID"'),
        ("a.xpt", {"labelled": [1]}, '"labelled" takes 42 bytes'),
        ("a.xpt", {"note": ["a", "é" * 101]}, '"note".*row 2.*200 bytes'),
        ("a.xpt", {"note": ["a\0b"]}, "null character"),
        ("a.xpt", {"note": ["a", None]}, "last row is blank"),
        ("a.xpt", {"y": [2.0**249]}, '"y".*range'),
        ("a.xpt", {"y": [-1e-79]}, '"y".*range'),
        ("a.xpt", {"y": [np.inf]}, '"y".*range'),
        ("a.xlsx", {"y": [-np.inf]}, '"y".*Excel cannot hold'),
        ("a.xlsx", {"note": ["a" * 32_768]}, '"note".*32,767'),
        ("a.xlsx", {"y": range(4)}, "4 rows"),
    ],
)
def test_what_does_not_fit_is_refused_and_the_old_file_stays(
    tmp_path, monkeypatch, name, columns, message
):
    monkeypatch.setattr("treesurr.tables.write._XLSX_MAX_ROWS", 3)
    path, table = tmp_path / name, pd.DataFrame(columns)
    table.attrs["labels"] = {"labelled": "é" * 21}
    path.write_text("old")
    with pytest.raises(TreesurrError, match=message):
        write_table(table, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["scores.xls", "scores", "my-scores.xpt"])
def test_a_name_that_cannot_be_written_is_refused_early(name):
    with pytest.raises(TreesurrError, match=f'"{name}"'):
        check_writable(name)
