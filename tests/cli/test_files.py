"""An ordinary file gives the endpoint of its clean twin, and `score` gives its cells back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import treesurr as ts
from tests.trials import study_of, trial

ROLES = ["--treatment", "arm", "--outcome", "y", "--surrogates", "s1,s2", "--covariates", "age"]
FIT = [*ROLES, "--randomized", "--method", "outcome-linear", "-o", "e.json"]
DATA = trial(60).assign(s1=lambda d: d.s1.mask(d.index == 3))


def european(path):
    text = DATA.to_csv(sep=";", decimal=",", na_rep="-99", index=False, lineterminator="\r\n")
    Path(path).write_bytes(f"Étude 12\r\n\r\n{text}".encode("cp1252"))


def spss(path):
    labels = {
        "variable_value_labels": {"arm": {1: "Placebo", 2: "Drug"}},
        "column_labels": {"s1": "Pain"},
    }
    pyreadstat.write_sav(DATA.assign(arm=DATA.arm + 1), path, **labels)


def workbook(path):
    with pd.ExcelWriter(path) as book:
        trial(60, seed=1).to_excel(book, sheet_name="Old", index=False)
        DATA.to_excel(book, sheet_name="New", index=False)


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("t.csv", european, ["--missing", "-99"]),
        ("t.sav", spss, ["--treated", "drug"]),
        ("t.sav", spss, ["--treated", "2"]),
        ("t.xlsx", workbook, ["--sheet", "New"]),
        ("t.csv", lambda path: DATA.rename(columns=lambda c: f" {c.upper()}").to_csv(path), []),
        ("t.tsv.gz", lambda path: DATA.to_csv(path, sep="\t", index=False), []),
        ("t.dta", lambda path: DATA.astype({"s1": "float32"}).to_stata(path), []),
    ],
)
def test_the_endpoint_is_that_of_the_clean_twin(cli, name, write, options):
    write(name)
    shown = cli("fit", name, *FIT, *options).stdout
    assert ts.OutcomeLinear().fit(study_of(DATA)).endpoint_.fingerprint in shown
    assert ("Pain" in shown and "(Drug)" in shown) == (write is spss)


def test_init_keeps_the_reading_options(cli):
    european("t.csv")
    cli("init", "t.csv", "--missing", "-99", "--decimal", ",")
    assert ts.load_table("study.toml").s1.isna().sum() == 1


def test_a_spoilt_number_is_refused_with_its_line(cli):
    DATA.astype(object).assign(s2=lambda d: d.s2.mask(d.index == 9, "<0.5")).to_csv(
        "t.csv", index=False
    )
    assert '"<0.5" in row 10 (line 11) of "t.csv"' in cli("fit", "t.csv", *FIT, status=1).stderr


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".xpt", ".parquet"])
@pytest.mark.parametrize(
    "ids", [["007", "010", "9"], ["1.10", "1.20", "2.5"], ["1e5", "2E3", "3e1"]]
)
def test_score_keeps_identifiers_order_and_text(cli, suffix, ids):
    endpoint = ts.OutcomeLinear().fit(study_of(DATA)).endpoint_
    endpoint.save("e.json")
    new = pd.DataFrame({"patid": ids, "s1": ["3.50", "", "-1"], "s2": [2, 1, 0], "note": "=1+1"})
    new.to_csv("new.csv", index=False)
    cli("score", "e.json", "new.csv", "-o", f"out{suffix}")
    scored = ts.read_table(f"out{suffix}", text=["patid"])
    assert scored.patid.tolist() == ids
    assert scored.note[0] == ("'=1+1" if suffix == ".csv" else "=1+1")
    np.testing.assert_array_equal(scored.s1, [3.5, np.nan, -1])
    np.testing.assert_array_equal(scored.score, endpoint.score(new))
