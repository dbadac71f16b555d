import gzip
import json
import zlib
from datetime import datetime

import pandas as pd
import pytest

from tests.cautions import warns
from tests.tables.test_sas_spss_stata import cells
from tests.trials import public_file
from treesurr.errors import TreesurrError
from treesurr.tables.dataset_json import read_dataset_json
from treesurr.tables.options import ReadOptions
from treesurr.tables.sas_spss_stata import read_sas_spss_stata

COLUMNS = [
    {"name": "ID", "label": "Subject", "dataType": "string"},
    {"name": "N", "label": "", "dataType": "integer"},
    {"name": "AVAL", "label": "Value, µg", "dataType": "decimal", "targetDataType": "decimal"},
    {"name": "ADT", "dataType": "date", "targetDataType": "integer"},
    {"name": "DTC", "dataType": "date"},
    {"name": "ATM", "dataType": "time", "targetDataType": "integer"},
    {"name": "DONE", "dataType": "boolean"},
]
ROWS = [
    ["001", 2**53 + 1, "1,234.5", "2024-02-29", "2024-02", "01:00:30", True],
    ["", None, "", None, "", "", None],
]
HEADER = {"datasetJSONVersion": "1.1.0", "records": 2, "columns": COLUMNS}
WHOLE = json.dumps({**HEADER, "rows": ROWS}, indent=1, ensure_ascii=False)
LINES = "\r\n".join(map(json.dumps, [HEADER, *ROWS])).encode()


def read(folder, content, suffix=".json", **options):
    path = folder / f"adlb{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return read_dataset_json(path, ReadOptions(**options))


def one_column(cell, **column):
    return {**HEADER, "records": 1, "columns": [{"name": "A", **column}], "rows": [[cell]]}


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".json", WHOLE.encode()),
        (".JSON", WHOLE.encode("utf-8-sig")),
        (".json", WHOLE.encode("utf-16")),
        (".ndjson", LINES),
        (".dsjc", gzip.compress(LINES, mtime=0)),
        (".dsjc", zlib.compress(LINES)),
    ],
    ids=["json", "marked", "utf-16", "ndjson", "gzip", "zlib"],
)
def test_each_form_gives_typed_values_and_labels(tmp_path, suffix, content):
    table = read(tmp_path, content, suffix)
    first = ["001", 2**53 + 1, 1234.5, datetime(2024, 2, 29), "2024-02", 3630, True]
    assert [cells(table[name]) for name in table] == [[cell, None] for cell in first]
    assert table.attrs["labels"] == {"ID": "Subject", "AVAL": "Value, µg"}


def test_another_encoding_must_be_named(tmp_path):
    with pytest.raises(TreesurrError, match="--encoding"):
        read(tmp_path, WHOLE.encode("cp1252"))
    table = read(tmp_path, WHOLE.encode("cp1252"), encoding="cp1252")
    assert table.attrs["labels"]["AVAL"] == "Value, µg"


def test_version_1_0_is_read_without_its_row_numbers(tmp_path):
    items = [{"name": "ITEMGROUPDATASEQ", "type": "integer"}, {"name": "Y", "type": "float"}]
    groups = {"IG.A": {"records": 2, "items": items, "itemData": [[1, 0.5], [2, 3]]}}
    document = {"clinicalData": {"itemGroupData": groups}}
    assert read(tmp_path, document).to_dict("list") == {"Y": [0.5, 3]}
    groups["IG.B"] = groups["IG.A"]
    with pytest.raises(TreesurrError, match="2 tables"):
        read(tmp_path, document)


def test_a_partial_date_leaves_its_column_as_text(tmp_path):
    with warns("dates-read-as-text", column="A", kind="date"):
        table = read(tmp_path, one_column("2024-02", dataType="date", targetDataType="integer"))
    assert cells(table["A"]) == ["2024-02"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({**HEADER, "rows": ROWS[:1]}, "states 2 records and holds 1"),
        (LINES + b"\n[]", "states 2 records and holds more"),
        (LINES[:-3], "not valid JSON"),
        (b"", "empty|not valid JSON"),
        ({**HEADER, "rows": [ROWS[0], ROWS[1][1:]]}, "row 2 is not a list of 7"),
        ({**HEADER, "columns": COLUMNS[:1] * 2}, 'two columns named "ID"'),
        ({**HEADER, "columns": [3]}, "does not name each column"),
        ({**HEADER, "records": 10**9}, "limits"),
        ({**HEADER, "records": "2"}, "must be a count"),
        ({**HEADER, "datasetJSONVersion": "2.0"}, "version 2.0"),
        ([{"a": 1}], "not CDISC Dataset-JSON"),
        (one_column("1,5", dataType="decimal"), '"1,5" in row 1'),
        (one_column("<0.5", dataType="float"), '"<0.5" in row 1'),
        (one_column("no", dataType="boolean"), "does not fit its type"),
        (one_column([1], dataType="string"), "does not fit its type"),
    ],
)
def test_what_disagrees_with_the_standard_or_itself_is_refused(tmp_path, content, message):
    with pytest.raises(TreesurrError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("name", ["adsl.json", "adsl.ndjson", "adsl.dsjc", "adcibc.json"])
def test_real_tables_equal_their_transport_files(name):
    path = public_file(f"cdisc/{name}")
    table = read_dataset_json(path, ReadOptions())
    transport = read_sas_spss_stata(path.with_suffix(".xpt"), ReadOptions())
    assert {c: cells(table[c]) for c in table} == {c: cells(transport[c]) for c in transport}
    if name == "adcibc.json":  # the two published files spell this one label differently
        transport.attrs["labels"]["ITTFL"] = "Intent-to-Treat Population Flag"
    assert table.attrs == transport.attrs


def test_a_real_long_table_has_its_known_counts():
    table = read_dataset_json(public_file("cdisc/adadas.dsjc"), ReadOptions())
    observed = table[(table.PARAMCD == "ACTOT") & (table.ANL01FL == "Y") & pd.isna(table.DTYPE)]
    assert len(table) == 12_463
    assert observed.groupby("AVISITN").size().to_dict() == {0: 254, 8: 235, 16: 150, 24: 155}
