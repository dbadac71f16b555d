import shutil
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.cautions import found, warns
from tests.trials import public_file
from treesurr.errors import TreesurrError, collecting
from treesurr.tables.options import ReadOptions
from treesurr.tables.read import format_of
from treesurr.tables.sas_spss_stata import read_sas_spss_stata

WRITERS = {
    ".xpt": lambda *args, **more: pyreadstat.write_xport(*args, file_format_version=5, **more),
    ".xpt8": pyreadstat.write_xport,
    ".sav": pyreadstat.write_sav,
    ".zsav": lambda *args, **more: pyreadstat.write_sav(*args, compress=True, **more),
    ".por": pyreadstat.write_por,
    ".dta": pyreadstat.write_dta,
}
TRIAL = {"ID": ["001", "", "003"], "YA": [0.0, 1.5, np.nan], "YB": [1.0, 2.0, 3.0]}


def read(path, **options):
    return read_sas_spss_stata(path, ReadOptions(**options))


def saved(folder, suffix, columns=TRIAL, **settings):
    path = folder / f"trial{suffix}"
    WRITERS[suffix.lower()](pd.DataFrame(columns), str(path), **settings)
    return path


def edited(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))
    return path


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


@pytest.mark.parametrize("suffix", [*WRITERS, ".XPT"])
def test_values_and_labels_are_read_and_empty_text_is_missing(tmp_path, suffix):
    table = read(saved(tmp_path, suffix, column_labels=["Subject", None, "Week 8"]))
    assert cells(table["ID"]) == ["001", None, "003"]
    assert cells(table["YA"]) == [0, 1.5, None]
    assert table.attrs == {"labels": {"ID": "Subject", "YB": "Week 8"}, "value_labels": {}}


@pytest.mark.parametrize("suffix", WRITERS)
def test_dates_are_dates(tmp_path, suffix):
    columns = {"DAY": [date(1931, 2, 3), None], "MOMENT": [datetime(2024, 2, 29, 1, 2, 3), None]}
    table = read(saved(tmp_path, suffix, {**columns, "N": [1.0, 2.0]}))
    assert cells(table["DAY"]) == [datetime(1931, 2, 3), None]
    assert cells(table["MOMENT"]) == columns["MOMENT"]


def test_an_impossible_date_leaves_its_column_as_numbers(tmp_path):
    path = saved(tmp_path, ".sav", {"day": [1e15]}, variable_format={"day": "DATE11"})
    with warns("dates-read-as-numbers", column="day"):
        assert cells(read(path)["day"]) == [1e15]


def test_user_missing_values_are_missing_and_codes_stay_codes(tmp_path):
    path = saved(
        tmp_path,
        ".sav",
        {"arm": [1.0, 2.0, 99.0], "site": ["a", "zz", "b"]},
        variable_value_labels={"arm": {1: "Drug", 2: "Placebo"}},
        missing_ranges={"arm": [{"lo": 90, "hi": 99}], "site": ["zz"]},
    )
    table = read(path)
    assert (cells(table["arm"]), cells(table["site"])) == ([1, 2, None], ["a", None, "b"])
    assert repr(table.attrs["value_labels"]) == "{'arm': {1: 'Drug', 2: 'Placebo'}}"


def test_tagged_missing_values_are_missing(tmp_path):
    stata = saved(tmp_path, ".dta", {"y": [1.0, "a"]}, missing_user_values={"y": ["a"]})
    sas = edited(saved(tmp_path, ".xpt", {"y": [1.0, np.nan]}), b"." + bytes(7), b"Z" + bytes(7))
    assert cells(read(stata)["y"]) == cells(read(sas)["y"]) == [1, None]


@pytest.mark.parametrize("suffix", [".xpt", ".dta"])
def test_a_guessed_encoding_is_told_and_a_named_one_is_used(tmp_path, suffix):
    path = edited(saved(tmp_path, suffix, {"place": ["cafQ"]}), b"cafQ", b"caf\xe9")
    with collecting() as cautions:
        assert cells(read(path, encoding="cp1251")["place"]) == ["cafй"]
        assert not cautions
        assert cells(read(path)["place"]) == ["café"]
    assert found(cautions[:1], "encoding-guessed", encoding="cp1252")
    for wrong in ("utf-8", "no such encoding"):
        with pytest.raises(TreesurrError, match="--encoding"):
            read(path, encoding=wrong)


def test_a_wrongly_stated_encoding_can_be_overridden(tmp_path):
    path = saved(tmp_path, ".sav", column_labels=["Qg per l", None, None])
    edited(path, b"Qg per", b"\xb5g per")
    with pytest.raises(TreesurrError, match="--encoding"):
        read(path)
    assert read(path, encoding="cp1252").attrs["labels"] == {"ID": "µg per l"}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, suffix):
    path = saved(tmp_path, suffix, {name: np.arange(50) / 7 for name in "ABC"})
    whole = path.read_bytes()
    for length in (0, 30, len(whole) // 3, len(whole) - 85, len(whole) - 160):
        path.write_bytes(whole[:length])
        with pytest.raises(TreesurrError, match="cut short"):
            read(path)


def test_version_8_is_held_to_its_stated_number_of_rows(tmp_path):
    path = saved(tmp_path, ".xpt8", {"A": np.arange(20.0)})
    whole = path.read_bytes()
    start = whole.index(b"OBSV8") + 28
    path.write_bytes(whole[:start] + b"20".rjust(15).ljust(32) + whole[start + 32 : -80])
    with pytest.raises(TreesurrError, match="states 20 rows and holds 10"):
        read(path)


@pytest.mark.parametrize("suffix", [".xpt", ".xpt8"])
def test_several_members_are_refused_by_name(tmp_path, suffix):
    first = saved(tmp_path, suffix, table_name="ADSL").read_bytes()
    path = saved(tmp_path, suffix, table_name="ADLB")
    path.write_bytes(first + path.read_bytes()[240:])
    with pytest.raises(TreesurrError, match=r"2 tables \(ADSL, ADLB\)"):
        read(path)


@pytest.mark.parametrize("suffix", [".xpt", ".dta"])
def test_repeated_names_are_refused(tmp_path, suffix):
    with pytest.raises(TreesurrError, match='two columns named "YA"'):
        read(edited(saved(tmp_path, suffix), b"YB", b"YA"))


@pytest.mark.parametrize("limit", ["options.MAX_CELLS", "options.MAX_BYTES"])
@pytest.mark.parametrize("suffix", WRITERS)
def test_limits_hold(tmp_path, monkeypatch, suffix, limit):
    monkeypatch.setattr(f"treesurr.tables.{limit}", 8)
    with pytest.raises(TreesurrError, match="limit"):
        read(saved(tmp_path, suffix))


def test_catalogs_are_used_only_where_they_leave_no_doubt(tmp_path):
    path = tmp_path / "trial.sas7bdat"
    shutil.copyfile(public_file("formats/haven_hadley.sas7bdat"), path)
    catalog = public_file("formats/haven_formats.sas7bcat").read_bytes()
    (tmp_path / "formats.sas7bcat").write_bytes(catalog)
    assert read(path).attrs["value_labels"]["workshop"] == {1: "R", 2: "SAS"}
    (tmp_path / "old.sas7bcat").write_bytes(catalog.replace(b"Female", b"Madame"))
    with warns("catalogs-disagree", column="gender"):
        assert "gender" not in read(path).attrs["value_labels"]
    (tmp_path / "old.sas7bcat").rename(tmp_path / "trial.sas7bcat")
    assert read(path).attrs["value_labels"]["gender"] == {"f": "Madame", "m": "Male"}


def test_real_files_agree_with_the_readers_of_pandas():
    for path in public_file("formats").iterdir():
        if format_of(path) != "sas_spss_stata":
            continue
        table = read(path)
        assert len(table) > 0
        if path.suffix in (".dta", ".sas7bdat"):
            is_stata = path.suffix == ".dta"
            other = (
                pd.read_stata(path, convert_categoricals=False)
                if is_stata
                else pd.read_sas(path, encoding="latin-1")
            )
            for name in table.select_dtypes("number").columns.difference(["mytime", "VAR5"]):
                if other[name].dtype == "float32":  # read as the decimals that they stand for
                    other[name] = [float(str(value)) for value in other[name].to_numpy()]
                assert cells(table[name]) == cells(other[name]), (path, name)


@pytest.mark.parametrize("suffix", [".dta", ".por", ".sas7bdat", ".sav", ".xpt", ".zsav"])
def test_real_files_agree_with_their_csv_twin(suffix):
    table = read(public_file(f"formats/pyreadstat_sample{suffix}")).rename(columns=str.lower)
    twin = pd.read_csv(public_file("formats/pyreadstat_sample.csv"), parse_dates=[2, 3])
    for name in ("mychar", "mynum", "mydate", "dtime", "mylabl", "myord"):
        assert cells(table[name]) == cells(twin[name])
