"""Files that R itself has written."""

import subprocess
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import warns
from tests.optional import need_program
from tests.trials import public_file
from treesurr.study.roles import measure

SCRIPT = r"""
d <- data.frame(
  id = 3:1, n = c(1L, NA, 3L), x = c(0.1, NA, -1e300), ok = c(TRUE, NA, FALSE),
  site = c("Malm\u00f6", NA, "NA"), old = iconv(c("\u00b5g", "a", "b"), "UTF-8", "latin1"),
  arm = factor(c("Drug", NA, "Placebo")),
  pain = ordered(c("severe", "none", NA), c("none", "mild", "severe")),
  day = as.Date(c("2020-02-29", NA, "1500-01-01")),
  at = as.POSIXct(c("2020-06-01 08:30:00", NA, "2020-12-01 23:00:00"), tz = "America/New_York"),
  spelt = as.character(c(7L, NA, 100000L)), real = as.character(c(0.1 + 0.2, NA, 1e5))
)
attr(d$x, "label") <- "CRP"
d$sex <- structure(c(1, 2, 9), labels = c(Male = 1, Female = 2), na_values = 9,
                   class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
for (way in c("gzip", "bzip2", "xz")) saveRDS(d, paste0(way, ".rds"), compress = way)
saveRDS(d, "plain.rds", compress = FALSE)
saveRDS(d, "old.rds", version = 2)
saveRDS(d, "ascii.rds", ascii = TRUE)
f <- function() file.create("ran")
delayedAssign("promise", f())
save(f, d, file = "one.RData")
save(promise, d, file = "promise.rda", eval.promises = FALSE)
other <- data.frame(a = 1:2, row.names = c("p", "q"))
other$nested <- list(1, 2:3)
save(d, other, file = "two.rda")
saveRDS(list(d = d, other = other), "list.rds")
saveRDS(1:3, "vector.rds")
saveRDS(as.raw(1), "raw.rds")
"""
EXPECTED = {
    "id": [3, 2, 1],
    "n": [1, None, 3],
    "x": [0.1, None, -1e300],
    "ok": [True, None, False],
    "site": ["Malmö", None, "NA"],
    "old": ["µg", "a", "b"],
    "arm": ["Drug", None, "Placebo"],
    "pain": ["severe", "none", None],
    "day": [pd.Timestamp("2020-02-29"), None, pd.Timestamp(np.datetime64("1500-01-01"))],
    "at": [pd.Timestamp("2020-06-01 08:30"), None, pd.Timestamp("2020-12-01 23:00")],
    "spelt": ["7", None, "100000"],
    "real": ["0.3", None, "1e+05"],
    "sex": [1, 2, None],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    (folder / "make.R").write_text(SCRIPT)
    subprocess.run([need_program("Rscript"), "make.R"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("way", ["gzip", "bzip2", "xz", "plain", "old", "ascii"])
def test_values_types_and_labels_are_kept(folder, way):
    table = ts.read_table(folder / f"{way}.rds")
    assert table.astype(object).where(table.notna(), None).to_dict("list") == EXPECTED
    assert table.attrs["labels"] == {"x": "CRP"}
    assert table.attrs["value_labels"] == {"sex": {1: "Male", 2: "Female"}}
    assert measure(table.pain, None).levels == ("none", "mild", "severe")


def test_a_workspace_gives_its_one_data_frame_and_runs_nothing(folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert list(ts.read_table("one.RData")) == list(EXPECTED)
    with suppress(ts.TreesurrError):
        ts.read_table("promise.rda")
    assert not (folder / "ran").exists()


@pytest.mark.parametrize("file", ["two.rda", "list.rds"])
def test_one_of_several_is_named_like_a_sheet(folder, file):
    with pytest.raises(ts.TreesurrError, match=r"several data frames: d, other.*--sheet"):
        ts.read_table(folder / file)
    with pytest.raises(ts.TreesurrError, match='no data frame "e"'):
        ts.read_table(folder / file, sheet="e")
    with warns("nested-column-left-out", column="nested"):
        table = ts.read_table(folder / file, sheet="other")
    assert table.to_dict("list") == {"row.names": ["p", "q"], "a": [1, 2]}


@pytest.mark.parametrize(
    ("file", "told"), [("vector", "no data frame"), ("raw", "data frame alone")]
)
def test_other_objects_are_refused(folder, file, told):
    with pytest.raises(ts.TreesurrError, match=told):
        ts.read_table(folder / f"{file}.rds")


@pytest.mark.parametrize("way", ["gzip", "bzip2", "xz", "plain"])
def test_a_file_that_is_cut_anywhere_is_refused(folder, tmp_path, way):
    whole = (folder / f"{way}.rds").read_bytes()
    for size in range(0, len(whole), 37):
        (tmp_path / "cut.rds").write_bytes(whole[:size])
        with pytest.raises(ts.TreesurrError, match=r"cut\.rds"):
            ts.read_table(tmp_path / "cut.rds")


@pytest.mark.parametrize("file", ["clean.rds", "clean.RData"])
def test_saved_files_give_the_values_of_their_csv(file):
    clean = ts.read_table(public_file("field/clean.csv"))
    table = ts.read_table(public_file(f"field/{file}"))
    pd.testing.assert_frame_equal(table, clean, check_dtype=False)
