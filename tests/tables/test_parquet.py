import sys
from datetime import date, datetime
from decimal import Decimal

import pandas as pd
import pytest

from tests.optional import need_module
from tests.tables.test_sas_spss_stata import cells
from treesurr.errors import TreesurrError
from treesurr.tables.options import ReadOptions
from treesurr.tables.parquet import read_parquet


@pytest.fixture
def path(tmp_path):
    need_module("pyarrow.parquet")
    return tmp_path / "trial.parquet"


def save(path, names, columns):
    table = need_module("pyarrow").table(columns, names=names)
    need_module("pyarrow.parquet").write_table(table, path)


def read(path):
    return read_parquet(path, ReadOptions())


def test_types_come_out_plain_and_exact(path):
    stored = ["001", 2**53 + 1, Decimal("0.1"), Decimal(10**20 + 1), date(2024, 2, 29), True]
    save(path, list("abcdef"), [[cell, "" if cell == "001" else None] for cell in stored])
    table = read(path)
    expected = ["001", 2**53 + 1, 0.1, str(10**20 + 1), datetime(2024, 2, 29), True]
    assert [cells(table[name]) for name in table] == [[cell, None] for cell in expected]


@pytest.mark.parametrize(
    ("index", "added"),
    [
        (pd.Index(["07", "03"], name="id"), {"id": ["07", "03"]}),
        (pd.RangeIndex(101, 103, name="id"), {"id": [101, 102]}),
        (pd.Index(["a", "b"]), {"index": ["a", "b"]}),
        (pd.RangeIndex(2), {}),
    ],
)
def test_a_stored_index_becomes_a_column(path, index, added):
    frame = pd.DataFrame({"arm": pd.Categorical(["Drug", "Placebo"])}, index=index)
    frame.attrs["labels"] = {"arm": "Planned arm"}
    frame.to_parquet(path)
    table = read(path)
    assert table.to_dict("list") == {"arm": ["Drug", "Placebo"], **added}
    assert list(table.index) == [0, 1]
    assert table.attrs["labels"] == {"arm": "Planned arm"}


def test_repeated_names_are_refused(path):
    save(path, ["y", "y"], [[1], [2]])
    with pytest.raises(TreesurrError, match='two columns named "y"'):
        read(path)


def test_a_file_that_is_cut_short_is_refused(path):
    save(path, ["y"], [[1]])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(TreesurrError, match="cut short"):
        read(path)


@pytest.mark.parametrize("limit", ["options.MAX_CELLS", "options.MAX_BYTES"])
def test_limits_hold_after_decompression(path, monkeypatch, limit):
    save(path, ["y"], [[f"{row:01000}" for row in range(20)]])
    monkeypatch.setattr(f"treesurr.tables.{limit}", 10 if "CELLS" in limit else path.stat().st_size)
    with pytest.raises(TreesurrError, match="limit"):
        read(path)


def test_without_pyarrow_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(TreesurrError, match=r"treesurr\[parquet\]"):
        read(tmp_path / "trial.parquet")
